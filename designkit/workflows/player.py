"""Plays a recording to an observer, and keeps what is to be said of it."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array, Precision
from designkit.core.errors import InputError
from designkit.core.formatting import text
from designkit.design.observer_design import ObserverDesign
from designkit.experiments.following import Follower, in_phase
from designkit.experiments.horizon import horizon
from designkit.io.logs import Recording
from designkit.io.logs.samples import Samples
from designkit.math.arithmetic import balls
from designkit.model.analysis.equilibrium import is_offset
from designkit.model.plant import Plant
from designkit.program.program import Program
from designkit.program.running import RunningProgram, starter_of
from designkit.program.status import Status
from designkit.program.troubles import unscheduled
from designkit.workflows.diverging_replay import Divergence
from designkit.workflows.residual_tests import FilterTests, ResidualTests, SettledTests


class Rows(NamedTuple):
    """Some rows of a replay. `truth` has what the log holds beyond the outputs. Only a filter has `deviations`."""

    times: Array
    truth: Array
    estimates: Array
    residuals: Array
    deviations: list[Array]  # of the estimates, and of the residuals


class Player:
    """`tests` are those of its residuals. A filter sums its `log_likelihood`."""

    def __init__(
        self,
        observer: ObserverDesign,
        precision: Precision,
        recording: Recording,
        program: Program | None = None,
        design: ObserverDesign | None = None,
    ) -> None:
        """A `program` runs in place of the observer's own, as one that takes logged parameters after its inputs.

        Where the observer stands in for another `design`, the log is in that one's signals.
        """
        design = design or observer
        plant, first, period = observer.plant, recording.first, recording.period
        self._plant, self._recording = plant, recording
        try:
            start = observer.starter_in(precision, None if observer.sample_time else period)
        except InputError as error:
            if observer.sample_time:
                raise
            raise InputError(f"its time step {error.cause}", file=str(recording)) from None
        self._running = (starter_of(program, {}) if program else start)(observer.initial_estimate)
        self._rest = program.resting_input if program else _floats(plant.zero_of(plant.inputs), plant)
        self._moving = () if plant.discrete else recording.moving
        self._start = 0 if first.elapsed is None else first.elapsed[0]
        self._follower = Follower(self._running, period, self._moving, self._start)
        self._is_filter = bool(observer.assumptions)
        self._every = 1 if self._is_filter else observer.measure_every
        self._counts, self._unused = Counter[str](), np.zeros(len(plant.outputs), int)
        signals = np.delete(first.values, slice(len(plant.outputs), len(recording.signals.outputs)), axis=1)
        self._in_doubt = _signals_in_doubt(design.plant, signals) if design.uses_linear_model else ""
        self._divergence = Divergence(self._running.estimate, horizon(observer))
        self.observer, self.notes = observer, list[str]()
        self.log_likelihood: float | None = None
        self.tests: ResidualTests
        if self._is_filter:
            self.tests = FilterTests(plant.outputs, observer.safeguards.gate)
        else:
            self.tests = SettledTests(plant.outputs, (0 if first.times is None else first.times[0]) + horizon(observer))

    @property
    def titles(self) -> list[str]:
        """Of the time, the estimates, the residuals and any standard deviations."""
        titles = [*self.observer.estimates, *(f"{name}_residual" for name in self._plant.outputs)]
        return ["time", *titles, *(f"{title}_std" for title in titles if self._is_filter)]

    def play(self) -> Iterator[Rows]:
        for samples, due, restarts in in_phase(self._samples(), self._every):
            track, times = self._follower.track(samples, restarts), samples.times[:, 0]
            logged = ~np.isnan(times)
            self.tests.add(times, track)
            self._count(np.isfinite(samples.y), due & logged, track.status)
            self._counts["moved"] += len(restarts)
            variances = (track.variances, track.innovation_variances) if self._is_filter else ()
            if self._is_filter:
                self.log_likelihood = (self.log_likelihood or 0.0) + float(track.log_likelihood)
            if rows := self._logged(samples.times, track.estimates, track.innovations, *variances):
                signals = np.hstack([samples.y, samples.u])
                self._divergence.add(
                    rows.times, signals if logged.all() else signals[logged], rows.residuals, rows.estimates
                )
                yield rows

    def _samples(self) -> Iterator[Samples]:
        """Any true states ride along as further columns of the times."""
        outputs = len(self._plant.outputs)
        for times, y, u, steps in self._recording.samples(self._rest):
            yield Samples(np.column_stack([times, y[:, outputs:]]), y[:, :outputs], u, steps)

    @staticmethod
    def _logged(stamps: Array, estimates: Array, residuals: Array, *variances: Array) -> Rows | None:
        """Without the samples that bridge gaps."""
        if not (logged := ~np.isnan(stamps[:, 0])).any():
            return None
        kept = slice(None) if logged.all() else logged
        deviations = [np.sqrt(columns[kept]) for columns in variances]
        return Rows(stamps[kept, 0], stamps[kept, 1:], estimates[kept], residuals[kept], deviations)

    def divergence(self) -> str:
        """Empty unless the estimate diverged."""
        return self.tests.divergence() or self._divergence.statement()

    def _count(self, known: Array, due: Array, status: Array | None) -> None:
        self._counts["missing"] += int((~known[due]).sum())
        self._counts["saturated"] += 0 if status is None else int(np.count_nonzero(status & Status.OUTPUT_SATURATED))
        self._unused += known[~due].sum(axis=0)

    def warnings(self) -> list[str]:
        moved, missing, saturated = (self._counts[kind] for kind in ("moved", "missing", "saturated"))
        unused = text.listed(
            f"{text.count(number, 'value')} of `{name}`"
            for name, number in zip(self._plant.outputs, self._unused.tolist(), strict=True)
            if number
        )
        sentences = {
            f"Not used: {unused}. The design reads its outputs at only one sample in {self._every}.": unused,
            f"The measurements came at another phase than the design's, which was moved to them "
            f"{text.count(moved, 'time')}. In C, set `phase` to 0 when one arrives.": moved,
            f"Missing outputs were skipped {text.count(missing, 'time')}.": missing and not self._recording.is_sparse,
            f"In {text.count(saturated, 'sample')}, a reading at an end of `sensor_range` was skipped.": saturated,
            **dict.fromkeys([*self._running.warnings(), *self.tests.warnings()], True),
            self._in_doubt: self._in_doubt,
        }
        return [*self._unscheduled(), *(sentence for sentence, applies in sentences.items() if applies)]

    def _unscheduled(self) -> list[str]:
        running = self._running
        if isinstance(running, RunningProgram) and "unscheduled" in running.program:
            return unscheduled(int(running.member("unscheduled")))
        return []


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
        for name, column, value in zip(names, rows.T[: len(names)], point, strict=True)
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
