"""A search for an initial error from which the running constrained observer, with its own switching, grows.

With the plant at rest and no noise the estimate is the error, negated. The observer's bounds make it nonlinear, so the
starts cover sizes as well as directions.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.methods.constrained.program import ConstrainedRecurrence
from designkit.methods.constrained.update_rules import Outputs
from designkit.program.estimators.constant_gain import constant_gain_program
from designkit.program.running import RunningProgram

_DIRECTIONS = 24
_SIZES = np.geomspace(1, 1e16, 17)  # in units of the bounds; a larger error takes more updates
_TIME_CONSTANTS = 60
_FEWEST_PERIODS, _MOST_SAMPLES = 200, 4000
_DIVERGED, _DECAYED = 1e12, 1e-9


class Divergence(NamedTuple):
    """`updates` holds, for each measurement, the sets of outputs that were out of bounds, in turn."""

    error: Array
    samples: int
    growth: float
    updates: list[list[Outputs]]


def find_divergence(recurrence: ConstrainedRecurrence, radius: float) -> Divergence | None:
    """`radius` is the spectral radius of the error matrix without updates, over one period between measurements."""
    needed = max(_FEWEST_PERIODS, _TIME_CONSTANTS / -math.log(min(max(radius, 1e-9), 1 - 1e-12)))
    periods = int(min(needed, max(_FEWEST_PERIODS, _MOST_SAMPLES // recurrence.every)))
    starts = _starts(recurrence)
    growth = _growth(recurrence, starts, periods)
    if not (growing := growth[-1] >= _DIVERGED).any():
        # An error that has grown and stays large counts too. In a run that is cut short, it must still be growing.
        early, late = (part.max(axis=0) for part in np.array_split(growth, 4)[2:])
        growing = (late > 1) & (late > (0.7 if periods >= int(needed) else 10) * early)
    if not growing.any():
        return None
    index = int(np.argmax(growing))
    last = len(growth) - 1 - int(np.argmax(growth[::-1, index][: max(1, len(growth) // 4)]))
    trace = _trace(recurrence, starts[index], last + 1)
    return Divergence(starts[index], last * recurrence.every + 1, float(growth[last, index]), trace)


def _starts(recurrence: ConstrainedRecurrence) -> Array:
    """Each state's own axis and some random directions, from the size of the bounds upwards, smallest first."""
    C = recurrence.system.C
    random = np.random.default_rng(0).normal(size=(_DIRECTIONS, C.shape[1])).round(2)
    directions = np.vstack([np.eye(C.shape[1])[:_DIRECTIONS], random])
    widths = np.abs(recurrence.bounds).max(axis=1) / np.maximum(np.abs(C).max(axis=1), 1e-100)
    least = 10.0 ** math.floor(math.log10(min(widths[widths > 0], default=1.0)))
    return np.vstack([directions * least * size for size in _SIZES])


def _growth(recurrence: ConstrainedRecurrence, starts: Array, periods: int) -> Array:
    """A row for each measurement, with each error's norm over its start. It ends once the outcome is plain."""
    runner, rows, sizes = _started(recurrence, -starts), [], np.linalg.norm(starts, axis=1)
    with np.errstate(all="ignore"):
        for _ in range(periods):
            rows.append(np.nan_to_num(np.linalg.norm(_period(runner, recurrence), axis=1) / sizes, nan=np.inf))
            if len(rows) >= 4 and (rows[-1].max() >= _DIVERGED or rows[-1].max() <= _DECAYED / _SIZES[-1]):
                break
    return np.array(rows)


def _started(recurrence: ConstrainedRecurrence, estimate: Array) -> RunningProgram:
    return RunningProgram(constant_gain_program(recurrence, None, 1.0, "float64"), estimate)


def _period(runner: RunningProgram, recurrence: ConstrainedRecurrence) -> Array:
    """The estimate at the measurement."""
    y, u = (np.zeros(size) for size in recurrence.system.D.shape)
    estimate = runner.step(y, u)
    for _ in range(recurrence.every - 1):
        runner.predict(u)
    return estimate


def _trace(recurrence: ConstrainedRecurrence, start: Array, periods: int) -> list[list[Outputs]]:
    runner = _started(replace(recurrence, traced=True), -start)
    trace = []
    for _ in range(periods):
        _period(runner, recurrence)
        violated = runner.member("violated")[: runner.updates] if runner.updates else ()
        trace.append([tuple(np.flatnonzero(outputs).tolist()) for outputs in violated])
    return trace
