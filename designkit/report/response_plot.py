"""What the true state and the inputs of a closed loop did, as a figure."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from designkit.core.aliases import Array
from designkit.experiments.simulate import Simulation
from designkit.report.drawing import BLUE, INK, ORANGE, short

_MOST_STATES = 12
_MOST_INPUTS = 6
_MOST_POINTS = 1500
_COLUMNS = 3


def response_figures(simulation: Simulation) -> list[tuple[Figure, str]]:
    """One figure with its caption for a closed loop, and none for an open one."""
    own = simulation["observer"]
    if own.response is None:
        return []
    expected = own.response.expected
    order = len(expected.states)
    states = range(min(order, _MOST_STATES))
    inputs = range(min(len(expected.inputs), _MOST_INPUTS))
    region = expected.region - expected.to_physical[:, np.newaxis]
    figure, panels = _grid(len(states) + len(inputs))
    for index, axes in zip(states, panels, strict=False):
        _curve(axes, simulation.times, own.states[:, index], color=INK, width=1.8)
        _curve(axes, simulation.times, own.estimates[:, index], color=BLUE, width=0.9)
        _bounds(axes, region[index], ":")
        axes.set_title(short(expected.states[index]))
    for index, axes in zip(inputs, panels[len(states) :], strict=True):
        _curve(axes, simulation.times, own.inputs[:, index], color=ORANGE, width=1.1)
        _bounds(axes, region[order + index], ":")
        _bounds(axes, expected.limits[index], "--")
        axes.set_title(f"input {short(expected.inputs[index])}")
    caption = "The closed loop: each true state (dark) with its estimate (blue), and each input (orange)"
    caption += ", in the first run." if simulation.runs > 1 else "."
    if np.isfinite(expected.limits).any():
        caption += " Dashed lines are the inputs' limits."
    if np.isfinite(region).any():
        caption += " Dotted lines are the region's ends."
    if len(panels) < len(expected.rest):
        caption += f" The first {len(states)} states and {len(inputs)} inputs are drawn; the table has them all."
    return [(figure, caption)]


def tracking_figures(simulation: Simulation) -> list[tuple[Figure, str]]:
    """The references with the signals that follow them, and the inputs within their limits."""
    own, steered = simulation["observer"], simulation.experiment.steered
    if not (steered and simulation.tracking and own.response):
        return []
    expected = own.response.expected
    figure, panels = _grid(len(simulation.tracking) + min(len(expected.inputs), _MOST_INPUTS))
    for index, name in enumerate(simulation.tracking):
        _curve(panels[index], simulation.times, steered.references[:, index], color=INK, width=0.9, held=True)
        _curve(panels[index], simulation.times, own.tracked[:, index], color=BLUE, width=1.6)
        panels[index].set_title(short(name))
    for index, axes in enumerate(panels[len(simulation.tracking) :]):
        _curve(axes, simulation.times, own.inputs[:, index], color=ORANGE, width=1.1, held=True)
        _bounds(axes, expected.limits[index], "--")
        axes.set_title(f"input {short(expected.inputs[index])}")
    caption = "Each reference (thin) with the signal that follows it (blue), and each input (orange)"
    caption += ", in the first run." if simulation.runs > 1 else "."
    return [(figure, caption + " Dashed lines are the inputs' limits." * bool(np.isfinite(expected.limits).any()))]


def _grid(count: int) -> tuple[Figure, list[Axes]]:
    columns = 2 if count in (2, 4) else _COLUMNS
    rows = -(-count // columns)
    height = 1.7 * rows + 0.3
    figure = Figure(figsize=(8, height))  # a report may have many of these, and automatic layout is slow
    figure.subplots_adjust(0.07, 0.45 / height, 0.99, 1 - 0.3 / height, wspace=0.3, hspace=0.5)
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in panels[-columns:]:
        axes.set_xlabel("time (s)")
    return figure, panels


def _curve(axes: Axes, times: Array, values: Array, color: str, width: float, held: bool = False) -> None:
    stride = -(-len(times) // _MOST_POINTS)
    drawable = np.where(np.abs(values) < 1e100, values, np.nan)
    axes.plot(
        times[::stride], drawable[::stride], color=color, linewidth=width, drawstyle="steps-post" if held else "default"
    )


def _bounds(axes: Axes, ends: Array, style: str) -> None:
    """An end that is far from the curve would flatten it, and stays out of view."""
    low, high = axes.get_ylim()
    for end in ends:
        if low - (high - low) <= end <= high + (high - low):
            axes.axhline(end, color=INK, linestyle=style, linewidth=0.8)
