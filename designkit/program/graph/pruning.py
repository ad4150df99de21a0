"""Removes what no result depends on: operations, entries of scratch arrays, and blocks that are left empty."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from designkit.program.graph.nodes import Node, Place, Value
from designkit.program.graph.statements import Comment, Copy, Loop, Statement, When, operands, written_by
from designkit.program.graph.variables import Variable


def pruned(body: list[Statement], result: Value | None) -> list[Statement]:
    return _kept(body, _Needs(body, result).needed)


class _Needs:
    """Follows each lasting effect back to all that it reads. Statements are known by their identity."""

    def __init__(self, body: list[Statement], result: Value | None) -> None:
        self.needed: set[int] = set()
        self._enclosing: dict[int, Statement] = {}
        self._writers: dict[Variable, dict[tuple[int, ...], list[Statement]]] = defaultdict(lambda: defaultdict(list))
        self._waiting: list[Statement] = [result] if type(result) is Node else []
        self._survey(body, None)
        while self._waiting:
            statement = self._waiting.pop()
            if id(statement) not in self.needed:
                self.needed.add(id(statement))
                self._follow(statement)

    def _survey(self, body: list[Statement], enclosing: Statement | None) -> None:
        for statement in body:
            if enclosing is not None:
                self._enclosing[id(statement)] = enclosing
            if type(statement) is Node and statement.op != "call":
                continue
            if isinstance(statement, When | Loop):
                self._survey(statement.body, statement)
            for variable, index in written_by(statement):
                if variable.storage == "scratch":
                    self._writers[variable][index].append(statement)
                else:
                    self._waiting.append(statement)

    def _follow(self, statement: Statement) -> None:
        self._waiting += operands(statement)
        if (enclosing := self._enclosing.get(id(statement))) is not None:
            self._waiting.append(enclosing)
        for place in _read_by(statement):
            writers = self._writers.get(place.variable, {})
            whole = len(place.indices) < len(place.variable.shape) or not place.is_fixed
            for index in list(writers) if whole else {place.indices, ()}:
                self._waiting += writers.pop(index, [])


def _read_by(statement: Statement) -> Iterator[Place]:
    if isinstance(statement, Node):
        if statement.op == "load":
            yield statement.args[0]
        elif statement.op == "call":
            yield from (Place(passed.variable) for passed in statement.args if type(passed) is Place)
    elif isinstance(statement, Copy):
        yield Place(statement.source)
    elif isinstance(statement, Loop) and statement.proceed:
        yield Place(statement.proceed)


def _kept(body: Sequence[Statement], needed: set[int]) -> list[Statement]:
    """A comment stays if anything but loads follows it, before the next one."""
    kept: list[Statement] = []
    comment: list[Statement] = []
    for statement in body:
        if isinstance(statement, Comment):
            comment = [statement]
        elif id(statement) in needed:
            if type(statement) is When or type(statement) is Loop:
                statement = statement._replace(body=_kept(statement.body, needed))
            if comment and not (type(statement) is Node and statement.op == "load"):
                kept += comment
                comment = []
            kept.append(statement)
    return kept
