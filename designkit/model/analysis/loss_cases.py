"""Each case in which observability is lost: what is lost there, and how near the given values lie."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import sympy as sp

from designkit.core.errors import InputError, NotDerived
from designkit.core.formatting import text
from designkit.core.parameters import Parameters
from designkit.math.arithmetic import balls
from designkit.math.arithmetic.field import Field
from designkit.math.numeric.nearest import nearest_alone, nearest_together
from designkit.math.symbolic.inequalities import sign_part
from designkit.math.symbolic.loss_conditions import further_losses, lies_within
from designkit.model.analysis import loss_wording
from designkit.model.modes import Mode, UnobservableSubspace, describe, stability_clause, unobservable_subspace
from designkit.model.plant_data import PlantData

_MOST_CHOICES = 4
_LONGEST_SOLVED = 200  # operations in one condition
Branch = dict[sp.Symbol, sp.Expr]


@dataclass(frozen=True)
class LossCase:
    """One way to lose observability.

    Attributes
    ----------
    conditions : tuple of SymPy expressions
        Observability is lost where all of them vanish.
    modes : tuple of Mode
        What is hidden at a typical point of the case; more may be where cases meet. Empty if not derived.
    detectable : bool or None
        Whether those modes are stable; None where that depends on the parameters.
    exceptions : tuple of tuple of SymPy expressions, or None
        Where `detectable`, the parts of the case that hide further modes, which may not decay; None if not derived.
    distance : float or None
        The largest relative change of any parameter on the way to `nearest`. A measurement, by local search.
    nearest : dict
        The nearest values that were found in the case.
    alone : dict
        For a single condition, the value at which each parameter meets it while the others stay as given.
    """

    conditions: tuple[sp.Expr, ...]
    modes: tuple[Mode, ...]
    detectable: bool | None
    exceptions: tuple[tuple[sp.Expr, ...], ...] | None
    distance: float | None
    nearest: dict[str, float]
    alone: dict[str, float]
    _plant: PlantData | None = field(default=None, repr=False, compare=False)

    def __str__(self) -> str:
        where = loss_wording.in_words(self.conditions, self._plant) if self._plant else in_words([self.conditions])
        return f"Where {where}: {self.consequence}"

    @property
    def consequence(self) -> str:
        if any(isinstance(each, sp.exp) for each in self.conditions):
            return "This cannot happen, since an exponential is never zero."
        (first, *others), plant = self.conditions, self._plant
        searched = plant and not others and self.distance != 0 and not plant.parameters.missing([first])
        return self._what_is_lost + (loss_wording.roots_in_words(first, plant.parameters) if plant and searched else "")

    @property
    def _what_is_lost(self) -> str:
        lost = describe(self.modes, "is lost.", "are lost.") if self.modes else "The lost mode was not derived."
        clause = stability_clause(self.modes)
        but = " at typical points of the case" if self.exceptions is None else ""
        but += f", except perhaps where {in_words(self.exceptions)}" if self.exceptions else ""
        stays = {
            True: f" The plant stays detectable{but}.",
            False: " The plant is not detectable there.",
            None: f" The plant stays detectable if {clause}, at typical points of the case." if clause else "",
        }[self.detectable]
        if self.distance is None:
            return lost + stays
        if self.distance == 0:
            return f"{lost}{stays} The given values lie in this case."
        single = text.listed((f"{name} = {value:.4g}" for name, value in self.alone.items()), "or")
        near = (
            f" The case lies within {text.percent(self.distance)} of the given values." if self.distance < 0.5 else ""
        )
        return lost + stays + near + (f" One parameter alone reaches it at {single}." if single else "")

    def to_dict(self) -> dict[str, Any]:
        return {name: each for name, each in vars(self).items() if name != "_plant"} | {
            "conditions": [text.formula(condition) for condition in self.conditions],
            "modes": [mode.to_dict() for mode in self.modes],
            "exceptions": None if self.exceptions is None else [list(map(text.formula, c)) for c in self.exceptions],
        }


def in_words(cases: Iterable[Iterable[sp.Expr]]) -> str:
    """a = 0 and b = 0, or where c = 0"""
    return ", or where ".join(text.listed(f"{text.formula(text.rounded(each))} = 0" for each in case) for case in cases)


def study_case(conditions: list[sp.Expr], plant: PlantData) -> LossCase:
    modes, detectable = _lost_modes(conditions, plant)
    exceptions = _exceptions(conditions, plant) if detectable else None if detectable is None else ()
    parameters, case = plant.parameters, LossCase(tuple(conditions), modes, detectable, exceptions, None, {}, {}, plant)
    if parameters.missing(conditions):
        return case
    if all(parameters.substitute(condition) == 0 for condition in conditions):
        if not modes:
            here = unobservable_subspace(plant.system.A, plant.system.C, plant)
            case = replace(case, modes=here.modes, detectable=here.all_stable)
        given = {name: float(parameters.given[parameters[name].symbol]) for name in parameters.used_in(conditions)}
        return replace(case, distance=0.0, nearest=given)
    alone = nearest_alone(conditions[0], parameters) if len(conditions) == 1 else {}
    distance, nearest = nearest_together(conditions, parameters, alone) or (None, {})
    return replace(case, distance=distance, nearest=nearest, alone=alone)


def _exceptions(conditions: list[sp.Expr], plant: PlantData) -> tuple[tuple[sp.Expr, ...], ...] | None:
    """Go down the ranks, and keep each part of a harmless case that is not known to be harmless itself."""
    field = Field(plant.pair_entries, plant.parameters, plant.budget)
    harmless, harmful = [conditions], []
    try:
        A, C = field.array(plant.system.A), field.array(plant.system.C)
        for rank in range(plant.order - 1, 0, -1):
            parts = [part for case in harmless for part in further_losses(A, C, field, case, rank)]
            harmless = [part for part in parts if part in harmless or _lost_modes(part, plant)[1]]
            harmful += [tuple(part) for part in parts if part not in harmless]
    except NotDerived:
        return None
    return tuple(dict.fromkeys(harmful))


def undetectable_when(
    lost_when: list[list[sp.Expr]], cases: Sequence[LossCase], plant: PlantData
) -> list[list[sp.Expr]]:
    """The cases outside which every hidden mode is stable. `cases` holds those of `lost_when` that were studied."""
    harmless = {case.conditions: case.exceptions for case in cases if case.detectable and case.exceptions is not None}
    kept = [case for case in lost_when if tuple(case) not in harmless]
    for part in (list(part) for parts in harmless.values() for part in parts):
        with contextlib.suppress(NotDerived):
            field = Field(plant.pair_entries, plant.parameters, plant.budget)
            if any(lies_within(part, case, field) for case in kept):
                continue
        kept.append(part)
    return kept


def _lost_modes(conditions: list[sp.Expr], plant: PlantData) -> tuple[tuple[Mode, ...], bool | None]:
    """Solve the conditions for some parameters and analyse the plant there.

    Other choices of the parameters that are solved for are tried while stability stays open.
    """
    general = plant.changed(parameters=plant.parameters.without_values())
    best: tuple[tuple[Mode, ...], bool | None] = ((), None)
    for branches in itertools.islice(solutions(conditions, general.parameters), _MOST_CHOICES):
        found = [hidden for branch in branches if (hidden := _hidden_on(branch, general))]
        if found and all(hidden.modes for hidden in found):
            verdicts = {hidden.all_stable for hidden in found}
            modes = tuple(dict.fromkeys(mode for hidden in found for mode in hidden.modes))
            if verdicts in ({True}, {False}):
                return modes, verdicts.pop()
            best = best if best[0] else (modes, None)
    return best


def _hidden_on(branch: Branch, plant: PlantData) -> UnobservableSubspace | None:
    """None where the branch leaves the model undefined."""
    try:
        A, C = (balls.substituted(M, branch) for M in (plant.system.A, plant.system.C))
        hidden = unobservable_subspace(A, C, plant)
    except InputError:
        return None
    parameters = plant.parameters
    direction = {"positive": 1, "negative": -1}
    positive = [
        root * direction[sign] for symbol, root in branch.items() if (sign := parameters[symbol.name].sign) in direction
    ]
    return replace(hidden, modes=tuple(_knowing(positive, mode, parameters) for mode in hidden.modes))


def _knowing(positive: list[sp.Expr], mode: Mode, parameters: Parameters) -> Mode:
    """A solved parameter keeps its sign, which may settle a condition that differs from it by a signed factor."""
    if not mode.stable_when:
        return mode
    remaining = []
    for condition in mode.stable_when:
        ratios = [
            parameters.signed(_factored(condition / sign_part(_factored(known), parameters))) for known in positive
        ]
        if any(ratio.is_negative for ratio in ratios):
            return replace(mode, stable=False, stable_when=())
        if not any(ratio.is_positive for ratio in ratios):
            remaining.append(condition)
    return replace(mode, stable=None if remaining else True, stable_when=tuple(remaining))


def _factored(expression: sp.Expr) -> sp.Expr:
    """SymPy would take exp(0.123456789 x) for a power of exp(1e-9 x), and never finish."""
    names = {each: sp.Dummy() for each in expression.atoms(sp.exp) if each.args[0].as_coeff_Mul()[0].p ** 2 > 100}
    return sp.factor(expression.xreplace(names)).xreplace({name: each for each, name in names.items()})


def solutions(conditions: list[sp.Expr], parameters: Parameters) -> Iterator[list[Branch]]:
    """For each way to choose the parameters that are solved for, the branches of the solution."""
    if not conditions:
        yield [{}]
        return
    first, *rest = conditions
    if sp.count_ops(first) > _LONGEST_SOLVED:
        return
    for symbol, roots in _roots(first, parameters):
        continued = [next(solutions(_reduced(rest, {symbol: root}), parameters), None) for root in roots]
        if all(branches is not None for branches in continued):
            yield [
                {symbol: root.xreplace(branch)} | branch
                for root, branches in zip(roots, continued, strict=True)
                for branch in branches or []
            ]


def _reduced(conditions: list[sp.Expr], branch: Branch) -> list[sp.Expr]:
    numerators = (sp.expand(sp.numer(sp.together(condition.xreplace(branch)))) for condition in conditions)
    return [numerator for numerator in numerators if numerator != 0]


def _roots(condition: sp.Expr, parameters: Parameters) -> Iterator[tuple[sp.Symbol, list[sp.Expr]]]:
    """Parameters in which the condition is linear, then quadratic; first those whose sign follows from the others'."""
    options = []
    for name in parameters.used_in([condition]):
        parameter = parameters[name]
        polynomial = condition.as_poly(parameter.symbol)
        if polynomial is None or polynomial.degree() not in (1, 2):
            continue
        a, b, c = [0, *polynomial.all_coeffs()][-3:]
        roots = [(-b + sign * sp.sqrt(sp.expand(b * b - 4 * a * c))) / (2 * a) for sign in (1, -1)] if a else [-c / b]
        fits = {root: getattr(parameters.signed(root), f"is_{parameter.sign}") for root in roots}
        admissible = [root for root in roots if fits[root] is not False]
        options.append(
            ((polynomial.degree(), not all(fits[root] for root in admissible)), parameter.symbol, admissible)
        )
    yield from (option[1:] for option in sorted(options, key=lambda option: option[0]))
