"""What the reader of a format offers: titled columns, whose cells are text or typed values."""

from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from designkit.core.aliases import Array
from designkit.io.logs.clocks import Cells, Clock


class Block(NamedTuple):
    """The cells of the columns that were asked for, and the number of each one's line."""

    lines: Array
    columns: list[Cells]


class Table:
    """A log before its cells are understood. A title is empty where the column has none."""

    place = "line"
    delimiter = ","

    def __init__(self, titles: list[str]) -> None:
        self.titles = titles
        self.units: dict[int, str] = {}  # by column, where they stand apart from the titles
        self.sequence: tuple[Decimal, Decimal] | None = None  # the start and step, if the first column counts samples
        self.warnings: list[str] = []

    def choose(self, columns: Sequence[int]) -> None:
        """Learn which columns hold the signals, before any cell is asked for."""

    def first_cells(self, column: int) -> list[str]:
        """Those of the first rows, as text."""
        raise NotImplementedError

    def blocks(self, columns: Sequence[int], clock: Clock | None) -> Iterator[Block]:
        """The rows before a fault are handed out before it is raised."""
        raise NotImplementedError
