"""Searches for one quadratic Lyapunov function |W x|² for several matrices, in floating point.

The matrices are continuous-time ones; `as_continuous` gives a discrete one's equivalent.
"""

import contextlib
import warnings
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from designkit.core.aliases import Array

_MOST_RESCALINGS = 3
_NEAR_MISS = 1e-3
_LEAST_WEIGHT = 1e-4


def as_continuous(increment: Array) -> Array:
    """For M - I, the bilinear transform of M, which has exactly M's Lyapunov functions."""
    return np.linalg.solve(np.eye(len(increment)) + increment / 2, increment)


def own_weight(A: Array) -> Array | None:
    """From the Lyapunov equation of one stable matrix, shifted so that every direction decays."""
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
        W, unit = np.diag(1 / scipy.linalg.matrix_balance(A, permute=False, separate=True)[1][0]), np.eye(len(A))
        shifted = A / -np.linalg.eigvals(A).real.max() + unit / 2
        for _ in range(2):  # the second pass mends the rounding of the first, in better coordinates
            P = scipy.linalg.solve_continuous_lyapunov(_similar(shifted, W).T, -unit)
            W = _root(P) @ W
        return W
    return None


def slack(W: Array, matrices: Sequence[Array]) -> float:
    """The least decrease under any of the matrices, as a share of that under the first. Positive if W serves all."""
    with contextlib.suppress(ValueError):
        first, *others = (-(N + N.T) for N in (_similar(A, W) for A in matrices))
        return float(min(scipy.linalg.eigvalsh(each, first)[0] for each in others or [first]))
    return -np.inf


def common_weight(matrices: Sequence[Array], start: Array) -> Array | None:
    """A weight under which every matrix decays, sought in the coordinates of `start`.

    Where the solver only just fails, the coordinates may be to blame, so it tries again in those of its own answer.
    The first weight that serves is taken: later ones decay faster, but magnify the remainders of an enclosure more.
    """
    for _ in range(_MOST_RESCALINGS):
        if (found := _best_weight(matrices, start)) is None:
            break
        start, decay = found
        if decay > 0:
            return start
        if decay < -_NEAR_MISS:
            break
    return None


def _best_weight(matrices: Sequence[Array], start: Array) -> tuple[Array, float] | None:
    """In the coordinates of `start`, the P of trace n with the largest t for which every AᵀP + PA ≺ -tI; and t."""
    import clarabel
    import scipy.sparse

    size, scaled = len(start), [_similar(A, start) for A in matrices]
    rows, columns = np.tril_indices(size)  # Clarabel's order
    weights = np.where(rows == columns, 1, 2**0.5)
    units = np.zeros((len(rows), size, size))
    units[np.arange(len(rows)), rows, columns] = units[np.arange(len(rows)), columns, rows] = 1 / weights
    rate, unit = -np.linalg.eigvals(scaled[0]).real.max(), (rows == columns).astype(float)
    blocks = [np.append(unit, 0)[np.newaxis], np.column_stack([-np.eye(len(rows)), 1e-3 * unit])]
    for A in scaled:
        moved = units @ (A / rate)
        blocks.append(np.column_stack([((moved + moved.mT)[:, rows, columns] * weights).T, unit]))
    constraints = np.vstack(blocks)
    if not np.isfinite(constraints).all():
        return None
    settings, unknowns = clarabel.DefaultSettings(), len(rows) + 1
    settings.verbose, settings.max_iter, settings.max_threads = False, 40, 1
    settings.tol_gap_abs = settings.tol_gap_rel = 1e-5
    *P, t = (
        clarabel.DefaultSolver(
            scipy.sparse.csc_matrix((unknowns, unknowns)),
            -np.eye(unknowns)[-1],
            scipy.sparse.csc_matrix(constraints),
            size * np.eye(1, len(constraints))[0],
            [clarabel.ZeroConeT(1), *(clarabel.PSDTriangleConeT(size) for _ in blocks[1:])],
            settings,
        )
        .solve()
        .x
    )
    with contextlib.suppress(ValueError):
        floor = 0 if t > 0 else _LEAST_WEIGHT - t
        return _root(np.tensordot(P, units, 1) + floor * np.eye(size)) @ start, t
    return None


def _similar(A: Array, W: Array) -> Array:
    return np.linalg.solve(W.T, (W @ A).T).T


def _root(P: Array) -> Array:
    return scipy.linalg.cholesky((P + P.T) / np.abs(P).max())
