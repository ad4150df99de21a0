"""How wide a table has to be, in characters, and how a wider one is split."""

from designkit.core.findings import Table

PAGE = 96
LONGEST_WORD = 24  # a longer one may break anywhere
_PHONE = 41
_LONGEST_UNBROKEN_CELL = 20
_GAP = 2


def is_short(cell: str) -> bool:
    """Whether the cell keeps to one line, as a number with its unit or its interval should."""
    return _length(cell) <= _LONGEST_UNBROKEN_CELL


def full_widths(table: Table) -> list[int]:
    """Of each column, if no cell takes a second line."""
    return [max(map(_length, column)) + _GAP for column in zip(table.headings, *table.rows, strict=True)]


def least_widths(table: Table) -> list[int]:
    """Of each column, if headings and long cells break between their words."""
    widths = []
    for heading, *cells in zip(table.headings, *table.rows, strict=True):
        unbroken = [_length(cell) if is_short(cell) else _LONGEST_UNBROKEN_CELL for cell in cells]
        words = [min(_length(word), LONGEST_WORD) for word in " ".join([heading, *cells]).split()]
        widths.append(max([0, *unbroken, *words]) + _GAP)
    return widths


def fits_a_phone(table: Table) -> bool:
    return sum(least_widths(table)) <= _PHONE


def for_a_page(table: Table) -> list[Table]:
    """The table, or else blocks of its columns."""
    return split(table, least_widths(table), PAGE)


def in_blocks(table: Table, width: int = PAGE) -> list[Table]:
    """Blocks of columns in which no cell needs a second line."""
    return split(table, full_widths(table), width)


def split(table: Table, sizes: list[int], width: int) -> list[Table]:
    """Side by side, the blocks are the table. Each repeats the first column."""
    blocks = [[0]]
    for column in range(1, len(sizes)):
        if len(blocks[-1]) > 1 and sum(sizes[index] for index in blocks[-1]) + sizes[column] > width:
            blocks.append([0])
        blocks[-1].append(column)
    return [
        Table(tuple(table.headings[k] for k in block), [tuple(row[k] for k in block) for row in table.rows])
        for block in blocks
    ]


def _length(cell: str) -> int:
    return len(cell.replace("`", ""))
