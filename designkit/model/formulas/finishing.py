"""The chosen lines made ready to print: their order, their final names, their values and any caveat."""

import contextlib
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import sympy as sp
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.formatting import notation, text
from designkit.math.arithmetic import balls
from designkit.math.numeric.cancellation import ROUNDOFF, Bounded, bounded
from designkit.model.formulas.glossary import NUMBERED, Lines, in_order, letters, symbols_in
from designkit.model.formulas.short_form import Line, ShortForm
from designkit.model.formulas.worksheet import Worksheet, enclosed
from designkit.model.sampling import closed_form_limits

_LONGEST_CONSTANT = 50  # letters, beyond which only its value is given
_FEWEST_DIGITS = 6


def finished(lines: Lines, formula: Array, sheet: Worksheet) -> ShortForm:
    """Entries that no other line uses stand in the matrix."""
    rewritten = list(lines.values()) != list(formula.flat)
    parameters, glossary = sheet.model.plant.parameters, sheet.glossary
    used = dict.fromkeys(symbol for each in lines.values() for symbol in symbols_in(each))
    own = in_order(used, parameters.definitions)
    named = own | {name: lines[name] for name in _reading_order(lines, sheet) if name in used}
    final = _final_names([name for name in named if name not in own], sheet)
    values = _values(own | lines, sheet)
    listed = [Line(name, None, value) for name, value in _point_values([*used, *own.values()], sheet)]
    for name, each in named.items():
        value = values.get(name) if name in own or name in glossary.kept or each.is_number else None
        bare = each.is_number and (letters(each) > _LONGEST_CONSTANT or text.has_long_number(each))
        listed.append(Line(final.get(name, name), None if bare else each.xreplace(final), value))
    entries = balls.each(lambda name: (name if name in used else lines[name]).xreplace(final), sheet.results)
    leading = frozenset(final.get(each, each) for each in glossary.leading) if rewritten else None
    caveats = [closed_form_limits(sheet.model, formula.flat, used), _rounding_caveat(own | lines, values, sheet)]
    return ShortForm(entries, tuple(listed), leading, " ".join(filter(None, caveats)))


def _reading_order(lines: Lines, sheet: Worksheet) -> list[sp.Symbol]:
    """Constants, then the other quantities, then the gain's entries and whatever is made of them."""
    late = set(sheet.results.flat)
    for name, each in lines.items():
        late |= set() if late.isdisjoint(symbols_in(each)) else {name}
    return sorted(lines, key=lambda name: (name in late, name in late or not lines[name].is_number))


def _point_values(expressions: Sequence[sp.Expr], sheet: Worksheet) -> Iterator[tuple[sp.Symbol, float]]:
    """The operating point's values that are used, given or solved for."""
    plant, used = sheet.model.plant, {symbol for each in expressions for symbol in symbols_in(each)}
    for symbol in plant.point_parameters:
        if symbol in used:
            yield symbol, float(plant.parameters.given[symbol])


def _final_names(names: Sequence[sp.Symbol], sheet: Worksheet) -> dict[sp.Symbol, sp.Symbol]:
    """None looks like a parameter, a signal or another of them, in text or typeset."""
    plant, counts = sheet.model.plant, Counter(each.name for each in names)
    fixed = [each.name for each in sheet.results.flat]
    taken = {notation.name(each) for each in (*plant.parameters, *plant.states, *plant.inputs, *plant.outputs, "e")}
    final = {}
    for name in sorted(names, key=lambda each: each.name.endswith(NUMBERED)):
        stem = name.name.removesuffix(NUMBERED)
        if stem != name.name:
            options = itertools.chain([stem] * (counts[name.name] == 1), (f"{stem}{k}" for k in itertools.count(1)))
        else:
            short = stem.replace("_", "", 1) if stem in fixed else stem
            options = itertools.chain([short], (short + "_" * k for k in itertools.count(1)))
        chosen = next(each for each in options if notation.name(each) not in taken)
        taken.add(notation.name(chosen))
        final[name] = sp.Symbol(chosen)
    return final


def _values(lines: Lines, sheet: Worksheet) -> dict[sp.Symbol, float]:
    """Of the lines that are real, and for which no value is missing."""
    model, known = sheet.model, set(sheet.model.plant.parameters.given)
    known |= set() if model.missing(*model.expressions) else set(model.entry_symbols)
    valued: Lines = {}
    for name, each in lines.items():
        if known.issuperset(symbols_in(each)):
            valued[name] = each
            known.add(name)
    with contextlib.suppress(balls.NotReal, ZeroDivisionError), ctx.workprec(balls.PRECISIONS[1]):
        found = enclosed(valued, model).items()
        return {name: balls.to_float(each.real) for name, each in found if each.is_finite() and each.imag.contains(0)}
    return {}


def _rounding_caveat(lines: Lines, values: dict[sp.Symbol, float], sheet: Worksheet) -> str:
    """The lines are exact, but a reader will put floating-point numbers into them."""
    results = list(sheet.results.flat)
    if not all(name in values for name in results):
        return ""
    with ctx.workprec(balls.PRECISIONS[0]), np.errstate(all="ignore"):
        point = sheet.model.bindings()
        given = {symbol for each in lines.values() for symbol in symbols_in(each)} - set(lines)
        known = {s: Bounded(np.float64(balls.to_float(balls.evaluate(s, point))), ROUNDOFF) for s in given}
        for name, each in lines.items():
            known[name] = (
                Bounded(np.float64(values[name]), ROUNDOFF)
                if each.is_number and name in values
                else bounded(each, known)
            )
    if all(
        abs(known[name].value - values[name]) <= 10**-_FEWEST_DIGITS * abs(values[name])
        for name in results
        if values[name]
    ):
        return ""
    return (
        "At the given values this formula cancels, so that floating point keeps fewer than six of its digits. The "
        "numbers shown were computed otherwise."
    )
