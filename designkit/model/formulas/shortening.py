"""Which names earn their line: the others are written out, and a part that repeats gets one."""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence

import sympy as sp

from designkit.model.formulas.glossary import NUMBERED, Glossary, Lines, in_order, letters, symbols_in

_PER_NAME = 8  # letters: the equals sign, and the effort of looking a name up
_SHORT_LINE = 64
_MOST_NEW_NAMES = 12
_LONGEST_SEARCHED = 3000  # letters in all


def length(lines: Lines, results: Collection[sp.Symbol]) -> float:
    """The letters to be read, of which those at the end of a long line count for more."""
    used = {symbol for each in lines.values() for symbol in symbols_in(each)}
    names = sum(letters(symbol) + (3 if symbol in results else _PER_NAME) for symbol in lines if symbol in used)
    return names + sum(size + max(0, size - _SHORT_LINE) / 2 for size in map(letters, lines.values()))


def shortened(lines: Lines, results: Sequence[sp.Symbol], glossary: Glossary) -> Lines:
    """The same `results`, in lines that are each after those that they use."""
    if length(lines, results) > _LONGEST_SEARCHED:
        return lines
    lines = before = _without_idle_names(lines, results, glossary)
    for _ in range(_MOST_NEW_NAMES):
        options = (_with_name(lines, results, part) for part in _repeated(lines)[:2])
        best = min(options, key=lambda each: length(each, results), default=lines)
        if length(best, results) >= length(lines, results):
            break
        lines = best
    return lines if lines is before else _without_idle_names(lines, results, glossary)


def polished(lines: Lines, results: Sequence[sp.Symbol], glossary: Glossary) -> Lines:
    """No name stands for a negative, what was written out is grouped again, and long numbers get names."""
    for symbol in [name for name in lines if name not in results and name not in glossary.kept]:
        if not lines[symbol].is_number and all(term.as_coeff_Mul()[0] < 0 for term in sp.Add.make_args(lines[symbol])):
            opposite = sp.Dummy(f"q{NUMBERED}")
            lines = {name: each.xreplace({symbol: -opposite}) for name, each in lines.items()}
            lines = in_order(results, lines | {opposite: -lines[symbol]})
    anew: Lines = {}
    trivial: Lines = {}
    for name, each in lines.items():
        each = each.xreplace(trivial)
        regrouped = glossary.grouped(each) if letters(each) <= 2 * _SHORT_LINE else each
        best = _with_fewer_minuses(min(each, regrouped, key=letters))
        anew[name] = best if best.is_number else glossary.without_long_numbers(best)
        trivial |= {name: best} if letters(best) <= 2 and name not in glossary.kept else {}
    return in_order(results, glossary.definitions | anew)


def _with_fewer_minuses(expression: sp.Expr) -> sp.Expr:
    """-a/(e - 1) as a/(1 - e), and (-k - q) x as -(k + q) x."""
    if not expression.has(sp.Add) or not (expression.is_Add or expression.is_Mul):
        return expression
    if expression.is_Add:
        return sp.Add(*map(_with_fewer_minuses, expression.args))
    number, rest = expression.as_coeff_Mul()
    factors = []
    for base, power in (each.args if each.is_Pow else (each, sp.S.One) for each in sp.Mul.make_args(rest)):
        if base.is_Add and power.is_Integer:
            base = _with_fewer_minuses(base)
            balance = sum(1 if term.as_coeff_Mul()[0] > 0 else -1 for term in base.args)
            if balance < 0 or (balance == 0 and number < 0 and power.is_odd):
                base, number = -base, number * (-1) ** power
        factors.append(base**power)
    return sp.Mul(number, *factors)


def _without_idle_names(lines: Lines, results: Sequence[sp.Symbol], glossary: Glossary) -> Lines:
    for symbol in sorted(lines, key=lambda each: letters(lines[each])):
        if symbol in lines and symbol not in glossary.kept:
            change = {symbol: lines[symbol]}
            trial = {
                name: each.xreplace(change) if symbol in symbols_in(each) else each for name, each in lines.items()
            }
            lines = min(in_order(results, trial), lines, key=lambda each: length(each, results))
    return lines


def _repeated(lines: Lines) -> list[sp.Expr]:
    """Parts that occur more than once, whole or within a longer sum or product; those that save most first."""
    counts = Counter(part for each in lines.values() if not each.is_number for part in _parts(each))
    pieces = {part: frozenset(part.args) for part in counts if part.is_Add or part.is_Mul}
    savings = {}
    for part, count in counts.items():
        if part in pieces:
            count = sum(counts[whole] for whole in pieces if whole.func is part.func and pieces[part] <= pieces[whole])
            count += counts.get(-part, 0) if part.is_Add else 0
        if count > 1:
            savings[part] = (count - 1) * letters(part) - 2 * count
    return sorted((part for part in savings if savings[part] > 3), key=lambda part: -savings[part])


def _parts(expression: sp.Expr) -> Iterator[sp.Expr]:
    """Each without its numeric factor."""
    bare = expression.as_coeff_Mul()[1]
    if bare.args and not (bare.is_Pow and bare.exp.is_Integer and (bare.exp < 0 or bare.base.is_Symbol)):
        yield bare
    for each in bare.args:
        yield from _parts(each)


def _with_name(lines: Lines, results: Sequence[sp.Symbol], part: sp.Expr) -> Lines:
    symbol = next((name for name, each in lines.items() if each == part), None) or sp.Dummy(f"q{NUMBERED}")
    changed = {name: each if each.is_number else _replaced(each, part, symbol) for name, each in lines.items()}
    return in_order(results, changed | {symbol: part})


def _replaced(expression: sp.Expr, part: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    if expression == part:
        return symbol
    if not expression.args or not set(symbols_in(part)) <= set(symbols_in(expression)):
        return expression
    parts = list(expression.args)
    if expression.func is part.func and (part.is_Add or part.is_Mul):
        for sign in (1, -1) if part.is_Add else (1,):
            if (taken := set((sign * part).args)) <= set(parts):
                parts = [sign * symbol, *(each for each in parts if each not in taken)]
    return expression.func(*(_replaced(each, part, symbol) for each in parts))
