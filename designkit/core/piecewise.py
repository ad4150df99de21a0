"""The functions that designkit defines itself: sign, min, max, atan2, floor, sinc, a choice, and lookup tables.

Each knows its value for numbers, its slope, its values on arrays, and a ball that covers it on balls.
"""

import functools
import hashlib
import itertools
import math
import re
from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import sympy as sp
from flint import acb, arb, fmpq

from designkit.core.aliases import Array
from designkit.core.errors import InputError


class Piecewise(sp.Function):
    """`word` is its name in an expression."""

    word: ClassVar[str]
    is_real = True

    def corners(self) -> list[sp.Expr]:
        """Expressions at whose zeros it has no slope."""
        return []

    def on_arrays(self, *arguments: Any) -> Any:
        raise NotImplementedError

    def on_balls(self, *arguments: arb) -> arb:
        raise NotImplementedError

    def _printed_name(self) -> str:
        return self.word

    def _printed_arguments(self, printer: Any) -> list[str]:
        return list(map(printer.doprint, self.args))

    def _sympystr(self, printer: Any) -> str:
        return f"{self._printed_name()}({', '.join(self._printed_arguments(printer))})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        name = re.sub(r"[\W_]+", r"\\,", self._printed_name())
        called = rf"\operatorname{{{name}}}\left({', '.join(self._printed_arguments(printer))}\right)"
        return called if exp is None else f"{called}^{{{exp}}}"


def _sign_of(number: sp.Expr) -> int | None:
    """None for an expression in symbols."""
    if not number.is_number:
        return None
    if not number.is_real:
        raise InputError(f"`{number}` is not real.")
    return 1 if number.is_positive else -1 if number.is_negative else 0


def is_positive_number(expression: sp.Expr) -> bool | None:
    """None for an expression in symbols."""
    sign = _sign_of(expression)
    return None if sign is None else sign > 0


class Sign(Piecewise):
    word, nargs = "sign", 1

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        return None if (sign := _sign_of(x)) is None else sp.Integer(sign)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero

    def corners(self) -> list[sp.Expr]:
        return [self.args[0]]

    def on_arrays(self, *arguments: Any) -> Any:
        return np.sign(arguments[0])

    def on_balls(self, *arguments: arb) -> arb:
        return arguments[0].sgn()


class Maximum(Piecewise):
    word, nargs, side = "max", 2, 1

    @classmethod
    def eval(cls, a: sp.Expr, b: sp.Expr) -> sp.Expr | None:
        return None if (sign := _sign_of(a - b)) is None else a if sign == cls.side else b

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return (1 + self.side * Sign(self.args[argindex - 1] - self.args[2 - argindex])) / 2

    def corners(self) -> list[sp.Expr]:
        return [self.args[0] - self.args[1]]

    def on_arrays(self, *arguments: Any) -> Any:
        return (np.maximum if self.side > 0 else np.minimum)(*arguments)

    def on_balls(self, *arguments: arb) -> arb:
        return (arb.max if self.side > 0 else arb.min)(*arguments)


class Minimum(Maximum):
    word, side = "min", -1


class Angle(Piecewise):
    word, nargs = "atan2", 2

    @classmethod
    def eval(cls, y: sp.Expr, x: sp.Expr) -> sp.Expr | None:
        signs = _sign_of(y), _sign_of(x)
        if signs == (0, 0):
            raise InputError("atan2(0, 0) is undefined.")
        return None if None in signs else sp.atan2(y, x)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        y, x = self.args
        return (x if argindex == 1 else -y) / (x**2 + y**2)

    def on_arrays(self, *arguments: Any) -> Any:
        return np.arctan2(*arguments)

    def on_balls(self, *arguments: arb) -> arb:
        return arb.nan() if all(each.contains(0) for each in arguments) else arb.atan2(*arguments)


class Choice(Piecewise):
    """Choice(s, a, b) is a where s > 0, and b elsewhere. The branch that is not taken need not be defined."""

    word, nargs = "if", 3

    @classmethod
    def eval(cls, switch: sp.Expr, above: sp.Expr, below: sp.Expr) -> sp.Expr | None:
        if above == below:
            return above
        taken = is_positive_number(switch)
        return None if taken is None else above if taken else below

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Choice(self.args[0], int(argindex == 2), int(argindex == 3))

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        switch, above, below = self.args
        return Choice(switch, above.diff(symbol), below.diff(symbol))

    def corners(self) -> list[sp.Expr]:
        return [self.args[0]]

    def on_arrays(self, *arguments: Any) -> Any:
        switch, above, below = arguments
        undefined = np.isnan(switch) | (np.imag(switch) != 0)
        return np.where(undefined, np.nan, np.where(np.real(switch) > 0, above, below))

    def on_balls(self, *arguments: arb) -> arb:
        switch, above, below = arguments
        if not switch.is_finite():
            return arb.nan()
        return above if switch > 0 else below if switch <= 0 else above.union(below)

    def _printed_arguments(self, printer: Any) -> list[str]:
        switch, above, below = map(printer.doprint, self.args)
        return [f"{switch} > 0", above, below]


class Floor(Piecewise):
    word, nargs = "floor", 1

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        if _sign_of(x) is None:
            return None
        whole = sp.floor(x)
        if not whole.is_Integer:
            raise InputError(f"`{x}` cannot be told from a whole number.")
        return whole

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero

    def corners(self) -> list[sp.Expr]:
        return [self.args[0] - self]

    def on_arrays(self, *arguments: Any) -> Any:
        return np.floor(np.where(np.imag(arguments[0]) == 0, np.real(arguments[0]), np.nan))

    def on_balls(self, *arguments: arb) -> arb:
        return arguments[0].lower().floor().union(arguments[0].upper().floor())


class Sinc(Piecewise):
    """Sinc(x, n) is the n-th derivative of sin(x)/x, which is smooth at zero too.

    It equals the integral of tⁿ cos(x t + n π/2) for t from 0 to 1, and so is no larger than 1/(n + 1).
    """

    word, nargs = "sinc", 2

    @classmethod
    def eval(cls, x: sp.Expr, order: sp.Integer) -> sp.Expr | None:
        sign = _sign_of(x)
        if sign is None:
            return None
        return cls.quotient(x, int(order)) if sign else sp.cos(order * sp.pi / 2) / (order + 1)

    @staticmethod
    def quotient(x: sp.Expr, order: int) -> sp.Expr:
        """The same in sines and cosines, for an x that is not zero."""
        value = sp.S.Zero
        for n in range(order + 1):
            value = (sp.sin(x + n * sp.pi / 2) - n * value) / x
        return value

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        x, order = self.args
        return Sinc(x, order + 1) if argindex == 1 else sp.S.Zero

    def on_arrays(self, *arguments: Any) -> Any:
        x = np.asarray(arguments[0]) * 1.0
        order = int(np.ravel(arguments[1])[0])
        near = np.abs(x) < 2  # where the quotient would cancel
        small = np.where(near, x, 0)
        powers = range(order % 2, 26, 2)
        series = sum((-1) ** ((k + order) // 2) * small**k / (math.factorial(k) * (k + order + 1)) for k in powers)
        quotient = 0 * x
        for n in range(order + 1):
            wave = (np.cos(x) if n % 2 else np.sin(x)) * (-1) ** (n // 2)
            quotient = (wave - n * quotient) / np.where(near, 1, x)
        return np.where(near, series, quotient)

    def on_balls(self, *arguments: arb) -> arb:
        x = arguments[0]
        order = int(self.args[1])
        integral = acb(0, x.mid()).hypgeom_1f1(order + 1, order + 2) / (order + 1)
        return (acb(0, 1) ** order * integral).real + arb(0, 1) * x.rad() / (order + 2)

    def _printed_name(self) -> str:
        return self.word + "_slope" * int(self.args[1])

    def _printed_arguments(self, printer: Any) -> list[str]:
        return [printer.doprint(self.args[0])]


@dataclass(frozen=True)
class LookupTable:
    """Linear between its points, and beyond its ends too. At an inner point its slope is the mean of the two sides'."""

    name: str
    x: tuple[sp.Rational, ...]
    y: tuple[sp.Rational, ...]

    @cached_property
    def slopes(self) -> list[sp.Rational]:
        return [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in itertools.pairwise(zip(self.x, self.y, strict=True))]

    @cached_property
    def floats(self) -> Array:
        """Rows of x, y and the slope, with a column for each interval."""
        return np.array([self.x[:-1], self.y[:-1], self.slopes], dtype=float)

    def intervals(self, low: sp.Expr, high: sp.Expr) -> range:
        """Those that meet [low, high]. The first and the last have no outer end."""
        return range(bisect_left(self.x[1:-1], low), bisect_right(self.x[1:-1], high) + 1)

    def __call__(self, argument: sp.Expr) -> sp.Expr:
        return _lookup_class(self, 0)(argument)


class Lookup(Piecewise):
    """A table's value, or with `order` 1 its slope. Each table has subclasses of its own."""

    nargs = 1
    table: ClassVar[LookupTable]
    order: ClassVar[int]

    @classmethod
    def eval(cls, x: sp.Expr) -> sp.Expr | None:
        if _sign_of(x) is None:
            return None
        table, near = cls.table, cls.table.intervals(x, x)
        if cls.order:
            return sum(table.slopes[k] for k in near) / len(near)
        return table.y[near[0]] + table.slopes[near[0]] * (x - table.x[near[0]])

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero if self.order else _lookup_class(self.table, 1)(self.args[0])

    def on_arrays(self, *arguments: Any) -> Any:
        x, y, slope = self.table.floats[:, np.searchsorted(self.table.floats[0, 1:], arguments[0])]
        return slope if self.order else y + slope * (arguments[0] - x)

    def on_balls(self, *arguments: arb) -> arb:
        (at,), table = arguments, self.table
        if not at.is_finite():
            return arb("nan")
        low, high = (
            sp.Integer(int(m)) * sp.Integer(2) ** int(e) for m, e in (at.lower().man_exp(), at.upper().man_exp())
        )
        values = []
        for k in table.intervals(low, high):
            x, y, slope = (arb(fmpq(each.p, each.q)) for each in (table.x[k], table.y[k], table.slopes[k]))
            values.append(slope if self.order else y + slope * (at - x))
        return functools.reduce(arb.union, values)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return _lookup, (self.table, self.order, self.args[0])


@functools.cache
def _lookup_class(table: LookupTable, order: int) -> Any:
    """SymPy orders functions by their class's name, which therefore tells the data apart."""
    name = f"Lookup{order}_{hashlib.sha256(repr(table).encode()).hexdigest()[:16]}"
    return type(
        name, (Lookup,), {"table": table, "order": order, "word": f"{table.name}_slope" if order else table.name}
    )


def _lookup(table: LookupTable, order: int, argument: sp.Expr) -> sp.Expr:
    return _lookup_class(table, order)(argument)


PIECEWISE = {each.word: each for each in (Angle, Sign, Minimum, Maximum)}
