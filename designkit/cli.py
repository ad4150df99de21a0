"""The `designkit` command."""

import io
import json
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from designkit import __version__
from designkit.core.errors import DesignError, InputError
from designkit.io import starters
from designkit.io.activity import doing, watched
from designkit.io.standard_output import guarded_output
from designkit.report import terminal
from designkit.report.brief import brief
from designkit.report.fit_summary import fit_summary
from designkit.report.output import check_destination, write_report
from designkit.result import Result
from designkit.workflows.export import export_c
from designkit.workflows.fit import fit as fit_logs
from designkit.workflows.fit import is_a_design
from designkit.workflows.json_schema import json_schema
from designkit.workflows.recheck import recheck as recheck_result
from designkit.workflows.replay import replay as replay_log
from designkit.workflows.study import carry_out, run
from designkit.workflows.sweep import write_sweep

_STATUSES = "Exit status 0: every required check is proved. 1: one is refuted or undecided. 2: bad input."
app = typer.Typer(
    help="Derive, prove and report state observers.",
    epilog=_STATUSES,
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,  # the boxed help writes a type after each flag, as if it took a value
    pretty_exceptions_enable=False,
)
DesignFile = Annotated[Path, typer.Argument(metavar="FILE", help="The design file, in TOML.", show_default=False)]
Force = Annotated[bool, typer.Option("--force", help="Replace files that are no earlier output.")]
TimeColumn = Annotated[str | None, typer.Option("--time-column", metavar="TITLE", help="The column that is the clock.")]
TimeUnit = Annotated[str | None, typer.Option("--time-unit", metavar="s|ms|us|ns", help="The clock's unit.")]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="SIGNAL=TITLE", help="The column of an input or output; may be repeated."),
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"designkit {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def new(
    name: Annotated[
        str, typer.Argument(metavar="NAME", help="A worked design to copy, or a .toml file for the starter.")
    ] = "design.toml",
    output: Annotated[Path | None, typer.Option("--output", "-o", help="By default NAME.toml in this folder.")] = None,
    listing: Annotated[bool, typer.Option("--list", help="Show the worked designs.")] = False,
) -> None:
    """Write a commented starter file, or a worked design. No file is overwritten."""
    if listing:
        for each, title in starters.titles().items():
            print(f"{each:32}{title}")
        return
    with _working_on(Path(name)):
        path = starters.write(name, output)
    print(terminal.printable(f"Wrote {path}. Next: designkit check {shlex.quote(str(path))}"))


@app.command(epilog=_STATUSES)
def check(
    file: DesignFile,
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole result as JSON.")] = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", "-v", help="Also print every finding, formula and simulation.")
    ] = False,
) -> None:
    """Show the gains, the checks and the verdict, on one screen."""
    with _working_on(file):
        result = run(file)
        with doing("Summing up"):
            record = json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json else ""
            lines = [] if as_json else terminal.summary(result) if verbose else brief(result)
    if as_json:
        print(record)
    terminal.show(lines)
    _exit(result)


@app.command(epilog=_STATUSES, short_help="Write the design report, or the gains for MATLAB.")
def report(
    file: DesignFile,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A .html, .md, .tex or .mat file; by default NAME.html in this folder."),
    ] = None,
) -> None:
    """Write the design report, also for a design that fails; or the gains for MATLAB."""
    with _working_on(file):
        output = output or Path(f"{file.stem}.html")
        check_destination(output)

        result = run(file)
        with doing("Writing the report"):
            figures = write_report(result, output)[1:]
        verdict = terminal.verdict(result)
    terminal.show([*verdict, f"Report: {output}", *(f"Figures: {path.parent}" for path in figures[:1])])
    _exit(result)


@app.command(epilog=_STATUSES)
def export(
    file: DesignFile,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write to.")] = Path(),
    schedule: Annotated[
        bool, typer.Option("--schedule", help="Also write the model and gain as functions of the parameters.")
    ] = False,
    force: Annotated[
        bool, typer.Option("--force", help="Export although the design fails, or other files are in the way.")
    ] = False,
    name: Annotated[
        str | None, typer.Option("--name", help="Of the files, and of all in them; by default the design file's.")
    ] = None,
) -> None:
    """Write the observer, and any controller, as C99."""
    with _working_on(file):
        if output.suffix.lower() == ".mat":
            raise InputError("`export` writes C to a folder. For a MAT-file, use `designkit report`.", file=str(output))
        result = run(file).with_schedule() if schedule else run(file)
        with doing("Writing the C"):
            paths = export_c(result, output, name=name or file.stem, schedule=schedule, force=force)
        verdict = terminal.verdict(result)
    terminal.show([*verdict, *(f"Wrote {path}" for path in paths)])
    _exit(result)


@app.command(epilog=f"{_STATUSES} An estimate that diverges also gives 1.", short_help="Run the observer on a log.")
def replay(
    file: DesignFile,
    logs: Annotated[
        list[Path],
        typer.Argument(
            metavar="LOG...", help="In CSV, xlsx, Parquet or MAT. Several are merged by time.", show_default=False
        ),
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="By default LOG_estimates.csv in this folder.")
    ] = None,
    time_column: TimeColumn = None,
    time_unit: TimeUnit = None,
    columns: Columns = None,
    smooth: Annotated[bool, typer.Option("--smooth", help="Let each estimate use the whole log.")] = False,
    free_run: Annotated[bool, typer.Option("--free-run", help="Simulate the model from the inputs alone.")] = False,
    truth: Annotated[
        list[str] | None,
        typer.Option("--truth", metavar="STATE=TITLE", help="The column of a state's true value; may be repeated."),
    ] = None,
    force: Force = False,
) -> None:
    """Run the observer on a log: write and plot the estimates, and test the residuals."""
    with _working_on(file):
        result = carry_out(file, simulating=False)
        output = output or Path(f"{logs[0].stem}_estimates.csv")
        titles = _titles(columns or [])
        with doing("Replaying the log"):
            found = replay_log(
                result,
                logs,
                output,
                time_column=time_column,
                time_unit=time_unit,
                columns=titles,
                smooth=smooth,
                free_run=free_run,
                truth=_titles(truth or [], "--truth", "STATE"),
                force=force,
            )
        failed = [f"The design itself fails. {result.conclusion}"] if result.verdict != "pass" else []
        doubts = failed + result.warnings
    divergence, *warnings = found.warnings if found.diverged else ["", *found.warnings]
    figures = terminal.replay_figures(found.log_likelihood, found.free_run, found.truth)
    terminal.print_replay(
        found.rows, found.residuals, doubts + warnings, found.files, divergence, found.notes, figures, not free_run
    )
    if found.diverged:
        raise typer.Exit(1)
    _exit(result)


@app.command(
    epilog="Exit status 0: the search converged. 1: it did not. 2: bad input.",
    short_help="Fit the parameters and the noise to logs.",
)
def fit(
    file: DesignFile,
    logs: Annotated[
        list[Path],
        typer.Argument(metavar="LOG...", help="Each log with all the signals is an experiment.", show_default=False),
    ],
    validate: Annotated[
        list[Path] | None, typer.Option("--validate", metavar="LOG", help="A log to hold out; may be repeated.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FITTED.toml", help="Write the design with its new values.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option("--report", metavar="OUT.html", help="Write a report, also as .md or .tex.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
    time_column: TimeColumn = None,
    time_unit: TimeUnit = None,
    columns: Columns = None,
) -> None:
    """Fit what the design's [fit] table names to logs, with standard errors, and validate it on others."""
    with _working_on(file):
        if output and output.suffix.lower() != ".toml":
            raise InputError("the fitted design needs a .toml file.", file=str(output))
        if report and is_a_design(report):
            raise InputError("the report needs a .html, .md or .tex file.", file=str(report))
        titles = _titles(columns or [])
        found = fit_logs(
            file, logs, validate=validate or [], time_column=time_column, time_unit=time_unit, columns=titles
        )
        with doing("Writing the files"):
            found.write(*filter(None, [output, report]))
    if as_json:
        print(json.dumps(found.to_dict(), indent=2, allow_nan=False))
    else:
        written = [f"Report: {report}"] if report else []
        written += [f"Wrote {output}. Next: designkit check {shlex.quote(str(output))}"] if output else []
        terminal.show([*fit_summary(found), *written])
    raise typer.Exit(0 if found.converged else 1)


def _titles(columns: list[str], flag: str = "--column", word: str = "SIGNAL") -> dict[str, str]:
    titles = {}
    for column in columns:
        signal, _, title = map(str.strip, column.partition("="))
        if not (signal and title):
            raise InputError(f"`{column}` is not of the form {word}=TITLE.", flag)
        if signal in titles:
            raise InputError(f"`{signal}` is given twice.", flag)
        titles[signal] = title
    return titles


@app.command(epilog=_STATUSES, short_help="Tabulate and plot the design over a grid of values.")
def sweep(
    file: DesignFile,
    axes: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME=VALUES]...", help="Such as V=10:5:35 or w=5,10; by default, each range."),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="By default NAME_sweep.csv in this folder.")
    ] = None,
    loop_margins: Annotated[
        bool, typer.Option("--loop-margins", help="Also measure the loop's gain and phase margins, which is slower.")
    ] = False,
    force: Force = False,
) -> None:
    """Tabulate and plot the gains, poles and margins over a grid of parameter values."""
    with _working_on(file):
        result = run(file)
        with doing("Sweeping"):
            found, paths = write_sweep(
                result, axes or [], output or Path(f"{file.stem}_sweep.csv"), loop_margins, force
            )
        verdict = terminal.verdict(result)
    terminal.show([*verdict, f"Measured at {found}.", *(f"Wrote {path}" for path in paths)])
    _exit(result)


@app.command(epilog=_STATUSES)
def recheck(
    file: Annotated[Path, typer.Argument(metavar="RESULT", help="Saved from `check --json`.", show_default=False)],
) -> None:
    """Confirm the proofs of a saved result, without designing again."""
    with _working_on(file), doing("Comparing with the record"):
        checks = recheck_result(file)
    terminal.print_recheck(checks)
    raise typer.Exit(0 if checks.passed else 1)


@app.command()
def schema() -> None:
    """Print a JSON Schema of the design file, for editors."""
    print(json.dumps(json_schema(), indent=2))


@contextmanager
def _working_on(file: Path) -> Iterator[None]:
    """Bad input ends the command. Long work shows on a terminal, so print only after this."""
    try:
        with watched("Reading the files"):
            yield
    except (InputError, DesignError) as error:
        named = isinstance(error, InputError) and error.file
        print(terminal.printable(f"error: {error}" if named else f"error: {file}: {error}"), file=sys.stderr)
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None


def _exit(result: Result) -> None:
    raise typer.Exit(0 if result.verdict == "pass" else 1)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    with guarded_output():
        app(prog_name="designkit")
