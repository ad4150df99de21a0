"""What an estimator does beside its own equations: angles, a unit length, limits, a gate and adaptation."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array


class Adaptation(NamedTuple):
    """A mean of each squared innovation over its variance fades by `fading` a sample, and may reach `threshold`."""

    threshold: float = 2.0
    fading: float = 0.95


@dataclass(frozen=True)
class Safeguards:
    """Signals are given by their index. With an angle comes the size of its full turn."""

    angles: Mapping[int, float] = field(default_factory=dict)
    output_angles: Mapping[int, float] = field(default_factory=dict)
    unit_length: tuple[int, ...] = ()
    attitude_outputs: tuple[int, ...] = ()  # they read a quaternion, which means the same with the other sign
    limits: tuple[tuple[int, float, float], ...] = ()
    gate: tuple[float, ...] = ()  # for each output, or empty
    adaptation: Adaptation | None = None

    def on_its_manifold(self, x: Array) -> Array:
        """A true state with its angles wrapped, and its unit length restored."""
        x = wrapped(x, self.angles)
        if part := list(self.unit_length):
            x = x.copy()
            length = np.sqrt(sum(x[..., i] ** 2 for i in part))
            for i in part:
                x[..., i] /= length
        return x


def wrapped(values: Array, angles: Mapping[int, float]) -> Array:
    """With these entries of the last axis brought within half a turn of zero."""
    if not angles:
        return values
    values = values.copy()
    for index, turn in angles.items():
        values[..., index] -= turn * np.round(values[..., index] / turn)
    return values
