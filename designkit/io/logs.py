"""Recorded signals in CSV, read in blocks of rows."""

import csv
import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.formatting.text import count, listed, named
from designkit.io.cells import COMMA_HINT, MOST_TITLE_LINES, Numerals, are_missing, is_missing, not_a_number
from designkit.io.encodings import CODE_PAGES, unicode_encoding
from designkit.io.log_clocks import Clock, Pace, choose_clock, seconds_in
from designkit.io.log_titles import Header, best_header, find_column, is_datum, name_and_unit
from designkit.io.parsing.typography import folded

FIRST_ROWS = 200
"""So many rows decide how a log is read."""

_CELLS_IN_A_BLOCK = 2**13
_LONGEST_LINE = 2**20
_FEWEST_TO_SHOW_A_FORMAT = 20
_UNFINISHED = re.compile(r"[-+]?\.?|[-+]?[\d.,]+[eE][-+]?|.*\0")


class Rows(NamedTuple):
    """Some rows of a log. A value that is missing is NaN, and the times are None where the log has none.

    `times` are for showing, and `elapsed`, from an origin nearby, for taking differences. Both are in seconds.
    """

    lines: Array
    times: Array | None
    elapsed: Array | None
    values: Array


class _Row(NamedTuple):
    line: int
    time: float | None
    elapsed: float | None
    values: list[float]


class _Record(NamedTuple):
    line: int
    cells: list[str]
    text: str  # of its last line, as in the file
    one_line: bool


class _Table(NamedTuple):
    """Records in flat lists, since a list for each would keep the garbage collector busy."""

    cells: list[str]
    ends: list[int]  # of each record's cells
    starts: list[int]  # the line above each record
    lines: list[int]
    texts: list[str]

    def record(self, k: int) -> _Record:
        cells = self.cells[self.ends[k - 1] if k else 0 : self.ends[k]]
        return _Record(self.lines[k], cells, self.texts[k], self.lines[k] == self.starts[k] + 1)

    def records(self) -> list[_Record]:
        return list(map(self.record, range(len(self.ends))))


class Log:
    """Iterate over it for blocks of rows; `warnings` then tells what was assumed or left out.

    `signals` gives each signal's title. The header may follow a title, and semicolons or tabs allow decimal commas.
    The rows before a fault are handed out before it is raised.
    """

    def __init__(
        self, path: Path, signals: Mapping[str, str], pace: Pace, time_column: str | None, time_unit: str | None
    ) -> None:
        self.path, self.warnings = path, list[str]()
        with self._named_errors():
            self._encoding, self._header = _find_header(path, signals.values())
            self._numerals, self._skipped = Numerals(self._header.delimiter), 0
            records = (record for table, _ in self._tables(FIRST_ROWS) for record in table.records())
            first = list(itertools.islice(records, FIRST_ROWS))
            self._titles = self._header.titles
            if _has_row_names(first, self._header):
                self._titles = ["", *self._titles]
            self._columns = [
                find_column(title, self._titles, f"Choose one with --column {name}=TITLE.")
                for name, title in signals.items()
            ]
            units = self._units(first[0].cells) if first else {}
            self._skipped = 1 if units else 0
            self._first = first[self._skipped :]
            self._clock = self._find_clock(units, time_column, time_unit, pace)
            self._needed = 1 + max(*self._columns, self._clock.column if self._clock else 0)
            self._warn_of_units(signals, units)

    def __iter__(self) -> Iterator[Rows]:
        with self._named_errors():
            self._before: _Record | None = None
            for table, final in self._tables(max(FIRST_ROWS, _CELLS_IN_A_BLOCK // len(self._titles))):
                if final:
                    yield from self._final_rows(table.records())
                elif rows := self._plain_rows(table):
                    self._before = table.record(len(table.ends) - 1)
                    yield rows
                else:
                    yield from self._careful_rows(table.records())

    def _final_rows(self, records: list[_Record]) -> Iterator[Rows]:
        yield from self._careful_rows(records[:-1])
        last = records[-1]
        if self._before and not self._is_blank(last) and self._is_cut_off(last, self._before):
            self.warnings.append(f"The last line, {last.line}, was cut off, and is left out.")
        else:
            yield from self._careful_rows([last])

    def _careful_rows(self, records: list[_Record]) -> Iterator[Rows]:
        rows, fault = [], None
        try:
            for record in itertools.filterfalse(self._is_blank, records):
                rows.append(self._row(record))
                self._before = record
        except InputError as error:
            fault = error
        if rows:
            lines, times, elapsed, values = map(np.array, zip(*rows, strict=True))
            yield Rows(lines, times, elapsed, values) if self._clock else Rows(lines, None, None, values)
        if fault:
            raise fault

    def _plain_rows(self, table: _Table) -> Rows | None:
        """The same rows, read all at once. None unless each has its cells, and those are plain numbers or missing."""
        clock, cells, bounds = self._clock, np.array(table.cells, dtype=object), np.array([0, *table.ends])
        starts, lengths = bounds[:-1], np.diff(bounds)
        untitled = cells[np.arange(len(cells)) - np.repeat(starts, lengths) >= len(self._titles)]
        if lengths.min() < self._needed or "".join(untitled).strip():
            return None
        ticks = cells[starts + clock.column].tolist() if clock else []
        if clock and (not clock.has_started or any(are_missing(ticks))):
            return None
        columns = [clock.column, *self._columns] if clock and not clock.dates else self._columns
        if (numbers := self._numerals.read_plain(cells[starts[:, None] + columns].ravel().tolist())) is None:
            return None
        numbers, lines = numbers.reshape(len(starts), -1), np.array(table.lines)
        if not clock:
            return Rows(lines, None, None, numbers)
        times = clock.read_dates(ticks) if clock.dates else clock.read_numbers(ticks, numbers[:, 0])
        return times and Rows(lines, *times, numbers[:, -len(self._columns) :])

    def _is_blank(self, record: _Record) -> bool:
        """Without a clock, a row of empty cells is a sample whose values are all missing."""
        return not any(map(str.strip, record.cells)) and bool(self._clock or len(record.cells) < self._needed)

    @contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(error.cause, error.key, str(self.path)) from None
        except (OSError, csv.Error) as error:
            cause = f"cannot be read: {getattr(error, 'strerror', None) or error}."
            raise InputError(cause, file=str(self.path)) from None

    def _tables(self, size: int) -> Iterator[tuple[_Table, bool]]:
        """So many records at a time, below the header and any row of units; and whether they end the log."""
        with self.path.open(encoding=self._encoding, errors="replace", newline="") as file:
            source, copy = itertools.tee(itertools.islice(_lines(file), self._header.line, None))
            reader = csv.reader(source, delimiter=self._header.delimiter, skipinitialspace=True)
            line, skipped = self._header.line, self._skipped
            cells, ends, starts, lines, texts = table = _Table([], [], [], [], [])
            try:
                for record, text in zip(reader, copy, strict=False):
                    start, line = line, self._header.line + reader.line_num
                    if line > start + 1:
                        *_, text = itertools.islice(copy, line - start - 1)
                    if not record or (skipped := skipped - 1) >= 0:
                        continue
                    if len(ends) == size:
                        yield table, False
                        cells, ends, starts, lines, texts = table = _Table([], [], [], [], [])
                    cells += record
                    ends.append(len(cells))
                    starts.append(start)
                    lines.append(line)
                    texts.append(text)
            except (InputError, csv.Error):
                yield from [(table, False)] if ends else []
                raise
            yield from [(table, True)] if ends else []

    def _units(self, cells: list[str]) -> dict[int, str]:
        """Each column's, if this is a row of units. The unit 1 is that of a ratio."""
        units = {k: cell.strip().strip("[]").removeprefix("(").removesuffix(")") for k, cell in enumerate(cells)}
        timed = any(map(seconds_in, units.values()))
        if any(is_datum(unit) and not (timed and unit == "1") for unit in units.values()):
            return {}
        own = [units.get(k, "") for k in self._columns]
        if any(re.match(r"(?i)#|[-+]?inf", unit) for unit in own):
            return {}
        return units if timed or not all(is_missing(unit) or unit == "1" for unit in own) else {}

    def _find_clock(self, units: Mapping[int, str], title: str | None, unit: str | None, pace: Pace) -> Clock | None:
        def clock_in(k: int) -> Clock:
            cells = [each.cells[k] for each in self._first if k < len(each.cells) and not is_missing(each.cells[k])]
            return Clock(k, self._titles[k], units.get(k, ""), cells, Numerals(self._header.delimiter))

        if title is not None:
            clocks = [clock_in(find_column(title, self._titles, "Choose one with --time-column TITLE."))]
        else:
            clocks = [clock_in(k) for k in range(len(self._titles)) if k not in self._columns]
            titled = [clock for clock in clocks if clock.has_a_clocks_title()]
            clocks = [clock for clock in titled if clock.usual or clock.rises]
            clocks = clocks or [clock for clock in titled if clock.misspelt]
            if titled and not clocks:
                self.warnings.append(f"`{titled[0].title}` holds no readable times that rise, and so is not the clock.")
        if not clocks:
            if unit:
                raise InputError(
                    "has no column with a clock's title and times that rise. Name it with --time-column TITLE."
                )
            return None
        clock = choose_clock(clocks, unit, pace)
        clock.numerals = self._numerals
        self.warnings += [clock.warning] if clock.warning else []
        return clock

    def _warn_of_units(self, signals: Mapping[str, str], units: Mapping[int, str]) -> None:
        stated = []
        for name, k in zip(signals, self._columns, strict=True):
            in_title = "" if folded(name) == folded(self._titles[k]) else name_and_unit(self._titles[k])[1]
            if (unit := in_title or units.get(k, "")) not in ("", "-", "1"):
                stated.append(f"`{name}` in {unit[:40]}")
        if stated:
            self.warnings.append(
                f"Units were not converted: the log has {listed(stated)}, and the model must use the same."
            )

    def _is_cut_off(self, last: _Record, before: _Record) -> bool:
        """It lacks cells; or it has no line end, and its last cell is visibly unfinished."""
        k, cell = len(last.cells) - 1, last.cells[-1].strip()
        if len(last.cells) < self._needed:
            return last.one_line
        if last.text.endswith(("\n", "\r")):
            return False
        if self._clock and k == self._clock.column:
            if not self._clock.follows(cell, before.cells[k]):
                return True
        elif k not in self._columns or not cell:
            return False
        earlier = [each.cells[k] for each in (*self._first, before) if each.line < last.line and k < len(each.cells)]
        formats = {_decimals(each) for each in earlier if not is_missing(each)}
        fixed = len(earlier) > _FEWEST_TO_SHOW_A_FORMAT and len(formats) == 1
        return bool(_UNFINISHED.fullmatch(cell)) or (fixed and is_datum(cell) and _decimals(cell) < min(formats))

    def _row(self, record: _Record) -> _Row:
        line, cells, titles = record.line, record.cells, self._titles
        if len(cells) < self._needed or any(map(str.strip, cells[len(titles) :])):
            hint = COMMA_HINT if self._header.delimiter == "," and len(cells) > len(titles) else ""
            hint = hint if record.one_line else " A quotation mark above it is not closed."
            raise InputError(
                f"has {count(len(cells), 'cell')}, but the header has {len(titles)}.{hint}", f"line {line}"
            )
        k = self._clock.column if self._clock else 0
        try:
            time, elapsed = self._clock.read(cells[k]) if self._clock else (None, None)
            values = []
            for k in self._columns:
                values.append(_number(cells[k], self._numerals))
        except InputError as error:
            raise InputError(error.cause, f"line {line}, column `{titles[k]}`") from None
        return _Row(line, time, elapsed, values)


def _lines(file: TextIO) -> Iterator[str]:
    while line := file.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise InputError(f"has a line of more than {_LONGEST_LINE:,} characters.")
        yield line


def _find_header(path: Path, wanted: Collection[str]) -> tuple[str, Header]:
    """With the encoding: the wanted titles show which code page is the right one."""
    with path.open("rb") as raw:
        declared = unicode_encoding(raw.read(200))
    options = {}
    for encoding in [declared] if declared else ["utf-8", *CODE_PAGES]:
        with path.open(encoding=encoding, errors="replace", newline="") as file:
            options[encoding] = best_header(list(itertools.islice(_lines(file), MOST_TITLE_LINES)), wanted)
    encoding = max(options, key=lambda each: (options[each].found, "\ufffd" not in "".join(options[each].titles)))
    if not options[encoding].line:
        raise InputError(f"has no header. Add a first line of titles, with {named(wanted)} and any `time` among them.")
    return encoding, options[encoding]


def _has_row_names(records: list[_Record], header: Header) -> bool:
    """R begins each row with a name that has no title. A decimal comma also makes one cell more."""
    records = [each for each in records if any(map(str.strip, each.cells))]
    records = records[:-1] if records[1:] and len(records[-1].cells) <= len(header.titles) else records
    if {len(each.cells) for each in records} != {len(header.titles) + 1}:
        return False
    titled = max((k + 1 for k, title in enumerate(header.titles) if title), default=0)
    if not any(each.cells[titled].strip() for each in records):  # each row ends in a delimiter
        return False
    names = [each.cells[0] for each in records]
    if all(each.text.startswith('"') for each in records):
        return len(set(names)) == len(names) and not any(is_datum(name) and not name.isdigit() for name in names)
    no_decimal_commas = header.delimiter != "," or any("." in each.text for each in records)
    return no_decimal_commas and names == [str(k + 1) for k in range(len(names))]


def _decimals(cell: str) -> int:
    """How many characters follow the decimal sign."""
    return len(re.sub(r"^[^.,]*.?", "", cell.strip()))


def _number(cell: str, numerals: Numerals) -> float:
    if (numeral := numerals.read(cell)) and math.isfinite(number := float(numeral)):
        return number
    if is_missing(cell):
        return math.nan
    raise InputError(not_a_number(cell))
