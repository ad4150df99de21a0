"""The poles that a design asks for."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.errors import InputError, under
from designkit.core.formatting import text
from designkit.design.pole_lists import SPACING_HINT, read_poles
from designkit.design.pole_patterns import Pattern, Roots, read_pattern
from designkit.io.parsing.reader import Reader, read_constant
from designkit.math.arithmetic import balls
from designkit.math.symbolic.chain_gain import Factor

DEFAULT_TOLERANCE = 0.01


@dataclass(frozen=True)
class Group:
    """A real pole or a pair, in the plane of the design. See `Factor` for `block`.

    Where it was mapped from s to z, `exponent` holds σT, and for a pair (ωT)² too.
    """

    roots: Roots
    polynomial: tuple[sp.Expr, ...]
    block: tuple[sp.Expr, ...] = ()
    exponent: tuple[sp.Expr, ...] = ()

    def factor(self, convert: Callable[[Array], Array]) -> Factor:
        return Factor(
            convert(np.array(self.polynomial, dtype=object)), tuple(convert(np.array(self.block, dtype=object)))
        )


@dataclass(frozen=True)
class Request:
    """Poles as they were given. `period` is set where they are in s and the design is in z."""

    key: str
    pattern: Pattern
    period: sp.Expr | None
    tolerance: sp.Expr
    is_real: Callable[[sp.Expr], bool]
    measured: bool = False  # they are rounded eigenvalues, for which a formula would say nothing
    built_in: tuple[str, ...] = ()  # parameters whose values they were computed from
    count_hint: str = ""  # why the design needs fewer than one for each state

    def roots(self, order: int, movable: int) -> list[Roots]:
        """A list may cover all of the modes or those that can move; a specification covers those that can move."""
        roots = self.pattern(movable)
        given = sum(map(len, roots))
        if given not in (order, movable):
            needed = f"{order}" if movable == order else f"{movable}, for the modes that can move, or all {order}"
            split = any(len(each) == 2 and sp.expand(sum(each)) == 0 for each in roots)
            hint = SPACING_HINT if split else self.count_hint
            raise InputError(f"has {text.count(given, 'pole')}, but the design needs {needed}.{hint}", self.key)
        return roots

    def group(self, roots: Roots) -> Group:
        period = self.period
        mapped = roots if period is None else tuple(sp.exp(root * period) for root in roots)
        if len(roots) == 1:
            return Group(mapped, (sp.S.One, -mapped[0]), exponent=() if period is None else (roots[0] * period,))
        centre, frequency = sp.expand((roots[0] + roots[1]) / 2), sp.expand((roots[0] - roots[1]) / (2 * sp.I))
        exponent = () if period is None else (centre * period, sp.expand(frequency**2) * period**2)
        if period is None:
            square = sp.expand(frequency**2)
            product = sp.expand(centre**2 + square)
        else:
            size, angle = sp.exp(centre * period), frequency * period
            centre, frequency, product = size * sp.cos(angle), size * sp.sin(angle), size**2
            square = product - centre**2
        block = (frequency, frequency) if self.is_real(frequency) else (sp.S.One, square)
        return Group(mapped, (sp.S.One, -2 * centre, product), (centre, *block), exponent)


def read_request(
    poles: Any,
    z_poles: Any,
    tolerance: Any,
    reader: Reader,
    sample_time: sp.Expr | None,
    dt: sp.Expr | None,
    controller_poles: Callable[[], list[Roots]] | None = None,
) -> Request:
    if (poles is None) == (z_poles is None):
        raise InputError("is missing." if poles is None else "give either `poles` or `z_poles`, not both.", "poles")
    if z_poles is not None and sample_time is None and dt is None:
        raise InputError("needs a discrete design: set `sample_time`, or use `poles`.", "z_poles")
    limit, key = read_tolerance(tolerance), "poles" if z_poles is None else "z_poles"
    with under(key):
        if isinstance(poles, Mapping):
            pattern = read_pattern(poles, reader, controller_poles or _no_controller)
            return Request(key, pattern, dt if sample_time is None else sample_time, limit, reader.is_real)
        listed = read_poles(poles if z_poles is None else z_poles, reader)
    return Request(key, lambda _: listed, sample_time if z_poles is None else None, limit, reader.is_real)


def read_tolerance(tolerance: Any) -> sp.Expr:
    limit = read_constant(tolerance, "tolerance")
    if not 0 < limit < 1:
        raise InputError("expected a fraction between 0 and 1; 0.01 is 1%.", "tolerance")
    return limit


def _no_controller() -> list[Roots]:
    raise InputError("needs a controller to take the poles from.", "controller_multiple")


def locate(groups: Iterable[Group], point: balls.Point) -> list[Any]:
    """Every pole, exactly or as a ball at the working precision."""
    return [balls.evaluate_complex(root, point) for group in groups for root in group.roots]


def to_complex(groups: Iterable[Group], point: balls.Point) -> list[complex]:
    with ctx.workprec(balls.PRECISIONS[0]):
        return [balls.to_complex(pole) for pole in locate(groups, point)]


def expressions(groups: Iterable[Group]) -> list[sp.Expr]:
    return [entry for group in groups for entry in (*group.polynomial, *group.block)]


def make_room(groups: Sequence[Group], fixed: Sequence[complex], point: balls.Point) -> list[Group]:
    """Give up the wanted pole nearest to each mode that cannot move. Half a pair that is left becomes real."""
    poles = [(index, pole) for index, group in enumerate(groups) for pole in to_complex([group], point)]
    for mode in fixed:
        poles.remove(min(poles, key=lambda each: abs(each[1] - mode)))
    kept = []
    for index, group in enumerate(groups):
        left = sum(owner == index for owner, _ in poles)
        if left == len(group.roots):
            kept.append(group)
        elif left:
            kept.append(Group((group.block[0],), (sp.S.One, -group.block[0])))
    return kept
