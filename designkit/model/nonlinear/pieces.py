"""A model with tables, abs, sign, min or max, as the smooth models that it is pieced together from."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import sympy as sp
from flint import arb, ctx

from designkit.core.formatting import text
from designkit.core.piecewise import Lookup, Maximum, Sign
from designkit.math.arithmetic import balls
from designkit.model.nonlinear.model import Model, parts_of


@dataclass(frozen=True)
class Piece:
    """`where` holds its conditions, in words."""

    model: Model
    where: tuple[str, ...] = ()


def with_signs(model: Model) -> Model:
    """|a|, and a root of a², written with sign(a)."""
    while part := next((each for each in parts_of(model.expressions) if _hides_a_sign(each)), None):
        inner, power = (part.base.base, part.base.exp * part.exp) if part.is_Pow else (part.args[0], 1)
        model = model.replaced({part: (inner * Sign(inner)) ** power})
    return model


def _hides_a_sign(part: sp.Expr) -> bool:
    is_root_of_square = part.is_Pow and not part.exp.is_Integer and part.base.is_Pow and part.base.exp.is_even
    return bool(is_root_of_square or part.func is sp.Abs)


def switches(model: Model) -> list[sp.Expr]:
    """The calls that have corners or jumps, innermost first."""
    return [part for part in parts_of(model.expressions) if isinstance(part, Sign | Maximum | Lookup)]


def switched_by(call: sp.Expr) -> sp.Expr:
    """The quantity whose value chooses the piece."""
    return call.args[0] if isinstance(call, Lookup) else call.corners()[0]


def pieces(model: Model, where: tuple[str, ...] = ()) -> Iterator[Piece]:
    """All that the region and the declared signs do not rule out. Some may be met at no state."""
    if not (calls := switches(model)):
        yield Piece(model, where)
        return
    choices = _segments(calls[0], model) if isinstance(calls[0], Lookup) else _sides(calls, model)
    for condition, parts in choices:
        yield from pieces(model.replaced(parts), (*where, condition))


def _segments(call: Lookup, model: Model) -> Iterator[tuple[str, dict[sp.Expr, sp.Expr]]]:
    table, argument, (low, high) = call.table, call.args[0], _bounds(call.args[0], model)
    for k, slope in enumerate(table.slopes):
        if (k == 0 or table.x[k] < high) and (k == len(table.slopes) - 1 or table.x[k + 1] > low):
            condition = f"`{text.formula(argument)}` is from {float(table.x[k]):g} to {float(table.x[k + 1]):g}"
            yield condition, {call: table.y[k] + slope * (argument - table.x[k])}


def _sides(calls: list[sp.Expr], model: Model) -> Iterator[tuple[str, dict[sp.Expr, sp.Expr]]]:
    """Every call that switches with the first one is settled with it."""
    switch = switched_by(calls[0])
    low, high = _bounds(switch, model)
    alike = {call: sign for call in calls for sign in (1, -1) if call.corners() == [sign * switch]}
    possible = {1: high > 0, -1: low < 0, 0: _may_be_zero(switch, model)}
    for side in [side for side in possible if possible[side]] or [0]:
        parts = {call: _on_side(call, side * sign) for call, sign in alike.items()}
        yield f"`{text.formula(switch)}` is {('zero', 'positive', 'negative')[side]}", parts


def _may_be_zero(switch: sp.Expr, model: Model) -> bool:
    """Everywhere, by an identity that SymPy does not see."""
    with contextlib.suppress(balls.NotReal), ctx.workprec(balls.PRECISIONS[1]):
        return arb(balls.evaluate(switch, {each: model.drawn(each, 0) for each in switch.free_symbols})).contains(0)
    return False


def _on_side(call: sp.Expr, side: int) -> sp.Expr:
    return sp.Integer(side) if isinstance(call, Sign) else call.args[side != call.side]


def _bounds(expression: sp.Expr, model: Model) -> tuple[sp.Expr, sp.Expr]:
    ranges = {each: model.declared[each.name].range for each in expression.free_symbols}
    if ends := ranges.get(expression):
        return ends
    with contextlib.suppress(balls.NotReal, KeyError), ctx.workprec(balls.PRECISIONS[0]):
        box = {
            each: arb.union(*(arb(balls.evaluate(end, {})) for end in ends)) for each, ends in ranges.items() if ends
        }
        value = arb(balls.evaluate(expression, box))
        low, high = (balls.midpoint(each) for each in (value.lower(), value.upper()))
        return sp.Rational(int(low.p), int(low.q)), sp.Rational(int(high.p), int(high.q))
    signed = model.declared.signed(expression)
    return sp.S.Zero if signed.is_nonnegative else -sp.oo, sp.S.Zero if signed.is_nonpositive else sp.oo


def without_switches(model: Model) -> Model:
    """Each call that switches becomes an input, and its arguments outputs.

    A change that these outputs do not see leaves every call's value as it was, and so is hidden in the model too.
    """
    while calls := switches(model):
        stand_in = sp.Dummy(f"switch{len(model.inputs)}")
        model = model.replaced({calls[0]: stand_in})
        model = replace(model, inputs=(*model.inputs, stand_in), h=(*model.h, *calls[0].args))
    return model
