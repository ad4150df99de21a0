"""A scenario's noise: on the process, the sensors, the inputs and the start."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, cast

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError, choose
from designkit.design.observer_design import ObserverDesign
from designkit.design.setting import known_floats
from designkit.experiments.varying_noise import VaryingCovariance
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import balls
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel, integrated_noise
from designkit.model.unheard import noises_in_outputs
from designkit.synthesis.filtering.covariances import covariance_at, read_covariance, read_process_noise

_REDRAWS = 50
_FIELDS = {"Q": "Q", "Q_density": "density", "R": "R", "input_noise": "on_inputs"}


class Spread(NamedTuple):
    """A normal distribution of true starts, with the covariance root rootᵀ, cut off at `low` and `high`."""

    root: Array
    low: Array
    high: Array

    def drawn(self, means: Array, generator: np.random.Generator) -> Array:
        found, outside = means, cast(Array, np.ones(len(means), bool))
        for _ in range(_REDRAWS):
            tried = means + generator.standard_normal((len(means), self.root.shape[1])) @ self.root.T
            found = np.where(outside[:, np.newaxis], tried, found)
            outside = np.asarray(((found < self.low) | (found > self.high)).any(axis=1))
            if not outside.any():
                break
        return np.where(outside[:, np.newaxis], means, found)


@dataclass(frozen=True, eq=False)
class Noise:
    """Covariances per sample. Q is held through G; beside a filter, it goes on to what is added to each estimate.

    Continuous process noise has a `density` instead, of the same layout. A linear plant takes its exact effect, which
    is `added` to the state. The equations take the noise itself, as a series of so many `terms` over each sample.
    """

    Q: Array
    density: Array
    R: Array
    on_inputs: Array
    on_A: Array  # the standard deviation of each entry of ΔA
    uniform: bool
    added: Array
    terms: int = 0
    start: Spread | None = None
    varying: Mapping[str, VaryingCovariance] = field(default_factory=dict)  # in place of the fields of these names
    in_outputs: bool = False  # whether some disturbances of Q act in the measurements

    def __bool__(self) -> bool:
        return any(map(self.has, ("Q", "density", "R", "on_inputs", "on_A"))) or bool(self.start)

    def has(self, name: str) -> bool:
        """Whether the field of this name makes any noise."""
        return name in self.varying or bool(getattr(self, name).any())

    def silenced(self) -> Self:
        zeros: dict[str, Any] = {name: 0 * each for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **zeros, terms=0, start=None, varying={})


class NoiseReader:
    """For a continuous observer, Q, R and the square of `model_noise` are spectral densities, as in its design."""

    def __init__(self, observer: ObserverDesign, period: float, reader: Reader) -> None:
        self._observer, self._plant, self._period, self._reader = observer, observer.plant, period, reader
        self._continuous = not observer.model.discrete

    def read(self, options: Mapping[str, Any], told: Plant) -> Noise:
        """What the scenario does not give is zero, or `as_assumed` by the filter, whose plant is the `told` one."""
        plant, assumed = self._plant, self._observer.assumptions
        if not isinstance(options["as_assumed"], bool) or (options["as_assumed"] and assumed is None):
            raise InputError(
                "can be true only for a filter that keeps a covariance, and is otherwise false.", "as_assumed"
            )
        for letter in "QR":
            if options[f"{letter}_density"] is not None and self._covariance(letter, options[letter]).any():
                raise InputError(f"cannot be combined with `{letter}`; give one of them.", f"{letter}_density")
        if options["Q_density"] is not None and (plant.discrete or plant.descriptor is not None):
            raise InputError("needs a continuous plant with an invertible E. Give `Q`, per sample.", "Q_density")
        found = {
            key: self._covariance(key, options[key]) for key in ("Q", "Q_density", "R", "R_density", "input_noise")
        }
        every = assumed.every if assumed else np.full(len(plant.outputs), self._observer.measure_every)
        found["R"] = found["R"] + found["R_density"] / (self._period * np.sqrt(np.outer(every, every)))
        varying = {}
        if assumed and options["as_assumed"]:
            given = {key.removesuffix("_density") for key in found if options[key] is not None}
            for name in sorted({"Q", "R", "input_noise"} - given):
                key, written = "Q_density" if name == "Q" and assumed.white else name, assumed.written.get(name)
                is_moved = written is not None and told is not plant and name not in assumed.following
                found[key] = (
                    covariance_at(assumed.written[name], told, assumed.estimate) if is_moved else getattr(assumed, name)
                )
                if name in assumed.following:
                    matrix = balls.each(told.parameters.substitute, assumed.written[name])
                    varying[_FIELDS[key]] = VaryingCovariance(matrix, plant.model.states, plant.model.inputs)
        inside = [plant.disturbances.index(name) for name in noises_in_outputs(plant)]
        if found["Q_density"][inside].any():
            raise InputError("is continuous white noise, which has no value in a measurement. Give `Q`.", "Q_density")
        uniform = choose(options["noise"], ("gaussian", "uniform"), "noise") == "uniform"
        on_A, nothing = self._on_A(options["model_noise"]), np.zeros((plant.order, plant.order))
        noise = Noise(found["Q"], found["Q_density"], found["R"], found["input_noise"], on_A, uniform, nothing)
        return replace(noise, varying=varying, in_outputs=bool(inside))

    def _covariance(self, key: str, value: Any) -> Array:
        plant, value = self._plant, 0 if value is None else value
        if key == "Q":
            return self.process(value)
        if key == "R":
            return self.sensors(value)
        if key == "Q_density":
            return self._process(value, key)
        names = plant.outputs if key == "R_density" else plant.inputs
        if not names and not (np.ndim(value) == 0 and value == 0):
            raise InputError("the plant has no inputs.", key)
        return read_covariance(value, key, names, self._reader) if names else np.zeros((0, 0))

    def _process(self, value: Any, key: str) -> Array:
        plant = self._plant
        if self._observer.assumptions:
            return read_process_noise(value, key, plant, self._observer.estimates, self._reader)
        return read_covariance(value, key, plant.noise_inlets or plant.states, self._reader)

    def process(self, value: Any) -> Array:
        return self._process(value, "Q") * self._period ** ((-1 if self._plant.noise_inlets else 1) * self._continuous)

    def sensors(self, value: Any) -> Array:
        return read_covariance(value, "R", self._plant.outputs, self._reader) / self._period**self._continuous

    def _on_A(self, value: Any) -> Array:
        order = self._plant.order
        if not self._reader.is_matrix(value):
            value = [[value] * order] * order
        deviations = known_floats(self._reader.matrix(value, "model_noise", order, order), "model_noise", self._reader)
        if (deviations < 0).any():
            raise InputError("a standard deviation cannot be negative.", "model_noise")
        return deviations * math.sqrt(self._period) ** self._continuous


def on_the_states(covariance: Array, G: Array) -> Array:
    """The effect on a linear model's states of process noise in either layout."""
    inlets = np.hstack([G, np.eye(len(G), len(covariance) - G.shape[1])])
    return inlets @ covariance @ inlets.T


def integrated(density: Array, plant: Plant, period: float) -> Array:
    """The covariance that continuous noise adds to the linear model's state over a sample."""
    if not density.any():
        return np.zeros((plant.order, plant.order))
    A, _, _, _, G = DesignModel(plant, None).floats
    exact = [balls.from_floats(each) for each in (A, on_the_states(density, G), np.array(period))]
    return balls.rounded(lambda: integrated_noise(exact[0], exact[1], exact[2][()]))
