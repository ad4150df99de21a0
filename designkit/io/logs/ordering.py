"""Rows in the order of their times: late ones put back, several logs merged, and those of one time joined."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.formatting.text import count
from designkit.io.logs.log import Log
from designkit.io.logs.rows import Rows, stacked

_ROWS_HELD_BACK = 10_000
_MOST_LATE_IN_A_ROW = 20  # values of one signal; any more, and the clock was set back


def in_order(log: Log) -> Iterator[Rows]:
    """The log's rows by their times, of which the latest are held back in case another comes late."""
    lateness, held, released = _Lateness(log), list[Rows](), -math.inf
    for rows in log:
        lateness.add(rows, released)
        pending = stacked([*held, rows])
        if lateness.rows:
            pending = pending[np.argsort(pending.seconds, kind="stable")]
        held = [pending[-_ROWS_HELD_BACK:]]
        if ready := pending[:-_ROWS_HELD_BACK]:
            released = ready.seconds[-1]
            yield ready
    if lateness.rows:
        log.warnings.append(
            f"{count(lateness.rows, 'row')} came late, by up to {lateness.most:.3g} s, first at {log.place} "
            f"{lateness.first}. Each was taken at its own time, which a running estimator could not do."
        )
    yield from held


class _Lateness:
    """Counts the rows that came late, and refuses a clock that was set back."""

    def __init__(self, log: Log) -> None:
        self._log, self.rows, self.most, self.first = log, 0, 0.0, 0
        self._latest = -math.inf
        self._latest_of = [-math.inf] * len(log.columns)
        self._behind: list[Array] = [np.zeros(0, int)] * len(log.columns)  # the lines of each signal's late values

    def add(self, rows: Rows, released: float) -> None:
        self._refuse(rows.lines[np.isnan(rows.seconds)], "the time is missing.")
        delays = np.maximum(np.maximum.accumulate(rows.seconds), self._latest) - rows.seconds
        self._latest = max(self._latest, rows.seconds.max())
        for signal, present in enumerate(~np.isnan(rows.values.T)):
            if present.any():
                self._follow(signal, rows.seconds[present], rows.lines[present])
        cause = f"comes over {_ROWS_HELD_BACK:,} rows late. Sort the log by time."
        self._refuse(rows.lines[rows.seconds < released], cause)
        if (late := rows.lines[delays > 0]).size:
            self.rows, self.most, self.first = (
                self.rows + len(late),
                max(self.most, delays.max()),
                self.first or late[0],
            )

    def _follow(self, signal: int, seconds: Array, lines: Array) -> None:
        """One sensor may lag another for good, but not itself."""
        latest = np.maximum(np.maximum.accumulate(seconds), self._latest_of[signal])
        lines = np.append(self._behind[signal], lines)
        on_time = np.flatnonzero(seconds == latest) + len(self._behind[signal])
        bounds = np.concatenate([[-1], on_time, [len(lines)]])
        self._refuse(
            lines[bounds[:-1][np.diff(bounds) - 1 > _MOST_LATE_IN_A_ROW] + 1],
            "the time goes back, and stays behind. Split the log there, sort it, or choose another --time-column.",
        )
        self._latest_of[signal], self._behind[signal] = latest[-1], lines[bounds[-2] + 1 :]

    def _refuse(self, lines: Array, cause: str) -> None:
        if lines.size:
            raise InputError(cause, f"{self._log.place} {lines[0]}", self._log.name)


def merged(streams: Sequence[Iterator[Rows]], names: Sequence[str]) -> Iterator[Rows]:
    """The rows of several logs, which have the same columns and one origin of time, in the order of their times."""
    heads = {k: next(stream) for k, stream in enumerate(streams)}
    starts = [rows.seconds[0] for rows in heads.values()]
    last = int(np.argmax(starts))
    while heads:
        horizon = min(rows.seconds[-1] for rows in heads.values())
        ready = stacked([rows[rows.seconds <= horizon] for rows in heads.values()])
        for k, rows in list(heads.items()):
            if rest := rows[rows.seconds > horizon] or next(streams[k], None):
                heads[k] = rest
            elif (gap := starts[last] - heads.pop(k).seconds[-1]) > 0:
                cause = f"ends {gap:.6g} s before {names[last]} begins. Logs are merged by time, from one origin."
                raise InputError(cause, file=names[k])
        yield ready[np.argsort(ready.seconds, kind="stable")]


class Joiner:
    """Makes one row of those that share a time, or with a `period`, of those that are nearest to one sample.

    Where a signal has several values there, the nearest and latest is kept. An estimator that `fuses` them gets the
    other readings too, in rows of the same time.
    """

    def __init__(self, outputs: int, fuses: bool, period: float | None = None, origin: float = 0.0) -> None:
        self._outputs, self._fuses, self._period, self._origin = outputs, fuses, period, origin
        self.joined = self.dropped = self.repeated = 0
        self.moved = 0.0  # the most that any value was, in seconds

    def rows(self, blocks: Iterable[Rows]) -> Iterator[Rows]:
        held: list[Rows] = []
        for block in blocks:
            rows = stacked([*held, block])
            instants = self._instants(rows)
            complete = int(np.searchsorted(instants, instants[-1]))
            complete = complete if len(rows) - complete < _ROWS_HELD_BACK else len(rows) - 1
            held = [rows[complete:]]
            if complete:
                yield self._joined(rows[:complete], instants[:complete])
        yield from (self._joined(rows, self._instants(rows)) for rows in held)

    def _instants(self, rows: Rows) -> Array:
        if self._period is None:
            return rows.seconds
        return self._origin + np.round((rows.seconds - self._origin) / self._period) * self._period

    def _joined(self, rows: Rows, instants: Array) -> Rows:
        assert rows.times is not None
        shifts = instants - rows.seconds
        self.moved = max(self.moved, float(np.abs(shifts).max()))
        is_first = np.append(True, instants[1:] > instants[:-1])
        if is_first.all() and self._period is None:
            return rows
        groups, firsts = np.cumsum(is_first) - 1, np.flatnonzero(is_first)
        preferred = np.lexsort((-np.abs(shifts), groups))  # the best of each group comes last
        places = [self._places(k, rows.values[preferred, k], groups) for k in range(rows.values.shape[1])]
        sizes = np.ones(len(firsts), int)
        for sources, ranks in places:
            np.maximum.at(sizes, groups[sources], ranks + 1)
        values, starts = np.full((sizes.sum(), len(places)), np.nan), np.cumsum(sizes) - sizes
        for k, (sources, ranks) in enumerate(places):
            values[starts[groups[sources]] + ranks, k] = rows.values[preferred[sources], k]
        values[:, self._outputs :] = np.repeat(values[starts, self._outputs :], sizes, axis=0)
        self.joined += len(rows) - len(values)
        self.repeated += len(values) - len(firsts)
        kept = np.repeat(firsts, sizes)
        return replace(rows[kept], times=(rows.times + shifts)[kept], elapsed=instants[kept], values=values)

    def _places(self, signal: int, values: Array, groups: Array) -> tuple[Array, Array]:
        """Which of a signal's values are kept, and in which of its group's rows each goes."""
        sources = np.flatnonzero(~np.isnan(values))
        own = groups[sources]
        if self._fuses and signal < self._outputs:
            return sources, np.arange(len(own)) - np.searchsorted(own, own)
        best = sources[np.searchsorted(own, own, side="right") - 1]
        self.dropped += int((values[sources] != values[best]).sum())
        best = np.unique(best)
        return best, np.zeros(len(best), int)
