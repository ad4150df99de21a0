"""Pole placement in closed form: Ackermann's formula, one chain of rows to each output.

With the rows c_i A^k (k < n_i) stacked into O, let q_i be the column of O⁻¹ that belongs to the last row of chain i.
Then C A^k q_i = 0 for k < n_i - 1, so A - LC acts on q_i, A q_i, ... as A does until the chain's end. Choosing

    L C A^(n_i - 1) q_i = p_i(A) q_i

closes chain i with the polynomial p_i, and leaves the chains uncoupled. Any multiplicity is allowed, and a repeated
pole is spread over the chains, which makes a deadbeat observer as quick as can be.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq

from designkit.core.aliases import Array
from designkit.math.arithmetic import linear, polynomials
from designkit.math.symbolic.chains import Chains, chain_rows


class Factor(NamedTuple):
    """A real pole or a pair. A pair is also the spectrum of [centre, upper; -lower, centre], given as `block`."""

    polynomial: Array
    block: tuple[Any, ...]


class ChainGain(NamedTuple):
    """L = targets ends⁻¹, on the outputs in use. `shares` holds each chain's polynomial.

    `owned` holds the factors that each chain has to itself, and `couplings` each two chains with their pair's block.
    """

    rows: Array
    starts: Array
    shares: list[Array]
    owned: list[list[Factor]]
    couplings: list[tuple[int, int, tuple[Any, ...]]]
    targets: Array
    ends: Array
    gain: Array


def chain_gain(A: Array, C: Array, chains: Chains, factors: Sequence[Factor]) -> ChainGain:
    """The gain for an observable pair."""
    lengths = [chains.lengths[output] for output in chains.outputs]
    rows = chain_rows(A, C, chains.lengths)
    starts = linear.solve(rows, linear.identity(len(A))[:, [end - 1 for end in itertools.accumulate(lengths)]])
    owned, split = _deal(lengths, factors)
    shares = [polynomials.product(factor.polynomial for factor in own) for own in owned]
    targets = np.hstack([linear.apply_polynomial(share, A, starts[:, [i]]) for i, share in enumerate(shares)])
    for i, j, (centre, upper, lower) in split:
        # Two chains of odd length share a pair: each takes (s - centre), and the off-diagonal entries join them.
        first, second = targets[:, [i]], targets[:, [j]]
        half = np.array([fmpq(1), -centre], dtype=object)
        targets[:, [i]] = linear.apply_polynomial(half, A, first) + linear.scaled(second, lower)
        targets[:, [j]] = linear.apply_polynomial(half, A, second) - linear.scaled(first, upper)
        shares[i], shares[j] = linear.convolve(shares[i], half), linear.convolve(shares[j], half)
    ends = np.hstack(
        [linear.multiply(C[chains.outputs], *[A] * (n - 1), starts[:, [i]]) for i, n in enumerate(lengths)]
    )
    gain = linear.zeros(len(A), len(C))
    gain[:, chains.outputs] = linear.solve(ends.T, targets.T).T
    return ChainGain(rows, starts, shares, owned, split, targets, ends, gain)


def _deal(
    lengths: list[int], factors: Sequence[Factor]
) -> tuple[list[list[Factor]], list[tuple[int, int, tuple[Any, ...]]]]:
    """Pairs first, then real poles, each in the order given, to the chain with the most room left."""
    room = list(lengths)
    owned: list[list[Factor]] = [[] for _ in lengths]
    split = []
    for factor in sorted(factors, key=lambda each: -len(each.polynomial)):
        degree = len(factor.polynomial) - 1
        first, *others = sorted(range(len(room)), key=lambda chain: -room[chain])
        if room[first] >= degree:
            owned[first].append(factor)
            room[first] -= degree
        else:
            split.append((first, others[0], factor.block))
            room[first] = room[others[0]] = 0
    return owned, split
