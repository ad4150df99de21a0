"""Markdown, for reports and for Jupyter, in which users' text stays text."""

import re
from collections.abc import Iterable, Sequence

from designkit.core.formatting import notation
from designkit.core.formatting.text import in_print

_LONGEST_ROW = 260  # characters of LaTeX


def escape(text: str) -> str:
    """MathJax reads the page after Markdown does, so each sign that it looks for stands in an element of its own."""

    def safe(sign: re.Match[str]) -> str:
        if sign[0] in "$\\":
            return f"<span>&#{ord(sign[0])};</span>"
        return f"\\{sign[0]}" if sign[0] in "*_#~:" else f"&#{ord(sign[0])};"

    return re.sub(r"[$\\*_#~`<&|\[\]@]|^>|:(?=//)", safe, _one_line(text))


def prose(sentence: str) -> str:
    """What stands between backticks is set as code."""
    parts = re.split(r"`([^`]+)`", _one_line(in_print(sentence)))
    return "".join(_code(part) if index % 2 else escape(part) for index, part in enumerate(parts))


def _code(name: str) -> str:
    return f"`{name}`" if re.fullmatch(r"[\w ,.'=+-]+", name) else f"<code>{escape(name)}</code>"


def _one_line(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [list(map(prose, headings)), ["---"] * len(headings), *(list(map(prose, row)) for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def math(latex: str, fenced: bool = False) -> str:
    """A displayed equation. GitHub leaves only a `fenced` one as it is, and Jupyter knows only dollar signs."""
    if notation.is_too_large(latex):
        latex = notation.left_out(latex)
    latex = latex.replace(r"\operatorname", r"\mathrm")  # which GitHub forbids
    return f"```math\n{latex}\n```" if fenced else f"$$\n{latex}\n$$"


def equations(lines: Sequence[str]) -> list[str]:
    """Small matrices stand side by side."""
    rows: list[str] = []
    for line in lines:
        if rows and "bmatrix" in line and "bmatrix" in rows[-1] and len(rows[-1] + line) <= _LONGEST_ROW:
            line = rf"{rows.pop()} \qquad {line}"
        rows.append(line)
    return [math(row) for row in rows]


def details(summary: str, blocks: Sequence[str]) -> str:
    """The blocks, folded away under a summary. Without any blocks it is empty."""
    return joined([f"<details><summary>{escape(summary)}</summary>", *blocks, "</details>"]) if blocks else ""


def joined(blocks: Iterable[str]) -> str:
    return "\n\n".join(filter(None, blocks))
