"""The report of a fit: each value before and after, the data against the model, and the residuals."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from designkit.core.aliases import Array
from designkit.core.findings import Table
from designkit.core.version import __version__
from designkit.experiments.fitting.findings import Findings
from designkit.experiments.fitting.validation import Validation
from designkit.report import drawing, fit_summary
from designkit.report.blocks import Block, Chapter, Document, Numbers, Paragraph, Picture, Verdict
from designkit.report.output import check_destination, rendered
from designkit.report.simulation_tables import MOST_STATES
from designkit.report.table_widths import for_a_page, in_blocks

_MOST_POINTS = 1500
_LAGS = 20
_ERRORS = (
    "A standard error is the larger of two: the one that holds if the one-step errors are white, and one that allows "
    "for their correlation over a twentieth of the log. Both take the equations to be right. There is none for a "
    "value that is at a bound, or is not determined."
)
_FIGURES = (
    "The free run is a simulation from the inputs alone. One step is the error of the filter's next prediction. Both "
    "are RMS errors, to be set beside the spread of the readings. NIS is the mean of each squared one-step error over "
    "its variance. If the noise is right, those errors are white, and 99.7% of them lie within 3σ."
)


def report_files(found: Findings, path: Path) -> dict[Path, bytes]:
    with drawing.style():
        return rendered(_document(found), None, path, check_destination(path))


def _document(found: Findings) -> Document:
    word, doubts, sentence = fit_summary.standing(found)
    values: list[Block] = [*for_a_page(fit_summary.values_table(found)), Paragraph(_ERRORS, "note")]
    agreement: list[Block] = [*for_a_page(fit_summary.agreement_table(found)), Paragraph(_FIGURES, "note")]
    summary = [Chapter("Before and after", "values", values), Chapter("The model against the logs", "logs", agreement)]
    summary += [Chapter("Notes", "notes", [*map(Paragraph, found.notes)])] if found.notes else []
    working = [
        Chapter(title, f"section-{number}", blocks, str(number))
        for number, (title, blocks) in enumerate(_working(found), start=1)
    ]
    return Document(
        f"Fit: {found.title}" if found.title else "Fit",
        fit_summary.subtitle(found),
        Verdict(word, doubts, sentence, fit_summary.tone(found)),
        [Paragraph(warning, "warning") for warning in found.warnings],
        summary,
        working,
        f"Made by designkit {__version__}.",
    )


def _working(found: Findings) -> Iterator[tuple[str, list[Block]]]:
    numbers = itertools.count(1)
    caption = (
        "On the left, the readings and the model's free run. In the middle, each one-step error over its standard "
        "deviation, with lines at ±3. On the right, those errors' correlation, which is in the band if they are white."
    )
    for logs, role in ((found.validation, "Held out"), (found.fitted, "Fitted")):
        for log in logs:
            yield f"{role}: {Path(log.log).name}", [Picture(_figure(log, found), next(numbers), caption)]
    if len(found.correlations) > 1:
        labels = [f"`{name}`" for name in found.correlations]
        rows = [
            (label, *(f"{entry:.2f}" for entry in row.values()))
            for label, row in zip(labels, found.correlations.values(), strict=True)
        ]
        words = "Near ±1, the log determines a combination of two values much better than either."
        yield "Correlations", [Paragraph(words), Numbers(in_blocks(Table(("", *labels), rows)))]


def _figure(log: Validation, found: Findings) -> Figure:
    outputs, (times, readings, free_run, normalised) = list(log.free_run)[:MOST_STATES], log.curves
    figure = Figure(figsize=(9.6, 2 * len(outputs) + 0.7), layout="constrained")
    panels = figure.subplots(len(outputs), 3, squeeze=False, width_ratios=[5, 4, 2.4])
    for j, (name, (model, errors, lags)) in enumerate(zip(outputs, panels, strict=False)):
        model.plot(*_thinned(times, readings[:, j]), color=drawing.INK, linewidth=1.6, label="log")
        low, high = model.get_ylim()
        near = np.where(np.abs(free_run[:, j] - (low + high) / 2) < 3 * (high - low), free_run[:, j], np.nan)
        model.plot(*_thinned(times, near), color=drawing.ORANGE, linewidth=1.1, linestyle="--", label="free run")
        unit = found.units.get(name)
        drawing.label(model, "time (s)", drawing.short(name) + (f" ({unit})" if unit else ""))
        errors.plot(*_thinned(times, normalised[:, j].clip(-1e6, 1e6)), color=drawing.BLUE, linewidth=0.6)
        for level in (-3, 3):
            errors.axhline(level, color=drawing.INK, linewidth=0.8, linestyle=":")
        drawing.label(errors, "time (s)", "one-step error / σ")
        _correlogram(lags, normalised[np.isfinite(normalised[:, j]), j])
    figure.legend(handles=panels[0, 0].lines, loc="outside upper left", ncols=2)
    return figure


def _thinned(times: Array, values: Array) -> tuple[Array, Array]:
    """Of each stretch of a long log, the least and the greatest, so that no spike is lost."""
    times, values = times[np.isfinite(values)], values[np.isfinite(values)]
    if (stretch := 2 * len(values) // _MOST_POINTS) < 3:
        return times, values
    parts = np.pad(values, (0, -len(values) % stretch), mode="edge").reshape(-1, stretch)
    firsts = np.arange(len(parts)) * stretch
    kept = np.unique([firsts + parts.argmin(axis=1), firsts + parts.argmax(axis=1)])
    return times[kept], values[kept]


def _correlogram(axes: Axes, errors: Array) -> None:
    drawing.label(axes, "lag (readings)", "correlation")
    axes.set_ylim(-1, 1)
    if len(errors) > 2 * _LAGS and np.ptp(errors):
        centred = errors - errors.mean()
        lags = np.arange(1, _LAGS + 1)
        axes.axhspan(-2 / np.sqrt(len(errors)), 2 / np.sqrt(len(errors)), color=drawing.INK, alpha=0.15, linewidth=0)
        axes.bar(lags, [centred[lag:] @ centred[:-lag] / (centred @ centred) for lag in lags], color=drawing.BLUE)
