"""Which of a plant's signals go round, and whether its equations allow a state to be wrapped."""

import math
from dataclasses import replace

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.model.plant import Plant
from designkit.program.integration import Evaluator
from designkit.program.safeguards import Safeguards

_TURNS = {
    **dict.fromkeys(["deg", "degs", "degree", "degrees", "°"], 360.0),
    **dict.fromkeys(["rev", "revs", "revolution", "revolutions", "turn", "turns", "cycle", "cycles"], 1.0),
    **dict.fromkeys(["grad", "gon"], 400.0),
    **dict.fromkeys(["mrad"], 2000 * math.pi),
}


def turn_of(plant: Plant, name: str) -> float:
    """A full turn in this signal's declared unit, which by default is the radian."""
    return _TURNS.get(plant.unit_of(name).strip().lower(), 2 * math.pi)


def with_geometry(safeguards: Safeguards, plant: Plant, evaluator: Evaluator, near: Array, strict: bool) -> Safeguards:
    """With the plant's angles, the outputs that go round with them, and its states of unit length.

    The equations are tested at the rows of [x, u] that lie `near` the start. A state cannot be wrapped if a turn of it
    changes anything else. That raises InputError where this is `strict`, and otherwise the state is left out.
    """
    outputs = {j: turn_of(plant, name) for j, name in enumerate(plant.outputs) if name in plant.angles}
    states = {i: turn_of(plant, name) for i, name in enumerate(plant.states) if name in plant.angles}
    kept = {}
    for i, turn in states.items():
        try:
            outputs = _turning_outputs(plant, evaluator, near, i, states) | outputs
            kept[i] = turn
        except InputError:
            if strict:
                raise
    sphere = tuple(map(plant.states.index, plant.unit_length))
    return replace(
        safeguards,
        angles=kept,
        output_angles=dict(sorted(outputs.items())),
        unit_length=sphere,
        attitude_outputs=_attitude_outputs(plant),
    )


def _turning_outputs(
    plant: Plant, evaluator: Evaluator, near: Array, state: int, turns: dict[int, float]
) -> dict[int, float]:
    """The outputs that move by whole turns when this state makes one."""
    order = len(evaluator.equations.model.states)
    x, u = np.hsplit(near, [order])
    before, after = (
        np.hstack([part.value for part in evaluator.linearised(x + shift * np.eye(order)[state], u)])
        for shift in (0, turns[state])
    )
    found = {}
    for row, (change, value) in enumerate(zip((after - before).T, before.T, strict=True)):
        slack = 1e-8 * (1 + np.abs(value))
        if not (np.abs(change) > slack).any():
            continue
        if row < order:
            name = f"the equation of `{evaluator.equations.model.states[row].name}`"
            candidates = [turns[row]] if plant.discrete and row in turns else []
        else:
            output = plant.outputs[row - order]
            name = f"`{output}`"
            is_stated = plant.unit_of(output) or output in plant.angles
            candidates = [turn_of(plant, output)] if is_stated else [turns[state], 2 * math.pi]
        whole = [turn for turn in candidates if not (np.abs(change - turn * np.round(change[0] / turn)) > slack).any()]
        if not whole:
            cause = f"a full turn of `{plant.states[state]}` changes {name}, so it cannot be wrapped."
            if row >= order and turn_of(plant, plant.outputs[row - order]) != turns[state]:
                cause += " Declare the unit of both in `plant.units`."
            raise InputError(cause, "plant.angles")
        if row >= order:
            found[row - order] = whole[0]
    return found


def _attitude_outputs(plant: Plant) -> tuple[int, ...]:
    """Four outputs that are the four states of unit length."""
    model = plant.model
    parts = [model.states[plant.states.index(name)] for name in plant.unit_length]
    outputs = tuple(j for j, h in enumerate(model.h) if h in parts or -h in parts)
    return outputs if len(parts) == len(outputs) == 4 else ()
