"""The tests of a replay's residuals, from running sums."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.core.formatting import text
from designkit.experiments.consistency import DIVERGED, OVERCONFIDENT
from designkit.math.numeric.innovation_tests import InnovationTests, RunningTests
from designkit.program.status import Status
from designkit.program.track import Track

_SETTLING = 20  # measurements, which a wrong start may dominate
_LATEST = 50  # measurements or rows, by which a filter counts as lost


class ResidualTests:
    """Those of each output, for bias and whiteness."""

    def __init__(self, outputs: Sequence[str]) -> None:
        self._outputs, self._tests = outputs, [RunningTests() for _ in outputs]

    def add(self, times: Array, track: Track) -> None:
        """A sample that bridges a gap has NaN for its time."""
        raise NotImplementedError

    def residuals(self) -> dict[str, InnovationTests]:
        return {name: test.result() for name, test in zip(self._outputs, self._tests, strict=True)}

    def divergence(self) -> str:
        """Empty unless the residuals show that the estimate is lost."""
        return ""

    def warnings(self) -> list[str]:
        return []


class SettledTests(ResidualTests):
    """For a constant gain, they begin at the time when its start has `settled`."""

    def __init__(self, outputs: Sequence[str], settled: float) -> None:
        super().__init__(outputs)
        self._settled = settled

    def add(self, times: Array, track: Track) -> None:
        for test, column in zip(self._tests, track.innovations[times >= self._settled].T, strict=True):
            test.add(column)


class FilterTests(ResidualTests):
    """They are of each innovation over its standard deviation, and leave out what the gate rejected."""

    def __init__(self, outputs: Sequence[str], gate: Any) -> None:
        super().__init__(outputs)
        self._gate = np.array(gate or np.inf)
        self._normalised, self._latest = [RunningTests() for _ in outputs], [np.zeros(0) for _ in outputs]
        self._measured, self._rejected = np.zeros((2, len(outputs)), int)
        self._failing = np.zeros(0, bool)

    def add(self, times: Array, track: Track) -> None:
        self._failing = np.append(self._failing, track.status & Status.NOT_FINITE)[-_LATEST:]
        self._test(track.innovations, track.innovations / np.sqrt(track.innovation_variances))

    def _test(self, innovations: Array, normalised: Array) -> None:
        present, rejected = np.isfinite(normalised), np.abs(normalised) > self._gate
        left_out = rejected | (self._measured + present.cumsum(axis=0) <= _SETTLING)
        self._measured, self._rejected = self._measured + present.sum(axis=0), self._rejected + rejected.sum(axis=0)
        for j, there in enumerate(present.T):
            self._tests[j].add(np.where(left_out, np.nan, innovations)[there, j])
            self._normalised[j].add(np.where(left_out, np.nan, normalised)[there, j])
            self._latest[j] = np.append(self._latest[j], np.abs(normalised[there, j]))[-_LATEST:]

    def residuals(self) -> dict[str, InnovationTests]:
        found = super().residuals()
        for name, tests, rejected in zip(found, self._normalised, self._rejected.tolist(), strict=True):
            scaled = tests.result()
            nis = scaled.mean**2 + scaled.deviation**2 if scaled.samples else None
            found[name] = replace(
                scaled, mean=found[name].mean, deviation=found[name].deviation, nis=nis, rejected=rejected
            )
        return found

    def divergence(self) -> str:
        if len(self._failing) == _LATEST and self._failing.all():
            return "The estimate diverged: at the end of the log, every step meets a value that is not finite."
        gates = np.broadcast_to(self._gate, len(self._latest))
        for name, latest, gate in zip(self._outputs, self._latest, gates, strict=True):
            if len(latest) == _LATEST and np.quantile(latest, 0.1) > gate:
                return (
                    f"The estimate diverged, or `{name}` has failed: at the end of the log, the gate rejects it "
                    "throughout."
                )
            if len(latest) == _LATEST and np.median(latest) > DIVERGED:
                return (
                    f"The estimate diverged: at the end of the log, it misses `{name}` by about "
                    f"{np.median(latest):.3g} of the "
                    "standard deviations that the filter expects."
                )
        return ""

    def warnings(self) -> list[str]:
        from scipy.special import chdtri

        large = [
            f"{tests.nis:.3g} for `{name}`"
            for name, tests in self.residuals().items()
            if tests.nis and tests.nis > max(OVERCONFIDENT, chdtri(tests.samples, 0.001) / tests.samples)
        ]
        overconfident = (
            f"The filter is overconfident: its NIS, which should average 1, is {text.listed(large)}. The standard "
            "deviations understate its errors. Assume more noise, or improve the model."
        )
        return [overconfident] if large else []
