"""An observer run on a recorded log, in constant memory."""

import csv
import io
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import orjson

from designkit.core.aliases import Array
from designkit.core.errors import InputError, choose
from designkit.core.formatting import text
from designkit.design.control.compensator import Compensator
from designkit.design.observer_design import ObserverDesign
from designkit.experiments.horizon import horizon
from designkit.io.logs import LogLike, Pace, Signals, read_logs
from designkit.io.logs.settings import ColumnLike
from designkit.io.writing import replacing
from designkit.math.numeric.innovation_tests import InnovationTests
from designkit.model.analysis.equilibrium import is_offset
from designkit.program.blocks.schedule import with_parameters_as_inputs
from designkit.program.program import Program
from designkit.result import Result, Subject
from designkit.verify.deployed import deployed_program
from designkit.workflows.earlier_output import check_replaceable, stamp
from designkit.workflows.other_players import FreeRun, Smoothing, check_mode
from designkit.workflows.player import Player
from designkit.workflows.truth_errors import PREFIX, TruthErrors, with_truth

_MOST_SHOWN = 4000  # rows in the plot
_LONGEST_STEP = 500  # samples; a clock that seems to take more in each row may well count milliseconds


@dataclass(frozen=True)
class Replay:
    """What `replay` found.

    Attributes
    ----------
    rows : int
        The number of rows that were replayed.
    residuals : dict of str to InnovationTests
        The tests of each output's residual, by the output's name.
    warnings : list of str
        What deserves attention, such as gaps in the log.
    files : list of pathlib.Path
        The CSV file of the estimates, and their plot.
    diverged : bool
        Whether the estimate ran away from the log. The first warning then says how.
    notes : list of str
        What was done to the log, such as converting its units.
    log_likelihood : float or None
        That of the log, under an extended Kalman filter or a smoother.
    free_run : dict of str to float
        In a free run, the RMS error of each output.
    truth : dict of str to dict
        For each state whose true value was given: the ``rows`` that have it, the ``mean`` and the ``rms`` of the
        estimate's error, and with standard deviations the share ``within_3_sigma``.
    """

    rows: int
    residuals: dict[str, InnovationTests]
    warnings: list[str]
    files: list[Path]
    diverged: bool = False
    notes: list[str] = field(default_factory=list)
    log_likelihood: float | None = None
    free_run: dict[str, float] = field(default_factory=dict)
    truth: dict[str, dict[str, float]] = field(default_factory=dict)


def replay(
    subject: Subject,
    log: LogLike | Sequence[LogLike],
    output: str | os.PathLike[str],
    *,
    time_column: ColumnLike | None = None,
    time_unit: str | None = None,
    columns: Mapping[str, ColumnLike] | None = None,
    interpolate: bool | Sequence[str] | None = None,
    skip_repeats: bool | Sequence[str] | None = None,
    smooth: bool = False,
    free_run: bool = False,
    truth: Mapping[str, ColumnLike] | None = None,
    force: bool = False,
) -> Replay:
    """Run an observer on recorded data, and test its residuals for bias and whiteness.

    Parameters
    ----------
    subject : ObserverDesign, Compensator, Simulation or Result
        The observer, or something that holds one. A design file's ``[log]`` table gives the defaults of the options.
    log : str, path or DataFrame, or a list of them
        A CSV, xlsx, Parquet or MAT file with a column named for each input and output. It may have a clock, such as
        ``t``, ``Time (ms)`` or a column of ISO dates, which a continuous observer needs. Several logs, of different
        signals, are merged by time. A scheduled parameter follows any column of exactly its name.
    output : str or path
        The ``.csv`` file for the estimates and the residuals, and for an extended Kalman filter their standard
        deviations. Their plot goes to a PNG file of the same name.
    time_column : str or int, optional
        The title or number of the clock's column, where that is in doubt or not recognised.
    time_unit : {"s", "ms", "us", "ns"}, optional
        The clock's unit, in place of any that the log states.
    columns : mapping, optional
        For a signal or a parameter, its column: a title, a number from 1, or ``{"title": "I", "unit": "mA"}``.
    interpolate : list of str or bool, optional
        These inputs, or all, move linearly between rows and are not held.
    skip_repeats : list of str or bool, optional
        For these signals, or all outputs, a value equal to the last is no new reading.
    smooth : bool
        For a Kalman filter, give estimates that each use the whole log, with their standard deviations.
    free_run : bool
        Simulate the plant's equations from the inputs alone. The residuals are then the model's errors.
    truth : mapping, optional
        For some states, the column that holds their true values. The estimates are compared with them.
    force : bool
        Replace files that are no earlier output of a replay. An input is never replaced.

    Returns
    -------
    Replay
        The number of rows, the tests of each output's residual, any warnings, the files that were written, and whether
        the estimate diverged.

    Raises
    ------
    InputError
        If the subject has no observer, the log is malformed, its clock is in doubt, or the output cannot be written
        or would replace another file.
    DesignError
        If the observer has no gain, or a parameter has no value.

    Examples
    --------
    >>> import numpy as np
    >>> import designkit as dk
    >>> np.savetxt("log.csv", [[0.0, 1.0], [0.1, 0.9], [0.2, 0.8]], delimiter=",", header="t,y1", comments="")
    >>> observer = dk.place_observer(dk.Plant(A=-1, C=1), [-5], sample_time=0.1)
    >>> found = dk.replay(observer, "log.csv", "estimates.csv")
    >>> found.rows, [file.name for file in found.files]
    (3, ['estimates.csv', 'estimates.png'])
    """
    from designkit.report.log_plot import save_log_plot  # Matplotlib is slow to import

    result, files = _without_simulating(subject), [Path(output)]
    observer = result.observer
    if observer is None:
        raise InputError("is missing; there is nothing to replay.", "observer")
    if files[0].suffix.lower() != ".csv":
        raise InputError("the estimates need a .csv file of their own.", file=str(output))
    check_mode(observer, smooth, free_run)
    files.append(files[0].with_suffix(".png"))
    plant, signals = observer.plant, _signals(observer)
    schedule = result.schedule if result.deployment.scheduled else None
    signals = signals.with_parameters(schedule.units if schedule else {})
    settings = result.log.updated(signals, columns, time_column, time_unit, interpolate, skip_repeats)
    signals, settings, known = with_truth(signals, settings, truth or {}, observer)
    try:
        recording = read_logs(log, signals, _pace(observer, smooth or free_run), settings)
    except InputError as error:
        raise InputError(error.cause.replace(f"--column {PREFIX}", "--truth "), error.key, error.file) from None
    program, notes, doubts = _scheduled(result, observer, recording.signals.parameters, smooth)
    if smooth or free_run:
        player: Player = (Smoothing if smooth else FreeRun)(observer, recording, program)
    else:
        player = Player(observer, result.precision, recording, program)
    estimates = player.observer.estimates
    errors = TruthErrors([choose(name, estimates, "truth") for name in known], player.observer)
    with replacing(*files, inputs=(*recording.files, *result.sources)) as drafts, np.errstate(all="ignore"):
        if not force:
            check_replaceable(files, "replay", _is_a_replays_header)
        titles = _distinct([*player.titles, *(f"{name}_true" for name in known)], len(estimates))
        count, shown = _write_table(drafts[0], titles, _tabulated(player, errors))
        shown, true = np.hsplit(shown, [len(player.titles)])
        save_log_plot(shown, estimates, plant.outputs, dict(zip(known, true.T, strict=True)), drafts[1])
        stamp(drafts[1])
        residuals, diverged = player.tests.residuals(), player.divergence()
    warnings = list(filter(None, [diverged, *recording.warnings, *doubts, *player.warnings(), *errors.warnings()]))
    notes = [*recording.notes, *notes, *player.notes]
    rms = {
        name: math.hypot(tests.mean, tests.deviation) for name, tests in residuals.items() if free_run and tests.samples
    }
    return Replay(
        count, residuals, warnings, files, bool(diverged), notes, player.log_likelihood, rms, errors.figures()
    )


def _tabulated(player: Player, errors: TruthErrors) -> Iterator[Array]:
    for times, truth, estimates, residuals, deviations in player.play():
        if truth.size:
            errors.add(truth, estimates, deviations[0] if deviations else None)
        yield np.column_stack([times, estimates, residuals, *deviations, truth])


def _without_simulating(subject: Subject) -> Result:
    design = subject.observer if isinstance(subject, Compensator) else subject
    return Result(design.plant, design) if isinstance(design, ObserverDesign) else Result.of(design)


def _scheduled(
    result: Result, observer: ObserverDesign, logged: Sequence[str], in_double: bool
) -> tuple[Program | None, list[str], list[str]]:
    """The program that takes the `logged` parameters after its inputs, if any are; with notes and warnings on that."""
    if not (result.deployment.scheduled and (schedule := result.schedule)):
        return None, [], []
    absent = [name for name in schedule.names if name not in logged]
    kept = text.listed(f"{name} = {float(schedule.parameters[name].stand_in(0)):g}" for name in absent)
    lacking = [
        f"The log has no column for the scheduled {text.named(absent)}, so the observer kept {kept}. Choose one with "
        f"--column {name}=TITLE."
        for name in absent[:1]
    ]
    if not logged:
        return None, [], lacking
    if not observer.sample_time:
        raise InputError("is missing. Only a discrete observer can follow a schedule.", "observer.sample_time")
    program = deployed_program(observer, None, schedule.complete(), "float64" if in_double else result.precision)
    followed = f"The schedule followed the log's {text.named(logged)}."
    return with_parameters_as_inputs(program, tuple(logged)), [followed], lacking


def _signals(observer: ObserverDesign) -> Signals:
    plant = observer.plant
    return Signals.of(plant, deviations=observer.uses_linear_model and plant.signals != "absolute" and is_offset(plant))


def _pace(observer: ObserverDesign, on_the_equations: bool) -> Pace:
    """A continuous observer cannot take steps of several time constants."""
    kind = observer.takes_uneven_steps, bool(observer.assumptions)
    if on_the_equations and not observer.assumptions:
        kind = not (observer.plant.discrete or observer.plant.delayed), True
    if period := observer.require_numbers().seconds:
        return Pace(period, period * max(_LONGEST_STEP, 2 * observer.measure_every), *kind)
    return Pace(None, max(0.99, horizon(observer) / 4), *kind)


def _distinct(titles: Sequence[str], estimates: int) -> list[str]:
    """The estimates, which follow the time, keep their titles. Any other that is taken gets a number, as `time_2`."""
    written = list(map(_as_text, titles))
    taken = set[str]()
    for k in sorted(range(len(written)), key=lambda k: not 1 <= k <= estimates):
        if written[k] in taken:
            numbered = (f"{written[k]}_{number}" for number in range(2, len(written) + 2))
            written[k] = next(title for title in numbered if title not in written)
        taken.add(written[k])
    return written


def _is_a_replays_header(titles: list[str]) -> bool:
    return any(title.endswith("_residual") for title in titles) and titles[0].rstrip("_0123456789") == "time"


def _write_table(path: Path, titles: Sequence[str], blocks: Iterator[Array]) -> tuple[int, Array]:
    """It returns the number of rows, and evenly spread ones for the plot."""
    header, shown, stride, count = io.StringIO(), np.zeros((0, len(titles))), 1, 0
    csv.writer(header).writerow(titles)
    with path.open("wb") as file:
        file.write(header.getvalue().encode())
        for rows in blocks:
            file.writelines(_as_lines(rows))
            shown = np.vstack([shown, rows[-count % stride :: stride]])
            count += len(rows)
            while len(shown) > _MOST_SHOWN:
                shown, stride = shown[::2], 2 * stride
    return count, shown


def _as_lines(rows: Array) -> Iterable[bytes]:
    """Each float with the fewest digits that give it back, and an empty cell for NaN."""
    if np.isinf(rows).any():  # which JSON cannot tell from NaN
        written = repr(rows.tolist()).replace(" ", "").replace("nan", "").encode()
    else:
        written = orjson.dumps(np.ascontiguousarray(rows), option=orjson.OPT_SERIALIZE_NUMPY)
    return written.replace(b"],[", b"\r\n").translate(None, b"[]nul" if b"null" in written else b"[]"), b"\r\n"


def _as_text(name: str) -> str:
    """A spreadsheet would take these for formulas."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
