"""The titles of a log's columns: which of them names a signal, and what unit it states."""

import re
from collections.abc import Mapping

from designkit.core.errors import InputError, suggest
from designkit.core.formatting.text import count, named
from designkit.io.logs.units import is_common_unit_of, is_unit
from designkit.io.parsing.typography import folded

_BRACKET = re.compile(r"(?:\[([^\[\]]*+)\]|\(((?:[^()]|\([^()]*+\))*+)\))$")
_WITHIN = r"[(\[]([^()\[\]]++)[)\]](?!$)|(?<=\w)[-.:]([^\W\d]++)$|(?<=[a-z]{2})([A-Z][A-Za-z]*+)$"
_LONGEST_TITLE = 200
_MOST_UNIT_WORDS = 3


def name_and_unit(title: str) -> tuple[str, str]:
    """`Gyro X` and `deg/s` for `Gyro X (deg/s)`. `[0]` is an index. NumPy and ROS begin with a comment sign."""
    title = title.lstrip("#% ")
    bracket = _BRACKET.search(title) if len(title) < _LONGEST_TITLE else None
    if not bracket:
        return title, ""
    unit = bracket[0][1:-1].strip()
    of_time = bool(re.search(r"\S\(t\)$", title))  # `m(t)` is no mass in tonnes
    return title[: bracket.start()].strip(), "" if unit.isdigit() or of_time else unit


def endings(title: str) -> list[tuple[str, str]]:
    """Each way to read its last words as a unit, the longest first: `I` and `mA` for `I/mA`, `I in mA` or `I_mA`."""
    title = title.lstrip("#% ")[:_LONGEST_TITLE]
    cuts = [cut for cut in re.finditer(r"\s+in\s+|[\s_,]*/\s*|[\s_,]+", title) if cut.start()]
    return [(title[: cut.start()], title[cut.end() :]) for cut in cuts[-_MOST_UNIT_WORDS:]]


def stated_unit(title: str, name: str, declared: str) -> str:
    """That in brackets, after a slash or as the last word. A title that is just the signal's name states none."""
    if loose(title) == loose(name):
        return ""
    if unit := name_and_unit(title)[1]:
        return unit
    readings = endings(title) or [("", title)] * (len(title) > 2)  # a column may be titled just `rpm`
    own = [(start, unit) for start, unit in readings if loose(start) == loose(name)]
    last = next((unit for start, unit in own or readings if _ends_in_a_unit(title, unit, declared)), "")
    return last or _unit_within(title, declared)


def _unit_within(title: str, declared: str) -> str:
    """One of the declared kind that stands elsewhere, as in `I (mA) avg`, `I:mA` or `altCm`."""
    words = re.findall(_WITHIN, title[:_LONGEST_TITLE])
    spellings = [spelling for word in map("".join, words) for spelling in (word, word.lower()) if len(word) > 1]
    return next((unit for unit in spellings if declared and is_common_unit_of(unit, declared)), "")


def _ends_in_a_unit(title: str, unit: str, declared: str) -> bool:
    """A lone letter may as well be an axis or a phase, unless it follows a slash or is of the declared kind."""
    after_a_slash = title.count("/") == 1 + unit.count("/")
    return is_unit(unit, declared, on_trust=after_a_slash)


def loose(name: str) -> str:
    """The same for `Gyro X` and `gyro_x`."""
    return re.sub(r"[\s_.]", "", folded(name))


def matches(name: str, titles: list[str], declared: str = "") -> list[int]:
    """The title as it is written, else in any letter case, else without its unit, spaces and underscores.

    A single letter goes first by its case, as `v` is a speed and `V` a voltage. A clock `t` is no signal `T`.
    """
    numbered = list(enumerate(titles))
    if len(name) == 1:
        cased = _matches(name, [(k, title) for k, title in numbered if title.lstrip("#% ")[:1] == name], declared)
        if cased or (name == "T" and not any("time" in title.casefold() for title in titles)):
            return cased
    return _matches(name, numbered, declared)


def _matches(name: str, numbered: list[tuple[int, str]], declared: str) -> list[int]:
    wanted = loose(name)
    return (
        [k for k, title in numbered if title == name]
        or [k for k, title in numbered if folded(title) == folded(name)]
        or [k for k, title in numbered if loose(name_and_unit(title)[0]) == wanted]
        or [k for k, title in numbered if loose(re.sub(r"[\[(](\d+)[)\]]", r"\1", title)) == wanted]
        or [
            k
            for k, title in numbered
            if any(loose(start) == wanted and _ends_in_a_unit(title, unit, declared) for start, unit in endings(title))
        ]
    )


def count_matches(wanted: Mapping[str, str], titles: list[str]) -> int:
    """How many of the wanted titles, each with its declared unit, are among these."""
    return sum(bool(matches(name, titles, declared)) for name, declared in wanted.items())


def find_column(name: str | int, titles: list[str], advice: str, declared: str = "") -> int:
    """Its index. Digits that are no title give the column's number, from 1."""
    found = matches(name, titles, declared) if isinstance(name, str) else []
    if not found and re.fullmatch(r"[0-9]{1,9}", str(name)):
        if not 1 <= int(name) <= len(titles):
            raise InputError(f"has {count(len(titles), 'column')}, numbered from 1, and so no column {name}.")
        if str(name) in titles and titles.index(str(name)) != int(name) - 1:
            raise InputError(f"has a column titled `{name}`, which is not number {name}. Give the title in quotes.")
        return int(name) - 1
    if not found:
        known = [title for title in titles if title and (name, title) != ("T", "t")]
        raise InputError(f"has no column `{name}`.{suggest(str(name), known)} {advice}")
    if len({titles[k] for k in found}) > 1:
        raise InputError(f"has {named(titles[k] for k in found)}, each of which may be `{name}`. {advice}")
    if len(found) > 1:
        raise InputError(f"has the column `{name}` twice. Choose one by its number.")
    return found[0]
