"""The equations that match the coefficients of det(sI - A + LC), for one output.

Ackermann's formula, which `chain_gain` applies, is their solution. Eliminating them directly gives the same gain by way
of far longer expressions.
"""

from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.math.arithmetic import linear


class Matching(NamedTuple):
    """One equation for each power of s, from n - 1 down to 0: plant[1:] + weights L = wanted[1:]."""

    plant: Array
    weights: Array
    wanted: Array


def match_coefficients(A: Array, C: Array, wanted: Array, plant: Array | None = None) -> Matching:
    """The equations, which are linear in L: det(sI - A + LC) = det(sI - A) + C adj(sI - A) L.

    `plant` is det(sI - A), where that is to be written in other terms.
    """
    plant = linear.characteristic_polynomial(A) if plant is None else plant
    # C adj(sI - A) = sum of w_k s^(n-1-k), with w_0 = C and w_k = w_(k-1) A + a_k C.
    weights = [C]
    for coefficient in plant[1:-1]:
        weights.append(linear.multiply(weights[-1], A) + linear.scaled(C, coefficient))
    return Matching(plant, np.vstack(weights), wanted)
