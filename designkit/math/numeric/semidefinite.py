"""A semidefinite program, written as a function of its unknown matrices, and solved by Clarabel."""

from collections.abc import Callable, Sequence

import numpy as np

from designkit.core.aliases import Array

Shape = tuple[int, int | None]
"""Rows and columns; without columns the matrix is symmetric."""


def minimise(program: Callable[..., tuple[Array, list[Array]]], shapes: Sequence[Shape]) -> list[Array] | None:
    """`program` is affine. For stacks of the unknowns, it gives the cost and the blocks that must be semidefinite.

    The answer is the solver's last, which may not be feasible; or None where it has shown that none is.
    """
    import clarabel
    import scipy.sparse

    count = sum(rows * (rows + 1) // 2 if columns is None else rows * columns for rows, columns in shapes)
    cost, blocks = program(*_unpacked(np.eye(count + 1, count, -1), shapes))  # at zero, and at each unit vector
    rows = np.hstack(list(map(_triangle, blocks)))
    if not np.isfinite(rows).all():
        return None
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter, settings.max_threads = False, 60, 1
    settings.chordal_decomposition_enable = False
    solution = clarabel.DefaultSolver(
        scipy.sparse.csc_matrix((count, count)),
        cost[1:] - cost[0],
        scipy.sparse.csc_matrix((rows[0] - rows[1:]).T),
        rows[0],
        [clarabel.PSDTriangleConeT(each.shape[-1]) for each in blocks],
        settings,
    ).solve()
    if "Infeasible" in str(solution.status) or not np.isfinite(solution.x).all():
        return None
    return [each[0] for each in _unpacked(np.array([solution.x]), shapes)]


def _unpacked(vectors: Array, shapes: Sequence[Shape]) -> list[Array]:
    matrices, start = [], 0
    for rows, columns in shapes:
        stack = np.zeros((len(vectors), rows, rows if columns is None else columns))
        i, j = np.tril_indices(rows) if columns is None else np.indices((rows, columns)).reshape(2, -1)
        stack[:, i, j] = vectors[:, start : start + len(i)]
        if columns is None:
            stack[:, j, i] = stack[:, i, j]
        matrices.append(stack)
        start += len(i)
    return matrices


def _triangle(stack: Array) -> Array:
    i, j = np.tril_indices(stack.shape[-1])  # Clarabel's order
    return stack[:, i, j] * np.where(i == j, 1, 2**0.5)
