"""A weight W with A W Aᵀ < W under which the constrained observer settles quickly.

Every W = A W Aᵀ + Q with Q > 0 has the certificate, so the search runs over a factor of Q. It judges the limit of
tight bounds, in which the updates project the error onto the null space of C and a sample maps it by

    F = (I - W Cᵀ (C W Cᵀ)⁺ C) A.

The norm of Fᵏ is the worst case over all initial errors, so no initial error needs to be known.
"""

import contextlib
import warnings
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import scipy.linalg

from designkit.core.aliases import Array

LARGEST_SEARCHED = 20
_SETTLED = 0.02
_FLOOR = 1e-4  # the share of Q that stays on the identity, which keeps the certificate's margin
_Rows = tuple[tuple[float, ...], ...]


def lyapunov_weight(A: Array, C: Array, peaking: float) -> Array | None:
    """The fastest W found whose worst peak is at most `peaking` times that of Q = I. Its diagonal has the mean 1."""
    W = _remembered_weight(tuple(map(tuple, A.tolist())), tuple(map(tuple, C.tolist())), peaking)
    return None if W is None else W.copy()


@lru_cache(maxsize=32)
def _remembered_weight(A: _Rows, C: _Rows, peaking: float) -> Array | None:
    """The search takes up to seconds, and a worker makes its design again for every chunk of runs."""
    return _searched_weight(np.array(A), np.array(C), peaking)


def _searched_weight(A: Array, C: Array, peaking: float) -> Array | None:
    with warnings.catch_warnings(action="ignore"):
        try:
            if np.abs(np.linalg.eigvals(A)).max() >= 1:
                return None
            search = _Search(A, C)
            W = search.weight(np.eye(len(A)))
        except ValueError:
            return None
        if len(A) <= LARGEST_SEARCHED:
            with contextlib.suppress(ValueError):
                W = search.weight(search.fastest(peaking))
        W = (W + W.T) / (2 * np.mean(np.diag(W)))
    return W if np.isfinite(W).all() else None


class _Search:
    def __init__(self, A: Array, C: Array) -> None:
        self.A, self.C, self.unit = A, C, np.eye(len(A))

    def weight(self, factor: Array) -> Array:
        Q = factor @ factor.T
        return scipy.linalg.solve_discrete_lyapunov(self.A, Q + _FLOOR * np.trace(Q) * self.unit)

    def fastest(self, peaking: float) -> Array:
        """Make the error least over the second half of the time that Q = I takes to settle."""
        from scipy.optimize import minimize

        instants = np.unique(np.geomspace(1, 1e7, 160).astype(int))
        plain = self._norms(self.unit, instants)
        settled = instants[np.flatnonzero(plain > _SETTLED).max(initial=0)]
        early, late = instants[instants <= settled], np.unique(np.linspace(settled / 2, settled, 8).astype(int) + 1)
        limit = peaking * max(1.0, plain.max())
        best: list[tuple[float, Array]] = [(np.inf, self.unit)]

        @lru_cache(maxsize=1)  # the cost, the constraint and its slope each need them, at the same point
        def early_norms(entries: bytes) -> Array:
            return self._norms(np.frombuffer(entries).reshape(self.A.shape), early)

        def tail(entries: Array) -> tuple[float, Array]:
            factor = entries.reshape(self.A.shape)
            norms = self._norms(factor, late)
            if early_norms(entries.tobytes()).max() <= limit * (1 + 1e-3):
                best.append((norms.sum(), factor.copy()))
            return float(np.log(norms.sum())), self._slope(factor, late) / norms.sum()

        def room(entries: Array) -> float:
            return float(limit - early_norms(entries.tobytes()).max())

        def room_slope(entries: Array) -> Array:
            factor = entries.reshape(self.A.shape)
            return -self._slope(factor, [early[early_norms(entries.tobytes()).argmax()]])

        constraint = {"type": "ineq", "fun": room, "jac": room_slope}
        minimize(tail, self.unit.ravel(), jac=True, method="SLSQP", constraints=constraint, options={"maxiter": 100})
        return min(best, key=lambda each: each[0])[1]

    def _projection(self, factor: Array) -> tuple[Array, Array]:
        """I - W T, and T = Cᵀ (C W Cᵀ)⁺ C."""
        W = self.weight(factor)
        T = self.C.T @ np.linalg.pinv(self.C @ W @ self.C.T, hermitian=True) @ self.C
        return self.unit - W @ T, T

    def _norms(self, factor: Array, instants: Iterable[int]) -> Array:
        F = self._projection(factor)[0] @ self.A
        return np.linalg.norm([np.linalg.matrix_power(F, k) for k in instants], 2, axis=(1, 2))

    def _slope(self, factor: Array, instants: Iterable[int]) -> Array:
        """The gradient of the sum of `_norms`, taken back through F, W and Q."""
        projection, T = self._projection(factor)
        F, order, by_map = projection @ self.A, len(self.A), np.zeros(self.A.shape)
        for k in instants:
            left, _, right = np.linalg.svd(np.linalg.matrix_power(F, k))
            stacked = np.block([[F.T, np.outer(left[:, 0], right[0])], [0 * F, F.T]])
            by_map += np.linalg.matrix_power(stacked, k)[:order, order:]
        by_weight = -projection.T @ by_map @ self.A.T @ T
        by_noise = scipy.linalg.solve_discrete_lyapunov(self.A.T, by_weight + by_weight.T)
        return ((by_noise + _FLOOR * np.trace(by_noise) * self.unit) @ factor).ravel()
