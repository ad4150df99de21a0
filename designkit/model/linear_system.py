"""The matrices of a linear system, in any arithmetic."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from designkit.core.aliases import Array


class LinearSystem(NamedTuple):
    """x' = A x + B u + G d and y = C x + D u. An absent B, D or G has no columns."""

    A: Array
    B: Array
    C: Array
    D: Array
    G: Array

    def map(self, convert: Callable[[Array], Array]) -> "LinearSystem":
        return LinearSystem(*map(convert, self))

    def entries(self) -> Iterator[Any]:
        return itertools.chain.from_iterable(matrix.flat for matrix in self)
