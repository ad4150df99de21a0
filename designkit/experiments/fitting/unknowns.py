"""What a fit searches for, and the coordinates in which it searches."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.core.parameters import Parameter

Kind = Literal["parameter", "variance", "start", "error"]
"""A `variance` acts only on the noise. An `error` is the mean square by which a free run misses an output."""

_FARTHEST = 60.0  # in the logarithm, from the first guess, so that nothing overflows


class Unknown(NamedTuple):
    """With a `sign` of 1 or -1, the search is in the logarithm of its size."""

    name: str
    kind: Kind
    guess: float
    sign: int = 0
    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def of(cls, parameter: Parameter, kind: Kind, is_a_size: bool) -> "Unknown":
        """One that `is_a_size` of a noise stays positive, whether or not it is declared so."""
        assert parameter.value is not None
        guess = float(parameter.value)
        sign = 1 if is_a_size and guess > 0 else {"positive": 1, "negative": -1}.get(parameter.sign, 0)
        by_sign = {"nonnegative": (0.0, math.inf), "nonpositive": (-math.inf, 0.0)}
        low, high = map(float, parameter.range or by_sign.get(parameter.sign, (-math.inf, math.inf)))
        return cls(parameter.symbol.name, kind, guess, sign, low, high)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """A point z has log(value / guess) for an unknown with a sign, and otherwise its change over the guess's size.

    So the first guess is the origin, and 1 is a large step.
    """

    unknowns: tuple[Unknown, ...]

    def __len__(self) -> int:
        return len(self.unknowns)

    def of_kind(self, *kinds: Kind) -> Array:
        return np.array([unknown.kind in kinds for unknown in self.unknowns], bool)

    @cached_property
    def guesses(self) -> Array:
        return np.array([unknown.guess for unknown in self.unknowns])

    @cached_property
    def logarithmic(self) -> Array:
        return np.array([unknown.sign != 0 for unknown in self.unknowns], bool)

    @cached_property
    def _sizes(self) -> Array:
        return np.where(self.guesses != 0, np.abs(self.guesses), 1.0)

    def values(self, z: Array) -> Array:
        factors = np.exp(np.where(self.logarithmic, z, 0.0))
        return np.where(self.logarithmic, self.guesses * factors, self.guesses + self._sizes * z)

    def slopes(self, z: Array) -> Array:
        """Of each value, in its coordinate."""
        return np.where(self.logarithmic, self.values(z), self._sizes)

    def point(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            logarithms = np.log(np.maximum(values / self.guesses, 0)).clip(-_FARTHEST, _FARTHEST)
            return np.where(self.logarithmic, logarithms, (values - self.guesses) / self._sizes)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        ends = self.point(np.array([[unknown.low, unknown.high] for unknown in self.unknowns]).reshape(-1, 2).T)
        return ends.min(axis=0), ends.max(axis=0)

    def longest_steps(self, z: Array) -> Array:
        """A start, or a parameter that is guessed to be zero, has no scale to limit its step by."""
        is_free = self.of_kind("start") | (self.guesses == 0)
        linear = np.where(is_free, np.inf, np.maximum(np.abs(self.values(z)) / self._sizes, 0.5))
        return np.where(self.logarithmic, np.where(self.of_kind("variance", "error"), 2.5, 1.0), linear)
