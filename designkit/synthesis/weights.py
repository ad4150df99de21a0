"""Reads covariances and weights, which must be symmetric and at least semidefinite."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import balls
from designkit.math.proofs.definiteness import is_positive_definite

# Matrices such as G Q Gᵀ that were computed in floating point are symmetric and semidefinite only to rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Weights:
    """Expressions: the covariances of w and v and their cross term, or the LQR's weights."""

    Q: Array
    R: Array
    N: Array
    density: bool = False  # whether Q is that of continuous noise, although the design is sampled

    @property
    def entries(self) -> list[sp.Expr]:
        return [*self.Q.flat, *self.R.flat, *self.N.flat]

    @property
    def correlated(self) -> bool:
        return bool(np.any(self.N != 0))


def read_weights(reader: Reader, Q: Any, R: Any, N: Any, sizes: tuple[int, int], singular: bool = False) -> Weights:
    """R may be only semidefinite where `singular`."""
    for key, value in (("Q", Q), ("R", R)):
        if value is None:
            raise InputError("is missing.", key)
    Q, R = (
        read_semidefinite(Q, "Q", sizes[0], reader),
        (read_semidefinite if singular else read_definite)(R, "R", sizes[1], reader),
    )
    N = np.full(sizes, sp.S.Zero, dtype=object) if N is None else reader.matrix(N, "N", *sizes)
    if np.any(N != 0):
        joint = np.block([[Q, N], [N.T, R]])
        _check_semidefinite(joint, reader, "N", "is too large: [Q N; N' R] is not positive semidefinite.")
    return Weights(Q, R, N)


def read_semidefinite(value: Any, key: str, size: int, reader: Reader) -> Array:
    matrix = _symmetric(reader.square(value, key, size), key, reader)
    _check_semidefinite(matrix, reader, key, "is not positive semidefinite.")
    return matrix


def read_definite(value: Any, key: str, size: int, reader: Reader) -> Array:
    matrix, given = _symmetric(reader.square(value, key, size), key, reader), reader.parameters.given
    if reader.parameters.missing(matrix.flat) or is_positive_definite(lambda: balls.evaluate_array(matrix, given)):
        return matrix
    raise InputError("is not positive definite; every direction needs a weight above zero.", key)


def _floats(matrix: Array, reader: Reader) -> Array:
    return balls.floats_at(matrix, balls.generic_point(reader.parameters, matrix.flat))


def _symmetric(matrix: Array, key: str, reader: Reader) -> Array:
    if matrix.tolist() == matrix.T.tolist():
        return matrix
    floats = _floats(matrix, reader)
    scale = np.sqrt(np.abs(np.diag(floats)))
    uneven = np.argwhere(np.abs(floats - floats.T) > _ROUNDING * np.outer(scale, scale))
    if len(uneven):
        i, j = uneven[0] + 1
        raise InputError(f"is not symmetric: row {i}, column {j} differs from row {j}, column {i}.", key)
    return (matrix + matrix.T) / 2


def _check_semidefinite(matrix: Array, reader: Reader, key: str, cause: str) -> None:
    if reader.parameters.missing(matrix.flat):
        return
    floats = _floats(matrix, reader)
    diagonal = np.diag(floats)
    scale = np.sqrt(np.where(diagonal > 0, diagonal, max(diagonal.max() * _ROUNDING, 1e-300)))
    with np.errstate(all="ignore"):
        correlation = np.clip(floats / scale / scale[:, np.newaxis], -2, 2)
    if diagonal.min() < 0 or np.linalg.eigvalsh(correlation)[0] < -_ROUNDING * len(matrix):
        raise InputError(cause, key)
