"""The report's figures."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator

from designkit.deployment.sweeps import Sweep
from designkit.model.statespace import Array
from designkit.numeric.frequency import Loop
from designkit.observers.unknown_input import Study
from designkit.plants.plant import Plant
from designkit.report.comparison import MOST_STATES, label
from designkit.simulation.comparison import Simulation
from designkit.simulation.convergence import Run

_MOST_POINTS = 1500
_WIDTH = 8.0
_INK, _BLUE, _ORANGE, _SHADE = "#39424e", "#1764ab", "#c8560f", "#fbeceb"
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8a929c",
    "grid.color": "#e3e6ea",
    "legend.frameon": False,
    "text.parse_math": False,  # names are users' text
    "svg.hashsalt": "designkit",
}
_MARKERS: dict[str, dict[str, Any]] = {
    "plant": {"marker": "x", "color": _INK, "markersize": 8, "markeredgewidth": 1.5},
    "observer": {"marker": "o", "color": _BLUE, "markersize": 6},
    "controller": {"marker": "s", "color": _ORANGE, "markersize": 6},
    "wanted": {"marker": "o", "color": _BLUE, "markersize": 12, "fillstyle": "none"},
}


def style() -> AbstractContextManager[None]:
    """Figures are drawn and saved within this, so that a user's own settings neither matter nor change."""
    return matplotlib.style.context(["default", _STYLE])


def pole_map(sets: Mapping[str, Array], discrete: bool) -> Figure:
    figure = Figure(figsize=(_WIDTH, 3.6), layout="constrained")
    everything = np.concatenate(list(sets.values()))
    sizes = np.abs(everything - discrete)
    # Poles that crowd near z = 1, or near s = 0 beside much faster ones, get a closer look.
    crowded = everything[sizes < (0.15 if discrete else 0.03 * sizes.max())]
    panels = figure.subplots(1, 2 if len(set(crowded)) > 2 else 1, squeeze=False)[0]
    _draw_poles(panels[0], sets, discrete, np.concatenate([everything, [1, -1, 1j] if discrete else [0]]))
    if discrete:
        panels[0].set_aspect("equal")
    if len(panels) > 1:
        _draw_poles(panels[1], sets, discrete, np.append(crowded, int(discrete)))
        panels[1].set_title(f"Detail near {'z = 1' if discrete else 's = 0'}")
    panels[-1].legend(loc="center left", bbox_to_anchor=(1.02, 0.5), labelspacing=1)
    return figure


def _draw_poles(axes: Axes, sets: Mapping[str, Array], discrete: bool, framed: Array) -> None:
    framed = np.clip(framed.real, -1e150, 1e150) + 1j * np.clip(framed.imag, -1e150, 1e150)
    low, high = framed.real.min(), framed.real.max()
    width = (high - low) or np.abs(framed.imag).max() or 1.0
    height = 1.2 * (np.abs(framed.imag).max() or width / 3)
    if discrete:
        axes.set_facecolor(_SHADE)
        axes.add_patch(Circle((0, 0), 1, facecolor="white", edgecolor=_INK, linewidth=0.8, zorder=0))
    else:
        axes.axvspan(0, high + width, color=_SHADE, zorder=0)
        axes.axvline(0, color=_INK, linewidth=0.8)
    for name, poles in sets.items():
        axes.plot(poles.real, poles.imag, linestyle="none", label=name, **_MARKERS[name])
    axes.set(
        xlim=(low - width / 10, high + width / 10), ylim=(-height, height), xlabel="real part", ylabel="imaginary part"
    )
    axes.xaxis.set_major_locator(MaxNLocator(6))


def convergence(runs: Sequence[Run], states: Sequence[str], discrete: bool) -> Figure:
    shown = states[:MOST_STATES]
    figure = Figure(figsize=(_WIDTH, 1.25 * (len(shown) + 1) + 0.9), layout="constrained")
    grid = figure.subplots(len(shown) + 1, len(runs), sharex=True, squeeze=False)
    held: dict[str, Any] = {"drawstyle": "steps-post"} if discrete else {}
    for column, run in zip(grid.T, runs, strict=True):
        column[0].set_title(f"Input {run.amplitude:g} sin({run.frequency:.3g} t)" if run.amplitude else "Zero input")
        for index, axes in enumerate(column[:-1]):
            axes.plot(run.times, run.states[:, index], color=_INK, linewidth=1.8, label="true state")
            axes.plot(
                run.times,
                run.estimates[:, index],
                color=_BLUE,
                linestyle="-" if discrete else "--",
                label="estimate",
                **held,
            )
        error = _decades(np.linalg.norm(run.states - run.estimates, axis=1))
        column[-1].plot(run.times, error, color=_ORANGE, **held)
        _label_decades(column[-1])
        column[-1].set_xlabel("time (s)")
    for axes, name in zip(grid[:, 0], [*shown, "error norm"], strict=True):
        axes.set_ylabel(_short(name))
    figure.align_ylabels()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def simulation(simulated: Simulation, plant: Plant) -> Figure:
    panels = _panels(simulated, plant)
    columns = 2 if len(panels) in (2, 4) else 3
    rows = -(-len(panels) // columns)
    height = 1.7 * rows + 0.5
    figure = Figure(figsize=(_WIDTH, height))  # a report may have many of these, and automatic layout is slow
    figure.subplots_adjust(0.07, 0.45 / height, 0.99, 1 - 0.6 / height, wspace=0.3, hspace=0.5)
    stride = -(-len(simulated.times) // _MOST_POINTS)
    colours = dict(zip(map(label, simulated), itertools.cycle((_BLUE, _ORANGE, "#2e8b57", "#8456a8")), strict=False))
    lines = {}
    for index, (name, curves) in enumerate(panels):
        axes = figure.add_subplot(rows, columns, index + 1, title=name)
        for who, curve in curves.items():
            drawn = np.where(np.abs(curve) < 1e100, curve, np.nan)[::stride]
            look: dict[str, Any] = {"color": colours.get(who, _INK), "linewidth": 1.1 if who in colours else 2}
            (lines[who],) = axes.plot(simulated.times[::stride], drawn, **look)
        axes.set_xlabel("time (s)" * (index + columns >= len(panels)))
        if name == "error norm":
            _label_decades(axes)
    figure.legend(lines.values(), lines, loc="upper center", ncols=5)
    return figure


def _panels(simulated: Simulation, plant: Plant) -> list[tuple[str, dict[str, Array]]]:
    own, named = simulated["observer"], {label(name): each for name, each in simulated.items()}
    closed, panels = simulated._world.feedback is not None, []
    for i, state in enumerate(map(_short, simulated.names[:MOST_STATES])):
        if simulated.runs > 1:
            panels.append((f"RMS {state}", {who: each.rms[:, i] for who, each in named.items()}))
        else:  # in closed loop each estimator has a true state of its own, so only the design's is drawn
            estimates = {who: each.estimates[:, i] for who, each in named.items() if each is own or not closed}
            panels.append((state, {"true state": own.states[:, i]} | estimates))
    with np.errstate(all="ignore"):
        panels.append(("error norm", {who: _decades(np.linalg.norm(each.rms, axis=1)) for who, each in named.items()}))
    if own.updates.any():
        panels.append(("updates per sample", {label("observer"): own.updates}))
    for i, name in enumerate(plant.inputs[:2] if own.inputs.any() else ()):
        curves = {who: each.inputs[:, i] for who, each in named.items() if each is own or closed}
        panels.append((f"input {_short(name)}" + ", first run" * (simulated.runs > 1), curves))
    return panels


def _short(name: str) -> str:
    return name if len(name) <= 18 else f"{name[:17]}…"


def _decades(sizes: Array) -> Array:
    return np.log10(np.clip(sizes, 1e-16, 1e100))


def _label_decades(axes: Axes) -> None:
    wide = np.ptp(axes.get_ylim()) > 2
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True) if wide else FixedLocator(_round_decades(axes)))
    axes.yaxis.set_major_formatter(lambda exponent, _: f"{10.0**exponent:.3g}")


def _round_decades(axes: Axes) -> list[float]:
    low, high = axes.get_ylim()
    return [power + np.log10(digit) for power in range(math.floor(low), math.ceil(high) + 1) for digit in (1, 2, 5)]


def over_ranges(swept: Sequence[Sweep], states: Sequence[str]) -> Figure:
    rows = 1 + any(np.isfinite(sweep.bias).sum() > len(states) for sweep in swept)
    figure = Figure(figsize=(_WIDTH, 2.1 * rows + 0.4), layout="constrained")
    grid = figure.subplots(rows, len(swept), sharex="col", sharey="row", squeeze=False)
    for column, sweep in zip(grid.T, swept, strict=True):
        panels = (sweep.margins, dict(zip(map(_short, states[:MOST_STATES]), sweep.bias.T, strict=False)))
        for axes, curves in zip(column, panels, strict=False):
            for name, curve in curves.items():
                axes.plot(sweep.values, curve, label=name)
            axes.axhline(0, color=_INK, linewidth=0.8)
            axes.axvline(sweep.nominal, color=_INK, linestyle=":")
            axes.xaxis.set_major_locator(MaxNLocator(3))
        column[-1].set_xlabel(_short(sweep.parameter))
    for row, name in zip(grid, ("stability margin", "steady bias"), strict=False):
        row[0].set_ylabel(name)
        row[-1].legend(loc="center left", bbox_to_anchor=(1.02, 0.5))
    return figure


def sample_time_study(study: Study) -> Figure:
    figure = Figure(figsize=(_WIDTH, 3.2), layout="constrained")
    axes = figure.add_subplot(xlabel="sample time (s)", ylabel="amplitude of the error")
    for (name, errors), colour in zip(study.errors.items(), (_BLUE, _ORANGE), strict=True):
        axes.loglog(study.sample_times, errors, "o-", color=colour, label=f"{name}: order {study.orders[name]:.2f}")
    axes.set_xticks(study.sample_times)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(lambda value, _: f"{value:.3g}")
        axis.set_minor_formatter("")
    if np.ptp(np.log10(axes.get_ylim())) < 2:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    figure.legend(loc="outside upper center", ncols=2)
    return figure


def bode(loop: Loop, inputs: Sequence[str]) -> Figure:
    figure = Figure(figsize=(_WIDTH, 4.4), layout="constrained")
    size, phase = figure.subplots(2, 1, sharex=True)
    frequencies = loop.frequencies(decades=1.5)
    curves = {f"loop at {name}": loop.broken_at(index, frequencies) for index, name in enumerate(inputs[:MOST_STATES])}
    if loop.compensator.D.shape == (1, 1):
        curves["compensator"] = loop.compensator.response(loop.points(frequencies))[:, 0, 0]
    with warnings.catch_warnings(action="ignore"):  # a loop that is exactly zero has no logarithm
        for name, values in curves.items():
            look: dict[str, Any] = {"color": _ORANGE, "linestyle": "--"} if name == "compensator" else {}
            angle = np.unwrap(np.angle(values, deg=True), period=360)
            size.semilogx(frequencies, 20 * np.log10(np.abs(values)), label=name, **look)
            phase.semilogx(frequencies, angle - 360 * (angle[0] > 135), **look)
    size.axhline(0, color=_INK, linewidth=0.8)
    phase.axhline(-180, color=_INK, linewidth=0.8)
    size.set_ylabel("magnitude (dB)")
    phase.set(ylabel="phase (degrees)", xlabel="frequency (rad/s)")
    phase.xaxis.set_major_formatter(lambda frequency, _: f"{frequency:g}")
    phase.xaxis.set_minor_formatter("")
    phase.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 4.5, 9, 10]))
    figure.legend(loc="outside upper center", ncols=3)
    return figure
