"""What follows every correction and prediction: limits, angles and a unit length. And innovations that go round."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.program.graph.code import Code, Routine, named
from designkit.program.graph.functions import any_of, call, clip, divide, is_finite, rarely, select, unequal
from designkit.program.graph.nodes import Value
from designkit.program.graph.variables import argument
from designkit.program.program import Program, Reading, block
from designkit.program.safeguards import Safeguards

_PINNED = 1e-5  # a variance that earlier limits have cut to this share is too uncertain a divisor


def _wrapped(code: Code, angle: Value, turn: Value) -> Value:
    return select(rarely(call("fabs", angle) > 0.5 * turn), angle - turn * call("rint", angle / turn), angle)


WRAP = Routine(
    "wrapped", "The same angle, within half a turn of zero.", (argument("angle"), argument("turn")), _wrapped
)


def _afterwards(program: Program, tidy: Callable[[Code], Any]) -> Program:
    def followed(action: Callable[..., None]) -> Callable[..., None]:
        def both(code: Code, *arguments: Any) -> None:
            action(code, *arguments)
            tidy(code)

        return both

    move = followed(program.move) if program.move else None
    return program.extended(correct=followed(program.correct), predict=followed(program.predict), move=move)


@block
def with_angles(program: Program, geometry: Safeguards, centre: Array | None = None) -> Program:
    """An innovation takes the short way round, and a state stays within half a turn of the `centre`, or of zero."""

    def difference(inner: Callable[[Code, Array, Array], Array], code: Code, y: Array, expected: Array) -> Array:
        if part := list(geometry.attitude_outputs):
            code.comment("The quaternions q and -q are one attitude, so take the sign that is nearer.")
            agreement = sum(select(is_finite(y[j]), y[j] * expected[j], 0.0) for j in part)
            y = y.copy()
            y[part] = y[part] * select(rarely(agreement < 0), -1.0, 1.0)
        innovation = inner(code, y, expected)
        for j, turn in geometry.output_angles.items():
            innovation[j] = code.call(WRAP, innovation[j], turn)
        return innovation

    def correct(code: Code, reading: Reading, u: Array) -> None:
        program.correct(code, reading._replace(difference=partial(difference, reading.difference)), u)

    def wrap(code: Code) -> None:
        estimate = code["estimate"]
        for i, turn in geometry.angles.items():
            middle = 0.0 if centre is None else float(centre[i])
            with code.when(rarely(call("fabs", estimate[i] - middle) > turn / 2)):
                estimate[i] = code.call(WRAP, estimate[i] - middle, turn) + middle

    if not (geometry.angles or geometry.output_angles or geometry.attitude_outputs):
        return program
    return _afterwards(program.extended(correct=correct), wrap)


@block
def with_unit_length(program: Program, part: Sequence[int]) -> Program:
    def normalise(code: Code) -> None:
        estimate = code["estimate"]
        scale = named("scale", divide(1.0, call("sqrt", sum(estimate[i] * estimate[i] for i in part))))
        for i in part:
            estimate[i] *= scale

    routine = Routine("normalise", "Bring the states of unit length back to it.", (), normalise)
    return _afterwards(program, lambda code: code.call(routine)) if part else program


@block
def with_limits(program: Program, limits: Sequence[tuple[int, float, float]]) -> Program:
    """For a program that keeps a covariance.

    The covariance that the limits leave is dropped: it has no variance at a limit, so the state would stay there.
    """

    def is_violated(code: Code) -> Value:
        x = code["estimate"]
        below = [x[i] < low for i, low, _ in limits if np.isfinite(low)]
        return any_of([*below, *(x[i] > high for i, _, high in limits if np.isfinite(high))])

    def tidy(code: Code) -> None:
        assert program.is_sound is not None
        with code.when(is_violated(code)), code.when(program.is_sound(code)):
            code.call(routine)

    meaning = "Take each violated limit in turn as a measurement without noise, until none is violated."
    routine = Routine("keep_limits", meaning, (), partial(_keep_limits, program, limits))
    return _afterwards(program, tidy) if np.isfinite([ends[1:] for ends in limits]).any() else program


def _keep_limits(program: Program, limits: Sequence[tuple[int, float, float]], code: Code) -> None:
    assert program.covariance is not None
    x = code["estimate"]
    columns = code.scratch("columns", len(limits), len(x))
    gain = code.scratch("gain", len(x))
    for i in code.loop("i", len(x)):
        for k, (limited, _, _) in enumerate(limits):
            columns[k, i] = program.covariance(code, i, limited)
    least = [_PINNED * columns[k, limited] for k, (limited, _, _) in enumerate(limits)]
    for _ in code.loop("sweep", len(limits)):
        for k, (limited, low, high) in enumerate(limits):
            excess = named("excess", x[limited] - clip(x[limited], low, high))
            variance = columns[k, limited]
            with code.when(unequal(excess, 0.0) & (variance > least[k])):
                for i in code.loop("i", len(x)):
                    gain[i] = columns[k, i] / variance
                    x[i] -= gain[i] * excess
                for other in code.loop("other", len(limits)):
                    shared = columns[other, limited]
                    for i in code.loop("i", len(x)):
                        columns[other, i] -= gain[i] * shared
    for limited, low, high in limits:
        x[limited] = clip(x[limited], low, high)
