"""The most likely point, by Fisher's scoring with Levenberg and Marquardt's damping.

The cost is -ll = ½ Σ (log 2πS + e²/S), over independent errors e with the variances S. Differences of every e and S
give its gradient, and the information Σ (∂e ∂eᵀ/S + ∂S ∂Sᵀ/2S²).
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.experiments.fitting.unknowns import Coordinates

Errors = Iterator[tuple[Array, Array]]
"""Blocks of e and S, by row, point and output. S is NaN for what is not scored, and e is infinite after a failure."""

_NUDGE = 1e-5  # of their standard deviations, by which a difference is to move the errors
_DAMPINGS = np.array([1e4, 1e2, 10, 1, 0.1, 1e-2, 1e-4])  # tried at once, as multiples of the last that was taken
_LEAST_DAMPING = 1e-11
_SETTLED = 1e-7  # what the likelihood may still gain
_FADED = 1e-4  # what is left to gain by a variance that is on its way to zero
_BINS = 400  # into which the scores of a log's rows are summed


class Term(NamedTuple):
    """One log's part of the cost: the unknowns that it `uses`, and its errors at rows of points."""

    uses: Array
    rows: int
    errors: Callable[[Array], Errors]


class Slopes(NamedTuple):
    """`scores` has for each term the gradient of each stretch of its rows. `nudges` suit the next differences."""

    cost: float
    gradient: Array
    information: Array
    scores: list[Array]
    nudges: Array


def costs(terms: Sequence[Term], points: Array) -> Array:
    """Infinite where the model fails."""
    total = np.zeros(len(points))
    with np.errstate(all="ignore"):
        for term in terms:
            for e, S in term.errors(points):
                total += _cost(e, S)
    return np.where(np.isfinite(total), total, np.inf)


def _cost(e: Array, S: Array) -> Array:
    parts = np.where(np.isnan(S), 0.0, np.log(2 * np.pi * S) + e * e / S)
    return parts.sum(axis=0).sum(axis=-1) / 2


def slopes(terms: Sequence[Term], z: Array, active: Array, nudges: Array, central: bool = False) -> Slopes:
    cost, count, information, scores = 0.0, 0, np.zeros((len(z), len(z))), []
    with np.errstate(all="ignore"):
        for term in terms:
            moved = np.flatnonzero(active & term.uses)
            shifts = np.diag(nudges)[moved]
            points = np.vstack([z, z + shifts, *([z - shifts] if central else [])])
            binned, done = np.zeros((min(_BINS, term.rows), len(z))), 0
            for e, S in term.errors(points):
                cost += _cost(e[:, :1], S[:, :1])[0]
                count += int(np.count_nonzero(~np.isnan(S[:, 0])))
                part, by_row = _differenced(e, S, nudges[moved], central)
                information[np.ix_(moved, moved)] += part
                bins = (done + np.arange(len(e))) * len(binned) // term.rows
                firsts = np.flatnonzero(np.diff(bins, prepend=-1))
                binned[np.ix_(bins[firsts], moved)] += np.add.reduceat(by_row, firsts)
                done += len(e)
            scores.append(binned)
        suited = (_NUDGE * np.sqrt(count / np.diag(information))).clip(np.abs(nudges) / 1e3, np.abs(nudges) * 1e3)
    suited = np.where(active & np.isfinite(suited), suited, np.abs(nudges)).clip(1e-11 * (1 + np.abs(z)), 0.1)
    return Slopes(cost, np.vstack(scores).sum(axis=0), information, scores, suited)


def _differenced(e: Array, S: Array, nudges: Array, central: bool) -> tuple[Array, Array]:
    """A block's information, and the gradient of each of its rows. A nudge at which the model fails counts as flat."""
    count = len(nudges)
    e, S = np.moveaxis(e, 1, 0), np.moveaxis(S, 1, 0)
    widths = np.concatenate([nudges, -nudges] if central else [nudges])[:, None, None]
    deviation = np.sqrt(S[0])
    by_error = _or_zero((e[1:] - e[0]) / deviation / widths)
    by_variance = _or_zero(np.log(S[1:] / S[0]) / widths)
    if central:
        by_error, by_variance = _from_both_sides(by_error), _from_both_sides(by_variance)
    normalised = _or_zero(e[0] / deviation)
    by_row = (by_error * normalised + by_variance * ((1 - normalised**2) / 2)).sum(axis=2).T
    left, right = by_error.reshape(count, normalised.size), by_variance.reshape(count, normalised.size)
    return left @ left.T + right @ right.T / 2, by_row


def _from_both_sides(differences: Array) -> Array:
    """The mean of those ahead and behind. Where one side is far steeper, it has met a jump, and the other is taken."""
    ahead, behind = np.split(differences, 2)
    steepness = [np.square(side).sum(axis=(1, 2), keepdims=True) for side in (ahead, behind)]
    share = np.select([steepness[0] > 2 * steepness[1], steepness[1] > 2 * steepness[0]], [0.0, 1.0], 0.5)
    return share * ahead + (1 - share) * behind


def _or_zero(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


class Search:
    """The `active` unknowns move from z, within their bounds. `cost` is that of the latest z."""

    def __init__(self, coordinates: Coordinates, z: Array, active: Array) -> None:
        self._coordinates, self._active = coordinates, active
        self.z = z.clip(*coordinates.bounds)
        self.cost = np.inf
        self.nudges = np.full(len(z), 1e-6)
        self._damping = 1e-2

    def run(self, terms: Sequence[Term], iterations: int, enough: float = _SETTLED, jumps: bool = False) -> bool:
        """Whether it ended by itself: no step is likely to gain `enough`, or none that was tried did.

        Where the errors may have `jumps`, it takes differences to both sides.
        """
        for _ in range(iterations):
            is_at_the_top = self.z + self.nudges > self._coordinates.bounds[1]
            here = slopes(terms, self.z, self._active, np.where(is_at_the_top, -self.nudges, self.nudges), jumps)
            self.cost, self.nudges = here.cost, here.nudges
            if not (np.isfinite(here.cost) and np.isfinite(here.information).all()):
                return True
            moving = self._active & ~pinned(self._coordinates, self.z, here) & (np.diag(here.information) > 0)
            if not moving.any() or self._gain(here, self._step(here, moving, 1e-9)) < enough:
                return True
            if not any(self._advance(terms, here, moving, share) for share in (1, 0.03, 1e-3)):
                return True
            if here.cost - self.cost < enough / 10:
                return True
        return False

    @staticmethod
    def _gain(here: Slopes, step: Array) -> float:
        return float(-step @ (here.gradient + here.information @ step / 2))

    def _advance(self, terms: Sequence[Term], here: Slopes, moving: Array, share: float) -> bool:
        """Take the most cautious of several steps that is about as good as any, so that nothing drifts for no gain."""
        dampings = np.maximum(self._damping * _DAMPINGS, _LEAST_DAMPING)
        steps = [self._step(here, moving, damping) for damping in dampings]
        other = steps[-2] * 2
        longest = self._coordinates.longest_steps(self.z)
        points = (self.z + share * np.array([*steps, other.clip(-longest, longest)])).clip(*self._coordinates.bounds)
        gains = here.cost - costs(terms, points)
        if not gains.max() > 0:
            return False
        chosen = int(np.argmax(gains >= 0.999 * gains.max()))
        self.z, self.cost = points[chosen], here.cost - gains[chosen]
        self._damping = float(np.append(dampings, dampings[-2])[chosen].clip(1e-7, 1))
        return True

    def _step(self, here: Slopes, moving: Array, damping: float) -> Array:
        """The least of the damped quadratic model, within the bounds and the longest steps."""
        low, high = self._coordinates.bounds
        longest = self._coordinates.longest_steps(self.z)
        scales = np.sqrt(np.diag(here.information)[moving])
        matrix = here.information[np.ix_(moving, moving)] / np.outer(scales, scales) + damping * np.eye(len(scales))
        ends = np.maximum(low - self.z, -longest)[moving], np.minimum(high - self.z, longest)[moving]
        step = np.zeros(len(self.z))
        step[moving] = least_in_a_box(matrix, here.gradient[moving] / scales, *(ends * scales)) / scales
        return step


def pinned(coordinates: Coordinates, z: Array, here: Slopes) -> Array:
    """The unknowns that press against a bound, and the variances that have all but reached zero."""
    low, high = coordinates.bounds
    falls, rises = here.gradient > 0, here.gradient < 0
    has_faded = coordinates.of_kind("variance") & (here.gradient < _FADED) & (np.diag(here.information) < _FADED**2)
    return (falls & (has_faded | (z <= low + 1e-9))) | (rises & (z >= high - 1e-9))


def least_in_a_box(matrix: Array, gradient: Array, low: Array, high: Array) -> Array:
    """The x that minimises gᵀx + ½ xᵀMx between the ends, by an active set. M is positive definite, and 0 is inside."""
    x, held = np.zeros(len(gradient)), np.zeros(len(gradient), bool)
    for _ in range(4 * len(x) + 1):
        direction = np.zeros(len(x))
        direction[~held] = -np.linalg.solve(matrix[np.ix_(~held, ~held)], (gradient + matrix @ x)[~held])
        with np.errstate(all="ignore"):
            room = np.where(direction != 0, (np.where(direction > 0, high, low) - x) / direction, np.inf)
        x = x + min(room.min(), 1) * direction
        if room[first := room.argmin()] < 1:
            x[first], held[first] = high[first] if direction[first] > 0 else low[first], True
            continue
        inwards = np.where(held & (low < high), (gradient + matrix @ x) * np.where(x >= high, 1, -1), 0.0)
        if not inwards.max() > 0:
            break
        held[inwards.argmax()] = False
    return x
