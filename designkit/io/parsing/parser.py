"""Expressions and MATLAB's matrix expressions, parsed by recursive descent. No text is ever evaluated."""

import itertools
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from designkit.core import exact
from designkit.core.errors import InputError
from designkit.core.piecewise import PIECEWISE, LookupTable
from designkit.io.parsing.matrix_algebra import BUILDERS, Algebra, Value, is_matrix
from designkit.io.parsing.matrix_algebra import check_size as check_size
from designkit.io.parsing.typography import NUMERAL, from_display, plain, without_assignment

_LONGEST_ENTRY = 20_000  # names, numbers and signs
_DEEPEST_NESTING = 40
_ELEMENTWISE = r"\.(?:\*(?!\*)|[/^])"
_TOKEN = re.compile(
    r"(?P<space>[^\S\n]+|\.\.\.[^\n]*\n)"
    r"|(?P<comment>%[^\n]*)"
    rf"|(?P<number>[0-9]++(?={_ELEMENTWISE})|{NUMERAL}(?:[ij](?!\w))?)"
    r"|(?P<name>[^\W\d]\w*)"
    rf"|(?P<mark>\*\*|\.'|{_ELEMENTWISE}|[-+*/^()\[\],;'\n])"
)
_BUILDER = rf"\b(?:{'|'.join(BUILDERS)}) *+\("
_MATRIX_SYNTAX = re.compile(rf"[\[\]']|{_BUILDER}|{_ELEMENTWISE}")
_POWERS = ("^", "**", ".^")

Resolve = Callable[[str], sp.Expr]


class _Token(NamedTuple):
    kind: str
    text: str
    spaced: bool  # whether white space comes before it


def parse_expression(
    text: str,
    resolve: Resolve,
    primes: bool = False,
    domain: set[sp.Expr] | None = None,
    tables: Mapping[str, LookupTable] | None = None,
) -> sp.Expr:
    """One expression. `resolve` turns each name into its symbol; with `primes`, a name may end in some: x''.

    `domain` collects each division, root and logarithm as it is written, before SymPy can cancel it.
    """
    parser = _Parser(plain(text).replace("\n", " "), resolve, domain, primes=primes)
    parser.tables = tables or {}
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
    parser = _MatrixParser(text, resolve, domain, matrices, algebra)
    parser.skip("\n")
    value = parser.entry(in_matrix=False)
    parser.skip(";", "\n")
    parser.expect("")
    return value


def _tokens(text: str, comments: bool) -> Iterator[_Token]:
    """They are made as they are needed, so that a refusal does not wait for the end of a long text."""
    position, spaced = 0, False
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None or (match.lastgroup == "comment" and not comments):
            raise InputError(f"the character {text[position]!r} has no meaning in an expression.")
        if match.lastgroup not in ("space", "comment"):
            yield _Token(str(match.lastgroup), match.group(), spaced)
        position, spaced = match.end(), match.lastgroup == "space"
    while True:
        yield _Token("end", "", spaced)


class _Parser:
    """Reads one expression. Its operators also take the matrices that its subclass reads."""

    builders: tuple[str, ...] = ()

    def __init__(
        self, text: str, resolve: Resolve, domain: set[sp.Expr] | None, comments: bool = False, primes: bool = False
    ) -> None:
        self.domain = set() if domain is None else domain
        self.tokens = _tokens(text, comments)
        self.next, self.after = next(self.tokens), next(self.tokens)
        self.resolve, self.primes = resolve, primes
        self.length = 0  # of the entry so far
        self.depth = 0
        self.tables: Mapping[str, LookupTable] = {}
        self.algebra = Algebra()

    def noted(self, part: sp.Expr) -> sp.Expr:
        self.domain |= exact.partial_parts(part)
        return part

    def advance(self) -> None:
        self.next, self.after, self.length = self.after, next(self.tokens), self.length + 1
        if self.length > _LONGEST_ENTRY:
            raise InputError(f"an expression has more than {_LONGEST_ENTRY:,} names, numbers and signs.")

    def take(self, *texts: str) -> str:
        """Consume the next token if it is one of `texts`; return it, or an empty string."""
        text = self.next.text
        if text not in texts:
            return ""
        self.advance()
        return text

    def skip(self, *texts: str) -> None:
        while self.take(*texts):
            pass

    def expect(self, text: str) -> None:
        if self.next.text != text:
            raise self.unexpected(f"`{text}`" if text else "an operator or the end")
        self.advance()

    def unexpected(self, wanted: str) -> InputError:
        found = {"": "the end of the text", "\n": "the end of the line"}.get(self.next.text, f"`{self.next.text}`")
        product = self.next.kind in ("name", "number") or self.next.text == "("
        hint = " Decimals take a point: 0.5." if self.next.text == "," and self.after.kind == "number" else ""
        return InputError(f"expected {wanted} but found {found}.{hint}" + " Write products with `*`." * product)

    def entry(self, in_matrix: bool) -> Value:
        outer, self.length = self.length, 0
        value = self.sum(in_matrix)
        self.length = outer
        return value if is_matrix(value) else exact.check_expansion(value)

    def sum(self, in_matrix: bool) -> Value:
        terms, marks = [self.product(in_matrix)], []
        while self.next.text in ("+", "-"):
            # MATLAB's rule: `[1 -2]` has two entries, `[1 - 2]` and `[1-2]` have one.
            if in_matrix and self.next.spaced and not self.after.spaced:
                break
            marks.append(self.next.text)
            terms.append(self.product(in_matrix))
        if not any(map(is_matrix, terms)):
            return sp.Add(*terms) if marks else terms[0]
        total = terms[0]
        for mark, term in zip(marks, terms[1:], strict=True):
            total = self.algebra.each(mark, operator.add, total, term)
        return total

    def product(self, in_matrix: bool) -> Value:
        factors, marks = [self.signed(self.signs(), self.power(in_matrix))], []
        while mark := self.take("*", "/", ".*", "./"):
            factor = self.signed(self.signs(), self.power(in_matrix))
            marks.append(mark)
            factors.append(self.reciprocal(mark, factor) if "/" in mark else factor)
        if not any(map(is_matrix, factors)):
            return sp.Mul(*factors) if marks else factors[0]
        total = factors[0]
        for mark, factor in zip(marks, factors[1:], strict=True):
            multiply = self.algebra.product if mark == "*" else partial(self.algebra.each, mark, operator.mul)
            total = multiply(total, factor)
        return total

    def reciprocal(self, mark: str, divisor: Value) -> Value:
        if mark == "/" and is_matrix(divisor) and divisor.size != 1:
            rows, columns = divisor.shape
            raise InputError(f"cannot divide by a {rows}×{columns} matrix. Write `./` to divide by each entry.")
        return self.raised(divisor, sp.S.NegativeOne)

    def raised(self, base: Value, exponent: Value) -> Value:
        return self.algebra.each(".^", lambda *pair: self.noted(exact.power(*pair)), base, exponent, steps=200)

    def signed(self, sign: int, value: Value) -> Value:
        return value if sign > 0 else self.algebra.each("-", lambda entry: sign * entry, value)

    def signs(self) -> int:
        sign = 1
        while mark := self.take("+", "-"):
            sign = -sign if mark == "-" else sign
        return sign

    def power(self, in_matrix: bool) -> Value:
        base = self.transposed(self.atom(in_matrix), in_matrix)
        if not (mark := self.take(*_POWERS)):
            return base
        exponent = self.signed(self.signs(), self.atom(in_matrix))
        by_entry = mark == ".^" or all(each.size == 1 for each in (base, exponent) if is_matrix(each))
        value = self.transposed((self.raised if by_entry else self.algebra.power)(base, exponent), in_matrix)
        if self.next.text in _POWERS:
            raise InputError("MATLAB and Python read `a^b^c` differently. Write `(a^b)^c` or `a^(b^c)`.")
        return value

    def transposed(self, value: Value, in_matrix: bool) -> Value:
        return value

    def literal(self) -> Value:
        raise InputError("expected a single value, but `[` starts a matrix.")

    def atom(self, in_matrix: bool) -> Value:
        token = self.next
        if token.text == "(":
            return self.bracketed(most=1)[0]
        if token.text == "[":
            return self.literal()
        if token.kind not in ("number", "name"):
            raise self.unexpected("a number or a name")
        self.advance()
        if token.kind == "number":
            return exact.from_decimal(token.text.rstrip("ij")) * (sp.I if token.text[-1] in "ij" else 1)
        if self.primes and self.next.text == "'":
            name = token.text
            while self.take("'"):
                name += "'"
            return self.resolve(name)
        if self.next.text != "(" or (in_matrix and self.next.spaced):
            return self.resolve(token.text)
        return self.call(token.text)

    def call(self, name: str) -> Value:
        if name in PIECEWISE:
            return self.applied(name, lambda *each: exact.piecewise(PIECEWISE[name], each), most=21)
        if name in self.tables:
            return self.applied(name, self.tables[name])
        if name in BUILDERS:
            raise InputError(f"expected a single value, but `{name}` makes a matrix.")
        if name not in exact.FUNCTIONS:
            known = ", ".join([exact.KNOWN_FUNCTIONS, *self.tables, *self.builders])
            raise InputError(f"`{name}` is none of the known functions: {known}. Write products with `*`.")
        return self.applied(name, lambda entry: self.noted(exact.call(exact.FUNCTIONS[name], entry)))

    def applied(self, name: str, function: Callable[..., sp.Expr], most: int = 1) -> Value:
        arguments = self.bracketed(most)
        return self.algebra.each(name, function, *arguments, steps=200 * len(arguments))

    def open(self, mark: str) -> None:
        self.depth += 1
        if self.depth > _DEEPEST_NESTING:
            raise InputError(f"brackets are nested more than {_DEEPEST_NESTING} deep.")
        self.expect(mark)

    def close(self, mark: str) -> None:
        self.expect(mark)
        self.depth -= 1

    def bracketed(self, most: int) -> list[Value]:
        self.open("(")
        inside = [self.sum(in_matrix=False)]
        while len(inside) < most and self.take(","):
            inside.append(self.sum(in_matrix=False))
        self.close(")")
        return inside


class _MatrixParser(_Parser):
    """Adds brackets, transposes, the functions that make matrices, and matrices by name."""

    builders = BUILDERS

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
