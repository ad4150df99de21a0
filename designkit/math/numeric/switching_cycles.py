"""A search for a periodic switching between stable matrices under which the state grows."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from designkit.core.aliases import Array

_DWELLS = 24
_RANDOM_CYCLES = 300


def growing_cycle(increments: Sequence[Array], discrete: bool) -> list[tuple[int, float]] | None:
    """Which matrices to hold in turn, and for how many samples or seconds. A discrete one comes less the identity."""
    if len(increments) < 2:
        return None
    speeds = np.abs(np.linalg.eigvals(np.array(increments))) + 1e-12
    dwells = np.geomspace(0.05 / speeds.max(), min(3 / speeds.min(), 1e6 / speeds.max()), _DWELLS)
    dwells = np.unique([1, *np.ceil(dwells)] if discrete else [float(f"{each:.2g}") for each in dwells])
    generator, best = np.random.default_rng(0), (1 + 1e-6, list[tuple[int, int]]())
    with np.errstate(all="ignore"):
        held = np.nan_to_num(np.array([[_held(M, dwell, discrete) for dwell in dwells] for M in increments])).clip(
            -1e30, 1e30
        )
        for i, j in itertools.combinations(range(len(held)), 2):
            radii = _radius(held[j][np.newaxis] @ held[i][:, np.newaxis])
            first, second = np.unravel_index(radii.argmax(), radii.shape)
            best = max(best, (radii.max(), [(i, int(first)), (j, int(second))]))
        for _ in range(0 if best[1] else _RANDOM_CYCLES):
            cycle = [
                (int(i), int(k)) for i, k in generator.integers(held.shape[:2], size=(generator.integers(3, 6), 2))
            ]
            best = max(best, (_radius(np.linalg.multi_dot([held[each] for each in cycle[::-1]])), cycle))
    return [(i, float(dwells[k])) for i, k in best[1]] or None


def _held(increment: Array, dwell: float, discrete: bool) -> Array:
    unit = np.eye(len(increment))
    return np.linalg.matrix_power(unit + increment, int(dwell)) if discrete else scipy.linalg.expm(increment * dwell)


def _radius(matrices: Array) -> Any:
    return np.abs(np.linalg.eigvals(matrices)).max(axis=-1)
