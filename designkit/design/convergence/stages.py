"""Where the points that a prediction passes through can lie, if it starts within a box."""

from collections.abc import Sequence

import sympy as sp

from designkit.design.convergence.slopes import parts_of
from designkit.math.arithmetic.intervals import EVERYTHING, Box, Interval, bounds, enclose, hull

_SPLITS = 8
_ROUNDS = 12  # of widening, after which a state that still grows counts as unbounded
_LONGEST_MONOTONE_STEP = 1.25  # in time constants; up to here, no weight in Runge-Kutta's step of a lag is negative


def runge_kutta_box(states: Sequence[sp.Symbol], f: Sequence[sp.Expr], box: Box, step: sp.Expr, steps: int) -> Box:
    """A box that holds every stage of these steps: it holds all that can be reached at the rates within it."""
    wide, rounds = dict(box), 0
    while True:
        reached = {x: _reach(x, rate, box, wide, step, steps) for x, rate in zip(states, f, strict=True) if x in wide}
        if not (grown := [x for x, each in reached.items() if not wide[x].covers(each)]):
            return wide | reached
        rounds += 1
        for x in grown:
            low, high, start = reached[x].low, reached[x].high, box[x]
            padded = Interval(low - (start.low - low) / 20, high + (high - start.high) / 20)
            wide[x] = hull([wide[x], padded]) if rounds <= _ROUNDS and padded.bounded else EVERYTHING


def _reach(x: sp.Symbol, rate: sp.Expr, box: Box, wide: Box, step: sp.Expr, steps: int) -> Interval:
    """Each stage is the start plus at most the whole time by a mean of earlier rates.

    That is too loose for a fast lag, x' = a (target - x). Its steps stay between the start and the targets, and its
    stages go beyond them by at most (a h)² of half that span.
    """
    drift = box[x] + Interval(0.0, enclose(step * steps, {}).high) * (bounds(rate, wide, _SPLITS) or EVERYTHING)
    parts = parts_of(rate)
    speed = -parts.pop(x, sp.S.Zero)
    if not 0 < speed * step <= _LONGEST_MONOTONE_STEP:
        return drift
    target = sp.Add(*(number / speed * product for product, number in parts.items()))
    span = hull([box[x], bounds(target, wide, _SPLITS) or EVERYTHING])
    return drift.meet(span + (span + -span) * enclose((speed * step) ** 2 / 2, {}))


def iterated_box(states: Sequence[sp.Symbol], f: Sequence[sp.Expr], box: Box, samples: int) -> Box:
    """The same for difference equations."""
    for _ in range(samples):
        moved = {x: bounds(each, box, _SPLITS) or EVERYTHING for x, each in zip(states, f, strict=True) if x in box}
        box = {**box} | {x: hull([box[x], each]) for x, each in moved.items()}
    return box
