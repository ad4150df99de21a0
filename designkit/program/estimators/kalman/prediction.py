"""A Kalman filter's prediction: the step, its Jacobian, and the columns by which each noise enters."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from designkit.core.aliases import Array, Precision
from designkit.math.numeric.integration import runge_kutta_step
from designkit.program.calls import LONGEST_STEP
from designkit.program.equations import Linearised, Point
from designkit.program.estimators.kalman.factors import fail_unless, refactor
from designkit.program.estimators.kalman.model import ExactStep, FilterModel
from designkit.program.graph.code import Buffer, Code, Routine, named, vector
from designkit.program.graph.functions import all_of, divide, equal, is_finite, select
from designkit.program.graph.nodes import Value, converted, is_number, is_zero
from designkit.program.graph.outlining import outlined
from designkit.program.graph.solving import factors
from designkit.program.graph.variables import argument, result
from designkit.program.integration import as_arguments, point_at
from designkit.program.program import Interval, time_of
from designkit.program.sums import add_to_estimate

_STRETCH = 0.25  # by which an uneven step may lengthen the integrator's, before it takes one more


class _Noises(NamedTuple):
    """Independent noises: a column for each, that says how it acts, and its variance."""

    columns: Array
    weights: Array

    @classmethod
    def of(cls, covariance: Array) -> "_Noises":
        U, D = factors(covariance)
        kept = [k for k, variance in enumerate(D) if not is_zero(variance)]
        return cls(U[:, kept].astype(object), D[kept].astype(object))


@dataclass(frozen=True, eq=False)
class Prediction:
    model: FilterModel
    precision: Precision

    def __call__(self, code: Code, u: Array, interval: Interval) -> None:
        model = self.model
        inputs = argument("u", len(u))
        if "Psi" in code:  # a fit of a linear model to whole samples sets the exact step as coefficients
            self._in_one_step(code, code.local("u", u), interval.slope)
            return
        if interval.seconds is None and (model.exact or not model.steps):
            meaning = "Move the estimate and its covariance on by one sample."
            code.call(Routine("propagate", meaning, (inputs,), self._in_one_step), u)
            return
        seconds = model.period if interval.seconds is None else interval.seconds
        meaning = "Move the estimate and its covariance on by dt seconds, in steps of the Runge-Kutta method."
        if interval.slope is None:
            code.call(Routine("integrate", meaning, (inputs, argument("dt")), self._integrated), u, seconds)
        else:
            parameters = (inputs, argument("dt"), argument("slope", len(u)))
            code.call(Routine("integrate_ramp", meaning, parameters, self._integrated), u, seconds, interval.slope)

    def _noises(self, code: Code, at: Point) -> tuple[_Noises, _Noises]:
        """Those of the inputs' readings, and those of the process. An input or a variance may fail the step."""
        covariances = [self.model.noise(code, name, at) for name in ("input_noise", "Q")]
        varying = [entry for covariance in covariances for entry in np.diag(covariance) if not is_number(entry)]
        fail_unless(code, all_of([*map(is_finite, at.u), *(variance >= 0 for variance in varying)]))
        return _Noises.of(covariances[0]), _Noises.of(covariances[1])

    def _in_one_step(self, code: Code, u: Buffer, slope: Array | None = None) -> None:
        model, exact = self.model, self.model.exact
        if "Psi" in code:
            exact = ExactStep(*(code[name].values() for name in ExactStep._fields))
        at = Point(code["estimate"].values(), u.values(), time_of(code))
        readings, process = self._noises(code, at)
        origin = at._replace(x=vector([0.0] * model.order)) if exact else at
        change, dF, by_input, by_noise = model.dynamics.linearised_rates(code, origin, model.has_noisy_inputs)
        if exact:
            code.comment("The step is exact: x = x + (Phi - I) x + Psi f(0, u).")
            change = code.product(exact.change, at.x, "free") + code.product(exact.Psi, change, "forced")
            dF, by_input, by_noise = exact.change, code.product(exact.Psi, by_input), code.product(exact.Psi, by_noise)
        if slope is not None:
            by_slope = model.dynamics.linearised_rates(code, origin, True).by_input
            change = change + code.product(code["ramp"].values(), code.product(by_slope, slope))
        if exact and model.assumptions.white:
            process = _Noises.of(exact.noise)
        else:
            process = process._replace(columns=_on_the_states(code, by_noise, process.columns))
        columns = np.hstack([code.product(by_input, readings.columns), process.columns])
        named("change", change)
        refactor(code, dF, columns, np.concatenate([readings.weights, process.weights]), self.precision)
        add_to_estimate(code, change)

    def _integrated(self, code: Code, u: Buffer, dt: Value, slope: Buffer | None = None) -> None:
        """Process noise keeps its power in time, and a reading of an input its error."""
        model = self.model
        start = Point(code["estimate"].values(), u.values(), time_of(code))
        readings, process = self._noises(code, start)
        is_valid = (dt >= 0) & (dt <= LONGEST_STEP * model.period)
        fail_unless(code, is_valid)
        with code.when(is_valid & (dt > 0)):
            share = named("share", dt / model.period)
            usual = code["substeps"][0] if "substeps" in code else model.steps  # a fit chooses them as it goes
            fitting = converted(share * usual + (1 - _STRETCH), "int")
            steps = named("steps", select(fitting < 1, 1, fitting))
            h = named("h", dt / steps)
            carried = code.scratch("carried", model.order, len(readings.weights) + len(process.weights))
            carried.assign(0.0)
            rising = None if slope is None else slope.values()
            for step in code.loop("step", steps):
                at = point_at(start, rising, code["estimate"].values(), step * h)
                at = at._replace(t=start.t + converted(step, "double") * converted(h, "double"))
                self._step(code, at, rising, h, (readings, process), carried, share, equal(step, steps - 1))

    def _step(
        self,
        code: Code,
        at: Point,
        slope: Array | None,
        h: Value,
        noises: tuple[_Noises, _Noises],
        carried: Buffer,
        share: Value,
        is_last: Value,
    ) -> None:
        """Noise that is held over the sample acts in every step, moves on with the state, and counts in the last."""
        readings, process = noises
        count = len(readings.weights)
        change, dF, by_input, by_process = self._differentiated_step(code, at, slope, h, noises)
        once = select(is_last, 1.0, 0.0)
        if self.model.assumptions.white:
            held = _carried(code, carried, dF, by_input)
            columns = np.hstack([held, by_process])
            weights = [readings.weights * once, np.tile(process.weights * divide(1.0, h), 2)]
        else:
            held = _carried(code, carried, dF, np.hstack([by_input, by_process]))
            added = process.columns[-len(change) :]
            columns = np.hstack([held[:, :count], held[:, count:] * divide(1.0, share) + added])
            weights = [readings.weights * once, process.weights * (once * share)]
        refactor(code, dF, columns, np.concatenate(weights), self.precision)
        add_to_estimate(code, change)

    def _differentiated_step(
        self, code: Code, start: Point, slope: Array | None, h: Value, noises: tuple[_Noises, _Noises]
    ) -> list[Array]:
        """The change of the state, and its derivatives in the state and the noises: those of the step as it is taken.

        White noise acts through its mean and its trend over the step, which is exact for a double integrator.
        """
        model, order = self.model, self.model.order
        readings, process = noises
        white = model.assumptions.white

        def rate(node: float, trial: Array) -> Array:
            f, A, by_input, by_noise = self._linearised(
                code, point_at(start, slope, trial[:, 0], node * h, model.domain)
            )
            if white:
                mean = _on_the_states(code, by_noise, process.columns)
                direct = np.hstack([mean, mean * (math.sqrt(3) * (2 * node - 1))])
            else:
                direct = code.product(by_noise, process.columns[:-order])
            slopes = np.hstack([A, code.product(by_input, readings.columns), direct])
            return np.column_stack([f, slopes + code.product(A, trial[:, 1:], "chain")])

        count = len(readings.weights)
        tangents = np.zeros((order, order + count + len(process.weights) * (1 + white))).astype(object)
        step = runge_kutta_step(rate, np.column_stack([start.x, tangents]), h)
        change, dF, by_input, by_process = np.hsplit(step, [1, 1 + order, 1 + order + count])
        return [named("change", change[:, 0]), named("dF", dF), by_input, by_process]

    def _linearised(self, code: Code, at: Point) -> Linearised:
        model, order = self.model, self.model.order
        inlets = len(model.assumptions.Q) - order
        shapes = {"f": (order,), "A": (order, order), "B": (order, len(at.u)), "G": (order, inlets)}

        def formulas(inner: Code, *signals: Any) -> Linearised:
            return model.dynamics.linearised_rates(inner, Point(*signals), model.has_noisy_inputs)

        meaning = "The rates f, and what varies of their slopes: A in the states, B in the inputs and G in the noise."
        results = [result(name, *shape) for name, shape in shapes.items()]
        arguments = as_arguments(at, model.dynamics.uses_time)
        return Linearised(*outlined(code, "dynamics", meaning, arguments, results, formulas))


def _on_the_states(code: Code, G: Array, columns: Array) -> Array:
    """The noises' columns have a row for each of G's columns, and then one for each state."""
    inlets = G.shape[1]
    return code.product(G, columns[:inlets]) + columns[inlets:]


def _carried(code: Code, carried: Buffer, dF: Array, new: Array) -> Array:
    """How far each held noise has moved each state. Only the entries that it can reach are kept."""
    couples, reached = (~np.vectorize(is_zero, otypes=[bool])(matrix) for matrix in (dF, new))
    for _ in dF:
        reached |= couples @ reached
    before = np.zeros(new.shape).astype(object)
    for index in zip(*np.nonzero(reached), strict=True):
        before[index] = carried[index]
    after = before + code.product(dF, before, "moved") + new
    for index in zip(*np.nonzero(reached), strict=True):
        carried[index] = after[index]
    return np.where(reached, after, 0.0)
