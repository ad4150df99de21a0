"""The wanted poles and their polynomial, as steps of a derivation."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import sympy as sp

from designkit.core.aliases import Array
from designkit.core.findings import Step, equation, step
from designkit.core.formatting import notation, text
from designkit.core.formatting.notation import latex
from designkit.design import poles
from designkit.design.forms import Form
from designkit.design.outcome import Target
from designkit.design.pole_patterns import Roots
from designkit.math.arithmetic import polynomials
from designkit.model.formulas.constants import are_unwieldy, with_rounded_constants

Show = Callable[[Array], Array]
_MOST_POLES_LISTED = 24


class Stage(NamedTuple):
    """A step that is written once in symbols and once in numbers. Its `rules` are in letters, and the same in both.

    One that `repeats` earlier formulas shows only its numbers, where it has any.
    """

    title: str
    text: str
    lines: Sequence[str]
    rules: Sequence[str] = ()
    repeats: bool = False


def after_wanted_poles(form: Form, target: Target | None, working: Callable[[], list[Step]]) -> list[Step]:
    """A method's working, which opens with the wanted poles where there are any."""
    return [_wanted_poles(form, target), *working()] if target and target.groups else working()


def _wanted_poles(form: Form, target: Target) -> Step:
    """The poles as they were asked for, and where that is in s for a discrete design, in z too."""
    model = form.model
    mapped = model.discrete and target.in_s is not None
    asked = [group.roots for group in target.groups] if target.in_s is None else target.in_s
    variable = "s" if mapped else model.variable
    sentence = f"These are to be the eigenvalues of the {form.subject} matrix. " + (
        "The nearer a pole lies to z = 0, the faster its mode dies away."
        if variable == "z"
        else "The further left a pole lies, the faster its mode dies away."
    )
    period = "T" if form.every == 1 else rf"\cdot {form.every} T"
    rules = [f"z = e^{{s {period}}}"] if mapped else []
    sentence += " They are given in s, and sampling maps each to z." if mapped else ""
    roots = [root for group in asked for root in group]
    if len(roots) > _MOST_POLES_LISTED:
        return step("The wanted poles", f"{sentence} There are {len(roots)} of them.", rules)
    symbols, numbers = [], []
    if any(root.free_symbols for root in roots):
        rounded = are_unwieldy(roots)
        symbols = _listed(variable, asked, [_in_symbols(group, rounded) for group in asked])
        sentence += " The working shows their constants to six digits; the gain uses the exact ones." if rounded else ""
    if not form.plant.parameters.missing([*roots, *poles.expressions(target.groups)]):
        in_own_plane = [poles.Group(group, ()) for group in asked]
        numbers = _listed(variable, asked, [_in_numbers(group, form) for group in in_own_plane])
        numbers += _listed("z", asked, [_in_numbers(group, form) for group in target.groups]) if mapped else []
    elif not symbols:
        symbols = _listed(variable, asked, [_in_symbols(group, are_unwieldy(roots)) for group in asked])
    return step("The wanted poles", sentence, symbols, numbers, rules)


def _listed(variable: str, groups: Sequence[Roots], written: Iterable[str]) -> list[str]:
    """A line for each real pole or pair, such as s₁,₂ = -1 ± 2j. Poles that repeat share one."""
    indices: dict[str, list[str]] = {}
    count = 0
    for group, value in zip(groups, written, strict=True):
        indices.setdefault(value, []).extend(str(count + k + 1) for k in range(len(group)))
        count += len(group)
    return [f"{variable}_{{{','.join(numbers)}}} = {value}" for value, numbers in indices.items()]


def _in_symbols(roots: Roots, rounded: bool) -> str:
    tidy = with_rounded_constants if rounded else text.with_decimals
    if len(roots) == 1:
        return latex(tidy(roots[0]))
    centre = tidy(sp.expand((roots[0] + roots[1]) / 2))
    frequency = tidy(sp.expand((roots[0] - roots[1]) / (2 * sp.I)))
    if frequency.has(sp.I):  # two real poles that were given together, as by a damping above 1
        return rf"{latex(centre)} \pm {latex(tidy(sp.expand((roots[0] - roots[1]) / 2)))}"
    return _pair(centre, -frequency if frequency.could_extract_minus_sign() else frequency)


def _in_numbers(group: poles.Group, form: Form) -> str:
    values = poles.to_complex([group], form.model.point)
    if len(values) == 2 and values[0].imag:
        return _pair(values[0].real, abs(values[0].imag))
    return r",\; ".join(dict.fromkeys(latex(value.real) for value in values))


def _pair(centre: sp.Expr | float, frequency: sp.Expr | float) -> str:
    imaginary = notation.combination([(frequency, "j")])
    return rf"\pm {imaginary}" if centre == 0 else rf"{latex(centre)} \pm {imaginary}"


def wanted_polynomial(form: Form, factors: Sequence[Array], show: Show) -> Stage:
    sentence = "Each real pole gives a linear factor, and each complex pair a quadratic."
    return Stage("The wanted polynomial", sentence, [polynomial_line("p", factors, form.model.variable, show)])


def polynomial_line(name: str, factors: Sequence[Array], variable: str, show: Show) -> str:
    """A polynomial as a product, and multiplied out."""
    written = Counter(notation.polynomial(list(show(factor)), variable) for factor in factors)
    powers = [rf"\left({factor}\right)" + (f"^{{{count}}}" if count > 1 else "") for factor, count in written.items()]
    whole = notation.polynomial(list(show(polynomials.product(factors))), variable)
    return equation(f"{name}({variable})", *(["".join(powers)] if len(factors) > 1 else []), whole)
