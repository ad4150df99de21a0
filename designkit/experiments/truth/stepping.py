"""Adaptive integration as a program's operations, so that each run has a step of its own.

There are two methods: Dormand and Prince's explicit pair of orders 5 and 4, and for a stiff plant the linearly implicit
Euler method, extrapolated to order 6. Each gives the state after a step, and an estimate of its error.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.program.graph.code import Buffer, Code, vector
from designkit.program.graph.functions import all_of, call, clip, divide, equal, is_finite, negation, select, unequal
from designkit.program.graph.nodes import Value, converted

_ORDER = 6
_STEPS_OF_A_ROUGH_RUN = 8
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR_WEIGHTS = np.array([-71 / 57600, 0, 71 / 16695, -71 / 1920, 17253 / 339200, -22 / 525, 1 / 40])

REACHED, STEP, ATTEMPTS, ROUGH = range(4)
"""The entries of a run's `progress`: its time, its next step, its attempts, and whether it is rough."""


class Field(NamedTuple):
    """From the time and the state, to the rates and to their Jacobian."""

    rates: Callable[[Value, Array], Array]
    slopes: Callable[[Value, Array], Array]


class Task(NamedTuple):
    """An interval, and how many attempts to make now. A run that needs over `most_steps` in all becomes rough."""

    start: Value
    end: Value
    attempts: Value
    tolerance: Value
    most_steps: Value


Method = Callable[[Code, Field, Array, Value, Value], tuple[Array, Array]]


def integrate(code: Code, method: Method, field: Field, task: Task, x: Buffer, peaks: Buffer, progress: Buffer) -> None:
    """Move x towards the interval's end. A rough run takes a few equal steps, whatever their error."""
    floors = _floors(code, x, peaks)
    is_left = code.local("is_left", progress[REACHED] < task.end, "bool")
    for _ in code.loop("attempt", converted(task.attempts, "int"), proceed=is_left):
        before, time, wanted = x.values(), progress[REACHED], progress[STEP]
        is_lost = negation(all_of(map(is_finite, before)))
        is_last = is_lost | (task.end - time <= wanted)
        step = select(is_last, task.end - time, wanted)
        after, error = method(code, field, before, time, step)
        worst = _worst_error(before, after, error, floors.values()) / task.tolerance
        progress[ATTEMPTS] += 1
        is_rough = (progress[ROUGH] > 0) | (progress[ATTEMPTS] > task.most_steps)
        with code.when((worst <= 1) | is_rough | is_lost):
            x.assign(after)
            progress[REACHED] = select(is_last, task.end, time + step)
            is_left[()] = negation(is_last)
        fitting = select((worst <= 1) & (step < wanted), wanted, step * _growth(worst))
        progress[STEP] = select(is_rough, (task.end - task.start) / _STEPS_OF_A_ROUGH_RUN, fitting)
        progress[ROUGH] = select(is_rough, 1.0, 0.0)


def _larger(first: Value, second: Value) -> Value:
    """The first, where the second is NaN."""
    return select(second > first, second, first)


def _floors(code: Code, x: Buffer, peaks: Buffer) -> Buffer:
    """For each state, the size below which its error counts absolutely. It follows its own, down to rounding's."""
    highest = 0.0
    for i in range(len(x)):
        peaks[i] = peak = _larger(peaks[i], call("fabs", x[i]))
        highest = _larger(highest, peak)
    return code.local("floors", peaks.values() * 0.01 + (1e-7 * highest + 1e-9))


def _worst_error(before: Array, after: Array, errors: Array, floors: Array) -> Value:
    worst, total = 0.0, 0.0
    for old, new, error, floor in zip(before, after, errors, floors, strict=True):
        share = divide(call("fabs", error), floor + _larger(call("fabs", old), call("fabs", new)))
        worst = _larger(worst, share)
        total = total + share
    return select(is_finite(total), worst, 1e9)


def _growth(worst: Value) -> Value:
    """By about the error's fifth root. Square roots are far quicker than a power."""
    eighth = call("sqrt", call("sqrt", call("sqrt", worst + 1e-10)))
    return clip(0.9 / (eighth * call("sqrt", eighth)), 0.1, 4.0)


def explicit(code: Code, field: Field, x: Array, time: Value, step: Value) -> tuple[Array, Array]:
    nodes, weights = code.constant("nodes", _NODES), code.constant("weights", _WEIGHTS)
    slopes = code.scratch("slopes", len(_NODES), len(x))
    trial = code.scratch("trial", len(x))
    error = code.local("error", np.zeros(len(x)))
    for stage in code.loop("stage", len(_NODES)):
        trial.assign(0.0)
        for earlier in code.loop("earlier", stage):
            trial.assign(trial.values() + slopes.part(earlier).values() * weights[stage, earlier])
        trial.assign(x + trial.values() * step)
        change = field.rates(time + nodes[stage] * step, trial.values())
        slopes.part(stage).assign(change)
        error.assign(error.values() + change * (code.constant("error_weights", _ERROR_WEIGHTS)[stage] * step))
    return trial.values(), error.values()


def extrapolated(code: Code, field: Field, x: Array, time: Value, step: Value) -> tuple[Array, Array]:
    order = len(x)
    slopes = field.slopes(time, x)
    J = code.array("J", np.frompyfunc(lambda slope: select(is_finite(slope), slope, 0.0), 1, 1)(slopes))
    table = code.scratch("table", _ORDER, order)
    moved, rates = code.scratch("moved", order), code.scratch("rates", order)
    for row in code.loop("row", _ORDER):
        parts = converted(row + 1, "real")
        h = step / parts
        beside = _inverse_beside_unit(code, J, h)
        moved.assign(x)
        for part in code.loop("part", row + 1):
            rates.assign(field.rates(time + (part + 1) * h, moved.values()) * h)
            for i in code.loop("i", order):
                for j in code.loop("j", order):
                    moved[i] += beside[i, order + j] * rates[j]
        for i in code.loop("i", order):
            for column in code.loop("column", row):  # Aitken and Neville's scheme
                above = table[column, i]
                table[column, i] = moved[i]
                moved[i] += (moved[i] - above) * ((parts - (column + 1)) / (column + 1))
            table[row, i] = moved[i]
    best = vector(list(table.part(_ORDER - 1)))
    return best, best - table.part(_ORDER - 2).values()


def _inverse_beside_unit(code: Code, J: Buffer, h: Value) -> Buffer:
    """[I, (I - h J)⁻¹], by Gauss and Jordan's elimination with each column's largest entry as its pivot."""
    order = len(J)
    rows = code.scratch("rows", order, 2 * order)
    for i in code.loop("i", order):
        for j in code.loop("j", order):
            rows[i, order + j] = select(equal(i, j), 1.0, 0.0)
            rows[i, j] = select(equal(i, j), 1.0, 0.0) - h * J[i, j]
    for k in code.loop("k", order):
        for i in code.loop("i", order, k + 1):
            with code.when(call("fabs", rows[i, k]) > call("fabs", rows[k, k])):
                for j in code.loop("j", 2 * order, k):
                    rows[i, j], rows[k, j] = rows[k, j], rows[i, j]
        inverse = divide(1.0, rows[k, k])
        for j in code.loop("j", 2 * order, k):
            rows[k, j] *= inverse
        for i in code.loop("i", order):
            factor = rows[i, k]
            with code.when(unequal(i, k) & unequal(factor, 0.0)):
                for j in code.loop("j", 2 * order, k):
                    rows[i, j] -= factor * rows[k, j]
    return rows
