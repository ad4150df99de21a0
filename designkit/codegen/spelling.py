"""Numbers, names and formulas in C. Of users' text, only ASCII letters and digits get through."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy as sp
from sympy.printing.c import C99CodePrinter

from designkit.deployment.rounding import stored
from designkit.model.statespace import Array


def identifiers(names: Iterable[str]) -> list[str]:
    """A different word for each name, fit to follow a prefix."""
    words: list[str] = []
    for name in names:
        spelled = "".join(c if c.isascii() else unicodedata.name(c, "").rpartition(" ")[2].lower() for c in name)
        word = "_".join(re.findall("[A-Za-z0-9]+", spelled))[:40] or "signal"
        while word in words:
            word += f"_{len(words) + 1}"
        words.append(word)
    return words


def literal(matrix: Array, precision: str) -> str:
    """An initialiser whose digits give back exactly the stored numbers."""

    def spelled(item: Any, depth: int) -> str:
        if np.ndim(item) == 0:
            return np.format_float_scientific(item + 0, trim="0") + "f" * (precision == "float32")
        joint = ", " if item.ndim == 1 else ",\n" + "    " * (depth + 1)
        return f"{{{joint.join(spelled(each, depth + 1) for each in item)}}}"

    return spelled(stored(matrix, precision), 1)


def formula(expression: sp.Expr) -> str:
    """In doubles, with no macro that C99 lacks. The symbols must already have their names in C."""
    return C99CodePrinter({"math_macros": {}}).doprint(sp.nfloat(sp.S.One * expression, 17))
