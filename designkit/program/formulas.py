"""SymPy's expressions as values of a program. With dual numbers for their symbols, they give their slopes too."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.core.piecewise import Angle, Choice, Floor, Lookup, Maximum, Minimum, Sign, Sinc
from designkit.core.walk import walk
from designkit.program.graph import functions
from designkit.program.graph.code import Code, Routine, vector
from designkit.program.graph.functions import Dual, call, chained, divide, equal, select, value_of
from designkit.program.graph.nodes import LIBRARY, Value, is_number
from designkit.program.graph.variables import Kind, argument

_LARGEST_PRODUCT = 8  # a higher power is left to the library, which rounds only once
_SERIES_TERMS = 10

_BY_CLASS: dict[Any, Callable[..., Value]] = {
    sp.Abs: functools.partial(call, "fabs"),
    Floor: functools.partial(call, "floor"),
    **dict.fromkeys([Angle, sp.atan2], functools.partial(call, "atan2")),
    **dict.fromkeys([Sign, sp.sign], functions.sign),
    Maximum: functions.maximum,
    Minimum: functions.minimum,
    Choice: lambda s, above, below: select(value_of(s) > 0, above, select(value_of(s) <= 0, below, math.nan)),
    sp.cot: lambda x: divide(1.0, call("tan", x)),
    sp.sec: lambda x: divide(1.0, call("cos", x)),
    sp.csc: lambda x: divide(1.0, call("sin", x)),
    sp.coth: lambda x: divide(1.0, call("tanh", x)),
    sp.re: lambda x: x,  # what is not real is NaN already
    sp.im: lambda x: x - x,
}


def evaluated(expressions: Iterable[Any], known: dict[sp.Expr, Value]) -> Array:
    """`known` has a value for each symbol, and gains each part that is computed."""
    return vector([walk(sp.S(expression), _arithmetic, known) for expression in expressions])


def _arithmetic(part: sp.Expr, values: list[Value]) -> Value:
    if part.is_Symbol:
        raise DesignError(f"The equations need a value for `{part.name}`.")
    if all(map(is_number, values)) and part.is_number:
        return _rounded(part)
    if part.is_Add or part.is_Mul:
        return functools.reduce(operator.add if part.is_Add else operator.mul, values)
    if part.is_Pow:
        return _power(values[0], values[1], part.exp)
    if isinstance(part, Lookup):
        return _looked_up(type(part), values[0])
    if isinstance(part, Sinc):
        return _sinc(values[0], int(part.args[1]))
    if type(part) in _BY_CLASS:
        return _BY_CLASS[type(part)](*values)
    if (name := type(part).__name__) in LIBRARY:
        return call(name, *values)
    raise DesignError(f"A program cannot compute the function `{name}`.")


def _rounded(number: sp.Expr) -> float:
    if number.is_Rational and abs(number.p) < number.q * 10**300:
        return number.p / number.q
    value = complex(number)
    return value.real if abs(value.imag) <= 1e-9 * abs(value.real) else math.nan


def _power(base: Value, exponent: Value, written: sp.Expr) -> Value:
    """A cube root is the real one, also of a negative number."""
    if written.is_Integer and abs(written) <= _LARGEST_PRODUCT:
        return functions.power(base, int(written))
    if written.is_Rational and abs(written.p) == 1 and written.q in (2, 3):
        return functions.power(call("sqrt" if written.q == 2 else "cbrt", base), written.p)
    return call("pow", base, exponent)


def _looked_up(lookup: type[Lookup], x: Value) -> Value:
    if isinstance(x, Dual):
        slope = 0.0 if lookup.order else _looked_up(type(lookup(sp.Dummy()).fdiff()), x.value)
        return chained(_looked_up(lookup, x.value), (x, slope))
    if is_number(x):
        return float(lookup(sp.Rational(x))) if math.isfinite(x) else math.nan
    return x.code.call(_table_routine(lookup, x.kind), x)


def _table_routine(lookup: type[Lookup], kind: Kind) -> Routine:
    table = lookup.table
    name = _for_kind(f"table_{lookup.__name__[-16:-10]}", kind)  # from its numbers, and not from the user's name

    def write(code: Code, x: Value) -> Value:
        code.comment(lookup.word)
        points = code.constant(f"{name}_x", np.array(table.x, float), kind)
        slopes = code.constant(f"{name}_slopes", np.array([*table.slopes, table.slopes[-1]], float), kind)
        interval, count = 0, len(table.slopes)
        while count > 1:
            half = count // 2
            interval = select(x > points[interval + half], interval + half, interval)
            count -= half
        if lookup.order:
            mean = 0.5 * (slopes[interval] + slopes[interval + 1])
            return select(equal(x, points[interval + 1]), mean, slopes[interval])
        heights = code.constant(f"{name}_y", np.array(table.y, float), kind)
        return heights[interval] + slopes[interval] * (x - points[interval])

    meaning = f"{'The slope of a' if lookup.order else 'A'} table that is linear between its points and beyond them."
    return _unless_constant(
        Routine(f"{name}_slope" if lookup.order else name, meaning, (argument("x", kind=kind),), write)
    )


def _for_kind(name: str, kind: Kind) -> str:
    """A function of a double keeps all of its digits, so it is another than that of a real."""
    return f"{name}_in_double" if kind == "double" else name


def _unless_constant(routine: Routine) -> Routine:
    """A function whose result is known beforehand still has to return a value of the program."""

    def write(code: Code, x: Value) -> Value:
        value = routine.write(code, x)
        return select(equal(x, x), value, math.nan) if is_number(value) else value

    return Routine(routine.name, routine.meaning, routine.parameters, write)


def _sinc(x: Value, order: int) -> Value:
    if isinstance(x, Dual):
        return chained(_sinc(x.value, order), (x, _sinc(x.value, order + 1)))
    if is_number(x):
        return _sinc_formula(x, order)
    name = _for_kind("sinc" + "_slope" * order, x.kind)
    meaning = f"{f'Derivative {order} of ' if order else ''}sin(x)/x, by its series where the quotient would cancel."
    return x.code.call(Routine(name, meaning, (argument("x", kind=x.kind),), lambda _, x: _sinc_formula(x, order)), x)


def _sinc_formula(x: Value, order: int) -> Value:
    powers: Sequence[int] = range(order % 2, 2 * _SERIES_TERMS, 2)
    series = 0.0
    for k in reversed(powers):
        series = series * (x * x) + (-1) ** ((k + order) // 2) / (math.factorial(k) * (k + order + 1))
    quotient = 0.0
    for n in range(order + 1):
        wave = call("cos" if n % 2 else "sin", x) * (-1) ** (n // 2)
        quotient = divide(wave - n * quotient, x)
    return select(call("fabs", x) < 1, series * x if order % 2 else series, quotient)
