"""How far a pair (A, C) lies from losing observability."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from designkit.model.statespace import Array

THIN = 1e-8
"""Below this margin, about the square root of a float's precision, half of a gain's digits may be lost."""


class ModeMargin(NamedTuple):
    mode: complex
    margin: float


def mode_margins(A: Array, C: Array) -> list[ModeMargin]:
    """At each mode, the least singular value of [(λI - A)/‖A‖; C], weakest first and each complex pair once.

    A is balanced and the rows of C are given unit length, so the units of time and of the outputs do not matter.
    A relative change of this size to the scaled matrices would hide the mode.
    """
    with np.errstate(all="ignore"):
        size = np.abs(A).max() or 1.0
        A, scaling = scipy.linalg.matrix_balance(A / size, permute=False, separate=True)
        C = unit_rows(unit_rows(C) * scaling[0])
        norm = np.linalg.norm(A, 2) or 1.0
        modes = [mode for mode in np.unique(np.linalg.eigvals(A)) if mode.imag >= 0]
        pencils = [np.vstack([(mode * np.eye(len(A)) - A) / norm, C]) for mode in modes]
        margins = [float(scipy.linalg.svdvals(pencil)[-1]) for pencil in pencils]
        found = [ModeMargin(complex(mode * size), margin) for mode, margin in zip(modes, margins, strict=True)]
    return sorted(found, key=lambda each: each.margin)


def unit_rows(matrix: Array) -> Array:
    peaks = np.abs(matrix).max(axis=1, keepdims=True)
    matrix = matrix / np.where(peaks > 0, peaks, 1)
    return matrix / np.where(peaks > 0, np.linalg.norm(matrix, axis=1, keepdims=True), 1)
