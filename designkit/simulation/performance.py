"""Monte Carlo: one estimator over many runs, summed up in chunks so that memory does not grow with the runs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from designkit.model.statespace import Array
from designkit.simulation.world import Estimator, Sample, World

Start = Callable[[Array], Estimator]
"""Makes an estimator from the initial estimates, a row for each run."""

_CHUNK = 2000
_SETTLED = 0.02


@dataclass(frozen=True, eq=False, repr=False)
class Performance:
    """What one estimator did. The error is the true state less the estimate; a last axis counts the states.

    Attributes
    ----------
    rms, mean : array
        The root mean square and the mean of the error over the runs, at each sample.
    rmsi, mean_error : array
        The same over the runs and all samples.
    rmsi_interval : array or None
        The 95% confidence interval of `rmsi`, as rows of (low, high), from the spread between the runs.
    late_rms : array
        As `rmsi`, over the second half of the time.
    settling_time : float or None
        From when the norm of `rms` stays within 2% of the initial error. None if it never does.
    peaking : float or None
        The largest norm of `rms`, as a multiple of the initial error.
    updates : array
        The mean number of constrained updates at each sample.
    cap_hits : int
        The samples, over all runs, in which the updates reached their cap.
    states, estimates, inputs : array
        The first run, at each sample.
    note : str
        How a rival was tuned.
    """

    rms: Array
    mean: Array
    rmsi_interval: Array | None
    settling_time: float | None
    peaking: float | None
    updates: Array
    cap_hits: int
    states: Array
    estimates: Array
    inputs: Array
    note: str

    def __repr__(self) -> str:
        return f"Performance(rmsi={self.rmsi.tolist()}, settling_time={self.settling_time}, peaking={self.peaking})"

    @property
    def rmsi(self) -> Array:
        return _root_mean_square(self.rms)

    @property
    def late_rms(self) -> Array:
        return _root_mean_square(self.rms[len(self.rms) // 2 :])

    @property
    def mean_error(self) -> Array:
        with np.errstate(all="ignore"):
            return self.mean.mean(axis=0)

    def to_dict(self) -> dict[str, Any]:
        """The figures, without the histories."""
        return {
            **{name: getattr(self, name).tolist() for name in ("rmsi", "late_rms", "mean_error")},
            "rmsi_interval": None if self.rmsi_interval is None else self.rmsi_interval.tolist(),
            "mean_updates": float(self.updates.mean()),
            **{name: getattr(self, name) for name in ("settling_time", "peaking", "cap_hits", "note")},
        }


def measure(
    world: World,
    start: Start,
    runs: int = 1,
    seed: int = 0,
    note: str = "",
    advance: Callable[[int], None] | None = None,
) -> Performance:
    """`advance` hears of each sample, with the number of runs that it covered."""
    shape = world.true.extras.shape
    sums, squares, updates = np.zeros(shape), np.zeros(shape), np.zeros(shape[0])
    by_run, first, cap_hits = np.zeros((2, shape[1])), [], 0  # the sum of the runs' mean squares, and of their squares
    with np.errstate(all="ignore"):  # a run may diverge
        for chunk in range(math.ceil(runs / _CHUNK)):
            size = min(_CHUNK, runs - chunk * _CHUNK)
            estimator, own = start(np.tile(world.initial_estimate, (size, 1))), np.zeros((size, shape[1]))
            for k, sample in enumerate(world.run(estimator, (seed, chunk))):
                error = sample.states - sample.estimates
                sums[k] += error.sum(axis=0)
                squares[k] += (error**2).sum(axis=0)
                own += error**2 / shape[0]
                updates[k] += np.sum(estimator.updates)
                if chunk == 0:
                    first.append([part[0].copy() for part in sample])
                if advance:
                    advance(size)
            by_run += own.sum(axis=0), (own**2).sum(axis=0)
            cap_hits += int(np.sum(estimator.cap_hits))
        rms, trace = np.sqrt(squares / runs), Sample(*map(np.array, zip(*first, strict=True)))
        transient = _transient(np.linalg.norm(rms, axis=1), world)
        return Performance(
            rms, sums / runs, _interval(by_run, runs), *transient, updates / runs, cap_hits, *trace, note
        )


def _transient(norms: Array, world: World) -> tuple[float | None, float | None]:
    if not world.start_error:
        return None, None
    settled = np.flatnonzero(~(norms <= _SETTLED * world.start_error)).max(initial=-1) + 1
    peak = np.nan_to_num(norms, nan=np.inf, posinf=np.inf).max()
    return float(world.times[settled]) if settled < len(norms) else None, float(peak / world.start_error)


def _interval(by_run: Array, runs: int) -> Array | None:
    """Student's interval for the mean square, in which each run counts once: samples within a run are correlated."""
    from scipy.special import stdtrit

    if runs < 2:
        return None
    mean = by_run[0] / runs
    half = stdtrit(runs - 1, 0.975) * np.sqrt(np.maximum(by_run[1] / runs - mean**2, 0) / (runs - 1))
    return np.sqrt(np.maximum(np.column_stack([mean - half, mean + half]), 0))


def _root_mean_square(rms: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.sqrt((rms**2).mean(axis=0))
