"""A gain's formula as it is printed: named quantities, and then the entries in terms of them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.formatting import notation, text
from designkit.model.formulas.glossary import symbols_in


class Line(NamedTuple):
    """A name with its formula, its value, or both."""

    name: sp.Symbol
    formula: sp.Expr | None
    value: float | None


@dataclass(frozen=True)
class ShortForm:
    """`lines` define the names in `entries`, each after those that it uses. A line may itself be one of the entries.

    Sums are written by falling powers of the `leading` symbols. The `caveat` says where the lines do not serve.
    """

    entries: Array
    lines: tuple[Line, ...] = ()
    leading: frozenset[sp.Symbol] | None = None
    caveat: str = ""

    @property
    def own_names(self) -> set[sp.Symbol]:
        return {line.name for line in self.lines}

    @property
    def symbol_names(self) -> set[str]:
        """Of every symbol that is used."""
        formulas = [*self.entries.flat, *(line.formula for line in self.lines if line.formula is not None)]
        return {symbol.name for each in formulas for symbol in symbols_in(each)}

    def as_text(self, formula: sp.Expr) -> str:
        return text.formula(text.with_decimals(formula), self.leading)

    def as_latex(self, formula: sp.Expr) -> str:
        return notation.latex(formula if text.is_long(formula) else text.with_decimals(formula), self.leading)

    def equation(self, line: Line) -> str:
        sides = [] if line.formula is None else [self.as_latex(line.formula)]
        if line.value is not None:
            sides.append(notation.latex(line.value) if sides else notation.in_full(np.array([line.value]))[0])
        return " = ".join(dict.fromkeys([notation.latex(line.name), *sides]))
