"""Where a saved result differs from the one that a recheck finds, both as plain data."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import sympy as sp
from flint import acb, ctx

from designkit.core.errors import InputError
from designkit.core.parameters import Parameter
from designkit.io.parsing.parser import parse_expression
from designkit.math.arithmetic import balls

Path = tuple[str | int, ...]
"""The keys and indices that lead to a value."""

# These are measured in floating point, so their last digits differ from one processor or library to another.
_MEASURED = {
    *("margin", "margins", "distance", "nearest", "alone", "avoid_multiples_of", "radius", "rate", "W", "M"),
    *("error_bound", "eigenvector_condition", "divergence", "bounds", "relative", "growth"),
    *("noise_bound", "best_rate", "relative_error"),
}
_FORMULAS = {
    "formula",
    "where_formula",
    "lost_when",
    "conditions",
    "exceptions",
    "stable_when",
    "operating_point",
    "rates",
}
_UNORDERED = {"lost_when", "conditions", "exceptions"}


def differences(saved: Any, found: Any, path: Path = ()) -> Iterator[tuple[Path, bool]]:
    """Each place, with whether the record merely lacks its key."""
    if isinstance(saved, Mapping) and isinstance(found, Mapping):
        for key in dict.fromkeys([*found, *saved]):
            if key in saved and key in found:
                yield from differences(saved[key], found[key], (*path, key))
            else:
                yield (*path, key), key not in saved
    elif isinstance(saved, list | tuple) and isinstance(found, list) and len(saved) == len(found):
        unordered = not _UNORDERED.isdisjoint(path)
        if not (unordered and _within(saved, found, path) and _within(found, saved, path)):
            for index, pair in enumerate(zip(saved, found, strict=True)):
                yield from differences(*pair, (*path, index))
    elif not _same(saved, found, path):
        yield path, False


def _within(items: Any, others: Any, path: Path) -> bool:
    return all(any(not any(differences(item, other, path)) for other in others) for item in items)


def _same(saved: Any, found: Any, path: Path) -> bool:
    if isinstance(saved, bool) or isinstance(found, bool):
        return saved is found
    if isinstance(saved, int | float) and isinstance(found, float) and abs(saved) < 1e308:
        if not _MEASURED.isdisjoint(path) or "riccati_residual" in path:
            return math.isclose(saved, found, rel_tol=1e-3, abs_tol=1e-12 * ("matrices" not in path))
        return math.isclose(saved, found, rel_tol=0 if "matrices" in path else 1e-9)
    if saved != found and isinstance(saved, str) and isinstance(found, str) and not _FORMULAS.isdisjoint(path):
        return _same_formula(saved, found)
    return bool(saved == found)


def _same_formula(saved: str, found: str) -> bool:
    """Whether two spellings agree to a hundred digits, at values with no special properties."""
    names = {name: sp.Symbol(name) for name in re.findall(r"[^\W\d]\w*", f"{saved} {found}")}
    try:
        formulas = [
            parse_expression(each, lambda name: sp.pi if name == "pi" else names[name]) for each in (saved, found)
        ]
        with ctx.workprec(balls.PRECISIONS[1]):
            for attempt in (0, 1, 11, 12, 13):
                point = {symbol: Parameter(symbol).stand_in(attempt) for symbol in names.values()}
                first, second = (acb(balls.evaluate_complex(each, point)) for each in formulas)
                if not abs(first - second) <= 1e-100 * (abs(first) + abs(second)):
                    return False
    except (InputError, balls.NotReal):
        return False
    return True
