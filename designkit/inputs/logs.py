"""Recorded signals in CSV, read a row at a time."""

import csv
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TextIO

from designkit.inputs.files import encoding_of
from designkit.model.errors import InputError, suggest
from designkit.model.text import count

_TIME_NAMES = ("t", "time", "timestamp", "time_s", "time (s)", "time [s]")
_MISSING = {"", "nan", "-nan", "na", "n/a", "null"}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_MOST_TITLE_LINES = 30


class Row(NamedTuple):
    """A value that is missing is NaN, and the time is None where the log has none."""

    line: int
    time: float | None
    values: list[float]


def read_log(path: Path, names: Sequence[str]) -> Iterator[Row]:
    """The named columns of each row. The header may follow a title, and semicolons allow decimal commas."""
    try:
        with path.open("rb") as raw:
            encoding = encoding_of(raw.read(4))
        with path.open(encoding=encoding, newline="") as file:
            yield from _rows(file, names)
    except InputError as error:
        raise InputError(error.cause, error.key, str(path)) from None
    except UnicodeError:
        raise InputError("is not valid UTF-8. Save the file as UTF-8.", file=str(path)) from None
    except (OSError, csv.Error) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}.", file=str(path)) from None


def _rows(file: TextIO, names: Sequence[str]) -> Iterator[Row]:
    start = list(itertools.islice(file, _MOST_TITLE_LINES))
    index, delimiter, header = _find_header(start, names)
    columns = [_column(name, header) for name in names]
    clock = next((k for k, title in enumerate(header) if title.casefold() in _TIME_NAMES and k not in columns), None)
    reader = csv.reader(itertools.chain(start[index + 1 :], file), delimiter=delimiter, skipinitialspace=True)
    needed = 1 + max(*columns, clock or 0)
    for cells in reader:
        line = index + 1 + reader.line_num
        if not cells or (not any(map(str.strip, cells)) and (clock is not None or len(cells) < needed)):
            continue
        if len(cells) < needed or any(map(str.strip, cells[len(header) :])):
            raise InputError(f"has {count(len(cells), 'cell')}, but the header has {len(header)}.", f"line {line}")
        values = [_number(cells[k], delimiter, line, header[k]) for k in columns]
        yield Row(line, None if clock is None else _number(cells[clock], delimiter, line, header[clock]), values)


def _find_header(lines: list[str], names: Sequence[str]) -> tuple[int, str, list[str]]:
    """The first line, with its delimiter, that has the most of the names."""
    wanted = {name.casefold() for name in names}
    options = [
        (
            index,
            delimiter,
            [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))],
        )
        for index, line in enumerate(lines)
        if line.strip()
        for delimiter in ",;\t"
    ]
    if not options:
        raise InputError("is empty.")
    return max(options, key=lambda each: (len(wanted & {cell.casefold() for cell in each[2]}), -each[0], len(each[2])))


def _column(name: str, header: list[str]) -> int:
    found = [k for k, title in enumerate(header) if title == name]
    found = found or [k for k, title in enumerate(header) if title.casefold() == name.casefold()]
    if len(found) != 1:
        raise InputError(
            f"has the column `{name}` twice." if found else f"has no column `{name}`.{suggest(name, header)}"
        )
    return found[0]


def _number(cell: str, delimiter: str, line: int, column: str) -> float:
    written = cell.strip().replace("−", "-")
    if written.casefold() in _MISSING:
        return math.nan
    written = written.replace(",", ".") if delimiter == ";" else written
    if not _NUMBER.fullmatch(written) or not math.isfinite(number := float(written)):
        raise InputError(f"`{cell[:40]}` is not a finite number.", f"line {line}, column `{column}`")
    return number
