"""Reads a scenario's arguments into the world that they describe."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from designkit.model import parser, text
from designkit.model.errors import DesignError, InputError, choose, under
from designkit.model.reader import Reader, is_list
from designkit.model.signals import per_signal, read_intervals
from designkit.model.statespace import Array
from designkit.observers.observer import Observer
from designkit.observers.optimal import read_semidefinite
from designkit.observers.runner import Recurrence, Runner
from designkit.observers.update_options import read_bounds
from designkit.plants.plant import Plant
from designkit.simulation.horizon import horizon
from designkit.simulation.performance import Start
from designkit.simulation.signals import known_floats, read_signals
from designkit.simulation.truth import Signals, Truth, make_truth
from designkit.simulation.world import World

_MOST_SAMPLES = 10**6
_MOST_BY_DEFAULT = 5000
_STEP_IN_TIME_CONSTANTS = 0.02


class Scenario:
    """`options` holds the arguments of `simulate`. Expressions in them may use the plant's parameters."""

    def __init__(self, observer: Observer, feedback: Array | None, options: Mapping[str, Any]) -> None:
        self.plant, self._options = observer.plant, options
        self._reader = Reader(self.plant.parameters, strict=True)
        model = observer._with_numbers()
        if missing := self.plant.parameters.missing([*self.plant.entries, model.period or sp.S.One]):
            raise DesignError(f"A simulation needs values for {text.named(missing)}.")
        self._continuous = not model.discrete
        self._period, samples = self._timing(observer)
        self._recurrence = self._recurrence_of(observer)
        self.with_unknowns = self._recurrence.measured is not None
        times, true = self._period * np.arange(samples), self._true_plant()
        nominal = self._truth(self.plant, times)
        self.world = World(
            model=self._recurrence.system,
            true=nominal if true is self.plant else self._truth(true, times),
            nominal=nominal,
            period=self._period,
            inputs=self._signals("inputs")(times),
            feedback=feedback,
            limits=self._limits(),
            initial_estimate=self._state("initial_estimate", 0, observer.estimates),
            Q=self.process_covariance(options["Q"]),
            R=self.sensor_covariance(options["R"]),
            uniform=choose(options["noise"], ("gaussian", "uniform"), "noise") == "uniform",
            model_noise=self._model_noise(),
            every=self._recurrence.every,
            predicts=observer._predicts,
            uses_first=observer._predicts or self.with_unknowns,
        )

    @property
    def start(self) -> Start:
        """The design itself, with the scenario's own bounds if it has any."""
        recurrence, bounds = self._recurrence, self._options["bounds"]
        if bounds is not None:
            if recurrence.update is None:
                raise InputError("applies to the constrained observer only.", "bounds")
            intervals = self._floats(read_bounds(bounds, None, self._reader, self.plant.outputs), "bounds")
            recurrence = replace(recurrence, update=replace(recurrence.update, bounds=intervals))
        return partial(Runner, recurrence)

    def starter(self, other: Observer) -> Start:
        """Another design, which must fit the same signals and rates."""
        own, theirs = self._recurrence, self._recurrence_of(other)
        shapes = [[matrix.shape for matrix in each.system[:4]] for each in (own, theirs)]
        if shapes[0] != shapes[1] or own.every != theirs.every or other._form.model.seconds not in (None, self._period):
            raise InputError("has other signals or another rate than the design.")
        return partial(Runner, theirs)

    def process_covariance(self, value: Any) -> Array:
        """Per sample. For a continuous observer the value is a spectral density, as in its Kalman design."""
        held = self.plant.system.G.shape[1]
        Q = self._floats(read_semidefinite(value, "Q", held or self.plant.order, self._reader), "Q")
        return Q * self._period ** ((-1 if held else 1) * self._continuous)

    def sensor_covariance(self, value: Any) -> Array:
        R = self._floats(read_semidefinite(value, "R", len(self.plant.outputs), self._reader), "R")
        return R / self._period**self._continuous

    def size(self, value: Any, key: str, zero: bool = True) -> float:
        with under(key):
            number = float(self._floats(np.array([self._reader.real(value)], dtype=object), "")[0])
            if number < 0 or (number == 0 and not zero):
                raise InputError("cannot be negative." if zero else "must be greater than zero.")
        return number

    def _floats(self, expressions: Array, key: str) -> Array:
        return known_floats(expressions, key, self._reader)

    def _recurrence_of(self, observer: Observer) -> Recurrence:
        return observer._recurrence(None if observer._form.model.discrete else self._period)

    def _timing(self, observer: Observer) -> tuple[float, int]:
        period, duration, step = observer._form.model.seconds, self._options["duration"], self._options["time_step"]
        if period is not None and step is not None:
            raise InputError("a discrete observer runs at its own sample time.", "time_step")
        seconds = horizon(observer) if duration is None else self.size(duration, "duration", zero=False)
        if step is not None:
            period = self.size(step, "time_step", zero=False)
        elif period is None:
            fastest = np.abs([*observer.poles, *np.linalg.eigvals(observer._form.model.floats.A), 1e-300]).max()
            period = _rounded_down(min(seconds / 500, _STEP_IN_TIME_CONSTANTS / fastest))
        samples = min(seconds / period, _MOST_BY_DEFAULT if duration is None else math.inf)
        self.cut_short = bool(samples < seconds / period)
        if not 1 <= round(min(samples, 2 * _MOST_SAMPLES)) <= _MOST_SAMPLES:
            raise InputError(f"must cover 1 to {_MOST_SAMPLES:,} steps of {period:g} s.", "duration")
        return period, round(samples) + 1

    def _true_plant(self) -> Plant:
        values = self._options["true_parameters"] or {}
        with under("true_parameters"):
            if not isinstance(values, Mapping):
                raise InputError("expected a table of names and values.")
            return self.plant.at(**{str(name): value for name, value in values.items()}) if values else self.plant

    def _truth(self, plant: Plant, times: Array) -> Truth:
        unknowns = self._signals("disturbances"), self._signals("faults")
        start = self._state("initial_state", 1, plant.states)
        return make_truth(
            plant, self._reader.real(self._period), times, start, *unknowns, with_unknowns=self.with_unknowns
        )

    def _signals(self, key: str) -> Signals:
        return read_signals(self._options[key], key, getattr(self.plant, key), self.plant.parameters)

    def _state(self, key: str, default: int, names: tuple[str, ...]) -> Array:
        value = self._options[key]
        with under(key):
            items = per_signal(default if value is None else value, names, self._reader, default=0)
            return self._floats(np.array([self._reader.real(item) for item in items], dtype=object), "")

    def _limits(self) -> Array | None:
        value = self._options["input_limits"]
        with under("input_limits"):
            return None if value is None else self._floats(read_intervals(value, self.plant.inputs, self._reader), "")

    def _model_noise(self) -> Array:
        value, order = self._options["model_noise"], self.plant.order
        if not (is_list(value) or isinstance(value, sp.MatrixBase) or parser.is_matrix_text(str(value))):
            value = [[value] * order] * order
        deviations = self._floats(self._reader.matrix(value, "model_noise", order, order), "model_noise")
        if (deviations < 0).any():
            raise InputError("a standard deviation cannot be negative.", "model_noise")
        return deviations * math.sqrt(self._period) ** self._continuous


def _rounded_down(step: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    exponent = math.floor(math.log10(step))
    return max(each for digit in (1, 2, 5) if (each := float(f"{digit}e{exponent}")) <= step * (1 + 1e-9))
