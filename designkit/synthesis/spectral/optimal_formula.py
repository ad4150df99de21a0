"""Adds to a Kalman or LQR design its closed form, where it has one, and its symmetric root locus."""

from dataclasses import replace
from functools import partial

import numpy as np
from flint import acb, ctx

from designkit.core.aliases import Array
from designkit.core.formatting import text
from designkit.design.forms import Current
from designkit.design.outcome import Outcome
from designkit.math.arithmetic import balls
from designkit.synthesis.optimal import Optimal
from designkit.synthesis.spectral.root_locus import root_locus
from designkit.synthesis.spectral.spectral_factor import LARGEST_CLOSED_FORM, Factorisation, factorise
from designkit.synthesis.spectral.symbolic_riccati import Statement
from designkit.synthesis.spectral.working import spectral_steps, values_of_names, where_it_holds

_LARGEST_IN_SYMBOLS = 4
_MOST_ENTRIES = 100  # of the weights
_MOST_SAMPLES = 10
_AGREEMENT = 1e-6
_SINGULAR = "it divides by zero at the given values"


def with_closed_form(optimal: Optimal, outcome: Outcome) -> Outcome:
    """The numbers stay those of the Riccati equation. A plant of numbers alone gets the working, but no formula."""
    form = optimal.form
    if form.hidden.lasting or (outcome.value is None and not optimal.missing):
        return outcome
    riccati = outcome.working
    outcome = replace(
        outcome,
        working=lambda: [*riccati(), *spectral_steps(optimal, _working(optimal, outcome.value), outcome.value)],
        root_locus=partial(root_locus, optimal),
    )
    if len(form.rows) > LARGEST_CLOSED_FORM or not _has_parameters(optimal):
        return outcome
    found = _closed_form(optimal, outcome.value)
    if isinstance(found, str):
        needs = f"No closed form was derived: {found}. Give values to {text.named(optimal.missing)}."
        return replace(outcome, obstacle=needs) if optimal.missing else outcome
    return replace(
        outcome,
        formula=found.formula,
        validity=found.formula_validity,
        holds_where=partial(where_it_holds, optimal, found),
    )


def _has_parameters(optimal: Optimal) -> bool:
    form, inlet = optimal.form, optimal.inlet(optimal.form.plant.system)
    entries = [*form.entries(form.plant.system), *optimal.weights.entries, *([] if inlet is None else inlet.flat)]
    return bool(form.plant.parameters.used_in([*entries, *filter(None, [form.model.sample_time])]))


def _working(optimal: Optimal, value: Array | None) -> Factorisation | None:
    order, signals = len(optimal.form.rows), len(optimal.form.columns)
    own_matrices = not optimal.form.model.sampled and optimal.form.every == 1
    found: Factorisation | str = ""
    if order <= LARGEST_CLOSED_FORM:
        found = _closed_form(optimal, value)
    elif order <= _LARGEST_IN_SYMBOLS and signals == 1 and own_matrices and _has_parameters(optimal):
        found = factorise(Statement.of(optimal))
    return None if isinstance(found, str) else found


def _closed_form(optimal: Optimal, value: Array | None) -> Factorisation | str:
    """Or why there is none."""
    if isinstance(optimal.form, Current) and optimal.weights.correlated:
        return "with a cross covariance, only the predictor form has one"
    if len(optimal.weights.entries) > _MOST_ENTRIES:
        return "the weights have too many entries"
    if optimal.form.every > _MOST_SAMPLES:
        return "there are too many samples between measurements"
    found = factorise(Statement.of(optimal))
    return found if isinstance(found, str) else _objection(optimal, found, value) or found


def _objection(optimal: Optimal, found: Factorisation, value: Array | None) -> str:
    """Why the formula does not hold at the given values, with stand-ins for those that are missing; or nothing."""
    parameters, (positive, nonnegative) = optimal.form.plant.parameters, found.validity
    try:
        with ctx.workprec(balls.PRECISIONS[1]):
            point = values_of_names(optimal, found)
            above, at_least, gain = (
                [acb(balls.evaluate_complex(each, point)) for each in kind]
                for kind in (positive, nonnegative, found.gain.flat)
            )
    except balls.NotReal:
        return _SINGULAR
    if any(each.is_finite() and each.contains(0) for each in above):
        return "the weights leave a pole on the stability boundary, so there is no stabilising solution"
    if not all(each.is_finite() for each in (*above, *gain)):
        return _SINGULAR
    if value is None:
        invalid = any(parameters.signed(parameters.substitute(each)).is_negative for each in (*positive, *nonnegative))
        return "the declared signs make the weights negative" if invalid else ""
    exact = np.array(list(map(balls.to_complex, gain)))
    valid = not any(each.real < 0 for each in (*above, *at_least))
    agrees = np.allclose(value.ravel(), exact, _AGREEMENT, 1e-14 * abs(exact).max())
    return "" if valid and agrees else "it does not give the solver's gain"
