"""A placed gain with several signals, carried smoothly to other values of the parameters.

Such a gain is not unique, and a solver's choice jumps from one value to the next, so it cannot be interpolated. With
the nominal F = A₀ - L₀C₀, the X of X A - F X = L₀ C gives A - X⁻¹L₀ C = X⁻¹ F X, which has the same poles. At the
nominal values X = I.
"""

import contextlib
from collections.abc import Collection
from typing import Any

import numpy as np
import scipy.linalg

from designkit.core.aliases import Array
from designkit.design import poles
from designkit.design.fixed_gain import FixedGainDesign
from designkit.math.arithmetic import balls, linear
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel


def continued(design: FixedGainDesign[Any], plant: Plant, changed: Collection[str]) -> Array | None:
    """The gain for this plant, in the pair's orientation. None where it is unique, or the poles change as well."""
    form, target, gain = design.structure, design.outcome.target, design.outcome.value
    if target is None or gain is None or len(form.columns) < 2 or "eigenvector_condition" not in design.outcome.figures:
        return None
    moving = [*plant.parameters.used_in(poles.expressions(target.groups)), *design.outcome.substituted]
    if set(moving) & set(changed) or not form.hidden.none or form.plant.states != plant.states:
        return None
    unit = linear.identity(len(gain)) * int(design.model.discrete)  # taken off both sides, for fast sampling
    model, closed = (
        DesignModel(plant, design.model.sample_time),
        balls.rounded(lambda: design.verification.closed() - unit),
    )
    A, C = balls.rounded_each(lambda: [form.pair(model.numbers())[0] - unit, form.pair(model.numbers())[1]])
    with contextlib.suppress(ValueError):
        found = np.linalg.solve(scipy.linalg.solve_sylvester(-closed, A, gain @ C), gain)
        wanted, achieved = np.linalg.eigvals(closed), np.linalg.eigvals(A - found @ C)
        if np.allclose(
            np.poly(achieved / np.abs(wanted).max()), np.poly(wanted / np.abs(wanted).max()), rtol=1e-4, atol=0
        ):
            return found
    return None
