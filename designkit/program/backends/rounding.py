"""Runs a linear program on bounds in place of numbers, to find what each of its roundings can do.

A value has a bound on its size, a bound on the error that it has gathered, and perhaps its exact linear form. Where
a value is stored in the state or used twice, its error is `settled`: that becomes an unknown of its own, which the
forms follow exactly from there on. The bounds hold with or without fused multiply-add, and where subnormal numbers
are flushed to zero.

Every signal is taken to be finite, and no condition that the program calls `rare` to hold. Any other operation that
is not linear raises NotImplementedError once it bears on the estimate.
"""

import math
import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from flint import arb, fmpq, fmpq_mat

from designkit.core.aliases import Precision
from designkit.program.graph.nodes import Node, Place, Value
from designkit.program.graph.statements import (
    Comment,
    Copy,
    Function,
    Loop,
    Statement,
    Store,
    When,
    flattened,
    operands,
    unknown,
)
from designkit.program.graph.variables import Variable
from designkit.program.number_format import roundoff, stored
from designkit.program.sums import ACCUMULATE

_ON_INTEGERS: dict[str, Callable[..., Any]] = {"add": operator.add, "sub": operator.sub, "mul": operator.mul}
_ON_INTEGERS |= {"less": operator.lt, "at_most": operator.le, "equal": operator.eq, "unequal": operator.ne}
_ON_INTEGERS |= {"bit_or": operator.or_, "or": operator.or_, "bit_and": operator.and_, "and": operator.and_}
_ON_INTEGERS |= {"rem": operator.mod, "neg": operator.neg, "not": operator.not_}
_SUMS = ("estimate", "delayed", "integral")


class Bounded(NamedTuple):
    """`error` is None where it is settled. A value that is `bare` may stand for one times a coefficient of 1."""

    size: arb
    error: arb | None = None
    form: Any = None
    bare: bool = False


class Unreadable(NamedTuple):
    """What an operation gave that the bound cannot follow."""

    operation: str


Cells = dict[tuple[int, ...], Any]


class RoundingRun:
    """With a `width`, values have forms of so many columns; the last of the first `known` stands for the number 1."""

    def __init__(self, precision: Precision, compensated: bool, known: int = 0, width: int = 0) -> None:
        self.state: dict[str, Cells] = {}
        self.errors: list[arb] = []  # those that were settled, in order
        self.estimates: list[tuple[int, Bounded]] = []  # each entry that was stored in the estimate, with its index
        self.largest = arb(0)
        self.settles = True
        self.predicts = False
        self._precision = precision
        self._compensated = compensated
        self._known = known
        self._width = width
        self._unit = arb(roundoff(precision))
        self._slip = arb(2 * roundoff("float64"))  # the design's own floats are rounded too
        self._tiny = arb(float(np.finfo(precision).tiny))

    def column(self, index: int) -> Any:
        if not self._width:
            return None
        form = fmpq_mat(1, self._width)
        form[0, index] = 1
        return form

    def signal(self, size: arb, column: int) -> Bounded:
        """An argument, which was rounded on its way in."""
        return self._inexact(Bounded(size, None, self.column(column)), size * self._unit + self._tiny)

    def call(self, function: Function, arguments: Sequence[Any]) -> Any:
        """An array is passed as its cells and the index at which it starts."""
        if function.name == ACCUMULATE.name:
            return self._accumulate(*arguments)
        frame = _Frame(self, function, dict(zip(function.parameters, arguments, strict=True)))
        frame.run(function.body)
        return None if function.result is None else frame.value(function.result)

    def _inexact(self, value: Bounded, error: arb) -> Bounded:
        size = value.size + error
        self.largest = max(self.largest, size.upper())
        return Bounded(size, error + (value.error or 0), value.form)

    def rounded(self, value: Bounded) -> Bounded:
        return self._inexact(value, value.size * self._unit + self._tiny)

    def settled(self, value: Any) -> Any:
        if not isinstance(value, Bounded) or value.error is None or not self.settles:
            return value
        column = self.column(self._known + len(self.errors))
        self.errors.append(value.error)
        return Bounded(value.size, None, None if column is None else value.form + column, value.bare)

    def loaded(self, name: str, value: Any) -> Any:
        """A compensated sum is read without its carry."""
        if not isinstance(value, Bounded) or name not in (*_SUMS, "held", "last_input", "past"):
            return value
        is_partial = name in _SUMS and self._compensated
        return (self._inexact(value, value.size * self._unit) if is_partial else value)._replace(bare=True)

    def constant(self, value: Any) -> Bounded:
        if isinstance(value, Bounded):
            return value
        one = self.column(self._known - 1)
        size = arb(abs(value))
        exact = Bounded(size, None, None if one is None else one * fmpq(*float(value).as_integer_ratio()))
        return self._inexact(exact, size * self._unit + self._tiny) if value else exact

    def scaled(self, factor: float, value: Bounded) -> Bounded:
        kept = arb(float(stored(np.array(factor), self._precision)))
        slip = abs(kept - factor) + abs(factor) * self._slip + (self._tiny if abs(kept) < self._tiny else 0)
        error = value.error or arb(0)
        form = None if value.form is None else value.form * fmpq(*factor.as_integer_ratio())
        return self.rounded(Bounded(abs(kept) * value.size, abs(kept) * error + slip * (value.size + error), form))

    def negated(self, value: Bounded) -> Bounded:
        return value._replace(form=None if value.form is None else -value.form)

    def summed(self, left: Bounded, right: Bounded) -> Bounded:
        return self.rounded(self._exact_sum(left, right))

    def _exact_sum(self, left: Bounded, right: Bounded) -> Bounded:
        error = sum((term.error or arb(0)) + term.size * self._slip * int(term.bare) for term in (left, right))
        return Bounded(left.size + right.size, error, None if left.form is None else left.form + right.form)

    def _accumulate(self, total: tuple[Cells, tuple[int, ...]], carry: Any, change: Any) -> None:
        cells, index = total
        if isinstance(change, Unreadable):
            cells[index] = change
            return
        before, change = self.constant(cells[index]), self.constant(change)
        exact = self._exact_sum(before._replace(bare=self.predicts), change)
        self.keep(cells, index, self._inexact(exact, (change.size + 2 * self._unit * before.size) * self._unit))

    def keep(self, cells: Cells, index: tuple[int, ...], value: Any) -> None:
        """Store it in a member of the state."""
        cells[index] = value = self.settled(value)
        if cells is self.state["estimate"]:
            self.estimates.append((index[0], self.constant(readable(value))))


def readable(value: Any) -> Any:
    if isinstance(value, Unreadable):
        raise NotImplementedError(f"The bound on rounding cannot follow the operation `{value.operation}`.")
    return value


class _Frame:
    """One call of a function."""

    def __init__(self, run: RoundingRun, function: Function, arguments: dict[Variable, Any]) -> None:
        self._run = run
        self._arguments = arguments
        self._scratch: dict[Variable, Cells] = {}
        self._values: dict[Node, Any] = {}
        statements = list(flattened(function.body))
        self._uses = Counter(operand for statement in statements for operand in operands(statement))
        self._in_place = {part.value: part.place for part in statements if isinstance(part, Store)}

    def value(self, value: Value) -> Any:
        if type(value) is Node:
            return self._values[value]
        return Unreadable("NaN") if isinstance(value, float) and not math.isfinite(value) else value

    def run(self, body: Sequence[Statement]) -> None:
        for statement in body:
            if isinstance(statement, Node):
                value = self._operation(statement)
                self._values[statement] = self._run.settled(value) if self._uses[statement] > 1 else value
            elif isinstance(statement, Store):
                self._store(statement.place, self.value(statement.value))
            elif isinstance(statement, When):
                if readable(self._values[statement.condition]):
                    self.run(statement.body)
            elif isinstance(statement, Loop) and statement.proceed is None:
                counts = range(readable(self.value(statement.start)), readable(self.value(statement.stop)))
                for count in reversed(counts) if statement.backwards else counts:
                    self._values[statement.counter] = count
                    self.run(statement.body)
            elif isinstance(statement, Copy):
                for index in np.ndindex(statement.target.shape):
                    self._store(Place(statement.target, index), self._load(Place(statement.source, index)))
            elif not isinstance(statement, Comment):
                unknown(statement)

    def _located(self, place: Place) -> tuple[Cells, tuple[int, ...]]:
        variable = place.variable
        index = tuple(readable(self.value(position)) for position in place.indices)
        if variable.storage == "argument":
            cells, start = self._arguments[variable]
            return cells, (start[-1] + index[0],) if start and index else start or index
        if variable.storage == "state":
            return self._run.state[variable.name], index
        if variable.is_constant and variable not in self._scratch:
            assert variable.value is not None
            self._scratch[variable] = {entry: float(value) for entry, value in np.ndenumerate(variable.value)}
        return self._scratch.setdefault(variable, {}), index

    def _load(self, place: Place) -> Any:
        variable = place.variable
        if variable.storage == "argument" and not variable.shape:
            return self._arguments[variable]
        cells, index = self._located(place)
        value = cells.get(index, Unreadable(f"load of {variable.name}"))
        return self._run.loaded(variable.name, value) if variable.storage == "state" else value

    def _store(self, place: Place, value: Any) -> None:
        cells, index = self._located(place)
        if place.variable.storage == "state":
            self._run.keep(cells, index, value)
        else:
            cells[index] = value

    def _operation(self, node: Node) -> Any:
        if node.op == "load":
            return self._load(node.args[0])
        if node.op == "call":
            passed = [self._located(part) if type(part) is Place else self.value(part) for part in node.args[1:]]
            return self._run.call(node.args[0], passed)
        values = list(map(self.value, node.args))
        if node.op == "rare":
            return False
        if node.op == "select" and not isinstance(values[0], Unreadable):
            return values[1] if values[0] else values[2]
        if lost := [value for value in values if isinstance(value, Unreadable)]:
            return lost[0]
        if node.op == "finite":
            return True
        if not any(isinstance(value, Bounded | float) for value in values) and node.op in _ON_INTEGERS:
            return _ON_INTEGERS[node.op](*values)
        return self._arithmetic(node, values)

    def _arithmetic(self, node: Node, values: list[Any]) -> Any:
        run = self._run
        if node.op == "neg":
            return run.negated(run.constant(values[0]))
        if node.op == "mul" and (factors := [value for value in values if isinstance(value, float)]):
            other = values[1] if values[0] is factors[0] else values[0]
            return run.scaled(factors[0], run.constant(other)) if factors[0] and other != 0 else 0.0
        if node.op not in ("add", "sub"):
            return Unreadable(node.op)
        left, right = map(run.constant, values)
        right = run.negated(right) if node.op == "sub" else right
        if not isinstance(values[0], Bounded) and values[0] == 0:
            return right
        if not isinstance(values[1], Bounded) and values[1] == 0:
            return left
        if not run.predicts and node in self._in_place:  # a correction is added to a value as it is
            left, right = (
                term._replace(bare=False) if _loads(arg, self._in_place[node]) else term
                for term, arg in zip((left, right), node.args, strict=True)
            )
        return run.summed(left, right)


def _loads(value: Value, place: Place) -> bool:
    return type(value) is Node and value.op == "load" and value.args[0] == place
