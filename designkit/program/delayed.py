"""An observer of a plant without delays, made to run on the plant with them: in Python, and as a program."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from designkit.core.aliases import Array
from designkit.model.delays import DelayLine
from designkit.program.estimator import Estimator, Start, Track, read_rows
from designkit.program.program import Assign, Evaluate, Program, Statement, Term, When, entry, flattened
from designkit.program.runner import LinearRunner, read_inputs, read_signal
from designkit.program.shifted import Shifted


class Delayed(Estimator):
    def __init__(self, start: Start, line: DelayLine, estimate: Any) -> None:
        self._inner, self._line = start(estimate), line
        self.estimate, self.innovation = self._inner.estimate, self._inner.innovation
        self._past = deque([line.rest] * max(line.measured, default=0), max(line.measured, default=0))
        self._missing = np.full(len(line.waits), np.nan)
        self._readings = deque([self._missing] * (max(line.waits) + 1), max(line.waits) + 1)

    def step(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        self._inputs(u)  # so that a mistake in u leaves the estimator as it was
        return super().step(y, u)

    def run(self, y: ArrayLike, u: ArrayLike | None = None) -> Track:
        (y, u), inner, line = read_rows(y, u), self._inner, self._line
        if not (isinstance(inner, LinearRunner | Shifted) and inner.takes(y, u)):
            return super().run(y, u)
        readings, inputs = _lagged(y, list(self._readings)[1:]), _lagged(u, self._past)
        acting, before = (_picked(inputs, back).reshape(u.shape) for back in (line.acting, line.measured))
        pushes = inner.pushes(acting) + (before - acting) @ line.early.T
        track = inner.run_pushed(_picked(readings, line.waits), before, pushes)
        self._past.extendleft(u[max(len(u) - len(self._past), 0) :].copy())
        self._readings.popleft()
        self._readings.extendleft([*y[-len(readings) :].copy(), self._missing])
        self.innovation = inner.innovation
        self._present()
        if line.forward is None:
            return track
        return track._replace(
            estimates=np.hstack([track.estimates, *inputs[1:], np.ones((len(y), 1))]) @ line.forward.T
        )

    def correct(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        self._readings[0] = self._missing if y is None else read_signal(y, "y", len(self._missing), self.estimate)
        inputs = [self._line.rest if u is None else self._inputs(u), *self._past]
        self._inner.correct(_picked(self._readings, self._line.waits), _picked(inputs, self._line.measured))
        self.innovation, self.updates, self.cap_hits = self._inner.innovation, self._inner.updates, self._inner.cap_hits
        return self._present()

    def predict(self, u: ArrayLike | None = None) -> Array:
        inputs = [self._inputs(u), *self._past]
        acting, before = _picked(inputs, self._line.acting), _picked(inputs, self._line.measured)
        self._inner.estimate = self._inner.predict(acting) + (before - acting) @ self._line.early.T
        self._past.appendleft(inputs[0])
        self._readings.appendleft(self._missing)
        return self._present()

    def _inputs(self, u: Any) -> Array:
        return read_inputs(u, len(self._line.rest), self.estimate)

    def _present(self) -> Array:
        self.estimate = state = self._inner.estimate
        if self._line.forward is not None:
            parts = [
                np.broadcast_to(each, (*state.shape[:-1], each.shape[-1])) for each in (state, *self._past, np.ones(1))
            ]
            self.estimate = np.concatenate(parts, axis=-1) @ self._line.forward.T
        return self.estimate.copy()

    def restart_period(self) -> None:
        self._inner.restart_period()

    def warnings(self) -> list[str]:
        return self._inner.warnings()


def _lagged(rows: Array, past: Sequence[Array]) -> list[Array]:
    """The rows as they are, then one sample later, and so on. The `past` has its latest sample first."""
    whole = np.vstack([*reversed(past), rows])
    return [whole[len(past) - lag :][: len(rows)] for lag in range(len(past) + 1)]


def _picked(history: Sequence[Array], back: Sequence[int]) -> Array:
    """Each signal from so many samples back."""
    entries = np.broadcast_arrays(*(history[samples][..., k] for k, samples in enumerate(back)))
    return np.stack(entries, axis=-1) if back else np.zeros(0)


def with_delays(program: Program, line: DelayLine) -> Program:
    note = "Pass each input when it is commanded, and each output when it arrives: the delays are accounted for here."
    program = replace(program, notes=[*program.notes, note])
    program = _with_past_inputs(program, line) if any(line.measured) else program
    program = program if line.forward is None else _with_forward_prediction(program, line.forward)
    return _with_waiting_outputs(program, line.waits) if any(line.waits) else program


def _with_past_inputs(program: Program, line: DelayLine) -> Program:
    count, size = len(line.rest), len(line.rest) * max(line.measured)

    def picked(back: Sequence[int], present: bool = True) -> list[sp.Expr]:
        return [
            entry("past", (k - 1) * count + j) if k else entry("u", j) if present else sp.Float(line.rest[j])
            for j, k in enumerate(back)
        ]

    given = [When("u", [Evaluate("acting", picked(line.measured))])] if 0 in line.measured else []
    early: list[Statement] = [
        Evaluate("earlier", [a - b for a, b in zip(picked(line.measured), picked(line.acting), strict=True)]),
        Assign("pending", [Term("earlier", "early")], add=True),
    ]
    return replace(
        program,
        init=[*program.init, f"for (int i = 0; i < {size}; ++i) state->past[i] = resting[i % NU];"],
        correct=[Evaluate("acting", picked(line.measured, present=False)), *given, *_from_acting(program.correct)],
        predict=[
            Evaluate("acting", picked(line.acting)),
            *(early if line.early.any() else []),
            *_from_acting(program.predict),
            f"for (int i = {size - 1}; i >= 0; --i) state->past[i] = i < NU ? u[i] : state->past[i - NU];",
        ],
        constants={**program.constants, "early": line.early, "resting": line.rest},
        memory={**program.memory, "past": size},
        scratch={**program.scratch, "acting": count, "earlier": count},
    )


def _from_acting(statements: Sequence[Statement]) -> list[Statement]:
    """The same, with the inputs that act now in place of those that were passed."""
    return [
        each._replace(terms=[term._replace(vector="acting") if term.vector == "u" else term for term in each.terms])
        if isinstance(each, Assign)
        else each
        for each in flattened(statements)
    ]


def _with_forward_prediction(program: Program, forward: Array) -> Program:
    """The statements go on working on `estimate`, which holds the delayed state only while they run."""
    order, driven = len(forward), "past" in program.memory
    enter = Assign("estimate", [Term("delayed")])
    terms = [Term("delayed", "forward"), *([Term("past", "since")] if driven else []), Term("ahead_by")]
    leave: list[Statement] = [Assign("delayed", [Term("estimate")]), Assign("estimate", terms)]
    returns = max(k + 1 for k, each in enumerate(program.correct) if isinstance(each, str) and "return" in each)
    return replace(
        program,
        init=[*program.init, leave[0]],
        correct=[*program.correct[:returns], enter, *program.correct[returns:], *leave],
        predict=[enter, *program.predict, *leave],
        constants={
            **program.constants,
            "forward": forward[:, :order],
            "since": forward[:, order:-1],
            "ahead_by": forward[:, -1],
        },
        memory={**program.memory, "delayed": order},
    )


def _with_waiting_outputs(program: Program, waits: Sequence[int]) -> Program:
    size = len(waits) * (max(waits) + 1)
    aligned = Evaluate("aligned", [entry("readings", wait * len(waits) + j) for j, wait in enumerate(waits)])
    return replace(
        program,
        init=[*program.init, f"for (int i = 0; i < {size}; ++i) state->readings[i] = (real)NAN;"],
        correct=[
            "for (int i = 0; y && i < NY; ++i) state->readings[i] = y[i];",
            aligned,
            "y = aligned;",
            *program.correct,
        ],
        predict=[
            *program.predict,
            f"for (int i = {size - 1}; i >= 0; --i) state->readings[i] = i < NY ? (real)NAN : state->readings[i - NY];",
        ],
        memory={**program.memory, "readings": size},
        scratch={**program.scratch, "aligned": len(waits)},
    )
