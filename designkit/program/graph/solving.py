"""Small linear systems and covariances, on any values."""

from collections.abc import Callable

import numpy as np

from designkit.core.aliases import Array
from designkit.program.graph.code import vector
from designkit.program.graph.functions import Dual, call, divide, select, slopes_of, value_of
from designkit.program.graph.nodes import Value, is_zero

_values = np.frompyfunc(value_of, 1, 1)


def solved(matrix: Array, right: Array) -> Array:
    """z with M z = r. Its slopes follow from M dz = dr - dM z, so M is factored only once."""
    solve = _factored(_values(matrix))
    solution = solve(_values(right))
    residuals = [slopes_of(entry) for entry in right - matrix @ solution]
    variables = sorted({variable for slopes in residuals for variable in slopes})
    columns = {variable: solve(vector([slopes.get(variable, 0.0) for slopes in residuals])) for variable in variables}
    results = []
    for i, value in enumerate(solution):
        slopes = {variable: column[i] for variable, column in columns.items() if not is_zero(column[i])}
        results.append(Dual(value, slopes) if slopes else value)
    return vector(results)


def _factored(matrix: Array) -> Callable[[Array], Array]:
    if len(matrix) != 2:
        return _Elimination(matrix).solve
    (a, b), (c, d) = matrix
    inverse = divide(1.0, a * d - b * c)
    return lambda r: vector([(d * r[0] - b * r[1]) * inverse, (a * r[1] - c * r[0]) * inverse])


class _Elimination:
    """Gauss's, in which each column's largest entry becomes its pivot."""

    def __init__(self, matrix: Array) -> None:
        self._upper = upper = matrix.copy()
        self._swaps: dict[tuple[int, int], Value] = {}
        self._factors: dict[tuple[int, int], Value] = {}
        self._inverses = []
        for k in range(len(upper)):
            below = [i for i in range(k + 1, len(upper)) if not is_zero(upper[i, k])]
            for i in below:
                self._swaps[k, i] = call("fabs", upper[i, k]) > call("fabs", upper[k, k])
                for column in upper.T[k:]:
                    _swap(column, k, i, self._swaps[k, i])
            self._inverses.append(divide(1.0, upper[k, k]))
            for i in below:
                self._factors[k, i] = upper[i, k] * self._inverses[k]
                upper[i, k + 1 :] = upper[i, k + 1 :] - upper[k, k + 1 :] * self._factors[k, i]

    def solve(self, right: Array) -> Array:
        z = right.copy()
        for k in range(len(z)):
            below = [i for i in range(k + 1, len(z)) if (k, i) in self._swaps]
            for i in below:
                _swap(z, k, i, self._swaps[k, i])
            for i in below:
                z[i] = z[i] - self._factors[k, i] * z[k]
        for k in reversed(range(len(z))):
            z[k] = (z[k] - sum(self._upper[k, k + 1 :] * z[k + 1 :])) * self._inverses[k]
        return z


def _swap(entries: Array, i: int, j: int, condition: Value) -> None:
    entries[i], entries[j] = select(condition, entries[j], entries[i]), select(condition, entries[i], entries[j])


def factors(covariance: Array) -> tuple[Array, Array]:
    """U, unit upper triangular, and the diagonal D with covariance = U D Uᵀ. It may be singular."""
    rest = covariance.copy()
    U = np.eye(len(rest)).astype(rest.dtype)
    D = np.zeros(len(rest)).astype(rest.dtype)
    for j in reversed(range(len(rest))):
        counts = rest[j, j] > 1e-14 * covariance[j, j]
        D[j] = rest[j, j] if rest[j, j] is covariance[j, j] else select(counts, rest[j, j], 0.0)
        if not all(map(is_zero, rest[:j, j])):
            U[:j, j] = rest[:j, j] * select(counts, divide(1.0, rest[j, j]), 0.0)
            rest[:j, :j] = rest[:j, :j] - np.outer(U[:j, j] * D[j], U[:j, j])
    return U, D


def root(covariance: Array) -> Array:
    """As few columns M as give covariance = M Mᵀ, in floats."""
    U, D = factors(covariance)
    return (U * np.sqrt(D))[:, D > 0]
