"""The source file of a program's schedule."""

from collections.abc import Iterator

from designkit.program.backends.layout import constant_names
from designkit.program.backends.printer import INDENT
from designkit.program.c.printer import TYPES, CPrinter, comment_lines, dimensions, signature, wrapped
from designkit.program.c.source import FAST_MATH
from designkit.program.c.spelling import literal
from designkit.program.calls import Calls
from designkit.program.graph.statements import Function
from designkit.program.graph.variables import Variable
from designkit.program.program import Program


class _ModelPrinter(CPrinter):
    """The schedule is given a model, and no state."""

    model = "model->"
    reserved = CPrinter.reserved | {"model"}


def schedule_source(program: Program, name: str) -> str:
    assert program.schedule is not None
    schedule, capitals = Calls(program).schedule_as_exported(), name.upper()
    names = {callee: callee.name for callee in schedule.callees} | constant_names([*schedule.callees, schedule])

    def definition(heading: str, function: Function) -> Iterator[str]:
        yield f"{heading}\n{{"
        yield from (f"{INDENT}(void){part.name};" for part in function.parameters if part not in function.variables)
        yield from (INDENT + line for line in _ModelPrinter(function, program.precision, names, capitals).body())
        yield "}"

    blocks = [
        [
            "/* Written by designkit: the model and the gains as functions of the parameters, computed in double. */",
            f'#include <math.h>\n\n#include "{name}.h"\n\n{FAST_MATH}\n\ntypedef {name}_real real;',
        ],
        [f"const double {name}_nominal[{capitals}_NP] = {literal(program.schedule.nominal, 'float64')};"],
    ]
    for word, constant in {word: part for part, word in names.items() if isinstance(part, Variable)}.items():
        assert constant.value is not None
        declaration = f"static const {TYPES[constant.kind]} {word}{dimensions(constant)} ="
        blocks.append([declaration, f"{INDENT}{literal(constant.value, 'float64')};"])
    for helper in schedule.callees:
        blocks.append([*comment_lines(helper.meaning), *definition(f"static {signature(helper, helper.name)}", helper)])
    blocks.append(list(definition(f"int {name}_schedule(const double *p, {name}_model *model)", schedule)))
    texts = ("\n".join(wrapped(line) for part in block for line in part.split("\n")) for block in blocks)
    return "\n\n".join(texts) + "\n"
