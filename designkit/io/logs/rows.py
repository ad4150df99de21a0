"""Blocks of rows, which every stage of reading a log takes and gives."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from designkit.core.aliases import Array

FIRST_ROWS = 200
"""So many rows decide how a log is read."""


@dataclass(frozen=True)
class Rows:
    """Some rows of a log. A value that is missing is NaN, and the times are None where the log has none.

    `times` are for showing, and `elapsed`, from an origin nearby, for taking differences. Both are in seconds.
    """

    lines: Array
    times: Array | None
    elapsed: Array | None
    values: Array

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, which: slice | Array) -> "Rows":
        times = None if self.times is None else self.times[which]
        elapsed = None if self.elapsed is None else self.elapsed[which]
        return replace(self, lines=self.lines[which], times=times, elapsed=elapsed, values=self.values[which])

    @property
    def seconds(self) -> Array:
        """`elapsed`, of rows that are known to have a clock."""
        assert self.elapsed is not None
        return self.elapsed


def stacked(blocks: Sequence[Rows]) -> Rows:
    """One block of all these rows."""
    first, clock = blocks[0], {}
    if first.times is not None:
        clock = {name: np.concatenate([getattr(rows, name) for rows in blocks]) for name in ("times", "elapsed")}
    lines, values = np.concatenate([rows.lines for rows in blocks]), np.vstack([rows.values for rows in blocks])
    return replace(first, lines=lines, times=clock.get("times"), elapsed=clock.get("elapsed"), values=values)


def with_first_rows(blocks: Iterable[Rows]) -> tuple[Rows, Iterator[Rows]]:
    """The rows that decide how a log is played, and then all of its blocks, of which there must be one."""
    rest, first = iter(blocks), list[Rows]()
    while sum(map(len, first)) < FIRST_ROWS and (block := next(rest, None)):
        first.append(block)
    return stacked(first)[:FIRST_ROWS], chain(first, rest)


def usual_step(seconds: Array) -> float | None:
    """The mean of the steps, which smooths jitter, less the gaps. None where no time rises."""
    steps = np.diff(seconds)
    steps = steps[steps > 0]
    return float(steps[steps < 1.75 * np.median(steps)].mean()) if steps.size else None


def carried_forward(values: Array, before: Array) -> Array:
    """With the last value of its column in place of each NaN. `before` is the row above the first."""
    absent = np.isnan(values)
    if not absent.any():
        return values
    latest = np.maximum.accumulate(np.where(absent, 0, np.arange(1, len(values) + 1)[:, None]))
    return np.take_along_axis(np.vstack([before, values]), latest, axis=0)
