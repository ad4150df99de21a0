"""A model with tables, conditions, corners or jumps, as the smooth models that it is pieced together from."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import sympy as sp
from flint import arb_series, ctx
from sympy.polys.polyerrors import BasePolynomialError

from designkit.core.formatting import text
from designkit.core.piecewise import Choice, Floor, Lookup, Maximum, Sign, Sinc
from designkit.math.arithmetic import balls
from designkit.math.arithmetic.intervals import enclose
from designkit.math.symbolic.expressions import jacobian, parts_of, symbols_in
from designkit.model.nonlinear.model import RankModel
from designkit.model.nonlinear.series import Tape, constant, terms

_LARGEST_FACTORED = 40  # distinct parts under a root
Sides = Mapping[sp.Expr, int]
"""The sign that each switch has in a piece."""


@dataclass(frozen=True)
class Piece:
    """`where` holds its conditions, in words."""

    model: RankModel
    where: tuple[str, ...] = ()


def with_signs(model: RankModel) -> RankModel:
    """|a|, and a root of what has the factor a², written with sign(a); and sinc(a) as a quotient."""
    while sinc := next((part for part in parts_of(model.expressions) if isinstance(part, Sinc)), None):
        model = model.substituted({sinc: Sinc.quotient(sinc.args[0], int(sinc.args[1]))})
    for root in [part for part in parts_of(model.expressions) if part.is_Pow and not part.exp.is_Integer][::-1]:
        if (factored := _with_squares_apart(root)) != root:
            model = model.substituted({root: factored})
    while part := next((each for each in parts_of(model.expressions) if _hides_a_sign(each)), None):
        inner, power = (part.base.base, part.base.exp * part.exp) if part.is_Pow else (part.args[0], 1)
        model = model.substituted({part: (inner * Sign(inner)) ** power})
    return model


def _with_squares_apart(root: sp.Expr) -> sp.Expr:
    """A root of a² b as the roots of a² and of b, even where the product is multiplied out."""
    if not (root.base.is_Add or root.base.is_Mul) or len(parts_of([root.base])) > _LARGEST_FACTORED:
        return root
    try:
        _, factors = sp.sqf_list(sp.together(root.base).as_numer_denom()[0])
    except BasePolynomialError:
        return root
    squares = [factor ** (power - power % 2) for factor, power in factors if power > 1 and factor.free_symbols]
    if not squares:
        return root
    rest = sp.cancel(root.base / sp.Mul(*squares))
    return sp.Mul(*(square**root.exp for square in squares), rest**root.exp)


def _hides_a_sign(part: sp.Expr) -> bool:
    is_root_of_square = part.is_Pow and not part.exp.is_Integer and part.base.is_Pow and part.base.exp.is_even
    return bool(is_root_of_square or part.func is sp.Abs)


def switches(model: RankModel) -> list[sp.Expr]:
    """The calls that have corners or jumps, innermost first."""
    return [part for part in parts_of(model.expressions) if isinstance(part, Sign | Maximum | Lookup | Choice | Floor)]


def moving_switches(model: RankModel) -> list[sp.Expr]:
    """Those of a discrete model that may choose another piece at a later sample."""
    still = {*model.constants, *model.parameters, *(x for x, f in zip(model.states, model.f, strict=True) if f == x)}
    return [call for call in switches(model) if not symbols_in(call.corners() or call.args) <= still]


def pieces(model: RankModel, where: tuple[str, ...] = (), settled: Sides | None = None) -> Iterator[Piece]:
    """All that the region and the declared signs do not rule out, perhaps without end. Some may be met at no state."""
    if not (calls := switches(model)):
        yield Piece(model, where)
    elif isinstance(calls[0], Lookup | Floor):
        for condition, parts in (_segments if isinstance(calls[0], Lookup) else _steps)(calls[0], model):
            yield from pieces(model.substituted(parts), (*where, condition), settled)
    else:
        yield from _on_each_side(calls, model, where, settled or {})


def _steps(call: Floor, model: RankModel) -> Iterator[tuple[str, dict[sp.Expr, sp.Expr]]]:
    """Each whole number that the call may be, or just one where the rank cannot depend on which."""
    low, high = _bounds(call.args[0], model)
    first = sp.floor(low) if low.is_finite else sp.floor(min(high, sp.S.Zero))
    for whole in itertools.count(first, 1 if low.is_finite else -1):
        if whole > high:
            return
        yield f"`{text.formula(call)}` is {whole}", {call: sp.Integer(whole)}
        if whole == first and _only_shifts(call, model):
            return


def _only_shifts(call: Floor, model: RankModel) -> bool:
    """Whether the call only adds to some outputs, as for a wrapped angle, or only drives a linear model."""
    level = sp.Dummy()
    marked = model.substituted({call: level})
    elsewhere = symbols_in([*marked.expressions[: -len(marked.h)], *switches(marked)])
    if level not in elsewhere and all(slope.is_number for slope in jacobian(marked.h, [level]).flat):
        return True
    slopes = jacobian(marked.expressions, marked.unknowns)
    return not marked.solves and symbols_in(slopes.flat).isdisjoint([level, *marked.unknowns])


def _segments(call: Lookup, model: RankModel) -> Iterator[tuple[str, dict[sp.Expr, sp.Expr]]]:
    table, argument, (low, high) = call.table, call.args[0], _bounds(call.args[0], model)
    for k, slope in enumerate(table.slopes):
        if (k == 0 or table.x[k] < high) and (k == len(table.slopes) - 1 or table.x[k + 1] > low):
            condition = f"`{text.formula(argument)}` is from {float(table.x[k]):g} to {float(table.x[k + 1]):g}"
            yield condition, {call: table.y[k] + slope * (argument - table.x[k])}


def _on_each_side(calls: list[sp.Expr], model: RankModel, where: tuple[str, ...], settled: Sides) -> Iterator[Piece]:
    """Every call that switches with the first one is settled with it."""
    (switch,) = calls[0].corners()
    two_sided = [call for call in calls if not isinstance(call, Floor)]
    alike = {call: sign for call in two_sided for sign in (1, -1) if call.corners() == [sign * switch]}
    for side in [settled[switch]] if switch in settled else _possible_sides(switch, model):
        parts = {call: _on_side(call, side * sign) for call, sign in alike.items()}
        condition = f"`{text.formula(switch)}` is {('zero', 'positive', 'negative')[side]}"
        conditions = where if switch in settled else (*where, condition)
        yield from pieces(model.substituted(parts), conditions, {**settled, switch: side, -switch: -side})


def _possible_sides(switch: sp.Expr, model: RankModel) -> list[int]:
    low, high = _bounds(switch, model)
    possible = {1: high > 0, -1: low < 0, 0: _may_be_zero(switch, model)}
    return [side for side in possible if possible[side]] or [0]


def _may_be_zero(switch: sp.Expr, model: RankModel) -> bool:
    """Everywhere, by an identity that SymPy does not see."""
    with contextlib.suppress(balls.NotReal), ctx.workprec(balls.PRECISIONS[1]), terms(1):
        point = {symbol: arb_series([constant(model.drawn(symbol, 0))]) for symbol in model.depends_on([switch])}
        return Tape([switch], model).values(point)[0][0].contains(0)
    return False


def _on_side(call: sp.Expr, side: int) -> sp.Expr:
    if isinstance(call, Choice):
        return call.args[1 if side > 0 else 2]
    return sp.Integer(side) if isinstance(call, Sign) else call.args[side != call.side]


def _bounds(expression: sp.Expr, model: RankModel) -> tuple[sp.Expr, sp.Expr]:
    ranges = {each: model.declared[each.name].range for each in expression.free_symbols}
    if ends := ranges.get(expression):
        return ends
    signed = model.declared.signed(expression)
    low = sp.S.Zero if signed.is_nonnegative else -sp.oo
    high = sp.S.Zero if signed.is_nonpositive else sp.oo
    with contextlib.suppress(balls.NotReal), ctx.workprec(balls.PRECISIONS[0]):
        value = enclose(expression, model.box)
        low = max(low, sp.Rational(value.low)) if math.isfinite(value.low) else low
        high = min(high, sp.Rational(value.high)) if math.isfinite(value.high) else high
    return low, high


def without_switches(model: RankModel) -> RankModel:
    """Each call that switches becomes an input, and its arguments outputs.

    A change that these outputs do not see leaves every call's value as it was, and so is hidden in the model too.
    """
    while calls := switches(model):
        stand_in = sp.Dummy(f"switch{len(model.inputs)}")
        model = model.substituted({calls[0]: stand_in})
        model = replace(model, inputs=(*model.inputs, stand_in), h=(*model.h, *calls[0].args))
    return model
