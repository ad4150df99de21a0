"""Whether a symmetric matrix is positive definite."""

import math
import operator
from collections.abc import Callable

import numpy as np
import scipy.linalg
from flint import arb, arb_mat, ctx

from designkit.core.aliases import Array
from designkit.math.arithmetic import balls, linear


def is_positive_definite(matrix: Callable[[], Array]) -> bool:
    """True only where proved: the eigenvalues are real, and all positive just when the coefficients alternate."""
    for precision in balls.PRECISIONS:
        with ctx.workprec(precision):
            entries = matrix()
            if is_clearly_positive_definite(linear.to_flint(entries, exact=False)):
                return True
            if all(coefficient > 0 for coefficient in linear.characteristic_polynomial(-entries)):
                return True
    return False


def is_clearly_positive_definite(matrix: arb_mat) -> bool:
    """A quick test that only says yes where that is proved: some W M Wᵀ is diagonally dominant in ball arithmetic.

    W is the inverse of a floating-point Cholesky factor. Any W would be sound, so its rounding does not matter.
    """
    if _is_dominant(matrix):
        return True
    try:
        factor = scipy.linalg.cholesky(linear.centres(matrix), lower=True)
        W = arb_mat(scipy.linalg.solve_triangular(factor, np.eye(len(factor)), lower=True).tolist())
    except ValueError:  # not definite in floating point, or not finite
        return False
    return _is_dominant(W * matrix * W.transpose())


def _is_dominant(matrix: arb_mat) -> bool:
    """Gershgorin's test after a diagonal scaling, for which any positive weights would be sound too."""
    size, entries = matrix.nrows(), matrix.entries()
    diagonal = [float(entry) for entry in entries[:: size + 1]]
    if not all(0 < entry < math.inf for entry in diagonal):
        return False
    weights = [arb(entry**-0.5) for entry in diagonal]
    for i in range(size):
        row = list(map(operator.mul, entries[i * size : (i + 1) * size], weights))
        if not row.pop(i) > sum(map(abs, row)):
            return False
    return True
