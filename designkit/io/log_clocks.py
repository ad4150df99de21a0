"""The clock of a log: which column it is, its unit, and its readings in seconds."""

import contextlib
import decimal
import itertools
import math
import re
import statistics
from collections.abc import Sequence
from datetime import UTC, datetime
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.formatting.text import named
from designkit.io.cells import Numerals, is_missing, not_a_number
from designkit.io.log_titles import name_and_unit

UNITS = {"s": Decimal(1), "ms": Decimal("1e-3"), "us": Decimal("1e-6"), "ns": Decimal("1e-9")}
_SPELLINGS = {
    "s|secs?|seconds?": UNITS["s"],
    "ms|msecs?|millis|millisec(ond)?s?": UNITS["ms"],
    "[uμ]s|[uμ]secs?|micros|microsec(ond)?s?": UNITS["us"],
    "ns|nsecs?|nanos|nanosec(ond)?s?": UNITS["ns"],
    "mins?|minutes?": Decimal(60),
    "h|hrs?|hours?": Decimal(3600),
    "d|days?": Decimal(86400),
}
_USUAL_TITLE = re.compile(r"(t|time|timestamp)( ?[(\[](s|sec)[)\]]|_s)?")
_CLOCK_WORD = re.compile(r"t|ts|(date|up)?time|(time)?stamp|date|elapsed|clock")
_FILLER = re.compile(r"unix|epoch|utc|iso|gps|boot|since|start|sim|rel|relative|in")
_LONE_UNIT = re.compile(r"ms|millis|micros|nanos|(milli|micro|nano)?seconds")
_MOMENT = re.compile(
    r"(?=\d)(?P<date>\d{4}[-/]\d\d[-/]\d\d)?[Tt ]?"
    r"(?:(?P<time>\d\d?:\d\d:\d\d|(?<=[Tt ])\d\d?:\d\d)(?:(?<=:\d\d:\d\d)[.,](?P<fraction>\d+))?)?"
    r" ?(?:Z|UTC|(?P<zone>[+-]\d\d(?::?\d\d)?))?",
    re.ASCII,
)
_EXACT = decimal.Context(prec=60, traps=[])
_EPOCH = (10**9, 4 * 10**9)  # the seconds since 1970, from 2001 to 2096
_FAR = 10**8  # seconds, from which on a float has too few digits left for the steps
_DAY = 86400
_UNIT_OPTION = "--time-unit s, ms, us or ns"


class Pace(NamedTuple):
    """What a design expects of a clock, in seconds: its sample time, and the longest step that is believable."""

    period: float | None
    longest: float

    def fits(self, step: float, factor: float) -> bool:
        return self.period is not None and self.period / factor < step < self.period * factor


class Clock:
    """One column of times. `unit` is as its title or a row of units has it, and `cells` are its first ones."""

    def __init__(self, column: int, title: str, unit: str, cells: Sequence[str], numerals: Numerals) -> None:
        self.column, self.title, self.numerals = column, title, numerals
        self.usual = bool(_USUAL_TITLE.fullmatch(title.casefold()))
        self._words = _words(name_and_unit(title)[0])
        self._unit = name_and_unit(title)[1] or unit
        self.dates = bool(cells and _MOMENT.fullmatch(cells[0].strip()) and not numerals.read(cells[0]))
        stated = next(filter(None, map(seconds_in, _words(self._unit) or self._words)), None)
        self.scale = UNITS["s"] if self.dates else stated
        self.warning = ""
        self._origin: Decimal | None = None
        self._last: Decimal | None = None
        self._first = self._readable(cells)
        steps = [float(_EXACT.subtract(after, before)) for before, after in itertools.pairwise(self._first)]
        rising = [step for step in steps if step > 0]
        self.rises = len(self._first) > len(cells) / 2 and len(rising) >= 0.75 * len(steps)
        self.misspelt = stated is not None and bool(cells) and not self._first  # its title leaves no doubt
        self._step = statistics.median(rising) if rising else 0.0
        self._last = None

    def _readable(self, cells: Sequence[str]) -> list[Decimal]:
        readings = []
        for cell in cells:
            with contextlib.suppress(InputError):
                readings.append(self._reading(cell))
        return [reading for reading in readings if reading.is_finite()]

    @property
    def step(self) -> float:
        """The usual one, in seconds."""
        return self._step * float(self.scale or 1)

    @property
    def has_started(self) -> bool:
        """Whether `read` has had a time, which fixes the origin."""
        return self._origin is not None

    def has_a_clocks_title(self) -> bool:
        """`T (K)` is a temperature, and `loop_time` no clock."""
        if self.usual or _LONE_UNIT.fullmatch("".join(self._words)):
            return True
        words = [word for word in self._words if not (seconds_in(word) or _FILLER.fullmatch(word))]
        if words == ["t"] and self.scale is None and self._unit:
            return False
        return bool(words) and all(map(_CLOCK_WORD.fullmatch, words))

    def set_unit(self, unit: str) -> None:
        if self.dates:
            raise InputError(f"the column `{self.title}` holds dates or times of day, so leave out --time-unit.")
        self.scale = UNITS[unit]

    def settle_unit(self, pace: Pace) -> None:
        """Without a stated unit it counts seconds, or else from 1970, unless its steps speak against that."""
        if self.scale is not None:
            return
        if self._unit.strip("-") and not _FILLER.fullmatch(self._unit.casefold()):
            raise InputError(f"`{self._unit}` is no known unit of time, in `{self.title}`. Give {_UNIT_OPTION}.")
        start = float(self._first[0]) if self._first else 0.0
        epoch = next((unit for unit in ("ms", "us", "ns") if _EPOCH[0] < start * float(UNITS[unit]) < _EPOCH[1]), None)
        if epoch and (epoch == "ns" or pace.fits(self._step * float(UNITS[epoch]), 30)):
            self.scale = UNITS[epoch]
            return
        if self._step > pace.longest or (epoch and not pace.fits(self._step, 2)):
            raise InputError(self._doubt(pace))
        self.scale = UNITS["s"]
        if self._words not in (["t"], ["time"]) and self._step >= 1 and not pace.fits(self._step, 2):
            self.warning = f"`{self.title}` states no unit, and was taken in seconds. If not, give --time-unit."

    def _doubt(self, pace: Pace) -> str:
        cause = f"the unit of `{self.title}` is in doubt: it rises by {self._step:.6g} a row"
        if pace.period:
            cause += f", which in seconds would be a gap of {self._step / pace.period:,.0f} samples"
        fitting = [unit for unit, scale in UNITS.items() if pace.fits(self._step * float(scale), 3)]
        return f"{cause}. Give {_UNIT_OPTION}." + "".join(f" With {unit} it suits the design." for unit in fitting)

    def read(self, cell: str) -> tuple[float, float]:
        """The time to show, and the time from an origin that is near enough to keep every digit. NaN if missing."""
        seconds = _EXACT.multiply(self._reading(cell), self.scale or 1)
        if self._origin is None and seconds.is_finite():
            self._origin = seconds if self.dates or seconds.copy_abs() > _FAR else Decimal(0)
        elapsed = float(_EXACT.subtract(seconds, self._origin or 0))
        return (float(seconds) if self.scale == 1 and not self.dates else elapsed), elapsed

    def read_numbers(self, cells: list[str], numbers: Array) -> tuple[Array, Array]:
        """As `read` once it has started, for many plain cells that hold these numbers."""
        if self.scale == 1 and not self._origin:
            return numbers, numbers
        readings = map(_EXACT.create_decimal, [cell.strip().replace(",", ".") for cell in cells])
        seconds = map(_EXACT.multiply, readings, itertools.repeat(self.scale or 1))
        elapsed = np.array(list(map(float, map(_EXACT.subtract, seconds, itertools.repeat(self._origin or 0)))))
        return numbers if self.scale == 1 else elapsed, elapsed

    def read_dates(self, cells: list[str]) -> tuple[Array, Array] | None:
        """As `read` once it has started, for many cells. None if one is wrong, and then they can be read again."""
        last = self._last
        try:
            elapsed = np.array([self.read(cell)[1] for cell in cells])
        except InputError:
            self._last = last
            return None
        return elapsed, elapsed

    def follows(self, cell: str, before: str) -> bool:
        """Whether it can be read, and is the later one."""
        readings = self._readable([before, cell])
        return len(readings) == 2 and readings[0] < readings[1]

    def _reading(self, cell: str) -> Decimal:
        if is_missing(cell):
            return Decimal("NaN")
        if self.dates:
            return self._moment(cell.strip())
        if (numeral := self.numerals.read(cell)) and math.isfinite(float(numeral)):
            return _EXACT.create_decimal(numeral)
        raise InputError(_not_a_time(cell) if re.search(r"\d[-/:]\d|\d\.\d+\.\d", cell) else not_a_number(cell))

    def _moment(self, cell: str) -> Decimal:
        """The seconds since 1970. A time of day without a date goes on past midnight."""
        if not (parts := _MOMENT.fullmatch(cell)):
            raise InputError(_not_a_time(cell))
        date, time = (parts["date"] or "1970-01-01").replace("/", "-"), re.sub(r"^(?=\d:)", "0", parts["time"] or "00")
        try:
            whole = datetime.fromisoformat(f"{date}T{time}{parts['zone'] or 'Z'}") - datetime.fromtimestamp(0, UTC)
        except ValueError as error:
            raise InputError(f"`{cell[:40]}` is not a date or time: {error}.") from None
        seconds = _EXACT.add(int(whole.total_seconds()), Decimal(f"0.{parts['fraction'] or 0}"))
        if not parts["date"] and self._last is not None:
            seconds = _EXACT.add(seconds, _DAY * round((float(self._last) - float(seconds)) / _DAY))
        self._last = seconds
        return seconds


def _not_a_time(cell: str) -> str:
    return (
        f"`{cell[:40]}` is neither a number nor a time in ISO form, such as 2024-01-31T12:00:00.25. "
        "Save it so, or choose another column with --time-column."
    )


def _words(title: str) -> list[str]:
    """`time` and `us` for `TimeUS`."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", title).casefold())


def seconds_in(unit: str) -> Decimal | None:
    return next((scale for spelling, scale in _SPELLINGS.items() if re.fullmatch(spelling, unit.casefold())), None)


def choose_clock(clocks: Sequence[Clock], unit: str | None, pace: Pace) -> Clock:
    """One with a known unit. Several must agree, unless the first has a usual title and suits the design."""
    clocks = sorted([clock for clock in clocks if clock.rises] or clocks, key=lambda clock: not clock.usual)
    if unit:
        for clock in [clock for clock in clocks if clock.scale is None] or clocks:
            clock.set_unit(unit)
    settled, doubts = [], []
    for clock in clocks:
        try:
            clock.settle_unit(pace)
            settled.append(clock)
        except InputError as doubt:
            doubts.append(doubt)
    if not settled:
        raise doubts[0]
    first, *others = [clock for clock in settled if not clock.warning] or settled
    agree = all(math.isclose(first.step, other.step, rel_tol=0.1) for other in others)
    if agree or (first.usual and pace.fits(first.step, 1.1)):
        return first
    titles = named(clock.title for clock in (first, *others))
    raise InputError(f"has the clocks {titles}, which disagree. Choose one with --time-column TITLE.")
