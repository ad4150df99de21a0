"""Encloses the Jacobian of a prediction over several steps, given a polytope that holds that of the equations.

Every step, and every stage of one, may take its own matrix from the polytope. To first order the product is affine in
the mean of those choices. What is left over is bounded in the Lyapunov function's own norm.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from flint import arb, arb_mat, fmpq

from designkit.math.proofs.norms import Metric, frobenius, growth_rate, norm, spread, unit


class Polytope(NamedTuple):
    """centre + Σ θₖ spokeₖ with every |θₖ| ≤ 1, and a matrix whose norm in a metric is at most the `remainder`."""

    centre: arb_mat
    spokes: Sequence[arb_mat]
    remainder: Callable[[Metric], arb] = lambda _: arb(0)


class OneStep(NamedTuple):
    """Each stage has a weight, of sum 1, and spokes. `sizes` bounds the first-order part's norm, and the rest's."""

    centre: arb_mat
    stages: Sequence[tuple[fmpq, Sequence[arb_mat]]]
    sizes: Callable[[Metric], tuple[arb, arb]]


def difference_step(F: Polytope) -> OneStep:
    return OneStep(F.centre, [(fmpq(1), F.spokes)], lambda metric: (spread(list(map(metric.of, F.spokes))), arb(0)))


def runge_kutta_step(F: Polytope, h: arb) -> OneStep:
    """Each product in the step has a positive weight, so the same polynomial in the norms bounds its higher orders."""
    Z, one, weights = F.centre * h, unit(F.centre.nrows()), [fmpq(k, 6) for k in (1, 2, 2, 1)]
    right, left = [one], [one * weights[3]]
    for reach in (2, 2, 1):
        right.append(one + Z * right[-1] / reach)
    for weight, reach in zip(weights[2::-1], (1, 2, 2), strict=True):
        left.insert(0, one * weight + left[0] * Z / reach)
    centre = sum((Z * each * weight for each, weight in zip(right, weights, strict=True)), one)

    def sizes(metric: Metric) -> tuple[arb, arb]:
        z, d = norm(metric.of(Z)), spread(list(map(metric.of, F.spokes))) * h
        return d * (1 + z + z * z / 2 + z * z * z / 6), d * d * ((1 + z + z * z / 2) / 2 + d * (1 + z) / 6 + d * d / 24)

    stages = [(w, [a * each * b * h for each in F.spokes]) for w, a, b in zip(weights, left, right, strict=True)]
    return OneStep(centre, stages, sizes)


def exponential_step(F: Polytope, h: arb) -> OneStep:
    """exp(F h), whose slope is a block of a larger exponential. Dyson's series bounds its higher orders."""
    size, Z = F.centre.nrows(), np.array((F.centre * h).tolist(), dtype=object)

    def slope(spoke: arb_mat) -> arb_mat:
        block = np.block([[Z, np.array((spoke * h).tolist(), dtype=object)], [np.zeros((size, size), object), Z]])
        return arb_mat([row[size:] for row in arb_mat(block.tolist()).exp().tolist()[:size]])

    def sizes(metric: Metric) -> tuple[arb, arb]:
        growth, d = growth_rate(metric.of(F.centre * h)).exp(), spread(list(map(metric.of, F.spokes))) * h
        return growth * d, growth * (d.expm1() - d)

    return OneStep((F.centre * h).exp(), [(fmpq(1), list(map(slope, F.spokes)))], sizes)


def repeated(step: OneStep, count: int) -> Polytope:
    powers = [unit(step.centre.nrows()), step.centre]
    for k in range(2, count + 1):
        powers.append(powers[k // 2] * powers[k - k // 2])
    spokes, uneven = [], []
    for axis in range(len(step.stages[0][1])):
        shares = [
            (weight / count, powers[count - 1 - k] * own[axis] * powers[k])
            for k in range(count)
            for weight, own in step.stages
        ]
        spokes.append(sum((each for _, each in shares[1:]), shares[0][1]))
        uneven += [each - spokes[-1] * weight for weight, each in shares] if len(shares) > 1 else []

    def remainder(metric: Metric) -> arb:
        if not spokes:
            return arb(0)
        (first, higher), own = step.sizes(metric), norm(metric.of(step.centre))
        products = (own + first + higher) ** count - own**count - count * own ** (count - 1) * first
        return sum((frobenius(metric.of(each)) for each in uneven), products).upper()

    return Polytope(powers[count], spokes, remainder)
