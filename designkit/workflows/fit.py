"""From a design and some logs to a fitted design."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from designkit.core.errors import InputError, under
from designkit.core.formatting import text
from designkit.core.options import read_options
from designkit.core.version import __version__
from designkit.design.observer_design import ObserverDesign
from designkit.experiments.fitting.findings import Findings, plain
from designkit.experiments.fitting.posing import Posed
from designkit.experiments.fitting.procedure import Procedure
from designkit.experiments.fitting.settings import Criterion, FitSettings
from designkit.experiments.own_filter import own_filter
from designkit.experiments.tasks import check_executor
from designkit.io.logs import Signals
from designkit.io.logs.settings import ColumnLike
from designkit.io.writing import replacing
from designkit.model.analysis.equilibrium import is_offset
from designkit.model.plant import Plant
from designkit.registry import OBSERVERS
from designkit.result import Result
from designkit.workflows.design_file import FIT_KEYS
from designkit.workflows.fit_inputs import Logs, Source, read_experiments, read_source
from designkit.workflows.fitted_file import Edit, edited_table, edited_text, edits_of

_SHOWN = ("units", "title")  # these only label the report


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Findings):
    """What `fit` found. These are measurements, and prove nothing.

    Attributes
    ----------
    parameters : dict of str to FittedValue
        Each fitted parameter's `value` and standard error `std`.
    noise : dict of str to dict
        The fitted variances, by the design's key such as ``"R"``, and then by signal. A factor on one that follows
        the signals is under a key such as ``"R_factor"``.
    initial : list of dict
        For each log, the fitted starts by state.
    correlations : dict of str to dict
        Those of the parameters' and the variances' errors, by name.
    ranges : dict of str to tuple
        The statistical ranges that ``ranges`` asked for.
    log_likelihood : float
        That of the fitted logs.
    converged : bool
        Whether the search ended at an optimum.
    fitted, validation : list of Validation
        How the model follows each log that it was fitted to, and each that was held out.
    warnings, notes : list of str
        What is in doubt, and what was assumed or done to the logs.
    """

    _source: Source = field(kw_only=True)
    _edits: list[Edit] = field(kw_only=True)
    _inputs: tuple[Path, ...] = field(kw_only=True)

    def __repr__(self) -> str:
        from designkit.report.fit_summary import fit_summary

        return "\n".join(map(str, fit_summary(self)))

    @property
    def plant(self) -> Plant:
        """The plant with the fitted values."""
        return self._source.plant.at(**{name: found.value for name, found in self.parameters.items()})

    @property
    def design(self) -> dict[str, Any]:
        """The design's tables with the fitted values, as `run` takes them."""
        return edited_table(self._source, self._edits)

    def to_dict(self) -> dict[str, Any]:
        """The findings as plain data, as ``designkit fit --json`` prints them.

        Returns
        -------
        dict
            The attributes by name. A number that is not finite is None.

        Examples
        --------
        >>> import pandas as pd
        >>> import designkit as dk
        >>> plant = dk.Plant(A=1, C=1, dt=1)
        >>> found = dk.fit(dk.extended_kalman_observer(plant, Q=0, R=1), pd.DataFrame({"y1": [1, 3, 5, 7]}), noise=True)
        >>> round(found.to_dict()["noise"]["R"]["y1"]["value"], 2)
        6.67
        """
        found = {part.name: plain(getattr(self, part.name)) for part in fields(Findings) if part.name not in _SHOWN}
        return {"version": __version__} | found

    def write(self, *paths: str | os.PathLike[str]) -> list[Path]:
        """Write the fitted design, or the fit's report. No input is ever replaced.

        Parameters
        ----------
        *paths : str or path
            A ``.toml`` file gets the design with its new values, in the layout and with the comments that it had. A
            ``.html``, ``.md`` or ``.tex`` file gets the report.

        Returns
        -------
        list of pathlib.Path
            The files that were written.

        Raises
        ------
        InputError
            If a file cannot be written, or would replace an input. None is written then.

        Examples
        --------
        >>> import pandas as pd
        >>> import designkit as dk
        >>> design = {"plant": {"A": 1, "C": 1, "dt": 1}, "observer": {"method": "extended_kalman", "Q": 0, "R": 1}}
        >>> found = dk.fit(design, pd.DataFrame({"y1": [1, 3, 5, 7]}), noise=True)
        >>> [file.name for file in found.write("fitted.toml")]
        ['fitted.toml']
        """
        files: dict[Path, bytes] = {}
        for path in map(Path, paths):
            if is_a_design(path):
                files[path] = edited_text(self._source, self._edits, path).encode()
            else:
                from designkit.report.fit_report import report_files  # Matplotlib is slow to import

                files |= report_files(self, path)
        with replacing(*files, inputs=self._inputs) as drafts:
            for draft, content in zip(drafts, files.values(), strict=True):
                draft.write_bytes(content)
        return list(files)


def is_a_design(path: Path) -> bool:
    """Or else a report."""
    if path.suffix.lower() not in (".toml", ".html", ".htm", ".md", ".markdown", ".tex"):
        raise InputError("must be .toml for the design, or .html, .md or .tex for the report.", file=str(path))
    return path.suffix.lower() == ".toml"


def fit(
    design: str | os.PathLike[str] | Mapping[str, Any] | Plant | ObserverDesign | Result,
    logs: Logs,
    *,
    validate: Logs = (),
    parameters: Sequence[str] | None = None,
    noise: bool | None = None,
    initial: Sequence[str] | None = None,
    criterion: Criterion | None = None,
    skip: int | None = None,
    starts: int | None = None,
    ranges: float | None = None,
    time_column: ColumnLike | None = None,
    time_unit: str | None = None,
    columns: Mapping[str, ColumnLike] | None = None,
    interpolate: bool | Sequence[str] | None = None,
    skip_repeats: bool | Sequence[str] | None = None,
    executor: Executor | None = None,
) -> Fit:
    """Fit a plant's parameters, its noise and its starts to recorded data, and validate the result.

    It works on the plant's own equations, in physical values, whatever the observer's method. A design file's ``[fit]``
    and ``[log]`` tables give the defaults of the options.

    Parameters
    ----------
    design : str, path, mapping, Plant, ObserverDesign or Result
        A design file or its tables, or else an object. A Kalman filter brings its noise and its start.
    logs : str, path or DataFrame, or a list of them
        As for `replay`. Each log that has all signals is an experiment of its own. Others are merged by time, as are
        those of a list within the list.
    validate : str, path or DataFrame, or a list of them, optional
        Logs that are held out, to judge the fitted model by.
    parameters : list of str, optional
        Those to fit, wherever they are used. Each value is a first guess, and ``positive`` and ``range`` hold.
    noise : bool, optional
        Also fit each variance of Q and R that is not zero; or, without any, one for each state and output.
    initial : list of str, optional
        The states whose starts are fitted, for each log.
    criterion : {"likelihood", "simulation"}, optional
        By default the likelihood. Otherwise the error of a run from the inputs alone, and then any noise.
    skip : int, optional
        The rows at the start of each log that are not scored.
    starts : int, optional
        How many seeded first guesses to try; by default 8 for up to 1,000 rows, and fewer for more.
    ranges : float, optional
        Give each fitted parameter of the plant a range of so many standard errors either way.
    time_column, time_unit, columns, interpolate, skip_repeats : optional
        How to read the logs, as for `replay`.
    executor : concurrent.futures.Executor, optional
        Where the starts run; by default on this machine's threads.

    Returns
    -------
    Fit
        The values with their standard errors, the validation and the warnings. Print it for a summary.

    Raises
    ------
    InputError
        If the design or a log is malformed, there is nothing to fit, or the model blows up at the first guess.

    References
    ----------
    - R. K. Mehra and N. K. Gupta, "Computational aspects of maximum likelihood estimation and reduction in sensitivity
      function calculations", IEEE Transactions on Automatic Control 19(6), 774-783, 1974.
    - W. K. Newey and K. D. West, "A simple, positive semi-definite, heteroskedasticity and autocorrelation consistent
      covariance matrix", Econometrica 55(3), 703-708, 1987.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> import designkit as dk
    >>> t = np.arange(200) * 0.02
    >>> log = pd.DataFrame({"t": t, "y": np.exp(-2 * t) + np.random.default_rng(0).normal(0, 0.001, 200)})
    >>> plant = dk.Plant.from_equations("x' = -k*x", {"y": "x"}, parameters={"k": 1})
    >>> round(dk.fit(plant, log, parameters=["k"]).parameters["k"].value, 1)
    2.0
    """
    check_executor(executor)
    source = read_source(design)
    given = {"parameters": parameters, "noise": noise, "initial": initial, "criterion": criterion}
    given |= {"skip": skip, "starts": starts, "ranges": ranges}  # type: ignore[dict-item]
    given = {key: value for key, value in given.items() if value is not None}
    with source.named_errors():
        with under("fit"):
            settings = FitSettings(**read_options(FIT_KEYS, source.fit) | read_options(FIT_KEYS, given))
            settings = settings.checked(source.plant)
        if not (settings.parameters or settings.noise or settings.initial):
            raise InputError("names nothing to fit. Give `parameters`, `noise = true` or `initial`.", "fit")
        reading = source.log.updated(
            Signals.of(source.plant), columns, time_column, time_unit, interpolate, skip_repeats
        )
        read = read_experiments(source, logs, validate, reading, settings.skip)
        own = own_filter(OBSERVERS["extended_kalman"].read, source.plant, source.method, source.arguments, read.period)
        is_even = all(np.isin(record.samples.steps[1:], (0, 1)).all() for record in (*read.fitted, *read.held_out))
        posed = Posed(own, settings, read.fitted, is_even)
        found = Procedure(posed, executor).findings(read.held_out)
    plant = own.design.plant
    units = {name: plant.parameters[name].unit for name in settings.parameters}
    unranged = [name for name in found.ranges if name in source.scheduled]
    found = replace(
        found,
        warnings=[*read.warnings, *found.warnings],
        notes=[*read.notes, *found.notes, *_notes(source, bool(posed.variances), unranged)],
        ranges={name: ends for name, ends in found.ranges.items() if name not in unranged},
        units={name: plant.unit_of(name) for name in (*plant.states, *plant.outputs)} | units,
        title=source.title,
    )
    inputs = (*source.files, *read.files)
    return Fit(**vars(found), _source=source, _edits=edits_of(source, posed, found), _inputs=inputs)


def _notes(source: Source, fits_noise: bool, unranged: Sequence[str]) -> list[str]:
    takes_deviations = source.method != "extended_kalman" and source.plant.signals != "absolute"
    sentences = {
        "The logs were taken to hold physical values, and not deviations from the operating point.": takes_deviations
        and source.arguments.get("model") != "nonlinear"
        and is_offset(source.plant),
        f"The fit took the scheduled {text.named(source.scheduled)} as constant. To fit a log in which that moves, "
        "list it under `plant.inputs`.": source.scheduled,
        "The fit takes the process and the sensor noise as independent, "
        + ("so the fitted design's `observer.N` is zero." if fits_noise else "and leaves `observer.N` as it is."): "N"
        in source.arguments,
        f"The scheduled {text.named(unranged)} got no statistical range, since its range is the schedule's.": unranged,
    }
    return [sentence for sentence, applies in sentences.items() if applies]
