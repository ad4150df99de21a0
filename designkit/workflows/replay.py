"""An observer run on a recorded log, in constant memory."""

import csv
import itertools
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from designkit.core.aliases import Array
from designkit.core.errors import InputError, choose
from designkit.design.observer_design import ObserverDesign
from designkit.experiments.horizon import horizon
from designkit.io.log_clocks import UNITS, Pace
from designkit.io.logs import FIRST_ROWS, Log, Rows
from designkit.io.writing import replacing
from designkit.math.numeric.innovation_tests import InnovationTests
from designkit.model.plant import Plant
from designkit.result import Result, Subject
from designkit.workflows.filter_player import FilterPlayer
from designkit.workflows.player import Player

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
    """

    rows: int
    residuals: dict[str, InnovationTests]
    warnings: list[str]
    files: list[Path]
    diverged: bool = False


def replay(
    subject: Subject,
    log: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    time_column: str | None = None,
    time_unit: str | None = None,
    columns: Mapping[str, str] | None = None,
) -> Replay:
    """Run an observer on recorded data, and test its residuals for bias and whiteness.

    Parameters
    ----------
    subject : ObserverDesign, Compensator, Simulation or Result
        The observer, or something that holds one.
    log : str or path
        A CSV file with a column named for each input and output. It may have a clock, such as ``t``,
        ``Time (ms)`` or a column of ISO dates, which a continuous observer needs.
    output : str or path
        The ``.csv`` file for the estimates and the residuals, and for an extended Kalman filter their standard
        deviations. Their plot goes to a PNG file of the same name.
    time_column : str, optional
        The title of the clock's column, where that is in doubt or not recognised.
    time_unit : {"s", "ms", "us", "ns"}, optional
        The clock's unit, in place of any that the log states.
    columns : mapping of str to str, optional
        For an input or output, the title of its column, such as ``{"gyro": "Gyro X (rad/s)"}``.

    Returns
    -------
    Replay
        The number of rows, the tests of each output's residual, any warnings, the files that were written, and whether
        the estimate diverged.

    Raises
    ------
    InputError
        If the subject has no observer, the log is malformed, its clock is in doubt, or the output cannot be written.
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

    result, log, files = Result.of(subject), Path(log), [Path(output)]
    observer = result.observer
    if observer is None:
        raise InputError("is missing; there is nothing to replay.", "observer")
    if files[0].suffix.lower() != ".csv" or os.path.realpath(output) == os.path.realpath(log):
        raise InputError("the estimates need a .csv file of their own.", file=str(output))
    files.append(files[0].with_suffix(".png"))
    plant = observer.plant
    unit = None if time_unit is None else choose(time_unit, UNITS, "--time-unit")
    title = None if time_column is None else str(time_column)
    recorded = Log(log, _titles(plant, columns), _pace(observer), title, unit)
    first, blocks = _with_first_rows(recorded)
    player = FilterPlayer(result, first, log) if observer.assumptions else Player(observer, first, log)
    blocks = (_unsaturated(rows, plant) for rows in blocks)
    shown, stride, count = [], 1, 0
    with replacing(*files, inputs=(log, *result.sources)) as drafts, np.errstate(all="ignore"):
        with drafts[0].open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerow(map(_as_text, player.titles))
            for chunk in player.play(blocks):
                file.write(_as_lines(chunk))
                shown += chunk[-count % stride :: stride].tolist()
                count += len(chunk)
                while len(shown) > _MOST_SHOWN:
                    shown, stride = shown[::2], 2 * stride
        save_log_plot(np.array(shown), observer.estimates, plant.outputs, drafts[1])
        residuals, diverged = player.residuals(), player.divergence()
    warnings = list(filter(None, [diverged, *recorded.warnings, *player.warnings()]))
    return Replay(count, residuals, warnings, files, bool(diverged))


def _unsaturated(rows: Rows, plant: Plant) -> Rows:
    low, high = plant.sensor_limits()
    readings = rows.values[:, : len(low)]
    readings[(readings <= low) | (readings >= high)] = np.nan
    return rows


def _titles(plant: Plant, columns: Mapping[str, str] | None) -> dict[str, str]:
    """That of each output's column, and then each input's."""
    if not isinstance(columns, Mapping | None):
        raise InputError('must map signals to titles, as {"gyro": "Gyro X"} does.', "columns")
    titles = {name: name for name in (*plant.outputs, *plant.inputs)}
    return titles | {choose(name, titles, "--column"): str(title) for name, title in (columns or {}).items()}


def _pace(observer: ObserverDesign) -> Pace:
    """A continuous observer cannot take steps of several time constants."""
    if period := observer.require_numbers().seconds:
        return Pace(period, period * max(_LONGEST_STEP, 2 * observer.measure_every))
    return Pace(None, max(0.99, horizon(observer) / 4))


def _with_first_rows(log: Log) -> tuple[Rows, Iterator[Rows]]:
    """The rows that decide how it is played, and then the whole log."""
    blocks, first = iter(log), list[Rows]()
    while sum(len(each.lines) for each in first) < FIRST_ROWS and (block := next(blocks, None)):
        first.append(block)
    if not first:
        raise InputError("has no rows of data.", file=str(log.path))
    fields: list[Any] = [
        None if each[0] is None else np.concatenate(each)[:FIRST_ROWS] for each in zip(*first, strict=True)
    ]
    return Rows(*fields), itertools.chain(first, blocks)


def _as_lines(rows: Array) -> str:
    """Each float with the fewest digits that give it back, and an empty cell for NaN."""
    if np.isinf(rows).any():  # which JSON cannot tell from NaN
        written = repr(rows.tolist()).replace(" ", "").replace("nan", "")
    else:
        written = (
            orjson.dumps(np.ascontiguousarray(rows), option=orjson.OPT_SERIALIZE_NUMPY).decode().replace("null", "")
        )
    return written[2:-2].replace("],[", csv.excel.lineterminator) + csv.excel.lineterminator


def _as_text(name: str) -> str:
    """A spreadsheet would take these for formulas."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name
