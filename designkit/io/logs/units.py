"""From the unit that a log states to the one that a design declares. Pint knows the units; this knows the spellings."""

import functools
import math
import re
import unicodedata
from typing import Any, NamedTuple

from designkit.core.errors import InputError

_SPELLINGS = {
    r"(?:°|(?i:deg(?:rees?)?)|o)[ _]?([CF])\b": r"deg\1",
    r"°K": "K",
    r"°": "deg",
    r"%|\bpct\b": "percent",
    r"\b([mk]?N)m\b": r"\1 m",  # to Pint, Nm is a measure of yarn
    r"\b(?:r|U|revs?)/": "turn/",
    r"\b(?:kmh|kmph)\b": "km/h",
    r"\b(m?)dps\b": r"\1deg/s",
    r"(?i)\blpm\b": "L/min",
    r"\b(?:lb[- ]ft|ft[- ]lb)s?\b": "lbf ft",
    r"\b(m|rad|deg)ps(2?)\b": r"\1/s\2",
    r"(?<=m)_s(2?)$|(?<=rad|deg)_s(2?)$": r"/s\1\2",
    r"_per_": "/",
    r"\*\*": "^",
    r"[·⋅.]|(?<=[a-zA-Z])-(?=[a-zA-Z])": " ",
    r"(?<=[a-zA-Z])(-?[1-9])\b": r"^\1",
}
_FACTOR = r"\(?[^\W\d]++(?:\^-?[1-9])?\)?"
_PRODUCT = re.compile(rf"(?:1 ?/ ?)?{_FACTOR}(?: ?[ */] ?{_FACTOR}){{0,7}}")  # so Pint is given no arithmetic to do
_COMMON = re.findall(
    r"\w+",
    "mV kV uV mA kA uA mW kW Wh kWh Ah mAh mm cm km um ms us ns Hz kHz rpm rad mrad deg degC degF Pa hPa kPa MPa bar "
    "mbar psi kg kN mT uT nT mph percent ohm mL sec",
)
_ANY_CASE = {word.casefold(): word for word in [*_COMMON, *"VAWNKJLmsh"]} | {"nm": "N m"}
_BY_KIND = {"g": "g_0", "G": "g_0", "mg": "(milligravity)", "mG": "(milligravity)", "C": "degC", "F": "degF"}
_GAUSS = {"G": "si_gauss", "mG": "millisi_gauss", "gauss": "si_gauss", "Gs": "si_gauss", "mgauss": "millisi_gauss"}


class Conversion(NamedTuple):
    """A value in the log, times the factor, plus the offset, is in the design's unit."""

    factor: float = 1.0
    offset: float = 0.0


def is_unit(word: str, declared: str, on_trust: bool) -> bool:
    """Whether the end of a title is a unit. Pint has one for most short words, so only the common ones count as such.

    Any other must be of the declared kind, or stand where a unit is taken `on_trust`.
    """
    words = re.findall(r"[^\W\d]+", _respelled(word))
    if not words or word in ("min", "max", "in") or "[" in word:
        return False
    plain = all(len(part) == 1 or part in _COMMON for part in words)
    if word == declared or (plain and words[0] in _COMMON and not re.search(r"_|\s\w$", _respelled(word))):
        return True
    if declared and _of_one_kind(word, declared):
        return len(word) > 1 or word not in "abcdrtuv"  # these are phases, axes and components
    return on_trust and plain and bool(_readings(word))


def is_common_unit_of(word: str, declared: str) -> bool:
    """Whether it is both a common unit and of the declared kind, which hardly happens by chance."""
    return is_unit(word, "", on_trust=False) and bool(_of_one_kind(word, declared))


def conversion(stated: str, declared: str, differences: bool = False, capitals: bool = False) -> Conversion | None:
    """None where either unit is not known. `capitals` says that the title around the unit has no small letter."""
    if stated == declared:
        return Conversion()
    if not (_readings(stated) and _readings(declared)):
        return None
    if capitals and re.match("M[VAW]", stated):
        raise InputError(f"the M in `{stated}` may be milli or mega.")
    if not (pair := _of_one_kind(stated, declared)):
        raise InputError(f"is in {stated}, and the design has {declared}, which is a unit of another kind.")
    source, target = pair
    zero, one, two = (float(_registry().Quantity(value, source).to(target).magnitude) for value in (0.0, 1.0, 2.0))
    if not math.isclose(two - one, one - zero, rel_tol=1e-9):
        raise InputError(f"is in {stated}, which is not proportional to the design's {declared}.")
    factor = float(f"{one - zero:.12g}") if zero else one
    turns = _power_of_angle(target) - _power_of_angle(source)
    if turns and not (abs(turns) == 1 and "hertz" in str(source if turns == 1 else target)):
        raise InputError(f"is in {stated}, and the design has {declared}: only one of them says how angles count.")
    return Conversion(factor * math.tau**turns, 0.0 if differences else zero)  # a hertz is a turn in each second


def _of_one_kind(stated: str, declared: str) -> tuple[Any, Any] | None:
    """The first readings of both that have the same dimension."""
    pairs = ((source, target) for target in _readings(declared) for source in _readings(stated))
    return next((pair for pair in pairs if pair[0].dimensionality == pair[1].dimensionality), None)


def _power_of_angle(unit: Any) -> int:
    """To Pint a radian is the number 1, and it would take 1 Hz for 1 rad/s."""
    return int(dict(_registry().Quantity(1.0, unit).to_root_units().unit_items()).get("radian", 0))


@functools.lru_cache(256)
def _readings(unit: str) -> list[Any]:
    """As it is written; then with g as gravity and C as Celsius; and then in its usual letter case."""
    written = _respelled(unit)
    if written in ("1", "-"):
        return [_registry().dimensionless]
    if not _PRODUCT.fullmatch(written) or re.search(r"(?i)\b(?:count|dB|bit|lsb|pi\b|nan|inf)", written):
        return []
    spellings = [
        re.sub(r"[^\W\d]+", lambda word: _GAUSS.get(word[0], word[0]), written),
        re.sub(r"[^\W\d]+", lambda word: _BY_KIND.get(word[0], word[0]), written),
        re.sub(r"[^\W\d]+", lambda word: _ANY_CASE.get(word[0].casefold(), word[0]), written),
    ]
    if written in ("nm", "mm", "Mm"):  # these mean just what they say
        spellings = spellings[:1]
    return [found for found in map(_parsed, dict.fromkeys(spellings)) if found is not None]


def _respelled(unit: str) -> str:
    written = unicodedata.normalize("NFKC", unit[:60].replace("º", "°")).replace("−", "-").replace("μ", "u").strip()
    for pattern, replacement in _SPELLINGS.items():
        written = re.sub(pattern, replacement, written)
    return written


def _parsed(spelling: str) -> Any:
    try:
        return _registry().parse_units(spelling)
    except Exception:  # Pint's parser fails with errors of many kinds
        return None


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("si_gauss = 1e-4 tesla")  # Pint's gauss belongs to another system, and does not convert
    return registry
