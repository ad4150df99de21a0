"""Whether all eigenvalues of a matrix are stable."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from flint import ctx

from designkit.core.aliases import Array
from designkit.math.arithmetic import balls, linear, polynomials
from designkit.math.arithmetic.enclosures import Enclosure
from designkit.math.proofs.eigenvalue_discs import eigenvalue_discs
from designkit.math.proofs.lyapunov import is_stable_within
from designkit.math.proofs.roots import Root, locate_roots


@dataclass(frozen=True)
class Stability:
    """The eigenvalues, least stable first. `exact` tells rational arithmetic from balls."""

    roots: tuple[Root, ...]
    exact: bool

    @property
    def witness(self) -> Root | None:
        """An eigenvalue that certainly does not decay."""
        return next((root for root in self.roots if root.side in ("unstable", "boundary")), None)

    @property
    def holds(self) -> bool | None:
        if all(root.side == "stable" for root in self.roots):
            return True
        return False if self.witness else None

    @property
    def eigenvalues(self) -> list[complex]:
        return [root.value for root in self.roots]


def decide_stability(matrix: Callable[[], Array], discrete: bool) -> Stability:
    """Decide Re s < 0, or |z| < 1, for the matrix that the function gives at the working precision.

    A rational matrix is always decided. A matrix of balls stays undecided if an eigenvalue is on the boundary.
    """
    with ctx.workprec(balls.PRECISIONS[0]):
        entries = matrix()
        large = len(entries) > linear.LARGE
        if large and (found := prove_stable(Enclosure.of(entries), discrete) or _by_lyapunov(entries, discrete)):
            return found
    exact = balls.is_exact(entries)
    roots: list[Root] = []
    if exact:
        for factor, multiplicity in polynomials.irreducible_factors(linear.characteristic_polynomial(entries)):
            roots += locate_roots(factor.copy, discrete, polynomials.is_mirrored(factor, discrete)) * multiplicity
    else:
        roots = locate_roots(lambda: linear.characteristic_polynomial(matrix()), discrete)
    return Stability(tuple(sorted(roots, key=lambda root: (-root.limit, -root.value.imag))), exact)


def is_stable(matrix: Callable[[], Array], discrete: bool) -> bool | None:
    """The verdict alone, for which one unstable eigenvalue of a large matrix is enough."""
    with ctx.workprec(balls.PRECISIONS[0]):
        entries = matrix()
        discs = eigenvalue_discs(Enclosure.of(entries)) if len(entries) > linear.LARGE else None
    if discs and discs.hold_an_unstable_one(discrete):
        return False
    return decide_stability(entries.copy if balls.is_exact(entries) else matrix, discrete).holds


def prove_stable(matrix: Enclosure, discrete: bool) -> Stability | None:
    """A proof for a large matrix, whose roots are slow to isolate. None says nothing about the matrix."""
    if (discs := eigenvalue_discs(matrix)) is None:
        return None
    stable = _if_stable(discs.centres, discrete)
    return stable if stable and discs.limit(discrete) <= stable.roots[0].limit else None


def _by_lyapunov(matrix: Array, discrete: bool) -> Stability | None:
    """A slower one, which needs no eigenvectors."""
    enclosed = linear.to_flint(matrix, exact=False)
    floats = linear.centres(enclosed)
    stable = _if_stable(np.linalg.eigvals(floats), discrete) if np.isfinite(floats).all() else None
    return stable if stable and is_stable_within(enclosed, stable.roots[0].limit, discrete) else None


def _if_stable(poles: Array, discrete: bool) -> Stability | None:
    """The claim to prove. It lists floating-point eigenvalues, with a limit that lies halfway to the boundary."""
    ordered = sorted(map(complex, poles), key=lambda pole: (-(abs(pole) if discrete else pole.real), -pole.imag))
    limit = (abs(ordered[0]) + 1 if discrete else ordered[0].real) / 2
    return Stability(tuple(Root(pole, "stable", limit) for pole in ordered), exact=False) if limit < discrete else None
