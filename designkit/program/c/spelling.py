"""Numbers, names and comments in C. Users' text reaches the code only as ASCII letters and digits."""

import itertools
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.program.number_format import digits

_LONGEST_WORD = 40
_STANDARD_HEADERS = re.compile(
    "assert|complex|ctype|errno|fenv|float|inttypes|iso646|limits|locale|math|setjmp|signal|stdalign|stdarg|stdatomic"
    "|stdbit|stdbool|stdckdint|stddef|stdint|stdio|stdlib|stdnoreturn|string|tgmath|threads|time|uchar|wchar|wctype"
    "|features",
    re.IGNORECASE,
)


def prefix(name: str) -> str:
    """The word for a design's files and for all that is in them. It hides no header of the C library."""
    word = _word(name)
    return word if word[0].isalpha() and not _STANDARD_HEADERS.fullmatch(word) else f"observer_{word}"


def identifiers(names: Sequence[str]) -> list[str]:
    """A different word for each name, fit to follow a prefix. A name that is valid there keeps its spelling."""
    kept = {name for name in names if re.fullmatch(r"\w+", name, re.ASCII)}
    words: list[str] = []
    for name in names:
        word = name if name in kept else _word(name)
        while name not in kept and (word in kept or word in words):
            word += f"_{len(words) + 1}"
        words.append(word)
    return words


class Enumerator(NamedTuple):
    """`alias` is a second word for it, or empty, and `meaning` its original name and any unit."""

    word: str
    alias: str
    meaning: str


def enumerators(names: Sequence[str], units: Sequence[str] = ()) -> list[Enumerator]:
    """Release 0.1 shortened some valid names, such as `x__1` to `x_1`. That spelling stays wherever it is free."""
    words, found = identifiers(names), list[Enumerator]()
    for name, word, unit in itertools.zip_longest(names, words, units):
        free = name == word and _word(name) not in (*words, *(each.alias for each in found))
        found.append(Enumerator(word, _word(name) if free else "", comment(f"{name} [{unit}]" if unit else name)))
    return found


def _word(name: str) -> str:
    spelled = "".join(map(_in_ascii, unicodedata.normalize("NFC", name)))
    return "_".join(re.findall("[A-Za-z0-9]+", spelled))[:_LONGEST_WORD] or "signal"


def _in_ascii(character: str) -> str:
    """e for é, and theta for θ."""
    if character.isascii():
        return character
    described = unicodedata.name(character, "").partition(" WITH ")[0]
    word = "" if unicodedata.combining(character) else described.rpartition(" ")[2]
    return word if described.startswith("LATIN CAPITAL") else word.lower()


def comment(text: str) -> str:
    """Text that can neither end a comment nor open one, and has no trigraph or control character."""
    printable = "".join(character if character.isprintable() else " " for character in text)
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)|(?<=\\)$", " ", printable)


def number(value: float, precision: str) -> str:
    """Its digits give back exactly the stored number. Raises OverflowError where it does not fit."""
    if math.isfinite(value):
        return digits(value, precision) + ("f" if precision == "float32" else "")
    word = "NAN" if math.isnan(value) else "INFINITY"
    return f"{'-' * (value < 0)}({'float' if precision == 'float32' else 'double'}){word}"


def literal(matrix: Array, precision: str, depth: int = 1) -> str:
    """An initialiser."""
    if np.ndim(matrix) == 0:
        return number(float(matrix), precision)
    joint = ", " if matrix.ndim == 1 else ",\n" + "    " * (depth + 1)
    return f"{{{joint.join(literal(part, precision, depth + 1) for part in matrix)}}}"
