"""The estimate converging from a wrong start: the plant and the observer's realization, run side by side."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from designkit.core.aliases import Array
from designkit.design.observer import Observer
from designkit.design.observer_design import ObserverDesign
from designkit.experiments.horizon import horizon
from designkit.experiments.simulate import simulate

_POINTS = 300


@dataclass(frozen=True)
class Run:
    """Rows are instants. Every input is `amplitude` times a sine of this `frequency`, in rad/s."""

    times: Array
    states: Array
    estimates: Array
    amplitude: float
    frequency: float


def converge(observer: ObserverDesign) -> list[Run]:
    """A run with no input, and one with a sine that is large enough to show beside the transient."""
    still = run_with_sine(observer, 0.0)
    if not observer.plant.inputs:
        return [still]
    driven = run_with_sine(observer, 1.0).states
    common = min(len(driven), len(still.states))
    span = np.ptp(np.vstack([still.states, still.estimates]), axis=0)
    effect = (np.abs(driven[:common] - still.states[:common]).max(axis=0) / np.where(span > 0, span, 1)).max()
    return [still, run_with_sine(observer, float(f"{1 / effect:.1g}") if 1e-12 < effect < 1e12 else 1.0)]


def run_with_sine(observer: ObserverDesign, amplitude: float) -> Run:
    if isinstance(observer, Observer) and observer.is_one_system and not observer.estimates_unknowns:
        return _exact_run(observer, amplitude)
    return _stepped_run(observer, amplitude)


def _stepped_run(observer: ObserverDesign, amplitude: float) -> Run:
    frequency = 4 * math.pi / horizon(observer)
    sine = (lambda time: amplitude * math.sin(frequency * time)) if amplitude else None
    plant = observer.plant
    if observer.assumptions:
        found = simulate(observer)
        return _drawable(found.times, found["observer"].states, found["observer"].estimates, 0.0, frequency)
    if observer.follows_equations:  # these runs are of the linearisation, in deviations
        return run_with_sine(observer.recipe.repeat(plant.changed(signals="deviation"), model="linear"), amplitude)
    if plant.signals == "absolute":
        observer = observer.recipe.repeat(plant.changed(signals="deviation"))
    unknowns = [key for key in ("disturbances", "faults") if getattr(plant, key) and observer.estimates_unknowns]
    ones: dict[str, Any] = dict.fromkeys(unknowns, 1)
    simulation = simulate(observer, inputs=sine, **ones)
    return _drawable(
        simulation.times, simulation["observer"].states, simulation["observer"].estimates, amplitude, frequency
    )


def _drawable(times: Array, states: Array, estimates: Array, amplitude: float, frequency: float) -> Run:
    kept = np.all(np.abs(np.hstack([states, estimates])) < 1e100, axis=1).cumprod().astype(bool)
    kept[0] = True
    return Run(times[kept], states[kept], estimates[kept], amplitude, frequency)


def _exact_run(observer: Observer, amplitude: float) -> Run:
    """Start every state at 1 and the observer at 0. The input's own oscillator is a state, so no step errs."""
    model, inner = observer.model, observer.realization()
    A, B, C, D, _ = model.floats
    period, order = model.seconds, len(A)
    seconds = horizon(observer)
    frequency = 4 * math.pi / seconds
    spin = frequency * np.array([[0.0, 1.0], [-1.0, 0.0]])
    # The whole state is [x; sin; cos; the observer's own], and `signals` gives [u; y] from all but the last part.
    u = np.tile([1.0, 0.0], (B.shape[1], 1))
    signals = np.block([[np.zeros((len(u), order)), u], [C, D @ u]])
    driven = np.block(
        [[A, B @ u], [np.zeros((2, order)), spin if period is None else scipy.linalg.expm(spin * period)]]
    )
    whole = np.block([[driven, np.zeros((order + 2, len(inner.A)))], [inner.B @ signals, inner.A]])
    with np.errstate(all="ignore"):
        if period is None:
            interval, count = seconds / _POINTS, _POINTS
            advance = scipy.linalg.expm(whole * interval)
        else:
            stride = math.ceil(seconds / period / _POINTS)
            interval, count = stride * period, round(seconds / period / stride)
            advance = np.linalg.matrix_power(whole, stride)
        path = [np.concatenate([np.ones(order), [0, amplitude], np.zeros(len(inner.A))])]
        for _ in range(count):
            path.append(advance @ path[-1])
        history = np.array(path)
        estimates = history @ np.hstack([inner.D @ signals, inner.C]).T
    return _drawable(interval * np.arange(count + 1), history[:, :order], estimates, amplitude, frequency)
