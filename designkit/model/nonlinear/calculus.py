"""Exact derivatives of a model's expressions, as quotients of polynomials in its symbols and its calls."""

from collections.abc import Iterable

import sympy as sp
from flint import fmpz_mpoly

from designkit.core.parameters import Parameters
from designkit.core.piecewise import Sign
from designkit.math.arithmetic.field import Field, Ratio


class Calculus(Field):
    """Each call, such as sin(x), is a generator. What is zero here is zero, but the converse may fail."""

    def __init__(self, expressions: Iterable[sp.Expr], parameters: Parameters, budget: int) -> None:
        needed, count = set(map(_without_tangents, expressions)), -1
        while len(needed) > count:
            super().__init__(needed, parameters, budget)
            count = len(needed)
            needed |= {each for call in self.generators for term in _chain_rule(call) for each in term}
        self._slopes: dict[sp.Symbol, list[tuple[int, Ratio]]] = {}
        angles = [each.args[0] for each in self.generators if each.func is sp.sin]
        self.circles = [self.element(sp.sin(a) ** 2 + sp.cos(a) ** 2 - 1).numerator for a in angles]
        self._powers = [self.element(each**2 - 1).numerator for each in self.generators if isinstance(each, Sign)]
        roots = [each for each in self.generators if each.is_Pow and each.base.is_Rational and each.exp.is_Rational]
        self._powers += [(self.element(each) ** each.exp.q - each.base).numerator for each in roots]
        self._numbers = {k for k, each in enumerate(self.generators) if each.is_number}

    def vanishes(self, polynomial: fmpz_mpoly) -> bool:
        """Raises NotDerived for a factor in numbers alone, such as π and √2, that cannot be told from zero."""
        if polynomial.is_zero() or self._numbers.isdisjoint(_variables(polynomial)):
            return polynomial.is_zero()
        factors = [factor for factor, _ in self.factors(polynomial)[1] if _variables(factor) <= self._numbers]
        return any(map(super().vanishes, factors))

    @property
    def nonzero_calls(self) -> list[fmpz_mpoly]:
        """Those that are not zero wherever they are smooth."""
        calls = [each for each in self.generators if each.is_Pow or isinstance(each, sp.exp | sp.cosh | Sign)]
        return [self.element(each).numerator for each in calls]

    def of(self, expression: sp.Expr) -> Ratio:
        return self.element(_without_tangents(expression))

    def reduced(self, polynomial: fmpz_mpoly) -> fmpz_mpoly:
        """By sin² + cos² = 1, by sign² = 1 away from a jump, and by the powers of numbers such as √3."""
        for relation in (*self.circles, *self._powers):
            polynomial %= relation
        return polynomial

    def partial(self, ratio: Ratio, symbol: sp.Symbol) -> Ratio:
        if symbol not in self._slopes:
            calls = [(k, each) for k, each in enumerate(self.generators) if each.has(symbol)]
            self._slopes[symbol] = []
            for k, call in sorted(calls, key=lambda pair: sum(1 for _ in sp.preorder_traversal(pair[1]))):
                self._slopes[symbol].append((k, self._slope(call, symbol)))  # inner calls come first
        top, bottom = (self._partial(each, symbol) for each in (ratio.numerator, ratio.denominator))
        return (top - ratio * bottom) / self.element(ratio.denominator)

    def _partial(self, polynomial: fmpz_mpoly, symbol: sp.Symbol) -> Ratio:
        derivatives = ((polynomial.derivative(k), slope) for k, slope in self._slopes[symbol])
        return sum((slope * each for each, slope in derivatives if not each.is_zero()), self.element(0))

    def _slope(self, call: sp.Expr, symbol: sp.Symbol) -> Ratio:
        total = self.element(int(call == symbol))
        for argument, first, second in _chain_rule(call):
            total += self.partial(self.element(argument), symbol) * self.element(first) * self.element(second)
        return total


def _variables(polynomial: fmpz_mpoly) -> set[int]:
    return {k for k, degree in enumerate(polynomial.degrees()) if degree > 0}


def _chain_rule(call: sp.Expr) -> list[tuple[sp.Expr, sp.Expr, sp.Expr]]:
    """Each argument, with the call's slope in it as two factors, which SymPy would merge into another power."""
    if call.is_Pow:
        terms = [(call.base, call, call.exp / call.base), (call.exp, call, sp.log(call.base))]
    else:
        terms = [(argument, call.fdiff(k), sp.S.One) for k, argument in enumerate(call.args, start=1)]
    return [term for term in terms if term[0].free_symbols or call.func is sp.sin]


def _without_tangents(expression: sp.Expr) -> sp.Expr:
    return expression.replace(sp.tan, lambda angle: sp.sin(angle) / sp.cos(angle))
