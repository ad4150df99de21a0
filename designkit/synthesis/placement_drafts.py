"""Pole placement derived again in terms of names, to find a formula that is shorter to print.

The drafts differ in what gets a name before the algebra starts: nothing, the sums within the matrices' entries, or the
entries whole; and the coefficients of the plant's polynomial and of the wanted one, or not.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.formatting import text
from designkit.design import poles
from designkit.math.arithmetic import balls, linear, polynomials
from designkit.math.arithmetic.field import Field, Ratio
from designkit.math.symbolic.chains import Pair, observable_part
from designkit.math.symbolic.matching import match_coefficients
from designkit.model.formulas.back_substitution import solve_in_turn
from designkit.model.formulas.glossary import NUMBERED, Glossary
from designkit.model.formulas.worksheet import Draft, Worksheet
from designkit.model.linear_system import LinearSystem
from designkit.synthesis.closed_form import Problem, derive

_LARGEST = 9  # states


def placement_drafts(problem: Problem, sheet: Worksheet) -> Iterator[Draft]:
    if problem.pins or not problem.chains.outputs or len(problem.form.rows) > _LARGEST:
        return
    groups = _prepared_groups(problem, sheet)
    single = len(problem.chains.outputs) == 1
    wanted = _wanted_coefficients(problem, sheet) if single else []
    for system in _systems(problem, sheet):
        for named in (False, True) if single else ():
            with contextlib.suppress(NotDerived, ZeroDivisionError):
                yield _matched(problem, system, wanted, named, sheet)
        if not single or problem.form.model.discrete:
            with contextlib.suppress(NotDerived, ZeroDivisionError):
                yield _explicit(problem, system, groups, sheet)


def _prepared_groups(problem: Problem, sheet: Worksheet) -> list[poles.Group]:
    """The poles' own symbols lead each sum."""
    expressions, model = poles.expressions(problem.groups), sheet.model
    own = set().union(*(each.free_symbols for each in expressions))
    sheet.glossary.leading |= own.difference(*(each.free_symbols for each in model.expressions))
    written = iter(sheet.prepared(expressions))
    return [
        poles.Group(each.roots, *(tuple(next(written) for _ in part) for part in (each.polynomial, each.block)))
        for each in problem.groups
    ]


def _wanted_coefficients(problem: Problem, sheet: Worksheet) -> list[sp.Expr]:
    """A name for each. A pattern's radicals and long decimals make one constant for each power of its frequency."""
    glossary, expressions = sheet.glossary, poles.expressions(problem.groups)
    field = glossary.field(expressions)
    product = polynomials.product(group.factor(field.array).polynomial for group in problem.groups)
    coefficients = sheet.prepared(_with_whole_constants(field.element(each).expression()) for each in product[1:])
    written = (glossary.without_long_numbers(glossary.grouped(each)) for each in coefficients)
    return [each if each.is_Rational else glossary.name(each, f"p{k}") for k, each in enumerate(written, start=1)]


def _with_whole_constants(coefficient: sp.Expr) -> sp.Expr:
    if all(each.is_Rational or not each.is_number for each in sp.preorder_traversal(coefficient)):
        return coefficient
    by_rest: dict[sp.Expr, sp.Expr] = {}
    for term in sp.Add.make_args(sp.expand(coefficient, power_exp=False, power_base=False, log=False)):
        size, rest = term.as_independent(*coefficient.free_symbols, as_Add=False) if term.free_symbols else (term, 1)
        by_rest[rest] = by_rest.get(rest, sp.S.Zero) + size
    return sp.Add(*(sp.Mul(size, rest) for rest, size in by_rest.items()))


def _systems(problem: Problem, sheet: Worksheet) -> Iterator[LinearSystem]:
    """With ever more names."""
    glossary, system = sheet.glossary, sheet.model.symbols
    entries = list(dict.fromkeys(problem.form.entries(system)))
    plain = sheet.prepared(entries)
    sums = [glossary.with_named_sums(glossary.factored(each)) for each in plain]
    whole = [_named_entry(each, glossary) for each in sums]
    divided = any(sp.denom(each).has(sp.Add) for each in plain)  # the algebra is then long, and never pays
    for level in dict.fromkeys(map(tuple, (sums, whole) if divided else (plain, sums, whole))):
        written = dict(zip(entries, level, strict=True))
        yield problem.form.converted(system, lambda matrix: balls.each(written.__getitem__, matrix))  # noqa: B023


def _named_entry(entry: sp.Expr, glossary: Glossary) -> sp.Expr:
    number, rest = entry.as_coeff_Mul()
    if text.has_long_number(number):
        number, rest = sp.sign(number), abs(number) * rest
    simple = len(rest.free_symbols) < 2 and not text.has_long_number(rest)
    return entry if simple else number * glossary.name(rest, f"a{NUMBERED}", keep=rest.is_number)


def _pair(problem: Problem, system: LinearSystem, field: Field) -> Pair:
    A, C = problem.form.pair(problem.form.converted(system, field.array))
    return field.array(A), field.array(C)


def _explicit(problem: Problem, system: LinearSystem, groups: list[poles.Group], sheet: Worksheet) -> Draft:
    field = sheet.glossary.field([*problem.form.entries(system), *poles.expressions(groups)])
    gain = derive(_pair(problem, system, field), problem.chains, [each.factor(field.array) for each in groups]).gain
    return dict(zip(sheet.results.flat, map(sheet.glossary.reduced, field.array(gain).flat), strict=True))


def _matched(problem: Problem, system: LinearSystem, wanted: Sequence[sp.Expr], named: bool, sheet: Worksheet) -> Draft:
    """The matching equations, solved in turn. If `named`, the plant's coefficients and long right sides are symbols."""
    glossary, chains, powers = sheet.glossary, problem.chains, range(1, problem.chains.rank + 1)
    unknowns = sheet.results[list(chains.states), chains.outputs[0]]
    own, sides = [sp.Dummy(f"d{k}") for k in powers], [sp.Dummy(f"q{NUMBERED}") for _ in powers]
    field = glossary.field([*problem.form.entries(system), *wanted, *unknowns, *own, *sides])
    found: Draft = {}

    def abridged(name: sp.Symbol, value: Ratio) -> Ratio:
        if not named or len(value.numerator) < 2:
            return value
        found[name] = value
        return field.element(name)

    def never_zero(pivot: Ratio) -> bool:
        return len(pivot.numerator) == 1 and glossary.is_never_zero(field.element(pivot.numerator).expression())

    A, C = observable_part(*_pair(problem, system, field), chains)
    plant: Array = field.array(linear.characteristic_polynomial(A))
    plant[1:] = list(map(abridged, own, map(glossary.reduced, plant[1:])))
    weights = field.array(match_coefficients(A, C[chains.outputs], np.array(wanted), plant).weights)
    right = field.array(np.array(wanted, dtype=object)) - plant[1:]
    solved = solve_in_turn(
        weights, right, list(field.array(unknowns)), never_zero, lambda k, each: abridged(sides[k], each)
    )
    return found | {unknowns[index]: glossary.reduced(each) for index, each in solved.items()}
