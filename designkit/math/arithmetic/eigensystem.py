"""Eigenvalues and eigenvectors in floating point. A design asks for those of one matrix several times."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array


class Eigensystem(NamedTuple):
    """The vectors have unit length in balanced coordinates, x / 2^exponents. In a pair, the upper one comes first."""

    values: Array
    vectors: Array
    exponents: Array


def eigensystem(matrix: Array) -> Eigensystem:
    """Its arrays are shared, and must not be changed. Raises ValueError where the matrix is not finite."""
    return _of_bytes(np.asarray_chkfinite(matrix + 0.0, dtype=float).tobytes(), len(matrix))


@lru_cache(maxsize=1)
def _of_bytes(entries: bytes, size: int) -> Eigensystem:
    from scipy.linalg.lapack import dgebal

    balanced, _, _, scaling, _ = dgebal(np.frombuffer(entries).reshape(size, size), scale=1)
    return Eigensystem(*np.linalg.eig(balanced), np.frexp(scaling)[1])
