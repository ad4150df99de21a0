"""Where the linear model rests, for given references and constant loads.

    [A  B; C_t  D_t] [x_s; u_s] = [-G d; r - (what d adds to the tracked signals)]

A discrete plant has A - I in place of A. Sampling moves no resting point, so this is solved on the plant as it is
written, and its formulas hold the plant's own parameters.
"""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp
from flint import fmpq

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.design.control.goals import Goals, own_states
from designkit.math.arithmetic import balls, linear
from designkit.math.symbolic.expressions import jacobian, substituted
from designkit.model.descriptor import computed, identity, null_vectors, zeros
from designkit.model.plant import Plant

_LARGEST_IN_SYMBOLS = 24  # states


@dataclass(frozen=True, eq=False)
class Statics:
    """All signals here are deviations from the operating point, and all matrices hold expressions."""

    plant: Plant
    goals: Goals

    @property
    def order(self) -> int:
        return len(own_states(self.plant))

    @property
    def declared_loads(self) -> tuple[str, ...]:
        """The biases, the sensor faults and the disturbances."""
        return *self.plant.states[self.order :], *self.plant.faults, *self.plant.disturbances

    @property
    def loads(self) -> tuple[str, ...]:
        """All constants that an observer might estimate."""
        return *self.declared_loads, *self.plant.unknown_parameters

    @cached_property
    def state_columns(self) -> Array:
        """How the states move the rates, and below those the outputs."""
        A, _, C, _, _ = self.plant.system
        own = slice(self.order)
        return np.vstack([A[own, own] - identity(self.order) * int(self.plant.discrete), C[:, own]])

    @property
    def input_columns(self) -> Array:
        """The same for the inputs."""
        return np.vstack([self.plant.system.B[: self.order], self.plant.system.D])

    @property
    def columns(self) -> tuple[Array, Array]:
        return self.state_columns, self.input_columns

    def load_columns(self, names: Sequence[str]) -> Array:
        """The same for these loads."""
        return self._load_columns[:, [self.loads.index(name) for name in names]]

    @cached_property
    def _load_columns(self) -> Array:
        plant, order = self.plant, self.order
        A, _, C, _, G = plant.system
        disturbances = len(plant.disturbances)
        on_rates = [A[:order, order:], zeros(order, len(plant.faults)), G[:order, :disturbances]]
        on_outputs = [C[:, order:], plant.fault_matrix, zeros(len(C), disturbances)]
        return np.hstack([np.block([on_rates, on_outputs]), self._parameter_columns()])

    def _parameter_columns(self) -> Array:
        plant = self.plant
        if not plant.unknown_parameters:
            return zeros(self.order + len(plant.outputs), 0)
        model = plant.model.substituted(plant.parameters.definitions).explicit()
        unknown = [plant.parameters[name].symbol for name in plant.unknown_parameters]
        slopes = jacobian([*model.f[: self.order], *model.h], unknown, through_corners=True)
        point = dict(zip(model.signals, plant.at_the_point([signal.name for signal in model.signals]), strict=True))
        return np.array(substituted(slopes.flat, point), dtype=object).reshape(slopes.shape)

    def tracked_rows(self, columns: Array, of_states: bool = False) -> Array:
        """How the signals of these columns move each tracked signal. Say so where they are the states' own."""
        outputs = self.plant.outputs
        rows = zeros(len(self.goals.references), columns.shape[1])
        for row, name in enumerate(self.goals.references):
            if name in outputs:
                rows[row] = columns[self.order + outputs.index(name)]
            elif of_states:
                rows[row, self.plant.states.index(name)] = sp.S.One
        return rows

    def _at_rest(self, columns: Array, of_states: bool = False) -> Array:
        return np.vstack([columns[: self.order], self.tracked_rows(columns, of_states)])

    @cached_property
    def matrix(self) -> Array:
        return np.hstack([self._at_rest(self.state_columns, of_states=True), self._at_rest(self.input_columns)])

    @property
    def drift(self) -> Array:
        """How the states move at the operating point."""
        return self.plant.at_the_point(own_states(self.plant), "rates")

    @cached_property
    def right(self) -> Array:
        """A column for each load, then one for each reference, and last the drift of a point that is not at rest."""
        count = len(self.goals.references)
        references = np.vstack([zeros(self.order, count), identity(count)])
        drift = np.concatenate([self.drift, zeros(count, 1)[:, 0]])
        return np.column_stack([-self._at_rest(self._load_columns), references, -drift])

    def rank(self, matrix: Array) -> int | None:
        """The exact rank at the given values, or None where that was not decided."""
        with contextlib.suppress(NotDerived):
            return null_vectors(matrix, self.plant).rank
        return None

    @cached_property
    def is_solvable(self) -> bool | None:
        """Whether the plant can rest at any reference, under any load: it has no zero at s = 0, or at z = 1."""
        rank = self.rank(self.matrix.T)
        return None if rank is None else rank == len(self.matrix)

    @cached_property
    def formula(self) -> Array | None:
        """[x_s; u_s] for each column of `right`, in the parameters; None where that was not derived."""
        return self.formula_at({}) if self.order <= _LARGEST_IN_SYMBOLS else None

    def formula_at(self, values: Mapping[sp.Symbol, sp.Expr]) -> Array | None:
        """The same with values for some of the parameters, which makes the algebra smaller."""
        with contextlib.suppress(NotDerived, ZeroDivisionError):
            matrices = (balls.substituted(matrix, values) for matrix in (self.matrix, self.right))
            return computed(self.plant, self._solution, *matrices)
        return None

    def numbers_at(self, point: balls.Point) -> Array:
        """The same in numbers. Raises ZeroDivisionError where there is no solution."""
        return self._solution(balls.evaluate_array(self.matrix, point), balls.evaluate_array(self.right, point))

    @cached_property
    def determinant(self) -> sp.Expr | None:
        """Of a square `matrix`. Tracking is lost where it vanishes."""
        if self.matrix.shape[0] != self.matrix.shape[1] or self.order > _LARGEST_IN_SYMBOLS:
            return None
        with contextlib.suppress(NotDerived):
            return computed(self.plant, lambda matrix: np.array([linear.determinant(matrix)]), self.matrix)[0]
        return None

    def cancelling_biases(self) -> Array:
        """What stands in for the solution where nothing is fed forward: each input takes off its own bias."""
        solution = zeros(self.order + len(self.plant.inputs), len(self.loads) + len(self.goals.references) + 1)
        for column, bias in enumerate(self.plant.biases):
            if not bias.on_sensor:
                solution[self.order + bias.signal, column] = sp.S.NegativeOne
        return solution

    def references_at_the_point(self) -> Array:
        """The physical value of each tracked signal at the operating point."""
        plant = self.plant
        kinds = {name: "outputs" if name in plant.outputs else "signals" for name in self.goals.references}
        return np.array([plant.at_the_point([name], kind)[0] for name, kind in kinds.items()], dtype=object)

    def _solution(self, matrix: Array, right: Array) -> Array:
        """In any arithmetic. With inputs to spare, it is the one with the least sum of squares of u, and then of x."""
        height, width = matrix.shape
        if height == width:
            return linear.solve(matrix, right)
        reduced, pivots = linear.row_reduce(matrix)
        if len(pivots) < height:
            raise ZeroDivisionError("the rows are dependent")
        free = [column for column in range(width) if column not in pivots]
        directions = linear.null_space(reduced, pivots).T
        directions[[column >= self.order for column in free], : self.order] = fmpq(0)
        return linear.solve(
            np.vstack([matrix, directions]), np.vstack([right, linear.zeros(len(free), right.shape[1])])
        )
