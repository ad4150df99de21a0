"""A gain that was made elsewhere, to be verified."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from designkit.arithmetic import balls, linear
from designkit.arithmetic.field import exactly, to_expressions
from designkit.model import notation
from designkit.model.errors import DesignError, InputError, NotDerived
from designkit.model.findings import Check, Step, equation, step
from designkit.model.reader import Reader
from designkit.model.statespace import Array
from designkit.observers.design import Setting, arguments
from designkit.observers.forms import Form, full_order_form
from designkit.observers.observer import Observer
from designkit.observers.outcome import Outcome, Target
from designkit.observers.poles import DEFAULT_TOLERANCE, Request, expressions
from designkit.plants.plant import Plant

if TYPE_CHECKING:
    from designkit.observers.controller import Controller

_LARGEST_WRITTEN_OUT = 12


def given_observer(
    plant: Plant,
    L: Any = None,
    *,
    poles: Any = None,
    z_poles: Any = None,
    sample_time: Any = None,
    form: str | None = None,
    measure_every: int = 1,
    tolerance: Any = DEFAULT_TOLERANCE,
    controller: "Controller | None" = None,
) -> Observer:
    """An observer with the gain L, which may be symbolic and is taken exactly as it is written.

    With `poles` or `z_poles`, `poles_placed` is checked too. The other arguments are those of `place_observer`.
    """
    redo = partial(given_observer, **arguments(locals()))
    setting = Setting(plant, sample_time, measure_every)
    gain = read_gain(L, "L", setting.reader, plant.order, len(plant.outputs))
    request = None
    if poles is not None or z_poles is not None:
        request = setting.request(poles, z_poles, tolerance, controller)
    recurrence = full_order_form(*setting.close(), form, setting.every)
    return Observer("given", recurrence, given_outcome(recurrence, gain, request), redo)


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
    return replace(outcome, working=lambda: [_closed_step(form, gain, bool(missing))])


def _closed_step(form: Form, gain: Array, missing: bool) -> Step:
    model, variable = form.model, form.model.variable

    def written(shown_gain: Array, closed: Array, polynomial: Array) -> list[str]:
        determinant = rf"\det\left({variable} I - \left({form.closed}\right)\right)"
        lines = [equation(form.letter, form.shown(shown_gain)), equation(form.closed, form.shown(closed))]
        return [*lines, equation(determinant, notation.polynomial(list(polynomial), variable))]

    def in_numbers() -> list[Array]:
        exact = balls.evaluate_array(gain, model.point)
        closed = form.closed_matrix(model.numbers(), exact)
        return [exact, closed, linear.characteristic_polynomial(closed)]

    symbols: list[str] = []
    entries = [*form.entries(model.symbols), *gain.flat]
    if len(gain) <= _LARGEST_WRITTEN_OUT and any(entry.free_symbols for entry in entries):
        try:
            convert = exactly(entries, form.plant.parameters, form.plant.budget)
            closed = form.closed_matrix(form.converted(model.symbols, convert), convert(gain))
            symbols = written(gain, to_expressions(closed), to_expressions(linear.characteristic_polynomial(closed)))
        except NotDerived:
            symbols = [equation(form.letter, form.shown(gain))]
    numbers = [] if missing else written(*balls.rounded_each(in_numbers))
    sentence = f"The gain is taken exactly as it is written.{form.remark}"
    return step(f"The {form.subject} matrix and its polynomial", sentence, symbols, numbers)
