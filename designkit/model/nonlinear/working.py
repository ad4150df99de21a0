"""The nonlinear rank test, as steps of a derivation."""

import contextlib

import numpy as np
import sympy as sp

from designkit.core.errors import NotDerived
from designkit.core.findings import Step, equation, step, step_or_fold
from designkit.core.formatting import notation, text
from designkit.math.arithmetic.field import to_expressions
from designkit.model.nonlinear.lie import LieDerivatives
from designkit.model.nonlinear.local_observability import NonlinearObservability, outputs_in_words

_MOST_TERMS_SHOWN = 250
_LONGEST_CONDITION = 300  # letters


def equation_steps(analysis: NonlinearObservability) -> list[Step]:
    """The model, where there is no linearisation to show or none is used."""
    plant, model = analysis.plant, analysis.written
    rates = [f"{state.name}[k+1]" if plant.discrete else f"{state.name}'" for state in model.states]
    named = [*zip(rates, model.f, strict=True), *zip(plant.outputs, model.h, strict=True)]
    lines = [line for solve in model.solves for line in solve.written()]
    sides = [(notation.name(name), notation.latex(value)) for name, value in named]
    lines += [f"{left} = {right}" for left, right in sides if left != right]
    return [step("The equations", "They are used as they stand, with no operating point.", lines)]


def nonlinear_steps(analysis: NonlinearObservability) -> list[Step]:
    plant = analysis.plant
    unknowns = notation.latex(np.array([[notation.name(each) for each in (*plant.states, *plant.unknown_parameters)]]))
    sentence = (
        f"The unknowns z are locally observable where the Jacobian of the outputs and their "
        f"{'later samples' if plant.discrete else 'derivatives'} has full column rank. It is computed at a point, in "
        f"ball arithmetic. {analysis.check(required=False).statement}"
    )
    opening = step("The rank condition", sentence, [rf"z = {unknowns}^{{\top}}"])
    return [opening, *_formula_steps(analysis), *_symmetry_steps(analysis), *_loss_steps(analysis)]


def _formula_steps(analysis: NonlinearObservability) -> list[Step]:
    with contextlib.suppress(NotDerived):
        formulas = None if analysis.derivatives is None else analysis.formulas(analysis.derivatives)
        if formulas and sum(each.terms for each in formulas.outputs) <= _MOST_TERMS_SHOWN:
            outputs = (*analysis.plant.outputs, "squared_length")[: len(formulas.model.h)]
            return [_derivatives_step(formulas, outputs), *_jacobian_steps(formulas)]
    return []


def _derivatives_step(formulas: LieDerivatives, outputs: tuple[str, ...]) -> Step:
    discrete = formulas.model.discrete
    names = [_derivative(name, order, discrete) for order in range(formulas.count + 1) for name in outputs]
    lines = [equation(name, each.expression()) for name, each in zip(names, formulas.outputs, strict=True)]
    if discrete:
        return step("The later samples", "Each is the one before, with the next state put in.", lines)
    return step("The Lie derivatives", "Each is the rate of the one before, along the equations.", lines)


def _derivative(output: str, order: int, discrete: bool) -> str:
    if order and discrete:
        return notation.name(f"{output}[k+{order}]")
    return f"{{{notation.name(output)}}}^{{({order})}}" if order else notation.name(output)


def _jacobian_steps(formulas: LieDerivatives) -> list[Step]:
    if sum(each.terms for each in formulas.jacobian.flat) > 2 * _MOST_TERMS_SHOWN:
        return []
    lines = [equation(r"\mathcal{J}", to_expressions(formulas.jacobian))]
    with contextlib.suppress(NotDerived):
        lines += [equation(r"\det \mathcal{J}", formulas.determinant.expression())] if formulas.determinant else []
    return [step("Their Jacobian", "It has a row for each of those, and a column for each unknown.", lines)]


def _symmetry_steps(analysis: NonlinearObservability) -> list[Step]:
    steps = []
    for number, symmetry in enumerate(analysis.symmetries, start=1):
        parts = [(size, rf"\frac{{\partial}}{{\partial {notation.name(k)}}}") for k, size in symmetry.direction.items()]
        title = f"A hidden change: {number} of {len(analysis.symmetries)}"
        steps.append(step(title, symmetry.statement, [equation(r"\xi", notation.combination(parts))]))
    return steps


def _loss_steps(analysis: NonlinearObservability) -> list[Step]:
    cases, count = analysis.lost_when, analysis.derivatives
    if cases is None or count is None or cases == [[0]]:
        return []
    steps = [_loss_step("Where the rank is lost", cases, count, analysis.plant.discrete)]
    if cases and (further := analysis.lost_with(count + 1)) is not None:
        title = f"With one more {'sample' if analysis.plant.discrete else 'derivative'}"
        steps.append(_loss_step(title, further, count + 1, analysis.plant.discrete))
    return steps


def _loss_step(title: str, cases: list[list[sp.Expr]], count: int, discrete: bool) -> Step:
    opening = f"With {outputs_in_words(count, discrete)}, the rank is"
    if not cases:
        return step(title, f"{opening} full wherever the equations are smooth.")
    lines = [r", \quad ".join(equation(condition, 0) for condition in case) for case in cases]
    sentence = f"{opening} lost where {'any one line' if cases[1:] else 'this'} holds."
    return step_or_fold(title, sentence, lines)


def loss_sentences(analysis: NonlinearObservability) -> list[str]:
    """The cases of `lost_when`, for the terminal."""
    cases, count = analysis.lost_when, analysis.derivatives
    if not cases or count is None or cases == [[0]]:
        return []
    written = [text.listed(f"{text.formula(each)} = 0" for each in case) for case in cases]
    shown = [each if len(each) <= _LONGEST_CONDITION else "a long condition holds (see --json)" for each in written]
    return [f"With {outputs_in_words(count, analysis.plant.discrete)}: where {each}." for each in shown]
