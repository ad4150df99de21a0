"""A gain that is taken as it is written."""

from dataclasses import replace
from typing import Any

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, InputError
from designkit.core.findings import Check
from designkit.design.forms import Form
from designkit.design.outcome import Outcome, Target
from designkit.design.poles import Request, expressions
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import balls
from designkit.synthesis.given_working import closed_step
from designkit.synthesis.wanted_working import after_wanted_poles


def read_gain(value: Any, key: str, reader: Reader, rows: int, columns: int) -> Array:
    if value is None:
        raise InputError("is missing.", key)
    return reader.matrix(value, key, rows, columns)


def given_outcome(form: Form, gain: Array, request: Request | None) -> Outcome:
    """`gain` holds expressions, in the pair's orientation."""
    model, target = form.model, None
    if request is not None:
        try:
            target = Target(list(map(request.group, request.roots(len(gain), len(gain)))), request.tolerance)
        except DesignError as obstacle:
            checks = [Check("poles_placed", "undecided", True, str(obstacle))]
            return replace(given_outcome(form, gain, None), checks=checks)
    wanted = expressions(target.groups) if target else []
    missing = model.missing(*form.entries(form.plant.system), *gain.flat, *wanted)
    outcome = Outcome("given", formula=gain, missing=missing, as_written=True, target=target)
    if not form.plant.parameters.missing(gain.flat):
        outcome = replace(outcome, value=balls.floats_at(gain, model.point))
    return replace(
        outcome, working=lambda: after_wanted_poles(form, target, lambda: [closed_step(form, gain, bool(missing))])
    )
