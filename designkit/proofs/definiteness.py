"""Whether a symmetric matrix is positive definite."""

from collections.abc import Callable

from flint import ctx

from designkit.arithmetic import balls, linear
from designkit.model.statespace import Array


def is_positive_definite(matrix: Callable[[], Array]) -> bool:
    """True only where proved: the eigenvalues are real, and all positive just when the coefficients alternate."""
    for precision in balls.PRECISIONS:
        with ctx.workprec(precision):
            if all(coefficient > 0 for coefficient in linear.characteristic_polynomial(-matrix())):
                return True
    return False
