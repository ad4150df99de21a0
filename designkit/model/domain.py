"""Where a model is defined. Algebra cancels divisors, as in m x' = -m x, so those that were written are kept."""

import contextlib
from collections.abc import Iterable, Mapping

import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.exact import partial_parts
from designkit.core.parameters import Parameters
from designkit.math.arithmetic import linear
from designkit.math.arithmetic.field import computed_exactly
from designkit.math.symbolic.expressions import substituted


def inverse_determinant(matrix: Array, parameters: Parameters, budget: int) -> sp.Expr:
    """1/det in factors, which is finite exactly where the matrix is invertible; 1 for a matrix of numbers."""
    if not parameters.used_in(matrix.flat):
        return sp.S.One
    return 1 / sp.Mul(*computed_exactly(parameters, budget, linear.determinant_factors, matrix))


def cancelled_parts(written: Iterable[sp.Expr], entries: Iterable[sp.Expr]) -> tuple[sp.Expr, ...]:
    """The divisions, roots and logarithms that were written, and that the entries no longer show."""
    needed = _conditions(written)
    return tuple(sorted(needed - _conditions(entries), key=sp.default_sort_key)) if needed else ()


def defined_parts(parts: Iterable[sp.Expr], replacements: Mapping[sp.Expr, sp.Expr]) -> tuple[sp.Expr, ...]:
    """The parts after a substitution, without those that it alone leaves undefined, as v = 0 does in v^3/v."""
    found: list[sp.Expr] = []
    for part in parts:
        with contextlib.suppress(InputError):
            found += substituted([part], replacements)
    return tuple(found)


def _conditions(expressions: Iterable[sp.Expr]) -> set[sp.Expr]:
    """Every whole power of a divisor asks the same of it."""
    parts = {part for each in expressions if not each.is_Rational for part in partial_parts(each)}
    return {1 / part.base if part.is_Pow and part.exp.is_Integer else part for part in parts}
