"""How much more delay a sampled loop takes, where that is only a few samples.

A shift of phase stands for a delay only well below the Nyquist frequency. So here the plant is sampled anew with each
longer delay, until the loop's poles leave the unit circle.
"""

import math

import numpy as np
from flint import ctx, fmpq

from designkit.design.control.linear_loop import LinearLoop
from designkit.design.control.loop_algebra import loop_matrix
from designkit.math.arithmetic import balls

_MOST_SAMPLES = 4
_LARGEST = 24  # states and remembered inputs
_STEPS, _HALVINGS = 8, 9  # up to twice the estimate, and then of the first step that is unstable


def refined_delay_margin(loop: LinearLoop, index: int, estimate: float | None) -> float | None:
    """In seconds, at one input, from the estimate that the phase gives."""
    timing = loop.timing
    model, period = timing.model, timing.model.seconds
    small = timing.order + timing.inputs * timing.depth <= _LARGEST
    if not (estimate and period and model.sampled and small) or estimate > _MOST_SAMPLES * period:
        return estimate
    if np.any(model.plant.system.D != 0):  # the readings then jump as the delay passes a whole sample
        return estimate
    reach = 2 * estimate / period
    depth = timing.depth + math.ceil(reach)
    with ctx.workprec(balls.PRECISIONS[0]):
        compensator = loop.compensator(depth)

        def is_stable(samples: float) -> bool:
            delays = [balls.evaluate(delay, model.point) for delay in timing.delays]
            delays[index] += fmpq(*samples.as_integer_ratio())
            plant = timing.true_plant(model.numbers(), model.point, depth, delays)
            return bool(np.abs(np.linalg.eigvals(balls.to_floats(loop_matrix(plant, compensator)))).max() < 1)

        step = reach / _STEPS
        high = next((step * count for count in range(1, _STEPS + 1) if not is_stable(step * count)), None)
        if high is None:
            return estimate
        for _ in range(_HALVINGS):
            step /= 2
            high -= 0 if is_stable(high - step) else step
    return (high - step / 2) * period
