"""Upper bounds on matrices of balls, as they are measured by V = eᵀPe."""

from collections.abc import Sequence

import numpy as np
from flint import arb, arb_mat

from designkit.math.arithmetic import linear
from designkit.math.proofs.definiteness import is_clearly_positive_definite


def unit(size: int) -> arb_mat:
    return arb_mat(np.eye(size).tolist())


class Metric:
    """W, with WᵀW = P, so that V = |W e|². Raises ValueError unless P is proved symmetric and positive definite."""

    def __init__(self, P: Sequence[Sequence[float]]) -> None:
        size = len(P)
        W = arb_mat(size, size)
        for i, j in zip(*(each.tolist() for each in np.triu_indices(size)), strict=True):
            rest = P[i][j] - sum((W[k, i] * W[k, j] for k in range(i)), arb(0))
            if P[i][j] != P[j][i] or (i == j and not rest > 0):
                raise ValueError("not symmetric and positive definite")
            W[i, j] = rest.sqrt() if i == j else rest / W[i, i]
        self.W, self.inverse = W, W.solve(unit(size), nonstop=True)

    def of(self, matrix: arb_mat) -> arb_mat:
        """W M W⁻¹, whose Euclidean norm is M's in this metric."""
        return self.W * matrix * self.inverse


def frobenius(matrix: arb_mat) -> arb:
    return (matrix * matrix.transpose()).trace().abs_upper().sqrt().upper()


def largest_eigenvalue(symmetric: arb_mat) -> arb:
    """Floating point guesses a bound b, and balls prove that b I - S is positive definite."""
    centres = linear.centres(symmetric)
    if np.isfinite(centres).all():
        values = np.linalg.eigvalsh(centres)
        guess = arb(values[-1] + 1e-9 * abs(values[-1]) + 1e-13 * abs(values[0]))
        if is_clearly_positive_definite(unit(len(values)) * guess - symmetric):
            return guess
    return frobenius(symmetric)


def norm(matrix: arb_mat) -> arb:
    """The spectral norm, with the digits that tell it from 1."""
    square = matrix.transpose() * matrix
    shift = int(0.5 < float(square.trace()) < 2 * matrix.ncols())
    return (largest_eigenvalue(square - unit(matrix.ncols()) * shift) + shift).abs_upper().sqrt().upper()


def growth_rate(matrix: arb_mat) -> arb:
    """The logarithmic norm: the fastest that |x| can grow under x' = M x."""
    return largest_eigenvalue((matrix + matrix.transpose()) / 2)


def spread(spokes: Sequence[arb_mat]) -> arb:
    """Bounds the norm of Σ θₖ Nₖ with every |θₖ| ≤ 1, by Cauchy and Schwarz: |Σ θ A B|² ≤ |Σ A Aᵀ| |Σ BᵀB|.

    One factoring is N times I. The other is N Nᵀ times N, which is all of N, up to its size, where it has rank one.
    """
    sized = [(each, size) for each in spokes if not (size := frobenius(each)).is_zero()]
    if not sized:
        return arb(0)
    outer = [(N * N.transpose() / size, size) for N, size in sized]
    plain = _root_of_sum([M for M, _ in outer]) * sum((size for _, size in sized), arb(0)).sqrt()
    tied = _root_of_sum([M * M / size for M, size in outer]) * _root_of_sum(
        [N.transpose() * N / size for N, size in sized]
    )
    tied += sum(frobenius(N - M * N / size) for (N, size), (M, _) in zip(sized, outer, strict=True))
    return plain.min(tied).upper()


def _root_of_sum(squares: Sequence[arb_mat]) -> arb:
    return largest_eigenvalue(sum(squares[1:], squares[0])).abs_upper().sqrt()
