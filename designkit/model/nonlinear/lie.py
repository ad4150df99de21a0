"""The outputs' Lie derivatives as formulas, their Jacobian, and where its rank is lost. For small plants."""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import sympy as sp
from flint import fmpz_mpoly

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, InputError, NotDerived
from designkit.core.formatting import text
from designkit.core.formatting.notation import Variable
from designkit.core.parameters import Parameter, Parameters
from designkit.math.arithmetic import factored, linear
from designkit.math.arithmetic.field import OverBudget, Ratio
from designkit.math.symbolic.expressions import substituted
from designkit.math.symbolic.varieties import Zeros
from designkit.model.nonlinear.calculus import Calculus
from designkit.model.nonlinear.model import RankModel

LARGEST_ORDER = 6
_MOST_MINORS = 100
_SHARE_OF_THE_BUDGET = 4  # a longer condition would tell nobody anything


class LieDerivatives:
    """y and its first `count` derivatives, or next samples, in that order. Raises NotDerived past the budget."""

    def __init__(self, model: RankModel, count: int, budget: int) -> None:
        if len(model.unknowns) > LARGEST_ORDER:
            raise NotDerived(f"formulas are derived for up to {LARGEST_ORDER} unknowns")
        try:
            model = model.explicit()
        except DesignError:
            raise NotDerived("the mass matrix is too large for formulas") from None
        self.model, self.count, budget = model, count, max(1, budget // _SHARE_OF_THE_BUDGET)
        chains = [[u, *(self._later_input(u, k) for k in range(1, count + 1))] for u in model.inputs]
        self._next = dict(pair for chain in chains for pair in itertools.pairwise(chain))
        self._next |= {t: t + model.period if model.discrete else sp.S.One for t in model.clock}
        signals = [*model.states, *(each for chain in chains for each in chain)]  # in any region
        declared = Parameters([*model.declared.values(), *map(Parameter, signals)])
        samples = self._samples(budget) if model.discrete else []
        expressions = [*model.expressions, *samples, *model.unknowns, *model.inputs, *model.clock, *self._next.values()]
        self.field = Calculus(expressions, declared, budget)
        self.outputs = list(map(self.field.of, samples)) if model.discrete else self._derivatives()
        self.jacobian: Array = np.array([[self._slope(y, each) for each in model.unknowns] for y in self.outputs])

    def _later_input(self, u: sp.Symbol, k: int) -> sp.Symbol:
        ending = f"next{k if k > 1 else ''}" if self.model.discrete else f"{'d' * k}ot"
        return Variable(self.model.declared.fresh(f"{u.name}_{ending}").name)

    def _samples(self, budget: int) -> list[sp.Expr]:
        model, samples = self.model, list(self.model.h)
        advance = dict(zip(model.states, model.f, strict=True)) | self._next
        for _ in range(self.count):
            try:
                samples += substituted(samples[-len(model.h) :], advance)
            except InputError:
                raise NotDerived("a later sample is undefined") from None
            if any(map(text.is_long, samples[-len(model.h) :])):
                raise OverBudget(budget)
        return samples

    def _derivatives(self) -> list[Ratio]:
        model, field = self.model, self.field
        rates = {each: field.of(rate) for each, rate in (*zip(model.states, model.f, strict=True), *self._next.items())}
        outputs = list(map(field.of, model.h))
        for _ in range(self.count):
            outputs += [
                self._tidied(sum((field.partial(y, each) * rate for each, rate in rates.items()), field.element(0)))
                for y in outputs[-len(model.h) :]
            ]
        return outputs

    def _slope(self, output: Ratio, unknown: sp.Symbol) -> Ratio:
        return self._tidied(self.field.partial(output, unknown))

    def _tidied(self, ratio: Ratio) -> Ratio:
        """By the calls' identities, where that shortens it."""
        return Ratio(self.field, min(ratio.numerator, self.field.reduced(ratio.numerator), key=len), ratio.denominator)

    @cached_property
    def determinant(self) -> Ratio | None:
        """Where the Jacobian is square."""
        return next(self._minors()) if len(self.outputs) == len(self.model.unknowns) else None

    def _minors(self) -> Iterator[Ratio]:
        rows, order = [row for row in self.jacobian if not all(each.is_zero() for each in row)], self.jacobian.shape[1]
        if math.comb(len(rows), order) > _MOST_MINORS:
            raise NotDerived(f"the Jacobian has more than {_MOST_MINORS} maximal minors")
        for chosen in itertools.combinations(rows, order):
            yield self._tidied(self.field.element(linear.determinant(np.array(chosen))))
        yield self.field.element(0)

    def lost_when(self) -> list[list[sp.Expr]]:
        """All maximal minors vanish exactly where all expressions of one case do, wherever the model is smooth."""
        field = self.field
        divisors = [each.denominator for each in (*self.jacobian.flat, *map(field.of, self.model.expressions))]
        zeros = Zeros(field, [each for each in divisors if not each.is_constant()] + field.nonzero_calls)
        minors = (each.numerator for each in self._minors())
        cases = zeros.cases(minors if self.determinant else itertools.chain(field.circles, minors))
        possible = [case for case in cases if not (field.circles and zeros.imply(case + field.circles, [field.one]))]
        written = [sorted(map(self._written, self._fewest(case, zeros)), key=_size) or [sp.S.Zero] for case in possible]
        return sorted(written, key=lambda case: (len(case), _size(case[-1])))

    def _fewest(self, case: list[fmpz_mpoly], zeros: Zeros) -> list[fmpz_mpoly]:
        """Without what follows from the others and from sin² + cos² = 1."""
        for polynomial in sorted(case, key=len, reverse=True) if self.field.circles else ():
            others = [each for each in case if each is not polynomial]
            case = others if zeros.imply(others + self.field.circles, [polynomial]) else case
        return case

    def _written(self, polynomial: fmpz_mpoly) -> sp.Expr:
        expression = factored.grouped(polynomial, self.field.generators)
        return -expression if expression.as_ordered_terms()[0].could_extract_minus_sign() else expression


def _size(expression: sp.Expr) -> tuple[int, str]:
    return sp.count_ops(expression), text.formula(expression)
