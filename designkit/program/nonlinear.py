"""An observer that predicts with the plant's equations and corrects with a constant gain.

A continuous plant is integrated over each sample by the classical Runge-Kutta method, in equal steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from designkit.core.aliases import Array, Precision
from designkit.math.numeric.integration import runge_kutta
from designkit.math.numeric.vectorised import Vectorised
from designkit.model.offsets import Offsets
from designkit.program.number_format import keeps_increments
from designkit.program.program import Assign, Evaluate, Program, Repeat, Statement, Term, When, entry
from designkit.program.runner import Recurrence, Runner, read_signal, with_two_rates

_TESTED_EVERY = 16  # samples
_COARSE = (
    "Where the estimate went, the observer's Runge-Kutta steps are too long for the equations, so it is wrong "
    "even with "
    "a perfect model. Sample faster, or give a `plant.region` that covers these states."
)
_LOST = "The estimate blew up, or reached a point where the equations are undefined."


@dataclass(frozen=True, eq=False)
class NonlinearRecurrence:
    """f and h hold only numbers, `states` and `inputs`. With no `steps`, f is the next state."""

    gains: Recurrence
    states: Sequence[sp.Symbol]
    inputs: Sequence[sp.Symbol]
    f: Sequence[sp.Expr]
    h: Sequence[sp.Expr]
    period: float
    steps: int
    point: Offsets

    def start(self, estimate: Any) -> "NonlinearRunner":
        return NonlinearRunner(self, estimate)

    @cached_property
    def functions(self) -> list[Vectorised]:
        return [Vectorised(np.array(each, dtype=object), [*self.states, *self.inputs]) for each in (self.f, self.h)]

    def program(self, precision: Precision) -> Program:
        (outputs, order), gains = self.gains.system.C.shape, self.gains

        def at(expressions: Sequence[sp.Expr], x: str, u: Sequence[sp.Expr]) -> list[sp.Expr]:
            places = dict(zip([*self.states, *self.inputs], [*(entry(x, i) for i in range(order)), *u], strict=True))
            return [each.xreplace(places) for each in expressions]

        u = [entry("u", j) for j in range(len(self.inputs))]
        expected: list[Statement] = [Evaluate("expected", at(self.h, "estimate", u))]
        if any(each.has(*self.inputs) for each in self.h):
            resting = Evaluate("expected", at(self.h, "estimate", list(map(sp.Float, self.point.input))))
            expected = [When("u", expected), When("!u", [resting])]
        moved: list[Statement] = [Evaluate("change", at(self.f, "estimate", u)), Assign("estimate", [Term("change")])]
        program = Program(
            correct=[
                "if (!y) return;",
                *expected,
                Assign("innovation", [Term("y"), Term("expected", sign=-1)], known="y"),
                Assign("estimate", [Term("innovation", "now")], add=True),
                Assign("pending", [Term("innovation", "ahead")], add=True),
            ],
            predict=[
                *([self._integration(at(self.f, "trial", u))] if self.steps else moved),
                Assign("estimate", [Term("pending")], add=True),
                Assign("pending", []),
            ],
            start=self.point.state if self.point.state.any() else None,
            compensated=keeps_increments(precision),
            coefficients={"now": gains.now, "ahead": gains.ahead},
            constants={
                "weights": np.array([1, 2, 2, 1]) / 6 * self._step,
                "reaches": np.array([0.5, 0.5, 1, 0]) * self._step,
            },
            memory={"pending": order},
            scratch={"expected": outputs, "innovation": outputs, "trial": order, "rate": order, "change": order},
            notes=["It predicts with the plant's equations, on physical values. Link with the math library, -lm."],
        )
        return program if gains.every == 1 else with_two_rates(program, gains.every)

    @property
    def _step(self) -> float:
        return self.period / max(self.steps, 1)

    def _integration(self, rates: Sequence[sp.Expr]) -> Repeat:
        stage: list[Statement] = [
            Evaluate("rate", rates),
            "for (int i = 0; i < NX; ++i) change[i] += weights[stage] * rate[i];",
            "for (int i = 0; i < NX; ++i) trial[i] = state->estimate[i] + reaches[stage] * rate[i];",
        ]
        start = [Assign("trial", [Term("estimate")]), Assign("change", [])]
        return Repeat(
            "substep", self.steps, [*start, Repeat("stage", 4, stage), Assign("estimate", [Term("change")], add=True)]
        )


class NonlinearRunner(Runner):
    def __init__(self, recurrence: NonlinearRecurrence, estimate: Any) -> None:
        super().__init__(recurrence.gains, estimate)
        self._model, (self._f, self._h) = recurrence, recurrence.functions
        self._feeds_through = any(each.has(*recurrence.inputs) for each in recurrence.h)
        self._low = self._high = self.estimate
        self._gap: Any = 0.0  # the most that halving the integrator's steps has changed a prediction

    def _at(self, function: Vectorised, x: Array, u: Array) -> Array:
        shape = np.broadcast_shapes(x.shape[:-1], u.shape[:-1])
        return function.in_order([each[..., i] for each in (x, u) for i in range(each.shape[-1])], shape)

    def correct(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        self.innovation = np.full(len(self._C), np.nan)
        if y is not None and self._sample % self._recurrence.every == 0:
            y = read_signal(y, "y", len(self._C), self.estimate)
            self.innovation = y - self._at(
                self._h, self.estimate, self._inputs(u) if self._feeds_through else self._model.point.input
            )
            self._apply_gains(np.where(np.isfinite(y), self.innovation, 0.0))
        return self.estimate.copy()

    def _moved(self, u: Array) -> Array:
        if not self._model.steps:
            return self._at(self._f, self.estimate, u)
        moved = self._integrated(u, self._model.steps)
        if self._sample % _TESTED_EVERY == 1:
            finer = self._integrated(u, 2 * self._model.steps)
            self._low, self._high = np.fmin(self._low, finer), np.fmax(self._high, finer)
            self._gap = np.fmax(self._gap, np.abs(finer - moved) - 1e-9 * np.abs(moved))
        return moved

    def _integrated(self, u: Array, steps: int) -> Array:
        return runge_kutta(lambda x: self._at(self._f, x, u), self.estimate, self._model.period, steps)

    def warnings(self) -> list[str]:
        coarse = np.any(self._gap > (self._high - self._low) / 100)
        return [*([_COARSE] if coarse else []), *([] if np.isfinite(self.estimate).all() else [_LOST])]
