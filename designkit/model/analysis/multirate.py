"""Whether outputs that are measured at only some of the samples, each at its own rate, still reveal the state.

Output j is read at the samples 0, mⱼ, 2mⱼ and so on, so the rows Cⱼ Φ^(k mⱼ) take the place of Cⱼ Φᵏ.
"""

import math
from collections.abc import Sequence

import numpy as np
import sympy as sp
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.findings import Check, needs_values
from designkit.math.arithmetic import balls, linear
from designkit.math.symbolic.chains import observability_matrix
from designkit.model.analysis.aliasing import Aliasing
from designkit.model.modes import unobservable_subspace
from designkit.model.sampling import DesignModel

ID = "sampling_keeps_observability"
_LARGEST_EXACT_POWER = 64
ADVICE = "Measure more often, or at another period."


def sampling_check(model: DesignModel, rank: int | None, every: Sequence[int]) -> Check:
    """The check that the measurements keep the `rank` of a linear plant, if output j comes once in `every[j]`."""
    common = math.gcd(*every)
    if model.sample_time is not None:
        together = Aliasing(DesignModel(model.plant, model.sample_time * common), rank).check(required=True)
        if len(set(every)) == 1 or together.status == "refuted":
            return together
    if missing := model.missing(*model.plant.pair_entries):
        return needs_values(ID, missing)
    timing = in_words(model.plant.outputs, every)
    if rank is not None and _least_rank(model, every) >= rank:
        return Check(ID, "proved", True, f"With {timing}, no mode loses its observability.")
    if rank is not None and not model.sampled and _loses_rank(model, rank, common):
        return Check(ID, "refuted", True, f"With {timing}, some state reaches none of the measurements. {ADVICE}")
    return Check(ID, "undecided", True, f"With {timing}, some mode seems to reach none of the measurements. {ADVICE}")


def in_words(outputs: Sequence[str], every: Sequence[int]) -> str:
    slow = [f"`{name}` measured at one sample in {gap}" for name, gap in zip(outputs, every, strict=True) if gap > 1]
    return " and ".join(slow)


def _least_rank(model: DesignModel, every: Sequence[int]) -> int:
    """A rank that the measurements' rows certainly reach."""
    rank = 0
    for precision in balls.PRECISIONS:
        with ctx.workprec(precision):
            rank = len(linear.row_reduce(_measured_rows(model, every).T)[1])
        if rank == model.plant.order:
            break
    return rank


def _measured_rows(model: DesignModel, every: Sequence[int]) -> Array:
    system = model.numbers()
    step = linear.from_flint(linear.to_flint(system.A, exact=False))
    blocks = []
    for gap in sorted(set(every)):
        outputs = [j for j, own in enumerate(every) if own == gap]
        blocks.append(observability_matrix(linear.power(step, gap), system.C[outputs], len(step)))
    return np.vstack(blocks)


def _loses_rank(model: DesignModel, rank: int, gap: int) -> bool:
    """Whether a discrete plant is proved to lose rank even if every output is measured once in `gap` samples."""
    if gap > _LARGEST_EXACT_POWER:
        return False
    plant = model.plant
    step = sp.Matrix(balls.each(plant.parameters.substitute, plant.system.A))
    left = unobservable_subspace(np.array((step**gap).tolist(), dtype=object), plant.system.C, plant).rank
    return left is not None and left < rank
