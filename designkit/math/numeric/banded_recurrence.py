"""Many samples of an observer's recurrence, as one triangular system with a narrow band.

Its unknowns are x[0], r[0], x[1], r[1] and so on. Forward substitution then does just what stepping does, in compiled
code: no power of a matrix is formed, nor A - L C, and any output may be missing at any sample.
"""

import numpy as np

from designkit.core.aliases import Array

_ENTRIES = 2**17  # of the band, so that it stays in the cache


class BandedRecurrence:
    """r = y - C x where y is known and else 0, and x⁺ = A x + L r + push."""

    def __init__(self, A: Array, C: Array, L: Array) -> None:
        outputs, order = C.shape
        size = order + outputs
        columns = np.block([[np.eye(order, size)], [C, np.eye(outputs)], [-A, -L], [np.zeros((size, size))]])
        band = np.array([columns[k : k + size + order, k] for k in range(size)])
        self._C, self._samples = C, max(1, _ENTRIES // band.size)
        self._band = np.tile(band, (self._samples + 1, 1, 1))
        states = np.arange(order)
        self._place_of_C = (states, order + np.arange(outputs)[:, None] - states)

    def solve(self, start: Array, y: Array, pushes: Array) -> tuple[Array, Array]:
        """x at each sample and after the last, and r at each sample."""
        from scipy.linalg.blas import dtbsv

        order, known = len(start), np.isfinite(y)
        rows = np.zeros((len(y) + 1, order + len(self._C)))
        rows[0, :order], rows[1:, :order], rows[:-1, order:] = start, pushes, np.where(known, y, 0.0)
        for first in range(0, len(y), self._samples):
            read = known[first : first + self._samples]
            self._band[: len(read), *self._place_of_C] = self._C * read[:, :, None]
            unknowns = rows[first : first + len(read) + 1].reshape(-1)[: -len(self._C)]
            band = self._band.reshape(-1, self._band.shape[-1])[: len(unknowns)].T
            unknowns[:] = dtbsv(len(band) - 1, band, unknowns, lower=True, diag=True)
        return rows[:, :order], rows[:-1, order:]
