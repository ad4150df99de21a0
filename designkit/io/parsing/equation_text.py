"""Equations as text: parted into lines and sides, and with each way to write a derivative turned into primes."""

import itertools
import re
import unicodedata
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from designkit.core.errors import InputError, under
from designkit.io.parsing.equation_parser import FUNCTION_NAMES
from designkit.io.parsing.functions import RESERVED, WRITTEN_AS
from designkit.io.parsing.matrix_algebra import check_size
from designkit.io.parsing.per_signal import read_names
from designkit.io.parsing.typography import plain

HIGHEST_DERIVATIVE = 20
NAME = r"[^\W\d]\w*+"
INDEXED = re.compile(
    rf"(?<![\w.])({NAME}) ?(?:\[ *[kn] *(?:([+-]) *(\d{{1,6}}) *)?\]|\( *[kn] *(?:([+-]) *(\d{{1,6}}) *)?\))"
)
_LONGEST_TEXT = 200_000
_LATE = re.compile(rf"(?<![\w.])({NAME}) *\( *t *-")
_LEIBNIZ = re.compile(rf"(?<!\w)d(?:\^(\d{{1,3}}))?(?:({NAME})|\(({NAME})\)) ?/ ?dt(?(1)\^\1)(?![\w^])")
_OPERATOR = re.compile(rf"(?<![\w/])d/dt(?: *\(({NAME})\)| +({NAME})(?![(\[']))")
_DOTTED = re.compile(r"(?<!\w)([^\W\d])([\u0307\u0308])(\w*+)")
_REMAINDER = re.compile(r"(?<![\w.])t *% *\d")
_INDEX_AND_PRIMES = re.compile(rf"(?<![\w.])({NAME})(\(\d+\)|\[\d+\])('++)")
_COLUMN = rf"\[ *{NAME}(?: *; *{NAME})+ *\]"
_RATE_OF_A_COLUMN = re.compile(rf"^ *(?:d/dt *({_COLUMN})|({_COLUMN})('+)) *(?==)")
_MARK = re.compile(r"[()\[\];\n]|[<>~!=]?=")


def read_lines(equations: Any) -> list[str]:
    """One equation in each, without comments. Within brackets, a new line begins a row."""
    listed = [equations] if isinstance(equations, str) else equations
    if not isinstance(listed, list | tuple) or not all(isinstance(entry, str) for entry in listed):
        raise InputError("""expected a list of equations in quotes, such as ["m*x'' + k*x = u"].""")
    if sum(map(len, listed)) > _LONGEST_TEXT:
        raise InputError(f"has more than {_LONGEST_TEXT:,} characters.")
    lines: list[str] = []
    for entry in listed:
        if _REMAINDER.search(entry.partition("#")[0]):
            raise InputError("`%` begins a comment. For a remainder, write `mod(t, 2)`, and for this comment, `#`.")
        written = re.sub(r"\.\.\..*\n|[%#].*", " ", plain(entry))
        parts = [on_one_line(part) for part in _split(written, (";", "\n")) if part.strip()]
        lines += parts if len(_split(written, ("=", "=="))) > 2 else ([" ".join(parts)] if parts else [])
    check_size(len(lines))
    return lines


def on_one_line(text: str) -> str:
    """Also with the typeset `Aᵀ` as `A^T`, and `d/dt x` as `dx/dt`."""
    text = _OPERATOR.sub(lambda found: f"d{found[1] or found[2]}/dt", text.replace("ᵀ", "^T"))
    letters = list(text)
    for mark, opened in _marks(text):
        if mark[0] == "\n":
            letters[mark.start()] = ";" if opened == "[" else " "
    return "".join(letters)


def _marks(text: str) -> Iterator[tuple[re.Match[str], str]]:
    """Each separator and each sign with `=`, and the innermost bracket that is open there, if any."""
    opened = [""]
    for mark in _MARK.finditer(text):
        if mark[0] in "([":
            opened.append(mark[0])
        elif mark[0] not in ")]":
            yield mark, opened[-1]
        elif opened[-1]:
            opened.pop()


def _split(text: str, separators: Collection[str]) -> list[str]:
    """At those that stand outside all brackets."""
    cuts = [mark.span() for mark, opened in _marks(text) if mark[0] in separators and not opened]
    spans = itertools.pairwise([(0, 0), *cuts, (len(text), 0)])
    return [text[start:end] for (_, start), (end, _) in spans]


def sides_of(line: str) -> list[str]:
    """Two, where the line is an equation."""
    return [side.strip() for side in _split(line, ("=", "=="))]


def read_measurements(measurements: Any) -> dict[str, str]:
    if measurements is None:
        raise InputError('is missing. Say what the sensors read, such as { y = "x" }.', "measurements")
    if not isinstance(measurements, Mapping) or not all(isinstance(text, str) for text in measurements.values()):
        raise InputError('expected a table of names and expressions in quotes, such as { y = "x" }.', "measurements")
    with under("measurements"):
        check_size(len(measurements))
        if not 0 < sum(map(len, measurements.values())) <= _LONGEST_TEXT:
            raise InputError(f"is empty, or has more than {_LONGEST_TEXT:,} characters.")
    names = read_names(list(measurements), "measurements", "y", len(measurements))
    return {name: on_one_line(plain(text)) for name, text in zip(names, measurements.values(), strict=True)}


def function_names(texts: Sequence[str], tables: Collection[str], signals: Collection[str]) -> set[str]:
    """The names that are functions here. One such as `rotation` is none where the text uses it for a signal."""
    whole = " ".join(texts)
    taken = {*signals, *re.findall(rf"(?<![\w.])({NAME})(?! *\((?![kn] *\+ *1\)))", whole)}
    taken.update(differentiated(texts))
    return {*RESERVED, *tables, *(name for name in FUNCTION_NAMES if name not in taken)}


def refuse_delays(lines: Sequence[str], functions: Collection[str], key: str, remedy: str) -> None:
    if late := [name for name in _LATE.findall(" ".join(lines)) if name not in (*functions, *WRITTEN_AS)]:
        raise InputError(f"`{late[0]}(t - …)` is a delay, which only inputs and outputs can have. Use `{remedy}`.", key)


def has_derivative(line: str) -> bool:
    return bool(re.search(r"\w *'", INDEXED.sub("x", line)) or _LEIBNIZ.search(line))


def with_dots_as_primes(text: str) -> str:
    """ẋ as x', and ẍ as x''."""
    primes = {"\u0307": "'", "\u0308": "''"}
    primed = _DOTTED.sub(lambda found: found[1] + found[3] + primes[found[2]], unicodedata.normalize("NFD", text))
    return unicodedata.normalize("NFC", primed)


def differentiated(texts: Sequence[str]) -> list[str]:
    """The names that are written as in dx/dt, which unlike a prime cannot mean a transpose."""
    return [found[2] or found[3] for found in _LEIBNIZ.finditer(" ".join(texts).replace("(t)", ""))]


def with_primes(line: str, parameters: Collection[str], functions: Collection[str]) -> str:
    """x(t) as x, and dx/dt as x', unless `t` or `dt` is a parameter. The derivative q(1)' of an entry is q'(1).

    On the left, [x; y]' and d/dt [x; y] are [x'; y'].
    """
    if column := _RATE_OF_A_COLUMN.match(line):
        primes = column[3] or "'"
        line = re.sub(NAME, lambda name: name[0] + primes, column[1] or column[2]) + line[column.end() :]
    for found in INDEXED.finditer(line):
        if "[" in found[0] or (found[5] and found[1] not in functions):
            raise InputError("has indices such as [k+1]. Difference equations need their period, `dt`.")
    if "t" not in parameters:
        of_time = rf"(?<!\w)({NAME}'*+)\(t\)"
        line = re.sub(of_time, lambda found: found[0] if found[1] in functions else found[1], line)
    if "dt" not in parameters:
        line = _LEIBNIZ.sub(lambda found: (found[2] or found[3]) + "'" * int(found[1] or 1), line)
    return _INDEX_AND_PRIMES.sub(lambda found: found[0] if found[1] in functions else found.expand(r"\1\3\2"), line)
