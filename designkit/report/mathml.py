"""LaTeX equations as MathML that can wrap across lines."""

import re
from typing import NamedTuple

from latex2mathml.converter import convert
from markupsafe import Markup

_TOKEN = re.compile(r"\\(?:left|right)[()|]|\\(?:begin|end)\{\w+\}|\\[A-Za-z]+|\\.|.", re.DOTALL)
_LONGEST_UNBROKEN = 120  # characters of LaTeX within one pair of brackets
_MOST_ROWS_UNFOLDED = 12
_LONGEST_UNFOLDED = 3000
_LONGEST_TYPESET = 60_000


class Typeset(NamedTuple):
    """`width` estimates the widest piece in characters. A folded equation has the `summary` to click on."""

    pieces: list[Markup]
    width: int
    summary: Markup | None


def typeset(latex: str) -> Typeset:
    left = latex.partition(" = ")[0]
    rows = max((len(matrix.split(r"\\")) for matrix in latex.split(r"\begin")), default=1)
    summary = None
    if len(latex) > _LONGEST_UNFOLDED or rows > _MOST_ROWS_UNFOLDED:
        size = f"{rows} rows" if rows > 1 else "a long formula"
        summary = Markup("{} {}").format(mathml(left) if len(left) < 80 and left != latex else "", size)
    if len(latex) > _LONGEST_TYPESET:
        return Typeset([Markup("<em>Too large to typeset.</em>")], 0, summary)
    pieces = _pieces(latex)
    return Typeset([mathml(piece) for piece in pieces], max(map(_width, pieces)), summary)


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
    # A minus that opens a group is a sign, and takes no space as a subtraction would.
    markup = re.sub(r'(<mtd>|form="prefix">[^<]*</mo>|&#x0003D;</mo>)<mo>−', r'\1<mo form="prefix">−', markup)
    markup = re.sub(
        r'(?:<mi mathvariant="normal">[^<]+</mi>){2,}',
        lambda word: f'<mi class="word">{re.sub("<[^>]+>", "", word[0])}</mi>',
        markup,
    )
    return Markup(markup)


def _pieces(latex: str) -> list[str]:
    """Cut before each =, + and - that is within no braces, matrix or short pair of brackets."""
    tokens = _loosen_long_brackets(_TOKEN.findall(latex))
    pieces, depth = [""], 0
    for index, token in enumerate(tokens):
        spaced = tokens[index - 1 : index] == [" "] and pieces[-1].strip()[-1:] not in ("", "=")
        if depth == 0 and token in ("=", "+", "-") and spaced:
            pieces.append("{}")  # an empty left operand keeps the operator's spacing
        elif depth == 0 and token == r"\left(" and len(pieces[-1]) > _LONGEST_UNBROKEN // 2:
            pieces.append("")
        pieces[-1] += token
        depth += token.startswith(("{", r"\left(", r"\left|", r"\begin")) - token.startswith(("}", r"\right", r"\end"))
    return pieces


def _loosen_long_brackets(tokens: list[str]) -> list[str]:
    opened = []
    for index, token in enumerate(tokens):
        if token == r"\left(":
            opened.append(index)
        elif token == r"\right)" and opened and index - (start := opened.pop()) > _LONGEST_UNBROKEN:
            tokens[start], tokens[index] = "(", ")"
    return tokens


def _width(piece: str) -> int:
    def glyphs(latex: str) -> int:
        return len(
            re.sub(
                r"\\(left|right|mathrm|frac|,)|[{}^_]", "", re.sub(r"\\(?!left|right|mathrm|frac)[a-zA-Z]+", "x", latex)
            )
        )

    matrix = re.search(r"\\begin\{bmatrix\}(.*)\\end\{bmatrix\}", piece)
    if matrix is None:
        return glyphs(piece)
    rows = [[glyphs(cell.strip()) + 2 for cell in row.split("&")] for row in matrix[1].split(r"\\")]
    return sum(map(max, zip(*rows, strict=False))) + 4
