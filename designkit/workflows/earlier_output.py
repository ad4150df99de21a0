"""A table and its plot replace only earlier output. A table is known by its titles, and a plot by a stamp."""

import csv
import struct
import zlib
from collections.abc import Callable
from pathlib import Path

from designkit.core.errors import InputError

_STAMP = b"tEXtSource\0designkit"
_FIRST_CHUNK_ENDS = 33  # bytes into a PNG file
_START = 2**16  # bytes, within which a table has its titles


def stamp(plot: Path) -> None:
    """Mark a PNG file as a plot that may be replaced."""
    content = plot.read_bytes()
    chunk = struct.pack(">I", len(_STAMP) - 4) + _STAMP + struct.pack(">I", zlib.crc32(_STAMP))
    plot.write_bytes(content[:_FIRST_CHUNK_ENDS] + chunk + content[_FIRST_CHUNK_ENDS:])


def check_replaceable(files: list[Path], command: str, is_its_header: Callable[[list[str]], bool]) -> None:
    """Raise InputError unless the table and any plot are absent, empty, or written by the command.

    Releases up to 0.2 stamped no plot. Theirs are known by lying beside their table, and by Matplotlib's 120 dpi.
    """
    table, *plots = files
    if (top := _start_of(table)) and not is_its_header(_titles(top)):
        raise _in_the_way(table, command)
    for plot in plots:
        start = _start_of(plot)[:300]
        unstamped = top and b"Software\0Matplotlib" in start and b"pHYs" + struct.pack(">I", 4724) in start
        if start and not (_STAMP in start or unstamped):
            raise _in_the_way(plot, command)


def _titles(top: bytes) -> list[str]:
    line = top.splitlines()[0].decode("utf-8-sig", errors="replace")
    return next(csv.reader([line.replace("\0", "")]), [])


def _start_of(path: Path) -> bytes:
    try:
        if not path.is_file():
            return b""
        with path.open("rb") as file:
            return file.read(_START)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.", file=str(path)) from None


def _in_the_way(path: Path, command: str) -> InputError:
    advice = "Choose another name with -o, or use --force."
    return InputError(
        f"exists, and is no earlier output of `{command}`, so nothing was written. {advice}", file=str(path)
    )
