"""Signals that a program holds in memory: arrays, masked arrays and DataFrames."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError, under
from designkit.core.formatting.text import named
from designkit.io.logs.titles import find_column, matches, stated_unit
from designkit.io.logs.units import Conversion, conversion


def as_floats(values: Any, names: Sequence[str], key: str, units: Mapping[str, str] | None = None) -> Array:
    """An array of floats in which whatever is masked or missing is NaN. Its shape is the caller's to check.

    Titles that name the signals choose the columns. Where none does, the columns are taken in their order. A unit
    in a title is converted to the signal's, where `units` has that.
    """
    try:
        titles, columns = _titled_columns(values)
        declared = {name: (units or {}).get(name, "") for name in names}
        if any(matches(name, titles, unit) for name, unit in declared.items()):
            advice = f"Its titles must name {'each of ' * (len(names) > 1)}{named(names)}."
            return np.stack([_signal(*signal, titles, columns, advice) for signal in declared.items()], axis=-1)
        return _floats(values)
    except InputError as error:
        raise InputError(error.cause, f"{key}.{error.key}".rstrip(".")) from None
    except (TypeError, ValueError, OverflowError):
        raise InputError("expected real numbers, in rows of equal length.", key) from None


def _signal(name: str, unit: str, titles: list[str], columns: list[Any], advice: str) -> Array:
    k = find_column(name, titles, advice, unit)
    stated = stated_unit(titles[k], name, unit) if unit else ""
    with under(name):
        change = conversion(stated, unit) if stated.strip("-") else Conversion()
        if change is None:
            raise InputError(f"cannot be converted from {stated} to {unit}: one of them is no known unit.")
    return _floats(columns[k]) * change.factor + change.offset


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
