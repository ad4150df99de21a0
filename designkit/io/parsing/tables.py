"""Reads lookup tables, and thins those that are long.

A table is thinned once, as it is read, so that the proofs, the simulations and the C are all about the same points.
"""

import heapq
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import InputError, under, with_known_keys
from designkit.core.parameters import Parameters
from designkit.core.piecewise import LookupTable
from designkit.io.parsing.functions import RESERVED
from designkit.io.parsing.per_signal import read_count
from designkit.io.parsing.reader import Reader, check_name, is_list, read_constant
from designkit.io.parsing.typography import NUMERAL

MOST_ROWS = 200_000
_MOST_POINTS = 500
_POINTS_OF_A_LONG_TABLE = 100
_NUMBER = re.compile(f"[+-]?{NUMERAL}")
_ROUNDING = 1e-14  # of the largest value; a smaller error cannot be measured in floating point


def read_tables(tables: Any) -> tuple[dict[str, LookupTable], list[str]]:
    """The tables by name, and a warning for each that thinning has changed."""
    found = {}
    warnings = []
    with under("tables"):
        if not isinstance(tables, Mapping | None):
            raise InputError("expected a table by name, such as { ocv = { x = [0, 1], y = [3, 4] } }.")
        for name, written in (tables or {}).items():
            with under(str(name)):
                found[str(name)], warning = _read_table(str(name), written)
            warnings += [warning] if warning else []
    return found, warnings


def _read_table(name: str, written: Any) -> tuple[LookupTable, str]:
    if check_name(name) in RESERVED:
        raise InputError("is already the name of a function.")
    keys = with_known_keys(written, ("x", "y", "points")) if isinstance(written, Mapping) else {}
    if "x" not in keys or "y" not in keys:
        raise InputError("expected its points, as { x = [...], y = [...] }.")
    x = _column(keys["x"], "x")
    y = _column(keys["y"], "y")
    if len(x) != len(y) or len(x) < 2:
        raise InputError(f"has {len(x)} values of x and {len(y)} of y, but needs as many of each, and at least two.")
    usual = _MOST_POINTS if len(x) <= _MOST_POINTS else _POINTS_OF_A_LONG_TABLE
    most = read_count(keys.get("points", usual), "points", 2, _MOST_POINTS)
    if len(x) <= most:
        step = _direction(np.array(x), may_repeat=False)
        return LookupTable(name, _rationals(x[::step], "x"), _rationals(y[::step], "y")), ""
    across = _floats(x, "x")
    values = _floats(y, "y")
    rows = _one_for_each_value(across)[:: _direction(across, may_repeat=True)]
    kept = rows[_thinned(across[rows], values[rows], most, below_noise="points" in keys)]
    table = LookupTable(name, _rationals([x[k] for k in kept], "x"), _rationals([y[k] for k in kept], "y"))
    errors = np.abs(np.interp(across, across[kept], values[kept]) - values)
    if errors.max() <= _ROUNDING * np.abs(values).max():
        return table, ""
    return table, (
        f"The table `{name}` is thinned from {len(x):,} points to {len(kept)}, for the proofs and the C alike. It "
        f"then errs by up to {errors.max():.3g}, at x = {across[errors.argmax()]:.6g}."
    )


def _column(values: Any, key: str) -> list[Any]:
    """A long column stays as it is written, since only the points that are kept need exact values."""
    if not (is_list(values) and len(values) > _MOST_POINTS):
        return list(_rationals(Reader(Parameters(), strict=True).matrix(values, key).flat, key))
    if len(values) > MOST_ROWS:
        raise InputError(f"has more than {MOST_ROWS:,} points, which is the limit.", key)
    return list(values)


def _rationals(values: Iterable[Any], key: str) -> tuple[sp.Rational, ...]:
    numbers = tuple(value if isinstance(value, sp.Expr) else read_constant(value, key) for value in values)
    if not all(number.is_Rational for number in numbers):
        raise InputError("expected decimals or fractions.")
    return numbers


def _floats(values: Sequence[Any], key: str) -> Array:
    numbers = np.array([float(value if _is_plain(value) else read_constant(value, key).evalf()) for value in values])
    if not (np.abs(numbers) < 1e150).all():
        raise InputError(f"point {np.argmin(np.abs(numbers) < 1e150) + 1} is not a number below 1e150 in size.", key)
    return numbers


def _is_plain(value: Any) -> bool:
    return isinstance(value, float | Decimal) or (isinstance(value, str) and bool(_NUMBER.fullmatch(value)))


def _direction(x: Array, may_repeat: bool) -> int:
    """1 where x rises, and -1 where it falls."""
    direction = 1 if x[-1] > x[0] else -1
    for number, (before, after) in enumerate(itertools.pairwise(x), start=2):
        if direction * (after - before) < 0 or (after == before and not (may_repeat and x[0] != x[-1])):
            raise InputError(
                f"must rise throughout or fall throughout, but point {number} is {float(after):.10g}, after "
                f"{float(before):.10g}.",
                "x",
            )
    return direction


def _one_for_each_value(x: Array) -> Array:
    """The middle position of each run of equal values, as a recording has while it rests."""
    starts = np.flatnonzero(np.diff(x, prepend=np.nan) != 0)
    middles: Array = starts + np.diff(starts, append=len(x)) // 2
    return middles


def _noise(x: Array, y: Array) -> float:
    """About the peaks of the noise, from how far most points lie from the line through their two neighbours."""
    if len(x) < _POINTS_OF_A_LONG_TABLE:
        return 0.0
    between = y[:-2] + (y[2:] - y[:-2]) * ((x[1:-1] - x[:-2]) / (x[2:] - x[:-2]))
    return 2.5 * float(np.percentile(np.abs(y[1:-1] - between), 95))


def _thinned(x: Array, y: Array, most: int, below_noise: bool) -> list[int]:
    """The positions of the points to keep: both ends, and then in turn the one that is farthest from the line.

    Points that would only follow the noise of a recording give false slopes, so those are kept only on request.
    """

    def farthest(first: int, last: int) -> tuple[float, int, int, int]:
        errors = np.abs(np.interp(x[first:last], x[[first, last]], y[[first, last]]) - y[first:last])
        return -float(errors.max()), first + int(errors.argmax()), first, last

    kept = [0, len(x) - 1]
    stretches = [farthest(*kept)]
    negligible = max(_ROUNDING * np.abs(y).max(), 0 if below_noise else _noise(x, y))
    while len(kept) < most and -stretches[0][0] > negligible:
        _, middle, first, last = heapq.heappop(stretches)
        kept.append(middle)
        heapq.heappush(stretches, farthest(first, middle))
        heapq.heappush(stretches, farthest(middle, last))
    return sorted(kept)
