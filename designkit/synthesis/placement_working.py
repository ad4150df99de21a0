"""Pole placement as steps of a derivation, written from the same objects that gave the gain."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.findings import Step, equation, step
from designkit.core.formatting import notation, text
from designkit.core.formatting.notation import latex
from designkit.design import poles
from designkit.design.forms import Form
from designkit.design.working import determinant
from designkit.math.arithmetic import balls
from designkit.math.arithmetic.field import to_expressions
from designkit.math.symbolic.chain_gain import ChainGain
from designkit.math.symbolic.matching import Matching, match_coefficients
from designkit.model.formulas.constants import are_unwieldy, with_rounded_constants
from designkit.model.formulas.named_plant import named_model, named_plant
from designkit.model.formulas.short_form import ShortForm
from designkit.model.formulas.shortest import short_form
from designkit.model.formulas.worksheet import entry_names
from designkit.synthesis.blocks import Block
from designkit.synthesis.chain_working import ChainWorking, chain_blocks, matched_lines, with_unknowns
from designkit.synthesis.closed_form import Derivation, PinnedEquations, Problem
from designkit.synthesis.placement_drafts import placement_drafts
from designkit.synthesis.robust import Candidate
from designkit.synthesis.wanted_working import Show, Stage, wanted_polynomial

_LARGEST_WRITTEN_OUT = 12
_MOST_ENTRIES_LISTED = 24


def short_gain(problem: Problem, formula: Array | None, substituted: bool) -> Callable[[], ShortForm] | None:
    """It is derived when it is first shown. A formula with values built in is not derived again without them."""
    if formula is None:
        return None
    drafts = (lambda _: ()) if substituted else functools.partial(placement_drafts, problem)
    return functools.cache(lambda: short_form(formula, problem.form.unknowns(), problem.form.model, drafts))


def exact_steps(
    problem: Problem, in_symbols: Derivation | None, value: Array | None, in_short: Callable[[], ShortForm] | None
) -> list[Step]:
    """The same steps are written once from the symbolic derivation and once from the numeric, and then merged."""
    symbols: list[Stage] = []
    numbers: list[Stage] = []
    blocks: list[Block] = []
    if in_symbols and not balls.is_exact(np.concatenate([in_symbols.gain.ravel(), in_symbols.pair[0].ravel()])):
        with contextlib.suppress(NotDerived):
            named = _in_names(problem, in_symbols)
            blocks = _blocks(problem, named)
            show = _with_decimals if are_unwieldy(poles.expressions(problem.groups)) else to_expressions
            symbols = list(_stages(problem, named, blocks, show, in_short))
    with ctx.workprec(balls.PRECISIONS[-1]):
        if value is not None and not problem.pins:
            in_numbers = problem.in_numbers()
            numbers = list(_stages(problem, in_numbers, blocks or _blocks(problem, in_numbers), _decimals))
        elif value is not None and in_symbols:
            point = problem.form.model.bindings()
            numbers = list(_stages(problem, in_symbols, [], lambda array: _at_values(to_expressions(array), point)))
    return _merged(symbols, numbers)


def _merged(symbols: list[Stage], numbers: list[Stage]) -> list[Step]:
    """A stage is in symbols alone where the given values make it needless."""
    if not symbols:
        return [step(stage.title, stage.text, (), stage.lines, stage.rules) for stage in numbers]
    in_numbers = {stage.title: stage.lines for stage in numbers}
    return [_as_step(stage, in_numbers.get(stage.title, ())) for stage in symbols]


def _as_step(stage: Stage, numbers: Sequence[str]) -> Step:
    if stage.repeats and numbers:
        return Step(stage.title, stage.text, tuple(stage.rules), tuple(numbers), folded=tuple(stage.lines))
    return step(stage.title, stage.text, stage.lines, numbers, stage.rules)


def _blocks(problem: Problem, derivation: Derivation) -> list[Block]:
    if isinstance(derivation.how, ChainGain) and len(problem.chains.outputs) > 1:
        return chain_blocks(problem, derivation.pair, derivation.how)
    return []


def _with_decimals(array: Array) -> Array:
    return balls.each(with_rounded_constants, to_expressions(array))


def _in_names(problem: Problem, derivation: Derivation) -> Derivation:
    """Derived again, where the operating point's numbers or the user's definitions have symbols."""
    form = replace(problem.form, plant=named_plant(problem.form.plant), model=named_model(problem.form.model))
    if form.model is not problem.form.model and not problem.pins:
        with contextlib.suppress(NotDerived, ZeroDivisionError):
            return next(replace(problem, form=form).in_symbols(False))
    return derivation


def robust_steps(problem: Problem, best: Candidate, tried: list[Candidate]) -> list[Step]:
    form = problem.form
    trials = " ".join(
        f"{each.algorithm[0].upper()}{each.algorithm[1:]}: error "
        + (f"{each.error:.1e}, condition {each.condition:.2g}." if each.measured else f"above {each.error:.1e}.")
        for each in tried
    )
    sentence = (
        "The poles do not fix the gain, and the freedom is spent on making them insensitive. Each candidate is "
        f"measured by the largest relative error of its true poles and by its eigenvectors' condition number. {trials}"
    )
    chosen = equation(form.letter, form.shown(best.gain))
    return [
        _numeric_wanted(problem),
        step("Choose among the gains that place them", sentence),
        step("The gain", f"From {best.algorithm}.", numbers=[chosen]),
    ]


def searched_steps(problem: Problem, gain: Array) -> list[Step]:
    sentence = "The free entries were found numerically, by least squares on the polynomial's coefficients."
    return [_numeric_wanted(problem), step("The gain", sentence, numbers=[equation("L", gain)])]


def _numeric_wanted(problem: Problem) -> Step:
    point = problem.form.model.point
    with ctx.workprec(balls.PRECISIONS[1]):
        factors = [group.factor(lambda array: balls.evaluate_array(array, point)) for group in problem.groups]
        wanted = wanted_polynomial(problem.form, [factor.polynomial for factor in factors], _decimals)
    return step(wanted.title, wanted.text, numbers=wanted.lines)


def _decimals(array: Array) -> Array:
    return balls.each(notation.decimal, balls.to_floats(array))


def _at_values(array: Array, point: balls.Point) -> Array:
    """Numbers in place of everything but the gain's unknowns."""

    def convert(entry: sp.Expr) -> sp.Expr:
        unknowns = sorted(entry.free_symbols - set(point), key=str)
        terms = sp.Poly(entry, *unknowns, domain="EX").as_dict().items() if unknowns else [((), entry)]
        sizes = [(powers, notation.decimal(balls.to_float(balls.evaluate(size, point)))) for powers, size in terms]
        return sp.Add(*(size * sp.Mul(*map(pow, unknowns, powers)) for powers, size in sizes))

    return balls.each(convert, array)


def _stages(
    problem: Problem,
    derivation: Derivation,
    blocks: list[Block],
    show: Show,
    in_short: Callable[[], ShortForm] | None = None,
) -> Iterator[Stage]:
    form, outputs = problem.form, problem.chains.outputs
    how: ChainGain | Matching | PinnedEquations | None = derivation.how
    if isinstance(how, ChainGain) and len(outputs) == 1:
        how = match_coefficients(derivation.pair[0], derivation.pair[1][outputs], how.shares[0])
    if problem.chains.rank < len(form.rows) and not problem.pins and how is not None:
        yield _restriction(problem, derivation, show)
    if how is not None:
        yield wanted_polynomial(form, [factor.polynomial for factor in derivation.factors], show)
    if isinstance(how, ChainGain):
        yield from ChainWorking(problem, derivation.pair, how, blocks, show).stages()
    elif how is not None:
        yield from _matching_stages(problem, derivation, how, show)
    short = in_short() if in_short else ShortForm(show(derivation.gain))
    sentence = "The equations are linear in the gain."
    if isinstance(how, PinnedEquations):
        sentence = (
            "The earliest free entries, column by column, are solved for; the surplus ones are zero if they can be."
        )
    elif not isinstance(how, Matching):
        sentence = "Put the blocks together." if len(blocks) > 1 else "Write out the entries."
        sentence += " A signal without a chain gets no gain." if len(outputs) < len(form.columns) else ""
    if short.lines:
        sentence += " Each formula uses only the parameters and the formulas above it."
    sentence = f"{sentence} Its numbers are exact, rounded once. {short.caveat}".strip()
    yield Stage("Solve for the gain", sentence, _gain_equations(form, short), repeats=len(blocks) > 1)


def _gain_equations(form: Form, short: ShortForm) -> list[str]:
    lines, entries = list(map(short.equation, short.lines)), balls.each(short.as_latex, short.entries)
    if entries.size > _MOST_ENTRIES_LISTED:
        return [*lines, equation(form.letter, form.shown(entries))]
    names = map(latex, entry_names(form.unknowns(), form.model).flat)
    return [*lines, *(f"{name} = {each}" for name, each in zip(names, entries.flat, strict=True) if name != each)]


def _restriction(problem: Problem, derivation: Derivation, show: Show) -> Stage:
    form, (A, C) = problem.form, derivation.pair
    moved = text.named(form.rows[state] for state in problem.chains.states)
    sentence = (
        f"The gain can move {problem.chains.rank} of the {len(form.rows)} modes. The working goes on with the part of "
        f"the plant that holds them, and with the gain's entries for {moved}; its other entries are zero."
    )
    second = "B_r" if form.letter.startswith("K") else "C_r"
    parts = [equation("A_r", form.shown(show(A))), equation(second, form.shown(show(C)))]
    return Stage("Set aside the modes that cannot move", sentence, parts)


def _matching_stages(
    problem: Problem, derivation: Derivation, how: Matching | PinnedEquations, show: Show
) -> Iterator[Stage]:
    form, variable = problem.form, problem.form.model.variable
    A, C = map(show, derivation.pair)
    if isinstance(how, Matching):
        pattern = form.unknowns()[np.ix_(problem.chains.states, problem.chains.outputs)]
        C = C[problem.chains.outputs]
        actual = with_unknowns(how, pattern, show)
    else:
        pattern, actual = show(how.pattern), show(how.actual)
    names = dict(zip(form.unknowns().flat, entry_names(form.unknowns(), form.model).flat, strict=True))
    pattern, actual = (balls.each(lambda entry: sp.S(entry).xreplace(names), array) for array in (pattern, actual))
    closed = form.closed if len(A) == len(form.rows) else "F"
    if len(A) <= _LARGEST_WRITTEN_OUT:
        sentence = f"Write it with the gain's entries as unknowns.{form.remark}"
        matrix = equation(closed, form.shown(A - pattern @ C))
        yield Stage(f"The {form.subject} matrix", sentence, [matrix], [equation(form.letter, form.shown(pattern))])
        polynomial = equation(determinant(closed, variable), notation.polynomial(list(actual), variable))
        yield Stage("Its characteristic polynomial", "Expand the determinant and collect the powers.", [polynomial])
    sentence = "It equals the wanted polynomial when the two agree in every power."
    yield Stage("Match the coefficients", sentence, matched_lines(actual, show(how.wanted), variable))
