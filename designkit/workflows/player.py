"""Plays the rows of a log to an observer, and keeps what is to be said of them."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.formatting import text
from designkit.design.observer_design import ObserverDesign
from designkit.experiments.horizon import horizon
from designkit.io.logs import Rows
from designkit.math.arithmetic import balls
from designkit.math.numeric.innovation_tests import InnovationTests, RunningTests
from designkit.model.analysis.equilibrium import is_offset
from designkit.model.plant import Plant
from designkit.program.track import Track
from designkit.workflows.diverging_replay import Divergence
from designkit.workflows.replay_samples import Sampler, Samples, UnevenSampler, in_phase

_STEP_TOLERANCE = 0.02


class Player:
    def __init__(self, observer: ObserverDesign, first: Rows, log: Path) -> None:
        self._log, self._plant, self._counts = str(log), observer.plant, Counter[str]()
        steps = np.diff([] if first.elapsed is None else first.elapsed)
        steps = steps[steps > 0]
        usual = (
            steps[steps < 1.75 * np.median(steps)] if steps.size else steps
        )  # the mean smooths jitter, less the gaps
        self._step, self._timed = float(usual.mean()) if usual.size else None, first.times is not None
        own = observer.require_numbers().seconds
        if not (period := own or self._step):
            lack = "no two times that rise" if self._timed else "no column of times"
            advice = "" if self._timed else " Name it with --time-column TITLE."
            raise InputError(f"has {lack}, which an observer without a sample time needs.{advice}", file=self._log)
        try:
            self._runner, self._period = observer.start(time_step=None if observer.sample_time else period), period
        except InputError as error:
            raise InputError(f"its time step {error.cause}", file=self._log) from None
        self._every, self._unused = observer.measure_every, Counter[str]()
        self._in_doubt = _signals_in_doubt(self._plant, first.values) if observer.uses_linear_model else ""
        self._uneven = observer.takes_uneven_steps
        self._sampler = (UnevenSampler if self._uneven else Sampler)(
            period, _floats(self._plant.zero_of(self._plant.inputs), self._plant), self._log
        )
        self._settled = (0 if first.times is None else first.times[0]) + horizon(observer)
        self._divergence = Divergence(self._runner.estimate, horizon(observer))
        self._tests = [RunningTests() for _ in self._plant.outputs]
        self.titles = ["time", *observer.estimates, *(f"{name}_residual" for name in self._plant.outputs)]

    def play(self, blocks: Iterable[Rows]) -> Iterator[Array]:
        """The time, the estimate and the residuals of each row, in blocks."""
        for samples, due, restarts in in_phase(self._sampler.samples(blocks), self._every):
            track = self._run(samples, restarts)
            if (logged := ~np.isnan(samples.times)).any():
                times, y, u, _, estimates, residuals = (each[logged] for each in (*samples, *track))
                self._count_outputs(np.isfinite(y), due[logged])
                self._divergence.add(times, np.hstack([y, u]), residuals, estimates)
                for test, column in zip(self._tests, residuals[times >= self._settled].T, strict=True):
                    test.add(column)
                yield np.column_stack([times, estimates, residuals])

    def residuals(self) -> dict[str, InnovationTests]:
        return {name: test.result() for name, test in zip(self._plant.outputs, self._tests, strict=True)}

    def divergence(self) -> str:
        """Empty unless the estimate diverged."""
        return self._divergence.statement()

    def _run(self, samples: Samples, restarts: list[int]) -> Track:
        """With the period of two rates restarted at these samples."""
        tracks = []
        for start, end in itertools.pairwise([0, *restarts, len(samples.times)]):
            if end > start:
                tracks.append(self._runner.run(samples.y[start:end], samples.u[start:end]))
            if end < len(samples.times):
                self._runner.restart_period()
        self._counts["moved"] += len(restarts)
        return Track(*map(np.concatenate, zip(*tracks, strict=True)))

    def _count_outputs(self, known: Array, due: Array) -> None:
        self._counts["outputs"] += int((~known[due]).sum())
        self._unused.update(map(self._plant.outputs.__getitem__, np.nonzero(known[~due])[1].tolist()))

    def _own_warnings(self) -> list[str]:
        return self._runner.warnings()

    def warnings(self) -> list[str]:
        counts = self._counts + self._sampler.counts
        differs = abs((self._step or self._period) / self._period - 1) > _STEP_TOLERANCE
        steps = f"The log's time step is {self._step or 0:.6g} s, but the design's is {self._period:.6g} s."
        steps += " The filter follows the log's clock." if self._uneven else ""
        unused = text.listed(f"{text.count(number, 'value')} of `{name}`" for name, number in self._unused.items())
        sentences = {
            f"Not used: {unused}. The design reads its outputs at only one sample in {self._every}.": unused,
            f"The measurements came at another phase than the design's, which was moved to them "
            f"{text.count(counts['moved'], 'time')}. In C, set `phase` to 0 when one arrives.": counts["moved"],
            steps: differs,
            f"The log ran ahead of the sample time, by {text.count(counts['surplus'], 'row')}.": counts["surplus"],
            "The log has no column `t` or `time`, so each row was taken as one sample. "
            "--time-column names another clock.": not self._timed,
            f"Gaps of {text.count(counts['bridged'], 'sample')} in all were bridged by prediction.": counts["bridged"],
            f"Missing outputs were skipped {text.count(counts['outputs'], 'time')}.": counts["outputs"],
            f"Missing inputs kept their last value {text.count(counts['inputs'], 'time')}.": counts["inputs"],
            **dict.fromkeys(self._own_warnings(), True),
            self._in_doubt: self._in_doubt,
        }
        return [sentence for sentence, applies in sentences.items() if applies]


def _signals_in_doubt(plant: Plant, rows: Array) -> str:
    """A warning where the log's first rows lie nearer to the other kind of signal than to the design's."""
    if not is_offset(plant):
        return ""
    names = [*plant.outputs, *plant.inputs]
    point = _floats(
        np.concatenate([plant.at_the_point(plant.outputs, "outputs"), plant.at_the_point(plant.inputs)]), plant
    )
    shares = {
        name: np.nanmedian(column) / value
        for name, column, value in zip(names, rows.T, point, strict=True)
        if value and np.isfinite(column).any()
    }
    if plant.signals == "absolute":
        doubt = (
            f"The log's {text.named(shares)} seem to be deviations, but `deployment.signals` asks for physical values."
        )
        return doubt if shares and all(abs(share) < 0.1 for share in shares.values()) else ""
    taken = "The log's signals were taken as deviations from the operating point."
    advice = f' But it seems to hold physical values of {text.named(shares)}: set `deployment.signals = "absolute"`.'
    return taken + advice if shares and all(share > 0.5 for share in shares.values()) else taken


def _floats(values: Array, plant: Plant) -> Array:
    return balls.floats_at(values, plant.parameters.stand_ins())
