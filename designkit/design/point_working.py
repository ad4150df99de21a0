"""The constants that a linear observer's equations need to run on the real machine: its operating point and drift."""

from collections.abc import Sequence

import numpy as np

from designkit.core.aliases import Array
from designkit.core.findings import Step, step
from designkit.core.formatting import notation
from designkit.math.arithmetic import balls
from designkit.model.analysis.equilibrium import equilibrium_checks, is_offset
from designkit.model.sampling import DesignModel

_TO_DEVIATIONS = (
    "The observer's equations are in deviations from the operating point, so first subtract that point from the "
    "machine's inputs and readings. A signal that is not listed is zero there."
)
_CONVERTS = {
    "absolute": "The exported program does this itself.",
    "deviation": 'The exported program leaves this to you, unless `deployment.signals` is "absolute".',
}
_DRIFT = (
    "The operating point is no equilibrium. Give the equations above one more input, which is always 1, and whose "
    "column of {} is this drift. The exported program does so itself."
)


def with_the_point(recurrence: Step, model: DesignModel) -> list[Step]:
    """An observer's equations, between the steps that lead from physical signals to them and back again."""
    plant = model.plant
    if not is_offset(plant):
        return [recurrence, *_drift_steps(model)]
    inputs = [notation.signal(name, "u") for name in plant.inputs]
    outputs = [notation.signal(name, "y") for name in plant.outputs]
    estimates = [notation.signal(name, "x", "hat") for name in plant.states]
    point = _point(model)
    taken = _nonzero([*inputs, *outputs], np.concatenate([point["u0"], point["y0"]]), model)
    subtracted = [f"{name} = {_physical(name)} - {value}" for name, value in taken]
    added = [f"{_physical(name)} = {name} + {value}" for name, value in _nonzero(estimates, point["x0"], model)]
    before = step(
        "From physical signals to deviations",
        f"{_TO_DEVIATIONS} {_CONVERTS[plant.signals]}",
        [f"u = {_physical('u')} - u_0"] * bool(inputs) + [f"y = {_physical('y')} - y_0"],
        subtracted,
    )
    after = step(
        "Back to physical values",
        "Add the operating point to the estimate." + (" Add it to any feedback's input too." if inputs else ""),
        [_physical(r"\hat{x}") + r" = \hat{x} + x_0"] + [f"{_physical('u')} = u + u_0"] * bool(inputs),
        added,
    )
    return [before, recurrence, *_drift_steps(model), after]


def point_numbers(model: DesignModel) -> dict[str, Array]:
    """As columns of floats: `x0`, `u0` and `y0` if the point is not zero, and its `drift` if it is no equilibrium."""
    point = _point(model) if is_offset(model.plant) else {}
    if model.missing(*(entry for vector in point.values() for entry in vector)):
        return {}
    numbers = {name: balls.floats_at(vector, model.point) for name, vector in point.items() if vector.size}
    if (drift := _drift(model)) is not None:
        numbers["drift"] = drift
    return {name: vector[:, np.newaxis] for name, vector in numbers.items()}


def _point(model: DesignModel) -> dict[str, Array]:
    plant = model.plant
    return {
        "x0": plant.at_the_point(plant.states),
        "u0": plant.at_the_point(plant.inputs),
        "y0": plant.at_the_point(plant.outputs, "outputs"),
    }


def _drifts(model: DesignModel) -> bool:
    return any(check.status != "proved" for check in equilibrium_checks(model.plant))


def _drift(model: DesignModel) -> Array | None:
    """In a sample, or as a rate in continuous time. It is None at an equilibrium, and where values are missing."""
    rates = model.plant.at_the_point(model.plant.states, "rates")
    if not _drifts(model) or model.missing(*rates, *model.plant.system.A.flat):
        return None
    return balls.rounded(lambda: model.drift(balls.evaluate_array(rates, model.point)))


def _drift_steps(model: DesignModel) -> list[Step]:
    if not _drifts(model):
        return []
    rates = notation.column(model.plant.at_the_point(model.plant.states, "rates"))
    formula = rf"\int_0^T e^{{A t}} \, dt \, {rates}" if model.sampled else rates
    drift = _drift(model)
    numbers = [] if drift is None else [rf"\mathrm{{drift}} = {notation.column(notation.in_full(drift))}"]
    sentence = _DRIFT.format("the sampled input matrix" if model.sampled else "B")
    return [step("The drift of the operating point", sentence, [rf"\mathrm{{drift}} = {formula}"], numbers)]


def _nonzero(names: Sequence[str], values: Array, model: DesignModel) -> list[tuple[str, str]]:
    """The signals that are not zero at the point, each with its value in LaTeX: every digit, or else its formula."""
    if model.missing(*values):
        written = [rf"\left({notation.latex(value)}\right)" if value != 0 else "0" for value in values]
    else:
        digits = notation.in_full(balls.floats_at(values, model.point))
        written = [rf"\left({number}\right)" if number.startswith("-") else number for number in digits]
    return [(name, value) for name, value in zip(names, written, strict=True) if value != "0"]


def _physical(signal: str) -> str:
    return rf"{{{signal}}}^{{\mathrm{{phys}}}}"
