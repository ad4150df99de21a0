"""Writing a report."""

import os
from pathlib import Path

from designkit.model.errors import InputError
from designkit.model.writing import replacing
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
    content = render(Result.of(subject, title))
    with replacing(Path(path)) as (draft,):
        draft.write_text(content, encoding="utf-8", errors="replace")


def check_destination(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError("the extension chooses the format, and must be .html.", file=str(path))
