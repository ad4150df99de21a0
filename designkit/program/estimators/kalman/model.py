"""What a Kalman filter predicts with, and what it believes of the noise and of its start."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from designkit.core.aliases import Array
from designkit.program.equations import Dynamics, Point
from designkit.program.graph.code import Code
from designkit.program.integration import Limits

LARGEST_UNROLLED = 12  # states; the code grows as their cube


@dataclass(frozen=True, eq=False)
class Assumptions:
    """Floats, in physical values. Covariances are those of one sample, unless the process noise is `white`.

    Where a field's entries use any symbol, `written` has their expressions by its name. In a `FilterModel` it has only
    those of Q, R and `input_noise` that follow the signals or the free parameters.
    """

    estimate: Array
    covariance: Array
    Q: Array  # of the noise through each of G's columns, and then of that on each estimate
    white: bool  # whether Q is the spectral density of continuous noise
    R: Array
    input_noise: Array  # the covariance of the error with which the inputs are read
    every: Array  # for each output, the samples from one measurement to the next
    written: Mapping[str, Array] = field(default_factory=dict)
    following: tuple[str, ...] = ()  # the noises that use a state or an input; their floats are those at the start

    def entries(self, name: str) -> Array:
        """Those of Q, R or `input_noise`: expressions where it follows the signals, and otherwise floats."""
        return self.written[name] if name in self.following else getattr(self, name)


class ExactStep(NamedTuple):
    """Where f = A x + g(u), a sample changes the state by exactly (Φ - I) x + Ψ g(u), with Ψ = ∫ exp(At) dt."""

    change: Array  # Φ - I
    Psi: Array
    noise: Array  # the covariance that white noise adds over a sample


@dataclass(frozen=True, eq=False)
class FilterModel:
    """A continuous model is integrated in so many `steps` a sample, unless a whole sample has an `exact` step.

    With no steps, it can predict only by whole samples. The integrator's trial states stay within the `domain`.
    """

    dynamics: Dynamics
    assumptions: Assumptions
    period: float
    resting_input: Array
    steps: int = 0
    exact: ExactStep | None = None
    domain: Limits = ()

    @property
    def order(self) -> int:
        return len(self.assumptions.estimate)

    @property
    def has_noisy_inputs(self) -> bool:
        return bool(self.assumptions.input_noise.any()) or "input_noise" in self.assumptions.written

    def noise(self, code: Code, name: str, at: Point) -> Array:
        """The covariance Q, R or `input_noise` at this point."""
        written = self.assumptions.written.get(name)
        return getattr(self.assumptions, name) if written is None else self.dynamics.evaluate(code, written, at)
