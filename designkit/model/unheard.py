"""Unknown signals that enter where no estimator has a place for them."""

from collections.abc import Sequence

import sympy as sp

from designkit.core.errors import InputError
from designkit.math.symbolic.expressions import jacobian, substituted, symbols_in
from designkit.model.building import written_model
from designkit.model.plant_data import PlantData


def noises_in_outputs(plant: PlantData) -> dict[str, str]:
    """Each disturbance in a measurement, whatever its slope at the operating point, with the first that has it."""
    if plant.origin.equations is None or not plant.disturbances:
        return {}
    model, found = written_model(plant), dict[str, str]()
    for name, output in zip(plant.outputs, model.h, strict=True):
        used = model.depends_on([output])
        found |= {noise.name: name for noise in model.disturbances if noise in used and noise.name not in found}
    return found


def refuse_noise_in_outputs(plant: PlantData) -> None:
    """Raises InputError for a disturbance in a measurement."""
    for noise, output in noises_in_outputs(plant).items():
        raise InputError(
            f"depends on the disturbance `{noise}`, and this design would drop it there. Give a sensor's noise as "
            "`observer.R`, list a signal that is known under `inputs`, or use `extended_kalman` without a controller.",
            f"plant.measurements.{output}",
        )


def refuse_noise_that_a_filter_would_misjudge(plant: PlantData) -> None:
    """A filter takes noise in a measurement by its slope, and as independent of that which moves the state."""
    for name, output in noises_in_outputs(plant).items():
        model, key = written_model(plant), f"plant.measurements.{output}"
        noise = model.disturbances[plant.disturbances.index(name)]
        if noise in model.depends_on(model.f):
            raise InputError(
                f"depends on the disturbance `{name}`, which also moves the state. The filter would take the two "
                "effects as independent. Make it a state with an equation of its own, or use two disturbances.",
                key,
            )
        rest = dict(zip(model.disturbances, plant.at_the_point(plant.disturbances), strict=True))
        slopes = substituted(list(jacobian(model.expressions, [noise], through_corners=True).flat), rest)
        if all(slope == 0 for slope in slopes):
            raise InputError(
                f"has no slope in the disturbance `{name}` where that rests, so the filter would drop it. Give its "
                "effect as `observer.R`, which may use states and inputs.",
                key,
            )


def refuse_faults_in_equations(plant: PlantData) -> None:
    """Raises InputError for a sensor fault that moves the state, whatever its slope at the operating point."""
    equations = plant.origin.equations
    if equations is None or not plant.faults:
        return
    for left, right in equations.sides:
        if found := _among(equations.signals["faults"], symbols_in([left, right])):
            raise InputError(
                f"depend on the fault `{found}`, which an observer takes to act on the sensors alone. List it under "
                "`disturbances`.",
                "plant.equations",
            )


def _among(signals: Sequence[sp.Symbol], used: set[sp.Symbol]) -> str:
    """The name of the first signal that is used, or nothing."""
    return next((signal.name for signal in signals if signal in used), "")
