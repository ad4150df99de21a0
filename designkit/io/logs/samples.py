"""From the rows of a log to an observer's samples: gaps are bridged, and inputs held or interpolated."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.formatting.text import count
from designkit.io.logs.rows import Rows, carried_forward, stacked

_MOST_SAMPLES = 2**14  # in a block, however long the gaps are
_LONGEST_GAP = 10**5  # samples
_ROUNDED_CLOCK = 1e-6  # of a period


class Samples(NamedTuple):
    """Each has a row for each sample. One that bridges a gap has NaN for its time and its outputs."""

    times: Array
    y: Array
    u: Array
    steps: Array  # how many periods each comes after the one before; 0 for a second reading at one time


class Sampler:
    """Evenly spaced samples, from rows that hold the outputs and then the inputs. `rest` are the inputs before them.

    The inputs that are `moving` are interpolated through a gap, and the others are held.
    """

    def __init__(self, period: float, rest: Array, moving: Sequence[bool], log: str) -> None:
        self._period, self._inputs, self._moving, self._log = period, rest, moving, log
        self._counts = Counter[str]()
        self._rows, self._latest = 0, -math.inf
        self._behind = 0.0  # the time that has passed, less the samples that were taken, in samples

    def samples(self, blocks: Iterable[Rows]) -> Iterator[Samples]:
        for rows in blocks:
            elapsed = (self._rows + np.arange(len(rows.lines))) * self._period if rows.elapsed is None else rows.elapsed
            gaps, steps = self._divided(self._steps(elapsed, rows.lines))
            y, u = np.hsplit(rows.values, [rows.values.shape[1] - len(self._inputs)])
            before = self._inputs
            samples = Samples(elapsed if rows.times is None else rows.times, y, self._held(u), steps)
            if gaps.any() or len(gaps) > _MOST_SAMPLES:
                yield from _bridged(samples, gaps, before, self._moving)
            else:
                yield samples

    def warnings(self) -> list[str]:
        surplus, bridged, inputs = (self._counts[kind] for kind in ("surplus", "bridged", "inputs"))
        sentences = {
            f"The log ran ahead of the sample time, by {count(surplus, 'row')}.": surplus,
            f"Gaps of {count(bridged, 'sample')} in all were bridged by prediction.": bridged,
            f"Missing inputs kept their last value {count(inputs, 'time')}.": inputs,
        }
        return [sentence for sentence, applies in sentences.items() if applies]

    def _steps(self, elapsed: Array, lines: Array) -> Array:
        """How many periods each row comes after the last. The log's first counts as on time."""
        before = np.append(self._latest, elapsed[:-1])
        steps = np.where(before == -math.inf, 1.0, (elapsed - before) / self._period)
        if (faults := np.flatnonzero(steps > _LONGEST_GAP)).size:
            cause = f"follows a gap of over {_LONGEST_GAP:,} samples. Split the log there, or check --time-unit."
            raise InputError(cause, f"line {lines[faults[0]]}", self._log)
        self._rows, self._latest = self._rows + len(elapsed), elapsed[-1]
        return steps

    def _divided(self, steps: Array) -> tuple[Array, Array]:
        """How many samples are missing before each row, and the periods from each of those to the next."""
        gaps, behind = np.zeros(len(steps), dtype=int), self._behind
        delays, taken = np.where(steps == 0, 0.0, steps - 1), np.where(steps == 0, 0.0, 1.0)
        drift = np.cumsum(np.append(behind, delays))
        if drift.min() >= -1.25 and drift.max() <= 0.75:
            self._behind = float(drift[-1])
            return gaps, taken
        for row, late in enumerate(delays.tolist()):
            behind += late
            while behind < -1.25:
                behind += 1
                self._counts["surplus"] += 1
            if behind > 0.75:
                gaps[row] = missing = math.ceil(behind - 0.75)
                behind -= missing
        self._behind = behind
        self._counts["bridged"] += int(gaps.sum())
        return gaps, taken

    def _held(self, u: Array) -> Array:
        """With the last value in place of each that is missing."""
        self._counts["inputs"] += int(np.isnan(u).sum())
        u = carried_forward(u, self._inputs)
        self._inputs = u[-1]
        return u


class UnevenSampler(Sampler):
    """For an estimator that can take any step. A gap is divided evenly, into steps of about a period."""

    def _divided(self, steps: Array) -> tuple[Array, Array]:
        gaps = np.maximum(np.round(steps) - 1, 0).astype(int)
        self._counts["bridged"] += int(gaps.sum())
        steps = steps / (gaps + 1)
        return gaps, np.where(np.abs(steps - 1) < _ROUNDED_CLOCK, 1.0, steps)


def _bridged(rows: Samples, gaps: Array, before: Array, moving: Sequence[bool]) -> Iterator[Samples]:
    """With so many samples before each row, in which the inputs stay as they were, unless they are `moving`."""
    places, inputs = np.cumsum(gaps + 1) - 1, np.vstack([before, rows.u])
    for start in range(0, places[-1] + 1, _MOST_SAMPLES):
        samples = np.arange(start, min(start + _MOST_SAMPLES, places[-1] + 1))
        coming = np.searchsorted(places, samples)
        logged = places[coming] == samples
        y = np.where(logged[:, None], rows.y[coming], np.nan)
        u = inputs[coming + logged]
        if any(moving):
            share = 1 - (places[coming] - samples) / (gaps[coming] + 1)
            u = u + share[:, None] * np.array(moving) * (rows.u[coming] - u)
        yield Samples(np.where(logged, rows.times[coming], np.nan), y, u, rows.steps[coming])


def interpolated(blocks: Iterable[Rows], moving: Sequence[bool]) -> Iterator[Rows]:
    """With the missing values of the `moving` inputs on the line between their neighbours.

    A row waits until each has had a later value. After the last, or in a very long pause, the cells stay empty.
    """
    columns = (np.flatnonzero(moving) - len(moving)).tolist()
    held, start = list[Rows](), 0
    for block in blocks:
        rows = stacked([*held, block])
        positions = start + np.arange(len(rows)) if rows.elapsed is None else rows.elapsed
        complete = len(rows) - 1
        for k in columns:
            known = np.flatnonzero(~np.isnan(column := rows.values[:, k]))
            if known.size:
                line = np.interp(positions, positions[known], column[known], left=np.nan, right=np.nan)
                rows.values[:, k] = np.where(np.isnan(column), line, column)
                complete = min(complete, known[-1]) if len(rows) - known[-1] < _LONGEST_GAP else complete
        held, start = [rows[complete:]], start + complete
        if complete:
            yield rows[:complete]
    yield from held
