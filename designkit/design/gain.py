"""A gain as it is shown to people."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from designkit.core.aliases import Array
from designkit.core.findings import equation
from designkit.core.formatting import notation, text
from designkit.math.arithmetic import balls
from designkit.model.formulas.short_form import Line, ShortForm

_LONGEST_HEADLINE_FORMULA = 700
_LONGEST_LINE = 300
_MOST_SAMPLED_ENTRIES = 36


@dataclass(frozen=True)
class Gain:
    letter: str
    heading: str
    rows: tuple[str, ...]
    columns: tuple[str, ...]
    value: Array | None
    formula: Array | None
    poles: str
    where: dict[str, float | None]  # the entries of the sampled matrices that the formula uses
    remark: str = ""
    short: ShortForm | None = None  # the formula as it is printed

    @property
    def headline(self) -> str:
        """In LaTeX. The formula joins the numbers where it is short, or where there are none."""
        return equation(self.letter, *(side for side in (self._typeset or None, self.value) if side is not None))

    @property
    def equations(self) -> list[str]:
        """In LaTeX: the named quantities that the headline uses, and then the headline."""
        return [*(self._definitions if self._typeset else []), self.headline]

    @property
    def _definitions(self) -> list[str]:
        return [self.short.equation(line) for line in self.short.lines] if self.short else []

    @cached_property
    def _typeset(self) -> str:
        if self.short is None:
            return ""
        matrix = equation(balls.each(self.short.as_latex, self.short.entries))
        short = len(matrix) <= _LONGEST_HEADLINE_FORMULA and notation.is_checkable([*self._definitions, matrix])
        return matrix if self.value is None or short else ""

    @property
    def text_lines(self) -> list[str]:
        """The formula in Python's syntax, each line after those that it uses, and any caveat. Zeros get no line."""
        if (short := self.short) is None:
            return []
        places = itertools.product(self.rows, self.columns)
        entries = {f"{self.letter}[{r}, {c}]": each for (r, c), each in zip(places, short.entries.flat, strict=True)}
        labels = {each: label for label, each in reversed(entries.items()) if each in short.own_names}
        waiting, lines = list(short.lines), []
        while waiting and waiting[0].name not in labels:
            lines.append(_as_text(short, waiting.pop(0), None))
        for label, entry in entries.items():
            while any(line.name in entry.free_symbols for line in waiting):
                lines.append(_as_text(short, waiting[0], labels.get(waiting.pop(0).name)))
            lines += [f"{label} = {_cut(short, entry)}"] if entry != 0 and labels.get(entry) != label else []
        if used := [name for name in self.where if name in short.symbol_names]:
            values = [name if self.where[name] is None else f"{name} = {self.where[name]!r}" for name in used]
            listed = ", ".join(values[:_MOST_SAMPLED_ENTRIES])
            lines.append(f"Entries of the sampled matrices, exp(AT) and its integral: {listed}")
        return [*lines, short.caveat] if short.caveat else lines

    @property
    def legend(self) -> str:
        poles = f" Poles: {self.poles}." if self.poles else ""
        caveat = f" {self.short.caveat}" if self.short and self.short.caveat and self._typeset else ""
        return (
            f"Rows: {text.named(self.rows)}. Columns: {text.named(self.columns)}.{poles}{caveat} {self.remark}".strip()
        )


def _as_text(short: ShortForm, line: Line, label: str | None) -> str:
    formula = None if line.formula is None else _cut(short, line.formula)
    value = None if line.value is None else f"{line.value:.8g}" if formula else repr(line.value)
    return " = ".join(dict.fromkeys(filter(None, (label, line.name.name, formula, value))))


def _cut(short: ShortForm, formula: sp.Expr) -> str:
    written = "" if text.is_long(formula) else short.as_text(formula)
    return written if 0 < len(written) <= _LONGEST_LINE else "(long; see --json)"
