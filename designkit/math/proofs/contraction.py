"""Whether |W x| falls under every matrix that a Taylor model encloses.

With N = W M W⁻¹, that asks G = -(N + Nᵀ) ≻ 0 in continuous time. In discrete time N = W (M - I) W⁻¹, and by Schur's
complement it asks G = [-(N + Nᵀ), Nᵀ; N, I] ≻ 0. G is affine in M, so its first-order part need be checked only at the
corners of the cube, with room to spare for the rest.
"""

import numpy as np
from flint import arb, arb_mat
from scipy.linalg import block_diag, cholesky, solve_triangular

from designkit.core.aliases import Array
from designkit.math.arithmetic import linear
from designkit.math.arithmetic.taylor import Taylor
from designkit.math.proofs.definiteness import is_clearly_positive_definite

_MOST_CORNERED = 5  # axes; the others count with the rest


def contracts(matrix: Taylor, W: Array, discrete: bool) -> bool:
    """True only where proved. W is any matrix of floats."""
    size, weight = len(W), arb_mat(W.tolist())
    unit, zero = np.eye(size), np.zeros((size, size))
    layers = [matrix.terms[0] - _balls(unit * discrete), *matrix.terms[1:]]
    # G = E + U N V + (U N V)ᵀ
    U, V, E = (
        (np.vstack([-unit, unit]), np.hstack([unit, zero]), block_diag(zero, unit)) if discrete else (-unit, unit, zero)
    )
    try:
        left, right = _balls(U) * weight, weight.inv() * _balls(V)
        centre = linear.centres(_balls(E) + _doubled(left * layers[0].mid() * right))
        S = _balls(solve_triangular(cholesky(centre, lower=True), np.eye(len(centre)), lower=True))
    except (ValueError, ZeroDivisionError):
        return False
    left, right = S * left, right * S.transpose()  # this congruence makes G about the identity at the centre
    G = [_doubled(left * layer * right) for layer in layers]
    G[0] += S * _balls(E) * S.transpose()
    slopes = sorted(G[1 : matrix.basis.dimension + 1], key=lambda each: -float(_norm(each)))
    rest = [*slopes[_MOST_CORNERED:], *G[len(slopes) + 1 :], G[0] - G[0].mid()]
    if not (room := sum(map(_norm, rest), arb(0))) < 2:
        return False
    corners = [G[0].mid() - _balls(np.eye(len(centre))) * room.upper()]
    for slope in slopes[:_MOST_CORNERED]:
        corners = [corner + sign * slope for corner in corners for sign in (-1, 1)]
    return all(map(is_clearly_positive_definite, corners))


def _balls(floats: Array) -> arb_mat:
    return arb_mat(floats.tolist())


def _doubled(half: arb_mat) -> arb_mat:
    return half + half.transpose()


def _norm(matrix: arb_mat) -> arb:
    """An upper bound on the spectral norm: Frobenius's."""
    return (matrix * matrix.transpose()).trace().abs_upper().sqrt()
