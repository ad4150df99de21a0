"""Pole placement for any form: which poles can be had, by which algorithm, as a formula and as numbers."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, InputError, NotDerived, choose, under
from designkit.core.formatting import text
from designkit.design import poles
from designkit.design.base import Record
from designkit.design.forms import Form
from designkit.design.outcome import Outcome, Target
from designkit.design.pole_patterns import Roots
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import balls
from designkit.math.arithmetic.field import to_expressions
from designkit.math.numeric.placement import pinned_search
from designkit.math.proofs.stability import decide_stability
from designkit.math.symbolic.chains import Chains, find_chains_sharply, unobservable_part
from designkit.synthesis import placement_working
from designkit.synthesis.closed_form import Derivation, Pins, Problem
from designkit.synthesis.delta_form import delta_formula
from designkit.synthesis.robust import condition_of, robust_gain
from designkit.synthesis.wanted_working import after_wanted_poles

NamedPins = dict[tuple[str, str], sp.Expr]


class _Formula(NamedTuple):
    derivation: Derivation | None = None
    gain: Array | None = None
    substituted: bool = False
    obstacle: str = ""  # why there is no formula in all of the parameters


def read_pins(pins: Any, reader: Reader) -> NamedPins:
    """`{state: {output: value}}`. The names are checked once the gain's rows are known."""
    if pins is None:
        return {}
    if not isinstance(pins, Mapping) or not all(isinstance(row, Mapping) for row in pins.values()):
        raise InputError("expected a table by state and then by output, such as { x1 = { y2 = 0 } }.", "pins")
    read = {}
    for state, row in pins.items():
        for output, value in row.items():
            with under(f"pins.{state}.{output}"):
                read[state, output] = reader.real(value)
    return read


def place(form: Form, request: poles.Request, named_pins: NamedPins, algorithm: str, record: Record) -> Outcome:
    pins = _locate_pins(named_pins, form)
    algorithm = choose(algorithm, ("auto", "closed_form", "robust"), "algorithm")
    if algorithm == "robust" and pins:
        raise InputError("robust placement uses every entry of the gain, so it cannot keep `pins`.", "algorithm")
    try:
        chains = find_chains_sharply(lambda: form.pair(form.model.numbers()))
        roots = request.roots(len(form.rows), chains.rank)
    except NotDerived as obstacle:
        return Outcome(obstacle=f"No gain was found: {obstacle}.")
    except DesignError as obstacle:
        return Outcome(obstacle=str(obstacle))
    in_s = request.period is not None or not form.model.discrete
    target = Target([request.group(each) for each in roots], request.tolerance, roots if in_s else None)
    if form.hidden.lasting:
        return Outcome(target=target, needs_full_rank=True)
    groups, target, notes = _within_reach(form, chains, target)
    problem = Problem(form, chains, groups, pins)
    missing = form.model.missing(*form.entries(form.plant.system), *poles.expressions(target.groups), *pins.values())
    outcome = _solve(problem, algorithm, missing, request.measured, record)
    if outcome.value is not None and not np.isfinite(outcome.value).all():
        outcome = Outcome(obstacle="The gain is too large for floating point.")
    full = chains.rank == len(form.rows) or bool(target.out_of_reach)
    warnings = [*notes, *_beyond_nyquist(roots, request, form), *outcome.warnings]
    outcome = replace(outcome, substituted=[*outcome.substituted, *request.built_in], warnings=warnings)
    working = partial(after_wanted_poles, form, target, outcome.working)
    return replace(outcome, target=target, missing=missing, needs_full_rank=full, working=working)


def place_robustly(form: Form, request: poles.Request, record: Record) -> Outcome:
    """Well-conditioned poles peak least, so a formula for several outputs serves only where values are missing."""
    outcome = place(form, request, {}, "robust", record)
    return place(form, request, {}, "auto", record) if outcome.missing else outcome


def _beyond_nyquist(roots: list[Roots], request: poles.Request, form: Form) -> list[str]:
    turns = [form.plant.parameters.substitute(pair[0] * request.period) for pair in roots if request.period]
    if any(turn.is_number and abs(complex(turn).imag) > np.pi for turn in turns):
        return ["A wanted pole oscillates faster than the Nyquist frequency π/T, so it aliases to a lower frequency."]
    return []


def _locate_pins(pins: NamedPins, form: Form) -> Pins:
    return {
        (
            form.rows.index(choose(state, form.rows, f"pins.{state}")),
            form.columns.index(choose(output, form.columns, f"pins.{state}.{output}")),
        ): value
        for (state, output), value in pins.items()
    }


def _within_reach(form: Form, chains: Chains, target: Target) -> tuple[list[poles.Group], Target, list[str]]:
    """The poles for the modes that can move, the target with any that cannot be had marked, and what to tell."""
    if chains.rank == len(form.rows):
        return target.groups, target, []
    model = form.model
    with ctx.workprec(balls.PRECISIONS[-1]):
        dynamics = unobservable_part(*form.pair(model.numbers()), chains)[0]
    stuck = decide_stability(lambda: dynamics, model.discrete)
    fixed = stuck.eigenvalues
    note = _name_fixed_modes(form, fixed)
    if sum(len(group.roots) for group in target.groups) == chains.rank:
        return target.groups, target, [note]
    wanted = poles.to_complex(target.groups, model.point)
    for mode in fixed:
        nearest = wanted.pop(int(np.argmin([abs(pole - mode) for pole in wanted])))
        if abs(nearest - mode) > float(target.tolerance) * abs(nearest - model.discrete):
            advice = (
                f" Give {text.count(chains.rank, 'pole')}, for the modes that can move."
                if chains.rank and stuck.holds
                else ""
            )
            target = replace(target, out_of_reach=note + advice)
    return poles.make_room(target.groups, fixed, model.point), target, [] if target.out_of_reach else [note]


def _name_fixed_modes(form: Form, fixed: list[complex]) -> str:
    sentences = []
    if form.hidden.modes:
        sentences.append(f"No gain can move {text.listed(f'the mode at {mode}' for mode in form.hidden.modes[:6])}.")
    if len(fixed) > form.hidden.dimension:
        where = "" if form.model.missing(*form.entries(form.plant.system)) else text.poles(fixed, form.model.discrete)
        cause = "sampling hides them" if form.model.sampled else "they seem to reach no output"
        cause = "the current form keeps the modes at z = 0" if form.model.discrete and 0 in fixed else cause
        sentences.append(f"{text.count(len(fixed), 'pole')} cannot move{f' ({where})' if where else ''}: {cause}.")
    return " ".join(sentences)


def _solve(problem: Problem, algorithm: str, missing: list[str], measured: bool, record: Record) -> Outcome:
    recorded = None if missing else problem.form.recorded(record, problem.form.letter)
    plant, several = problem.form.plant, len(problem.chains.outputs) > 1 and not problem.pins
    symbolic = missing or plant.parameters.used_in([*problem.form.entries(plant.system), *problem.expressions])
    if several and (algorithm == "robust" or (algorithm == "auto" and not symbolic)):
        return _robust(problem, missing) if recorded is None else _from_record(problem, recorded, _Formula())
    if several:
        problem = replace(problem, chains=problem.safest_chains())
    found = _Formula() if measured else _find_formula(problem, missing)
    if recorded is not None:
        return _from_record(problem, recorded, found)
    warnings = []
    if found.obstacle and (symbolic or problem.pins):
        rest = " The given values were substituted first." if plant.parameters.given else ""
        warnings = [f"No closed form was derived: {found.obstacle}.{rest}"]
    if found.gain is None and missing:
        return Outcome(obstacle=f"No closed form was derived: {found.obstacle}. Give values to {text.named(missing)}.")
    if found.gain is None and (problem.pins or (several and algorithm == "auto")):
        return replace(_searched(problem) if problem.pins else _robust(problem, missing), warnings=warnings)
    try:
        value = None if missing else _value(problem, found)
    except ZeroDivisionError:
        return Outcome(obstacle="The matching equations are too near singular to solve at the highest precision.")
    kind = "exact placement, one chain to each output" if several else "exact coefficient matching"
    in_short = placement_working.short_gain(problem, found.gain, found.substituted)
    return Outcome(
        algorithm=kind + (" with pinned entries" if problem.pins else ""),
        value=value,
        formula=found.gain if missing or not found.substituted else None,
        substituted=[symbol.name for symbol in plant.parameters.given] if found.substituted else [],
        warnings=warnings,
        working=lambda: placement_working.exact_steps(problem, found.derivation, value, in_short),
        in_short=in_short,
        in_delta_form=lambda: None if value is None else delta_formula(problem, value),
    )


def _from_record(problem: Problem, gain: Array, found: _Formula) -> Outcome:
    """The saved gain, beside what can be had without a solver: the formula, or else the poles' condition."""
    figures = {}
    if found.gain is None and len(problem.chains.outputs) > 1 and not problem.pins:
        figures = {"eigenvector_condition": condition_of(problem, gain)}
    formula = None if found.substituted else found.gain
    return Outcome("the record", gain, formula, figures=figures, in_delta_form=partial(delta_formula, problem, gain))


def _find_formula(problem: Problem, missing: list[str]) -> _Formula:
    """Try with every parameter as a symbol, and then with the values put in, where that could still help."""
    obstacle = ""
    retry = bool(problem.form.plant.parameters.given) and bool(missing or problem.pins)
    for substitute in [False, True][: 1 + retry]:
        try:
            for derivation in problem.in_symbols(substitute):
                found = _Formula(derivation, to_expressions(derivation.gain), substitute, obstacle)
                with contextlib.suppress(balls.NotReal):
                    if problem.pins and not missing:
                        _value(problem, found)  # another solution may be defined at the values where this is not
                    return found
            raise NotDerived("elimination found no solution of the matching equations with these pins")
        except NotDerived as reason:
            obstacle = obstacle or str(reason)
    return _Formula(obstacle=obstacle)


def _value(problem: Problem, found: _Formula) -> Array:
    if found.gain is not None and problem.pins:
        formula = found.gain
        return balls.rounded(lambda: balls.evaluate_array(formula, problem.form.model.bindings()))
    if found.derivation and balls.is_exact(found.derivation.gain):
        return balls.to_floats(found.derivation.gain)
    return balls.rounded(lambda: problem.in_numbers().gain)


def _robust(problem: Problem, missing: list[str]) -> Outcome:
    if missing:
        return Outcome(obstacle=f"Robust placement is numeric, and needs values for {text.named(missing)}.")
    found = robust_gain(problem)
    if found is None:
        return Outcome(obstacle="No placement algorithm gave a finite gain.")
    best, tried = found
    return Outcome(
        algorithm=best.algorithm,
        value=best.gain,
        figures={"eigenvector_condition": best.condition},
        working=lambda: placement_working.robust_steps(problem, best, tried),
    )


def _searched(problem: Problem) -> Outcome:
    point = problem.form.model.point
    with ctx.workprec(balls.PRECISIONS[-1]):
        A, C = map(balls.to_floats, problem.numbers())
        fixed = np.linalg.eigvals(balls.to_floats(unobservable_part(*problem.numbers(), problem.chains)[0]))
        pins = {place: balls.to_float(balls.evaluate(value, point)) for place, value in problem.pins.items()}
    gain = pinned_search(A, C, [*poles.to_complex(problem.groups, point), *fixed], pins)
    if gain is None:
        return Outcome(obstacle="No gain with these pins was found, by elimination or by search. Free more entries.")
    algorithm = "least squares on the coefficients, with pinned entries"
    return Outcome(algorithm, gain, working=lambda: placement_working.searched_steps(problem, gain))
