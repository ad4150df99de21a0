"""Where the header of a text log is, and what separates its cells."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from designkit.core.errors import InputError
from designkit.io.cells import is_missing, split
from designkit.io.logs.titles import count_matches, loose
from designkit.io.parsing.typography import folded

MOST_LINES_ABOVE = 1000

_ROWS_BELOW_A_HEADER = 50
_DATUM = re.compile(r"[-+−]?[.,]?\d[-+−\d.,:/ eETZ]*")
_Line = tuple[int, str]


class Header(NamedTuple):
    """Without a line of titles they are empty, and `line` is the one above the data."""

    found: tuple[int, int]  # how many of the wanted titles it has at all, and how many just as they were written
    line: int
    delimiter: str
    titles: list[str]


def is_datum(cell: str) -> bool:
    """Whether it looks like a number or a date, and so like no title or unit."""
    return bool(_DATUM.fullmatch(cell.strip()))


def best_header(lines: Sequence[str], wanted: Mapping[str, str]) -> Header:
    """The line, with its delimiter, that has the most of the wanted titles. Each comes with its declared unit."""
    filled = [(number, line.strip("\r\n")) for number, line in enumerate(lines, start=1) if line.strip()]
    if not filled:
        raise InputError("is empty.")
    delimiter = next((sign for sign in "\t;, " if any(sign in line.strip() for _, line in filled[-2:])), ",")
    options = _candidates(filled, ",;\t " if delimiter == " " else ",;\t", wanted)
    most = max((option.found[0] for option in options), default=0)
    if not most:
        return _above_the_data(filled, delimiter)
    options = [option for option in options if option.found[0] == most]
    options = [option for option in options if not _is_a_setting(option, options, lines)]
    return max(options, key=lambda option: (option.found, option.delimiter != " ", -option.line, len(option.titles)))


def _candidates(filled: Sequence[_Line], delimiters: str, wanted: Mapping[str, str]) -> list[Header]:
    """The lines that have a wanted title. The search ends once many rows of numbers have followed one."""
    words, options, rows = list(map(_letters, wanted)), list[Header](), 0
    for number, line in filled:
        rows = rows + 1 if options and sum(map(line.count, "0123456789")) > len(line) / 2 else 0
        if rows > _ROWS_BELOW_A_HEADER:
            break
        letters = _letters(line)
        if letters and any(word in letters for word in words):
            signs = [sign for sign in delimiters if sign == "," or sign in line]
            found = (_header(number, _titles(line, sign), sign, wanted) for sign in signs)
            options += [header for header in found if header.found[0]]
    return options


def _titles(line: str, delimiter: str) -> list[str]:
    """Between spaces, a comment sign is no column, and a unit in brackets belongs to the title before it."""
    if delimiter != " ":
        return split(line, delimiter)
    titles: list[str] = []
    for word in split(re.sub(r"^ *[#%]+ ", "", line), " "):
        if titles and re.fullmatch(r"[^(\[]+ [(\[].*[)\]]", f"{titles[-1]} {word}"):
            titles[-1] += f" {word}"
        else:
            titles.append(word)
    return titles


def _letters(text: str) -> str:
    return re.sub(r"[\W\d]+", "", loose(text))


def _header(line: int, titles: list[str], delimiter: str, wanted: Mapping[str, str]) -> Header:
    words = [title for title in set(titles) if title in wanted or not is_datum(title)]
    exact = set(map(folded, words)) & set(map(folded, wanted))
    return Header((count_matches(wanted, words), len(exact)), line, delimiter, titles)


def _is_a_setting(option: Header, options: Sequence[Header], lines: Sequence[str]) -> bool:
    """A line such as `Channel,pos` names a signal too, but another header follows it before any row of data does."""
    later = next((other for other in options if other.line > option.line), None)
    if later is None or later.titles == option.titles or any(map(is_datum, later.titles)):
        return False
    rows = (split(line, later.delimiter) for line in lines[option.line : later.line - 1])
    wide = (cells for cells in rows if len(cells) >= len(option.titles) - 1)
    return not any(sum(map(is_datum, cells)) >= min(max(len(cells), 1), 2) for cells in wide)


def _is_data(cells: list[str], last: list[str]) -> bool:
    """Whether a line is like the last one: as wide, and with no word where that has a number."""
    pairs = zip(cells, last, strict=False)
    wordless = all(is_datum(cell) or is_missing(cell) for cell, below in pairs if is_datum(below))
    return len(cells) >= len(last) and any(map(is_datum, cells)) and wordless


def _above_the_data(filled: Sequence[_Line], delimiter: str) -> Header:
    """The line that seems to be the header, although it has no wanted title. A row of units may lie below it."""
    rows = [_titles(line.strip() if delimiter == " " else line, delimiter) for _, line in filled]
    last = max(reversed(rows[-2:]), key=len)
    start = next((k for k, cells in enumerate(rows) if _is_data(cells, last)), None)
    if start is None:
        return Header((0, 0), filled[0][0], delimiter, rows[0])
    above = [k for k in (start - 1, start - 2) if k >= 0 and len(rows[k]) >= max(len(last) - 1, min(len(last), 2))]
    if start - 1 not in above:
        return Header((0, 0), filled[start][0] - 1, delimiter, [""] * len(last))
    units = any(re.fullmatch(r"[(\[].*|[mun]?s|sec|seconds?|Sequence", cell) for cell in rows[start - 1])
    chosen = above[-1] if units else above[0]
    return Header((0, 0), filled[chosen][0], delimiter, rows[chosen])
