"""Reads what is given signal by signal: in order, by name, or once for them all."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import InputError, under, with_known_keys
from designkit.core.formatting.text import count, named
from designkit.io.parsing.reader import Reader, is_flat, is_list

LEFT_OUT = object()
"""A default for `per_signal` that no value can be mistaken for."""


def per_signal(value: Any, names: Sequence[str], reader: Reader, default: Any = None) -> list[Any]:
    """One item for each name, not yet read. A table may leave names out where there is a default."""
    if isinstance(value, Mapping):
        value = with_known_keys(value, names)
        if default is None and (absent := [name for name in names if name not in value]):
            raise InputError(f"lacks {named(absent)}.")
        return [value.get(name, default) for name in names]
    if reader.is_matrix(value) and not is_list(value):
        rows = reader.rows(value)
        value = rows[0] if len(rows) == 1 else rows
    if not is_list(value):
        return [value] * len(names)
    if len(value) != len(names):
        raise InputError(f"has {count(len(value), 'entry', 'entries')}, but needs one for each of {named(names)}.")
    return [item[0] if is_list(item) and len(item) == 1 else item for item in value]


def read_intervals(value: Any, names: Sequence[str], reader: Reader) -> Array:
    """For each name a half-width or a [low, high] pair, as rows of two expressions."""
    single_pair = len(names) == 1 and is_flat(value) and len(value) == 2
    rows = []
    for name, item in zip(names, per_signal([value] if single_pair else value, names, reader), strict=True):
        with under(name):
            if is_list(item) and len(item) != 2:
                raise InputError("expected a half-width, or a pair [low, high].")
            low, high = map(reader.real, item) if is_list(item) else (-reader.real(item), reader.real(item))
            if reader.at_values(high - low).is_negative:
                raise InputError("the low end comes first." if is_list(item) else "a half-width cannot be negative.")
        rows.append([low, high])
    return np.array(rows, dtype=object).reshape(-1, 2)


def read_count(value: Any, key: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(f"expected a whole number from {least} to {most:,}.", key)
    return int(value)


def read_names(names: Sequence[str] | None, key: str, letter: str, size: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{letter}{number + 1}" for number in range(size))
    if not isinstance(names, list | tuple) or not all(isinstance(name, str | sp.Symbol) for name in names):
        raise InputError("expected a list of names.", key)
    words = tuple(map(str, names))
    if len(words) != size:
        raise InputError(f"has {count(len(words), 'name')}, but the matrices have {count(size, key[:-1])}.", key)
    for word in words:
        if not word.strip() or not word.isprintable():
            raise InputError(f"the name {word!r} is blank or has a control character.", key)
        if words.count(word) > 1:
            raise InputError(f"`{word}` is used twice.", key)
    return words


def read_region(region: Any, names: Sequence[str], reader: Reader) -> dict[str, tuple[sp.Expr, sp.Expr]]:
    """A [low, high] pair for some of the names."""
    with under("region"):
        if not isinstance(region, Mapping | None):
            raise InputError("expected a table of names and pairs, such as { theta = [-1, 1] }.")
        table = with_known_keys(region or {}, names)
        for name, ends in table.items():
            if not is_list(ends) or len(ends) != 2:
                raise InputError("expected a pair, [low, high].", name)
        return {
            name: (low, high)
            for name, (low, high) in zip(table, read_intervals(table, list(table), reader), strict=True)
        }


def read_sensor_range(ranges: Any, outputs: Sequence[str], reader: Reader) -> tuple[tuple[str, sp.Expr, sp.Expr], ...]:
    """Some of the outputs, each with a low and a high end. Either end may be infinite."""
    found = []
    with under("sensor_range"):
        if not isinstance(ranges, Mapping | None):
            raise InputError("expected a table of outputs and pairs, such as { y = [0, 10] }.")
        for name, ends in with_known_keys(ranges or {}, outputs).items():
            with under(name):
                if not is_list(ends) or len(ends) != 2:
                    raise InputError("expected a pair, [low, high].")
                low, high = (end_of_a_range(end, reader) for end in ends)
                values = [end if end.is_infinite else reader.at_values(end) for end in (low, high)]
                if not all(value.is_number for value in values):
                    raise InputError("has a parameter without a value.")
                if not values[0] < values[1]:
                    raise InputError("the low end must lie below the high one.")
            found.append((name, low, high))
    return tuple(found)


def end_of_a_range(end: Any, reader: Reader) -> sp.Expr:
    if str(end).casefold().lstrip("+-") in ("inf", "infinity", "oo"):
        return -sp.oo if str(end).startswith("-") else sp.oo
    return reader.real(end)


def read_units(units: Any, names: Sequence[str]) -> tuple[tuple[str, str], ...]:
    """Text for some of the names."""
    with under("units"):
        if not isinstance(units, Mapping | None):
            raise InputError('expected a table of names and units, such as { theta = "rad" }.')
        table = with_known_keys(units or {}, names)
        for name, unit in table.items():
            if not (isinstance(unit, str) and unit.strip() and unit.isprintable()):
                raise InputError('expected text on one line, such as "rad/s".', name)
        return tuple(table.items())
