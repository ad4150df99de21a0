"""How long to simulate when nobody has said."""

import math

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.design.control.compensator import Compensator
from designkit.design.observer_design import ObserverDesign

_TIME_CONSTANTS = 8
_PER_REPEAT = 4  # a pole that is repeated k more times decays only as t^k exp(st)
_FEWEST_SAMPLES = 12
_FILTER_SAMPLES = 200
_LARGEST_GROWTH = 12  # e-foldings: past this, the growth of an unstable plant would drown the error in rounding


def horizon(observer: ObserverDesign) -> float:
    """Long enough for the slowest pole to settle, unless something grows too far before then."""
    model, poles = observer.model, observer.time_scale_poles()
    if observer.assumptions and model.seconds:  # a gain that varies has no poles; these are the plant's
        samples = max(_FILTER_SAMPLES, 20 * int(observer.assumptions.every.max()))
        growth = np.log(max(np.abs(poles).max(), 1 + 1e-12))
        return model.seconds * max(_FEWEST_SAMPLES, min(samples, round(_LARGEST_GROWTH / growth)))
    period = None if model.seconds is None else model.seconds * observer.measure_every
    slowest = _rates(poles, period).max()
    growth = max(_rates(np.linalg.eigvals(model.floats.A), model.seconds).max(), slowest)
    speed = abs(slowest) or float(np.abs(poles).max() if period is None else 0.1 / period) / 4 or 1.0
    repeats = np.sum(np.abs(poles - poles[0]) < 0.02 * abs(poles[0] - model.discrete)) - 1
    constants = _TIME_CONSTANTS + _PER_REPEAT * max(int(repeats), 0)
    seconds = min(constants / speed, _LARGEST_GROWTH / growth if growth > 0 else math.inf, 1e100)
    if period is None:
        return seconds
    return period * max(_FEWEST_SAMPLES, len(poles) + 4, round(min(seconds / period, 1e15)))


def loop_horizon(loop: Compensator) -> float:
    """Long enough for the controller's poles as well, and for its delays. Raises DesignError if it is not stable."""
    model, controller = loop.observer.model, loop.controller
    slowest = _rates(controller.poles, model.seconds).max()
    if slowest >= 0:
        raise DesignError("The loop is not stable.")
    own = horizon(loop.linear.observer if loop.has_a_filter and not loop.obstacle else loop.observer)
    return (
        float(max(own, 10 / -slowest)) + (model.seconds or 0) * controller.timing.depth * controller.timing.is_delayed
    )


def _rates(values: Array, period: float | None) -> Array:
    return values.real if period is None else np.log(np.maximum(np.abs(values), 1e-9)) / period
