"""One function's statements as C."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from enum import IntFlag

from designkit.core.aliases import Precision
from designkit.program.backends.printer import ATOM, CHOICE, INDENT, PRODUCT, SIGN, SUM, Printer, Spelled
from designkit.program.c import spelling
from designkit.program.graph.nodes import Node, Place, Value
from designkit.program.graph.statements import Copy, Function, Loop, Statement, When
from designkit.program.graph.variables import Kind, Variable

TYPES = {"real": "real", "double": "double", "int": "int", "count": "unsigned long", "bool": "int"}


class CPrinter(Printer):
    """`prefix` is that of the header's names in capitals."""

    logic = {"and": "&&", "or": "||", "not": "!"}  # noqa: RUF012
    reserved = frozenset({"state", "real", "nominal", "NX", "NU", "NY"})
    model = "state->model->"

    def __init__(
        self, function: Function, precision: Precision, names: Mapping[Function | Variable, str], prefix: str
    ) -> None:
        super().__init__(function, precision, names)
        self._prefix = prefix

    def body(self) -> Iterator[str]:
        """Without its braces."""
        for variable, name in self.layout.names.items():
            if isinstance(variable, Variable):
                yield f"{TYPES[variable.kind]} {name}{dimensions(variable)};"
        yield from self.lines(self.function.body)
        result = self.function.result
        if result is not None:
            yield f"return {self.text(result, result.kind if type(result) is Node else 'int')};"

    def number(self, value: Value, kind: Kind) -> Spelled:
        if isinstance(value, IntFlag):
            return " | ".join(f"{self._prefix}_{bit.name}" for bit in value), ATOM if len(value) == 1 else CHOICE
        text = spelling.number(value, self.precision_of(kind)) if kind in ("real", "double") else str(int(value))
        return text, PRODUCT if text.startswith("-") else SIGN if text.startswith("(") else ATOM

    def _array(self, variable: Variable) -> str:
        owner = {"state": "state->", "model": self.model, "nominal": "nominal."}.get(variable.storage)
        if owner:
            return owner + variable.name
        return self.names.get(variable) or self.layout.names.get(variable) or variable.name

    def entry(self, place: Place) -> str:
        return self._array(place.variable) + "".join(f"[{self.text(position, 'int')}]" for position in place.indices)

    def address(self, place: Place) -> str:
        if not place.variable.size and place.variable.storage != "argument":
            return "0"
        return "&" * (len(place.indices) == len(place.variable.shape)) + self.entry(place)

    def definition(self, node: Node, expression: str) -> str:
        return f"const {TYPES[node.kind]} {self.layout.names[node]} = {expression};"

    def action(self, text: str) -> str:
        return f"{text};"

    def choice(self, condition: str, if_true: str, if_false: str) -> str:
        return f"{condition} ? {if_true} : {if_false}"

    def conversion(self, node: Node) -> Spelled:
        return f"({TYPES[node.kind]}){self.text(node.args[0], node.args[0].kind, ATOM)}", SIGN

    def library(self, node: Node) -> str:
        return node.op + ("f" if self.precision_of(node.kind) == "float32" else "")

    def comment(self, text: str) -> Iterator[str]:
        return comment_lines(text, 104)

    def copy(self, copy: Copy) -> Iterator[str]:
        target, source = map(self._array, copy)
        yield f"memcpy({target}, {source}, sizeof {target});" if copy.target.shape else f"{target} = {source};"

    def when(self, when: When, otherwise: Sequence[Statement]) -> Iterator[str]:
        yield f"if ({self.text(when.condition, 'bool')}) {{"
        yield from self.indented(when.body)
        if otherwise:
            yield "} else {"
            yield from self.indented(otherwise)
        yield "}"

    def loop(self, loop: Loop) -> Iterator[str]:
        counter = self.layout.names[loop.counter]
        start, stop = (self.text(bound, "int", SUM) for bound in (loop.start, loop.stop))
        proceed = f" && {self._array(loop.proceed)}" if loop.proceed else ""
        if loop.backwards:
            last = loop.stop - 1 if type(loop.stop) is int else f"{stop} - 1"
            yield f"for (int {counter} = {last}; {counter} >= {start}{proceed}; --{counter}) {{"
        else:
            yield f"for (int {counter} = {start}; {counter} < {stop}{proceed}; ++{counter}) {{"
        yield from self.indented(loop.body)
        yield "}"


def dimensions(variable: Variable) -> str:
    return "".join(f"[{length}]" for length in variable.shape)


def comment_lines(text: str, width: int = 114) -> Iterator[str]:
    """Each line of the text starts a line of the comment."""
    indent = "  " * ("\n" in text)
    parts = (part for line in text.split("\n") for part in textwrap.wrap(line, width, subsequent_indent=indent))
    lines = list(map(spelling.comment, parts))
    for number, line in enumerate(lines):
        yield f"{' * ' if number else '/* '}{line}{' */' if number == len(lines) - 1 else ''}"


def signature(function: Function, name: str, prefix: str = "", public: bool = False) -> str:
    """With a `prefix`, the types have the header's names. A `public` function takes the state, whatever it uses."""
    types = TYPES | ({"real": f"{prefix}_real"} if prefix else {})
    state = f"{'' if function.changed or (public and not _only_reads(function)) else 'const '}{prefix}"
    parameters = [f"{state}{'_state' if prefix else 'State'} *state"] if function.shared or public else []
    for parameter in function.parameters:
        kind = types[parameter.kind]
        if len(parameter.shape) > 1:
            parameters.append(f"{kind} {parameter.name}{dimensions(parameter)}")
        elif parameter.shape:
            parameters.append(f"{'' if parameter.written else 'const '}{kind} *{parameter.name}")
        else:
            parameters.append(f"{kind} {parameter.name}")
    result = function.result
    returned = "void" if result is None else types[result.kind] if type(result) is Node else "int"
    return f"{returned} {name}({', '.join(parameters) or 'void'})"


def _only_reads(function: Function) -> bool:
    """Whether all that it does is to fill an array."""
    return bool(function.parameters) and all(parameter.written for parameter in function.parameters)


def wrapped(line: str) -> str:
    if len(line) <= 120 or line.lstrip().startswith(("/*", "* ")):
        return line
    indent = " " * (len(line) - len(line.lstrip())) + 2 * INDENT
    return textwrap.fill(line, 120, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False)
