"""A linearised plant as it is shown: its operating point's numbers are symbols, and the user's definitions stay."""

import functools
from dataclasses import replace

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError, NotDerived
from designkit.core.parameters import Parameter, Parameters, sign_of_range
from designkit.model.linearisation import matrices_in_names
from designkit.model.linearisation_working import point_values
from designkit.model.plant_data import AnyPlant
from designkit.model.sampling import DesignModel

_LARGEST = 12  # states


@functools.lru_cache(maxsize=4)
def named_plant(plant: AnyPlant) -> AnyPlant:
    """The same plant, with each of those names as one more parameter; or the plant itself, where it has none."""
    model = plant.origin.equations
    if model is None or not plant.has_linear_model or plant.order > _LARGEST:
        return plant
    values = point_values(plant)
    if not (values or model.definitions):
        return plant
    added = [Parameter(symbol, value, sign_of_range(value, value)) for symbol, value in values.items()]
    try:
        plain, named, definitions = matrices_in_names(model, plant.parameters, plant.budget)
        added += [Parameter(name, definition=plant.parameters.expanded(each)) for name, each in definitions.items()]
        parameters = Parameters([*plant.parameters.values(), *added])
    except (InputError, NotDerived, ZeroDivisionError):
        return plant
    letters = [letter for letter in plant.system._fields if letter in plain]
    changed = {letter: _merged(getattr(plant.system, letter), plain[letter], named[letter]) for letter in letters}
    origin = plant.origin._replace(named_point=tuple(values))
    return plant.changed(system=plant.system._replace(**changed), parameters=parameters, origin=origin)


def named_model(model: DesignModel) -> DesignModel:
    plant = named_plant(model.plant)
    return model if plant is model.plant else replace(model, plant=plant)


def _merged(actual: Array, plain: Array, named: Array) -> Array:
    """Biases may have made the matrix larger since. A zero stays one."""
    merged = actual.copy()
    for index in np.ndindex(*map(min, actual.shape, plain.shape)):
        if actual[index] == plain[index] != 0:
            merged[index] = named[index]
    return merged
