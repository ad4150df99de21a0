"""The grammar of an expression, parsed by recursive descent. No text is ever evaluated."""

import operator
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import sympy as sp

from designkit.core import exact
from designkit.core.errors import InputError
from designkit.core.piecewise import Choice, LookupTable
from designkit.io.parsing import functions
from designkit.io.parsing.matrix_algebra import BUILDERS, Algebra, Value, is_matrix
from designkit.io.parsing.typography import NUMERAL

_LONGEST_ENTRY = 20_000  # names, numbers and signs
_DEEPEST_NESTING = 40
_MOST_BRANCHES = 100
ELEMENTWISE = r"\.(?:\*(?!\*)|[/^])"
_TOKEN = re.compile(
    r"(?P<space>[^\S\n]+|\.\.\.[^\n]*\n)"
    r"|(?P<comment>%[^\n]*)"
    rf"|(?P<number>[0-9]++(?={ELEMENTWISE})|{NUMERAL}(?:[ij](?!\w))?)"
    r"|(?P<name>[^\W\d]\w*)"
    rf"|(?P<mark>\*\*|\.'|{ELEMENTWISE}|[<>=~!]=|&&|\|\||[-+*/\\^()\[\],;:<>&|'\n])"
)
_POWERS = ("^", "**", ".^")

Resolve = Callable[[str], Value]


class _Token(NamedTuple):
    kind: str
    text: str
    spaced: bool  # whether white space comes before it


def _tokens(text: str, comments: bool) -> Iterator[_Token]:
    """They are made as they are needed, so that a refusal does not wait for the end of a long text."""
    position, spaced = 0, False
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None or (match.lastgroup == "comment" and not comments):
            other = functions.WRITTEN_AS.get(text[position])
            hint = f" Write `{other}`." if other else ""
            raise InputError(f"the character {text[position]!r} has no meaning in an expression.{hint}")
        if match.lastgroup not in ("space", "comment"):
            yield _Token(str(match.lastgroup), match.group(), spaced)
        position, spaced = match.end(), match.lastgroup == "space"
    while True:
        yield _Token("end", "", spaced)


@contextmanager
def set_apart(domain: set[sp.Expr]) -> Iterator[set[sp.Expr]]:
    """What is added to the domain meanwhile goes to the set that this yields instead."""
    before = set(domain)
    added: set[sp.Expr] = set()
    domain.clear()
    try:
        yield added
    finally:
        added |= domain
        domain.clear()
        domain |= before


class Parser:
    """Reads one expression. Its operators also take the matrices that its subclass reads."""

    builders: tuple[str, ...] = ()

    def __init__(self, text: str, resolve: Resolve, domain: set[sp.Expr] | None, comments: bool = False) -> None:
        self.domain = set() if domain is None else domain
        self.tokens = _tokens(text, comments)
        self.next, self.after = next(self.tokens), next(self.tokens)
        self.last = self.before_last = ""  # the latest tokens that were taken, but for signs
        self.resolve = resolve
        self.length = 0  # of the entry so far
        self.depth = 0
        self.tables: Mapping[str, LookupTable] = {}
        self.algebra = Algebra()

    def noted(self, part: sp.Expr) -> sp.Expr:
        self.domain |= exact.partial_parts(part)
        return part

    def advance(self) -> None:
        if self.next.text not in ("+", "-"):
            self.before_last = self.last
            self.last = self.next.text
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
        if self.next.text in ("and", "or"):
            return InputError("write `&` for `and`, and `|` for `or`.")
        product = self.next.kind in ("name", "number") or self.next.text == "("
        hint = " Decimals take a point: 0.5." if self.next.text == "," and self.after.kind == "number" else ""
        return InputError(f"expected {wanted} but found {found}.{hint}" + " Write products with `*`." * product)

    def entry(self, in_matrix: bool) -> Value:
        outer, self.length = self.length, 0
        value = self.condition(in_matrix)
        self.length = outer
        return value if is_matrix(value) else exact.check_expansion(value)

    def condition(self, in_matrix: bool) -> Value:
        """An expression, or comparisons of them joined by `&` and `|`."""
        value = self.conjunction(in_matrix)
        while mark := self.take("|", "||"):
            value = self.joined(mark, functions.either, value, self.conjunction(in_matrix))
        return value

    def conjunction(self, in_matrix: bool) -> Value:
        value = self.comparison(in_matrix)
        while mark := self.take("&", "&&"):
            value = self.joined(mark, functions.both, value, self.comparison(in_matrix))
        return value

    def comparison(self, in_matrix: bool) -> Value:
        value = self.sum(in_matrix)
        if mark := self.take(*functions.COMPARISONS):
            value = self.joined(mark, partial(functions.compared, mark), value, self.sum(in_matrix))
        if self.next.text in functions.COMPARISONS:
            raise InputError("MATLAB and Python read `a < x < b` differently. Write `a < x & x < b`.")
        return value

    def joined(self, mark: str, join: Callable[..., sp.Expr], *values: Value) -> Value:
        return self.algebra.each(mark, lambda *entries: _few_branches(join(*entries)), *values, steps=200)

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
            total = self.added(mark, total, term)
        return total

    def added(self, mark: str, total: Value, term: Value) -> Value:
        return self.algebra.each(mark, operator.add, total, term)

    def product(self, in_matrix: bool) -> Value:
        factors, marks = [self.signed(self.signs(), self.power(in_matrix))], []
        while mark := self.take("*", "/", ".*", "./", "\\"):
            factor = self.signed(self.signs(), self.power(in_matrix))
            marks.append(mark)
            factors.append(self.reciprocal(mark, factor) if "/" in mark else factor)
        if not any(map(is_matrix, factors)) and "\\" not in marks:
            return sp.Mul(*factors) if marks else factors[0]
        total = factors[0]
        for mark, factor in zip(marks, factors[1:], strict=True):
            if mark == "\\":
                total = self.divided_into(total, factor)
            elif mark == "*":
                total = self.algebra.product(total, factor)
            else:
                total = self.algebra.each(mark, operator.mul, total, factor)
        return total

    def divided_into(self, divisor: Value, value: Value) -> Value:
        """divisor \\ value"""
        if is_matrix(divisor) and divisor.size != 1:
            raise InputError("only a plant's equations can solve with a matrix.")
        return self.algebra.each("\\", operator.mul, self.raised(divisor, sp.S.NegativeOne), value)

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
        value = self.transposed((self.raised if by_entry else self.matrix_power)(base, exponent), in_matrix)
        if self.next.text in _POWERS:
            raise InputError("MATLAB and Python read `a^b^c` differently. Write `(a^b)^c` or `a^(b^c)`.")
        return value

    def matrix_power(self, base: Value, exponent: Value) -> Value:
        return self.algebra.power(base, exponent)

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
        return self.named(token.text, in_matrix)

    def named(self, name: str, in_matrix: bool) -> Value:
        if self.next.text != "(" or (in_matrix and self.next.spaced):
            return self.resolve(name)
        return self.call(name)

    def call(self, name: str) -> Value:
        if name == "if":
            return self.choice()
        if name in BUILDERS:
            raise InputError(f"expected a single value, but `{name}` makes a matrix.")
        if name in functions.WRITTEN_AS:
            raise InputError(f"`{name}` is no known function. Write `{functions.WRITTEN_AS[name]}`.")
        if name not in functions.FUNCTIONS:
            known = ", ".join([*functions.FUNCTIONS, "if", *self.tables, *self.builders])
            raise InputError(f"`{name}` is none of the known functions: {known}. Write products with `*`.")
        build, fewest, most = functions.FUNCTIONS[name]
        return self.applied(name, lambda *entries: self.noted(build(*entries)), fewest, most)

    def applied(self, name: str, function: Callable[..., sp.Expr], fewest: int = 1, most: int = 1) -> Value:
        arguments = self.bracketed(21 if most > 1 else 1)
        functions.check_count(name, len(arguments), fewest, most)
        return self.algebra.each(name, function, *arguments, steps=200 * len(arguments))

    def choice(self) -> Value:
        """`if(condition, a, b)`, in which a branch needs a value only where it is taken."""
        self.open("(")
        condition = self.condition(in_matrix=False)
        branches = []
        needs = []
        while self.take(","):
            with set_apart(self.domain) as needed:
                branches.append(self.condition(in_matrix=False))
            needs.append(needed)
        self.close(")")
        functions.check_count("if", 1 + len(branches), 3, 3)
        for entry in condition.flat if is_matrix(condition) else [condition]:
            self.domain |= {functions.chosen(entry, part, sp.S.One) for part in needs[0]}
            self.domain |= {functions.chosen(entry, sp.S.One, part) for part in needs[1]}
        return self.joined("if", functions.chosen, condition, *branches)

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
        inside = [self.condition(in_matrix=False)]
        while len(inside) < most and self.take(","):
            inside.append(self.condition(in_matrix=False))
        self.close(")")
        return inside


def _few_branches(expression: sp.Expr) -> sp.Expr:
    """Each `&` and `|` may double the branches of a choice."""
    waiting = [expression]
    for _ in range(2 * _MOST_BRANCHES):
        if not waiting:
            return expression
        part = waiting.pop()
        waiting += part.args[1:] if isinstance(part, Choice) else ()
    raise InputError(f"a condition has more than {_MOST_BRANCHES} cases.")
