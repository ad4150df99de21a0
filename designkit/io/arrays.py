"""Signals that a program holds in memory: arrays, masked arrays and DataFrames."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.formatting.text import named
from designkit.io.logs.titles import find_column, matches


def as_floats(values: Any, names: Sequence[str], key: str) -> Array:
    """An array of floats in which whatever is masked or missing is NaN. Its shape is the caller's to check.

    Titles that name the signals choose the columns. Where none does, the columns are taken in their order.
    """
    try:
        titles, columns = _titled_columns(values)
        if any(matches(name, titles) for name in names):
            advice = f"Its titles must name {'each of ' * (len(names) > 1)}{named(names)}."
            return np.stack([_floats(columns[find_column(name, titles, advice)]) for name in names], axis=-1)
        return _floats(values)
    except InputError as error:
        raise InputError(error.cause, key) from None
    except (TypeError, ValueError, OverflowError):
        raise InputError("expected real numbers, in rows of equal length.", key) from None


def _titled_columns(values: Any) -> tuple[list[str], list[Any]]:
    """Those of a DataFrame, of one of its rows, of a dictionary or of a structured array. Others have none."""
    if hasattr(values, "iloc") and values.ndim == 1 and values.index.dtype.kind != "O":
        pairs = []  # one signal over time
    elif hasattr(values, "items"):
        pairs = list(values.items())
    else:
        titles = getattr(values, "columns", None) or getattr(getattr(values, "dtype", None), "names", None)
        pairs = [(title, values[title]) for title in titles or ()]
    return [str(title) for title, _ in pairs], [column for _, column in pairs]


def _floats(values: Any) -> Array:
    if hasattr(values, "isna") and np.asarray(values).dtype.kind == "O":  # pandas has its own mark for a missing value
        values = np.where(values.isna(), np.nan, np.asarray(values))
    if isinstance(values, np.ma.MaskedArray | list | tuple):
        values = np.ma.asarray(values)
    if np.asarray(values).dtype.kind in "cmM":
        raise TypeError
    return np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values, float)
