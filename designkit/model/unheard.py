"""Unknown signals that enter where no estimator has a place for them."""

from collections.abc import Sequence

import sympy as sp

from designkit.core.errors import InputError
from designkit.math.symbolic.expressions import symbols_in
from designkit.model.building import written_model
from designkit.model.plant_data import PlantData


def refuse_noise_in_outputs(plant: PlantData) -> None:
    """Raises InputError for a disturbance in a measurement, even where its slope is zero at the operating point."""
    equations = plant.origin.equations
    if equations is None or not plant.disturbances:
        return
    model = written_model(plant)
    for name, output in zip(plant.outputs, model.h, strict=True):
        if found := _among(model.disturbances, model.depends_on([output])):
            raise InputError(
                f"depends on the disturbance `{found}`, and an observer would drop it there. Give a sensor's noise as "
                "`observer.R`, or list a signal that is known under `inputs`.",
                f"plant.measurements.{name}",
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
