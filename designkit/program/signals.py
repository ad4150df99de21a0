"""Reads the signals that a caller passes to a running observer."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.formatting.text import count
from designkit.io.arrays import as_floats

_PLAIN = (float, int, np.float64)


class Titles(NamedTuple):
    """The names of some signals, by which a DataFrame's columns are chosen, and the units to convert those to."""

    names: Sequence[str] = ()
    units: Mapping[str, str] | None = None


UNTITLED = Titles()


def _floats(value: Any, titles: Titles, key: str) -> Array:
    """Plain numbers are taken at once, since this is called for every sample."""
    is_plain = type(value) in _PLAIN or (type(value) is list and all(type(entry) in _PLAIN for entry in value))
    if is_plain or (type(value) is np.ndarray and value.dtype == float):
        return np.asarray(value, float)
    return as_floats(value, titles.names, key, titles.units)


def read_signal(value: Any, key: str, size: int, copies: tuple[int, ...] = (), titles: Titles = UNTITLED) -> Array:
    """One sample, perhaps with a row for each of the copies."""
    if type(value) is np.ndarray and value.shape == (size,) and value.dtype == float:
        return value
    array = np.atleast_1d(_floats(value, titles, key))
    if array.shape[-1] != size:
        needed = count(size, "entry", "entries")
        raise InputError(f"has the shape {array.shape}, but its last axis needs {needed}.", key)
    if copies and array.shape[:-1] not in ((), copies):
        raise InputError(f"has the shape {array.shape}, which does not fit the estimate's leading {copies}.", key)
    return array


def read_rows(y: Any, u: Any, outputs: Titles = UNTITLED, inputs: Titles = UNTITLED) -> tuple[Array, Array]:
    """Both with a row for each sample. A flat list is a single signal, and no inputs are rows without entries."""
    measured = _rows(y, outputs, "y")
    commanded = np.zeros((len(measured), 0)) if u is None else _rows(u, inputs, "u")
    if len(commanded) != len(measured):
        raise InputError(f"has {count(len(commanded), 'row')}, but y has {len(measured)}.", "u")
    return measured, commanded


def _rows(value: Any, titles: Titles, key: str) -> Array:
    rows = _floats(value, titles, key)
    if not rows.ndim:
        raise InputError("expected a row for each sample.", key)
    return rows[:, None] if rows.ndim == 1 else rows
