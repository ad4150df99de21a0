"""Estimators as a textbook writes them, in plain NumPy. They share no code with the package's program, and judge it.

A belief is a dictionary, with at least the estimate x. `System` is a model with f and h as Python functions.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg


def wrapped(angle):
    return (angle + np.pi) % (2 * np.pi) - np.pi


def slopes(function, x):
    """By the complex step, which loses no digit."""
    return np.column_stack([function(x + 1e-30j * unit).imag / 1e-30 for unit in np.eye(len(x))])


@dataclass
class System:
    f: Callable
    h: Callable
    steps: int = 0  # of Runge-Kutta; with none, f is affine and its flow is exact
    output_angles: tuple = ()

    def flow(self, x, u, seconds, steps=None):
        if not self.steps:
            zero = np.zeros(len(x))
            whole = np.column_stack([slopes(lambda z: self.f(z, u), zero), self.f(zero, u)])
            return scipy.linalg.expm(np.vstack([whole, 0 * whole[:1]]) * seconds)[:-1] @ np.append(x, 1)
        h = seconds / (steps or self.steps)
        for _ in range(steps or self.steps):
            k1 = self.f(x, u)
            k2 = self.f(x + h / 2 * k1, u)
            k3 = self.f(x + h / 2 * k2, u)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.f(x + h * k3, u))
        return x

    def innovation(self, y, x, u):
        innovation = y - self.h(x, u)
        innovation[list(self.output_angles)] = wrapped(innovation[list(self.output_angles)])
        return innovation

    def linearised(self, x0, u0):
        A, B = slopes(lambda x: self.f(x, u0), x0), slopes(lambda u: self.f(x0, u), u0)
        C, D = slopes(lambda x: self.h(x, u0), x0), slopes(lambda u: self.h(x0, u), u0)
        return System(
            lambda x, u: self.f(x0, u0) + A @ (x - x0) + B @ (u - u0),
            lambda x, u: self.h(x0, u0) + C @ (x - x0) + D @ (u - u0),
            output_angles=self.output_angles,
        )


@dataclass
class Luenberger:
    """x̂ = x̄ + now r, and x̄⁺ = F(x̂, u) + ahead r. With `update_gain`, it is the constrained observer."""

    system: System
    now: np.ndarray
    ahead: np.ndarray
    update_gain: Callable | None = None
    bound: float = 0
    cap: int = 0

    def correct(self, belief, y, u):
        innovation = np.nan_to_num(self.system.innovation(y, belief["x"], u))
        x = belief["x"] + self.now @ innovation
        for _ in range(self.cap):
            residual = self.system.innovation(y, x, u)
            if (violated := np.flatnonzero(np.abs(residual) > self.bound)).size:
                x = x + self.update_gain(violated) @ residual[violated]
        return {"x": x, "pending": self.ahead @ innovation}

    def move(self, belief, u, seconds):
        return belief | {"x": self.system.flow(belief["x"], u, seconds)}

    def finish(self, belief):
        return {"x": belief["x"] + belief.get("pending", 0)}


@dataclass
class ExtendedKalman:
    """With Q added for each sample's worth of time, and Joseph's form."""

    system: System
    Q: np.ndarray
    R: np.ndarray
    period: float
    gate: float = np.inf

    def correct(self, belief, y, u):
        x, P = belief["x"], belief["P"]
        innovation, H = self.system.innovation(y, x, u), slopes(lambda z: self.system.h(z, u), x)
        used = innovation**2 <= self.gate**2 * np.diag(H @ P @ H.T + self.R)
        innovation, H, R = innovation[used], H[used], self.R[np.ix_(used, used)]
        S = H @ P @ H.T + R
        K = P @ H.T @ np.linalg.inv(S)
        I_KH = np.eye(len(x)) - K @ H
        score = -(np.linalg.slogdet(2 * np.pi * S)[1] + innovation @ np.linalg.solve(S, innovation)) / 2
        return {"x": x + K @ innovation, "P": I_KH @ P @ I_KH.T + K @ R @ K.T, "ll": belief.get("ll", 0) + score}

    def move(self, belief, u, seconds):
        steps = max(1, int(self.system.steps * seconds / self.period + 0.75))
        F = slopes(lambda z: self.system.flow(z, u, seconds, steps), belief["x"])
        P = F @ belief["P"] @ F.T + self.Q * seconds / self.period
        return belief | {"x": self.system.flow(belief["x"], u, seconds, steps), "P": P}

    def finish(self, belief):
        return belief


def run(estimator, belief, y, u, period, rest, every=1, input_delay=0.0, output_delay=0.0):
    """The estimate at each sample, and the last belief. Delays are in samples, and the same for all signals.

    An input that is NaN keeps its last value. The belief is of the time when the outputs were measured.
    """
    held = list(itertools.accumulate(u, lambda last, given: np.where(np.isnan(given), last, given), initial=rest))[1:]

    def acting(time):
        index = int(np.floor(time - input_delay + 1e-9))
        return held[index] if index >= 0 else rest

    def moved(belief, start, end):
        changes = np.arange(np.floor(start) - 1, end + 1) + input_delay % 1
        whole = np.arange(start, end)
        cuts = sorted({round(cut, 9) for cut in (*whole, *changes, end) if start <= cut + 1e-9 and cut <= end + 1e-9})
        for first, last in itertools.pairwise(cuts):
            belief = estimator.move(belief, acting(first), (last - first) * period)
        return belief

    estimates = []
    for k, outputs in enumerate(y):
        then = k - output_delay
        if k % every == 0:
            belief = estimator.correct(belief, outputs, acting(then))
        estimates.append(moved(belief, then, k)["x"])
        belief = estimator.finish(moved(belief, then, then + 1))
    return np.array(estimates), belief


def run_realization(realization, start, y, u):
    """A state-space system from [u; y] to the estimate."""
    A, B, C, D = realization
    state, estimates = start, []
    for signals in np.hstack([u, y]):
        estimates.append(C @ state + D @ signals)
        state = A @ state + B @ signals
    return np.array(estimates)
