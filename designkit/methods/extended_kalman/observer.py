"""The extended Kalman filter as a design: what is claimed of it, and what runs."""

import contextlib
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from designkit.core.aliases import Array, Precision, ScalarLike
from designkit.core.errors import DesignError, InputError
from designkit.core.findings import Check, Step, needs_values
from designkit.core.formatting import text
from designkit.design.base import Recipe, Record
from designkit.design.observer_design import ObserverDesign
from designkit.methods.extended_kalman import working
from designkit.methods.extended_kalman.claims import FilterClaims
from designkit.methods.extended_kalman.program import filter_program
from designkit.model.nonlinear.local_observability import NonlinearObservability
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel
from designkit.program.estimator import Start
from designkit.program.filter_assumptions import Assumptions
from designkit.program.program import Program
from designkit.program.safeguards import Safeguards
from designkit.synthesis.filtering.filter_equations import FilterEquations
from designkit.synthesis.filtering.filter_model import FilterModel
from designkit.synthesis.filtering.integrator_steps import POINTS, Integration, likely_points, with_steps
from designkit.synthesis.filtering.kalman_filter import ExtendedKalmanFilter
from designkit.synthesis.filtering.troubles import COARSE


class _Numbers(NamedTuple):
    model: FilterModel
    safeguards: Safeguards
    integration: Integration


class ExtendedKalmanObserver(ObserverDesign):
    """An extended Kalman filter, from `extended_kalman_observer`. It has no constant gain, and so no poles.

    Attributes
    ----------
    plant : Plant
        The plant that it was designed for.
    """

    follows_equations = True
    uses_linear_model = False
    assumptions: Assumptions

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
        self._equations = FilterEquations(plant)
        self._claims = FilterClaims(plant, model, safeguards.limits, assumptions.every.tolist(), may_drift)

    def complete(self, recipe: Recipe, record: Record) -> None:
        super().complete(recipe, record)
        self._numbers: _Numbers | str
        try:
            self._numbers = self._in_numbers()
        except DesignError as lack:
            self._numbers = str(lack)

    def _in_numbers(self) -> _Numbers:
        model = self._equations.model(self.assumptions, self._period)
        points = likely_points(self.plant, self.assumptions, self._safeguards)
        _check_start(model, *np.hsplit(points[:1], [len(model.states)]))
        safeguards = self._equations.with_geometry(self._safeguards, points)
        model, integration = with_steps(model, points, self._substeps)
        return _Numbers(model, safeguards, integration)

    @property
    def _period(self) -> float:
        assert self.model.seconds is not None
        return self.model.seconds

    @property
    def _running(self) -> _Numbers:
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
        return self._running.model.uneven is not None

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

    def starter(self, time_step: ScalarLike | None) -> Start:
        if time_step is not None:
            raise InputError("the filter runs at its own sample time. Pass another step to `predict`.", "time_step")
        return partial(ExtendedKalmanFilter, self._running.model, self.safeguards, self.assumptions.covariance)

    def program(self, precision: Precision) -> Program:
        return filter_program(self._running.model, self.safeguards, self.assumptions, precision)

    def time_scale_poles(self) -> Array:
        """The plant's in z, at the start."""
        model = self._running.model
        A = model.sampled.slopes(self.initial_estimate, model.resting_input)[:, : len(model.states)]
        poles = np.linalg.eigvals(A)
        return np.exp((poles * self._period).real.clip(None, 50)) if model.sampled.steps else 1 + poles

    def outputs_at_start(self) -> tuple[Array, Array]:
        model = self._running.model
        readings, slopes, _ = model.observed(self.initial_estimate, model.resting_input)
        return readings, slopes

    def nonlinear_observability(self) -> NonlinearObservability:
        return self._claims.analysis

    def _checks(self) -> list[Check]:
        checks = self._claims.checks()
        if isinstance(self._numbers, str):
            checks.append(needs_values("filter_runs", self._equations.missing))
        return checks

    @property
    def warnings(self) -> list[str]:
        """What deserves attention although it fails no check."""
        if isinstance(self._numbers, str):
            return []
        found, (steps, error, stable) = [], self._numbers.integration
        if error > COARSE or not stable:
            trouble = (
                f"errs by {text.percent(error)} of a step's motion" if stable else "is unstable on this stiff plant"
            )
            advice = "Raise `substeps`, or shorten" if self._substeps else "The equations may jump; otherwise shorten"
            found.append(
                f"With {text.count(steps, 'Runge-Kutta step')} a sample, the integrator {trouble}. {advice} "
                "`sample_time`."
            )
        if bearings := self._equations.unwrapped_bearings(self.safeguards.output_angles):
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
        model = self._running.model
        if model.uneven is None or not self.plant.needs_nonlinear_analysis:
            return 0.0
        A = model.uneven.slopes(self.initial_estimate, model.resting_input)[:, : len(model.states)]
        C = model.observed(self.initial_estimate, model.resting_input)[1]
        return self._claims.aliased_frequency(A, C, model.period)

    def _frozen(self) -> list[str]:
        """The constants that have no variance at the start and get none later."""
        inlets, constant = len(self.plant.noise_inlets), self._running.model.sampled.f == 0
        certain = (np.diag(self.assumptions.covariance) == 0) & (np.diag(self.assumptions.Q)[inlets:] == 0)
        certain &= (self._equations.inlets == 0).all(axis=1)
        return [name for name, frozen in zip(self.estimates, constant & certain, strict=True) if frozen]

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


def _check_start(model: FilterModel, x: Array, u: Array) -> None:
    transition = model.uneven or model.sampled
    y, H, _ = model.observed(x, u)
    equations = [f"the equation of `{each.name}`" for each in model.states]
    outputs = [f"the output `{name}`" for name in model.outputs]
    for names, values, lack in (
        (equations, transition.rates(x, u), "value"),
        (outputs, y, "value"),
        (equations, transition.slopes(x, u), "slope"),
        (outputs, H, "slope"),
    ):
        finite = np.isfinite(values.reshape(len(names), -1)).all(axis=1)
        if not finite.all():
            inputs = " The inputs are taken at `plant.operating_point`, or else at zero." if u.size else ""
            cause = (
                f"{names[finite.argmin()]} has no {lack} there, so the filter cannot start. Choose another "
                f"point.{inputs}"
            )
            raise InputError(cause, "initial_estimate")
