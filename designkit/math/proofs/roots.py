"""Enclosures of a polynomial's roots, and the side of the stability boundary on which each lies."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from flint import acb, acb_poly, arb, ctx, fmpq, fmpq_poly

from designkit.core.aliases import Array
from designkit.math.arithmetic import balls

Side = Literal["stable", "boundary", "unstable", "unknown"]
# Exact input has no root exactly on the boundary that goes unnoticed, so more precision always helps.
_EXACT_PRECISIONS = (*balls.PRECISIONS, 8192, 32768)
_REFINEMENTS = 3


class Root(NamedTuple):
    """`limit` is a float above the root's real part, or in discrete time its modulus."""

    value: complex
    side: Side
    limit: float


def enclose_roots(polynomial: Array) -> list[acb]:
    """One ball for each root of a monic polynomial, repeated ones included, such that each holds its own root."""
    if balls.is_exact(polynomial):
        return [root for root, times in fmpq_poly(list(polynomial[::-1])).complex_roots() for _ in range(times)]
    enclosed = acb_poly([acb(entry) for entry in polynomial[::-1]])
    # Separating a tight cluster of roots takes minutes at the highest precision, so guesses are made at a lower one.
    with ctx.workprec(min(ctx.prec, balls.PRECISIONS[1])):
        centre = fmpq_poly([_short_midpoint(entry) for entry in polynomial[::-1]])
        guesses = [guess for root, times in centre.complex_roots() for guess in _spread(root.mid(), times)]
    for _ in range(_REFINEMENTS * (ctx.prec > balls.PRECISIONS[1])):
        guesses = [
            (guess - change).mid() for guess, change in zip(guesses, _corrections(enclosed, guesses), strict=True)
        ]
    return _merge_overlapping(_inclusion_discs(enclosed, guesses))


def _short_midpoint(number: arb | fmpq) -> fmpq:
    return fmpq(0) if arb(number).contains(0) else balls.midpoint(+arb(number))


def _corrections(polynomial: acb_poly, guesses: list[acb]) -> list[acb]:
    """Weierstrass's: p(z_i) / prod (z_i - z_j)."""
    return [
        polynomial(guess) / math.prod((guess - other for j, other in enumerate(guesses) if j != i), start=acb(1))
        for i, guess in enumerate(guesses)
    ]


def _spread(root: acb, multiplicity: int) -> list[acb]:
    """Distinct guesses around a repeated root, as far apart as the precision leaves it uncertain."""
    if multiplicity == 1:
        return [root]
    radius = (1 + abs(root)) * arb(2) ** (-ctx.prec // (multiplicity + 1))
    return [(root + radius * acb(fmpq(2 * k, multiplicity)).exp_pi_i()).mid() for k in range(multiplicity)]


def _inclusion_discs(polynomial: acb_poly, guesses: list[acb]) -> list[acb]:
    # Gershgorin's theorem on a companion matrix: the discs around distinct z_i, with radii
    # n |p(z_i)| / prod |z_i - z_j|, hold all roots, and k discs that touch no others hold exactly k.
    discs = []
    for guess, correction in zip(guesses, _corrections(polynomial, guesses), strict=True):
        radius = len(guesses) * abs(correction)
        width = arb(0, radius.upper() if radius.is_finite() else math.inf)
        discs.append(guess + acb(width, width))
    return discs


def _merge_overlapping(discs: list[acb]) -> list[acb]:
    clusters: list[list[acb]] = []
    for disc in discs:
        touching = [any(disc.overlaps(other) for other in cluster) for cluster in clusters]
        joined = [other for cluster, touches in zip(clusters, touching, strict=True) if touches for other in cluster]
        clusters = [cluster for cluster, touches in zip(clusters, touching, strict=True) if not touches]
        clusters.append([disc, *joined])
    merged = []
    for cluster in clusters:
        hull = cluster[0]
        for disc in cluster[1:]:
            hull = hull.union(disc)
        merged += [hull] * len(cluster)
    return merged


def is_sharp(root: acb) -> bool:
    """Whether the ball's centre is good enough to print as the root."""
    return root.rel_accuracy_bits() > 50 or abs(root) < 1e-40


def locate_roots(polynomial: Callable[[], Array], discrete: bool, mirrored: bool = False) -> list[Root]:
    """Every root with its side. Only a polynomial known to be `mirrored` can be shown to have one on the boundary."""
    for precision in _EXACT_PRECISIONS:
        with ctx.workprec(precision):
            coefficients = polynomial()
            enclosures = enclose_roots(coefficients)
            roots = [_locate(root, enclosures if mirrored else [], discrete) for root in enclosures]
            if all(root.side != "unknown" for root in roots) and all(map(is_sharp, enclosures)):
                break
        if precision == balls.PRECISIONS[-1] and not balls.is_exact(coefficients):
            break
    return roots


def _locate(root: acb, mirrored_set: list[acb], discrete: bool) -> Root:
    measure, boundary = (abs(root), 1) if discrete else (root.real, 0)
    side: Side = "stable" if measure < boundary else "unstable" if measure > boundary else "unknown"
    if side == "unknown" and mirrored_set:
        # The root's mirror image is a root too. If it can be no other, it is this one, which is then on the boundary.
        image = 1 / root.conjugate() if discrete else -root.conjugate()
        if root.overlaps(image) and sum(image.overlaps(other) for other in mirrored_set) == 1:
            side = "boundary"
    limit = math.nextafter(balls.to_float(measure.upper()), math.inf) if measure.is_finite() else math.inf
    return Root(balls.to_complex(root), side, limit)
