"""Taylor models: functions on the cube [-1, 1]ᵈ, each enclosed by a polynomial whose coefficients are balls.

At every point of the cube, the function equals the polynomial for some choice of coefficients within their balls.
Unlike a plain ball, it keeps track of how quantities move together, so its excess shrinks quickly with the cube.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import scipy.linalg
from flint import arb, arb_mat, fmpq

from designkit.core.aliases import Array

_DEGREES = {1: 5, 2: 4, 3: 3, 4: 2, 5: 2, 6: 2}  # by dimension; a product then takes under 100 multiplications
_SERIES_ERROR = 2.0**-80


class Basis:
    """The monomials, as their axes with repeats: first the constant, then one for each axis."""

    def __init__(self, dimension: int) -> None:
        self.dimension, self.degree = dimension, _DEGREES.get(dimension, 1)
        self.monomials = [
            each
            for degree in range(self.degree + 1)
            for each in itertools.combinations_with_replacement(range(dimension), degree)
        ]
        index = {each: k for k, each in enumerate(self.monomials)}
        self.products = [
            (index[a], index[b], index[tuple(sorted(a + b))])
            for a, b in itertools.product(self.monomials, repeat=2)
            if len(a + b) <= self.degree
        ]


basis = functools.cache(Basis)


class Taylor:
    """`terms` holds a ball for each monomial; or a matrix of balls, and then `*` is the matrix product."""

    __slots__ = ("basis", "terms")

    def __init__(self, basis: Basis, terms: Iterable[Any]) -> None:
        self.basis, self.terms = basis, list(terms)

    @classmethod
    def along(cls, basis: Basis, axis: int, centre: Any, half: Any) -> "Taylor":
        return cls(basis, (arb({(): centre, (axis,): half}.get(each, 0)) for each in basis.monomials))

    def __add__(self, other: Any) -> "Taylor":
        if isinstance(other, Taylor):
            return Taylor(self.basis, map(operator.add, self.terms, other.terms))
        return Taylor(self.basis, [self.terms[0] + other, *self.terms[1:]])

    __radd__ = __add__

    def __neg__(self) -> "Taylor":
        return Taylor(self.basis, map(operator.neg, self.terms))

    def __sub__(self, other: Any) -> "Taylor":
        return self + -other

    def __rsub__(self, other: Any) -> "Taylor":
        return -self + other

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, Taylor):
            return (
                other if isinstance(other, fmpq) and not other else Taylor(self.basis, (t * other for t in self.terms))
            )
        left, right, degree = self.terms, other.terms, self.basis.degree
        terms: list[Any] = [None] * len(left)
        for i, j, k in self.basis.products:
            terms[k] = left[i] * right[j] if terms[k] is None else terms[k] + left[i] * right[j]
        own, theirs = self._by_degree(), other._by_degree()
        tail = theirs[degree]
        for low in range(1, degree + 1):  # what is of too high a degree widens the constant
            terms[0] += own[low] * tail
            tail += theirs[degree - low]
        return Taylor(self.basis, terms)

    def __rmul__(self, other: Any) -> Any:
        return other if isinstance(other, fmpq) and not other else Taylor(self.basis, (other * t for t in self.terms))

    def __truediv__(self, other: Any) -> Any:
        return self * (fmpq(1) / other)

    def __rtruediv__(self, other: Any) -> Any:
        if self.range().contains(0):
            raise ZeroDivisionError("the divisor may vanish")
        return self.composed(lambda order, x: (-1) ** order * (1 / x) ** (order + 1)) * other

    def __pow__(self, exponent: int) -> Any:
        if exponent < 0:
            return (fmpq(1) / self) ** -exponent
        if exponent < 2:
            return self if exponent else fmpq(1)
        half = self ** (exponent // 2)
        return half * half * self if exponent % 2 else half * half

    def _by_degree(self) -> list[Any]:
        """Balls around zero that cover the terms of each degree."""
        unit = arb(0, 1)
        sizes = [0 * self.terms[0]] * (self.basis.degree + 1)
        for monomial, term in zip(self.basis.monomials[1:], self.terms[1:], strict=True):
            sizes[len(monomial)] = sizes[len(monomial)] + term * unit
        return sizes

    def range(self) -> Any:
        """A ball that covers every value."""
        return sum(self._by_degree(), self.terms[0])

    def composed(self, coefficient: Callable[[int, arb], Any]) -> "Taylor":
        """f of this, where `coefficient` encloses f⁽ᵏ⁾(x)/k!. The remainder is Lagrange's."""
        centre, degree = self.terms[0].mid(), self.basis.degree
        step = self - centre
        total = step * coefficient(degree, centre)
        for order in range(degree - 1, 0, -1):
            total = (total + coefficient(order, centre)) * step
        reach = step.range().abs_upper() ** (degree + 1) * arb(0, 1)
        return total + (coefficient(0, centre) + coefficient(degree + 1, self.range()) * reach)


def basis_in(array: Array) -> Basis | None:
    return next(each.basis for each in array.flat if type(each) is Taylor) if Taylor in map(type, array.flat) else None


def enclosing_ball(number: Any) -> arb:
    return number.range() if isinstance(number, Taylor) else arb(number)


def widened(number: Any, error: float) -> Any:
    """With room for this relative error."""
    return (
        number
        if not error or (isinstance(number, fmpq) and not number)
        else number + enclosing_ball(number) * arb(0, error)
    )


def clamped(number: Any) -> Any:
    """The number, or the nearer of 0 and 1 where it is not between them."""
    if isinstance(number, fmpq):
        return min(max(number, fmpq(0)), fmpq(1))
    whole = enclosing_ball(number)
    low, high = whole.lower(), whole.upper()
    if high <= 0 or low >= 1:
        return fmpq(int(low >= 1))
    if low > -0.25 and high < 1.25:
        return number + arb(0, (-low).max(high - 1).max(0).upper())
    return low.max(0).union(high.min(1))


def packed(array: Array, basis: Basis) -> Taylor:
    """An array of models and numbers as one model of a matrix."""
    rest = [0] * (len(basis.monomials) - 1)
    entries = [each.terms if isinstance(each, Taylor) else [each, *rest] for each in array.flat]
    return Taylor(basis, (arb_mat(*array.shape, list(layer)) for layer in zip(*entries, strict=True)))


def unpacked(matrix: Taylor) -> Array:
    """Entries that do not move become plain balls, which are quicker."""
    entries = zip(*(layer.entries() for layer in matrix.terms), strict=True)
    scalars = (each[0] if all(map(arb.is_zero, each[1:])) else Taylor(matrix.basis, each) for each in entries)
    return np.fromiter(scalars, object).reshape(matrix.terms[0].nrows(), -1)


def product(first: Array, second: Array, basis: Basis) -> Array:
    left, right = (packed(M, basis) if basis_in(M) else arb_mat(*M.shape, list(M.flat)) for M in (first, second))
    return unpacked(left * right if isinstance(left, Taylor) else right.__rmul__(left))


def exponential(array: Array, basis: Basis) -> Array:
    """By balancing, scaling, a series with its remainder, and squaring."""
    size = len(array)
    sizes = np.array([float(enclosing_ball(each).abs_upper()) for each in array.flat]).reshape(size, size)
    if not sizes.max() < 1e100:
        raise ZeroDivisionError("the exponent is not bounded")
    with np.errstate(invalid="ignore"):  # SciPy casts large scales to integers that it does not use
        weights = scipy.linalg.matrix_balance(sizes, permute=False, separate=True)[1][0]
    ratios = np.array([[arb(column) / row for column in weights] for row in weights], dtype=object)
    X = packed(array * ratios, basis)
    norm = max(sum(map(abs, row), arb(0)).upper() for row in X.range().tolist())
    squarings = max(0, math.frexp(float(norm))[1] + 2)
    X, norm, unit = X * arb(2) ** -squarings, norm / 2**squarings, arb_mat(np.eye(size).tolist())
    last = next(k for k in itertools.count(1) if norm**k / math.factorial(k + 1) < _SERIES_ERROR)
    total = X * fmpq(1, last) + unit
    for k in range(last - 1, 0, -1):
        total = X * total * fmpq(1, k) + unit
    total += arb_mat(size, size, [2 * norm ** (last + 1) / math.factorial(last + 1) * arb(0, 1)] * size**2)
    for _ in range(squarings):
        total = total * total
    return unpacked(total) / ratios
