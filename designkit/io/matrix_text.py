"""A matrix in a CSV file, among any titles, labels and empty rows. Whatever may be an entry is never skipped."""

import io
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from designkit.core.errors import InputError
from designkit.core.exact import FUNCTIONS
from designkit.core.formatting.text import count, named
from designkit.io.cells import MOST_TITLE_LINES, Numerals, not_a_number, split
from designkit.io.parsing import parser
from designkit.io.parsing.typography import plain

_ONE_COMMA = re.compile(r"[+-]?[0-9]+(,[0-9]+([eE][+-]?[0-9]+)?)?")
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_PROSE = re.compile(r"[^\W\d] +\w|[=:]")
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[./]\d\d?[./]\d{4}")
_TITLE_HINT = " Begin any title with #."
Row = tuple[int, list[str]]


class Names(NamedTuple):
    """Those of a design: its parameters, each list of signals, and the functions that an entry may use."""

    parameters: Collection[str]
    signals: list[list[str]]
    functions: Collection[str] = FUNCTIONS


def read_rows(text: str, key: str, names: Names, decimal: str) -> list[list[str]]:
    """The entries as expressions.

    `decimal` is the decimal sign, or else says how to take `1,5` alone on every line: as a `single` column, as two
    whose `shape` will be checked, or as an `open` question.
    """
    lines, words = list(_lines(text)), _Words(key, names)
    if not lines:
        raise InputError("holds no numbers.")
    bare = [line for _, line in lines if not (words.unknown(line) or _DATE.search(line))]
    delimiter = _delimiter(bare or [lines[-1][1]], decimal)
    rows = [(number, cells) for number, line in lines if (cells := _cells(line, delimiter))]
    parser.check_size(*(len(cells) - 1 for _, cells in rows))
    rows = _without_labels(rows, words)
    numerals = Numerals(delimiter if decimal not in (".", ",") else ";" if decimal == "," else "")
    first, width = rows[0][0], len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width:
            cause = f"has {count(len(cells), 'entry', 'entries')}, but line {first} has {width}.{_TITLE_HINT}"
            raise InputError(cause, f"line {number}")
    return [[_entry(cell, numerals, words, f"line {number}") for cell in cells] for number, cells in rows]


class _Words:
    """Tells labels from entries, by the names that the design knows."""

    def __init__(self, key: str, names: Names) -> None:
        self._key, self._parameters, self._signals = key, names.parameters, names.signals
        self._known = {name.casefold() for name in (*names.parameters, *names.functions, "pi", "nan", "inf")}

    def unknown(self, text: str) -> list[str]:
        """A parameter in the wrong letter case is a mistake, not a label, unless it is the matrix's own letter."""
        names = [name for name in _NAME.findall(text) if name not in self._parameters]
        return [name for name in names if name.casefold() not in self._known or name == self._key]

    def check_order(self, labels: list[str]) -> None:
        found = [label.casefold() for label in labels if label]
        lists = [[name.casefold() for name in signals] for signals in self._signals]
        if found not in lists and any(sorted(found) == sorted(signals) for signals in lists):
            raise InputError(f"has {named(filter(None, labels))} in another order than the plant has them.")

    def is_label(self, cell: str) -> bool:
        if _DATE.match(cell):
            return True
        unknown = self.unknown(cell)
        worded = len(unknown) == len(_NAME.findall(cell)) or _PROSE.search(cell)
        return bool(unknown and worded and not re.match(r"[-+.0-9#]", plain(cell)))


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Those with content. A spreadsheet's #DIV/0! is no comment."""
    kept = 0
    for number, line in enumerate(io.StringIO(re.sub(r"(?m)^[ \t]*+(?!#[A-Z/0]++[!?,;\t\n])[#%].*+", "", text)), 1):
        if line.strip(" \t\n,;") and not re.fullmatch(r"sep=.\n", line):
            kept += 1
            parser.check_size(kept - MOST_TITLE_LINES, max(map(line.count, ",;\t")) // 4, len(line) // 1000)
            yield number, line.rstrip(" \n;")


def _delimiter(lines: list[str], decimal: str) -> str:
    """A space stands for any white space."""
    if any(";" in line for line in lines):
        return ";"
    if any("\t" in line.strip() for line in lines) and not any(re.search(",\t|\t,", line) for line in lines):
        return "\t"
    if not any("," in line for line in lines):
        return " "
    if decimal in (".", ",") or not all(_ONE_COMMA.fullmatch(plain(line).strip()) for line in lines):
        return ";" if decimal == "," else ","
    if decimal == "open" and all("," in line for line in lines):
        raise InputError(
            f'`{lines[0].strip()}` may be two entries or one with a decimal comma. Add decimal = "." or decimal = ",", '
            "or name the plant's signals."
        )
    return ";" if decimal in ("single", "open") else ","


def _cells(line: str, delimiter: str) -> list[str]:
    """Without any empty ones at the end. Between spaces MATLAB's rule holds: `1 -2` is two, and `1 - 2` one."""
    if delimiter == " ":
        return re.sub(r" (?:([*/^]) ?|([-+]) )", r"\1\2", " ".join(plain(line).replace('"', "").split())).split()
    cells = split(line, delimiter)
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def _without_labels(rows: list[Row], words: _Words) -> list[Row]:
    """Drop the titles above the entries, and the labels and empty columns beside them."""
    first = next((k for k, (_, cells) in enumerate(rows) if not _is_title(cells, rows[-1][1], words)), None)
    if first is None:
        raise InputError("holds no numbers.")
    above, rows = rows[first - 1][1] if first else [], rows[first:]
    while all(not cells[0] for _, cells in rows):
        above, rows = above[1:], _after_the_first_column(rows)
    if _is_corner_header(rows):
        above, rows = rows[0][1], rows[1:]
    under_a_corner = len(above) == len(rows[-1][1]) > 1 and not above[0] and all(above[1:])
    if under_a_corner or (above and all(words.is_label(cells[0]) and cells[1:] for _, cells in rows)):
        words.check_order([cells[0] for _, cells in rows])
        above, rows = above[len(above) == len(rows[-1][1]) :], _after_the_first_column(rows)
    words.check_order(above)
    return rows


def _after_the_first_column(rows: list[Row]) -> list[Row]:
    return [(number, cells[1:]) for number, cells in rows]


def _is_title(cells: list[str], last: list[str], words: _Words) -> bool:
    """A row as wide as the matrix must be all labels. Any other must begin with one, and not end in entries."""
    filled = list(filter(None, cells))
    if len(cells) == len(last) or words.is_label(next(filter(None, last))):
        return all(map(words.is_label, filled)) or bool(len(cells) != len(last) and _PROSE.search(" ".join(filled)))
    if 1 < len(last) < len(cells) and not any(map(words.is_label, cells[-len(last) :])):
        return False
    return words.is_label(filled[0]) or bool(re.match(r"\d+ +[^\W\d]", filled[0]) and words.unknown(filled[0]))


def _is_corner_header(rows: list[Row]) -> bool:
    """An empty corner, with rows and columns that are named, or counted from 0 as pandas does."""
    header, index = rows[0][1], [cells[0] for _, cells in rows[1:]]
    kinds = (
        all(map(str.isidentifier, each)) or each == list(map(str, range(len(each)))) for each in (header[1:], index)
    )
    return not header[0] and bool(index) and all(kinds)


def _entry(cell: str, numerals: Numerals, words: _Words, where: str) -> str:
    try:
        if numeral := numerals.read(cell):
            return numeral
        if not cell:
            raise InputError("has an empty cell. Write 0 for a zero.")
        if re.fullmatch(r"\([0-9.,]+\)", cell):
            raise InputError(f"`{cell}` may be an accountant's negative number. Use a minus sign, or no brackets.")
        if re.search(r"[\w)] +[-+]\S", plain(cell)):
            raise InputError(f"`{cell[:40]}` may be one entry or two. Part all entries in the same way.")
        if words.is_label(cell) or re.search(r"(?i),|\w \w|^#|^[-+]?(nan|inf)$|-$", cell):
            raise InputError(not_a_number(cell))
    except InputError as error:
        raise InputError(error.cause, where) from None
    return cell
