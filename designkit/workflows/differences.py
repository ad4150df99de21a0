"""Where a saved result differs from the one that a recheck finds, both as plain data.

A value is known by its whole place, never by its last key alone, since that may be a name which the user chose.
"""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import sympy as sp
from flint import acb, ctx

from designkit.core.errors import InputError
from designkit.core.parameters import Parameter
from designkit.io.parsing.parser import parse_expression
from designkit.math.arithmetic import balls

Place = tuple[str, ...]
"""The keys that lead to a value. The entries of a list share its place, and a check's key is its id."""

ABSENT: Any = object()


class Places:
    """Dotted patterns, in which `*` is any one key. Each covers all that lies below it."""

    def __init__(self, *patterns: str) -> None:
        self._patterns = [pattern.split(".") for pattern in patterns]

    def __contains__(self, place: Place) -> bool:
        return any(
            len(place) >= len(pattern) and all(part in ("*", key) for part, key in zip(pattern, place, strict=False))
            for pattern in self._patterns
        )


def in_evidence(*keys: str, of: str = "*") -> list[str]:
    """The patterns for these keys in the evidence of a check, or of any."""
    return [f"checks.{of}.evidence.{key}" for key in keys]


# A smaller number here would claim more. The rate of `switching_stable` is a factor for each sample.
_UPPER_BOUNDS = Places(
    *in_evidence("bounds", "relative", "loop_bounds", of="accurate_as_deployed"),
    *in_evidence("real_parts_below", "spectral_radius_below", "overshoot"),
    *in_evidence("rate", of="switching_stable"),
    "observer.error_bound",
    "observer.noise_bound",
)
# A larger number here would claim more.
_LOWER_BOUNDS = Places(*in_evidence("rate", "best_rate", "level", "initial_error", "reach", "room"))
# These prove nothing. They are measured in floating point, so their last digits differ between processors.
_MEASURED = Places(
    *in_evidence("margin", "avoid_multiples_of", "sets.radius", "W", "growth", "divergence"),
    *(f"observability.{key}" for key in ("margin", "cases.distance", "cases.nearest", "cases.alone")),
    *(f"*.{key}" for key in ("riccati_residual", "eigenvector_condition")),
    "observer.integrator.relative_error",
    "compensator.margins",
    "sensors.*.margin",
)
_CONDITIONS = ("observability.lost_when", "nonlinear.lost_when", "*.cases.conditions", "*.cases.exceptions")
_UNORDERED = Places(*_CONDITIONS, *in_evidence("lost_when", "conditions", "exceptions"))
_FORMULAS = Places(
    *_CONDITIONS,
    *in_evidence("lost_when", "conditions", "exceptions", "stable_when", "rates"),
    "matrices.*.formula",
    "matrices.*.where_formula",
    "operating_point",
)
_ROUNDING = 1e-9
_MEASUREMENT = 1e-3


class Difference(NamedTuple):
    """Either value may be `ABSENT`."""

    place: Place
    saved: Any
    found: Any

    @property
    def name(self) -> str:
        return ".".join(self.place)

    @property
    def is_weaker(self) -> bool:
        """Whether this is a bound, of which the record claims less than is found."""
        return (excess := _excess(*self)) is not None and excess <= 0

    @property
    def is_stronger(self) -> bool:
        """Whether this is a bound, of which the record claims more than is found."""
        return (excess := _excess(*self)) is not None and excess > 0


def differences(saved: Any, found: Any, place: Place = ()) -> Iterator[Difference]:
    """All of them, in the order of what is found."""
    if isinstance(saved, Mapping) and isinstance(found, Mapping):
        for key in dict.fromkeys([*found, *saved]):
            yield from differences(saved.get(key, ABSENT), found.get(key, ABSENT), (*place, str(key)))
    elif isinstance(saved, list | tuple) and isinstance(found, list) and len(saved) == len(found):
        if not (place in _UNORDERED and _within(saved, found, place) and _within(found, saved, place)):
            for pair in zip(saved, found, strict=True):
                yield from differences(*pair, place)
    elif not _same(saved, found, place):
        yield Difference(place, saved, found)


def _within(items: Any, others: Any, place: Place) -> bool:
    return all(any(not any(differences(item, other, place)) for other in others) for item in items)


def _same(saved: Any, found: Any, place: Place) -> bool:
    if isinstance(saved, bool) or isinstance(found, bool):
        return saved is found
    if saved == found:
        return True
    if is_number(saved) and isinstance(found, float):
        return _same_number(saved, found, place)
    return isinstance(saved, str) and isinstance(found, str) and place in _FORMULAS and _same_formula(saved, found)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e308


def _same_number(saved: float, found: float, place: Place) -> bool:
    if place[0] == "matrices":
        return False
    if (excess := _excess(place, saved, found)) is not None:
        distance = min(abs(found), abs(1 - found))  # a factor for each sample is as good as it is far from 1
        return -_MEASUREMENT * distance <= excess <= _ROUNDING * distance
    if place in _MEASURED:
        return math.isclose(saved, found, rel_tol=_MEASUREMENT, abs_tol=1e-12)
    return math.isclose(saved, found, rel_tol=_ROUNDING)


def _excess(place: Place, saved: Any, found: Any) -> float | None:
    """By how much a bound in the record claims more than the one that is found. It is None for anything else."""
    if not (is_number(saved) and is_number(found)):
        return None
    if place in _UPPER_BOUNDS:
        return float(found - saved)
    return float(saved - found) if place in _LOWER_BOUNDS else None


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
