"""The values that a plant's signals take within its region."""

from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp
from flint import arb

from designkit.core.errors import DesignError
from designkit.core.formatting.notation import Variable
from designkit.math.arithmetic import balls
from designkit.model.plant import Plant


def signal_ranges(plant: Plant) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """Balls of physical values, for the "signals" in the region and for the "outputs".

    Also the inputs, and the signals that reach an output, which the region leaves out. With any, no output has a ball.
    """
    point = plant.parameters.stand_ins()
    signals = {
        name: arb(balls.evaluate(low, point)).union(arb(balls.evaluate(high, point)))
        for name, (low, high) in plant.region.items()
    }
    outputs = _outputs(plant)
    symbols = {symbol for each in outputs for symbol in each.free_symbols if symbol not in point}
    unbounded = [
        name for name in dict.fromkeys([*sorted(each.name for each in symbols), *plant.inputs]) if name not in signals
    ]
    if unbounded:
        return {"signals": signals, "outputs": {}}, unbounded
    try:
        values = [
            balls.evaluate(each, point | {symbol: signals[symbol.name] for symbol in symbols}) for each in outputs
        ]
    except balls.NotReal:
        raise DesignError("The outputs were not shown to be finite throughout the region.") from None
    return {"signals": signals, "outputs": dict(zip(plant.outputs, values, strict=True))}, []


def _outputs(plant: Plant) -> list[sp.Expr]:
    """h, from the equations where they are needed."""
    if plant.origin.equations and plant.region:
        model = plant.model
        return list(replace(model, f=(), solves=model.solves_for(model.h)).explicit().h)
    matrix = np.hstack([plant.system.C, plant.system.D, plant.fault_matrix])
    return list(matrix @ np.array([Variable(name) for name in (*plant.states, *plant.inputs, *plant.faults)]))
