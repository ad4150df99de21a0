"""A program's header file."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from designkit.core.aliases import Array
from designkit.program.backends.printer import INDENT
from designkit.program.c.printer import TYPES, comment_lines, dimensions, signature, wrapped
from designkit.program.c.spelling import Enumerator, number
from designkit.program.graph.nodes import LIBRARY, Node
from designkit.program.graph.statements import Function, flattened
from designkit.program.graph.variables import Variable
from designkit.program.program import Program
from designkit.program.status import MEANINGS

_UNDOING = (
    "The estimator's calls that return an int return 0; or 1 if they met a value that is not finite, and then they "
    "leave the estimate and its covariance as they were. An output that is NaN is only missing."
)


@dataclass(frozen=True)
class Header:
    """`signals` and `point` are by the letter that a signal's name carries: X, U, Y or R. `notes` open the file."""

    program: Program
    name: str
    public: Sequence[Function]
    notes: Sequence[str]
    signals: Mapping[str, Sequence[Enumerator]]
    point: Mapping[str, Array] = field(default_factory=dict)
    scheduled: Sequence[Enumerator] = ()

    def text(self) -> str:
        capitals = self.name.upper()
        notes = [*self.notes, *(["Link with the math library, -lm."] if self._needs_the_library() else [])]
        blocks = [
            [*comment_lines("\n".join(notes)), f"#ifndef {capitals}_H", f"#define {capitals}_H"],
            ['#ifdef __cplusplus\nextern "C" {\n#endif'],
            [f"typedef {'float' if self.program.precision == 'float32' else 'double'} {self.name}_real;"],
            list(self._sizes()),
            list(self._places()),
            list(self._operating_point()),
            list(self._status()),
            list(self._structure("model", list(self.program.coefficients.values()))),
            list(self._structure("state", [variable for variable in self.program.members if not variable.probe])),
            list(comment_lines(_UNDOING)) if self.program.is_sound else [],
            *(list(self._declaration(function)) for function in self.public),
            list(self._schedule()),
            ["#ifdef __cplusplus\n}\n#endif"],
            ["#endif"],
        ]
        return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"

    def _needs_the_library(self) -> bool:
        functions = (part for function in self.public for part in (function, *function.callees))
        statements = (statement for function in functions for statement in flattened(function.body))
        return any(type(statement) is Node and statement.op in LIBRARY for statement in statements)

    def _sizes(self) -> Iterator[str]:
        capitals = self.name.upper()
        yield f"#define {capitals}_SAMPLE_TIME {self.program.period}"
        sizes = (f"{capitals}_N{letter} = {len(words)}" for letter, words in self.signals.items())
        yield f"enum {{ {', '.join(sizes)} }};"

    def _places(self) -> Iterator[str]:
        last = ", the outputs and the references" if self.signals.get("R") else " and the outputs"
        yield f"/* Where each signal lies in the estimate, the inputs{last}. */"
        for letter, words in self.signals.items():
            yield from self._enumeration(letter, words) if words else ()

    def _enumeration(self, letter: str, items: Sequence[Enumerator], count: str = "") -> Iterator[str]:
        stem = f"{self.name.upper()}_{letter}"
        yield "enum {"
        for item in items:
            yield f"{INDENT}{stem}_{item.word}{',' if count or item is not items[-1] else ''} /* {item.meaning} */"
        yield from [f"{INDENT}{self.name.upper()}_{count}"] if count else []
        yield "};"
        yield from (f"#define {stem}_{item.alias} {stem}_{item.word}" for item in items if item.alias)

    def _operating_point(self) -> Iterator[str]:
        if self.point:
            yield "/* The operating point: the physical value of each signal there. */"
        for letter, values in self.point.items():
            for item, value in zip(self.signals[letter], values, strict=True):
                yield f"#define {self.name.upper()}_{letter}0_{item.word} ({number(value, self.program.precision)})"

    def _status(self) -> Iterator[str]:
        yield "/* The bits of state.status. Each correction clears them, and the prediction adds its own. */\nenum {"
        for bit, meaning in MEANINGS.items():
            yield f"{INDENT}{self.name.upper()}_{bit.name} = {int(bit)}{',' * (bit != max(MEANINGS))} /* {meaning} */"
        yield "};"

    def _structure(self, kind: str, variables: Sequence[Variable]) -> Iterator[str]:
        if not variables:
            return
        types = TYPES | {"real": f"{self.name}_real"}
        yield "typedef struct {"
        if kind == "state" and self.program.coefficients:
            yield f"{INDENT}const {self.name}_model *model;"
        for variable in variables:
            meaning = f" /* {variable.meaning} */" if variable.meaning else ""
            yield f"{INDENT}{types[variable.kind]} {variable.name}{dimensions(variable)};{meaning}"
        yield f"}} {self.name}_{kind};"

    def _declaration(self, function: Function) -> Iterator[str]:
        yield from comment_lines(function.meaning)
        yield wrapped(f"{signature(function, f'{self.name}_{function.name}', self.name, public=True)};")

    def _schedule(self) -> Iterator[str]:
        if self.program.schedule:
            yield from self._enumeration("P", self.scheduled, "NP")
            yield f"extern const double {self.name}_nominal[{self.name.upper()}_NP];\n"
            yield from comment_lines(self.program.schedule.routine.meaning)
            yield f"int {self.name}_schedule(const double *p, {self.name}_model *model);"
