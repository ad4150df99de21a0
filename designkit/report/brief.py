"""A result on one screen of a terminal, which is what `check` prints unless it is verbose."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from rich.console import Console
from rich.text import Text

from designkit.core.formatting import text
from designkit.design.gain import Gain
from designkit.report import overview, simulation_tables, terminal
from designkit.report.opening import signal_tables
from designkit.report.opening.measurements import HEADING, measurements
from designkit.report.response_table import step_response
from designkit.report.terminal import Line
from designkit.result import Result

_SCREEN = 40  # lines
_MOST_FORMULA_LINES = 16
_LONGEST_FORMULA = 110  # characters
_MOST_GAIN_LINES = 30
_MORE = "`--verbose` shows the rest."


class _Part(NamedTuple):
    """`least` is always shown, and the first of the `fuller` versions that has room takes its place.

    Parts of a low `rank` get room first.
    """

    least: list[Line]
    fuller: Sequence[list[Line]] = ()
    rank: int = 0


def brief(result: Result) -> list[Line]:
    """No warning and no check that is not proved is ever left out, even if the screen then overflows."""
    parts = [
        _Part([*terminal.opening(result), *terminal.section("Warnings", result.warnings, "yellow")]),
        *(part for design in result.designs for gain in design.shown_gains() for part in _gain(gain, result)),
        _measured(result),
        _analysis(result),
        _checks(result),
        _Part(["", *terminal.scope_and_verdict(result, _MORE)]),
    ]
    shown = [_wrapped(part.least) for part in parts]
    for index in sorted(range(len(parts)), key=lambda index: parts[index].rank):
        room = _SCREEN - sum(map(len, shown)) + len(shown[index])
        fitting = (lines for lines in map(_wrapped, parts[index].fuller) if len(lines) <= room)
        shown[index] = next(fitting, shown[index])
    return [line for lines in shown for line in lines]


def _wrapped(lines: Iterable[Line]) -> list[Line]:
    """A line that is too long goes on under an indent."""
    console = Console()
    width = terminal.width()
    wrapped: list[Line] = []
    for line in lines:
        whole = Text(terminal.printable(line)) if isinstance(line, str) else line
        first, *rest = [whole] if whole.cell_len <= width else whole.wrap(console, width - 4)
        for row in (first, *(Text("    ") + more for more in rest)):
            row.rstrip()
            wrapped.append(row)
    return wrapped


def _gain(gain: Gain, result: Result) -> Iterator[_Part]:
    heading = terminal.heading(f"{gain.heading} {gain.letter}")
    size = f"  {len(gain.rows)}×{len(gain.columns)}"
    if len(gain.rows) * len(gain.columns) > signal_tables.MOST_ENTRIES:
        yield _Part([*heading, f"{size}; see --json. {gain.remark}".rstrip()])
        return
    formulas = gain.text_lines
    if gain.value is None:
        entries = _indented([*formulas, signal_tables.other_entries(gain)])
        yield _Part(
            [*heading, *entries] if len(entries) <= _MOST_GAIN_LINES else [*heading, f"{size}, in long formulas."]
        )
    else:
        table = _gain_table(gain, result)
        yield _Part([*heading, *table] if len(table) <= _MOST_GAIN_LINES else [*heading, f"{size}, too many to show."])
        is_short = len(formulas) <= _MOST_FORMULA_LINES and max(map(len, formulas), default=0) <= _LONGEST_FORMULA
        yield _Part([], [_indented(formulas)] if is_short else [], rank=1)
    yield _Part([], [_indented([signal_tables.units_sentence(gain, result)])], rank=3)
    yield _Part([], [_indented([f"Poles: {gain.poles}"])] if gain.poles else [], rank=2)
    yield _Part(_indented([gain.remark]))


def _gain_table(gain: Gain, result: Result) -> list[Line]:
    """With eight digits, unless six take fewer lines."""
    tables = (signal_tables.gain_table(gain, result.plant, digits) for digits in (8, 6))
    return min((list(terminal.fitted(table)) for table in tables), key=len)


def _indented(sentences: Iterable[str]) -> list[Line]:
    return [f"  {sentence}" for sentence in sentences if sentence]


def _measured(result: Result) -> _Part:
    """The figures on one line; and, given room, this design's errors in each simulation."""
    measured = measurements(result)
    figures = " · ".join(f"{figure.name}: {figure.rated}" for figure in measured.figures) if measured else ""
    least = [figures, measured.remark] if measured else []
    simulated = []
    for number, simulation in enumerate(result.simulations, start=1):
        errors = zip(simulation.names[: simulation_tables.MOST_STATES], simulation["observer"].rmsi, strict=False)
        listed = ", ".join(f"{name} {error:.3g}" for name, error in errors)
        listed += ", …" if len(simulation.names) > simulation_tables.MOST_STATES else ""
        simulated.append(f"Simulated “{simulation_tables.title(simulation, number)}”, RMS error: {listed}")
        for name, found in simulation.tracking.items():
            response = "" if found.step is None else "overshoot {}, settling {}, ".format(*step_response(found))
            simulated.append(f"  {name}: {response}steady error {found.steady_error + 0:.2g}")
        simulated += simulation_tables.own_warnings(simulation)
    least = [sentence for sentence in least if sentence]
    return _Part(terminal.section(HEADING, least), [terminal.section(HEADING, [*least, *simulated])], rank=5)


def _analysis(result: Result) -> _Part:
    """Without a design, or with a choice of sensors, it is what was asked for."""
    lines = list(terminal.analysis(result))
    return _Part([], [lines], rank=4) if result.designs and not result.sensors else _Part(lines)


def _checks(result: Result) -> _Part:
    heading = terminal.heading("Checks")
    unproved = [terminal.check_line(check) for check in overview.unproved(result)]
    proved = [check for check in result.checks.values() if check.status == "proved"]
    ids = terminal.printable(text.listed(check.id for check in proved))
    together = [Text.assemble("  ", ("Proved", "green"), f": {ids}.")] if proved else []
    with_findings = [*heading, *map(terminal.check_line, proved), *unproved]
    with_titles = [*heading, *(terminal.check_line(check, with_finding=False) for check in proved), *unproved]
    return _Part([*heading, *together, *unproved], [with_findings, with_titles], rank=6)
