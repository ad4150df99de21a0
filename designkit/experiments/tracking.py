"""How a simulated loop followed its references."""

from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array

_SETTLED = 0.02  # of the step
_AT_THE_END = 0.05  # of the samples, over which the steady error is averaged


class Tracking(NamedTuple):
    """What one signal did from the last step of its reference on. Without such a step, only the error is known."""

    steady_error: float
    step: float | None = None
    overshoot: float | None = None  # as a share of the step
    settling_time: float | None = None  # to within 2% of the step; None if it never does


def tracking(times: Array, reference: Array, signal: Array) -> Tracking:
    """A reference that holds from the start is a step from the signal's first value."""
    last = max(1, round(_AT_THE_END * len(times)))
    steady_error = float(np.mean((signal - reference)[-last:]))
    start = int(np.flatnonzero(np.diff(reference)).max(initial=-1)) + 1
    step = float(reference[-1] - (reference[start - 1] if start else signal[0]))
    is_ramp = start > 1 and reference[start - 1] != reference[start - 2]
    if is_ramp or abs(step) <= 1e-6 * abs(reference[-1]) or start >= len(times) - last:
        return Tracking(steady_error)
    error = np.nan_to_num((signal[start:] - reference[-1]) / step, nan=np.inf)
    settled = int(np.flatnonzero(np.abs(error) > _SETTLED).max(initial=-1)) + 1
    settling_time = float(times[settled] - times[0]) if settled <= len(error) - last else None
    return Tracking(steady_error, step, max(float(error.max()), 0.0), settling_time)
