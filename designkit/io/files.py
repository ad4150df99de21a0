"""Reading users' files."""

import re
import tomllib
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

from designkit.core.errors import InputError
from designkit.io.encodings import decode

LARGEST_DATA = 20 * 2**20
_LARGEST_DESIGN = 2 * 2**20
_TOML_PIECE = re.compile(
    r'(?P<kept>"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r"""|"(?:[^"\\\n]++|\\.)*+"?|'[^'\n]*+'?|#[^\n]*+)"""
    r'|[“„](?P<quoted>[^“”„"\n]*+)[”“"]'
    r"|(?P<word>\w++)|(?P<minus>[−–])|(?P<space>[^\S\n\t ])",
    re.DOTALL,
)
_LONGEST_KEY = re.compile(r"""(?m)^[ \t\[]*+(?:[\w"' -]++\.){40}""")


def read_bytes(path: Path, limit: int = LARGEST_DATA) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if len(data) > limit:
        raise InputError(f"is larger than {limit // 2**20} MiB.")
    return data


def read_text(path: Path, limit: int = LARGEST_DATA) -> str:
    return decode(read_bytes(path, limit))


def read_toml(path: Path) -> dict[str, Any]:
    """Floats are kept as the decimals that were written."""
    text = read_text(path, _LARGEST_DESIGN)
    if _LONGEST_KEY.search(text):  # tomllib's memory grows with the square of a key's length
        raise InputError("has a key of more than 40 parts.")
    try:
        return tomllib.loads(as_strict_toml(text), parse_float=Decimal)
    except tomllib.TOMLDecodeError as error:
        hint = ' Expressions and MATLAB literals go in quotes: "-b/J", "[0 1]".'
        hint = hint if any(word in str(error) for word in ("Invalid value", "array")) else ""
        hint += ' Text of several lines goes in three: """[0 1 ... ]""".' if "character '\\n'" in str(error) else ""
        hint += " Decimals take a point: 0.5." if _stopped_at_a_comma(text, str(error)) else ""
        raise InputError(f"is not valid TOML: {error}.{hint}") from None
    except (ValueError, InvalidOperation, RecursionError):
        raise InputError("holds a number that is too long, or brackets that are nested too deep.") from None


def as_strict_toml(text: str) -> str:
    return text if text.isascii() else _TOML_PIECE.sub(_as_toml, text)


def _as_toml(piece: re.Match[str]) -> str:
    """Outside strings and comments, TOML allows neither a Greek key nor what word processors make of - and quotes."""
    if piece["quoted"] is not None:
        return f'"{piece["quoted"]}"'
    if piece["word"] and not piece[0].isascii():
        return f'"{piece[0]}"'
    return "-" if piece["minus"] else " " if piece["space"] else piece[0]


def _stopped_at_a_comma(text: str, message: str) -> bool:
    place = re.search(r"line (\d+), column (\d+)", message)
    return bool(place and re.search(r"=\s*-?\d+,\d", text.split("\n")[int(place[1]) - 1]))
