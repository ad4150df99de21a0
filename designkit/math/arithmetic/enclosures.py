"""Matrices of balls in floating point, for proofs on large matrices at the speed of BLAS.

Nothing here changes the rounding mode. A sum of k products, taken in any order, is off by at most k u / (1 - k u) times
the sum of their sizes, with u = 2⁻⁵³, and by what underflow loses. Every radius allows for twice that, and for its own
rounding. Where anything overflows, a radius is infinite or NaN, and no comparison with it holds.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from flint import arb

from designkit.core.aliases import Array
from designkit.math.arithmetic import balls

_TWICE_ROUNDOFF = 2.0**-52
_UNDERFLOW = 2.0**-400  # far more than it can lose, so that products of radii do not become slow subnormal numbers


@dataclass(frozen=True, eq=False)
class Enclosure:
    """All matrices whose entries lie within `radius` of `centre`."""

    centre: Array
    radius: Array

    @classmethod
    def of(cls, matrix: Any) -> Self:
        """Of rationals and balls; or of floats, each as the binary number that it is."""
        if isinstance(matrix, cls):
            return matrix
        if matrix.dtype != object:
            return cls(matrix.astype(float), np.zeros(matrix.shape))
        centres = balls.each(lambda entry: (float if isinstance(entry, arb) else balls.to_float)(entry), matrix, float)
        radii = balls.each(lambda entry: float(entry.rad()) if isinstance(entry, arb) else 0.0, matrix, float)
        return cls.rounded(centres, radii)

    @classmethod
    def rounded(cls, centre: Array, radius: Array | float = 0.0) -> Self:
        """Around floats that have been rounded once."""
        return cls(centre, upward(radius + _TWICE_ROUNDOFF * np.abs(centre), 3))

    def __len__(self) -> int:
        return len(self.centre)

    def __getitem__(self, index: Any) -> "Enclosure":
        return Enclosure(self.centre[index], self.radius[index])

    @property
    def shape(self) -> tuple[int, ...]:
        return self.centre.shape

    @property
    def T(self) -> "Enclosure":
        return Enclosure(self.centre.T, self.radius.T)

    def copy(self) -> Self:
        return self

    def __add__(self, other: Any) -> "Enclosure":
        other = Enclosure.of(other)
        return Enclosure.rounded(self.centre + other.centre, self.radius + other.radius)

    def __sub__(self, other: Any) -> "Enclosure":
        other = Enclosure.of(other)
        return Enclosure.rounded(self.centre - other.centre, self.radius + other.radius)

    def __matmul__(self, other: Any) -> "Enclosure":
        other, terms = Enclosure.of(other), self.shape[1]
        size = np.abs(other.centre)
        radius = np.abs(self.centre) @ upward(terms * _TWICE_ROUNDOFF * size + other.radius, 2)
        if self.radius.any():
            radius += self.radius @ (size + other.radius)
        return Enclosure(self.centre @ other.centre, upward(radius, terms + 2))

    def rescaled(self, exponents: Array) -> "Enclosure":
        """Each entry times its power of two, which rounds only where it underflows."""
        return Enclosure(np.ldexp(self.centre, exponents), upward(np.ldexp(self.radius, exponents), 0))

    def norm(self) -> float:
        """At least the spectral norm of each of the matrices: the largest sum of sizes in a row or a column."""
        sizes = np.abs(self.centre) + self.radius
        return float(upward(np.append(sizes.sum(axis=0), sizes.sum(axis=1)).max(), max(self.shape) + 1))


def upward(size: Any, roundings: int) -> Any:
    """At least the true value of a size that was computed from other sizes, with so many roundings in a row."""
    return size * (1 + (roundings + 2) * _TWICE_ROUNDOFF) + _UNDERFLOW
