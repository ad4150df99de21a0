"""What a filter predicts with: f, h, their Jacobians and the noise, as expressions and as functions of arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.math.numeric.integration import runge_kutta
from designkit.math.numeric.vectorised import Vectorised

LONGEST_STEP = 100  # samples; it bounds the integrator's loop
STRETCH = 0.25  # by which an uneven step may lengthen the integrator's, before it takes one more
WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)  # of the classical Runge-Kutta method
NODES = (0.0, 0.5, 0.5, 1.0)
RAMP = tuple(math.sqrt(3) * (2 * node - 1) for node in NODES)  # the Legendre polynomial of degree 1, of unit power


class Model(Protocol):
    """Arrays may have a leading axis for the runs. What does not depend on them may lack it."""

    @property
    def outputs(self) -> Sequence[str]: ...

    @property
    def resting_input(self) -> Array: ...

    @property
    def feeds_through(self) -> bool: ...

    def observed(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        """The expected outputs, their Jacobian H, and the covariance R of their noise."""

    def predicted(self, x: Array, P: Array, u: Array, time_step: float | None) -> tuple[Array, Array]:
        """The state and its covariance a sample later, or `time_step` seconds later."""

    def integration_errors(self, x: Array, u: Array) -> Array:
        """For each state, as a share of how far it moves."""


@dataclass(frozen=True, eq=False)
class Transition:
    """The state's rate f, integrated in `steps`; or with no steps, the state's change over a sample.

    A is ∂f/∂x. Each column of the other matrices belongs to one independent noise of variance 1.
    """

    signals: Sequence[sp.Symbol]
    f: Array
    A: Array
    held: Array  # its effect on f, for noise that is constant over a sample
    white: Array  # the same for continuous white noise
    added: Array  # floats: what the held noises also add to the state at the sample's end
    steps: int
    readings: int  # so many of the held noises, the first, are the inputs'

    @cached_property
    def _f(self) -> Vectorised:
        return Vectorised(self.f, self.signals)

    @cached_property
    def _acting(self) -> Array:
        """The held noises that reach f."""
        return np.flatnonzero((self.held != 0).any(axis=0))

    @cached_property
    def _slopes(self) -> Vectorised:
        return Vectorised(np.hstack([self.A, self.held[:, self._acting], self.white, self.white]), self.signals)

    def rates(self, x: Array, u: Array) -> Array:
        return self._f.of_rows(x, u)

    def slopes(self, x: Array, u: Array) -> Array:
        """[A, the acting part of `held`, white, white]; one matrix for all runs where that is constant."""
        if self._constant_slopes is not None:
            return self._constant_slopes
        return self._slopes.of_rows(x, u)

    @cached_property
    def _constant_slopes(self) -> Array | None:
        if any(entry.free_symbols for matrix in (self.A, self.held, self.white) for entry in matrix.flat):
            return None
        return self._slopes.of_rows(np.zeros(len(self.signals)))

    def apply(self, x: Array, P: Array, u: Array, period: float, share: float) -> tuple[Array, Array]:
        """Over `share` of a sample. Process noise keeps its power in time, and a reading of an input its error."""
        order, acting = len(self.f), self._acting
        steps = max(1, int(self.steps * share + 1 - STRETCH))
        noise = np.zeros((order, len(acting)))
        for _ in range(steps):
            change, slopes = self._step(x, u, period * share / steps)
            F = np.eye(order) + slopes[..., :order]
            x, P = x + change, F @ P @ transposed(F)
            if len(acting):
                noise = F @ noise + slopes[..., order : order + len(acting)]
            if self.white.size:
                P = P + _outer(slopes[..., order + len(acting) :])
        added, noise = self.added * math.sqrt(share), noise / np.where(acting < self.readings, 1, math.sqrt(share))
        P = P + _outer(np.delete(added, acting, axis=1))
        return x, P + _outer(noise + added[:, acting]) if len(acting) else P

    def _step(self, x: Array, u: Array, h: float) -> tuple[Array, Array]:
        """The change of the state, and its derivatives in the state and the noises: those of the step as it is taken.

        White noise acts through its mean and its trend over the step, which is exact for a double integrator.
        """
        if not self.steps:
            return self.rates(x, u), self.slopes(x, u)
        order, count = self.white.shape
        rate, tangent, change, total = np.zeros(order), None, np.zeros(order), np.zeros(1)
        for weight, node, ramp in zip(WEIGHTS, NODES, RAMP, strict=True):
            trial = x + node * h * rate
            rate, slopes = self.rates(trial, u), self.slopes(trial, u)
            if count:
                sizes = [slopes.shape[-1] - 2 * count, count, count]
                slopes = slopes * np.repeat([1, 1 / math.sqrt(h), ramp / math.sqrt(h)], sizes)
            tangent = slopes if tangent is None else slopes + node * h * (slopes[..., :order] @ tangent)
            change, total = change + weight * h * rate, total + weight * h * tangent
        return change, total


@dataclass(frozen=True, eq=False)
class FilterModel:
    """The states include any unknown parameters. `uneven` serves other steps than the sample's, where any can be."""

    states: Sequence[sp.Symbol]
    inputs: Sequence[sp.Symbol]
    outputs: Sequence[str]
    period: float
    sampled: Transition
    uneven: Transition | None
    h: Array
    H: Array
    R: Array  # expressions, since noise on the inputs may reach the outputs
    resting_input: Array

    @cached_property
    def _outputs(self) -> list[Vectorised | Array]:
        signals = [*self.states, *self.inputs]
        return [
            Vectorised(each, signals) if any(entry.free_symbols for entry in each.flat) else each.astype(float)
            for each in (self.h, self.H, self.R)
        ]

    @cached_property
    def feeds_through(self) -> bool:
        return any(each.has(*self.inputs) for each in self.h)

    def observed(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        y, H, R = (each.of_rows(x, u) if isinstance(each, Vectorised) else each for each in self._outputs)
        return y, H, R

    def predicted(self, x: Array, P: Array, u: Array, time_step: float | None) -> tuple[Array, Array]:
        if time_step is None or time_step == self.period:
            return self.sampled.apply(x, P, u, self.period, 1.0)
        if self.uneven is None:
            raise InputError("this filter can step only by whole samples.", "time_step")
        if not 0 <= time_step <= LONGEST_STEP * self.period:
            raise InputError(f"must lie between zero and {LONGEST_STEP} sample times.", "time_step")
        return self.uneven.apply(x, P, u, self.period, time_step / self.period) if time_step else (x, P)

    def integration_errors(self, x: Array, u: Array) -> Array:
        return integration_errors(self.sampled, x, u, self.period)


def integration_errors(transition: Transition, x: Array, u: Array, period: float) -> Array:
    """At each row of x, how much twice the steps would change each state, as a share of how far the states move.

    How far a state moves is taken over all of the rows, since at one of them it may happen to rest.
    """
    if not transition.steps:
        return np.zeros_like(x)
    with np.errstate(all="ignore"):
        coarse, fine = (
            runge_kutta(lambda trial: transition.rates(trial, u), x, period, steps)
            for steps in (transition.steps, 2 * transition.steps)
        )
        moves = np.abs(fine - x)
        usual = np.median(np.nan_to_num(moves, posinf=0), axis=0)
        return np.nan_to_num(np.abs(coarse - fine) / (moves + usual + 1e-7 * np.abs(x) + 1e-300), nan=np.inf)


def transposed(matrices: Array) -> Array:
    """NumPy multiplies stacks of matrices several times faster where they lie in order."""
    return np.ascontiguousarray(matrices.mT)


def _outer(columns: Array) -> Array:
    return columns @ transposed(columns)
