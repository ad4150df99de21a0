"""Common Lyapunov functions V = eᵀ W⁻¹ e for the constrained observer, checked in ball arithmetic.

A sample maps the error by A, and then by I - H D up to `cap` times, where D is any choice of rows of C.
"""

from collections.abc import Sequence

import numpy as np
from flint import arb, arb_mat

from designkit.core.aliases import Array
from designkit.math.arithmetic import linear
from designkit.math.proofs.definiteness import is_clearly_positive_definite

_RELATIVE, _ABSOLUTE = 2.0**-52, 2.0**-1000  # above the error of rounding an entry of H to a float


def weights_contract(A: Array, C: Array, W: Array, M: Array, rate: float, cap: int) -> bool:
    """Whether every sample shrinks V, for H = W Dᵀ (D W Dᵀ + M)⁻¹ rounded to floats, with no set enumerated.

    In the norm of V, A has a norm below `rate` if rate² W > A W Aᵀ, and the exact I - H D has a norm of at most 1.
    Rounding entry (i, j) of H adds a multiple of eᵢ cⱼ, whose norm is √((W⁻¹)ᵢᵢ cⱼ W cⱼᵀ).
    """
    a, c, w, m = map(_balls, (A, C, W, M))
    if not all(map(is_clearly_positive_definite, (w, m, arb(rate) ** 2 * w - a * w * a.transpose()))):
        return False
    rounding = _rounding(w, m, _roots(w.inv()), _roots(c * w * c.transpose()))
    return bool(abs(arb(rate)) * (1 + rounding) ** cap < 1)


def weights_converge(C: Array, W: Array, M: Array, strength: float) -> bool:
    """Whether ρ(I - D H) < 1 for every set, for the same H.

    The exact I - D H = M (D W Dᵀ + M)⁻¹ has a norm below 1/(1 + strength), in that of M⁻¹, if C W Cᵀ > strength M:
    every principal submatrix inherits that inequality.
    """
    c, w, m = map(_balls, (C, W, M))
    if strength <= 0 or not all(map(is_clearly_positive_definite, (w, m, c * w * c.transpose() - arb(strength) * m))):
        return False
    return bool(1 / (1 + arb(strength)) + _rounding(w, m, _roots(c.transpose() * m.inv() * c), _roots(m)) < 1)


def ellipsoids_contract(A: Array, updates: Sequence[Array], W: Array, chain: Sequence[Array]) -> bool:
    """Whether A takes W into the first of the chain, every update takes each into the next, and all lie within W."""
    a, w, stages, maps = _balls(A), _balls(W), list(map(_balls, chain)), list(map(_balls, updates))
    gaps = [w, stages[0] - a * w * a.transpose(), *(w - stage for stage in stages)]
    gaps += [stages[k + 1] - u * stages[k] * u.transpose() for k in range(len(stages) - 1) for u in maps]
    symmetric = all(np.array_equal(each, each.T) for each in (W, *chain))
    return symmetric and all(map(is_clearly_positive_definite, gaps))


def _rounding(w: arb_mat, m: arb_mat, rows: list[arb], columns: list[arb]) -> arb:
    """A bound on the sum of |δHᵢⱼ| rowsᵢ columnsⱼ, since in every set |Hᵢⱼ| ≤ √(Wᵢᵢ (M⁻¹)ⱼⱼ) / 2."""
    left, right = (sum(map(arb.__mul__, *pair)) for pair in ((_roots(w), rows), (_roots(m.inv()), columns)))
    return _RELATIVE * left * right / 2 + _ABSOLUTE * sum(rows) * sum(columns)


def _roots(matrix: arb_mat) -> list[arb]:
    """Upper bounds on the square roots of the diagonal."""
    return [abs(matrix[i, i]).upper().sqrt() for i in range(matrix.nrows())]


def _balls(matrix: Array) -> arb_mat:
    return linear.to_flint(matrix.astype(object), exact=False)
