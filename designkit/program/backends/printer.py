"""What the printers of C and of Python share: the walk over the statements, and where brackets are needed."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar

from designkit.core.aliases import Precision
from designkit.program.backends.layout import Layout
from designkit.program.graph.nodes import ARITHMETIC, COMPARISONS, LIBRARY, Node, Place, Value
from designkit.program.graph.statements import Comment, Copy, Function, Loop, Statement, Store, When, unknown
from designkit.program.graph.variables import Kind, Variable

# How tightly each kind of expression binds.
CHOICE, LOGIC, COMPARISON, SUM, PRODUCT, SIGN, ATOM = range(7)
INDENT = "    "

Spelled = tuple[str, int]
"""An expression's text, and how tightly it binds."""


class Printer(ABC):
    """Prints one function. `names` has the name of each function and constant that it uses."""

    logic: ClassVar[Mapping[str, str]]
    reserved: ClassVar[frozenset[str]]

    def __init__(self, function: Function, precision: Precision, names: Mapping[Function | Variable, str]) -> None:
        self.function = function
        self.precision = precision
        self.names = names
        self.layout = Layout(function, {*self.reserved, *LIBRARY, *names.values()})

    def lines(self, body: Sequence[Statement]) -> Iterator[str]:
        otherwise = _alternatives(body)
        for statement in body:
            if isinstance(statement, Node):
                if statement in self.layout.names:
                    yield self.definition(statement, self._operation(statement)[0])
                elif not self.layout.is_used(statement):
                    yield self.action(self._operation(statement)[0])
            elif isinstance(statement, Store):
                yield self.action(self._assignment(statement))
            elif isinstance(statement, Comment):
                yield from self.comment(statement.text)
            elif isinstance(statement, Copy):
                yield from self.copy(statement)
            elif isinstance(statement, When):
                if id(statement) in otherwise:
                    yield from self.when(statement, otherwise[id(statement)])
            elif isinstance(statement, Loop):
                yield from self.loop(statement)
            else:
                unknown(statement)

    def indented(self, body: Sequence[Statement]) -> Iterator[str]:
        return (INDENT + line for line in self.lines(body))

    def _assignment(self, store: Store) -> str:
        place, value = store
        is_inlined = type(value) is Node and value not in self.layout.names
        if is_inlined and value.op in ("add", "sub", "mul", "div", "bit_or"):
            for own, other in (value.args, value.args[::-1])[: 2 if value.op in ("add", "mul") else 1]:
                if type(own) is Node and own.op == "load" and own not in self.layout.names and own.args[0] == place:
                    return f"{self.entry(place)} {ARITHMETIC[value.op]}= {self.text(other, value.kind)}"
        return f"{self.entry(place)} = {self.whole(value, place.variable.kind)}"

    def text(self, value: Value, kind: Kind, binding: int = CHOICE) -> str:
        """With brackets unless it binds at least so tightly. A number is written as this kind."""
        if type(value) is not Node:
            text, own = self.number(value, kind)
        elif value in self.layout.names:
            text, own = self.layout.names[value], ATOM
        else:
            text, own = self._operation(value)
        return text if own >= binding else f"({text})"

    def whole(self, value: Value, kind: Kind, binding: int = CHOICE) -> str:
        """The same, where no other operand settles the type of a number."""
        return self.text(value, kind, binding)

    def _operation(self, node: Node) -> Spelled:
        op, args = node.op, node.args
        if op == "load":
            return self.entry(args[0]), ATOM
        if op in ARITHMETIC:
            return self._arithmetic(node)
        if op in COMPARISONS:
            return self._comparison(node)
        if op in ("and", "or"):
            left, right = (self.text(arg, "bool", LOGIC if self._is(arg, op) else COMPARISON) for arg in args)
            return f"{left} {self.logic[op]} {right}", LOGIC
        if op == "not":
            return self.logic[op] + self.text(args[0], "bool", ATOM), COMPARISON
        if op == "rare":
            return (self.layout.names[args[0]], ATOM) if args[0] in self.layout.names else self._operation(args[0])
        if op == "neg":
            negated = self.text(args[0], node.kind, PRODUCT)
            return f"-({negated})" if negated.startswith("-") else f"-{negated}", PRODUCT
        if op == "select":
            branches = (self.whole(arg, node.kind, LOGIC) for arg in args[1:])
            return self.choice(self.text(args[0], "bool", LOGIC), *branches), CHOICE
        if op == "finite":
            return f"isfinite({self.text(args[0], args[0].kind)})", ATOM
        if op == "convert":
            return self.conversion(node)
        if op in LIBRARY:
            return f"{self.library(node)}({', '.join(self.text(arg, node.kind) for arg in args)})", ATOM
        if op == "call":
            return self._call(args[0], args[1:]), ATOM
        return unknown(node)

    def _is(self, value: Value, op: str) -> bool:
        return type(value) is Node and value.op == op

    def _arithmetic(self, node: Node) -> Spelled:
        """The order of operations is kept, since it decides the last digit."""
        left, right = node.args
        sign = ARITHMETIC[node.op]
        if node.op in ("bit_or", "bit_and"):
            return f"{self.text(left, node.kind, ATOM)} {sign} {self.text(right, node.kind, ATOM)}", CHOICE
        binding = SUM if node.op in ("add", "sub") else PRODUCT
        sign = sign if node.op in ("mul", "div") else f" {sign} "
        return f"{self.text(left, node.kind, binding)}{sign}{self.text(right, node.kind, binding + 1)}", binding

    def _comparison(self, node: Node) -> Spelled:
        left, right = node.args
        kind = (left if type(left) is Node else right).kind
        if left is right and node.op == "unequal":
            return f"isnan({self.text(left, kind)})", ATOM
        sign = COMPARISONS[node.op]
        if type(left) is not Node:
            left, right, sign = right, left, sign.replace("<", ">")
        return f"{self.text(left, kind, SUM)} {sign} {self.text(right, kind, SUM)}", COMPARISON

    def _call(self, function: Function, arguments: Sequence[Value]) -> str:
        passed = [
            self.address(argument) if type(argument) is Place else self.whole(argument, parameter.kind)
            for parameter, argument in zip(function.parameters, arguments, strict=True)
        ]
        return f"{self.names[function]}({', '.join(['state', *passed] if function.shared else passed)})"

    def precision_of(self, kind: Kind) -> str:
        return self.precision if kind == "real" else "float64"

    @abstractmethod
    def number(self, value: Value, kind: Kind) -> Spelled: ...

    @abstractmethod
    def entry(self, place: Place) -> str: ...

    @abstractmethod
    def address(self, place: Place) -> str:
        """How an array, or a part of one, is passed."""

    @abstractmethod
    def definition(self, node: Node, expression: str) -> str: ...

    @abstractmethod
    def action(self, text: str) -> str:
        """An assignment or a call, as a line."""

    @abstractmethod
    def choice(self, condition: str, if_true: str, if_false: str) -> str: ...

    @abstractmethod
    def conversion(self, node: Node) -> Spelled: ...

    @abstractmethod
    def library(self, node: Node) -> str: ...

    @abstractmethod
    def comment(self, text: str) -> Iterator[str]: ...

    @abstractmethod
    def copy(self, copy: Copy) -> Iterator[str]: ...

    @abstractmethod
    def when(self, when: When, otherwise: Sequence[Statement]) -> Iterator[str]: ...

    @abstractmethod
    def loop(self, loop: Loop) -> Iterator[str]: ...


def _alternatives(body: Sequence[Statement]) -> dict[int, Sequence[Statement]]:
    """By the identity of each block that is printed, the `else`: a block on the opposite condition that follows it."""
    found: dict[int, Sequence[Statement]] = {}
    latest = None
    for statement in body:
        if isinstance(statement, When):
            condition = statement.condition
            if latest and condition.op == "not" and condition.args[0] is latest.condition:
                found[id(latest)] = statement.body
                latest = None
            else:
                found[id(statement)] = ()
                latest = statement
        elif not (isinstance(statement, Node) and statement.op == "not"):
            latest = None
    return found
