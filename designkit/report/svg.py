"""A figure as inline SVG, with the views of it that a phone shows one under another."""

import re
from collections import defaultdict
from typing import NamedTuple

from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox, BboxBase

from designkit.report import drawing
from designkit.report.blocks import Picture

_POINTS_PER_INCH = 72


class View(NamedTuple):
    """A rectangle in points, measured from the figure's top left corner."""

    left: float
    top: float
    width: float
    height: float


class Drawn(NamedTuple):
    """`parts` is empty where the whole figure is narrow enough for a phone."""

    shapes: Markup
    whole: View
    parts: list[View]


def drawn(picture: Picture) -> Drawn:
    figure = picture.figure
    markup = drawing.saved(figure, "svg").decode()
    markup = markup[markup.index(">", markup.index("<svg")) + 1 : markup.rindex("</svg>")]
    markup = re.sub(r"<!--.*?-->|<defs>\s*<style.*?</style>\s*</defs>", "", markup, flags=re.DOTALL)
    markup = re.sub(r"\s+", " ", markup).replace("xlink:href", "href")
    markup = re.sub(r'( id="|href="#|url\(#)', rf"\g<1>figure{picture.number}-", markup)
    parts = _parts(figure) if figure.get_figwidth() > drawing.COLUMN_WIDTH else []
    return Drawn(Markup(markup), _view(figure, figure.bbox), parts)


def _parts(figure: Figure) -> list[View]:
    """Any legends, and then each column of panels with its labels."""
    columns = defaultdict(list)
    for axes in figure.axes:
        columns[round(axes.get_position(original=True).x0, 2)].append(axes.get_tightbbox())
    boxes = [legend.get_window_extent() for legend in figure.legends]
    boxes += [Bbox.union([box for box in columns[left] if box]) for left in sorted(columns)]
    return [_view(figure, box.padded(1)) for box in boxes]


def _view(figure: Figure, box: BboxBase) -> View:
    sizes = (box.x0, figure.bbox.height - box.y1, box.width, box.height)
    return View(*(round(float(size) * _POINTS_PER_INCH / figure.dpi, 1) for size in sizes))
