"""Linear equations solved as by hand: the simplest first, and each later unknown in terms of the earlier ones."""

import itertools
from collections.abc import Callable, Collection, Sequence

import numpy as np

from designkit.core.aliases import Array
from designkit.math.arithmetic import linear
from designkit.math.arithmetic.field import Ratio


def solve_in_turn(
    matrix: Array,
    right: Array,
    unknowns: Sequence[Ratio],
    never_zero: Callable[[Ratio], bool],
    abridged: Callable[[int, Ratio], Ratio],
) -> dict[int, Ratio]:
    """Each unknown by its index. It divides only by factors of the determinant, and by what is `never_zero`.

    `abridged` may put a name in place of a right side, by its row, where several equations are solved together.
    Raises ZeroDivisionError for a singular matrix.
    """
    support = [{j for j, entry in enumerate(row) if not linear.is_zero(entry)} for row in matrix]
    solved: dict[int, Ratio] = {}

    def less(row: int, side: Ratio, columns: Collection[int]) -> Ratio:
        return side - sum(unknowns[j] * matrix[row, j] for j in columns)

    while len(solved) < len(matrix):
        rows, columns = _smallest_block([each - set(solved) for each in support])
        sides = {row: less(row, right[row], solved) for row in rows}
        sides = {row: abridged(row, side) for row, side in sides.items()} if len(rows) > 1 else sides
        together = linear.solve(matrix[np.ix_(rows, columns)], np.array([[*sides.values()]], dtype=object).T)[:, 0]
        while waiting := set(columns) - set(solved):
            options = [(j, each) for j, each in zip(columns, together, strict=True) if j in waiting]
            for row in rows if len(rows) > 1 else ():
                if len(left := support[row] & waiting) == 1 and never_zero(matrix[row, j := min(left)]):
                    options.append((j, less(row, sides[row], set(columns) - waiting) / matrix[row, j]))
            solved.update([min(options, key=lambda option: option[1].terms)])
    return solved


def _smallest_block(support: list[set[int]]) -> tuple[list[int], list[int]]:
    """The fewest equations that hold no more unknowns than their own number, and those unknowns."""
    live = [row for row, columns in enumerate(support) if columns]
    for size in range(1, len(live) + 1):
        for rows in itertools.combinations(live, size):
            if len(columns := set().union(*(support[row] for row in rows))) == size:
                return list(rows), sorted(columns)
    raise ZeroDivisionError("singular matrix")
