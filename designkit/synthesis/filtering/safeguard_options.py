"""Reads a filter's limits and its adaptation."""

from collections.abc import Mapping, Sequence
from typing import Any

from designkit.core.errors import InputError, under, with_known_keys
from designkit.design.setting import read_number
from designkit.io.parsing.reader import Reader, is_list
from designkit.program.safeguards import Adaptation


def read_limits(value: Any, names: Sequence[str], reader: Reader) -> tuple[tuple[int, float, float], ...]:
    """A table of pairs, in which an infinite end leaves that side open."""
    with under("state_limits"):
        if not isinstance(value, Mapping | None):
            raise InputError("expected a table of names and pairs, such as { charge = [0, 1], mass = [0.1, inf] }.")
        limits = []
        for name, ends in with_known_keys(value or {}, names).items():
            if not is_list(ends) or len(ends) != 2:
                raise InputError("expected a pair, [low, high].", name)
            low, high = (read_bound(each, name, reader) for each in ends)
            if not low < high:
                raise InputError("the low end comes first, and lies below the high one.", name)
            limits.append((names.index(name), low, high))
        return tuple(sorted(limits))


def read_bound(value: Any, key: str, reader: Reader) -> float:
    """A number, which may be infinite."""
    return float(value) if str(value).lower().lstrip("+-") in ("inf", "infinity") else read_number(value, key, reader)


def read_adaptation(value: Any, reader: Reader) -> Adaptation | None:
    if value is None or value is False:
        return None
    if value is not True and not isinstance(value, Mapping):
        raise InputError("expected true, false, or a table such as { threshold = 2, fading = 0.95 }.")
    given = with_known_keys({} if value is True else value, Adaptation._fields)
    adaptation = Adaptation(**{key: read_number(each, key, reader) for key, each in given.items()})
    if adaptation.threshold <= 1:
        raise InputError("must be above 1, which is what a well-tuned filter reaches on average.", "threshold")
    if not 0 <= adaptation.fading < 1:
        raise InputError("must be at least 0 and below 1.", "fading")
    return adaptation
