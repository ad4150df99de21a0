"""A function as plain data. No statement is text, so every back end and every pass reads all of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, NoReturn, TypeAlias

from designkit.program.graph.nodes import Node, Place, Value
from designkit.program.graph.variables import Variable


class Store(NamedTuple):
    place: Place
    value: Value


class Copy(NamedTuple):
    """Every entry of one array goes to another of the same shape."""

    target: Variable
    source: Variable


class When(NamedTuple):
    condition: Node
    body: list["Statement"]


class Loop(NamedTuple):
    """The counter takes each value from `start` up to `stop`, but not `stop` itself; the last first if `backwards`.

    With a flag to `proceed` by, the loop ends early once that is false.
    """

    counter: Node
    start: Value
    stop: Value
    backwards: bool
    proceed: Variable | None
    body: list["Statement"]


class Comment(NamedTuple):
    """For readers of the printed code. It may hold a user's text, so code that the product runs leaves it out."""

    text: str


Statement: TypeAlias = Node | Store | Copy | When | Loop | Comment
"""A node stands at the place where it is computed."""


@dataclass(frozen=True, eq=False)
class Function:
    """A call's node has the function and then its arguments: a `Place` for each array, and a value for each number."""

    name: str
    meaning: str
    parameters: tuple[Variable, ...]
    body: list[Statement]
    result: Value | None

    @cached_property
    def callees(self) -> list["Function"]:
        """Every function that it needs, each after those that it needs in turn."""
        calls = [node.args[0] for node in flattened(self.body) if type(node) is Node and node.op == "call"]
        return list(dict.fromkeys(needed for callee in dict.fromkeys(calls) for needed in (*callee.callees, callee)))

    @cached_property
    def variables(self) -> list[Variable]:
        """Those that its own statements name."""
        return list(dict.fromkeys(variable for statement in flattened(self.body) for variable in named_in(statement)))

    @cached_property
    def shared(self) -> frozenset[Variable]:
        """The members of the state and the model that it or its callees use."""
        used = (variable for function in (self, *self.callees) for variable in function.variables)
        return frozenset(variable for variable in used if variable.storage in ("state", "model"))

    @cached_property
    def changed(self) -> frozenset[Variable]:
        """Those of them that it or its callees write."""
        places = (place for statement in flattened(self.body) for place in written_by(statement))
        return self.shared.intersection(place.variable for place in places)

    @cached_property
    def is_pure(self) -> bool:
        """Whether it takes only numbers, and does nothing but return one."""
        return not self.shared and not any(parameter.shape for parameter in self.parameters)

    @cached_property
    def work(self) -> int:
        """About how many statements one call runs. A loop whose length is not known counts as two turns."""
        return _work(self.body)

    @cached_property
    def length(self) -> int:
        """The number of its statements and its callees'."""
        return sum(1 for function in (self, *self.callees) for _ in flattened(function.body))


def _work(statements: Sequence[Statement]) -> int:
    total = len(statements)
    for statement in statements:
        if isinstance(statement, Loop):
            known = type(statement.start) is int and type(statement.stop) is int and statement.proceed is None
            total += _work(statement.body) * (statement.stop - statement.start if known else 2)
        elif isinstance(statement, When):
            total += _work(statement.body)
        elif isinstance(statement, Node) and statement.op == "call":
            total += statement.args[0].work
    return total


def flattened(statements: Sequence[Statement]) -> Iterator[Statement]:
    """Each statement, followed by any that it holds."""
    for statement in statements:
        yield statement
        if type(statement) is When or type(statement) is Loop:
            yield from flattened(statement.body)


def operands(statement: Statement) -> list[Node]:
    """The nodes that a statement reads, without those of its body."""
    found = []
    for part in statement.args if isinstance(statement, Node) else statement:
        if type(part) is Node:
            found.append(part)
        elif type(part) is Place:
            found += [position for position in part.indices if type(position) is Node]
    return found


def named_in(statement: Statement) -> list[Variable]:
    parts = statement.args if isinstance(statement, Node) else statement
    return [part.variable if type(part) is Place else part for part in parts if type(part) in (Place, Variable)]


def written_by(statement: Statement) -> list[Place]:
    """A place without indices stands for any entry of its variable."""
    if isinstance(statement, Node):
        if statement.op != "call":
            return []
        function, *arguments = statement.args
        passed = [place for parameter, place in zip(function.parameters, arguments, strict=True) if parameter.written]
        return [*(Place(place.variable) for place in passed), *map(Place, function.changed)]
    if isinstance(statement, Store):
        return [statement.place if statement.place.is_fixed else Place(statement.place.variable)]
    return [Place(statement.target)] if isinstance(statement, Copy) else []


def unknown(statement: Statement) -> NoReturn:
    """No pass may skip what it cannot read."""
    name = statement.op if isinstance(statement, Node) else type(statement).__name__
    raise NotImplementedError(f"This pass does not know the operation `{name}`.")
