"""The constrained observer as it runs, in Python and in C."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.core.formatting import text
from designkit.methods.constrained.update_rules import MOST_OUTPUTS_ENUMERATED, Correction, Rule, Weighted, listed_sets
from designkit.program.program import Program
from designkit.program.runner import Recurrence, Runner

_ENFORCE = """
static void enforce_bounds(State *state, const real *measured)
{
    for (int done = 0; done <= $cap; ++done) {
        real residual[NY];
        int violated[NY], any = 0;
        for (int j = 0; j < NY; ++j) {
            residual[j] = is_known(measured[j]) ? measured[j] - dot(state->model->C[j], state->estimate, NX) : 0;
            violated[j] = residual[j] < bounds[j][0] || residual[j] > bounds[j][1];
            if (violated[j]) any = 1;
            else residual[j] = 0;
        }
        state->updates = done;
        if (!any) return;
        if (done < $cap) update(state->estimate, violated, residual);
    }
    ++state->cap_hits;
}
"""
_FROM_A_TABLE = """
/* Add H times the residual, which is zero for the outputs that are within bounds. */
static void update(real *estimate, const int *violated, real *residual)
{
    int set = 0;
    for (int j = 0; j < NY; ++j) set += violated[j] << j;
    for (int i = 0; i < NX; ++i) estimate[i] += dot(H[set - 1][i], residual, NY);
}
"""
_BY_SOLVING = """
/* Add H times the residual, with H = W C' S^-1 on the violated outputs. S is positive definite, so no pivoting. */
static void update(real *estimate, const int *violated, real *residual)
{
    real rows[NY][NY];
    for (int i = 0; i < NY; ++i)
        for (int j = 0; j < NY; ++j) rows[i][j] = violated[i] && violated[j] ? S[i][j] : (real)(i == j);
    for (int k = 0; k < NY; ++k)
        for (int i = 0; i < NY; ++i) {
            const real factor = i == k ? 0 : rows[i][k] / rows[k][k];
            for (int j = k; j < NY; ++j) rows[i][j] -= factor * rows[k][j];
            residual[i] -= factor * residual[k];
        }
    for (int j = 0; j < NY; ++j) residual[j] /= rows[j][j];
    for (int i = 0; i < NX; ++i) estimate[i] += dot(WCt[i], residual, NY);
}
"""


@dataclass(frozen=True, eq=False, kw_only=True)
class ConstrainedRecurrence(Recurrence):
    """After each correction, up to `cap` updates while a residual is outside its row of `bounds`, a low and a high."""

    correction: Correction
    bounds: Array
    cap: int

    def start(self, estimate: Any) -> "ConstrainedRunner":
        return ConstrainedRunner(self, estimate)

    def with_updates(self, program: Program, rule: Rule) -> Program:
        gains = _stored_gains(rule, *self.now.shape)
        return replace(
            program,
            correct=["state->updates = 0;", *program.correct, "enforce_bounds(state, measured);"],
            constants={"bounds": self.bounds, **gains},
            counters={
                **program.counters,
                "updates": ("int", "in the latest sample"),
                "cap_hits": ("unsigned long", f"the samples so far in which {self.cap} updates were not enough"),
            },
            routines=(_FROM_A_TABLE if "H" in gains else _BY_SOLVING) + _ENFORCE.replace("$cap", str(self.cap)),
        )


def _stored_gains(rule: Rule, order: int, outputs: int) -> dict[str, Array]:
    if outputs <= MOST_OUTPUTS_ENUMERATED:
        table = np.zeros((2**outputs - 1, order, outputs))
        for each in listed_sets(outputs):
            table[sum(2**output for output in each) - 1][:, list(each)] = rule.gain(each)
        return {"H": table}
    if not isinstance(rule, Weighted):
        raise DesignError("With this many outputs, only an H from weights can be exported.")
    return dict(zip(("S", "WCt"), rule.factors(), strict=True))


class ConstrainedRunner(Runner):
    _recurrence: ConstrainedRecurrence

    def _measure(self, measured: Array) -> None:
        super()._measure(measured)
        C, shape, cap, (low, high) = self._C, self.estimate.shape, self._recurrence.cap, self._recurrence.bounds.T
        estimates = self.estimate.reshape(-1, shape[-1])
        measured = np.broadcast_to(measured, (*shape[:-1], len(C))).reshape(-1, len(C))
        counts, active = np.zeros(len(estimates), dtype=int), np.arange(len(estimates))
        for done in range(cap + 1):
            residual = measured[active] - estimates[active] @ C.T
            violated = np.isfinite(residual) & ((residual < low) | (residual > high))
            still = violated.any(axis=1)
            active = active[still]
            if done == cap or not len(active):
                break
            estimates[active] += self._recurrence.correction(violated[still], np.where(violated, residual, 0.0)[still])
            counts[active] += 1
        capped = np.bincount(active, minlength=len(estimates))
        self.estimate = estimates.reshape(shape)
        self.updates, self.cap_hits = counts.reshape(shape[:-1])[()], self.cap_hits + capped.reshape(shape[:-1])

    def warnings(self) -> list[str]:
        capped = int(np.sum(self.cap_hits))
        return [f"The updates reached their cap in {text.count(capped, 'sample')}."] if capped else []
