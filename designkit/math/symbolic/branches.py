"""Expressions that follow different formulas in different regions of the parameters, such as k + abs(k).

An analytic function that is nonzero at one point is nonzero at almost all. A piecewise one is not, unless it is nonzero
on each of its branches there: then their product is analytic, and nonzero at that point.
"""

import itertools
from collections.abc import Mapping, Sequence

import sympy as sp

from designkit.core.parameters import Parameters
from designkit.core.piecewise import Piecewise

_MOST_SIGNS = 6

Signs = Mapping[sp.Expr, int]
"""For each absolute value and square root, the sign that it takes on one branch."""


def other_branches(expressions: Sequence[sp.Expr], parameters: Parameters) -> Sequence[Signs] | None:
    """Every choice of signs but the one that is written; None where the branches cannot be listed."""
    kinds = (sp.Abs, sp.Pow, sp.log, sp.asin, sp.acos, sp.atan)
    expressions = [each for each in expressions if not each.is_Rational]
    parts = {part for each in expressions for part in each.atoms(*kinds)}
    if any(each.has(Piecewise) for each in expressions):
        return None
    branching = [part for part in parts if part.args[0].free_symbols and _may_branch(part, parameters)]
    two_valued = [part for part in branching if part.func is sp.Abs or _is_square_root(part)]
    if any(not _is_affine(part.args[0]) for part in branching if part not in two_valued):
        return None
    keys = sorted({_key(part) for part in two_valued}, key=sp.default_sort_key)
    if len(keys) > _MOST_SIGNS:
        return None
    return [dict(zip(keys, signs, strict=True)) for signs in itertools.product((1, -1), repeat=len(keys))][1:]


def on_branch(expression: sp.Expr, signs: Signs) -> sp.Expr:
    if not expression.args:
        return expression
    rebuilt = expression.func(*(on_branch(part, signs) for part in expression.args))
    two_valued = expression.func is sp.Abs or _is_square_root(expression)
    return signs.get(_key(expression), 1) * rebuilt if two_valued else rebuilt


def _may_branch(part: sp.Expr, parameters: Parameters) -> bool:
    argument = parameters.signed(part.args[0])
    if part.func is sp.Abs:
        return not (argument.is_nonnegative or argument.is_nonpositive)
    if part.is_Pow or part.func is sp.log:
        return not (argument.is_positive or (part.is_Pow and part.exp.is_Integer))
    return not (part.func is sp.atan and argument.is_real)  # which SymPy grants only where no divisor can vanish


def _is_square_root(part: sp.Expr) -> bool:
    return bool(part.is_Pow and part.exp.is_Rational and part.exp.q == 2)


def _key(part: sp.Expr) -> sp.Expr:
    """All odd powers of one square root change sign together."""
    return sp.sqrt(part.base) if part.is_Pow else part


def _is_affine(argument: sp.Expr) -> bool:
    """Then the function is defined on one convex region, and is analytic throughout it."""
    polynomial = argument.as_poly(*argument.free_symbols)
    return polynomial is not None and polynomial.total_degree() <= 1
