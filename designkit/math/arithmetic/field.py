"""Rational functions of the parameters, on python-flint's polynomials, within a budget.

Anything that is not rational in the parameters, such as pi, sqrt(k) or exp(-w T), is one more generator. The
algebra cannot know the relations among those, so `Ratio.is_zero` confirms its answer by other means.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import sympy as sp
from flint import acb, ctx, fmpq, fmpz_mpoly, fmpz_mpoly_ctx

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.exact import LARGEST_BITS
from designkit.core.parameters import Parameters
from designkit.math.arithmetic import balls, factored

# Work is counted in products of two terms, never in seconds, so that results repeat.
_WORK_PER_BUDGETED_TERM = 20_000
_WORK_PER_OPERATION = 100
_WORK_PER_CANCELLED_TERM = 30


class OverBudget(NotDerived):
    def __init__(self, budget: int) -> None:
        super().__init__(f"the algebra outgrew its budget of {budget} terms (raise `budget` to allow more)")


class Field:
    """The rational functions in whatever the given expressions are made of, and in one spare variable."""

    def __init__(self, expressions: Iterable[sp.Expr], parameters: Parameters, budget: int) -> None:
        found = {generator for expression in set(expressions) for generator in _generators(expression)}
        self.generators: list[sp.Expr] = [*sorted(found, key=sp.default_sort_key), sp.Dummy("s")]
        self.parameters = parameters
        self.budget = budget
        self.ring = fmpz_mpoly_ctx.get(("x", len(self.generators)), "degrevlex")
        self.one = self.ring.constant(1)
        self._by_generator = dict(zip(self.generators, self.ring.gens(), strict=True))
        self._opaque = [index for index, generator in enumerate(self.generators) if not generator.is_Symbol]
        self._work = 0

    @property
    def spare(self) -> "Ratio":
        return self.element(self.generators[-1])

    def spend(self, work: int) -> None:
        self._work += work + _WORK_PER_OPERATION
        if self._work > self.budget * _WORK_PER_BUDGETED_TERM:
            raise OverBudget(self.budget)

    def element(self, value: Any) -> "Ratio":
        """An expression, a rational, an integer or one of the ring's polynomials, as a ratio."""
        if isinstance(value, Ratio):
            return value
        if isinstance(value, int | fmpz_mpoly):
            return Ratio(self, self.one * value, self.one)
        if isinstance(value, fmpq | sp.Rational):
            return Ratio(self, self.one * value.p, self.one * value.q)
        if value in self._by_generator:
            return Ratio(self, self._by_generator[value], self.one)
        if value.is_Pow:
            root = value.base ** sp.Rational(1, value.exp.q)
            return self.element(root) ** int(value.exp.p)
        first, *rest = (self.element(part) for part in value.args)
        for part in rest:
            first = first + part if value.is_Add else first * part
        return first

    def array(self, array: Array) -> Array:
        return balls.each(self.element, array)

    def factors(self, polynomial: fmpz_mpoly) -> tuple[int, list[tuple[fmpz_mpoly, int]]]:
        """The constant and the irreducible factors, with their multiplicities."""
        self.spend(10 * _WORK_PER_CANCELLED_TERM * len(polynomial))
        return factored.factorise(polynomial)

    def vanishes(self, polynomial: fmpz_mpoly) -> bool:
        """Whether the polynomial is zero for all values of the parameters."""
        degrees = polynomial.degrees() if self._opaque else ()
        if polynomial.is_zero() or not any(degrees[index] > 0 for index in self._opaque):
            return polynomial.is_zero()
        self.spend(1000 * len(polynomial))
        expression = factored.expanded(polynomial, self.generators)
        point = {symbol: sp.Rational(1, 2) for symbol in expression.free_symbols}
        point |= self.parameters.without_values().stand_ins()
        with ctx.workprec(balls.PRECISIONS[1]):
            if not acb(balls.evaluate_complex(expression, point)).contains(0):
                return False
        signed = self.parameters.signed(expression)
        if any(sp.expand(sp.numer(sp.together(form))) == 0 for form in (signed, signed.rewrite(sp.exp))):
            return True
        raise NotDerived("an expression with irrational terms could not be told from zero")


class Ratio:
    """A quotient of two integer polynomials, in lowest terms."""

    __slots__ = ("denominator", "field", "numerator")

    def __init__(self, field: Field, numerator: fmpz_mpoly, denominator: fmpz_mpoly) -> None:
        if not denominator.is_one():
            field.spend(_WORK_PER_CANCELLED_TERM * (len(numerator) + len(denominator)))
            common = numerator.gcd(denominator)
            common = common if denominator.leading_coefficient() > 0 else -common
            numerator, denominator = numerator / common, denominator / common
        if max(len(numerator), len(denominator)) > field.budget:
            raise OverBudget(field.budget)
        self.field, self.numerator, self.denominator = field, numerator, denominator

    @property
    def terms(self) -> int:
        return len(self.numerator) + len(self.denominator)

    def is_zero(self) -> bool:
        return self.field.vanishes(self.numerator)

    def _product(self, left: fmpz_mpoly, right: fmpz_mpoly) -> fmpz_mpoly:
        self.field.spend(len(left) * len(right))
        product = left * right
        if len(product) > 50 * self.field.budget or abs(product.leading_coefficient()).bit_length() > 10 * LARGEST_BITS:
            raise OverBudget(self.field.budget)
        return product

    def __add__(self, other: Any) -> "Ratio":
        other = self.field.element(other)
        if other.numerator.is_zero() or self.numerator.is_zero():
            return self if other.numerator.is_zero() else other
        common = self.denominator.gcd(other.denominator)
        mine, theirs = self.denominator / common, other.denominator / common
        numerator = self._product(self.numerator, theirs) + self._product(other.numerator, mine)
        return Ratio(self.field, numerator, self._product(mine, other.denominator))

    def __mul__(self, other: Any) -> "Ratio":
        other = self.field.element(other)
        if other.numerator.is_zero() or self.numerator.is_zero():
            self.field.spend(0)
            return other if other.numerator.is_zero() else self
        numerator = self._product(self.numerator, other.numerator)
        return Ratio(self.field, numerator, self._product(self.denominator, other.denominator))

    def __neg__(self) -> "Ratio":
        return Ratio(self.field, -self.numerator, self.denominator)

    def __sub__(self, other: Any) -> "Ratio":
        return self + -self.field.element(other)

    def __rsub__(self, other: Any) -> "Ratio":
        return -self + other

    def __truediv__(self, other: Any) -> "Ratio":
        return self * self.field.element(other) ** -1

    def __rtruediv__(self, other: Any) -> "Ratio":
        return self**-1 * other

    def __pow__(self, exponent: int) -> "Ratio":
        if exponent < 0:
            if self.numerator.is_zero():
                raise ZeroDivisionError
            return Ratio(self.field, self.denominator, self.numerator) ** -exponent
        result = self.field.element(1)
        for _ in range(exponent):
            result = result * self
        return result

    __radd__ = __add__
    __rmul__ = __mul__

    def expression(self) -> sp.Expr:
        """The ratio in SymPy, factored unless it is long."""
        coefficients = (*self.numerator.coeffs(), *self.denominator.coeffs())
        if max(abs(coefficient).bit_length() for coefficient in coefficients) > LARGEST_BITS:
            raise NotDerived(f"the formula has numbers of more than {LARGEST_BITS} bits")
        (top_constant, top), (bottom_constant, bottom) = (
            factored.factored(polynomial, self.field.generators) for polynomial in (self.numerator, self.denominator)
        )
        return top_constant / bottom_constant * (top / bottom)


def exactly(expressions: Sequence[sp.Expr], parameters: Parameters, budget: int) -> Callable[[Array], Array]:
    """A conversion for arrays of these expressions: to rationals if they all are, else to ratios in one field."""
    if all(expression.is_Rational for expression in expressions):
        return lambda array: balls.evaluate_array(array, {})
    return Field(expressions, parameters, budget).array


def computed_exactly(parameters: Parameters, budget: int, compute: Callable[..., Array], *matrices: Array) -> Array:
    """A function of matrices of expressions, in exact arithmetic and lowest terms. Raises NotDerived."""
    convert = exactly([entry for matrix in matrices for entry in matrix.flat], parameters, budget)
    return to_expressions(compute(*map(convert, matrices)))


def to_expression(number: Any) -> sp.Expr:
    """A ratio, a rational or an integer, in SymPy."""
    if isinstance(number, Ratio):
        return number.expression()
    return sp.Rational(int(number.p), int(number.q)) if isinstance(number, fmpq) else sp.Integer(number)


def to_expressions(array: Array) -> Array:
    return balls.each(to_expression, array)


def _generators(expression: sp.Expr) -> Iterator[sp.Expr]:
    if expression.is_Add or expression.is_Mul:
        for part in expression.args:
            yield from _generators(part)
    elif expression.is_Pow and expression.exp.is_Rational:
        root = expression.base ** sp.Rational(1, expression.exp.q)
        yield from _generators(root) if expression.exp.is_Integer or root != expression else [root]
    elif not expression.is_Rational:
        yield expression
