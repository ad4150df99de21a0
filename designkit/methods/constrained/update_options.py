"""Reads the constrained observer's own arguments: the bounds, and how H is chosen."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import InputError, under, with_known_keys
from designkit.core.formatting import text
from designkit.design import poles
from designkit.design.base import Record
from designkit.design.setting import Setting, at_most_one
from designkit.io.parsing.per_signal import per_signal, read_intervals
from designkit.io.parsing.reader import Reader, read_constant
from designkit.math.arithmetic import balls
from designkit.math.numeric.placement import first_poles, nearer_the_origin
from designkit.methods.constrained.update_rules import (
    MOST_OUTPUTS_ENUMERATED,
    Given,
    Outputs,
    Placed,
    Rule,
    Weighted,
    listed_sets,
    set_name,
)
from designkit.methods.constrained.weight_search import LARGEST_SEARCHED, lyapunov_weight
from designkit.model.sampling import DesignModel
from designkit.synthesis.weights import read_definite

_BOUND_IN_DEVIATIONS = sp.Rational(3, 2)
_DEFAULT_PEAKING = 1.05
_SENSOR_WEIGHT = 0.1  # of the diagonal of C W Cᵀ: an update leaves 1/11 of a single residual


class RuleChoice(NamedTuple):
    """`make` takes the model, A_c in floats and any record, once the parameters in `expressions` have values."""

    expressions: list[sp.Expr]
    make: Callable[[DesignModel, Array, Record], Rule | None]


def read_scale(value: Any, key: str) -> float:
    scale = read_constant(value, key)
    if not 0 <= scale < 1:
        raise InputError("expected a factor of at least 0 and below 1, such as 0.98.", key)
    return float(scale)


def read_bounds(bounds: Any, sensor_std: Any, reader: Reader, outputs: tuple[str, ...]) -> Array:
    """A low and a high end for each output, as expressions."""
    at_most_one({"bounds": bounds, "sensor_std": sensor_std})
    if sensor_std is not None:
        with under("sensor_std"):
            bounds = [
                _BOUND_IN_DEVIATIONS * reader.positive(each, "") for each in per_signal(sensor_std, outputs, reader)
            ]
    if bounds is None:
        raise InputError("is missing. Give a half-width for each output's residual, or `sensor_std`.", "bounds")
    with under("bounds"):
        intervals = read_intervals(bounds, outputs, reader)
        for output, (low, high) in zip(outputs, intervals, strict=True):
            if reader.at_values(low).is_positive or reader.at_values(high).is_negative:
                raise InputError(f"`{output}`: a residual of zero must be within bounds.")
    return intervals


def read_rule_choice(
    setting: Setting, H: Any, W: Any, M: Any, peaking: Any, update_poles: Any, update_scale: Any
) -> RuleChoice:
    others = {"H": H, "update_poles": update_poles, "update_scale": update_scale}
    at_most_one(others | {"W": W, "peaking": peaking})
    at_most_one(others | {"M": M})
    if H is not None:
        return _given(H, setting)
    if update_scale is not None:
        scale = read_scale(update_scale, "update_scale")
        return RuleChoice([], partial(Placed, choose=lambda modes: nearer_the_origin(modes, scale)))
    return _weights(W, M, peaking, setting) if update_poles is None else _placed(update_poles, setting)


def _given(H: Any, setting: Setting) -> RuleChoice:
    order, outputs = setting.plant.order, len(setting.plant.outputs)
    if not isinstance(H, Mapping):
        whole = setting.reader.matrix(H, "H", order, outputs)
        return RuleChoice(list(whole.flat), lambda model, *_: Given(model, lambda each: whole[:, list(each)]))
    if outputs > MOST_OUTPUTS_ENUMERATED:
        raise InputError(
            f"with more than {MOST_OUTPUTS_ENUMERATED} outputs, give one matrix with a column for each.", "H"
        )
    sets = {set_name(each): each for each in listed_sets(outputs)}
    gains: dict[Outputs, Array] = {}
    with under("H"):
        H = with_known_keys(H, sets)
    for key, value in H.items():
        gains[sets[key]] = setting.reader.matrix(value, f"H.{key}", order, len(sets[key]))
    if absent := [key for key in sets if key not in H]:
        raise InputError(f"lacks {text.named(absent)}; every set of outputs needs a gain.", "H")
    return RuleChoice(
        [entry for gain in gains.values() for entry in gain.flat], lambda model, *_: Given(model, gains.__getitem__)
    )


def _placed(update_poles: Any, setting: Setting) -> RuleChoice:
    order = setting.plant.order
    try:
        request = setting.request(update_poles, None, poles.DEFAULT_TOLERANCE)
        groups = [request.group(each) for each in request.roots(order, order)]
    except InputError as error:
        raise InputError(error.cause, f"update_{error.key}") from None

    def make(model: DesignModel, closed: Array, record: Record) -> Rule:
        wanted = poles.to_complex(groups, model.point)
        return Placed(model, closed, record, lambda modes: first_poles(wanted, len(modes)))

    return RuleChoice(poles.expressions(groups), make)


def _weights(W: Any, M: Any, peaking: Any, setting: Setting) -> RuleChoice:
    sizes = {"W": (W, setting.plant.order), "M": (M, len(setting.plant.outputs))}
    given = {
        key: read_definite(value, key, size, setting.reader)
        for key, (value, size) in sizes.items()
        if value is not None
    }
    allowed = float(read_constant(_DEFAULT_PEAKING if peaking is None else peaking, "peaking"))
    if allowed < 1:
        raise InputError("expected a factor of at least 1.", "peaking")

    def make(model: DesignModel, closed: Array, record: Record) -> Rule | None:
        C, floats = model.floats.C, {key: balls.floats_at(matrix, model.point) for key, matrix in given.items()}
        weight = floats.get("W", record.get("W"))
        weight = (
            lyapunov_weight(closed, C, allowed)
            if weight is None or weight.shape != closed.shape
            else (weight + weight.T) / 2
        )
        if weight is None:
            return None
        variances = np.diag(C @ weight @ C.T)
        sensors = floats.get("M", _SENSOR_WEIGHT * np.diag(np.where(variances > 0, variances, 1.0)))
        searched = ", searched for speed" if len(closed) <= LARGEST_SEARCHED else ""
        return Weighted(model, weight, sensors, "the given weights" if "W" in floats else f"Lyapunov weights{searched}")

    return RuleChoice([entry for matrix in given.values() for entry in matrix.flat], make)
