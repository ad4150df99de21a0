"""Which of a log's clocks to follow, and whether another says otherwise."""

import math
from collections.abc import Sequence

import numpy as np

from designkit.core.errors import InputError
from designkit.core.formatting.text import named
from designkit.io.logs.clocks import Clock, Pace

_DISAGREEMENT = 0.1  # of a step


def choose_clock(clocks: Sequence[Clock], unit: str | None, pace: Pace, overriding: bool) -> Clock:
    """One with a known unit. Several must agree, unless the first has a usual title and suits the design."""
    clocks = [clock for clock in clocks if clock.rises] or [clock for clock in clocks if clock.advances] or clocks
    clocks = sorted(clocks, key=lambda clock: (not clock.usual, clock.restarts))
    if unit:
        for clock in [clock for clock in clocks if clock.scale is None] or (clocks if overriding else []):
            clock.set_unit(unit)
    settled, doubts = [], []
    for clock in clocks:
        try:
            clock.settle_unit(pace)
            settled.append(clock)
        except InputError as doubt:
            doubts.append(doubt)
    if not settled:
        raise doubts[0]
    first, *others = [clock for clock in settled if not clock.warning] or settled
    agree = all(math.isclose(first.step, other.step, rel_tol=0.1) for other in others)
    if agree or (first.usual and pace.fits(first.step, 1.1)):
        return first
    titles = named(clock.title for clock in (first, *others))
    raise InputError(f"has the clocks {titles}, which disagree. Choose one with --time-column TITLE.")


def second_clock(chosen: Clock, others: Sequence[Clock], pace: Pace) -> list[str]:
    """A warning for each other clock that, in the first rows, does not keep in step with the chosen one."""
    warnings, times = [], chosen.first_times
    for other in others:
        if other is chosen or not other.rises or other.restarts or len(other.first_times) != len(times):
            continue
        try:
            other.settle_unit(pace)
        except InputError:
            continue
        apart = float(np.ptp(other.first_times - times))
        if apart > _DISAGREEMENT * chosen.step and not other.warning:
            warnings.append(
                f"`{chosen.title}` was taken as the clock, but `{other.title}` disagrees with it by up to "
                f"{apart:.2g} s in the first rows. If that says when the readings were taken, give it as --time-column."
            )
    return warnings
