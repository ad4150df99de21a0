"""What typeset text and MATLAB's window make of mathematics, turned back into what the parser reads."""

import re
import unicodedata

from designkit.core.errors import InputError
from designkit.core.formatting.text import greek_name

_SIGNS = str.maketrans(
    dict.fromkeys("−–‐‑－", "-")
    | dict.fromkeys("·⋅×∗", "*")
    | dict.fromkeys("′’", "'")
    | {"″": "''", "\r": "\n", "≤": "<=", "≥": ">=", "≠": "~="}
)
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
NUMERAL = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
_ASSIGNMENT = re.compile(r"\s*+(?:>>\s*+)?[^\W\d]\w*+\s*+=(?!=)")
_SCALE = re.compile(r"\s*+(1\.0e[+-][0-9]++) ?\*[^\S\n]*+\n")
_SHOWN = re.compile(rf"[\s,;]*+([+-]?{NUMERAL})(?![\w.])(?: *+([+-]) *+({NUMERAL}[ij])(?!\w))?")


def plain(text: str) -> str:
    """With a hyphen for each kind of minus, `*` for each kind of times, and `^2` for ²."""
    text = text.replace("\r\n", "\n").translate(_SIGNS)
    return re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda raised: f"^{raised[0].translate(_SUPERSCRIPTS)}", text)


def folded(name: str) -> str:
    """The same for `Theta`, `THETA` and `θ`."""
    if name.isascii():
        return name.casefold()
    return "".join(greek_name(letter) or letter for letter in unicodedata.normalize("NFKC", name)).casefold()


def without_assignment(text: str) -> str:
    """The value in `p = [-1 -2]`."""
    assignment = _ASSIGNMENT.match(text)
    return text[assignment.end() :] if assignment else text


def from_display(text: str) -> str | None:
    """Bare numbers as MATLAB prints them, with any common factor above them, as a literal. None for other text.

    There `-50.0000 +50.0000i` is one number, although it would be two in a literal.
    """
    text = plain(without_assignment(text))
    if re.search(r"(?m)^[^\S\n]*+Columns? [0-9]", text):
        raise InputError("MATLAB has split the columns into blocks. Paste the output of `mat2str` instead.")
    text = re.sub(r"%.*|^\s*+[0-9]++\*[0-9]++(?: complex)? *+\n", "", text)  # a Live Script heads them with their size
    scale = _SCALE.match(text)
    rows = []
    for line in text[scale.end() if scale else 0 :].split("\n"):
        entries, position, line = [], 0, line.rstrip(" \t,;")
        while position < len(line):
            shown = _SHOWN.match(line, position)
            if not shown or (position and line[position] not in " \t,") or ";" in shown[0]:
                return None
            if re.match(r",[0-9]", shown[0]):  # it may be a decimal comma
                return None
            entries.append("".join(filter(None, shown.groups())))
            position = shown.end()
        rows += [", ".join(f"{scale[1]}*({entry})" if scale else entry for entry in entries)] if entries else []
    return f"[{'; '.join(rows)}]" if rows else None
