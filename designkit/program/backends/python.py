"""A program's functions as Python, on NumPy's numbers. The report lists this, and short jobs run it."""

import keyword
import math
import re
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import IntFlag
from typing import Any

import numpy as np

from designkit.core.aliases import Precision
from designkit.program.backends.layout import constant_names
from designkit.program.backends.printer import ATOM, CHOICE, INDENT, PRODUCT, Printer, Spelled
from designkit.program.backends.trigonometry import LARGEST_ANGLE, sine_and_cosine
from designkit.program.graph.functions import IN_NUMPY
from designkit.program.graph.nodes import Node, Place, Value
from designkit.program.graph.statements import Copy, Function, Loop, Statement, When
from designkit.program.graph.variables import Kind, Variable
from designkit.program.number_format import digits, dtype_of
from designkit.program.status import Status

_ABOUT_NULL_POINTERS = re.compile(r", or [^.]* null pointer|(?<=\.) [^.]*\bnull\b[^.]*\.")  # which only C has
TYPES = {"real": "real", "double": "np.float64", "int": "int", "count": "int", "bool": "bool"}


class PythonPrinter(Printer):
    logic = {"and": "and", "or": "or", "not": "not "}  # noqa: RUF012
    reserved = frozenset({*keyword.kwlist, "state", "real", "np", "int", "bool", "range", "isfinite", "isnan"})

    def source(self) -> Iterator[str]:
        function = self.function
        parameters = [*(["state"] if function.shared else []), *(parameter.name for parameter in function.parameters)]
        yield f"def {self.names[function]}({', '.join(parameters)}):"
        meaning = _ABOUT_NULL_POINTERS.sub("", function.meaning)
        yield from textwrap.wrap(f'"""{meaning}"""', 116, initial_indent=INDENT, subsequent_indent=INDENT)
        for variable, name in self.layout.names.items():
            if isinstance(variable, Variable) and variable.shape:
                yield f"{INDENT}{name} = np.empty({shape_text(variable)}, {TYPES[variable.kind]})"
        yield from self.indented(function.body)
        if type(function.result) is Node:
            yield f"{INDENT}return {self.text(function.result, function.result.kind)}"
        elif function.result is not None:
            yield f"{INDENT}return {function.result}"

    def number(self, value: Value, kind: Kind) -> Spelled:
        if isinstance(value, IntFlag):
            return " | ".join(str(bit.name) for bit in value), ATOM if len(value) == 1 else CHOICE
        if kind not in ("real", "double"):
            return str(value), ATOM if value >= 0 else PRODUCT
        if math.isfinite(value):
            return digits(value, self.precision_of(kind)), ATOM if value >= 0 else PRODUCT
        return str(value).replace("nan", "np.nan").replace("inf", "np.inf"), PRODUCT if value < 0 else ATOM

    def whole(self, value: Value, kind: Kind, binding: int = CHOICE) -> str:
        """Python's own floats have 64 bits, and raise an error where NumPy's give infinity."""
        text = self.text(value, kind, binding)
        return f"{TYPES[kind]}({self.text(value, kind)})" if isinstance(value, float) else text

    def _array(self, variable: Variable) -> str:
        if variable.storage in ("model", "nominal"):
            return f"{'state.model' if variable.storage == 'model' else 'nominal'}.{variable.name}"
        if variable.storage == "state":
            return f"state.{variable.name}"
        return self.names.get(variable) or self.layout.names.get(variable) or variable.name

    def _index(self, place: Place) -> str:
        return ", ".join(self.text(position, "int") for position in place.indices)

    def entry(self, place: Place) -> str:
        return f"{self._array(place.variable)}[{self._index(place)}]" if place.indices else self._array(place.variable)

    def address(self, place: Place) -> str:
        if not place.variable.size:
            return "None"
        if len(place.indices) < len(place.variable.shape):
            return self.entry(place)
        return f"{self._array(place.variable)}[{self._index(place)}:]"

    def definition(self, node: Node, expression: str) -> str:
        return f"{self.layout.names[node]} = {expression}"

    def action(self, text: str) -> str:
        return text

    def choice(self, condition: str, if_true: str, if_false: str) -> str:
        return f"{if_true} if {condition} else {if_false}"

    def conversion(self, node: Node) -> Spelled:
        return f"{TYPES[node.kind]}({self.text(node.args[0], node.args[0].kind)})", ATOM

    def library(self, node: Node) -> str:
        return node.op

    def comment(self, text: str) -> Iterator[str]:
        for line in text.split("\n"):
            printable = "".join(character if character.isprintable() else " " for character in line)
            yield from (f"# {part}" for part in textwrap.wrap(printable, 108, subsequent_indent=INDENT))

    def copy(self, copy: Copy) -> Iterator[str]:
        yield f"{self._array(copy.target)}{'[:]' if copy.target.shape else ''} = {self._array(copy.source)}"

    def when(self, when: When, otherwise: Sequence[Statement]) -> Iterator[str]:
        yield f"if {self.text(when.condition, 'bool')}:"
        yield from self.indented(when.body)
        if otherwise:
            yield "else:"
            yield from self.indented(otherwise)

    def loop(self, loop: Loop) -> Iterator[str]:
        bounds = [loop.stop] if type(loop.start) is int and loop.start == 0 else [loop.start, loop.stop]
        values = f"range({', '.join(self.text(bound, 'int') for bound in bounds)})"
        yield f"for {self.layout.names[loop.counter]} in {f'reversed({values})' if loop.backwards else values}:"
        if loop.proceed:
            yield f"{INDENT}if not {self._array(loop.proceed)}:"
            yield f"{INDENT * 2}break"
        yield from self.indented(loop.body)


def shape_text(variable: Variable) -> str:
    return str(variable.shape[0] if len(variable.shape) == 1 else variable.shape)


def names_in(functions: Sequence[Function]) -> Mapping[Function | Variable, str]:
    return {**{function: function.name for function in functions}, **constant_names(functions)}


def interpreted(function: Function, precision: Precision) -> Callable[..., Any]:
    """The function, ready to call. Its source is made of the program's own names and numbers alone."""
    functions = [*function.callees, function]
    names = names_in(functions)
    nominal = type("Nominal", (), {})
    scope: dict[str, Any] = {"np": np, "real": np.dtype(precision).type, "nominal": nominal}
    scope |= _LIBRARY | {str(bit.name): int(bit) for bit in Status}
    for variable in (variable for part in functions for variable in part.variables if variable.is_constant):
        assert variable.value is not None
        value = variable.value.astype(dtype_of(variable.kind, precision))
        if variable.storage == "nominal":
            setattr(nominal, variable.name, value)
        elif variable.size:
            scope[names[variable]] = value
    source = "\n".join(line for part in functions for line in PythonPrinter(part, precision, names).source())
    exec(compile(source, "<program>", "exec"), scope)
    return scope[function.name]


def _as_in_c(name: str) -> Callable[..., Any]:
    """NumPy's own may differ in the last digit from those that machine code calls."""
    exact = _TRIGONOMETRY.get(name) or getattr(math, name)

    def function(*arguments: Any) -> Any:
        kind = type(arguments[0]) if type(arguments[0]) is not float else type(arguments[-1])
        doubles = [float(kind(argument)) for argument in arguments]
        try:
            return kind(exact(*doubles))
        except (ValueError, OverflowError):
            return kind(IN_NUMPY[name](*doubles))

    return function


_TRIGONOMETRY: dict[str, Callable[[float], float]] = {
    "sin": lambda angle: math.sin(angle) if abs(angle) > LARGEST_ANGLE else sine_and_cosine(angle)[0],
    "cos": lambda angle: math.cos(angle) if abs(angle) > LARGEST_ANGLE else sine_and_cosine(angle)[1],
}
_ROUNDED_EXACTLY = {"sqrt": np.sqrt, "fabs": abs, "floor": np.floor, "rint": np.rint}
_LIBRARY = {name: _ROUNDED_EXACTLY.get(name) or _as_in_c(name) for name in IN_NUMPY}
_LIBRARY |= {"isfinite": math.isfinite, "isnan": math.isnan}
