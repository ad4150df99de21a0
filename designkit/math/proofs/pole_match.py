"""Whether a matrix has its eigenvalues where they were wanted."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from flint import acb, arb, arb_mat, ctx

from designkit.core.aliases import Array
from designkit.math.arithmetic import balls, linear
from designkit.math.proofs.roots import enclose_roots, is_sharp


@dataclass(frozen=True)
class PoleMatch:
    """Each wanted pole with its own eigenvalue, paired so that the largest relative error is least."""

    holds: bool | None
    wanted: tuple[complex, ...]
    achieved: tuple[complex, ...]
    errors: tuple[float, ...]

    @property
    def error(self) -> float:
        return max(self.errors, default=0.0)


def decide_poles(
    matrix: Callable[[], Array], wanted: Callable[[], Sequence[Any]], discrete: bool, tolerance: Any
) -> PoleMatch:
    """Decide whether each wanted pole has an eigenvalue of its own within the relative tolerance."""
    for precision in balls.PRECISIONS:
        with ctx.workprec(precision):
            roots = enclose_roots(linear.characteristic_polynomial(matrix()))
            targets = [acb(target) for target in wanted()]
            errors = np.array(
                [[abs(root - target) / scale for root in roots] for target, scale in _scaled(targets, discrete)],
                dtype=object,
            ).reshape(len(targets), len(roots))
            certain = balls.each(lambda error: error <= tolerance, errors).astype(bool)
            possible = balls.each(lambda error: not error > tolerance, errors).astype(bool)
            holds = True if _matching(certain) is not None else None if _matching(possible) is not None else False
            sizes = np.minimum(np.abs(balls.to_floats(errors)), np.finfo(float).max)
            if holds is not None and all(map(is_sharp, roots)):
                break
    partners = _best_matching(np.nan_to_num(sizes, nan=np.finfo(float).max))
    return PoleMatch(
        holds,
        tuple(map(balls.to_complex, targets)),
        tuple(balls.to_complex(roots[j]) for j in partners),
        tuple(float(sizes[i, j]) for i, j in enumerate(partners)),
    )


def are_clearly_misplaced(matrix: arb_mat, wanted: Sequence[Any], discrete: bool, tolerance: float) -> bool:
    """True only where `decide_poles` is sure to refute, as one determinant shows.

    |det(x I - matrix)| is the product of the distances from x to the eigenvalues. Any real x would be sound, and one
    among the poles tells most.
    """
    targets = [acb(target) for target in wanted]
    near = np.array(list(map(balls.to_complex, targets)))
    x = float(near.real[np.argmin(np.log(np.abs(near.real[:, np.newaxis] - near) + 1e-300).sum(axis=1))])
    distances = [abs(target - x) + scale * tolerance * arb(0, 1) for target, scale in _scaled(targets, discrete)]
    determinant = (matrix - arb_mat((x * np.eye(len(near))).tolist())).det()
    return determinant.is_finite() and not abs(determinant).overlaps(math.prod(distances))


def _scaled(targets: list[acb], discrete: bool) -> list[tuple[acb, arb]]:
    """Each pole with its speed: its distance from s = 0, or from z = 1. A pole at rest takes the fastest one's."""
    speeds = [abs(target - int(discrete)) for target in targets]
    fastest = max((speed for speed in speeds if speed > 0), key=float, default=arb(1))
    return [(target, speed if speed > 0 else fastest) for target, speed in zip(targets, speeds, strict=True)]


def _best_matching(sizes: Array) -> list[int]:
    if sizes.size and len(set(nearest := sizes.argmin(axis=1).tolist())) == len(sizes):
        return nearest
    thresholds = np.unique(sizes)
    low, high = 0, len(thresholds) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if _matching(sizes <= thresholds[middle]) is not None else (middle + 1, high)
    if not sizes.size:
        return []
    return _matching(sizes <= thresholds[low], np.log(sizes + 1e-300)) or []


def _matching(allowed: Array, costs: Array | float = 0.0) -> list[int] | None:
    """A different allowed column for every row, at the least total cost, if there is one."""
    prices = np.where(allowed, costs, np.inf)
    if not allowed.any(axis=1).all():
        return None
    taken: list[int] = []
    for row in prices:
        taken += [int(j) for j in np.flatnonzero(row == row.min()) if j not in taken][:1]
    if len(taken) == len(prices):  # every row has its cheapest column, as is usual
        return taken
    from scipy.optimize import linear_sum_assignment  # slow to import

    try:
        return list(linear_sum_assignment(prices)[1])
    except ValueError:  # SciPy's word for "infeasible"
        return None
