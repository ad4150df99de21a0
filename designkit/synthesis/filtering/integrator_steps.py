"""How many Runge-Kutta steps a filter takes in a sample, by measuring their error where it expects to be."""

from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.math.arithmetic import balls
from designkit.model.plant import Plant
from designkit.program.estimators.kalman.model import Assumptions
from designkit.program.graph.solving import root
from designkit.program.integration import Evaluator, errors_by_motion
from designkit.program.safeguards import Safeguards
from designkit.program.troubles import COARSE

MOST_STEPS = 1000
POINTS = 128
_WANTED = 1e-5  # of a step's motion
_USUAL_STEPS = 16  # beyond these, an error that is not coarse will do
_STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, MOST_STEPS)
_SHARE = 0.9  # of the points; the others may lie at a jump, or far outside what the plant can do
_STABLE = 2.0  # the longest step in time constants; the method is unstable past 2.78


class Integration(NamedTuple):
    """`error` is a share of a step's motion. With no `steps`, the step is exact."""

    steps: int
    error: float = 0.0
    stable: bool = True


def likely_points(plant: Plant, assumptions: Assumptions, safeguards: Safeguards) -> Array:
    """Rows of [x, u]: the start, and points around it by its covariance. A signal with a region ranges over that."""
    generator, spread, given = np.random.default_rng(0), root(assumptions.covariance), plant.parameters.stand_ins()
    x = assumptions.estimate + generator.normal(size=(POINTS, spread.shape[1])).clip(-2, 2) @ spread.T
    u = balls.floats_at(plant.at_the_point(plant.inputs), given)
    points, names = np.hstack([x, np.tile(u, (POINTS, 1))]), [*plant.states, *plant.unknown_parameters, *plant.inputs]
    for name in filter(names.__contains__, plant.region):
        low, high = balls.floats_at(np.array(plant.region[name], dtype=object), given)
        points[:, names.index(name)] = generator.uniform(low, high, POINTS)
    for i in range(plant.order, len(assumptions.estimate)):  # a mass or an inductance near zero makes any plant stiff
        guess = assumptions.estimate[i]
        points[:, i] = points[:, i].clip(*sorted([guess / 2, guess * 2])) if guess else points[:, i]
    for i, low, high in safeguards.limits:
        points[:, i] = points[:, i].clip(low, high)
    points[0] = [*assumptions.estimate, *u]
    sphere = Safeguards(unit_length=tuple(map(plant.states.index, plant.unit_length)))
    points[:, : x.shape[1]] = sphere.on_its_manifold(points[:, : x.shape[1]])
    return points


def choose_steps(
    evaluator: Evaluator, x: Array, u: Array, period: float, given: int | None, needed: bool
) -> Integration:
    """The fewest steps that are stable and accurate, unless they are `given`.

    A plant that is too stiff gets none. That raises InputError where the integrator is `needed` for whole samples.
    """
    rates, slopes, _, _ = evaluator.linearised(x, u)[0]
    defined = np.isfinite(rates).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
    x, u = x[defined], u[defined]
    speeds = np.abs(np.linalg.eigvals(slopes[defined])).max(axis=1) * period
    turns = max(speeds[0], np.quantile(speeds, _SHARE))
    if turns > _STABLE * MOST_STEPS and given is None:
        if not needed:
            return Integration(0)
        raise InputError(
            f"is too long for a plant this stiff: it spans {turns:.3g} time constants of the fastest mode, which "
            f"{MOST_STEPS} Runge-Kutta steps cannot follow. Shorten it, or leave that mode out of the model.",
            "sample_time",
        )
    tried = [given] if given else [steps for steps in _STEPS if turns <= _STABLE * steps]
    for steps in tried:
        errors = errors_by_motion(x, *evaluator.halved(x, u, period, steps)).max(axis=1).clip(0, 1)
        error = float(max(errors[0], np.quantile(errors, _SHARE)))
        if error <= (_WANTED if steps < _USUAL_STEPS else COARSE / 2) or steps >= max(4 * tried[0], 64):
            break
    return Integration(steps, error, bool(turns <= 2.78 * steps))
