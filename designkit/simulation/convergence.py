"""The estimate converging from a wrong start: the plant and the observer's realization, run side by side."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from designkit.model.statespace import Array
from designkit.observers.observer import Observer

_POINTS = 300
_TIME_CONSTANTS = 8
_FEWEST_SAMPLES = 12
_LARGEST_GROWTH = 12  # e-foldings: past this, the growth of an unstable plant would drown the error in rounding


@dataclass(frozen=True)
class Run:
    """Rows are instants. Every input is `amplitude` times a sine of this `frequency`, in rad/s."""

    times: Array
    states: Array
    estimates: Array
    amplitude: float
    frequency: float


def converge(observer: Observer) -> list[Run]:
    """A run with no input, and one with a sine that is large enough to show beside the transient."""
    still = _run(observer, 0.0)
    if not observer.plant.inputs:
        return [still]
    driven = _run(observer, 1.0).states
    common = min(len(driven), len(still.states))
    spread = np.ptp(np.vstack([still.states, still.estimates]), axis=0)
    effect = (np.abs(driven[:common] - still.states[:common]).max(axis=0) / np.where(spread > 0, spread, 1)).max()
    return [still, _run(observer, float(f"{1 / effect:.1g}") if 1e-12 < effect < 1e12 else 1.0)]


def _run(observer: Observer, amplitude: float) -> Run:
    """Start every state at 1 and the observer at 0. The input's own oscillator is a state, so no step errs."""
    model, inner = observer._form.model, observer.realization()
    A, B, C, D, _ = model.floats
    period, order = model.seconds, len(A)
    horizon = _horizon(observer.poles, np.linalg.eigvals(A), period)
    frequency = 4 * math.pi / horizon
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
            interval, count = horizon / _POINTS, _POINTS
            advance = scipy.linalg.expm(whole * interval)
        else:
            stride = math.ceil(horizon / period / _POINTS)
            interval, count = stride * period, round(horizon / period / stride)
            advance = np.linalg.matrix_power(whole, stride)
        path = [np.concatenate([np.ones(order), [0, amplitude], np.zeros(len(inner.A))])]
        for _ in range(count):
            path.append(advance @ path[-1])
        history = np.array(path)
        estimates = history @ np.hstack([inner.D @ signals, inner.C]).T
    drawable = np.all(np.abs(np.hstack([history, estimates])) < 1e100, axis=1).cumprod().astype(bool)
    drawable[0] = True
    times = interval * np.arange(count + 1)
    return Run(times[drawable], history[drawable, :order], estimates[drawable], amplitude, frequency)


def _horizon(poles: Array, modes: Array, period: float | None) -> float:
    """Long enough for the slowest pole to settle, unless something grows too far before then."""

    def rates(values: Array) -> Array:
        return values.real if period is None else np.log(np.maximum(np.abs(values), 1e-9)) / period

    slowest, growth = rates(poles).max(), max(rates(modes).max(), rates(poles).max())
    speed = abs(slowest) or float(np.abs(poles).max() if period is None else 0.1 / period) / 4 or 1.0
    horizon = min(_TIME_CONSTANTS / speed, _LARGEST_GROWTH / growth if growth > 0 else math.inf, 1e100)
    return (
        horizon if period is None else period * max(_FEWEST_SAMPLES, len(poles) + 4, round(min(horizon / period, 1e15)))
    )
