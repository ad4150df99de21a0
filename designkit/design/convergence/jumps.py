"""Where a model may jump, so that no bound on its slopes limits how far it changes."""

import contextlib
import math

import sympy as sp

from designkit.core.errors import InputError
from designkit.core.piecewise import Angle, Choice, Floor, Sign
from designkit.math.arithmetic.intervals import EVERYTHING, Box, bounds
from designkit.math.symbolic.expressions import jacobian, substituted

JUMPING = (Sign, Angle, Floor, Choice)
_SPLITS = 64


def may_jump(call: sp.Expr, box: Box, states: set[sp.Symbol]) -> bool:
    """Whether one of the `JUMPING` functions may jump as the states move within the box."""
    switch = call.args[0]
    if states.isdisjoint((switch if isinstance(call, Choice) else call).free_symbols):
        return False
    span = bounds(switch, box, _SPLITS) or EVERYTHING
    if isinstance(call, Floor):
        return not span.bounded or math.floor(span.low) != math.floor(span.high)
    if 0 not in span:
        return False
    if isinstance(call, Angle):  # atan2(y, x) jumps where y is zero and x is not positive
        return not (bounds(call.args[1], box, _SPLITS) or EVERYTHING).low > 0
    return not (isinstance(call, Choice) and _branches_meet(call))


def _branches_meet(choice: Choice) -> bool:
    """True only where both branches are shown to be equal wherever the switch is zero."""
    switch, above, below = choice.args
    boundaries = [switch]
    if magnitudes := sorted(switch.atoms(sp.Abs), key=sp.default_sort_key):
        boundaries = [switch.xreplace({magnitudes[0]: sign * magnitudes[0].args[0]}) for sign in (1, -1)]
    return all(_vanishes_on(boundary, above - below) for boundary in boundaries)


def _vanishes_on(boundary: sp.Expr, gap: sp.Expr) -> bool:
    """The equation `boundary` = 0 is solved for a symbol in which it is linear, and that is put into the gap."""
    symbols = sorted(boundary.free_symbols, key=sp.default_sort_key)
    for symbol, slope in zip(symbols, jacobian([boundary], symbols)[0], strict=True):
        if slope.is_Rational and slope != 0 and not (rest := sp.expand(boundary - slope * symbol)).has(symbol):
            with contextlib.suppress(InputError):
                return bool(sp.expand(substituted([gap], {symbol: -rest / slope})[0]) == 0)
    return False
