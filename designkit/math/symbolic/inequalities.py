"""Stability of a polynomial as strict inequalities in its coefficients."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp
from flint import fmpq

from designkit.core.aliases import Array
from designkit.core.parameters import Parameters
from designkit.math.arithmetic import linear
from designkit.math.arithmetic.field import to_expression


def routh_hurwitz(polynomial: Array) -> list[Any]:
    """Liénard and Chipart's form: every coefficient, and every second Hurwitz determinant from order n - 1 down."""
    degree = len(polynomial) - 1
    hurwitz = _table(polynomial, degree, lambda i, j: 2 * j - i + 1)
    return [*polynomial[1:], *(linear.determinant(hurwitz[:k, :k]) for k in reversed(range(degree - 1, 1, -2)))]


def jury(polynomial: Array) -> list[Any]:
    """Jury's form with inners: p(1), (-1)^n p(-1), and the central minors of X + Y and X - Y."""
    degree = len(polynomial) - 1
    size = degree - 1
    X = _table(polynomial, size, lambda i, j: j - i)
    Y = _table(polynomial, size, lambda i, j: 2 * size - i - j)
    inners = [slice(k, size - k) for k in reversed(range((size + 1) // 2))]
    at_one, at_minus_one = sum(polynomial), sum(polynomial[::2]) - sum(polynomial[1::2])
    return [at_one, at_minus_one, *(linear.determinant(M[k, k]) for k in inners for M in (X - Y, X + Y))]


def _table(polynomial: Array, size: int, index: Callable[[int, int], int]) -> Array:
    table = linear.zeros(size, size)
    for i, j in np.ndindex(size, size):
        table[i, j] = polynomial[index(i, j)] if 0 <= index(i, j) < len(polynomial) else fmpq(0)
    return table


def stability_conditions(polynomial: Array, discrete: bool, parameters: Parameters) -> list[sp.Expr]:
    """Expressions that are all positive exactly when every root is stable.

    Factors and whole conditions that the declared signs settle are left out. A single -1 means "never".
    """
    conditions = []
    for quantity in (jury if discrete else routh_hurwitz)(polynomial):
        condition = sign_part(to_expression(quantity), parameters)
        positive = parameters.signed(condition).is_positive
        if positive is False or -condition in conditions:
            return [sp.S.NegativeOne]
        if positive is None and condition not in conditions:
            conditions.append(condition)
    return conditions


def sign_part(product: sp.Expr, parameters: Parameters) -> sp.Expr:
    """The factors that decide the sign wherever the product is defined, with none left below the line."""
    kept = []
    for factor in sp.Mul.make_args(product):
        base, exponent = factor.as_base_exp()
        factor = base ** (exponent % 2) if exponent.is_Integer and exponent < 0 else factor
        signed = parameters.signed(factor)
        kept.append(1 if signed.is_positive else -1 if signed.is_negative else factor)
    return sp.Mul(*kept)
