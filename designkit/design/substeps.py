"""How many Runge-Kutta steps an observer on the equations takes in a sample."""

import math

import numpy as np

from designkit.core.errors import DesignError
from designkit.math.arithmetic import balls
from designkit.model.plant import Plant
from designkit.program.equations import driven_equations
from designkit.program.integration import Evaluator

_STEP_IN_TIME_CONSTANTS = 0.1  # of the fastest mode; Runge-Kutta's error per step is then about 1e-7
_LONGEST_STEP = 1.0  # accuracy matters less for a mode that dies within a sample, but stability does
_USUAL_STEPS, _MOST_STEPS = 50, 1000
_POINTS = 256


def substeps(plant: Plant, period: float) -> int:
    """From the fastest mode, at the operating point or in the region. Difference equations take none."""
    if plant.discrete:
        return 0
    turns = float(np.abs(np.linalg.eigvals(balls.floats_at(plant.system.A, plant.parameters.given))).max()) * period
    if turns > _MOST_STEPS * _LONGEST_STEP:
        raise DesignError(
            f"The plant is too stiff to integrate in {_MOST_STEPS} steps a sample. Sample faster, or leave out "
            "its fastest mode."
        )
    turns = max(turns, min(_fastest_in_the_region(plant) * period, _MOST_STEPS * _LONGEST_STEP))
    return max(1, min(math.ceil(turns / _STEP_IN_TIME_CONSTANTS), _USUAL_STEPS), math.ceil(turns / _LONGEST_STEP))


def _fastest_in_the_region(plant: Plant) -> float:
    """At a fixed sample of its points, many of them on its faces. Unbounded signals stay at the operating point."""
    if not plant.region or plant.model.is_linear:
        return 0.0
    model = plant.model
    parameters = plant.parameters
    ends = [plant.region.get(signal.name) or [*plant.at_the_point([signal.name] * 2)] for signal in model.signals]
    if parameters.missing([*model.expressions, *np.ravel(ends)]):
        return 0.0
    model = model.substituted(parameters.given)
    low, high = balls.floats_at(np.array(ends, dtype=object), parameters.given).T
    shares = np.random.default_rng(0).uniform(-0.5, 1.5, (_POINTS, len(low))).clip(0, 1)
    x, u = np.hsplit(low + (high - low) * shares, [len(model.states)])
    slopes = Evaluator(driven_equations(model)).linearised(x, u)[0].by_state
    return float(np.abs(np.linalg.eigvals(slopes[np.isfinite(slopes).all(axis=(1, 2))])).max(initial=0))
