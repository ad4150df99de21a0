"""Whether a loop converges in spite of its limits, by a sector condition (Gomes da Silva and Tarbouriech, 2005).

The loop is x⁺ or x' = A x - B dz(K x), where dz(v) = v - sat(v) is what the limits cut off. Wherever K x - G x is
within the limits, dz (G x - dz) ≥ 0 for each input. With G = Y W⁻¹, `decrease` ≻ 0 says that xᵀW⁻¹x falls there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.math.arithmetic import balls, linear
from designkit.math.proofs.definiteness import is_positive_definite


class Saturated(NamedTuple):
    """In discrete time, `increment` is A - I; otherwise it is A. B and K are those of the limited inputs."""

    increment: Array
    B: Array
    K: Array


class Sector(NamedTuple):
    """A certificate, in floats. S holds the diagonal of the multiplier. Without Y, G is K, which holds everywhere."""

    W: Array
    S: Array
    Y: Array | None


def decrease(loop: Saturated, W: Array, S: Array, Y: Array, step: Any) -> Array:
    """For matrices in any arithmetic, or stacks of them. `step` is 1 in discrete time, and 0 in continuous time."""
    moved, cut = loop.increment @ W, loop.B @ S
    rows = [[-(moved + moved.mT), cut - Y.mT], [cut.mT - Y, 2 * S]]
    if step:
        rows = [[*rows[0], step * moved.mT], [*rows[1], -step * cut.mT], [step * moved, -step * cut, W]]
    return np.block(rows)


def converges(loop: Callable[[], Saturated], sector: Sector, room: Array, discrete: bool) -> bool:
    """True only where proved: from everywhere, or with a Y from xᵀW⁻¹x ≤ 1, for limits of at least ± `room`."""
    W, S = balls.from_floats(sector.W), balls.from_floats(np.diag(sector.S))
    if not (np.array_equal(sector.W, sector.W.T) and is_positive_definite(W.copy)):
        return False

    def multiplier(system: Saturated) -> Array:
        return linear.multiply(system.K, W) if sector.Y is None else balls.from_floats(sector.Y)

    def within_the_limit(row: int) -> Array:
        system = loop()
        left = (linear.multiply(system.K, W) - multiplier(system))[[row]]
        return np.block([[W, left.T], [left, balls.from_floats(room[[row], np.newaxis]) ** 2]])

    if not is_positive_definite(lambda: decrease(system := loop(), W, S, multiplier(system), int(discrete))):
        return False
    rows = () if sector.Y is None else range(len(room))
    return all(is_positive_definite(lambda row=row: within_the_limit(row)) for row in rows)  # type: ignore[misc]


def reach(W: Array) -> Array:
    """How far xᵀW⁻¹x ≤ 1 reaches along each axis, where all other states are zero; a little less, for rounding."""
    inverse = linear.solve(balls.from_floats(W), linear.identity(len(W)))
    return (1 - 1e-9) / np.sqrt(balls.to_floats(inverse.diagonal()))
