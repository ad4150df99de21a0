"""The header of a log: where it is, and which of its titles name the signals."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from designkit.core.errors import InputError, suggest
from designkit.core.formatting.text import named
from designkit.io.cells import split
from designkit.io.parsing.typography import folded

_WITH_UNIT = re.compile(r"([^(\[]*+)[(\[]([^\[\]]*)[)\]]")
_DATUM = re.compile(r"[-+−]?[.,]?\d[-+\d.,:/ eETZ]*")


class Header(NamedTuple):
    """With how many of the wanted titles it has at all, and how many just as they were written."""

    found: tuple[int, int]
    line: int
    delimiter: str
    titles: list[str]


def name_and_unit(title: str) -> tuple[str, str]:
    """`Gyro X` and `deg/s` for `Gyro X (deg/s)`. NumPy and ROS begin a header with a comment sign."""
    title = title.lstrip("#% ")
    parts = _WITH_UNIT.fullmatch(title)
    return (parts[1].strip(), parts[2].strip()) if parts else (title, "")


def is_datum(cell: str) -> bool:
    """Whether it looks like a number or a date, and so like no title or unit."""
    return bool(_DATUM.fullmatch(cell.strip()))


def best_header(lines: Sequence[str], wanted: Collection[str]) -> Header:
    """The first line, with its delimiter, that has the most of the wanted titles."""
    filled = [(number, line.strip("\r\n")) for number, line in enumerate(lines, start=1) if line.strip()]
    if not filled:
        raise InputError("is empty.")
    delimiter = next((each for each in "\t;, " if each in filled[-1][1].strip()), ",")
    options = [
        _header(number, split(line, each), each, wanted)
        for number, line in filled
        for each in (",;\t " if delimiter == " " else ",;\t")
    ]
    best = max(options, key=lambda each: (each.found, each.delimiter != " ", -each.line, len(each.titles)))
    return best if best.found[0] else _above_the_data([each for each in options if each.delimiter == delimiter])


def _header(line: int, titles: list[str], delimiter: str, wanted: Collection[str]) -> Header:
    exact, loose = set(map(folded, titles)), {_loose(name_and_unit(title)[0]) for title in titles}
    found = sum(folded(name) in exact or _loose(name) in loose for name in wanted)
    return Header((found, len(exact & set(map(folded, wanted)))), line, delimiter, titles)


def _above_the_data(options: list[Header]) -> Header:
    """The line that seems to be the header, although it has no wanted title. Line 0 where there is none."""
    width = len(options[-1].titles)
    for each in options:
        if len(each.titles) >= max(width - 1, min(width, 2)):
            return each._replace(line=0) if 2 * sum(map(is_datum, each.titles)) >= len(each.titles) else each
    return options[0]


def _loose(name: str) -> str:
    return re.sub(r"[\s_.]", "", folded(name))


def matches(name: str, titles: list[str]) -> list[int]:
    """The title as it is written, else in any letter case, else without its unit, spaces and underscores."""
    return (
        [k for k, title in enumerate(titles) if title == name]
        or [k for k, title in enumerate(titles) if folded(title) == folded(name)]
        or [k for k, title in enumerate(titles) if _loose(name_and_unit(title)[0]) == _loose(name)]
    )


def find_column(name: str, titles: list[str], advice: str) -> int:
    if not (found := matches(name, titles)):
        raise InputError(f"has no column `{name}`.{suggest(name, filter(None, titles))} {advice}")
    if len({titles[k] for k in found}) > 1:
        raise InputError(f"has {named(titles[k] for k in found)}, each of which may be `{name}`. {advice}")
    if len(found) > 1:
        raise InputError(f"has the column `{name}` twice.")
    return found[0]
