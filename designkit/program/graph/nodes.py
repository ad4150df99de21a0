"""The values of a program. Python's operators on them add operations to the function that is being written.

A value is a `Node`, or a plain number where it is known beforehand. So one formula serves both, and NumPy arrays of
objects give the matrix algebra. Terms that are zero and factors that are one leave no trace.
"""

from __future__ import annotations

from enum import IntFlag
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from designkit.program.graph.variables import Kind, Variable

if TYPE_CHECKING:
    from typing import Protocol

    class Emitter(Protocol):
        def emit(self, op: str, args: tuple[Any, ...], kind: Kind) -> Node: ...


Value: TypeAlias = Any
"""A `Node` or a number. Formulas that are differentiated also get a `Dual`."""

ARITHMETIC = {"add": "+", "sub": "-", "mul": "*", "div": "/", "rem": "%", "bit_or": "|", "bit_and": "&"}
COMPARISONS = {"less": "<", "at_most": "<=", "equal": "==", "unequal": "!="}
LIBRARY = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("exp", "expm1", "log", "pow", "sqrt", "cbrt", "fabs", "floor", "rint"),
)
"""The functions of C's math library that a program may call."""

_FLOATS = ("real", "double")
_NUMBERS = (int, float, np.number, np.bool_)


class Place(NamedTuple):
    """An entry of a variable; or, with fewer indices than it has axes, the part that starts there."""

    variable: Variable
    indices: tuple[Value, ...] = ()

    @property
    def is_fixed(self) -> bool:
        """Whether the entry is known before the program runs."""
        return Node not in map(type, self.indices)


class Node:
    """One operation and its result. `name` is what the printed code calls it, if it deserves a name.

    Beside `ARITHMETIC`, `COMPARISONS` and `LIBRARY`, `op` is one of neg, and, or, not, rare, select, finite, convert,
    load, call and counter.
    """

    __slots__ = ("args", "code", "kind", "name", "op")
    code: Emitter

    def __init__(self, op: str, args: tuple[Any, ...], kind: Kind, name: str = "") -> None:
        self.op = op
        self.args = args
        self.kind = kind
        self.name = name

    def __bool__(self) -> bool:
        raise TypeError("A value of the program is not known until it runs. Use `select` or `when`.")

    def __add__(self, other: Value) -> Value:
        return _sum(self, other) if _is_scalar(other) else NotImplemented

    def __radd__(self, other: Value) -> Value:
        return _sum(other, self) if _is_scalar(other) else NotImplemented

    def __sub__(self, other: Value) -> Value:
        return _difference(self, other) if _is_scalar(other) else NotImplemented

    def __rsub__(self, other: Value) -> Value:
        return _difference(other, self) if _is_scalar(other) else NotImplemented

    def __mul__(self, other: Value) -> Value:
        return _product(self, other) if _is_scalar(other) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, other: Value) -> Value:
        return _quotient(self, other) if _is_scalar(other) else NotImplemented

    def __rtruediv__(self, other: Value) -> Value:
        return _quotient(other, self) if _is_scalar(other) else NotImplemented

    def __mod__(self, other: int) -> Value:
        """Of integers that are not negative."""
        return operation("rem", self, other)

    def __neg__(self) -> Value:
        return self.args[0] if self.op == "neg" else operation("neg", self)

    def __lt__(self, other: Value) -> Value:
        return operation("less", self, other)

    def __le__(self, other: Value) -> Value:
        return operation("at_most", self, other)

    def __gt__(self, other: Value) -> Value:
        return operation("less", other, self)

    def __ge__(self, other: Value) -> Value:
        return operation("at_most", other, self)

    def __and__(self, other: Value) -> Value:
        if self.kind != "bool":
            return operation("bit_and", self, other)
        if type(other) is Node:
            return self.code.emit("and", (self, other), "bool")
        return self if other else False

    def __or__(self, other: Value) -> Value:
        if self.kind != "bool":
            return operation("bit_or", self, other) if type(other) is Node or other else self
        if type(other) is Node:
            return self.code.emit("or", (self, other), "bool")
        return True if other else self

    __rand__ = __and__
    __ror__ = __or__


def is_number(value: Value) -> bool:
    """Whether it is known before the program runs."""
    return isinstance(value, _NUMBERS)


def is_zero(value: Value) -> bool:
    return type(value) is not Node and is_number(value) and bool(value == 0)


def converted(value: Value, kind: Kind) -> Value:
    """The value as this kind. A float becomes an integer by dropping its fraction."""
    if type(value) is Node:
        return value if value.kind == kind else value.code.emit("convert", (value,), kind)
    if kind in _FLOATS:
        return float(value)
    if kind == "bool":
        return bool(value)
    return value if isinstance(value, IntFlag) else int(value)  # a bit keeps its name


def common_kind(*values: Value) -> Kind:
    """A double stays one until it meets a real. So what depends on the clock alone keeps all of its digits."""
    kinds = {value.kind for value in values if type(value) is Node}
    if "real" in kinds:
        return "real"
    if "double" in kinds:
        return "double"
    if any(isinstance(value, float) for value in values):
        return "real"
    return "count" if "count" in kinds else "int"


def operation(op: str, *operands: Value) -> Node:
    """An operation of which at least one operand is a node."""
    node = operands[0] if type(operands[0]) is Node else operands[-1]
    kind = "real" if node.kind == "real" else common_kind(*operands)
    if kind not in _FLOATS and (op == "div" or op in LIBRARY):
        kind = "real"
    args = tuple([converted(operand, kind) for operand in operands])
    return node.code.emit(op, args, "bool" if op in COMPARISONS else kind)


def _is_scalar(value: Value) -> bool:
    return type(value) is Node or isinstance(value, _NUMBERS)


def _is_negated(value: Value) -> bool:
    """Signs move outwards, which changes no digit, so that sums read as they would be written."""
    return value.op == "neg" if type(value) is Node else bool(value < 0)


def _are_plain(left: Value, right: Value) -> bool:
    """Most operations are on two real nodes without a sign, and need none of the rules below."""
    return type(left) is type(right) is Node and left.kind == right.kind == "real" and left.op != "neg" != right.op


def _sum(left: Value, right: Value) -> Value:
    if _are_plain(left, right):
        return left.code.emit("add", (left, right), "real")
    if is_zero(right):
        return left
    if is_zero(left):
        return right
    if _is_negated(right):
        return _difference(left, -right)
    if _is_negated(left):
        return _difference(right, -left)
    return operation("add", left, right)


def _difference(left: Value, right: Value) -> Value:
    if _are_plain(left, right):
        return left.code.emit("sub", (left, right), "real")
    if is_zero(right):
        return left
    if is_zero(left):
        return -right
    if _is_negated(right):
        return _sum(left, -right)
    return operation("sub", left, right)


def _product(node: Node, factor: Value) -> Value:
    if _are_plain(node, factor):
        return node.code.emit("mul", (node, factor), "real")
    if type(factor) is not Node:
        if factor == 0:
            return 0.0 if node.kind in _FLOATS else factor
        if factor == 1:
            return node
    if _is_negated(factor):
        return -_product(node, -factor)
    if node.op == "neg":
        return -_product(node.args[0], factor)
    return operation("mul", node, factor) if type(factor) is Node else operation("mul", factor, node)


def _quotient(dividend: Value, divisor: Value) -> Value:
    if is_zero(dividend):
        return 0.0
    if is_number(divisor) and divisor == 1:
        return dividend
    return operation("div", dividend, divisor)
