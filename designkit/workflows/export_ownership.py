"""Export replaces only what it wrote itself. Each file ends in a stamp with its design's name and its own checksum."""

import hashlib
import re
from pathlib import Path

from designkit.core.errors import InputError
from designkit.program.c.spelling import comment

_STAMP = re.compile(r"(?s)(.*)/\* designkit export of (.*); checksum (\w+) \*/(.*)")
# Release 0.1 wrote no stamp, so its files are known by their first lines.
_FIRST_LINES = {
    "header": re.compile(r"/\* A state observer in the \w+ form, written by designkit\."),
    "source": re.compile(r"/\* Written by designkit\. See the header\. \*/"),
    "schedule": re.compile(r"/\* Written by designkit: the model and the closed-form gain"),
}


def stamped(content: str, design: str) -> str:
    return f"{content}/* designkit export of {comment(design)}; checksum {_checksum(content)} */\n"


def check_free(path: Path, kind: str, design: str) -> None:
    """Raise InputError unless the file is absent, or is this design's own as it was exported."""
    try:
        taken = [each for each in path.parent.iterdir() if each.name.casefold() == path.name.casefold()]
        causes = [(each, _objection(each, path, kind, design)) for each in taken if not each.is_dir()]
    except (FileNotFoundError, NotADirectoryError):
        causes = [(path, "is a link that leads nowhere")] if path.is_symlink() else []
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.", file=str(error.filename)) from None
    for file, cause in causes:
        if cause:
            advice = "Export to another folder, choose another `name`, or use `force`."
            raise InputError(f"{cause}, so nothing was written. {advice}", file=str(file))


def _objection(existing: Path, path: Path, kind: str, design: str) -> str:
    if existing.name != path.name:
        return f"differs from {path.name} only in letter case, which C's macros and some file systems ignore"
    content = existing.read_text(encoding="utf-8-sig", errors="replace") if existing.is_file() else ""
    if not (stamp := _STAMP.fullmatch(content)):
        return "" if _FIRST_LINES[kind].match(content) else "exists, and is not this design's export"
    if stamp[2] != comment(design):
        return f"is the export of another design, `{stamp[2]}`"
    return "" if stamp[3] == _checksum(stamp[1] + stamp[4]) else "has been edited since it was exported"


def _checksum(content: str) -> str:
    """White space does not count, so that other line ends or indentation are no edit."""
    return hashlib.sha256("".join(content.split()).encode()).hexdigest()[:16]
