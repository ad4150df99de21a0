"""The discrete Riccati equation of a large plant, by matrix products alone.

The doubling algorithm takes 2ᵏ steps of the covariance's recursion in its kth round. Newton's method then refines
its answer on a residual with twice a float's digits. It declines a problem on which that does not settle at once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from designkit.core.aliases import Array
from designkit.math.arithmetic.double_double import DoubleDouble

_MOST_DOUBLINGS = 40
_MOST_STEPS = 4
_SETTLED = 2.0**-70  # a change to P, whose diagonal is scaled to about 1
_WORST_CONDITION = 1e6  # of R and of C P Cᵀ + R, with their diagonals scaled to 1


class Doubled(NamedTuple):
    """As in `riccati.Solution`."""

    P: Array
    gain: Array
    current_gain: Array
    lookahead: Array
    residual: float


class _Terms(NamedTuple):
    residual: Array
    summands: list[DoubleDouble]
    gains: list[DoubleDouble]


def solve_by_doubling(problem: Sequence[Array]) -> Doubled | None:
    """For A, C, Q, R and N as rationals or balls. The error matrix's powers have been seen to vanish."""
    with np.errstate(all="ignore"):
        try:
            matrices = list(map(DoubleDouble.of, problem))
            return _refined(matrices, _doubled(*(each.high for each in matrices)))
        except ValueError:  # not finite, singular, or not settled
            return None


def _doubled(A: Array, C: Array, Q: Array, R: Array, N: Array) -> Array:
    weighted = _inverse(R) @ C
    F, G, P = A - N @ weighted, C.T @ weighted, Q - N @ _inverse(R) @ N.T
    for _ in range(_MOST_DOUBLINGS):
        inverse = np.linalg.inv(np.eye(len(F)) + P @ G)
        damped = F @ inverse
        change = damped @ P @ F.T
        F, G, P = damped @ F, G + F.T @ G @ inverse @ F, P + (change + change.T) / 2
        if (np.abs(np.diag(change)) <= 1e-9 * np.diag(P)).all():  # the next would be about its square
            return P
    raise ValueError("not settled")


def _inverse(covariance: Array) -> Array:
    deviations = np.sqrt(np.diag(covariance))
    if not np.linalg.cond(covariance / np.outer(deviations, deviations)) < _WORST_CONDITION:
        raise ValueError("nearly singular")
    return np.linalg.inv(covariance)


def _refined(matrices: Sequence[DoubleDouble], start: Array) -> Doubled:
    """It works in units of about one standard deviation of each state's error, x, and of each innovation, y."""
    A, C, Q, R, N = matrices
    S = C.high @ start @ C.high.T + R.high
    _inverse(S)
    x, y = (np.exp2(np.round(np.log2(np.diag(each)) / 2)) for each in (start, S))
    scaled = [
        A.scaled(1 / x, x),
        C.scaled(1 / y, x),
        Q.scaled(1 / x, 1 / x),
        R.scaled(1 / y, 1 / y),
        N.scaled(1 / x, 1 / y),
    ]
    P = DoubleDouble.of((start + start.T) / 2).scaled(1 / x, 1 / x)
    terms = _terms(scaled, P)
    powers = _vanishing_powers(scaled[0].high - terms.gains[0].high @ scaled[1].high)
    for _ in range(_MOST_STEPS):
        change = terms.residual
        for power in powers:  # the sum of all Fᵏ residual Fᵏᵀ
            change = change + power @ change @ power.T
        if np.abs(change).max() < _SETTLED:
            gain, current_gain, lookahead = (each.scaled(x, 1 / y).high for each in terms.gains)
            as_rounded = terms.residual + P.low - powers[0] @ P.low @ powers[0].T  # to first order, which is ample
            residual = _relative(as_rounded, terms.summands, np.outer(x, x))
            return Doubled(P.scaled(x, x).high, gain, current_gain, lookahead, residual)
        P += DoubleDouble.of((change + change.T) / 2)
        terms = _terms(scaled, P)
    raise ValueError("not settled")


def _terms(problem: Sequence[DoubleDouble], P: DoubleDouble) -> _Terms:
    A, C, Q, R, N = problem
    PCt = P @ C.T
    inverse, cross = (C @ PCt + R).inverse(), A @ PCt + N
    gain = cross @ inverse
    moved, corrected = A @ P @ A.T, gain @ cross.T
    return _Terms((moved + Q - P - corrected).high, [moved, Q, P, corrected], [gain, PCt @ inverse, N @ inverse])


def _vanishing_powers(F: Array) -> list[Array]:
    """F, F², F⁴ and so on, for as long as they matter."""
    powers = [F]
    while len(powers) <= _MOST_DOUBLINGS:
        if np.linalg.norm(square := powers[-1] @ powers[-1]) < 1e-7:
            return powers
        powers.append(square)
    raise ValueError("not stable")


def _relative(residual: Array, summands: Sequence[DoubleDouble], units: Array) -> float:
    """The residual's Frobenius norm over the sum of its terms', in the plant's own units."""
    sizes = [scipy.linalg.norm((each * units).ravel()) for each in (residual, *(term.high for term in summands))]
    return float(sizes[0] / sum(sizes[1:]))
