"""A program's whole functions: those that its C offers, and those that run it over many samples."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.program.control import Steering
from designkit.program.graph.code import Buffer, Code, Routine, Tracer
from designkit.program.graph.functions import divide, equal, is_finite, negation, select, unequal
from designkit.program.graph.nodes import Value
from designkit.program.graph.statements import Function
from designkit.program.graph.variables import Variable, argument, result
from designkit.program.program import Interval, Program, Reading
from designkit.program.status import Status, flag

LONGEST_STEP = 100  # samples; it bounds the integrator's loop
_LONGEST_WRITTEN_OUT = 8  # entries of an array that starts at values of its own
_LONGEST_REPEATED = 80  # statements of a prediction that `loop` writes out, to test its inputs only once
_TRACKED = ("innovation", "innovation_variance", "sequential_innovation", "sequential_variance")


@dataclass(frozen=True, eq=False)
class Calls:
    program: Program

    @cached_property
    def _y(self) -> Variable:
        return argument("y", self.program.outputs, default=np.full(self.program.outputs, np.nan))

    @cached_property
    def _u(self) -> Variable:
        return argument("u", self.program.inputs)

    @cached_property
    def _estimate(self) -> Variable:
        return result("estimate", self.program.order)

    def as_exported(self, general: bool = False) -> list[Function]:
        """The public functions, `init` first, with their comments and without what only measurements read."""
        program = self.program
        routines = [self.init, self.step, self.correct, self.predict]
        routines += [self.covariance] if program.covariance else []
        routines += [self.advance] if program.takes_any_step else []
        routines += [self.init_at, self.loop, self.control] if program.steering else []
        probes = frozenset(variable.name for variable in program.variables if variable.probe)
        tracer = Tracer({variable.name: variable for variable in program.variables}, general, probes, commented=True)
        return [tracer.function(routine) for routine in (*routines, *program.further)]

    def schedule_as_exported(self) -> Function:
        """It writes the model, and uses no state."""
        assert self.program.schedule is not None
        return Tracer(self.program.coefficients, general=True, commented=True).function(self.program.schedule.routine)

    @cached_property
    def init(self) -> Routine:
        def write(code: Code, estimate: Buffer) -> None:
            for i in code.loop("i", len(estimate)):
                code["estimate"][i] = estimate[i]
            for variable in self.program.members:
                if variable.name != "estimate" and variable.name in code:
                    _start(code, variable)
            self.program.init(code)

        start = self.program["estimate"].value
        assert start is not None
        default = "the design's own" if self.program.covariance else "the operating point" if start.any() else "zero"
        meaning = f"Start from this estimate, or from {default} if it is a null pointer."
        return Routine("init", meaning, (argument("estimate", len(start), default=start),), write)

    @cached_property
    def measurement_update(self) -> Routine:
        def write(code: Code, y: Buffer, u: Buffer) -> None:
            code["status"][()] = 0
            self.program.correct(code, Reading(y.values()), u.values())

        return Routine("measurement_update", "Correct the estimate with the outputs.", (self._y, self._u), write)

    @cached_property
    def time_update(self) -> Routine:
        def write(code: Code, u: Buffer) -> None:
            self.program.predict(code, u.values(), Interval())

        return Routine("time_update", "Move the estimate on by one sample.", (self._u,), write)

    def _uneven_update(self, code: Code, u: Buffer, dt: Value, slope: Array | None = None) -> None:
        self.program.predict(code, u.values(), Interval(dt, slope))

    @cached_property
    def correct(self) -> Routine:
        def write(code: Code, y: Buffer, u: Buffer) -> Value | None:
            return self.guarded(code, lambda: code.call(self.measurement_update, y, u))

        meaning = "Take the outputs, and the inputs that act while they are measured. A null y skips them all."
        return Routine("correct", meaning, (self._y, argument("u", *self._u.shape, default=self._absent)), write)

    @property
    def _absent(self) -> Array:
        """A linear observer without delays leaves D u out where it is given no inputs."""
        program = self.program
        return program.resting_input * ("C" not in program.coefficients or "past" in program)

    @cached_property
    def predict(self) -> Routine:
        def write(code: Code, u: Buffer) -> Value | None:
            return self.guarded(code, lambda: code.call(self.time_update, u))

        return Routine("predict", "Take the inputs that act until the next sample.", (self._u,), write)

    @cached_property
    def advance(self) -> Routine:
        def write(code: Code, u: Buffer, dt: Value) -> Value | None:
            return self.guarded(code, lambda: self._uneven_update(code, u, dt))

        meaning = f"In place of predict, for a step of dt seconds: from zero to {LONGEST_STEP} sample times."
        return Routine("advance", meaning, (self._u, argument("dt")), write)

    @cached_property
    def step(self) -> Routine:
        def write(code: Code, y: Buffer, u: Buffer, estimate: Buffer) -> Value | None:
            return self._sample(code, y, u, lambda: self._show(code, estimate), lambda: code.call(self.time_update, u))

        meaning = "One sample: correct, copy this sample's estimate out, and predict."
        meaning += "" if self.program.inputs else " There are no inputs, so u is ignored."
        return Routine("step", meaning, (self._y, self._u, self._estimate), write)

    @cached_property
    def uneven_step(self) -> Routine:
        def write(code: Code, y: Buffer, u: Buffer, dt: Value, estimate: Buffer) -> None:
            self._sample(code, y, u, lambda: self._show(code, estimate), lambda: self._uneven_update(code, u, dt))

        return Routine(
            "uneven_step", "A step of dt seconds.", (self._y, self._u, argument("dt"), self._estimate), write
        )

    @property
    def _steering(self) -> Steering:
        assert self.program.steering is not None
        return self.program.steering

    @cached_property
    def _r(self) -> Variable:
        count = len(self._steering.control.tracked)
        return argument("r", count, default=np.full(count, np.nan))

    @cached_property
    def init_at(self) -> Routine:
        def write(code: Code, y: Buffer, u: Buffer) -> None:
            start = partial(code.call, self.init, inline=True)
            self._steering.take_over(code, y.values(), u.values(), start)

        meaning = (
            "In place of init: start at rest at these readings and under this input. Taking over then causes no bump, "
            "if the references are those readings, and an estimated bias or an integrator can hold the input."
        )
        if self.program.schedule:
            meaning += " This is at the nominal parameters, and state->model points at their model again."
        return Routine("init_at", meaning, (self._y, self._u), write)

    @cached_property
    def loop(self) -> Routine:
        def write(code: Code, y: Buffer, r: Buffer, u: Buffer) -> Value:
            previous = self._steering.previous(code)
            self.guarded(code, lambda: code.call(self.measurement_update, y, previous))
            _take_references(code, r)
            command = self._steering.command(code, 0.0, False)
            flag(code, Status.NOT_FINITE, command.was_not_finite)
            code.take_as_finite(command.u)
            is_short = not code.tracer.general and code.tracer.function(self.time_update).length <= _LONGEST_REPEATED
            self.guarded(code, lambda: code.call(self.time_update, command.u, inline=is_short))
            u.assign(command.u)  # last, since a compiler must assume that this changes the state
            return code["status"][()]

        meaning = "One whole sample: take the outputs y, write the input u to apply, and return state.status. "
        meaning += (
            "A reference in r that is not finite keeps its last value."
            if self._r.size
            else "Nothing is tracked, so r is ignored and may be null."
        )
        return Routine("loop", meaning, (self._y, self._r, result("u", self.program.inputs)), write)

    @cached_property
    def control(self) -> Routine:
        def write(code: Code, u: Buffer) -> None:
            u.assign(self._steering.command(code, 0.0, False).u)

        meaning = (
            "The controller's input, for a loop that is taken in parts. Each sample, call correct with the previous "
            "input, then this, and then predict with the input that is applied."
        )
        meaning += " The references are those in state.reference." if self._r.size else ""
        return Routine("control", meaning, (result("u", self.program.inputs),), write)

    @cached_property
    def command(self) -> Routine:
        def write(code: Code, r: Buffer, added: Buffer, unlimited: Value, u: Buffer) -> None:
            _take_references(code, r)
            u.assign(self._steering.command(code, added.values(), unlimited > 0).u)

        inputs = self.program.inputs
        parameters = (self._r, argument("added", inputs), argument("unlimited", kind="int"), result("u", inputs))
        return Routine(
            "command", "As `control`, for a simulation, which may add to it or lift its limits.", parameters, write
        )

    @cached_property
    def covariance(self) -> Routine:
        order = self.program.order

        def write(code: Code, P: Buffer) -> None:
            assert self.program.covariance is not None
            for i in code.loop("i", order):
                for j in code.loop("j", i + 1):
                    P[i * order + j] = P[j * order + i] = self.program.covariance(code, i, j)

        meaning = "Write the NX by NX covariance of the estimate's error, row by row."
        return Routine("covariance", meaning, (result("P", order**2),), write)

    @cached_property
    def tracked(self) -> tuple[Variable, ...]:
        """What a run keeps of each sample, right after its correction."""
        program = self.program
        members = [result(name, program.outputs) for name in _TRACKED if name in program]
        variances = [result("variance", program.order)] if program.covariance else []
        history = [result("history", program["history"].size)] if "history" in program else []  # for a smoother
        return self._estimate, *members, *variances, *history, result("status", 1, kind="int")

    @cached_property
    def track(self) -> Routine:
        def write(code: Code, y: Buffer, u: Buffer, *kept: Buffer) -> None:
            self._sample(code, y, u, lambda: self._show(code, *kept[:-1]), lambda: code.call(self.time_update, u))
            kept[-1][0] = code["status"][()]

        return Routine("track", "A step, of which all is kept.", (self._y, self._u, *self.tracked), write)

    def follow(self, uneven: bool, ramped: bool) -> Routine:
        """One row of a log, `dt` seconds after the one whose inputs were `before`. Zero seconds predict nothing.

        Unless it is `uneven`, any other time is one sample. Where it is `ramped`, the inputs move on to `after`.
        """
        program = self.program

        def predict(code: Code, before: Buffer, after: Buffer, dt: Value) -> None:
            if ramped:
                self._uneven_update(code, before, dt, (after.values() - before.values()) * divide(1.0, dt))
                return
            with code.when(equal(dt, program.period) if uneven else True):
                code.call(self.time_update, before)
            if uneven:
                with code.when(unequal(dt, program.period)):
                    self._uneven_update(code, before, dt)

        def write(
            code: Code, before: Buffer, after: Buffer, dt: Value, restart: Value, y: Buffer, *rest: Buffer
        ) -> None:
            u, *kept = rest
            code["status"][()] = 0
            with code.when(dt > 0):
                self.guarded(code, lambda: predict(code, before, after, dt))
            predicted = code["status"][()]
            if "phase" in code:
                code["phase"][()] = select(restart > 0, 0, code["phase"][()])
            failed = self.guarded(code, lambda: code.call(self.measurement_update, y, u))
            self._show(code, *kept[:-1])
            with code.when(False if failed is None else failed > 0):
                self._blank(*kept)
            kept[-1][0] = code["status"][()] | predicted

        inputs = (argument(name, program.inputs) for name in ("before", "after"))
        parameters = (*inputs, argument("dt"), argument("restart", kind="int"), self._y, self._u, *self.tracked)
        return Routine(f"follow_{uneven:d}{ramped:d}", "One row of a log.", parameters, write)

    def _show(self, code: Code, *kept: Buffer) -> None:
        for buffer in kept:
            name = buffer.place.variable.name
            for i in code.loop("i", len(buffer), unrolled=len(buffer) <= 12):
                if name == "variance":
                    assert self.program.covariance is not None
                    buffer[i] = self.program.covariance(code, i, i)
                else:
                    buffer[i] = code[name][i]

    def _blank(self, *kept: Buffer) -> None:
        for buffer in kept:
            if buffer.place.variable.name in _TRACKED:
                buffer.fill(np.nan)

    def _sample(
        self, code: Code, y: Buffer, u: Buffer, show: Callable[[], Any], predict: Callable[[], Any]
    ) -> Value | None:
        def whole() -> None:
            code.call(self.measurement_update, y, u)
            show()
            predict()

        failed = self.guarded(code, whole)
        with code.when(False if failed is None else failed > 0):
            show()
        return failed

    def guarded(self, code: Code, action: Callable[[], Any]) -> Value | None:
        """Take the action. A program that undoes an unsound one gives 1 if it did so, and otherwise 0."""
        if self.program.is_sound is None:
            action()
            return None
        restore = self._save(code)
        action()
        failed = negation(self.program.is_sound(code))
        with code.when(failed):
            restore()
            flag(code, Status.NOT_FINITE)
            if "failures" in code:
                code["failures"][()] += 1
        return select(failed, 1, 0)

    def _save(self, code: Code) -> Callable[[], None]:
        variables = [self.program[name] for name in self.program.undone if name in code]
        copies = [code.scratch(f"saved_{part.name}", *part.shape, kind=part.kind) for part in variables]
        for variable, copy in zip(variables, copies, strict=True):
            code.copy(copy, code[variable.name])

        def restore() -> None:
            for variable, copy in zip(variables, copies, strict=True):
                code.copy(code[variable.name], copy)

        return restore


def _take_references(code: Code, r: Buffer) -> None:
    for j, given in enumerate(r):
        with code.when(is_finite(given)):
            code["reference"][j] = given
        flag(code, Status.INPUT_HELD, negation(is_finite(given)))


def _start(code: Code, variable: Variable) -> None:
    value, buffer = variable.value, code[variable.name]
    assert value is not None
    first = value.flat[0]
    if np.array_equal(value, np.full(value.shape, first), equal_nan=True):
        buffer.fill(first)
    elif value.size <= _LONGEST_WRITTEN_OUT:
        buffer.assign(value)
    else:
        code.copy(buffer, code.constant(f"initial_{variable.name}", np.array(value)))
