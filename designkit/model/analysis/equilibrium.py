"""Whether a plant's operating point is an equilibrium, and whether it lies away from zero."""

from decimal import Context

import numpy as np
import sympy as sp

from designkit.core.errors import NotDerived
from designkit.core.findings import Check, needs_values
from designkit.core.formatting import text
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import exactly
from designkit.model.descriptor import null_vectors
from designkit.model.equilibria import has_equilibrium_within
from designkit.model.plant_data import PlantData

_FEWEST_ROUNDED_DIGITS = 4  # a shorter decimal is taken as meant exactly


def equilibrium_checks(plant: PlantData) -> list[Check]:
    """It is not required: a vehicle at a steady speed is at no equilibrium, yet its linear model holds."""
    if plant.operating_point is None:
        return []
    rates = {name: plant.parameters.substitute(rate) for name, rate in plant.operating_point.rates.items()}
    try:
        values = exactly(list(rates.values()), plant.parameters, plant.budget)(
            np.array(list(rates.values()), dtype=object)[:, None]
        )
        moving = {
            name: rates[name] for name, value in zip(rates, values.flat, strict=True) if not linear.is_zero(value)
        }
    except NotDerived as obstacle:
        statement = f"Whether the operating point is an equilibrium was not decided: {obstacle}."
        return [Check("equilibrium", "undecided", False, statement)]
    if not moving:
        return [Check("equilibrium", "proved", False, "The operating point is an equilibrium: no state moves there.")]
    if nearby := _nearby(plant):
        return [Check("equilibrium", "proved", False, nearby)]
    if null_vectors(np.array(list(moving.values()), dtype=object)[:, None], plant).piecewise:
        return [needs_values("equilibrium", plant.parameters.missing(moving.values()))]
    shown = {name: _number_or_formula(rate) for name, rate in moving.items()}
    changes = [
        f"`{name}` changes at the rate {rate:{'' if isinstance(rate, str) else '.6g'}}" for name, rate in shown.items()
    ]
    generic = any(rate.free_symbols for rate in moving.values())
    statement = (
        f"The operating point is not an equilibrium{', but for special values' if generic else ''}: "
        f"{text.listed(changes[:6])}. The running "
        "observer follows that drift, but the linear model may hold only briefly. "
        "Check `operating_point`, and its inputs."
    )
    rounding = all(isinstance(rate, float) and abs(rate) < 1e-5 for rate in shown.values())
    if rounding and plant.origin.equations and plant.origin.equations.guessed:
        statement = (
            "The point that was solved for is at rest to within rounding, but no equilibrium was enclosed there."
        )
        return [Check("equilibrium", "undecided", False, f"{statement} A conserved quantity does this.")]
    statement += ' A rounded value does this: write an exact one, such as "pi".' if rounding else ""
    return [Check("equilibrium", "refuted", False, statement, {"rates": shown})]


def _nearby(plant: PlantData) -> str:
    """A sentence, if an equilibrium is proved to lie as near to the point as that was solved for, or typed."""
    model, radii = plant.origin.equations, {}
    for signal, written in model.point.items() if model else ():
        value = plant.parameters.substitute(written)
        if model and signal in model.guessed:
            radii[signal] = abs(value) / 10**12 + sp.Rational(1, 10**15)
        elif value.is_Rational and value.q > 1 and 10**30 % value.q == 0:
            _, digits, exponent = Context(99).divide(value.p, value.q).normalize(Context(99)).as_tuple()
            radii |= {signal: sp.Integer(10) ** exponent} if len(digits) >= _FEWEST_ROUNDED_DIGITS else {}
    if not (model and radii and has_equilibrium_within(model, plant.parameters, radii)):
        return ""
    if set(radii) == set(model.guessed):
        return "An equilibrium lies within 1e-12 of the operating point that was solved for, relative to each value."
    return "An equilibrium lies within the last digit of the operating point's values."


def _number_or_formula(rate: sp.Expr) -> float | str:
    return (
        text.formula(rate)
        if rate.free_symbols
        else float(balls.floats_at(np.array([rate], dtype=object)[:, None], {})[0, 0])
    )


def point_to_dict(plant: PlantData) -> dict[str, dict[str, float | str]] | None:
    """Each value as a number, or as a formula where parameters lack values."""
    if plant.operating_point is None:
        return None
    return {
        kind: {name: _number_or_formula(plant.parameters.substitute(value)) for name, value in values.items()}
        for kind, values in plant.operating_point._asdict().items()
    }


def is_offset(plant: PlantData) -> bool:
    """Whether the signals differ from the physical ones, by the values at the operating point."""
    point = plant.operating_point
    values = [*point.signals.values(), *point.outputs.values()] if point else []
    return any(plant.parameters.substitute(value) != 0 for value in values)
