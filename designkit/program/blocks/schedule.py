"""A model that follows some parameters at run time. It is computed in double precision, and then stored."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.program.formulas import evaluated
from designkit.program.graph.code import Buffer, Code, Routine, named
from designkit.program.graph.exponential import exponential_routine
from designkit.program.graph.functions import all_of, any_of, call, equal, negation, select, unequal
from designkit.program.graph.nodes import Node, Value, converted, is_number, is_zero
from designkit.program.graph.variables import argument, member, result
from designkit.program.number_format import stored
from designkit.program.program import Interval, Program, Reading, block
from designkit.program.scheduling import OUTSIDE, SINGULAR, Scheduling

_CANCELLED = 1e-12  # a sum that is so small beside its terms is zero but for rounding
_MOST_ZEROS_WRITTEN_OUT = 4
_MEANING = (
    "The model and the gains at these parameters; point state->model at the result to use it.\n"
    f"Returns 0; or {SINGULAR} at a singular point and {OUTSIDE} outside the declared ranges, leaving the model as it "
    "was."
)

Known = dict[sp.Expr, Value]


class Flow(NamedTuple):
    """The top rows of a matrix, and symbols for those of its exponential less I, and for that one's own diagonal."""

    matrix: Array
    increments: Array
    diagonal: Array


class Table(NamedTuple):
    """Symbols whose `values` are interpolated linearly along each parameter. The last axis is that of the symbols."""

    symbols: Array
    breakpoints: Mapping[sp.Symbol, Array]
    values: Array


@dataclass(frozen=True, eq=False)
class Formulas:
    """The `members` of a model, as expressions in the parameters and in the symbols that the other parts define.

    Each of the `helpers` is "expm1", exp(x) - 1, or "versine", 1 - cos √x. In a `singular` case every sum vanishes,
    each given with its terms. Beside A, the member `A_rest` has the diagonal of A - I.
    """

    nominal: Mapping[sp.Symbol, float]
    ranges: Mapping[sp.Symbol, tuple[float, float]]
    members: Mapping[str, Array]
    flow: Flow | None = None
    table: Table | None = None
    helpers: Mapping[sp.Symbol, tuple[str, sp.Expr]] = field(default_factory=dict)
    singular: Sequence[Sequence[tuple[sp.Expr, Sequence[sp.Expr]]]] = ()


@block
def with_schedule(program: Program, formulas: Formulas) -> Program:
    """It comes after every block that adds to the model, all of which it sets."""
    if lacking := [name for name in program.coefficients if name not in formulas.members]:
        raise DesignError(f"The schedule has no formula for the coefficient `{lacking[0]}`.")
    names = tuple(symbol.name for symbol in formulas.nominal)
    unbounded = (-math.inf, math.inf)
    ranges = np.array([formulas.ranges.get(symbol, unbounded) for symbol in formulas.nominal])

    def write(code: Code, p: Buffer) -> Value:
        status = code.scratch("status", kind="int")
        code.comment(f"The parameters: {', '.join(f'p[{k}] is {name}' for k, name in enumerate(names))}.")
        status[()] = OUTSIDE
        known: Known = dict(zip(formulas.nominal, p, strict=True))
        within = ((known[symbol] >= low) & (known[symbol] <= high) for symbol, (low, high) in formulas.ranges.items())
        with code.when(all_of(within)):
            status[()] = SINGULAR
            is_regular = _define(code, formulas, known)
            members = {name: _computed(name, formulas.members[name], known) for name in program.coefficients}
            with code.when(named("is_regular", is_regular & _fit(code, members, program))):
                _store(code, members, program)
                status[()] = 0
        return status[()]

    routine = Routine("schedule", _MEANING, (argument("p", len(ranges), kind="double"),), write)
    return program.extended(schedule=Scheduling(names, np.array(list(formulas.nominal.values())), ranges, routine))


def _define(code: Code, formulas: Formulas, known: Known) -> Value:
    """Give each symbol its value. The result tells whether the point is regular."""
    is_regular = _exponentiated(code, formulas.flow, known) if formulas.flow else True
    if table := formulas.table:
        gains = code.scratch("gains", len(table.symbols), kind="double")
        code.call(_interpolating(table), [known[symbol] for symbol in table.breakpoints], gains)
        known.update(zip(table.symbols, gains, strict=True))
    for symbol, (kind, expression) in formulas.helpers.items():
        x = evaluated([expression], known)[0]
        known[symbol] = call("expm1", x) if kind == "expm1" else _versine(x)
    singular = (all_of(_vanishes(whole, terms, known) for whole, terms in case) for case in formulas.singular)
    return is_regular & negation(named("is_singular", any_of(singular)))


def _exponentiated(code: Code, flow: Flow, known: Known) -> Value:
    code.comment("The sampled model, from the exponential of the continuous one.")
    rows, size = flow.matrix.shape
    matrix, increments = (code.scratch(name, size, size, kind="double") for name in ("rates", "flow"))
    diagonal = code.scratch("diagonal", size, kind="double")
    entries = np.zeros((size, size), dtype=object)
    entries[:rows] = evaluated(flow.matrix.flat, known).reshape(rows, size)
    _assign(matrix, entries)
    failed = named("too_large", code.call(exponential_routine(size), matrix, increments, diagonal))
    known.update({symbol: increments[index] for index, symbol in np.ndenumerate(flow.increments)})
    known.update({symbol: diagonal[i] for i, symbol in enumerate(flow.diagonal)})
    return equal(failed, 0)


def _versine(square: Value) -> Value:
    """1 - cos √square, which is real for a negative square too."""
    angle = 0.5 * call("sqrt", call("fabs", square))
    half = select(square < 0, call("sinh", angle), call("sin", angle))
    return select(square < 0, -2 * half, 2 * half) * half


def _vanishes(whole: sp.Expr, terms: Sequence[sp.Expr], known: Known) -> Value:
    size, *sizes = (call("fabs", value) for value in evaluated([whole, *terms], known))
    return size <= _CANCELLED * sum(sizes)


def _computed(name: str, expressions: Array, known: Known) -> Array:
    values = evaluated(expressions.flat, known).reshape(expressions.shape)
    return values if name == "A_rest" else named(name, values)


def _fit(code: Code, members: Mapping[str, Array], program: Program) -> Value:
    """Whether every coefficient is a number that the program's precision can hold."""
    values = (value for matrix in members.values() for value in matrix.flat)
    largest = float(np.finfo(program.precision).max)

    def test(_: Code, value: Value) -> Value:
        return call("fabs", value) <= largest

    fits = Routine("fits", "Whether the model can hold this number.", (argument("value", kind="double"),), test)
    return all_of(test(code, value) if is_number(value) else code.call(fits, value) for value in dict.fromkeys(values))


def _store(code: Code, members: Mapping[str, Array], program: Program) -> None:
    for name, values in members.items():
        if name == "A_rest":
            values = values - (np.array([_as_stored(entry, program) for entry in np.diag(members["A"])]) - 1)
        _assign(code[name], values)


def _as_stored(value: Value, program: Program) -> Value:
    if is_number(value):
        return float(stored(np.array(value), program.precision))
    return converted(converted(value, "real"), "double")


def _assign(buffer: Buffer, values: Array) -> None:
    is_sparse = sum(map(is_zero, values.flat)) > _MOST_ZEROS_WRITTEN_OUT
    if is_sparse:
        buffer.fill(0.0)
    for index, value in np.ndenumerate(values):
        if not (is_sparse and is_zero(value)):
            buffer[index] = value


def _interpolating(table: Table) -> Routine:
    *counts, width = table.values.shape
    strides = [math.prod(counts[axis + 1 :]) for axis in range(len(counts))]

    def write(code: Code, p: Buffer, gains: Buffer) -> None:
        code.comment("A row of gains for each combination of breakpoints. The last parameter changes fastest.")
        rows = code.constant("table", table.values.reshape(-1, width), "double")
        places = [_located(code, axis, points, p[axis]) for axis, points in enumerate(table.breakpoints.values())]
        first = named("first", sum(stride * interval for stride, (interval, _) in zip(strides, places, strict=True)))
        corners = list(itertools.product((0, 1), repeat=len(counts)))
        weights = [
            math.prod(share if upper else 1 - share for upper, (_, share) in zip(corner, places, strict=True))
            for corner in corners
        ]
        for j in code.loop("j", width):
            terms = zip(weights, corners, strict=True)
            gains[j] = sum(weight * rows[first + int(np.dot(corner, strides)), j] for weight, corner in terms)

    parameters = argument("p", len(counts), kind="double"), result("gains", width, kind="double")
    return Routine("interpolate", "The gains, linear along each parameter.", parameters, write)


def _located(code: Code, axis: int, breakpoints: Array, value: Value) -> tuple[Value, Value]:
    """The interval that holds the value, and how far along it the value lies."""
    points = code.constant(f"breakpoints_{axis}", breakpoints, "double")
    interval = code.scratch("interval", kind="int")
    interval[()] = 0
    for k in code.loop("k", len(breakpoints) - 1, 1):
        with code.when(value > points[k]):
            interval[()] = k
    k = interval[()]
    return k, named("share", (value - points[k]) / (points[k + 1] - points[k]))


@block
def with_parameters_as_inputs(program: Program, names: tuple[str, ...]) -> Program:
    """These scheduled parameters follow the inputs, as the columns of a log do. Its machine needs a model of its own.

    Values at which the schedule fails leave the model as it was, and their corrections are counted in `unscheduled`.
    """
    schedule, inputs = program.schedule, program.inputs
    assert schedule is not None
    places = [schedule.names.index(name) for name in names]

    def follow(code: Code, given: Array) -> None:
        p = code["scheduled"]
        values = [
            _in_double(value, schedule.ranges[place], program) for value, place in zip(given, places, strict=True)
        ]
        with code.when(any_of(unequal(value, p[place]) for value, place in zip(values, places, strict=True))):
            for value, place in zip(values, places, strict=True):
                p[place] = value
            code["schedule_status"][()] = code.call(schedule.routine, p)

    def correct(code: Code, reading: Reading, u: Array) -> None:
        follow(code, u[inputs:])
        code["unscheduled"][()] += select(code["schedule_status"][()] > 0, 1, 0)
        program.correct(code, reading, u[:inputs])

    def predict(code: Code, u: Array, interval: Interval) -> None:
        follow(code, u[inputs:])
        slope = None if interval.slope is None else interval.slope[:inputs]
        program.predict(code, u[:inputs], interval._replace(slope=slope))

    return program.extended(
        member("scheduled", len(schedule.names), kind="double", start=schedule.nominal),
        member("schedule_status", kind="int"),
        member("unscheduled", kind="count"),
        resting_input=np.concatenate([program.resting_input, schedule.nominal[places]]),
        correct=correct,
        predict=predict,
    )


def _in_double(value: Node, ends: Array, program: Program) -> Value:
    """An end of the range stays that end, although the input was rounded."""
    exact = converted(value, "double")
    for end in filter(math.isfinite, ends.tolist()):
        exact = select(equal(exact, _as_stored(end, program)), end, exact)
    return exact
