"""Gains on a grid of parameter values, with linear interpolation between them."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp
from flint import fmpq

from designkit.core import exact
from designkit.core.aliases import Array
from designkit.core.errors import DesignError, InputError
from designkit.design.base import Record
from designkit.math.arithmetic import balls, linear, taylor
from designkit.math.proofs.boxes import Box, Place
from designkit.verify.ranges import written

_TOLERANCE = 0.02  # of interpolation, relative to the gain
_MOST_POINTS = 600
_MOST_BREAKPOINTS = 129

Gains = dict[str, Array]


@dataclass(frozen=True, eq=False)
class GainTable:
    """`values` has an axis for each parameter, and a last one for the entries of all gains, whose `shapes` split it."""

    breakpoints: dict[sp.Symbol, Array]
    shapes: dict[str, tuple[int, ...]]
    values: Array

    def split(self, entries: Array) -> Gains:
        parts = np.split(entries, np.cumsum([math.prod(shape) for shape in self.shapes.values()])[:-1])
        return {letter: part.reshape(shape) for (letter, shape), part in zip(self.shapes.items(), parts, strict=True)}

    def at(self, point: balls.Point) -> Gains:
        """In any arithmetic. Along each axis, it is a value plus each later interval's rise times a clamped ramp."""
        values = self._exact
        for symbol, breakpoints in self.breakpoints.items():
            ends, at = balls.from_floats(breakpoints), balls.evaluate(symbol, point)
            ramps = [taylor.clamped((at - low) / (high - low)) for low, high in itertools.pairwise(ends)]
            first = sum(isinstance(ramp, fmpq) and ramp == 1 for ramp in ramps)
            total = values[first]
            for k, ramp in enumerate(ramps[first:], start=first):
                if not (isinstance(ramp, fmpq) and ramp == 0):
                    total = total + linear.scaled(values[k + 1] - values[k], ramp)
            values = total
        return self.split(values)

    def kinks(self, box: Box) -> dict[int, Place]:
        """The inner breakpoints, as places along the box's axes."""
        return {
            axis: tuple(sp.Rational(float((at - low) / (high - low))) for at in self.breakpoints[symbol][1:-1])
            for axis, (symbol, (low, high)) in enumerate(box.ranges.items())
            if symbol in self.breakpoints
        }

    @cached_property
    def _exact(self) -> Array:
        return balls.from_floats(self.values)

    def matrices(self) -> Gains:
        """For the JSON: each parameter's breakpoints, and a row of gains for each of their combinations."""
        rows = {f"schedule_{symbol.name}": each[np.newaxis] for symbol, each in self.breakpoints.items()}
        return rows | {"gain_table": self.values.reshape(-1, self.values.shape[-1])}

    @classmethod
    def recorded(cls, record: Record, box: Box, nominal: Gains) -> "GainTable":
        try:
            breakpoints = {symbol: record[f"schedule_{symbol.name}"][0] for symbol in box.ranges}
            values = record["gain_table"].reshape(*map(len, breakpoints.values()), len(_flat(nominal)))
        except (KeyError, ValueError):
            raise InputError(
                "the record lacks the table of its scheduled gains, or has one of another shape."
            ) from None
        for each, ends in zip(breakpoints.values(), box.ranges.values(), strict=True):
            if (np.diff(each) <= 0).any() or [each[0], each[-1]] != list(map(float, ends)):
                raise InputError("the recorded breakpoints do not rise from one end of the range to the other.")
        return cls(breakpoints, {letter: gain.shape for letter, gain in nominal.items()}, values)


class Tabulator:
    """Chooses the breakpoints: the ends, the nominal values, and midpoints wherever interpolation is poor."""

    def __init__(self, box: Box, design_at: Callable[[dict[str, sp.Expr]], Gains]) -> None:
        self._box, self._design_at, self._found = box, design_at, dict[tuple[float, ...], Gains]()
        given = box.parameters.given
        self._axes = [sorted({float(low), float(given[s]), float(high)}) for s, (low, high) in box.ranges.items()]
        if math.prod(map(len, self._axes)) > 2 * _MOST_POINTS:
            raise DesignError(
                "There are too many parameters to tabulate the gain over. List fewer in `deployment.schedule`."
            )
        while any([self._refine(axis) for axis in range(len(self._axes))]):  # noqa: C419  (each axis takes its turn)
            pass

    def table(self) -> GainTable:
        rows = [self._gains(point) for point in itertools.product(*self._axes)]
        return GainTable(
            {symbol: np.array(axis) for symbol, axis in zip(self._box.ranges, self._axes, strict=True)},
            {letter: gain.shape for letter, gain in rows[0].items()},
            np.array(list(map(_flat, rows))).reshape(*map(len, self._axes), -1),
        )

    def add(self, values: Mapping[str, float]) -> bool:
        """Make this a point of the grid. False if it is one already."""
        before = sum(map(len, self._axes))
        self._axes = [sorted({*axis, values[name]}) for axis, name in zip(self._axes, self._box.names, strict=True)]
        return sum(map(len, self._axes)) > before

    def _refine(self, axis: int) -> bool:
        """Halve the intervals that are poor at some corner of the other axes, as far as there is room."""
        own, others = self._axes[axis], [(each[0], each[-1]) for k, each in enumerate(self._axes) if k != axis]
        room = min(_MOST_BREAKPOINTS, _MOST_POINTS * len(own) // math.prod(map(len, self._axes))) - len(own)
        middles = [(low + high) / 2 for low, high in itertools.pairwise(own)]
        errors = np.zeros(len(middles))
        for corner in itertools.product(*others) if room > 0 else ():
            ends, between = (
                np.array([_flat(self._gains((*corner[:axis], value, *corner[axis:]))) for value in values])
                for values in (own, middles)
            )
            scale = np.maximum(np.abs(between), 0.1 * np.abs(ends).max(axis=0)) + 1e-9 * np.abs(ends).max() + 1e-300
            errors = np.maximum(errors, (np.abs((ends[:-1] + ends[1:]) / 2 - between) / scale).max(axis=1))
        poor = [k for k in np.argsort(-errors)[: max(room, 0)] if errors[k] > _TOLERANCE]
        poor = [k for k in poor if own[k + 1] - own[k] > 1e-6 * (own[-1] - own[0])]
        self._axes[axis] = sorted([*own, *(middles[k] for k in poor)])
        return bool(poor)

    def _gains(self, point: tuple[float, ...]) -> Gains:
        if point not in self._found:
            values = exact_values(self._box, point)
            try:
                self._found[point] = self._design_at(values)
            except (InputError, DesignError) as error:
                where = written(dict(zip(values, point, strict=True)))
                raise DesignError(f"The gain cannot be tabulated at {where}. {error}") from None
        return self._found[point]


def exact_values(box: Box, point: tuple[float, ...]) -> dict[str, sp.Expr]:
    """The parameters' values at a point of the grid. An end that was rounded stays within its range."""
    pairs = zip(box.ranges.items(), point, strict=True)
    return {symbol.name: min(max(exact.from_float(value), low), high) for (symbol, (low, high)), value in pairs}


def _flat(gains: Gains) -> Array:
    return np.concatenate([gain.ravel() for gain in gains.values()])
