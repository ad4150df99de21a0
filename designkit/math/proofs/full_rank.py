"""A quick proof that a large pair of rational matrices is observable, by its rank modulo a prime."""

import numpy as np
from flint import nmod_mat

from designkit.core.aliases import Array
from designkit.math.arithmetic import balls

_PRIME = 2**19 - 1  # so small that floats hold a sum of up to 2¹⁵ products of residues exactly


def is_clearly_observable(A: Array, C: Array) -> bool:
    """For expressions. True only where the first rows of the observability matrix are proved to have full rank."""
    order = len(A)
    if not C.size or order > 2**15 or (block := _residues(C)) is None:
        return False
    blocks = [block]
    if len(C) < order:
        if (a := _residues(A)) is None:
            return False
        while len(blocks) * len(C) < order:
            blocks.append(blocks[-1] @ a % _PRIME)
    return bool(nmod_mat(np.vstack(blocks).astype(int).tolist(), _PRIME).rank() == order)


def _residues(matrix: Array) -> Array | None:
    """As floats. None unless all are rational, with denominators that the prime does not divide."""
    if not balls.are_rational(matrix.flat):
        return None
    tops = balls.each(lambda entry: entry.p % _PRIME, matrix, int)
    bottoms = balls.each(lambda entry: entry.q % _PRIME, matrix, int)
    distinct, places = np.unique(bottoms, return_inverse=True)
    if not distinct.all():
        return None
    inverses = np.array([pow(each, -1, _PRIME) for each in distinct.tolist()])
    return (tops * inverses[places].reshape(matrix.shape) % _PRIME).astype(float)
