"""An input's first derivative, absorbed by a change of states.

Where x' = f(x, u) + b u' with a constant b, the state z = x - b u obeys z' = f(z + b u, u).
"""

import numpy as np
import sympy as sp

from designkit.core.errors import InputError, NotDerived
from designkit.core.findings import Step, equation, step
from designkit.core.formatting import text
from designkit.core.formatting.notation import Variable
from designkit.io.parsing.equations import Equations
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import linear
from designkit.math.arithmetic.field import computed_exactly
from designkit.math.symbolic.expressions import jacobian


def absorbed(model: Equations, reader: Reader, budget: int) -> tuple[Equations, list[Step]]:
    """Equations in which no input has a derivative, and the step that shows the change."""
    if not model.input_rates:
        return model, []
    shifts, rates = _shifts(model, reader, budget), list(model.input_rates.values())
    states, highest, point = list(model.signals["states"]), list(model.highest), dict(model.point)
    change, shown, renamed = dict[sp.Symbol, sp.Expr](), [], {}
    if any(highest[k] not in model.rates for k in shifts):
        raise InputError("an input's derivative cannot stand within `inv` or `\\`. Multiply that out.", "equations")
    for k, shift in shifts.items():
        old = states[place := model.rates.index(highest[k])]
        name = "_less_".join([old.name, "_".join(each.name for each in model.input_rates if shift.has(each))])
        renamed[old] = states[place] = Variable(name)
        highest[k] = Variable(f"{name}[k+1]" if model.discrete else f"{name}'")
        change |= {old: states[place] + shift, model.highest[k]: highest[k] + shift.xreplace(model.input_rates)}
        # A fixed state stays fixed while a guessed input moves, so the new one's value keeps that input's name.
        known = {
            each: value for each, value in model.point.items() if old in model.guessed or each not in model.guessed
        }
        point[states[place]] = point.pop(old) - shift.xreplace(known)
        shown.append(equation(states[place], old - shift))
    measurements = {name: each.xreplace(change) for name, each in model.measurements.items()}
    if needy := [
        name for name, each in measurements.items() if any(sp.simplify(each.diff(rate)) != 0 for rate in rates)
    ]:
        raise InputError(
            "depends on an input's derivative, which no state-space model can give.", f"measurements.{needy[0]}"
        )
    gone = dict.fromkeys(rates, sp.S.Zero)  # they cancel
    changed = Equations(
        [(left.xreplace(change).xreplace(gone), right.xreplace(change).xreplace(gone)) for left, right in model.sides],
        {name: each.xreplace(gone) for name, each in measurements.items()},
        model.signals | {"states": states},
        [rate.xreplace(change).xreplace(gone) for rate in model.rates],
        highest,
        point,
        model.discrete,
        [renamed.get(each, each) for each in model.guessed],
        {},
        time=model.time,
        domain=tuple(part.xreplace(change).xreplace(gone) for part in model.domain),
    )
    sentence = (
        f"The equations hold the {'next sample' if model.discrete else 'derivative'} of "
        f"{text.named(each.name for each in model.input_rates)}, which a state-space model cannot. In these new states "
        "it cancels, and the observer estimates them in place of the old ones."
    )
    return changed, [step("A change of states", sentence, [*(equation(*sides) for sides in model.sides), *shown])]


def _shifts(model: Equations, reader: Reader, budget: int) -> dict[int, sp.Expr]:
    """b u, for each of the highest derivatives that an input's derivative enters."""
    residuals = [left - right for left, right in model.sides]
    try:
        mass, driven = jacobian(residuals, model.highest), jacobian(residuals, list(model.input_rates.values()))
        b = computed_exactly(reader.parameters, budget, linear.solve, mass, -driven)
    except (NotDerived, ZeroDivisionError, KeyError):
        b = None
    parameters = reader.parameters
    if (
        b is None
        or any(entry.has(Variable) for entry in b.flat)
        or any(parameters[name].varying for name in parameters.used_in(b.flat))
    ):
        raise InputError(
            "an input's derivative must enter linearly, with a constant factor once the equations are solved.",
            "equations",
        )
    return {k: shift for k, shift in enumerate(b @ np.array(list(model.input_rates))) if shift != 0}
