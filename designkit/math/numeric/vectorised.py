"""A matrix of expressions as a NumPy function of its symbols, in plain floating point."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.piecewise import Piecewise

Values = dict[sp.Symbol, Array]


class Vectorised:
    """A function from arrays that broadcast, one for each symbol, to an array of that shape of matrices."""

    def __init__(self, matrix: Array, symbols: Sequence[sp.Symbol]) -> None:
        self._matrix, self._symbols = matrix, symbols
        # Only dummies reach the generated source, so no name that a user chose is ever compiled.
        dummies = {symbol: sp.Dummy(f"x{index:09}") for index, symbol in enumerate(symbols)}
        # An entry that recurs is computed once, and a rational one not at all.
        distinct = list(dict.fromkeys(entry for entry in matrix.flat if not _is_plain(entry)))
        constants = list(dict.fromkeys(filter(_is_plain, matrix.flat)))
        places = {entry: index for index, entry in enumerate([*distinct, *constants])}
        self._places = np.array([places[entry] for entry in matrix.flat], dtype=int)
        self._constants = np.array([entry.p / entry.q for entry in constants], dtype=float)
        entries = [entry.xreplace(dummies) for entry in distinct]
        own = {type(part).__name__: part.on_arrays for entry in entries for part in entry.atoms(Piecewise)}
        modules = [{"sqrt": np.emath.sqrt, **own}, "numpy"]
        self._compiled = sp.lambdify(list(dummies.values()), entries, modules, cse=True, docstring_limit=0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Vectorised, (self._matrix, self._symbols)

    def __call__(self, values: Values) -> Array:
        shape = np.broadcast_shapes(*{value.shape for value in values.values()})
        with np.errstate(all="ignore"):
            results = self._compiled(*(values[symbol] for symbol in self._symbols))
        stacked = np.empty((len(results) + len(self._constants), *shape))
        for index, entry in enumerate(results):
            stacked[index] = _real(entry) if np.iscomplexobj(entry) else entry
        stacked.T[..., len(results) :] = self._constants
        return (
            stacked[self._places]
            .reshape(len(self._places), math.prod(shape))
            .T.copy()
            .reshape(*shape, *self._matrix.shape)
        )


def _is_plain(entry: sp.Expr) -> bool:
    return entry.is_Rational and abs(entry.p) < entry.q * 10**300


def _real(value: Any) -> Any:
    return np.where(np.abs(value.imag) <= 1e-9 * np.abs(value.real), value.real, np.nan)
