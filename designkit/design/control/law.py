"""The control law as plain matrices. The proofs and the program both read it from here."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from flint import fmpq

from designkit.core.aliases import Array
from designkit.design.control.integrators import integrated_rows
from designkit.design.control.statics import Statics
from designkit.design.control.timing import Timing
from designkit.math.arithmetic import balls, linear
from designkit.model.linear_system import LinearSystem


class Law(NamedTuple):
    """With the references r, the integrators z and the inputs that were sent so far, all as deviations:

        v = constant + on_reference r - on_estimate estimate - on_past past - on_integrals z
        u = v, within the limits
        z⁺ = z + step errors [y; estimate; r; u; past] + unwinding (u - v)

    That is v = u_s - K (x̂ - x_s), multiplied out, in which `on_rest` is the weight of the resting point [x_s; u_s].
    In continuous time the last line gives z', and `step` is 1. The matrices are in any one arithmetic.
    """

    constant: Array
    on_reference: Array
    on_estimate: Array
    on_past: Array
    on_integrals: Array
    on_rest: Array
    step: Array
    errors: Array
    unwinding: Array

    def map(self, convert: Callable[[Array], Array]) -> "Law":
        return Law(*map(convert, self))


class Feedbacks(NamedTuple):
    """What K amounts to, once it acts on the state that is predicted across the delay."""

    on_state: Array
    on_past: Array
    on_integrals: Array

    @property
    def on_rest(self) -> Array:
        """At rest, every input that was sent is u_s too."""
        inputs = len(self.on_state)
        repeated = np.tile(linear.identity(inputs), (self.on_past.shape[1] // inputs, 1))
        return np.hstack([self.on_state, linear.identity(inputs) + linear.multiply(self.on_past, repeated)])


def integration_step(timing: Timing, point: balls.Point) -> Array:
    period = timing.model.period
    return np.array([fmpq(1) if period is None else balls.evaluate(period, point)], dtype=object)


def feedbacks(statics: Statics, timing: Timing, system: LinearSystem, point: balls.Point, K: Array) -> Feedbacks:
    """For the gain K, as it is published, at a point where the plant has this `system`."""
    order, integrators = statics.order, len(statics.goals.integrated)
    K = K[:, : order + integrators]
    if not timing.is_delayed:
        return Feedbacks(K[:, :order], linear.zeros(len(K), len(K) * timing.depth), K[:, order:])
    summed = linear.scaled(balls.evaluate_array(integrated_rows(statics)[0], point), *integration_step(timing, point))
    predicted = linear.multiply(K, timing.prediction(system, point, summed))
    return Feedbacks(predicted[:, :order], predicted[:, order:], K[:, order:])


def make_law(
    statics: Statics,
    timing: Timing,
    estimates: Sequence[str],
    point: balls.Point,
    gains: Feedbacks,
    solution: Array,
    unwinding: float,
) -> Law:
    """The law on these estimates, at a point where the statics have this `solution`."""
    on_rest = gains.on_rest
    fed = linear.multiply(on_rest, solution)
    on_estimate = np.hstack([gains.on_state, linear.zeros(len(fed), len(estimates) - statics.order)])
    for column, name in enumerate(statics.loads):
        if name in estimates:
            on_estimate[:, estimates.index(name)] = -fed[:, column]
    return Law(
        constant=fed[:, -1:],
        on_reference=fed[:, len(statics.loads) : -1],
        on_estimate=on_estimate,
        on_past=gains.on_past,
        on_integrals=gains.on_integrals,
        on_rest=on_rest,
        step=integration_step(timing, point),
        errors=_errors(statics, timing, len(estimates), point),
        unwinding=back_calculation(gains.on_integrals, unwinding),
    )


def _errors(statics: Statics, timing: Timing, estimates: int, point: balls.Point) -> Array:
    """An output is integrated as it is read, and a state as it is estimated.

    A reading holds the feedthrough of an earlier input, for which that of the present one is put in.
    """
    plant, goals = statics.plant, statics.goals
    outputs = len(plant.outputs)
    picked = linear.zeros(len(goals.integrated), outputs + estimates + len(goals.references))
    for row, name in enumerate(goals.integrated):
        column = plant.outputs.index(name) if name in plant.outputs else outputs + plant.states.index(name)
        picked[row, column] = fmpq(1)
        picked[row, outputs + estimates + goals.references.index(name)] = fmpq(-1)
    D = balls.evaluate_array(integrated_rows(statics)[1], point)
    now = timing.spread(D, [0] * timing.inputs, timing.depth)
    return np.hstack([picked, now - timing.spread(D, timing.measured, timing.depth)])


def back_calculation(on_integrals: Array, share: float) -> Array:
    """The anti-windup gain. It takes this share of what the limits cut off back out of the integrators."""
    if not share:
        return linear.zeros(*on_integrals.T.shape)
    inverse = linear.solve(linear.multiply(on_integrals.T, on_integrals), on_integrals.T)
    return linear.scaled(inverse, -fmpq(*share.as_integer_ratio()))
