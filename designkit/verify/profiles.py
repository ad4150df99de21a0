"""Measurements along each parameter's range, with the others at their values."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.design.observer import Observer
from designkit.math.arithmetic import balls
from designkit.math.numeric.frequency import Realization
from designkit.model.sampling import DesignModel
from designkit.verify.family import Family

_POINTS = 40


class Profile(NamedTuple):
    """`bias` is each state's steady error under a unit input, with the nominal observer; NaN if it has none."""

    parameter: str
    nominal: float
    values: Array
    margins: dict[str, Array]
    bias: Array


def profiles(observer: Observer, found: Sequence[Family], most: int) -> list[Profile]:
    parameters, swept = found[-1].box.parameters if found else observer.plant.parameters, []
    model, inner = DesignModel(observer.plant, observer.model.sample_time), None
    with contextlib.suppress(DesignError):
        inner = observer.realization() if observer.plant.inputs and observer.plant.descriptor is None else None
    for symbol, (low, high) in list(found[-1].box.ranges.items())[:most] if found else []:
        values = [low + (high - low) * sp.Rational(k, _POINTS) for k in range(_POINTS + 1)]
        points = [parameters.completed(parameters.stand_ins() | {symbol: value}) for value in values]
        with ctx.workprec(balls.PRECISIONS[0]):
            margins = {each.name: np.array([each.margin(each.increment(point)) for point in points]) for each in found}
            bias = np.array([_bias(model, point, inner) for point in points])
        swept.append(
            Profile(
                symbol.name, float(parameters.given.get(symbol, np.nan)), np.array(values, dtype=float), margins, bias
            )
        )
    return swept


def _bias(model: DesignModel, point: balls.Point, observer: Realization | None) -> Array:
    """The limit at rest of the error's response to the first input, which an integrator need not spoil."""
    with contextlib.suppress(balls.NotReal, np.linalg.LinAlgError):
        if observer is not None:
            A, B, C, D, _ = model.numbers_at(point).map(balls.to_floats)
            speed = np.abs(np.linalg.eigvals(observer.A) - model.discrete).min()
            places = model.discrete + speed * np.array([1e-6, 2e-6])
            states, unit = Realization(A, B, np.eye(len(A)), 0 * B).response(places), np.eye(B.shape[1])
            signals = np.concatenate([[unit, unit], C @ states + D], axis=1)
            near, far = (states - (observer.response(places) @ signals)[:, : len(A)])[:, :, 0]
            limit = np.where(np.abs(near - far) <= 1e-2 * np.abs(near) + 1e-6, near, np.nan)
            rounding = 1e-12 * np.abs(states[0, :, 0]).max()
            vanishes = np.abs(2 * near - far) <= 1e-2 * np.abs(near) + rounding  # it falls with the frequency
            return np.where(vanishes, 0.0, limit)
    return np.full(model.plant.order, np.nan)
