"""Searches in floating point for P, and for a gain, with which V = eᵀPe falls at a given rate at every vertex.

With X = P A - Y C and Y = P L, the inequality X + Xᵀ + T XᵀP⁻¹X + β P ⪯ 0 is linear by Schur's complement. It is the
continuous one for T = 0, and the discrete one in the delta form otherwise, which stays accurate at fast sampling.
"""

import contextlib
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.linalg

from designkit.core.aliases import Array
from designkit.math.numeric import lmi
from designkit.math.numeric.semidefinite import minimise

_MOST_ROUNDS, _ADDED = 8, 4  # of adding the vertices that the answer violates most
_SIZE_WEIGHT = 1e-3  # of P's trace beside the gain, which keeps P from growing without need


class Vertices(NamedTuple):
    """Stacks of matrices. The error obeys e' = (A - L C) e, or with a period T, e⁺ = e + (T A - L C) e.

    Process noise reaches it through I - L H.
    """

    A: Array
    C: Array
    H: Array
    period: float

    def closed(self, L: Array) -> Array:
        return self.A - L @ self.C / (self.period or 1)

    def decreases(self, L: Array, P: Array) -> Array:
        """The matrices of V's fall per second."""
        M = self.closed(L)
        return -(P @ M + M.mT @ P + self.period * M.mT @ P @ M)

    def rates(self, L: Array, P: Array) -> Array:
        """That of √V at each vertex."""
        W = scipy.linalg.cholesky(P)
        N = W @ self.closed(L) @ np.linalg.inv(W)
        return self._rate(np.linalg.eigvalsh(N + N.mT + self.period * N.mT @ N)[:, -1])

    def frozen_rate(self, L: Array) -> float:
        """That of the slowest pole of any vertex, which no P can better."""
        poles = np.linalg.eigvals(self.closed(L))
        return float(self._rate(2 * poles.real + self.period * np.abs(poles) ** 2).min())

    def _rate(self, growth: Array) -> Array:
        T = self.period
        return -np.log1p(np.maximum(T * growth, 1e-12 - 1)) / (2 * T) if T else -growth / 2


class Noise(NamedTuple):
    """Densities, or covariances for the period."""

    Q: Array
    R: Array

    def bound(self, vertices: Vertices, L: Array, P: Array) -> float:
        """On the error's steady mean square, summed over the states."""
        inlet = np.eye(len(P)) - L @ vertices.H
        injected = np.trace(P @ (inlet @ self.Q @ inlet.mT + L @ self.R @ L.T), axis1=1, axis2=2).max()
        return float(
            injected / (vertices.period or 1) * np.linalg.eigvalsh(np.linalg.inv(vertices.decreases(L, P))).max()
        )


@dataclass
class Allowance:
    """The solver's work that is left, in entries of the semidefinite blocks, cubed."""

    left: float


@dataclass
class DecayProblem:
    """With a `gain`, only P is sought. `speed`, in 1/s, is the scale of the rates that will be asked for."""

    vertices: Vertices
    speed: float
    allowance: Allowance
    gain: Array | None = None
    noise: Noise | None = None
    _active: list[int] = field(default_factory=list)

    @np.errstate(all="ignore")
    def __post_init__(self) -> None:
        """The solver works in coordinates W x in which P is about I, with time and outputs scaled to about 1."""
        A, C, H, period = self.vertices
        if self.gain is None:
            self._W, self._outputs = _filter_coordinates(A.mean(0) / self.speed, C, period * self.speed)
        else:
            A, C, H = self.vertices.closed(self.gain), C[:, :0], H[:, :0]
            own = lmi.own_weight(lmi.as_continuous(A.mean(0) * period) if period else A.mean(0))
            self._W, self._outputs = np.eye(A.shape[1]) if own is None else own, np.ones(0)
        self._inverse = np.linalg.inv(self._W)
        C, H = (self._outputs[:, None] * each @ self._inverse for each in (C, H))
        self._scaled = Vertices(self._W @ A @ self._inverse / self.speed, C, H, period * self.speed)
        left, sizes, _ = np.linalg.svd(np.nan_to_num(self._scaled.A.mean(0).T, posinf=0, neginf=0))
        self._evener = left / (1 + sizes) ** 0.5  # a congruence, without which fast modes would swamp the slow ones
        self._active = sorted({0, len(A) - 1})

    def solve(self, rate: float, own_units: bool) -> tuple[Array, Array] | None:
        """L and P. The gain, or else P's condition number, is least in the plant's `own_units`, or in scaled ones."""
        with np.errstate(all="ignore"), contextlib.suppress(ValueError):
            for _ in range(_MOST_ROUNDS):
                if (found := self._solve_active(rate / self.speed, own_units)) is None:
                    return None
                rates = self._scaled.rates(*found) * self.speed
                short = [k for k in np.argsort(rates).tolist() if rates[k] < 0.998 * rate]
                if not (new := [k for k in short if k not in self._active][:_ADDED]):
                    break
                self._active += new
            return self._unscaled(*found) if found and rates.min() > 0.95 * rate else None
        return None

    def _unscaled(self, L: Array, P: Array) -> tuple[Array, Array]:
        P = self._W.T @ P @ self._W
        gain = self._inverse @ L * self._outputs * (1 if self.vertices.period else self.speed)
        return gain if self.gain is None else self.gain, (P + P.T) / (2 * P.max())

    def _solve_active(self, rate: float, own_units: bool) -> tuple[Array, Array] | None:
        (outputs, order), T = self._scaled.C.shape[1:], self._scaled.period
        entries = (order * (2 if T and outputs else 1)) ** 2 / 2
        self.allowance.left -= len(self._active) * max(
            entries**3, 700 * entries**2
        )  # small blocks cost more than their cube
        if self.allowance.left < 0:
            return None
        floor = self._inverse.T @ self._inverse if own_units or self.noise else np.eye(order)
        floor = floor / np.linalg.norm(floor, 2)
        beta = -math.expm1(-2 * rate * T) / T if T else 2 * rate
        size = 1 if not outputs else outputs + (order if self.noise else 0)

        def program(P: Array, Y: Array, Z: Array) -> tuple[Array, list[Array]]:
            cost, blocks = self._objective(P, Y, Z, floor, own_units)
            return cost, [*blocks, *(self._falls(k, P, Y, beta * P) for k in self._active)]

        found = minimise(program, [(order, None), (order, outputs), (size, None)])
        return None if found is None else (np.linalg.solve(found[0], found[1]) * (T or 1), found[0])

    def _falls(self, vertex: int, P: Array, Y: Array, by: Array) -> Array:
        A, C, T, K = self._scaled.A[vertex], self._scaled.C[vertex], self._scaled.period, self._evener
        X = P @ A - Y @ C
        first = -K.T @ (X + X.mT + by + (0 if len(C) else T * A.T @ X)) @ K
        return np.block([[first, T**0.5 * K.T @ X.mT], [T**0.5 * X @ K, P]]) if T and len(C) else first

    def _objective(self, P: Array, Y: Array, Z: Array, floor: Array, own_units: bool) -> tuple[Array, list[Array]]:
        if not Y.size:
            return _trace(Z), [P - floor, P - 1e-6 * np.eye(len(floor)), Z * floor + 1e-6 * Z * np.eye(len(floor)) - P]
        if self.noise is None:
            weights = self._outputs / self._outputs.max() if own_units else 1
            return _trace(Z) + _SIZE_WEIGHT * _trace(P), [P - floor, _bordered(P, Y * weights, Z)]
        (process, sensor), T = self._noise_roots(self.noise), self._scaled.period
        inlets = {self._scaled.H[k].tobytes(): self._scaled.H[k] for k in self._active}.values()
        blocks = [_bordered(P, np.concatenate([(P - T * Y @ H) @ process, Y @ sensor], axis=-1), Z) for H in inlets]
        return _trace(Z), [*blocks, *(self._falls(k, P, Y, floor) for k in self._active)]

    def _noise_roots(self, noise: Noise) -> tuple[Array, Array]:
        """Square roots of the densities in the solver's coordinates. Their common scale does not move the optimum."""
        T = self.vertices.period or 1
        process = self._W @ _root(noise.Q / T / self.speed)
        sensor = self._outputs[:, None] * _root(noise.R * T * self.speed)
        size = max(np.abs(process).max(), np.abs(sensor).max())
        return process / size, sensor / size


def _trace(stack: Array) -> Array:
    return np.trace(stack, axis1=-2, axis2=-1)


def _bordered(P: Array, B: Array, Z: Array) -> Array:
    """Semidefinite where Z ⪰ BᵀP⁻¹B."""
    return np.block([[P, B], [B.mT, Z]])


def _root(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


def _filter_coordinates(A: Array, C: Array, T: float) -> tuple[Array, Array]:
    """W, and a scale for each output: from how strongly each state shows, and then from a Kalman filter of rate 1."""
    unit, seen = np.eye(len(A)), np.abs(C).max(0)
    resolvent, outputs = np.linalg.pinv((0.83 + 0.57j) * unit - A, rtol=0), np.ones(len(seen))
    shown = np.abs([seen @ np.linalg.matrix_power(resolvent, k) for k in range(min(len(A), 6))]).max(0)
    for _ in range(3):
        states = _positive((outputs[:, None] * shown).max(0))
        outputs = 1 / _positive((seen / states).max(1))
    A, mean = states[:, None] * A / states, outputs[:, None] * C.mean(0) / states
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
        if T > 0.01:
            S = scipy.linalg.solve_discrete_are(
                (unit + T * A).T * math.exp(min(T, 3)), mean.T, T * unit, np.eye(len(mean)) / T
            )
        else:
            S = scipy.linalg.solve_continuous_are(A.T + unit, mean.T, unit, np.eye(len(mean)))
        return np.linalg.inv(scipy.linalg.cholesky(S, lower=True)) * states, outputs
    return np.diag(states), outputs


def _positive(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, sizes.max() or 1)


def highest(works: Callable[[float], bool], top: float, halvings: int) -> float:
    """The highest value below `top` that was found to work, or 0. It goes down by factors of 4, and then bisects."""
    low = next((value for value in (top / 4**k for k in range(1, 6)) if works(value)), 0.0)
    high = 4 * low
    for _ in range(halvings if low else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if works(middle) else (low, middle)
    return low
