"""The floating-point formats in which a program can compute."""

from typing import Any, cast, get_args

import numpy as np

from designkit.core.aliases import Array, Precision
from designkit.core.errors import choose
from designkit.math.arithmetic import balls
from designkit.program.graph.variables import Kind

PRECISIONS = get_args(Precision)


def dtype_of(kind: Kind, precision: Precision) -> np.dtype[Any]:
    """How a running program keeps this kind of value."""
    return np.dtype({"real": precision, "double": "float64", "count": "int64"}.get(kind, "int32"))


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


def stored_within(intervals: Array, precision: Precision) -> Array:
    """Rows of (low, high), with each end rounded inwards, so that a clamp to them never passes the true ones."""
    with np.errstate(over="ignore"):
        ends = intervals.astype(precision)
    inwards = np.array([np.inf, -np.inf], precision)
    outside = np.column_stack([ends[:, 0] < intervals[:, 0], ends[:, 1] > intervals[:, 1]])
    return np.where(outside, np.nextafter(ends, inwards), ends).astype(float)


def digits(value: float, precision: str) -> str:
    """The fewest that give back exactly the stored number. Raises OverflowError where it does not fit."""
    number: Any = stored(np.array(value), precision)[()]
    if number == 0 or 1e-4 <= abs(number) < 1e7:
        return np.format_float_positional(number + 0, trim="0")
    return np.format_float_scientific(number, trim="0")


def read_precision(value: Any) -> Precision:
    return cast(Precision, choose(value, PRECISIONS, "precision"))


def exactly_stored(matrix: Array, precision: Precision) -> Array:
    return balls.from_floats(stored(matrix, precision))
