"""Of several ways to write a gain's formula, the shortest that gives the same numbers."""

import contextlib
from collections.abc import Iterator
from functools import partial

import sympy as sp
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.formatting import text
from designkit.math.arithmetic import balls
from designkit.model.formulas.finishing import finished
from designkit.model.formulas.glossary import Lines, in_order, letters
from designkit.model.formulas.short_form import ShortForm
from designkit.model.formulas.shortening import length, polished, shortened
from designkit.model.formulas.worksheet import Draft, Drafts, Worksheet, enclosed, entry_names
from designkit.model.sampling import DesignModel

_LONGEST_LEFT_ALONE = 50  # letters in one entry
_LONGEST_REWRITTEN = 1500
_MOST_TERMS_WRITTEN = 90  # in all drafts together, but for the first
_WORTH_REWRITING = 0.75  # the share of the letters that may remain
_MOST_SHORTENED = 2


def short_form(formula: Array, names: Array, model: DesignModel, drafts: Drafts = lambda _: ()) -> ShortForm:
    """`names` has a symbol for each entry."""
    sheet = Worksheet(model, entry_names(names, model))
    lines = dict(zip(sheet.results.flat, formula.flat, strict=True))
    with contextlib.suppress(NotDerived):
        lines = _shortest(lines, drafts, sheet)
    return ShortForm(formula) if any(map(text.is_long, lines.values())) else finished(lines, formula, sheet)


def _is_clean(entry: sp.Expr) -> bool:
    """Whether it has no long numbers, and no roots of sums."""
    if text.is_long(entry) or text.has_long_number(entry):
        return False
    return not any(each.base.has(sp.Add) and not each.exp.is_Integer for each in entry.atoms(sp.Pow))


def _shortest(plain: Lines, drafts: Drafts, sheet: Worksheet) -> Lines:
    """The given formula stays where it is clean and nothing is much shorter, unless a draft has names that it lacks."""
    results, glossary = list(plain), sheet.glossary
    clean = all(map(_is_clean, plain.values())) and not sheet.closed_forms(plain.values())
    short = clean and max(map(letters, plain.values())) <= _LONGEST_LEFT_ALONE
    if short and not sheet.added:
        return plain
    size = partial(length, results=results)
    chosen = sorted(_sound_drafts(plain, drafts, sheet), key=size)[:_MOST_SHORTENED]
    renamed = bool(chosen) and any(each.has(*sheet.added) for each in chosen[0].values())
    if not (renamed or short):
        chosen += _regrouped(plain, sheet, 2 * size(chosen[0]) if chosen else _LONGEST_REWRITTEN)
    if not (chosen or clean):
        chosen = _with_named_radicals(plain, sheet)
    if not chosen or (short and not renamed):
        return plain
    best = polished(min((shortened(lines, results, glossary) for lines in chosen), key=size), results, glossary)
    worth_it = renamed or not clean or size(best) <= _WORTH_REWRITING * size(plain)
    return best if worth_it and _agree(best, plain, sheet.model) else plain


def _regrouped(plain: Lines, sheet: Worksheet, longest: float) -> list[Lines]:
    """The given formula as one more draft, unless it is too long to stand a chance."""
    if any(map(text.is_long, plain.values())) or sum(map(letters, plain.values())) > longest:
        return []
    entries = map(sheet.glossary.grouped, sheet.prepared(plain.values()))
    return [in_order(plain, dict(zip(plain, entries, strict=True)) | sheet.glossary.definitions)]


def _with_named_radicals(plain: Lines, sheet: Worksheet) -> list[Lines]:
    """For a gain of many entries, which is too long to rewrite: only its nested numeric roots get names."""
    if any(map(text.is_long, plain.values())):
        return []
    powers = {
        part for each in plain.values() for part in each.atoms(sp.Pow) if part.is_number and part.base.has(sp.Add)
    }
    names = {part: sheet.glossary.rational(part) for part in sorted(powers, key=sp.default_sort_key)}
    lines = {name: each.xreplace(names) for name, each in plain.items()}
    return [in_order(plain, lines | sheet.glossary.definitions)] if names else []


def _sound_drafts(plain: Lines, drafts: Drafts, sheet: Worksheet) -> Iterator[Lines]:
    """Writing one out takes longer than deriving it, so those with the fewest terms go first."""

    def terms(draft: Draft) -> int:
        return sum(each.terms for each in draft.values())

    glossary, spent = sheet.glossary, 0
    for draft in sorted(drafts(sheet), key=terms):
        if spent and spent + terms(draft) > _MOST_TERMS_WRITTEN:
            return
        entries = map(glossary.with_known_divisors, glossary.written(list(draft.values())))
        written = dict.fromkeys(plain, sp.S.Zero) | dict(zip(draft, entries, strict=True))
        lines = in_order(plain, written | glossary.definitions)
        if _agree(lines, plain, sheet.model):
            spent += terms(draft)
            yield lines


def _agree(lines: Lines, plain: Lines, model: DesignModel) -> bool:
    """Names hide the relations between them, so a draft may divide by what is really zero."""
    with contextlib.suppress(balls.NotReal, ZeroDivisionError), ctx.workprec(balls.PRECISIONS[1]):
        found, wanted = enclosed(lines, model), enclosed(plain, model)
        return all(
            found[name].overlaps(each) and found[name].rad() < 1e-30 * (1 + abs(each)) for name, each in wanted.items()
        )
    return False
