"""exp(MT) in closed form, where the characteristic polynomial splits into factors of the first and second degree.

That covers triangular matrices, second-order ones, and blocks of either. Each factor has a projector P onto its modes,
and exp(MT) is the sum over the factors of

    exp(λT) Σ (M - λ)ᵏ Tᵏ/k! P                       for (s - λ)ᵐ, with k < m,
    exp(σT) (cos ωT + (M - σ) sin ωT / ω) P          for (s - σ)² + ω².

Where ω² is negative, two real exponentials stand for the cosine and the sine. Their hyperbolic forms would overflow.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.parameters import Parameters
from designkit.math.arithmetic import linear, polynomials
from designkit.math.arithmetic.field import Field, to_expression
from designkit.math.symbolic.inequalities import sign_part

_BUDGET = 40  # terms: more than that is no help to a reader


class ClosedForm(NamedTuple):
    """The `formula` holds where none of `nonzero` vanishes, and all of `positive` are positive."""

    formula: sp.Expr
    nonzero: tuple[sp.Expr, ...]
    positive: tuple[sp.Expr, ...]

    @property
    def conditions(self) -> tuple[sp.Expr, ...]:
        return *self.nonzero, *self.positive


class _Part(NamedTuple):
    """A matrix of ratios, times a function of the period that may need a `radicand` to be positive."""

    matrix: Array
    function: sp.Expr
    radicand: sp.Expr = sp.S.One


def closed_exponential(
    matrix: Array, period: sp.Expr, parameters: Parameters, height: int
) -> dict[tuple[int, int], ClosedForm]:
    """The entries of the first rows. Raises NotDerived."""
    field = Field(matrix.flat, parameters, _BUDGET)
    M = field.array(matrix)
    factors = polynomials.irreducible_factors(field.array(linear.characteristic_polynomial(M)))
    if any(len(factor) > 3 for factor, _ in factors):
        raise NotDerived("the characteristic polynomial has a factor of a degree above two")
    parts: list[_Part] = []
    for (factor, count), projector in zip(factors, _projectors(M, factors), strict=True):
        if len(factor) == 2:
            parts += _real_parts(M, projector, -factor[1], count, period)
        else:
            parts += _pair_parts(M, projector, factor, period, parameters)
    poles = {base for entry in matrix.flat for base in _divisors(entry)}
    return {index: _entry(parts, index, poles, parameters) for index in np.ndindex(height, len(M))}


def _projectors(M: Array, factors: list[tuple[Array, int]]) -> Iterator[Array]:
    """A factor's own power vanishes on its modes, and the product of the others on all the rest."""
    powers = [linear.power(_at(factor, M), count) for factor, count in factors]
    for index, own in enumerate(powers):
        others = linear.multiply(linear.identity(len(M)), *powers[:index], *powers[index + 1 :])
        yield linear.solve(others + own, others)


def _at(polynomial: Array, M: Array) -> Array:
    return linear.apply_polynomial(polynomial, M, linear.identity(len(M)))


def _real_parts(M: Array, projector: Array, root: object, count: int, period: sp.Expr) -> Iterator[_Part]:
    shifted, decay = M - linear.scaled(linear.identity(len(M)), root), sp.exp(to_expression(root) * period)
    for power in range(count):
        yield _Part(projector, decay * period**power / math.factorial(power))
        projector = linear.multiply(shifted, projector)


def _pair_parts(M: Array, projector: Array, factor: Array, period: sp.Expr, parameters: Parameters) -> list[_Part]:
    if not all(map(linear.is_zero, linear.multiply(_at(factor, M), projector).flat)):
        raise NotDerived("a repeated pair of modes drives itself")
    centre = -factor[1] / 2
    turned = linear.multiply(M - linear.scaled(linear.identity(len(M)), centre), projector)
    rate, square = to_expression(centre), to_expression(factor[2] - centre * centre)
    if parameters.signed(parameters.substitute(square)).is_nonpositive:
        root = _root(-square)
        slow, fast = sp.exp((rate + root) * period), sp.exp((rate - root) * period)
        return [_Part(projector, (slow + fast) / 2, -square), _Part(turned, (slow - fast) / (2 * root), -square)]
    root, decay = _root(square), sp.exp(rate * period)
    cosine, sine = decay * sp.cos(root * period), decay * sp.sin(root * period) / root
    return [_Part(projector, cosine, square), _Part(turned, sine, square)]


def _root(square: sp.Expr) -> sp.Expr:
    """Either root serves, so squares come out of it whatever their sign."""
    outside = sp.S.One
    for base, power in (each.as_base_exp() for each in sp.Mul.make_args(square) if not each.is_number):
        if power.is_Integer:
            outside *= base ** int(power / 2)
    return outside * sp.sqrt(square / outside**2)


def _entry(parts: list[_Part], index: tuple[int, ...], poles: set[sp.Expr], parameters: Parameters) -> ClosedForm:
    """Conditions that the declared signs settle are left out, as are the `poles` of the model itself."""
    terms = [(to_expression(part.matrix[index]), part) for part in parts if not linear.is_zero(part.matrix[index])]
    products = [size * part.function for size, part in terms]
    radicands = dict.fromkeys(sign_part(part.radicand, parameters) for _, part in terms)
    divisors = dict.fromkeys(base for size, _ in terms for base in _divisors(size) if base not in poles)
    return ClosedForm(
        _gathered(products),
        tuple(each for each in divisors if not parameters.signed(each).is_nonzero),
        tuple(each for each in radicands if not parameters.signed(each).is_positive),
    )


def _gathered(terms: list[sp.Expr]) -> sp.Expr:
    """The sum, with the factors that all terms have taken out."""
    shared = frozenset.intersection(*(frozenset(sp.Mul.make_args(term)) for term in terms)) if terms else ()
    common = sp.Mul(*shared)
    return common * sp.Add(*(term / common for term in terms))


def _divisors(expression: sp.Expr) -> list[sp.Expr]:
    powers = (each for each in sp.preorder_traversal(expression) if each.is_Pow)
    return [each.base for each in powers if each.exp.is_negative and each.base.free_symbols]
