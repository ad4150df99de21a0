"""A log in CSV or a like text, read in blocks of lines."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from designkit.core.errors import InputError
from designkit.core.formatting.text import count, named
from designkit.io.cells import COMMA_HINT, Numerals, is_missing
from designkit.io.encodings import CODE_PAGES, unicode_encoding
from designkit.io.logs.clocks import Cells, Clock, seconds_in
from designkit.io.logs.header import MOST_LINES_ABOVE, Header, best_header, is_datum
from designkit.io.logs.rows import FIRST_ROWS
from designkit.io.logs.table import Block, Table

_CHARACTERS_IN_A_BLOCK = 2**18
_LONGEST_LINE = 2**20
_FEWEST_TO_SHOW_A_FORMAT = 20
_UNFINISHED = re.compile(r"[-+]?\.?|[-+]?[\d.,]+[eE][-+]?|.*\0")
_OPEN_QUOTE = "has a quotation mark that is not closed, and would swallow the rows below it."


class _Record(NamedTuple):
    line: int  # on which it starts
    cells: list[str]
    texts: list[str]  # its lines, as in the file

    @property
    def is_empty(self) -> bool:
        return not "".join(self.cells).strip()


def read_text_log(path: Path, wanted: Mapping[str, str]) -> "TextTable":
    """The wanted titles show which code page is the right one."""
    with path.open("rb") as raw:
        declared = unicode_encoding(raw.read(200))
    options = {}
    for encoding in [declared] if declared else ["utf-8", *CODE_PAGES]:
        with path.open(encoding=encoding, errors="replace") as file:
            lines = list(itertools.islice(_lines(file), MOST_LINES_ABOVE + FIRST_ROWS))
        options[encoding] = best_header(lines, wanted)
        if not options[encoding].found[0] and re.search("[\0-\x08\x0e-\x19]", "".join(lines)[:200]):
            raise InputError("is not text, and is in no format that is read: CSV, xlsx, Parquet or MAT.")
        if encoding == "utf-8" and "\ufffd" not in "".join(lines):
            break
    encoding = max(options, key=lambda name: (options[name].found, "\ufffd" not in "".join(options[name].titles)))
    return TextTable(partial(path.open, encoding=encoding, errors="replace"), options[encoding])


class TextTable(Table):
    """The header may follow other lines and precede a row of units. Semicolons or tabs allow decimal commas."""

    def __init__(self, opened: Callable[[], TextIO], header: Header) -> None:
        super().__init__(header.titles)
        self._opened, self._above, self.delimiter = opened, header.line, header.delimiter
        with opened() as file:
            below = itertools.islice(_lines(file), header.line, None)
            self._first = list(itertools.islice(self._records(below, header.line), FIRST_ROWS))
        if _has_row_names(self._first, header):
            self.titles = ["", *self.titles]
        if not header.found[0] and any(map(is_datum, self.titles)):
            self.warnings.append(f"Line {header.line} was taken as the header, although it holds numbers.")

    def choose(self, columns: Sequence[int]) -> None:
        if self._first:
            cells = self._first[0].cells
            self.sequence = self._start_and_increment(cells)
            self.units = _units(cells[: self.titles.index("Start")] if self.sequence else cells, columns)
        if self.units or self.sequence:
            units = self._first.pop(0)
            self._above = units.line + len(units.texts) - 1

    def first_cells(self, column: int) -> list[str]:
        return [record.cells[column] for record in self._first if column < len(record.cells)]

    def blocks(self, columns: Sequence[int], clock: Clock | None) -> Iterator[Block]:
        self._columns, self._clock = columns, clock
        self._settle_width()
        self._before: list[str] | None = None  # the cells of the latest row
        with self._opened() as file:
            rest, line = _lines(file), self._above
            for _ in itertools.islice(rest, line):
                pass
            while text := file.read(_CHARACTERS_IN_A_BLOCK) + next(rest, ""):
                if block := self._regular_block(text, line):
                    line += len(block.lines)
                    yield block
                else:
                    line = yield from self._careful_block(re.findall(r".*\n|.+", text), rest, line)

    def _start_and_increment(self, cells: list[str]) -> tuple[Decimal, Decimal] | None:
        """An oscilloscope numbers its samples, and gives these two below their titles."""
        below, numerals = dict(zip(self.titles, cells, strict=False)), Numerals(self.delimiter)
        start, step = (numerals.read(below.get(title, "")) for title in ("Start", "Increment"))
        if is_datum(cells[0]) or not (start and step and 0 < float(step) < 1e9 and abs(float(start)) < 1e12):
            return None
        return Decimal(start), Decimal(step)

    def _settle_width(self) -> None:
        """Most rows show how many cells each should have. One with fewer has lost some, and nobody knows which."""
        widths = Counter(len(record.cells) for record in self._first if not record.is_empty)
        titled = max((k + 1 for k, title in enumerate(self.titles) if title), default=len(self.titles))
        self._needed = 1 + max(self._columns)
        self._width = max(self._needed, max(widths, key=lambda width: (widths[width], width), default=0))
        self._titled = titled
        if widths and max(widths) < titled and not self.sequence:
            self.warnings.append(
                f"The rows are shorter than the header, and were taken to lack {named(self.titles[max(widths) :])}."
            )

    def _regular_block(self, text: str, above: int) -> Block | None:
        """All of the lines at once. None unless each is whole, and a row of the usual width."""
        lines, width = text.split("\n"), self._width
        if lines.pop() or "" in lines or "\0" in text:
            return None
        if '"' in text or self.delimiter == " ":
            try:
                rows = list(csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True))
            except csv.Error:
                return None
            if len(rows) != len(lines) or set(map(len, rows)) != {width}:
                return None
            cells = list(itertools.chain.from_iterable(rows))
        elif set(map(str.count, lines, itertools.repeat(self.delimiter))) == {width - 1}:
            cells = self.delimiter.join(lines).split(self.delimiter)
        else:
            return None
        if any("".join(cells[k::width]).strip() for k in range(len(self.titles), width)):
            return None
        if self._clock and not all(map(str.strip, cells[self._clock.column :: width])):
            return None
        self._before = cells[-width:]
        return Block(np.arange(above + 1, above + 1 + len(lines)), [cells[k::width] for k in self._columns])

    def _careful_block(self, lines: list[str], rest: Iterator[str], above: int) -> Generator[Block, None, int]:
        """Record by record, reading on from `rest` to the end of one. It returns the last line that it has read."""
        source, rows, fault, end = itertools.chain(lines, rest), list[_Record](), None, above + len(lines)
        try:
            for record in self._records(source, above):
                self._refuse_swallowed_rows(record)
                if self._is_kept(record, source):
                    rows.append(record)
                    self._before = record.cells
                if (last := record.line + len(record.texts) - 1) >= end:
                    end = last
                    break
        except InputError as error:
            fault = error
        if rows:
            columns: list[Cells] = [[row.cells[k] for row in rows] for k in self._columns]
            yield Block(np.array([row.line for row in rows]), columns)
        if fault:
            raise fault
        return end

    def _records(self, lines: Iterable[str], above: int) -> Iterator[_Record]:
        """Those that are not empty lines. It takes no more lines than it has needed."""
        texts: list[str] = []

        def remembered() -> Iterator[str]:
            for text in lines:
                texts.append(text)
                yield text

        try:
            for cells in csv.reader(remembered(), delimiter=self.delimiter, skipinitialspace=True):
                if cells:
                    yield _Record(above + 1, cells, texts)
                above, texts = above + len(texts), []
        except csv.Error as error:
            raise InputError(_OPEN_QUOTE if texts[1:] else f"cannot be read: {error}.", f"line {above + 1}") from None

    def _refuse_swallowed_rows(self, record: _Record) -> None:
        """A quoted note may span lines, but not lines that are rows themselves."""
        if len(record.texts) == 1:
            return
        rows = [text.replace('"', "").split(None if self.delimiter == " " else self.delimiter) for text in record.texts]
        whole = [
            cells
            for cells in rows
            if len(cells) >= self._needed
            and all(is_datum(cells[k]) or is_missing(cells[k]) for k in self._columns)
            and any(is_datum(cells[k]) for k in self._columns)
        ]
        if len(whole) > 1 or self._is_short(record.cells):
            raise InputError(_OPEN_QUOTE, f"line {record.line}")

    def _is_short(self, cells: list[str]) -> bool:
        """A row may go without the delimiter that ends the others."""
        return len(cells) < self._width and not (len(cells) >= max(self._titled, self._needed) and cells[-1].strip())

    def _is_kept(self, record: _Record, following: Iterator[str]) -> bool:
        """Without a clock, a row of empty cells is a sample whose values are all missing."""
        cells, titles = record.cells, self.titles
        if record.is_empty:
            return not self._clock and len(cells) >= self._needed
        short = self._is_short(cells)
        if self._before and (not any(map(str.strip, following)) if short else self._is_unfinished(record)):
            self.warnings.append(f"The last line, {record.line}, was cut off, and is left out.")
            return False
        if short or "".join(cells[len(titles) :]).strip():
            hint = COMMA_HINT if self.delimiter == "," and len(cells) > len(titles) else ""
            others = f"the other rows have {self._width}" if len(cells) == len(titles) else ""
            cause = f"has {count(len(cells), 'cell')}, but {others or f'the header has {len(titles)}'}.{hint}"
            raise InputError(cause, f"line {record.line}")
        return True

    def _is_unfinished(self, last: _Record) -> bool:
        """It has no line end, and its last cell is visibly unfinished."""
        k, cell, before = len(last.cells) - 1, last.cells[-1].strip(), self._before or []
        if last.texts[-1].endswith("\n") or k not in self._columns:
            return False
        if self._clock and k == self._clock.column:
            if not self._clock.follows(cell, before[k]):
                return True
        elif not cell:
            return False
        earlier = [*(record.cells for record in self._first if record.line < last.line), before]
        cells = [row[k] for row in earlier if k < len(row)]
        formats = {_decimals(other) for other in cells if not is_missing(other)}
        fixed = len(cells) > _FEWEST_TO_SHOW_A_FORMAT and len(formats) == 1
        return bool(_UNFINISHED.fullmatch(cell)) or (fixed and is_datum(cell) and _decimals(cell) < min(formats))


def _lines(file: TextIO) -> Iterator[str]:
    while line := file.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE:
            raise InputError(f"has a line of more than {_LONGEST_LINE:,} characters.")
        yield line


def _units(cells: list[str], columns: Sequence[int]) -> dict[int, str]:
    """Each column's, if this is a row of units. The unit 1 is that of a ratio."""
    units = {k: re.sub(r"^\[(.*)\]$|^\((.*)\)$", r"\1\2", cell.strip()) for k, cell in enumerate(cells)}
    timed = any(map(seconds_in, units.values()))
    if any(is_datum(unit) and not (timed and unit == "1") for unit in units.values()):
        return {}
    own = [units.get(k, "") for k in columns]
    if any(re.match(r"(?i)#|[-+]?inf", unit) for unit in own):
        return {}
    return units if timed or not all(is_missing(unit) or unit == "1" for unit in own) else {}


def _has_row_names(records: list[_Record], header: Header) -> bool:
    """R begins each row with a name that has no title. A decimal comma also makes one cell more."""
    records = [record for record in records if not record.is_empty]
    records = records[:-1] if records[1:] and len(records[-1].cells) <= len(header.titles) else records
    if {len(record.cells) for record in records} != {len(header.titles) + 1}:
        return False
    titled = max((k + 1 for k, title in enumerate(header.titles) if title), default=len(header.titles))
    if not any(record.cells[titled].strip() for record in records):  # each row ends in a delimiter
        return False
    names = [record.cells[0] for record in records]
    if all(record.texts[0].startswith('"') for record in records):
        return len(set(names)) == len(names) and not any(is_datum(name) and not name.isdigit() for name in names)
    no_decimal_commas = header.delimiter != "," or any("." in record.texts[0] for record in records)
    return no_decimal_commas and names == [str(k + 1) for k in range(len(names))]


def _decimals(cell: str) -> int:
    """How many characters follow the decimal sign."""
    return len(re.sub(r"^[^.,]*.?", "", cell.strip()))
