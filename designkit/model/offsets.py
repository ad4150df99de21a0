"""The constants beside a linear model: the operating point, and the drift of a point that is no equilibrium."""

from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.core.formatting import text
from designkit.math.arithmetic import balls
from designkit.model.plant_data import PlantData
from designkit.model.sampling import DesignModel


class Offsets(NamedTuple):
    """x⁺ - state = A (x - state) + B (u - input) + drift, and y - output = C (x - state) + D (u - input).

    The first three are zero where the signals are deviations.
    """

    state: Array
    input: Array
    output: Array
    drift: Array


def written_offsets(plant: PlantData) -> Offsets:
    """As expressions, with the rates in place of their effect over a sample."""
    zeros = plant.zero_of(plant.states), plant.zero_of(plant.inputs), plant.zero_of(plant.outputs, "outputs")
    return Offsets(*zeros, plant.at_the_point(plant.states, "rates"))


def offsets_of(model: DesignModel) -> Offsets | None:
    """For a discrete model, as floats; None where there are none. Raises DesignError where values are missing."""
    written = written_offsets(model.plant)
    entries = np.concatenate(written)
    if not np.any(entries != 0):
        return None
    if missing := model.missing(*entries):
        raise DesignError(f"The operating point and its drift need values for {text.named(missing)}.")
    state, u, y = (balls.floats_at(each, model.point) for each in written[:3])
    return Offsets(state, u, y, balls.rounded(lambda: model.drift(balls.evaluate_array(written.drift, model.point))))
