"""Pole placement with some entries of the gain pinned, by solving the matching equations for the others.

With several outputs the equations are polynomial. They are solved by elimination, which finds the solutions that
are rational in the data. It is a search with limits: finding nothing does not prove that there is no solution.
"""

import functools
import itertools
import random
from collections.abc import Iterator, Sequence
from typing import Any

from flint import fmpq, fmpq_mat, fmpz_mpoly

from designkit.math.arithmetic.field import Field, Ratio
from designkit.math.arithmetic.polynomials import coefficients_in

Solution = dict[int, Ratio]
_MOST_CHOICES = 300


def solve_pinned(equations: Sequence[fmpz_mpoly], unknowns: Sequence[int], field: Field) -> Iterator[Solution]:
    """Solutions for the generators with these indices, as many of them zero as the equations allow.

    The earliest unknowns are solved for. The surplus ones are set to 0, or to 1 where zeros admit no solution.
    """
    equations = [equation for equation in equations if not field.vanishes(equation)]
    needed = _jacobian_rank(equations, unknowns, {}, field)
    for surplus_value in (0, 1):
        for chosen in itertools.islice(itertools.combinations(unknowns, needed), _MOST_CHOICES):
            fixed = {unknown: surplus_value for unknown in unknowns if unknown not in chosen}
            if _jacobian_rank(equations, chosen, fixed, field) == needed:
                remaining = [equation.subs(fixed) if fixed else equation for equation in equations]
                for solution in _eliminate(remaining, list(chosen), field):
                    yield solution | {unknown: field.element(value) for unknown, value in fixed.items()}


def _jacobian_rank(equations: list[fmpz_mpoly], unknowns: Sequence[int], fixed: dict[int, int], field: Field) -> int:
    generator = random.Random(0)
    point = [fixed.get(index, generator.randrange(2, 10**9)) for index in range(len(field.generators))]
    field.spend(len(unknowns) * sum(map(len, equations)))
    entries = [fmpq(equation.derivative(unknown)(*point)) for equation in equations for unknown in unknowns]
    return fmpq_mat(len(equations), len(unknowns), entries).rank()


def _eliminate(equations: list[fmpz_mpoly], unknowns: list[int], field: Field) -> Iterator[Solution]:
    equations = [equation for equation in equations if not field.vanishes(equation)]
    if not equations:
        yield {unknown: field.element(0) for unknown in unknowns}
        return
    options = [_linear_factors(equation, unknowns, field) for equation in equations]
    if not all(_involves(equation, unknowns) for equation in equations) or not any(options):
        return
    # Prefer an equation that gives an unknown without dividing by another.
    for _, unknown, value in min(filter(None, options), key=lambda option: max(each[0] for each in option)):
        rest = [other for other in unknowns if other != unknown]
        reduced = [_substitute(equation, {unknown: value}, field).numerator for equation in equations]
        for solution in _eliminate(reduced, rest, field):
            divisor = _substitute(value.denominator, solution, field)
            if not divisor.is_zero():
                yield solution | {unknown: _substitute(value.numerator, solution, field) / divisor}


def _linear_factors(equation: fmpz_mpoly, unknowns: list[int], field: Field) -> list[tuple[Any, int, Ratio]]:
    """For each factor that is linear in some unknown: a cost, that unknown, and the value that it must take."""
    found = []
    for factor, _ in field.factors(equation)[1]:
        choices = []
        for unknown in unknowns:
            if factor.degrees()[unknown] == 1:
                slope, offset = coefficients_in(factor, unknown)
                if not field.vanishes(slope):
                    cost = (_involves(slope, unknowns), len(slope), len(offset))
                    choices.append((cost, unknown, Ratio(field, -offset, slope)))
        found += sorted(choices, key=lambda choice: choice[0])[:1]
    return found


def _involves(polynomial: fmpz_mpoly, unknowns: list[int]) -> bool:
    return any(polynomial.degrees()[unknown] > 0 for unknown in unknowns)


def _substitute(polynomial: fmpz_mpoly, values: Solution, field: Field) -> Ratio:
    unknown = next((unknown for unknown in values if polynomial.degrees()[unknown] > 0), None)
    if unknown is None:
        return field.element(polynomial)
    coefficients = (_substitute(each, values, field) for each in coefficients_in(polynomial, unknown))
    return functools.reduce(lambda total, coefficient: total * values[unknown] + coefficient, coefficients)
