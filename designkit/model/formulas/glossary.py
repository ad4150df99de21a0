"""Names for parts of formulas, each with what it stands for."""

import contextlib
import functools
import math
from collections.abc import Iterable, Mapping, Sequence

import sympy as sp
from flint import fmpz_mpoly

from designkit.core.errors import NotDerived
from designkit.core.formatting import text
from designkit.core.parameters import Parameters
from designkit.math.arithmetic.field import Field, Ratio
from designkit.math.arithmetic.polynomials import coefficients_in
from designkit.model.formulas.grouping import Grouping, name_letters, number_letters

Lines = dict[sp.Symbol, sp.Expr]

BUDGET = 150  # terms: a longer formula is no short form
NUMBERED = "#"  # ends a name that gets its number once it is known which names remain
_LONGEST_PLAIN_CONSTANT = 8  # letters
_POWERS = frozenset(map(sp.Integer, range(-12, 13)))
_LONGEST_DISGUISE = 4  # terms


class Glossary:
    """The `kept` names are never written out again. Sums are collected by the `leading` symbols."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self.definitions: Lines = {}
        self.kept: set[sp.Symbol] = set()
        self.leading: set[sp.Symbol] = set()
        self._names: dict[tuple[str, sp.Expr], sp.Symbol] = {}
        self._sums: dict[sp.Symbol, sp.Expr] = {}  # each named sum, as it was found
        self._grouped: dict[sp.Expr, sp.Expr] = {}

    def name(self, expression: sp.Expr, stem: str, keep: bool = False) -> sp.Symbol:
        """The same name each time that it is asked for."""
        if (stem, expression) not in self._names:
            self._names[stem, expression] = symbol = sp.Dummy(stem)
            self.definitions[symbol] = expression
            self.kept |= {symbol} if keep else set()
            self.leading |= {symbol} if expression.free_symbols & self.leading else set()
        return self._names[stem, expression]

    def field(self, expressions: Iterable[sp.Expr]) -> Field:
        return Field(expressions, self.parameters, BUDGET)

    def written(self, ratios: Sequence[Ratio]) -> list[sp.Expr]:
        return list(map(Grouping(ratios[0].field, self.leading).written, ratios))

    def grouped(self, expression: sp.Expr) -> sp.Expr:
        """Multiplied out and written anew; past the budget, as it is."""
        if expression not in self._grouped and expression.has(sp.Add) and not expression.is_number:
            with contextlib.suppress(NotDerived):
                (self._grouped[expression],) = self.written(
                    [self.reduced(self.field([expression]).element(expression))]
                )
        return self._grouped.get(expression, expression)

    def factored(self, expression: sp.Expr) -> sp.Expr:
        """Raises NotDerived."""
        return self.field([expression]).element(expression).expression() if expression.has(sp.Add) else expression

    def reduced(self, ratio: Ratio) -> Ratio:
        """With the squares of named roots, sines and cosines put in, where that leaves fewer terms."""
        field = ratio.field
        for index, symbol in enumerate(field.generators):
            square = self._square(symbol)
            if square is not None and square.free_symbols <= set(field.generators):
                top, bottom = (
                    _with_square(each, index, field.element(square)) for each in (ratio.numerator, ratio.denominator)
                )
                ratio = ratio if bottom.numerator.is_zero() else min(ratio, top / bottom, key=lambda each: each.terms)
        return ratio

    def _square(self, symbol: sp.Symbol) -> sp.Expr | None:
        meaning = self.definitions.get(symbol, symbol)
        if meaning.is_Pow and meaning.exp == sp.S.Half and not meaning.is_number:
            return meaning.base
        other = {sp.sin: sp.cos, sp.cos: sp.sin}.get(meaning.func)
        partner = other and self._names.get((f"q{NUMBERED}", other(*meaning.args)))
        return 1 - partner**2 if partner else None

    def with_known_divisors(self, expression: sp.Expr) -> sp.Expr:
        """A divisor that is a sum of names may be something simpler in disguise, such as the determinant again."""
        known, simpler = {each: name for name, each in self._sums.items()}, dict[sp.Expr, sp.Expr]()
        for divisor in (each.base for each in expression.atoms(sp.Pow) if each.exp.is_negative and each.base.is_Add):
            if not divisor.free_symbols.isdisjoint(self.definitions) and len(divisor.args) <= _LONGEST_DISGUISE:
                with contextlib.suppress(NotDerived):
                    plain = self.factored(self.expanded(divisor)).xreplace(known)
                    simpler |= {divisor: self.rational(plain)} if plain != 0 and not plain.has(sp.Add) else {}
        return self.grouped(expression.xreplace(simpler)) if simpler else expression

    def rational(self, expression: sp.Expr) -> sp.Expr:
        """With a name for each root, function and irrational constant, so that the rest is a rational function."""
        if expression.is_Symbol or expression.is_Rational:
            return expression
        if expression.is_number:
            return self._constant(expression)
        if expression.is_Add or expression.is_Mul:
            constant = expression.func(*(each for each in expression.args if each.is_number))
            rest = [each for each in expression.args if not each.is_number]
            return expression.func(*map(self.rational, [constant, *rest]))
        if expression.is_Pow and expression.exp.is_Rational:
            base = self.rational(expression.base)
            if expression.exp.is_Integer:
                return base**expression.exp
            root = base ** sp.Rational(1, expression.exp.q)
            return self.name(root, f"r{NUMBERED}", keep=expression.base.has(sp.Add)) ** expression.exp.p
        if isinstance(expression, sp.exp):
            return self._exponential(expression.args[0])
        return self.name(expression.func(*map(self.rational, expression.args)), f"q{NUMBERED}")

    def _constant(self, number: sp.Expr) -> sp.Expr:
        if number.could_extract_minus_sign():
            return -self._constant(-number)
        return self.name(number, f"c{NUMBERED}", keep=letters(number) > _LONGEST_PLAIN_CONSTANT)

    def _exponential(self, argument: sp.Expr) -> sp.Expr:
        """exp(-2aT) is the square of exp(-aT), where that has a name."""
        for (_, known), symbol in self._names.items():
            if isinstance(known, sp.exp) and (power := argument / self.expanded(known.args[0])) in _POWERS:
                return symbol**power
        return self.name(sp.exp(self.rational(argument)), f"e{NUMBERED}")

    def all_rational(self, expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
        """The slowest exponentials are named first, so that the others can be their powers."""
        listed = list(expressions)
        found = {part for each in listed for part in each.atoms(sp.exp) if part.free_symbols}
        sizes = {part: part.args[0].as_coeff_Mul()[0] for part in found}
        for part in sorted(found, key=lambda each: (abs(sizes[each]), sizes[each], sp.default_sort_key(each))):
            self.rational(part)
        return list(map(self.rational, listed))

    def with_named_sums(self, expression: sp.Expr) -> sp.Expr:
        """A product in which each sum is a name. One that divides is typically the mass matrix's determinant."""
        factors = []
        for base, power in (each.as_base_exp() for each in sp.Mul.make_args(expression)):
            if base.is_Add:
                base = self._named_sum(base, f"{'Delta' if power < 0 else 'q'}{NUMBERED}")
            factors.append(base**power)
        return sp.Mul(*factors)

    def _named_sum(self, total: sp.Expr, stem: str) -> sp.Expr:
        """With the whole numbers that clear its decimals taken out again."""
        size = max(abs(term.as_coeff_Mul()[0]) for term in total.args)
        scale = sp.Integer(10) ** int(math.log10(int(size))) if size > 100 else sp.S.One
        name = next((symbol for symbol, each in self._sums.items() if each == total / scale), None)
        name = name or self.name(self.grouped(total / scale), stem)
        self._sums[name] = total / scale
        return scale * name

    def without_long_numbers(self, expression: sp.Expr) -> sp.Expr:
        long = sorted(each for each in expression.atoms(sp.Rational) if text.is_long_number(each.p, each.q))
        return expression.xreplace({each: self._constant(each) for each in long})

    def expanded(self, expression: sp.Expr) -> sp.Expr:
        while not expression.free_symbols.isdisjoint(self.definitions):
            expression = expression.xreplace(self.definitions)
        return expression

    def is_never_zero(self, expression: sp.Expr) -> bool:
        """By the declared signs."""
        signed = self.parameters.signed(self.expanded(expression))
        return bool(signed.is_positive or signed.is_negative)


def _with_square(polynomial: fmpz_mpoly, index: int, square: Ratio) -> Ratio:
    field = square.field
    if polynomial.degrees()[index] < 2:
        return field.element(polynomial)
    root, terms = field.element(field.generators[index]), enumerate(reversed(coefficients_in(polynomial, index)))
    return sum((square ** (k // 2) * root ** (k % 2) * each for k, each in terms), field.element(0))


def in_order(wanted: Iterable[sp.Symbol], definitions: Mapping[sp.Symbol, sp.Expr]) -> Lines:
    """The definitions that these symbols need, each after those that it uses."""
    lines: Lines = {}

    def visit(symbol: sp.Symbol) -> None:
        if symbol in definitions and symbol not in lines:
            for each in symbols_in(definitions[symbol]):
                visit(each)
            lines[symbol] = definitions[symbol]

    for symbol in wanted:
        visit(symbol)
    return lines


@functools.lru_cache(maxsize=4096)
def symbols_in(expression: sp.Expr) -> tuple[sp.Symbol, ...]:
    """In an order that is the same on every run."""
    return tuple(sorted(expression.free_symbols, key=lambda each: (getattr(each, "dummy_index", 0), each.name)))


@functools.lru_cache(maxsize=8192)
def letters(expression: sp.Expr) -> int:
    """About how long it is in print, which takes far longer to find out."""
    if expression.is_Symbol:
        return name_letters(expression)
    if expression.is_Rational:
        return number_letters(abs(expression.p), expression.q)
    if expression.is_Float:
        return len(f"{float(expression):g}")
    if expression.is_Add:
        return sum(letters(term) + 3 for term in expression.args) - 3
    if expression.is_Mul or expression.is_Pow:
        factors = [each for each in sp.Mul.make_args(expression) if each != -1]
        divisors = sum(each.is_Pow and each.exp.is_Rational and each.exp.p < 0 for each in factors)
        return (
            sum(_factor_letters(each) + 1 for each in factors)
            - 1
            + (divisors > 0)
            + 2 * (divisors > 1)
            + 2 * (divisors == len(factors))
        )
    return 5 + sum(map(letters, expression.args)) if expression.args else 2


def _factor_letters(factor: sp.Expr) -> int:
    base, power = factor.args if factor.is_Pow else (factor, sp.S.One)
    bracketed = base.is_Add or (factor.is_Pow and base.is_Mul)
    return letters(base) + 2 * bracketed + (0 if power in (1, -1) else 2 + letters(power))
