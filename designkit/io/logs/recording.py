"""One or more logs as a single run of rows, in the order of time and in the design's units."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.formatting.text import count, listed
from designkit.io.logs.clocks import Pace
from designkit.io.logs.formats import LogLike, path_of
from designkit.io.logs.habits import Jitter, Repeats, Silences
from designkit.io.logs.log import Log
from designkit.io.logs.ordering import Joiner, in_order, merged
from designkit.io.logs.rows import Rows, carried_forward, usual_step, with_first_rows
from designkit.io.logs.samples import Sampler, Samples, UnevenSampler, interpolated
from designkit.io.logs.settings import Column, LogSettings, Signals
from designkit.io.logs.titles import name_and_unit

_STEP_TOLERANCE = 0.02


def read_logs(
    logs: LogLike | Sequence[LogLike], signals: Signals, pace: Pace, settings: LogSettings | None = None
) -> "Recording":
    """Open logs of different signals, to be merged by time. Each is the path of a file, or a DataFrame."""
    sources: list[LogLike] = list(logs) if isinstance(logs, list | tuple) else [logs]  # type: ignore[list-item]
    settings = settings or LogSettings()
    if not sources:
        raise InputError("expected at least one.", "log")
    files = [path.name for path in map(path_of, sources) if path]
    columns = {name: settings.column_of(name) for name in signals.names}
    asked = [_meant_for(source, columns, files) for source in sources]
    opened = [Log(source, own, signals) for source, own in zip(sources, asked, strict=True)]
    logged = [name for name in signals.parameters if name in settings.columns or _has_exactly(opened, name)]
    signals = signals.with_parameters({name: signals.units[name] for name in logged})
    asked = [{name: column for name, column in own.items() if name in signals.names} for own in asked]
    time = {"": settings.time_column} if settings.time_column else {}
    clocks = [_meant_for(source, time, files).get("") for source in sources]
    if len(opened) == 1:
        opened[0].select(asked[0], pace, clocks[0], settings.time_unit)
    else:
        _share_out(opened, asked, clocks, signals, pace, settings.time_unit)
    return Recording(opened, signals, pace, settings)


def _has_exactly(logs: Sequence[Log], name: str) -> bool:
    """Letter case counts for a parameter, since `T` and `t`, or `V` and `v`, are seldom the same."""
    return any(name_and_unit(title)[0] == name for log in logs for title in log.titles)


def _meant_for(source: LogLike, columns: Mapping[str, Column], files: Sequence[str]) -> dict[str, Column]:
    """`gps.csv:x` is a column of that log alone."""
    path, own = path_of(source), {}
    for name, column in columns.items():
        file, _, title = str(column.title).partition(":")
        if not (title and file in files):
            own[name] = column
        elif path and path.name == file:
            own[name] = column._replace(title=title)
    return own


def _share_out(
    logs: Sequence[Log],
    asked: Sequence[Mapping[str, Column]],
    clocks: Sequence[Column | None],
    signals: Signals,
    pace: Pace,
    time_unit: str | None,
) -> None:
    """Each signal comes from the one log that has it. A clock's title or unit applies where it is of use."""
    held = [
        {name: column for name, column in columns.items() if log.has(column.title, name)}
        for log, columns in zip(logs, asked, strict=True)
    ]
    for name in signals.names:
        owners = [log for log, columns in zip(logs, held, strict=True) if name in columns]
        if not owners:
            known = "; ".join(
                f"{log.name} has {', '.join(filter(None, log.titles[:20])) or 'no titles'}" for log in logs
            )
            raise InputError(f"no log has a column for `{name}`: {known}. Choose one with --column {name}=TITLE.")
        if owners[1:]:
            raise InputError(
                f"each has a column for `{name}`, but only logs of different signals are merged. Take them one at a "
                f"time, or choose one as in --column {name}={Path(owners[0].name).name}:TITLE.",
                file=listed(log.name for log in owners),
            )
    timed = [clock if clock and log.has(clock.title) else None for log, clock in zip(logs, clocks, strict=True)]
    if any(clocks) and not any(timed):
        raise InputError(f"no log has the column `{next(filter(None, clocks)).title}`.", "time_column")
    for log, columns, clock in zip(logs, held, timed, strict=True):
        if not columns:
            raise InputError("has none of the design's signals.", file=log.name)
        log.select(columns, pace, clock, time_unit, overriding=False)
        if not log.clock:
            raise InputError("has no clock to be merged by. Name it with --time-column TITLE.", file=log.name)


class Recording:
    """Iterate over it once, for blocks of rows that hold the outputs and then the inputs; or take its `samples`.

    Afterwards, `notes` tell what was done to the logs, and `warnings` what deserves attention. `moving` says of
    each input whether it is interpolated.
    """

    def __init__(self, logs: Sequence[Log], signals: Signals, pace: Pace, settings: LogSettings) -> None:
        self._logs, self.signals, self._pace = logs, signals, pace
        self.files = [log.path for log in logs if log.path]
        self._skipped = settings.skip_repeats
        watched = set(signals.outputs) - set(settings.skip_repeats)
        self._repeats = [Repeats(list(log.columns), settings.skip_repeats, watched) for log in logs]
        self._joiner = Joiner(len(signals.outputs), pace.fuses)
        self._jitter: Jitter | None = None
        self._sampler: Sampler | None = None
        self._silences = Silences(signals.names)
        streams = [
            repeats.rows(in_order(log) if log.clock else log) for log, repeats in zip(logs, self._repeats, strict=True)
        ]
        blocks = self._silences.rows(self._merged(streams) if logs[1:] else self._alone(streams[0]))
        clocks = [name for log in logs for name, k in log.columns.items() if log.clock and k == log.clock.column]
        self.moving = tuple(name in (*settings.interpolate, *clocks) for name in signals.inputs)
        self.is_sparse = bool(logs[1:] or settings.skip_repeats)  # so that outputs are expected to be missing
        blocks = interpolated(blocks, self.moving) if any(self.moving) else blocks
        blocks = _with_inputs_held(blocks, len(signals.outputs)) if logs[1:] else blocks
        self.first, self._blocks = with_first_rows(blocks)
        self._step = None if self.first.elapsed is None else usual_step(self.first.elapsed)

    def __str__(self) -> str:
        return listed(log.name for log in self._logs)

    def __iter__(self) -> Iterator[Rows]:
        return self._blocks

    @property
    def period(self) -> float:
        """The design's sample time, or else the log's usual step."""
        if period := self._pace.period or self._step:
            return period
        timed = self.first.times is not None
        lack = "no two times that rise" if timed else "no column of times"
        advice = "" if timed else " Name it with --time-column TITLE."
        raise InputError(f"has {lack}, which an observer without a sample time needs.{advice}", file=str(self))

    def samples(self, rest: Array) -> Iterator[Samples]:
        """About a `period` apart, with the gaps bridged. `rest` are the inputs before the log has any."""
        self._sampler = (UnevenSampler if self._pace.uneven else Sampler)(self.period, rest, self.moving, str(self))
        return self._sampler.samples(self)

    def _alone(self, blocks: Iterator[Rows]) -> Iterator[Rows]:
        if not self._logs[0].clock:
            return blocks
        first, blocks = with_first_rows(self._joiner.rows(blocks))
        if not self._pace.uneven and (step := usual_step(first.seconds)):
            self._jitter = Jitter(step)
        return self._jitter.rows(blocks) if self._jitter else blocks

    def _merged(self, streams: Sequence[Iterator[Rows]]) -> Iterator[Rows]:
        """The log with the shortest step gives the origin of the times, and of any grid of samples."""
        firsts, streams = zip(*map(with_first_rows, streams), strict=True)
        steps = [usual_step(rows.seconds) or np.inf for rows in firsts]
        fastest = int(np.argmin(steps))
        period = self._pace.period or steps[fastest]
        for log, step in zip(self._logs, steps, strict=True):
            held = set(log.columns).intersection(self.signals.inputs).difference(self._skipped)
            self._silences.steps |= dict.fromkeys(held, max(step, period))
        if not self._pace.uneven and period < np.inf:
            self._joiner = Joiner(len(self.signals.outputs), self._pace.fuses, period, firsts[fastest].seconds[0])
        aligned = [
            self._aligned(log, stream, self._logs[fastest]) for log, stream in zip(self._logs, streams, strict=True)
        ]
        return self._joiner.rows(merged(aligned, [log.name for log in self._logs]))

    def _aligned(self, log: Log, blocks: Iterable[Rows], reference: Log) -> Iterator[Rows]:
        """With a column for every signal, and times from the reference's origin."""
        assert log.clock and reference.clock
        shift = float((log.clock.origin or 0) - (reference.clock.origin or 0))
        places = list(map(self.signals.names.index, log.columns))
        for rows in blocks:
            elapsed = np.round(rows.seconds + shift, 9) if shift else rows.seconds  # so that equal times stay equal
            values = np.full((len(rows), len(self.signals.names)), np.nan)
            values[:, places] = rows.values
            yield Rows(rows.lines, elapsed + reference.clock.shown_origin, elapsed, values)

    @property
    def notes(self) -> list[str]:
        notes = self._by_log([[*log.notes, *repeats.notes()] for log, repeats in self._pairs()])
        if self._joiner.joined and not self._logs[1:]:
            notes.append(f"Rows that share a time were joined, which made {self._joiner.joined:,} fewer.")
        return notes

    @property
    def warnings(self) -> list[str]:
        joiner, period = self._joiner, self._pace.period or 0.0
        sentences = {
            f"This observer runs at a fixed rate, so each value was moved to the nearest sample, by up to "
            f"{joiner.moved:.3g} s. An extended Kalman filter takes each at its own time.": joiner.moved
            > max(1e-3 * period, 1e-12),
            f"Not used: {count(joiner.dropped, 'value')}, where a signal has several for one sample. "
            "The nearest in time, and of those the last, was taken.": joiner.dropped,
            f"{count(joiner.repeated, 'row')} gave a sensor a second reading at one time, and each was used. "
            "If the clock is coarser than the sampling, choose another with --time-column.": joiner.repeated,
        }
        return [
            *self._by_log([[*log.warnings, *repeats.warnings()] for log, repeats in self._pairs()]),
            *(sentence for sentence, applies in sentences.items() if applies),
            *(self._jitter.warnings() if self._jitter else []),
            *([*self._about_the_step(), *self._sampler.warnings()] if self._sampler else []),
            *self._silences.warnings(),
        ]

    def _about_the_step(self) -> list[str]:
        if self.first.times is None:
            return [
                "The log has no column `t` or `time`, so each row was taken as one sample. "
                "--time-column names another clock."
            ]
        if self._logs[1:] or not self._step or abs(self._step / self.period - 1) <= _STEP_TOLERANCE:
            return []
        steps = f"The log's time step is {self._step:.6g} s, but the design's is {self.period:.6g} s."
        return [steps + " The filter follows the log's clock." * self._pace.uneven]

    def _pairs(self) -> Iterator[tuple[Log, Repeats]]:
        return zip(self._logs, self._repeats, strict=True)

    def _by_log(self, sentences: Sequence[list[str]]) -> list[str]:
        if len(sentences) == 1:
            return sentences[0]
        return [f"{log.name}: {sentence}" for log, own in zip(self._logs, sentences, strict=True) for sentence in own]


def _with_inputs_held(blocks: Iterable[Rows], outputs: int) -> Iterator[Rows]:
    """In the rows of another log, an input is not missing: it is what it last was."""
    last: Array | None = None
    for rows in blocks:
        y, u = np.hsplit(rows.values, [outputs])
        u = carried_forward(u, np.full(u.shape[1], np.nan) if last is None else last)
        last = u[-1]
        yield replace(rows, values=np.hstack([y, u]))
