"""Writing a report, whole or not at all."""

import contextlib
import os
import uuid
from pathlib import Path

from designkit.model.errors import InputError
from designkit.result import Result, Subject


def write_report(subject: Subject, path: str | os.PathLike[str], *, title: str = "") -> None:
    """Write the design report as one HTML file that needs no network. Missing folders are made.

    Raises
    ------
    InputError
        Where the file cannot be written. An existing one is then left as it was.
    """
    from designkit.report.html import render  # Matplotlib is slow to import

    check_destination(Path(path))
    write_whole(Path(path), render(Result.of(subject, title)))


def check_destination(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError("the extension chooses the format, and must be .html.", file=str(path))


def write_whole(path: Path, content: str) -> None:
    """Write beside the file, then take its place."""
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        partial.write_text(content, encoding="utf-8", errors="replace")
        partial.replace(target)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}.", file=str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
