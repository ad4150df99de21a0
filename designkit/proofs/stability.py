"""Whether all eigenvalues of a matrix are stable."""

from collections.abc import Callable
from dataclasses import dataclass

from flint import ctx

from designkit.arithmetic import balls, linear, polynomials
from designkit.model.statespace import Array
from designkit.proofs.roots import Root, locate_roots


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
    exact = balls.is_exact(entries)
    roots: list[Root] = []
    if exact:
        for factor, multiplicity in polynomials.irreducible_factors(linear.characteristic_polynomial(entries)):
            roots += locate_roots(factor.copy, discrete, polynomials.is_mirrored(factor, discrete)) * multiplicity
    else:
        roots = locate_roots(lambda: linear.characteristic_polynomial(matrix()), discrete)
    return Stability(tuple(sorted(roots, key=lambda root: (-root.limit, -root.value.imag))), exact)
