"""The schedule of a filter that finds its own gain, and what can be proved of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import sympy as sp
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.exact import partial_parts
from designkit.core.findings import Check
from designkit.core.formatting import text
from designkit.math.arithmetic import balls
from designkit.math.proofs.boxes import Cell, Signed, cover
from designkit.verify.family import Family, families_check
from designkit.verify.observable import observable_over_ranges
from designkit.verify.ranges import is_defined, range_check, values_of, written
from designkit.verify.schedule import ID, Schedule, widened

_DEFINED = "defined_as_scheduled"
_CLAIM = "the coefficients of the filter's equations are finite, and each variance that follows no signal is valid"


@dataclass(frozen=True, eq=False)
class FilterSchedule(Schedule):
    """The equations and the noise follow the parameters. Only a controller has a gain to schedule."""

    aim: ClassVar[str] = "valid"

    def checks(self) -> list[Check]:
        plant = self.observer.plant
        observable = [] if plant.needs_nonlinear_analysis else observable_over_ranges(plant)
        found = [*observable, *self._feedback_check()]
        optional = (replace(check, required=self.declared or check.status == "refuted") for check in found)
        return [self.check, *(new if old.required else old for old, new in zip(found, optional, strict=True))]

    def _check(self) -> Check:
        if self.obstacle:
            return Check(_DEFINED, "undecided", True, self.obstacle)
        box, plant = self.box, self.observer.plant
        with ctx.workprec(balls.PRECISIONS[0]):
            coverage = cover(box.whole, self._proves, self._refutes, [1.0] * len(box.names), plant.budget)
        check = range_check(_DEFINED, True, _CLAIM, box, coverage, self._partial)
        if check.status != "proved" or not plant.needs_nonlinear_analysis:
            return check
        return replace(check, statement=f"{check.statement} Observability is proved at the given values only.")

    def _is_coefficient(self, expression: sp.Expr) -> bool:
        """Whether it depends on the scheduled parameters, and on no signal."""
        names = {symbol.name for symbol in self.parameters.expanded(expression).free_symbols}
        return bool(names & set(self.names)) and names <= set(self.parameters) - set(self.observer.estimates)

    @property
    def _noises(self) -> dict[str, Array]:
        assert self.observer.assumptions is not None
        written = self.observer.assumptions.written
        return {name: written[name] for name in ("Q", "R", "input_noise") if name in written}

    @cached_property
    def _partial(self) -> list[sp.Expr]:
        """The divisions, roots and logarithms of the parameters."""
        model = self.observer.plant.model
        noises = (entry for noise in self._noises.values() for entry in noise.flat)
        whole = map(self.parameters.expanded, (*model.expressions, *model.cancelled, *noises))
        parts = {part for expression in whole for part in partial_parts(expression)}
        return sorted(filter(self._is_coefficient, parts), key=sp.default_sort_key)

    @cached_property
    def _variances(self) -> list[tuple[str, Signed]]:
        """Those whose sign is not plain. One that follows a signal is tested as the filter runs."""
        found = []
        for name, noise in self._noises.items():
            for variance in map(self.parameters.expanded, filter(self._is_coefficient, np.diag(noise))):
                signed = self.box.parameters.signed(variance.xreplace(self.box.fixed))
                if not (signed.is_positive if name == "R" else signed.is_nonnegative):
                    found.append((name, Signed(variance, self.box)))
        return found

    def _proves(self, cell: Cell) -> bool:
        if not is_defined(self._partial, self.box.enclosure(cell)):
            return False
        return all(variance.over(cell) > 0 for _, variance in self._variances)

    def _refutes(self, cell: Cell) -> tuple[str, dict[str, Any]] | None:
        for place in (cell.centre, *cell.corners()):
            point = self.box.point(place)
            if fault := self._fault_at(point):
                values = values_of(self.box, point)
                return f"At {written(values)}, {fault}.", {"at": values}
        return None

    def _fault_at(self, point: dict[sp.Symbol, sp.Expr]) -> str:
        for part in self._partial:
            value = part.xreplace(point)
            if value is sp.nan or value.is_real is False:
                return f"the equations need {text.formula(part)}, which has no value there"
        for name, variance in self._variances:
            value = variance.expression.xreplace(point)
            if value.is_negative or (name == "R" and value.is_zero):
                return f"the variance {text.formula(variance.expression)} in `{name}` is {float(value):g}"
        return ""

    @cached_property
    def families(self) -> list[Family]:
        if self.obstacle or self.loop is None:
            return []
        return [self._family("loop", "the scheduled feedback of the true state", self._feedback_matrix, self.box)]

    def _feedback_matrix(self, point: balls.Point) -> Array:
        assert self.loop is not None
        form, known = self.loop.controller.structure, self._known(point)
        K = self._gains_at(known, self.terms.flow.numbers_at(known))["K"]
        K = widened(K[:, : len(form.rows)], self._storing_error(known))
        return form.closed_matrix(form.model.numbers_at(point), K.T)

    def _feedback_check(self) -> list[Check]:
        if not (self.loop and self.families):
            return []
        if not self.loop.controller.timing.are_equal:
            return [Check(ID, "undecided", True, "The loop is not covered, since the inputs' delays differ.")]
        claim = f"{self.families[0].subject} is stable"
        claim += "" if self.observer.plant.model.is_linear else " near the operating point"
        claim += ". The loop then settles if the filter converges, which is not proved"
        return [self.with_assumption(families_check(ID, claim, self.families, [self.families[0].coverage]))]
