"""Writes a function by running ordinary Python on the values of a program.

for i in code.loop("i", size):        # a loop of the program, or with `unrolled` one of Python's
    with code.when(x[i] < 0):
        x[i] = -x[i]
"""

from __future__ import annotations

import gc
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.program.graph.nodes import Node, Place, Value, converted, is_number, is_zero
from designkit.program.graph.pruning import pruned
from designkit.program.graph.statements import (
    Comment,
    Copy,
    Function,
    Loop,
    Statement,
    Store,
    When,
    flattened,
    written_by,
)
from designkit.program.graph.variables import Kind, Variable

_MOST_WRITTEN_OUT = 600  # products with the entries of one constant matrix; more take a loop
_ROWS_AT_ONCE = 8
_MOST_WRITTEN_OUT_IN_ALL = 2000  # the same for a product of two matrices


@dataclass(frozen=True, eq=False)
class Routine:
    """A function that is still to be written.

    `write` gets the `Code`, a `Buffer` for each array among the parameters and a value for each number. It may return
    a value.
    """

    name: str
    meaning: str
    parameters: tuple[Variable, ...]
    write: Callable[..., Value | None]


@dataclass(eq=False)
class Tracer:
    """Writes routines as functions, each once.

    Unless it is `general`, the model's coefficients are the nominal numbers. Nothing is stored in the members that are
    `omitted`, and so nothing is computed for them. Only code that is to be read is `commented`.
    """

    variables: Mapping[str, Variable]
    general: bool = False
    omitted: frozenset[str] = frozenset()
    commented: bool = False
    outlines: dict[str, tuple[Routine, list[Array]]] = field(default_factory=dict)
    _functions: dict[str, Function] = field(default_factory=dict)
    _constants: dict[tuple[Any, ...], Variable] = field(default_factory=dict)

    def function(self, routine: Routine) -> Function:
        if routine.name not in self._functions:
            code = Code(self)
            buffers = [Buffer(code, Place(parameter)) for parameter in routine.parameters]
            with _without_collecting():
                result = routine.write(code, *(buffer if buffer.shape else buffer[()] for buffer in buffers))
                body = pruned(code.body, result)
            self._functions[routine.name] = Function(routine.name, routine.meaning, routine.parameters, body, result)
        return self._functions[routine.name]

    def constant(self, variable: Variable) -> Variable:
        """The one that has the same name and numbers, so that functions share it."""
        assert variable.value is not None
        key = (variable.name, variable.storage, variable.shape, variable.value.tobytes())
        return self._constants.setdefault(key, variable)


@contextmanager
def _without_collecting() -> Iterator[None]:
    """So many new nodes would make Python search all of its memory for garbage, which takes longer than the tracing."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Code:
    """The body of one function, as it is being written. An operation that is already there is not repeated."""

    def __init__(self, tracer: Tracer) -> None:
        self.tracer = tracer
        self.body: list[Statement] = []
        self._computed: dict[tuple[Any, ...], Node] = {}
        # What each entry is known to hold here, by its variable and whether its place is fixed.
        self._held: dict[tuple[Variable, bool], dict[tuple[Value, ...], Value]] = {}

    def __getitem__(self, name: str) -> Buffer:
        """A member of the state or of the model."""
        variable = self.tracer.variables[name]
        if variable.storage == "model" and not self.tracer.general:
            variable = self.tracer.constant(replace(variable, storage="nominal"))
        return Buffer(self, Place(variable))

    def __contains__(self, name: str) -> bool:
        return name in self.tracer.variables and name not in self.tracer.omitted

    def scratch(self, name: str, *shape: int, kind: Kind = "real") -> Buffer:
        """A local array, whose entries must be written before they are read."""
        return Buffer(self, Place(Variable(name, shape, "scratch", kind)))

    def constant(self, name: str, value: Array, kind: Kind = "real", meaning: str = "") -> Buffer:
        variable = Variable(name, value.shape, "constant", kind, meaning, value)
        return Buffer(self, Place(self.tracer.constant(variable)))

    def local(self, name: str, values: Any, kind: Kind = "real") -> Buffer:
        """A local array that starts with these values."""
        buffer = self.scratch(name, *np.shape(values), kind=kind)
        buffer.assign(values)
        return buffer

    def array(self, name: str, values: Any, kind: Kind = "real") -> Buffer:
        """These values as an array that is only read: by a loop, or by a function."""
        if isinstance(values, Buffer):
            return values
        values = np.asarray(values, dtype=object)
        if all(map(is_number, values.flat)):
            return self.constant(name, values.astype(float), kind)
        source = self._source_of(values)
        return Buffer(self, Place(source)) if source and source.kind == kind else self.local(name, values, kind)

    def _source_of(self, values: Array) -> Variable | None:
        """The variable that holds just these values here, if there is one."""
        first = values.flat[0]
        if type(first) is not Node or first.op != "load" or (variable := first.args[0].variable).shape != values.shape:
            return None
        held = self._held.get((variable, True), {})
        is_read_only = variable.storage == "argument" and not variable.written

        def is_its_entry(index: tuple[int, ...], value: Value) -> bool:
            is_load = type(value) is Node and value.op == "load" and value.args[0] == Place(variable, index)
            return is_load and (is_read_only or held.get(index) is value)

        return variable if all(is_its_entry(*entry) for entry in np.ndenumerate(values)) else None

    def comment(self, text: str) -> None:
        if self.tracer.commented:
            self.body.append(Comment(text))

    def emit(self, op: str, args: tuple[Any, ...], kind: Kind) -> Node:
        key = (op, kind, *args)
        if op in ("add", "mul") and (swapped := self._computed.get((op, kind, args[1], args[0]))) is not None:
            return swapped
        if (node := self._computed.get(key)) is None:
            node = self._computed[key] = self._append(op, args, kind)
        return node

    def take_as_finite(self, values: Array) -> None:
        """From here to the end of the block, `is_finite` of these values costs nothing."""
        known: Any = True
        self._computed.update({("finite", "bool", value): known for value in values if type(value) is Node})

    def _append(self, op: str, args: tuple[Any, ...], kind: Kind) -> Node:
        node = Node(op, args, kind)
        node.code = self
        self.body.append(node)
        return node

    def load(self, place: Place) -> Value:
        variable = place.variable
        is_fixed = place.is_fixed
        if is_fixed and variable.is_constant:
            assert variable.value is not None
            return converted(variable.value[place.indices], variable.kind)
        held = self._held.setdefault((variable, is_fixed), {})
        if place.indices not in held:
            held[place.indices] = self._append("load", (place,), variable.kind)
        return held[place.indices]

    def store(self, place: Place, value: Value) -> None:
        variable = place.variable
        value = converted(value, variable.kind)
        held = self._held.get((variable, True), {}).get(place.indices)
        is_there = held is value or (is_number(held) and is_number(value) and held == value)
        if is_there or (variable.storage == "state" and variable.name in self.tracer.omitted):
            return
        if place.is_fixed and (variable.storage == "scratch" or is_number(value)):
            self.body.append(Store(place, value))
            self._held.pop((variable, False), None)
            self._held.setdefault((variable, True), {})[place.indices] = value
        else:
            self._write(Store(place, value))

    def copy(self, target: Buffer, source: Buffer) -> None:
        self._write(Copy(target.place.variable, source.place.variable))

    def _write(self, statement: Statement) -> None:
        self.body.append(statement)
        self._forget(statement)

    def _forget(self, statement: Statement) -> None:
        """What was known of the entries that this statement may write."""
        for variable, index in written_by(statement):
            self._held.pop((variable, False), None)
            if index:
                self._held.get((variable, True), {}).pop(index, None)
            else:
                self._held.pop((variable, True), None)

    def call(self, routine: Routine, *arguments: Any, inline: bool = False) -> Value:
        """Call a routine, or write its statements here. An array that it only reads may be given by its values."""
        passed = [
            self.array(parameter.name, value, parameter.kind) if parameter.shape else converted(value, parameter.kind)
            for parameter, value in zip(routine.parameters, arguments, strict=True)
        ]
        if inline:
            return routine.write(self, *passed)
        function = self.tracer.function(routine)
        args = (function, *(value.place if isinstance(value, Buffer) else value for value in passed))
        kind = function.result.kind if type(function.result) is Node else "int"
        if function.is_pure:
            return self.emit("call", args, kind)
        node = self._append("call", args, kind)
        self._forget(node)
        return node

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        """Statements that run only where the condition holds. A value that they compute is not known after them."""
        if is_number(condition) and condition:
            yield
            return
        with self._block(repeats=False) as body:
            yield
        if not is_number(condition):
            self._close(When(condition, body))

    def loop(
        self,
        name: str,
        stop: Value,
        start: Value = 0,
        *,
        unrolled: bool = False,
        backwards: bool = False,
        proceed: Buffer | None = None,
    ) -> Iterator[Value]:
        """The counter of a loop, for a `for` statement. What one turn leaves for the next must be in an array."""
        is_known = is_number(stop) and is_number(start)
        if is_known and (unrolled or (stop - start <= 1 and proceed is None)):
            yield from reversed(range(start, stop)) if backwards else range(start, stop)
            return
        counter = Node("counter", (), "int", name)
        counter.code = self
        with self._block(repeats=True) as body:
            yield counter
        self._close(Loop(counter, start, stop, backwards, None if proceed is None else proceed.place.variable, body))

    @contextmanager
    def _block(self, repeats: bool) -> Iterator[list[Statement]]:
        outer_body = self.body
        outer_held = self._held
        outer_count = len(self._computed)
        self.body = []
        self._held = {} if repeats else {key: dict(held) for key, held in outer_held.items()}
        yield self.body
        self.body = outer_body
        self._held = outer_held
        while len(self._computed) > outer_count:
            self._computed.popitem()

    def _close(self, block: When | Loop) -> None:
        self.body.append(block)
        for statement in flattened(block.body):
            self._forget(statement)

    def product(self, matrix: Buffer | Array, other: Buffer | Array, name: str = "product") -> Array:
        """A matrix times a vector or a matrix: written out without its zeros, or by loops where that is too long."""
        columns = other.shape[1:]
        entries = None if isinstance(matrix, Buffer) and not matrix.is_constant else _values(matrix)
        count = math.prod(matrix.shape) if entries is None else _nonzeros(entries)
        most = 4 if entries is None else _MOST_WRITTEN_OUT
        if count * math.prod(columns) <= (_MOST_WRITTEN_OUT_IN_ALL if columns else most):
            return _sparse_product(_values(matrix), _values(other))
        left = self.array(f"{name}_left", matrix)
        right = self.array(f"{name}_right", other)
        total = self.scratch(name, len(left), *columns)
        at_once = _ROWS_AT_ONCE if count > _MOST_WRITTEN_OUT else 1
        whole, rest = divmod(len(left), at_once)
        for block in self.loop("i", whole):
            self._multiply_rows(left, right, total, [block * at_once + row for row in range(at_once)])
        if rest:
            self._multiply_rows(left, right, total, range(len(left) - rest, len(left)))
        return total.values()

    def _multiply_rows(self, left: Buffer, right: Buffer, total: Buffer, rows: Sequence[Value]) -> None:
        """Several sums at once need not wait for one another."""
        sums = self.scratch("sum", len(rows))
        for column in ([k] for k in self.loop("k", right.shape[1])) if right.shape[1:] else [[]]:
            sums.assign(0.0)
            for j in self.loop("j", len(right)):
                for place, i in enumerate(rows):
                    sums[place] += left[i, j] * right[(j, *column)]
            for place, i in enumerate(rows):
                total[(i, *column)] = sums[place]


class Buffer:
    """A variable, or a part of one, as the code reads and writes it."""

    def __init__(self, code: Code, place: Place) -> None:
        self.code = code
        self.place = place
        self.shape = place.variable.shape[len(place.indices) :]

    @property
    def is_constant(self) -> bool:
        return self.place.variable.is_constant

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Value]:
        return iter(self.values())

    def part(self, *index: Value) -> Buffer:
        """A row, or the entries from one on, to pass to a function."""
        positions = (position if type(position) is Node else int(position) for position in index)
        return Buffer(self.code, Place(self.place.variable, (*self.place.indices, *positions)))

    def __getitem__(self, index: Any) -> Value:
        return self.code.load(self._entry(index))

    def __setitem__(self, index: Any, value: Value) -> None:
        self.code.store(self._entry(index), value)

    def _entry(self, index: Any) -> Place:
        positions = index if isinstance(index, tuple) else (index,)
        variable, indices = self.place
        for position, length in zip(positions, self.shape or (1,) * len(positions), strict=True):
            if type(position) is not Node and not 0 <= position < length:
                raise IndexError(f"`{variable.name}` has no entry {position}.")
            indices += (position if type(position) is Node else int(position),)
        return Place(variable, indices)

    def values(self) -> Array:
        """Every entry, as it is here."""
        variable = self.place.variable
        if variable.is_constant and not self.place.indices:
            assert variable.value is not None
            return variable.value
        found = np.empty(self.shape, dtype=object)
        for index in np.ndindex(self.shape):
            found[index] = self[index]
        return found

    def assign(self, values: Any) -> None:
        """Write every entry."""
        for index, value in np.ndenumerate(np.broadcast_to(np.asarray(values, dtype=object), self.shape)):
            self[index] = value

    def fill(self, value: Value, index: tuple[Value, ...] = ()) -> None:
        """Write one value to every entry, by loops where they are many."""
        if len(index) == len(self.shape):
            self[index] = value
            return
        for position in self.code.loop("ijk"[len(index)], self.shape[len(index)], unrolled=math.prod(self.shape) <= 4):
            self.fill(value, (*index, position))


def vector(values: Sequence[Value]) -> Array:
    """An array of values, with which NumPy computes."""
    array = np.empty(len(values), dtype=object)
    array[:] = values
    return array


def named(name: str, values: Any) -> Any:
    """The same values, which the printed code calls by this name and their indices."""
    for index, value in np.ndenumerate(np.asarray(values, dtype=object)):
        node = value.args[0] if type(value) is Node and value.op == "neg" else value
        if type(node) is Node and not node.name and node.op != "load":
            node.name = "_".join([name if node is value else f"minus_{name}", *map(str, index)])
    return values


def _values(operand: Buffer | Array) -> Array:
    return operand.values() if isinstance(operand, Buffer) else operand


def _nonzeros(matrix: Array) -> int:
    return int(np.count_nonzero(matrix)) if matrix.dtype != object else sum(not is_zero(entry) for entry in matrix.flat)


def _sparse_product(left: Array, right: Array) -> Array:
    total = np.full((len(left), *right.shape[1:]), 0.0, dtype=object)
    rows = right.astype(object)
    for i, row in enumerate(left.tolist()):
        for j, entry in enumerate(row):
            if not is_zero(entry):
                total[i] = total[i] + rows[j] * entry
    return total
