"""Two columns of a long CSV file, for a lookup table."""

import re
from collections.abc import Mapping
from typing import Any

from designkit.core.errors import InputError, under
from designkit.core.formatting.text import count
from designkit.io.cells import MOST_TITLE_LINES, Numerals, not_a_number, split
from designkit.io.logs.header import best_header, is_datum
from designkit.io.logs.titles import find_column, stated_unit
from designkit.io.parsing.per_signal import read_count
from designkit.io.parsing.tables import MOST_ROWS

_SCALED_UNIT = re.compile(r"%|°.*|deg.*|rpm|[mkuµμM][A-Z].*|[mck]m.*")


def read_columns(text: str, chosen: Mapping[str, Any], decimal: str | None) -> dict[str, list[str]]:
    """The numerals of x and y. `chosen` gives each one's title or number, unless the file has just two columns."""
    lines = text.split("\n")
    if len(lines) > MOST_ROWS + MOST_TITLE_LINES:
        raise InputError(f"has more than {MOST_ROWS:,} rows, which is the limit.")
    header = best_header(lines[:MOST_TITLE_LINES], {title: "" for title in chosen.values() if isinstance(title, str)})
    delimiter = ";" if decimal == "," and header.delimiter == "," else header.delimiter
    rows = [(number, split(line.strip(" "), delimiter)) for number, line in enumerate(lines, start=1)]
    rows = [(number, cells) for number, cells in rows[header.line :] if any(cells) and not _is_comment(cells[0])]
    if rows and not any(map(is_datum, rows[0][1])):  # a row of units
        rows = rows[1:]
    if not rows:
        raise InputError("holds no numbers.")
    columns = positions(chosen, header.titles, max(_width(cells) for _, cells in rows))
    numerals = Numerals({",": ";", ".": ","}.get(decimal or "", delimiter))
    return {key: [_numeral(row, column, numerals) for row in rows] for key, column in columns.items()}


def positions(chosen: Mapping[str, Any], titles: list[str], width: int) -> dict[str, int]:
    """Of the columns for x and y, from 0."""
    if not chosen and width != 2:
        raise InputError(
            f"has {count(width, 'column')}, but a lookup table has two: x, and then y."
            + " Choose them with `x` and `y`." * (width > 2)
        )
    if len(chosen) == 1:
        raise InputError("needs both `x` and `y`, each the title or the number of a column.")
    columns = {}
    for key, column in (chosen or {"x": 1, "y": 2}).items():
        if isinstance(column, str):
            with under(key):
                columns[key] = find_column(column, titles, "Give its title, or its number from 1.")
                _refuse_unseen_unit(column, titles[columns[key]])
        else:
            columns[key] = read_count(column, key, 1, width) - 1
    return columns


def _refuse_unseen_unit(asked: str, title: str) -> None:
    """Whoever asks for `soc` may not have seen that the file has `SOC (%)`."""
    if _SCALED_UNIT.fullmatch(unit := stated_unit(title, asked, "")):
        raise InputError(
            f"`{title}` is in {unit}, and a table's values are not converted. Give that title in full, and allow for "
            "its unit in the equations."
        )


def _is_comment(cell: str) -> bool:
    """A spreadsheet's #N/A is none."""
    return cell.startswith(("#", "%")) and not cell[1:2].isupper()


def _width(cells: list[str]) -> int:
    return max(k + 1 for k, cell in enumerate(cells) if cell)


def _numeral(row: tuple[int, list[str]], column: int, numerals: Numerals) -> str:
    line, cells = row
    with under(f"line {line}"):
        if column >= len(cells) or not cells[column]:
            raise InputError(f"has nothing in column {column + 1}.")
        if (numeral := numerals.read(cells[column])) is None:
            raise InputError(not_a_number(cells[column]))
    return numeral
