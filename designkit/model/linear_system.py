"""The matrices of a linear system, in any arithmetic."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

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

    def with_states(self, drive: Array, reading: Array, own: Array) -> "LinearSystem":
        """The system of expressions with more states w, where w' = own w, x' gains drive w, and y gains reading w."""

        def padded(matrix: Array) -> Array:
            return np.vstack([matrix, np.full((len(own), matrix.shape[1]), sp.S.Zero)])

        A = np.hstack([padded(self.A), np.vstack([drive, own])])
        return LinearSystem(A, padded(self.B), np.hstack([self.C, reading]), self.D, padded(self.G))

    def entries(self) -> Iterator[Any]:
        return itertools.chain.from_iterable(matrix.flat for matrix in self)
