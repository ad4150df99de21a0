"""Elementary functions and choices, on any value: a number, a node, or a dual number with its slopes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.program.graph.nodes import Node, Value, common_kind, converted, is_number, is_zero, operation

IN_NUMPY: dict[str, Any] = {"pow": np.power} | {
    name: getattr(np, name)
    for name in (
        *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
        *("exp", "expm1", "log", "sqrt", "cbrt", "fabs", "floor", "rint"),
    )
}


@dataclass(frozen=True, eq=False, slots=True)
class Dual:
    """A value with its derivatives, by the number of the variable. One that is left out is zero.

    This is the one way in which a program's formulas are differentiated.
    """

    value: Value
    slopes: dict[int, Value]

    def __add__(self, other: Value) -> Value:
        return NotImplemented if _is_array(other) else chained(self.value + value_of(other), (self, 1.0), (other, 1.0))

    def __sub__(self, other: Value) -> Value:
        return NotImplemented if _is_array(other) else self + -other

    def __rsub__(self, other: Value) -> Value:
        return -self + other

    def __mul__(self, other: Value) -> Value:
        if _is_array(other):
            return NotImplemented
        return chained(self.value * value_of(other), (self, value_of(other)), (other, self.value))

    def __truediv__(self, other: Value) -> Value:
        return NotImplemented if _is_array(other) else divide(self, other)

    def __rtruediv__(self, other: Value) -> Value:
        return divide(other, self)

    def __neg__(self) -> Value:
        return chained(-self.value, (self, -1.0))

    __radd__ = __add__
    __rmul__ = __mul__


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray)


def value_of(value: Value) -> Value:
    return value.value if isinstance(value, Dual) else value


def slopes_of(value: Value) -> dict[int, Value]:
    return value.slopes if isinstance(value, Dual) else {}


def chained(value: Value, *parts: tuple[Value, Value]) -> Value:
    """The chain rule. Each part is an operand, with the slope of the value in it."""
    slopes: dict[int, Value] = {}
    for operand, factor in parts:
        for variable, slope in slopes_of(operand).items():
            slopes[variable] = slopes.get(variable, 0.0) + factor * slope
    slopes = {variable: slope for variable, slope in slopes.items() if not is_zero(slope)}
    return Dual(value, slopes) if slopes else value


def differentiated(function: Callable[[Array], Array], point: Array) -> tuple[Array, Array]:
    """A function's values at a point, and its Jacobian there."""
    seeded = np.empty(len(point), dtype=object)
    for variable, value in enumerate(point):
        seeded[variable] = Dual(value, {variable: 1.0})
    results = function(seeded)
    values = np.empty(len(results), dtype=object)
    jacobian = np.full((len(results), len(point)), 0.0, dtype=object)
    for row, entry in enumerate(results):
        values[row] = value_of(entry)
        for variable, slope in slopes_of(entry).items():
            jacobian[row, variable] = slope
    return values, jacobian


def divide(dividend: Value, divisor: Value) -> Value:
    """Unlike Python's operator, it gives infinity or NaN for a number over zero."""
    if isinstance(dividend, Dual) or isinstance(divisor, Dual):
        quotient = divide(value_of(dividend), value_of(divisor))
        inverse = divide(1.0, value_of(divisor))
        return chained(quotient, (dividend, inverse), (divisor, -quotient * inverse))
    if is_number(dividend) and is_number(divisor):
        with np.errstate(all="ignore"):
            return float(np.divide(dividend, divisor))
    return dividend / divisor


def select(condition: Value, if_true: Value, if_false: Value) -> Value:
    """One of two values. The other may be undefined, and spoils neither the result nor its slopes."""
    if is_number(condition):
        return if_true if condition else if_false
    if isinstance(if_true, Dual) or isinstance(if_false, Dual):
        first, second = slopes_of(if_true), slopes_of(if_false)
        slopes = {k: select(condition, first.get(k, 0.0), second.get(k, 0.0)) for k in first | second}
        return Dual(select(condition, value_of(if_true), value_of(if_false)), slopes)
    if if_true is if_false or (is_number(if_true) and is_number(if_false) and if_true == if_false):
        return if_true
    kind = common_kind(if_true, if_false)
    if kind == "real" and is_number(if_true) and is_number(if_false) and _compares_doubles(condition):
        kind = "double"
    return condition.code.emit("select", (condition, converted(if_true, kind), converted(if_false, kind)), kind)


def _compares_doubles(condition: Node) -> bool:
    return any(type(operand) is Node and operand.kind == "double" for operand in condition.args)


def equal(left: Value, right: Value) -> Value:
    return left == right if is_number(left) and is_number(right) else operation("equal", left, right)


def unequal(left: Value, right: Value) -> Value:
    return left != right if is_number(left) and is_number(right) else operation("unequal", left, right)


def negation(condition: Value) -> Value:
    if is_number(condition):
        return not condition
    return condition.args[0] if condition.op == "not" else condition.code.emit("not", (condition,), "bool")


def rarely(condition: Value) -> Value:
    """The same condition, marked as one that the bound on rounding does not cover."""
    return condition if is_number(condition) else condition.code.emit("rare", (condition,), "bool")


def is_finite(value: Value) -> Value:
    return value.code.emit("finite", (value,), "bool") if type(value) is Node else bool(np.isfinite(value))


def is_nan(value: Value) -> Value:
    return unequal(value, value)


def all_of(conditions: Any) -> Value:
    result = True
    for condition in conditions:
        result = result & condition
    return result


def any_of(conditions: Any) -> Value:
    result = False
    for condition in conditions:
        result = result | condition
    return result


def sign(value: Value) -> Value:
    """It is NaN for NaN, and its slope is zero."""
    x = value_of(value)
    return select(x > 0, 1.0, select(x < 0, -1.0, x))


def maximum(left: Value, right: Value) -> Value:
    """It is NaN if either is. Where the two are equal, its slope is the mean of theirs."""
    a, b = value_of(left), value_of(right)
    larger = select(b > a, b, a) if is_number(b) else select((a > b) | is_nan(a), a, b)
    if not (isinstance(left, Dual) or isinstance(right, Dual)):
        return larger
    first, second = slopes_of(left), slopes_of(right)
    pairs = {k: (first.get(k, 0.0), second.get(k, 0.0)) for k in first | second}
    return Dual(larger, {k: select(a > b, p, select(a < b, q, (p + q) * 0.5)) for k, (p, q) in pairs.items()})


def minimum(left: Value, right: Value) -> Value:
    return -maximum(-left, -right)


def clip(value: Value, low: Value, high: Value) -> Value:
    """NaN stays NaN. An end that is infinite costs nothing."""
    if not (is_number(low) and np.isinf(low)):
        value = select(value_of(value) < low, low, value)
    if not (is_number(high) and np.isinf(high)):
        value = select(value_of(value) > high, high, value)
    return value


def call(name: str, *arguments: Value) -> Value:
    """A function of C's math library."""
    values = [value_of(argument) for argument in arguments]
    value: Value
    if all(map(is_number, values)):
        with np.errstate(all="ignore"):
            value = float(IN_NUMPY[name](*map(float, values)))
    else:
        value = operation(name, *values)
    varying = [(k, argument) for k, argument in enumerate(arguments) if isinstance(argument, Dual)]
    return chained(value, *((argument, _SLOPES[name][k](value, *values)) for k, argument in varying))


def power(base: Value, exponent: int) -> Value:
    """By squaring, which needs no library."""
    if isinstance(base, Dual):
        return chained(power(base.value, exponent), (base, exponent * power(base.value, exponent - 1)))
    if exponent < 0:
        return divide(1.0, power(base, -exponent))
    if exponent <= 1:
        return base if exponent else 1.0
    half = power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def _off_zero(x: Value, slope: Value) -> Value:
    """A root is infinitely steep at zero. It counts as flat there, so that a filter can leave an empty tank."""
    return select(equal(x, 0.0), 0.0, slope)


def _slope_of_power(value: Value, x: Value, exponent: Value) -> Value:
    slope = exponent * call("pow", x, exponent - 1)
    return slope if is_number(exponent) and exponent >= 1 else select(equal(x, 0.0) & (exponent < 1), 0.0, slope)


_SLOPES: dict[str, tuple[Callable[..., Value], ...]] = {  # in each argument, from the value and the arguments
    "sin": (lambda _, x: call("cos", x),),
    "cos": (lambda _, x: -call("sin", x),),
    "tan": (lambda value, _: 1 + value * value,),
    "asin": (lambda _, x: divide(1.0, call("sqrt", 1 - x * x)),),
    "acos": (lambda _, x: -divide(1.0, call("sqrt", 1 - x * x)),),
    "atan": (lambda _, x: divide(1.0, 1 + x * x),),
    "atan2": (lambda _, y, x: divide(x, x * x + y * y), lambda _, y, x: -divide(y, x * x + y * y)),
    "sinh": (lambda _, x: call("cosh", x),),
    "cosh": (lambda _, x: call("sinh", x),),
    "tanh": (lambda value, _: 1 - value * value,),
    "asinh": (lambda _, x: divide(1.0, call("sqrt", x * x + 1)),),
    "acosh": (lambda _, x: divide(1.0, call("sqrt", x * x - 1)),),
    "atanh": (lambda _, x: divide(1.0, 1 - x * x),),
    "exp": (lambda value, _: value,),
    "expm1": (lambda value, _: value + 1,),
    "log": (lambda _, x: divide(1.0, x),),
    "pow": (_slope_of_power, lambda value, x, _: _off_zero(x, value * call("log", x))),
    "sqrt": (lambda value, x: _off_zero(x, divide(0.5, value)),),
    "cbrt": (lambda value, x: _off_zero(x, divide(value, 3 * x)),),
    "fabs": (lambda _, x: sign(x),),
    "floor": (lambda *_: 0.0,),
    "rint": (lambda *_: 0.0,),
}
