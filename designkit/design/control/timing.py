"""A loop's delays: the inputs that it has sent and that have yet to act, and the prediction across them.

A delay may stand anywhere in a loop, so all of it is moved to the inputs: their own, the longest of the outputs', and
the computing delay. The state x is then the one that the latest readings tell of. `past` holds the inputs sent so far,
the latest first.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from flint import fmpq

from designkit.core.aliases import Array
from designkit.math.arithmetic import balls, linear, taylor
from designkit.model.delays import in_samples
from designkit.model.linear_system import LinearSystem
from designkit.model.sampling import DesignModel, hold

Flow = Callable[[Any], Array]
"""[Φ Γ] over so many samples."""


@dataclass(frozen=True, eq=False)
class Timing:
    """`order` counts the states that are no biases. Raises DesignError where a delay lacks a value.

    A sampled loop reads its sensors while the previous input still acts, unless it is taken as `simultaneous`.
    """

    model: DesignModel
    order: int
    computing_delay: int
    simultaneous: bool = False

    @property
    def is_delayed(self) -> bool:
        return self.model.plant.delayed or self.computing_delay > 0

    @property
    def inputs(self) -> int:
        return len(self.model.plant.inputs)

    @property
    def expressions(self) -> list[sp.Expr]:
        """All that the delays in samples are made of."""
        plant = self.model.plant
        return [*plant.input_delay, *plant.output_delay, self.model.period] if plant.delayed else []

    @cached_property
    def written(self) -> list[sp.Expr]:
        """Each input's whole delay in samples, in the parameters."""
        plant = self.model.plant
        if not plant.delayed:
            return [sp.Integer(self.computing_delay)] * self.inputs
        return [(delay + self.slowest) / self.model.period + self.computing_delay for delay in plant.input_delay]

    @property
    def slowest(self) -> sp.Expr:
        """The longest of the outputs' delays, in seconds."""
        samples = in_samples(self.model)[1]
        return self.model.plant.output_delay[samples.index(max(samples))]

    @cached_property
    def delays(self) -> list[sp.Expr]:
        """The same at the given values."""
        return [self.model.plant.parameters.substitute(delay) for delay in self.written]

    @property
    def are_equal(self) -> bool:
        """Whether the prediction covers the whole delay of every input."""
        return len(set(self.delays)) == 1

    @cached_property
    def measured(self) -> list[int]:
        """For each input, how many samples ago the one was sent that acts while the sensors are read."""
        plant = self.model.plant
        least = int(self.model.discrete and not self.simultaneous and bool(np.any(plant.system.D != 0)))
        return [max(int(sp.ceiling(delay)), least) for delay in self.delays]

    @property
    def depth(self) -> int:
        """For how many samples the inputs are remembered."""
        return max(self.measured)

    @property
    def remembered(self) -> int:
        """The number of entries of `past`."""
        return self.depth * self.inputs

    def _flow(self, system: LinearSystem, point: balls.Point) -> Flow:
        order, plant = self.order, self.model.plant
        step = np.hstack([system.A[:order, :order], system.B[:order]])
        unit = linear.identity(step.shape[1])

        @functools.cache
        def over_fraction(samples: fmpq) -> Array:
            if samples == 0:
                return unit[:order]
            if samples.q == 1:
                return linear.power(np.vstack([step, unit[order:]]), int(samples))[:order]
            return over_any(samples)

        def over_any(samples: Any) -> Array:
            rates = balls.evaluate_array(np.hstack([plant.system.A[:order, :order], plant.system.B[:order]]), point)
            return hold(rates, samples * balls.evaluate(self.model.sample_time, point))

        return lambda samples: over_fraction(samples) if isinstance(samples, fmpq) else over_any(samples)

    def _effects(self, flow: Flow, delays: Sequence[Any], horizon: Any, depth: int) -> Array:
        """What this sample's inputs, and then those of `past`, add to the state within so many samples."""
        effects = linear.zeros(self.order, depth + 1, self.inputs)
        for column, delay in enumerate(delays):
            remaining = [horizon * taylor.clamped((horizon - delay + age - 1) / horizon) for age in range(depth + 2)]
            totals = [flow(samples)[:, self.order + column] for samples in remaining]
            for age in range(depth + 1):
                both = remaining[age : age + 2]
                if not (all(isinstance(samples, fmpq) for samples in both) and both[0] == both[1]):
                    effects[:, age, column] = totals[age + 1] - totals[age]
        return effects.reshape(self.order, -1)

    def true_plant(
        self, system: LinearSystem, point: balls.Point, depth: int, delays: Sequence[Any] | None = None
    ) -> LinearSystem:
        """The plant at a point, where it has this `system`. Its state is [x; past], and its output [past; y]."""
        order, inputs = self.order, self.inputs
        if not depth:
            return system._replace(A=system.A[:order, :order], B=system.B[:order], C=system.C[:, :order])
        delays = delays or [balls.evaluate(delay, point) for delay in self.written]
        effects = self._effects(self._flow(system, point), delays, fmpq(1), depth)
        size = inputs * depth
        shift = linear.identity(inputs + size)[:size]
        read = self.spread(system.D, self.measured, depth)
        beside = linear.zeros(size, order)
        return LinearSystem(
            np.block([[system.A[:order, :order], effects[:, inputs:]], [beside, shift[:, inputs:]]]),
            np.vstack([effects[:, :inputs], shift[:, :inputs]]),
            np.block([[beside, linear.identity(size)], [system.C[:, :order], read[:, inputs:]]]),
            np.vstack([linear.zeros(size, inputs), read[:, :inputs]]),
            linear.zeros(order + size, 0),
        )

    def spread(self, matrix: Array, ages: Sequence[int], depth: int) -> Array:
        """A matrix on the inputs as one on [u; past], where each input is taken from so many samples ago."""
        wide = linear.zeros(len(matrix), self.inputs * (depth + 1))
        wide[:, [age * self.inputs + column for column, age in enumerate(ages)]] = matrix
        return wide

    def as_observed(self, system: LinearSystem, early: Array | None, depth: int) -> LinearSystem:
        """An observer's model with the inputs [u; past]. `early` is the part of B that the older input takes."""
        newer = [int(sp.floor(delay)) for delay in self.delays]
        older = [int(sp.ceiling(delay)) for delay in self.delays]
        B = self.spread(system.B, newer, depth)
        if early is not None:
            B = B - self.spread(early, newer, depth) + self.spread(early, older, depth)
        return system._replace(B=B, D=self.spread(system.D, self.measured, depth))

    def prediction(self, system: LinearSystem, point: balls.Point, summed: Array) -> Array:
        """From [x; past] to the state at which this sample's input begins to act, and to what the integrators lack.

        `summed` holds T C for the integrated signals. The integrators see x, while the gain was designed for a sum of
        the predicted p. The rows s make up the difference, since they obey s⁺ - s = T C (p - x).
        """
        order, inputs, depth = self.order, self.inputs, self.depth
        flow = self._flow(system, point)
        delays = [balls.evaluate(delay, point) for delay in self.delays]
        horizon = balls.evaluate(min(self.delays), point)
        if horizon == 0:
            unit = linear.identity(order + inputs * depth)
            return np.vstack([unit[:order], linear.zeros(len(summed), len(unit))])
        on_past = self._effects(flow, delays, horizon, depth)[:, inputs:]
        state = np.hstack([flow(horizon)[:, :order], on_past])
        if not len(summed):
            return state
        on_state = linear.multiply(summed, self._summed_flow(flow, point, horizon))
        steps = linear.multiply(on_state, self._effects(flow, delays, fmpq(1), depth)[:, inputs:])
        changes = (steps - linear.multiply(summed, on_past)).reshape(len(summed), depth, inputs)
        from_here_on = np.cumsum(changes[:, ::-1], axis=1)[:, ::-1]
        return np.vstack([state, np.hstack([on_state, from_here_on.reshape(len(summed), -1)])])

    def _summed_flow(self, flow: Flow, point: balls.Point, samples: Any) -> Array:
        """I + Φ + Φ² + ... for so many samples. For a fraction of one it is Ψ(t) Ψ(T)⁻¹, with Ψ = ∫ exp(At) dt."""
        order = self.order
        if isinstance(samples, fmpq) and samples.q == 1:
            return np.sum([flow(fmpq(power))[:, :order] for power in range(int(samples))], axis=0)
        A = balls.evaluate_array(self.model.plant.system.A[:order, :order], point)
        period = balls.evaluate(self.model.sample_time, point)
        part, whole = (hold(np.hstack([A, linear.identity(order)]), time * period)[:, order:] for time in (samples, 1))
        return linear.solve(whole, part)
