"""The extended Kalman filter as a design: what is claimed of it, and what runs."""

import contextlib
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from designkit.core.aliases import Array, Precision, ScalarLike
from designkit.core.errors import DesignError, InputError
from designkit.core.findings import Check, Step, needs_values
from designkit.core.formatting import text
from designkit.core.piecewise import Angle
from designkit.design.base import Recipe, Record
from designkit.design.observer_design import ObserverDesign
from designkit.math.arithmetic import balls
from designkit.math.proofs.boxes import Box
from designkit.methods.extended_kalman import working
from designkit.methods.extended_kalman.claims import FilterClaims
from designkit.model.delays import delays_of
from designkit.model.nonlinear.local_observability import NonlinearObservability
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel
from designkit.program.blocks.delays import with_delays
from designkit.program.blocks.signals import on_the_signals_of
from designkit.program.equations import Linearised, missing_values
from designkit.program.estimators.kalman.filter import check_range, filter_program
from designkit.program.estimators.kalman.model import Assumptions
from designkit.program.program import Program
from designkit.program.running import ExtendedKalmanFilter
from designkit.program.safeguards import Safeguards
from designkit.program.troubles import COARSE
from designkit.synthesis.filtering.covariances import covariance_at
from designkit.synthesis.filtering.filter_model import FilterSetup, set_up_filter
from designkit.synthesis.filtering.integrator_steps import POINTS


class ExtendedKalmanObserver(ObserverDesign):
    """An extended Kalman filter, from `extended_kalman_observer`. It has no constant gain, and so no poles.

    Attributes
    ----------
    plant : Plant
        The plant that it was designed for.
    """

    follows_equations = True
    uses_linear_model = False
    against_a_schedule = ""
    assumptions: Assumptions
    _numbers: FilterSetup | str = "The design is not complete."

    def __init__(
        self,
        plant: Plant,
        model: DesignModel,
        assumptions: Assumptions,
        safeguards: Safeguards,
        substeps: int | None,
        noise_reading: str,
        may_drift: tuple[str, ...] = (),
    ) -> None:
        super().__init__(plant, model)
        self.assumptions, self._safeguards, self._substeps, self._reading = (
            assumptions,
            safeguards,
            substeps,
            noise_reading,
        )
        self._claims = FilterClaims(plant, model, safeguards.limits, assumptions.every.tolist(), may_drift)

    def complete(self, recipe: Recipe, record: Record) -> None:
        super().complete(recipe, record)
        try:
            self._numbers = set_up_filter(self.plant, self.assumptions, self._safeguards, self._period, self._substeps)
        except DesignError as lack:
            self._numbers = str(lack)

    @property
    def _period(self) -> float:
        assert self.model.seconds is not None
        return self.model.seconds

    @property
    def _running(self) -> FilterSetup:
        if isinstance(self._numbers, str):
            raise DesignError(self._numbers)
        return self._numbers

    @property
    def estimates(self) -> tuple[str, ...]:
        """The name of each entry of the estimate: the states, and then the unknown parameters."""
        return *self.plant.states, *self.plant.unknown_parameters

    @property
    def initial_estimate(self) -> Array:
        return self.assumptions.estimate

    @property
    def substeps(self) -> int:
        """The Runge-Kutta steps in a sample; 0 where the step is exact, as for linear or difference equations."""
        return self._running.integration.steps

    @property
    def safeguards(self) -> Safeguards:
        return self._safeguards if isinstance(self._numbers, str) else self._numbers.safeguards

    @property
    def takes_uneven_steps(self) -> bool:
        return bool(self._running.model.steps) and not self.plant.delayed

    @property
    def noise_reading(self) -> str:
        return self._reading

    @property
    def caveat(self) -> str:
        return "That the filter converges is not proved: a simulation can only measure it."

    def require_numbers(self) -> DesignModel:
        _ = self._running
        return self.model

    def start(self, estimate: ArrayLike | None = None, *, time_step: ScalarLike | None = None) -> ExtendedKalmanFilter:
        """Start the filter, so that you can feed it one sample at a time.

        Parameters
        ----------
        estimate : array_like, optional
            In place of `initial_estimate`. Give a row for each copy to run many at once.
        time_step : number, optional
            Not for this filter, whose `step` and `predict` each take their own.

        Returns
        -------
        ExtendedKalmanFilter
            The running filter, with its estimate, its covariance and its innovations.

        Examples
        --------
        >>> import designkit as dk
        >>> running = dk.extended_kalman_observer(dk.Plant(A=1, C=1, dt=1), Q=0, R=1, initial_covariance=3).start()
        >>> running.correct([4.0]), running.covariance
        (array([3.]), array([[0.75]]))
        """
        running = super().start(estimate, time_step=time_step)
        assert isinstance(running, ExtendedKalmanFilter)
        return running

    def _program(self, precision: Precision, time_step: ScalarLike | None) -> Program:
        if time_step is not None:
            raise InputError("the filter runs at its own sample time. Pass another step to `predict`.", "time_step")
        check_range(self.assumptions, precision)
        return self.program_of(self._running, precision)

    def assumptions_at_rest(self) -> Assumptions:
        plant, assumed = self.plant, self.assumptions
        if not assumed.following:
            return assumed
        x = balls.floats_at(plant.at_the_point(plant.states), plant.parameters.stand_ins())
        noises: dict[str, Any] = {name: covariance_at(assumed.written[name], plant, x) for name in assumed.following}
        for name, noise in noises.items():
            if not (np.isfinite(noise).all() and (np.diag(noise) > 0 if name == "R" else np.diag(noise) >= 0).all()):
                raise DesignError(f"At the operating point `{name}` has no valid variances, so the gain has no value.")
        return replace(assumed, **noises)

    def program_for_a_schedule(self, precision: Precision, box: Box) -> Program:
        check_range(self.assumptions, precision)
        return self.program_of(self._following(box), precision)

    def _following(self, box: Box) -> FilterSetup:
        """With the box's parameters free, and enough steps of the integrator at each of its corners."""
        self.require_numbers()
        free = tuple(name for name in box.names if name in self.plant.parameters)
        if free not in self._setups:
            corners = [[float(corner[name]) for name in free] for corner in box.corners()]
            self._setups[free] = set_up_filter(
                self.plant, self.assumptions, self._safeguards, self._period, self._substeps, free, corners
            )
        return self._setups[free]

    @cached_property
    def _setups(self) -> dict[tuple[str, ...], FilterSetup]:
        return {}

    def program_of(self, setup: FilterSetup, precision: Precision) -> Program:
        """With the plant's delays and the guards on its signals."""
        delays = delays_of(self.model) if self.plant.delayed else None
        if delays and not setup.model.steps and any(delay % 1 for delay in (*delays.total, delays.late)):
            raise DesignError("The plant is too stiff for a delay that is not a whole number of samples.")
        program = filter_program(
            setup.model, setup.safeguards, precision, -float(delays.late) * self._period if delays else 0.0
        )
        return on_the_signals_of(with_delays(program, delays) if delays else program, self.plant)

    @cached_property
    def _at_start(self) -> tuple[Linearised, Linearised]:
        """The rates and the outputs, with their slopes."""
        found = self._running.evaluator.linearised(self.initial_estimate[None], self._running.model.resting_input[None])
        rates, outputs = (Linearised(*(rows[0] for rows in part)) for part in found)
        return rates, outputs

    def time_scale_poles(self) -> Array:
        """The plant's in z, at the start."""
        poles = np.linalg.eigvals(self._at_start[0].by_state)
        return 1 + poles if self.plant.discrete else np.exp((poles * self._period).real.clip(None, 50))

    def outputs_at_start(self) -> tuple[Array, Array]:
        return self._at_start[1][:2]

    def nonlinear_observability(self) -> NonlinearObservability:
        return self._claims.analysis

    def checks_as_deployed(self, precision: Precision) -> list[Check]:
        if isinstance(self._numbers, str):  # the same check already asks for values
            return []
        try:
            start = self.starter_in(precision, None)
            if precision != "float64":  # only a step meets every constant that the format must hold
                start(self.initial_estimate).step(None, np.zeros(len(self.plant.inputs)))
        except DesignError as obstacle:
            return [Check("filter_runs", "refuted", True, str(obstacle), {"precision": precision})]
        return []

    def _checks(self) -> list[Check]:
        checks = self._claims.checks()
        if isinstance(self._numbers, str):
            checks.append(needs_values("filter_runs", missing_values(self.plant, self.plant.unknown_parameters)))
        return checks

    @property
    def warnings(self) -> list[str]:
        """What deserves attention although it fails no check."""
        return [] if isinstance(self._numbers, str) else self._warnings(self._numbers)

    def warnings_with_a_schedule(self, box: Box) -> list[str]:
        return [] if isinstance(self._numbers, str) else self._warnings(self._following(box))

    def _warnings(self, setup: FilterSetup) -> list[str]:
        found, (steps, error, stable) = [], setup.integration
        if error > COARSE or not stable:
            trouble = (
                f"errs by {text.percent(error)} of a step's motion" if stable else "is unstable on this stiff plant"
            )
            advice = "Raise `substeps`, or shorten" if self._substeps else "The equations may jump; otherwise shorten"
            found.append(
                f"With {text.count(steps, 'Runge-Kutta step')} a sample, the integrator {trouble}. {advice} "
                "`sample_time`."
            )
        if bearings := self._unwrapped_bearings():
            found.append(
                f"The estimate will jump where {text.named(bearings)} passes through ±π. Add it to `plant.angles`."
            )
        if frequency := self._beyond_nyquist():
            found.append(
                f"At the start the plant oscillates at {frequency:.3g} rad/s, which has two measurements a period or "
                "fewer. They may miss what the equations reveal; shorten `sample_time`, or `measure_every`."
            )
        if frozen := self._frozen():
            found.append(
                f"The filter takes {text.named(frozen)} as known for good: give it a variance in "
                "`initial_covariance`, or noise."
            )
        return [*found, *self._claims.warnings()]

    def _beyond_nyquist(self) -> float:
        """The fastest frequency that the samples can alias, where no check covers that; or zero."""
        if not self._running.model.steps or not self.plant.needs_nonlinear_analysis:
            return 0.0
        rates, outputs = self._at_start
        return self._claims.aliased_frequency(rates.by_state, outputs.by_state, self._period)

    def _unwrapped_bearings(self) -> list[str]:
        """The outputs that come from `atan2`, and are not among the angles."""
        terms = [sp.Add.make_args(h) for h in self.plant.model.h]
        bearings = [any(isinstance(term, Angle) or isinstance(-term, Angle) for term in part) for part in terms]
        return [
            name for j, name in enumerate(self.plant.outputs) if bearings[j] and j not in self.safeguards.output_angles
        ]

    def _frozen(self) -> list[str]:
        """The constants that have no variance at the start and get none later."""
        model, inlets = self._running.evaluator.equations.model, len(self.plant.noise_inlets)
        certain = (np.diag(self.assumptions.covariance) == 0) & (np.diag(self.assumptions.entries("Q"))[inlets:] == 0)
        certain[list(self.plant.wandering_biases)] = False
        constant = [f == (x if model.discrete else 0) for x, f in zip(model.states, model.f, strict=True)]
        return [name for name, frozen in zip(self.estimates, certain & constant, strict=True) if frozen]

    @property
    def algorithm(self) -> str:
        """How it predicts, in words."""
        if isinstance(self._numbers, str):
            return ""
        steps, error, _ = self._numbers.integration
        if not steps:
            return (
                "It predicts with the difference equations."
                if self.plant.discrete
                else "It predicts exactly, by the matrix exponential."
            )
        return (
            f"It predicts with {text.count(steps, 'step')} of the classical Runge-Kutta method a sample. At the "
            "start and at "
            f"nine in ten of {POINTS} likely points, twice as many steps change the motion by at most "
            f"{error:.1g} of itself."
        )

    def summary(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"estimates": list(self.estimates), "initial_estimate": self.initial_estimate.tolist()}
        with contextlib.suppress(DesignError):
            facts["integrator"] = {"substeps": self.substeps, "relative_error": self._running.integration.error}
        return super().summary() | facts

    def _steps(self) -> list[Step]:
        return working.derivation(self.plant, self.assumptions, self.noise_reading)

    def equations(self) -> list[Step]:
        steps = None if isinstance(self._numbers, str) else self.substeps
        return working.recurrence(self.plant, self.assumptions, self.safeguards, steps, self.algorithm)
