"""The report's figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import ScaledTranslation

from designkit.core.aliases import Array
from designkit.design.outcome import RootLocus
from designkit.experiments.convergence import Run
from designkit.experiments.simulate import Simulation
from designkit.experiments.sweeps import Sweep
from designkit.math.numeric.frequency import Loop
from designkit.model.plant import Plant
from designkit.report import drawing
from designkit.report.drawing import COLUMN_WIDTH, INK, short
from designkit.report.simulation_tables import MOST_STATES, label
from designkit.verify.profiles import Profile

_WIDTH = 8.0
_MOST_ENTRIES = 12
_LEGEND_COLUMNS = 3
_TICK_AND_GAPS, _DIGIT = 9.0, 5.8  # points


def pole_map(sets: Mapping[str, Array], discrete: bool) -> Figure:
    everything = np.concatenate(list(sets.values()))
    sizes = np.abs(everything - discrete)
    # Poles that crowd near z = 1, or near s = 0 beside much faster ones, get a closer look.
    crowded = everything[sizes < (0.15 if discrete else 0.03 * sizes.max())]
    count = 2 if len(set(crowded)) > 2 else 1
    figure = Figure(figsize=(min(_WIDTH, count * COLUMN_WIDTH), 3.4), layout="constrained")
    panels = figure.subplots(1, count, squeeze=False)[0]
    drawing.poles(panels[0], sets, discrete)
    if len(panels) > 1:
        drawing.poles(panels[1], sets, discrete, np.append(crowded, int(discrete)))
        panels[1].set_title(f"Detail near {'z = 1' if discrete else 's = 0'}")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, columnspacing=1)
    return figure


def root_locus(locus: RootLocus, discrete: bool, owner: str) -> Figure:
    """The view holds the design's poles and their images, and those starts and ends that are not far beyond."""
    figure = Figure(figsize=(COLUMN_WIDTH, 3.4), layout="constrained")
    axes, reach = figure.subplots(), 3 * np.abs(locus.poles - discrete).max()
    images = 1 / locus.poles[locus.poles != 0] if discrete else -locus.poles
    marked = np.concatenate([locus.poles, images, locus.starts, locus.ends])
    framed, points, zeros = (each[np.abs(each - discrete) <= reach] for each in (marked, locus.branches, locus.ends))
    distinct = np.unique(np.round(500 * (points - discrete) / reach), return_index=True)[1]  # the rest would overlap
    axes.plot(points[distinct].real, points[distinct].imag, ".", color="#8a929c", markersize=2, label="locus")
    if len(zeros):
        axes.plot(zeros.real, zeros.imag, "o", color=INK, fillstyle="none", label="zeros")
    drawing.poles(axes, {"plant": locus.starts, owner: locus.poles}, discrete, discrete + 1.3 * (framed - discrete))
    figure.legend(loc="outside upper center", ncols=4, columnspacing=1)
    return figure


def convergence(runs: Sequence[Run], states: Sequence[str], discrete: bool) -> Figure:
    shown = states[:MOST_STATES]
    figure = Figure(
        figsize=(min(_WIDTH, len(runs) * COLUMN_WIDTH), 1.25 * (len(shown) + 1) + 0.9), layout="constrained"
    )
    grid = figure.subplots(len(shown) + 1, len(runs), sharex=True, squeeze=False)
    for column, run in zip(grid.T, runs, strict=True):
        column[0].set_title(f"Input {run.amplitude:g} sin({run.frequency:.3g} t)" if run.amplitude else "Zero input")
        for axes, state in zip(column, [*range(len(shown)), None], strict=True):
            drawing.convergence(axes, run, state, discrete)
        column[-1].set_xlabel("time (s)")
        for axes, name in zip(column, [*shown, "error norm"], strict=True):
            axes.set_ylabel(drawing.stacked(name))
        _align_labels(figure, column)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _align_labels(figure: Figure, column: Sequence[Axes]) -> None:
    """Beside the longest number, with a digit to spare. `align_ylabels` measures every panel anew for each other."""
    longest = 0
    for axes in column:
        low, high = axes.get_ylim()
        ticks = [tick for tick in axes.get_yticks() if low <= tick <= high]
        longest = max([longest, *map(len, axes.yaxis.get_major_formatter().format_ticks(ticks))])
    offset = _TICK_AND_GAPS + _DIGIT * (longest + 1)
    for axes in column:
        axes.yaxis.set_label_coords(0, 0.5, axes.transAxes + ScaledTranslation(-offset / 72, 0, figure.dpi_scale_trans))


def simulation(simulated: Simulation, plant: Plant) -> Figure:
    panels = _panels(simulated, plant)
    columns = 2 if len(panels) in (2, 4) else 3
    rows = -(-len(panels) // columns)
    legend_height = 0.2 * (len(simulated) // _LEGEND_COLUMNS + 1)
    height = 1.7 * rows + 0.3 + legend_height
    figure = Figure(figsize=(_WIDTH, height))  # a report may have many of these, and automatic layout is slow
    figure.subplots_adjust(0.08, 0.45 / height, 0.98, 1 - (0.45 + legend_height) / height, wspace=0.35, hspace=0.5)
    lines: dict[str, Any] = {}
    for index, (name, curves) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1, title=name)
        drawing.histories(axes, simulated, curves, logarithmic=index == min(len(simulated.names), MOST_STATES))
        axes.set_xlabel("time (s)" if index + columns >= len(panels) else "")
        lines |= dict(zip(curves, axes.lines, strict=True))
    figure.legend(lines.values(), lines, loc="upper center", ncols=_LEGEND_COLUMNS, handlelength=2.6, columnspacing=1)
    return figure


def _panels(simulated: Simulation, plant: Plant) -> list[tuple[str, dict[str, Array]]]:
    own, closed = simulated["observer"], simulated.experiment.is_closed
    panels = [drawing.error_curves(simulated, state) for state in [*range(len(simulated.names))[:MOST_STATES], None]]
    if own.updates.any():
        panels.append(("updates per sample", {label("observer"): own.updates}))
    for i, name in enumerate(plant.inputs[:2] if own.inputs.any() else ()):
        curves = {label(who): each.inputs[:, i] for who, each in simulated.items() if each is own or closed}
        panels.append((f"input {short(name)}" + (", first run" if simulated.runs > 1 else ""), curves))
    return panels


def over_ranges(swept: Sequence[Profile], states: Sequence[str]) -> Figure:
    rows = 1 + any(np.isfinite(profile.bias).sum() > len(states) for profile in swept)
    figure = Figure(figsize=(min(_WIDTH, len(swept) * COLUMN_WIDTH), 2.1 * rows + 0.8), layout="constrained")
    grid = figure.subplots(rows, len(swept), sharex="col", squeeze=False)
    for column, profile in zip(grid.T, swept, strict=True):
        panels = (profile.margins, dict(zip(map(short, states[:MOST_STATES]), profile.bias.T, strict=False)))
        for axes, curves, quantity in zip(column, panels, ("stability margin", "steady bias"), strict=False):
            for name, curve in curves.items():
                axes.plot(profile.values, curve, label=name)
            axes.set_ylabel(quantity)
            axes.axhline(0, color=INK, linewidth=0.8)
            axes.axvline(profile.nominal, color=INK, linestyle=":")
            axes.xaxis.set_major_locator(MaxNLocator(3))
        column[-1].set_xlabel(short(profile.parameter))
    figure.legend(handles=grid[0, 0].get_legend_handles_labels()[0], loc="outside upper center", ncols=_LEGEND_COLUMNS)
    if rows > 1:
        biases = grid[1, 0].get_legend_handles_labels()[0]
        figure.legend(handles=biases, loc="outside lower center", ncols=_LEGEND_COLUMNS, title="steady bias of")
    return figure


def sweep(swept: Sweep) -> Figure:
    """A panel for each of the first entries of the gains, and for each margin."""
    names = list(swept.gain_entries)[:_MOST_ENTRIES] + [f"{name} margin" for name in swept.margins]
    columns = 2 if len(names) == 4 else 3
    rows = -(-len(names) // columns)
    figure = Figure(figsize=(3.6 * columns, 2.5 * rows), layout="constrained")
    for index, name in enumerate(names):
        drawing.sweep(figure.add_subplot(rows, columns, index + 1), swept, [name])
    return figure


def bode(loop: Loop, inputs: Sequence[str]) -> Figure:
    figure = Figure(figsize=(COLUMN_WIDTH, 4.4), layout="constrained")
    size, phase = figure.subplots(2, 1, sharex=True)
    drawing.bode(size, phase, loop, inputs)
    figure.legend(loc="outside upper center", ncols=2)
    return figure
