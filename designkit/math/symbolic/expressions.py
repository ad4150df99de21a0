"""Expressions as graphs, in which a shared part is visited once: their parts, substitution and the Jacobian."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import sympy as sp

from designkit.core import exact
from designkit.core.aliases import Array
from designkit.core.piecewise import Choice, Piecewise, Sign, is_positive_number
from designkit.core.walk import walk


def parts_of(expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
    """Every distinct subexpression, each after its own parts."""
    found: dict[sp.Expr, None] = {}

    def visit(part: sp.Expr) -> None:
        if part not in found:
            for argument in part.args:
                visit(argument)
            found[part] = None

    for expression in expressions:
        visit(expression)
    return list(found)


def symbols_in(expressions: Iterable[sp.Expr]) -> set[sp.Symbol]:
    return {part for part in parts_of(expressions) if part.is_Symbol}


def written_size(expressions: Iterable[sp.Expr]) -> int:
    """The number of their parts, in which a shared one counts each time that it is used."""
    known: dict[sp.Expr, int] = {}
    return sum(walk(expression, lambda _, sizes: 1 + sum(sizes), known) for expression in expressions)


def substituted(expressions: Iterable[sp.Expr], replacements: Mapping[sp.Expr, sp.Expr]) -> tuple[sp.Expr, ...]:
    """The expressions with some parts replaced. Raises InputError where that leaves one undefined."""
    known = dict(replacements)
    return tuple(walk(expression, _rebuilt, known, is_positive_number) for expression in expressions)


def _rebuilt(part: sp.Expr, arguments: list[sp.Expr]) -> sp.Expr:
    if all(new is old for new, old in zip(arguments, part.args, strict=True)):
        return part
    if part.is_Add or part.is_Mul or (part.is_Pow and part.exp.is_Integer and arguments[0].is_Add):
        return part.func(*arguments)
    if isinstance(part, Piecewise):
        return exact.piecewise(part.func, arguments)
    return exact.power(*arguments) if part.is_Pow else exact.call(part.func, arguments[0])


def jacobian(expressions: Iterable[sp.Expr], symbols: Sequence[sp.Symbol], *, through_corners: bool = False) -> Array:
    """The partial derivatives, with a row for each expression and a column for each symbol.

    The slope of |x| is undefined at its corner, as a linearisation needs. With `through_corners` it is sign(x).
    """
    rows = list(expressions)
    if not through_corners:
        rows = [row.replace(sp.Abs, lambda inner: sp.sqrt(inner**2)) for row in rows]
    known: dict[sp.Expr, dict[int, sp.Expr]] = {symbol: {column: sp.S.One} for column, symbol in enumerate(symbols)}
    matrix = np.full((len(rows), len(symbols)), sp.S.Zero, dtype=object)
    for row, expression in enumerate(rows):
        for column, slope in walk(expression, _gradient, known).items():
            matrix[row, column] = slope
    return matrix


def _gradient(part: sp.Expr, gradients: list[dict[int, sp.Expr]]) -> dict[int, sp.Expr]:
    """The slopes that are not zero, by column, from those of the part's arguments."""
    columns = sorted({column for gradient in gradients for column in gradient})
    slopes = {column: _slope(part, [gradient.get(column, sp.S.Zero) for gradient in gradients]) for column in columns}
    return {column: slope for column, slope in slopes.items() if slope != 0}


def _slope(part: sp.Expr, slopes: list[sp.Expr]) -> sp.Expr:
    """The chain rule."""
    moving = [(k, slope) for k, slope in enumerate(slopes) if slope != 0]
    if part.is_Add:
        return sp.Add(*slopes)
    if part.is_Mul:
        return sp.Add(*(sp.Mul(*part.args[:k], slope, *part.args[k + 1 :]) for k, slope in moving))
    if part.is_Pow:
        through_exponent = slopes[1] * sp.log(part.base) if slopes[1] != 0 else sp.S.Zero
        return part * (through_exponent + slopes[0] * part.exp / part.base)
    if isinstance(part, Choice):
        return Choice(part.args[0], *slopes[1:])
    if part.func is sp.Abs:
        return Sign(part.args[0]) * slopes[0]
    return sp.Add(*(part.fdiff(k + 1) * slope for k, slope in moving))
