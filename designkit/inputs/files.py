"""Reading users' files."""

import codecs
import tomllib
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

from designkit.model.errors import InputError

_LARGEST_FILE = 20 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(start: bytes) -> str:
    return next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")


def read_text(path: Path) -> str:
    """UTF-8, or the encoding that a byte-order mark declares, with any line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}.") from None
    if len(data) > _LARGEST_FILE:
        raise InputError(f"is larger than {_LARGEST_FILE // 2**20} MiB.")
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line} is not valid {encoding[:6].strip('-').upper()}. Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError("is not text, or is UTF-16 without a byte-order mark. Save the file as UTF-8.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: Path) -> dict[str, Any]:
    """Floats are kept as the decimals that were written."""
    text = read_text(path)
    try:
        return tomllib.loads(text, parse_float=Decimal)
    except tomllib.TOMLDecodeError as error:
        hint = ' Expressions and MATLAB literals go in quotes: "-b/J", "[0 1]".'
        raise InputError(
            f"is not valid TOML: {error}." + hint * any(w in str(error) for w in ("value", "array"))
        ) from None
    except (ValueError, InvalidOperation, RecursionError):
        raise InputError("holds a number that is too long, or brackets that are nested too deep.") from None
