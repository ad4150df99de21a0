"""A log in a sheet of an xlsx workbook. It is read as the CSV that the sheet would be saved as."""

import csv
import datetime
import io
import itertools
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

from designkit.core.errors import InputError
from designkit.core.formatting.text import named
from designkit.io.logs.header import MOST_LINES_ABOVE, best_header
from designkit.io.logs.text import TextTable
from designkit.io.matrix_binary import failing_as

_MOST_CELLS = 5 * 10**7


def read_workbook(path: Path, wanted: Mapping[str, str]) -> TextTable:
    """The first sheet that has the most of the wanted titles."""
    import openpyxl

    with (
        failing_as("an xlsx workbook"),
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)) as book,
    ):
        tops = {sheet.title: _lines(sheet, MOST_LINES_ABOVE) for sheet in book.worksheets}
        headers = {name: best_header(lines, wanted) for name, lines in tops.items() if lines}
        if not headers:
            raise InputError("is empty.")
        most = max(header.found[0] for header in headers.values())
        chosen, *others = [name for name, header in headers.items() if header.found[0] == most]
        text = "".join(_lines(book[chosen], None))
    table = TextTable(lambda: io.StringIO(text), headers[chosen])
    if others:
        table.warnings.append(f"The sheet `{chosen}` was read, and not {named(others, 'or')}.")
    return table


def _lines(sheet: Any, most: int | None) -> list[str]:
    """One for each row, down to the last that is filled."""
    sheet.reset_dimensions()  # some programs state them wrongly
    rows = [list(map(_text, row)) for row in itertools.islice(sheet.iter_rows(values_only=True), most)]
    while rows and not any(rows[-1]):
        rows.pop()
    width, buffer = max(map(len, rows), default=0), io.StringIO()
    if width * len(rows) > _MOST_CELLS:
        raise InputError(f"has a sheet of more than {_MOST_CELLS:,} cells. Save it as CSV.")
    csv.writer(buffer, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return buffer.getvalue().splitlines(keepends=True)


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):  # a cell such as 26:00:05
        return (datetime.datetime(1970, 1, 1) + value).isoformat()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else " ".join(str(int(value) if isinstance(value, bool) else value).split())
