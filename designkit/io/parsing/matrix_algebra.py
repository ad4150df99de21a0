"""MATLAB's operations on matrices of expressions. Their work is counted, so that no short text can take long."""

import math
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import sympy as sp
from flint import fmpz_mat

from designkit.core import exact
from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.formatting.text import count

LARGEST_ORDER = 500
BUILDERS = ("eye", "zeros", "ones", "diag", "blkdiag")
_MOST_STEPS = 1_000_000  # a product of two short numbers is about ten
_DEEPEST_ENTRY = 100

Value: TypeAlias = sp.Expr | Array


def check_size(*sizes: int) -> None:
    if max(sizes, default=0) > LARGEST_ORDER:
        raise InputError(f"has more than {LARGEST_ORDER} rows or columns, which is the limit.")


def is_matrix(value: Value) -> bool:
    return isinstance(value, np.ndarray)


def as_matrix(value: Value) -> Array:
    return value if is_matrix(value) else np.full((1, 1), value, dtype=object)


def shape_of(value: Value) -> str:
    """In words, with the article."""
    if as_matrix(value).size == 1:
        return "a single number"
    return f"a {_shape(value)} {'vector' if min(value.shape) == 1 else 'matrix'}"


def diagonal(entry: sp.Expr, size: int) -> Array:
    matrix = np.full((size, size), sp.S.Zero, dtype=object)
    np.fill_diagonal(matrix, entry)
    return matrix


class Algebra:
    """All that one of these does counts against one limit. As in MATLAB, a 1×1 matrix acts as a number."""

    def __init__(self) -> None:
        self._steps = 0.0
        self._measures: dict[sp.Expr, tuple[int, int]] = {}

    def each(self, name: str, function: Callable[..., sp.Expr], *values: Value, steps: int = 4) -> Value:
        """The function, entry by entry. One call of it takes about `steps`, beside what its arguments add."""
        if not any(map(is_matrix, values)):
            return function(*values)
        matrices = np.broadcast_arrays(*_alike(name, values))
        self._spend(50 + matrices[0].size * (1 + len(matrices)) / 5)
        keys = list(zip(*(map(id, matrix.flat) for matrix in matrices), strict=True))
        distinct = dict(zip(keys, zip(*(matrix.flat for matrix in matrices), strict=True), strict=True))
        results = {key: self._computed(function, entries, steps) for key, entries in distinct.items()}
        return np.fromiter(map(results.get, keys), dtype=object).reshape(matrices[0].shape)

    def product(self, left: Value, right: Value) -> Value:
        if 1 in (as_matrix(left).size, as_matrix(right).size):
            return self.each("*", operator.mul, left, right)
        if left.shape[1] != right.shape[0]:
            raise InputError(
                f"cannot multiply a {_shape(left)} matrix by a {_shape(right)} one: `*` needs as many columns on its"
                " left as rows on its right."
            )
        self._spend(50 + (left.size + right.size) / 4)
        columns, rows = _nonzero(left.T), _nonzero(right)
        pairs = sum(len(column) * len(row) for column, row in zip(columns, rows, strict=True))
        if 4 * pairs > left.size + right.size and all(scales := (_denominator(left), _denominator(right))):
            return self._rational_product(left, right, *scales)
        self._spend(4 * pairs)
        terms = defaultdict(list)
        for column, row in zip(columns, rows, strict=True):
            for i, first in column:
                for j, second in row:
                    terms[i, j].append(self._computed(operator.mul, (first, second)))
        result = self._filled(len(left), right.shape[1])
        for place, parts in terms.items():
            result[place] = self._total(parts)
        return result

    def power(self, base: Value, exponent: Value) -> Array:
        base, times = as_matrix(base), _whole(exponent)
        if as_matrix(exponent).size != 1:
            raise InputError(f"the exponent is a {_shape(exponent)} matrix. Write `.^` for a power of each entry.")
        if len(base) != base.shape[1]:
            raise InputError(f"a {_shape(base)} matrix has no powers. Write `.^` for a power of each entry.")
        if times is None or not 0 <= times <= exact.LARGEST_EXPONENT:
            raise InputError(f"a matrix's exponent must be a whole number from 0 to {exact.LARGEST_EXPONENT}.")
        if times < 2:
            return base if times else self.built("eye", [sp.Integer(len(base))])
        half = self.power(base, sp.Integer(times // 2))
        return self.product(self.product(half, half), base) if times % 2 else self.product(half, half)

    def conjugate(self, value: Value) -> Value:
        """Every parameter is real."""
        self._spend(50 + as_matrix(value).size / 8)
        if all(entry.is_Rational for entry in as_matrix(value).flat):
            return value
        return self.each("'", lambda entry: entry.xreplace({sp.I: -sp.I}), value)

    def blocks(self, rows: Sequence[Sequence[Value]]) -> Array:
        """What brackets make of these rows."""
        return self._joined([self._joined(row, axis=1) for row in rows], axis=0)

    def built(self, name: str, arguments: Sequence[Value]) -> Array:
        """One of `BUILDERS`."""
        if name == "blkdiag" or (name == "diag" and not any(map(is_matrix, arguments))):
            return self._block_diagonal([as_matrix(each) for each in arguments])
        if name == "diag":
            return self._diag(*arguments)
        sizes = [_whole(size) or 0 for each in arguments for size in as_matrix(each).flat[:3]]
        if len(sizes) not in (1, 2) or not all(0 < size <= LARGEST_ORDER for size in sizes):
            raise InputError(f"`{name}` needs a size of 1 to {LARGEST_ORDER} rows and columns.")
        matrix = self._filled(sizes[0], sizes[-1], sp.Integer(name == "ones"))
        np.fill_diagonal(matrix, sp.Integer(name != "zeros"))
        return matrix

    def _diag(self, matrix: Value, *rest: Value) -> Array:
        offset = _whole(rest[0]) if rest else 0
        if len(rest) > 1 or offset is None or not is_matrix(matrix):
            raise InputError("`diag` takes numbers, or one matrix and a whole number. For blocks, write `blkdiag`.")
        if min(matrix.shape) <= 1:
            result = self._filled(matrix.size + abs(offset), matrix.size + abs(offset))
            np.fill_diagonal(result[max(-offset, 0) :, max(offset, 0) :], matrix.ravel())
            return result
        if not -len(matrix) < offset < matrix.shape[1]:
            raise InputError(f"a {_shape(matrix)} matrix has no diagonal {offset}.")
        return np.diagonal(matrix, offset).reshape(-1, 1)

    def _block_diagonal(self, blocks: list[Array]) -> Array:
        result = self._filled(sum(map(len, blocks)), sum(block.shape[1] for block in blocks))
        self._spend(10 * len(blocks))
        corner = result
        for block in blocks:
            corner[: len(block), : block.shape[1]] = block
            corner = corner[len(block) :, block.shape[1] :]
        return result

    def _joined(self, values: Sequence[Value], axis: int) -> Array:
        self._spend(50 + 4 * len(values))
        blocks = [block for block in map(as_matrix, values) if block.size]
        if not blocks:
            return self._filled(0, 0)
        for number, block in enumerate(blocks, start=1):
            if block.shape[1 - axis] == blocks[0].shape[1 - axis]:
                continue
            if len(block) == len(blocks[0]) == 1:
                entries = count(block.size, "entry", "entries")
                raise InputError(f"row {number} has {entries} but row 1 has {blocks[0].size}.")
            where, differ = ("beside", "rows") if axis else ("below", "columns")
            raise InputError(
                f"a {_shape(block)} block cannot stand {where} a {_shape(blocks[0])} one: their numbers of {differ}"
                " differ."
            )
        check_size(sum(block.shape[axis] for block in blocks))
        self._spend(sum(block.size for block in blocks) / 30)
        return np.concatenate(blocks, axis)

    def _filled(self, rows: int, columns: int, entry: sp.Expr = sp.S.Zero) -> Array:
        check_size(rows, columns)
        self._spend(50 + rows * columns / 30)
        return np.full((rows, columns), entry, dtype=object)

    def _rational_product(self, left: Array, right: Array, left_scale: int, right_scale: int) -> Array:
        """In whole numbers, which is far quicker."""
        factors, lengths = [], []
        for matrix, scale in ((left, left_scale), (right, right_scale)):
            self._spend(matrix.size * (1 + scale.bit_length() / 100))
            whole = [entry.p * (scale // entry.q) for entry in matrix.flat]
            factors.append(fmpz_mat(*matrix.shape, whole))
            lengths.append(1 + max(scale, *map(abs, whole)).bit_length() / 64)
        self._spend(len(left) * right.shape[1] * (2 * sum(lengths) + len(right) * math.prod(lengths) / 200))
        scale = left_scale * right_scale
        entries = (_checked(sp.Rational(int(each), scale)) for each in (factors[0] * factors[1]).entries())
        return np.fromiter(entries, dtype=object).reshape(len(left), -1)

    def _total(self, terms: list[sp.Expr]) -> sp.Expr:
        """By halves, so that a sum of fractions is refused before its denominator grows far past the limit."""
        if (half := len(terms) // 2) == 0:
            return terms[0]
        return self._computed(operator.add, (self._total(terms[:half]), self._total(terms[half:])))

    def _computed(self, function: Callable[..., sp.Expr], entries: Sequence[sp.Expr], steps: int = 4) -> sp.Expr:
        result = function(*entries)
        weights, depths = zip(*map(self._measure, (*entries, result)), strict=True)
        self._spend(steps + sum(weights))
        if depths[-1] > _DEEPEST_ENTRY:
            raise InputError(f"an entry would be a formula nested more than {_DEEPEST_ENTRY} deep.")
        return _checked(result)

    def _measure(self, entry: sp.Expr) -> tuple[int, int]:
        """The steps that handling it takes, and its depth. SymPy tries to factor any number under a root."""
        if entry.is_Rational:
            return 2 + _bits(entry) // 64, 0
        if entry not in self._measures:
            parts = [self._measure(part) for part in entry.args] or [(0, 0)]
            root = 500 + 50 * _bits(entry.base) if entry.is_Pow and entry.base.is_Rational else 0
            own = 500 if entry.is_Function else 30 + root
            self._measures[entry] = own + sum(weight for weight, _ in parts), 1 + max(depth for _, depth in parts)
        return self._measures[entry]

    def _spend(self, steps: float) -> None:
        self._steps += steps
        if self._steps > _MOST_STEPS:
            raise InputError(
                f"the matrix arithmetic needs more than {_MOST_STEPS:,} steps, which is the limit. Compute the matrix"
                " elsewhere, and give its entries."
            )


def _alike(name: str, values: Sequence[Value]) -> list[Array]:
    matrices = [as_matrix(value) for value in values]
    shapes = list(dict.fromkeys(_shape(matrix) for matrix in matrices if matrix.size != 1))
    if len(shapes) > 1:
        raise InputError(f"`{name}` needs matrices of the same shape, but has a {shapes[0]} and a {shapes[1]} one.")
    return matrices


def _shape(matrix: Array) -> str:
    return f"{len(matrix)}×{matrix.shape[1]}"


def _whole(value: Value) -> int | None:
    matrix = as_matrix(value)
    return int(matrix[0, 0]) if matrix.size == 1 and matrix[0, 0].is_Integer else None


def _nonzero(matrix: Array) -> list[list[tuple[int, sp.Expr]]]:
    zero = sp.S.Zero
    return [[(place, entry) for place, entry in enumerate(row) if entry is not zero] for row in matrix.tolist()]


def _denominator(matrix: Array) -> int:
    """The common one; zero where an entry is not rational, or where it would be too long."""
    common = 1
    for each in {entry.q if entry.is_Rational else 0 for entry in matrix.flat}:
        common = math.lcm(common, each)
        if common.bit_length() > exact.LARGEST_BITS:
            return 0
    return common


def _bits(number: sp.Rational) -> int:
    return max(number.p.bit_length(), number.q.bit_length())


def _checked(entry: sp.Expr) -> sp.Expr:
    return entry if entry.is_Rational and _bits(entry) <= exact.LARGEST_BITS else exact.check_expansion(entry)
