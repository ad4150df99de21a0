"""Turns what users pass (text, numbers, lists, NumPy, SymPy) into exact, validated expressions and matrices."""

import cmath
import unicodedata
from collections.abc import Iterable, Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from designkit.core import exact
from designkit.core.aliases import Array, ParameterDeclaration
from designkit.core.errors import InputError, suggest, under
from designkit.core.formatting.text import count, listed
from designkit.core.parameters import Parameter, Parameters, sign_of_symbol
from designkit.core.provenance import is_sparse
from designkit.io.parsing import parser
from designkit.io.parsing.matrix_algebra import Algebra, Value, as_matrix, diagonal

PARAMETER_KEYS = tuple(ParameterDeclaration.__annotations__)


def _is_vector(value: Any) -> bool:
    return value.ndim == 1 if is_sparse(value) else is_flat(value)


class Reader:
    """Reads against a set of parameters, and learns those that SymPy symbols bring with them.

    Where `strict`, a name in text must be a known parameter; otherwise it declares one. A name that is no parameter may
    stand for one of the `matrices`, in which None marks one that the plant lacks.
    """

    def __init__(
        self,
        parameters: Parameters,
        strict: bool,
        in_use: Iterable[str] = (),
        matrices: Mapping[str, Value | None] | None = None,
    ) -> None:
        self.parameters = parameters
        self.strict = strict
        self.domain: set[sp.Expr] = set()  # the divisions, roots and logarithms in all that was read
        self.matrices = dict(matrices or {})
        self._in_use = set(in_use)
        self._algebra = Algebra()
        self._written: dict[str, Any] = {}
        self._waiting: list[str] = []  # the keys that each wait for the next to be read

    def announce(self, **written: object) -> None:
        """The matrices of a plant that is about to be read, which may use each other in any order."""
        self._written = {name: value for name, value in written.items() if value is not None}
        self.matrices = dict.fromkeys(written)

    def expression(self, value: object, keep: Set[sp.Symbol] = frozenset()) -> sp.Expr:
        """An expression, real or complex, that is defined at the parameters' values. `keep` holds no parameters."""
        if isinstance(value, str):
            expression = parser.parse_expression(value, self.resolve, domain=self.domain)
        elif isinstance(value, sp.Expr) and not value.is_Matrix:
            symbols = {symbol: self._adopt(symbol) for symbol in sorted(value.free_symbols - keep, key=str)}
            expression = value if value.is_Rational else exact.check_expansion(exact.rebuild(value, symbols))
            self.domain |= exact.partial_parts(expression)
        else:
            expression = exact.from_number(value)
        at_values = self.at_values(expression)
        if at_values.is_number and not _fits_a_float(at_values):
            raise InputError("the value is too large for floating point, or undefined.")
        return expression

    def at_values(self, expression: sp.Expr) -> sp.Expr:
        try:
            result = self.parameters.substitute(expression)
            _check_divisors(result)
        except InputError as error:
            used = [self.parameters[name] for name in self.parameters.used_in([expression])]
            values = [f"{each.symbol} = {float(each.value):g}" for each in used if each.value is not None]
            where = f" at the given values ({', '.join(values)})." if values else "."
            raise InputError(error.cause.rstrip(".") + where) from None
        return result

    def real(self, value: object) -> sp.Expr:
        expression = value if isinstance(value, sp.Rational) and _fits_a_float(value) else self.expression(value)
        if expression.is_Rational:
            return expression
        if expression.has(sp.I):
            expression = sp.expand(expression)
        if expression.has(sp.I) or not self.is_real(expression):
            raise InputError(f"`{value}` is not a real number.")
        return expression

    def is_real(self, expression: sp.Expr) -> bool:
        """False where the values make the expression complex."""
        at_values = self.at_values(expression)
        return not at_values.has(sp.I) and not (at_values.is_number and complex(at_values).imag)

    def positive(self, value: object, key: str) -> sp.Expr:
        with under(key):
            expression = self.real(value)
            if self.parameters.signed(self.at_values(expression)).is_positive is False:
                raise InputError("must be greater than zero.")
        return expression

    def constant(self, value: object) -> sp.Expr:
        expression = self.real(value)
        if expression.free_symbols:
            raise InputError(f"expected a number, but `{value}` depends on a parameter.")
        return expression

    def is_matrix(self, value: object) -> bool:
        """Whether this is given as a matrix, rather than as a single value."""
        if isinstance(value, str):
            return parser.is_matrix_text(value) or parser.has_transpose(value) or bool(self._matrices_in(value))
        return isinstance(value, sp.MatrixBase) or is_list(value) or is_sparse(value)

    def rows(self, value: object, key: str = "") -> list[list[Any]]:
        """The entries of a matrix, not yet read. A flat list is one row."""
        if isinstance(value, str) and self._written:
            self._read_ahead(value, key)
        with under(key):
            return self._rows(value)

    def _rows(self, value: Any) -> list[list[Any]]:
        if isinstance(value, str) and self.is_matrix(value):
            return as_matrix(self._parsed(value)).tolist()
        if isinstance(value, sp.MatrixBase | np.ndarray) or is_sparse(value):
            parser.check_size(*value.shape)
        if is_sparse(value):
            if value.ndim > 2:
                raise InputError(f"has {value.ndim} dimensions, but a matrix has two.")
            value = value.toarray()
        if isinstance(value, sp.MatrixBase):
            return value.tolist()
        if isinstance(value, np.ndarray):
            value = np.asarray(value) if value.ndim else value[()]
        if not is_list(value):
            return [[value]]
        items: list[Any] = list(value)
        if all(is_list(item) for item in items):
            parser.check_size(len(items), *map(len, items))
            return [list(item) for item in items]
        if any(is_list(item) for item in items):
            raise InputError("mixes rows with single entries; put every row in brackets.")
        return [items]

    def matrix(self, value: object, key: str, rows: int | None = None, columns: int | None = None) -> Array:
        """A real matrix. A flat list becomes a column where the required shape asks for one."""
        table = self.rows(value, key)
        with under(key):
            check_rectangular(table)
        if _is_vector(value) and rows not in (None, 1) and columns in (None, 1):
            table = [[entry] for entry in table[0]]
        check_shape((len(table), len(table[0])), key, rows, columns)
        matrix = self._entries(table, key)
        if key in self._written:
            if (used := self.matrices[key]) is not None and used.shape != matrix.shape:
                raise InputError("is used by name, so it must show its shape: put every row in brackets.", key)
            self.matrices[key] = matrix
        return matrix

    def square(self, value: object, key: str, size: int) -> Array:
        """A square matrix, for which a single number means that multiple of the identity. R may use the Q before it."""
        with under(key):
            if isinstance(value, str) and self.is_matrix(value):
                value = self._parsed(value)
            number = None if self.is_matrix(value) else self.real(value)
        matrix = self.matrix(value, key, size, size) if number is None else diagonal(number, size)
        self.matrices.pop("Q", None)
        if key == "Q":
            self.matrices[key] = matrix if number is None else number
        return matrix

    def _entries(self, table: list[list[Any]], key: str) -> Array:
        matrix = np.empty((len(table), len(table[0])), dtype=object)
        read: dict[int, sp.Expr] = {}  # a short text, such as `k*ones(100)`, can repeat one entry many times
        for i, row in enumerate(table):
            if set(map(type, row)) == {float} and sum(map(abs, row)) < 1e300:
                matrix[i] = np.fromiter(map(exact.from_float, row), object)
                continue
            for j, entry in enumerate(row):
                if isinstance(entry, float) and abs(entry) < 1e300:
                    matrix[i, j] = exact.from_float(float(entry))
                    continue
                try:
                    if id(entry) not in read:
                        read[id(entry)] = self.real(entry)
                except InputError as error:
                    raise InputError(f"row {i + 1}, column {j + 1}: {error.cause}", key) from None
                matrix[i, j] = read[id(entry)]
        return matrix

    def _parsed(self, text: str) -> Value:
        matrices = {name: self._named(name) for name in self._matrices_in(text)}
        try:
            return parser.parse_matrix(text, self.resolve, self.domain, matrices, self._algebra)
        except InputError as error:
            shapes = [f"{name} is the {len(M)}×{M.shape[1]} matrix" for name, M in matrices.items() if np.ndim(M)]
            raise InputError(error.cause + f" Here {listed(shapes)}." if shapes else error.cause) from None

    def _matrices_in(self, text: str) -> list[str]:
        """Where names need no declaration, the C of `[0; 1/C]` is a new parameter, and that of `C'*C` the matrix."""
        names = parser.names_in(text, [name for name in self.matrices if name not in self.parameters])
        if self.strict or not names:
            return names
        present = [name for name in names if self.matrices[name] is not None or name in self._written]
        return [] if parser.is_simple(text) else present

    def _named(self, name: str) -> Value:
        if (value := self.matrices[name]) is None:
            raise InputError(f"`{name}` is not a declared parameter, and the plant has no matrix {name}.")
        if not self.strict and name in self._written and value.size == 1:
            raise InputError(f"`{name}` may be the 1×1 matrix or a new parameter. Give `parameters` to settle which.")
        return value

    def _read_ahead(self, text: str, key: str) -> None:
        """Read the announced matrices that the text uses. A flat list is taken for a column where it is B, G or F."""
        for name in self._matrices_in(text):
            if name in (path := [*self._waiting, key]):
                circle = " → ".join([*path[path.index(name) :], name])
                raise InputError(f"`{name}` is not a declared parameter, and as a matrix is circular: {circle}.", key)
            if self.matrices[name] is None and (value := self._written.get(name)) is not None:
                self._waiting.append(key)
                self.matrix(value, name, rows=np.shape(value)[0] if name in "BGF" and _is_vector(value) else None)
                self._waiting.pop()

    def resolve(self, name: str) -> sp.Expr:
        if name not in self.parameters and not name.isascii():  # µ and μ, or Ω and Ω, look the same
            same = unicodedata.normalize("NFKC", name)
            name = next((each for each in self.parameters if unicodedata.normalize("NFKC", each) == same), name)
        if name in self.parameters:
            self._in_use.add(name)
            self.domain |= exact.partial_parts(self.parameters.expanded(self.parameters[name].symbol))
            return self.parameters[name].symbol
        if name in ("pi", "π"):
            return sp.pi
        if name.lower() in ("nan", "inf"):
            raise InputError("NaN and infinity are not allowed; give a finite number.")
        if not self.strict:
            return self._adopt(sp.Symbol(name))
        if self.matrices.get(name) is not None:
            raise InputError(f"`{name}` is not a declared parameter, and the matrix {name} cannot stand for one value.")
        if name in ("i", "j", "I") and name.swapcase() not in self.parameters:
            raise InputError(f"`{name}` is not a declared parameter. The imaginary unit is written `1j`.")
        hint = suggest(name, self.parameters) or " Declare it under `parameters`."
        raise InputError(f"`{name}` is not a declared parameter.{hint}")

    def _adopt(self, symbol: sp.Symbol) -> sp.Symbol:
        """Symbols are told apart by name; the first one that is used stands for them all."""
        name = check_name(str(getattr(symbol, "name", symbol)))
        if name not in self._in_use:
            self._in_use.add(name)
            known = self.parameters.get(name, Parameter(symbol))
            check_range_against_sign(symbol, known.range)
            adopted = replace(known, symbol=symbol, sign=sign_of_symbol(symbol) if known.sign == "real" else known.sign)
            if adopted.value is not None and adopted.definition is None:
                adopted = adopted.with_value(adopted.value)
            self.parameters = Parameters([*self.parameters.values(), adopted])
        return self.parameters[name].symbol


def read_constant(value: object, key: str) -> sp.Expr:
    """A real number, which may be written as an expression such as `2*pi`."""
    with under(key):
        if isinstance(value, str) and not parser.is_matrix_text(value):
            value = parser.parse_expression(value, _only_pi)
        return Reader(Parameters(), strict=False).constant(value)


def is_flat(value: Any) -> bool:
    """Whether this is a list of entries, which does not say if it is a row or a column."""
    return is_list(value) and not any(is_list(item) for item in value)


def check_shape(shape: tuple[int, ...], key: str, rows: int | None, columns: int | None) -> None:
    if rows in (None, shape[0]) and columns in (None, shape[1]):
        return
    needs = " and ".join(count(size, word) for size, word in ((rows, "row"), (columns, "column")) if size is not None)
    transposed = rows in (None, shape[1]) and columns in (None, shape[0])
    raise InputError(f"is {shape[0]}×{shape[1]} but needs {needs}." + (" Is it transposed?" if transposed else ""), key)


def check_range_against_sign(symbol: sp.Symbol, limits: tuple[sp.Expr, sp.Expr] | None) -> None:
    """SymPy has already simplified by the symbol's sign, so its expressions do not hold on the other side."""
    if limits and ((symbol.is_nonnegative and limits[0] < 0) or (symbol.is_nonpositive and limits[1] > 0)):
        raise InputError(f"the symbol `{symbol}` is {sign_of_symbol(symbol)}, but its range reaches past zero.")


def _only_pi(name: str) -> sp.Expr:
    if name not in ("pi", "π"):
        raise InputError(f"expected a number, but found the name `{name}`.")
    return sp.pi


def check_name(name: str) -> str:
    if not (name.isidentifier() and all(letter.isalnum() or letter == "_" for letter in name)):
        raise InputError(f"`{name}` cannot name a parameter: use letters, digits and `_`, with a letter first.")
    return name


def check_rectangular(table: list[list[Any]]) -> None:
    if not table or not table[0]:
        raise InputError("is empty.")
    for number, row in enumerate(table, start=1):
        if len(row) != len(table[0]):
            raise InputError(f"row {number} has {count(len(row), 'entry', 'entries')} but row 1 has {len(table[0])}.")


def _check_divisors(expression: sp.Expr) -> None:
    """Catch the zeros that SymPy does not see at once, such as (a + 1)^2 - a^2 - 2*a - 1."""
    for part in expression.atoms(sp.Pow):
        if part.exp.is_negative and part.base.is_Add:
            vanishes = part.base.evalf(30, chop=1e-100) == 0 if part.base.is_number else sp.expand(part.base) == 0
            if vanishes:
                raise InputError("division by zero.")


def _fits_a_float(number: sp.Expr) -> bool:
    if number.is_Rational:
        return number.p.bit_length() - number.q.bit_length() < 1023
    return cmath.isfinite(complex(number))


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim > 0)
