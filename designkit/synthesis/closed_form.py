"""The exact gain that places the poles, in whichever arithmetic its data come in."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.design import poles
from designkit.design.forms import Form
from designkit.math.arithmetic import balls, linear, polynomials
from designkit.math.arithmetic.field import Field, exactly
from designkit.math.symbolic.chain_gain import ChainGain, Factor, chain_gain
from designkit.math.symbolic.chains import (
    Chains,
    Pair,
    chain_rows,
    chains_by_priority,
    observable_part,
    unobservable_part,
)
from designkit.math.symbolic.pinned_gain import solve_pinned
from designkit.math.symbolic.varieties import Zeros

Pins = Mapping[tuple[int, int], sp.Expr]
_MOST_PRIORITIES = 6
_MOST_SOLUTIONS = 20


class PinnedEquations(NamedTuple):
    """The gain with its unknowns, and the coefficients that must agree."""

    pattern: Array
    actual: Array
    wanted: Array


class Derivation(NamedTuple):
    """The pair that was worked on, how, and the gain."""

    pair: Pair
    factors: list[Factor]
    how: ChainGain | PinnedEquations | None
    gain: Array


def derive(pair: Pair, chains: Chains, factors: list[Factor]) -> Derivation:
    """Place the poles of the observable part. The gain is zero in the other rows."""
    A, C = observable_part(*pair, chains)
    gain, states = linear.zeros(*pair[1].T.shape), list(chains.states)
    if not chains.outputs:
        return Derivation((A, C), factors, None, gain)
    chained = chain_gain(A, C, chains, factors)
    gain[states] = chained.gain
    return Derivation((A, C), factors, chained, gain)


@dataclass(frozen=True)
class Problem:
    """Poles for the modes that can move. The chains are those at the parameters' values."""

    form: Form
    chains: Chains
    groups: list[poles.Group]
    pins: Pins

    @property
    def expressions(self) -> list[sp.Expr]:
        return [*self.form.entries(self.form.model.symbols), *poles.expressions(self.groups), *self.pins.values()]

    def numbers(self) -> Pair:
        return self.form.pair(self.form.model.numbers())

    def in_numbers(self) -> Derivation:
        """At the working precision."""
        point = self.form.model.point
        factors = [group.factor(lambda array: balls.evaluate_array(array, point)) for group in self.groups]
        return derive(self.numbers(), self.chains, factors)

    def in_symbols(self, substitute: bool) -> Iterator[Derivation]:
        """Exact solutions, of which only pins allow several. Raises NotDerived where the algebra cannot go on."""
        plant = self.form.plant
        prepare = plant.parameters.substitute if substitute else lambda expression: expression
        expressions = [prepare(expression) for expression in self.expressions]
        if self.pins:
            field = Field([*expressions, *self.form.unknowns().flat], plant.parameters, plant.budget)
            yield from self._pinned(field, lambda array: field.array(balls.each(prepare, array)))
            return
        convert = exactly(expressions, plant.parameters, plant.budget)
        pair, factors = self._data(lambda array: convert(balls.each(prepare, array)))
        yield derive(pair, self.chains, factors)

    def _data(self, convert: Callable[[Array], Array]) -> tuple[Pair, list[Factor]]:
        pair = self.form.pair(self.form.converted(self.form.model.symbols, convert))
        return pair, [group.factor(convert) for group in self.groups]

    def _pinned(self, field: Field, convert: Callable[[Array], Array]) -> Iterator[Derivation]:
        (A, C), factors = self._data(convert)
        names = self.form.unknowns()
        pattern = field.array(names)
        for place, value in self.pins.items():
            pattern[place] = convert(np.array([value], dtype=object))[0]
        fixed = linear.characteristic_polynomial(unobservable_part(A, C, self.chains)[0])
        wanted = polynomials.product([fixed, *(factor.polynomial for factor in factors)])
        how = PinnedEquations(pattern, linear.characteristic_polynomial(A - pattern @ C), wanted)
        equations = [field.element(difference).numerator for difference in how.actual - wanted]
        free = [(i, j) for j in range(len(C)) for i in range(len(A)) if (i, j) not in self.pins]
        indices = [field.generators.index(names[place]) for place in free]
        for solution in itertools.islice(solve_pinned(equations, indices, field), _MOST_SOLUTIONS):
            gain = pattern.copy()
            for place, index in zip(free, indices, strict=True):
                gain[place] = solution[index]
            yield Derivation((A, C), factors, how, gain)

    def safest_chains(self) -> Chains:
        """Let each output go first in turn, and take the chains whose rows lose rank in the fewest cases."""
        best, plant = (np.inf, self.chains), self.form.plant
        with contextlib.suppress(NotDerived):
            field = Field(self.form.entries(self.form.model.symbols), plant.parameters, plant.budget)
            A, C = self.form.pair(self.form.converted(self.form.model.symbols, field.array))
            options = [chains_by_priority(self.numbers, first) for first in range(min(len(C), _MOST_PRIORITIES))]
            for chains in dict.fromkeys(each for each in options if each.rank == self.chains.rank):
                minor = linear.determinant(chain_rows(A, C, chains.lengths)[:, list(chains.states)])
                cases = len(Zeros(field, []).cases([field.element(minor).numerator]))
                best = min(best, (cases, chains), key=lambda each: each[0])
        return best[1]
