"""Partial pole placement: some stable modes stay where they are, and the others are placed."""

import contextlib
from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp
from flint import acb, acb_poly, ctx

from designkit.core.aliases import Array
from designkit.core.errors import InputError, NotDerived
from designkit.core.findings import Step, equation, step
from designkit.core.formatting import notation, text
from designkit.design.base import Record
from designkit.design.forms import Form
from designkit.design.outcome import DeltaFormula, Outcome, Target
from designkit.design.pole_patterns import Roots
from designkit.design.poles import Group, Request
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import computed_exactly, exactly, to_expressions
from designkit.synthesis.partial.kept_modes import KEY, KeptModes
from designkit.synthesis.partial.moved_part import MovedFeedback, MovedPart
from designkit.synthesis.pole_placement import NamedPins, place

_LARGEST_WRITTEN_OUT = 12


def place_others(
    form: Form, request: Request, named: list[Roots], pins: NamedPins, algorithm: str, record: Record
) -> Outcome:
    """Place every mode but those that are `named`."""
    if not named:
        return place(form, request, pins, algorithm, record)
    if pins:
        raise InputError("cannot be combined with `pins`; give one of them.", KEY)
    kept = KeptModes(form, named)
    kept.check()
    part = (MovedFeedback if form.letter == "K" else MovedPart)(form.plant, form.model, kept, every=form.every)
    try:
        groups, in_symbols = _groups(kept, request)
    except NotDerived as obstacle:
        missing = text.named(dict.fromkeys([*kept.missing, *form.model.missing()]))
        return Outcome(obstacle=f"No closed form was derived: {obstacle}. Give values to {missing}.")
    recorded = form.recorded(record, form.letter)
    inner = _placed(
        part, request, algorithm, {} if recorded is None else {part.letter: form.shown(recorded[part.states])}
    )
    formula = None if inner.formula is None else _lifted(part, inner.formula)
    value = recorded if recorded is not None and inner.value is not None else _value(part, inner.value, formula)
    return Outcome(
        algorithm=inner.algorithm,
        obstacle=inner.obstacle,
        missing=inner.missing,
        figures=inner.figures,
        warnings=inner.warnings,
        value=value,
        formula=formula,
        substituted=[*inner.substituted, *(form.plant.parameters.used_in(kept.A.flat) if formula is None else ())],
        target=inner.target and _with_kept(inner.target, kept, groups, in_symbols),
        needs_full_rank=bool(form.hidden.lasting or (inner.target and inner.target.out_of_reach)),
        working=lambda: [_split_step(part), *inner.working(), *_whole_gain_steps(part, formula, value)],
        in_delta_form=partial(_lifted_delta, part, inner),
    )


def _placed(part: MovedPart, request: Request, algorithm: str, record: Record) -> Outcome:
    rest = f"`{KEY}` keeps {part.kept.count} of the {len(part.whole.rows)} modes, which get no poles."
    return place(part, replace(request, count_hint=f" {rest}"), {}, algorithm, record)


def _groups(kept: KeptModes, request: Request) -> tuple[list[Group], list[Roots] | None]:
    """The kept modes as wanted poles, in the plane of the design; and as the plant has them, if there is a formula."""
    form = kept.form
    period = form.model.sample_time and form.model.sample_time * form.every
    try:
        roots = kept.in_symbols()
    except NotDerived:
        if kept.missing or form.model.missing():
            raise
        return [_enclosed(kept, period)], None
    power = form.every if form.plant.discrete else 1
    return [replace(request, period=period).group(tuple(root**power for root in each)) for each in roots], roots


def _enclosed(kept: KeptModes, period: sp.Expr | None) -> Group:
    """The proof takes the roots, which are balls around the true modes. The polynomial is only near theirs."""
    with ctx.workprec(balls.PRECISIONS[1]):
        seconds = None if period is None else acb(balls.evaluate(period, kept.form.model.point))
        roots = [mode**kept.form.every if seconds is None else (mode * seconds).exp() for mode in kept.sharp]
        centres = np.array([balls.midpoint(each.real) for each in acb_poly.from_roots(roots).coeffs()[::-1]])
    return Group(tuple(roots), tuple(to_expressions(centres)))


def _with_kept(target: Target, kept: KeptModes, groups: list[Group], roots: list[Roots] | None) -> Target:
    in_s = None if target.in_s is None or roots is None or kept.form.plant.discrete else [*target.in_s, *roots]
    return replace(target, groups=[*target.groups, *groups], in_s=in_s, kept=_in_words(kept))


def _in_words(kept: KeptModes) -> str:
    discrete = kept.form.plant.discrete
    if not kept.missing:
        return f"{text.variable(discrete)} = {text.poles(kept.values, discrete)}"
    return f"{text.variable(discrete)} = {', '.join(text.formula(root) for roots in kept.named for root in roots)}"


def _lifted(part: MovedPart, gain: Array) -> Array:
    basis, plant = part.basis_in_symbols(), part.plant
    with contextlib.suppress(NotDerived):
        return computed_exactly(plant.parameters, plant.budget, linear.multiply, basis, gain)
    return basis @ gain


def _lifted_delta(part: MovedPart, inner: Outcome) -> DeltaFormula | None:
    found = inner.in_delta_form()
    return found and found._replace(matrix=_lifted(part, found.matrix))


def _value(part: MovedPart, gain: Array | None, formula: Array | None) -> Array | None:
    if gain is None:
        return None
    if formula is not None:
        with contextlib.suppress(balls.NotReal):
            return balls.rounded(lambda: balls.evaluate_array(formula, part.model.bindings()))
    return balls.rounded(lambda: linear.multiply(part.basis(), balls.from_floats(gain)))


def _split_step(part: MovedPart) -> Step:
    form, feedback = part.whole, isinstance(part, MovedFeedback)
    (a, c), (A, B) = form.pair_letters, form.model.letters
    sentence = (
        f"The polynomial κ has the kept modes as its roots: {_in_words(part.kept)}. The "
        f"{'rows' if feedback else 'columns'} of κ(A) span the other modes, and V is the basis of them that has the "
        f"identity for {text.named(part.rows)}. A gain within V does not act on the kept modes, so the poles are "
        "placed for the smaller pair."
    )
    rules = [rf"V {A} = A_m V, \quad B_m = V {B}" if feedback else rf"{a} V = V A_m, \quad C_m = {c} V"]
    names, symbols, numbers = ("V", "A_m", "B_m" if feedback else "C_m"), [], []
    if len(form.rows) <= _LARGEST_WRITTEN_OUT:
        with contextlib.suppress(NotDerived):
            variable = notation.latex(form.plant.parameters.fresh(text.variable(form.plant.discrete)))
            rules[:0] = [equation(rf"\kappa({variable})", notation.polynomial(list(part.polynomial()), variable))]
            convert = exactly(part.entries(form.model.symbols), form.plant.parameters, form.plant.budget)
            pair = map(to_expressions, part.pair(part.converted(form.model.symbols, convert)))
            symbols = [equation(n, form.shown(M)) for n, M in zip(names, [part.basis_in_symbols(), *pair], strict=True)]
        if not form.model.missing(*form.entries(form.plant.system)):
            floats = balls.rounded_each(lambda: [part.basis(), *part.pair(form.model.numbers())])
            numbers = [equation(name, form.shown(M)) for name, M in zip(names, floats, strict=True)]
    return step("Set aside the kept modes", sentence, symbols, numbers, rules)


def _whole_gain_steps(part: MovedPart, formula: Array | None, value: Array | None) -> list[Step]:
    if formula is None and value is None:
        return []
    form = part.whole
    symbols, numbers = ([] if gain is None else [equation(form.letter, form.shown(gain))] for gain in (formula, value))
    rule = "K = K_m V" if isinstance(part, MovedFeedback) else "L = V L_m"
    return [step("The whole gain", "Go back to the plant's own states.", symbols, numbers, [rule])]
