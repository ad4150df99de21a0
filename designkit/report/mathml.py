"""Equations in LaTeX as MathML."""

import re
from functools import lru_cache

from latex2mathml.converter import convert
from markupsafe import Markup


@lru_cache(maxsize=1024)
def mathml(latex: str) -> Markup:
    """The LaTeX comes from `notation`, which lets only letters and digits of users' text through."""
    # The style sheet draws the brackets of matrices, since browsers stretch them only where a math font is installed.
    markup = convert(latex.replace("{bmatrix}", "{matrix}"))
    markup = markup.replace(' xmlns="http://www.w3.org/1998/Math/MathML" display="inline"', ' displaystyle="true"')
    markup = re.sub(
        r"&#x([0-9A-F]+);", lambda code: code[0] if int(code[1], 16) < 128 else chr(int(code[1], 16)), markup
    )
    # It draws bars too: stretched to the width of one letter, a browser's own looks like a dot.
    markup = re.sub(
        r'<mover>((?:(?!<mover).)*?)<mo stretchy="true">¯</mo></mover>', r'<mrow class="bar">\1</mrow>', markup
    )
    markup = re.sub("<mi>([±⪯⪰≺≻])</mi>", r"<mo>\1</mo>", markup)
    # A minus that opens a group is a sign, and takes no space as a subtraction would.
    markup = re.sub(
        r'(<mtd>|form="prefix">[^<]*</mo>|(?:&#x0003D;|&#x00028;|[\[⪯⪰≤≥])</mo>)<mo>−',
        r'\1<mo form="prefix">−',
        markup,
    )
    markup = re.sub(
        r'(?:<mi mathvariant="normal">[^<]+</mi>){2,}',
        lambda word: f'<mi class="word">{re.sub("<[^>]+>", "", word[0])}</mi>',
        markup,
    )
    return Markup(re.sub(r"<mi>(?=[a-z]{2,}</mi>)", '<mi class="word">', markup))
