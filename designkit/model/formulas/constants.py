"""Irrational constants as decimals, so that a formula made with a pole pattern reads as in a textbook."""

from collections.abc import Iterable

import sympy as sp

from designkit.core.formatting import notation, text
from designkit.model.formulas.glossary import letters

_DIGITS = 50
_VANISHED = 1e-40  # what is left of a coefficient whose constants cancel
_LONGEST_EXPANDED = 1500  # letters


def are_unwieldy(expressions: Iterable[sp.Expr]) -> bool:
    """Whether they hold a root of a sum of numbers, or a sine or cosine of a multiple of π."""
    constants = (part for expression in expressions for part in _constants(expression))
    return any(part.base.has(sp.Add) if part.is_Pow else part.has(sp.pi) for part in constants)


def with_rounded_constants(expression: sp.Expr) -> sp.Expr:
    """For display: the terms that differ only in their constants become one, with a decimal coefficient."""
    if text.is_long(expression) or not (constants := _constants(expression)):
        return expression
    if sp.denom(expression).has(sp.Add) and (expression.is_Mul or expression.is_Pow):
        return expression.func(*map(with_rounded_constants, expression.args))
    rounded = expression.xreplace({part: part.evalf(_DIGITS) for part in constants})
    if letters(expression) <= _LONGEST_EXPANDED:
        rounded = sp.expand(rounded, power_exp=False, power_base=False, log=False)
    decimals = {
        number: notation.decimal(float(number) if abs(number) > _VANISHED else 0.0)
        for number in rounded.atoms(sp.Float)
    }
    return rounded.xreplace(decimals)


def _constants(expression: sp.Expr) -> set[sp.Expr]:
    return {part for part in expression.atoms(sp.Pow, sp.sin, sp.cos) if part.is_number}
