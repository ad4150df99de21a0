"""The functions of numbers that an expression may call, and its comparisons."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import sympy as sp

from designkit.core import exact
from designkit.core.errors import InputError
from designkit.core.piecewise import PIECEWISE, Choice, Floor, Maximum, Minimum, Sinc

COMPARISONS = ("<", "<=", ">", ">=", "==", "~=", "!=")


class Function(NamedTuple):
    """How to build a call, and the fewest and the most arguments that it takes."""

    build: Callable[..., sp.Expr]
    fewest: int = 1
    most: int = 1


def check_count(name: str, count: int, fewest: int, most: int) -> None:
    if not fewest <= count <= most:
        wanted = fewest if fewest == most else f"{fewest} to {most}"
        raise InputError(f"`{name}` has {count} argument{'s' * (count != 1)}, but takes {wanted}.")


def compared(mark: str, left: sp.Expr, right: sp.Expr) -> sp.Expr:
    """1 where the comparison holds, and 0 elsewhere."""
    excess = _real(right - left if mark in ("<", ">=") else left - right)
    switch = exact.call(sp.Abs, excess) if mark in ("==", "~=", "!=") else excess
    strict = mark in ("<", ">", "~=", "!=")
    return Choice(switch, int(strict), int(not strict))


def chosen(condition: sp.Expr, if_true: sp.Expr, if_false: sp.Expr) -> sp.Expr:
    """As in MATLAB, any condition that is not zero is true."""
    if isinstance(condition, Choice):
        switch, above, below = condition.args
        return Choice(switch, chosen(above, if_true, if_false), chosen(below, if_true, if_false))
    return Choice(exact.call(sp.Abs, _real(condition)), if_true, if_false)


def both(first: sp.Expr, second: sp.Expr) -> sp.Expr:
    return chosen(first, chosen(second, sp.S.One, sp.S.Zero), sp.S.Zero)


def either(first: sp.Expr, second: sp.Expr) -> sp.Expr:
    return chosen(first, sp.S.One, chosen(second, sp.S.One, sp.S.Zero))


def length(*components: sp.Expr) -> sp.Expr:
    return exact.call(sp.sqrt, sp.Add(*(exact.power(component, sp.Integer(2)) for component in components)))


def _real(value: sp.Expr) -> sp.Expr:
    if value.has(sp.I):
        raise InputError(f"`{value}` is not real.")
    return value


def _clip(value: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    if (high - low).is_negative:
        raise InputError("`clip` takes a value, a low limit and then a high one.")
    return Minimum(Maximum(value, low), high)


def _mod(value: sp.Expr, period: sp.Expr) -> sp.Expr:
    """It has the sign of the period, as in MATLAB and Python."""
    return value - period * Floor(value * exact.power(period, sp.S.NegativeOne))


def _piecewise(function: type, *arguments: sp.Expr) -> sp.Expr:
    return exact.piecewise(function, arguments)


RESERVED = (*exact.FUNCTIONS, *PIECEWISE)
"""The functions whose names no table may take. A table or a signal may have the name of any other."""

WRITTEN_AS = {
    **{f"arc{name}": f"a{name}(x)" for name in ("sin", "cos", "tan")},
    **dict.fromkeys(("heaviside", "step"), "(x > 0)"),
    "sgn": "sign(x)",
    "sat": "clip(x, -1, 1)",
    "pow": "x^n",
    "cot": "cos(x)/sin(x)",
    "sec": "1/cos(x)",
    "round": "floor(x + 0.5)",
    "ceil": "-floor(-x)",
    "√": "sqrt(x)",
    "‖": "norm(x)",
    "°": "*pi/180",
    "?": "if(x > 0, a, b)",
}
"""What to write for the functions and signs of papers and other programs."""

FUNCTIONS: dict[str, Function] = {
    **{name: Function(partial(exact.call, function)) for name, function in exact.FUNCTIONS.items()},
    "atan2": Function(partial(_piecewise, PIECEWISE["atan2"]), 2, 2),
    "sign": Function(partial(_piecewise, PIECEWISE["sign"])),
    "min": Function(partial(_piecewise, Minimum), 2, 20),
    "max": Function(partial(_piecewise, Maximum), 2, 20),
    "clip": Function(_clip, 3, 3),
    "floor": Function(Floor),
    "hypot": Function(length, 2, 20),
    "ln": Function(partial(exact.call, sp.log)),
    "log10": Function(lambda value: exact.call(sp.log, value) / sp.log(10)),
    "mod": Function(_mod, 2, 2),
    "sinc": Function(lambda angle: Sinc(angle, 0)),
}
