"""A closed-form gain as a function of its parameters, right to nine digits however badly the formula cancels."""

import contextlib
import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import sympy as sp
from flint import acb, ctx

from designkit.core import exact
from designkit.core.aliases import Array
from designkit.core.errors import InputError, choose
from designkit.design.forms import Form
from designkit.math.arithmetic import balls
from designkit.math.numeric.cancellation import ROUNDOFF, Bounded, bounded, enclosed, is_settled, real_value
from designkit.math.numeric.vectorised import Values
from designkit.math.symbolic.radicals import Validity

_TOLERANCE = 1e-9
_NUMBERS_AT_ONCE = 2**14  # they stay in the processor's cache
_BALLS_AT_ONCE = 500
_FEWEST_HALVED = 16


class GainFunction:
    """Call it with parameters by name. `built_in` names those whose values the formula already holds."""

    def __init__(self, formula: Array, form: Form, built_in: Collection[str], validity: Validity | None = None) -> None:
        positive, nonnegative = validity or ([], [])
        self._shape, self._strict = formula.shape, len(positive)
        formula = balls.each(form.plant.parameters.expanded, np.array([*formula.flat, *positive, *nonnegative]))
        self._formula, self._model, self._built_in = formula, form.model, built_in
        self._parameters, used = form.plant.parameters, set().union(*(each.free_symbols for each in formula.flat))
        self._entries = [symbol for symbol in form.model.entry_symbols if symbol in used]
        sources = [*used, *([*form.entries(form.plant.system), form.model.sample_time] if self._entries else [])]
        self._needed = self._parameters.used_in(sources)

    def __call__(self, /, **values: Any) -> Array:
        arrays, shape = self._read(values)
        gains, size = np.empty((math.prod(shape), *self._shape)), self._chunk
        for start in range(0, len(gains), size):
            part = {symbol: _part(array, shape, start, size) for symbol, array in arrays.items()}
            gains[start : start + size] = self.evaluate(part, len(gains[start : start + size]))[0]
        return gains.reshape(*shape, *self._shape)

    @property
    def _chunk(self) -> int:
        return _NUMBERS_AT_ONCE // (8 if self._entries else 1)

    def _read(self, given: Mapping[str, Any]) -> tuple[Values, tuple[int, ...]]:
        arrays = {}
        for name, value in given.items():
            if choose(name, self._parameters, name, exactly=True) in self._built_in:
                raise InputError("its value is built into this formula; change it with `at`.", name)
            if self._parameters[name].definition is not None:
                raise InputError("is defined from other parameters; pass those instead.", name)
            arrays[name] = real_array(value, name)
        if absent := [name for name in self._needed if name not in arrays and self._parameters[name].value is None]:
            raise InputError("has no value; pass one.", absent[0])
        try:
            shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
            raise InputError(f"the arrays' shapes do not broadcast: {shapes}.") from None
        return {self._parameters[name].symbol: arrays[name] for name in self._needed if name in arrays}, shape

    def evaluate(self, values: Values, count: int) -> tuple[Array, Array]:
        """The gains at so many points, and which were recomputed. Each array has that length, or is one number."""
        gains, doubtful = self._in_floats(values, count)
        columns = {symbol: np.broadcast_to(array, count) for symbol, array in values.items()}
        finite = np.all([np.isfinite(column) for column in (*columns.values(), np.zeros(count))], axis=0)
        gains[~finite] = np.nan
        for column in columns.values():  # these have fewer digits than the bound takes for granted
            doubtful |= (np.abs(column) < np.finfo(float).tiny) & (column != 0)
        waiting = np.flatnonzero(doubtful & finite)
        for start in range(0, len(waiting), _BALLS_AT_ONCE):
            chosen = waiting[start : start + _BALLS_AT_ONCE]
            points = [{symbol: exact.from_float(float(each[k])) for symbol, each in columns.items()} for k in chosen]
            gains[chosen] = self._in_balls([self._parameters.completed(self._model.point | point) for point in points])
        gains, conditions = np.hsplit(gains, [math.prod(self._shape)])
        if conditions.size:
            gains[~((conditions >= 0).all(axis=1) & conditions[:, : self._strict].all(axis=1))] = np.nan
        return gains.reshape(count, *self._shape), doubtful & finite

    def _in_floats(self, values: Values, count: int) -> tuple[Array, Array]:
        """A row of entries for each point, and whether the point's error may be too large."""
        values = self._model.filled(values)
        known = {symbol: Bounded(array, ROUNDOFF) for symbol, array in values.items()}
        gains, doubtful, underflows = np.empty((count, self._formula.size)), np.zeros(count, dtype=bool), []
        with np.errstate(all="ignore"):
            known |= self._model.entry_bounds(values) if self._entries else {}
        with np.errstate(all="ignore", under="call", over="call", call=lambda *_: underflows.append(True)):
            for index, entry in enumerate(self._formula.flat):
                value, error = bounded(entry, known)
                gains[:, index] = np.real(value)  # an overdamped pair is real, by way of complex numbers
                doubtful |= ~(np.isfinite(value) & (error <= _TOLERANCE))
                if np.iscomplexobj(value):
                    doubtful |= abs(value.imag) > error * abs(value.real)
        if not underflows or count <= _FEWEST_HALVED:
            return gains, doubtful | bool(underflows)
        # The processor tells only that some point left the range of floats, so halve the points to find which.
        halves = [np.arange(count // 2), np.arange(count // 2, count)]
        found = [
            self._in_floats({s: v[half] if v.ndim else v for s, v in values.items()}, len(half)) for half in halves
        ]
        return np.vstack([found[0][0], found[1][0]]), np.concatenate([found[0][1], found[1][1]])

    def _in_balls(self, points: list[dict[sp.Symbol, sp.Expr]]) -> Array:
        gains, waiting = np.full((len(points), self._formula.size), np.nan), np.arange(len(points))
        for precision in balls.PRECISIONS:
            with ctx.workprec(precision):
                bindings = [self._bindings(points[k]) for k in waiting]
                known = {symbol: np.array([each[symbol] for each in bindings]) for symbol in bindings[0]}
                found = np.column_stack(
                    [np.broadcast_to(enclosed(entry, known), len(waiting)) for entry in self._formula.flat]
                )
                gains[waiting] = balls.each(real_value, found)
                waiting = waiting[~balls.each(is_settled, found).astype(bool).all(axis=1)]
            if not len(waiting):
                break
        return gains

    def _bindings(self, point: dict[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, acb]:
        values: balls.Point = point | dict.fromkeys(self._entries, math.nan)
        with contextlib.suppress(balls.NotReal):
            values = self._model.bindings(point) if self._entries else point
        symbols = [*(self._parameters[name].symbol for name in self._needed), *self._entries]
        return {symbol: acb(balls.evaluate_complex(values[symbol], {})) for symbol in symbols}


def real_array(value: Any, name: str) -> Array:
    try:
        array = np.asanyarray(value).astype(float, casting="unsafe" if np.isrealobj(value) else "safe", copy=False)
        return np.asarray(np.ma.filled(array, np.nan))
    except (TypeError, ValueError, OverflowError):
        raise InputError("expected a real number or an array of them.", name) from None


def _part(array: Array, shape: tuple[int, ...], start: int, size: int) -> Array:
    """Some of the points, without spelling out a whole grid. One number stays one."""
    if array.size == 1:
        return array.reshape(())
    whole = np.broadcast_to(array, shape)
    return whole.reshape(-1)[start : start + size] if whole.flags.c_contiguous else whole.flat[start : start + size]
