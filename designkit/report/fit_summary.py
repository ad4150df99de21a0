"""A fit's findings as tables, and as a summary for the terminal."""

import itertools
import math
from collections.abc import Iterator

from rich.text import Text

from designkit.core.findings import Table
from designkit.core.formatting import text
from designkit.experiments.fitting.findings import Findings, FittedValue
from designkit.math.numeric.innovation_tests import LEVEL
from designkit.report import terminal

_STRONG = 0.9  # a correlation that is worth naming


def standing(found: Findings) -> tuple[str, str, str]:
    """A word, a count of any warnings, and a sentence."""
    doubts = f", with {text.count(len(found.warnings), 'warning')}" if found.warnings else ""
    held_out = len(found.validation)
    judged = f"It was compared with {text.count(held_out, 'other log')}." if held_out else "Nothing was held out."
    sentence = f"The log-likelihood is {found.log_likelihood:.3f}. {judged} A fit is a measurement, and no proof."
    return "CONVERGED" if found.converged else "NOT CONVERGED", doubts, sentence


def tone(found: Findings) -> str:
    return "fail" if not found.converged else "doubt" if found.warnings else "pass"


def subtitle(found: Findings) -> str:
    logs = text.listed(f"{log.log} ({text.count(log.rows, 'row')})" for log in found.fitted)
    return f"Fitted to {logs}, by {'the error of a free run' if found.criterion == 'simulation' else 'likelihood'}"


def named_values(found: Findings) -> Iterator[tuple[str, FittedValue, str]]:
    """Each with its label and its unit."""
    yield from ((f"`{name}`", entry, found.units.get(name, "")) for name, entry in found.parameters.items())
    for key, variances in found.noise.items():
        yield from ((f"{key} of `{signal}`", entry, "") for signal, entry in variances.items())
    for number, starts in enumerate(found.initial, start=1):
        which = f" in log {number}" if found.initial[1:] else ""
        yield from ((f"start of `{name}`{which}", entry, found.units.get(name, "")) for name, entry in starts.items())


def values_table(found: Findings) -> Table:
    ranges = {f"`{name}`": f"{low:.5g} to {high:.5g}" for name, (low, high) in found.ranges.items()}
    rows = [
        (label, f"{guess:.6g}", f"{value:.6g}", "none" if std is None else f"{std:.2g}", unit, ranges.get(label, ""))
        for label, (value, std, guess), unit in named_values(found)
    ]
    headings = ("", "First guess", "Fitted", "Standard error", "Unit", "Statistical range")
    used = [any(row[k] for row in rows) for k in range(len(headings))]
    return Table(tuple(itertools.compress(headings, used)), [tuple(itertools.compress(row, used)) for row in rows])


def strong_correlations(found: Findings) -> str:
    pairs = [(found.correlations[a][b], a, b) for a, b in itertools.combinations(found.correlations, 2)]
    strong = sorted((pair for pair in pairs if abs(pair[0]) > _STRONG), key=lambda pair: -abs(pair[0]))
    named = [f"`{a}` with `{b}` ({correlation:+.3f})" for correlation, a, b in strong[:5]]
    named += [f"{len(strong) - 5} more"] if strong[5:] else []
    return f"Strongly correlated errors: {text.listed(named)}." if named else ""


def agreement_table(found: Findings) -> Table:
    """A row for each log and output."""
    rows = []
    for logs, role in ((found.fitted, "fitted"), (found.validation, "held out")):
        for log in logs:
            for name, p in log.whiteness_p.items():
                unit = found.units.get(name, "")
                figures = [_figure(errors[name], unit) for errors in (log.spread, log.free_run, log.one_step)]
                white = "not tested" if math.isnan(p) else "no" if p < LEVEL else "yes"
                within = "" if math.isnan(share := log.within_3_sigma[name]) else f"{100 * share:.1f}%"
                label = f"`{name}`, {role}: {log.log.replace(chr(92), '/').rpartition('/')[2]}"
                rows.append((label, *figures, _figure(log.nis_by_output[name], style="#.3g"), white, within))
    return Table(("", "Spread", "Free run", "One step", "NIS (due: 1)", "White", "Within 3σ"), rows)


def _figure(value: float, unit: str = "", style: str = ".3g") -> str:
    return "" if math.isnan(value) else "blows up" if math.isinf(value) else f"{value:{style}} {unit}".rstrip(". ")


def fit_summary(found: Findings) -> list[terminal.Line]:
    word, doubts, sentence = standing(found)
    colour = {"pass": "green", "doubt": "yellow", "fail": "red"}[tone(found)]
    return [
        *([Text(terminal.printable(found.title), style="bold")] if found.title else []),
        subtitle(found),
        "",
        *terminal.fitted(values_table(found)),
        *(f"  {line}" for line in [strong_correlations(found)] if line),
        *terminal.heading("The model against the logs (RMS errors, beside the spread of the readings)"),
        *terminal.fitted(agreement_table(found)),
        *terminal.section("Notes", found.notes),
        *terminal.section("Warnings", found.warnings, "yellow"),
        "",
        Text.assemble((word + doubts, f"bold {colour}"), "  ", sentence),
    ]
