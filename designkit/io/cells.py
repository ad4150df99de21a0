"""Numbers in the cells of a CSV file."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.io.parsing.typography import NUMERAL, plain

MOST_TITLE_LINES = 30
COMMA_HINT = " Decimal commas need semicolons or tabs between the cells, and thousands cannot be grouped."
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null"}
_NUMBER = re.compile(f"[+-]?{NUMERAL}")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_ANY_GROUPED = re.compile(rf"\|\ *{_GROUPED.pattern}\ *(?=\|)")
_PLAIN = b"0123456789+-.eE "  # of these, `float` reads just what `_NUMBER` matches


def split(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error as error:
        raise InputError(f"cannot be read: {error}.") from None


class Numerals:
    """Reads the cells of one file, and remembers enough of them to notice a sign that may group thousands.

    A comma is decimal between semicolons, and between tabs once a number such as 0,5 has shown it.
    """

    def __init__(self, delimiter: str) -> None:
        self._delimiter, self._with_comma, self._grouped = delimiter, "", ""

    def read(self, cell: str) -> str | None:
        """The numeral as Python spells it, or None where the cell holds no number."""
        written = cell.strip() if cell.isascii() else plain(cell).strip()
        if self._delimiter not in (";", "\t"):
            return written if _NUMBER.fullmatch(written) else None
        if not _NUMBER.fullmatch(numeral := written.replace(",", ".")):
            return None
        if "," not in written:
            self._grouped = self._grouped or (written if _GROUPED.fullmatch(written) else "")
        elif self._delimiter == "\t" and not self._with_comma and _GROUPED.fullmatch(written):
            raise InputError(f"the comma in `{written}` may group thousands. Save the file with semicolons, or points.")
        else:
            self._with_comma = written
        if self._with_comma and self._grouped:
            raise InputError(
                f"`{self._with_comma}` has a decimal comma, so the point in `{self._grouped}` may group thousands. "
                "Save the numbers without grouping."
            )
        return numeral

    def read_plain(self, cells: list[str]) -> Array | None:
        """Many at once, with NaN for the missing. None if any needs the care of `read`, which has then seen none."""
        if (numbers := self._plain_numbers(cells)) is not None:
            return numbers
        present = [not missing for missing in are_missing(cells)]
        if all(present) or (found := self._plain_numbers(list(itertools.compress(cells, present)))) is None:
            return None
        numbers = np.full(len(cells), np.nan)
        numbers[present] = found
        return numbers

    def _plain_numbers(self, cells: list[str]) -> Array | None:
        joined = "".join(cells)
        commas = "," in joined
        if not joined.isascii() or joined.encode().translate(None, _PLAIN + b",") or self._in_doubt(cells, joined):
            return None
        try:
            numerals = [cell.replace(",", ".") for cell in cells] if commas else cells
            numerals = [cell or "nan" for cell in numerals] if "" in numerals else numerals
            numbers = np.fromiter(map(float, numerals), float, len(numerals))
        except ValueError:
            return None
        if np.isinf(numbers).any():
            return None
        if commas:
            self._with_comma = next(cell.strip() for cell in reversed(cells) if "," in cell)
        return numbers

    def _in_doubt(self, cells: list[str], joined: str) -> bool:
        """Whether a comma may be no decimal sign, or this may be the first point that could group thousands."""
        if "," in joined:
            return not (self._delimiter == ";" or self._with_comma) or bool(self._grouped) or "." in joined
        watched = self._delimiter in (";", "\t") and not self._grouped and "." in joined
        return watched and bool(_ANY_GROUPED.search(f"|{'|'.join(cells)}|"))


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def are_missing(cells: Iterable[str]) -> Iterator[bool]:
    return map(_MISSING.__contains__, map(str.casefold, map(str.strip, cells)))


def not_a_number(cell: str) -> str:
    """The cause, for a cell that `Numerals` did not read."""
    return f"`{cell[:40]}` is not a finite number." + (COMMA_HINT if re.search(r"\d[,'\s]\d", cell) else "")
