"""Floating-point pole placement by SciPy and SLICOT. Their gains are only candidates: neither is trusted."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from designkit.core.aliases import Array
from designkit.math.numeric.observability_margin import THIN, unit_rows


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


def place_movable(A: Array, C: Array, choose: Callable[[Array], Sequence[complex]]) -> Array:
    """A gain for the modes that the outputs clearly see, whose poles `choose` gives. The others are left alone."""
    from slycot import ab01nd

    centred = A - np.eye(len(A)) * np.trace(A) / len(A)  # a finely sampled A is nearly the identity
    scaled = centred / (np.linalg.norm(centred, 2) or 1.0)
    _, _, rank, _, blocks, basis, _ = ab01nd(len(A), len(C), scaled.T.copy(), unit_rows(C).T.copy(), "I", THIN)
    if not rank:
        return np.zeros(C.T.shape)
    basis = basis[:, :rank]
    a, mixing = basis.T @ A @ basis, np.linalg.svd(C @ basis)[0][:, : blocks[0]].T  # to independent outputs
    c, poles = mixing @ C @ basis, list(choose(np.linalg.eigvals(a)))
    gain = next((found for solver in (tits_yang, varga) if (found := solver(a, c, poles)) is not None), 0 * c.T)
    return basis @ gain @ mixing


def nearer_the_origin(modes: Iterable[complex], scale: float) -> list[complex]:
    """Discrete modes times a factor, after any outside the unit circle are mirrored into it."""
    return [complex(scale * (mode if abs(mode) <= 1 else 1 / mode.conjugate())) for mode in modes]


def first_poles(poles: Sequence[complex], count: int) -> list[complex]:
    """Of poles with each pair side by side, the first few. Half a pair gives its real part."""
    kept = list(poles[:count])
    if sum(pole.imag != 0 for pole in kept) % 2:
        kept[-1] = kept[-1].real
    return kept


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
