"""Intervals that cover an expression's values on a box, which may be wide or unbounded.

A ball is too loose for that: the square of [-1, 1] must not be negative. Each end is computed in balls, and is then
rounded outwards to a float.
"""

import functools
import math
import operator
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import sympy as sp
from flint import arb, ctx

from designkit.core.piecewise import Angle, Choice, Floor, Lookup, Maximum, Sign, Sinc
from designkit.core.walk import walk
from designkit.math.arithmetic import balls


@dataclass(frozen=True, slots=True)
class Interval:
    low: float
    high: float

    @classmethod
    def around(cls, number: Any) -> "Interval":
        ball = arb(number)
        return cls(below(ball), above(ball))

    def __add__(self, other: "Interval") -> "Interval":
        return Interval(below(arb(self.low) + other.low), above(arb(self.high) + other.high))

    def __neg__(self) -> "Interval":
        return Interval(-self.high, -self.low)

    def __mul__(self, other: "Interval") -> "Interval":
        pairs = {(a, b): a * b if a and b else 0.0 for a in (self.low, self.high) for b in (other.low, other.high)}
        ends = min(pairs.values()), max(pairs.values())  # rounding keeps their order, so the others lie between
        return hull([_product(*pair) for pair, rounded in pairs.items() if rounded in ends])

    def __abs__(self) -> "Interval":
        return Interval(max(self.low, -self.high, 0.0), max(-self.low, self.high))

    def __contains__(self, value: float) -> bool:
        return self.low <= value <= self.high

    def covers(self, other: "Interval") -> bool:
        return self.low <= other.low and other.high <= self.high

    def meet(self, other: "Interval") -> "Interval":
        return Interval(max(self.low, other.low), min(self.high, other.high))

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.width)

    @property
    def width(self) -> float:
        return self.high - self.low

    @property
    def middle(self) -> float:
        return self.low / 2 + self.high / 2

    def halves(self) -> tuple["Interval", "Interval"]:
        return Interval(self.low, self.middle), Interval(self.middle, self.high)


EVERYTHING = Interval(-math.inf, math.inf)
Box = Mapping[sp.Symbol, Interval]
"""A symbol that it leaves out is unbounded."""


def below(ball: arb) -> float:
    """A float that is no larger than any number in the ball."""
    if not ball.is_finite():
        return -math.inf
    end = ball.lower()
    nearest = min(float(end), sys.float_info.max)
    return nearest if arb(nearest) <= end else math.nextafter(nearest, -math.inf)


def above(ball: arb) -> float:
    return -below(-ball) + 0.0


def hull(intervals: Iterable[Interval]) -> Interval:
    lows, highs = zip(*((each.low, each.high) for each in intervals), strict=True)
    return Interval(min(lows), max(highs))


def _product(a: float, b: float) -> Interval:
    if not (a and b):
        return Interval(0.0, 0.0)
    return Interval(a * b, a * b) if math.isinf(a) or math.isinf(b) else Interval.around(arb(a) * b)


def enclose(expression: sp.Expr, box: Box) -> Interval:
    """Raises NotReal unless the expression is certainly defined throughout the box."""

    def on_intervals(part: sp.Expr, arguments: list[Interval]) -> Interval:
        if part.is_Symbol:
            return box.get(part, EVERYTHING)
        return _constant(part) if part.is_number else _combined(ctx.prec, part, *arguments)

    return walk(expression, on_intervals, {}, _is_positive)


def _is_positive(switch: Interval) -> bool | None:
    """Where the switch may be zero both branches count, for a choice stands for a corner's slopes too."""
    return None if 0 in switch else switch.low > 0


@functools.lru_cache(8192)  # neighbouring cells share most parts of an expression
def _combined(precision: int, expression: sp.Expr, *parts: Interval) -> Interval:
    """The working `precision` is part of what is remembered, so that no answer depends on what was asked before."""
    if expression.is_Add or expression.is_Mul:
        return functools.reduce(operator.add if expression.is_Add else operator.mul, parts)
    if expression.is_Pow:
        return _power(parts[0], int(expression.exp)) if expression.exp.is_Integer else _real_power(*parts)
    if isinstance(expression, Maximum):
        pick = max if expression.side > 0 else min
        return Interval(pick(each.low for each in parts), pick(each.high for each in parts))
    if isinstance(expression, Lookup):
        return _looked_up(expression, parts[0])
    if isinstance(expression, Choice):
        return hull(parts[1:])
    if isinstance(expression, Floor):
        ends = parts[0].low, parts[0].high
        return Interval(*(float(math.floor(end)) if math.isfinite(end) else end for end in ends))
    if isinstance(expression, Sinc):
        return _sinc(expression, parts[0])
    if isinstance(expression, Angle):
        return _angle(*parts)
    if isinstance(expression, Sign):  # at zero it covers both sides, for it stands for a corner's slopes too
        return Interval(1.0 if parts[0].low > 0 else -1.0, -1.0 if parts[0].high < 0 else 1.0)
    if (function := _FUNCTIONS.get(expression.func.__name__)) is None:
        raise balls.NotReal(expression)
    return function(parts[0])


@functools.lru_cache(4096)
def _constant(number: sp.Expr) -> Interval:
    with ctx.workprec(balls.PRECISIONS[0]):
        return Interval.around(balls.evaluate(number, {}))


def _rising(function: Callable[[arb], arb], x: Interval, limits: Interval = EVERYTHING) -> Interval:
    """An infinite end, or one at which the function has no value, gives the limit."""
    return Interval(below(function(arb(x.low))), above(function(arb(x.high)))).meet(limits)


def _reciprocal(x: Interval) -> Interval:
    if 0 in x:
        raise balls.NotReal("the divisor may vanish")
    return hull(Interval.around(0 if math.isinf(end) else 1 / arb(end)) for end in (x.low, x.high))


def _power(x: Interval, exponent: int) -> Interval:
    if exponent < 0:
        return _power(_reciprocal(x), -exponent)
    return _rising(lambda end: end**exponent, x if exponent % 2 else abs(x))


def _real_power(x: Interval, exponent: Interval) -> Interval:
    if x.low < 0 or (x.low == 0 and exponent.low <= 0):
        raise balls.NotReal("the base may not be positive")
    return _exp(exponent * _rising(arb.log, x))


def _exp(x: Interval) -> Interval:
    return _rising(arb.exp, x, Interval(0.0, math.inf))


def _within(domain: Interval, x: Interval) -> Interval:
    if not domain.covers(x):
        raise balls.NotReal("the argument may leave the domain")
    return x


def _wave(function: Callable[[arb], arb], phase: float, x: Interval) -> Interval:
    """The function is (-1)ᵏ at (k + phase) π, and monotonic in between."""
    if not (x.width < 7 and abs(x.low) < 1e12):
        return _UNIT
    first, last = below(arb(x.low) / arb.pi() - phase), above(arb(x.high) / arb.pi() - phase)
    peaks = [1 - 2 * (k % 2) for k in range(math.ceil(first), math.floor(last) + 1)]
    return hull(map(Interval.around, [function(arb(x.low)), function(arb(x.high)), *peaks])).meet(_UNIT)


def _tan(x: Interval) -> Interval:
    _reciprocal(_wave(arb.cos, 0, x))
    return _rising(arb.tan, x)


def _angle(y: Interval, x: Interval) -> Interval:
    if 0 not in y:
        return _QUARTER_TURN * Interval.around(1 if y.low > 0 else -1) + -_FUNCTIONS["atan"](x * _reciprocal(y))
    return _FUNCTIONS["atan"](y * _reciprocal(x)) if x.low > 0 or 0 in x else Interval(-3.1416, 3.1416)


def _sinc(call: Sinc, x: Interval) -> Interval:
    largest = _UNIT * _constant(1 / (call.args[1] + 1))
    return Interval.around(call.on_balls(arb(x.low).union(arb(x.high)))).meet(largest) if x.bounded else largest


def _looked_up(lookup: Lookup, at: Interval) -> Interval:
    table, found = lookup.table, []
    ends = (sp.Rational(end) if math.isfinite(end) else sp.oo * end for end in (at.low, at.high))
    for k in table.intervals(*ends):
        start, slope = _constant(table.x[k]), _constant(table.slopes[k])
        last = k == len(table.slopes) - 1
        own = at.meet(Interval(start.low if k else -math.inf, math.inf if last else _constant(table.x[k + 1]).high))
        found.append(slope if lookup.order else _constant(table.y[k]) + slope * (own + -start))
    return hull(found)


_UNIT, _QUARTER_TURN = Interval(-1.0, 1.0), Interval.around(arb.pi() / 2)
_FUNCTIONS: dict[str, Callable[[Interval], Interval]] = {
    "exp": _exp,
    "log": lambda x: _rising(arb.log, _within(Interval(math.ulp(0), math.inf), x)),
    "sin": functools.partial(_wave, arb.sin, 0.5),
    "cos": functools.partial(_wave, arb.cos, 0),
    "tan": _tan,
    "cot": lambda x: _wave(arb.cos, 0, x) * _reciprocal(_wave(arb.sin, 0.5, x)),
    "asin": lambda x: _rising(arb.asin, _within(_UNIT, x)),
    "acos": lambda x: _QUARTER_TURN + -_rising(arb.asin, _within(_UNIT, x)),
    "atan": lambda x: _rising(arb.atan, x, _QUARTER_TURN * _UNIT),
    "sinh": lambda x: _rising(arb.sinh, x),
    "cosh": lambda x: _rising(arb.cosh, abs(x), Interval(1.0, math.inf)),
    "tanh": lambda x: _rising(arb.tanh, x, _UNIT),
    "Abs": abs,
}


def bounds(expression: sp.Expr, box: Box, splits: int) -> Interval | None:
    """A tighter enclosure, by halving the cells that give the ends. None unless it is defined throughout the box."""
    uses = Counter(part for part in sp.preorder_traversal(expression) if part.is_Symbol)
    axes = [s for s, count in uses.items() if count > 1 and s in box and box[s].bounded and box[s].width > 0]

    def judged(cell: Box) -> tuple[Interval, bool, Box]:
        try:
            return enclose(expression, cell), True, cell
        except balls.NotReal:
            return EVERYTHING, False, cell

    cells = [judged(box)]
    for turn in range(splits if axes else 0):
        ends = [(defined, -found.high if turn % 2 else found.low) for found, defined, _ in cells]
        cell = cells.pop(ends.index(min(ends)))[2]
        axis = max(axes, key=lambda s: cell[s].width / box[s].width)
        cells += [judged({**cell, axis: half}) for half in cell[axis].halves()]
    return hull(found for found, _, _ in cells) if all(defined for _, defined, _ in cells) else None
