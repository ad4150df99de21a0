"""Monic polynomials in one variable, as arrays of coefficients from the highest power down."""

import functools
from collections.abc import Iterable

import numpy as np
from flint import fmpq, fmpq_poly, fmpz_mpoly

from designkit.core.aliases import Array
from designkit.math.arithmetic.balls import is_exact
from designkit.math.arithmetic.field import Field, Ratio
from designkit.math.arithmetic.linear import convolve, is_zero, scaled


def product(polynomials: Iterable[Array]) -> Array:
    return functools.reduce(convolve, polynomials, np.array([fmpq(1)], dtype=object))


def irreducible_factors(polynomial: Array) -> list[tuple[Array, int]]:
    """The monic factors of a polynomial with rational or symbolic coefficients, with their multiplicities."""
    if is_exact(polynomial):
        factors = [(factor.coeffs()[::-1], n) for factor, n in fmpq_poly(list(polynomial[::-1])).factor()[1]]
    else:
        field = next(entry.field for entry in polynomial if isinstance(entry, Ratio))
        whole = functools.reduce(lambda total, entry: total * field.spare + entry, polynomial, field.element(0))
        factors = [(_coefficients(factor, field), n) for factor, n in field.factors(whole.numerator)[1]]
    return [(scaled(np.array(c, dtype=object), fmpq(1) / c[0]), int(n)) for c, n in factors if len(c) > 1]


def _coefficients(polynomial: fmpz_mpoly, field: Field) -> list[Ratio]:
    return [field.element(coefficient) for coefficient in coefficients_in(polynomial, len(field.generators) - 1)]


def coefficients_in(polynomial: fmpz_mpoly, variable: int) -> list[fmpz_mpoly]:
    """The coefficients of a polynomial in several variables, seen as one in the variable with this index."""
    by_power: list[dict[tuple[int, ...], int]] = [{} for _ in range(polynomial.degrees()[variable] + 1)]
    for powers, coefficient in polynomial.terms():
        by_power[powers[variable]][(*powers[:variable], 0, *powers[variable + 1 :])] = coefficient
    return [polynomial.context().from_dict(terms) for terms in reversed(by_power)]


def is_mirrored(polynomial: Array, discrete: bool) -> bool:
    """Whether the roots are symmetric about the stability boundary, so that they cannot all be stable.

    An irreducible real polynomial with a root on the boundary shares that root with its own mirror image, and so
    equals it. Hence an irreducible polynomial that is not mirrored has no root on the boundary.
    """
    if not discrete:
        return all(is_zero(coefficient) for coefficient in polynomial[1::2])
    return any(all(map(is_zero, polynomial - scaled(polynomial[::-1], sign))) for sign in (1, -1))
