"""Enclosures of a matrix's eigenvalues, which stay quick for a large matrix."""

import numpy as np
from flint import acb, arb

from designkit.core.aliases import Array
from designkit.math.arithmetic import linear
from designkit.math.arithmetic.enclosures import Enclosure
from designkit.math.proofs.eigenvalue_discs import eigenvalue_discs
from designkit.math.proofs.roots import enclose_roots


def enclose_eigenvalues(matrix: Array, roughly: bool) -> list[acb]:
    """One ball for each, repeated ones included. Where `roughly`, a large block's may have only a float's digits."""
    if len(matrix) <= linear.LARGE:
        return enclose_roots(linear.characteristic_polynomial(matrix))
    values = []
    for states in linear.components(linear.pattern(matrix), "strong"):
        block = matrix[np.ix_(states, states)]
        quick = _well_apart(block) if roughly and len(block) > linear.LARGE else None
        values += quick or enclose_roots(linear.characteristic_polynomial(block))
    return values


def _well_apart(matrix: Array) -> list[acb] | None:
    """From floating point, where that leaves no doubt which of them have equal real parts: only the pairs."""
    if (discs := eigenvalue_discs(Enclosure.of(matrix))) is None:
        return None
    upper, room = discs.centres[discs.centres.imag >= 0], 4 * discs.radius
    if (np.diff(np.sort(upper.real)) <= room).any() or ((upper.imag > 0) & (upper.imag <= room)).any():
        return None
    return [acb(arb(each.real, discs.radius), arb(each.imag, discs.radius)) for each in discs.centres.tolist()]
