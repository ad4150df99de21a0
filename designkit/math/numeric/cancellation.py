"""Formulas on arrays: in floating point with a running bound on the error, and in balls where that is too large."""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from flint import acb, arb

from designkit.core.aliases import Array
from designkit.core.piecewise import Piecewise
from designkit.math.arithmetic import balls

ROUNDOFF = 2.0**-53
_MEANINGLESS = 1e-3  # past this relative error, a first-order bound says nothing

# Each function, and the size of its slope from its argument and its value.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], Callable[[Any, Any], Any]]] = {
    "exp": (np.exp, lambda _, f: f),
    "log": (np.emath.log, lambda x, _: 1 / x),
    "sin": (np.sin, lambda x, _: np.cos(x)),
    "cos": (np.cos, lambda x, _: np.sin(x)),
    "tan": (np.tan, lambda _, f: 1 + f**2),
    "asin": (np.emath.arcsin, lambda x, _: abs(1 - x**2) ** -0.5),
    "acos": (np.emath.arccos, lambda x, _: abs(1 - x**2) ** -0.5),
    "atan": (np.arctan, lambda x, _: 1 / (1 + x**2)),
    "sinh": (np.sinh, lambda x, _: np.cosh(x)),
    "cosh": (np.cosh, lambda x, _: np.sinh(x)),
    "tanh": (np.tanh, lambda _, f: 1 - f**2),
    "Abs": (np.abs, lambda _, __: 1),
}


class Bounded(NamedTuple):
    """Values, and a first-order bound on their relative error. A product of inputs has one bound for all points."""

    value: Any
    error: Any

    @classmethod
    def within(cls, value: Any, distance: Any) -> "Bounded":
        """From an absolute bound. An infinite error spreads to all that follows, even through a factor of zero."""
        error = distance / (abs(value) + (distance == 0))
        return cls(value, np.where(error < _MEANINGLESS, error, np.inf))


def bounded(expression: sp.Expr, known: dict[sp.Expr, Bounded]) -> Bounded:
    """`known` holds the symbols, and gains what may be needed again. Products are too many to keep."""
    if expression.is_Mul:
        values, errors = zip(*(bounded(factor, known) for factor in expression.args), strict=True)
        return Bounded(functools.reduce(operator.mul, values), sum(errors, len(errors) * ROUNDOFF))
    if expression not in known:
        known[expression] = _computed(expression, known)
    return known[expression]


def _computed(expression: sp.Expr, known: dict[sp.Expr, Bounded]) -> Bounded:
    if not expression.args:
        return Bounded(np.complex128(1j) if expression is sp.I else np.float64(float(expression)), ROUNDOFF)
    if expression.is_Add:
        total, distance = 0.0, 0.0
        for term in expression.args:
            value, error = bounded(term, known)
            total, distance = total + value, distance + abs(value) * (error + len(expression.args) * ROUNDOFF)
        return Bounded.within(total, distance)
    if isinstance(expression, Piecewise):  # it may jump, so its error is left to balls
        return Bounded(expression.on_arrays(*(np.real(bounded(each, known).value) for each in expression.args)), np.inf)
    x, error = bounded(expression.args[0], known)
    if not expression.is_Pow:
        function, slope = _FUNCTIONS[expression.func.__name__]
        value = function(x)
        return Bounded.within(value, abs(slope(x, value) * x) * error + 4 * ROUNDOFF * abs(value))
    if expression.exp.is_Integer:
        power = abs(int(expression.exp))
        value = functools.reduce(operator.mul, [x] * power)  # NumPy's own powers are slower
        return Bounded(value if expression.exp > 0 else 1 / value, power * (error + ROUNDOFF))
    y, y_error = bounded(expression.exp, known)
    propagated = abs(y) * (error + np.where(x == 0, 0, abs(np.emath.log(x))) * y_error)
    return Bounded(np.emath.power(x, y), propagated + 4 * ROUNDOFF)


def enclosed(expression: sp.Expr, known: dict[sp.Expr, Array]) -> Array:
    """The same on arrays of complex balls, at the working precision."""
    if expression.is_Mul:
        return functools.reduce(operator.mul, (enclosed(factor, known) for factor in expression.args))
    if expression not in known:
        parts = (enclosed(part, known) for part in expression.args)
        if not expression.args:
            known[expression] = np.array([acb(balls.evaluate_complex(expression, {}))], dtype=object)
        elif isinstance(expression, Piecewise):
            on_balls = np.frompyfunc(
                lambda *each: acb(expression.on_balls(*map(_real_ball, each))), len(expression.args), 1
            )
            known[expression] = on_balls(*parts)
        elif expression.is_Add or expression.is_Pow:
            known[expression] = functools.reduce(operator.add if expression.is_Add else operator.pow, parts)
        else:
            function = _ON_BALLS.get(expression.func) or operator.methodcaller(expression.func.__name__)
            known[expression] = balls.each(function, next(parts))
    return known[expression]


_ON_BALLS: Mapping[Any, Callable[[acb], acb]] = {sp.Abs: lambda ball: acb(abs(ball))}


def _real_ball(ball: acb) -> arb:
    return ball.real if ball.imag.contains(0) else arb("nan")


def is_settled(ball: acb) -> bool:
    """Whether more precision could not change what `real_value` gives, but for its last bit."""
    return ball.rel_accuracy_bits() > 60 or (ball.is_finite() and abs(ball) < 5e-324)


def real_value(ball: acb) -> float:
    """NaN where the ball is not that of a real number that a float can hold."""
    value = balls.to_float(ball.real) if ball.is_finite() and ball.imag.contains(0) else math.nan
    return value if math.isfinite(value) else math.nan
