"""A design's Riccati problem in its parameters, without their values."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import sympy as sp
from flint import fmpq

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.parameters import Parameter
from designkit.design.forms import Current
from designkit.math.arithmetic import linear
from designkit.math.arithmetic.field import Field
from designkit.math.numeric.riccati import Riccati
from designkit.model.descriptor import identity
from designkit.synthesis.optimal import Optimal

_SHARE_BESIDE_NUMBERS = 20  # where the numbers are there anyway, a longer formula is not worth the wait
Rows = tuple[tuple[sp.Expr, ...], ...]


class Statement(NamedTuple):
    """All that a closed form depends on, so that it can be looked up. `matrices` holds A, C, G, Q, R and N."""

    matrices: tuple[Rows, ...]
    abbreviations: tuple[tuple[sp.Symbol, sp.Expr], ...]  # for those of the plant's entries that hold sums
    integrated: tuple[Rows, sp.Expr] | None  # the continuous A and the sample time, where Q is a density
    every: int
    discrete: bool
    current: bool
    singular: bool  # whether R may be
    parameters: tuple[Parameter, ...]
    budget: int

    @classmethod
    def of(cls, optimal: Optimal) -> "Statement":
        form, weights, model, plant = optimal.form, optimal.weights, optimal.form.model, optimal.form.plant
        A, C = optimal.pair(model.symbols)
        G = optimal.inlet(plant.system if weights.density else model.symbols)
        G = identity(len(A)) if G is None else G
        entries = [*A.flat, *C.flat, *G.flat, *(plant.system.A.flat if weights.density else ())]
        long = dict.fromkeys(entry for entry in entries if entry.free_symbols and entry.has(sp.Add))
        names = {entry: plant.parameters.fresh(f"e_{k}") for k, entry in enumerate(long, start=1)}
        return cls(
            (
                *(_rows(each, names) for each in (A, C, G)),
                *(_rows(each, {}) for each in (weights.Q, weights.R, weights.N)),
            ),
            tuple((symbol, entry) for entry, symbol in names.items()),
            (_rows(plant.system.A, names), model.period) if weights.density else None,
            form.every,
            model.discrete,
            isinstance(form, Current),
            model.discrete and form.letter == "L",
            tuple(Parameter(each.symbol, sign=each.sign) for each in plant.parameters.values()),
            max(1, plant.budget // (1 if optimal.missing else _SHARE_BESIDE_NUMBERS)),
        )

    @property
    def order(self) -> int:
        return len(self.matrices[0])

    @property
    def arrays(self) -> list[Array]:
        return [np.array(rows, dtype=object) for rows in self.matrices]

    @property
    def expressions(self) -> list[sp.Expr]:
        rates, period = self.integrated or ((), sp.S.One)
        return [period, *(entry for row in itertools.chain(rates, *self.matrices) for entry in row)]

    def problem(self, field: Field) -> Riccati:
        """From one measurement to the next. Raises NotDerived."""
        A, C, G, Q, R, N = map(field.array, self.arrays)
        Q, N = linear.multiply(G, Q, G.T), linear.multiply(G, N)
        if self.integrated:
            rates, period = field.array(np.array(self.integrated[0], dtype=object)), field.element(self.integrated[1])
            Q = _integrated(rates, A, Q, period)
        gathered = Q
        for _ in range(self.every - 1):
            gathered = linear.multiply(A, gathered, A.T) + Q
        return Riccati(linear.power(A, self.every), C, gathered, R, N)


def _rows(matrix: Array, names: Mapping[sp.Expr, sp.Symbol]) -> Rows:
    return tuple(tuple(names.get(entry, entry) for entry in row) for row in matrix)


def _integrated(A: Array, flow: Array, density: Array, period: object) -> Array:
    """X = ∫ exp(At) W exp(Aᵀt) dt: by its series where that ends, and otherwise from A X + X Aᵀ = Φ W Φᵀ - W."""
    size = len(A)
    if all(map(linear.is_zero, linear.power(A, size).flat)):
        terms = [linear.scaled(density, period)]
        for _ in range(2 * size - 2):
            terms.append(linear.scaled(linear.multiply(A, terms[-1]) + linear.multiply(terms[-1], A.T), period))
        return np.asarray(sum(linear.scaled(term, fmpq(1, math.factorial(k + 1))) for k, term in enumerate(terms)))
    unit, change = linear.identity(size), linear.multiply(flow, density, flow.T) - density
    try:
        return linear.solve(np.kron(A, unit) + np.kron(unit, A), change.reshape(-1, 1)).reshape(size, size)
    except ZeroDivisionError:
        raise NotDerived("the integral of the noise over a sample was not found in symbols") from None
