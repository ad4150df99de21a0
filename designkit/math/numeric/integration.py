"""Many runs of one differential equation at once, with a shared step that keeps each within a tolerance.

It starts with Dormand and Prince's explicit pair of orders 5 and 4. Where that needs many steps to an interval, as for
a stiff plant, it goes over to the linearly implicit Euler method, extrapolated to order 6.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from designkit.core.aliases import Array

_STEPS_UNTIL_STIFF = 12
_ORDER = 6

Rates = Callable[[float, Array], Array]
"""From the time and a row of states for each run, to their rates; or to their Jacobians."""


@dataclass
class Integrator:
    """A run that needs over `most_steps` to an interval is marked `rough`, and no longer sets the step."""

    tolerance: float
    most_steps: int = 400
    stiff: bool = False
    rough: Any = False
    _step: float = math.inf
    _peaks: Any = 0.0

    def advance(self, rates: Rates, jacobians: Rates, x: Array, start: float, end: float) -> Array:
        time, attempts, scale = start, 0, self._scale(x)
        while time < end:
            step, attempts = min(self._step, end - time), attempts + 1
            self.stiff |= attempts > _STEPS_UNTIL_STIFF and self._is_stiff(jacobians(time, x), step)
            moved, error = (
                _extrapolated(rates, jacobians, x, time, step) if self.stiff else _explicit(rates, x, time, step)
            )
            errors = (np.abs(error) / (scale + np.fmax(np.abs(x), np.abs(moved)))).max(axis=1) / self.tolerance
            errors = np.where(np.isfinite(x).all(axis=1) & ~np.asarray(self.rough), np.nan_to_num(errors, nan=1e9), 0)
            if attempts > self.most_steps:
                self.rough, self._step, attempts = self.rough | (errors >= errors.max() / 100), (end - start) / 8, 0
                continue
            worst = float(errors.max())
            if worst <= 1:
                x, time = moved, end if step == end - time else time + step
            if worst > 1 or step == self._step:
                self._step = step * min(4.0, max(0.1, 0.9 * (worst + 1e-10) ** -0.2))
            if np.any(self.rough & np.isfinite(x).all(axis=1)):
                self._step = min(self._step, (end - start) / 8)
        return x

    def _scale(self, x: Array) -> Array:
        """The size below which an error counts absolutely. It follows each state's own, down to rounding's."""
        self._peaks = np.fmax(self._peaks, np.abs(x))
        return self._peaks / 100 + 1e-7 * self._peaks.max(axis=1, keepdims=True) + 1e-9

    def _is_stiff(self, jacobians: Array, step: float) -> bool:
        """Whether stability, and not accuracy, is what keeps the explicit step short."""
        return bool(np.abs(np.linalg.eigvals(np.nan_to_num(jacobians[:8]).clip(-1e100, 1e100))).max() * step > 1)


def runge_kutta_step(rate: Callable[[float, Array], Array], x: Array, h: Any) -> Array:
    """The change in one step of the classical method, on floats or on a program's values.

    `rate` takes the share of the step that has passed, and the state there.
    """
    k1 = rate(0.0, x)
    k2 = rate(0.5, x + k1 * (0.5 * h))
    k3 = rate(0.5, x + k2 * (0.5 * h))
    k4 = rate(1.0, x + k3 * h)
    return (k1 + k4 + 2 * (k2 + k3)) * (h / 6)


def runge_kutta(f: Callable[[Array], Array], x: Array, period: float, steps: int) -> Array:
    """The state a period later, in equal steps."""
    for _ in range(steps):
        x = x + runge_kutta_step(lambda _, trial: f(trial), x, period / steps)
    return x


def _explicit(rates: Rates, x: Array, time: float, step: float) -> tuple[Array, Array]:
    from scipy.integrate import RK45  # for its coefficients

    slopes = np.empty((7, x.size))
    for stage, (weights, part) in enumerate(zip(RK45.A, RK45.C, strict=True)):
        slopes[stage] = rates(
            time + part * step, x + (step * weights[:stage] @ slopes[:stage]).reshape(x.shape)
        ).ravel()
    moved = x + (step * RK45.B @ slopes[:6]).reshape(x.shape)
    slopes[6] = rates(time + step, moved).ravel()
    return moved, (step * RK45.E @ slopes).reshape(x.shape)


def _extrapolated(rates: Rates, jacobians: Rates, x: Array, time: float, step: float) -> tuple[Array, Array]:
    J, row = np.nan_to_num(jacobians(time, x), posinf=0, neginf=0), list[Array]()
    for parts in range(1, _ORDER + 1):
        h, moved = step / parts, x
        try:
            inverse = np.linalg.inv(np.eye(x.shape[1]) - h * J)
        except np.linalg.LinAlgError:
            return x, np.full(x.shape, np.nan)
        for k in range(parts):
            moved = moved + h * (inverse @ rates(time + (k + 1) * h, moved)[..., np.newaxis])[..., 0]
        above, row = row, [moved]
        for k, earlier in enumerate(above, start=1):  # Aitken and Neville's scheme
            row.append(row[-1] + (row[-1] - earlier) * (parts - k) / k)
    return row[-1], row[-1] - row[-2]
