"""Reads the extended Kalman filter's options as floats."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import InputError, choose, under, with_known_keys
from designkit.core.formatting import text
from designkit.design.setting import Setting, at_most_one, known_floats, read_number
from designkit.io.parsing.per_signal import LEFT_OUT, per_signal, read_count
from designkit.io.parsing.reader import Reader, is_list
from designkit.math.arithmetic import balls
from designkit.model.unheard import noises_in_outputs
from designkit.program.estimators.kalman.model import Assumptions
from designkit.program.graph.solving import factors
from designkit.synthesis.filtering.covariances import (
    covariance_at,
    signals_in,
    with_signals,
    written_covariance,
    written_process_noise,
)
from designkit.synthesis.filtering.safeguard_options import read_bound, read_limits


class FilterOptions:
    def __init__(self, setting: Setting) -> None:
        self._plant, self._reader = setting.plant, setting.reader
        self._names = (*self._plant.states, *self._plant.unknown_parameters)
        if (period := setting.sample_time or self._plant.dt) is None:
            raise InputError(
                "is missing. The extended Kalman filter is discrete: give its period in seconds.", "sample_time"
            )
        self._period = read_number(period, "sample_time", self._reader)
        self._defaulted: list[str] = []
        self._written: dict[str, Array] = {}
        self._following: dict[str, list[sp.Symbol]] = {}  # the signals that each noise uses

    def assumptions(self, noise: Mapping[str, Any], estimate: Any, covariance: Any, measure_every: Any) -> Assumptions:
        plant, reader = self._plant, self._reader
        keys = {letter: letter if noise[f"{letter}_density"] is None else f"{letter}_density" for letter in "QR"}
        for letter, key in keys.items():
            at_most_one({each: noise[each] for each in (letter, f"{letter}_density")})
            if noise[key] is None and (letter == "R" or noise["input_noise"] is None):
                raise InputError("is missing.", key)
        if plant.discrete and keys["Q"] != "Q":
            raise InputError("needs a continuous plant to integrate the noise over. Give `Q`, per sample.", keys["Q"])
        with under("measure_every"):
            every = np.array(
                [read_count(each, "", 1, 10**6) for each in per_signal(measure_every, plant.outputs, reader, 1)]
            )
        process = 0 if noise[keys["Q"]] is None else noise[keys["Q"]]
        start, reader = self._estimate(estimate), with_signals(reader, plant)
        Q = self._noise("Q", written_process_noise(process, keys["Q"], plant, self._names, reader), keys["Q"], start)
        self._check_noise_in_outputs(self._written.get("Q", Q), keys["Q"])
        R = self._noise("R", written_covariance(noise[keys["R"]], keys["R"], plant.outputs, reader), keys["R"], start)
        if keys["R"] != "R":
            R = R / self._period / np.sqrt(np.outer(every, every))
            if "R" in self._written:
                self._written["R"] /= self._period * np.sqrt(np.outer(every, every))
        P = self._covariance(covariance, start)
        on_inputs = self._input_noise(noise["input_noise"], reader, start)
        return Assumptions(start, P, Q, keys["Q"] != "Q", R, on_inputs, every, self._written, tuple(self._following))

    def _noise(self, name: str, expressions: Array, key: str, start: Array) -> Array:
        """Its floats, at the start if it follows the signals. An unknown parameter in it keeps its first guess."""
        plant, parameters = self._plant, self._reader.parameters
        guesses = {
            p.symbol: p.value for p in map(parameters.__getitem__, plant.unknown_parameters) if p.value is not None
        }
        if set(parameters.used_in(expressions.flat)) & set(plant.unknown_parameters):
            expressions = balls.substituted(balls.each(parameters.expanded, expressions), guesses)
        signals = signals_in(expressions, plant)
        if not signals:
            symbols = {symbol.name for entry in expressions.flat for symbol in entry.free_symbols}
            if unknown := sorted(symbols - set(parameters)):
                raise InputError(f"needs values for {text.named(unknown)}.", key)
            floats = self._floats(name, expressions, key)
            if name == "R" and not factors(floats)[1].all():
                raise InputError("is not positive definite; every output needs some noise of its own.", key)
            return floats
        self._following[name], self._written[name] = signals, expressions
        return self._at_the_start(name, key, start)

    def _at_the_start(self, name: str, key: str, start: Array) -> Array:
        """What depends on the inputs is tested only as the filter runs, since they need not be at rest."""
        plant, expressions = self._plant, self._written[name]
        symbols = {symbol.name for entry in expressions.flat for symbol in entry.free_symbols}
        if missing := sorted(symbols - {*plant.states, *plant.inputs} - {s.name for s in plant.parameters.given}):
            raise InputError(f"needs values for {text.named(missing)}.", key)
        floats = covariance_at(expressions, plant, start)
        for variance, written in zip(np.diag(floats), np.diag(expressions), strict=True):
            is_valid = np.isfinite(variance) and (variance > 0 if name == "R" else variance >= 0)
            if not is_valid and written.free_symbols.isdisjoint(plant.model.inputs):
                raise InputError(
                    f"the variance {text.formula(written)} is {variance:g} at the initial estimate, so the filter "
                    "cannot start. Add a constant to it, or choose another `initial_estimate`.",
                    key,
                )
        return np.nan_to_num(floats, posinf=0, neginf=0)

    def _check_noise_in_outputs(self, Q: Array, key: str) -> None:
        inside = noises_in_outputs(self._plant)
        places = [self._plant.disturbances.index(name) for name in inside]
        if inside and key != "Q":
            raise InputError(
                f"is continuous white noise, which has no value in a measurement, as {text.named(inside)} would need. "
                "Give `Q`, per sample; or give the sensor's noise as `R`, which may use states and inputs.",
                key,
            )
        if np.any(np.delete(Q[places], places, axis=1) != 0):
            raise InputError(
                f"correlates {text.named(inside, 'or')}, in a measurement, with noise that moves the state. The filter "
                "would take them as independent.",
                key,
            )

    def _floats(self, name: str, expressions: Array, key: str) -> Array:
        """Expressions that use any symbol are also kept, under this name."""
        if any(entry.free_symbols for entry in expressions.flat):
            self._written[name] = expressions.copy()
        return known_floats(expressions, key, self._reader)

    def _input_noise(self, value: Any, reader: Reader, start: Array) -> Array:
        inputs, key = self._plant.inputs, "input_noise"
        if value is not None and not inputs:
            raise InputError("the plant has no inputs.", key)
        if value is None:
            return np.zeros((len(inputs),) * 2)
        return self._noise(key, written_covariance(value, key, inputs, reader), key, start)

    def _estimate(self, value: Any) -> Array:
        plant, names = self._plant, self._names
        parameters = [plant.parameters[name].value for name in plant.unknown_parameters]
        defaults = dict(zip(names, [*plant.at_the_point(plant.states), *parameters], strict=True))
        with under("initial_estimate"):
            whole = isinstance(value, Mapping) or (
                self._reader.is_matrix(value) and np.size(self._reader.rows(value)) != plant.order
            )
            named = names if whole else plant.states
            items = per_signal({} if value is None else value, named, self._reader, LEFT_OUT)
            entries = defaults | {name: item for name, item in zip(named, items, strict=True) if item is not LEFT_OUT}
            if absent := [name for name, entry in entries.items() if entry is None]:
                raise InputError(
                    f"lacks a first guess of {text.named(absent)}. Give one here, or as the parameter's value."
                )
            estimate = np.array([read_number(entry, name, self._reader) for name, entry in entries.items()])
            self._floats("estimate", np.array([self._reader.real(entry) for entry in entries.values()], object), "")
            if part := list(map(names.index, plant.unit_length)):
                if abs((length := np.linalg.norm(estimate[part])) - 1) > 0.05:
                    raise InputError(f"{text.named(plant.unit_length)} must have the length 1, and not {length:.3g}.")
                estimate[part] /= length
        return estimate

    def _covariance(self, value: Any, estimate: Array) -> Array:
        names, key = self._names, "initial_covariance"
        P = written_covariance({} if value is None else value, key, names, self._reader, len(names) - self._plant.order)
        if isinstance(value, Mapping | None):
            given = list(with_known_keys(value or {}, names))
        else:
            short = self._reader.is_matrix(value) and len(value if is_list(value) else self._reader.rows(value)) < len(
                names
            )
            given = list(self._plant.states if short else names)
        self._defaulted = [name for name in names if name not in given]
        for i in map(names.index, self._defaulted):
            P[i, i] = sp.Rational((estimate[i] / 2) ** 2 if i >= self._plant.order and estimate[i] else 1.0)
        return self._floats("covariance", P, key)

    def limits(self, value: Any, estimate: Array) -> tuple[tuple[int, float, float], ...]:
        limits = read_limits(value, self._names, self._reader)
        for i, low, high in limits:
            if (name := self._names[i]) in (*self._plant.angles, *self._plant.unit_length):
                raise InputError(
                    "an angle that wraps, or a state of unit length, cannot have limits.", f"state_limits.{name}"
                )
            if not low <= estimate[i] <= high:
                raise InputError(f"`{name}` starts at {estimate[i]:g}, outside its `state_limits`.", "initial_estimate")
        return limits

    def may_drift(self, value: Any) -> tuple[str, ...]:
        listed = [value] if isinstance(value, str) else () if value is None else value
        if not is_list(listed):
            raise InputError('expected a list of states, such as ["position"].', "may_drift")
        chosen = {choose(name, self._names, "may_drift", exactly=True) for name in listed}
        return tuple(name for name in self._names if name in chosen)

    def gate(self, value: Any) -> tuple[float, ...]:
        if value is None:
            return ()
        with under("gate"):
            items = per_signal(value, self._plant.outputs, self._reader, math.inf)
            gate = tuple(read_bound(each, "", self._reader) for each in items)
            if min(gate) <= 0:
                raise InputError("must be greater than zero; it counts standard deviations.")
        return gate

    def reading(self, noise: Mapping[str, Any]) -> str:
        """How the noise was understood. It is called last."""
        held = "held through the disturbances like an input" if self._plant.disturbances else "added at each step"
        if self._plant.disturbances and isinstance(noise["Q"], Mapping):
            held = "added at each step, or for a disturbance held like an input"
        elif self._plant.disturbances and self._plant.biases:
            held += ", and for a bias held as its rate"
        readings = {
            "Q": f"Q is read as a covariance per sample, {held}",
            "Q_density": "Q_density is continuous white noise, integrated over each sample",
            "R": "R is the covariance of one measurement",
            "R_density": "R_density is divided by the time between measurements",
            "input_noise": "input_noise is the covariance of one reading of the inputs",
        }
        sentence = f"Noise: {'; '.join(words for key, words in readings.items() if noise[key] is not None)}."
        for name, signals in self._following.items():
            sentence += f" {name} follows {text.named(signal.name for signal in signals)}."
        if any(set(signals) & set(self._plant.model.states) for signals in self._following.values()):
            sentence += " A state in a variance is taken at its estimate."
        if inside := noises_in_outputs(self._plant):
            sentence += f" The noise {text.named(inside)} in the outputs adds to R, by its slope at the estimate."
        if self._defaulted:
            sentence += (
                f" The initial variance of {text.named(self._defaulted)} is a default; set `initial_covariance`."
            )
        return sentence
