"""The matrix that a given gain makes, and its polynomial, as a step of a derivation."""

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.findings import Step, equation, step
from designkit.core.formatting import notation
from designkit.design.forms import Form
from designkit.design.working import determinant
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import exactly, to_expressions

_LARGEST_WRITTEN_OUT = 12


def closed_step(form: Form, gain: Array, missing: bool) -> Step:
    model, variable = form.model, form.model.variable

    def written(shown_gain: Array, closed: Array, polynomial: Array) -> list[str]:
        lines = [equation(form.letter, form.shown(shown_gain)), equation(form.closed, form.shown(closed))]
        return [*lines, equation(determinant(form.closed, variable), notation.polynomial(list(polynomial), variable))]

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
