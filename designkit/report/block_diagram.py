"""A loop as a block diagram, with only the parts that it has."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyBboxPatch

from designkit.design.control.compensator import Compensator
from designkit.report.drawing import BLUE, COLUMN_WIDTH, INK

Place = tuple[float, float]

_INCHES = COLUMN_WIDTH / 11.2  # to a unit of the drawing
_WIDTH, _HEIGHT, _RADIUS = 1.65, 0.85, 0.16  # of a block, and of a summing junction
_TOP, _MIDDLE, _BOTTOM = 3.4, 2.0, 0.55  # the rows of the integrators, of the input and of the observer
_SUM, _LIMITS, _TAP, _END = 3.1, 4.7, 5.8, 10.2  # the columns: u branches off at the tap, and y at the end


def block_diagram(loop: Compensator) -> tuple[Figure, str]:
    """The figure and its caption."""
    goals, timing, plant = loop.controller.goals, loop.controller.timing, loop.controller.plant
    left = -0.2 if goals.references else _SUM - _WIDTH
    top = _TOP + 0.9 if goals.integrated else _MIDDLE + 0.6
    figure = Figure(figsize=(_INCHES * (10.8 - left), _INCHES * top))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(left, 10.8), ylim=(0, top), aspect="equal")
    axes.set_axis_off()
    _forward_path(axes, loop)
    _feedback_path(axes, loop)
    if goals.references:
        _references(axes, loop)
    caption = "The loop. The blue blocks are the controller."
    caption += " The observer gets the input after its limits, so it cannot wind up." if goals.limits else ""
    caption += " The plant's block includes its delays." if plant.delayed else ""
    caption += " The prediction also uses the inputs that were sent." if timing.is_delayed else ""
    return figure, caption


def _forward_path(axes: Axes, loop: Compensator) -> None:
    goals = loop.controller.goals
    start = _SUM + _RADIUS
    _junction(axes, (_SUM, _MIDDLE))
    blocks = [(_LIMITS, "Limits", BLUE)] if goals.limits else []
    blocks += [(7.0, "Computing\ndelay", INK)] if goals.computing_delay else []
    for centre, label, colour in [*blocks, (9.05 if goals.computing_delay else 8.0, "Plant", INK)]:
        _arrow(axes, [(start, _MIDDLE), (centre - _WIDTH / 2, _MIDDLE)])
        _block(axes, (centre, _MIDDLE), label, colour)
        start = centre + _WIDTH / 2
    _arrow(axes, [(start, _MIDDLE), (_END + 0.55, _MIDDLE)])
    _label(axes, (_TAP, _MIDDLE + 0.24), "$u$")
    _label(axes, (_END + 0.3, _MIDDLE + 0.26), "$y$")
    if goals.limits:
        _label(axes, (_SUM + 0.42, _MIDDLE + 0.24), "$u_c$")


def _feedback_path(axes: Axes, loop: Compensator) -> None:
    observer, between = 8.0, (_MIDDLE + _BOTTOM) / 2 + 0.1
    _block(axes, (observer, _BOTTOM), "Filter" if loop.has_a_filter else "Observer", BLUE)
    _arrow(axes, [(_END, _MIDDLE), (_END, _BOTTOM), (observer + _WIDTH / 2, _BOTTOM)], branches=True)
    entry = (observer, _BOTTOM + _HEIGHT / 2)
    _arrow(axes, [(_TAP, _MIDDLE), (_TAP, between), (observer, between), entry], branches=True)
    start = observer - _WIDTH / 2
    _label(axes, (start - 0.45, _BOTTOM + 0.26), r"$\hat{x}$")
    cancels = loop.controller.goals.feeds_forward and len(loop.observer.estimates) > loop.controller.statics.order
    blocks = [(5.3, "Prediction")] if loop.controller.timing.is_delayed else []
    for centre, label in [*blocks, (_SUM, "$K$, and\nthe loads" if cancels else "$K$")]:
        _arrow(axes, [(start, _BOTTOM), (centre + _WIDTH / 2, _BOTTOM)])
        _block(axes, (centre, _BOTTOM), label, BLUE)
        start = centre - _WIDTH / 2
    _arrow(axes, [(_SUM, _BOTTOM + _HEIGHT / 2), (_SUM, _MIDDLE - _RADIUS)])
    _label(axes, (_SUM - 0.25, _MIDDLE - 0.4), "−")


def _references(axes: Axes, loop: Compensator) -> None:
    goals, branch, gain = loop.controller.goals, 0.25, 1.55
    _label(axes, (0, _MIDDLE + 0.24), "$r$")
    if goals.feeds_forward:
        _arrow(axes, [(-0.1, _MIDDLE), (gain - _WIDTH / 2, _MIDDLE)])
        _block(axes, (gain, _MIDDLE), "$N$", BLUE)
        _arrow(axes, [(gain + _WIDTH / 2, _MIDDLE), (_SUM - _RADIUS, _MIDDLE)])
    if not goals.integrated:
        return
    error, above = 1.3, _TOP + 0.75
    path = [(branch, _MIDDLE), (branch, _TOP), (error - _RADIUS, _TOP)]
    _arrow(axes, path if goals.feeds_forward else [(-0.1, _MIDDLE), *path], branches=goals.feeds_forward)
    _junction(axes, (error, _TOP))
    _label(axes, (error - 0.4, _TOP + 0.22), "−")
    _arrow(axes, [(_END, _MIDDLE), (_END, above), (error, above), (error, _TOP + _RADIUS)], branches=True)
    _arrow(axes, [(error + _RADIUS, _TOP), (_SUM - _WIDTH / 2, _TOP)])
    _block(axes, (_SUM, _TOP), "Integral\naction", BLUE)
    _arrow(axes, [(_SUM, _TOP - _HEIGHT / 2), (_SUM, _MIDDLE + _RADIUS)])
    _label(axes, (_SUM - 0.25, _MIDDLE + 0.45), "−")
    if goals.limits:
        _arrow(axes, [(_LIMITS, _MIDDLE + _HEIGHT / 2), (_LIMITS, _TOP), (_SUM + _WIDTH / 2, _TOP)])
        _label(axes, (_LIMITS + 0.65, _TOP - 0.4), "$u - u_c$")


def _block(axes: Axes, centre: Place, label: str, colour: str) -> None:
    corner = (centre[0] - _WIDTH / 2, centre[1] - _HEIGHT / 2)
    style = "round,pad=0,rounding_size=0.08"
    axes.add_patch(FancyBboxPatch(corner, _WIDTH, _HEIGHT, style, facecolor="white", edgecolor=colour, linewidth=1.3))
    _label(axes, centre, label, colour)


def _junction(axes: Axes, centre: Place) -> None:
    axes.add_patch(Circle(centre, _RADIUS, facecolor="white", edgecolor=BLUE, linewidth=1.3))


def _label(axes: Axes, place: Place, label: str, colour: str = INK) -> None:
    axes.text(*place, label, color=colour, ha="center", va="center", fontsize=8, linespacing=1, parse_math=True)


def _arrow(axes: Axes, path: Sequence[Place], branches: bool = False) -> None:
    """One that `branches` off another line starts with a dot."""
    axes.plot(*zip(*path[:-1], strict=True), color=INK, linewidth=1)
    head = {"arrowstyle": "-|>", "color": INK, "linewidth": 1, "shrinkA": 0, "shrinkB": 0, "mutation_scale": 9}
    axes.annotate("", path[-1], path[-2], arrowprops=head)
    if branches:
        axes.plot(*path[0], "o", color=INK, markersize=3)
