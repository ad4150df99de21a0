"""The floating-point formats in which a program can compute."""

from typing import Any, cast, get_args

import numpy as np

from designkit.core.aliases import Array, Precision
from designkit.core.errors import choose
from designkit.math.arithmetic import balls

PRECISIONS = get_args(Precision)


def roundoff(precision: Precision) -> float:
    """The largest relative error of one rounding."""
    return float(np.finfo(precision).eps) / 2


def keeps_increments(precision: Precision) -> bool:
    """Whether a program adds (A - I) x̂ to the estimate, and carries that sum's rounding error to the next.

    At fast sampling A is so near I that single precision keeps few of the plant's digits, and a sample's increment
    is smaller than the estimate's last place.
    """
    return precision == "float32"


def stored(matrix: Array, precision: str) -> Array:
    """Raises OverflowError where an entry does not fit."""
    with np.errstate(over="ignore"):
        rounded = matrix.astype(precision)
    if not np.isfinite(rounded).all():
        raise OverflowError(f"A coefficient is too large for {precision}.")
    return rounded


def read_precision(value: Any) -> Precision:
    return cast(Precision, choose(value, PRECISIONS, "precision"))


def exactly_stored(matrix: Array, precision: Precision) -> Array:
    return balls.from_floats(stored(matrix, precision))
