"""Numbers, names, comments and formulas in C. Users' text reaches the code only as ASCII letters and digits."""

import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.codegen import ast
from sympy.printing.c import C99CodePrinter

from designkit.core.aliases import Array, Precision
from designkit.core.piecewise import Lookup, Maximum, Piecewise, Sign
from designkit.program.number_format import stored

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


def literal(matrix: Array, precision: str) -> str:
    """An initialiser whose digits give back exactly the stored numbers."""

    def spelled(item: Any, depth: int) -> str:
        if np.ndim(item) == 0:
            return np.format_float_scientific(item + 0, trim="0") + ("f" if precision == "float32" else "")
        joint = ", " if item.ndim == 1 else ",\n" + "    " * (depth + 1)
        return f"{{{joint.join(spelled(each, depth + 1) for each in item)}}}"

    return spelled(stored(matrix, precision), 1)


def formula(expression: sp.Expr, precision: Precision = "float64") -> str:
    """With no macro that C99 lacks. The symbols must already have their names in C."""
    printer = _Printer({"math_macros": {}, "type_aliases": {ast.real: getattr(ast, precision)}})
    return printer.doprint(_in_floats(sp.S(expression)))


def _in_floats(expression: sp.Expr) -> sp.Expr:
    """Exponents and signs stay as they are, so that roots and quotients print as such."""
    if expression.is_number:
        return expression.evalf(17)
    if not expression.args:
        return expression
    if expression.is_Pow and expression.exp.is_Rational:
        return sp.Pow(_in_floats(expression.base), expression.exp, evaluate=False)
    parts = [part if expression.is_Mul and part == -1 else _in_floats(part) for part in expression.args]
    return expression.func(*parts, evaluate=False)


class _Printer(C99CodePrinter):
    def _print(self, expression: Any, **options: Any) -> str:
        if not isinstance(expression, Piecewise):
            return super()._print(expression, **options)
        arguments = ", ".join(map(self._print, expression.args))
        if isinstance(expression, Lookup):
            return f"{type(expression).__name__}({arguments})"
        if isinstance(expression, Sign):
            return f"({self.type_mappings[self.type_aliases[ast.real]]})((({arguments}) > 0) - (({arguments}) < 0))"
        name = f"f{expression.word}" if isinstance(expression, Maximum) else expression.word
        return f"{name}{self._get_func_suffix(ast.real)}({arguments})"

    def _print_Pow(self, power: sp.Pow) -> str:
        """A small power of a name is a product, which needs no library."""
        if power.base.is_Symbol and power.exp.is_Integer and 1 < power.exp <= 4:
            return f"({'*'.join([self._print(power.base)] * int(power.exp))})"
        return super()._print_Pow(power)


def table_routines(expressions: Iterable[Any], precision: Precision) -> str:
    """A function for each lookup table, or slope of one, that the expressions use."""
    kinds = {type(part) for each in expressions for part in sp.S(each).atoms(Lookup)}
    return "".join(_table_routine(kind, precision) for kind in sorted(kinds, key=lambda each: each.__name__))


def _table_routine(kind: type[Lookup], precision: Precision) -> str:
    real, last = "float" if precision == "float32" else "double", len(kind.table.slopes) - 1
    slope = f"k < {last} && x == rows[0][k + 1] ? (rows[2][k] + rows[2][k + 1]) / 2 : rows[2][k]"
    return f"""
/* {comment(kind.word)}, linear between its points and beyond them. The rows are x, y and the slope. */
static {real} {kind.__name__}({real} x)
{{
    static const {real} rows[3][{last + 1}] = {literal(kind.table.floats, precision)};
    int k = 0;
    while (k < {last} && x > rows[0][k + 1]) ++k;
    return {slope if kind.order else "rows[1][k] + rows[2][k] * (x - rows[0][k])"};
}}
"""
