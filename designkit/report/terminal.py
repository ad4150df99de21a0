"""A result as a summary for the terminal."""

import math
from collections.abc import Iterable, Iterator, Mapping

from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from designkit.core import findings
from designkit.core.formatting import text
from designkit.design.gain import Gain
from designkit.math.numeric.innovation_tests import LEVEL, InnovationTests
from designkit.model.nonlinear.working import loss_sentences
from designkit.report import overview, simulation_tables, table_widths
from designkit.report.opening import scope, signal_tables
from designkit.report.opening.measurements import HEADING, measurements
from designkit.report.response_table import response_tables
from designkit.result import Result

Line = Text | str
_COLOURS = {"proved": "green", "refuted": "red", "undecided": "yellow"}
_COLOURS |= {"pass": "green", "fail": "red", "doubt": "yellow"}


def printable(message: str) -> str:
    """Users' text without the control characters that a terminal would obey."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in message)


def width() -> int:
    """The columns that a line may fill."""
    console = Console()
    return console.width if console.is_terminal else 120


def show(lines: Iterable[Line]) -> None:
    """Lines are left for the terminal to wrap, so that they stay whole in logs and pipes."""
    console = Console(highlight=False)
    for line in lines:
        console.print(Text(printable(line)) if isinstance(line, str) else line, soft_wrap=True)


def verdict(result: Result) -> list[Line]:
    """With the warnings before it."""
    return [*_warnings(result), _standing(result)]


def summary(result: Result) -> list[Line]:
    """Everything, for `--verbose`. The risks come first, and the verdict last, where the eye rests."""
    lines = [*opening(result), *section("Warnings", result.warnings, "yellow"), *_measured(result)]
    for design in result.designs:
        lines += (line for gain in design.shown_gains() for line in _gain(gain, result))
    lines += [*heading("Checks"), *map(check_line, result.checks.values()), *analysis(result)]
    for number, simulation in enumerate(result.simulations, start=1):
        title = f"Simulated: {printable(simulation_tables.title(simulation, number))}"
        lines += section(title, [simulation_tables.description(simulation)])
        sentences = [*simulation_tables.consistency_sentences(simulation), *simulation_tables.own_warnings(simulation)]
        lines += [f"  {sentence}" for sentence in sentences]
        for table in [*simulation_tables.tables(simulation), *response_tables(simulation)]:
            lines += ["", *fitted(table)]
    return [*lines, "", *scope_and_verdict(result)]


def opening(result: Result) -> list[Line]:
    title: list[Line] = [Text(printable(result.title), style="bold")] if result.title else []
    return [*title, overview.subtitle(result)]


def scope_and_verdict(result: Result, hint: str = "") -> list[Line]:
    lines = scope.scope(result)
    covers, leaves_out = scope.headings(result)
    return [
        Text.assemble((f"{covers}: ", "bold"), printable("; ".join(line.covers for line in lines)), "."),
        Text.assemble((f"{leaves_out}: ", "bold"), printable("; ".join(line.leaves_out for line in lines)), "."),
        _standing(result).append(f" {hint}".rstrip(), "dim"),
    ]


def print_recheck(checks: findings.Checks) -> None:
    word = Text("CONFIRMED", style="bold green") if checks.passed else Text("NOT CONFIRMED", style="bold red")
    show([*map(check_line, checks.values()), "", word])


def print_replay(
    rows: int,
    residuals: Mapping[str, InnovationTests],
    warnings: list[str],
    files: Iterable[object],
    divergence: str = "",
    notes: Iterable[str] = (),
    figures: Iterable[Line] = (),
    settled: bool = True,
) -> None:
    def finding(p: float | None, good: str, bad: str) -> str:
        return "not tested" if p is None else f"{bad if p < LEVEL else good} (p = {p:.2g})"

    show([Text(divergence, style="bold red")] if divergence else [])
    show([f"Replayed {text.count(rows, 'row')} into {text.listed(map(str, files))}", *notes])
    show(heading(f"Residuals{', once the start has settled' * settled} (measured)"))
    filtered = any(each.nis is not None for each in residuals.values())
    cells = [
        (
            name,
            str(each.samples),
            *(f"{size:.3g}" if each.samples and math.isfinite(size) else "" for size in (each.mean, each.deviation)),
            finding(each.bias_p, "none found", "BIASED"),
            finding(each.whiteness_p, "white", "NOT WHITE"),
            *([f"{each.nis:.3g}" if each.nis else "", str(each.rejected)] if filtered else []),
        )
        for name, each in residuals.items()
    ]
    headings = ("", "Samples", "Mean", "Deviation", "Bias", "Whiteness")
    show(_table(findings.Table((*headings, *(("NIS (due: 1)", "Rejected") if filtered else ())), cells)))
    show([*figures, *section("Warnings", warnings, "yellow")])


def replay_figures(
    log_likelihood: float | None, free_run: Mapping[str, float], truth: Mapping[str, Mapping[str, float]]
) -> Iterator[Line]:
    if log_likelihood is not None:
        yield f"  Log-likelihood: {log_likelihood:.3f}"
    if free_run:
        yield f"  RMS error of the free run: {text.listed(f'{rms:.4g} in `{name}`' for name, rms in free_run.items())}"
    if truth:
        rows = [
            (name, str(errors["rows"]), f"{errors['mean']:.3g}", f"{errors['rms']:.3g}")
            + ((f"{100 * errors['within_3_sigma']:.1f}%",) if "within_3_sigma" in errors else ())
            for name, errors in truth.items()
        ]
        yield from heading("Errors of the estimates, over all rows with a true value (measured)")
        yield from _table(findings.Table(("", "Rows", "Mean", "RMS", "Within 3σ")[: len(rows[0])], rows))


def _warnings(result: Result) -> list[Line]:
    return [*section("Warnings", result.warnings, "yellow")[1:], ""] if result.warnings else []


def _standing(result: Result) -> Text:
    return Text.assemble(
        (result.standing, f"bold {_COLOURS[overview.tone(result)]}"), "  ", printable(overview.conclusion(result))
    )


def _measured(result: Result) -> Iterator[Line]:
    if (measured := measurements(result)) is None:
        return
    yield from heading(HEADING)
    for each in measured.figures:
        value = (f"{each.value} (poor)", "bold yellow") if each.poor else (each.value, "bold")
        yield Text.assemble(f"  {each.name}: ", value, ". ", (printable(each.meaning), "dim"))
    if len(rows := overview.margin_rows(result)) > 1:
        yield from fitted(findings.Table(overview.MARGIN_HEADINGS, rows))
    if measured.noise:
        yield Text.assemble("  Sensor noise in the estimates. ", (measured.noise_meaning, "dim"))
        yield from fitted(measured.noise)
    yield from [f"  {measured.remark}"] if measured.remark else []


def analysis(result: Result) -> Iterator[Line]:
    plant = result.plant
    if result.uses_linear_model:
        yield from section("Observability is lost", list(map(str, plant.observability().cases)))
    if plant.needs_nonlinear_analysis and not (result.designs and result.uses_linear_model):
        yield from section("The equations lose rank", loss_sentences(plant.nonlinear_observability()))
    if result.sensors:
        yield from section("Smallest sensor sets", overview.sensor_sentences(result.sensors))


def check_line(check: findings.Check, with_finding: bool = True) -> Line:
    return Text.assemble(
        f"  {printable(check.title)} ",
        (f"· {printable(check.id)}: ", "dim"),
        (check.status, _COLOURS[check.status]),
        " (not required)" if not check.required else "",
        f". {printable(check.statement)}" if with_finding else "",
    )


def heading(title: str, colour: str = "") -> list[Line]:
    return ["", Text(title, style=f"bold {colour}")]


def section(title: str, lines: list[str], colour: str = "") -> list[Line]:
    return [*heading(title, colour), *(f"  {line}" for line in lines)] if lines else []


def _table(table: findings.Table) -> Iterator[Line]:
    rows = [[printable(cell) for cell in row] for row in (table.headings, *table.rows)]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    for index, (name, *cells) in enumerate(rows):
        padded = (" " * (size - cell_len(cell)) + cell for cell, size in zip(cells, widths[1:], strict=True))
        line = "  ".join(["", name + " " * (widths[0] - cell_len(name)), *padded])
        yield Text(line.rstrip(), style="" if index else "dim")


def fitted(table: findings.Table) -> Iterator[Line]:
    """In blocks of columns that the terminal does not wrap."""
    headings, *rows = (tuple(cell.replace("`", "") for cell in row) for row in (table.headings, *table.rows))
    for index, block in enumerate(table_widths.in_blocks(findings.Table(headings, rows), width() - 1)):
        yield from [""] if index else []
        yield from _table(block)


def _gain(gain: Gain, result: Result) -> Iterator[Line]:
    yield from heading(f"{gain.heading} {gain.letter}")
    if len(gain.rows) * len(gain.columns) > signal_tables.MOST_ENTRIES:
        yield f"  {len(gain.rows)}×{len(gain.columns)}; see --json. {gain.remark}".rstrip()
        return
    if gain.value is not None:
        yield from fitted(signal_tables.gain_table(gain, result.plant, digits=8))
    sentences = [signal_tables.units_sentence(gain, result), *gain.text_lines, signal_tables.other_entries(gain)]
    sentences += [f"Poles: {gain.poles}" if gain.poles else "", gain.remark]
    yield from (f"  {sentence}" for sentence in sentences if sentence)
