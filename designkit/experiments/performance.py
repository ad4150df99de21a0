"""Monte Carlo: one estimator over many runs, summed up in chunks so that memory does not grow with the runs."""

import math
import operator
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.experiments.consistency import Consistency, Judge, consistency
from designkit.experiments.experiment import Experiment, Sample
from designkit.experiments.response import Response, Watcher
from designkit.experiments.tasks import mapped
from designkit.program.estimator import Start
from designkit.program.running import ExtendedKalmanFilter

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
    tracked : array
        The same for the signals that follow references, without their noise.
    note : str
        How a rival was tuned.
    consistency : Consistency or None
        For an extended Kalman filter, its errors against its own covariance.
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
    tracked: Array
    note: str
    rough_runs: int = 0  # in which the true plant could not be integrated accurately
    own_warnings: tuple[str, ...] = ()  # the estimator's
    consistency: Consistency | None = None
    response: Response | None = None  # of a closed loop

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
            **({"consistency": self.consistency.to_dict()} if self.consistency else {}),
            **({"response": self.response.to_dict()} if self.response else {}),
        }


class Chunk(NamedTuple):
    """Sums over some runs. `by_run` sums the runs' mean squares, and their squares."""

    runs: int
    errors: Array
    squares: Array
    updates: Array
    by_run: Array
    cap_hits: int
    rough: int
    warnings: tuple[str, ...]
    tally: Any  # a filter's, or else zero
    response: Any  # a closed loop's, or else zero
    first: Sample | None  # the first run of all, at each sample


def measure(experiment: Experiment, start: Start) -> Performance:
    """One run."""
    return summed(run_chunks(experiment, start, 1, 0), experiment, "")


def settles_within(experiment: Experiment, start: Start, seconds: float) -> bool:
    """Whether one run has a settling time above zero and at most this. It stops as soon as it cannot have."""
    estimator = start(np.tile(experiment.initial_estimate, (1, 1)))
    following = np.append(experiment.times[1:], np.inf)
    bound, settling_time = _SETTLED * experiment.start_error, 0.0
    with np.errstate(all="ignore"):  # a run may diverge
        for k, sample in enumerate(experiment.run(experiment.true.begin(1), estimator, (0, 0))):
            if not np.linalg.norm(sample.states - sample.estimates) <= bound:
                settling_time = following[k]
                if settling_time > seconds:
                    return False
    return bool(settling_time)


def run_chunks(
    experiment: Experiment,
    start: Start,
    runs: int,
    seed: int,
    executor: Executor | None = None,
    advance: Callable[[int], None] | None = None,
) -> Iterator[Chunk]:
    """`advance` hears of the samples that are done, times their runs. An executor starts on them at once."""
    work = partial(_chunk, experiment, start, runs, seed, None if executor else advance)
    chunks = mapped(work, range(math.ceil(runs / _CHUNK)), executor)

    def reported() -> Iterator[Chunk]:
        for chunk in chunks:
            if advance and executor:
                advance(chunk.runs * len(chunk.updates))
            yield chunk

    return reported()


def _chunk(
    experiment: Experiment, start: Start, runs: int, seed: int, advance: Callable[[int], None] | None, index: int
) -> Chunk:
    samples, states, size = len(experiment.inputs), len(experiment.first_state), min(_CHUNK, runs - index * _CHUNK)
    errors, squares, updates = np.zeros((samples, states)), np.zeros((samples, states)), np.zeros(samples)
    widths = (
        states,
        states,
        experiment.inputs.shape[1],
        len(experiment.steered.control.tracked) if experiment.steered else 0,
    )
    first = None if index else Sample(*(np.empty((samples, width)) for width in widths))
    estimator, own, ones = (
        start(np.tile(experiment.initial_estimate, (size, 1))),
        np.zeros((size, states)),
        np.ones(size),
    )
    plant = experiment.true.begin(size)
    judge = Judge(experiment, estimator) if isinstance(estimator, ExtendedKalmanFilter) else None
    watcher = Watcher(experiment.expected, size, samples) if experiment.expected else None
    with np.errstate(all="ignore"):  # a run may diverge
        for k, sample in enumerate(experiment.run(plant, estimator, (seed, index))):
            error = sample.states - sample.estimates
            errors[k] = ones @ error  # far quicker than a sum down the rows
            error *= error
            squares[k], updates[k] = ones @ error, np.sum(estimator.updates)
            own += error
            for history, part in zip(first or (), sample, strict=False):
                history[k] = part[0]
            if judge:
                judge.watch(k, sample)
            if watcher:
                watcher.watch(k, sample.states, sample.inputs)
            if advance:
                advance(size)
        own /= samples
        by_run = np.array([own.sum(axis=0), (own**2).sum(axis=0)])
        response = watcher.response() if watcher else 0
    troubles = int(np.sum(estimator.cap_hits)), int(np.sum(plant.rough)), tuple(estimator.warnings())
    return Chunk(size, errors, squares, updates, by_run, *troubles, judge.tally() if judge else 0, response, first)


def summed(chunks: Iterable[Chunk], experiment: Experiment, note: str) -> Performance:
    with np.errstate(all="ignore"):
        total = reduce(lambda a, b: Chunk._make([*map(operator.add, a[:-1], b[:-1]), a.first]), chunks)
        assert total.first is not None
        runs, rms = total.runs, np.sqrt(total.squares / total.runs)
        figures = _interval(total.by_run, runs), *_transient(np.linalg.norm(rms, axis=1), experiment)
        counts = total.updates / runs, total.cap_hits
        measured = Performance(
            rms, total.errors / runs, *figures, *counts, *total.first, note, total.rough, total.warnings
        )
        judged = consistency(total.tally, experiment) if total.tally else None
        return replace(measured, consistency=judged, response=total.response or None)


def _transient(norms: Array, experiment: Experiment) -> tuple[float | None, float | None]:
    if not experiment.start_error:
        return None, None
    settled = np.flatnonzero(~(norms <= _SETTLED * experiment.start_error)).max(initial=-1) + 1
    peak = np.nan_to_num(norms, nan=np.inf, posinf=np.inf).max()
    return float(experiment.times[settled]) if settled < len(norms) else None, float(peak / experiment.start_error)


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
