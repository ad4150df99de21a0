"""Plain text in LaTeX, in which users' text stays text and every character compiles under pdflatex."""

import re
import unicodedata

from designkit.core.formatting import notation
from designkit.core.formatting.text import in_print
from designkit.report.table_widths import LONGEST_WORD

_SPECIAL = {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "`": r"\textasciigrave{}",
    '"': r"\textquotedbl{}",
    "_": r"\_\allowbreak{}",
    **{sign: f"\\{sign}" for sign in "#$%&{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*<>"},  # so that no command takes them as its own, and no two join
}
_MATH = {
    "−": "-",
    "≤": r"\le",
    "≥": r"\ge",
    "≠": r"\ne",
    "≈": r"\approx",
    "≺": r"\prec",
    "∞": r"\infty",
    "√": r"\surd",
    "∫": r"\int",
    "∂": r"\partial",
    "‖": r"\|",
    "→": r"\to",
    "′": "'",
    "″": "''",
    "⋅": r"\cdot",
}
_LONG_WORD = re.compile(rf"\S{{{LONGEST_WORD + 1},}}")
_CODE_POINT_LENGTH = 6
_ACCENTS = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar", "\u0307": "dot"}
_KNOWN_TO_LATEX = re.compile(
    "[\u00a0-\u0125\u0128-\u0137\u0139-\u013e\u0141-\u0148\u014a-\u0165\u0168-\u017e–—‘’“”„…€]"
)


def escape(text: str) -> str:
    def safe(found: re.Match[str]) -> str:
        if found[1]:
            return rf"\ensuremath{{\{_ACCENTS[found[2]]}{{{found[1]}}}}}"
        return _SPECIAL.get(found[0], found[0] if found[0].isprintable() else " ")

    escaped = re.sub(rf"([A-Za-z])([{''.join(_ACCENTS)}])|(?s:.)", safe, unicodedata.normalize("NFC", text))
    return re.sub(r"(?<![\w)])-(?=[\w(])|(?<= )-(?= )", r"\\ensuremath{-}", escaped).replace("--", "-{}-")


def prose(sentence: str) -> str:
    """What stands between backticks is set as code."""
    parts = map(_breakable, re.split(r"`([^`]+)`", in_print(sentence)))
    return "".join(rf"\texttt{{{part}}}" if index % 2 else part for index, part in enumerate(parts))


def _breakable(words: str) -> str:
    """Escaped, with places at which a line may break within a very long word."""
    cut = _LONG_WORD.sub(lambda word: re.sub(r"(\S{12})(?=[!-~]{4})", "\\1\0", word[0]), words.replace("\0", " "))
    return r"\allowbreak{}".join(map(escape, cut.split("\0")))


def verbatim(line: str) -> str:
    """A line of code, with its indent and with signs that can be copied from the page."""
    indent = len(line) - len(line.lstrip(" "))
    return "~" * indent + escape(line[indent:]).replace(r"\ensuremath{-}", "-").replace("'", r"\textquotesingle{}")


def in_mathematics(latex: str) -> str:
    """The letters of names that are not ASCII, which only text can hold."""
    return re.sub(r"[^\x00-\x7f]", lambda letter: rf"\text{{{letter[0]}}}", latex)


def printed_length(words: str) -> int:
    """In characters. One that the fonts lack takes the room of several."""
    lacking = sum(
        not (letter.isascii() or _KNOWN_TO_LATEX.match(letter)) and "U+" in _meaning(letter) for letter in words
    )
    return len(words.replace("`", "")) + _CODE_POINT_LENGTH * lacking


def declarations(document: str) -> list[str]:
    """For pdflatex, a meaning for each character that it lacks. One that its fonts lack too shows its code point."""
    lacking = sorted({letter for letter in document if not (letter.isascii() or _KNOWN_TO_LATEX.match(letter))})
    return [rf"\DeclareUnicodeCharacter{{{ord(letter):04X}}}{{{_meaning(letter)}}}" for letter in lacking]


def _meaning(letter: str) -> str:
    kind, base = unicodedata.decomposition(letter).partition(" ")[0], unicodedata.normalize("NFKD", letter)
    symbol = _MATH.get(letter) or _MATH.get(base) or (notation.name(base) if base.isalpha() else escape(base))
    if not symbol.isascii() and base[0].isascii() and base[0].isalpha():
        return base[0]  # without an accent that the fonts lack
    if not symbol.isascii():
        return rf"\textnormal{{\tiny[U+{ord(letter):04X}]}}"
    place = {"<super>": "{}^", "<sub>": "{}_"}.get(kind, "")
    return rf"\ensuremath{{{place}{{{symbol}}}}}"
