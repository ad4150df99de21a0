"""From a plant's equations and a filter's assumptions to the model that it predicts with, and its safeguards."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.piecewise import Piecewise
from designkit.math.arithmetic import balls, linear
from designkit.math.symbolic.expressions import jacobian, substituted, symbols_in
from designkit.model.plant import Plant
from designkit.model.sampling import hold, integrated_noise
from designkit.program.equations import Equations, Point, equations_of
from designkit.program.estimators.kalman.model import Assumptions, ExactStep, FilterModel
from designkit.program.geometry import with_geometry
from designkit.program.graph.code import Code, Tracer
from designkit.program.graph.nodes import is_number
from designkit.program.integration import Evaluator, Limits
from designkit.program.safeguards import Safeguards
from designkit.synthesis.filtering.integrator_steps import Integration, choose_steps, likely_points


class FilterSetup(NamedTuple):
    model: FilterModel
    safeguards: Safeguards
    integration: Integration
    evaluator: Evaluator


def set_up_filter(
    plant: Plant,
    assumptions: Assumptions,
    safeguards: Safeguards,
    period: float,
    substeps: int | None = None,
    free: Sequence[str] = (),
    corners: Sequence[Sequence[float]] = (),
    measuring: bool = True,
) -> FilterSetup:
    """The `free` parameters stay coefficients of the program, and the integrator also suits their values at `corners`.

    Raises DesignError where a parameter has no value. Without `measuring`, a continuous model gets one Runge-Kutta
    step a sample, for a caller that chooses its own.
    """
    equations = equations_of(plant, plant.unknown_parameters, free)
    assumptions = replace(assumptions, written=_varying(assumptions, equations))
    points = likely_points(plant, assumptions, safeguards)
    x, u = np.hsplit(points, [len(assumptions.estimate)])
    _check_start(Evaluator(equations), plant.outputs, x[:1], u[:1], safeguards.limits)
    evaluator = Evaluator(equations, _domain(Evaluator(equations), x[:1], u[:1], safeguards.limits))
    safeguards = with_geometry(safeguards, plant, evaluator, points, strict=True)
    model = FilterModel(equations, assumptions, period, _resting(plant), domain=evaluator.domain)
    if plant.discrete:
        return FilterSetup(model, safeguards, Integration(0), evaluator)
    if not measuring:
        return FilterSetup(replace(model, steps=1), safeguards, Integration(1), evaluator)
    exact = _exact_step(equations, assumptions, period)
    integration = choose_steps(evaluator, x, u, period, substeps, needed=exact is None)
    for corner in corners if exact is None else ():
        moved = Evaluator(replace(equations, free=dict(zip(equations.free, corner, strict=True))), evaluator.domain)
        if all(np.isfinite(part).all() for part in moved.linearised(x[:1], u[:1])[0]):  # if not, a check fails
            integration = max(integration, choose_steps(moved, x, u, period, substeps, needed=True), key=_need)
    model = replace(model, steps=integration.steps, exact=exact)
    return FilterSetup(model, safeguards, Integration(0) if exact else integration, evaluator)


def _need(integration: Integration) -> tuple[int, bool, float]:
    return integration.steps, not integration.stable, integration.error


def _varying(assumptions: Assumptions, equations: Equations) -> dict[str, Array]:
    """The noises that the program must compute, since they use a signal or a free parameter."""
    model = equations.model
    moving = {*model.states, *model.inputs, *equations.free}
    return {
        name: matrix
        for name, matrix in assumptions.written.items()
        if name in ("Q", "R", "input_noise") and symbols_in(substituted(list(matrix.flat), equations.values)) & moving
    }


def _resting(plant: Plant) -> Array:
    return balls.floats_at(plant.at_the_point(plant.inputs), plant.parameters.stand_ins())


def _check_start(evaluator: Evaluator, outputs: Sequence[str], x: Array, u: Array, limits: Limits) -> None:
    equations = evaluator.equations
    model = equations.model
    rates, readings = evaluator.linearised(x, u)
    of_states = [f"the equation of `{state.name}`" for state in model.states]
    of_outputs = [f"the output `{name}`" for name in outputs]
    at_a_limit = {model.states[i] for i, *ends in limits if x[0, i] in ends}
    point = dict(zip([*model.states, *model.inputs], map(sp.Float, [*x[0], *u[0]]), strict=True)) | dict(equations.free)
    for names, values, lack, expressions in (
        (of_states, rates.value, "value", ()),
        (of_outputs, readings.value, "value", ()),
        (of_states, rates.by_state, "slope", model.f),
        (of_outputs, readings.by_state, "slope", model.h),
    ):
        finite = np.array([np.isfinite(row).all() for row in values[0]])
        for row, expression in enumerate(expressions):
            finite[row] &= not _has_root_of_zero(expression, point, set(model.states) - at_a_limit)
        if not finite.all():
            inputs = " The inputs are taken at `plant.operating_point`, or else at zero." if u.size else ""
            cause = f"{names[finite.argmin()]} has no {lack} there, so the filter cannot start. Choose another point."
            raise InputError(cause + inputs, "initial_estimate")


def _has_root_of_zero(expression: sp.Expr, point: dict[sp.Symbol, sp.Expr], moving: set[sp.Symbol]) -> bool:
    """The program counts such a root as flat. That lets it leave a limit, but from elsewhere it might never move."""
    roots = [power for power in expression.atoms(sp.Pow) if power.exp.is_number and 0 < power.exp < 1]
    return any(root.base.free_symbols & moving and root.base.xreplace(point).is_zero for root in roots)


def _domain(evaluator: Evaluator, x: Array, u: Array, limits: Limits) -> Limits:
    """Those ends of the limits beyond which the rates are undefined."""

    def bounding(i: int, end: float, outwards: int) -> float:
        if np.isfinite(end):
            beyond = x.copy()
            beyond[0, i] = end + outwards * 1e-6 * (abs(end) + 1e-6)
            if not np.isfinite(evaluator.linearised(beyond, u)[0].value).all():
                return end
        return outwards * np.inf

    ends = [(i, bounding(i, low, -1), bounding(i, high, 1)) for i, low, high in limits]
    return tuple(limit for limit in ends if np.isfinite(limit[1:]).any())


def _exact_step(equations: Equations, assumptions: Assumptions, period: float) -> ExactStep | None:
    """None unless f = A x + g(u) with a constant A, and any white noise is constant too."""
    model = equations.model
    states = set(model.states)
    rates = [*(entry for system in model.solves for entry in system.expressions), *model.f]
    if model.time is not None and model.time in model.depends_on(model.f):
        return None
    if any(model.depends_on([part]) & states for rate in rates for part in rate.atoms(Piecewise)):
        return None
    code = Code(Tracer({variable.name: variable for variable in equations.coefficients}, general=True))
    at = Point(code.scratch("x", len(states)).values(), code.scratch("u", len(model.inputs)).values())
    _, A, _, G = equations.linearised_rates(code, at, False)
    if (
        not all(map(is_number, A.flat))
        or model.depends_on(symbols_in(jacobian(rates, model.disturbances).flat)) & states
    ):
        return None
    if assumptions.white and ("Q" in assumptions.written or not all(map(is_number, G.flat))):
        return None
    exact_A, unit = balls.from_floats(A.astype(float)), linear.identity(len(A))
    T = balls.evaluate(sp.Rational(repr(period)), {})
    change, Psi = np.hsplit(balls.rounded(lambda: hold(np.hstack([exact_A, unit]), T) - np.hstack([unit, 0 * unit])), 2)
    if not assumptions.white:
        return ExactStep(change, Psi, np.zeros(A.shape))
    inlets = np.hstack([G.astype(float), np.eye(len(A))])
    density = balls.from_floats(inlets @ assumptions.Q @ inlets.T)
    return ExactStep(change, Psi, balls.rounded(lambda: integrated_noise(exact_A, density, T)))
