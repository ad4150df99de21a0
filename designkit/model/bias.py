"""Constant sensor and input biases as extra states, and why one may be unobservable."""

from collections.abc import Iterable, Sequence

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError, NotDerived, choose
from designkit.core.formatting import text
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import to_expressions
from designkit.model.descriptor import identity, zeros
from designkit.model.linear_system import LinearSystem
from designkit.model.modes import UnobservableSubspace, exact_pair
from designkit.model.plant_data import AnyPlant, Bias, PlantData


def add_biases(plant: AnyPlant, names: Sequence[str] | str, on_sensor: bool) -> AnyPlant:
    key, signals = ("sensor_bias", plant.outputs) if on_sensor else ("input_bias", plant.inputs)
    if not isinstance(names, Iterable):
        raise InputError("expected a list of names.", key)
    for name in [names] if isinstance(names, str) else names:
        bias = Bias(on_sensor, signals.index(choose(name, signals, key)))
        state = f"{signals[bias.signal]}_bias"
        if state in plant.states:
            raise InputError(f"the plant already has a state `{state}`.", key)
        system = _extended(plant, bias) if plant.has_linear_model else plant.system
        plant = plant.changed(system=system, states=(*plant.states, state), biases=(*plant.biases, bias))
    return plant


def _extended(plant: PlantData, bias: Bias) -> LinearSystem:
    A, B, C, D, G = plant.system
    if bias.on_sensor:
        drive = zeros(len(A), 1)
        reading = identity(len(C))[:, [bias.signal]]
    else:
        drive = B[:, [bias.signal]]
        reading = D[:, [bias.signal]]
    system = plant.system.with_states(drive, reading, identity(1) * int(plant.discrete))
    if not G.size:
        return system
    return system._replace(G=np.hstack([system.G, identity(len(A) + 1)[:, -1:]]))  # it wanders by a noise of its own


def explain_hidden_bias(plant: PlantData, hidden: UnobservableSubspace) -> str:
    """Sentences on why a bias cannot be estimated, or nothing where all can."""
    first = plant.order - len(plant.biases)
    lost = [state for state in plant.states[first:] if any(state in mode.states for mode in hidden.modes)]
    if not lost:
        return ""
    opening = f" {text.named(lost)} cannot be estimated:"
    if len(plant.biases) > len(plant.outputs):
        return f"{opening} {text.count(len(plant.outputs), 'output')} cannot separate {len(plant.biases)} constants."
    offsets = next((each for each in _silent_equilibria(plant).T if any(each[first:] != 0)), None)
    if offsets is None:
        return f"{opening} it drives only states that reach no output."
    values = [f"`{name}` = {text.formula(size)}" for name, size in zip(plant.states, offsets, strict=True) if size != 0]
    on_sensors = {bias.on_sensor for bias, size in zip(plant.biases, offsets[first:], strict=True) if size != 0}
    if on_sensors == {True}:
        reason = "the plant can rest at an offset that reads the same as the bias"
    elif on_sensors == {False}:
        reason = "the sensors do not respond to a constant input"
    else:
        reason = "at rest, the sensor's bias reads the same as the input's"
    return f"{opening} {reason}. With {text.listed(values)}, nothing moves and every output is zero."


def _silent_equilibria(plant: PlantData) -> Array:
    """Columns x with A x = 0 (or A x = x) and C x = 0."""
    drift = plant.system.A - int(plant.discrete) * np.eye(plant.order, dtype=int)
    drift, C = (balls.each(plant.parameters.substitute, matrix) for matrix in (drift, plant.system.C))
    try:
        return to_expressions(linear.null_space(*linear.row_reduce(np.vstack(exact_pair(drift, C, plant)))))
    except NotDerived:
        return drift[:, :0]
