"""Whether the plant is observable for all values in the parameters' ranges."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import sympy as sp
from flint import ctx

from designkit.core.errors import InputError
from designkit.core.findings import Check, needs_values
from designkit.core.parameters import Parameters
from designkit.math.arithmetic import balls
from designkit.math.proofs.boxes import Box, Cell, Place, Signed, cover
from designkit.math.symbolic.chains import find_chains
from designkit.model.analysis.loss_cases import solutions
from designkit.model.analysis.loss_wording import in_words
from designkit.model.analysis.observability import Observability
from designkit.model.descriptor import paired
from designkit.model.modes import unobservable_subspace
from designkit.model.plant import Plant
from designkit.verify.ranges import box_of, is_defined, range_check, ranged, values_of, written

_ID = "observable_over_ranges"
_BISECTIONS = 50


def observable_over_ranges(plant: Plant) -> list[Check]:
    """Required unless the plant is unobservable to begin with, and so is designed for as detectable."""
    model = [*plant.pair_entries, *ranged(plant.domain, plant.parameters)]
    box = box_of(plant.parameters, model)
    if not box.names or plant.descriptor is not None:
        return []
    if missing := [name for name in plant.parameters.missing(model) if name not in box.names]:
        return [needs_values(_ID, missing)]
    search = _Search(plant.expanded().changed(parameters=box.parameters), box, model)
    with ctx.workprec(balls.PRECISIONS[0]):
        coverage = cover(box.whole, search.proves, search.refutes, [1.0] * len(box.names), plant.budget)
    return [range_check(_ID, search.analysis.observable is not False, "the plant is observable", box, coverage, model)]


@dataclass(frozen=True, eq=False)
class _Search:
    plant: Plant
    box: Box
    model: list[sp.Expr]  # all that must be defined

    @cached_property
    def analysis(self) -> Observability:
        """Of the plant with the other parameters' values put in."""
        A, C = (balls.substituted(M, self.box.fixed) for M in (self.plant.system.A, self.plant.system.C))
        free = Parameters(replace(self.plant.parameters[name], value=None) for name in self.box.names)
        return Observability(paired(self.plant, A, C).changed(parameters=free))

    @cached_property
    def cases(self) -> list[list[Signed]] | None:
        lost_when = self.analysis.lost_when
        return None if lost_when is None else [[Signed(each, self.box) for each in case] for case in lost_when]

    def proves(self, cell: Cell) -> bool:
        point, system = self.box.enclosure(cell), self.plant.system
        if not is_defined(self.model, point):
            return False
        if self.cases is None:
            return find_chains(*(balls.evaluate_array(M, point) for M in (system.A, system.C))).rank == self.plant.order
        return all(any(condition.over(cell) for condition in case) for case in self.cases)

    def refutes(self, cell: Cell) -> tuple[str, dict[str, Any]] | None:
        places = [cell.centre, *cell.corners()]
        for case in self.cases or []:
            signs = {case[0].at(place): place for place in places} if len(case) == 1 else {}
            if 1 in signs and -1 in signs and is_defined(self.plant.pair_entries, self.box.enclosure(cell)):
                return self._between(case[0], signs[1], signs[-1])
        doubtful = [
            each
            for each in places
            if self.cases is None or any(not any(c.at(each) for c in case) for case in self.cases)
        ]
        points = [*map(self.box.point, doubtful[:3]), *(self._solved_points() if cell == self.box.whole else [])]
        for point in filter(self._loses, points):
            values = values_of(self.box, point)
            return f"Observability is lost at {written(values)}.", {
                "at": values,
                "enclosure": {k: [v, v] for k, v in values.items()},
            }
        return None

    def _between(self, condition: Signed, above: Place, below: Place) -> tuple[str, dict[str, Any]]:
        """The condition changes sign between two places, so it vanishes on the line that joins them."""
        for _ in range(_BISECTIONS):
            middle = tuple((a + b) / 2 for a, b in zip(above, below, strict=True))
            if not (sign := condition.at(middle)):
                break
            above, below = (middle, below) if sign > 0 else (above, middle)
        values, first, second = (values_of(self.box, self.box.point(each)) for each in (middle, above, below))
        ends = {name: sorted([first[name], second[name]]) for name in values}
        enclosure = {name: [low - abs(low) * 2**-52, high + abs(high) * 2**-52] for name, (low, high) in ends.items()}
        statement = f"Observability is lost at {written(values)}, where {in_words([condition.expression], self.plant)}."
        return statement, {"at": values, "enclosure": enclosure}

    def _solved_points(self) -> list[dict[sp.Symbol, sp.Expr]]:
        """Where several conditions must hold at once, no change of sign shows it. Solve them for some parameters."""
        points, places = [], [self.box.whole.centre, *self.box.whole.corners()]
        for case in (case for case in self.analysis.lost_when or [] if len(case) > 1):
            for branches in itertools.islice(solutions(case, self.analysis.plant.parameters), 4):
                for branch, point in itertools.product(branches, map(self.box.point, places)):
                    points.append(point | {symbol: root.xreplace(point) for symbol, root in branch.items()})
        ranges = self.box.ranges.items()
        return [
            p
            for p in points
            if all((p[s] - low).is_nonnegative and (high - p[s]).is_nonnegative for s, (low, high) in ranges)
        ]

    def _loses(self, point: dict[sp.Symbol, sp.Expr]) -> bool:
        try:
            A, C = (balls.substituted(M, point) for M in (self.plant.system.A, self.plant.system.C))
            return unobservable_subspace(A, C, self.plant).none is False
        except (InputError, balls.NotReal):  # the model is undefined there
            return False
