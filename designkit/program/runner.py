"""An observer with constant gains: its recurrence, as a running estimator and as a program."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from flint import fmpq
from numpy.typing import ArrayLike

from designkit.core.aliases import Array, Precision
from designkit.core.errors import InputError
from designkit.core.formatting.text import count
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.enclosures import Enclosure
from designkit.math.numeric.banded_recurrence import BandedRecurrence
from designkit.math.numeric.frequency import Realization
from designkit.model.linear_system import LinearSystem
from designkit.model.offsets import Offsets
from designkit.program.estimator import Estimator, Track, read_rows
from designkit.program.number_format import keeps_increments, stored
from designkit.program.program import Assign, Program, Statement, Term, When


@dataclass(frozen=True, eq=False)
class Recurrence:
    """With the innovation r = y - C x̄ - D u at every `every`th sample: x̂ = x̄ + now r, and x̄⁺ = A x̂ + B u + ahead r."""

    system: LinearSystem
    now: Array
    ahead: Array
    every: int = 1

    def start(self, estimate: Any) -> "Runner":
        return LinearRunner(self, estimate)

    def stored(self, precision: Precision) -> Self:
        """With each coefficient as the exact number that the program uses."""
        return self._stored(precision, balls.from_floats)

    def enclosed(self, precision: Precision) -> Self:
        """The same as `Enclosure`s, which `error_matrix` takes too."""
        return self._stored(precision, Enclosure.of)

    def _stored(self, precision: Precision, exact: Callable[[Array], Any]) -> Self:
        def store(matrix: Array) -> Any:
            return exact(stored(matrix, precision))

        A = self.system.A
        unit = np.eye(len(A)) * keeps_increments(precision)
        system = self.system._replace(A=A - unit, G=self.system.G[:, :0]).map(store)
        system = system._replace(A=system.A + exact(unit))
        return replace(self, system=system, now=store(self.now), ahead=store(self.ahead))

    def realization(self) -> Realization:
        """A sample with a measurement, as a system from [u; y] to x̂ whose state is x̄; in any arithmetic."""
        A, B, C, D, _ = self.system
        drive = linear.multiply(A, self.now) + self.ahead
        return Realization(
            A - linear.multiply(drive, C),
            np.hstack([B - linear.multiply(drive, D), drive]),
            linear.identity(len(A)) - linear.multiply(self.now, C),
            np.hstack([-linear.multiply(self.now, D), self.now]),
        )

    def error_matrix(self, lost: int | None = None) -> Array:
        """From just before one measurement to just before the next, in any arithmetic. An output may be `lost`."""
        A, C = self.system.A, self.system.C.copy()
        if lost is not None:
            C[lost] = fmpq(0)
        corrected = A - linear.multiply(linear.multiply(A, self.now) + self.ahead, C)
        return corrected if self.every == 1 else linear.multiply(linear.power(A, self.every - 1), corrected)

    def program(self, precision: Precision, offsets: Offsets | None) -> Program:
        (outputs, order), increments = self.system.C.shape, keeps_increments(precision)
        model = {letter: matrix for letter, matrix in zip("ABCD", self.system, strict=False) if matrix.size}
        model |= self._gains() | (self._constants(offsets) if offsets else {})
        measured = [Term("y"), *([Term("offset", sign=-1)] if "offset" in model else [])]
        feedthrough = [When("u", [Assign("measured", [Term("u", "D", -1)], add=True)])] if "D" in model else []
        moved = [Term("estimate", "A", less_identity=increments), *self._drives(), Term("pending")]
        program = Program(
            correct=[
                *self._innovation([Assign("measured", measured), *feedthrough]),
                Assign("estimate", [Term("innovation", "now")], add=True),
                Assign("pending", [Term("innovation", "ahead")], add=True),
            ],
            predict=[
                Assign("next", [*moved, *([Term("drift")] if offsets else [])]),
                Assign("estimate", [Term("next")], add=increments),
                Assign("pending", []),
            ],
            start=offsets.state if offsets and offsets.state.any() else None,
            compensated=increments,
            coefficients=model,
            memory={"pending": order},
            scratch={"measured": outputs, "innovation": outputs, "next": order},
        )
        return program if self.every == 1 else with_two_rates(program, self.every)

    def _gains(self) -> dict[str, Array]:
        return {"now": self.now, "ahead": self.ahead}

    def _innovation(self, measure: list[Statement]) -> list[Statement]:
        innovation = Assign("innovation", [Term("measured"), Term("estimate", "C", -1)], known="measured")
        return ["if (!y) return;", *measure, innovation]

    def _drives(self) -> list[Term]:
        return [Term("u", "B")] if self.system.B.size else []

    def _at_rest(self) -> Array:
        """What a sample does to an estimate that agrees with its measurements, as an exact matrix."""
        return balls.from_floats(self.system.A)

    def _constants(self, offsets: Offsets) -> dict[str, Array]:
        """Those of x⁺ = A x + B u + drift and y = C x + D u + offset, each rounded once."""
        (x, u, y, drift), (_, B, C, D, _) = map(balls.from_floats, offsets), self.system.map(balls.from_floats)
        constants = {"drift": x - self._at_rest() @ x - B @ u + drift, "offset": y - C @ x - D @ u}
        return {name: balls.to_floats(each) for name, each in constants.items()}


def with_two_rates(program: Program, every: int) -> Program:
    note = (
        f"Outputs are read at the first sample and then at one in {every}; any others are IGNORED. If your "
        "measurements come at another phase, set state.phase = 0 just before you pass one."
    )
    return replace(
        program,
        correct=["if (state->phase) return;", *program.correct],
        predict=[*program.predict, f"state->phase = (state->phase + 1) % {every};"],
        counters={"phase": ("int", f"the outputs are read when this is 0, at one sample in {every}")},
        notes=[note],
    )


class Runner(Estimator):
    def __init__(self, recurrence: Recurrence, estimate: Any) -> None:
        self._recurrence, self._C = recurrence, recurrence.system.C
        self.estimate = read_signal(estimate, "estimate", len(recurrence.system.A), 0)
        self.innovation = np.full(len(self._C), np.nan)
        self._sample = 0
        self._pending: Array | float = 0.0
        self._feeds_through = bool(recurrence.system.D.any())

    def step(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        self._inputs(u)  # so that a mistake in u leaves the runner as it was
        return super().step(y, u)

    def correct(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        self.updates, self.innovation = 0, np.full(len(self._C), np.nan)
        if y is not None and self._sample % self._recurrence.every == 0:
            measured = read_signal(y, "y", len(self._C), self.estimate)
            if self._feeds_through:
                measured = measured - self._inputs(u) @ self._recurrence.system.D.T
            self._measure(measured)
        return self.estimate.copy()

    def _measure(self, measured: Array) -> None:
        self.innovation = measured - self.estimate @ self._C.T
        self._apply_gains(np.where(np.isfinite(measured), self.innovation, 0.0))

    def _apply_gains(self, innovation: Array) -> None:
        self._pending = self._pending + innovation @ self._recurrence.ahead.T
        self.estimate = self.estimate + innovation @ self._recurrence.now.T

    def predict(self, u: ArrayLike | None = None) -> Array:
        self.estimate = self._moved(self._inputs(u)) + self._pending
        self._pending, self._sample = 0.0, self._sample + 1
        return self.estimate.copy()

    def _moved(self, u: Array) -> Array:
        A, B = self._recurrence.system[:2]
        return np.dot(self.estimate, A.T) + np.dot(u, B.T)

    def restart_period(self) -> None:
        self._sample = 0

    def _inputs(self, u: Any) -> Array:
        return read_inputs(u, self._recurrence.system.B.shape[1], self.estimate)


class LinearRunner(Runner):
    """One that does nothing but its recurrence, and so can take many samples at once."""

    def run(self, y: ArrayLike, u: ArrayLike | None = None) -> Track:
        y, u = read_rows(y, u)
        return self.run_pushed(y, u, self.pushes(u)) if self.takes(y, u) else super().run(y, u)

    def takes(self, y: Array, u: Array) -> bool:
        """Whether these are rows of the right size, for a single copy."""
        sizes = (self.estimate.ndim, y.shape[1:], u.shape[1:])
        return len(y) > 0 and sizes == (1, self._C.shape[:1], self._recurrence.system.B.shape[1:])

    def pushes(self, u: Array) -> Array:
        return u @ self._recurrence.system.B.T

    def run_pushed(self, y: Array, u: Array, pushes: Array) -> Track:
        """With what each sample adds to the next state, in place of B u."""
        measured = y - u @ self._recurrence.system.D.T if self._feeds_through else y.copy()
        measured[(self._sample + np.arange(len(y))) % self._recurrence.every != 0] = np.nan
        pushes = np.vstack([pushes[0] + self._pending, pushes[1:]])
        states, used = self._banded.solve(self.estimate, measured, pushes)
        innovations = np.where(np.isfinite(measured), used, measured)
        self.estimate, self.innovation = states[-1].copy(), innovations[-1].copy()
        self._pending, self._sample = 0.0, self._sample + len(y)
        return Track(states[:-1] + used @ self._recurrence.now.T, innovations)

    @cached_property
    def _banded(self) -> BandedRecurrence:
        A = self._recurrence.system.A
        return BandedRecurrence(A, self._C, A @ self._recurrence.now + self._recurrence.ahead)


def read_inputs(u: Any, size: int, beside: Any) -> Array:
    if u is None and size:
        raise InputError(f"is missing; the plant has {count(size, 'input')}.", "u")
    return read_signal([] if u is None else u, "u", size, beside)


def read_signal(value: Any, key: str, size: int, beside: Any) -> Array:
    try:
        array = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise InputError("expected real numbers.", key) from None
    if array.shape[-1] != size:
        raise InputError(
            f"has the shape {array.shape}, but its last axis needs {count(size, 'entry', 'entries')}.", key
        )
    if (copies := np.shape(beside)[:-1]) and array.shape[:-1] not in ((), copies):
        raise InputError(f"has the shape {array.shape}, which does not fit the estimate's {np.shape(beside)}.", key)
    return array
