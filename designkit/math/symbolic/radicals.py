"""Formulas with square roots: their named quantities, and the conditions under which they are real and right."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sympy as sp
from flint import fmpz_mpoly

from designkit.core.parameters import Parameter, Parameters
from designkit.math.arithmetic.field import Field, Ratio, to_expression
from designkit.math.symbolic.inequalities import sign_part

_MOST_GROUPS = 8
Split = tuple[tuple[tuple[int, ...], ...], ...]
"""A polynomial's monomials, in groups."""


class Named(NamedTuple):
    """`rule` says in LaTeX where it comes from, and `expression` gives it in the parameters and earlier names."""

    symbol: sp.Symbol
    rule: str
    expression: sp.Expr


class Validity(NamedTuple):
    """Expressions that are above zero, and others that are at least zero, wherever a formula holds."""

    positive: list[sp.Expr]
    nonnegative: list[sp.Expr]

    def given(self, signs: Parameters) -> "Validity":
        """Without the factors and the conditions that these signs settle."""
        positive, nonnegative = (dict.fromkeys(sign_part(each, signs) for each in kind) for kind in self)
        return Validity(
            [each for each in positive if not signs.signed(each).is_positive],
            [each for each in nonnegative if each not in positive and not signs.signed(each).is_nonnegative],
        )


@dataclass
class Radicals:
    """Names positive quantities one by one. Sums are collected by those names and by the `leading` symbols."""

    algebra: Field
    leading: set[sp.Symbol]
    names: list[Named] = field(default_factory=list)
    positive: list[sp.Expr] = field(default_factory=list)
    nonnegative: list[sp.Expr] = field(default_factory=list)

    def name(self, symbol: sp.Symbol, rule: str, expression: sp.Expr) -> Any:
        """The symbol, which must be one of the algebra's, as a ratio."""
        self.names.append(Named(symbol, rule, expression))
        return self.algebra.element(symbol)

    def written_out(self, expression: sp.Expr) -> sp.Expr:
        for symbol, _, definition in reversed(self.names):
            expression = expression.xreplace({symbol: definition})
        return expression

    def shortest(self, number: Any) -> sp.Expr:
        """Factored, or as a sum over the powers of the names, or over those and the leading symbols."""
        ratio, names = self.algebra.element(number), {each.symbol for each in self.names}
        splits = dict.fromkeys(self._split(ratio, symbols) for symbols in (names | self.leading, names))
        sums = [self._sum(ratio, split) for split in splits if 1 < len(split) <= _MOST_GROUPS]
        return min([*sums, to_expression(ratio)], key=self._length)

    def _split(self, ratio: Ratio, symbols: set[sp.Symbol]) -> Split:
        places = [k for k, generator in enumerate(self.algebra.generators) if generator in symbols]
        groups: dict[tuple[int, ...], list[tuple[int, ...]]] = {}
        for powers in ratio.numerator.monoms():
            groups.setdefault(tuple(powers[k] for k in places), []).append(powers)
        return tuple(map(tuple, groups.values()))

    def _sum(self, ratio: Ratio, split: Split) -> sp.Expr:
        terms = ratio.numerator.to_dict()
        parts = (self.algebra.ring.from_dict({powers: terms[powers] for powers in group}) for group in split)
        return sp.Add(*(to_expression(Ratio(self.algebra, part, ratio.denominator)) for part in parts))

    def _length(self, expression: sp.Expr) -> int:
        """In nodes, once the names are written out."""
        named = next((each.expression for each in self.names if each.symbol == expression), None)
        return 1 + sum(map(self._length, expression.args)) if named is None else self._length(named)

    def root(self, *radicands: Any) -> sp.Expr:
        """Of their product, each of which must be above zero."""
        outside, inside = sp.S.One, sp.S.One
        for radicand in map(self.algebra.element, radicands):
            extracted = self._root_of_squares(radicand.numerator) / self._root_of_squares(radicand.denominator)
            before, under = to_expression(extracted), self.shortest(radicand / extracted**2)
            self.positive += [under, *sp.Mul.make_args(before**2)]
            outside, inside = outside * before, inside * under
        return outside * sp.sqrt(inside)

    def _root_of_squares(self, polynomial: fmpz_mpoly) -> Ratio:
        """A square leaves a root only if its base has a declared sign, which then becomes a condition."""
        content, factors = self.algebra.factors(polynomial)
        whole = math.isqrt(abs(content))
        outside = self.algebra.element(whole if whole and whole**2 == abs(content) else 1)
        for base, half in ((self.algebra.element(factor), times // 2) for factor, times in factors if times > 1):
            signed = self.algebra.parameters.signed(to_expression(base))
            if half % 2 == 0:
                outside *= base**half
            elif signed.is_nonnegative or signed.is_nonpositive:
                size = base if signed.is_nonnegative else -base
                self.nonnegative.append(to_expression(size))
                outside *= size**half
        return outside

    def validity(self) -> Validity:
        """Without the conditions that follow from the others. It relies on no declared sign."""
        rest, signs = Validity(self.positive, self.nonnegative), dict[sp.Symbol, str]()
        named = {each.symbol: "positive" for each in self.names}
        for _ in range(3):
            signs = _bare(rest.nonnegative, "nonnegative") | signs | _bare(rest.positive, "positive")
            factors = {factor for each in rest.positive for factor in sp.Mul.make_args(each)}
            signs |= {each: "positive" for each in signs if {each, 1 / each, each**2, each**-2} & factors}
            rest = rest.given(Parameters(Parameter(symbol, sign=sign) for symbol, sign in (signs | named).items()))
        kinds = zip(("positive", "nonnegative"), rest, strict=True)
        return Validity(*([*(each for each in signs if signs[each] == kind), *others] for kind, others in kinds))


def _bare(conditions: Iterable[sp.Expr], sign: str) -> dict[sp.Symbol, str]:
    return {each: sign for each in conditions if each.is_Symbol}
