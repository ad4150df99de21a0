"""Expressions and their gradients along a power series in time, in ball arithmetic."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import sympy as sp
from flint import arb, arb_series, ctx

from designkit.core.piecewise import Angle
from designkit.math.arithmetic import balls
from designkit.model.nonlinear.model import parts_of

Gradient = dict[int, arb_series]
"""The slopes that are not zero, by the unknown's position."""


@contextmanager
def terms(count: int) -> Iterator[None]:
    """python-flint cuts every series at a length that is the whole process's."""
    before, ctx.cap = ctx.cap, count
    try:
        yield
    finally:
        ctx.cap = before


def constant(number: sp.Expr) -> arb:
    return arb(balls.evaluate(number, {}))


def _inverse(a: arb_series) -> arb_series:
    if not abs(a[0]) > 0:
        raise balls.NotReal
    return a.inv()


def _log(a: arb_series) -> arb_series:
    if not a[0] > 0:
        raise balls.NotReal
    return a.log()


def _sinh(a: arb_series) -> arb_series:
    return (a.exp() - (-a).exp()) / 2


def _cosh(a: arb_series) -> arb_series:
    return (a.exp() + (-a).exp()) / 2


def _asin_slope(a: arb_series) -> arb_series:
    return (-_log(1 - a * a) / 2).exp()


def _angle(y: arb_series, x: arb_series) -> arb_series:
    """The angle at the start, and the turn since then."""
    turn = (y * x[0] - x * y[0]) * _inverse(x * x[0] + y * y[0])
    return turn.atan() + arb.atan2(y[0], x[0])


def _power(a: arb_series, exponent: int) -> arb_series:
    base = a if exponent >= 0 else _inverse(a)
    return functools.reduce(operator.mul, [base] * abs(exponent), arb_series([1]))


_Function = Callable[[arb_series], arb_series]
_FUNCTIONS: dict[type, tuple[_Function, _Function]] = {  # each with its derivative
    sp.exp: (arb_series.exp, arb_series.exp),
    sp.log: (_log, _inverse),
    sp.sin: (arb_series.sin, arb_series.cos),
    sp.cos: (arb_series.cos, lambda a: -a.sin()),
    sp.tan: (lambda a: a.sin() * _inverse(a.cos()), lambda a: _power(a.cos(), -2)),
    sp.asin: (arb_series.asin, _asin_slope),
    sp.acos: (arb_series.acos, lambda a: -_asin_slope(a)),
    sp.atan: (arb_series.atan, lambda a: _inverse(1 + a * a)),
    sp.sinh: (_sinh, _cosh),
    sp.cosh: (_cosh, _sinh),
    sp.tanh: (lambda a: _sinh(a) * _inverse(_cosh(a)), lambda a: _power(_cosh(a), -2)),
}


class Tape:
    """Expressions as a list of operations, in which a shared part is computed once. Raises NotReal where undefined."""

    def __init__(self, expressions: Sequence[sp.Expr]) -> None:
        self.parts = parts_of(expressions)
        position = {part: k for k, part in enumerate(self.parts)}
        self._arguments = [[position[each] for each in part.args] for part in self.parts]
        self._results = [position[each] for each in expressions]
        self._numbers = {part: constant(part) for part in self.parts if not (part.args or part.is_Symbol)}

    def values(self, point: Mapping[sp.Symbol, arb_series]) -> list[arb_series]:
        every = self._every_value(point)
        return [every[k] for k in self._results]

    def gradients(self, point: Mapping[sp.Symbol, arb_series], unknowns: Sequence[sp.Symbol]) -> list[Gradient]:
        """By the chain rule, forwards."""
        values, columns = self._every_value(point), {symbol: k for k, symbol in enumerate(unknowns)}
        gradients: list[Gradient] = []
        for part, value, arguments in zip(self.parts, values, self._arguments, strict=True):
            gradient = {columns[part]: arb_series([1])} if part in columns else {}
            for which, argument in enumerate(arguments):
                if gradients[argument]:
                    slope = None if part.is_Add else _slope(part, value, [values[k] for k in arguments], which)
                    accumulate(gradient, gradients[argument], slope)
            gradients.append(gradient)
        return [gradients[k] for k in self._results]

    def _every_value(self, point: Mapping[sp.Symbol, arb_series]) -> list[arb_series]:
        values: list[arb_series] = []
        for part, arguments in zip(self.parts, self._arguments, strict=True):
            if not arguments:
                values.append(point[part] if part.is_Symbol else arb_series([self._numbers[part]]))
                continue
            values.append(_value(part, [values[k] for k in arguments]))
            if not values[-1][0].is_finite():
                raise balls.NotReal(part)
        return values


def accumulate(total: Gradient, gradient: Gradient, factor: arb_series | None) -> None:
    for column, entry in gradient.items():
        term = entry if factor is None else entry * factor
        total[column] = total[column] + term if column in total else term


def _value(part: sp.Expr, arguments: list[arb_series]) -> arb_series:
    if part.is_Add or part.is_Mul:
        return functools.reduce(operator.add if part.is_Add else operator.mul, arguments)
    if part.is_Pow:
        return _power(arguments[0], int(part.exp)) if part.exp.is_Integer else (arguments[1] * _log(arguments[0])).exp()
    return _angle(*arguments) if isinstance(part, Angle) else _FUNCTIONS[part.func][0](arguments[0])


def _slope(part: sp.Expr, value: arb_series, arguments: list[arb_series], which: int) -> arb_series:
    """Of the part, in one of its arguments."""
    if part.is_Mul:
        return functools.reduce(operator.mul, arguments[:which] + arguments[which + 1 :])
    if part.is_Pow and part.exp.is_Integer:
        return _power(arguments[0], int(part.exp) - 1) * int(part.exp)
    if part.is_Pow:
        return value * (_log(arguments[0]) if which else arguments[1] * _inverse(arguments[0]))
    if isinstance(part, Angle):
        y, x = arguments
        return (-y if which else x) * _inverse(x * x + y * y)
    return _FUNCTIONS[part.func][1](arguments[0])
