"""Plays a log to a filter that keeps a covariance."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from designkit.core.aliases import Array
from designkit.core.formatting import text
from designkit.experiments.consistency import DIVERGED, OVERCONFIDENT
from designkit.io.logs import Rows
from designkit.math.numeric.innovation_tests import InnovationTests, RunningTests
from designkit.program.running import ExtendedKalmanFilter
from designkit.program.status import Status
from designkit.program.track import Track
from designkit.result import Result
from designkit.workflows.player import Player
from designkit.workflows.replay_samples import Samples

_SETTLING = 20  # measurements, which a wrong start may dominate
_LATEST = 50  # measurements or rows, by which a filter counts as lost


class FilterPlayer(Player):
    """Its tests are of each innovation over its standard deviation, and leave out what the gate rejected."""

    def __init__(self, result: Result, first: Rows, log: Path) -> None:
        assert result.observer is not None
        super().__init__(observer := result.observer, first, log)
        assert isinstance(self._runner, ExtendedKalmanFilter)
        self._filter = self._runner
        self._before: Array | None = None  # the inputs of the latest sample
        outputs = self._plant.outputs
        self.titles += [f"{title}_std" for title in self.titles[1:]]
        self._gate = np.array(observer.safeguards.gate or np.inf)
        self._normalised, self._latest = [RunningTests() for _ in outputs], [np.zeros(0) for _ in outputs]
        self._measured, self._rejected = np.zeros((2, len(outputs)), int)
        self._failing = np.zeros(0, bool)

    def play(self, blocks: Iterable[Rows]) -> Iterator[Array]:
        """The time, the estimate and the innovations of each row, and then their standard deviations."""
        for samples in self._sampler.samples(blocks):
            track = self._tracked(samples)
            self._failing = np.append(self._failing, track.status & Status.NOT_FINITE)[-_LATEST:]
            if (logged := ~np.isnan(samples.times)).any():
                times, y, u, _, estimates, innovations, variances, expected = (
                    rows[logged] for rows in (*samples, *track, track.variances, track.innovation_variances)
                )
                self._count_outputs(np.isfinite(y), np.ones(len(y), bool))
                self._divergence.add(times, np.hstack([y, u]), innovations, estimates)
                self._test(innovations, innovations / np.sqrt(expected))
                yield np.column_stack([times, estimates, innovations, np.sqrt(variances), np.sqrt(expected)])

    def _tracked(self, samples: Samples) -> Track:
        """Each sample is reached by a prediction with the inputs of the one before, and then corrected."""
        seconds, before = (
            samples.steps * self._period,
            np.vstack([samples.u[:1] if self._before is None else self._before, samples.u[:-1]]),
        )
        if self._before is None:
            seconds[0] = 0
        self._before = samples.u[-1:]
        return self._filter.follow(samples.y, samples.u, before, seconds)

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
        for name, latest, gate in zip(self._plant.outputs, self._latest, gates, strict=True):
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
        return super().divergence()

    def _own_warnings(self) -> list[str]:
        from scipy.special import chdtri

        large = [
            f"{each.nis:.3g} for `{name}`"
            for name, each in self.residuals().items()
            if each.nis and each.nis > max(OVERCONFIDENT, chdtri(each.samples, 0.001) / each.samples)
        ]
        overconfident = (
            f"The filter is overconfident: its NIS, which should average 1, is {text.listed(large)}. The standard "
            "deviations understate its errors. Assume more noise, or improve the model."
        )
        return [
            *self._filter.warnings(),
            *([overconfident] if large else []),
        ]
