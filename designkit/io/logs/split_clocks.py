"""A clock that is spread over two columns: a date and a time of day, or seconds and nanoseconds as in ROS."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from designkit.io.cells import is_missing
from designkit.io.logs.clocks import Cells, as_text
from designkit.io.logs.table import Table

_SECONDS = re.compile(r"(.*[._/ ]|)sec(s?)")
_DATE = re.compile(r"(\d{4})[-/](\d\d)[-/](\d\d)(?:T00:00:00)?|(\d\d)\.(\d\d)\.(\d{4})")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?")


class SplitClock(NamedTuple):
    """The column that stands for the clock, the `other` one, and how a cell of each makes one time."""

    column: int
    other: int
    join: Callable[[str, str], str]
    unit: str = ""

    def cells(self, own: Cells, others: Cells) -> list[str]:
        pairs = zip(map(str.strip, as_text(own)), map(str.strip, as_text(others)), strict=False)
        return ["" if is_missing(cell) or is_missing(other) else self.join(cell, other) for cell, other in pairs]


def split_clocks(table: Table) -> dict[int, SplitClock]:
    """Each by the column that stands for it."""
    return {clock.column: clock for clock in (*_stamps(table.titles), *_dates_and_times(table))}


def _stamps(titles: Sequence[str]) -> Iterator[SplitClock]:
    for column, title in enumerate(titles):
        if parts := _SECONDS.fullmatch(title):
            fractions = [f"{parts[1]}{prefix}sec{parts[2]}" for prefix in ("nano", "n")]
            yield from (SplitClock(column, titles.index(name), _stamp, "s") for name in fractions if name in titles)


def _stamp(seconds: str, nanoseconds: str) -> str:
    whole, fraction = seconds.removesuffix(".0"), nanoseconds.removesuffix(".0")
    return f"{whole}.{fraction:0>9}" if fraction.isdecimal() and len(fraction) <= 9 else f"{seconds} {nanoseconds}"


def _dates_and_times(table: Table) -> Iterator[SplitClock]:
    firsts = ["".join(table.first_cells(column)[:1]).strip() for column in range(len(table.titles))]
    for column in range(1, len(firsts)):
        dates = table.first_cells(column - 1) if _TIME_OF_DAY.fullmatch(firsts[column]) else []
        if dates and all(_DATE.fullmatch(date.strip()) for date in dates[:-1] or dates):
            yield SplitClock(column, column - 1, _moment)


def _moment(time: str, date: str) -> str:
    """A date with points has its day first."""
    if parts := _DATE.fullmatch(date):
        date = "-".join(parts.group(1, 2, 3) if parts[1] else parts.group(6, 5, 4))
    return f"{date} {time}"
