"""States of unit length, as the rank test counts them.

A filter scales them back to the sphere after every step. The test therefore takes its points on the sphere, drops any
motion off it, and counts the known length as a sensor.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import replace

import sympy as sp
from flint import arb, ctx

from designkit.core.errors import NotDerived
from designkit.math.arithmetic import balls
from designkit.model.nonlinear.calculus import Calculus
from designkit.model.nonlinear.model import RankModel
from designkit.model.nonlinear.symmetries import without_a_path


def on_its_sphere(model: RankModel, budget: int) -> RankModel:
    """The model as it moves on the sphere. The length is no sensor where none of those states reaches an output."""
    if not model.sphere or set(model.sphere) <= set(without_a_path(model)):
        return model
    model = model if _keeps_length(model, budget) else _projected(model)
    return replace(model, h=(*model.h, _squared(model.sphere)))


def leaves_its_sphere(model: RankModel) -> bool:
    """Whether differential equations certainly change the length at some point of the sphere.

    Difference equations are not asked, since a step along the tangent is the usual way to write them.
    """
    if model.discrete or not model.sphere:
        return False
    growth = _growth(model)
    if model.solves_for([growth]):
        return False
    point = {symbol: model.drawn(symbol, 0) for symbol in growth.free_symbols}
    with contextlib.suppress(balls.NotReal, ZeroDivisionError), ctx.workprec(balls.PRECISIONS[1]):
        return not arb(balls.evaluate(growth, point)).contains(0)
    return False


def _squared(vector: Sequence[sp.Expr]) -> sp.Expr:
    return sp.Add(*(entry**2 for entry in vector))


def _rates(model: RankModel) -> list[sp.Expr]:
    return [model.f[model.states.index(state)] for state in model.sphere]


def _growth(model: RankModel) -> sp.Expr:
    """An expression that is zero wherever the motion keeps the length."""
    if model.discrete:
        return _squared(_rates(model)) - 1
    return sp.Add(*(state * rate for state, rate in zip(model.sphere, _rates(model), strict=True)))


def _keeps_length(model: RankModel, budget: int) -> bool:
    """Whether the growth is proved to vanish all over the sphere."""
    growth = _growth(model)
    excess = _squared(model.sphere) - 1
    try:
        field = Calculus([growth, excess], model.declared, budget)
        return bool((field.reduced(field.of(growth).numerator) % field.of(excess).numerator).is_zero())
    except NotDerived:
        return False


def _projected(model: RankModel) -> RankModel:
    rates = dict(zip(model.states, model.f, strict=True))
    for state in model.sphere:
        if model.discrete:
            rates[state] /= sp.sqrt(_squared(_rates(model)))
        else:
            rates[state] -= state * _growth(model) / _squared(model.sphere)
    return replace(model, f=tuple(rates.values()))
