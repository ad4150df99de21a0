"""Polytopes that hold an observer's Jacobians throughout its region and its ranges."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import arb, arb_mat

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.core.formatting import text
from designkit.design.convergence.error_model import ErrorModel
from designkit.design.convergence.jumps import JUMPING, may_jump
from designkit.design.convergence.slopes import Split
from designkit.design.convergence.stages import iterated_box, runge_kutta_box
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.intervals import EVERYTHING, Box, Interval, bounds
from designkit.math.numeric.decay_lmi import Vertices
from designkit.math.proofs import transition
from designkit.math.proofs.decay import Piece
from designkit.math.proofs.norms import unit
from designkit.math.proofs.transition import Polytope

_SPLITS = 64  # in bounding one term
_MOST_CELLS = 32
_LARGEST_SLOPE = 1e60  # whose products in the solver stay within floating point
Bounds = dict[sp.Expr, Interval]


class Axis(NamedTuple):
    """How F and H change as one term goes from the middle of its bounds to their end."""

    F: arb_mat
    H: arb_mat


@dataclass(frozen=True, eq=False)
class Enclosure:
    """Its members raise DesignError where there is none, and say why."""

    model: ErrorModel

    @cached_property
    def box(self) -> Box:
        """The region and the ranges, widened to hold every point at which a prediction evaluates f or h."""
        model, every = self.model, self.model.form.every
        if model.steps and model.period is not None:
            return runge_kutta_box(model.states, model.f, model.box, model.period / model.steps, model.steps * every)
        return (
            iterated_box(model.states, model.f, model.box, every) if model.on_equations and model.current else model.box
        )

    @cached_property
    def bounds(self) -> list[Bounds]:
        """Of the terms of each of the model's splits."""
        model = self.model
        once = not model.steps and model.form.every == 1
        boxes = [model.box if once else self.box, self.box if model.current else model.box]
        for functions, box in zip((model.f, model.h), boxes, strict=True):
            self._require_continuous(functions, box)
        self._require_continuous(model.cancelled, model.box)
        return [
            {term: self._bound(term, box) for term in each.terms}
            for each, box in zip(model.splits, boxes, strict=False)
        ]

    def _require_continuous(self, functions: Sequence[sp.Expr], box: Box) -> None:
        for each in functions:
            for part in sorted(each.atoms(*JUMPING), key=str):
                if may_jump(part, box, set(self.model.states)):
                    raise DesignError(
                        f"{text.formula(part)} may jump {self._where(part, box)}, so it has no bounded slope."
                    )
            if bounds(each, box, 0) is None and bounds(each, box, _SPLITS) is None:
                raise DesignError(f"The model was not shown to be defined {self._where(each, box, 'everywhere ')}.")

    def _bound(self, term: sp.Expr, box: Box) -> Interval:
        if (found := bounds(term, box, _SPLITS)) and found.bounded:
            return found
        free = sorted(s.name for s in term.free_symbols if not box.get(s, EVERYTHING).bounded)
        advice = self.hint or (f"Bound {text.named(free)} in `plant.region`." if free else "")
        shown = written if len(written := text.formula(term)) < 100 else "a term"
        raise DesignError(
            f"The Jacobian holds {shown}, for which no bound was found {self._where(term, box)}. {advice}".strip()
        )

    @property
    def hint(self) -> str:
        """What would help, where a prediction's reach has no bound or terms are past the budget; or nothing."""
        model, terms = self.model, [term for each in self.model.splits for term in each.terms]
        lost = [x for x in model.region if not self.box[x].bounded and any(term.has(x) for term in terms)]
        if lost:
            free = [s.name for s in (*model.states, *model.inputs) if s not in model.region]
            remedy = f"bound {text.named(free)} in `plant.region`" if free else "sample faster"
            names = text.named(x.name for x in lost)
            return f"No limit was found to how far {names} can move in one prediction: {remedy}."
        if len(terms) > self._cornered:
            return f"The `budget` has vertices for {self._cornered} of the {len(terms)} terms. Raise it."
        return ""

    def _where(self, part: sp.Expr, box: Box, opening: str = "") -> str:
        widened = any(box.get(s) != self.model.box.get(s) for s in part.free_symbols)
        return opening + ("within one prediction's reach of the region" if widened else "in the region")

    @cached_property
    def _cornered(self) -> int:
        """As many terms as the budget has vertices for, of which a large plant gets fewer."""
        model = self.model
        vertices = int(model.form.plant.budget / 7 / max(1, len(model.states) / 6) ** 2)
        return max(vertices.bit_length() - 1, 0)

    @cached_property
    def pieces(self) -> list[Piece]:
        model, terms = self.model, sum(map(len, self.bounds))
        work = max(model.steps, 1) * model.form.every * max(terms, 1)
        if work > 2 * model.form.plant.budget:
            raise DesignError(f"A prediction takes too many steps for the `budget` of {model.form.plant.budget}.")
        most = min(_MOST_CELLS, 2 ** max(self._cornered - terms, 0), model.form.plant.budget // (4 * work))
        return list(map(self._piece, self._cells(most)))

    def _cells(self, most: int) -> list[Bounds]:
        """The first split's bounds on each part of the box. Smaller parts keep more of how the terms move together."""
        whole, axes = self.bounds[0], self._axes()

        def on(cells: Iterable[Box], splits: int) -> list[Bounds]:
            return [{t: (bounds(t, cell, splits) or b).meet(b) for t, b in whole.items()} for cell in cells]

        def width(cells: list[Box]) -> float:
            return sum(each[t].width / b.width for each in on(cells, 0) for t, b in whole.items() if b.width)

        cells = [self.box if len(self.bounds) > 1 else self.model.box]
        while axes and 2 * len(cells) <= most:
            cells = min(([{**cell, s: half} for cell in cells for half in cell[s].halves()] for s in axes), key=width)
        return on(cells, _SPLITS // len(cells)) if len(cells) > 1 else [whole]

    def _axes(self) -> list[sp.Symbol]:
        """A prediction passes through several points, so only what stays the same throughout it may be split."""
        model, parameters = self.model, self.model.form.plant.parameters
        if len(model.splits) == 1:
            free = list(model.box)
        elif model.form.every == 1:
            free = [s for s in model.box if s not in model.states]
        else:
            free = [s for s in model.ranges if not parameters[s.name].varying]
        shared = 1 if model.form.model.sampled else 2
        return [s for s in free if sum(term.has(s) for term in self.bounds[0]) >= shared]

    def _piece(self, first: Bounds) -> Piece:
        model, order = self.model, len(self.model.states)
        F = _polytope(model.splits[0], first, slice(order))
        if len(model.splits) == 1:
            H = _polytope(model.splits[0], first, slice(order, None))
            axes = list(map(Axis, F.spokes, H.spokes))
        else:
            F, H = self._predicted(F), _polytope(model.splits[1], self.bounds[1], slice(None))
            axes = [Axis(F.centre * 0, each) for each in H.spokes] + [Axis(each, H.centre * 0) for each in F.spokes]
        axes.sort(key=lambda axis: -sum(float(np.abs(linear.centres(each)).sum()) for each in axis))
        F, H = F._replace(spokes=[each.F for each in axes]), H._replace(spokes=[each.H for each in axes])
        return Piece(F, H, min(len(axes), self._cornered), model.current)

    def _predicted(self, F: Polytope) -> Polytope:
        model, every = self.model, self.model.form.every
        if not model.form.model.sampled:
            return transition.repeated(transition.difference_step(F), every)
        period = arb(balls.evaluate(model.period, {}))
        if model.steps:
            return transition.repeated(transition.runge_kutta_step(F, period / model.steps), model.steps * every)
        return transition.repeated(transition.exponential_step(F, period), every)

    @cached_property
    def vertices(self) -> Vertices:
        """For the solver. Spokes that make no vertices get signs at random, so that it does not overlook them."""
        model, found, generator = self.model, [], np.random.default_rng(0)
        for piece in self.pieces:
            for F, H in piece.vertices():
                for dF, dH in itertools.islice(zip(piece.F.spokes, piece.H.spokes, strict=True), piece.cornered, None):
                    sign = int(generator.choice([-1, 1]))
                    F, H = F + dF * sign, H + dH * sign
                A = (F - unit(F.nrows())) / model.seconds if model.seconds else F
                found.append(
                    [linear.centres(each) for each in (A, H * F if model.current else H, H * int(model.current))]
                )
        A, C, H = map(np.array, zip(*found, strict=True))
        if not all((np.abs(each) < _LARGEST_SLOPE).all() for each in (A, C)):
            raise DesignError("The Jacobians' bounds are too large to work with. Narrow the region.")
        return Vertices(A, C, H, model.seconds)


def _polytope(split: Split, limits: Bounds, rows: slice) -> Polytope:
    centre, spokes = ball_matrix(split.constant[rows]), []
    for term, numbers in split.terms.items():
        matrix, low, high = ball_matrix(numbers[rows]), arb(limits[term].low), arb(limits[term].high)
        centre += matrix * ((low + high) / 2)
        spokes.append(matrix * ((high - low) / 2))
    return Polytope(centre, spokes)


def ball_matrix(numbers: Array) -> arb_mat:
    return linear.to_flint(balls.evaluate_array(numbers, {}), exact=False)
