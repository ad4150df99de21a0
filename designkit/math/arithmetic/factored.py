"""A polynomial in several variables, factored and written in SymPy as a person would write it."""

import functools
from collections.abc import Sequence

import sympy as sp
from flint import fmpq_mpoly_ctx, fmpz, fmpz_mpoly, fmpz_mpoly_ctx

_LARGEST_FACTORED = 300
_GROUPED_TERMS = range(5, 150)
_WORTH_GROUPING = 0.6  # the share of the letters that may remain
_Terms = tuple[tuple[tuple[int, ...], fmpz], ...]


def factorise(polynomial: fmpz_mpoly) -> tuple[int, list[tuple[fmpz_mpoly, int]]]:
    """The constant and the irreducible factors, with their multiplicities.

    By way of the rationals, since python-flint overflows as it sorts integer factors with large coefficients.
    """
    constant, factors = _factors(polynomial.context(), tuple(polynomial.terms()))
    return constant, list(factors)


@functools.lru_cache(maxsize=4096)  # a sweep, a schedule and a recheck each derive the same formula again
def _factors(ring: fmpz_mpoly_ctx, terms: _Terms) -> tuple[int, list[tuple[fmpz_mpoly, int]]]:
    constant, factors = fmpq_mpoly_ctx.get(ring.names(), ring.ordering()).from_dict(dict(terms)).factor()
    return int(constant), [(ring.from_dict({k: c.p for k, c in factor.terms()}), int(n)) for factor, n in factors]


def expanded(polynomial: fmpz_mpoly, generators: Sequence[sp.Expr]) -> sp.Expr:
    """Powers of different symbols have nothing to simplify, so their terms are built in SymPy's own order at once.

    Left to SymPy, sorting them takes far longer than all of the algebra.
    """
    power = functools.cache(lambda k, n: generators[k] ** n)
    terms = [
        ([sp.Integer(coefficient)] if coefficient != 1 else [])
        + [power(k, int(n)) for k, n in enumerate(exponents) if n]
        for exponents, coefficient in polynomial.terms()
    ]
    if not all(generator.is_Symbol for generator in generators):
        return sp.Add(*(sp.Mul(*factors) for factors in terms))
    distinct = sorted({factor for factors in terms for factor in factors}, key=functools.cmp_to_key(sp.Basic.compare))
    rank = {factor: index for index, factor in enumerate(distinct)}
    ranked = sorted((sorted(map(rank.__getitem__, factors)) for factors in terms), key=lambda each: (len(each), each))
    products = [sp.Mul._from_args(tuple(distinct[index] for index in each), is_commutative=True) for each in ranked]
    return sp.Add._from_args(tuple(products), is_commutative=True)


def factored(polynomial: fmpz_mpoly, generators: Sequence[sp.Expr]) -> tuple[sp.Integer, sp.Expr]:
    """The constant, and the product of the irreducible factors. A long polynomial stays whole."""
    number, factors = factorise(polynomial) if len(polynomial) <= _LARGEST_FACTORED else (1, [(polynomial, 1)])
    return sp.Integer(number), sp.Mul(*(grouped(factor, generators) ** n for factor, n in factors))


def grouped(polynomial: fmpz_mpoly, generators: Sequence[sp.Expr]) -> sp.Expr:
    """Collected by the powers of one variable, each group factored, where that is much shorter than expanded."""
    if len(polynomial) not in _GROUPED_TERMS:
        return expanded(polynomial, generators)
    splits = [_groups(polynomial, variable) for variable, degree in enumerate(polynomial.degrees()) if degree > 0]
    letters, groups = min(
        ((sum(_letters(factor) for group in split for factor, _ in factorise(group)[1]), split) for split in splits),
        key=lambda each: each[0],
    )
    if len(groups) == 1 or letters > _WORTH_GROUPING * _letters(polynomial):
        return expanded(polynomial, generators)
    return sp.Add(*(sp.Mul(*factored(group, generators)) for group in groups))


def _groups(polynomial: fmpz_mpoly, variable: int) -> list[fmpz_mpoly]:
    by_power: dict[int, dict[tuple[int, ...], int]] = {}
    for powers, coefficient in polynomial.terms():
        by_power.setdefault(powers[variable], {})[powers] = coefficient
    return [polynomial.context().from_dict(terms) for terms in by_power.values()]


def _letters(polynomial: fmpz_mpoly) -> int:
    return sum(power > 0 for powers in polynomial.monoms() for power in powers)
