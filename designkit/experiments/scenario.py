"""Reads a scenario's arguments into the experiment that they describe."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, get_args

import numpy as np
import sympy as sp

from designkit.core.aliases import Array, Precision, TruthKind
from designkit.core.errors import DesignError, InputError, choose, under
from designkit.core.formatting import text
from designkit.design.control.compensator import Compensator
from designkit.design.observer_design import ObserverDesign
from designkit.design.setting import known_floats, read_number
from designkit.experiments.experiment import Experiment, Steered
from designkit.experiments.horizon import horizon, loop_horizon
from designkit.experiments.noise import Noise, NoiseReader, Spread, integrated
from designkit.experiments.response import Expectation
from designkit.experiments.time_signals import read_signals
from designkit.experiments.truth.equations import EquationsTruth, equations_truth
from designkit.experiments.truth.linear import Signals, is_abrupt, linear_truth
from designkit.experiments.truth.true_plant import Truth
from designkit.io.parsing.per_signal import LEFT_OUT, per_signal, read_intervals
from designkit.io.parsing.reader import Reader
from designkit.model.analysis.equilibrium import point_to_dict
from designkit.model.offsets import offsets_of
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel
from designkit.model.unheard import noises_in_outputs
from designkit.program.estimator import Start
from designkit.program.graph.solving import root
from designkit.program.number_format import stored_within
from designkit.program.program import Program
from designkit.program.running import scheduled_starter, starter_of

_MOST_SAMPLES = 10**6
_MOST_BY_DEFAULT = 5000
_STEP_IN_TIME_CONSTANTS = 0.02
_ABRUPT = "Within a sample, {} jumps or swings faster than the simulation follows, so its effect is approximate."
_MOST_TERMS = 20
_STIFF = "The plant's fastest mode is so much shorter than a sample that it gets too little of the noise `Q_density`."


class Told(NamedTuple):
    """A program with a schedule, and those of its parameters whose true values it is given."""

    program: Program
    names: tuple[str, ...]


class Scenario:
    """`options` holds the arguments of `simulate`. Expressions in them may use the plant's parameters."""

    def __init__(self, observer: ObserverDesign, loop: Compensator | None, options: Mapping[str, Any]) -> None:
        # A plain gain can be put around any rival. Every other law runs as the design's own program.
        self.told: Told | None = options.get("told")
        self._steered = loop if loop and (loop.has_a_filter or not loop.controller.is_plain or self.told) else None
        feedback = loop.controller.gain_value if loop and not self._steered else None
        self.plant, self._options = observer.plant, options
        self.reader = Reader(self.plant.parameters, strict=True, matrices=self.plant.reader().matrices)
        model = observer.require_numbers()
        needed = self.plant.entries if observer.uses_linear_model else []
        if missing := self.plant.parameters.missing([*needed, model.period or sp.S.One]):
            raise DesignError(f"A simulation needs values for {text.named(missing)}.")
        self.is_discrete, self._continuous = model.discrete, not model.discrete
        self._period, samples = self._timing(observer)
        self.precision: Precision = options.get("precision", "float64")
        self._observer, self._start = observer, self._starter_of(observer, self.precision)
        true = self._true_plant()
        names = self.told.names if self.told else ()
        values = {name: true.parameters.substitute(true.parameters[name].symbol) for name in names}
        self._believed = self.plant.at(**values) if values else self.plant
        steered = self._with_the_law(times := self._period * np.arange(samples))
        if self.told:
            self._start = scheduled_starter(self.told.program, {name: float(value) for name, value in values.items()})
        self.with_unknowns, self.assumptions = observer.estimates_unknowns, observer.assumptions
        self.truth, self.noise_reader = self._truth_kind(observer), NoiseReader(observer, self._period, self.reader)
        self.running = model if model.discrete else DesignModel(self.plant, self.reader.real(self._period))
        noise = self.noise_reader.read(options, self._believed)
        self._estimate = self._state("initial_estimate", observer.estimates, self._rest(observer.estimates), 0)
        nominal, inputs = self._truth(self._believed, times, self.truth), self._signals("inputs")(times)
        self._require_sensor_noise(noise, inputs)
        truth = nominal if true is self.plant else self._truth(true, times, self.truth)
        self.experiment = Experiment(
            offsets=offsets_of(self.running) if observer.uses_linear_model else None,
            true=truth,
            nominal=nominal,
            period=self._period,
            inputs=inputs,
            feedback=feedback,
            limits=self._limits(steered),
            steered=steered,
            initial_estimate=self._estimate,
            noise=replace(self._continuous_noise(noise, truth, inputs[0]), start=self._spread()),
            every=observer.measure_every,
            output_periods=self.assumptions.every if self.assumptions else np.ones(1, int),
            geometry=observer.safeguards,
            predicts=observer.predicts,
            uses_first=observer.predicts or self.with_unknowns or bool(self.assumptions),
        )

    def _with_the_law(self, times: Array) -> Steered | None:
        """It also makes the loop's program the one that is run."""
        loop, given = self._steered, self._options["references"]
        if given is not None and not (loop and loop.controller.goals.references):
            raise InputError("needs a closed loop whose controller has `track` or `integral_action`.", "references")
        if loop is None:
            return None
        if self._options["bounds"] is not None:
            raise InputError("cannot be changed within this loop; set the observer's own.", "bounds")
        if self.told:
            program = self.told.program
        else:
            program = loop.program(*(("float64", self._period) if self._continuous else (self.precision, None)))
        assert program.steering is not None
        control, self._start = program.steering.control, starter_of(program)
        names, rest = loop.controller.goals.references, control.resting_references
        references = read_signals(given, "references", names, self.plant.parameters, rest)(times)
        return Steered(control, references, program.resting_input)

    @property
    def start(self) -> Start:
        """The design itself, with the scenario's own bounds if it has any."""
        bounds = self._options["bounds"]
        return (
            self._start if bounds is None else self._observer.starter_with_bounds(bounds, self.reader, self.precision)
        )

    def starter(self, other: ObserverDesign) -> Start:
        """Another design, which must fit the same signals and rates."""
        start = self._starter_of(other)
        own, theirs = (
            (len(each.estimates), len(each.plant.inputs), len(each.plant.outputs), each.measure_every)
            for each in (self._observer, other)
        )
        if (
            own != theirs
            or other.plant.signals != self.plant.signals
            or other.model.seconds not in (None, self._period)
        ):
            raise InputError("has other signals or another rate than the design.")
        return start

    def on_the_equations(self) -> Experiment:
        return replace(self.experiment, true=self._truth(self._true_plant(), self.experiment.times, "equations"))

    def expectation(self) -> Expectation:
        """What the closed loop is measured against, as far as that is known without a run."""
        plant = self.plant
        names = (*plant.states, *plant.inputs)
        rest = self._floats(plant.zero_of(names), "")
        unbounded = (-math.inf, math.inf)
        limits = self.experiment.limits
        return Expectation(
            plant.states,
            plant.inputs,
            rest,
            to_physical=self._floats(plant.at_the_point(names), "") - rest if plant.region else np.zeros(len(names)),
            region=np.array([self._possible(name) if name in plant.region else unbounded for name in names]),
            limits=np.tile(unbounded, (len(plant.inputs), 1)) if limits is None else limits,
            is_detuned=bool(self.untold),
        )

    def as_designed(self) -> Experiment | None:
        """The same signals and noise on the linear model, without limits. None where the scenario is that already."""
        experiment = self.experiment
        is_curved = self.truth == "equations" and not self.plant.model.is_linear
        is_perturbed = bool(self.untold) or experiment.noise.on_A.any()
        if not (is_curved or is_perturbed or experiment.limits is not None):
            return None
        noise = replace(experiment.noise, on_A=0 * experiment.noise.on_A)
        if noise.terms and "density" not in noise.varying:
            noise = replace(noise, terms=0, added=integrated(noise.density, self._believed, self._period))
        return replace(
            experiment, true=self._truth(self._believed, experiment.times, "linear"), limits=None, noise=noise
        )

    def _truth_kind(self, observer: ObserverDesign) -> str:
        default = "equations" if observer.follows_equations else "linear"
        kind = choose(self._options["truth"] or default, get_args(TruthKind), "truth")
        if kind == "linear" and (inside := noises_in_outputs(self.plant)):
            raise InputError(f"the linear model has no place for {text.named(inside)} in the outputs.", "truth")
        return kind

    @property
    def untold(self) -> list[str]:
        """The parameters whose true values the estimator does not know."""
        return [name for name in self._options["true_parameters"] or () if not (self.told and name in self.told.names)]

    def _require_sensor_noise(self, noise: Noise, inputs: Array) -> None:
        """A filter whose R follows an input, such as a sensor's own accuracy, cannot run where that makes it zero."""
        if "R" in noise.varying:
            variances = np.diagonal(noise.varying["R"](self._estimate[np.newaxis], inputs), axis1=1, axis2=2)
            if not (variances > 0).all(axis=1).any():
                raise DesignError("With this scenario's `inputs`, a variance in `R` is never above zero.")

    def _continuous_noise(self, noise: Noise, truth: Truth, u: Array) -> Noise:
        """On the equations it is a series, with enough terms to follow their fastest mode."""
        if not noise.has("density"):
            return noise
        plant = self.plant
        curved = self.truth == "equations" and not plant.model.is_linear
        if not (curved or "density" in noise.varying or (self.assumptions and plant.unknown_parameters)):
            return replace(noise, added=integrated(noise.density, self._true_plant(), self._period))
        assert isinstance(truth, EquationsTruth)
        return replace(noise, terms=int(min(2 + 2 * math.sqrt(truth.fastest_mode(u) * self._period), _MOST_TERMS)))

    def _spread(self) -> Spread | None:
        """Where the filter's assumptions are to hold, what the scenario does not fix starts as they say."""
        if not (self.assumptions and self._options["as_assumed"]):
            return None
        names, plant = self._observer.estimates, self.plant
        fixed = [
            *(self._options["true_parameters"] or ()),
            *(() if self._options["initial_state"] is None else plant.states),
        ]
        free = np.array([name not in fixed for name in names])
        low, high = np.array([self._possible(name) if name not in fixed else (-math.inf, math.inf) for name in names]).T
        for i, least, most in self._observer.safeguards.limits:
            low[i], high[i] = (max(low[i], least), min(high[i], most)) if free[i] else (low[i], high[i])
        return Spread(root(self.assumptions.covariance) * free[:, np.newaxis], low, high)

    def _possible(self, name: str) -> tuple[float, float]:
        """By the plant's region, or a parameter's range or sign."""
        parameter = self.plant.parameters[name] if name in self.plant.unknown_parameters else None
        if ends := parameter.range if parameter else self.plant.region.get(name):
            return read_number(ends[0], "", self.reader), read_number(ends[1], "", self.reader)
        sign = parameter.sign if parameter else "real"
        low = 0 if sign in ("positive", "nonnegative") else -math.inf
        high = 0 if sign in ("negative", "nonpositive") else math.inf
        return low, high

    def size(self, value: Any, key: str, zero: bool = True) -> float:
        number = read_number(value, key, self.reader)
        if number < 0 or (number == 0 and not zero):
            raise InputError("cannot be negative." if zero else "must be greater than zero.", key)
        return number

    def _floats(self, expressions: Array, key: str) -> Array:
        return known_floats(expressions, key, self.reader)

    def _starter_of(self, observer: ObserverDesign, precision: Precision = "float64") -> Start:
        return observer.starter_in(precision, None if observer.model.discrete else self._period)

    def _horizon(self, observer: ObserverDesign) -> float:
        loop = self._steered
        return loop_horizon(loop) if loop and loop.controller.stability().holds else horizon(observer)

    def _timing(self, observer: ObserverDesign) -> tuple[float, int]:
        period, duration, step = observer.model.seconds, self._options["duration"], self._options["time_step"]
        if period is not None and step is not None:
            raise InputError("a discrete observer runs at its own sample time.", "time_step")
        seconds = self._horizon(observer) if duration is None else self.size(duration, "duration", zero=False)
        if step is not None:
            period = self.size(step, "time_step", zero=False)
        elif period is None:
            poles = [*observer.time_scale_poles(), *(self._steered.controller.poles if self._steered else ())]
            fastest = np.abs([*poles, *np.linalg.eigvals(observer.model.floats.A), 1e-300]).max()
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

    def _truth(self, plant: Plant, times: Array, kind: str) -> Truth:
        unknowns = self._signals("disturbances"), self._signals("faults")
        start = self._true_start(plant)
        period = (
            self.reader.real(self._period)
            if self._continuous
            else self.plant.parameters.substitute(self._observer.model.period)
        )
        if kind == "linear" and not (plant.delayed or self.assumptions or self._rests_elsewhere(plant)):
            return linear_truth(plant, period, times, start, *unknowns, with_unknowns=self.with_unknowns)
        plant = plant if kind == "equations" else _linearised(plant)
        return equations_truth(plant, self.plant, period, times, start, *unknowns, with_unknowns=self.with_unknowns)

    def _true_start(self, plant: Plant) -> Array:
        """By default 1 from the operating point; or one standard deviation from a filter's estimate.

        A response to references starts at rest.
        """
        away = self._options["references"] is None
        if not self.assumptions:
            return self._state("initial_state", plant.states, self._rest(plant.states), int(away))
        drawn, order = self._options["as_assumed"], plant.order
        centre = self._estimate if drawn else self.assumptions.estimate
        deviations = np.sqrt(np.diag(self.assumptions.covariance)) * (away and not drawn)
        for i, _, high in self._observer.safeguards.limits:
            deviations[i] *= -1 if centre[i] + deviations[i] > high else 1
        start = np.concatenate(
            [self._state("initial_state", plant.states, centre[:order], deviations[:order]), centre[order:]]
        )
        for i, name in enumerate(plant.unknown_parameters, start=order):
            value = plant.parameters[name].value
            start[i] = (
                start[i]
                if value is None or (drawn and name not in (self._options["true_parameters"] or ()))
                else float(value)
            )
        return replace(self._observer.safeguards, angles={}).on_its_manifold(start)

    def _rests_elsewhere(self, true: Plant) -> bool:
        """Whether the true plant's deviations are from another operating point than the observer's."""
        return true.signals == "deviation" and point_to_dict(true) != point_to_dict(self.plant)

    def warnings(self) -> list[str]:
        """Where the simulation may not be true to the scenario."""
        names = [] if self.plant.discrete else self._abrupt_disturbances()
        abrupt = [_ABRUPT.format(text.named(names))] if names else []
        if names := [name for name in self.untold if name in self._options.get("scheduled", ())]:
            abrupt.append(
                f"The observer was not told {text.named(names)}: only a discrete one with a valid schedule can be."
            )
        return abrupt + ([_STIFF] if self.experiment.noise.terms == _MOST_TERMS else [])

    def _abrupt_disturbances(self) -> list[str]:
        abrupt = is_abrupt(self._signals("disturbances"), self.experiment.times[:-1], self._period)
        return list(itertools.compress(self.plant.disturbances, abrupt))

    def _signals(self, key: str) -> Signals:
        names = getattr(self.plant, key)
        return read_signals(
            self._options[key], key, names, self.plant.parameters, self._floats(self.plant.zero_of(names), key)
        )

    def _rest(self, names: tuple[str, ...]) -> Array:
        return self.assumptions.estimate if self.assumptions else self._floats(self.plant.zero_of(names), "")

    def _state(self, key: str, names: tuple[str, ...], rest: Array, offset: Any) -> Array:
        """Without a value, it lies `offset` from `rest`. An entry that a table leaves out lies on it."""
        if (value := self._options[key]) is None:
            return rest + offset
        with under(key):
            items = zip(per_signal(value, names, self.reader, LEFT_OUT), rest, strict=True)
            return np.array([zero if item is LEFT_OUT else read_number(item, "", self.reader) for item, zero in items])

    def _limits(self, steered: Steered | None) -> Array | None:
        """The scenario's, and within those the controller's own."""
        value = self._options["input_limits"]
        with under("input_limits"):
            given = None if value is None else self._floats(read_intervals(value, self.plant.inputs, self.reader), "")
        if steered is None or np.isinf(steered.control.limits).all():
            return given
        own = stored_within(steered.control.limits, "float64" if self._continuous else self.precision)
        return own if given is None else np.clip(own, given[:, :1], given[:, 1:])


def _linearised(plant: Plant) -> Plant:
    """With its linearisation for its equations."""
    return plant.require_linear_model().changed(origin=plant.origin._replace(equations=None))


def _rounded_down(step: float) -> float:
    """To 1, 2 or 5 times a power of ten."""
    exponent = math.floor(math.log10(step))
    return max(each for digit in (1, 2, 5) if (each := float(f"{digit}e{exponent}")) <= step * (1 + 1e-9))
