"""Certificates that the rank is deficient everywhere: changes of the unknowns that no output can see.

There are three kinds. An unknown may have no path to an output. Constant directions may be mapped among themselves by
∂f/∂x, and to zero by ∂h/∂x. A vector field ξ may have [f, ξ] = 0 and L_ξ h = 0. The last two are found by matching
the coefficients of polynomials exactly, so that finding one is its proof.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import sympy as sp
from flint import ctx, fmpq

from designkit.core.errors import DesignError, NotDerived
from designkit.math.arithmetic.field import Ratio, to_expression
from designkit.model.nonlinear.calculus import Calculus
from designkit.model.nonlinear.model import RankModel
from designkit.model.nonlinear.pieces import without_switches
from designkit.model.nonlinear.rank import Echelon, Probe
from designkit.model.nonlinear.series import constant

Direction = dict[sp.Symbol, sp.Expr]
"""A vector field, by the unknowns that it moves."""
_Vector = dict[int, fmpq]
_Term = tuple[sp.Symbol, tuple[sp.Symbol, ...]]  # the unknown that it moves, and the factors of its monomial

_WORK_PER_COEFFICIENT = 150
_WORK_PER_ELIMINATED_ENTRY = 10
_MOST_QUADRATIC_TERMS = 400  # where some certificate is already known


def without_a_path(model: RankModel) -> list[sp.Symbol]:
    rates, reached = dict(zip(model.states, model.f, strict=True)), model.depends_on(model.h)
    while waiting := [rates.pop(each) for each in reached if each in rates]:
        reached |= model.depends_on(waiting)
    return [each for each in model.unknowns if each not in reached]


def hidden_directions(model: RankModel, probe: Probe, budget: int) -> list[Direction]:
    """Independent ones, simplest first, among the unknowns that have a path. The probe says where to look."""
    pathless, echelon, found = without_a_path(model), Echelon(), list[Direction]()
    wanted, moving = probe.deficiency - len(pathless), [each for each in probe.hidden if each not in pathless]
    if wanted <= 0:
        return []
    rates = {state: rate for state, rate in zip(model.states, model.f, strict=True) if state not in pathless}
    seen = without_switches(_without_systems(replace(model, states=tuple(rates), f=tuple(rates.values()))))
    point = {each: probe.draw(each, 0) for each in (*model.unknowns, *model.parameters)}
    with contextlib.suppress(NotDerived), ctx.workprec(probe.bits):
        for direction in _Search(seen, moving, budget).directions(lambda: len(echelon) + len(pathless) > 0):
            row = {moving.index(each): constant(size.xreplace(point)) for each, size in direction.items()}
            found += [direction] if echelon.add(row) else []
            if len(found) == wanted:
                break
    return found


def _without_systems(model: RankModel) -> RankModel:
    """Small systems are solved in symbols. The unknowns of others become inputs, and their entries outputs.

    A change that these outputs do not see leaves every solution as it was, and so is hidden in the model too.
    """
    model = replace(model, solves=model.solves_for([*model.f, *model.h]))
    with contextlib.suppress(DesignError):
        if all(solve.is_small for solve in model.solves):
            return model.explicit()
    entries = [entry for solve in model.solves for entry in solve.expressions]
    return replace(model, solves=(), inputs=(*model.inputs, *model.solved), h=(*model.h, *entries))


class _Search:
    def __init__(self, model: RankModel, moving: list[sp.Symbol], budget: int) -> None:
        self.model, self.moving = model, moving
        self.field = field = Calculus([*model.expressions, *model.unknowns, *model.parameters], model.declared, budget)
        self.rates = dict(zip(model.states, map(field.of, model.f), strict=True))
        self.slopes = {state: self._gradient(rate) for state, rate in self.rates.items()}
        self.sensed = [self._gradient(field.of(each)) for each in model.h]

    def _gradient(self, ratio: Ratio) -> dict[sp.Symbol, Ratio]:
        return {each: slope for each in self.moving if not (slope := self.field.partial(ratio, each)).is_zero()}

    def directions(self, has_some: Callable[[], bool]) -> Iterator[Direction]:
        """Shifts and scalings, constant directions, affine fields, and then those with a parameter as a factor."""
        model = self.model
        yield from self._symmetries([(each, monomial) for each in self.moving for monomial in ((), (each,))])
        yield from self._constant_directions()
        affine = [(), *((each,) for each in (*model.unknowns, *model.parameters))]
        yield from self._symmetries(list(itertools.product(self.moving, affine)))
        pairs = itertools.combinations_with_replacement([*model.constants, *model.parameters, *model.states], 2)
        quadratic = affine + [pair for pair in pairs if pair[0] not in model.states]
        if len(quadratic) * len(self.moving) <= (_MOST_QUADRATIC_TERMS if has_some() else self.field.budget):
            yield from self._symmetries(list(itertools.product(self.moving, quadratic)))

    def _symmetries(self, terms: list[_Term]) -> list[Direction]:
        """Each equation is a sum over the terms, with a coefficient for each that is to be found."""
        values = {monomial: self._product(monomial, {}) for _, monomial in terms}
        advanced = {monomial: self._advanced(monomial) for monomial in values}
        rows: list[_Vector] = []
        equations = [*((None, each) for each in self.sensed), *self.slopes.items()]
        for unknown, gradient in [*equations, *((each, {}) for each in self.moving if each not in self.rates)]:
            parts = [(k, gradient[each] * values[m]) for k, (each, m) in enumerate(terms) if each in gradient]
            parts += [(k, -advanced[m]) for k, (each, m) in enumerate(terms) if each == unknown]
            if self.model.discrete and unknown not in self.rates:  # a constant is its own next sample
                parts += [(k, values[m]) for k, (each, m) in enumerate(terms) if each == unknown]
            rows += self._coefficients(parts)
        return self._solutions(self._eliminated(rows, {}), terms)

    def _product(self, monomial: Sequence[sp.Symbol], instead: dict[sp.Symbol, Ratio]) -> Ratio:
        return math.prod(
            (instead.get(each, self.field.element(each)) for each in monomial), start=self.field.element(1)
        )

    def _advanced(self, monomial: tuple[sp.Symbol, ...]) -> Ratio:
        """Its rate along f, or its next sample."""
        if self.model.discrete:
            return self._product(monomial, self.rates)
        terms = (
            self.rates[each] * self._product(monomial[:k] + monomial[k + 1 :], {})
            for k, each in enumerate(monomial)
            if each in self.rates
        )
        return sum(terms, self.field.element(0))

    def _constant_directions(self) -> list[Direction]:
        """The null space of the smallest constant row space that holds ∂h/∂x, and its own product with ∂f/∂x."""
        column, pivots = {each: k for k, each in enumerate(self.moving)}, dict[int, _Vector]()
        gradients = [*self.sensed, *(slopes for state, slopes in self.slopes.items() if state not in column)]
        sums, rank = [[(column[each], slope) for each, slope in gradient.items()] for gradient in gradients], -1
        while len(pivots) > rank:
            rank = len(pivots)
            self._eliminated([row for parts in sums for row in self._coefficients(parts)], pivots)
            sums = [
                [
                    (column[each], slope * weight)
                    for k, weight in (row | {pivot: fmpq(1)}).items()
                    for each, slope in self._slopes_of(self.moving[k]).items()
                ]
                for pivot, row in pivots.items()
            ]
        return self._solutions(pivots, [(each, ()) for each in self.moving])

    def _slopes_of(self, unknown: sp.Symbol) -> dict[sp.Symbol, Ratio]:
        return self.slopes.get(unknown, {unknown: self.field.element(int(self.model.discrete))})

    def _coefficients(self, parts: list[tuple[int, Ratio]]) -> list[_Vector]:
        """The linear equations in c under which the sum of c[k] times each ratio is zero: one for each monomial."""
        common, rows = self.field.one, dict[tuple[int, ...], _Vector]()
        for _, ratio in parts:
            self.field.spend(len(common) * len(ratio.denominator))
            common *= ratio.denominator / common.gcd(ratio.denominator)
        for k, ratio in parts:
            self.field.spend(len(common) * len(ratio.numerator))
            polynomial = self.field.reduced(ratio.numerator * (common / ratio.denominator))
            self.field.spend(_WORK_PER_COEFFICIENT * len(polynomial))
            for monomial, coefficient in polynomial.terms():
                row = rows.setdefault(monomial, {})
                row[k] = row.get(k, fmpq(0)) + coefficient
        return list(rows.values())

    def _eliminated(self, rows: list[_Vector], pivots: dict[int, _Vector]) -> dict[int, _Vector]:
        """Sparse Gauss-Jordan elimination, in place. Each pivot's row is kept without its own 1."""
        for given in sorted(rows, key=len):
            row = {k: entry for k, entry in given.items() if entry}
            for column in [k for k in row if k in pivots]:
                self._subtract(row, row.pop(column), pivots[column])
            if row:
                size = row.pop(column := max(row))
                row = {k: entry / size for k, entry in row.items()}
                for other in pivots.values():
                    if column in other:
                        self._subtract(other, other.pop(column), row)
                pivots[column] = row
        return pivots

    def _subtract(self, row: _Vector, factor: fmpq, other: _Vector) -> None:
        if other:
            self.field.spend(_WORK_PER_ELIMINATED_ENTRY * len(other))
        for k, entry in other.items():
            if value := row.pop(k, 0) - factor * entry:
                row[k] = value

    @staticmethod
    def _solutions(pivots: dict[int, _Vector], terms: list[_Term]) -> list[Direction]:
        """A basis of the null space. Each has small whole weights or else a first weight of 1, and opens on a plus."""
        directions = []
        for free in (k for k in range(len(terms)) if k not in pivots):
            weights = {free: fmpq(1)} | {k: -row[free] for k, row in pivots.items() if free in row}
            scale = fmpq(math.lcm(*(int(each.q) for each in weights.values())))
            scale = scale if scale < 10 else 1 / abs(weights[min(weights)])
            scale *= 1 if weights[min(weights)] > 0 else -1
            direction: Direction = {}
            for k in sorted(weights):
                unknown, monomial = terms[k]
                direction[unknown] = direction.get(unknown, 0) + to_expression(scale * weights[k]) * sp.Mul(*monomial)
            directions.append(direction)
        return sorted(directions, key=lambda each: sum(1 + sp.count_ops(size) for size in each.values()))
