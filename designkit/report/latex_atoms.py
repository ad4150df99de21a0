"""An equation in LaTeX as a row of atoms, and an estimate of how wide it is set."""

import re
from functools import lru_cache
from typing import NamedTuple

_TOKEN = re.compile(
    r"\\text\{[^{}]*\}|\\(?:left|right)(?![a-z])\s*(?:\\[A-Za-z]+|\\?.)|\\(?:begin|end)\{\w+\}|\\[A-Za-z]+|\\.|[\d.]+|.",
    re.DOTALL,
)
_OPENING = re.compile(r"\{|\\left(?![a-z])|\\begin")
_CLOSING = re.compile(r"\}|\\right(?![a-z])|\\end")
FRACTIONS = (r"\frac", r"\dfrac", r"\tfrac")
_WRAPPERS = r"\mathrm \mathcal \mathbf \mathbb \mathsf \operatorname \hat \bar \tilde \dot \ddot \overline \sqrt"
_ARGUMENTS = dict.fromkeys(FRACTIONS, 2) | dict.fromkeys(_WRAPPERS.split(), 1)
_RELATIONS = r"= < > \le \ge \leq \geq \ne \neq \approx \prec \preceq \succ \succeq \to \Rightarrow"
RELATIONS = frozenset(_RELATIONS.split())
SIGNS = frozenset(("+", "-", r"\pm"))

# Widths are in ems of a mathematical font, and err on the wide side.
_WIDTHS = {" ": 0.0, ",": 0.5, ";": 0.5, "(": 0.5, ")": 0.5, "/": 0.9, "m": 0.9, "w": 0.75, "'": 0.35, r"\cdot": 0.8}
_WIDTHS |= {r"\,": 0.17, r"\;": 0.28, r"\:": 0.23, r"\ ": 0.33, r"\quad": 1.0, r"\qquad": 2.0, r"\times": 1.25}
_WIDTHS |= dict.fromkeys(RELATIONS, 1.35) | dict.fromkeys(SIGNS, 1.25)
_FUNCTION = re.compile(r"\\((arc)?(sin|cos|tan)h?|exp|log|ln|det|max|min|lim|ker|dim)")
_SCRIPT_SIZE = 0.72
COLUMN_GAP = 1.0
MATRIX_BRACKETS = 0.8


class Atom(NamedTuple):
    """A token or a balanced group, with its arguments, and then its subscripts and superscripts.

    A group, a pair of brackets or a matrix has one argument, which is what stands between `head` and `tail`.
    """

    head: str
    arguments: tuple[str, ...] = ()
    tail: str = ""
    scripts: tuple[str, ...] = ()

    def __str__(self) -> str:
        inside = self.arguments[0] if self.tail else "".join(f"{{{argument}}}" for argument in self.arguments)
        return self.head + inside + self.tail + "".join(self.scripts)

    @property
    def is_matrix(self) -> bool:
        return self.head == r"\begin{bmatrix}"

    @property
    def cells(self) -> list[list[str]]:
        """The rows of a matrix, or of any other array."""
        return [split(row, "&") for row in split(self.arguments[0], r"\\")]


@lru_cache(maxsize=4096)
def atoms(latex: str) -> tuple[Atom, ...]:
    tokens = _TOKEN.findall(latex)
    found = []
    position = 0
    while position < len(tokens):
        atom, position = _unit(tokens, position)
        scripts = []
        while position + 1 < len(tokens) and tokens[position] in ("^", "_"):
            sign = tokens[position]
            script, position = _unit(tokens, position + 1)
            scripts.append(f"{sign}{script}")
        found.append(atom._replace(scripts=tuple(scripts)))
    return tuple(found)


def _unit(tokens: list[str], start: int) -> tuple[Atom, int]:
    """The atom that starts here, without its scripts, and the position after it."""
    head = tokens[start]
    position = start + 1
    if _OPENING.match(head):
        depth = 1
        for end in range(position, len(tokens)):
            depth += bool(_OPENING.match(tokens[end])) - bool(_CLOSING.match(tokens[end]))
            if depth == 0:
                return Atom(head, ("".join(tokens[position:end]),), tokens[end]), end + 1
    arguments: list[str] = []
    while len(arguments) < _ARGUMENTS.get(head, 0) and tokens[position : position + 1] == ["{"]:
        group, position = _unit(tokens, position)
        arguments += group.arguments
    return Atom(head, tuple(arguments)), position


def split(latex: str, separator: str) -> list[str]:
    """The parts between the separators that stand within no group."""
    parts = [""]
    for atom in atoms(latex):
        if atom.head == separator:
            parts.append("")
        else:
            parts[-1] += str(atom)
    return [part.strip() for part in parts]


@lru_cache(maxsize=4096)
def width(latex: str) -> float:
    """In ems, on one line. A leading minus is a sign, and has no space around it."""
    return sum(map(atom_width, atoms(latex))) - 0.45 * latex.startswith("-")


def atom_width(atom: Atom) -> float:
    scripts = max((width(script[1:]) for script in atom.scripts), default=0)
    return _base_width(atom) + (_SCRIPT_SIZE * scripts + 0.15 if scripts else 0)


def column_widths(cells: list[list[str]]) -> list[float]:
    return [max(map(width, column)) + COLUMN_GAP for column in zip(*cells, strict=False)]


def _base_width(atom: Atom) -> float:
    head = atom.head
    if head.startswith(r"\begin") and atom.tail:
        return sum(column_widths(atom.cells)) + MATRIX_BRACKETS
    if atom.arguments:
        around = 0.3 if head in FRACTIONS else 1.2 if head.startswith((r"\left", r"\sqrt")) else 0.05
        return max(map(width, atom.arguments)) + around
    if head in _WIDTHS:
        return _WIDTHS[head]
    if head.startswith(r"\text{"):
        return 0.48 * (len(head) - len(r"\text{}"))
    if _FUNCTION.fullmatch(head):
        return 0.5 * len(head)
    if head[0] in "0123456789.":
        return 0.5 * len(head) - 0.22 * head.count(".")
    return 0.82 if head.lstrip("\\")[:1].isupper() else 0.58
