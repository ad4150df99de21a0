"""Searches for the certificates of `proofs.saturation`, in floating point."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from designkit.core.aliases import Array
from designkit.math.numeric import lmi
from designkit.math.numeric.semidefinite import minimise
from designkit.math.proofs.saturation import Saturated, Sector, decrease

LARGEST = 16  # states, for the solver
_SLACKS = (1e-4, 1e-2)  # the share of the slowest decay that a certificate keeps for rounding
_WIDEST = 1e6  # the most by which W exceeds that of the start, so that the optimum is finite


@dataclass(frozen=True, eq=False)
class SectorSearch:
    """The solver works in coordinates in which the loop's own Lyapunov function is |x|², and K's rows have norm 1."""

    loop: Saturated
    discrete: bool

    @cached_property
    def _weight(self) -> Array:
        increment = self.loop.increment
        weight = lmi.own_weight(lmi.as_continuous(increment) if self.discrete else increment)
        if weight is None:
            raise np.linalg.LinAlgError("no Lyapunov function was found")
        return weight

    @cached_property
    def _rates(self) -> tuple[float, float]:
        """The unit of time, between the slowest pole and the fastest; and the slowest decay in that unit."""
        poles = np.linalg.eigvals(self.loop.increment)
        decays = 1 - np.abs(1 + poles) if self.discrete else -poles.real
        rate = float(np.sqrt(np.abs(poles).min() * np.abs(poles).max()))
        return rate, float(decays.min()) / rate

    @cached_property
    def _sizes(self) -> Array:
        sizes = np.linalg.norm(self.loop.K @ np.linalg.inv(self._weight), axis=1)
        return np.where(sizes > 0, sizes, 1)

    @cached_property
    def _scaled(self) -> Saturated:
        T, inverse, rate = self._weight, np.linalg.inv(self._weight), self._rates[0]
        increment, B, K = self.loop
        return Saturated(T @ increment @ inverse / rate, T @ B * self._sizes / rate, K @ inverse / self._sizes[:, None])

    def _unscaled(self, W: Array, S: Array, Y: Array | None, radius: float = 1.0) -> Sector:
        inverse, sizes = np.linalg.inv(self._weight) * radius, self._sizes * radius
        W = inverse @ W @ inverse.T
        Y = None if Y is None else sizes[:, None] * Y @ inverse.T
        return Sector((W + W.T) / 2, S.ravel() * sizes**2 / self._rates[0], Y)

    def _falls(self, W: Array, S: Array, Y: Array, slack: float) -> Array:
        """`decrease`, with room to spare. S is a stack of rows."""
        rate, slowest = self._rates
        diagonal = S * np.eye(S.shape[-1])
        blocks = decrease(self._scaled, W, diagonal, Y, np.sqrt(rate) * self.discrete)
        order, inputs = self._scaled.B.shape
        blocks[:, :order, :order] -= slack * slowest * W
        blocks[:, order : order + inputs, order : order + inputs] -= slack * diagonal
        return blocks

    def everywhere(self) -> Iterator[Sector]:
        order, inputs = self._scaled.B.shape

        def program(W: Array, S: Array) -> tuple[Array, list[Array]]:
            falls = self._falls(W, S, self._scaled.K @ W, _SLACKS[1])
            return np.trace(W, axis1=1, axis2=2), [falls, W - np.eye(order)]

        if order <= LARGEST and (found := minimise(program, [(order, None), (1, inputs)])):
            yield self._unscaled(found[0], found[1], None)

    def along(self, axes: Sequence[int], room: Array) -> Iterator[Sector]:
        """Ever more cautious sets that reach far along these axes, and last one in which no limit is met."""
        order, inputs = self._scaled.B.shape
        radius = float((room / self._sizes).min())
        limits = room / self._sizes / radius
        directions = self._weight[:, axes] / np.linalg.norm(self._weight[:, axes], axis=0)
        for slack in _SLACKS if order <= LARGEST else ():

            def program(W: Array, S: Array, Y: Array, t: Array, slack: float = slack) -> tuple[Array, list[Array]]:
                """The set holds each direction's multiple √t."""
                blocks = [self._falls(W, S, Y, slack), _WIDEST * np.eye(order) - W, W - slack * np.eye(order)]
                for row, limit in enumerate(limits):
                    left = (self._scaled.K @ W - Y)[:, [row]] / limit
                    blocks.append(np.block([[W, left.mT], [left, np.full((len(W), 1, 1), 1 - slack)]]))
                blocks += [W - t * np.outer(direction, direction) for direction in directions.T]
                return -t[:, 0, 0], blocks

            if found := minimise(program, [(order, None), (1, inputs), (inputs, order), (1, 1)]):
                yield self._unscaled(found[0], found[1], found[2], radius)
        yield self._unsaturated(radius)

    def _unsaturated(self, radius: float) -> Sector:
        """The unit ball, in which G = 0. Then any multiplier serves that is small enough."""
        order, inputs = self._scaled.B.shape
        unit, zero = np.eye(order)[np.newaxis], np.zeros((1, inputs, order))
        with warnings.catch_warnings(action="ignore"):
            multipliers = (np.full((1, 1, inputs), 10.0**-power) for power in range(40))
            S = next((S for S in multipliers if _is_definite(self._falls(unit, 2 * S, zero, 0)[0])), np.ones(inputs))
        return self._unscaled(unit[0], S, zero[0], radius * (1 - _SLACKS[0]))


def _is_definite(matrix: Array) -> bool:
    try:
        scipy.linalg.cholesky(matrix)
    except ValueError:
        return False
    return True
