"""A model's expressions in floating point, for many points at once. Its systems are solved in numbers."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.math.numeric.vectorised import Vectorised
from designkit.math.symbolic.expressions import jacobian
from designkit.model.model import Model


class OnArrays:
    """Some expressions of a model that has no parameters left. What is undefined at a point is NaN there.

    Its methods take vectors that hold the model's signals in turn, each perhaps with a row for each point.
    """

    def __init__(self, model: Model, expressions: Sequence[sp.Expr]) -> None:
        self._expressions = expressions
        self._states = model.states
        self._solves = model.solves_for(expressions)
        self._symbols = [*model.signals, model.time or sp.Dummy()]
        self._systems = []
        for solve in self._solves:
            system = np.column_stack([np.array(solve.matrix), solve.right])
            self._systems.append(Vectorised(system, list(self._symbols)))
            self._symbols += solve.unknowns
        self._values = Vectorised(np.array(expressions, dtype=object), self._symbols)

    def values(self, *vectors: Array, time: float = 0.0) -> Array:
        return self._values.of_rows(*self._with_solutions(vectors, time))

    def slopes(self, *vectors: Array, time: float = 0.0) -> Array:
        """The Jacobian in the states. Where the residuals r fix the unknowns z, it is g_x - g_z r_z⁻¹ r_x."""
        partials = self._partials.of_rows(*self._with_solutions(vectors, time))
        g, r = np.split(partials, [len(self._expressions)], axis=-2)
        order = len(self._states)
        if not self._solves:
            return g
        total: Array = g[..., :order] - g[..., order:] @ _solved(r[..., order:], r[..., :order])
        return total

    @cached_property
    def _partials(self) -> Vectorised:
        residuals = [residual for solve in self._solves for residual in solve.residuals]
        unknowns = [unknown for solve in self._solves for unknown in solve.unknowns]
        slopes = jacobian([*self._expressions, *residuals], [*self._states, *unknowns], through_corners=True)
        return Vectorised(slopes, self._symbols)

    def _with_solutions(self, vectors: Sequence[Array], time: float) -> list[Array]:
        known = [*vectors, np.array([time])]
        for system in self._systems:
            numbers = system.of_rows(*known)
            known.append(_solved(numbers[..., :-1], numbers[..., -1:])[..., 0])
        return known


def _solved(matrices: Array, right: Array) -> Array:
    """NumPy gives up on the whole stack where one matrix is singular, but here only that solution is NaN."""
    with np.errstate(all="ignore"):
        try:
            return np.linalg.solve(matrices, right)
        except np.linalg.LinAlgError:
            singular = ~(np.abs(np.linalg.slogdet(matrices).sign) == 1)[..., np.newaxis, np.newaxis]
            regular = np.where(singular, np.eye(matrices.shape[-1]), matrices)
            return np.where(singular, np.nan, np.linalg.solve(regular, right))
