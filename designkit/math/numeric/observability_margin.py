"""How far a pair (A, C) lies from losing observability.

At each mode λ the margin is the least singular value of [(λI - A)/‖A‖; C]. A is balanced and the rows of C are given
unit length, so the units of time and of the outputs do not matter. A relative change of this size to the scaled
matrices would hide the mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from designkit.core.aliases import Array

THIN = 1e-8
"""Below this margin, about the square root of a float's precision, half of a gain's digits may be lost."""
_LEAST_SCREENED = 1e-5  # the square of a smaller margin is lost in rounding


class ModeMargin(NamedTuple):
    mode: complex
    margin: float


def weakest_mode(A: Array, C: Array, among: Callable[[complex], bool] = lambda _: True) -> ModeMargin:
    """Of a pair, the upper one. Where no mode is `among` those wanted, the margin is infinite."""
    with np.errstate(all="ignore"):
        (A,), (C,), (speed,) = _scaled(A[np.newaxis], C[np.newaxis])
        modes, shapes = np.linalg.eig(A)
        gram, unit, weakest = A.T @ A + C.T @ C, np.eye(len(A)), ModeMargin(0j, np.inf)
        even, odd, shifted = A + A.T, A - A.T, np.empty(A.shape, dtype=complex)
        for mode in dict.fromkeys(modes[np.argsort(np.linalg.norm(C @ shapes, axis=0))]):
            if mode.imag < 0 or not among(complex(mode * speed)):
                continue
            # A Cholesky factor shows that a mode is stronger than the weakest so far, for a tenth of the work.
            shifted.real, shifted.imag = gram - mode.real * even, mode.imag * odd
            shifted[np.diag_indices(len(A))] += abs(mode) ** 2 - weakest.margin**2
            if not (_LEAST_SCREENED < weakest.margin < np.inf and _is_definite(shifted)):
                margin = float(scipy.linalg.svdvals(np.vstack([mode * unit - A, C]))[-1])
                weakest = min(weakest, ModeMargin(complex(mode * speed), margin), key=lambda each: each.margin)
    return weakest


def least_margins(A: Array, C: Array) -> Array:
    """The weakest mode's margin for each of many pairs, which a first axis counts."""
    with np.errstate(all="ignore"):
        A, C, _ = _scaled(A, C)
        pencils = (np.hstack([mode[:, None, None] * np.eye(A.shape[1]) - A, C]) for mode in np.linalg.eigvals(A).T)
        return np.min([np.linalg.svdvals(pencil)[:, -1] for pencil in pencils], axis=0)


def _scaled(A: Array, C: Array) -> tuple[Array, Array, Array]:
    """Stacks of A and C as they are measured, and the factors by which A was divided."""
    size = _or_one(np.abs(A).max(axis=(1, 2), keepdims=True))
    balanced, _, _, scaling, _ = zip(*(scipy.linalg.lapack.dgebal(each, scale=1) for each in A / size), strict=True)
    norm = _or_one(np.linalg.norm(balanced, 2, axis=(1, 2), keepdims=True))
    return np.array(balanced) / norm, unit_rows(unit_rows(C) * np.array(scaling)[:, None]), (size * norm).ravel()


def _is_definite(matrix: Array) -> bool:
    """Of a Hermitian matrix, which it overwrites."""
    return scipy.linalg.lapack.zpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)[1] == 0


def unit_rows(matrix: Array) -> Array:
    matrix = matrix / _or_one(np.abs(matrix).max(axis=-1, keepdims=True))
    return matrix / _or_one(np.linalg.norm(matrix, axis=-1, keepdims=True))


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)
