"""The descriptor observer's recurrence and its program.

A missing output takes the value that leaves the least innovation, or its last one where any would do. Setting its
innovation to zero instead would let a sensor fault into the other innovations.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from designkit.core.aliases import Array, Precision
from designkit.math.arithmetic import balls, linear
from designkit.math.numeric.frequency import Realization
from designkit.program.estimators.constant_gain import Recurrence, apply_gains, direct_outputs, predict_linearly
from designkit.program.graph.code import Buffer, Code, Routine, named, vector
from designkit.program.graph.functions import all_of, divide, equal, is_finite, negation, select
from designkit.program.graph.variables import argument, member
from designkit.program.number_format import exactly_stored
from designkit.program.program import Interval, Program, Reading
from designkit.program.status import Status, flag
from designkit.program.sums import add_to_estimate

_FILLING_SWEEPS = 8
_LEAST_EFFECT = 1e-8  # squared, of an output on the innovations


@dataclass(frozen=True, eq=False, kw_only=True)
class DescriptorRecurrence(Recurrence):
    """`direct` and `lagged` are the matrices by which y⁺ and y enter the estimate directly."""

    direct: Array
    lagged: Array

    def stored(self, precision: Precision) -> Self:
        direct, lagged = (exactly_stored(matrix, precision) for matrix in (self.direct, self.lagged))
        return replace(super().stored(precision), direct=direct, lagged=lagged)

    def realization(self) -> Realization:
        """The state is the estimate less what it takes from y - D u directly."""
        (closed, _, C, _), (_, B, _, D, _) = super().realization(), self.system
        drive = linear.multiply(closed, self.direct) + self.lagged + self.ahead
        inputs = np.hstack([B - linear.multiply(drive, D), drive])
        return Realization(closed, inputs, C, np.hstack([-linear.multiply(self.direct, D), self.direct]))

    def _gains(self) -> dict[str, Array]:
        return super()._gains() | {"direct": self.direct, "lagged": self.lagged}

    def _at_rest(self) -> Array:
        direct, lagged, C = map(balls.from_floats, (self.direct, self.lagged, self.system.C))
        return super()._at_rest() + (direct + lagged) @ C

    def completed(self, program: Program) -> Program:
        held = member("held", program.outputs, meaning="the outputs that the estimate has taken in directly")
        return program.extended(held, init=_init, correct=_correct, predict=_predict, belief=(*program.belief, "held"))


def _init(code: Code) -> None:
    code["held"].assign(code.product(code["C"], code["estimate"], "Cx"))


def _correct(code: Code, reading: Reading, u: Array) -> None:
    held = code["held"]
    code.comment("x = x + direct (y - D u - held), for each output that is there")
    change = named("change", reading.innovation(code, direct_outputs(code, u) + held.values()))
    known = named("known", [is_finite(entry) for entry in change])
    taken = named(
        "taken", vector([select(is_there, entry, 0.0) for is_there, entry in zip(known, change, strict=True)])
    )
    add_to_estimate(code, code.product(code["direct"], taken, "directly"))
    held.assign(held.values() + taken)
    with code.when(negation(all_of(known))):
        flag(code, Status.OUTPUT_MISSING)
        meaning = "A missing output takes the value that leaves the least innovation, or its last where any would do."
        code.call(Routine("fill_in", meaning, (argument("known", len(known), kind="bool"),), _fill_in), known)
    code.comment("innovation = held - C x")
    innovation = named("innovation", held.values() - code.product(code["C"], code["estimate"], "Cx"))
    code["innovation"].assign(
        [select(is_there, entry, np.nan) for is_there, entry in zip(known, innovation, strict=True)]
    )
    flag(code, Status.NOT_FINITE, negation(all_of(map(is_finite, innovation))))
    apply_gains(code, innovation)


def _fill_in(code: Code, known: Buffer) -> None:
    C, direct, x, held = (code[name] for name in ("C", "direct", "estimate", "held"))
    effect, innovation, size, along = (code.scratch(name) for name in ("effect", "innovation", "size", "along"))
    for _ in code.loop("sweep", _FILLING_SWEEPS):
        for j in code.loop("j", len(held)):
            with code.when(negation(known[j])):
                size[()] = along[()] = 0
                for k in code.loop("k", len(held)):
                    effect[()] = select(equal(k, j), 1.0, 0.0)
                    innovation[()] = held[k]
                    for i in code.loop("i", len(x)):
                        effect[()] -= C[k, i] * direct[i, j]
                        innovation[()] -= C[k, i] * x[i]
                    size[()] += effect[()] * effect[()]
                    along[()] += effect[()] * innovation[()]
                with code.when(size[()] > _LEAST_EFFECT):
                    change = named("change", divide(along[()], size[()]))
                    for i in code.loop("i", len(x)):
                        x[i] -= direct[i, j] * change
                    held[j] -= change


def _predict(code: Code, u: Array, interval: Interval) -> None:
    held = code["held"]
    drive = code.product(code["direct"], held, "directly") + code.product(code["lagged"], held, "lagging")
    predict_linearly(code, u, interval, drive)
