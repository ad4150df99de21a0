"""A program as it runs in Python: the same operations as in its C, in the same precision."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.formatting import text
from designkit.program import troubles
from designkit.program.calls import LONGEST_STEP
from designkit.program.estimator import Estimator, Start
from designkit.program.estimators.kalman.factors import TINY
from designkit.program.graph.code import Routine
from designkit.program.graph.solving import factors
from designkit.program.machine import Machine
from designkit.program.program import Program
from designkit.program.signals import read_rows, read_signal
from designkit.program.status import Status
from designkit.program.track import Track

_NOT_TRACKED = ("innovation_covariance",)


def starter_of(program: Program, model: Mapping[str, Array] | None = None) -> Start:
    """`model` has any coefficients that differ from the program's own."""
    return partial(ExtendedKalmanFilter if program.covariance else RunningProgram, program, model=model)


def scheduled_starter(program: Program, values: Mapping[str, float]) -> Start:
    """Its estimators have their schedule at these values."""
    return partial(_started_at, program, dict(values))


def _started_at(program: Program, values: Mapping[str, float], estimate: Any) -> Estimator:
    running = starter_of(program)(estimate)
    running.schedule(**values)
    return running


class RunningProgram(Estimator):
    """The arrays that it hands out are the caller's to keep. What is written into `estimate` is taken back."""

    def __init__(self, program: Program, estimate: Any, model: Mapping[str, Array] | None = None) -> None:
        start = read_signal(estimate, "estimate", program.order)
        self.program = program
        self._copies: tuple[int, ...] = start.shape[:-1]
        self.machine = Machine(program, math.prod(self._copies))
        self._shown: Array | None = None
        self._scheduled: Array | None = None  # the parameters that the model was last set for
        self._visits = troubles.Visits()
        if model is not None:
            self.machine.set_model(model)
        self._start_at(start.reshape(-1, program.order))

    def _start_at(self, rows: Array) -> None:
        """Copies that start alike are started once."""
        machine = self.machine
        are_alike = len(rows) > 1 and not machine.is_general and bool((rows == rows[0]).all())
        machine.memory = machine.memory[: 1 if are_alike else None]
        machine.call(machine.calls.init, [rows[np.newaxis, : len(machine.memory)]])
        machine.memory = np.repeat(machine.memory, len(rows)) if are_alike else machine.memory

    def member(self, name: str) -> Any:
        """A copy of a member of the state, in double precision, with the copies' axes first."""
        values = self.machine.memory[name]
        wide = _packed(values).astype(float if values.dtype.kind == "f" else int, copy=False)
        return wide.reshape((*self._copies, *values.shape[1:]))[()]

    def assign(self, name: str, values: Any) -> None:
        field = self.machine.memory[name]
        with np.errstate(all="ignore"):
            field[...] = np.broadcast_to(values, (*self._copies, *field.shape[1:])).reshape(field.shape)

    def _get_estimate(self) -> Array:
        if self._shown is None:
            self._shown = self.member("estimate")
        return self._shown

    def _set_estimate(self, value: ArrayLike) -> None:
        estimate = read_signal(value, "estimate", self.program.order)
        self._shown = None
        self._widen(estimate.shape[:-1], "estimate")
        self.assign("estimate", estimate)

    estimate = property(_get_estimate, _set_estimate)
    innovation = property(lambda self: self.member("innovation"))
    status = property(lambda self: self.member("status"))
    updates = property(lambda self: self.member("updates") if "updates" in self.program else 0)
    cap_hits = property(lambda self: self.member("cap_hits") if "cap_hits" in self.program else 0)

    def step(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        return self._step(self.machine.calls.step, y, u)

    def _step(self, routine: Routine, y: ArrayLike | None, u: ArrayLike | None, *further: Array) -> Array:
        inputs = self.read_inputs(u)
        estimate = self._call(routine, self.read_outputs(y), inputs, *further)["estimate"]
        self._visit(estimate, inputs)
        return self._by_copies(estimate)[0] if self._copies else estimate[0, 0].astype(float)

    def correct(self, y: ArrayLike | None, u: ArrayLike | None = None) -> Array:
        program = self.program
        is_due = y is not None and not ("phase" in program and self.machine.memory["phase"].all())
        is_needed = program.feeds_through and (u is not None or (is_due and "past" not in program))
        is_used = is_needed or (u is not None and self.machine.is_general)
        self._call(
            self.machine.calls.correct, self.read_outputs(y), self.read_inputs(u) if is_used else program.resting_input
        )
        return self.member("estimate")

    def predict(self, u: ArrayLike | None = None) -> Array:
        return self._predict(self.machine.calls.predict, u)

    def _predict(self, routine: Routine, u: ArrayLike | None, *further: Array) -> Array:
        inputs = self.read_inputs(u)
        self._visit(self.machine.memory["estimate"][np.newaxis], inputs)
        self._call(routine, inputs, *further)
        return self.member("estimate")

    def call(self, routine: Routine, *signals: Array) -> dict[str, Array]:
        """Any of its functions, on one sample of each signal. It returns what that writes, by name."""
        return {name: self._by_copies(rows)[0] for name, rows in self._call(routine, *signals).items()}

    def control(self) -> Array:
        """The inputs that its controller commands."""
        return self.call(self.machine.calls.control)["u"]

    def run(self, y: ArrayLike, u: ArrayLike | None = None) -> Track:
        program = self.program
        y, u = read_rows(y, u, program.output_titles, program.input_titles)
        if len(y):
            self.read_outputs(y[0])
            self.read_inputs(u[0] if u.size else None)
        y, u = (
            self._flat(rows, size, key) for rows, size, key in ((y, program.outputs, "y"), (u, program.inputs, "u"))
        )
        last = max(len(y) - 1, 0) if "innovation_covariance" in program else len(y)
        kept = self._run(self.machine.calls.track, [y[:last], u[:last]], u[:last], _NOT_TRACKED, len(y) - last)
        if last < len(y):  # the last sample leaves the whole covariance of its innovations
            for name, rows in self._run(self.machine.calls.track, [y[last:], u[last:]], u[last:]).items():
                kept[name][last:] = rows
        return Track.of(kept)

    def follow(self, y: Array, u: Array, before: Array, seconds: Array, after: Any = None, restarts: Any = 0) -> Track:
        """For each row of a log: predict so many seconds with the inputs `before` it, and then correct.

        Zero seconds predict nothing. The inputs are held, unless they move on linearly to those `after`. At the rows
        that are `restarts`, the period of two rates begins anew. The rows are those of one copy, and serve all.
        """
        program = self.program
        uneven = program.takes_any_step and not np.isin(seconds, (0, program.period)).all()
        routine = self.machine.calls.follow(uneven, after is not None)
        columns = [before, before if after is None else after, seconds, np.broadcast_to(restarts, len(y)), y, u]
        arguments = [np.asarray(column)[:, np.newaxis] for column in columns]
        return Track.of(self._run(routine, arguments, arguments[-1], _NOT_TRACKED))

    def _run(
        self, routine: Routine, arguments: Sequence[Array], u: Array, omitted: Sequence[str] = (), spare: int = 0
    ) -> dict[str, Array]:
        self._take_back()
        time = self._time()
        found = self.machine.call(routine, arguments, len(u), omitted, spare)
        if self.program.integration:
            self._visits.add(found["estimate"][: len(u)], u, time, self.program.period)
        return {name: self._by_copies(rows) for name, rows in found.items()}

    def schedule(self, /, **values: ArrayLike) -> None:
        if (schedule := self.program.schedule) is None:
            return super().schedule(**values)
        p = schedule.updated(schedule.nominal if self._scheduled is None else self._scheduled, values)
        self._widen(p.shape[:-1], "schedule")
        self._take_back()
        self.machine.set_model({})
        before = self.machine.memory.copy()
        status = self._call(schedule.with_its_status, p)["status"].ravel()
        if status.any():
            self.machine.memory[...] = before
            raise schedule.singular_at(p.reshape(-1, p.shape[-1])[status.argmax() if p.ndim > 1 else 0])
        self._scheduled = p
        return None

    def restart_period(self) -> None:
        if "phase" in self.program:
            self.assign("phase", 0)

    def warnings(self) -> list[str]:
        found = self._visits.warnings(self.program)
        if self.program.move and not np.isfinite(self.estimate).all():
            found.append(troubles.LOST)
        if capped := int(np.sum(self.cap_hits)):
            found.append(f"The updates reached their cap in {text.count(capped, 'sample')}.")
        return found

    def read_outputs(self, y: ArrayLike | None) -> Array:
        if y is None:
            return np.full(self.program.outputs, np.nan)
        return read_signal(y, "y", self.program.outputs, self._copies, self.program.output_titles)

    def read_inputs(self, u: ArrayLike | None) -> Array:
        size = self.program.inputs
        if u is None and size:
            raise InputError(f"is missing; the plant has {text.count(size, 'input')}.", "u")
        return read_signal([] if u is None else u, "u", size, self._copies, self.program.input_titles)

    def _call(self, routine: Routine, *signals: Array) -> dict[str, Array]:
        """Each signal is one sample. A single number has no axis of its own."""
        self._take_back()
        arguments = [
            self._flat(signal[np.newaxis], signal.shape[-1], parameter.name) if signal.ndim > 1 else signal[None, None]
            for parameter, signal in zip(routine.parameters, signals, strict=False)
        ]
        return self.machine.call(routine, arguments)

    def _take_back(self) -> None:
        if self._shown is not None:
            self.assign("estimate", self._shown)
            self._shown = None

    def _flat(self, rows: Array, size: int, key: str) -> Array:
        """With one axis for all copies, after that of the samples."""
        self._widen(rows.shape[1:-1], key)
        return rows.reshape(len(rows), math.prod(rows.shape[1:-1]), size)

    def _widen(self, copies: tuple[int, ...], key: str) -> None:
        """A single copy becomes as many as a signal has rows for."""
        if not copies or copies == self._copies:
            return
        if self._copies:
            raise InputError(f"has rows of the shape {copies}, but the estimate's are {self._copies}.", key)
        self._take_back()
        self.machine.memory = np.repeat(self.machine.memory, math.prod(copies))
        self._copies = copies

    def _by_copies(self, rows: Array) -> Array:
        return rows.astype(float if rows.dtype.kind == "f" else int, copy=False).reshape(
            len(rows), *self._copies, rows.shape[-1]
        )

    def _time(self) -> float:
        return float(self.machine.memory["time"][0]) if "time" in self.program and len(self.machine.memory) else 0.0

    def _visit(self, x: Array, u: Array) -> None:
        if self.program.integration and x.size:
            self._visits.add(x, u.reshape(1, math.prod(u.shape[:-1]), u.shape[-1]), self._time())


def _packed(values: Array) -> Array:
    """A copy of a field of some records. Each record's entries move as one item, which is several times quicker."""
    if len(values) < 2 or not values.size:
        return values.copy()
    rows = values.reshape(len(values), -1)
    return rows.view(f"V{rows[0].nbytes}").copy().view(values.dtype)


class ExtendedKalmanFilter(RunningProgram):
    """A running extended Kalman filter, from `ExtendedKalmanObserver.start`. Rows of the signals may be copies of it.

    A call that meets a value that is not finite leaves the filter as it was, and counts in `failures`. An output that
    is NaN is only missing.

    Attributes
    ----------
    estimate, covariance : array
        The latest estimate of the states and the unknown parameters, and the covariance P of its error.
    innovation, innovation_covariance : array
        The latest y - h(x̂, u), before its correction, and its covariance S = H P Hᵀ + R. An innovation is NaN where the
        output was missing.
    rejections : array
        For each output, how many of its measurements the gate has rejected.
    failures : int or array
        How many calls were undone.
    """

    def _get_covariance(self) -> Array:
        Ut = self.member("Ut")
        with np.errstate(all="ignore"):
            P = Ut.mT @ (self.member("D")[..., np.newaxis] * Ut)
            return (P + P.mT) / 2

    def _set_covariance(self, value: ArrayLike) -> None:
        order = self.program.order
        P = np.array(value, dtype=float, ndmin=2)
        if P.shape[-2:] != (order, order):
            raise InputError(f"has the shape {P.shape}, but needs {order} rows and columns.", "covariance")
        self._widen(P.shape[:-2], "covariance")
        U, D = zip(*map(factors, P.reshape(-1, order, order)), strict=True)
        self.assign("Ut", np.reshape(U, P.shape).mT)
        self.assign("D", np.reshape(D, P.shape[:-1]) + TINY[self.program.precision])

    def _get_innovation(self) -> Array:
        was_undone = np.asarray(self.status & Status.NOT_FINITE, bool)
        return np.where(was_undone[..., np.newaxis], np.nan, self.member("innovation"))

    covariance = property(_get_covariance, _set_covariance)
    innovation = property(_get_innovation)
    innovation_covariance = property(lambda self: self.member("innovation_covariance"))
    rejections = property(lambda self: self.member("rejections"))
    failures = property(lambda self: self.member("failures"))

    def step(self, y: ArrayLike | None, u: ArrayLike | None = None, time_step: float | None = None) -> Array:
        """Take this sample's outputs and inputs, and return the estimate of this sample's state.

        Parameters
        ----------
        y : array or None
            The outputs. One that is NaN is skipped, and None skips them all.
        u : array, optional
            The inputs, if the plant has any.
        time_step : float, optional
            The seconds until the next call, where that is not the sample time; see `predict`.

        Returns
        -------
        array
            The corrected estimate. Afterwards `estimate` and `covariance` are those of the prediction.

        Examples
        --------
        >>> import designkit as dk
        >>> observer = dk.extended_kalman_observer(dk.Plant(A=1, C=1, dt=1), Q=0, R=1, initial_covariance=3)
        >>> observer.start().step([4.0])
        array([3.])
        """
        if not self._is_uneven(time_step):
            return super().step(y, u)
        return self._step(self.machine.calls.uneven_step, y, u, np.array(time_step, float))

    def predict(self, u: ArrayLike | None = None, time_step: float | None = None) -> Array:
        """Take the inputs that act until the next sample, and return the prediction for it.

        Parameters
        ----------
        u : array, optional
            The inputs, if the plant has any.
        time_step : float, optional
            The seconds to predict over, from zero to 100 sample times; by default one. It needs a continuous plant.

        Returns
        -------
        array
            The predicted state.

        Examples
        --------
        >>> import designkit as dk
        >>> observer = dk.extended_kalman_observer(dk.Plant(A=0, B=1, C=1), Q=1, R=1, sample_time=0.1)
        >>> observer.start().predict([2.0], time_step=0.25).round(6)
        array([0.5])
        """
        if not self._is_uneven(time_step):
            return super().predict(u)
        return self._predict(self.machine.calls.advance, u, np.array(time_step, float))

    def _is_uneven(self, time_step: float | None) -> bool:
        if time_step is None or time_step == self.program.period:
            return False
        if not self.program.takes_any_step:
            raise InputError("this filter can step only by whole samples.", "time_step")
        if not 0 <= time_step <= LONGEST_STEP * self.program.period:
            raise InputError(f"must lie between zero and {LONGEST_STEP} sample times.", "time_step")
        return True

    def warnings(self) -> list[str]:
        memory = self.machine.memory
        rejected, measured = memory["rejections"].sum(axis=0), memory["measured"].sum(axis=0)
        return [
            *troubles.undone_steps(int(memory["failures"].sum())),
            *troubles.rejected_outputs(self.program.output_titles.names, rejected, measured),
            *self._visits.warnings(self.program),
        ]
