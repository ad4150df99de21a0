"""A program as a Python file that runs by itself, for readers of a report."""

import math
import re
import textwrap
from collections.abc import Iterator, Sequence

import numpy as np

from designkit.core.aliases import Array
from designkit.program.backends.printer import INDENT
from designkit.program.backends.python import TYPES, PythonPrinter, names_in, shape_text
from designkit.program.calls import Calls
from designkit.program.graph.nodes import LIBRARY, Node
from designkit.program.graph.statements import Function, flattened
from designkit.program.graph.variables import Variable
from designkit.program.number_format import digits
from designkit.program.program import Program
from designkit.program.status import MEANINGS

_CLASS = '''class Observer:
    """Call `step` every {period:g} s. An output that is NaN is skipped."""

    def __init__(self, estimate=None):
{members}
        init(self, {start} if estimate is None else np.array(estimate, real))

    def step(self, y, u=()):
        """Take this sample's outputs and inputs, and return the estimate of this sample's state."""
        estimate = np.empty({order}, real)
        with np.errstate(all="ignore"):
            step(self, np.array(y, real, ndmin=1), np.array(u, real, ndmin=1), estimate)
        return estimate

    def correct(self, y, u=()):
        """The first half of `step`."""
        with np.errstate(all="ignore"):
            correct(self, np.array(y, real, ndmin=1), np.array(u, real, ndmin=1))

    def predict(self, u=()):
        """The second half of `step`."""
        with np.errstate(all="ignore"):
            predict(self, np.array(u, real, ndmin=1))'''
_LOOP = '''

    def loop(self, y, r=None):
        """One whole sample of the closed loop: take the outputs and any references, and return the input to apply."""
        references = np.full({references}, np.nan, real) if r is None else np.array(r, real, ndmin=1)
        u = np.empty({inputs}, real)
        with np.errstate(all="ignore"):
            loop(self, np.array(y, real, ndmin=1), references, u)
        return u'''
_SCHEDULE = '''

    def schedule(self, p):
        """Let the model follow these parameters, and return what the function `schedule` does."""
        with np.errstate(all="ignore"):
            return schedule(self, np.array(p, np.float64, ndmin=1))'''
_LINE = 100  # characters
_ASSIGNMENT = re.compile(r"( +)([\w.]+(?:\[[^=]*\])? [-+*/|]?=) (.*)")


def python_listing(program: Program, notes: Sequence[str] = ()) -> str:
    """It has the functions of the C under the same names, less the prefix, and a class `Observer` as their state.

    The `notes` may hold users' text, and become comments at its top.
    """
    calls = Calls(program)
    public = (
        [*calls.as_exported(general=True), calls.schedule_as_exported()] if program.schedule else calls.as_exported()
    )
    functions = list(dict.fromkeys(part for function in public for part in (*function.callees, function)))
    names = names_in(functions)
    opening = [
        *_comments([*notes, *program.notes]),
        *_imports(functions),
        "",
        f"real = np.{program.precision}",
        "",
        "# The bits of `status`.",
    ]
    opening += [f"{bit.name} = {int(bit)}  # {meaning}" for bit, meaning in MEANINGS.items()]
    opening += _constants(
        functions, {variable: name for variable, name in names.items() if isinstance(variable, Variable)}, program
    )
    blocks = ["\n".join(opening), *([_model(program)] if program.schedule else []), _class(program)]
    for function in functions:
        blocks.append("\n".join(map(_wrapped, PythonPrinter(function, program.precision, names).source())))
    return "\n\n\n".join(blocks) + "\n"


def _comments(notes: Sequence[str]) -> Iterator[str]:
    """The first two lines are fixed, since Python would take a declaration of the file's encoding from them."""
    yield from ("# Written by designkit.", "#")
    for note in notes:
        printable = "".join(letter if letter.isprintable() else " " for letter in note)
        yield from textwrap.wrap(printable, _LINE, initial_indent="# ", subsequent_indent="#   ")
    yield ""


def _wrapped(line: str) -> str:
    """A long assignment goes on within brackets."""
    if len(line) <= _LINE or not (found := _ASSIGNMENT.fullmatch(line)):
        return line
    indent, target, value = found.groups()
    rows = textwrap.wrap(value, _LINE - len(indent + INDENT), break_long_words=False, break_on_hyphens=False)
    return "\n".join([f"{indent}{target} (", *(indent + INDENT + row for row in rows), f"{indent})"])


def _imports(functions: Sequence[Function]) -> Iterator[str]:
    statements = (statement for function in functions for statement in flattened(function.body))
    used = {statement.op for statement in statements if type(statement) is Node}.intersection(LIBRARY)
    yield "import numpy as np"
    yield f"from numpy import {', '.join(sorted({*used, 'isfinite', 'isnan'}))}"


def _constants(functions: Sequence[Function], names: dict[Variable, str], program: Program) -> Iterator[str]:
    for name, variable in {name: variable for variable, name in names.items()}.items():
        yield f"\n{name} = {_array(variable.value, variable, program)}"
    nominal = {
        variable.name: variable for part in functions for variable in part.variables if variable.storage == "nominal"
    }
    if nominal:
        yield "\n\nclass nominal:"
        yield from (
            f"{INDENT}{name} = {_array(variable.value, variable, program)}" for name, variable in nominal.items()
        )


def _array(value: Array | None, variable: Variable, program: Program) -> str:
    assert value is not None
    precision = program.precision if variable.kind == "real" else "float64"

    def spelled(part: Array) -> str:
        if np.ndim(part):
            return f"[{', '.join(map(spelled, part))}]"
        if math.isfinite(part):
            return digits(float(part), precision)
        return str(part).replace("nan", "np.nan").replace("inf", "np.inf")

    text = f"np.array({spelled(value)}, {TYPES[variable.kind]})"
    return textwrap.fill(text, 90, subsequent_indent=3 * INDENT, break_long_words=False, break_on_hyphens=False)


def _model(program: Program) -> str:
    lines = ["class Model:", f'{INDENT}"""What a schedule sets. It starts with the nominal numbers."""\n']
    lines.append(f"{INDENT}def __init__(self):")
    for name, variable in program.coefficients.items():
        lines.append(f"{2 * INDENT}self.{name} = {_array(variable.value, variable, program)}")
    return "\n".join(lines)


def _class(program: Program) -> str:
    members = [f"{2 * INDENT}self.model = Model()"] if program.schedule else []
    for variable in program.members:
        if not variable.probe:
            empty = f"np.empty({shape_text(variable)}, {TYPES[variable.kind]})" if variable.shape else "0"
            members.append(
                f"{2 * INDENT}self.{variable.name} = {empty}{f'  # {variable.meaning}' if variable.meaning else ''}"
            )
    start = _array(program["estimate"].value, program["estimate"], program)
    methods = _CLASS.format(period=program.period, members="\n".join(members), start=start, order=program.order)
    if program.steering:
        methods += _LOOP.format(references=len(program.steering.control.tracked), inputs=program.inputs)
    return methods + (_SCHEDULE if program.schedule else "")
