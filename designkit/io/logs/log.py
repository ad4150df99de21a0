"""One log: its signals' columns and its clock, as blocks of rows in the design's units."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.formatting.text import listed, named
from designkit.io.cells import Numerals, is_missing, not_a_number
from designkit.io.logs.clock_choice import choose_clock, second_clock
from designkit.io.logs.clocks import Cells, Clock, Pace, as_text
from designkit.io.logs.formats import LogLike, open_table, path_of
from designkit.io.logs.habits import Marks
from designkit.io.logs.rows import Rows
from designkit.io.logs.settings import Column, Signals
from designkit.io.logs.split_clocks import split_clocks
from designkit.io.logs.table import Block
from designkit.io.logs.titles import find_column, matches, name_and_unit, stated_unit
from designkit.io.logs.units import Conversion, conversion

_LARGEST = 1e300
_Choice = Callable[[Sequence[Clock]], Clock]


class Log:
    """Open it, `select` its columns, and iterate. `notes` then tell what was done, and `warnings` what is in doubt.

    The rows before a fault are handed out before it is raised.
    """

    def __init__(self, source: LogLike, columns: Mapping[str, Column], signals: Signals) -> None:
        self.path, self._signals = path_of(source), signals
        self.name = str(self.path or "the DataFrame")
        titled = {name: column.title for name, column in columns.items() if not str(column.title).isdecimal()}
        with self.named_errors():
            self._table = open_table(source, {str(title): self._declared(name) for name, title in titled.items()})
        self.titles, self.place = self._table.titles, self._table.place
        self.warnings, self.notes = self._table.warnings, list[str]()
        self._numerals = Numerals(self._table.delimiter)

    def has(self, title: str | int, name: str = "") -> bool:
        """Whether it has this column, for the signal of this name."""
        if str(title).isdecimal():
            return str(title) in self.titles or 1 <= float(title) <= len(self.titles)
        return bool(matches(str(title), self.titles, self._declared(name)))

    def select(
        self,
        columns: Mapping[str, Column],
        pace: Pace,
        time: Column | None,
        time_unit: str | None,
        overriding: bool = True,
    ) -> None:
        """The rows will hold these signals, in this order. An `overriding` unit of time replaces a stated one."""
        with self.named_errors():
            if not any(self.titles) and not all(str(column.title).isdecimal() for column in columns.values()):
                raise InputError(
                    f"has no header. Add a first line of titles, with {named(columns)} and any `time` among them, "
                    f"or choose the columns by number, as in --column {next(iter(columns))}=2."
                )
            self.columns = {
                name: find_column(title, self.titles, f"Choose one with --column {name}=TITLE.", self._declared(name))
                for name, (title, _) in columns.items()
            }
            self._refuse_shared_columns(columns)
            self._note_counting_from_zero(columns)
            self._marks = Marks(list(columns))
            self._table.choose(list(self.columns.values()))
            self._split = split_clocks(self._table)
            self.clock = self._find_clock(
                time, partial(choose_clock, unit=time_unit, pace=pace, overriding=overriding), pace
            )
            if time_unit and not self.clock:
                raise InputError(
                    "has no column with a clock's title and times that rise. Name it with --time-column TITLE."
                )
            self._factors, self._offsets = np.array(self._conversions(columns)).T

    def __iter__(self) -> Iterator[Rows]:
        wanted = [*([self.clock.column] if self.clock else []), *self.columns.values()]
        split = self._split.get(self.clock.column) if self.clock else None
        empty = True
        with self.named_errors():
            for block in self._table.blocks([*wanted, split.other] if split else wanted, self.clock):
                if split:
                    block.columns[0] = split.cells(block.columns[0], block.columns.pop())
                empty, rows = False, self._plain_rows(block)
                yield from [rows] if rows else self._careful_rows(block, wanted)
            if empty:
                raise InputError("has no rows of data.")
        self.warnings += self._marks.warnings()

    @contextmanager
    def named_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(error.cause, error.key, self.name) from None
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror or error}.", file=self.name) from None

    def _declared(self, name: str) -> str:
        return self._signals.units.get(name, "")

    def _label(self, column: int) -> str:
        return f"column `{self.titles[column]}`" if self.titles[column] else f"column {column + 1}"

    def _refuse_shared_columns(self, columns: Mapping[str, Column]) -> None:
        """Letter case is ignored, but a column `V` is not also the signal `v`."""
        for (first, column), (second, other) in itertools.combinations(self.columns.items(), 2):
            if column == other and (columns[first].title, columns[second].title) == (first, second):
                raise InputError(
                    f"has one {self._label(column)} for both `{first}` and `{second}`. "
                    "Choose the other with --column SIGNAL=TITLE."
                )

    def _note_counting_from_zero(self, columns: Mapping[str, Column]) -> None:
        """A signal `y_1` is the column `y[1]`, which is the second where the log counts from 0."""
        unread = [title for k, title in enumerate(self.titles) if k not in self.columns.values()]
        for name, k in self.columns.items():
            first = re.sub(r"(?<=[\[(])[1-9]\d*(?=[\])])", "0", self.titles[k], count=1)
            if columns[name].title != self.titles[k] and first in unread and first != self.titles[k]:
                self.warnings.append(
                    f"`{name}` was read from `{self.titles[k]}`, but the log counts from `{first}`, which is not read. "
                    f"If that is off by one, choose it with --column {name}=TITLE."
                )
                return

    def _note_unread_date(self, clock: Clock) -> None:
        dates = [title for title in self.titles if "date" in title.casefold() and title != clock.title]
        if dates and clock.is_time_of_day:
            self.warnings.append(
                f"`{dates[0]}` was not read, so a gap of over 12 hours in `{clock.title}` would be missed. For it to "
                "count, write it as 2024-01-31, in the column before."
            )

    def _find_clock(self, time: Column | None, choose: _Choice, pace: Pace) -> Clock | None:
        clock: Clock | None
        if time:
            column = find_column(time.title, self.titles, "Choose one with --time-column TITLE.")
            clock = choose([self._clock_in(column, time.unit)])
        elif self._table.sequence:
            clock = choose([self._clock_in(0)])
        elif not (clock := self._likeliest_clock(choose, pace)):
            return None
        clock.numerals = self._numerals
        self._note_unread_date(clock)
        self.warnings += [clock.warning] if clock.warning else []
        return clock

    def _likeliest_clock(self, choose: _Choice, pace: Pace) -> Clock | None:
        """One with a clock's title, else any column of times that rise, else an input that is the time."""
        clocks = [self._clock_in(k) for k in range(len(self.titles))]
        taken = {*self.columns.values(), *(split.other for split in self._split.values())}
        free = [clock for clock in clocks if clock.column not in taken]
        inputs = [clocks[k] for name, k in self.columns.items() if name in self._signals.inputs]
        titled = [clock for clock in free if clock.has_a_clocks_title()]
        others = [clock for clock in free if clock not in titled and clock.holds_times()]
        usual = [clock for clock in titled if clock.usual or clock.advances]
        timing = [clock for clock in inputs if clock.rises and (clock.is_titled_time() or clock.holds_times())]
        if not (candidates := usual or [clock for clock in titled if clock.misspelt] or others or timing):
            for clock in free:
                if clock.runs_backwards and (clock in titled or clock.is_in_time()):
                    raise InputError(f"has its newest row first, as `{clock.title}` falls. Sort it by time.")
            if titled:
                self.warnings.append(f"`{titled[0].title}` holds no readable times that rise, and so is not the clock.")
            return None
        chosen = choose(candidates)
        if chosen in others:
            self.notes.append(f"`{chosen.title}` was taken as the clock.")
        self.warnings += second_clock(chosen, [*titled, *others], pace)
        return chosen

    def _clock_in(self, column: int, unit: str = "") -> Clock:
        table = self._table
        cells = table.first_cells(column)
        title = self.titles[column] or f"column {column + 1}"
        if split := self._split.get(column):
            cells, unit = split.cells(cells, table.first_cells(split.other)), split.unit
        cells = [cell for cell in cells if not is_missing(cell)]
        unit = unit or name_and_unit(title)[1] or table.units.get(column, "")
        clock = Clock(column, title, unit, cells, Numerals(table.delimiter))
        if table.sequence and column == 0:
            clock.start, clock.scale = table.sequence
        return clock

    def _conversions(self, columns: Mapping[str, Column]) -> list[Conversion]:
        found, converted = [], []
        unknown, undeclared = list[str](), list[str]()
        for name, k in self.columns.items():
            title, declared = self.titles[k], self._declared(name)
            stated = columns[name].unit or name_and_unit(title)[1] * (title != name) or self._table.units.get(k, "")
            stated = (stated or stated_unit(title, name, declared))[:40]
            change = self._conversion(name, stated, columns[name]) if stated not in ("", "-", "1") else Conversion()
            if stated in ("-", "1") and declared in ("%", "percent"):  # a dash may mean a ratio, or no stated unit
                change = self._conversion(name, stated, columns[name]) if stated == "1" or columns[name].unit else None
            if change is None:
                (unknown if declared else undeclared).append(f"`{name}` in {stated}")
            elif change != Conversion():
                offset = f", {change.offset:+.6g}" if change.offset else ""
                converted.append(f"`{name}` from {stated} to {declared} (× {change.factor:.6g}{offset})")
            found.append(change or Conversion())
        if converted:
            self.notes.append(f"Converted {listed(converted)}.")
        if undeclared:
            self.warnings.append(
                f"Units were not converted: the log has {listed(undeclared)}, and the model must use the same. "
                "Declare its own in `plant.units`."
            )
        if unknown:
            self.warnings.append(
                f"Units were not converted: the log has {listed(unknown)}, and that unit or the design's is not known. "
                "Give the column's `unit` in `log.columns`."
            )
        return found

    def _conversion(self, name: str, stated: str, column: Column) -> Conversion | None:
        title, declared = self.titles[self.columns[name]], self._declared(name)
        is_deviation = self._signals.deviations and name not in self._signals.parameters
        capitals = not column.unit and "".join(self.titles).isupper()
        try:
            change = conversion(stated, declared, is_deviation, capitals) if declared else None
            if change is None and column.unit:
                raise InputError(f"cannot be converted from {stated} to {declared}: one of them is no known unit.")
        except InputError as error:
            advice = f' To state its unit, set `log.columns.{name} = {{ title = "{title}", unit = "..." }}`.'
            raise InputError(error.cause + advice * (not column.unit), self._label(self.columns[name])) from None
        return change

    def _rows(self, lines: Array, times: Array | None, elapsed: Array | None, values: Array) -> Rows:
        self._marks.add(values)
        return Rows(lines, times, elapsed, values * self._factors + self._offsets)

    def _plain_rows(self, block: Block) -> Rows | None:
        """The rows, read all at once. None unless each cell is a plain number or missing, and each time is there."""
        clock, columns = self.clock, block.columns
        numbers = self._plain_numbers(columns[1:] if clock and clock.dates else columns)
        if numbers is None or (np.abs(numbers) >= _LARGEST).any():
            return None
        if not clock:
            return self._rows(block.lines, None, None, numbers)
        times = clock.read_dates(columns[0]) if clock.dates else clock.read_numbers(columns[0], numbers[:, 0])
        return times and self._rows(block.lines, *times, numbers[:, -len(self.columns) :])

    def _plain_numbers(self, columns: Sequence[Cells]) -> Array | None:
        numbers = np.empty((len(columns[0]), len(columns)))
        texts = [k for k, cells in enumerate(columns) if isinstance(cells, list)]
        for k, cells in enumerate(columns):
            if not isinstance(cells, list):
                if cells.dtype.kind == "M":
                    return None
                numbers[:, k] = cells
        if texts:
            by_rows = [""] * (len(numbers) * len(texts))
            for place, k in enumerate(texts):
                by_rows[place :: len(texts)] = columns[k]
            if (read := self._numerals.read_plain(by_rows)) is None:
                return None
            numbers[:, texts] = read.reshape(len(numbers), -1)
        return numbers

    def _careful_rows(self, block: Block, wanted: Sequence[int]) -> Iterator[Rows]:
        rows, fault = [], None
        try:
            for line, *cells in zip(block.lines.tolist(), *map(as_text, block.columns), strict=True):
                rows.append(self._row(line, cells, wanted))
        except InputError as error:
            fault = error
        if rows:
            table, lines = np.array(rows), block.lines[: len(rows)]
            times, elapsed = table.T[:2] if self.clock else (None, None)
            yield self._rows(lines, times, elapsed, table[:, -len(self.columns) :])
        if fault:
            raise fault

    def _row(self, line: int, cells: Sequence[str], wanted: Sequence[int]) -> list[float]:
        """Any time and elapsed time, and then the values."""
        row: list[float] = []
        for place, column, cell in zip(itertools.count(), wanted, map(str.strip, cells)):
            try:
                row += self.clock.read(cell) if self.clock and not place else [_number(cell, self._numerals)]
            except InputError as error:
                raise InputError(error.cause, f"{self.place} {line}, {self._label(column)}") from None
        return row


def _number(cell: str, numerals: Numerals) -> float:
    if (numeral := numerals.read(cell)) and math.isfinite(number := float(numeral)):
        if abs(number) >= _LARGEST:
            raise InputError(f"`{cell[:40]}` is too large to compute with. If it marks a missing value, leave it out.")
        return number
    if is_missing(cell):
        return math.nan
    if cell.casefold() in ("true", "false"):
        return float(cell.casefold() == "true")
    raise InputError(not_a_number(cell))
