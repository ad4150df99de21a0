"""Discs that hold the eigenvalues of a large matrix, from eigenvectors that were found in floating point.

Let Λ be real and block diagonal, with a block [a b; -b a] for each pair a ± jb. It is normal, so by Bauer and Fike's
theorem every eigenvalue of V⁻¹ A V = Λ + E lies within ‖E‖ of one of Λ's. For any W with ‖I - W V‖ < 1, V is invertible
and ‖E‖ ≤ ‖W (A V - V Λ)‖ / (1 - ‖I - W V‖). Any V, Λ and W would be sound, so their rounding does not matter.
"""

import math
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.math.arithmetic.eigensystem import eigensystem
from designkit.math.arithmetic.enclosures import Enclosure, upward


class Discs(NamedTuple):
    """Each eigenvalue lies within `radius` of a centre. A disc that touches no other holds exactly one."""

    centres: Array
    radius: float

    def limit(self, discrete: bool) -> float:
        """A float above every real part, or in discrete time every modulus."""
        largest = upward(np.abs(self.centres).max(), 4) if discrete else self.centres.real.max()
        return math.nextafter(float(largest) + self.radius, math.inf)

    def hold_an_unstable_one(self, discrete: bool) -> bool:
        """Whether some disc touches no other and lies beyond the stability boundary, both with room to spare."""
        room = 4 * self.radius + 1e-12 * np.abs(self.centres).max()
        beyond = self.centres[np.abs(self.centres) - 1 > room if discrete else self.centres.real > room]
        return bool(((np.abs(beyond[:, np.newaxis] - self.centres) <= room).sum(axis=1) == 1).any())


def eigenvalue_discs(matrix: Enclosure) -> Discs | None:
    """For every matrix in the enclosure. None where the eigenvectors are too near to dependent, or floats overflow."""
    with np.errstate(all="ignore"):
        try:
            values, vectors, exponents = eigensystem(matrix.centre)
            upper = np.flatnonzero(values.imag > 0)
            centres, blocks, V = values.real.astype(complex), np.diag(values.real), vectors.real.copy()
            if (np.diff(upper) < 2).any() or len(values) - 1 in upper:
                return None
            a, b = values.real[upper], values.imag[upper]
            centres[upper], centres[upper + 1], V[:, upper + 1] = a + 1j * b, a - 1j * b, vectors.imag[:, upper]
            blocks[upper + 1, upper + 1], blocks[upper, upper + 1], blocks[upper + 1, upper] = a, b, -b
            W = Enclosure.of(np.linalg.inv(V))
        except ValueError:  # not finite, or singular
            return None
        balanced = matrix.rescaled(exponents - exponents[:, None])
        residual = (W @ (balanced @ V - Enclosure.of(V) @ blocks)).norm()
        defect = (W @ V - np.eye(len(V))).norm()
    return Discs(centres, upward(residual / (1 - defect), 2)) if defect < 0.5 and residual < math.inf else None
