"""Whether the input that holds the plant at its references lies within the limits, and how much room it leaves."""

import contextlib
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from flint import arb, ctx, fmpq

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, NotDerived
from designkit.core.findings import Check, needs_values
from designkit.core.formatting import text
from designkit.core.parameters import Parameter, Parameters
from designkit.design.control.controller import Controller
from designkit.math.arithmetic import balls, linear, taylor
from designkit.math.arithmetic.field import to_expressions
from designkit.math.proofs.boxes import Box, Cell
from designkit.math.symbolic.expressions import substituted
from designkit.model.descriptor import computed, zeros
from designkit.verify.ranges import box_of, spans, values_of, written

_ID = "reference_reachable"
_UNDEFINED = (balls.NotReal, ZeroDivisionError)
_MOST_CELLS = 200
_SHARP = 0.98  # the share of the least room that was found, which the proved room should reach


class Room(NamedTuple):
    """The least distance from each limited input's resting value to the nearer of its limits.

    `proved` is a lower bound on it. A witness is a sentence and its evidence.
    """

    proved: Array
    witness: tuple[str, dict[str, Any]] | None = None


@dataclass(frozen=True, eq=False)
class Rest:
    """The physical input at rest without loads, over the ranges of the references and of these parameters."""

    controller: Controller
    ranged: tuple[str, ...]

    @cached_property
    def _symbols(self) -> dict[str, sp.Symbol]:
        """A reference counts as one more parameter."""
        parameters = self.controller.plant.parameters
        return {name: parameters.fresh(f"{name}_ref") for name in self.controller.goals.references}

    @cached_property
    def _references(self) -> list[sp.Expr]:
        """Those without a range are taken at the nominal operating point."""
        plant, ranges = self.controller.plant, self.controller.goals.ranges
        pairs = zip(self._symbols.items(), self.controller.statics.references_at_the_point(), strict=True)
        return [symbol if name in ranges else plant.parameters.substitute(value) for (name, symbol), value in pairs]

    @cached_property
    def _parameters(self) -> Parameters:
        ranges = self.controller.goals.ranges
        added = [Parameter(self._symbols[name], ends[0], range=ends) for name, ends in ranges.items()]
        return Parameters([*self.controller.plant.parameters.with_closed_ranges().values(), *added])

    @cached_property
    def _fixed(self) -> dict[sp.Symbol, sp.Expr]:
        return Box(self.controller.plant.parameters, self.ranged).fixed

    @cached_property
    def formulas(self) -> list[sp.Expr]:
        """One for each input. Raises NotDerived."""
        controller = self.controller
        plant, equations = controller.plant, controller.resting_equations
        if equations:
            values = dict(zip(equations.references, self._references, strict=True))
            values |= {symbol: plant.at_the_point([name])[0] for name, symbol in equations.unknown_signals.items()}
            return list(substituted(substituted(equations.inputs, values), self._fixed))
        steps = np.array([*(self._references - controller.statics.references_at_the_point()), sp.S.One], dtype=object)
        parts = [balls.substituted(part, self._fixed) for part in (plant.at_the_point(plant.inputs), steps)]
        return list(parts[0] + self._linear_rest() @ parts[1])

    def _linear_rest(self) -> Array:
        """The deviation of u_s, for a unit of each reference and for the operating point's drift."""
        controller = self.controller
        statics, goals = controller.statics, controller.goals
        inputs, columns = len(controller.plant.inputs), slice(len(statics.loads), None)
        at_rest = all(check.status == "proved" for check in controller.plant.equilibrium_checks)
        if not goals.references and at_rest:
            return zeros(inputs, 1)
        if goals.feeds_forward or len(goals.references) == inputs:
            if (solution := statics.formula_at(self._fixed)) is None:
                raise NotDerived("the resting point exceeds the `budget`")
            return solution[-inputs:, columns]
        # Nothing is fed forward, so the gain decides how the inputs that are to spare share the work.
        on_rest = balls.rounded(lambda: controller.law(controller.plant.states).on_rest)
        on_integrals = balls.from_floats(controller.gain_value[:, statics.order :][:, : len(goals.integrated)])
        spare = linear.null_space(*linear.row_reduce(on_integrals.T)).T if goals.integrated else linear.identity(inputs)
        matrix = np.vstack([statics.matrix, to_expressions(linear.multiply(spare, balls.from_floats(on_rest)))])
        right = np.vstack([statics.right, zeros(len(spare), statics.right.shape[1])])[:, columns]
        fixed = (balls.substituted(part, self._fixed) for part in (matrix, right))
        return computed(controller.plant, linear.solve, *fixed)[-inputs:]

    @cached_property
    def _limited(self) -> dict[str, sp.Expr]:
        formulas = dict(zip(self.controller.plant.inputs, self.formulas, strict=True))
        return {name: formulas[name] for name in self.controller.goals.limits}

    @cached_property
    def box(self) -> Box:
        """The ranges on which the limited inputs depend."""
        return box_of(self._parameters, self._limited.values())

    @cached_property
    def _cases(self) -> tuple[Box, list[dict[sp.Symbol, sp.Expr]]]:
        """The linear model's input is extreme at the ends of a reference's range, where it may just touch a limit."""
        ends = {symbol: ends for symbol, ends in self.box.ranges.items() if symbol in self._symbols.values()}
        ends = {} if self.controller.resting_equations else ends
        others = tuple(symbol.name for symbol in self.box.ranges if symbol not in ends)
        return Box(self._parameters, others), [
            dict(zip(ends, at, strict=True)) for at in itertools.product(*ends.values())
        ]

    @cached_property
    def _distances(self) -> Array:
        """By limited input, case, and end. An infinite end repeats the other."""
        cases, limits = self._cases[1], self.controller.goals.limits
        distances = np.empty((len(limits), len(cases), 2), dtype=object)
        for (row, (name, (low, high))), (column, case) in itertools.product(
            enumerate(limits.items()), enumerate(cases)
        ):
            value = substituted([self._limited[name]], case)[0]
            finite = [sign * (value - end) for sign, end in ((1, low), (-1, high)) if end.is_finite]
            distances[row, column] = finite[0], finite[-1]
        with contextlib.suppress(NotDerived):  # in lowest terms, a distance that is zero throughout shows as such
            return computed(self.controller.plant, np.copy, distances.reshape(len(limits), -1)).reshape(distances.shape)
        return distances

    def _least(self, point: balls.Point, end: Callable[[arb], arb]) -> Array:
        """For each input and case, one end of the enclosure of its lesser distance; -inf where that is undefined."""

        def bound(distance: sp.Expr) -> float:
            with contextlib.suppress(*_UNDEFINED):
                value = balls.evaluate(distance, point)
                if isinstance(value, fmpq) or (value := taylor.enclosing_ball(value)).is_finite():
                    return balls.to_float(value if isinstance(value, fmpq) else end(value))
            return -math.inf

        return balls.each(bound, self._distances, float).min(axis=2)

    @cached_property
    def room(self) -> Room:
        """By branch and bound: the cell whose bound lags most is halved, until each bound is nearly attained."""
        box = self._cases[0]
        found = np.full(len(self._limited), math.inf)
        cells: dict[Cell, Array] = {}
        waiting = [box.whole]
        with ctx.workprec(balls.PRECISIONS[0]):
            while True:
                for cell in waiting:
                    for place in (cell.centre, *(cell.corners() if cell == box.whole else ())):
                        distances = self._least(box.point(place), arb.upper)
                        if distances.min() < 0:
                            return Room(distances.min(axis=1), self._witness(box.point(place), distances))
                        found = np.minimum(found, distances.min(axis=1))
                    cells[cell] = self._least(box.moving(cell) if box.names else box.point(()), arb.lower).min(axis=1)
                lags = {cell: np.max((_SHARP * found - least) / (found + 1e-300)) for cell, least in cells.items()}
                worst = max(lags, key=lambda cell: lags[cell])
                if lags[worst] <= 0 or not box.names or len(cells) >= _MOST_CELLS:
                    return Room(np.min(list(cells.values()), axis=0))
                axis = max(range(len(box.names)), key=worst.halves.__getitem__)
                waiting = list(worst.split(axis, worst.centre[axis]))
                del cells[worst]

    def _witness(self, point: Mapping[sp.Symbol, sp.Expr], distances: Array) -> tuple[str, dict[str, Any]]:
        row, column = np.unravel_index(np.argmin(distances), distances.shape)
        point = {**point, **self._cases[1][column]}
        name, values = list(self._limited)[row], values_of(self.box, point)
        where = f"At {written(values)}" if values else "At the operating point"
        if not np.isfinite(distances[row, column]):
            return f"{where}, no value of `{name}` holds the plant at rest.", {"at": values, "input": name}
        needed = balls.to_float(balls.evaluate(self._limited[name], point))
        low, high = map(float, self.controller.goals.limits[name])
        sentence = f"{where}, resting takes `{name}` = {needed:.6g}, outside its limits of {low:g} and {high:g}."
        return sentence, {"at": values, "input": name, "resting_input": needed}


def nominal_rest(controller: Controller) -> Rest:
    return Rest(controller, ())


def reference_reachable(controller: Controller) -> list[Check]:
    goals, plant = controller.goals, controller.plant
    if not goals.limits:
        return []
    needed = [*controller.statics.matrix.flat, *plant.at_the_point([*plant.states, *plant.inputs])]
    ranged = box_of(plant.parameters, [parameter.symbol for parameter in plant.parameters.values()]).names
    if missing := [name for name in plant.parameters.missing(needed) if name not in ranged]:
        return [needs_values(_ID, missing)]
    if goals.references and controller.statics.is_solvable is False:
        return [Check(_ID, "refuted", True, "No constant input holds the plant at its references.")]
    rest = Rest(controller, ranged)
    try:
        room = rest.room
    except (NotDerived, DesignError, ZeroDivisionError) as obstacle:
        return [Check(_ID, "undecided", True, f"The resting input was not derived: {str(obstacle).rstrip('.')}.")]
    ranges = {symbol.name: [float(low), float(high)] for symbol, (low, high) in rest.box.ranges.items()}
    evidence: dict[str, Any] = {"ranges": ranges} if ranges else {}
    if room.witness:
        return [Check(_ID, "refuted", True, room.witness[0] + _unranged(controller), evidence | room.witness[1])]
    where = f"For every constant {spans(ranges)}" if ranges else "At the operating point"
    if room.proved.min() < 0:
        statement = f"{where}, no resting input was found outside the limits, but one may come too close to tell."
        return [Check(_ID, "undecided", True, statement, evidence)]
    left = dict(zip(goals.limits, map(rounded_down, room.proved), strict=True))
    model = "" if plant.model.is_linear or controller.resting_equations else " of the linear model"
    statement = (
        f"{where}, the resting input{model} is within the limits. For loads and for motion, it leaves at least "
        f"{text.listed(f'{size:g} of `{name}`' for name, size in left.items())}.{_unranged(controller)}"
    )
    return [Check(_ID, "proved", True, statement, evidence | {"room": left})]


def _unranged(controller: Controller) -> str:
    """What is said of the references that have no range."""
    goals = controller.goals
    if not (names := [name for name in goals.references if name not in goals.ranges]):
        return ""
    words = f" Without a range for {text.named(names)}, only the operating point is covered."
    if len(goals.references) > 1 or controller.resting_equations or not (span := _span(controller)):
        return words
    return f"{words} The limits allow references from {span[0]:.4g} to {span[1]:.4g}."


def _span(controller: Controller) -> tuple[float, float] | None:
    """Of the one reference, on the linear model at the given values; None where the limits do not bound it."""
    plant, point = controller.plant, controller.timing.model.point
    if plant.parameters.missing(controller.statics.matrix.flat) or not controller.goals.feeds_forward:
        return None
    slope, drift = balls.rounded(lambda: controller.statics.numbers_at(point))[controller.statics.order :, -2:].T
    resting = balls.floats_at(plant.at_the_point(plant.inputs), point) + drift
    ends = np.sort((controller.goals.limit_table(plant.inputs).T - resting)[:, slope != 0] / slope[slope != 0], axis=0)
    low, high = ends[0].max(initial=-math.inf), ends[1].min(initial=math.inf)
    centre = balls.floats_at(controller.statics.references_at_the_point(), point)[0]
    return (centre + low, centre + high) if low <= high and np.isfinite([low, high]).any() else None


def rounded_down(bound: float) -> float:
    """A lower bound with three digits, which is none the greater for having been a rounded float."""
    if not 0 < bound < math.inf:
        return float(bound)
    exponent = math.floor(math.log10(bound)) - 2
    return float(f"{math.floor(sp.Rational(repr(float(bound))) / sp.Integer(10) ** exponent)}e{exponent}")
