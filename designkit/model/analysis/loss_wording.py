"""A condition for losing observability as a reader can use it: in the user's own names, or by its numeric roots."""

import contextlib
import functools
from collections.abc import Sequence

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import InputError, NotDerived
from designkit.core.exact import check_expansion, rebuild
from designkit.core.formatting import text
from designkit.core.parameters import Parameter, Parameters
from designkit.math.arithmetic.field import Field
from designkit.math.numeric.cancellation import ROUNDOFF, Bounded, bounded
from designkit.math.symbolic.loss_conditions import loss_conditions
from designkit.model.formulas.glossary import letters
from designkit.model.formulas.named_plant import named_plant
from designkit.model.plant_data import PlantData

_LONGEST_READABLE = 160  # letters
_MOST_ROOTS = 4
_BUDGET = 200  # terms


def readable(condition: sp.Expr, plant: PlantData) -> tuple[sp.Expr | None, list[Parameter]]:
    """An expression that vanishes where this one does, with the names that it adds; None where it is too long."""
    if condition.args and not text.is_long(condition) and (named := named_plant(plant)) is not plant:
        for each in _named_conditions(named):
            used = each.free_symbols | named.parameters.expanded(each).free_symbols
            added = [p for name, p in named.parameters.items() if name not in plant.parameters and p.symbol in used]
            if added and letters(each) <= _LONGEST_READABLE and _is_multiple(each, condition, named):
                return each, added
    if text.is_long(condition) or letters(shown := text.rounded(condition)) > _LONGEST_READABLE:
        return None, []
    return shown, []


def in_words(conditions: Sequence[sp.Expr], plant: PlantData) -> str:
    """a = 0 and b = 0, with what any new names stand for."""
    clauses, names = [], dict[str, Parameter]()
    for condition in conditions:
        shown, added = readable(condition, plant)
        names |= {each.symbol.name: each for each in added}
        long = f"a long expression in {text.named(plant.parameters.used_in([condition]))} is 0"
        clauses.append(long if shown is None else f"{text.formula(text.with_decimals(shown))} = 0")
    defined = [name for name, each in names.items() if each.definition is not None]
    meanings = [f"{name} = {float(each.stand_in(0)):.8g}" for name, each in names.items() if name not in defined]
    meanings += [f"{text.named(defined)} at the operating point"] if defined else []
    return text.listed(clauses) + (f" (with {text.listed(meanings)})" if meanings else "")


@functools.lru_cache(maxsize=4)
def _named_conditions(named: PlantData) -> list[sp.Expr]:
    with contextlib.suppress(NotDerived):
        field = Field(named.pair_entries, named.parameters, _BUDGET)
        cases = loss_conditions(field.array(named.system.A), field.array(named.system.C), field)
        return list(dict.fromkeys(each for case in cases for each in case))
    return []


def _is_multiple(candidate: sp.Expr, condition: sp.Expr, named: PlantData) -> bool:
    """Whether the two differ only by a number, once the names are written out."""
    with contextlib.suppress(InputError):
        written = rebuild(
            named.parameters.expanded(candidate),
            {each: named.parameters.given[each] for each in named.origin.named_point},
        )
        first, second = (sp.expand(check_expansion(each)).as_coefficients_dict() for each in (written, condition))
        return set(first) == set(second) and len({first[term] / second[term] for term in first}) == 1
    return False


def roots_in_words(condition: sp.Expr, parameters: Parameters) -> str:
    """For each parameter in which the condition is no polynomial, where a search finds it met by that one alone."""
    inner = {symbol for each in condition.atoms(sp.Function) for symbol in each.free_symbols}
    inner |= {s for each in condition.atoms(sp.Pow) if not each.exp.is_Integer for s in each.free_symbols}
    searched = [parameters[name] for name in parameters.used_in(inner)]
    found = [_roots_of_one(each, _roots(condition, each, parameters)) for each in searched[:_MOST_ROOTS]]
    if not any(found):
        names = text.named((each.symbol.name for each in searched[:_MOST_ROOTS]), "or")
        return f" A numerical search found no value of {names} that reaches it alone." if searched else ""
    return f" A numerical search finds it at {text.listed(filter(None, found), 'or')}."


def _roots_of_one(parameter: Parameter, roots: list[float]) -> str:
    if not roots:
        return ""
    nearest = sorted(sorted(roots, key=lambda root: abs(root - float(parameter.stand_in(0))))[:_MOST_ROOTS])
    words = f"{parameter.symbol.name} = {', '.join(f'{root:.6g}' for root in nearest)}"
    words += ", …" if len(roots) > _MOST_ROOTS else ""
    if parameter.range is None:
        return words
    low, high = map(float, parameter.range)
    return f"{words} ({'reached within' if any(low <= root <= high for root in roots) else 'outside'} its range)"


def _roots(condition: sp.Expr, parameter: Parameter, parameters: Parameters) -> list[float]:
    """Changes of sign on a grid, narrowed by halving. A root at which the sign does not change is missed."""
    given = {symbol: Bounded(np.float64(float(value)), ROUNDOFF) for symbol, value in parameters.given.items()}

    def at(points: Array) -> Array:
        with np.errstate(all="ignore"):
            values = bounded(condition, given | {parameter.symbol: Bounded(points, ROUNDOFF)}).value
        return np.where(np.imag(values) == 0, np.real(values), np.nan)

    grid = _grid(parameter)
    grid = grid[at(grid) != 0]  # a root on the grid shows between its neighbours, and an underflow is no root
    signs = np.sign(at(grid))
    starts = np.flatnonzero(signs[:-1] * signs[1:] < 0)
    low, high = grid[starts], grid[starts + 1]
    before = np.maximum(np.abs(at(low)), np.abs(at(high)))
    for _ in range(50 if len(starts) else 0):
        middle = (low + high) / 2
        same = np.sign(at(middle)) == signs[starts]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    crossing = np.maximum(np.abs(at(low)), np.abs(at(high))) <= 1e-6 * before  # and not a pole or a jump
    return [float(root) for root in np.where(low * high <= 0, 0, low)[crossing]]


def _grid(parameter: Parameter) -> Array:
    """Admissible values: dense about the given one and over any range, and thinner over twelve decades."""
    size = abs(float(parameter.stand_in(0))) or 1.0
    sizes = size * np.concatenate([np.geomspace(1e-6, 1e6, 1200), np.linspace(0.001, 10, 2000)])
    ranged = np.linspace(float(parameter.range[0]), float(parameter.range[1]), 2000) if parameter.range else np.empty(0)
    sides = {"real": (-1, 1), "negative": (-1,), "nonpositive": (-1,)}.get(parameter.sign, (1,))
    return np.unique(np.concatenate([ranged, *(side * sizes for side in sides)]))
