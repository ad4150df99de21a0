"""A model with tables, abs, sign, min or max, as the smooth models that it is pieced together from."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import sympy as sp
from flint import arb, ctx
from sympy.polys.polyerrors import BasePolynomialError

from designkit.core.formatting import text
from designkit.core.piecewise import Lookup, Maximum, Sign
from designkit.math.arithmetic import balls
from designkit.math.arithmetic.intervals import enclose
from designkit.model.nonlinear.model import Model, parts_of

_LARGEST_FACTORED = 40  # distinct parts under a root


@dataclass(frozen=True)
class Piece:
    """`where` holds its conditions, in words."""

    model: Model
    where: tuple[str, ...] = ()


def with_signs(model: Model) -> Model:
    """|a|, and a root of what has the factor a², written with sign(a)."""
    for root in [part for part in parts_of(model.expressions) if part.is_Pow and not part.exp.is_Integer][::-1]:
        if (factored := _with_squares_apart(root)) != root:
            model = model.replaced({root: factored})
    while part := next((each for each in parts_of(model.expressions) if _hides_a_sign(each)), None):
        inner, power = (part.base.base, part.base.exp * part.exp) if part.is_Pow else (part.args[0], 1)
        model = model.replaced({part: (inner * Sign(inner)) ** power})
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
    signed = model.declared.signed(expression)
    low = sp.S.Zero if signed.is_nonnegative else -sp.oo
    high = sp.S.Zero if signed.is_nonpositive else sp.oo
    with contextlib.suppress(balls.NotReal), ctx.workprec(balls.PRECISIONS[0]):
        value = enclose(expression, model.box)
        low = max(low, sp.Rational(value.low)) if math.isfinite(value.low) else low
        high = min(high, sp.Rational(value.high)) if math.isfinite(value.high) else high
    return low, high


def without_switches(model: Model) -> Model:
    """Each call that switches becomes an input, and its arguments outputs.

    A change that these outputs do not see leaves every call's value as it was, and so is hidden in the model too.
    """
    while calls := switches(model):
        stand_in = sp.Dummy(f"switch{len(model.inputs)}")
        model = model.replaced({calls[0]: stand_in})
        model = replace(model, inputs=(*model.inputs, stand_in), h=(*model.h, *calls[0].args))
    return model
