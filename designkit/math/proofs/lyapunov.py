"""Stability by a quadratic Lyapunov function, which is found in floating point and checked in ball arithmetic."""

import warnings

import numpy as np
import scipy.linalg
from flint import arb, arb_mat

from designkit.core.aliases import Array
from designkit.math.arithmetic import linear
from designkit.math.proofs.definiteness import is_clearly_positive_definite


def is_stable_within(F: arb_mat, limit: float, discrete: bool) -> bool:
    """True only where every real part, or in discrete time every modulus, is proved to be below the limit."""
    F = F / arb(limit) if discrete else F - arb(limit) * linear.to_flint(linear.identity(F.nrows()), exact=False)
    with warnings.catch_warnings(action="ignore"):
        try:
            P = arb_mat(_solve(linear.centres(F), discrete).tolist())
        except ValueError:  # not finite, or singular
            return False
    moved = F * P
    decrease = P - moved * F.transpose() if discrete else -moved - moved.transpose()
    return is_clearly_positive_definite(P) and is_clearly_positive_definite(decrease)


def _solve(F: Array, discrete: bool) -> Array:
    """An exactly symmetric P, from the equation with the identity on its right in balanced coordinates."""
    F, (scaling, _) = scipy.linalg.matrix_balance(F, permute=False, separate=True)
    unit = np.eye(len(F))
    P = scipy.linalg.solve_discrete_lyapunov(F, unit) if discrete else scipy.linalg.solve_continuous_lyapunov(F, -unit)
    return (P + P.T) * np.outer(scaling, scaling)
