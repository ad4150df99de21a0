"""From a design and its `[fit]` table to a problem: what is unknown, and what is taken for what was left out."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.formatting import text
from designkit.core.parameters import Parameter
from designkit.experiments.fitting.exact_steps import exact_steps
from designkit.experiments.fitting.filters import Filters, filters_of
from designkit.experiments.fitting.problem import Problem, Starts
from designkit.experiments.fitting.recorded import Recorded, resolution
from designkit.experiments.fitting.settings import FitSettings
from designkit.experiments.fitting.unknowns import Unknown
from designkit.experiments.own_filter import OwnFilter
from designkit.model.plant import Plant
from designkit.program.equations import equations_of
from designkit.program.integration import Evaluator
from designkit.synthesis.filtering.covariances import process_noise_names

_WIDE = 1e3  # times what would account for the largest reading


class Variance(NamedTuple):
    """An entry on the diagonal of Q or R that is fitted. The design writes it as the filter's value times `factor`.

    Of an entry that `follows` the signals, what is fitted is a factor on the whole expression. `key` is its heading.
    """

    letter: str
    row: int
    signal: str
    parameter: Parameter
    factor: float
    key: str
    follows: bool


@dataclass(frozen=True, eq=False)
class Posed:
    """`records` are the logs to fit. `even` says that they, and any others, step by whole samples."""

    own: OwnFilter
    settings: FitSettings
    records: tuple[Recorded, ...]
    even: bool

    @cached_property
    def problem(self) -> Problem:
        parameters = [self._plant.parameters[name] for name in self.settings.parameters]
        shared = [*map(self._unknown, parameters)]
        for variance in self.variances:
            shared.append(Unknown(variance.parameter.symbol.name, "variance", float(variance.parameter.value or 0), 1))
        errors = [
            Unknown(name, "error", size**2, 1, floor)
            for name, size, floor in zip(self._plant.outputs, self.sizes, self._floors, strict=True)
        ]
        return Problem(self.filters(), tuple(map(self._floored, shared)), tuple(errors), self.starts, self.records)

    def filters(self, gated: bool = False) -> Filters:
        return filters_of(self.own, self.written, self._fitted, self.even, gated)

    @property
    def _plant(self) -> Plant:
        return self.own.design.plant

    @property
    def _fitted(self) -> list[Parameter]:
        named = [self._plant.parameters[name] for name in self.settings.parameters]
        return [*named, *(variance.parameter for variance in self.variances)]

    @cached_property
    def _readings(self) -> Array:
        low, high = self._plant.sensor_limits()
        y = np.vstack([record.samples.y for record in self.records])
        y = np.where((y > low) & (y < high), y, np.nan)
        if absent := [name for name, column in zip(self._plant.outputs, y.T, strict=True) if np.isnan(column).all()]:
            logs = text.listed(record.name for record in self.records)
            raise InputError(f"has no reading of {text.named(absent)} to fit to.", file=logs)
        return y

    @cached_property
    def sizes(self) -> Array:
        """Of each output's largest reading."""
        largest = np.nanmax(np.abs(self._readings), axis=0)
        return np.where(largest > 0, largest, 1.0)

    @cached_property
    def _floors(self) -> list[float]:
        """Rounding alone gives each output this variance."""
        return [resolution(column) ** 2 / 12 for column in self._readings.T]

    @cached_property
    def _given(self) -> dict[str, Array]:
        """The design's noise and start, as expressions."""
        assumptions = self.own.design.assumptions
        exact = np.vectorize(lambda number: sp.Rational(repr(float(number))), otypes=[object])
        return {
            name: assumptions.written[name] if name in assumptions.written else exact(getattr(assumptions, name))
            for name in ("Q", "R", "input_noise", "estimate", "covariance")
        }

    @cached_property
    def variances(self) -> list[Variance]:
        """Those that `fit.noise` asks for, and any that the design lacks, without which there is no likelihood."""
        found = []
        for letter, i, signal, entry in self._diagonals():
            is_given, value = letter in self.own.keys, self._plant.parameters.substitute(entry)
            if value.is_zero or (is_given and not self.settings.noise) or self._is_fitted(entry):
                continue
            if follows := not value.is_number:
                key, guess, factor = f"{self.key_of(letter)}_factor", 1.0, 1.0
            else:
                key, factor = self.key_of(letter), self._factor(letter, i)
                guess = float(value) if is_given else self._first_guess(letter, i - len(self._given["Q"]), i)
            parameter = Parameter(sp.Symbol(f"{key} of {signal}"), sp.Rational(repr(guess)), "positive")
            found.append(Variance(letter, i, signal, parameter, factor, key, follows))
        return found

    def implied_variances(self) -> Iterator[tuple[str, str, sp.Expr]]:
        """The key, the signal and the expression of each constant variance that the fitted parameters set."""
        parameters = self._plant.parameters
        kept = {
            symbol: value for symbol, value in parameters.given.items() if symbol.name not in self.settings.parameters
        }
        for letter, i, signal, entry in self._diagonals():
            if self._is_fitted(entry) and parameters.substitute(entry).is_number:
                yield self.key_of(letter), signal, parameters.expanded(entry).xreplace(kept) * self._factor(letter, i)

    def _diagonals(self) -> Iterator[tuple[str, int, str, sp.Expr]]:
        """The letter, the row, the signal and the entry."""
        plant = self._plant
        estimates = (*plant.states, *plant.unknown_parameters)
        for letter, signals in (("Q", process_noise_names(plant, estimates)), ("R", plant.outputs)):
            yield from ((letter, i, signal, self._given[letter][i, i]) for i, signal in enumerate(signals))

    def _factor(self, letter: str, row: int) -> float:
        """From the filter's variance to the design's."""
        every = self.own.design.assumptions.every
        return float(self.own.period * every[row]) if letter == "R" and self._has_R_density else 1.0

    @property
    def _has_R_density(self) -> bool:
        return "R_density" in self.own.arguments

    def _first_guess(self, letter: str, state: int, output: int) -> float:
        """Each noise alone would account for a good part of the readings' changes from row to row."""
        changes = [np.diff(column[np.isfinite(column)]) for column in self._readings.T]
        squares = np.array([np.sum(change**2) / max(len(change), 1) / 4 for change in changes]) + self._floors
        if letter == "R":
            return float(squares[output])
        per_sample = self._to_move_outputs(np.sqrt(squares))[state] ** 2 / 10
        return float(per_sample / self.own.period if self.own.design.assumptions.white else per_sample)

    def _to_move_outputs(self, amounts: Array) -> Array:
        """The change of each state that would move some output by its amount within a few samples."""
        plant, x = self._plant, self.own.design.assumptions.estimate
        evaluator = Evaluator(equations_of(plant, plant.unknown_parameters))
        rates, outputs = evaluator.linearised(x[np.newaxis], self.records[0].samples.u[:1])
        A, seen = np.nan_to_num(rates.by_state), np.nan_to_num(outputs.by_state[0]) / amounts[:, np.newaxis]
        Phi = np.eye(len(x)) + (A if plant.discrete else exact_steps(A, 0 * A, self.own.period)["change"])[0]
        reach = np.zeros(len(x))
        with np.errstate(all="ignore"):
            for _ in x:
                reach, seen = np.fmax(reach, np.abs(seen).max(axis=0)), seen @ Phi
            return np.where((reach > 0) & np.isfinite(reach), 1 / reach, amounts.max())

    @cached_property
    def written(self) -> dict[str, Array]:
        """With a symbol for each fitted variance. A start that is fitted has no variance but what the design gives."""
        plant, written = self._plant, {name: matrix.copy() for name, matrix in self._given.items()}
        for letter, i, _, parameter, _, _, follows in self.variances:
            entry = self._given[letter][i, i]
            ratio = sp.sqrt(parameter.symbol / (1 if follows else plant.parameters.substitute(entry)))
            written[letter][i] *= ratio  # the correlations stay as they are
            written[letter][:, i] *= ratio
            written[letter][i, i] = parameter.symbol * (entry if follows else 1)
        certain = [i for i in range(plant.order) if i not in self.own.gives("initial_covariance")]
        for i, name in enumerate(plant.unknown_parameters, start=plant.order):
            if name in self.settings.parameters:
                written["estimate"][i] = plant.parameters[name].symbol
                certain.append(i)
        written["covariance"][certain] = written["covariance"][:, certain] = sp.S.Zero
        return written

    @cached_property
    def starts(self) -> Starts:
        """A start that the design leaves open is wide for a linear filter, and otherwise fitted."""
        plant, design = self._plant, self.own.design
        by_simulation = self.settings.criterion == "simulation"
        given = self.own.gives("initial_estimate" if by_simulation else "initial_covariance")
        fitted = set(map(plant.states.index, self.settings.initial))
        set_by_the_fit = {i for i, entry in enumerate(self._given["estimate"]) if self._is_fitted(entry)}
        set_by_the_fit &= set(self.own.gives("initial_estimate"))
        left_open = set(range(plant.order)) - {*given, *fitted, *set_by_the_fit}
        wide = np.zeros(len(design.assumptions.estimate))
        is_plain = not (plant.unknown_parameters or plant.angles or plant.unit_length or design.safeguards.limits)
        if left_open and not by_simulation and is_plain and plant.model.is_linear:
            amounts = np.maximum(self.sizes, np.sqrt(np.diag(design.assumptions.R)) * ("R" in self.own.keys))
            wide[list(left_open)] = _WIDE * self._to_move_outputs(amounts)[list(left_open)]
        else:
            fitted |= left_open
        limits = {i: (low, high) for i, low, high in design.safeguards.limits}
        return Starts(
            {
                i: Unknown(plant.states[i], "start", float(design.assumptions.estimate[i]), 0, *limits.get(i, ()))
                for i in sorted(fitted)
            },
            wide,
        )

    def _is_fitted(self, entry: sp.Expr) -> bool:
        return not set(self._plant.parameters.used_in([entry])).isdisjoint(self.settings.parameters)

    @cached_property
    def of_the_plant(self) -> list[str]:
        """The fitted parameters that are in the equations."""
        used = self._plant.parameters.used_in(self._plant.model.expressions)
        return [name for name in self.settings.parameters if name in used]

    def _unknown(self, parameter: Parameter) -> Unknown:
        name, used_in = parameter.symbol.name, self._plant.parameters.used_in
        if name in (*self.of_the_plant, *used_in(self._given["estimate"])):
            return Unknown.of(parameter, "parameter", is_a_size=False)
        matrices = [self._given[name] for name in ("Q", "R", "input_noise", "covariance")]
        if name not in used_in([entry for matrix in matrices for entry in matrix.flat]):
            raise InputError(f"`{name}` is not in the equations, the noise or the start.", "fit.parameters")
        is_a_size = name in used_in([entry for matrix in matrices for entry in np.diag(matrix)])
        if is_a_size and parameter.value == 0:
            raise InputError(f"`{name}` sizes a noise, so its first guess cannot be zero.", "fit.parameters")
        return Unknown.of(parameter, "variance", is_a_size)

    def _floored(self, unknown: Unknown) -> Unknown:
        """Where a variance of R is a power of this unknown, it stays above what rounding alone gives."""
        fitted = {parameter.symbol.name: parameter.symbol for parameter in self._fitted}
        parameters, symbol = self._plant.parameters, fitted[unknown.name]
        others = {other: value for other, value in parameters.given.items() if other.name not in fitted}
        for entry, floor in zip(np.diag(self.written["R"]), self._floors, strict=True):
            factor, power = parameters.expanded(entry).xreplace(others).as_coeff_exponent(symbol)
            if unknown.sign > 0 and factor.is_number and power.is_positive:
                least = (floor / float(factor)) ** (1 / float(power))
                unknown = unknown._replace(low=min(max(unknown.low, least), unknown.high))
        return unknown

    @property
    def floored(self) -> list[str]:
        """The unknowns that the resolution of the logs bounds from below."""
        declared = {parameter.symbol.name: parameter.range for parameter in self._fitted}
        sizes = [unknown for unknown in self.problem.shared if unknown.sign > 0]
        return [name for name, _, _, _, low, _ in sizes if low > float((declared[name] or [0])[0])]

    def key_of(self, letter: str) -> str:
        """The design's key for Q or R, or the one that it would take."""
        is_density = letter == "Q" and self.own.design.assumptions.white
        return self.own.keys.get(letter, "Q_density" if is_density else letter)

    def noise_at(self, letter: str, fitted: Mapping[str, Mapping[str, float]]) -> Array:
        """Q or R as the design writes it, with these values by key and signal. The rest stays as it is."""
        plant, matrix = self._plant, self._given[letter].copy()
        every = self.own.design.assumptions.every
        if letter == "R" and self._has_R_density:
            matrix = matrix * self.own.period * np.sqrt(np.outer(every, every))
        for variance in self.variances:
            if variance.letter == letter:
                i, value = variance.row, fitted[variance.key][variance.signal]
                entry = matrix[i, i]
                ratio = np.sqrt(value / (1 if variance.follows else float(plant.parameters.substitute(entry))))
                matrix[i] *= ratio
                matrix[:, i] *= ratio
                matrix[i, i] = sp.Float(value, 7) * entry if variance.follows else sp.Float(value)
        return matrix

    def notes(self) -> Iterator[str]:
        """What was taken for what the design leaves open, and what of it a fit cannot use."""
        plant, arguments = self._plant, self.own.arguments
        if wide := [name for name, deviation in zip(plant.states, self.starts.wide, strict=False) if deviation]:
            yield (
                f"The design gives no variance for the start of {text.named(wide)}, so that was taken as unknown. The "
                "readings that it takes to find it are not scored."
            )
        if added := [start.name for start in self.starts.fitted.values() if start.name not in self.settings.initial]:
            yield f"The design leaves the start of {text.named(added)} open, so that was fitted too."
        if not self.settings.noise and (letters := dict.fromkeys(variance.letter for variance in self.variances)):
            yield f"The design has no {text.listed(letters, 'or')}, so that noise was fitted too."
        if any(variance.follows for variance in self.variances):
            yield "A variance that follows the signals kept its form, and a factor on it was fitted."
        noises = self._given["input_noise"].ravel()
        if self.settings.noise and any(entry != 0 and not self._is_fitted(entry) for entry in noises):
            yield "`input_noise` was kept as given, and biases the fit if it is wrong. Fit a parameter in it."
        low, high = plant.sensor_limits()
        for record in self.records:
            if count := int(((record.samples.y <= low) | (record.samples.y >= high)).sum()):
                yield f"`sensor_range` left out {text.count(count, 'saturated reading')} of {record.name}."
        if arguments.get("adaptive"):
            yield "The filter did not adapt during the fit, since that would hide a wrong noise."
