"""The plot of a replay."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from designkit.core.aliases import Array
from designkit.report import drawing
from designkit.report.simulation_tables import MOST_STATES


def save_log_plot(
    rows: Array, estimates: Sequence[str], outputs: Sequence[str], truth: Mapping[str, Array], path: Path
) -> None:
    """Each row holds the time, the estimates and the residuals, and then any standard deviations of those.

    `truth` has a column for some of the estimates.
    """
    signals = len(estimates) + len(outputs)
    curves = [(name, 1 + k, "C0") for k, name in enumerate(estimates[:MOST_STATES])]
    curves += [(f"{name}\nresidual", 1 + len(estimates) + k, "C1") for k, name in enumerate(outputs[:MOST_STATES])]
    with drawing.style():
        height = 1.3 * len(curves) + 0.6
        figure = Figure(figsize=(9, height))  # automatic layout would take longer than a short replay
        figure.subplots_adjust(0.14, 0.5 / height, 0.98, 1 - 0.2 / height, hspace=0.2)
        for axes, (name, column, colour) in zip(figure.subplots(len(curves), sharex=True), curves, strict=True):
            kept = rows[(np.abs(rows[:, column]) < 1e100) & ~(rows[:, column + signals :: signals] > 1e100).any(axis=1)]
            axes.plot(kept[:, 0], kept[:, column], color=colour, linewidth=0.9)
            if name in truth and (known := np.isfinite(truth[name])).any():
                axes.plot(rows[known, 0], truth[name][known], "--", color=drawing.INK, linewidth=0.9, label="true")
                axes.legend(loc="upper right")
            if rows.shape[1] > 1 + signals and len(kept):
                _band(axes, kept[:, 0], kept[:, column] * (column <= len(estimates)), kept[:, column + signals], colour)
            axes.set_ylabel(name[-40:])
        axes.set_xlabel(
            "time (s)" + ("; the bands are ±3σ, as the filter sees it" if rows.shape[1] > 1 + signals else "")
        )
        figure.align_ylabels()
        path.write_bytes(drawing.saved(figure, "png"))


def _band(axes: Axes, times: Array, centre: Array, deviations: Array, colour: str) -> None:
    """The first few are wide, and are left to run off the plot."""
    low, high = centre - 3 * deviations, centre + 3 * deviations
    bottom, top = axes.get_ylim()
    axes.fill_between(times, low, high, color=colour, alpha=0.25, linewidth=0)
    axes.set_ylim(np.fmin(bottom, np.quantile(low, 0.1)), np.fmax(top, np.quantile(high, 0.9)))
