"""How well a log determines the unknowns: their covariance, and the changes of them that it does not see."""

from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.experiments.fitting.scoring import Slopes

_BLIND = 1e-10  # an eigenvalue of the information, scaled to a unit diagonal, that differences cannot tell from zero
_INVOLVED = 1e-3  # an unknown's share of such a direction
_WINDOW = 20  # parts of a log, over one of which its errors may be correlated


class Uncertainty(NamedTuple):
    """In the search's coordinates. A deviation is NaN for an unknown that was not free, or is not determined.

    `plain` is the covariance if the errors are white. `unseen` has a row for each change that no error sees.
    `remaining` is the step that a search would still take.
    """

    deviations: Array
    plain: Array
    unseen: Array
    remaining: Array


def inverted(information: Array, free: Array) -> tuple[Array, Array]:
    """The inverse in the directions of the `free` unknowns that it sees, and rows that span the others."""
    size, diagonal = len(information), np.diag(information)
    seen = free & (diagonal > 0)
    scales = np.sqrt(diagonal[seen])
    eigenvalues, vectors = np.linalg.eigh(information[np.ix_(seen, seen)] / np.outer(scales, scales))
    kept = eigenvalues > _BLIND
    inverse, columns = np.zeros((size, size)), vectors[:, kept] / scales[:, np.newaxis]
    inverse[np.ix_(seen, seen)] = columns / eigenvalues[kept] @ columns.T
    unseen = np.zeros((np.count_nonzero(~kept), size))
    unseen[:, seen] = _sparse(vectors[:, ~kept].T) / scales
    return inverse, np.vstack([np.eye(size)[free & ~seen], unseen])


def _sparse(rows: Array) -> Array:
    """The same span by elimination, so that changes which have nothing to do with each other come apart."""
    rows = rows.copy()
    for k in range(len(rows)):
        pivot = np.abs(rows[k]).argmax()
        own = rows[k] / rows[k, pivot]
        rows -= np.outer(rows[:, pivot], own)
        rows[k] = own
    return np.where(np.abs(rows) > _INVOLVED, rows, 0.0)


def uncertainty(here: Slopes, free: Array) -> Uncertainty:
    """Each deviation is the larger of the plain one and the sandwich I⁻¹ J I⁻¹ of Newey and West."""
    plain, unseen = inverted(here.information, free)
    robust = plain @ sum(map(_long_run_covariance, here.scores)) @ plain
    deviations = np.sqrt(np.maximum(np.diag(plain), np.diag(robust)))
    return Uncertainty(np.where(free & ~unseen.any(axis=0), deviations, np.nan), plain, unseen, -plain @ here.gradient)


def _long_run_covariance(scores: Array) -> Array:
    """Of the sum of the rows. The products of moving sums weigh each lag by Bartlett's triangle."""
    window = max(len(scores) // _WINDOW, 1)
    totals = np.cumsum(np.pad(scores, ((window, window - 1), (0, 0))), axis=0)
    moving = totals[window:] - totals[:-window]
    return moving.T @ moving / window
