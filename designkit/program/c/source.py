"""A program's source file. Where it has a model, each function stands twice: with the design's own numbers written
out, and as loops over whatever model the state points to."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from designkit.program.backends.layout import constant_names
from designkit.program.backends.printer import INDENT
from designkit.program.c.printer import TYPES, CPrinter, comment_lines, dimensions, signature, wrapped
from designkit.program.c.spelling import literal
from designkit.program.calls import Calls
from designkit.program.graph.statements import Copy, Function, flattened
from designkit.program.graph.variables import Variable
from designkit.program.program import Program

_STARTS = ("init", "init_at")  # which point the state at the design's own model
FAST_MATH = """#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(_M_FP_FAST) || \\
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "Compile this file without -ffast-math: it tests for NaN, and its sums must keep their order."
#endif"""
_INLINING = """#if defined(__GNUC__) && !defined(__OPTIMIZE_SIZE__)
#define INLINED inline __attribute__((always_inline))
#define APART __attribute__((noinline))
#else
#define INLINED inline
#define APART
#endif"""
_LONGEST_INLINED = 120  # statements; at this length, a call and its loads are a good part of the work


class Source:
    def __init__(self, program: Program, name: str) -> None:
        self._program = program
        self._name = name
        calls = Calls(program)
        self.public = calls.as_exported()
        general = calls.as_exported(general=True) if program.coefficients else []
        general = [function for function in general if function.name not in _STARTS]
        self._general = {function.name: function for function in general if _uses_the_model(function)}

    @cached_property
    def _helpers(self) -> list[Function]:
        """Those for any model are the nominal ones, unless they use it."""
        callees = (callee for function in (*self.public, *self._general.values()) for callee in function.callees)
        return list({_helper_name(callee): callee for callee in callees}.values())

    @cached_property
    def _names(self) -> dict[Function | Variable, str]:
        public = [*self.public, *self._general.values()]
        callees = [callee for function in public for callee in function.callees]
        return {**{callee: _helper_name(callee) for callee in callees}, **constant_names([*callees, *public])}

    def text(self) -> str:
        blocks = [self._opening(), *self._numbers()]
        blocks += [self._helper(function) for function in (*self._helpers, *self._general.values())]
        blocks += [self._public(function) for function in self.public]
        return (
            "\n\n".join("\n".join(wrapped(line) for part in block for line in part.split("\n")) for block in blocks)
            + "\n"
        )

    def _opening(self) -> Iterator[str]:
        name, capitals = self._name, self._name.upper()
        functions = [*self._helpers, *self.public]
        yield "/* Written by designkit. See the header. */"
        yield "#include <math.h>"
        if any(isinstance(statement, Copy) for function in functions for statement in flattened(function.body)):
            yield "#include <string.h>"
        yield f'\n#include "{name}.h"\n\n{FAST_MATH}\n'
        yield f"{_INLINING}\n"
        yield f"typedef {name}_real real;\ntypedef {name}_state State;"
        yield f"enum {{ NX = {capitals}_NX, NU = {capitals}_NU, NY = {capitals}_NY }};"

    def _numbers(self) -> Iterator[Sequence[str]]:
        coefficients = list(self._program.coefficients.values())
        if coefficients:
            given = [variable for variable in coefficients if np.any(variable.value)] or coefficients[:1]
            members = [f"{INDENT}.{variable.name} = {self._initialiser(variable)}," for variable in given]
            comment = "/* The design's own numbers. What is not named is zero. */"
            yield [comment, f"static const {self._name}_model nominal = {{", *members, "};"]
        constants = {name: variable for variable, name in self._names.items() if isinstance(variable, Variable)}
        for name, variable in constants.items():
            declaration = f"static const {TYPES[variable.kind]} {name}{dimensions(variable)}"
            yield [f"{declaration} =", f"{INDENT}{self._initialiser(variable)};"]

    def _initialiser(self, variable: Variable) -> str:
        assert variable.value is not None
        if variable.kind in ("real", "double"):
            return literal(variable.value, self._program.precision if variable.kind == "real" else "float64")
        return str(variable.value.astype(int).tolist()).replace("[", "{").replace("]", "}")

    def _body(self, function: Function) -> Iterator[str]:
        printer = CPrinter(function, self._program.precision, self._names, self._name.upper())
        return (INDENT + line for line in printer.body())

    def _helper(self, function: Function) -> Iterator[str]:
        meaning = f"The function `{function.name}`." if function in self._general.values() else function.meaning
        yield from comment_lines(meaning + " It is for any model." * _uses_the_model(function))
        inline = "APART" if function in self._general.values() else "INLINED" if _is_short(function) else "inline"
        yield f"static {inline} {signature(function, _helper_name(function))}\n{{"
        yield from _unused(function.parameters, function.variables)
        yield from self._body(function)
        yield "}"

    def _public(self, function: Function) -> Iterator[str]:
        general = self._general.get(function.name)
        used = [*function.variables, *(general.variables if general else ())]
        yield f"{signature(function, f'{self._name}_{function.name}', public=True)}\n{{"
        yield from _unused(function.parameters, used)
        yield from [] if function.shared else [f"{INDENT}(void)state;"]
        for parameter in function.parameters:
            yield from self._default(parameter) if parameter in used else ()
        if function.name in _STARTS and self._program.coefficients:
            yield f"{INDENT}state->model = &nominal;"
        if general:
            passed = ", ".join(["state", *(parameter.name for parameter in general.parameters)])
            call = f"{_helper_name(general)}({passed});"
            yield f"{INDENT}if (state->model != &nominal) {{"
            lines = [call, "return;"] if general.result is None else [f"return {call}"]
            yield from (2 * INDENT + line for line in lines)
            yield f"{INDENT}}}"
        yield from self._body(function)
        yield "}"

    def _default(self, parameter: Variable) -> Iterator[str]:
        if parameter.value is not None and parameter.size:
            name = parameter.name
            yield f"{INDENT}static const real default_{name}{dimensions(parameter)} = {self._initialiser(parameter)};"
            yield f"{INDENT}{name} = {name} ? {name} : default_{name};"


def _uses_the_model(function: Function) -> bool:
    return any(variable.storage == "model" for variable in function.shared)


def _is_short(function: Function) -> bool:
    return function.length <= _LONGEST_INLINED and not function.is_pure and not _uses_the_model(function)


def _helper_name(function: Function) -> str:
    return f"{function.name}_by_model" if _uses_the_model(function) else function.name


def _unused(parameters: Sequence[Variable], used: Sequence[Variable]) -> Iterator[str]:
    return (f"{INDENT}(void){parameter.name};" for parameter in parameters if parameter not in used)
