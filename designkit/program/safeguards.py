"""What a filter does beside Kalman's equations: angles, a unit length, limits, a gate and adaptation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array

PINNED = 1e-5  # a variance that earlier limits have cut to this share is too uncertain a divisor


class Adaptation(NamedTuple):
    """A mean of each squared innovation over its variance fades by `fading` a sample, and may reach `threshold`."""

    threshold: float = 2.0
    fading: float = 0.95


@dataclass(frozen=True)
class Safeguards:
    """Signals are given by their index."""

    angles: tuple[int, ...] = ()
    output_angles: tuple[int, ...] = ()
    unit_length: tuple[int, ...] = ()
    limits: tuple[tuple[int, float, float], ...] = ()
    gate: tuple[float, ...] = ()  # for each output, or empty
    adaptation: Adaptation | None = None

    def on_its_manifold(self, x: Array) -> Array:
        """With the angles wrapped, and the unit length restored."""
        x = wrapped(x, self.angles)
        if part := list(self.unit_length):
            x = x.copy()
            x[..., part] /= np.linalg.norm(x[..., part], axis=-1, keepdims=True)
        return x

    def within_limits(self, x: Array, P: Array) -> Array:
        """Takes each violated limit in turn as a noiseless measurement, until none is violated.

        The covariance that this leaves is dropped: it has no variance at a limit, so the state would stay there.
        """
        if not self.limits:
            return x
        limited, low, high = map(np.array, zip(*self.limits, strict=True))
        columns = np.broadcast_to(P[..., limited], (*x.shape, len(limited)))
        for _ in self.limits:
            if not np.any((x[..., limited] < low) | (x[..., limited] > high)):
                return x
            for k, i in enumerate(limited):
                excess, variance = x[..., i] - x[..., i].clip(low[k], high[k]), columns[..., i, k]
                acts = (excess != 0) & (variance > PINNED * P[..., i, i])
                gain = columns[..., k] * np.where(acts, 1 / np.where(acts, variance, 1), 0)[..., np.newaxis]
                x = x - gain * excess[..., np.newaxis]
                columns = columns - gain[..., np.newaxis] * columns[..., np.newaxis, i, :]
        x[..., limited] = x[..., limited].clip(low, high)
        return x


def wrapped(values: Array, angles: Sequence[int]) -> Array:
    """With these entries of the last axis brought within ±π."""
    if not angles:
        return values
    values, part = values.copy(), list(angles)
    values[..., part] -= 2 * np.pi * np.round(values[..., part] / (2 * np.pi))
    return values
