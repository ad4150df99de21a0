"""Pole placement as steps of a derivation, written from the same objects that gave the gain."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import sympy as sp
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.findings import Step, equation, step
from designkit.core.formatting import notation, text
from designkit.core.formatting.notation import latex
from designkit.design.forms import Form
from designkit.math.arithmetic import balls, polynomials
from designkit.math.arithmetic.field import to_expressions
from designkit.math.symbolic.chain_gain import ChainGain
from designkit.math.symbolic.matching import Matching, match_coefficients
from designkit.model.formulas.named_plant import named_model, named_plant
from designkit.model.formulas.short_form import ShortForm
from designkit.model.formulas.shortest import short_form
from designkit.model.formulas.worksheet import entry_names
from designkit.synthesis.closed_form import Derivation, PinnedEquations, Problem
from designkit.synthesis.placement_drafts import placement_drafts
from designkit.synthesis.robust import Candidate

Show = Callable[[Array], Array]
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
    symbols: list[Step] = []
    numbers: list[Step] = []
    if in_symbols and not balls.is_exact(np.concatenate([in_symbols.gain.ravel(), in_symbols.pair[0].ravel()])):
        with contextlib.suppress(NotDerived):
            symbols = list(_steps(problem, _in_names(problem, in_symbols), to_expressions, in_short))
    with ctx.workprec(balls.PRECISIONS[-1]):
        if value is not None and not problem.pins:
            numbers = list(_steps(problem, problem.in_numbers(), _decimals))
        elif value is not None and in_symbols:
            point = problem.form.model.bindings()
            numbers = list(_steps(problem, in_symbols, lambda array: _at_values(to_expressions(array), point)))
    if not (symbols and numbers):
        return symbols or [replace(each, symbols=(), numbers=each.symbols) for each in numbers]
    return [step(a.title, a.text, a.symbols, b.symbols) for a, b in zip(symbols, numbers, strict=True)]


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
        wanted = _wanted(problem, [factor.polynomial for factor in factors], _decimals)
    return replace(wanted, symbols=(), numbers=wanted.symbols)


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


def _steps(
    problem: Problem, derivation: Derivation, show: Show, in_short: Callable[[], ShortForm] | None = None
) -> Iterator[Step]:
    form, outputs = problem.form, problem.chains.outputs
    how: ChainGain | Matching | PinnedEquations | None = derivation.how
    if isinstance(how, ChainGain) and len(outputs) == 1:
        how = match_coefficients(derivation.pair[0], derivation.pair[1][outputs], how.shares[0])
    wanted = _wanted(problem, [factor.polynomial for factor in derivation.factors], show)
    if problem.chains.rank < len(form.rows) and not problem.pins and how is not None:
        yield _restriction(problem, derivation, show)
    if isinstance(how, ChainGain):
        yield wanted
        yield from _chain_steps(problem, how, show)
    elif how is not None:
        yield from _matching_steps(problem, derivation, how, wanted, show)
    short = in_short() if in_short else ShortForm(show(derivation.gain))
    sentence = "The equations are linear in the gain."
    if isinstance(how, PinnedEquations):
        sentence = (
            "The earliest free entries, column by column, are solved for; the surplus ones are zero if they can be."
        )
    elif not isinstance(how, Matching):
        sentence = "Any output without a chain gets no gain."
    if short.lines:
        sentence += " Each line uses only the parameters and the lines above it."
    sentence = f"{sentence} Its numbers are exact, rounded once. {short.caveat}".strip()
    yield step("Solve for the gain", sentence, _gain_equations(form, short))


def _gain_equations(form: Form, short: ShortForm) -> list[str]:
    lines, entries = list(map(short.equation, short.lines)), balls.each(short.as_latex, short.entries)
    if entries.size > _MOST_ENTRIES_LISTED:
        return [*lines, equation(form.letter, form.shown(entries))]
    names = map(latex, entry_names(form.unknowns(), form.model).flat)
    return [*lines, *(f"{name} = {each}" for name, each in zip(names, entries.flat, strict=True) if name != each)]


def _restriction(problem: Problem, derivation: Derivation, show: Show) -> Step:
    form, (A, C) = problem.form, derivation.pair
    moved = text.named(form.rows[state] for state in problem.chains.states)
    sentence = (
        f"The gain can move {problem.chains.rank} of the {len(form.rows)} modes. The working goes on with the part of "
        f"the plant that holds them, and with the gain's entries for {moved}; its other entries are zero."
    )
    second = "B_r" if form.letter.startswith("K") else "C_r"
    parts = [equation("A_r", form.shown(show(A))), equation(second, form.shown(show(C)))]
    return step("Set aside the modes that cannot move", sentence, parts)


def _wanted(problem: Problem, factors: list[Array], show: Show) -> Step:
    variable, model = problem.form.model.variable, problem.form.model
    written = [notation.polynomial(list(show(factor)), variable) for factor in factors]
    powers = {each: f"^{{{written.count(each)}}}" if written.count(each) > 1 else "" for each in written}
    sides = ["".join(rf"\left({each}\right){power}" for each, power in powers.items())] if len(factors) > 1 else []
    whole = notation.polynomial(list(show(polynomials.product(factors))), variable)
    sentence = "Each real pole gives a linear factor, and each complex pair a quadratic."
    sentence += " A pole given in s lies at z = exp(sT)." if model.sampled else ""
    return step("The wanted polynomial", sentence, [equation(f"p({variable})", *sides, whole)])


def _matching_steps(
    problem: Problem, derivation: Derivation, how: Matching | PinnedEquations, wanted: Step, show: Show
) -> Iterator[Step]:
    form, variable = problem.form, problem.form.model.variable
    A, C = map(show, derivation.pair)
    if isinstance(how, Matching):
        pattern = form.unknowns()[np.ix_(problem.chains.states, problem.chains.outputs)]
        C = C[problem.chains.outputs]
        actual = show(how.plant) + np.concatenate([[0], (show(how.weights) @ pattern)[:, 0]])
    else:
        pattern, actual = show(how.pattern), show(how.actual)
    names = dict(zip(form.unknowns().flat, entry_names(form.unknowns(), form.model).flat, strict=True))
    pattern, actual = (balls.each(lambda each: sp.S(each).xreplace(names), array) for array in (pattern, actual))
    closed = form.closed if len(A) == len(form.rows) else "F"
    if len(A) <= _LARGEST_WRITTEN_OUT:
        matrices = [equation(form.letter, form.shown(pattern)), equation(closed, form.shown(A - pattern @ C))]
        yield step(
            f"The {form.subject} matrix", f"Write it with the gain's entries as unknowns.{form.remark}", matrices
        )
        determinant = rf"\det\left({variable} I - \left({closed}\right)\right)"
        polynomial = equation(determinant, notation.polynomial(list(actual), variable))
        yield step("Its characteristic polynomial", "Expand the determinant and collect the powers.", [polynomial])
    yield wanted
    powers = range(len(A) - 1, -1, -1)
    sides = zip(powers, actual[1:], show(how.wanted)[1:], strict=True)
    matched = [rf"{variable}^{{{power}}}:\quad {latex(left)} = {latex(right)}" for power, left, right in sides]
    yield step("Match the coefficients", "The two polynomials agree when they agree in every power.", matched)


def _chain_steps(problem: Problem, how: ChainGain, show: Show) -> Iterator[Step]:
    form, chains, variable = problem.form, problem.chains, problem.form.model.variable
    a, c = form.pair_letters
    lengths = text.listed(f"{chains.lengths[output]} for `{form.columns[output]}`" for output in chains.outputs)
    sentence = (
        "The poles do not fix the gain, so a rule does. Each signal in turn adds its next row c, cA, cA², … for as "
        f"long as the rows stay independent. The chains' lengths are {lengths}. Each column of Q is the column of "
        "the rows' inverse that belongs to the end of a chain."
    )
    named = [rf"A \leftarrow {a}, \quad C \leftarrow {c}"] if (a, c) != ("A", "C") else []
    yield step("Chains of rows", sentence, [*named, equation("O", show(how.rows)), equation("Q", show(how.starts))])
    sentence = "Pairs and then real poles go, in the order given, to the chain with the most room left."
    for first, second in how.couplings:
        sentence += f" Chains {first + 1} and {second + 1} share a pair: each takes its real part, and V joins them."
    shares = [
        equation(f"p_{{{i + 1}}}({variable})", notation.polynomial(list(show(p)), variable))
        for i, p in enumerate(how.shares)
    ]
    yield step("Share out the poles", sentence, shares)
    sentence = (
        "Column i of V is pᵢ(A) qᵢ, and column i of W is C A^(nᵢ-1) qᵢ, where nᵢ is the chain's length. "
        "This gain gives each chain its own polynomial, as Ackermann's formula does for one."
    )
    gain = form.letter + (r"^{\top}" if form.letter.startswith("K") else "")
    yield step(
        "Close each chain",
        sentence,
        [equation("V", show(how.targets)), equation("W", show(how.ends)), f"{gain} = V W^{{-1}}"],
    )
