"""What the drafts of one gain's formula are written with."""

from collections.abc import Callable, Iterable

import sympy as sp
from flint import acb

from designkit.core.aliases import Array
from designkit.core.formatting import notation
from designkit.math.arithmetic import balls
from designkit.math.arithmetic.field import Ratio
from designkit.model.formulas.glossary import Glossary, Lines, letters
from designkit.model.formulas.named_plant import named_model
from designkit.model.sampling import DesignModel

_LONGEST_CONDITION = 60


class Worksheet:
    """What every way of writing one gain shares.

    `results` has a name for each entry. `added` holds the symbols that the named plant has beside the parameters.
    """

    def __init__(self, model: DesignModel, names: Array) -> None:
        self.model = named_model(model)
        self.results = balls.each(lambda each: sp.Dummy(each.name), names)
        self.glossary = Glossary(self.model.plant.parameters)
        self.added = [
            each.symbol for name, each in self.model.plant.parameters.items() if name not in model.plant.parameters
        ]

    def closed_forms(self, expressions: Iterable[sp.Expr]) -> Lines:
        """Of the entries of exp(AT) that are used, where that says more than their value and is simple."""
        closed = self.model.closed_forms(expressions)
        if any(letters(condition) > _LONGEST_CONDITION for each in closed.values() for condition in each.conditions):
            return {}
        return {symbol: each.formula for symbol, each in closed.items() if each.formula.free_symbols}

    def prepared(self, expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
        """As rational functions of names, with exp(AT) in closed form."""
        expressions = list(expressions)
        written = self.closed_forms(expressions)
        return self.glossary.all_rational(each.xreplace(written) for each in expressions)


Draft = dict[sp.Symbol, Ratio]
"""Another way to write the gain, in one field: the results that are not zero, and any names that the glossary lacks."""
Drafts = Callable[[Worksheet], Iterable[Draft]]


def entry_names(names: Array, model: DesignModel) -> Array:
    """The gain's entries take another letter where they would look like parameters, as L_1 beside an inductance L1."""
    taken = {notation.name(name) for name in model.plant.parameters}
    for letter in ("", "l", "g", "h"):
        renamed = balls.each(lambda each: sp.Symbol(letter + each.name[1:].rstrip("_")) if letter else each, names)  # noqa: B023
        if not any(notation.name(each.name) in taken for each in renamed.flat):
            return renamed
    return names


def enclosed(lines: Lines, model: DesignModel) -> dict[sp.Symbol, acb]:
    known = dict(model.bindings())
    for name, each in lines.items():
        known[name] = balls.evaluate_complex(each, known)
    return {name: acb(known[name]) for name in lines}
