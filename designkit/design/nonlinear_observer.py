"""A constant gain, designed on the linearisation, around a prediction by the plant's own equations."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, get_args

import numpy as np
import sympy as sp
from flint import ctx, fmpq

from designkit.core.aliases import Array, ModelKind, Precision, ScalarLike
from designkit.core.errors import DesignError, InputError, choose
from designkit.core.findings import Step, equation, needs_values, step
from designkit.core.formatting import notation, text
from designkit.core.piecewise import Angle
from designkit.design.base import Recipe, Record
from designkit.design.convergence.finding import ID, Convergence, convergence_of, undecided
from designkit.design.forms import ObserverForm
from designkit.design.observer import Observer
from designkit.design.outcome import Outcome
from designkit.design.substeps import substeps
from designkit.io.parsing.reader import read_constant
from designkit.math.arithmetic import balls, linear
from designkit.model.building import written_model
from designkit.model.offsets import Offsets, written_offsets
from designkit.model.plant import Plant
from designkit.program.estimator import Start
from designkit.program.nonlinear import NonlinearRecurrence
from designkit.program.program import Program
from designkit.program.runner import Recurrence

_LOCAL = (
    "The observer predicts with the equations, but its proofs are about their linearisation: they hold near the "
    "operating point. The report measures how far from it the estimate still converges. Give `plant.region` "
    "for a proof about the equations themselves."
)


_NOMINAL = (
    "Convergence is proved for an observer whose equations follow {}, but the running observer and its C hold the "
    "given values. Other values bias the estimate; make one that is measured an input."
)
_UNWRAPPED = "The innovation of {} is not wrapped, so the estimate jumps where `atan2` passes through ±π."


def plant_for(model: ModelKind, plant: Plant) -> Plant:
    """The equations are in physical values."""
    nonlinear = choose(model, get_args(ModelKind), "model") == "nonlinear"
    return plant.changed(signals="absolute") if nonlinear and isinstance(plant, Plant) else plant


def observer_on(model: ModelKind, form: ObserverForm, solve: Callable[[Record], Outcome]) -> Observer:
    if choose(model, get_args(ModelKind), "model") == "linear":
        return Observer(form, solve)
    if form.plant.delayed:
        raise InputError("the nonlinear model is not available for a plant with delays.", "model")
    return NonlinearObserver(form, solve)


class NonlinearObserver(Observer):
    schedulable = False
    follows_equations = True
    nonlinear_part = "the nonlinear model"

    def complete(self, recipe: Recipe, record: Record) -> None:
        super().complete(recipe, record)
        self._record = record

    @cached_property
    def convergence(self) -> Convergence | None:
        if self.outcome.convergence or not self.plant.region:
            return self.outcome.convergence
        if self.has_gain and (missing := [*self.outcome.missing, *self.model.missing(*self.model.expressions)]):
            return Convergence(needs_values(ID, dict.fromkeys(missing)))
        if not self.verification.has_numbers:
            return undecided("There is no gain to judge.")
        return convergence_of(self.structure, self.verification.gain, self._record)

    @property
    def warnings(self) -> list[str]:
        if self.convergence and (certificate := self.convergence.certificate) and certificate.enclosure.model.ranges:
            names = text.named(each.name for each in certificate.enclosure.model.ranges)
            return [_NOMINAL.format(names), *super().warnings]
        if self.plant.model.is_linear or self.convergence:
            return super().warnings
        angles = [name for name, h in zip(self.plant.outputs, self.plant.model.h, strict=True) if h.has(Angle)]
        return [_LOCAL, *([_UNWRAPPED.format(text.named(angles))] if angles else []), *super().warnings]

    def starter(self, time_step: ScalarLike | None) -> Start:
        return self._running(time_step).start

    def program(self, precision: Precision) -> Program:
        return self._running(None).program(precision)

    def _running(self, time_step: ScalarLike | None) -> NonlinearRecurrence:
        gains, plant, dynamics = self.recurrence(time_step), self.plant, self.plant.dynamics
        unknown = {each: plant.at_the_point([each.name])[0] for each in (*dynamics.disturbances, *dynamics.faults)}
        f, h = ([plant.parameters.substitute(each.xreplace(unknown)) for each in g] for g in (dynamics.f, dynamics.h))
        point = written_offsets(plant)
        if missing := plant.parameters.missing([*f, *h, *np.concatenate(point), self.model.period or sp.S.One]):
            raise DesignError(f"The observer's equations need values for {text.named(missing)}.")
        period = self.model.seconds or float(read_constant(time_step, "time_step"))
        at_values = Offsets(*(balls.floats_at(each, self.model.point) for each in point))
        return NonlinearRecurrence(
            gains, dynamics.states, dynamics.inputs, f, h, period, substeps(self.plant, period), at_values
        )

    def other_error_matrices(self, stored: Recurrence, store: Callable[[Array], Array]) -> list[tuple[str, Array]]:
        """At an equilibrium, Runge-Kutta's step has the exponential's series to the fourth power as its Jacobian."""
        if not (self.model.sampled and self.model.seconds):
            return []
        steps = substeps(self.plant, self.model.seconds)
        with ctx.workprec(balls.PRECISIONS[1]):  # at fast sampling, the poles crowd together near 1
            A = balls.evaluate_array(self.plant.system.A * self.model.period / steps, self.model.point)
            series = np.array([fmpq(1, math.factorial(power)) for power in range(4, -1, -1)])
            flow = linear.power(
                linear.apply_polynomial(
                    series, linear.from_flint(linear.to_flint(A, exact=False)), linear.identity(len(A))
                ),
                steps,
            )
            whole = replace(stored, system=stored.system._replace(A=flow)).error_matrix()
        return [("the observer with its integrator, at the operating point", whole)]

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"model": "nonlinear"}

    def equations(self) -> list[Step]:
        if not self.has_gain:
            return []
        corrected = self.form == "current"
        prior = r"\bar{x}" if corrected else r"\hat{x}"
        lines = [rf"\tilde{{y}} = y - h({prior}, u)", *([r"\hat{x} = \bar{x} + L \tilde{y}"] if corrected else [])]
        gain = (r" + M \tilde{y}" if "M" in self.extra_gains() else "") if corrected else r" + L \tilde{y}"
        lines.append(rf"{self.structure.advanced(prior)} = {'F' if self.model.sampled else 'f'}(\hat{{x}}, u){gain}")
        sentence = f"{self.structure.instructions} Every signal is in its physical value."
        with contextlib.suppress(DesignError):
            if self.model.sampled and self.model.seconds and not self.model.missing(*self.plant.system.A.flat):
                sentence += (
                    f" F integrates f over a sample, in {text.count(substeps(self.plant, self.model.seconds), 'step')} "
                    "of the classical Runge-Kutta method."
                )
        model = written_model(self.plant)
        functions = [line for solve in model.solves for line in solve.written()]
        functions += [equation("f", notation.column(model.f)), equation("h", notation.column(model.h))]
        return [step(f"The {self.form} form, on the equations", sentence, [*lines, *functions])]
