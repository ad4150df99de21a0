"""Which reader a log needs. Its first bytes decide, whatever its extension."""

import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

from designkit.core.errors import InputError
from designkit.io.logs.columns import ParquetTable, read_frame, read_mat
from designkit.io.logs.table import Table
from designkit.io.logs.text import read_text_log
from designkit.io.logs.workbooks import read_workbook
from designkit.io.matrix_binary import failing_as

_NOT_READ = {
    b"\xd0\xcf\x11\xe0": "an xls workbook, or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
    b"ARROW1": "an Arrow or Feather file",
    b"TDSm": "a TDMS file",
    b"MDF     ": "an MDF file",
    b"ULog\x01": "a ULog file",
    b"#ROSBAG": "a ROS bag",
    b"\x89MCAP": "an MCAP file",
    b"SQLite format": "an SQLite database",
    b"%PDF": "a PDF",
    b"\x89PNG": "a picture",
    b"<?xml": "XML",
}
_IN_AN_ARCHIVE = {"content.xml": "an OpenDocument file", "xl/workbook.bin": "an xlsb workbook"}


class Frame(Protocol):
    """A DataFrame."""

    @property
    def columns(self) -> Any: ...


LogLike = str | os.PathLike[str] | Frame


def path_of(log: LogLike) -> Path | None:
    """None for a DataFrame."""
    if isinstance(log, str | os.PathLike):
        return Path(log)
    if not hasattr(log, "columns"):
        raise InputError(f"expected the path of a log or a DataFrame, not a {type(log).__name__}.", "log")
    return None


def open_table(log: LogLike, wanted: Mapping[str, str]) -> Table:
    """`wanted` are titles, each with its declared unit. They show where the header, or the right sheet, is."""
    if (path := path_of(log)) is None:
        return read_frame(log)
    with path.open("rb") as file:
        start = file.read(20)
    if start.startswith(b"PAR1\x15") or path.suffix.lower() == ".parquet":
        return ParquetTable(path)
    if start.startswith((b"MATLAB 5.0", b"MATLAB 7.3")) or path.suffix.lower() == ".mat":
        return read_mat(path, wanted)
    kind = next((name for mark, name in _NOT_READ.items() if start.startswith(mark)), "")
    if start.startswith(b"PK\x03\x04"):
        with failing_as("an xlsx workbook"), zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if "xl/workbook.xml" in members:
            return read_workbook(path, wanted)
        kind = next((name for member, name in _IN_AN_ARCHIVE.items() if member in members), "a zip archive")
    if kind := kind or ("JSON" if path.suffix.lower() in (".json", ".jsonl", ".ndjson") else ""):
        raise InputError(f"is {kind}, which is not read. Save the log as CSV, xlsx, Parquet or MAT.")
    return read_text_log(path, wanted)
