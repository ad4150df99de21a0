"""A control law's gains as formulas in the scheduled parameters, for the C that sets them."""

from typing import Any

import numpy as np
import sympy as sp
from flint import fmpq

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, NotDerived
from designkit.design.control.running_law import RunningLaw
from designkit.math.arithmetic import balls
from designkit.math.arithmetic.field import Field, to_expressions
from designkit.math.proofs.boxes import Box
from designkit.model.linear_system import LinearSystem


class _InSymbols(balls.MovingPoint):
    """A point at which the scheduled parameters stay symbols, so that values are rational functions of them."""

    def __init__(self, box: Box, expressions: list[sp.Expr], budget: int) -> None:
        super().__init__({})
        self._box = box
        self.field = Field(map(self._reduced, expressions), box.parameters, budget)

    def _reduced(self, expression: sp.Expr) -> sp.Expr:
        return sp.S(expression).xreplace(self._box.parameters.definitions).xreplace(self._box.fixed)

    def value(self, expression: sp.Expr) -> Any:
        reduced = self._reduced(expression)
        return fmpq(reduced.p, reduced.q) if reduced.is_Rational else self.field.element(reduced)


def scheduled_gains(law: RunningLaw, scheduled: Box, A: Array, B: Array, K: Array) -> dict[str, Array]:
    """By their names in the program. A and B are the discrete model's, as symbols. Raises DesignError."""
    controller = law.controller
    statics = controller.statics
    entries = balls.each(lambda _: sp.Dummy(), K)  # which keeps the algebra small
    written = [statics.matrix, statics.right, *statics.columns, *law.origins, A, B, entries]
    expressions = [controller.timing.model.period, *(entry for array in written for entry in array.flat)]
    try:
        point = _InSymbols(scheduled, expressions, controller.plant.budget)
        A, B, gain = (balls.evaluate_array(matrix, point) for matrix in (A, B, entries))
        system = LinearSystem(A, B, *np.empty((3, 0, 0)))
        gains = law.gains(controller.law_at(point, system, gain, law.estimates), point)
    except NotDerived as obstacle:
        raise DesignError(f"The control law cannot be scheduled: {obstacle}.") from None
    formulas = dict(zip(entries.flat, K.flat, strict=True))
    return {
        name: balls.each(lambda entry: entry.xreplace(formulas), to_expressions(gain)) for name, gain in gains.items()
    }
