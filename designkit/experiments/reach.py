"""How far from the operating point a design still converges on the plant's equations."""

from collections import deque
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.design.control.compensator import Compensator
from designkit.design.observer import Observer
from designkit.experiments.horizon import horizon, loop_horizon
from designkit.experiments.simulate import simulate
from designkit.experiments.validity import roughly

OFFSETS = np.array([size * 10.0**power for power in range(-3, 3) for size in (1, 1.5, 2, 3, 5, 7)])
_ROUNDS = 3  # in which the offsets are tried: a run that is lost is slow to follow, and needs no larger ones after it
_MOST_SAMPLES = 20_000
_RUNAWAY = 20  # times the smallest offset's peak, in proportion: such a run counts as lost
_CONVERGED = 0.05  # of the offset; up to ten times that where the smallest offset itself peaks over tenfold


class Reach(NamedTuple):
    """For one state, the last of `OFFSETS` up to which all runs converge: 0 for none, and infinity for all."""

    below: float
    above: float
    tolerance: float  # the share of the offset that a run which converges may have left at its end


def measure_reach(design: Observer | Compensator) -> dict[str, Reach]:
    """For each state, how far below and above the operating point it may start for the estimate to converge.

    The other states and the estimate start at the point. In a loop, the state must return to it too.
    """
    trials = _Trials(design)
    states = trials.observer.plant.states
    directions = np.kron(np.eye(len(states)), [[-1], [1]])
    passed = np.zeros(len(directions), int)
    linear_peaks = np.ones(len(directions))
    tried = 0
    for offsets in np.split(OFFSETS, _ROUNDS):
        unbeaten = np.flatnonzero(passed == tried)
        if not unbeaten.size:
            break
        left, linear_peaks[unbeaten] = trials.run(directions[unbeaten], offsets, linear_peaks[unbeaten])
        converged = left <= _tolerance(linear_peaks[unbeaten, np.newaxis])
        passed[unbeaten] += converged.cumprod(axis=1).sum(axis=1)
        tried += len(offsets)
    ends = np.array([0, *OFFSETS[:-1], np.inf])[passed].reshape(-1, 2)
    tolerances = _tolerance(linear_peaks).reshape(-1, 2).max(axis=1)
    rows = np.column_stack([ends, tolerances]).tolist()
    return {name: Reach(*row) for name, row in zip(states, rows, strict=True)}


def _tolerance(linear_peaks: Array) -> Array:
    return _CONVERGED * np.clip(linear_peaks / 10, 1, 10)


class _Trials:
    """Runs of a design on the plant's equations, from starts away from the operating point."""

    def __init__(self, design: Observer | Compensator) -> None:
        self.observer = design if isinstance(design, Observer) else design.observer
        seconds = horizon(design) if isinstance(design, Observer) else loop_horizon(design)
        fastest = np.abs(self.observer.time_scale_poles()).max()
        step = None if self.observer.sample_time else min(seconds / 500, 0.1 / fastest)
        if seconds / (step or self.observer.model.seconds or 1) > _MOST_SAMPLES:
            raise DesignError(f"Convergence takes over {_MOST_SAMPLES:,} samples, which is too long to simulate.")
        simulation = simulate(design, duration=seconds, time_step=step, initial_state={}, truth="equations")
        self._experiment = simulation.experiment
        self._start = simulation.start
        plant = self.observer.plant
        # A bias keeps its value, whatever the loop does.
        self._steered = 0 if isinstance(design, Observer) else len(plant.states) - len(plant.biases)

    def run(self, directions: Array, offsets: Array, linear_peaks: Array) -> tuple[Array, Array]:
        """What is left at the end, with a row for each direction, and the peak of the smallest of all offsets.

        Both are in proportion to the offset.
        """
        experiment = self._experiment
        order = directions.shape[1]
        moved = np.einsum("dj,k->dkj", directions, offsets).reshape(-1, order)
        size = order + len(self.observer.plant.unknown_parameters) * bool(self.observer.assumptions)
        starts = experiment.first_state[:size] + np.pad(moved, [(0, 0), (0, size - order)])
        estimator = self._start(np.tile(experiment.initial_estimate, (len(starts), 1)))
        true = roughly(experiment, start=starts).true.begin(len(starts))
        latest: deque[Array] = deque(maxlen=len(experiment.times) // 10 + 1)
        with np.errstate(all="ignore"):
            for sample in experiment.run(true, estimator, (0,)):
                error = np.linalg.norm((sample.states - sample.estimates)[:, : order if size > order else None], axis=1)
                away = np.linalg.norm((sample.states - experiment.first_state)[:, : self._steered], axis=1)
                growth = np.maximum(error, away).reshape(len(directions), -1) / offsets
                latest.append(growth)
                if offsets[0] == OFFSETS[0]:
                    linear_peaks = np.fmax(linear_peaks, growth[:, 0])
                lost = true.rough.reshape(growth.shape) | ~(growth <= _RUNAWAY * linear_peaks[:, np.newaxis])
                given_up = np.logical_or.accumulate(lost, axis=1)
                true.state = np.where(given_up.reshape(-1, 1), np.nan, true.state)
        return np.max(latest, axis=0), linear_peaks
