"""What the proof of convergence is about: an observer's f and h, its timing, and the box in which they are used."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from designkit.core import exact
from designkit.core.aliases import Array
from designkit.core.errors import DesignError, InputError, suggest
from designkit.core.formatting import text
from designkit.core.formatting.notation import Variable
from designkit.design.convergence.slopes import Split, split
from designkit.design.forms import Current, ObserverForm
from designkit.design.substeps import substeps
from designkit.math.arithmetic.intervals import Box, enclose, hull
from designkit.math.symbolic.expressions import jacobian
from designkit.model.building import at_rest
from designkit.model.domain import defined_parts

Limits = dict[sp.Symbol, tuple[sp.Expr, sp.Expr]]


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """f and h hold only the states, the inputs and the parameters that have ranges.

    `steps` counts Runge-Kutta's in a sample. It is 0 where the observer has no integrator.
    """

    form: ObserverForm
    on_equations: bool
    states: Sequence[sp.Symbol]
    inputs: Sequence[sp.Symbol]
    f: Sequence[sp.Expr]
    h: Sequence[sp.Expr]
    region: Limits
    ranges: Limits
    nominal: dict[sp.Symbol, sp.Expr]
    period: sp.Expr | None
    steps: int
    F: Array
    H: Array
    splits: tuple[Split, ...]  # of F above H where both are taken at one point, and otherwise of each
    cancelled: Sequence[sp.Expr]  # what must have a value too, for the equations to have one as they were written

    @property
    def current(self) -> bool:
        return isinstance(self.form, Current)

    @property
    def linearised(self) -> bool:
        """Whether f and h only approximate the plant's own."""
        plant = self.form.plant
        return not self.on_equations and bool(plant.origin.equations) and not plant.model.is_linear

    @property
    def seconds(self) -> float:
        """From one measurement to the next; 0 in continuous time."""
        return float((self.period or 0) * self.form.every)

    @cached_property
    def box(self) -> Box:
        return {s: hull(enclose(end, {}) for end in ends) for s, ends in (self.region | self.ranges).items()}

    def scaled(self, scale: float) -> "ErrorModel":
        """With its region drawn in towards the operating point, or towards the middle if that point is not inside."""
        region = {}
        for symbol, (low, high) in self.region.items():
            centre = self.nominal[symbol] if low <= self.nominal[symbol] <= high else (low + high) / 2
            region[symbol] = (
                centre + (low - centre) * sp.Rational(scale),
                centre + (high - centre) * sp.Rational(scale),
            )
        return replace(self, region=region)


def error_model(form: ObserverForm, on_equations: bool) -> ErrorModel:
    """Raises DesignError where the proof does not apply. Unknown signals rest where the observer takes them to be."""
    plant, model, parameters = form.plant, form.model, form.plant.parameters
    states, inputs, f, h, cancelled = _equations(form) if on_equations else _matrices(form)
    limits = {s: plant.region[s.name] for s in (*states, *inputs) if on_equations and s.name in plant.region}
    point = dict(zip([*states, *inputs], plant.at_the_point([s.name for s in (*states, *inputs)]), strict=True))
    known = [*plant.states, *plant.inputs, *plant.disturbances, *plant.faults]
    if unknown := [name for name in plant.region if name not in known]:
        raise InputError(f"`{unknown[0]}` is no signal of the plant.{suggest(unknown[0], known)}", "plant.region")
    period, ends = model.period or sp.S.One, [end for pair in limits.values() for end in pair]
    if missing := model.missing(*f, *h, *cancelled, *point.values(), *plant.system.A.flat, period, *ends):
        raise DesignError(f"The proof needs values for {text.named(missing)}.")
    used = [parameters[name] for name in parameters.used_in([*f, *h, *cancelled, period])]
    ranges = {each.symbol: each.range for each in used if each.range and each.range[0] != each.range[1]}
    if parameters.expanded(period).has(*ranges):
        raise DesignError("The proof does not cover a sample time that has a range.")
    if isinstance(form, Current) and form.lookahead is not None:
        raise DesignError("The proof does not cover the current form with a cross covariance. Use the predictor.")
    fixed = {symbol: value for symbol, value in parameters.given.items() if symbol not in ranges}
    f, h = ([exact.rebuild(parameters.expanded(each), fixed) for each in g] for g in (f, h))
    cancelled = defined_parts(map(parameters.expanded, cancelled), fixed)
    F = jacobian(f, states, through_corners=True)
    H = jacobian(h, states, through_corners=True)
    integrated = on_equations and model.sampled and model.seconds
    return ErrorModel(
        form,
        on_equations,
        states,
        inputs,
        f,
        h,
        {s: (parameters.substitute(low), parameters.substitute(high)) for s, (low, high) in limits.items()},
        ranges,
        {symbol: parameters.substitute(each) for symbol, each in (point | {s: s for s in ranges}).items()},
        None if model.period is None else parameters.substitute(model.period),
        substeps(plant, model.seconds or 0) if integrated else 0,
        F,
        H,
        (split(F), split(H)) if model.sampled or isinstance(form, Current) else (split(np.vstack([F, H])),),
        cancelled,
    )


Functions = tuple[Sequence[sp.Symbol], Sequence[sp.Symbol], list[sp.Expr], list[sp.Expr], Sequence[sp.Expr]]


def _equations(form: ObserverForm) -> Functions:
    model = at_rest(form.plant).explicit()
    return model.states, model.inputs, list(model.f), list(model.h), model.cancelled


def _matrices(form: ObserverForm) -> Functions:
    states = np.array([Variable(name) for name in form.plant.states])
    return list(states), [], list(form.plant.system.A @ states), list(form.plant.system.C @ states), ()
