"""Expressions and their gradients along a power series in time, in ball arithmetic."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import sympy as sp
from flint import arb, arb_series, ctx

from designkit.core.piecewise import Angle
from designkit.core.walk import walk
from designkit.math.arithmetic import balls
from designkit.math.symbolic.expressions import parts_of
from designkit.model.model import Model, Solve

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
    """Some of a model's expressions, with the systems that they need. Raises NotReal where one is undefined."""

    def __init__(self, expressions: Sequence[sp.Expr], model: Model) -> None:
        self._expressions = expressions
        self._solves = [(solve, solve.residuals) for solve in model.solves_for(expressions)]
        entries = [entry for solve, _ in self._solves for entry in solve.expressions]
        parts = parts_of([*entries, *expressions])
        self.size = len(parts) + sum(len(solve.unknowns) ** 3 // 3 for solve, _ in self._solves)
        self._numbers = {part: constant(part) for part in parts if not (part.args or part.is_Symbol)}

    def values(self, point: Mapping[sp.Symbol, arb_series]) -> list[arb_series]:
        known = self._solved(point)
        return [walk(expression, _value, known) for expression in self._expressions]

    def gradients(self, point: Mapping[sp.Symbol, arb_series], unknowns: Sequence[sp.Symbol]) -> list[Gradient]:
        """By the chain rule, forwards. Where M z = b, M times the gradient of z is that of b - M z at a fixed z."""
        values = self._solved(point)
        seeds: dict[sp.Expr, Gradient] = {symbol: {k: arb_series([1])} for k, symbol in enumerate(unknowns)}

        def chain_rule(part: sp.Expr, gradients: list[Gradient]) -> Gradient:
            total: Gradient = {}
            for which in (k for k, gradient in enumerate(gradients) if gradient):
                value, *arguments = (walk(operand, _value, values) for operand in (part, *part.args))
                accumulate(total, gradients[which], None if part.is_Add else _slope(part, value, arguments, which))
            return total

        for solve, residuals in self._solves:
            fixed = dict(seeds)
            slopes = [walk(residual, chain_rule, fixed) for residual in residuals]
            right = [{column: -slope for column, slope in row.items()} for row in slopes]
            seeds |= dict(zip(solve.unknowns, _solution(solve, values, right), strict=True))
        for expression in self._expressions:
            walk(expression, _value, values)
        return [walk(expression, chain_rule, seeds) for expression in self._expressions]

    def _solved(self, point: Mapping[sp.Symbol, arb_series]) -> dict[sp.Expr, arb_series]:
        known = {**point, **{part: arb_series([number]) for part, number in self._numbers.items()}}
        for solve, _ in self._solves:
            right = [{0: walk(entry, _value, known)} for entry in solve.right]
            known |= {z: row[0] for z, row in zip(solve.unknowns, _solution(solve, known, right), strict=True)}
        return known


def _solution(solve: Solve, known: dict[sp.Expr, arb_series], right: list[Gradient]) -> list[Gradient]:
    """Gauss-Jordan elimination with the system's matrix, for right sides that are given by sparse rows."""
    size = len(right)
    rows = [
        {-1 - j: walk(entry, _value, known) for j, entry in enumerate(solve.matrix.row(i)) if entry != 0} | right[i]
        for i in range(size)
    ]
    for j in range(size):
        column = -1 - j
        if not (holding := [i for i in range(j, size) if column in rows[i]]):
            raise balls.NotReal
        best = max(holding, key=lambda i: abs(rows[i][column][0]).mid())
        rows[j], rows[best] = rows[best], rows[j]
        scale = _inverse(rows[j].pop(column))
        rows[j] = {k: entry * scale for k, entry in rows[j].items()}
        for row in rows:
            if column in row:
                accumulate(row, rows[j], -row.pop(column))
    return rows


def accumulate(total: Gradient, gradient: Gradient, factor: arb_series | None) -> None:
    for column, entry in gradient.items():
        term = entry if factor is None else entry * factor
        total[column] = total[column] + term if column in total else term


def _value(part: sp.Expr, arguments: list[arb_series]) -> arb_series:
    if not arguments:  # a number that only a system's residuals hold
        return arb_series([constant(part)])
    if part.is_Add or part.is_Mul:
        value = functools.reduce(operator.add if part.is_Add else operator.mul, arguments)
    elif part.is_Pow and part.exp.is_Integer:
        value = _power(arguments[0], int(part.exp))
    elif part.is_Pow:
        value = (arguments[1] * _log(arguments[0])).exp()
    else:
        value = _angle(*arguments) if isinstance(part, Angle) else _FUNCTIONS[part.func][0](arguments[0])
    if not value[0].is_finite():
        raise balls.NotReal(part)
    return value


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
