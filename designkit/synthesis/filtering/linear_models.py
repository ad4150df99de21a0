"""A plant's linear model for a filter to predict with, perhaps with some of its parameters to estimate."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from designkit.core.piecewise import Maximum, Minimum
from designkit.math.arithmetic import balls
from designkit.model.model import Model
from designkit.model.offsets import Offsets, offsets_of, written_offsets
from designkit.model.sampling import DesignModel
from designkit.program.equations import Equations, LinearEquations
from designkit.program.estimators.kalman.model import Assumptions, FilterModel

_FARTHEST = 5  # a lost filter's parameters stay within e⁵ of their values, so that its model stays finite
_STEP_IN_TIME_CONSTANTS = 0.03  # the integrator then errs by less than 1e-8 of a step's motion
_USUAL_STEPS = 32  # beyond these, a mode that dies within the sample need only be followed stably
_MOST_STEPS = 1000


def linear_filter_model(
    model: DesignModel, names: Sequence[str], assumptions: Assumptions, period: float
) -> FilterModel:
    """All of the assumed process noise is added to the states. These parameters follow them, as relative changes."""
    A, B, C, D, _ = model.floats
    x, u, y, drift = offsets_of(model) or Offsets(*(np.zeros(size) for size in (len(A), B.shape[1], len(C), len(A))))
    fixed = FilterModel(
        LinearEquations(A, B, C, D, x - A @ x - B @ u + drift, y - C @ x - D @ u), assumptions, period, u
    )
    if not names:
        return fixed
    steps = 0
    if not model.plant.discrete:
        fastest = np.abs(np.linalg.eigvals(balls.floats_at(model.plant.system.A, model.point))).max()
        accurate = min(fastest * period / _STEP_IN_TIME_CONSTANTS, _USUAL_STEPS)
        steps = math.ceil(min(max(accurate, fastest * period, 1), _MOST_STEPS))
    return replace(fixed, dynamics=_with_parameters(model, names), steps=steps)


def _with_parameters(sampled: DesignModel, names: Sequence[str]) -> Equations:
    """A parameter with a declared sign is its value times exp(p), and any other its value plus p times its size."""
    plant, parameters = sampled.plant, sampled.plant.parameters
    changes = [sp.Dummy(real=True) for _ in names]
    values = dict(parameters.given)
    for name, change in zip(names, changes, strict=True):
        symbol, bounded = parameters[name].symbol, Minimum(Maximum(change, -_FARTHEST), _FARTHEST)
        is_signed = parameters[name].sign in ("positive", "negative")
        value = values[symbol]
        values[symbol] = value * sp.exp(bounded) if is_signed else value + bounded * (abs(value) or 1)
    x0, u0, y0, drift = (sp.Matrix(len(part), 1, list(part)).xreplace(sampled.point) for part in written_offsets(plant))
    A, B, C, D = (
        sp.Matrix(*matrix.shape, list(matrix.flat)).xreplace(parameters.completed(values))
        for matrix in plant.system[:4]
    )
    x, u = (sp.Matrix(count, 1, [sp.Dummy(real=True) for _ in range(count)]) for count in B.shape)
    f = A * (x - x0) + B * (u - u0) + drift + x0 * int(plant.discrete)
    h = C * (x - x0) + D * (u - u0) + y0
    model = Model(tuple(x), tuple(u), (), (), (), plant.discrete, tuple(f), tuple(h)).with_constant_states(changes)
    return Equations(model, model, {}, {}, ())
