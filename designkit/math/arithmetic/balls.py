"""Real numbers for proofs: an exact rational where possible, otherwise a ball that is sure to contain the value.

Ball arithmetic runs at python-flint's working precision. Code that needs balls is written as a function of no
arguments, and is called again at each of `PRECISIONS` until its answer is sharp enough.
"""

import contextlib
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp
from flint import acb, arb, ctx, fmpq

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.exact import rebuild
from designkit.core.parameters import Parameters
from designkit.core.piecewise import Piecewise
from designkit.core.walk import walk
from designkit.math.arithmetic.taylor import Taylor, enclosing_ball, widened

PRECISIONS = (128, 512, 2048)
Point = Mapping[sp.Symbol, Any]
_ZERO = fmpq(0)
_MANY = 1024


class NotReal(ArithmeticError):
    """An expression is complex or undefined at the point where it was evaluated."""


class MovingPoint(dict[sp.Symbol, Any]):
    """A point at which some symbols are Taylor models. It remembers what it has evaluated.

    With a `roundoff`, its values also cover what floating point would give, operation by operation.
    """

    def __init__(self, point: Point, roundoff: float = 0.0) -> None:
        super().__init__(point)
        self.roundoff = roundoff
        self._known: dict[sp.Expr, Any] = {}

    def __setitem__(self, symbol: sp.Symbol, value: Any) -> None:
        self._known.clear()
        super().__setitem__(symbol, value)

    def value(self, expression: sp.Expr) -> Any:
        return walk(expression, self._rounded, self._known, _is_positive)

    def _rounded(self, expression: sp.Expr, parts: list[Any]) -> Any:
        if not expression.is_Symbol:
            return widened(self._computed(expression, parts), self.roundoff * len(expression.args))
        given = self[expression]
        if not isinstance(given, sp.Basic):
            return given
        return evaluate(given, {}) if given.is_number else self.value(given)

    def _computed(self, expression: sp.Expr, parts: list[Any]) -> Any:
        if expression.is_number:
            return evaluate(expression, {})
        if expression.is_Add:  # where it cancels, the rounding of its terms and partial sums remains
            parts = [widened(part, self.roundoff * len(parts)) for part in parts]
        if expression.is_Add or expression.is_Mul:
            return functools.reduce(operator.add if expression.is_Add else operator.mul, parts)
        if isinstance(expression, Piecewise):
            return expression.on_balls(*map(enclosing_ball, parts))
        if expression.is_Pow and expression.exp.is_Integer:
            return parts[0] ** int(expression.exp)
        if expression.is_Pow and expression.exp.free_symbols:
            return self.value(sp.exp(expression.exp * sp.log(expression.base), evaluate=False))
        return _applied(expression.func(_X, *expression.args[1:]), parts[0])


def _is_positive(number: Any) -> bool | None:
    """None where the number's enclosure does not settle it."""
    if isinstance(number, acb):
        if not number.imag.is_zero():
            return None
        number = number.real
    whole = number.range() if isinstance(number, Taylor) else number
    return True if whole > 0 else False if whole <= 0 else None


_X = sp.Dummy(real=True)


def _applied(function: sp.Expr, argument: Any) -> Any:
    """Where the function is not smooth on the argument's range, a plain ball covers its values."""
    point = {_X: argument.range() if isinstance(argument, Taylor) else argument}
    if not acb(evaluate_complex(function, point)).imag.is_zero():
        raise NotReal(function)
    whole = evaluate(function, point)
    if not isinstance(argument, Taylor):
        return whole
    if function.func is sp.Abs:
        return whole if argument.range().contains(0) else argument if argument.range() > 0 else -argument
    with contextlib.suppress(NotReal):
        return argument.composed(lambda order, x: evaluate(_taylor_coefficient(function, order), {_X: x}))
    return whole


@functools.cache
def _taylor_coefficient(function: sp.Expr, order: int) -> sp.Expr:
    return function.diff(_X, order) / math.factorial(order)


def evaluate(expression: sp.Expr, point: Point) -> Any:
    """A real expression's value, as an `fmpq` or an `arb`; or at a moving point, as a Taylor model."""
    if isinstance(point, MovingPoint):
        return point.value(expression)
    value = evaluate_complex(expression, point)
    if not isinstance(value, acb):
        return value
    if not (value.is_finite() and value.imag.contains(0)):
        raise NotReal(expression)
    return value.real


def evaluate_complex(expression: Any, point: Point) -> Any:
    """Any expression's value, as an `fmpq` or an `acb`. The point holds expressions, rationals or balls."""
    if not isinstance(expression, sp.Basic):
        return expression if isinstance(expression, fmpq) else acb(expression)
    if expression.is_Rational:  # as most entries of a large matrix are
        return _on_complex_balls(point, expression, [])
    return walk(expression, functools.partial(_on_complex_balls, point), {}, _is_positive)


def _on_complex_balls(point: Point, expression: sp.Expr, parts: list[Any]) -> Any:
    if expression is sp.zoo or expression is sp.nan:
        raise NotReal(expression)
    if expression.is_Rational:
        return fmpq(expression.p, expression.q) if expression.p else _ZERO
    if expression.is_Symbol:
        return evaluate_complex(point[expression], point)
    if not expression.args:
        return {sp.pi: acb.pi(), sp.E: acb(1).exp(), sp.I: acb(0, 1)}[expression]
    if expression.is_Add:
        return sum(parts[1:], parts[0])
    if expression.is_Mul:
        return math.prod(parts[1:], start=parts[0])
    if expression.is_Pow:
        return _power(expression, *parts)
    if expression.func is sp.Abs:
        return acb(abs(acb(parts[0])))
    if isinstance(expression, Piecewise):
        if not all(acb(part).is_finite() and acb(part).imag.contains(0) for part in parts):
            raise NotReal(expression)
        return acb(expression.on_balls(*(acb(part).real for part in parts)))
    return getattr(acb(parts[0]), expression.func.__name__)()


def _power(expression: sp.Pow, base: Any, exponent: Any) -> Any:
    if base == 0 and expression.exp.is_negative:
        raise NotReal(expression)
    return base ** int(expression.exp) if expression.exp.is_Integer else acb(base) ** acb(exponent)


def each(function: Callable[[Any], Any], array: Array, dtype: type = object) -> Array:
    """Apply a function to every entry. A large array is often mostly one zero, which is then taken only once."""
    if array.size > _MANY and array.dtype == object and (corner := array.flat[-array.shape[-1]]) is array.flat[2]:
        others = np.fromiter(map(operator.is_not, array.flat, itertools.repeat(corner)), bool).reshape(array.shape)
        result: Array = np.empty(array.shape, dtype)
        result.fill(function(corner))
        result[others] = np.fromiter(map(function, array[others]), dtype)
        return result
    return np.fromiter(map(function, array.flat), dtype, array.size).reshape(array.shape)


def substituted(array: Array, values: Mapping[sp.Symbol, sp.Expr]) -> Array:
    """Expressions with others put in for some symbols. Raises InputError where that leaves one undefined."""
    return each(lambda entry: rebuild(entry, values), array)


def evaluate_array(array: Array, point: Point) -> Array:
    """The values of all entries. Rationals that SymPy can see, such as sqrt(4) or cos(0), stay exact."""
    if isinstance(point, MovingPoint):
        return each(point.value, array)
    values = {symbol: value for symbol, value in point.items() if isinstance(value, sp.Basic)}

    def value_of(entry: sp.Expr) -> Any:
        if entry.is_Rational:
            return fmpq(entry.p, entry.q) if entry.p else _ZERO
        if not any(power.exp.free_symbols for power in entry.atoms(sp.Pow)):
            return evaluate(entry.xreplace(values), point)
        with contextlib.suppress(InputError):  # a power that is too large to take exactly
            entry = rebuild(entry, values)
        return evaluate(entry, point)

    return each(value_of, array)


def are_rational(expressions: Iterable[sp.Expr]) -> bool:
    return all(issubclass(kind, sp.Rational) for kind in set(map(type, expressions)))


def is_exact(array: Array) -> bool:
    return set(map(type, array.flat)) <= {fmpq, int}


def from_floats(array: Array) -> Array:
    """The binary numbers that the floats are."""
    return each(lambda entry: fmpq(*float(entry).as_integer_ratio()), array)


def midpoint(number: Any) -> fmpq:
    """The centre of a ball, or 0 where that is far too small to matter at the working precision."""
    if not isinstance(number, arb):
        return fmpq(number)
    mantissa, exponent = number.mid().man_exp()
    return fmpq(0) if exponent < -64 * ctx.prec else mantissa * fmpq(2) ** int(exponent)


def to_float(number: Any) -> float:
    """The float nearest to a rational, or to the centre of a ball. A ball around zero gives zero."""
    if isinstance(number, arb):
        centre = float(number)
        return centre if not number.contains(0) else 0.0 if number.is_finite() else math.copysign(math.inf, centre)
    exact = number if isinstance(number, fmpq) else fmpq(number)
    try:
        return int(exact.p) / int(exact.q)  # Python rounds this quotient correctly.
    except OverflowError:
        return math.inf if exact > 0 else -math.inf


def to_floats(array: Array) -> Array:
    return each(to_float, array, float)


def to_complex(number: Any) -> complex:
    ball = acb(number)
    return complex(to_float(ball.real), to_float(ball.imag))


def rounded(compute: Callable[[], Array]) -> Array:
    """Compute ever more sharply until each entry's nearest float is certain, and round then, once."""
    for precision in PRECISIONS[:-1]:
        with ctx.workprec(precision):
            try:
                result = compute()
            except ZeroDivisionError:  # a pivot that this precision cannot tell from zero
                continue
            if all(map(_is_sharp, result.flat)):
                return to_floats(result)
    with ctx.workprec(PRECISIONS[-1]):
        return to_floats(compute())


def floats_at(array: Array, point: Point) -> Array:
    """Expressions as their nearest floats."""
    with contextlib.suppress(OverflowError):
        if are_rational(array.flat):
            return each(lambda entry: entry.p / entry.q, array, float)
    return rounded(lambda: evaluate_array(array, point))


def rounded_each(compute: Callable[[], Sequence[Array]]) -> list[Array]:
    """The same for several arrays that are computed together."""
    shapes: list[tuple[int, ...]] = []

    def flattened() -> Array:
        arrays = compute()
        shapes[:] = [array.shape for array in arrays]
        return np.concatenate([array.ravel() for array in arrays])

    parts = np.split(rounded(flattened), np.cumsum([math.prod(shape) for shape in shapes])[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _is_sharp(number: Any) -> bool:
    if not isinstance(number, arb):
        return True
    return number.is_finite() and to_float(number.lower()) == to_float(number.upper())


def generic_point(parameters: Parameters, expressions: Iterable[sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
    """The given values, and for the other parameters stand-ins at which all the expressions are real."""
    if are_rational(expressions := list(expressions)):
        return parameters.stand_ins()
    symbolic = {expression for expression in expressions if not expression.is_Rational and expression.free_symbols}
    for attempt in range(40):
        point = parameters.stand_ins(attempt)
        with contextlib.suppress(NotReal), ctx.workprec(PRECISIONS[0]):
            for expression in symbolic:
                evaluate(expression, point)
            return point
    raise InputError("no values of the parameters were found at which the model is real.")
