"""The descriptor observer as it runs, in Python and in C.

A missing output takes the value that leaves the least innovation, or its last one where any would do. Setting its
innovation to zero instead would let a sensor fault into the other innovations.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from designkit.core.aliases import Array, Precision
from designkit.math.arithmetic import balls, linear
from designkit.math.numeric.frequency import Realization
from designkit.model.offsets import Offsets
from designkit.program.number_format import exactly_stored
from designkit.program.program import Assign, Program, Statement, Term, When
from designkit.program.runner import Recurrence, Runner

_FILLING_SWEEPS = 8
_FILL_IN = """
/* A missing output takes the value that leaves the least innovation, or its last one where any would do. */
static void fill_in(State *state, const real *measured)
{
    for (int turn = 0; turn < $sweeps * NY; ++turn) {
        const int j = turn % NY;
        real effect[NY], innovation[NY], size;
        if (measured && is_known(measured[j])) continue;
        for (int k = 0; k < NY; ++k) {
            effect[k] = (real)(k == j);
            for (int i = 0; i < NX; ++i) effect[k] -= state->model->C[k][i] * state->model->direct[i][j];
            innovation[k] = state->held[k] - dot(state->model->C[k], state->estimate, NX);
        }
        size = dot(effect, effect, NY);
        if (size > (real)1e-8) {
            const real change = -dot(innovation, effect, NY) / size;
            for (int i = 0; i < NX; ++i) state->estimate[i] += state->model->direct[i][j] * change;
            state->held[j] += change;
        }
    }
}
"""


@dataclass(frozen=True, eq=False, kw_only=True)
class DescriptorRecurrence(Recurrence):
    """`direct` and `lagged` are the matrices by which y⁺ and y enter the estimate directly."""

    direct: Array
    lagged: Array

    def start(self, estimate: Any) -> "DescriptorRunner":
        return DescriptorRunner(self, estimate)

    def stored(self, precision: Precision) -> Self:
        direct, lagged = (exactly_stored(each, precision) for each in (self.direct, self.lagged))
        return replace(super().stored(precision), direct=direct, lagged=lagged)

    def realization(self) -> Realization:
        """The state is the estimate less what it takes from y - D u directly."""
        (closed, _, C, _), (_, B, _, D, _) = super().realization(), self.system
        drive = linear.multiply(closed, self.direct) + self.lagged + self.ahead
        inputs = np.hstack([B - linear.multiply(drive, D), drive])
        return Realization(closed, inputs, C, np.hstack([-linear.multiply(self.direct, D), self.direct]))

    def program(self, precision: Precision, offsets: Offsets | None) -> Program:
        program, outputs = super().program(precision, offsets), len(self.system.C)
        return replace(
            program,
            init=[Assign("held", [Term("estimate", "C")])],
            memory={**program.memory, "held": outputs},
            scratch={**program.scratch, "change": outputs},
            routines=_FILL_IN.replace("$sweeps", str(_FILLING_SWEEPS)),
        )

    def _gains(self) -> dict[str, Array]:
        return super()._gains() | {"direct": self.direct, "lagged": self.lagged}

    def _innovation(self, measure: list[Statement]) -> list[Statement]:
        take_in = [
            Assign("change", [Term("measured"), Term("held", sign=-1)], known="measured"),
            Assign("estimate", [Term("change", "direct")], add=True),
            Assign("held", [Term("change")], add=True),
        ]
        innovation = Assign("innovation", [Term("held"), Term("estimate", "C", -1)])
        return [When("y", [*measure, *take_in]), "fill_in(state, y ? measured : 0);", innovation]

    def _drives(self) -> list[Term]:
        return [*super()._drives(), Term("held", "direct"), Term("held", "lagged")]

    def _at_rest(self) -> Array:
        direct, lagged, C = map(balls.from_floats, (self.direct, self.lagged, self.system.C))
        return super()._at_rest() + (direct + lagged) @ C


class DescriptorRunner(Runner):
    _recurrence: DescriptorRecurrence

    def __init__(self, recurrence: DescriptorRecurrence, estimate: Any) -> None:
        super().__init__(recurrence, estimate)
        self._held = self.estimate @ self._C.T  # the outputs that the estimate has taken in directly

    def correct(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        return super().correct(np.full(len(self._C), np.nan) if y is None else y, u)

    def _measure(self, measured: Array) -> None:
        self._take_in(measured, np.isfinite(measured))
        self.innovation = measured - self.estimate @ self._C.T
        self._apply_gains(self._held - self.estimate @ self._C.T)

    def _take_in(self, measured: Array, known: Array) -> None:
        C, direct, change = self._C, self._recurrence.direct, np.where(known, measured - self._held, 0.0)
        self.estimate, self._held = self.estimate + change @ direct.T, self._held + change
        for j in list(range(len(C))) * (0 if known.all() else _FILLING_SWEEPS):
            effect = np.eye(len(C))[j] - C @ direct[:, j]
            if effect @ effect > 1e-8:
                change = (self.estimate @ C.T - self._held) @ effect / (effect @ effect) * ~known[..., j]
                self.estimate = self.estimate + np.multiply.outer(change, direct[:, j])
                self._held = self._held + np.multiply.outer(change, np.eye(len(C))[j])

    def predict(self, u: ArrayLike | None = None) -> Array:
        self.estimate = super().predict(u) + self._held @ (self._recurrence.direct + self._recurrence.lagged).T
        return self.estimate.copy()
