"""Whether a saved table of scheduled gains is the design's own. A table of other gains may well be stable too."""

import itertools
from collections.abc import Mapping

import numpy as np
import sympy as sp

from designkit.core.errors import DesignError, InputError
from designkit.design.observer import Observer
from designkit.model.at_values import plant_at
from designkit.synthesis.continuation import continued
from designkit.synthesis.optimal import TABULATED
from designkit.verify.gain_table import Gains, exact_values
from designkit.verify.schedule import AnyDesign, Schedule, own_gains

_TOLERANCE = 1e-6  # of the gain's largest entry
_SOLVER_TOLERANCE = 1e-3


def stray_row(schedule: Schedule) -> dict[str, float] | None:
    """The first point of the table at which its gains do not follow from the design, if there is one."""
    if (table := schedule.table) is None:
        return None
    designs: list[AnyDesign] = [schedule.observer] if isinstance(schedule.observer, Observer) else []
    designs += [schedule.loop.controller] if schedule.loop else []
    tabulated = [design for design in designs if design.letter in table.shapes]
    rows = table.values.reshape(-1, table.values.shape[-1])
    points = itertools.product(*(axis.tolist() for axis in table.breakpoints.values()))
    for point, row in zip(points, rows, strict=True):
        values = exact_values(schedule.box, point)
        if not all(_follows(design, values, table.split(row)) for design in tabulated):
            return dict(zip(values, point, strict=True))
    return None


def _follows(design: AnyDesign, values: Mapping[str, sp.Expr], row: Gains) -> bool:
    """An optimal gain must be where Newton's method rests, and a placed one must place its poles."""
    saved = {letter: row[letter] for letter in own_gains(design)}
    plant = plant_at(design.plant, values)
    if (gain := continued(design, plant, values)) is not None:
        return _agree({design.letter: design.published(gain)}, saved)
    try:
        if design.outcome.convergence:  # the table keeps no P, so only the solver can vouch for the gain of an LMI
            return _agree(own_gains(design.recipe.repeat(plant)), saved, _SOLVER_TOLERANCE)
        again = design.recipe.confirm(saved | {TABULATED: saved[design.letter]}, plant)
        target = again.outcome.target
        misplaced = target and again.verification.poles_check("poles_placed", target).status == "refuted"
        return not misplaced and _agree(own_gains(again), saved)
    except (InputError, DesignError):
        return False


def _agree(found: Gains, saved: Gains, tolerance: float = _TOLERANCE) -> bool:
    return all(np.abs(saved[letter] - gain).max() <= tolerance * np.abs(gain).max() for letter, gain in found.items())
