"""A program's statements as lines of C: as loops that serve any model, or written out with the nominal numbers."""

import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from designkit.core.aliases import Precision
from designkit.program.number_format import stored
from designkit.program.program import Assign, Evaluate, Program, Repeat, Statement, Term, When
from designkit.workflows.codegen.spelling import formula, literal


@dataclass(frozen=True)
class Loops:
    """`sizes` has the lengths of `estimate` and `u`."""

    program: Program
    sizes: Mapping[str, int]
    precision: Precision

    def function(self, statements: Sequence[Statement], arguments: Sequence[str] = ()) -> str:
        """The body of a function that takes `state` and these arguments."""
        lines = [line for statement in statements for line in self._lines(statement)]
        code = "\n".join(lines)
        used, read = (set(re.findall(r"\w+", each)) for each in (code, re.sub(r"\w+\[\w+\] \+?= ", "", code)))
        scratch = {name: size for name, size in self.program.scratch.items() if name in used}
        declared = [f"real {name}[{size}];" for name, size in scratch.items()]
        unused = [f"(void){name};" for name in ("state", *arguments, *scratch) if name not in read]
        return "\n".join(map(_indented, [*declared, *lines, *unused]))

    def _lines(self, statement: Statement) -> list[str]:
        if isinstance(statement, When):
            return self._block(f"if ({statement.condition}) ", statement.body)
        if isinstance(statement, Repeat):
            index, times, body = statement
            return self._block(f"for (int {index} = 0; {index} < {times}; ++{index}) ", body)
        if isinstance(statement, Evaluate):
            shared, values = sp.cse(list(statement.expressions), sp.numbered_symbols("t"))
            lines = [f"const real {name} = {self._formula(each)};" for name, each in shared]
            lines += [f"{self._place(statement.target)}[{i}] = {self._formula(each)};" for i, each in enumerate(values)]
            return self._block("", lines) if shared else lines
        if isinstance(statement, str):
            return [statement]
        return self._assignment(
            statement, {**self.sizes, **self.program.memory, **self.program.scratch}[statement.target]
        )

    def _block(self, opening: str, statements: Sequence[Statement]) -> list[str]:
        body = [f"    {line}" for each in statements for line in self._lines(each)]
        return [f"{opening}{{", *body, "}"] if body else []

    def _assignment(self, assign: Assign, size: int) -> list[str]:
        parts = [(term.sign, self._product(term)) for term in assign.terms]
        return [f"for (int i = 0; i < {size}; ++i) {self._entry(assign, 'i', parts)}"]

    def _entry(self, assign: Assign, index: int | str, parts: Sequence[tuple[float, str]]) -> str:
        signed = " ".join(f"{'+' if sign > 0 else '-'} {product}" for sign, product in parts)
        value, target = re.sub(r"^\+ |(?<=^-) ", "", signed) or "0", f"{self._place(assign.target)}[{index}]"
        if assign.known:
            value = f"is_known({self._place(assign.known)}[{index}]) ? {value} : 0"
        if assign.add and assign.target == "estimate" and self.program.compensated:
            return f"accumulate(&{target}, &state->carry[{index}], {value});"
        return f"{target} {'+=' if assign.add else '='} {value};"

    def _product(self, term: Term) -> str:
        vector = self._place(term.vector)
        if not term.matrix:
            return f"{vector}[i]"
        arguments = f"{self._place(term.matrix)}[i], {vector}, {self.program.numbers[term.matrix].shape[1]}"
        if not term.less_identity:
            return f"dot({arguments})"
        rest = f"{term.matrix}_rest"
        return f"increment({arguments}, i, {f'{self._place(rest)}[i]' if rest in self.program.numbers else 0})"

    def _place(self, name: str) -> str:
        if name in self.program.coefficients:
            return f"state->model->{name}"
        return f"state->{name}" if name == "estimate" or name in self.program.memory else name

    def _formula(self, expression: sp.Expr) -> str:
        parts = {symbol: symbol.name.partition("[") for symbol in expression.free_symbols if "[" in symbol.name}
        places = {symbol: sp.Symbol(f"{self._place(name)}[{index}") for symbol, (name, _, index) in parts.items()}
        return formula(expression.xreplace(places), self.precision)


class WrittenOut(Loops):
    """A line for each entry, with no term that is zero and no factor that is one."""

    def _assignment(self, assign: Assign, size: int) -> list[str]:
        rows = [[part for term in assign.terms for part in self._parts(term, i)] for i in range(size)]
        return [self._entry(assign, i, parts) for i, parts in enumerate(rows) if parts or not assign.add]

    def _parts(self, term: Term, row: int) -> list[tuple[float, str]]:
        if term.vector in self.program.numbers:
            value = term.sign * stored(self.program.numbers[term.vector], self.precision)[row]
            return [(value, literal(abs(value), self.precision))] if value else []
        vector = self._place(term.vector)
        if not term.matrix:
            return [(term.sign, f"{vector}[{row}]")]
        return [
            (value, f"{vector}[{j}]" if abs(value) == 1 else f"{literal(abs(value), self.precision)}*{vector}[{j}]")
            for j, value in enumerate(stored(self.program.matrix(term)[row], self.precision))
            if value
        ]


def _indented(line: str) -> str:
    return textwrap.fill(
        line,
        120,
        initial_indent=" " * 4,
        subsequent_indent=" " * (8 + len(line) - len(line.lstrip())),
        break_long_words=False,
        break_on_hyphens=False,
    )
