"""Which values of a function get a line and a name of their own, and which are written where they are used."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from designkit.program.graph.nodes import Node, Place
from designkit.program.graph.statements import Function, Loop, Statement, When, operands, written_by
from designkit.program.graph.variables import Variable

_LONGEST_EXPRESSION = 24  # operations


@dataclass(eq=False)
class _Span:
    """A loop, by the position of its last statement."""

    end: int = 0


class _Use(NamedTuple):
    user: Statement | None  # None for the function's result
    position: int
    loops: tuple[_Span, ...]


@dataclass
class Layout:
    """`names` has the values and the local arrays, and `sizes` the operations in each expression that is inlined."""

    function: Function
    taken: set[str]
    names: dict[Node | Variable, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._statements: list[tuple[Statement, tuple[_Span, ...]]] = []
        self._uses: dict[Node, list[_Use]] = defaultdict(list)
        self._writes: dict[Variable, list[tuple[int, Place]]] = defaultdict(list)
        self._survey(self.function.body, ())
        if type(self.function.result) is Node:
            self._uses[self.function.result].append(_Use(None, len(self._statements), ()))
        self._counts: dict[str, int] = defaultdict(int)
        self.taken = self.taken | {parameter.name for parameter in self.function.parameters}
        self.taken |= {loop.counter.name for loop, _ in self._statements if isinstance(loop, Loop)}
        for variable in self.function.variables:
            if variable.storage == "scratch":
                self.names[variable] = self._fresh(variable.name)
        self._name(self._inlined())
        self._name_counters(self.function.body, ())

    def is_used(self, node: Node) -> bool:
        return bool(self._uses[node])

    def _survey(self, body: Sequence[Statement], loops: tuple[_Span, ...]) -> None:
        for statement in body:
            position = len(self._statements)
            self._statements.append((statement, loops))
            inner = (*loops, _Span()) if isinstance(statement, Loop) else loops  # a bound is read at every turn
            for operand in operands(statement):
                self._uses[operand].append(_Use(statement, position, inner))
            for place in written_by(statement):
                self._writes[place.variable].append((position, place))
            if isinstance(statement, When | Loop):
                self._survey(statement.body, inner)
            if isinstance(statement, Loop):
                inner[-1].end = len(self._statements)

    def _inlined(self) -> set[Node]:
        """An operation with one use; and a load, unless its place is written before the last line that reads it."""
        inlined = self._short_operations()
        latest: dict[int, int] = {}  # by a statement's identity, the last position at which it is evaluated
        for position, (statement, loops) in reversed(list(enumerate(self._statements))):
            latest[id(statement)] = position
            if not isinstance(statement, Node) or not self._uses[statement]:
                continue
            last = max(
                use.loops[len(loops)].end if len(use.loops) > len(loops) else latest.get(id(use.user), use.position)
                for use in self._uses[statement]
            )
            if statement.op == "load" and not self._is_written(statement.args[0], position, last):
                inlined.add(statement)
            if statement in inlined:
                latest[id(statement)] = last
        return inlined

    def _short_operations(self) -> set[Node]:
        sizes: dict[Node, int] = {}
        for statement, loops in self._statements:
            if not isinstance(statement, Node) or statement.op == "load" or statement.name:
                continue
            uses = self._uses[statement]
            size = 1 + sum(sizes.get(operand, 0) for operand in operands(statement))
            has_effects = statement.op == "call" and not statement.args[0].is_pure
            if len(uses) == 1 and uses[0].loops == loops and size <= _LONGEST_EXPRESSION and not has_effects:
                sizes[statement] = size
        return set(sizes)

    def _is_written(self, place: Place, after: int, before: int) -> bool:
        return any(
            after < position < before
            and (not written.indices or not place.is_fixed or written.indices == place.indices)
            for position, written in self._writes[place.variable]
        )

    def _name(self, inlined: set[Node]) -> None:
        for statement, _ in self._statements:
            if isinstance(statement, Node) and statement not in inlined and self._uses[statement]:
                self.names[statement] = self._fresh(statement.name or _default_name(statement))

    def _name_counters(self, body: Sequence[Statement], outer: tuple[str, ...]) -> None:
        for statement in body:
            if isinstance(statement, Loop):
                name = statement.counter.name
                self.names[statement.counter] = self._fresh(name) if name in outer else name
                self._name_counters(statement.body, (*outer, name))
            elif isinstance(statement, When):
                self._name_counters(statement.body, outer)

    def _fresh(self, wanted: str) -> str:
        name = wanted
        while name in self.taken or name == "t":
            self._counts[wanted] += 1
            number = self._counts[wanted]
            name = f"t{number}" if wanted == "t" else f"{wanted}{'_v' * wanted[-1].isdigit()}{number + 1}"
        self.taken.add(name)
        return name


def _default_name(node: Node) -> str:
    """A load that needs a name is the value from before a later store."""
    if node.op != "load" or not node.args[0].is_fixed:
        return "t"
    variable, index = node.args[0]
    return "_".join(["old", variable.name, *map(str, index)])


def constant_names(functions: Iterable[Function]) -> dict[Function | Variable, str]:
    """A name for each constant that the functions read as an array. Those that are alike share one."""
    names: dict[Function | Variable, str] = {}
    distinct: dict[tuple[str, tuple[int, ...], bytes], str] = {}
    for variable in (variable for function in functions for variable in function.variables):
        if variable.storage == "constant" and variable.size:
            assert variable.value is not None
            key = (variable.name, variable.shape, variable.value.tobytes())
            if key not in distinct:
                namesakes = sum(name == variable.name for name, _, _ in distinct)
                distinct[key] = variable.name.upper() + (f"_{namesakes + 1}" if namesakes else "")
            names[variable] = distinct[key]
    return names
