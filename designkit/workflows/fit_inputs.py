"""What a fit reads: a design, without designing it, and its logs as experiments."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from designkit.core.errors import InputError, under
from designkit.core.options import read_options
from designkit.design.observer_design import ObserverDesign
from designkit.design.setting import read_number
from designkit.experiments.fitting.recorded import Recorded
from designkit.experiments.own_filter import arguments_of
from designkit.io.activity import doing
from designkit.io.files import read_text, read_toml
from designkit.io.logs import LogLike, LogSettings, Pace, Recording, Signals, read_logs
from designkit.io.logs.formats import path_of
from designkit.io.logs.log import Log
from designkit.io.logs.samples import Samples
from designkit.io.matrix_files import with_files_read
from designkit.math.arithmetic import balls
from designkit.model.plant import Plant
from designkit.model.sampling import read_sample_time
from designkit.registry import OBSERVERS
from designkit.result import Result
from designkit.verify.settings import read_signal_kind
from designkit.workflows import design_file
from designkit.workflows.study import default_signals, plant_of

Logs = LogLike | Sequence[LogLike | Sequence[LogLike]]

_LONGEST_STEP = 500  # samples, as for a replay
_LONGEST_UNSAMPLED = 1e5  # seconds


@dataclass(frozen=True, eq=False)
class Source:
    """`arguments` are those of the observer's `method`. `table` is the design as written, and `text` its file's."""

    plant: Plant
    method: str = ""
    arguments: Mapping[str, Any] = field(default_factory=dict)
    fit: Mapping[str, Any] = field(default_factory=dict)
    log: LogSettings = field(default_factory=LogSettings)
    title: str = ""
    table: Mapping[str, Any] | None = None
    files: tuple[Path, ...] = ()
    scheduled: Sequence[str] = ()
    path: Path | None = None
    text: str = ""

    @contextmanager
    def named_errors(self) -> Iterator[None]:
        """Only an extended Kalman filter has a start of its own. Any other fit starts at the operating point."""
        with _named_errors(self.path):
            try:
                yield
            except InputError as error:
                if error.key == "observer.initial_estimate" and self.method != "extended_kalman":
                    raise InputError(error.cause, "plant.operating_point") from None
                raise


@contextmanager
def _named_errors(path: Path | None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, error.key, error.file or str(path or "")) from None


def read_source(design: Any) -> Source:
    if isinstance(design, Result) and design.tables is not None:
        return replace(_of_tables(design.tables, Path()), files=design.sources)
    if isinstance(design, Result):
        design = design.observer or design.plant
    if isinstance(design, ObserverDesign):
        return Source(design.plant, design.method, arguments_of(design))
    if isinstance(design, Plant):
        return Source(design)
    if isinstance(design, Mapping):
        return _of_tables(design, Path())
    if not isinstance(design, str | os.PathLike):
        raise InputError(f"expected a design file, its tables, a plant or an observer, not a {type(design).__name__}.")
    path = Path(design)
    with _named_errors(path):
        source = _of_tables(read_toml(path), path.parent)
        files = (path.absolute(), *source.files)
        return replace(source, title=source.title or path.stem, files=files, path=path, text=read_text(path))


def _of_tables(written: Mapping[str, Any], folder: Path) -> Source:
    table, files = with_files_read(written, folder)
    design = design_file.read_design(table)
    method, arguments = "", dict[str, Any]()
    if design.observer is not None:
        chosen, arguments = design_file.read_method(OBSERVERS, design.observer, "observer")
        method = chosen.name
    with under("deployment"):
        deployment = read_options(design_file.DEPLOYMENT_KEYS, design.deployment or {})
        signals = read_signal_kind(deployment.get("signals", default_signals(design)))
    plant = plant_of(design, None).changed(signals=signals)
    listed = deployment.get("schedule")
    scheduled = [
        name for name in plant.parameters if name in (listed if isinstance(listed, list | tuple) else [listed])
    ]
    with under("log"):
        logged = Signals.of(plant).with_parameters({name: plant.parameters[name].unit for name in scheduled})
        log = LogSettings().updated(logged, **read_options(design_file.LOG_KEYS, design.log or {}))
    sources = tuple(file.absolute() for file in files)
    return Source(plant, method, arguments, design.fit or {}, log, design.title, written, sources, scheduled)


class Experiments(NamedTuple):
    """`period` is the design's sample time, or else the first log's usual step."""

    fitted: tuple[Recorded, ...]
    held_out: tuple[Recorded, ...]
    period: float
    files: list[Path]
    warnings: list[str]
    notes: list[str]


@doing("Reading the logs")
def read_experiments(source: Source, logs: Logs, validate: Logs, settings: LogSettings, skip: int) -> Experiments:
    plant, signals = source.plant, Signals.of(source.plant)
    with under("observer"):
        sample_time = read_sample_time(source.arguments.get("sample_time"), plant, plant.reader()) or plant.dt
        period = None if sample_time is None else read_number(sample_time, "sample_time", plant.reader())
    groups = [_grouped(given, signals, settings) for given in (logs, validate)]
    if not groups[0]:
        raise InputError("expected at least one.", "logs")
    records, files, warnings, notes = list[Recorded](), list[Path](), list[str](), list[str]()
    for number, group in enumerate([*groups[0], *groups[1]], start=1):
        longest = period * _LONGEST_STEP if period else _LONGEST_UNSAMPLED
        recording = read_logs(
            group, signals, Pace(period, longest, not (plant.discrete or plant.delayed), True), settings
        )
        period = recording.period
        name = str(recording) if recording.files or (number == 1 and not groups[1]) else f"DataFrame {number}"
        records.append(_recorded(name, recording, plant, skip))
        files += recording.files
        prefix = f"{name}: " * (len(groups[0]) + len(groups[1]) > 1)
        warnings += [prefix + warning for warning in recording.warnings]
        notes += [prefix + note for note in recording.notes]
    assert period
    fitted, held_out = tuple(records[: len(groups[0])]), tuple(records[len(groups[0]) :])
    for other in held_out:
        if any(np.array_equal(other.samples.y, own.samples.y, equal_nan=True) for own in fitted):
            warnings.append(f"{other.name} was also fitted, so it is not held out, and validates nothing.")
    return Experiments(fitted, held_out, period, files, warnings, notes)


def _grouped(given: Logs, signals: Signals, settings: LogSettings) -> list[list[LogLike]]:
    """Each log that has all the signals is an experiment. The others make one more."""
    logs: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    groups, parts = [], []
    for log in logs:
        if isinstance(log, list | tuple):
            groups.append(list(log))
        elif len(logs) == 1 or _is_whole(log, signals, settings):
            groups.append([log])
        else:
            parts.append(log)
    return [*groups, parts] if parts else groups


def _is_whole(source: LogLike, signals: Signals, settings: LogSettings) -> bool:
    path_of(source)
    columns = {name: settings.column_of(name) for name in signals.names}
    log = Log(source, columns, signals)
    return all(log.has(column.title, name) for name, column in columns.items())


def _recorded(name: str, recording: Recording, plant: Plant, skip: int) -> Recorded:
    rest = balls.floats_at(plant.at_the_point(plant.inputs), plant.parameters.stand_ins())
    samples = Samples(*map(np.concatenate, zip(*recording.samples(rest), strict=True)))
    rows = np.cumsum(~np.isnan(samples.times))
    scored = np.repeat((rows > skip)[:, np.newaxis], len(plant.outputs), axis=1)
    elapsed = recording.first.elapsed
    moving = () if plant.discrete else recording.moving
    return Recorded(name, samples, moving, scored, 0.0 if elapsed is None else float(elapsed[0]))
