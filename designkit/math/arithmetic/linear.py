"""Linear algebra on arrays of rationals, balls or ratios. Rationals and balls go to python-flint's matrices."""

import math
from functools import reduce
from typing import Any

import numpy as np
from flint import arb, arb_mat, fmpq, fmpq_mat

from designkit.core.aliases import Array
from designkit.math.arithmetic import taylor
from designkit.math.arithmetic.balls import each, is_exact
from designkit.math.arithmetic.enclosures import Enclosure
from designkit.math.arithmetic.field import Ratio

LARGE = 32
"""With more states than this, it pays to look for blocks, and to try floating point before exact arithmetic."""


def zeros(*shape: int) -> Array:
    return np.full(shape, fmpq(0), dtype=object)


def identity(size: int) -> Array:
    unit = zeros(size, size)
    np.fill_diagonal(unit, fmpq(1))
    return unit


def is_zero(number: Any) -> bool:
    """Exact for rationals and ratios. A ball counts as zero where it might be, so only "no" is certain."""
    if isinstance(number, Ratio):
        return number.is_zero()
    return taylor.enclosing_ball(number).contains(0) if isinstance(number, arb | taylor.Taylor) else number == 0


def is_symbolic(array: Array) -> bool:
    return Ratio in map(type, array.flat)


def to_flint(array: Array, exact: bool) -> Any:
    return (fmpq_mat if exact else arb_mat)(*array.shape, list(array.flat))


def in_flint(*arrays: Array) -> list[Any] | None:
    """For many products in a row, as matrices of one kind. None unless one is large, and all are rationals or balls."""
    if not all(isinstance(array, np.ndarray) and array.size for array in arrays) or max(map(len, arrays)) <= LARGE:
        return None
    distinct = {id(array): array for array in arrays}
    kinds = {kind for array in distinct.values() for kind in set(map(type, array.flat))}
    if not kinds <= {fmpq, int, arb}:
        return None
    held = {key: to_flint(array, exact=arb not in kinds) for key, array in distinct.items()}
    return [held[id(array)] for array in arrays]


def from_flint(matrix: Any) -> Array:
    return np.fromiter(matrix.entries(), object).reshape(matrix.nrows(), matrix.ncols())


def centres(matrix: arb_mat) -> Array:
    """As floats, for a solver to work on."""
    return np.fromiter(map(float, matrix.entries()), float).reshape(matrix.nrows(), matrix.ncols())


def multiply(first: Array, *rest: Array) -> Array:
    """The matrix product."""
    if len(rest) > 1 and (held := in_flint(first, *rest)):
        return from_flint(math.prod(held[1:], start=held[0]))
    for second in rest:
        if isinstance(first, Enclosure):
            first = first @ second
        elif first.shape[1] == 0:
            first = zeros(len(first), second.shape[1])
        elif first.size and second.size and (basis := taylor.basis_in(first) or taylor.basis_in(second)):
            first = taylor.product(first, second, basis)
        elif first.size * second.shape[1] <= 512 or is_symbolic(first) or is_symbolic(second):
            first = first @ second
        else:
            exact = is_exact(first) and is_exact(second)
            first = from_flint(to_flint(first, exact) * to_flint(second, exact))
    return first


def power(matrix: Array, exponent: int) -> Array:
    """For an exponent of at least 1."""
    if exponent == 1:
        return matrix
    half = power(matrix, exponent // 2)
    return multiply(half, half, *[matrix] * (exponent % 2))


def exponential(matrix: Array) -> Array:
    """Of rationals, balls or Taylor models."""
    if basis := taylor.basis_in(matrix):
        return taylor.exponential(matrix, basis)
    result = np.full(matrix.shape, arb(0), dtype=object)
    for states in _closed_parts(pattern(matrix)) if len(matrix) > LARGE else [np.arange(len(matrix))]:
        part = np.ix_(states, states)
        result[part] = from_flint(to_flint(matrix[part], exact=False).exp())
    return result


def _closed_parts(linked: Array) -> list[Array]:
    """Sets of states whose rates depend on no state outside. Constant ones, such as inputs, may be in several."""
    moving = linked.any(axis=1)
    return [np.union1d(part, np.flatnonzero(linked[part].any(axis=0))) for part in components(linked & moving, "weak")]


def pattern(matrix: Array) -> Array:
    """Where rationals or balls may be other than zero."""
    return each(lambda entry: not entry.is_zero() if isinstance(entry, arb) else bool(entry), matrix, bool)


def components(linked: Array, connection: str) -> list[Array]:
    """The states of each block: of a block-diagonal form for "weak", and of a block-triangular one for "strong"."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(linked, connection=connection)
    return [np.flatnonzero(labels == label) for label in range(count)]


def row_reduce(matrix: Array) -> tuple[Array, list[int]]:
    """The non-zero rows of the reduced echelon form, and their pivot columns.

    With balls, the pivots are certainly non-zero, so their number is a lower bound on the rank.
    """
    if is_exact(matrix):
        reduced, rank = to_flint(matrix, exact=True).rref()
        rows = from_flint(reduced)[:rank]
        return rows, [next(j for j, entry in enumerate(row) if entry != 0) for row in rows]
    rows = matrix.copy()
    pivots: list[int] = []
    for column in range(rows.shape[1]):
        top = len(pivots)
        candidates = [i for i in range(top, len(rows)) if not is_zero(rows[i, column])]
        if not candidates:
            rows[top:, column] = fmpq(0)
            continue
        best = min(candidates, key=lambda i: _pivot_cost(rows[i, column]))
        rows[[top, best]] = rows[[best, top]]
        _eliminate(rows, top, column)
        pivots.append(column)
    return rows[: len(pivots)], pivots


def _pivot_cost(number: Any) -> Any:
    """Short ratios keep formulas short, and large numbers keep balls tight."""
    return arb(number.terms) if isinstance(number, Ratio) else -abs(taylor.enclosing_ball(number).mid())


def _eliminate(rows: Array, top: int, column: int) -> None:
    right = slice(column + 1, None)
    rows[top, right] = scaled(rows[top, right], fmpq(1) / rows[top, column])
    for i in range(len(rows)):
        if i != top:
            rows[i, right] = rows[i, right] - scaled(rows[top, right], rows[i, column])
        rows[i, column] = fmpq(int(i == top))


def solve(matrix: Array, right: Array) -> Array:
    """The X with matrix X = right. Raises ZeroDivisionError where the matrix is, or may be, singular."""
    size = len(matrix)
    both = np.hstack([matrix, right])
    if size and not (is_symbolic(both) or taylor.basis_in(both)):
        exact = is_exact(both)
        return from_flint(to_flint(matrix, exact).solve(to_flint(right, exact)))
    rows, pivots = row_reduce(both)
    if pivots != list(range(size)):
        raise ZeroDivisionError("singular matrix")
    return rows[:, size:]


def null_space(rows: Array, pivots: list[int]) -> Array:
    """Columns that span the null space of a reduced matrix. Its rows without a pivot hold the identity."""
    free = [j for j in range(rows.shape[1]) if j not in pivots]
    basis = identity(rows.shape[1])[:, free]
    basis[pivots] = -rows[:, free]
    return basis


def characteristic_polynomial(matrix: Array) -> Array:
    """The coefficients of det(sI - matrix), from the highest power down."""
    if len(matrix) and not is_symbolic(matrix):
        coefficients = to_flint(matrix, is_exact(matrix)).charpoly().coeffs()
        return np.array([fmpq(1), *coefficients[-2::-1]], dtype=object)
    # Berkowitz's recurrence on the leading blocks, which never divides.
    polynomial = np.array([fmpq(1)], dtype=object)
    for k in range(len(matrix)):
        series, vector = [fmpq(1), -matrix[k, k]], matrix[:k, k]
        for remaining in range(k, 0, -1):
            series.append(-(matrix[k, :k] @ vector))
            vector = matrix[:k, :k] @ vector if remaining > 1 else vector
        polynomial = convolve(np.array(series, dtype=object), polynomial, length=k + 2)
    return polynomial


def determinant(matrix: Array) -> Any:
    """By elimination, for rationals and ratios."""
    return math.prod(determinant_factors(matrix), start=fmpq(1))


def determinant_factors(matrix: Array) -> Array:
    """The pivots of the elimination, with the signs that make their product the determinant."""
    rows, pivots = matrix.copy(), zeros(len(matrix))
    for column in range(len(rows)):
        candidates = [i for i in range(column, len(rows)) if not is_zero(rows[i, column])]
        if not candidates:
            return zeros(1)
        best = min(candidates, key=lambda i: _pivot_cost(rows[i, column]))
        pivots[column] = rows[best, column] * (1 if best == column else -1)
        rows[[column, best]] = rows[[best, column]]
        _eliminate(rows[column:], 0, column)
    return pivots


def convolve(first: Array, second: Array, length: int | None = None) -> Array:
    """The product of two polynomials, or its leading `length` coefficients."""
    product = zeros(length or len(first) + len(second) - 1)
    for i, left in enumerate(first):
        for j, right in enumerate(second[: len(product) - i]):
            product[i + j] = product[i + j] + left * right
    return product


def scaled(array: Array, number: Any) -> Array:
    return each(lambda entry: entry * number, array)


def apply_polynomial(coefficients: Array, matrix: Array, start: Array) -> Array:
    """p(matrix) start, by Horner's rule."""
    if is_exact(start) and (common := to_flint(start, exact=True).numer_denom()[1]) != 1:
        # Reducing a long denominator again at every step would take most of the time.
        return scaled(apply_polynomial(coefficients, matrix, scaled(start, fmpq(common))), fmpq(1, common))
    if held := in_flint(coefficients[np.newaxis], matrix, start):
        first, *others = held[0].entries()
        return from_flint(reduce(lambda total, each: held[1] * total + held[2] * each, others, held[2] * first))
    result = scaled(start, coefficients[0])
    for coefficient in coefficients[1:]:
        result = multiply(matrix, result) + scaled(start, coefficient)
    return result
