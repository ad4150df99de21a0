"""The rate at which V = eᵀPe is certain to fall, for an error matrix F - L H or (I - L H) F with F and H in polytopes.

A norm is convex, and the matrix is affine in F and in H, so the vertices decide. Spokes beyond those that are
`cornered` would multiply the vertices, and count by their norms instead.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from flint import arb, arb_mat

from designkit.math.proofs.norms import Metric, growth_rate, norm, spread, unit
from designkit.math.proofs.transition import Polytope


@dataclass(frozen=True)
class Piece:
    """The kth spokes of F and of H move together. In the `current` form, one of each such pair must be zero."""

    F: Polytope
    H: Polytope
    cornered: int
    current: bool

    def vertices(self) -> Iterator[tuple[arb_mat, arb_mat]]:
        for signs in itertools.product((-1, 1), repeat=self.cornered):
            F, H = (
                sum((spoke * sign for spoke, sign in zip(each.spokes, signs, strict=False)), each.centre)
                for each in (self.F, self.H)
            )
            yield F, H

    def closed(self, F: arb_mat, H: arb_mat, L: arb_mat) -> arb_mat:
        return F - L * (H * F if self.current else H)

    def correction(self, L: arb_mat, metric: Metric) -> arb:
        """A bound on the norm of I - L H."""
        centre = norm(metric.of(unit(L.nrows()) - L * self.H.centre))
        return centre + spread([metric.of(L * each) for each in self.H.spokes])

    def rest(self, L: arb_mat, metric: Metric) -> arb:
        """A bound on the norm of what the vertices leave out."""
        dF, dH = self.F.spokes[self.cornered :], self.H.spokes[self.cornered :]
        if not self.current:
            return self.F.remainder(metric) + spread([metric.of(f - L * h) for f, h in zip(dF, dH, strict=True)])
        moved = self.F.remainder(metric) + spread(list(map(metric.of, dF)))
        whole = norm(metric.of(self.F.centre)) + spread(list(map(metric.of, self.F.spokes[: self.cornered])))
        return self.correction(L, metric) * moved + spread([metric.of(L * each) for each in dH]) * whole


def decay_rate(pieces: Sequence[Piece], L: arb_mat, metric: Metric, period: arb | None) -> arb:
    """√V falls at least at the rate of this ball's lower end, in 1/s. Without a period, time is continuous."""
    rates = []
    for piece in pieces:
        matrices = (metric.of(piece.closed(F, H, L)) for F, H in piece.vertices())
        worst = _largest(list(map(growth_rate if period is None else norm, matrices))) + piece.rest(L, metric)
        rates.append(worst if period is None else worst.max(arb(2) ** -60).log() / period)
    return -_largest(rates)


def _largest(values: Sequence[arb]) -> arb:
    return max(each.upper() for each in values) if all(each.is_finite() for each in values) else arb("nan")
