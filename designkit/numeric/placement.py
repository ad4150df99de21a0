"""Floating-point pole placement by SciPy and SLICOT. Their gains are only candidates: neither is trusted."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from designkit.model.statespace import Array


def tits_yang(A: Array, C: Array, poles: Sequence[complex]) -> Array | None:
    """The gain whose eigenvectors are as near to orthogonal as the iteration gets. C must have full row rank."""
    from scipy.signal import place_poles

    with warnings.catch_warnings(action="ignore"):
        try:
            return _finite(place_poles(A.T, C.T, np.array(poles), method="YT").gain_matrix.T)
        except (ValueError, np.linalg.LinAlgError):  # among others, a pole repeated more often than C has rows
            return None


def varga(A: Array, C: Array, poles: Sequence[complex]) -> Array | None:
    """The gain of Varga's Schur method, which tends to be small. Each complex pole must be next to its conjugate."""
    from slycot import sb01bd
    from slycot.exceptions import SlycotError

    # SB01BD leaves the modes to the left of `alpha` where they are, so put it to the left of them all. The algebra
    # is the same in discrete time.
    alpha = -2 * np.linalg.norm(A, 1) - 1
    with warnings.catch_warnings(action="ignore"):
        try:
            return _finite(
                -sb01bd(len(A), len(C), len(poles), alpha, A.T.copy(), C.T.copy(), np.array(poles), "C")[5].T
            )
        except SlycotError:
            return None


def pinned_search(A: Array, C: Array, poles: Sequence[complex], pins: Mapping[tuple[int, int], float]) -> Array | None:
    """A gain with the pinned entries, by least squares on the polynomial's coefficients from seeded starts."""
    from scipy.optimize import least_squares

    gain, free = np.zeros(C.T.shape), np.ones(C.T.shape, dtype=bool)
    for place, value in pins.items():
        gain[place], free[place] = value, False
    speed = max(map(abs, poles)) or 1.0
    wanted = np.poly(np.array(poles) / speed).real

    def misfit(entries: Array) -> Array:
        gain[free] = entries * speed
        return (np.poly((A - gain @ C) / speed).real - wanted)[1:]

    generator = np.random.default_rng(0)
    for size in np.geomspace(0.1, 100, 12) if free.any() else ():
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            start = size * generator.standard_normal(free.sum())
            found = least_squares(misfit, start, x_scale="jac", xtol=1e-15, ftol=1e-15, gtol=1e-15, max_nfev=100)
            if np.abs(misfit(found.x)).max() < 1e-10:
                return gain
    return None


def eigenvector_condition(matrix: Array) -> float:
    """The condition number of the unit eigenvectors: by Bauer and Fike, how much the poles magnify an error."""
    with np.errstate(all="ignore"):
        try:
            return float(np.linalg.cond(np.linalg.eig(matrix)[1]))
        except np.linalg.LinAlgError:
            return np.inf


def _finite(gain: Array) -> Array | None:
    return gain if np.isfinite(gain).all() else None
