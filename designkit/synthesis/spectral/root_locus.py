"""The symmetric root locus of a Kalman filter with one output, or of an LQR with one input, in numbers."""

import contextlib
from typing import NamedTuple

import numpy as np
from flint import acb_poly, arb, arb_poly, ctx

from designkit.core.aliases import Array
from designkit.design.outcome import RootLocus
from designkit.math.arithmetic import balls, linear
from designkit.math.proofs.roots import enclose_roots
from designkit.math.symbolic.matching import Matching, match_coefficients
from designkit.synthesis.optimal import Optimal
from designkit.synthesis.spectral.spectral_factor import spectrum_of

_LARGEST = 12
_SCALES = np.logspace(-8, 4, 361)


class StableFactor(NamedTuple):
    """Floats. The gain is the predictor's, and None where the poles do not fix it."""

    spectrum: Array
    poles: list[complex]
    matching: Matching
    gain: Array | None


def has_locus(optimal: Optimal) -> bool:
    return len(optimal.form.columns) == 1 and len(optimal.form.rows) <= _LARGEST and not optimal.missing


def stable_factor(optimal: Optimal) -> StableFactor | None:
    """From the roots of φ, without the Riccati equation's solution. None where they cannot be told apart."""
    discrete = optimal.form.model.discrete
    with ctx.workprec(balls.PRECISIONS[1]):
        problem = optimal.problem()
        spectrum = spectrum_of(problem, discrete).total
        absent = next((k for k, entry in enumerate(spectrum) if not linear.is_zero(entry)), None)
        if absent is None:
            return None
        inner = spectrum[absent : len(spectrum) - absent]  # in discrete time, the others lie at zero and infinity
        roots = enclose_roots(linear.scaled(inner, 1 / inner[0])) if len(inner) > 1 else []
        poles = [root for root in roots if (abs(root) < 1 if discrete else root.real < 0)] + [0] * absent
        if len(poles) != len(problem.A):
            return None
        factor = np.array([each.real for each in acb_poly.from_roots(poles).coeffs()[::-1]], dtype=object)
        matching, gain = match_coefficients(problem.A, problem.C, factor), None
        with contextlib.suppress(ZeroDivisionError):
            gain = balls.to_floats(linear.solve(matching.weights, (factor - matching.plant)[1:, np.newaxis]))
        floats = Matching(*map(balls.to_floats, matching))
        return StableFactor(balls.to_floats(spectrum), list(map(balls.to_complex, poles)), floats, gain)


def root_locus(optimal: Optimal) -> RootLocus | None:
    """The roots of φ as Q is scaled, and any cross term with the root of that scale."""
    found = stable_factor(optimal) if has_locus(optimal) else None
    if found is None:
        return None
    centre = int(optimal.form.model.discrete)  # powers of z - 1 keep the roots of fast sampling apart
    with ctx.workprec(balls.PRECISIONS[1]):
        terms = spectrum_of(optimal.problem(), bool(centre))
        plant, cross, noise = (_around(centre, term) for term in terms)
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        branches = np.concatenate([np.roots(plant + scale**0.5 * cross + scale * noise) for scale in _SCALES]) + centre
        if plant.any() and noise.any():
            return RootLocus(branches, np.roots(plant) + centre, np.roots(noise) + centre, np.array(found.poles))
    return None


def _around(centre: int, polynomial: Array) -> Array:
    shifted = arb_poly([arb(entry) for entry in polynomial[::-1]])(arb_poly([centre, 1])).coeffs()
    return np.array([0.0] * (len(polynomial) - len(shifted)) + [balls.to_float(each) for each in shifted[::-1]])
