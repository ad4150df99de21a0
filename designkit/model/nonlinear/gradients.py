"""The gradients of y, y', y'', … at one point, without their formulas.

The state is solved for as a power series in time (Sedoglavic, J. Symbolic Computation 33(5), 2002). Along it, the
gradient r(t) of one derivative of an output gives that of the next as r' + r ∂f/∂x.
"""

import itertools
from collections.abc import Callable, Iterator

import sympy as sp
from flint import arb, arb_series

from designkit.core.errors import NotDerived
from designkit.math.arithmetic import balls
from designkit.model.nonlinear.model import RankModel
from designkit.model.nonlinear.series import Gradient, Tape, accumulate, constant, terms

Row = dict[int, arb]
Draw = Callable[[sp.Symbol, int], sp.Expr]
"""A symbol's value. For an input, the number counts its samples or the terms of its series."""

_WORK_PER_BUDGETED_TERM = 2000  # in terms of series that are multiplied


class Gradients:
    """The sensors are the model's outputs, and after them each unknown by itself."""

    def __init__(self, model: RankModel, draw: Draw, budget: int) -> None:
        self.model, self._draw, self._budget, self._work = model, draw, budget, 0
        self._rates, self._sensors = Tape(model.f, model), Tape([*model.h, *model.unknowns], model)
        self._start = {each: constant(draw(each, 0)) for each in (*model.unknowns, *model.parameters, *model.clock)}
        self._known_terms = [arb_series([self._start[each]], prec=1) for each in model.states]
        self._expansions: dict[int, tuple[list[Gradient], list[Gradient]]] = {}
        self._samples: list[tuple[list[Gradient], list[Gradient], list[arb_series]]] = []

    def rows(self, sensor: int, gap: int = 1) -> Iterator[Row]:
        """Without end, and for a discrete model one in `gap` samples.

        Raises NotReal where the model is undefined, and NotDerived past the budget.
        """
        for gradient in self._shifts(sensor, gap) if self.model.discrete else self._derivatives(sensor):
            if not all(entry[0].is_finite() for entry in gradient.values()):
                raise balls.NotReal
            yield {column: entry[0] for column, entry in gradient.items()}

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > self._budget * _WORK_PER_BUDGETED_TERM:
            raise NotDerived(f"the series outgrew their budget of {self._budget} (raise `budget` to allow more)")

    def _derivatives(self, sensor: int) -> Iterator[Gradient]:
        """Each derivative uses up one term, so the series are made twice as long whenever they run out."""
        given, length = 0, len(self.model.unknowns) // len(self.model.h) + 2
        while True:
            slopes, sensed = self._expansion(length)
            row = sensed[sensor]
            for order in range(length):
                if order:
                    with terms(length - order):
                        row = self._times(row, slopes, {k: entry.derivative() for k, entry in row.items()})
                    self._spend((length - order) * sum(len(slopes[k]) for k in row if k < len(slopes)))
                if order >= given:
                    yield row
            given, length = length, 2 * length

    def _expansion(self, length: int) -> tuple[list[Gradient], list[Gradient]]:
        """∂f/∂x and the sensors' gradients, along the solution. Each of Picard's iterations gains one term of it."""
        if length not in self._expansions:
            model, known = self.model, max(self._expansions, default=1)
            self._spend(self._rates.size * (length**2 - known**2) // 2)
            with terms(length):
                point = {each: arb_series([value]) for each, value in self._start.items()}
                point |= {u: arb_series([constant(self._draw(u, k)) for k in range(length)]) for u in model.inputs}
                point |= {t: arb_series([self._start[t], 1]) for t in model.clock}
            for count in range(known, length):
                with terms(count):
                    rates = self._rates.values(point | dict(zip(model.states, self._known_terms, strict=True)))
                self._known_terms = [
                    arb_series([self._start[state], *(rate[k] / (k + 1) for k in range(count))], prec=count + 1)
                    for state, rate in zip(model.states, rates, strict=True)
                ]
            point |= dict(zip(model.states, self._known_terms, strict=True))
            with terms(length):
                slopes, sensed = (tape.gradients(point, model.unknowns) for tape in (self._rates, self._sensors))
            self._expansions[length] = slopes, sensed
        return self._expansions[length]

    def _shifts(self, sensor: int, gap: int) -> Iterator[Gradient]:
        """The gradient of y[k] is that of h at sample k, times ∂f/∂x at each sample before it."""
        for sample in itertools.count(step=gap):
            with terms(1):
                row = self._sample(sample)[1][sensor]
                for slopes, _, _ in reversed(self._samples[:sample]):
                    self._spend(sum(map(len, slopes)))
                    row = self._times(row, slopes, {k: entry for k, entry in row.items() if k >= len(slopes)})
            yield row

    def _sample(self, last: int) -> tuple[list[Gradient], list[Gradient], list[arb_series]]:
        model = self.model
        for sample in range(len(self._samples), last + 1):
            self._spend(self._rates.size)
            point = {each: arb_series([value]) for each, value in self._start.items()}
            point |= {u: arb_series([constant(self._draw(u, sample))]) for u in (*model.inputs, *model.clock)}
            point |= dict(zip(model.states, self._samples[-1][2], strict=True)) if sample else {}
            slopes, sensed = (tape.gradients(point, model.unknowns) for tape in (self._rates, self._sensors))
            self._samples.append((slopes, sensed, self._rates.values(point)))
        return self._samples[last]

    @staticmethod
    def _times(row: Gradient, slopes: list[Gradient], total: Gradient) -> Gradient:
        """`total`, with the row's entries for the states times ∂f/∂x added to it."""
        for state, entry in row.items():
            if state < len(slopes):
                accumulate(total, slopes[state], entry)
        return total
