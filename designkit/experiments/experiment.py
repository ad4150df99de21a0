"""The true plant with its inputs and noise, and the loop that runs an estimator against it."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.experiments.noise import Noise
from designkit.experiments.response import Expectation
from designkit.experiments.truth.true_plant import RunningPlant, Truth
from designkit.model.offsets import Offsets
from designkit.program.control import Control
from designkit.program.estimator import Estimator
from designkit.program.machine import Machine
from designkit.program.running import RunningProgram
from designkit.program.safeguards import Safeguards, wrapped


class Sample(NamedTuple):
    """One instant, with a row for each run."""

    states: Array
    estimates: Array
    inputs: Array
    tracked: Array  # the signals that follow references, without their noise


class Steered(NamedTuple):
    """A loop whose estimator's own program computes the inputs."""

    control: Control
    references: Array  # a row for each sample
    resting_input: Array


@dataclass(frozen=True, eq=False)
class Experiment:
    """Everything is per sample."""

    true: Truth
    nominal: Truth  # the same signals on the plant as it is modelled
    offsets: Offsets | None  # of the linear model
    period: float
    inputs: Array  # a row for each sample
    feedback: Array | None
    limits: Array | None
    initial_estimate: Array
    noise: Noise
    every: int
    output_periods: Array  # within that, the samples from one measurement of each output to the next
    geometry: Safeguards  # which states are angles, or have unit length
    predicts: bool  # whether a sample's estimate is made before its measurement, as in the predictor form
    uses_first: bool  # the current form does not: its initial estimate is that of the first sample
    expected: Expectation | None = None  # what a closed loop is measured against
    steered: Steered | None = None  # in place of `feedback`

    @property
    def is_closed(self) -> bool:
        return self.feedback is not None or self.steered is not None

    @property
    def times(self) -> Array:
        return self.period * np.arange(len(self.inputs))

    @cached_property
    def first_state(self) -> Array:
        """What is to be estimated at the start."""
        return self.true.begin(1).estimated(0, self.inputs[:1])[0]

    @property
    def start_error(self) -> float:
        """Zero where the start is drawn at random."""
        error = wrapped(self.first_state - self.initial_estimate[: len(self.first_state)], self.geometry.angles)
        return 0.0 if self.noise.start else float(np.linalg.norm(error))

    def ideal(self) -> "Experiment":
        """The same start, with no noise and a perfect model."""
        return replace(self, true=self.nominal, noise=self.noise.silenced())

    def run(self, plant: RunningPlant, estimator: Estimator, seed: tuple[int, ...]) -> Iterator[Sample]:
        """The noise depends only on the seed and the number of runs, so every estimator meets the same."""
        runs, order, noise = len(plant.state), len(self.noise.on_A), self.noise
        held, sensors, jitter, continuous, inputs, starts, inner = map(
            np.random.default_rng, np.random.SeedSequence(seed).spawn(7)
        )
        disturb = self._process(runs, held, jitter, continuous)
        sensor_noise, input_noise = self._noise(sensors, "R", runs), self._noise(inputs, "on_inputs", runs)
        inner_noise = self._noise(inner, "Q", runs) if noise.in_outputs else None
        if isinstance(machine := getattr(estimator, "machine", None), Machine):
            machine.repeats = len(self.inputs)
        if noise.start:
            plant.state = noise.start.drawn(plant.state, starts)
        x0, u0 = self.offsets[:2] if self.offsets else (np.zeros(order), np.zeros(self.inputs.shape[1]))
        u, origin = np.tile(self.steered.resting_input if self.steered else u0, (runs, 1)), x0[:order]
        if noise.start:  # a filter's first belief is about the time of its first reading, which a delay makes earlier
            for k in range(-plant.lead, 0):
                disturb(plant, k, u, origin)
        computing = deque([u] * (self.steered.control.computing_delay if self.steered else 0))
        for k, demand in enumerate(self.inputs):
            # In a closed loop the sensors are read before the new input is applied.
            u = u if self.is_closed else np.full(u.shape, self._limited(demand))
            u = computing[0] if computing else u
            outputs = plant.outputs(k, u, inner_noise(plant, u) if inner_noise else None)
            y = outputs + sensor_noise(plant, u) if sensor_noise else outputs
            prediction = estimator.estimate if self.predicts else None
            misread = input_noise(plant, u) if input_noise else 0.0
            corrected = estimator.correct(self._due(k, y), u + misread)
            estimate = self._whole(corrected if prediction is None else prediction)
            if self.steered:
                u = self._commanded(estimator, k)
            elif self.feedback is not None:
                u = self._limited(demand - (estimate[:, :order] - origin) @ self.feedback.T)
            computing.append(u)
            acting = computing.popleft()
            true = plant.estimated(k, acting)
            if self.geometry.angles:
                true = estimate + wrapped(true - estimate, self.geometry.angles)
            yield Sample(true, estimate, u, self._tracked(k, outputs, true))
            estimator.predict(u + misread)
            disturb(plant, k, acting, origin)

    def _commanded(self, estimator: Estimator, k: int) -> Array:
        assert self.steered is not None and isinstance(estimator, RunningProgram)
        added, unlimited = self.inputs[k] - self.steered.resting_input, np.array(int(self.limits is None))
        command = estimator.call(estimator.machine.calls.command, self.steered.references[k], added, unlimited)
        return self._limited(command["u"])

    def _tracked(self, k: int, outputs: Array, states: Array) -> Array:
        """An angle is given within half a turn of its reference."""
        if not (self.steered and self.steered.control.tracked):
            return outputs[:, :0]
        signals, references = self.steered.control.tracked, self.steered.references[k]
        values = np.column_stack([(outputs if signal.is_output else states)[:, signal.place] for signal in signals])
        turns = {index: signal.turn for index, signal in enumerate(signals) if signal.turn}
        return references + wrapped(values - references, turns)

    def _due(self, k: int, y: Array) -> Array | None:
        if k % self.every or not (k or self.uses_first):
            return None
        return np.where(k % self.output_periods, np.nan, y) if self.output_periods.max() > 1 else y

    def _whole(self, estimate: Array) -> Array:
        """A baseline that does not estimate the design's parameters keeps their first guess."""
        count = len(self.first_state)
        if estimate.shape[1] >= count:
            return estimate[:, :count]
        return np.hstack([estimate, np.tile(self.initial_estimate[estimate.shape[1] : count], (len(estimate), 1))])

    def _process(
        self, runs: int, held: np.random.Generator, jitter: np.random.Generator, continuous: np.random.Generator
    ) -> Callable[[RunningPlant, int, Array, Array], None]:
        """What advances the plant by a sample, with its noise."""
        noise, order, jittered = self.noise, len(self.noise.on_A), self.noise.on_A.any()
        process, added = self._noise(held, "Q", runs), self._noise(continuous, "added", runs)
        if noise.terms:
            process = self._noise(continuous, "density", noise.terms, runs)

        def advance(plant: RunningPlant, k: int, u: Array, origin: Array) -> None:
            before = plant.state[:, :order]
            plant.advance(k, u, process(plant, u) if process else None)
            if added:
                plant.state = plant.state + added(plant, u)
            if jittered:
                change = np.einsum("rij,rj->ri", noise.on_A * self._draw(jitter, (runs, order, order)), before - origin)
                plant.state = plant.state + np.pad(change, [(0, 0), (0, plant.state.shape[1] - order)])

        return advance

    def _noise(
        self, generator: np.random.Generator, name: str, *shape: int
    ) -> Callable[[RunningPlant, Array], Array] | None:
        """What draws the noise of this field, for a plant and its inputs. A density gives its mean over a sample."""
        if not self.noise.has(name):
            return None
        covariance, duration = getattr(self.noise, name), self.period if name == "density" else 1
        draw = partial(self._draw, generator, (*shape, len(covariance)))
        if varying := self.noise.varying.get(name):
            return lambda plant, u: varying.shaped(draw(), plant.state, u) / duration**0.5
        root = np.ascontiguousarray(_root(covariance / duration).T)
        return lambda plant, u: draw() @ root

    def _limited(self, u: Array) -> Array:
        return u if self.limits is None else np.clip(u, self.limits[:, 0], self.limits[:, 1])

    def _draw(self, generator: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """Independent numbers of mean 0 and variance 1."""
        return generator.uniform(-(3**0.5), 3**0.5, shape) if self.noise.uniform else generator.standard_normal(shape)


def _root(covariance: Array) -> Array:
    """The symmetric square root, which is diagonal where the covariance is."""
    variances, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
