"""How far a stable system's free response swings, and how much white noise it passes, in floating point."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from designkit.core.aliases import Array
from designkit.math.numeric.frequency import Realization

_STEPS_PER_RADIAN = 32  # of the fastest pole, for a continuous system
_MOST_STEPS = 1e14  # past this, rounding hides the slowest pole's decay
_LARGEST_FINELY_SAMPLED = 40


class Transients(NamedTuple):
    """`peaks` holds the largest size of each entry of C exp(At), or of C Aᵏ.

    `noise` holds the RMS of each output under white noise at each input: of unit variance for a discrete system, and
    of unit spectral density, without D, for a continuous one. Where the response has not `settled`, rounding has
    swamped it, and neither means anything.
    """

    peaks: Array
    noise: Array
    settled: bool


@np.errstate(all="ignore")
def transients(system: Realization, poles: Array, discrete: bool) -> Transients | None:
    """None where the poles' speeds lie too far apart for floating point."""
    A, (scale, _) = scipy.linalg.matrix_balance(system.A, permute=False, separate=True)
    B, C = system.B / scale[:, np.newaxis], system.C * scale
    step = 1.0 if discrete else 1 / (_STEPS_PER_RADIAN * np.abs(poles).max())
    decay = -math.log(max(np.abs(poles).max(), 1e-9)) if discrete else -poles.real.max() * step
    time_constants = 12 + 2 * min(len(A), 10)
    if not decay * _MOST_STEPS > time_constants:
        return None
    if not discrete:  # the noise of each step enters at its middle
        half = scipy.linalg.expm(A * (step / 2))
        A, B = half @ half, half @ B * math.sqrt(step)
    peaks, roots = np.abs(C), B.T[:, np.newaxis]
    for transition, doubled in _transitions(A, max(time_constants / decay, 2 * len(A))):
        last = np.abs(C @ transition)
        peaks = np.fmax(peaks, last)
        if doubled:
            roots = _over_twice_the_time(roots, transition)
    noise = np.hypot(np.linalg.norm(roots @ C.T, axis=1).T, system.D * discrete)
    return Transients(peaks / scale, noise, bool(np.abs(transition.diagonal()).max() < 0.1))


def _transitions(A: Array, steps: float) -> Iterator[tuple[Array, bool]]:
    """Aᵏ for k evenly spaced within each octave, with whether k is a power of two.

    Each is the last times a short step. Squaring a matrix that has peaked would lose twice as many digits.
    """
    finest = 5 if len(A) <= _LARGEST_FINELY_SAMPLED else 2
    octaves = [A]
    yield A, True
    for octave in range(math.ceil(math.log2(steps))):
        parts, transition = min(octave, finest), octaves[-1]
        for left in reversed(range(2**parts)):
            transition = octaves[octave - parts] @ transition
            transition[np.abs(transition) < 1e-100] = 0  # subnormal numbers are slow
            yield transition, not left
        octaves.append(transition)


def _over_twice_the_time(roots: Array, transition: Array) -> Array:
    """For each input, R with RᵀR the covariance that its noise builds up: P(2k) = P(k) + Aᵏ P(k) Aᵏᵀ."""
    joined = np.concatenate([roots, roots @ transition.T], axis=1)
    return np.asarray(np.linalg.qr(joined, mode="r")) if joined.shape[1] > joined.shape[2] else joined
