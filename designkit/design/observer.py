"""An observer with a constant gain, whichever method designed it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from designkit.core.aliases import Array, Precision, ScalarLike
from designkit.core.errors import DesignError, InputError
from designkit.core.findings import Check, Step, step
from designkit.core.formatting import text
from designkit.design.base import Record
from designkit.design.convergence.finding import Convergence
from designkit.design.conversion import stepped_system, suffixed
from designkit.design.fixed_gain import FixedGainDesign
from designkit.design.forms import ObserverForm
from designkit.design.observer_design import ObserverDesign
from designkit.design.outcome import Outcome
from designkit.design.point_working import with_the_point
from designkit.io.parsing.reader import read_constant
from designkit.math.arithmetic import balls
from designkit.math.numeric.frequency import Realization
from designkit.math.proofs.boxes import Box
from designkit.model.analysis.aliasing import Aliasing
from designkit.model.delays import delay_line, delay_warnings, delays_of
from designkit.model.foreign import control_system
from designkit.model.formulas.named_plant import named_model
from designkit.model.linear_system import LinearSystem
from designkit.model.offsets import offsets_of
from designkit.model.sampling import DesignModel, hold
from designkit.program.blocks.constraints import with_angles
from designkit.program.blocks.delays import with_delays
from designkit.program.blocks.signals import on_the_signals_of
from designkit.program.blocks.timing import with_two_rates
from designkit.program.equations import equations_of
from designkit.program.estimators.constant_gain import Recurrence, constant_gain_program, with_room_for_a_schedule
from designkit.program.geometry import with_geometry
from designkit.program.integration import Evaluator
from designkit.program.number_format import keeps_increments
from designkit.program.program import Program
from designkit.program.safeguards import Safeguards

_LARGEST_WRITTEN_OUT = 8


class Observer(FixedGainDesign[ObserverForm], ObserverDesign):
    """An observer with a constant gain L. `place_observer` and the other design methods make one.

    Attributes
    ----------
    plant : Plant
        The plant that it was designed for.
    measure_every : int
        The number of samples from one measurement to the next.
    """

    is_plain = True  # whether it predicts with the plant's own matrices, and adds nothing but L times the innovation
    against_a_schedule = ""
    nonlinear_part = ""  # in words, what it does beyond its `realization`

    def __init__(self, structure: ObserverForm, solve: Callable[[Record], Outcome]) -> None:
        super().__init__(structure, solve)
        self.measure_every = structure.every

    @property
    def form(self) -> str:
        """``"continuous"``, ``"predictor"``, ``"current"`` or ``"descriptor"``."""
        return self.structure.name

    @property
    def estimates(self) -> tuple[str, ...]:
        """The name of each entry of the estimate."""
        return self.structure.plant.states

    @property
    def sensor_noise(self) -> Array | None:
        R = self.outcome.sensor_noise
        return None if R is None or self.model.missing(*R.flat) else balls.floats_at(R, self.model.point)

    def realization(self) -> Realization:
        """Give the observer as state-space matrices.

        Returns
        -------
        Realization
            The floats A, B, C and D of a system whose inputs are u and then y, and whose output is the estimate.

        Raises
        ------
        DesignError
            If there is no gain, a parameter has no value, or `measure_every` is above 1.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> dk.place_observer(plant, [-5, -6]).realization().A.tolist()
        [[-8.0, 1.0], [-6.0, -3.0]]
        """
        model = self.require_numbers()
        if self.plant.delayed:
            raise DesignError(
                "An observer with delays remembers past signals, so it is no state-space system of this order."
            )
        return Realization(
            *balls.rounded_each(lambda: self.structure.realize(model.numbers(), self.verification.gain()))
        )

    def to_control(self) -> Any:
        """Convert the observer to a python-control system.

        Returns
        -------
        control.StateSpace or control.NonlinearIOSystem
            A system from the plant's inputs and outputs to the estimates, each called ``NAME_hat``. It is a
            `NonlinearIOSystem` for a constrained observer, and where `measure_every` is above 1.

        Raises
        ------
        DesignError
            If there is no gain, or a parameter has no value.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> system = dk.place_observer(plant, [-5, -6]).to_control()
        >>> system.input_labels, system.output_labels
        (['u1', 'y1'], ['x1_hat', 'x2_hat'])
        """
        signals, model = [*self.plant.inputs, *self.plant.outputs], self.require_numbers()
        if not self.is_one_system:
            if self.plant.delayed or not model.discrete:
                raise DesignError("This observer has no python-control system. Step it with `start` instead.")
            return stepped_system(self.starter(None), self.measure_every, model.seconds, self.plant, self.estimates)
        return control_system(self.realization(), model, signals, suffixed(self.estimates, "hat"))

    def _program(self, precision: Precision, time_step: ScalarLike | None) -> Program:
        return self._program_of(self.recurrence(time_step), precision, time_step)

    def program_for_a_schedule(self, precision: Precision, box: Box) -> Program:
        return self._program_of(self.recurrence(), precision, None, by_its_model=True)

    def _program_of(
        self, recurrence: Recurrence, precision: Precision, time_step: ScalarLike | None, by_its_model: bool = False
    ) -> Program:
        """With the operating point and its drift, any angles, two rates and delays, and the guards.

        Delays of whole samples may be bridged `by_its_model`, and not by matrices that are computed beforehand.
        """
        model = self._sampled(time_step)
        offsets = offsets_of(model)
        may_be_plain = keeps_increments(precision) and not (by_its_model or self.plant.delayed)
        plain_sums = may_be_plain and not recurrence.gains_from_a_carry()
        program = constant_gain_program(recurrence, offsets, _seconds(model), precision, plain_sums)
        program = with_room_for_a_schedule(program) if by_its_model else program
        program = with_angles(program, self._wrapped(recurrence), offsets.state if offsets else None)
        program = with_two_rates(program, self.measure_every)
        if self.plant.delayed:
            program = with_delays(program, delays_of(model), None if by_its_model else delay_line(model))
        return on_the_signals_of(program, self.plant)

    def _sampled(self, time_step: ScalarLike | None) -> DesignModel:
        return self.model if self.model.discrete else DesignModel(self.plant, read_constant(time_step, "time_step"))

    @cached_property
    def safeguards(self) -> Safeguards:
        """Its angles. A unit length is not kept, since that would change the error's dynamics."""
        if not self.plant.angles:
            return Safeguards()
        try:
            evaluator = Evaluator(equations_of(self.plant))
        except DesignError:
            return Safeguards()
        point = balls.floats_at(
            self.plant.at_the_point([*self.plant.states, *self.plant.inputs]), self.plant.parameters.stand_ins()
        )
        near = point + np.random.default_rng(0).normal(size=(16, len(point))) * (1 + np.abs(point)) / 100
        found = with_geometry(Safeguards(), self.plant, evaluator, near, strict=False)
        return Safeguards(found.angles, found.output_angles)

    def _wrapped(self, recurrence: Recurrence) -> Safeguards:
        """A state is wrapped only where a turn of it changes nothing else in the linear model either."""
        geometry, (A, _, C, _, _) = self.safeguards, recurrence.system
        turns = np.array([geometry.output_angles.get(j, np.inf) for j in range(len(C))])

        def is_free(i: int, turn: float) -> bool:
            whole = np.where(np.isinf(turns), 0, np.round(C[:, i] * turn / turns) * np.nan_to_num(turns, posinf=0))
            return np.array_equal(A[:, i], np.eye(len(A))[i]) and np.allclose(C[:, i] * turn, whole, 1e-12, 0)

        angles = {i: turn for i, turn in geometry.angles.items() if not self.estimates_unknowns and is_free(i, turn)}
        return replace(geometry, angles=angles)

    @property
    def warnings(self) -> list[str]:
        """What deserves attention although it fails no check."""
        warnings, plant = [*super().warnings, *delay_warnings(self.model)], self.plant
        if plant.region and self.is_plain and not self.convergence and not plant.model.is_linear:
            warnings.append(
                "Convergence is proved only near the operating point, and not over `plant.region`. For that, set "
                '`model = "nonlinear"`.'
            )
        return warnings

    def time_scale_poles(self) -> Array:
        return self.poles

    def require_numbers(self) -> DesignModel:
        self.stability()
        model, system = self.model, self.plant.system
        if missing := model.missing(*system.B.flat, *system.D.flat):
            raise DesignError(f"The observer's equations need values for {text.named(missing)}.")
        return model

    def recurrence(self, time_step: ScalarLike | None = None) -> Recurrence:
        form, model = self.structure, self.require_numbers()
        now, ahead = balls.rounded_each(lambda: form.timed_gains(model.numbers(), self.verification.gain()))
        if model.discrete:
            if time_step is not None:
                raise InputError("a discrete observer runs at its own sample time.", "time_step")
            return Recurrence(model.floats, now, ahead, form.every)
        period = None if time_step is None else read_constant(time_step, "time_step")
        if period is None or period <= 0:
            raise InputError("a continuous observer needs a time step above zero.", "time_step")
        driven = np.hstack([model.numbers().A, balls.from_floats(ahead)])
        ahead = balls.rounded(lambda: hold(driven, balls.evaluate(period, {}))[:, len(now) :])
        system = DesignModel(self.plant, period).floats if np.isfinite(ahead).all() else None
        if system is None or (self.stability().holds and not _decays(system, now, ahead)):
            raise InputError("is too long: the observer would be unstable. Shorten it.", "time_step")
        return Recurrence(system, now, ahead)

    @property
    def is_one_system(self) -> bool:
        """Whether `realization` is all that the observer does."""
        return self.measure_every == 1 and not self.nonlinear_part and not self.plant.delayed

    @property
    def loop_doubt(self) -> str:
        """Why stable poles may not be enough for a stable loop, or nothing."""
        return ""

    def other_error_matrices(self, stored: Recurrence, store: Callable[[Array], Array]) -> list[tuple[str, Array]]:
        """What else must be stable with the stored coefficients, each with its name in words."""
        return []

    @property
    def gain_labels(self) -> tuple[str, tuple[str, ...], tuple[str, ...]]:
        return "Observer gain", self.structure.rows, self.structure.columns

    def extra_gains(self) -> dict[str, Array]:
        """What its equations need beside the plant and L."""
        return {name: matrix for name, matrix in self.outcome.matrices.items() if name == "M"}

    @cached_property
    def _aliasing(self) -> Aliasing | None:
        form = self.structure
        if form.model.sample_time is None:
            return None
        measured = form.model if form.every == 1 else DesignModel(self.plant, form.model.sample_time * form.every)
        return Aliasing(measured, form.hidden.rank, unsampled_margin=lambda: self.plant.observability().margin)

    def _checks(self) -> list[Check]:
        outcome, verification = self.outcome, self.verification
        checks = self.plant.observability().checks(observable_required=outcome.needs_full_rank)
        if self._aliasing:
            checks.append(self._aliasing.check(required=outcome.needs_full_rank))
        checks += outcome.checks
        if outcome.target:
            checks.append(verification.poles_check("poles_placed", outcome.target))
        checks.append(verification.stability_check("error_dynamics_stable"))
        return [*checks, self.convergence.check] if self.convergence else checks

    @cached_property
    def convergence(self) -> Convergence | None:
        """What is known of its error throughout the plant's region, where that is asked."""
        return self.outcome.convergence

    def other_matrices(self) -> dict[str, Array]:
        return super().other_matrices() | (self.convergence.matrices if self.convergence else {})

    def _opening_steps(self) -> list[Step]:
        return [*named_model(self.model).steps(), *self._aliasing_steps(), *self.structure.steps()]

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"rows": list(self.structure.rows)}

    def equations(self) -> list[Step]:
        """The recurrence in letters, and written out with its numbers, with the operating point that it needs."""
        return with_the_point(self._recurrence_step(), self.model) if self.has_gain else []

    def _recurrence_step(self) -> Step:
        form, value = self.structure, self.outcome.value
        numbers: list[str] = []
        short = form.plant.order <= _LARGEST_WRITTEN_OUT
        if value is not None and short and not form.model.missing(*self.plant.system.entries()):
            numbers = form.written_out(form.model.floats, value)
        when = form.instructions
        if form.every > 1:
            when += f" Measure at one sample in {form.every}; at the others the residual counts as zero."
        if self.plant.delayed:
            when += " These lines leave out the delays; the exported program accounts for them."
        return step(f"The {self.form} form", when, form.recurrence(), numbers)


def _seconds(model: DesignModel) -> float:
    if model.seconds is None:
        raise DesignError("The sample time needs a value.")
    return model.seconds


def _decays(system: LinearSystem, now: Array, ahead: Array) -> bool:
    return bool(np.abs(np.linalg.eigvals(system.A - (system.A @ now + ahead) @ system.C)).max() < 1 + 1e-12)
