"""Errors from random starts in the region, to be drawn under the envelope that was proved."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import sympy as sp
from scipy.integrate import LSODA

from designkit.core.aliases import Array
from designkit.design.convergence.decay_certificate import Certificate
from designkit.math.numeric.integration import runge_kutta
from designkit.program.formulas import evaluated
from designkit.program.graph.code import Code
from designkit.program.graph.variables import argument, result
from designkit.program.rows import RowFunction

_RUNS, _POINTS = 8, 200
_MOST_STEPS = 5000  # of Runge-Kutta, or samples
_RESOLUTION = 1e-7  # of the state's size, below which an error is the simulation's own


class Envelope(NamedTuple):
    """`errors` has a column of |e(t)|/|e(0)| for each run, which is NaN once it has left the region."""

    time: Array
    errors: Array
    bound: Array


def errors_under_envelope(certificate: Certificate, L: Array) -> Envelope:
    horizon = (math.log(certificate.overshoot) + 5) / certificate.rate
    with np.errstate(all="ignore"):
        runs = _Runs(certificate, L)
        time, pairs = runs.sampled(horizon) if runs.model.seconds else runs.continuous(horizon)
        sizes = np.linalg.norm(pairs[:, 0] - pairs[:, 1], axis=-1)
        valid = ((runs.low <= pairs) & (pairs <= runs.high)).all(axis=(1, 3))
        valid &= sizes > _RESOLUTION * np.linalg.norm(pairs[:, 0], axis=-1)
        errors = sizes / np.linalg.norm(runs.start[0] - runs.start[1], axis=-1)
    bound = certificate.overshoot * np.exp(-certificate.rate * time)
    return Envelope(time, np.where(np.logical_and.accumulate(valid), errors, np.nan), bound)


class _Runs:
    """A pair stacks the states of all runs on their estimates. Each run has its own constant inputs and parameters."""

    def __init__(self, certificate: Certificate, L: Array) -> None:
        self.model, self.L, self._generator = certificate.enclosure.model, L, np.random.default_rng(0)
        model = self.model
        ends = [(model.box[x].low, model.box[x].high) if x in model.box else (-np.inf, np.inf) for x in model.states]
        self.low, self.high = np.array(ends).T
        self._period = model.seconds / model.form.every
        self._symbols = [*model.states, *model.inputs, *model.ranges]
        self._held = np.array([self._drawn(s) for s in (*model.inputs, *model.ranges)]).reshape(-1, _RUNS).T
        self._f, self._h, self._F = (self._function(np.array(part, object)) for part in (model.f, model.h, model.F))
        states = np.column_stack(list(map(self._drawn, model.states))) * model.on_equations
        errors = self._generator.normal(size=states.shape) / np.sqrt(certificate.P.diagonal())
        if certificate.level:
            errors *= np.sqrt(certificate.level / np.sum(errors @ certificate.P * errors, axis=1))[:, None]
        self.start = np.array([states, states - errors])

    def _drawn(self, symbol: sp.Symbol) -> Array:
        """From the middle half of a signal's bounds, or from the whole of a parameter's."""
        if (limits := self.model.box.get(symbol)) is None:
            return np.full(_RUNS, float(self.model.nominal[symbol]))
        reach = limits.width / (2 if symbol in self.model.ranges else 4)
        return limits.middle + reach * self._generator.uniform(-1, 1, _RUNS)

    def _function(self, expressions: Array) -> RowFunction:
        def formulas(code: Code, point: Array) -> list[Array]:
            return [
                evaluated(expressions.flat, dict(zip(self._symbols, point, strict=True))).reshape(expressions.shape)
            ]

        return RowFunction(formulas, [argument("point", len(self._symbols))], [result("values", *expressions.shape)])

    def _at(self, function: RowFunction, pair: Array, run: int | None = None) -> Array:
        held = self._held if run is None else self._held[[run]]
        values = function(np.vstack([np.hstack([rows, held]) for rows in pair]))[0]
        return values.reshape(*pair.shape[:2], *values.shape[1:])

    def _correction(self, pair: Array, run: int | None = None) -> Array:
        y, expected = self._at(self._h, pair, run)
        return np.array([0 * pair[0], (y - expected) @ self.L.T])

    def continuous(self, horizon: float) -> tuple[Array, Array]:
        """One run at a time, so that one that leaves the region, or the budget, ends no other."""
        time = np.linspace(0, horizon, _POINTS)
        pairs = np.full((_POINTS, *self.start.shape), np.nan)
        for run in range(_RUNS):
            for k, pair in enumerate(self._solved(run, time)):
                pairs[k, :, run] = pair
        return time, pairs

    def _solved(self, run: int, time: Array) -> Iterator[Array]:
        def rate(_: float, flat: Array) -> Array:
            pair = flat.reshape(2, 1, -1)
            return (self._at(self._f, pair, run) + self._correction(pair, run)).ravel()

        if not np.isfinite(self.start[:, run]).all():
            return
        solver, done = LSODA(rate, 0, self.start[:, run].ravel(), time[-1], rtol=1e-8, atol=1e-12), 0
        for _ in range(_MOST_STEPS // 4):
            pair = solver.y.reshape(2, -1)
            if solver.status != "running" or not ((self.low <= pair) & (pair <= self.high)).all() or solver.step():
                return
            start, done = done, int(np.searchsorted(time, solver.t, "right"))
            yield from (solver.dense_output()(at).reshape(2, -1) for at in time[start:done])

    def sampled(self, horizon: float) -> tuple[Array, Array]:
        model, pair, pairs = self.model, self.start, []
        periods = min(
            math.ceil(horizon / model.seconds) + 1, _MOST_STEPS // (model.form.every * max(model.steps, 1)) + 2
        )
        for _ in range(periods):
            correction = self._correction(pair)
            pairs.append(pair := pair + correction * model.current)
            for _ in range(model.form.every):
                pair = self._predicted(pair)
            pair = pair + correction * (not model.current)
        return np.arange(periods) * model.seconds, np.array(pairs)

    def _predicted(self, pair: Array) -> Array:
        model = self.model
        if not model.form.model.sampled:
            return self._at(self._f, pair)
        if not model.steps:
            return (scipy.linalg.expm(self._at(self._F, pair) * self._period) @ pair[..., None])[..., 0]
        return runge_kutta(lambda each: self._at(self._f, each), pair, self._period, model.steps)
