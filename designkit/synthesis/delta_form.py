"""A discrete gain's formula in Φ - I and z - 1, which keeps its digits however fast the sampling is.

A gain that gives Φ - LC the poles z gives (Φ - I) - LC the poles z - 1. So the same placement is derived again for that
pair, with symbols for small quantities in place of numbers near 1. A number that is nearer to 0, as for a stiff mode,
stays as it is.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.design import poles
from designkit.design.outcome import DeltaFormula
from designkit.math.arithmetic import balls, linear, taylor
from designkit.math.arithmetic.field import to_expressions
from designkit.math.symbolic.chain_gain import Factor
from designkit.math.symbolic.chains import Pair
from designkit.model.linear_system import LinearSystem
from designkit.model.sampling import DesignModel
from designkit.synthesis.closed_form import Problem

Helpers = dict[sp.Symbol, tuple[str, sp.Expr]]


def delta_formula(problem: Problem, value: Array) -> DeltaFormula | None:
    """The one whose value is the design's own; None past the budget."""
    helpers: Helpers = {}
    model = problem.form.model
    system = model.symbols.map(lambda matrix: rewritten(matrix, model, helpers))
    groups = [_less_one(group, model, helpers) for group in problem.groups]
    with contextlib.suppress(NotDerived):
        for derivation in _Shifted(problem.form, problem.chains, groups, problem.pins, system).in_symbols(False):
            found = _trimmed(to_expressions(derivation.gain), helpers)
            with contextlib.suppress(balls.NotReal, ZeroDivisionError):
                at_values = balls.rounded(lambda: evaluate(found, model, model.point, model.numbers()))  # noqa: B023
                if np.allclose(at_values, value, rtol=1e-9, atol=0):
                    return found
    return None


def as_delta_formula(formula: Array, model: DesignModel) -> DeltaFormula:
    """Any formula, with no new derivation. It may cancel as much as it did."""
    helpers: Helpers = {}
    return _trimmed(rewritten(formula, model, helpers), helpers)


def rewritten(matrix: Array, model: DesignModel, helpers: Helpers) -> Array:
    diagonal = {
        symbol: 1 + symbol if abs(model.floats.A[i, i]) > 0.5 else _helper("diagonal", sp.Integer(i), helpers)
        for symbol, (i, j) in model.entry_symbols.items()
        if i == j
    }

    def one(entry: sp.Expr) -> sp.Expr:
        real = [each for each in entry.atoms(sp.exp) if not each.has(sp.I)]
        return entry.xreplace(diagonal | {each: _exponential(each.args[0], model, helpers) for each in real})

    return balls.each(one, matrix)


def _exponential(argument: sp.Expr, model: DesignModel, helpers: Helpers) -> sp.Expr:
    value = complex(argument.xreplace(model.point))
    return sp.exp(argument) if value.real < -0.7 else 1 + _helper("expm1", argument, helpers)


def _helper(kind: str, argument: sp.Expr, helpers: Helpers) -> sp.Expr:
    if argument == 0 and kind != "diagonal":
        return sp.S.Zero
    symbol = next((s for s, each in helpers.items() if each == (kind, argument)), sp.Dummy(f"{kind}{len(helpers)}"))
    helpers[symbol] = kind, argument
    return symbol


def _trimmed(matrix: Array, helpers: Helpers) -> DeltaFormula:
    used = set().union(*(entry.free_symbols for entry in matrix.flat))
    return DeltaFormula(matrix, {symbol: each for symbol, each in helpers.items() if symbol in used})


def _less_one(group: poles.Group, model: DesignModel, helpers: Helpers) -> poles.Group:
    (_, *polynomial), block = (
        rewritten(np.array(each, dtype=object), model, helpers) for each in (group.polynomial, group.block)
    )
    if len(group.roots) == 1:
        return poles.Group(group.roots, (sp.S.One, polynomial[0] + 1))
    centre, square = block[0] - 1, block[1] * block[2]
    if group.exponent:
        size, turn = _exponential(group.exponent[0], model, helpers), _helper("versine", group.exponent[1], helpers)
        centre, square = size * (1 - turn) - 1, size**2 * turn * (2 - turn)
    sides = (block[1], block[2]) if block[1] == block[2] else (sp.S.One, square)
    return poles.Group(group.roots, (sp.S.One, -2 * centre, centre**2 + square), (centre, *sides))


@dataclass(frozen=True)
class _Shifted(Problem):
    system: LinearSystem

    @property
    def expressions(self) -> list[sp.Expr]:
        return [*self.form.entries(self.system), *poles.expressions(self.groups), *self.pins.values()]

    def _data(self, convert: Callable[[Array], Array]) -> tuple[Pair, list[Factor]]:
        A, C = self.form.pair(self.form.converted(self.system, convert))
        return (A - linear.identity(len(A)), C), [group.factor(convert) for group in self.groups]


def evaluate(formula: DeltaFormula, model: DesignModel, point: balls.Point, system: LinearSystem) -> Array:
    """In any arithmetic, given the model there. At a point with a roundoff, the model's entries may be off by more."""
    roundoff = getattr(point, "roundoff", 0.0)
    at = balls.MovingPoint(point, roundoff)
    held = np.hstack([system.A - linear.identity(len(system.A)), system.B, system.G])
    known = {symbol: held[place] for symbol, place in model.entry_symbols.items()}
    for symbol, (kind, argument) in formula.helpers.items():
        if kind == "diagonal":
            known[symbol] = system.A[int(argument), int(argument)]
        elif kind == "expm1":
            known[symbol] = linear.exponential(np.array([[at.value(argument)]], dtype=object))[0, 0] - 1
        else:
            known[symbol] = 1 - linear.exponential(np.array([[0, 1], [-at.value(argument), 0]], dtype=object))[0, 0]
    at |= {symbol: taylor.widened(each, 32 * roundoff) for symbol, each in known.items()}
    return balls.evaluate_array(formula.matrix, at)
