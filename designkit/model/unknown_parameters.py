"""The parameters that are to be estimated with the states."""

from collections.abc import Sequence

from designkit.core.errors import InputError, choose
from designkit.core.formatting import text
from designkit.io.parsing.per_signal import read_names
from designkit.model.plant_data import AnyPlant, PlantData

_KEY = "unknown_parameters"


def with_unknown_parameters(plant: AnyPlant, names: Sequence[str] | None) -> AnyPlant:
    if names is None:
        return plant
    chosen = read_names(names, _KEY, "", len(names) if isinstance(names, list | tuple) else 0)
    if chosen and plant.descriptor is not None:
        raise InputError("is not available for a plant whose E is singular.", _KEY)
    for name in chosen:
        if cause := _objection(name, plant):
            raise InputError(f"`{name}` {cause}.", _KEY)
    return plant.changed(unknown_parameters=chosen)


def _objection(name: str, plant: PlantData) -> str:
    if name in (*plant.states, *plant.inputs, *plant.disturbances, *plant.faults):
        return "is a signal, and not a parameter"
    parameters, equations = plant.parameters, plant.origin.equations
    parameter = parameters[choose(name, parameters, _KEY, exactly=True)]
    if parameter.definition is not None:
        return f"is defined from {text.named(parameters.used_in([parameter.symbol]))}; list those that are unknown"
    if parameter.varying:
        return "is declared as varying, but an unknown parameter is constant"
    if name in parameters.used_in([*plant.input_delay, *plant.output_delay]):
        return "sets a delay, which cannot be estimated"
    if name not in parameters.used_in(equations.expressions if equations else plant.entries):
        return "does not appear in the model"
    return ""
