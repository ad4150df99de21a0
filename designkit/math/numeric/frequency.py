"""Frequency responses of a feedback loop, and its gain and phase margins."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from designkit.core.aliases import Array

_LARGEST_SOLVED_AT_EACH_POINT = 16
_WORST_EIGENVECTORS = 1e5  # their condition number
_POINTS_AT_ONCE = 1000
_DECADES = 4  # beyond the open loop's poles, in which margins are sought
_MOST_CROSSINGS = 16  # of each kind that are refined: a structure with many modes has thousands


class Realization(NamedTuple):
    """A state-space system: q' = A q + B v and w = C q + D v."""

    A: Array
    B: Array
    C: Array
    D: Array

    def response(self, points: Array) -> Array:
        """C (sI - A)⁻¹ B + D at each point."""
        pencils = points[:, np.newaxis, np.newaxis] * np.eye(len(self.A)) - self.A
        return self.C @ np.linalg.solve(pencils, np.broadcast_to(self.B, (len(points), *self.B.shape))) + self.D


def _responder(system: Realization) -> Callable[[Array], Array]:
    """Its `response`. A large system is first made diagonal, or else triangular, so that each point is cheap."""
    if len(system.A) <= _LARGEST_SOLVED_AT_EACH_POINT:
        return system.response
    with np.errstate(invalid="ignore"):  # SciPy casts large scales to integers that it does not use
        A, (scale, _) = scipy.linalg.matrix_balance(system.A, permute=False, separate=True)
    B, C = system.B / scale[:, np.newaxis], system.C * scale
    poles, vectors = np.linalg.eig(A)
    if np.linalg.cond(vectors) < _WORST_EIGENVECTORS:
        residues = np.einsum("ik,kj->kij", C @ vectors, np.linalg.solve(vectors, B))
        return lambda points: np.tensordot(1 / (points[:, np.newaxis] - poles), residues, 1) + system.D
    triangle, basis = scipy.linalg.schur(A, output="complex")
    B, C, pencil = basis.conj().T @ B, C @ basis, np.asfortranarray(-triangle)

    def at(point: complex) -> Array:
        np.fill_diagonal(pencil, point - triangle.diagonal())
        return C @ scipy.linalg.solve_triangular(pencil, B, check_finite=False) + system.D

    return lambda points: np.array([at(point) for point in points])


@dataclass(frozen=True)
class LoopMargins:
    """The margins of one loop, broken at a plant input with any others closed. None means no limit was found.

    Attributes
    ----------
    gain_up, gain_down : float or None
        The nearest factors above and below 1 by which the loop gain puts a pole on the stability boundary.
    phase : float or None
        The least phase change that does so, in degrees.
    crossover : float or None
        The frequency at which it does, in rad/s.
    peak_sensitivity : float
        The largest value of 1/|1 + loop| on the frequency grid.
    delay : float or None
        The least further delay that puts a pole on the stability boundary, in seconds.
    """

    gain_up: float | None
    gain_down: float | None
    phase: float | None
    crossover: float | None
    peak_sensitivity: float
    delay: float | None = None


@dataclass(frozen=True)
class Loop:
    """A plant under u = -compensator y. `period` is None in continuous time.

    `slowest` is the speed of the closed loop's slowest pole, where that is known.
    """

    plant: Realization
    compensator: Realization
    period: float | None
    slowest: float = math.inf

    def points(self, frequencies: Array) -> Array:
        # The tiny step to the right keeps the grid off poles that lie on the boundary itself.
        s = frequencies * (1e-13 + 1j)
        return s if self.period is None else np.exp(s * self.period + 1e-15)

    def broken_at(self, index: int, frequencies: Array) -> Array:
        """The loop's response at one input: 1/S_ii - 1, where S = (I + compensator plant)⁻¹."""
        return _broken(self._around(frequencies), index)

    def _around(self, frequencies: Array) -> Array:
        (compensator, plant), points = self._responders, self.points(frequencies)
        parts = (points[start : start + _POINTS_AT_ONCE] for start in range(0, len(points), _POINTS_AT_ONCE))
        return np.concatenate([compensator(part) @ plant(part) for part in parts])

    @cached_property
    def _responders(self) -> list[Callable[[Array], Array]]:
        return [_responder(self.compensator), _responder(self.plant)]

    @cached_property
    def _on_the_grid(self) -> tuple[Array, Array]:
        grid = self.frequencies(_DECADES)
        return grid, self._around(grid)

    def frequencies(self, decades: float) -> Array:
        """A logarithmic grid that reaches so far beyond the poles, and is denser around lightly damped ones."""
        grid = self._around_the_poles(decades)
        # Beside a very fast pole or sample rate, slow poles look like integrators, though the loop may act among them.
        if not 0 < (low := self.slowest / 10 ** (decades / 2)) < grid[0]:
            return grid
        return np.concatenate([np.geomspace(low, grid[0], 2 + int(120 * math.log10(grid[0] / low)))[:-1], grid])

    @property
    def is_stiff(self) -> bool:
        """Whether the margins are sought below the frequencies that the open loop's poles suggest."""
        return len(self.frequencies(_DECADES)) > len(self._around_the_poles(_DECADES))

    def _around_the_poles(self, decades: float) -> Array:
        poles = np.concatenate([np.linalg.eigvals(self.plant.A), np.linalg.eigvals(self.compensator.A)])
        if self.period is not None:
            poles = np.log(poles[np.abs(poles) > 1e-12].astype(complex)) / self.period
        top = math.pi / self.period if self.period else 0.0
        speeds = [speed for speed in np.abs(poles) if speed > 1e-7 * max(np.abs(poles).max(), top)] or [top or 1.0]
        high = top or max(speeds) * 10**decades
        low = min(*speeds, high) / 10**decades
        offsets = np.geomspace(1e-7, 0.1, 40)
        near = [pole.imag * (1 + sign * offsets) for pole in poles if pole.imag > abs(pole.real) for sign in (1, -1)]
        grid = np.unique(np.concatenate([np.geomspace(low, high, int(120 * math.log10(high / low))), *near]))
        return grid[(grid >= low) & (grid <= high)]

    def margins(self, index: int) -> LoopMargins:
        grid, values = self._on_the_grid[0], _broken(self._on_the_grid[1], index)

        def at(frequency: float) -> complex:
            return complex(self.broken_at(index, np.array([frequency]))[0])

        # The response is real at the highest frequency, and at rest unless the loop has integrators.
        direct = (self.compensator.D @ self.plant.D)[np.newaxis]
        ends = [values[-1] if self.period is not None else complex(_broken(direct, index)[0])]
        if abs(values[0] - at(2 * grid[0])) < 1e-2 * abs(values[0]):
            ends.append(complex(values[0].real))
        with np.errstate(divide="ignore"):
            nearness = np.where(values.real < 0, np.abs(np.log(np.abs(values))), np.inf)
        sides = [np.where(side, nearness, np.inf) for side in (np.abs(values) < 1, np.abs(values) >= 1)]
        on_axis = [*ends, *map(at, _crossings(lambda w: at(w).imag, grid, values.imag, sides))]
        factors = [-1 / value.real for value in on_axis if value.real < -1e-9 and abs(value.imag) < -1e-6 * value.real]
        ranks = [np.abs(np.angle(-values)), np.angle(-values) % (2 * math.pi) / grid]
        unit = list(_crossings(lambda w: abs(at(w)) - 1, grid, np.abs(values) - 1, ranks))
        delay = min((float(np.angle(-at(w))) % (2 * math.pi) / w for w in unit), default=None)
        if abs(ends[0]) >= 1:  # a gain that never falls below 1: any delay is too much, or in discrete time one sample
            delay = min(self.period or 0.0, math.inf if delay is None else delay)
        phase, crossover = min(((abs(float(np.angle(-at(w), deg=True))), w) for w in unit), default=(None, None))
        return LoopMargins(
            min((float(factor) for factor in factors if factor > 1), default=None),
            max((float(factor) for factor in factors if 1e-9 < factor < 1), default=None),
            phase,
            crossover,
            float(1 / max(np.abs(1 + values).min(), 1e-300)),
            delay,
        )


def _broken(loop: Array, index: int) -> Array:
    others = [i for i in range(loop.shape[1]) if i != index]
    closed = np.linalg.pinv(np.eye(len(others)) + loop[:, others][:, :, others], rtol=0) @ loop[:, others, index, None]
    return loop[:, index, index] - (loop[:, None, index, others] @ closed)[:, 0, 0]


def _crossings(function: Callable[[float], float], grid: Array, values: Array, ranks: list[Array]) -> Iterator[float]:
    """The zeros between points of the grid. Where there are many, those that each of the `ranks` puts lowest."""
    from scipy.optimize import brentq

    changes = np.flatnonzero(np.sign(values[:-1]) * np.sign(values[1:]) < 0)
    chosen = [changes[np.argsort(np.minimum(rank[changes], rank[changes + 1]))[:_MOST_CROSSINGS]] for rank in ranks]
    for place in np.unique(np.concatenate(chosen)):
        low, high = grid[place : place + 2]
        if function(low) * function(high) < 0:
            yield float(brentq(function, low, high, xtol=1e-14 * low))
