"""Asks the solver for candidates, and keeps those that the prover accepts."""

import contextlib
from collections.abc import Iterator

import numpy as np
from flint import arb_mat

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.design.convergence.decay_certificate import Certificate, certify, proved_rate
from designkit.design.convergence.error_model import ErrorModel
from designkit.design.convergence.jacobian_enclosure import Enclosure
from designkit.math.arithmetic import linear
from designkit.math.arithmetic.intervals import below
from designkit.math.numeric.decay_lmi import Allowance, DecayProblem, Noise, highest

LARGEST = 16  # states
_SHARES = (0.997, 0.97, 0.9, 0.6, 0.2)  # of the highest rate, near which the overshoot may be very large
_SCALE_HALVINGS = 7
_RETRIES = 5
_WORK = 4e6  # of the solver's, for each unit of the plant's budget


Found = tuple[Array, Certificate]


def _allowance(model: ErrorModel) -> Allowance:
    return Allowance(_WORK * model.form.plant.budget)


def best_certificate(enclosure: Enclosure, L: arb_mat) -> Certificate | None:
    """The one whose bound settles soonest."""
    return min(
        _certificates(enclosure, L, 9, _allowance(enclosure.model)), key=lambda each: each.settling_time, default=None
    )


def _certificates(enclosure: Enclosure, L: arb_mat, halvings: int, allowance: Allowance) -> Iterator[Certificate]:
    gain, vertices = linear.centres(L), enclosure.vertices
    if (top := vertices.frozen_rate(gain)) <= 0:
        return
    top = min(top, 5 / vertices.period) if vertices.period else top
    problem = DecayProblem(vertices, top, allowance, gain)
    halvings = min(halvings, 3) if len(gain) > LARGEST / 2 else halvings
    if not (rate := highest(lambda each: problem.solve(each, own_units=False) is not None, top, halvings)):
        return
    for share in _SHARES:
        for own_units in (True, False):
            if (found := problem.solve(share * rate, own_units)) and (proved := certify(enclosure, L, found[1])):
                yield proved


def largest_part(model: ErrorModel, L: arb_mat) -> tuple[float, Certificate] | None:
    """The largest scale of the region that was proved, by bisection."""
    best, low, high, allowance = None, 0.0, 1.0, _allowance(model)
    for _ in range(_SCALE_HALVINGS if model.region else 0):
        scale = (low + high) / 2
        try:
            found = next(_certificates(Enclosure(model.scaled(scale)), L, 1, allowance), None)
        except DesignError:
            found = None
        best, low, high = ((scale, found), scale, high) if found else (best, low, scale)
    return best


class GainSearch:
    """`best_rate` is the highest that any gain so far was proved to give; `feasible`, whether the solver had any."""

    def __init__(self, enclosure: Enclosure, noise: Noise | None) -> None:
        self.enclosure, self.noise, self.best_rate = enclosure, noise, 0.0
        self.allowance, self.feasible = _allowance(enclosure.model), False

    @property
    def _plant_speed(self) -> float:
        vertices = self.enclosure.vertices
        return float(np.abs(np.linalg.eigvals(vertices.A)).max()) or 1 / (vertices.period or 1)

    def at_least(self, rate: float) -> Found | None:
        """A rate far below the plant's own is lost in the solver's rounding, but a higher one meets it too."""
        higher = [each for each in (1e-3 * self._plant_speed,) if 0 < rate < each]
        return next(filter(None, map(self.meeting, [rate, *higher])), None)

    def largest_part(self, rate: float) -> tuple[float, ErrorModel] | None:
        """The largest scale of the region for which a gain was found and proved, by bisection."""
        model, best, low, high = self.enclosure.model, None, 0.0, 1.0
        for _ in range(_SCALE_HALVINGS if model.region else 0):
            scale, found = (low + high) / 2, None
            search = GainSearch(Enclosure(model.scaled(scale)), None)
            search.allowance = self.allowance
            with contextlib.suppress(DesignError):
                found = search.at_least(rate)
            best, low, high = ((scale, search.enclosure.model), scale, high) if found else (best, low, scale)
        return best

    def meeting(self, rate: float) -> Found | None:
        """A rate of 0 asks only for decay."""
        speed = max(rate, 1e-9 * self._plant_speed) if rate else self._plant_speed
        problem = DecayProblem(self.enclosure.vertices, speed, self.allowance, noise=self.noise)
        for own_units in (False,) if self.noise else (True, False):
            if found := self._raised_until_proved(problem, rate or speed * 1e-6, own_units):
                return found
        return None

    def _raised_until_proved(self, problem: DecayProblem, rate: float, own_units: bool) -> Found | None:
        """The solver sees only the vertices, so it is asked for as much more as the remainder takes away."""
        asked, too_low, best = 1.004 * max(rate, 1e-6 * problem.speed), None, None
        for _ in range(_RETRIES):
            if (candidate := problem.solve(asked, own_units)) is None:
                break
            (gain, P), self.feasible = candidate, True
            L = arb_mat(gain.tolist())
            proved = certify(self.enclosure, L, P)
            self.best_rate = max(self.best_rate, proved.rate if proved else 0.0)
            if proved and proved.rate >= rate:
                best = gain, proved
                if too_low is None or proved.rate < 1.1 * rate:
                    break
                asked = (too_low + asked) / 2
            elif best or (reached := below(proved_rate(self.enclosure, L, P))) < -100 * problem.speed:
                break
            else:
                too_low = max(asked, float(problem.vertices.rates(gain, P).min()))
                asked = too_low + 1.3 * (rate - reached) + 0.004 * rate
        return best

    def fall_back(self, rate: float) -> float:
        """The best rate that can be found below one that was not met."""
        self.noise = None
        for top in dict.fromkeys([rate, min(rate, 16 * self._plant_speed)]):
            if highest(lambda each: each <= self.best_rate or self.meeting(each) is not None, top, 6):
                break
        return self.best_rate
