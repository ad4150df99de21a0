"""A bound on how far rounding can move a closed loop from the one that exact arithmetic would give.

The program runs on bounds as it does for an observer alone, but its outputs now come from the plant, which has no
rounding of its own. So the errors of the gains, the integrators and the prediction all pass through the feedback.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from flint import arb, fmpq

from designkit.core.aliases import Array
from designkit.design.control.compensator import Compensator
from designkit.math.arithmetic import balls
from designkit.model.offsets import Offsets, offsets_of
from designkit.program.backends.rounding import Bounded, RoundingRun, readable
from designkit.verify.rounding_bound import Entry, RoundingBound, passed

_PLANT = "plant"


@dataclass(frozen=True, eq=False)
class LoopRoundingBound(RoundingBound):
    """Its bounds are on the plant's outputs, and then on its inputs. `limits` has the references' sizes under "r"."""

    loop: Compensator

    @cached_property
    def _kept(self) -> list[Entry]:
        return [*super()._kept, *((_PLANT, (index,)) for index in range(self.loop.controller.statics.order))]

    @cached_property
    def _signals(self) -> Array:
        return np.concatenate([self.limits["r"], [arb(1)]])

    @property
    def _shown(self) -> int:
        return self.program.outputs + self.program.inputs

    @cached_property
    def _plant(self) -> tuple[Array, Array]:
        """The matrices that give x⁺ from [x; past; u; 1], and y from [x; past; 1]. Only x is a deviation."""
        timing, program = self.loop.linear.timing, self.program
        A, B, C, _, _ = balls.rounded_each(self.loop.linear.plant)
        zeros = Offsets(*map(np.zeros, (program.order, program.inputs, program.outputs, program.order)))
        _, u0, y0, drift = offsets_of(self.loop.observer.model) or zeros
        origin = np.concatenate([np.zeros(timing.order), np.tile(u0, timing.depth)])
        A, B, C = A[: timing.order], B[: timing.order], C[timing.remembered :]
        return np.column_stack([A, B, drift[: timing.order] - A @ origin - B @ u0]), np.column_stack(
            [C, y0 - C @ origin]
        )

    def _new_run(self, width: int = 0) -> RoundingRun:
        run = super()._new_run(width)
        run.state[_PLANT] = {index: 0.0 for name, index in self._kept if name == _PLANT}
        return run

    def _period(self, sizes: Array, width: int = 0) -> RoundingRun:
        run, columns = self._begun(sizes, width), itertools.count(len(self._kept))
        references = [run.settled(run.signal(size, next(columns))) for size in self.limits["r"]]
        run.state["reference"] = passed(references)[0]
        latest = "sent" if "sent" in self.program else "last_input"
        names = [name for name in ("sent", "past") if name in self.program] or [latest]
        sent = [value for name in names for value in run.state[name].values()][: self.loop.linear.timing.remembered]
        state, one = [*run.state[_PLANT].values(), *sent], Bounded(arb(1), None, run.column(next(columns)))
        outputs = _product(self._plant[1], [*state, one])
        previous = list(run.state[latest].values())[: self.program.inputs]
        run.call(self._functions["correct"], [passed([run.settled(run.rounded(y)) for y in outputs]), passed(previous)])
        command = passed([])
        run.call(self._functions["control"], [command])
        u = [run.settled(run.constant(readable(command[0][(j,)]))) for j in range(self.program.inputs)]
        run.predicts = True
        run.call(self._functions["predict"], [passed(u)])
        run.state[_PLANT] = passed(_product(self._plant[0], [*state, *u, one]))[0]
        run.estimates = list(enumerate([*outputs, *u]))
        return run


def _product(matrix: Array, values: Sequence[Bounded]) -> list[Bounded]:
    """Without rounding, of values that are settled."""
    rows = []
    for row in matrix.tolist():
        terms = [(value, entry) for value, entry in zip(values, row, strict=True)]
        size = sum((value.size * abs(entry) for value, entry in terms), arb(0))
        forms: list[Any] = [
            value.form * fmpq(*entry.as_integer_ratio()) for value, entry in terms if value.form is not None
        ]
        rows.append(Bounded(size, None, sum(forms[1:], forms[0]) if forms else None))
    return rows
