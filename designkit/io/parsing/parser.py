"""Expressions and MATLAB's matrix expressions, parsed by recursive descent. No text is ever evaluated."""

import itertools
import re
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
import sympy as sp

from designkit.core.errors import InputError
from designkit.io.parsing.grammar import ELEMENTWISE, Parser, Resolve
from designkit.io.parsing.matrix_algebra import BUILDERS, Algebra, Value, is_matrix
from designkit.io.parsing.matrix_algebra import check_size as check_size
from designkit.io.parsing.typography import from_display, plain, without_assignment

_BUILDER = rf"\b(?:{'|'.join(BUILDERS)}) *+\("
_MATRIX_SYNTAX = re.compile(rf"[\[\]']|{_BUILDER}|{ELEMENTWISE}")


def parse_expression(text: str, resolve: Resolve, domain: set[sp.Expr] | None = None) -> sp.Expr:
    """One expression. `resolve` turns each name into its symbol.

    `domain` collects each division, root and logarithm as it is written, before SymPy can cancel it.
    """
    parser = Parser(plain(text).replace("\n", " "), resolve, domain)
    expression = parser.entry(in_matrix=False)
    parser.expect("")
    return expression


def is_matrix_text(text: str) -> bool:
    """Whether the text spells a matrix rather than one expression, whatever its names stand for."""
    return _makes_a_matrix(text) or ("\n" in text.strip() and from_display(text) is not None)


def has_transpose(text: str) -> bool:
    return "'" in _code(text)


def names_in(text: str, among: Iterable[str]) -> list[str]:
    code = _code(text)
    return [name for name in among if name in code and re.search(rf"(?<![\w.]){name}(?!\w)", code)]


def is_simple(text: str) -> bool:
    """Whether it has no algebra of matrices: one expression, or one bracket or `diag` of them, perhaps transposed."""
    code = re.sub(r"(?<![\w.])([0-9]++)\.", r"\1", _code(text)).rstrip("; \t\n")  # `2.*a` may be `2. * a`
    bare = code.removesuffix("'").removesuffix(".").rstrip()
    if called := re.fullmatch(r"(?s)(?:diag|eye|zeros)\((.*)\)", bare):
        depths = itertools.accumulate(1 if mark == "(" else -1 for mark in re.findall("[()]", called[1]))
        if -1 not in depths:
            code = bare = called[1].strip()
    return not _MATRIX_SYNTAX.search(bare[1:-1] if bare.startswith("[") and bare.endswith("]") else code)


def _makes_a_matrix(text: str) -> bool:
    """A bracket after a word does not count, as it may be part of a signal's name: `speed [m/s]`."""
    return re.search(rf"(?:^|[-+*/^(])\s*+\[|{_BUILDER}", _code(text)) is not None


def _bare(text: str) -> str:
    return plain(without_assignment(re.sub(r"^(\s|%[^\n]*+\n)*+", "", text)))


def _code(text: str) -> str:
    """Without its comments."""
    return re.sub(r"\.\.\..*+\n?|%.*+", " ", _bare(text)).lstrip()


def parse_matrix(
    text: str, resolve: Resolve, domain: set[sp.Expr], matrices: Mapping[str, Value], algebra: Algebra
) -> Value:
    """A matrix expression such as `[1 2; 3 4]` or `2*C'*C`, or what MATLAB prints. Some names stand for `matrices`."""
    text = (None if _makes_a_matrix(text) else from_display(text)) or _bare(text)
    if first := re.search(r"\[[^\[\]]*+", _code(text)):  # counting the rows is far quicker than reading up to the limit
        check_size(sum(1 for _ in re.finditer(r"\w[^;\n]*+", first[0])))
    parser = MatrixParser(text, resolve, domain, matrices, algebra)
    parser.skip("\n")
    value = parser.entry(in_matrix=False)
    parser.skip(";", "\n")
    parser.expect("")
    return value


class MatrixParser(Parser):
    """Adds brackets, transposes, the functions that make matrices, and matrices by name."""

    builders: tuple[str, ...] = BUILDERS

    def __init__(
        self, text: str, resolve: Resolve, domain: set[sp.Expr], matrices: Mapping[str, Value], algebra: Algebra
    ) -> None:
        super().__init__(text, lambda name: matrices[name] if name in matrices else resolve(name), domain, True)
        self.text, self.matrices, self.algebra = text, matrices, algebra

    @cached_property
    def only_lists(self) -> bool:
        """Whether the text just lists its entries. They are then taken as they stand, and the reader judges them."""
        return not self.matrices and is_simple(self.text)

    def transposed(self, value: Value, in_matrix: bool) -> Value:
        while not (in_matrix and self.next.spaced) and (mark := self.take("'", ".'")):
            value = value.T if is_matrix(value) else value
            if mark == "'" and not self.only_lists:
                value = self.algebra.conjugate(value)
        return value

    def literal(self) -> Value:
        self.open("[")
        rows = []
        self.skip(";", "\n")
        while self.next.text != "]":
            rows.append(self.row())
            check_size(len(rows))
            self.skip(";", "\n")
        self.close("]")
        even = len(set(map(len, rows))) == 1 and self.depth == 0  # the work of inner brackets is counted
        # Rows of unequal length serve for intervals: a pair for one signal, and a half-width for the next.
        if even or (rows and self.only_lists and self.next.text not in ("'", ".'")):
            return self.algebra.blocks(rows) if any(map(is_matrix, itertools.chain(*rows))) else np.array(rows, object)
        return self.algebra.blocks(rows)

    def row(self) -> list[Value]:
        entries, length = [], self.length
        while self.next.text not in (";", "\n", "]"):
            if self.next.kind == "end":
                raise self.unexpected("`]`")
            entries.append(self.entry(in_matrix=True))
            check_size(len(entries))
            if not (self.take(",") or self.next.spaced or self.next.text in (";", "\n", "]", "")):
                raise self.unexpected("an operator, a space or a comma")
        self.length = length
        return entries

    def call(self, name: str) -> Value:
        if name in self.matrices:
            raise InputError(f"`{name}` is a matrix, and cannot be indexed. Write products with `*`.")
        if name not in BUILDERS:
            return super().call(name)
        self.open("(")
        arguments = [self.entry(in_matrix=False)]
        while self.take(","):
            arguments.append(self.entry(in_matrix=False))
            check_size(len(arguments))
        self.close(")")
        if is_matrix(arguments[0]) and arguments[0].size and self.only_lists:
            arguments = [entry for row in arguments[0].tolist() for entry in row]
            check_size(len(arguments))
        return self.algebra.built(name, arguments)
