"""Writing a report, in the format that its extension names."""

import hashlib
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from designkit.core.errors import InputError
from designkit.io.writing import replacing
from designkit.report.mat_file import mat_file
from designkit.result import Result, Subject

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from designkit.report.blocks import Document
    from designkit.report.sliders import Sliders

_FORMATS = {".html": "html", ".htm": "html", ".md": "markdown", ".markdown": "markdown", ".tex": "latex", ".mat": "mat"}


def write_report(subject: Subject, path: str | os.PathLike[str], *, title: str = "") -> list[Path]:
    """Write a design report, with the derivation, the checks and the plots.

    Parameters
    ----------
    subject : Plant, Design, Compensator, Simulation or Result
        What to report on.
    path : str or path
        The file to write; missing folders are made. Its extension chooses the format: ``.html`` is one file that needs
        no network, ``.md`` and ``.tex`` have their figures in a folder ``NAME_files`` beside them, and ``.mat`` holds
        only the gains and the matrices.
    title : str, optional
        The report's heading.

    Returns
    -------
    list of pathlib.Path
        The files that were written, the report first.

    Raises
    ------
    InputError
        If the extension is not known, or a file cannot be written. Existing files are then left as they were.
    DesignError
        If a ``.mat`` file is asked of a design without numbers.

    Examples
    --------
    >>> import designkit as dk
    >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
    >>> [file.name for file in dk.write_report(dk.place_observer(plant, [-5, -6]), "design.html")]
    ['design.html']
    """
    path = Path(path)
    kind, result = check_destination(path), Result.of(subject, title)
    files = {path: mat_file(result)} if kind == "mat" else _document(result, path, kind)
    with replacing(*files, inputs=result.sources) as drafts:
        for draft, content in zip(drafts, files.values(), strict=True):
            draft.write_bytes(content)
    return list(files)


def check_destination(path: Path) -> str:
    """The format."""
    if path.suffix.lower() not in _FORMATS:
        raise InputError("the extension chooses the format, and must be .html, .md, .tex or .mat.", file=str(path))
    return _FORMATS[path.suffix.lower()]


def _document(result: Result, path: Path, kind: str) -> dict[Path, bytes]:
    from designkit.report import drawing
    from designkit.report.document import document
    from designkit.report.sliders import sliders

    with drawing.style():
        return rendered(document(result), sliders(result) if kind == "html" else None, path, kind)


def rendered(content: "Document", sliders: "Sliders | None", path: Path, kind: str) -> dict[Path, bytes]:
    """The report and its figures, by their paths. Call it within `drawing.style`."""
    from designkit.report import drawing, html, latex, markdown

    figures: dict[Path, bytes] = {}

    def link(figure: "Figure") -> str:
        extension = "pdf" if kind == "latex" else "svg"
        name = f"{_folder(path.stem)}/figure-{len(figures) + 1}.{extension}"
        figures[path.parent / name] = drawing.saved(figure, extension)
        return name

    linking = {"latex": latex.render, "markdown": markdown.render}
    text = linking[kind](content, link) if kind in linking else html.render(content, sliders)
    return {path: text.encode(errors="replace")} | figures


def _folder(stem: str) -> str:
    """A name that needs no escaping in a link, and differs for different reports."""
    safe = re.sub(r"[^A-Za-z0-9_-]", "_", stem)
    return f"{safe}_files" if safe == stem else f"{safe[:60]}_{hashlib.sha256(os.fsencode(stem)).hexdigest()[:6]}_files"
