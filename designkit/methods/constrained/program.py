"""The constrained observer's updates, as a part of its program."""

from collections.abc import Mapping
from dataclasses import dataclass

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.methods.constrained.update_rules import MOST_OUTPUTS_TABULATED
from designkit.program.estimators.constant_gain import Recurrence, expected_outputs
from designkit.program.graph.code import Buffer, Code, named, vector
from designkit.program.graph.functions import any_of, equal, is_finite, select, unequal
from designkit.program.graph.nodes import Value
from designkit.program.graph.variables import member
from designkit.program.program import Program, Reading
from designkit.program.status import Status, flag
from designkit.program.sums import add_to_estimate


@dataclass(frozen=True, eq=False, kw_only=True)
class ConstrainedRecurrence(Recurrence):
    """After each correction, up to `cap` updates while a residual is outside its row of `bounds`, a low and a high.

    `update_gains` are those of `Rule.stored`. Where it is `traced`, the state keeps which outputs each update was for.
    """

    update_gains: Mapping[str, Array]
    bounds: Array
    cap: int
    traced: bool = False

    def completed(self, program: Program) -> Program:
        if not self.update_gains:
            raise DesignError(
                f"With over {MOST_OUTPUTS_TABULATED} outputs, only an H that is given or from weights can run."
            )

        def correct(code: Code, reading: Reading, u: Array) -> None:
            program.correct(code, reading, u)
            self._enforce_bounds(code, reading, u)

        def idle(code: Code) -> None:
            program.idle(code)
            code["updates"][()] = 0

        return program.extended(
            member("updates", kind="int", meaning="in the latest sample"),
            member("cap_hits", kind="count", meaning=f"the samples so far in which {self.cap} updates were not enough"),
            member("violated", self.cap * self.traced, program.outputs, kind="int", probe=True),
            correct=correct,
            idle=idle,
        )

    def _enforce_bounds(self, code: Code, reading: Reading, u: Array) -> None:
        code["updates"][()] = 0
        is_outside = code.scratch("is_outside", kind="bool")
        is_outside[()] = True
        code.comment("While some residuals are out of bounds, x = x + H residual, with the H of that set of outputs.")
        for done in code.loop("done", self.cap + 1, proceed=is_outside):
            residual = named("residual", reading.innovation(code, expected_outputs(code, u)))
            ends = zip(residual, self.bounds.tolist(), strict=True)
            violated = named(
                "violated", [is_finite(entry) & ((entry < low) | (entry > high)) for entry, (low, high) in ends]
            )
            is_outside[()] = any_of(violated)
            with code.when(is_outside[()] & (done < self.cap)):
                excess = vector(
                    [select(outside, entry, 0.0) for outside, entry in zip(violated, residual, strict=True)]
                )
                add_to_estimate(code, self._update(code, violated, excess))
                code["updates"][()] += 1
                for j, outside in enumerate(violated if "violated" in code else ()):
                    code["violated"][done, j] = outside
        with code.when(is_outside[()]):
            code["cap_hits"][()] += 1
            flag(code, Status.CAP_REACHED)

    def _update(self, code: Code, violated: list[Value], excess: Array) -> Array:
        """H times the residuals, which are zero for the outputs that are within bounds."""
        gains = self.update_gains
        if "S" in gains:
            flags = code.array("is_violated", violated, "bool")
            return code.product(gains["WCt"], _solved(code, code.constant("S", gains["S"]), flags, excess), "change")
        if gains["H"].ndim == 2:
            return code.product(gains["H"], excess, "change")
        table = code.constant("H", gains["H"])
        row = named("row", sum(select(outside, 2**j, 0) for j, outside in enumerate(violated)) - 1)
        change = code.scratch("change", table.shape[1])
        for i in code.loop("i", len(change)):
            change[i] = sum(table[row, i, j] * entry for j, entry in enumerate(excess))
        return change.values()


def _solved(code: Code, S: Buffer, violated: Buffer, excess: Array) -> Buffer:
    """S⁻¹ times the residuals, on the violated outputs. S is positive definite, so there is no pivoting."""
    count = len(S)
    rows, right = code.scratch("rows", count, count), code.local("excess", excess)
    for i in code.loop("i", count):
        for j in code.loop("j", count):
            rows[i, j] = select(violated[i] & violated[j], S[i, j], select(equal(i, j), 1.0, 0.0))
    for k in code.loop("k", count):
        for i in code.loop("i", count):
            with code.when(unequal(i, k)):
                factor = named("factor", rows[i, k] / rows[k, k])
                for j in code.loop("j", count, k):
                    rows[i, j] -= factor * rows[k, j]
                right[i] -= factor * right[k]
    for j in code.loop("j", count):
        right[j] /= rows[j, j]
    return right
