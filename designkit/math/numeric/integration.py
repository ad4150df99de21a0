"""The classical Runge-Kutta method."""

from collections.abc import Callable
from typing import Any

from designkit.core.aliases import Array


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
