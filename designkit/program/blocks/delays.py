"""An estimator of a plant without delays, made to run on the plant with them.

It estimates the state at the time of the slowest output's measurement. The present state is predicted from that, with
the inputs since then: by a matrix for a linear observer, and otherwise by the estimator's own equations.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from designkit.core.aliases import Array
from designkit.model.delays import DelayLine, Delays
from designkit.program.graph.code import Buffer, Code, Routine, vector
from designkit.program.graph.nodes import Value
from designkit.program.graph.variables import Variable, member
from designkit.program.program import Interval, Program, Reading, block
from designkit.program.sums import add_to_estimate

_NOTE = "Pass each input when it is commanded, and each output when it arrives: the delays are accounted for here."


@block
def with_delays(program: Program, delays: Delays, line: DelayLine | None = None) -> Program:
    """A program that has no equations to `move` by needs the linear `line`."""
    program = _with_past_inputs(program.extended(note=_NOTE, takes_any_step=False), delays, line)
    if delays.late and line:
        program = _with_present(program, ("estimate",), lambda code: _forward_linearly(code, line))
    elif delays.late:
        meaning = "Predict from the time of the measurement to the present."
        forward = Routine("catch_up", meaning, (), _catching_up(program, delays))
        program = _with_present(program, program.belief, lambda code: code.call(forward))
    return _with_waiting_outputs(program, delays.waits) if any(delays.waits) else program


def _picked(code: Code, u: Array, back: Sequence[Value]) -> Array:
    """Each input from so many samples back."""
    return vector([code["past"][(k - 1) * len(u) + j] if k else u[j] for j, k in enumerate(back)])


def shift(code: Code, history: Buffer, newest: Array) -> None:
    """Make room for the newest sample at the start, and forget the oldest."""
    for i in code.loop("i", len(history), len(newest), backwards=True):
        history[i] = history[i - len(newest)]
    for j, value in enumerate(newest):
        history[j] = value


def _with_past_inputs(program: Program, delays: Delays, line: DelayLine | None) -> Program:
    if not any(delays.measured):
        return program

    def correct(code: Code, reading: Reading, u: Array) -> None:
        program.correct(code, reading, _picked(code, u, delays.measured))

    def predict(code: Code, u: Array, interval: Interval) -> None:
        acting = _picked(code, u, delays.acting)
        if line is None:
            *earlier, (last, _) = parts = _parts([delay % 1 for delay in delays.total], Fraction(1))
            for start, end in earlier:
                back = [whole + (delay % 1 > start) for whole, delay in zip(delays.acting, delays.total, strict=True)]
                _move(program, code, _picked(code, u, back), end - start)
            program.predict(code, acting, Interval(float(1 - last) * program.period if len(parts) > 1 else None))
        else:
            program.predict(code, acting, interval)
            code.comment("For the first part of the sample, an earlier input still acts.")
            add_to_estimate(code, code.product(line.early, _picked(code, u, delays.measured) - acting, "early"))
        shift(code, code["past"], u)

    resting = np.tile(program.resting_input, max(delays.measured))
    past = member("past", len(resting), meaning="the earlier inputs, the latest first", start=resting)
    return program.extended(past, correct=correct, predict=predict)


def _parts(changes: Sequence[Fraction], length: Fraction) -> list[tuple[Fraction, Fraction]]:
    """The stretches, in shares of a sample, within which no input changes."""
    return list(itertools.pairwise(sorted({Fraction(0), *(change for change in changes if change < length), length})))


def _move(program: Program, code: Code, u: Array, share: Fraction) -> None:
    assert program.move is not None
    program.move(code, u, Interval(None if share == 1 else float(share) * program.period))


def _catching_up(program: Program, delays: Delays) -> Callable[[Code], None]:
    def sample(code: Code, done: Value, length: Fraction) -> None:
        """The one that begins so many samples after the measurement."""
        for start, end in _parts([delay % 1 for delay in delays.total], length):
            back = [whole + (delay % 1 > start) for whole, delay in zip(delays.acting, delays.total, strict=True)]
            u = vector([code["past"][(k - 1 - done) * len(back) + j] for j, k in enumerate(back)])
            _move(program, code, u, end - start)

    def write(code: Code) -> None:
        whole = int(delays.late)
        for done in code.loop("done", whole):
            sample(code, done, Fraction(1))
        if delays.late > whole:
            sample(code, whole, delays.late - whole)

    return write


def _forward_linearly(code: Code, line: DelayLine) -> None:
    assert line.forward is not None
    code.comment("The present state, from the delayed one and the inputs since then.")
    estimate = code["estimate"]
    present = code.product(line.forward[:, : len(estimate)], code["delayed"], "forward") + line.forward[:, -1]
    if "past" in code:
        present = present + code.product(line.forward[:, len(estimate) : -1], code["past"], "since")
    estimate.assign(present)


def _with_present(program: Program, belief: Sequence[str], forward: Callable[[Code], None]) -> Program:
    """The members of the `belief` show the present, and hold the delayed one only while the estimator runs."""
    twins = {name: _delayed(program[name]) for name in belief if name in program}

    def keep(code: Code) -> None:
        for name, twin in twins.items():
            _copy(code, code[twin.name], code[name])

    def in_the_past(action: Callable[..., None]) -> Callable[..., None]:
        def whole(code: Code, *arguments: Array | Reading | Interval) -> None:
            for name, twin in twins.items():
                _copy(code, code[name], code[twin.name])
            action(code, *arguments)
            keep(code)
            forward(code)

        return whole

    def init(code: Code) -> None:
        program.init(code)
        keep(code)

    undone = (*program.undone, *(twin.name for name, twin in twins.items() if name in program.undone))
    correct, predict = in_the_past(program.correct), in_the_past(program.predict)
    return program.extended(*twins.values(), init=init, correct=correct, predict=predict, undone=undone)


def _delayed(variable: Variable) -> Variable:
    name = "delayed" if variable.name == "estimate" else f"delayed_{variable.name}"
    return replace(variable, name=name, meaning=f"`{variable.name}` at the time of the latest measurement")


def _copy(code: Code, target: Buffer, source: Buffer) -> None:
    if target.shape:
        code.copy(target, source)
    else:
        target[()] = source[()]


def _with_waiting_outputs(program: Program, waits: Sequence[int]) -> Program:
    def correct(code: Code, reading: Reading, u: Array) -> None:
        code.comment("Each output waits for the slowest.")
        readings = code["readings"]
        for j, y in enumerate(reading.y):
            readings[j] = y
        aligned = [readings[wait * len(waits) + j] for j, wait in enumerate(waits)]
        program.correct(code, reading._replace(y=vector(aligned)), u)

    def predict(code: Code, u: Array, interval: Interval) -> None:
        program.predict(code, u, interval)
        shift(code, code["readings"], np.full(len(waits), np.nan))

    size = len(waits) * (max(waits) + 1)
    readings = member("readings", size, meaning="the outputs that have come, the latest first", start=np.nan)
    return program.extended(readings, correct=correct, predict=predict)
