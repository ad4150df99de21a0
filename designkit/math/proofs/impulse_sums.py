"""Upper bounds on Σ |Mᵏ B| over all k ≥ 0, entry by entry, however slowly M decays.

The samples are taken in blocks that double in length. Over a block of N, Cauchy and Schwarz bound the sum by √N times
the root of the sum of squares, and that follows from a Gramian, which doubles in two products.
"""

import numpy as np
from flint import arb

from designkit.core.aliases import Array
from designkit.math.arithmetic import balls, linear

_MOST_DOUBLINGS = 80
_NEGLIGIBLE = 1e-24


def impulse_sums(M: Array, B: Array) -> Array | None:
    """As balls, each at least the sum. None unless the powers of M are proved to vanish."""
    size, power = len(M), linear.to_flint(M, exact=False)
    columns = linear.to_flint(np.hstack([B, linear.identity(size)]), exact=False)
    gramians = [linear.to_flint(np.outer(row, row), exact=False) for row in linear.identity(size)]
    sums = np.abs(linear.from_flint(columns))
    for doubling in range(_MOST_DOUBLINGS):
        moved, shrink = power * columns, max(sum(map(abs, row), arb(0)).upper() for row in power.tolist())
        entries = linear.from_flint(moved)
        if shrink < _NEGLIGIBLE:
            # With S = Σ |Mᵏ|, the rest is at most S |M^N B|; and S ≤ its sum so far + S |M^N| bounds S's row sums.
            rows = sums[:, -size:].sum(axis=1) / (1 - shrink)
            return balls.each(arb.upper, sums + np.outer(rows, np.abs(entries).sum(axis=0)))[:, :-size]
        if not shrink < 1e200:
            return None
        for i, gramian in enumerate(gramians):
            squares = (entries * linear.from_flint(gramian * moved)).sum(axis=0)
            sums[i] += [(each.abs_upper() * 2**doubling).sqrt() for each in squares]
            gramians[i] = gramian + power.transpose() * gramian * power
        power = power * power
    return None
