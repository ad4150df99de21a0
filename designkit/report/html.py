"""The report as one HTML file."""

import re
from collections.abc import Sequence
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined, Template
from markupsafe import Markup, escape

from designkit.core.formatting import notation, text
from designkit.report import line_breaks, svg, table_widths
from designkit.report.blocks import APPENDIX, SIGN_OFF, Document
from designkit.report.mathml import mathml
from designkit.report.sliders import Sliders

_MOST_ROWS_UNFOLDED = 12
_LONGEST_UNFOLDED = 3000  # characters of LaTeX
_LONGEST_TYPESET = 60_000
# A browser would break 1e-05 at its sign, and would not break a very long word at all.
_EXPONENT = re.compile(r"[-+]?\b\d[\d.]*e[-+]\d+")
_LONG_WORD = re.compile(rf"\S{{{table_widths.LONGEST_WORD + 1},}}")


def render(document: Document, sliders: Sliders | None) -> str:
    return _template().render(document=document, sliders=sliders, sign_off=SIGN_OFF, appendix=APPENDIX)


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("designkit.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters |= {
        "kind": lambda block: type(block).__name__,
        "prose": _prose,
        "layouts": _layouts,
        "fold": _fold,
        "mathml": mathml,
        "side_by_side": line_breaks.side_by_side,
        "drawn": svg.drawn,
        "fits_a_phone": table_widths.fits_a_phone,
        "is_short": table_widths.is_short,
    }
    return environment.get_template("report.html")


def _prose(sentence: str) -> Markup:
    """Escape the text, and set what stands between backticks as code."""
    parts = map(_words, re.split(r"`([^`]+)`", text.in_print(sentence)))
    return Markup("".join(f"<code>{part}</code>" if index % 2 else part for index, part in enumerate(parts)))


def _words(plain: str) -> str:
    markup = _EXPONENT.sub(r'<span class="whole">\g<0></span>', str(escape(plain)))
    return f'<span class="long">{markup}</span>' if _LONG_WORD.search(plain) else markup


def _fold(equation: str) -> Markup | None:
    """For an equation that would fill the screen, the summary to click on."""
    rows = notation.height(equation)
    if len(equation) <= _LONGEST_UNFOLDED and rows <= _MOST_ROWS_UNFOLDED:
        return None
    left = equation.partition(" = ")[0]
    name = mathml(left) if len(left) < 80 and left != equation else ""
    return Markup("{} {}").format(name, f"{rows} rows" if rows > 1 else "a long formula")


def _layouts(equation: str) -> Sequence[tuple[str, list[line_breaks.Pieces]]]:
    """The equation as a page and a phone need it, each with its class in the style sheet; once, if they agree."""
    equation = equation if len(equation) <= _LONGEST_TYPESET else notation.left_out(equation)
    wide = line_breaks.fitted([equation], line_breaks.PAGE)
    narrow = line_breaks.fitted([equation], line_breaks.PHONE)
    return [("", wide)] if wide == narrow else [("on-page", wide), ("on-phone", narrow)]
