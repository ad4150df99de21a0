"""How far from the operating point a design still converges on the plant's equations."""

from typing import Any

import numpy as np

from designkit.core.errors import DesignError
from designkit.design.control.compensator import Compensator
from designkit.design.observer import Observer
from designkit.experiments.horizon import horizon
from designkit.experiments.simulate import simulate
from designkit.experiments.validity import roughly

_OFFSETS = np.array([size * 10.0**power for power in range(-3, 3) for size in (1, 1.5, 2, 3, 5, 7)])
_MOST_STATES, _MOST_SAMPLES = 6, 20_000
_RUNAWAY = 20  # times the smallest offset's peak, in proportion: such a run is slow to follow, and counts as lost
_CONVERGED = 0.05  # of the offset; up to ten times that where the smallest offset itself peaks over tenfold


def convergence_reach(design: Observer | Compensator) -> dict[str, tuple[float, float]]:
    """For each state, how far below and above the operating point it may start for the estimate to converge.

    The other states and the estimate start at the point. In a loop, the state must return to it too. The figure is the
    last of a series of offsets up to which all converge, or infinity where that is the whole series.
    """
    observer = design if isinstance(design, Observer) else design.observer
    plant, seconds = observer.plant, horizon(observer) if design is observer else _loop_horizon(design)
    step = None if observer.sample_time else min(seconds / 500, 0.1 / np.abs(observer.poles).max())
    if seconds / (step or observer.model.seconds or 1) > _MOST_SAMPLES:
        raise DesignError(f"Convergence takes over {_MOST_SAMPLES:,} samples, which is too long to simulate.")
    simulation = simulate(design, duration=seconds, time_step=step, initial_state={}, truth="equations")
    experiment, count = simulation.experiment, min(plant.order, _MOST_STATES)
    offsets = np.einsum("s,k,ij->iskj", [-1, 1], _OFFSETS, np.eye(count, plant.order))
    starts = experiment.first_state[: plant.order] + offsets.reshape(-1, plant.order)
    estimator = observer.starter(step)(np.tile(experiment.initial_estimate, (len(starts), 1)))
    true, sizes = roughly(experiment, start=starts).true.begin(len(starts)), []
    linear_peak = np.ones(1)
    with np.errstate(all="ignore"):
        for sample in experiment.run(true, estimator, (0,)):
            away = sample.states - (sample.estimates if design is observer else experiment.first_state)
            sizes.append(
                np.maximum(np.linalg.norm(away, axis=1), np.linalg.norm(sample.states - sample.estimates, axis=1))
            )
            growth = sizes[-1].reshape(offsets.shape[:-1]) / _OFFSETS
            linear_peak = np.fmax(linear_peak, growth[..., :1])
            given_up = true.rough | (growth > _RUNAWAY * linear_peak).ravel()
            true.state = np.where(given_up[:, np.newaxis], np.nan, true.state)
        left = np.max(sizes[-len(sizes) // 10 :], axis=0).reshape(offsets.shape[:-1]) / _OFFSETS
        converged = left <= _CONVERGED * np.clip(linear_peak / 10, 1, 10)
    reach = np.array([0, *_OFFSETS[:-1], np.inf])[converged.cumprod(axis=-1).sum(axis=-1)]
    return {name: (float(low), float(high)) for name, (low, high) in zip(plant.states, reach, strict=False)}


def _loop_horizon(loop: Any) -> float:
    period, poles = loop.observer.model.seconds, loop.controller.poles
    slowest = poles.real.max() if period is None else np.log(max(np.abs(poles).max(), 1e-9)) / period
    if slowest >= 0:
        raise DesignError("The loop is not stable.")
    return float(max(horizon(loop.observer), 10 / -slowest))
