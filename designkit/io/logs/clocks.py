"""A column that may be the clock of a log: its unit, and its readings in seconds."""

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
from designkit.io.cells import Numerals, is_missing, not_a_number
from designkit.io.logs.titles import name_and_unit
from designkit.io.parsing.typography import NUMERAL

Cells = list[str] | Array
"""Those of one column: text, or an array of real numbers or of dates."""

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
_CLOCK_WORD = re.compile(r"t|ts|tout|(date|up)?time|(time)?stamp|date|elapsed|clock")
_FILLER = re.compile(r"unix|epoch|utc|iso|gps|boot|since|start|sim|rel|relative|in")
_LONE_UNIT = re.compile(r"ms|millis|micros|nanos|(milli|micro|nano)?seconds")
_MOMENT = re.compile(
    r"(?=\d)(?P<date>\d{4}[-/]\d\d[-/]\d\d)?[Tt ]?"
    r"(?:(?P<time>\d\d?:\d\d:\d\d|(?<=[Tt ])\d\d?:\d\d)(?:(?<=:\d\d:\d\d)[.,](?P<fraction>\d+))?)?"
    r" ?(?:Z|UTC|(?P<zone>[+-]\d\d(?::?\d\d)?))?",
    re.ASCII,
)
_DURATION = re.compile(  # as MATLAB and pandas write one
    rf"(?P<count>-?{NUMERAL}) (?P<unit>sec|min|hr|days?)(?: (?P<time>\d\d:\d\d:\d\d(?:\.\d+)?))?", re.ASCII
)
_PLAIN_MOMENT = r"(?:19|20|21)[0-9]{2}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]{1,9})?"
_EXACT = decimal.Context(prec=60, traps=[])
_EPOCH = (10**9, 4 * 10**9)  # the seconds since 1970, from 2001 to 2096
_SERIAL_DAYS = ((30_000, 70_000), (720_000, 770_000))  # dates of these decades, in a spreadsheet and in MATLAB
_FAR = 10**8  # seconds, from which on a float has too few digits left for the steps
_DAY = 86400
_LATEST = 1e30
_UNIT_OPTION = "--time-unit s, ms, us or ns"


class Pace(NamedTuple):
    """What a design expects of a clock, in seconds: its sample time, and the longest step that is believable."""

    period: float | None
    longest: float
    uneven: bool = False  # whether it can take a step of any length
    fuses: bool = False  # whether it can take several readings of one sensor at one time

    def fits(self, step: float, factor: float) -> bool:
        return self.period is not None and self.period / factor < step < self.period * factor


class Clock:
    """One column of times. `unit` is as its brackets or a row of units have it, and `cells` are its first ones."""

    def __init__(self, column: int, title: str, unit: str, cells: Sequence[str], numerals: Numerals) -> None:
        self.column, self.title, self.numerals = column, title, numerals
        self.usual = bool(_USUAL_TITLE.fullmatch(title.casefold()))
        self._words = _words(name_and_unit(title)[0])
        self._unit = unit
        first = cells[0].strip() if cells else ""
        self._durations = bool(_DURATION.fullmatch(first))
        self.dates = self._durations or bool(_MOMENT.fullmatch(first) and not numerals.read(first))
        self.is_time_of_day = self.dates and bool(re.match(r"\d\d?:", first))
        words = [] if "/" in unit else _words(unit) or self._words
        stated = next(filter(None, map(seconds_in, words)), None)
        self.scale = UNITS["s"] if self.dates else stated
        self.start = Decimal(0)  # the time at which it reads 0
        self.warning = ""
        self.origin: Decimal | None = None  # of the elapsed times, which the first reading fixes
        self._last: Decimal | None = None
        self._first = self._readable(cells if any(map(str.isdigit, "".join(cells[:5]))) else [])
        self._last = None
        steps = [float(_EXACT.subtract(after, before)) for before, after in itertools.pairwise(self._first)]
        rising = [step for step in steps if step > 0]
        records = len(set(itertools.accumulate(self._first, max))) - 1
        readable = len(self._first) > len(cells) / 2
        self.rises = readable and len(rising) >= 0.75 * len(steps)
        self.advances = readable and records >= 0.1 * len(steps)  # although rows share a time, or come late
        self.falls = any(step < 0 for step in steps)
        counts_down = bool({"remaining", "left", "countdown", "to"} & set(self._words))
        self.runs_backwards = readable and self.falls and not (rising or counts_down)
        self.misspelt = stated is not None and bool(cells) and not self._first  # its title leaves no doubt
        self._step = statistics.median(rising) if rising else 0.0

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
    def first_times(self) -> Array:
        """In seconds from the first of them."""
        return np.array([float(_EXACT.subtract(time, self._first[0])) for time in self._first]) * float(self.scale or 1)

    @property
    def shown_origin(self) -> float:
        """What the times that are shown exceed the elapsed ones by."""
        return float(self.origin or 0) if self._shows_its_readings() else 0.0

    @property
    def restarts(self) -> bool:
        """Whether it counts the time within a step or a lap."""
        return self.falls or bool({"step", "lap", "cycle"} & set(self._words))

    def _shows_its_readings(self) -> bool:
        return self.scale == 1 and not (self.dates or self.start)

    def has_a_clocks_title(self) -> bool:
        """`T (K)` is a temperature, and `loop_time` no clock."""
        if self.usual or self.title == "X_Value" or _LONE_UNIT.fullmatch("".join(self._words)):  # as LabVIEW has it
            return True
        words = [word for word in self._words if not (seconds_in(word) or _FILLER.fullmatch(word))]
        if words == ["t"] and self.scale is None and self._unit:
            return False
        return bool(words) and all(map(_CLOCK_WORD.fullmatch, words))

    def is_titled_time(self) -> bool:
        """As a signal's title, a bare `T` is a temperature."""
        return self.has_a_clocks_title() and self.title != "T"

    def holds_times(self) -> bool:
        """Whether it rises, and has dates, stamps or a unit of time, whatever else its title says."""
        return self.is_in_time() and self._step > 0 and (self.rises or (self.advances and not self.falls))

    def is_in_time(self) -> bool:
        """Whether it has dates, stamps or a unit of time."""
        *name, last = self._words or [""]
        if self._unit and not self.dates:
            timed = bool(seconds_in(self._unit))
        elif seconds_in(last) and not self.dates:  # but `i_s` is a current, and `speed_m_s` a speed
            lone_word = len(name) == 1 and len(name[0]) > 3 and last not in ("d", "h", "min")
            timed = lone_word or any(map(_CLOCK_WORD.fullmatch, name))
        else:
            timed = self.dates or last.endswith("stamp")
        return timed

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
        if self._is_packed_time_of_day():
            raise InputError(
                f"`{self.title}` seems to hold times of day as hhmmss, since it jumps by 40 at each full minute. "
                "Save it as 12:30:59, or give --time-unit s if it does count seconds."
            )
        start = float(self._first[0]) if self._first else 0.0
        epoch = next((unit for unit in ("ms", "us", "ns") if _EPOCH[0] < start * float(UNITS[unit]) < _EPOCH[1]), None)
        if epoch and (epoch == "ns" or pace.fits(self._step * float(UNITS[epoch]), 30)):
            self.scale = UNITS[epoch]
            return
        if any(low < start < high for low, high in _SERIAL_DAYS) and self._counts_days(pace):
            self.scale = Decimal(_DAY)
            self.warning = f"`{self.title}` was taken as a date in days, as a spreadsheet or MATLAB counts them."
            return
        if self._step > pace.longest or (epoch and not pace.fits(self._step, 2)):
            raise InputError(self._doubt(pace))
        self.scale = UNITS["s"]
        if self._words not in (["t"], ["time"]) and self._step >= 1 and not pace.fits(self._step, 2):
            self.warning = f"`{self.title}` states no unit, and was taken in seconds. If not, give --time-unit."

    def _is_packed_time_of_day(self) -> bool:
        readings = np.array(self._first, float)
        could_be = (readings >= 0) & (readings < 240_000) & (readings % 100 < 60) & (readings % 10_000 < 6000)
        steps = np.diff(readings)[np.diff(readings // 100) != 0]
        jumps = (
            steps.size and self._step < 10 and np.isclose(steps[:, None] - self._step, [40, 4040], 0, self._step / 2)
        )
        return "hhmmss" in self._words or bool(could_be.all() and np.any(jumps))

    def _counts_days(self, pace: Pace) -> bool:
        if pace.period is None:
            return 0 < self._step < pace.longest / _DAY and pace.longest > 1
        return pace.fits(self._step * _DAY, 10)

    def _doubt(self, pace: Pace) -> str:
        cause = f"the unit of `{self.title}` is in doubt: it rises by {self._step:.6g} a row"
        if pace.period:
            cause += f", which in seconds would be a gap of {self._step / pace.period:,.0f} samples"
        fitting = [unit for unit, scale in UNITS.items() if pace.fits(self._step * float(scale), 3)]
        return f"{cause}. Give {_UNIT_OPTION}." + "".join(f" With {unit} it suits the design." for unit in fitting)

    def read(self, cell: str) -> tuple[float, float]:
        """The time to show, and the time from an origin that is near enough to keep every digit. NaN if missing."""
        seconds = self._seconds(cell)
        elapsed = float(_EXACT.subtract(seconds, self.origin or 0))
        return (float(seconds) if self._shows_its_readings() else elapsed), elapsed

    def _seconds(self, cell: str) -> Decimal:
        seconds = _EXACT.fma(self._reading(cell), self.scale or 1, self.start)
        if self.origin is None and seconds.is_finite():
            self.origin = seconds if (self.dates and not self._durations) or seconds.copy_abs() > _FAR else Decimal(0)
        return seconds

    def read_numbers(self, cells: Cells, numbers: Array) -> tuple[Array, Array] | None:
        """As `read`, for many plain cells that hold these numbers. None if one is missing, or is no time."""
        if not (np.abs(numbers) <= _LATEST).all():
            return None
        if self.origin is None:
            self.read(as_text(cells[:1])[0])
        scale, offset = self.scale or Decimal(1), _EXACT.subtract(self.start, self.origin or 0)
        if scale == 1 and not offset:
            return numbers, numbers
        counts = _whole_numbers(cells)
        elapsed = None if counts is None else _from_counts(counts, scale, _EXACT.fma(int(counts[0]), scale, offset))
        if elapsed is None:
            readings = map(_EXACT.create_decimal, [cell.strip().replace(",", ".") for cell in as_text(cells)])
            seconds = map(_EXACT.fma, readings, itertools.repeat(scale), itertools.repeat(offset))
            elapsed = np.array(list(map(float, seconds)))
        return numbers if self._shows_its_readings() else elapsed, elapsed

    def read_dates(self, cells: Cells) -> tuple[Array, Array] | None:
        """As `read`, for many cells. None if one is wrong, and then they can be read again."""
        last, elapsed = self._last, None
        try:
            if (counts := _nanoseconds(cells)) is not None:
                first = self._seconds(as_text(cells[:1])[0])
                elapsed = _from_counts(counts, UNITS["ns"], _EXACT.subtract(first, self.origin or 0))
                self.read(as_text(cells[-1:])[0])
            if elapsed is None:
                self._last = last
                elapsed = np.array([self.read(cell)[1] for cell in as_text(cells)])
        except InputError:
            self._last = last
            return None
        return elapsed, elapsed

    def follows(self, cell: str, before: str) -> bool:
        """Whether it can be read, and is not the earlier one."""
        last, readings = self._last, self._readable([before, cell])
        self._last = last
        return len(readings) == 2 and readings[0] <= readings[1]

    def _reading(self, cell: str) -> Decimal:
        if is_missing(cell):
            return Decimal("NaN")
        if self._durations:
            return _duration(cell.strip())
        if self.dates:
            return self._moment(cell.strip())
        if (numeral := self.numerals.read(cell)) and math.isfinite(float(numeral)):
            if abs(float(numeral)) > _LATEST:
                raise InputError(f"`{cell[:40]}` is too large for a time.")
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


def _duration(cell: str) -> Decimal:
    """The seconds in `0.2 sec` or `0 days 00:00:00.2`."""
    if not (parts := _DURATION.fullmatch(cell)) or not abs(float(parts["count"])) < _LATEST:
        raise InputError(_not_a_time(cell))
    seconds = Decimal(0)
    for part in (parts["time"] or "0").split(":"):
        seconds = _EXACT.fma(seconds, 60, Decimal(part))
    return _EXACT.fma(_EXACT.create_decimal(parts["count"]), seconds_in(parts["unit"]) or 1, seconds)


def as_text(cells: Cells) -> list[str]:
    """Each with the fewest digits that give it back."""
    return cells if isinstance(cells, list) else [cell.replace("NaT", "") for cell in cells.astype(str).tolist()]


def _whole_numbers(cells: Cells) -> Array | None:
    if not isinstance(cells, list):
        whole = cells.dtype.kind in "iu" or ((np.abs(cells) < 2**53) & (cells == np.round(cells))).all()
        return cells.astype(np.int64) if whole and cells.max() < 2**63 else None
    try:
        return np.array(list(map(int, cells)), dtype=np.int64)
    except (ValueError, OverflowError):
        return None


def _nanoseconds(cells: Cells) -> Array | None:
    """Those since 1970, but for a zone that all share. None unless they are whole dates of recent centuries."""
    if isinstance(cells, list):
        zone = re.sub(rf"^{_PLAIN_MOMENT}", "", cells[0])
        pattern = rf"(?:{_PLAIN_MOMENT}{re.escape(zone)}\n){{{len(cells)}}}+"
        if not (re.fullmatch(r"Z?|[+-]\d\d:?\d\d", zone) and re.fullmatch(pattern, "\n".join(cells) + "\n")):
            return None
        cells = [cell.removesuffix(zone) for cell in cells]
    elif not (np.abs(cells.astype("datetime64[Y]").astype(float)) < 250).all():
        return None
    try:
        return np.array(cells, dtype="datetime64[ns]").astype(np.int64)
    except ValueError:
        return None


def _from_counts(counts: Array, tick: Decimal, first: Decimal) -> Array | None:
    """The seconds, of which the first is given, each rounded once. None where floats cannot promise that."""
    per_second, start = _EXACT.divide(1, tick), _EXACT.divide(first, tick)
    span = int(counts.max()) - int(counts.min())
    if per_second != int(per_second) or start != int(start) or max(per_second, abs(start) + span) >= 2**53:
        return None
    return (counts - counts[0] + int(start)) / int(per_second)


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
