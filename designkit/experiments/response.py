"""What the true state and the inputs of a closed loop did, over all of its runs."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from designkit.core.aliases import Array
from designkit.core.formatting import text

_BEYOND_THE_DESIGN = 2  # times the furthest that the designed loop goes
_STILL_GROWING = 1.5  # times the furthest in the first half of the run
_NOT_RETURNING = 0.5  # of the furthest in the whole run
_NEGLIGIBLE = 1e-6  # of the state that moves most
_FIRST_HALF, _THIRD_QUARTER, _LAST_QUARTER = range(3)


@dataclass(frozen=True, eq=False)
class Expectation:
    """What a loop is measured against. Each array has an entry, or a row, for each state and then each input."""

    states: tuple[str, ...]
    inputs: tuple[str, ...]
    rest: Array  # the operating point, in the simulation's signals
    to_physical: Array  # what turns those signals into physical values, when it is added
    region: Array  # rows of (low, high) in physical values, infinite where there is none
    limits: Array  # rows of (low, high), for the inputs only
    is_detuned: bool  # whether the true parameters differ, so that the loop may well rest elsewhere
    designed_reach: Array | None = None  # for the states: how far from rest the linear loop without limits goes


@dataclass(frozen=True, eq=False)
class Response:
    """What a closed loop did. Arrays are as in its `Expectation`, and counts are of runs."""

    expected: Expectation
    runs: int
    first: Array  # of the first run
    last: Array  # of the first run
    lowest: Array
    highest: Array
    at_limit: Array  # for each input, the sum over the runs of the share of samples
    left_region: int
    diverged: int
    diverged_to: Array  # for each state, its furthest late distance from rest in a run in which it diverged

    def __add__(self, other: Self) -> "Response":
        return Response(
            self.expected,
            self.runs + other.runs,
            self.first,
            self.last,
            np.fmin(self.lowest, other.lowest),
            np.fmax(self.highest, other.highest),
            self.at_limit + other.at_limit,
            self.left_region + other.left_region,
            self.diverged + other.diverged,
            np.fmax(self.diverged_to, other.diverged_to),
        )

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.expected.states, *self.expected.inputs)

    @property
    def reach(self) -> Array:
        """The furthest that each state went from rest."""
        distances = np.fmax(self.highest - self.expected.rest, self.expected.rest - self.lowest)
        return distances[: len(self.expected.states)]

    @property
    def saturation(self) -> dict[str, float]:
        """For each input, the share of samples in which it was at a limit."""
        return dict(zip(self.expected.inputs, (self.at_limit / self.runs).tolist(), strict=True))

    @property
    def warnings(self) -> list[str]:
        """A loop that diverges leaves any region too, so at most one of the two is said."""
        if self.diverged:
            return [f"The closed loop diverges{self._in_runs(self.diverged)}: {self._divergence()}.{self._cause()}"]
        if self.left_region:
            return [f"The closed loop is outside `plant.region`{self._in_runs(self.left_region)}: {self._trespass()}."]
        return []

    def to_dict(self) -> dict[str, Any]:
        signals = {
            name: {"last": float(last), "lowest": float(lowest), "highest": float(highest)}
            for name, last, lowest, highest in zip(self.names, self.last, self.lowest, self.highest, strict=True)
        }
        return {
            "states": {name: signals[name] for name in self.expected.states},
            "inputs": {name: signals[name] | {"at_limit": share} for name, share in self.saturation.items()},
            "diverged": self.diverged / self.runs,
            "left_region": self.left_region / self.runs,
        }

    def _in_runs(self, count: int) -> str:
        return f" in {count:,} of {self.runs:,} runs" if self.runs > 1 else ""

    def _divergence(self) -> str:
        designed = self.expected.designed_reach
        if designed is None or not self.diverged_to.any():
            return "its true state blows up, or reaches a point where the equations are undefined"
        worst = int(np.argmax(self.diverged_to / np.fmax(designed, _NEGLIGIBLE * designed.max() + 1e-100)))
        return (
            f"towards the end `{self.names[worst]}` is {self.diverged_to[worst]:.3g} from the operating point, where "
            f"the linear loop without limits keeps it within {designed[worst]:.3g}"
        )

    def _cause(self) -> str:
        name, share = max(self.saturation.items(), key=lambda item: item[1])
        return f" `{name}` is at its limit {text.percent(share)} of the time." if share else ""

    def _trespass(self) -> str:
        phrases = []
        for index, (low, high) in enumerate(self.expected.region):
            first, lowest, highest = (
                values[index] + self.expected.to_physical[index] for values in (self.first, self.lowest, self.highest)
            )
            if lowest < low or highest > high:
                furthest = lowest if low - lowest > highest - high else highest
                event = f"reaches {furthest:.4g}" if low <= first <= high else f"starts at {first:.4g}"
                phrases.append(f"`{self.names[index]}` {event} (its region is {low:.4g} to {high:.4g})")
        return text.listed(phrases)


class Watcher:
    """Follows some runs of a loop, sample by sample. It keeps each run's extremes, and no history."""

    def __init__(self, expected: Expectation, runs: int, samples: int) -> None:
        self._expected = expected
        self._samples = samples
        shape = (3, runs, len(expected.rest))
        self._lowest = np.full(shape, np.inf)
        self._highest = np.full(shape, -np.inf)
        self._at_limit = np.zeros((3, runs, len(expected.inputs)))
        self._first = self._last = np.empty(shape[1:])

    def watch(self, k: int, states: Array, inputs: Array) -> None:
        """Take sample k, with a row for each run."""
        progress = (k + 1) / self._samples
        part = _FIRST_HALF if progress <= 0.5 else _THIRD_QUARTER if progress <= 0.75 else _LAST_QUARTER
        self._last = np.hstack([states[:, : len(self._expected.states)], inputs])
        if k == 0:
            self._first = self._last
        np.fmin(self._lowest[part], self._last, out=self._lowest[part])
        np.fmax(self._highest[part], self._last, out=self._highest[part])
        low, high = self._expected.limits.T
        self._at_limit[part] += (inputs <= low) | (inputs >= high)

    def response(self) -> Response:
        expected = self._expected
        lowest = self._lowest.min(axis=0)
        highest = self._highest.max(axis=0)
        low, high = expected.region.T
        outside = (lowest + expected.to_physical < low) | (highest + expected.to_physical > high)
        undefined = ~np.isfinite(self._last).all(axis=1)
        diverged_to = self._diverged_to()
        diverged_to[undefined] = 0
        return Response(
            expected,
            runs=len(lowest),
            first=self._first[0],
            last=self._last[0],
            lowest=lowest.min(axis=0),
            highest=highest.max(axis=0),
            at_limit=self._at_limit.sum(axis=(0, 1)) / self._samples,
            left_region=int(outside.any(axis=1).sum()),
            diverged=int((undefined | diverged_to.any(axis=1)).sum()),
            diverged_to=diverged_to.max(axis=0),
        )

    def _diverged_to(self) -> Array:
        """For each run and state that diverged, its furthest distance from rest in the last quarter; else zero.

        A state has diverged if it ends far beyond where the designed loop ever takes it, and is not on its way back.
        Each state is judged against itself, so that units do not matter. A steady offset is no divergence where the
        true parameters explain it, or in a state that the linear loop does not move at all. There, the state must
        also be growing still, or an input be at its limit.
        """
        expected = self._expected
        order = len(expected.states)
        distances = np.fmax(self._highest - expected.rest, expected.rest - self._lowest)[..., :order]
        late = distances[_LAST_QUARTER]
        designed = expected.designed_reach
        if designed is None:
            return np.zeros_like(late)
        furthest = distances.max(axis=0)
        noticeable = late > _NEGLIGIBLE * np.fmax(furthest.max(axis=1, keepdims=True), np.abs(expected.rest[:order]))
        astray = noticeable & (late > _BEYOND_THE_DESIGN * designed) & (late >= _NOT_RETURNING * furthest)
        may_rest_elsewhere = expected.is_detuned | (designed <= _NEGLIGIBLE * designed.max())
        growing = late > _STILL_GROWING * distances[_FIRST_HALF]
        saturated = self._at_limit[_LAST_QUARTER].any(axis=1, keepdims=True)
        return np.where(astray & (~may_rest_elsewhere | growing | saturated), late, 0.0)
