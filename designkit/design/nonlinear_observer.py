"""A constant gain, designed on the linearisation, around a prediction by the plant's own equations."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, get_args

import numpy as np
from flint import ctx, fmpq

from designkit.core.aliases import Array, ModelKind, Precision, ScalarLike
from designkit.core.errors import DesignError, choose
from designkit.core.findings import Step, equation, needs_values, step
from designkit.core.formatting import notation, text
from designkit.core.piecewise import Angle
from designkit.design.base import Recipe, Record
from designkit.design.convergence.finding import ID, Convergence, convergence_of, undecided
from designkit.design.forms import ObserverForm
from designkit.design.observer import Observer
from designkit.design.outcome import Outcome
from designkit.design.substeps import substeps
from designkit.math.arithmetic import balls, linear
from designkit.math.proofs.boxes import Box
from designkit.model.at_values import plant_at
from designkit.model.building import written_model
from designkit.model.delays import delays_of
from designkit.model.offsets import Offsets, written_offsets
from designkit.model.plant import Plant
from designkit.program.blocks.constraints import with_angles
from designkit.program.blocks.delays import with_delays
from designkit.program.blocks.signals import on_the_signals_of
from designkit.program.blocks.timing import with_clock, with_two_rates
from designkit.program.equations import equations_of
from designkit.program.estimators.constant_gain import Recurrence
from designkit.program.estimators.nonlinear import nonlinear_program
from designkit.program.program import Program

_LOCAL = (
    "The observer predicts with the equations, but its proofs are about their linearisation: they hold near the "
    "operating point. The report measures how far from it the estimate still converges. Give `plant.region` "
    "for a proof about the equations themselves."
)


_NOMINAL = (
    "Convergence is proved for an observer whose equations follow {}, but the running observer and its C hold the "
    "given values. Other values bias the estimate; make one that is measured an input, or list it in "
    "`deployment.schedule`."
)
_UNWRAPPED = (
    "The innovation of {} is not wrapped, so the estimate jumps where `atan2` passes through ±π. Add it to "
    "`plant.angles`."
)


def plant_for(model: ModelKind, plant: Plant) -> Plant:
    """The equations are in physical values."""
    nonlinear = choose(model, get_args(ModelKind), "model") == "nonlinear"
    return plant.changed(signals="absolute") if nonlinear and isinstance(plant, Plant) else plant


def observer_on(model: ModelKind, form: ObserverForm, solve: Callable[[Record], Outcome]) -> Observer:
    if choose(model, get_args(ModelKind), "model") == "linear":
        return Observer(form, solve)
    return NonlinearObserver(form, solve)


def runge_kutta_flow(step: Array, steps: int) -> Array:
    """What so many steps do to x' = A x, from A times their length, in any arithmetic."""
    unit = flow = linear.identity(len(step))
    for order in range(4, 0, -1):
        flow = unit + linear.scaled(linear.multiply(step, flow), fmpq(1, order))
    return linear.power(flow, steps)


class NonlinearObserver(Observer):
    is_plain = False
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
        if not self.plant.delayed:
            return convergence_of(self.structure, self.verification.gain, self._record)
        return self._convergence_with_delays()

    def _convergence_with_delays(self) -> Convergence:
        """The estimate at the time of the measurement is that of the observer without delays, if they are whole."""
        try:
            delays = delays_of(self.model)
        except DesignError as obstacle:
            return undecided(str(obstacle))
        if any(delay % 1 for delay in delays.total):
            return undecided("The delays make an input change within a sample, which the proof does not cover.")
        found = convergence_of(self.structure, self.verification.gain, self._record)
        if not delays.late or found.check.status != "proved":
            return found
        scope = "This is the error at the time of the measurement; predicting the present from there may enlarge it."
        return replace(found, check=replace(found.check, statement=f"{found.check.statement} {scope}"))

    @property
    def warnings(self) -> list[str]:
        return self.warnings_with_a_schedule(Box(self.plant.parameters, ()))

    def warnings_with_a_schedule(self, box: Box) -> list[str]:
        certificate = self.convergence.certificate if self.convergence else None
        ranges = certificate.enclosure.model.ranges if certificate else {}
        if held := [symbol.name for symbol in ranges if symbol.name not in box.names]:
            return [_NOMINAL.format(text.named(held)), *super().warnings]
        if self.plant.model.is_linear or self.convergence:
            return super().warnings
        outputs = zip(self.plant.outputs, self.plant.model.h, strict=True)
        angles = [name for name, h in outputs if h.has(Angle) and name not in self.plant.angles]
        return [_LOCAL, *([_UNWRAPPED.format(text.named(angles))] if angles else []), *super().warnings]

    def _program(self, precision: Precision, time_step: ScalarLike | None) -> Program:
        return self._following(Box(self.plant.parameters, ()), precision, time_step)

    def program_for_a_schedule(self, precision: Precision, box: Box) -> Program:
        return self._following(box, precision, None)

    def substeps_over(self, box: Box, seconds: float) -> int:
        """Enough at each corner of the box. A proof of convergence is about the nominal number, which then stays."""
        corners = (
            [plant_at(self.plant, corner) for corner in box.corners()] if box.names and not self.convergence else []
        )
        return max(substeps(plant, seconds) for plant in (self.plant, *corners))

    def _following(self, box: Box, precision: Precision, time_step: ScalarLike | None) -> Program:
        gains, plant, model = self.recurrence(time_step), self.plant, self._sampled(time_step)
        equations = equations_of(plant, free=[name for name in box.names if name in plant.parameters])
        point = written_offsets(plant)
        if missing := plant.parameters.missing([*np.concatenate(point), model.period]):
            raise DesignError(f"The observer's equations need values for {text.named(missing)}.")
        assert model.seconds is not None
        at_values = Offsets(*(balls.floats_at(part, self.model.point) for part in point))
        steps = self.substeps_over(box, model.seconds)
        program = nonlinear_program(gains, equations, at_values, model.seconds, steps, precision)
        delays = delays_of(model) if plant.delayed else None
        if equations.uses_time:
            program = with_clock(program, -float(delays.late) * model.seconds if delays else 0.0)
        program = with_two_rates(with_angles(program, self.safeguards, at_values.state), self.measure_every)
        return on_the_signals_of(with_delays(program, delays) if delays else program, plant)

    def other_error_matrices(self, stored: Recurrence, store: Callable[[Array], Array]) -> list[tuple[str, Array]]:
        """At an equilibrium, Runge-Kutta's step has the exponential's series to the fourth power as its Jacobian."""
        if not (self.model.sampled and self.model.seconds):
            return []
        steps = substeps(self.plant, self.model.seconds)
        with ctx.workprec(balls.PRECISIONS[1]):  # at fast sampling, the poles crowd together near 1
            A = balls.evaluate_array(self.plant.system.A * self.model.period / steps, self.model.point)
            flow = runge_kutta_flow(linear.from_flint(linear.to_flint(A, exact=False)), steps)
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
