"""Equations in LaTeX, rewritten to fit a width. They are broken into lines, and never shrunk."""

import itertools
import textwrap
from collections.abc import Iterable, Iterator, Sequence

from designkit.core.formatting import notation
from designkit.report.latex_atoms import (
    FRACTIONS,
    MATRIX_BRACKETS,
    RELATIONS,
    SIGNS,
    Atom,
    atom_width,
    atoms,
    column_widths,
    split,
    width,
)

PAGE = 42.0  # ems of mathematics across A4, or a desk's screen
PHONE = 21.0
_LONGEST_NAME = 9.0  # ems
_WIDEST_NUMBER = 8.0
_SEPARATORS = (",", ";", r"\quad", r"\qquad")
_MOST_ROWS = 40
_MOST_ENTRIES_LISTED = 16

Pieces = list[str]
"""One equation, as the parts between which a line may break."""


def fitted(equations: Iterable[str], room: float) -> list[Pieces]:
    """The same mathematics, in pieces of which none is wider than `room` ems."""
    return [pieces(line, room) for equation in equations for line in _without_wide_matrices(equation, room)]


def on_paper(equations: Iterable[str]) -> list[Pieces]:
    """Fitted to a page, for a format in which what would fill many pages is left out, and says so."""
    kept = (notation.left_out(equation) if notation.is_too_large(equation) else equation for equation in equations)
    return fitted(kept, PAGE)


def side_by_side(equations: Iterable[str]) -> bool:
    """Whether these may share a line, as small matrices do."""
    return any("bmatrix" in equation for equation in equations)


def rows(equation: Pieces, room: float) -> list[str]:
    """The pieces, joined into as few lines as fit. This is for a format that cannot break lines itself."""
    lines = [equation[0]]
    for piece in equation[1:]:
        if width(lines[-1]) + width(piece) > room:
            lines.append(piece)
        else:
            lines[-1] = f"{lines[-1].rstrip()} {piece.removeprefix('{}').lstrip()}"
    return lines


def pieces(latex: str, room: float) -> Pieces:
    """A line may break before a relation or a sign, and within a term only where that alone is too wide."""
    return [piece for term in _terms(atoms(latex)) for piece in _broken(term, room)] or [latex]


def _terms(row: Sequence[Atom]) -> list[list[Atom]]:
    terms: list[list[Atom]] = [[]]
    previous = ""
    for atom in row:
        if atom.head != " ":
            has_operand = previous not in ("", "(", "[", *_SEPARATORS, *RELATIONS, *SIGNS)
            if has_operand and atom.head in RELATIONS | SIGNS:
                terms.append([Atom("{}")])  # an empty left operand keeps the operator's spacing
            elif previous in _SEPARATORS and atom.head not in _SEPARATORS:
                terms.append([])
            previous = atom.head
        terms[-1].append(atom)
    return terms


def _broken(term: list[Atom], room: float) -> Pieces:
    """A term that is too wide has its widest factor opened, or else breaks between its factors."""
    written = "".join(map(str, term))
    if width(written) <= room:
        return [written] if written.strip() else []
    place = max(range(len(term)), key=lambda index: atom_width(term[index]))
    before = "".join(map(str, term[:place]))
    after = "".join(map(str, term[place + 1 :]))
    if atom_width(term[place]) > room / 2 and (opened := _opened(term[place], bool(after.strip()))):
        return pieces(before + opened + after, room)
    lines = [""]
    for atom in term:
        if lines[-1].strip() and width(lines[-1]) + atom_width(atom) > room:
            lines.append("")
        lines[-1] += str(atom)
    return [line for line in lines if line.strip()]


def _opened(atom: Atom, followed: bool) -> str:
    """The atom's meaning in a form within which a line can break, or nothing if there is none."""
    scripts = "".join(atom.scripts)
    if atom.head.startswith(r"\text{"):
        lines = textwrap.wrap(atom.head[len(r"\text{") : -1], 16, break_long_words=False, drop_whitespace=False)
        return "".join(rf"\text{{{line}}}" for line in lines) + scripts if len(lines) > 1 else ""
    if atom.head == "e" and len(atom.scripts) == 1 and scripts.startswith("^{"):
        return rf"\exp({scripts[2:-1]})"
    if not atom.arguments or atom.is_matrix:
        return ""
    inside = atom.arguments[0]
    if atom.head in FRACTIONS and width(inside) + width(atom.arguments[1]) > 2 * _WIDEST_NUMBER:
        below = atom.arguments[1]
        quotient = rf"\frac{{1}}{{{below}}} ({inside})" if width(below) <= _WIDEST_NUMBER else f"({inside}) / ({below})"
        return f"({quotient}){scripts}" if followed or scripts else quotient
    if atom.head == r"\sqrt":
        return f"(({inside})^{{1/2}}){scripts}" if scripts else f"({inside})^{{1/2}}"
    if atom.head.startswith(r"\left"):
        opening = atom.head.removeprefix(r"\left").strip(". ")
        closing = atom.tail.removeprefix(r"\right").strip(". ")
        return f"{opening} {inside} {closing}{scripts}"
    if atom.head == r"\begin{cases}":
        cases = r";\quad ".join(r" \; ".join(case) for case in atom.cells)
        return rf"\{{ {cases} \}}{scripts}"
    return f" {inside} " if atom.head == "{" and not scripts else ""


def _without_wide_matrices(equation: str, room: float) -> list[str]:
    """A matrix that is too wide is written by parts, under the equation's own name or under a new one."""
    if "bmatrix" not in equation:
        return [equation]
    name, *sides = split(equation, "=")
    is_named = bool(sides) and "bmatrix" not in name and width(name) <= _LONGEST_NAME
    lines: list[str] = []
    kept: list[str] = []
    definitions: list[str] = []
    numbers = itertools.count(1)

    def stand_in(atom: Atom) -> str:
        if not _is_wide_matrix(atom, room):
            return str(atom)
        letter = rf"\mathcal{{M}}_{{{next(numbers)}}}"
        definitions.extend(_by_parts(letter, atom.cells, room))
        return "".join([f"{{{letter}}}", *atom.scripts])

    for side in sides if is_named else [name, *sides]:
        row = atoms(side)
        if is_named and len(row) == 1 and not row[0].scripts and _is_wide_matrix(row[0], room):
            lines += [" = ".join([name, *kept])] if kept else []
            lines += _by_parts(name, row[0].cells, room)
            kept = []
        else:
            kept.append("".join(map(stand_in, row)))
    lines += [" = ".join([name, *kept] if is_named else kept)] if kept else []
    return lines + definitions


def _is_wide_matrix(atom: Atom, room: float) -> bool:
    """Or one that is taller than a page."""
    return atom.is_matrix and (atom_width(atom) + width("{} =") > room or len(atom.cells) > _MOST_ROWS)


def _by_parts(name: str, cells: list[list[str]], room: float) -> list[str]:
    """Numbers, and many short formulas, go in blocks of columns. Long or few entries go one by one."""
    first, *others = atoms(name)
    base = name if not (others or first.scripts or first.head in FRACTIONS) else rf"\left({name}\right)"
    entries = {(i, j): cell for i, row in enumerate(cells, 1) for j, cell in enumerate(row, 1) if cell != "0"}
    size = len(cells) * len(cells[0])
    if not entries:
        return [f"{name} = 0"]
    if 4 * len(entries) > size and all(_is_a_number(cell) for cell in entries.values()):
        return list(_by_columns(base, cells, room))
    widths = column_widths(cells)
    if len(entries) > _MOST_ENTRIES_LISTED and sum(widths) < 2 * room and max(widths) < room / 2:
        return list(_by_columns(base, cells, room))
    lines = [f"{base}_{{{i},{j}}} = {cell}" for (i, j), cell in entries.items()]
    return [*lines, rf"\text{{The other entries of }}{name}\text{{ are zero.}}"] if len(entries) < size else lines


def _is_a_number(cell: str) -> bool:
    return width(cell) <= _WIDEST_NUMBER or not cell.replace(r"\cdot", "").strip("0123456789.-^{} ")


def _by_columns(base: str, cells: list[list[str]], room: float) -> Iterator[str]:
    widths = column_widths(cells)
    room -= MATRIX_BRACKETS + width("{} =")
    first = 0
    while first < len(widths):
        last = first + 1
        while last < len(widths) and sum(widths[first : last + 1]) <= room:
            last += 1
        for top in range(0, len(cells), _MOST_ROWS):
            part = cells[top : top + _MOST_ROWS]
            block = r" \\ ".join(" & ".join(row[first:last]) for row in part)
            which = _span("column", first, last)
            which += f", {_span('row', top, top + len(part))}" if len(cells) > _MOST_ROWS else ""
            yield rf"{base}_{{\text{{{which}}}}} = \begin{{bmatrix}}{block}\end{{bmatrix}}"
        first = last


def _span(kind: str, start: int, stop: int) -> str:
    return f"{kind} {stop}" if stop == start + 1 else f"{kind}s {start + 1} to {stop}"
