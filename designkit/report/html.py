"""The report as one HTML file."""

import io
import itertools
import re
import warnings

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from designkit.model.findings import equation
from designkit.model.record import versions
from designkit.model.text import named
from designkit.report import overview, plots
from designkit.report.contents import sections
from designkit.report.mathml import typeset
from designkit.result import Result

_LONGEST_HEADLINE_FORMULA = 700


def render(result: Result) -> str:
    environment = Environment(
        loader=PackageLoader("designkit.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    numbers = itertools.count(1)
    environment.filters |= {
        "typeset": typeset,
        "prose": _prose,
        "named": named,
        "side_by_side": lambda lines: any("bmatrix" in line for line in lines),
        "svg": lambda figure: _svg(figure, f"figure{next(numbers)}-"),
    }
    with plots.style():
        return environment.get_template("report.html").render(
            result=result,
            subtitle=overview.subtitle(result),
            gains=[(gain, _headline(gain)) for gain in overview.gains(result)],
            sections=sections(result),
            version=versions()["designkit-observers"] or "",
        )


def _headline(gain: overview.Gain) -> str:
    """The formula joins the numbers where it is short, or where there are none."""
    with_formula = equation(gain.letter, *(side for side in (gain.formula, gain.value) if side is not None))
    short = gain.value is None or gain.formula is None or len(equation(gain.formula)) <= _LONGEST_HEADLINE_FORMULA
    return with_formula if short else equation(gain.letter, gain.value)


def _prose(sentence: str) -> Markup:
    """Escape the text, then set what stands between backticks as code."""
    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(sentence))))


def _svg(figure: Figure, prefix: str) -> Markup:
    """Inline SVG, with ids that no other figure on the page has."""
    buffer = io.StringIO()
    with warnings.catch_warnings(action="ignore"):  # a glyph that the font lacks
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    markup = buffer.getvalue()
    markup = re.sub(
        r"<!--.*?-->|<defs>\s*<style.*?</style>\s*</defs>", "", markup[markup.index("<svg") :], flags=re.DOTALL
    )
    markup = re.sub(r' xmlns(:\w+)?="[^"]*"', "", markup).replace("xlink:href", "href")
    return Markup(re.sub(r'( id="|href="#|url\(#)', rf"\g<1>{prefix}", re.sub(r"\s+", " ", markup)))
