"""What is drawn on one pair of axes, in a report or for a user."""

import io
import itertools
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.experiments.convergence import Run
from designkit.experiments.simulate import Simulation
from designkit.experiments.sweeps import Sweep
from designkit.math.numeric.frequency import Loop
from designkit.report import simulation_tables
from designkit.report.simulation_tables import MOST_STATES

_MOST_POINTS = 1500
_MOST_MARKED = 200
INK, BLUE, ORANGE, _SHADE = "#39424e", "#1764ab", "#c8560f", "#fbeceb"
COLUMN_WIDTH = 4.8  # inches: the widest column of panels that a phone shows at a size that can be read
# The colours stay apart for the colour-blind, and the dashes on grey paper.
_ESTIMATORS = [
    (BLUE, "-"),
    (ORANGE, "--"),
    ("#009e73", "-."),
    ("#cc79a7", ":"),
    ("#d9a400", (0, (6, 2))),
    ("#56b4e9", (0, (4, 1, 1, 1, 1, 1))),
    ("#6b4c2a", (0, (1, 2))),
]
_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.formatter.limits": (-4, 6),  # labels such as 0.0002 would run into each other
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
    "plant": {"marker": "x", "color": INK, "markersize": 8, "markeredgewidth": 1.5},
    "observer": {"marker": "o", "color": BLUE, "markersize": 6},
    "controller": {"marker": "s", "color": ORANGE, "markersize": 6},
    "wanted": {"marker": "o", "color": BLUE, "markersize": 12, "fillstyle": "none"},
}


def style() -> AbstractContextManager[None]:
    """Figures are drawn and saved within this, so that a user's own settings neither matter nor change."""
    return matplotlib.style.context(["default", _STYLE])


def saved(figure: Figure, extension: str) -> bytes:
    """The same figure gives the same bytes."""
    buffer, unsaid = io.BytesIO(), {"svg": ("Creator", "Date", "Format", "Type"), "pdf": ("CreationDate",)}
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis) if not axis.get_label_text()):
        axis.set_label_coords(0.5, 0.5)  # or every tick is measured again and again, to place a label that is empty
    with warnings.catch_warnings(action="ignore"):  # a glyph that the font lacks
        if layout := figure.get_layout_engine():  # left to `savefig`, this would draw the whole figure twice
            layout.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(buffer, format=extension, dpi=120, metadata=dict.fromkeys(unsaid.get(extension, ())))
    return buffer.getvalue()


def axes_or_new(axes: Any) -> Axes:
    if axes is None:
        return _new(1)[0]
    if not isinstance(axes, Axes):
        raise InputError(f"expected Matplotlib axes, not a {type(axes).__name__}.", "ax")
    return axes


def pair_or_new(pair: Any) -> list[Axes]:
    if pair is not None and np.size(pair) != 2:
        raise InputError("expected two Matplotlib axes.", "ax")
    return _new(2) if pair is None else list(map(axes_or_new, np.ravel(pair)))


def _new(rows: int) -> list[Axes]:
    from matplotlib import pyplot

    return list(pyplot.subplots(rows, sharex=True, squeeze=False, layout="constrained")[1].flat)


def label(axes: Axes, across: str, up: str) -> None:
    axes.set_xlabel(across, parse_math=False)
    axes.set_ylabel(up, parse_math=False)


def with_legend(axes: Axes) -> Axes:
    for entry in axes.legend(labelspacing=0.8).get_texts():
        entry.set_parse_math(False)
    return axes


def poles(axes: Axes, sets: Mapping[str, Array], discrete: bool, framed: Array | None = None) -> None:
    """The view holds the `framed` points: by default every pole, and the boundary."""
    if framed is None:
        framed = np.concatenate([*sets.values(), [1, -1, 1j] if discrete else [0]])
        axes.set_aspect("equal" if discrete else "auto")
    framed = np.clip(framed.real, -1e150, 1e150) + 1j * np.clip(framed.imag, -1e150, 1e150)
    low, high = framed.real.min(), framed.real.max()
    width = (high - low) or np.abs(framed.imag).max() or 1.0
    height = 1.2 * max(np.abs(framed.imag).max(), width / 10)
    if discrete:
        axes.set_facecolor(_SHADE)
        axes.add_patch(Circle((0, 0), 1, facecolor="white", edgecolor=INK, linewidth=0.8, zorder=0))
    else:
        axes.axvspan(0, high + width, color=_SHADE, zorder=0)
        axes.axvline(0, color=INK, linewidth=0.8)
    for name, places in sets.items():
        axes.plot(places.real, places.imag, linestyle="none", label=name, **_MARKERS[name])
    axes.set(
        xlim=(low - width / 10, high + width / 10), ylim=(-height, height), xlabel="real part", ylabel="imaginary part"
    )
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))


def convergence(axes: Axes, run: Run, state: int | None, discrete: bool) -> None:
    """A state with its estimate, or else the norm of the error."""
    held: dict[str, Any] = {"drawstyle": "steps-post"} if discrete else {}
    if state is None:
        axes.plot(run.times, _on_a_log_scale(np.linalg.norm(run.states - run.estimates, axis=1)), color=ORANGE, **held)
        with_log_scale(axes)
        return
    axes.plot(run.times, run.states[:, state], color=INK, linewidth=1.8, label="true state")
    axes.plot(run.times, run.estimates[:, state], "-" if discrete else "--", color=BLUE, label="estimate", **held)


def error_curves(simulated: Simulation, state: int | None) -> tuple[str, dict[str, Array]]:
    """What to call them, and for each estimator its curve for a state, or else the norm of its error."""
    own, named = simulated["observer"], {simulation_tables.label(name): each for name, each in simulated.items()}
    if state is None:
        with np.errstate(all="ignore"):
            return "error norm" if simulated.runs == 1 else "RMS error norm", {
                who: np.linalg.norm(each.rms, axis=1) for who, each in named.items()
            }
    name = short(simulated.names[state])
    if simulated.runs > 1:
        return f"RMS error of {name}", {who: each.rms[:, state] for who, each in named.items()}
    closed = simulated.experiment.is_closed  # then each estimator has a true state of its own
    estimates = {who: each.estimates[:, state] for who, each in named.items() if each is own or not closed}
    return name, {"true state": own.states[:, state]} | estimates


def histories(axes: Axes, simulated: Simulation, curves: Mapping[str, Array], logarithmic: bool) -> None:
    """Each estimator keeps its colour and its dashes from one plot to the next."""
    stride = -(-len(simulated.times) // _MOST_POINTS)
    looks = dict(zip(map(simulation_tables.label, simulated), itertools.cycle(_ESTIMATORS)))
    for who, curve in curves.items():
        drawn = _on_a_log_scale(curve) if logarithmic else np.where(np.abs(curve) < 1e100, curve, np.nan)
        colour, dashes = looks.get(who, (INK, "-"))
        look: dict[str, Any] = {"color": colour, "linestyle": dashes, "linewidth": 1.1 if who in looks else 2}
        axes.plot(simulated.times[::stride], drawn[::stride], label=who, **look)
    if logarithmic:
        with_log_scale(axes)


def bode(size: Axes, phase: Axes, loop: Loop, inputs: Sequence[str]) -> None:
    frequencies = loop.frequencies(decades=1.5)
    curves = {f"loop at {name}": loop.broken_at(index, frequencies) for index, name in enumerate(inputs[:MOST_STATES])}
    if loop.compensator.D.shape == (1, 1):
        curves["compensator"] = loop.compensator.response(loop.points(frequencies))[:, 0, 0]
    with warnings.catch_warnings(action="ignore"):  # a loop that is exactly zero has no logarithm
        for name, values in curves.items():
            look: dict[str, Any] = {"color": ORANGE, "linestyle": "--"} if name == "compensator" else {}
            angle = np.unwrap(np.angle(values, deg=True), period=360)
            size.semilogx(frequencies, 20 * np.log10(np.abs(values)), label=name, **look)
            phase.semilogx(frequencies, angle - 360 * (angle[0] > 135), **look)
    size.axhline(0, color=INK, linewidth=0.8)
    phase.axhline(-180, color=INK, linewidth=0.8)
    size.set_ylabel("magnitude (dB)")
    phase.set(ylabel="phase (degrees)", xlabel="frequency (rad/s)")
    phase.xaxis.set_major_formatter(lambda frequency, _: f"{frequency:g}")
    phase.xaxis.set_minor_formatter("")
    phase.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 4.5, 9, 10]))


def varying(swept: Sweep) -> list[str]:
    return [name for name, values in swept.grid.items() if len(values) > 1]


def sweep(axes: Axes, swept: Sweep, names: Sequence[str]) -> None:
    """Curves over one parameter, or a map of the first column over two. Singular points are dotted lines, or gaps."""
    parameters, columns = varying(swept), swept.columns
    orders = [np.argsort(swept.grid[name]) for name in parameters]
    across, *up = (swept.grid[name][order] for name, order in zip(parameters, orders, strict=True))
    values = [np.ma.masked_invalid(columns[name].squeeze()[np.ix_(*orders)]) for name in names]
    margin = names[0].endswith(" margin")  # it is seen against zero, or a constant one would show its rounding
    if up:
        finite = values[0].compressed()  # a gain grows without bound near a singular point, and would take every colour
        low, high = np.percentile(finite, [2, 98]) if finite.size else (0, 1)
        low, high = (min(low, 0), max(high, 0)) if margin else (low, high)
        mesh = axes.pcolormesh(across, up[0], values[0].T, shading="nearest", vmin=low, vmax=high, rasterized=True)
        axes.figure.colorbar(mesh, ax=axes, extend="both")
        axes.set_title(names[0][:60], parse_math=False)
        axes.grid(False)
    else:
        for name, curve in zip(names, values, strict=True):
            axes.plot(across, curve, label=name[:60], marker="." if len(across) <= 30 else "")
        if margin:
            axes.axhline(0, color=INK, linewidth=0.8)
        for place in across[swept.singular.squeeze()[orders[0]]][:_MOST_MARKED]:
            axes.axvline(place, color=INK, linestyle=":", linewidth=1)
    label(axes, short(parameters[0]), short(parameters[1]) if up else (names[0][:60] if len(names) == 1 else ""))


def short(name: str) -> str:
    return name if len(name) <= 18 else f"{name[:17]}…"


def stacked(name: str) -> str:
    """A label on lines that are short enough to stand beside a low panel."""
    return "\n".join(textwrap.wrap(short(name), 12))


def _on_a_log_scale(sizes: Array) -> Array:
    return np.clip(sizes, 1e-16, 1e100)


def with_log_scale(axes: Axes) -> None:
    """The labels are plain text, since a report's style parses no mathematics."""
    axes.set_yscale("log")
    decades = np.ptp(np.log10(axes.get_ylim()))
    few = LogLocator(subs=(1, 2, 5)) if decades > 0.8 else MaxNLocator(4)
    axes.yaxis.set_major_locator(LogLocator(numticks=5) if decades > 2 else few)
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:.3g}")
    axes.yaxis.set_minor_locator(NullLocator())
