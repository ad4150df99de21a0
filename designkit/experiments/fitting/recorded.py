"""A log in memory, since a fit goes over it many times."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from designkit.core.aliases import Array
from designkit.io.logs.samples import Samples

_BLOCK = 4096  # rows, so that many copies of a filter need little memory
_MOST_DIGITS = 12


@dataclass(frozen=True, eq=False)
class Recorded:
    """One experiment. The inputs that are `moving` go linearly between its rows, and `scored` is by row and output."""

    name: str
    samples: Samples
    moving: tuple[bool, ...]
    scored: Array
    origin: float = 0.0  # the time of the first row, for equations that use it

    def __len__(self) -> int:
        return len(self.samples.times)

    def blocks(self) -> Iterator[tuple[Samples, Array]]:
        """Each with its part of `scored`."""
        for start in range(0, len(self), _BLOCK):
            yield self._part(slice(start, start + _BLOCK))

    def head(self, rows: int) -> Self:
        samples, scored = self._part(slice(rows))
        return replace(self, samples=samples, scored=scored)

    def with_readings(self, y: Array) -> Self:
        return replace(self, samples=self.samples._replace(y=y))

    def _part(self, rows: slice) -> tuple[Samples, Array]:
        return Samples(*(column[rows] for column in self.samples)), self.scored[rows]


def resolution(readings: Array) -> float:
    """The step of the decimal grid on which they all lie; or, without one, about the last of their digits."""
    readings = readings[np.isfinite(readings)]
    unit = 10.0 ** np.floor(np.log10(np.abs(readings).max(initial=0) or 1))
    for _ in range(_MOST_DIGITS):
        counts = np.round(readings / unit)
        if np.abs(readings / unit - counts).max(initial=0) < 1e-4 and len(counts) and np.ptp(counts):
            return unit * float(np.gcd.reduce((counts - counts[0]).astype(np.int64)))
        unit /= 10
    return float(unit * 100)
