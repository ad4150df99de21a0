"""Designs the descriptor observer, which estimates the state, unknown inputs and sensor faults together."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import sympy as sp

from designkit.core.aliases import Array, MatrixLike, PerSignal, PolesLike, ScalarLike
from designkit.core.errors import InputError, NotDerived, under
from designkit.design.base import Record
from designkit.design.control.controller import Controller
from designkit.design.forms import ObserverForm, Predictor
from designkit.design.method import method
from designkit.design.outcome import Outcome
from designkit.design.poles import DEFAULT_TOLERANCE
from designkit.design.setting import Setting, at_most_one
from designkit.io.parsing.per_signal import per_signal
from designkit.io.parsing.reader import read_constant
from designkit.methods.unknown_input.assumptions import Assumptions
from designkit.methods.unknown_input.augmentation import Augmented, Construction, read_shapes
from designkit.methods.unknown_input.form import DescriptorForm
from designkit.methods.unknown_input.observer import UnknownInputObserver
from designkit.methods.unknown_input.working import riccati_steps
from designkit.model.descriptor import identity, zeros
from designkit.model.modes import unobservable_subspace
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel
from designkit.synthesis.given_gain import given_outcome, read_gain
from designkit.synthesis.optimal import Optimal
from designkit.synthesis.pole_placement import place_robustly
from designkit.synthesis.weights import Weights, read_definite


@method("unknown_input", "Observer of states, disturbances and sensor faults")
def unknown_input_observer(
    plant: Plant,
    poles: PolesLike | None = None,
    *,
    z_poles: MatrixLike | None = None,
    Q: MatrixLike | None = None,
    R: MatrixLike | None = None,
    L: MatrixLike | None = None,
    disturbance_model: PerSignal = "constant",
    disturbance_rate: PerSignal | None = None,
    study_frequency: ScalarLike = 2,
    sample_time: ScalarLike | None = None,
    tolerance: ScalarLike = DEFAULT_TOLERANCE,
    controller: Controller | None = None,
) -> UnknownInputObserver:
    """Design a discrete observer that estimates the state, the disturbances and the sensor faults together.

    The model is E x' = A x + B u + G d and y = C x + D u + F n. Each disturbance d follows a model of your choice. The
    sensor faults n are arbitrary, and the estimation error does not depend on them. The estimate is x, then n, then d,
    and then the rate of each ramp or sinusoid; the design's `estimates` names its entries.

    The gain comes from a Riccati equation with the weights `Q` and `R`, unless you give `poles`, `z_poles` or `L`.

    Parameters
    ----------
    plant : Plant
        The model of the system: discrete, or continuous with a `sample_time`. It may lack G, F or E, and E may be
        singular.
    poles : list or mapping, optional
        The poles of the estimation error, one for each entry of the estimate that can move. They are in the s-plane for
        a continuous plant, and are mapped by exp(sT) if it is sampled; for a discrete plant they are in the z-plane. A
        mapping specifies the response instead, such as ``{"natural_frequency": 10, "damping": 0.7}``.
    z_poles : list, optional
        The poles of a discrete design in the z-plane, in place of `poles`.
    Q : matrix or number, optional
        The positive definite weight on the estimate in the Riccati equation. By default it is 1 on states and faults,
        and on each disturbance the inverse square of its effect in one sample. A number means that multiple of the
        identity.
    R : matrix or number, optional
        The positive definite weight on the outputs in the Riccati equation; by default the identity.
    L : matrix, optional
        A gain of your own, with a row for each entry of the estimate and a column for each output.
    disturbance_model : str, list or mapping, optional
        The shape that the observer tracks with no steady error, for each disturbance or for all: ``"constant"`` (the
        default), ``"ramp"``, or ``{"frequency": ω}`` for a sinusoid of ω rad/s.
    disturbance_rate : number, list or mapping, optional
        For each disturbance, a limit on what its model leaves out: |d'| for a constant, |d''| for a ramp, and
        |d'' + ω² d| for a sinusoid. The bound on the estimation error follows from it.
    study_frequency : number, optional
        The frequency in rad/s of the disturbance with which the error is measured against the sample time; 2 by
        default.
    sample_time : number or expression, optional
        The period in seconds of a discrete observer for a continuous plant, which is sampled with a zero-order hold.
    tolerance : number, optional
        The relative error in each pole that the check `poles_placed` allows; 0.01 by default.
    controller : Controller, optional
        The controller whose poles a specification such as ``{"controller_multiple": 5}`` refers to.

    Returns
    -------
    UnknownInputObserver
        The design. A plant that breaks an assumption raises nothing: the design's `verify` says what is wrong.

    Raises
    ------
    InputError
        If an argument is malformed, the gain is chosen in two ways, or a continuous plant has no sample time.

    Examples
    --------
    The output of a first-order lag rests at 3, so the disturbance must be 6:

    >>> import designkit as dk
    >>> observer = dk.unknown_input_observer(dk.Plant(A=-2, C=1, G=1), sample_time=0.1)
    >>> estimator = observer.start()
    >>> for _ in range(100):
    ...     estimate = estimator.step(y=3.0)
    >>> observer.estimates, estimate.round(6).tolist()
    (('x1', 'd1'), [3.0, 6.0])
    """
    setting = Setting(plant, sample_time, singular=True)
    reader, period = setting.reader, setting.sample_time or plant.dt
    if plant.delayed:
        raise InputError("the unknown-input observer is not available for a plant with delays.", "method")
    if period is None:
        raise InputError("is missing; the unknown-input observer is discrete.", "sample_time")
    at_most_one({"poles": poles, "z_poles": z_poles, "L": L, "Q": Q})
    at_most_one({"poles": poles, "z_poles": z_poles, "L": L, "R": R})
    augmented = Augmented(plant, read_shapes(disturbance_model, plant.disturbances, reader, plant.dt))
    size, outputs = len(augmented.states), len(plant.outputs)
    solve: Callable[..., Outcome]
    if L is not None:
        solve = partial(_given, read_gain(L, "L", reader, size, outputs))
    elif poles is not None or z_poles is not None:
        solve = partial(place_robustly, request=setting.request(poles, z_poles, tolerance, controller))
    else:
        Q = _default_weight(augmented, period) if Q is None else read_definite(Q, "Q", size, reader)
        solve = partial(
            _by_riccati, Weights(Q, read_definite(1 if R is None else R, "R", outputs, reader), zeros(size, outputs))
        )
    with under("disturbance_rate"):
        items = [] if disturbance_rate is None else per_signal(disturbance_rate, plant.disturbances, reader)
        rates = [reader.positive(item, "") for item in items]
    frequency = float(reader.positive(read_constant(study_frequency, "study_frequency"), "study_frequency"))
    assumptions = Assumptions(replace(augmented, plant=setting.close()[0]))
    return UnknownInputObserver(*_design(assumptions, setting.sample_time, solve), assumptions, rates, frequency)


def _design(
    assumptions: Assumptions, sample_time: sp.Expr | None, solve: Callable[..., Outcome]
) -> tuple[ObserverForm, Callable[[Record], Outcome]]:
    augmented, obstacle = assumptions.augmented, "An assumption fails, so there is no gain."
    try:
        if assumptions.constructible:
            model = Construction(augmented).model(sample_time)
            form = DescriptorForm(model.plant, model)
            holds = all(check.status != "refuted" for check in assumptions.bare)
            return form, lambda record: solve(form, record=record) if holds else Outcome(obstacle=obstacle)
    except NotDerived as reason:
        obstacle = f"The descriptor system was not derived: {reason}."
    whole = augmented.as_plant(augmented.written)
    return _Unbuilt(whole, DesignModel(whole, sample_time)), lambda _: Outcome(obstacle=obstacle)


class _Unbuilt(Predictor):
    name = "descriptor"

    @cached_property
    def hidden(self) -> Any:
        return unobservable_subspace(self.plant.system.A, identity(self.plant.order), self.plant)


def _default_weight(augmented: Augmented, period: sp.Expr) -> Array:
    """1 on x and n. On d, the inverse square of its effect on x in one sample; on its rate, of that on d too."""
    Q, held = identity(len(augmented.states)), 1 if augmented.plant.discrete else period
    for column, place in zip(augmented.G.T, augmented.places, strict=True):
        square = column @ column
        effect = held**2 * (square if augmented.plant.parameters.substitute(square) != 0 else sp.S.One)
        for order, index in enumerate(place):
            Q[index, index] = 1 / (effect * period ** (2 * order))
    return Q


def _given(gain: Array, form: DescriptorForm, record: Record) -> Outcome:
    return given_outcome(form, gain, None)


def _by_riccati(weights: Weights, form: DescriptorForm, record: Record) -> Outcome:
    problem = Optimal(form, weights, form.pair, lambda _: None, record)
    outcome, solution = problem.solve("", lambda _: "", partial(riccati_steps, weights))
    outcome = replace(outcome, checks=[])  # a positive definite Q excites every mode
    return outcome if solution is None else replace(outcome, value=solution.gain, matrices={"P": solution.P})
