"""The baselines that keep a covariance. All but the linear one are the filter of the method `extended_kalman`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from designkit.core.aliases import Array
from designkit.core.errors import InputError, choose
from designkit.core.formatting import text
from designkit.design.setting import read_number
from designkit.experiments.noise import integrated, on_the_states
from designkit.experiments.scenario import Scenario
from designkit.experiments.shared_covariance import SharedCovariance
from designkit.experiments.validity import is_nonlinear
from designkit.io.parsing.reader import is_list
from designkit.model.building import written_model
from designkit.model.offsets import Offsets
from designkit.program.equations import LinearEquations
from designkit.program.estimator import Estimator, Start
from designkit.program.estimators.kalman.filter import filter_program
from designkit.program.estimators.kalman.model import Assumptions
from designkit.program.running import starter_of
from designkit.program.safeguards import Adaptation, Safeguards
from designkit.synthesis.filtering.filter_model import set_up_filter
from designkit.synthesis.filtering.linear_models import linear_filter_model
from designkit.synthesis.filtering.safeguard_options import read_adaptation, read_limits

_EXTENDED = ("Q", "R", "parameters", "spread", "drift")
KALMAN_KEYS = {
    "kalman": ("Q", "R"),
    "extended_kalman": _EXTENDED,
    "iterated_constrained": (*_EXTENDED, "state_limits"),
    "adaptive_kalman": (*_EXTENDED, *Adaptation._fields),
}


def kalman_baseline(name: str, options: Mapping[str, Any], scenario: Scenario) -> tuple[Start, str]:
    """With a note on its tuning. All but `kalman` predict with the equations, where the true plant follows those."""
    setup = _Setup(name, options, scenario)
    note = f"It is given {'assumed' if {'Q', 'R'} & set(options) else 'the true'} covariances"
    noise = scenario.experiment.noise
    note += " as they are at the start" if noise.varying else ""
    note += ", but not the noise inside the outputs" if noise.in_outputs and not setup.on_equations else ""
    if setup.names:
        note += f", and estimates {text.named(setup.names)}, known at first to {text.percent(setup.spread)}"
    if setup.on_equations:
        return setup.on_the_equations(), f"{note}. It predicts with the equations."
    return setup.on_the_linear_model(), f"{note}."


class _Setup:
    def __init__(self, name: str, options: Mapping[str, Any], scenario: Scenario) -> None:
        self._scenario, self._plant, noise = scenario, scenario.plant, scenario.experiment.noise
        self.on_equations = name != "kalman" and scenario.truth == "equations" and is_nonlinear(self._plant)
        self._Q, self._density = (
            (scenario.noise_reader.process(options["Q"]), 0 * noise.density)
            if "Q" in options
            else (noise.Q, noise.density)
        )
        self._R, self._on_inputs = (
            scenario.noise_reader.sensors(options["R"]) if "R" in options else noise.R,
            noise.on_inputs,
        )
        if np.linalg.eigvalsh(self._R)[0] <= 0:
            raise InputError("must be positive definite for a Kalman filter. Give the scenario or this rival one.", "R")
        needed = name == "extended_kalman" and not self.on_equations
        self.names = self._parameters(options.get("parameters")) if needed or "parameters" in options else []
        self.spread, self._drift = (
            scenario.size(options.get(key, size), key) for key, size in (("spread", 0.2), ("drift", 0))
        )
        if name == "iterated_constrained" and not options.get("state_limits"):
            raise InputError("is missing. Without limits this is the Kalman filter.", "state_limits")
        tuning = {key: options[key] for key in Adaptation._fields if key in options}
        self._safeguards = Safeguards(
            limits=read_limits(options.get("state_limits"), self._plant.states, scenario.reader),
            adaptation=read_adaptation(tuning, scenario.reader) if name == "adaptive_kalman" else None,
        )

    def _parameters(self, names: Any) -> list[str]:
        if not is_list(names) or not len(names):
            raise InputError('expected a list of the parameters to estimate, such as ["m"].', "parameters")
        plant = self._plant
        known = plant.parameters.used_in(
            written_model(plant).expressions if self.on_equations else plant.system.entries()
        )
        return list(dict.fromkeys(choose(name, known, "parameters", exactly=True) for name in names))

    @property
    def _P(self) -> Array:
        """A filter's own, or else one that reflects the size of the initial error but not its direction."""
        order, assumed = self._plant.order, self._scenario.assumptions
        return (
            assumed.covariance[:order, :order]
            if assumed
            else np.eye(order) * self._scenario.experiment.start_error**2 / order
        )

    def on_the_linear_model(self) -> Start:
        """Any parameters are estimated as relative changes, which follow the states."""
        plant, system, experiment = self._plant, self._scenario.running.floats, self._scenario.experiment
        Q = on_the_states(self._Q, system.G) + integrated(self._density, plant, experiment.period)
        unit, guesses = np.eye(len(self.names)), np.zeros(len(self.names))
        Q = scipy.linalg.block_diag(Q + system.B @ self._on_inputs @ system.B.T, self._drift**2 * unit)
        P = scipy.linalg.block_diag(self._P, self.spread**2 * unit)
        R = self._R + system.D @ self._on_inputs @ system.D.T
        estimate = np.concatenate([experiment.initial_estimate[: plant.order], guesses])
        assumptions = Assumptions(estimate, P, Q, False, R, 0 * self._on_inputs, experiment.output_periods)
        model = linear_filter_model(self._scenario.running, self.names, assumptions, experiment.period)
        if isinstance(model.dynamics, LinearEquations) and self._safeguards == Safeguards():
            return partial(of_the_states, partial(SharedCovariance, model.dynamics, assumptions), plant.order)
        start = starter_of(filter_program(model, self._safeguards, "float64"))
        return partial(of_the_states, partial(_States, start, guesses, None), plant.order)

    def on_the_equations(self) -> Start:
        experiment, order, inlets = self._scenario.experiment, self._plant.order, len(self._plant.noise_inlets)
        plant, reader = (
            self._plant.changed(unknown_parameters=tuple(self.names), signals="absolute"),
            self._scenario.reader,
        )
        guesses = np.array([read_number(plant.parameters[name].symbol, "parameters", reader) for name in self.names])
        sizes, white = np.diag(np.where(guesses, guesses, 1.0) ** 2), bool(self._density.any())
        Q = (self._density if white else self._Q)[: inlets + order, : inlets + order]
        Q = scipy.linalg.block_diag(
            np.pad(Q, (0, inlets + order - len(Q))), self._drift**2 * sizes / experiment.period**white
        )
        zero = self._zero()
        estimate, P = (
            np.concatenate([experiment.initial_estimate[:order] + zero.state, guesses]),
            scipy.linalg.block_diag(self._P, self.spread**2 * sizes),
        )
        assumptions = Assumptions(estimate, P, Q, white, self._R, self._on_inputs, experiment.output_periods)
        model, safeguards, *_ = set_up_filter(plant, assumptions, self._moved_limits(zero.state), experiment.period)
        start = starter_of(filter_program(model, safeguards, "float64"))
        return partial(of_the_states, partial(_States, start, guesses, zero), order)

    def _zero(self) -> Offsets:
        """The physical values that the scenario's signals count from."""
        plant, reader = self._plant, self._scenario.reader
        x, u, y = (
            np.array(
                [read_number(each, "", reader) for each in plant.at_the_point(names, kind) - plant.zero_of(names, kind)]
            )
            for names, kind in ((plant.states, "signals"), (plant.inputs, "signals"), (plant.outputs, "outputs"))
        )
        return Offsets(x, u, y, 0 * x)

    def _moved_limits(self, shift: Array) -> Safeguards:
        return replace(
            self._safeguards,
            limits=tuple((i, low + shift[i], high + shift[i]) for i, low, high in self._safeguards.limits),
        )


def of_the_states(start: Start, order: int, estimate: Array) -> Estimator:
    """A baseline's start, from an estimate that may go on to the design's unknown parameters."""
    return start(estimate[:, :order])


class _States(Estimator):
    """A filter that also estimates parameters, from these guesses, but shows only the states.

    The scenario's signals count from the filter's values in `zero`, if there are any.
    """

    def __init__(self, start: Start, guesses: Array, zero: Offsets | None, estimate: Array) -> None:
        self._order = estimate.shape[1]
        self._zero = zero or Offsets._make([np.zeros(1)] * 4)
        self._filter = start(np.hstack([estimate + self._zero.state, np.tile(guesses, (len(estimate), 1))]))

    machine = property(lambda self: self._filter.machine)
    estimate = property(lambda self: self._filter.estimate[:, : self._order] - self._zero.state)

    def correct(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        self._filter.correct(None if y is None else y + self._zero.output, u + self._zero.input)
        return self.estimate

    def predict(self, u: ArrayLike | None = None) -> Array:
        self._filter.predict(u + self._zero.input)
        return self.estimate
