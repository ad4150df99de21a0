"""One side of an equation: an expression of numbers, vectors and matrices, in which a name may have primes."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy as sp

from designkit.core import exact
from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.piecewise import LookupTable
from designkit.io.parsing.functions import FUNCTIONS, check_count
from designkit.io.parsing.geometry import GEOMETRY
from designkit.io.parsing.matrix_algebra import BUILDERS, Algebra, Value, as_matrix, diagonal, is_matrix, shape_of
from designkit.io.parsing.parser import MatrixParser

FUNCTION_NAMES = (*FUNCTIONS, "if", *BUILDERS, "inv", *GEOMETRY)
_LARGEST_INVERTED = 30
_NOT_ASSOCIATIVE = (".*", "./", "/", "^", "**", ".^")

Unknowns = Callable[[Array, Array], Array]
"""For M and B, a matrix X of new symbols that stand for the solution of M X = B."""


class EquationParser(MatrixParser):
    """`is_defined` tells the names that can be indexed. A matrix of symbols is never inverted: see `Unknowns`."""

    builders = (*BUILDERS, "inv", *GEOMETRY)
    only_lists = False

    def __init__(
        self,
        text: str,
        resolve: Callable[[str], Value],
        domain: set[sp.Expr],
        tables: Mapping[str, LookupTable],
        is_defined: Callable[[str], bool],
        unknowns: Unknowns,
    ) -> None:
        super().__init__(text, resolve, domain, {}, Algebra())
        self.tables = tables
        self._is_defined = is_defined
        self._unknowns = unknowns

    def whole(self) -> Value:
        value = self.entry(in_matrix=False)
        self.expect("")
        return _simplest(value)

    def added(self, mark: str, total: Value, term: Value) -> Value:
        """MATLAB would add a number to every entry of a vector, but in an equation that is a slip, as in `a - g`."""
        for number, other in ((_simplest(total), _simplest(term)), (_simplest(term), _simplest(total))):
            if is_matrix(other) and not is_matrix(number) and number != 0:
                raise InputError(f"`{mark}` has a single number and {shape_of(other)}. Write both in full.")
        return super().added(mark, total, term)

    def named(self, name: str, in_matrix: bool) -> Value:
        before = self.before_last
        primed = name
        while not (in_matrix and self.next.spaced) and self.take("'"):
            primed += "'"
        is_function = primed in FUNCTION_NAMES or primed in self.tables
        if self.next.text not in ("(", "[") or (in_matrix and self.next.spaced):
            return self.resolve(primed)
        if self._is_defined(name) and not (is_function and self.next.text == "("):
            return self._indexed(name, self.resolve(primed))
        if self.next.text == "[" or primed != name:
            return self.resolve(primed)
        if name == "inv" and name not in self.tables:
            return self._inverse(in_matrix, takes_a_factor=before not in _NOT_ASSOCIATIVE)
        return self.call(name)

    def transposed(self, value: Value, in_matrix: bool) -> Value:
        if self.next.text == "'" and not is_matrix(_simplest(value)) and not (in_matrix and self.next.spaced):
            raise InputError("a prime marks the derivative of a name, and not of an expression.")
        if is_matrix(value) and (self.next.text, self.after.text) == ("^", "T") and not self._is_defined("T"):
            self.expect("^")
            self.expect("T")
            value = value.T
        return super().transposed(value, in_matrix)

    def matrix_power(self, base: Value, exponent: Value) -> Value:
        if not is_matrix(exponent) and exponent == -1:
            return self.divided_into(base, diagonal(sp.S.One, len(base)))
        return super().matrix_power(base, exponent)

    def applied(self, name: str, function: Callable[..., sp.Expr], fewest: int = 1, most: int = 1) -> Value:
        """In a paper, exp(A) is the matrix exponential, but in MATLAB it is that of each entry."""
        value = super().applied(name, function, fewest, most)
        if name == "exp" and min(as_matrix(value).shape) > 1:
            raise InputError("`exp` of a matrix is not the matrix exponential here. Write out its entries.")
        return value

    def call(self, name: str) -> Value:
        if name in self.tables:
            return self.applied(name, self.tables[name])
        if name not in GEOMETRY:
            return super().call(name)
        arguments = self.bracketed(most=5)
        check_count(name, len(arguments), GEOMETRY[name].fewest, GEOMETRY[name].most)
        try:
            result = GEOMETRY[name].build(*arguments)
        except InputError as error:
            raise InputError(f"`{name}`: {error.cause}") from None
        return self.algebra.each(name, lambda entry: self.noted(exact.check_expansion(entry)), result)

    def _inverse(self, in_matrix: bool, takes_a_factor: bool) -> Value:
        """`inv(M)*b` is read as `M\\b`, which needs no inverse."""
        matrix = as_matrix(self.bracketed(most=1)[0])
        identity = diagonal(sp.S.One, len(matrix))
        if not (takes_a_factor and matrix.size > 1 and self.take("*")):
            return self.divided_into(matrix, identity)
        factor = _simplest(self.signed(self.signs(), self.power(in_matrix)))
        return self.divided_into(matrix, factor if is_matrix(factor) else self.algebra.product(identity, factor))

    def divided_into(self, divisor: Value, value: Value) -> Value:
        matrix = as_matrix(divisor)
        right = as_matrix(value)
        if matrix.size == 1:
            return super().divided_into(matrix[0, 0], value)
        if not 0 < len(matrix) == matrix.shape[1] <= _LARGEST_INVERTED:
            raise InputError(
                f"`inv` and `\\` need a square matrix of at most {_LARGEST_INVERTED} rows, not {shape_of(matrix)}."
            )
        if len(right) != len(matrix):
            raise InputError(f"cannot solve {shape_of(matrix)} for {shape_of(value)}: their numbers of rows differ.")
        if np.count_nonzero(matrix != 0) == np.count_nonzero(matrix.diagonal() != 0):
            reciprocals = self.raised(matrix.diagonal().reshape(-1, 1), sp.S.NegativeOne)
            return self.algebra.product(self.algebra.built("diag", [reciprocals]), right)
        return self._unknowns(matrix, right)

    def _indexed(self, name: str, value: Value) -> Value:
        """`v(2)`, `v[2]`, `v(2:4)`, `M(1, 2)` or `M(:, 3)`, counted from 1."""
        if not is_matrix(value):
            raise InputError(f"`{name}` is a single number, and cannot be indexed. Write products with `*`.")
        opening = self.next.text
        self.open(opening)
        ranges = [self._range()]
        if self.take(","):
            ranges.append(self._range())
        self.close(")" if opening == "(" else "]")
        if len(ranges) == 1:
            if min(value.shape) != 1:
                raise InputError(f"`{name}` is {shape_of(value)}, and needs a row and a column: `{name}(1, 2)`.")
            ranges.insert(int(len(value) > 1), ())
        rows, columns = (_slice(ends, size, name, value) for ends, size in zip(ranges, value.shape, strict=True))
        return _simplest(value[rows, columns])

    def _range(self) -> Sequence[Value]:
        """Its first and last index, or nothing for all."""
        if self.take(":"):
            return ()
        first = self.sum(in_matrix=False)
        return first, self.sum(in_matrix=False) if self.take(":") else first


def _slice(ends: Sequence[Value], size: int, name: str, matrix: Array) -> slice:
    if not ends:
        return slice(None)
    first, last = ends
    if not all(isinstance(end, sp.Integer) for end in ends) or not 1 <= first <= last <= size:
        raise InputError(f"`{name}` is {shape_of(matrix)}, so this index is a whole number from 1 to {size}.")
    return slice(int(first) - 1, int(last))


def _simplest(value: Value) -> Value:
    """A 1×1 matrix is a number."""
    return value[0, 0] if is_matrix(value) and value.size == 1 else value
