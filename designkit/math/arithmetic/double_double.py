"""Matrices with about 28 digits, each the sum of two matrices of floats. They serve solvers, and prove nothing."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from flint import arb_mat

from designkit.core.aliases import Array
from designkit.math.arithmetic import linear


@dataclass(frozen=True, eq=False)
class DoubleDouble:
    """`high` holds the nearest floats, and `low` what they leave."""

    high: Array
    low: Array

    @classmethod
    def of(cls, matrix: Array) -> Self:
        """Of floats, or of rationals and balls at the working precision."""
        if matrix.dtype != object:
            return cls(matrix, np.zeros(matrix.shape))
        high, low, filled = np.zeros(matrix.shape), np.zeros(matrix.shape), linear.pattern(matrix)
        entries = linear.to_flint(matrix[filled][np.newaxis], exact=False)
        high[filled] = linear.centres(entries)[0]
        low[filled] = linear.centres(entries - arb_mat([high[filled].tolist()]))[0]
        return cls(high, low)

    @property
    def T(self) -> "DoubleDouble":
        return DoubleDouble(self.high.T, self.low.T)

    def scaled(self, rows: Array, columns: Array) -> "DoubleDouble":
        """By powers of two, and so exactly."""
        factors = np.outer(rows, columns)
        return DoubleDouble(self.high * factors, self.low * factors)

    def __add__(self, other: "DoubleDouble") -> "DoubleDouble":
        high, error = _two_sum(self.high, other.high)
        return DoubleDouble(*_two_sum(high, error + (self.low + other.low)))

    def __sub__(self, other: "DoubleDouble") -> "DoubleDouble":
        return self + DoubleDouble(-other.high, -other.low)

    def __matmul__(self, other: "DoubleDouble") -> "DoubleDouble":
        """Each factor is cut into slices of so few bits that BLAS multiplies the leading ones without rounding.

        The error is relative to the largest entries of the row and the column, so scale the matrices first.
        """
        bits = (52 - len(other.high).bit_length()) // 2
        (a1, a2, a3), (b1, b2, b3) = self._slices(bits, axis=1), other._slices(bits, axis=0)
        high, error = _two_sum(a1 @ b1, a1 @ b2 + a2 @ b1)
        return DoubleDouble(*_two_sum(high, error + (a1 @ b3 + a2 @ (b2 + b3) + a3 @ other.high)))

    def _slices(self, bits: int, axis: int) -> tuple[Array, Array, Array]:
        """Adding a large number and taking it away again rounds to that number's last place."""
        large = np.ldexp(1.5, np.frexp(np.abs(self.high).max(axis=axis, keepdims=True))[1] + 52 - bits)
        first = (self.high + large) - large
        rest, large = self.high - first, np.ldexp(large, -bits)
        second = (rest + large) - large
        return first, second, (rest - second) + self.low

    def inverse(self) -> "DoubleDouble":
        """By Newton's method from the inverse in floats."""
        found, unit = DoubleDouble.of(np.linalg.inv(self.high)), DoubleDouble.of(np.eye(len(self.high)))
        for _ in range(2):
            found += DoubleDouble.of(found.high @ (unit - self @ found).high)
        return found


def _two_sum(first: Array, second: Array) -> tuple[Array, Array]:
    """Knuth's: the rounded sum, and exactly what its rounding lost."""
    total = first + second
    share = total - first
    return total, (first - (total - share)) + (second - share)
