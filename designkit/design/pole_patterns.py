"""Poles from specifications. Each gives s-plane poles for any order, as real poles and pairs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import sympy as sp

from designkit.core import exact
from designkit.core.aliases import PoleSpecification
from designkit.core.errors import DesignError, InputError, choose, with_known_keys
from designkit.io.parsing.reader import Reader, read_constant

Roots = tuple[sp.Expr, ...]
"""One real pole, or two that share a real quadratic."""
Pattern = Callable[[int], list[Roots]]

PATTERN_KEYS = tuple(PoleSpecification.__annotations__)
_FIRST_EXTRA = 5  # poles beyond the dominant pair lie at 5, 6, 7, ... times its real part


def read_pattern(table: Mapping[str, Any], reader: Reader, controller_poles: Callable[[], list[Roots]]) -> Pattern:
    table = with_known_keys(table, PATTERN_KEYS)
    keys = set(table)

    def positive(key: str) -> sp.Expr:
        return reader.positive(table[key], key)

    if keys == {"natural_frequency", "damping"}:
        return _damped(positive("natural_frequency"), positive("damping"))
    if keys in ({"settling_time"}, {"settling_time", "overshoot"}):
        return _settling(positive("settling_time"), _read_overshoot(table.get("overshoot", 0)))
    if keys == {"pattern", "natural_frequency"}:
        shape = {"butterworth": _butterworth, "bessel": _bessel}
        unit, frequency = shape[choose(table["pattern"], shape, "pattern")], positive("natural_frequency")
        return lambda order: _times(unit(order), frequency)
    if keys == {"controller_multiple"}:
        return _multiple(controller_poles, positive("controller_multiple"))
    raise InputError(
        "give `natural_frequency` with `damping` or with `pattern`, or `settling_time` with an optional `overshoot`, "
        "or `controller_multiple` alone."
    )


def _multiple(controller_poles: Callable[[], list[Roots]], factor: sp.Expr) -> Pattern:
    """A controller without poles is no malformed input, so the pattern raises DesignError when it is used."""
    try:
        faster, obstacle = _times(controller_poles(), factor), ""
    except DesignError as error:
        faster, obstacle = [], f"The controller has no poles to multiply. {error}"

    def pattern(order: int) -> list[Roots]:
        if obstacle:
            raise DesignError(obstacle)
        return _fitted(faster, order)

    return pattern


def pair(centre: sp.Expr, frequency: sp.Expr) -> Roots:
    return centre + sp.I * frequency, centre - sp.I * frequency


def from_floats(poles: Sequence[complex]) -> list[Roots]:
    """Poles that are closed under conjugation, cut to twelve digits."""
    parts = [(exact.from_decimal(f"{p.real:.12g}"), exact.from_decimal(f"{p.imag:.12g}")) for p in poles if p.imag >= 0]
    return [pair(real, imaginary) if imaginary else (real,) for real, imaginary in parts]


def _dominant(roots: Roots, decay: sp.Expr, alone: sp.Expr) -> Pattern:
    def pattern(order: int) -> list[Roots]:
        if order < 2:
            return [(-alone,)] * order
        return [roots, *((-(_FIRST_EXTRA + k) * decay,) for k in range(order - 2))]

    return pattern


def _damped(frequency: sp.Expr, damping: sp.Expr) -> Pattern:
    decay = damping * frequency
    return _dominant(pair(-decay, frequency * sp.sqrt(1 - damping**2)), decay, frequency)


def _settling(time: sp.Expr, overshoot: sp.Expr) -> Pattern:
    # The envelope exp(-σ t) is under 2% at σ t = 4, and the double pole's (1 + σ t) exp(-σ t) at σ t = 6.
    # The overshoot is exp(-π σ / ω).
    if overshoot == 0:
        return _dominant((-6 / time, -6 / time), 6 / time, 4 / time)
    return _dominant(pair(-4 / time, 4 / time * sp.pi / sp.log(1 / overshoot)), 4 / time, 4 / time)


def _read_overshoot(value: object) -> sp.Expr:
    in_percent = isinstance(value, str) and value.strip().endswith("%")
    overshoot = read_constant(str(value).strip()[:-1] if in_percent else value, "overshoot") / (
        100 if in_percent else 1
    )
    if not 0 <= overshoot < 1:
        raise InputError('expected a fraction below 1, such as 0.05, or text such as "5%".', "overshoot")
    return overshoot


def _butterworth(order: int) -> list[Roots]:
    angles = [sp.pi * (2 * k + 1) / (2 * order) for k in range(order // 2)]
    return [pair(-sp.sin(angle), sp.cos(angle)) for angle in angles] + [(sp.S.NegativeOne,)] * (order % 2)


def _bessel(order: int) -> list[Roots]:
    """Scaled as Butterworth's are, to a geometric mean of 1."""
    from scipy.signal import besselap

    if order > 50:
        raise InputError("Bessel poles are available up to order 50.", "poles.pattern")
    poles = besselap(order, norm="phase")[1]
    return from_floats([complex(pole.real, pole.imag if abs(pole.imag) > 1e-9 else 0) for pole in poles])


def _times(poles: list[Roots], factor: sp.Expr) -> list[Roots]:
    return [tuple(factor * root for root in roots) for roots in poles]


def _fitted(poles: list[Roots], order: int) -> list[Roots]:
    """In order. A pair that does not fit gives its real part; any shortfall, 2, 3, ... times the last one's."""
    fitted: list[Roots] = []
    room, centre = order, sp.S.NegativeOne
    for roots in poles:
        if room:
            centre = sp.expand(sum(roots) / len(roots))
            fitted.append(roots if len(roots) <= room else (centre,))
            room -= len(fitted[-1])
    return fitted + [((k + 2) * centre,) for k in range(room)]
