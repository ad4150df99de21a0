"""The one walk of an expression, which each arithmetic uses to evaluate it."""

from collections.abc import Callable
from typing import TypeVar

import sympy as sp

from designkit.core.piecewise import Choice

Number = TypeVar("Number")


def walk(
    expression: sp.Expr,
    arithmetic: Callable[[sp.Expr, list[Number]], Number],
    known: dict[sp.Expr, Number],
    is_positive: Callable[[Number], bool | None] | None = None,
) -> Number:
    """The expression's value in an arithmetic, which gives a part's value from the values of its arguments.

    `known` may start with the symbols' values, and gains every part that is computed, so none is computed twice. Where
    `is_positive` settles a `Choice`, the branch that is not taken is never visited.
    """
    if expression in known:
        return known[expression]
    if is_positive and isinstance(expression, Choice):
        taken = is_positive(walk(expression.args[0], arithmetic, known, is_positive))
        if taken is not None:
            known[expression] = walk(expression.args[1 if taken else 2], arithmetic, known, is_positive)
            return known[expression]
    arguments = [walk(part, arithmetic, known, is_positive) for part in expression.args]
    known[expression] = arithmetic(expression, arguments)
    return known[expression]
