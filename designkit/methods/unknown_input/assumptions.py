"""The assumptions of the unknown-input observer, decided exactly on the plant as it is written."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.findings import Check, status_of
from designkit.core.formatting import text
from designkit.math.arithmetic import linear
from designkit.math.numeric.observability_margin import THIN
from designkit.methods.unknown_input.augmentation import Augmented
from designkit.model.analysis.loss_cases import in_words, undetectable_when
from designkit.model.analysis.observability import Observability
from designkit.model.descriptor import (
    Singular,
    explicit,
    identity,
    null_vectors,
    paired,
    product,
    pseudo_inverse,
    zeros,
)
from designkit.model.modes import UnobservableSubspace, describe, exact_pair, stability_clause, unless_piecewise
from designkit.model.plant import Plant

_MOST_SENSORS_TRIED = 12
_MOST_FREQUENCIES_MERGED = 5
Cases = list[list[sp.Expr]] | None


@dataclass(frozen=True, eq=False)
class Assumptions:
    """Raises NotDerived past the budget."""

    augmented: Augmented

    @property
    def plant(self) -> Plant:
        return self.augmented.plant

    @cached_property
    def bare(self) -> list[Check]:
        """The checks without their conditions in the parameters, and without advice."""
        own = [self._disturbance_rank(), self._minimum_phase, self._descriptor_detectable()]
        return own if self.plant.descriptor is None else [*self._pencil_checks(), *own]

    @property
    def constructible(self) -> bool:
        return bool(self.fault_rank.none and self._direct_rank.none) and all(
            check.status == "proved" for check in self.bare[:-3]
        )

    @cached_property
    def checks(self) -> list[Check]:
        """Each with where it is lost, or with a sensor that would mend it."""
        mending = self._mending() if any(check.status == "refuted" for check in self.bare[-3:]) else []
        advice = f" A clean measurement of {text.named(mending, 'or')} would meet every assumption." if mending else ""
        expressions = [*self.plant.entries, *(shape.frequency for shape in self.augmented.shapes)]
        checks, symbolic = [], bool(self.plant.parameters.used_in(expressions))
        for check in self.bare:
            check = unless_piecewise(check, self._piecewise, self.plant.parameters.missing(expressions))
            if check.id in self.lost_when:
                cases = self.lost_when[check.id]
                written = None if cases is None else [list(map(text.formula, case)) for case in cases]
                check = _extended(
                    check, _clause(cases) if check.status != "refuted" and symbolic else "", lost_when=written
                )
            checks.append(_extended(check, advice, suggested_sensors=mending) if check.status == "refuted" else check)
        return checks

    @cached_property
    def lost_when(self) -> dict[str, Cases]:
        plant = self.plant
        ranks = list(self._frequency_cases()) if self.fault_rank.none else [None]
        faults, direct = self._rank_cases(plant.fault_matrix), self._rank_cases(self._direct)
        zeros_lost: Cases = None
        if (analysis := self._clean_analysis) is not None and analysis.lost_when not in (None, [[0]]):
            zeros_lost = undetectable_when(analysis.lost_when or [], analysis.cases, analysis.plant)
        singular = self._rank_cases(plant.unfolded.E) if plant.unfolded else []
        index = {"index_one": self._rank_cases(self._constrained)} if plant.descriptor is not None else {}
        return index | {
            "disturbance_rank": _either(singular, faults, *ranks),
            "noise_minimum_phase": _either(singular, faults, zeros_lost),
            "descriptor_detectable": _either(singular, direct, zeros_lost),
        }

    def _frequency_cases(self) -> Iterator[Cases]:
        """Where the rank falls for each frequency alone, and for each set of them that some values make equal."""
        groups = self._by_frequency(lambda frequency: frequency)
        for frequency, columns in groups.items():
            yield self._rank_cases(self._rank_test(frequency, columns)[1])
        moving = [frequency for frequency in groups if frequency != 0]
        if not self.plant.parameters.used_in(moving):
            return
        if len(moving) > _MOST_FREQUENCIES_MERGED:
            yield None
            return
        always: list[set[sp.Expr]] = []
        for merged in (each for size in range(2, len(moving) + 1) for each in itertools.combinations(moving, size)):
            equal = self._rank_cases(np.array([[merged[0] - other] for other in merged[1:]], dtype=object))
            if equal == [] or any(fewer <= set(merged) for fewer in always):
                continue
            cases = self._rank_cases(self._rank_test(merged[0], [k for each in merged for k in groups[each]])[1])
            if cases == [[0]]:
                always.append(set(merged))
                yield equal
            else:
                yield (
                    None if equal is None or cases is None else [first + second for first in equal for second in cases]
                )

    @cached_property
    def _piecewise(self) -> bool:
        """Whether a rank that was found may be lower over whole intervals of the parameters without values."""
        ranks = [self.fault_rank, self._direct_rank]
        if self.plant.parameters.missing([*self.plant.entries, *(each.frequency for each in self.augmented.shapes)]):
            ranks += [self._clean_analysis.subspace] if self._clean_analysis else []
            ranks += [null_vectors(each[1], self.plant) for each in self.rank_tests] if self.fault_rank.none else []
            ranks += [] if self.plant.descriptor is None else [null_vectors(self._constrained, self.plant)]
        return any(rank.piecewise for rank in ranks)

    @property
    def warnings(self) -> list[str]:
        """A full rank that is thin. F's counts twice, since its pseudo-inverse squares it."""
        tests = [("F", self.plant.fault_matrix, THIN**0.5)]
        tests += (
            [("The matrix of `disturbance_rank`", each[1], THIN) for each in self.rank_tests]
            if self.fault_rank.none
            else []
        )
        analyses = [(name, self._rank_analysis(matrix), least) for name, matrix, least in tests if matrix.size]
        return [
            f"{name} has full rank, but only by a margin of {each.margin:.2g}. Expect large gains, or none."
            for name, each, least in analyses
            if each.observable and each.margin is not None and each.margin < least
        ]

    @cached_property
    def clean(self) -> Array:
        """C - F F⁺ C: what the outputs show that no sensor fault can imitate."""
        C, F = self.plant.system.C, self.plant.fault_matrix
        return C - product(self.plant, F, pseudo_inverse(F, self.plant), C)

    @cached_property
    def rank_tests(self) -> list[tuple[sp.Expr, Array, list[str]]]:
        """For each frequency of the models: [A - λE, G; C - FF⁺C, 0] in real form, and its columns' names."""
        return [self._rank_test(frequency, columns) for frequency, columns in self._at_the_values.items()]

    @cached_property
    def _at_the_values(self) -> dict[sp.Expr, list[int]]:
        return self._by_frequency(self.plant.parameters.substitute)

    def _by_frequency(self, prepare: Callable[[sp.Expr], sp.Expr]) -> dict[sp.Expr, list[int]]:
        """The disturbances whose frequencies are equal, however they are spelled, under the first one's."""
        groups: dict[sp.Expr, list[int]] = {}
        for column, (_, frequency) in enumerate(self.augmented.shapes):
            gaps = {other: np.array([prepare(frequency - other)], dtype=object) for other in groups}
            equal = (other for other, gap in gaps.items() if linear.is_zero(exact_pair(gap, gap, self.plant)[0][0]))
            groups.setdefault(next(equal, frequency), []).append(column)
        return groups or {sp.S.Zero: []}

    def _rank_test(self, frequency: sp.Expr, columns: list[int]) -> tuple[sp.Expr, Array, list[str]]:
        plant = self.plant
        turn = sp.S.Zero if plant.dt is None else frequency * plant.dt
        real, imaginary = (sp.cos(turn), sp.sin(turn)) if plant.discrete else (sp.S.Zero, frequency)
        right = zeros(len(self.clean), len(columns))
        matrix = np.block([[plant.system.A - real * self._E, self.augmented.G[:, columns]], [self.clean, right]])
        names = [*plant.states, *(plant.disturbances[k] for k in columns)]
        if imaginary != 0:
            spin = zeros(*matrix.shape)
            spin[: plant.order, : plant.order] = imaginary * self._E
            matrix, names = np.block([[matrix, spin], [-spin, matrix]]), names * 2
        return frequency, matrix, names

    @property
    def _E(self) -> Array:
        return identity(self.plant.order) if self.plant.descriptor is None else self.plant.descriptor

    @property
    def _direct(self) -> Array:
        """[Ē; C̄]"""
        F = self.plant.fault_matrix
        return np.block([[self._E, zeros(len(self._E), F.shape[1])], [self.plant.system.C, F]])

    @cached_property
    def fault_rank(self) -> UnobservableSubspace:
        return _known(null_vectors(self.plant.fault_matrix, self.plant, self.plant.faults))

    @cached_property
    def _direct_rank(self) -> UnobservableSubspace:
        return _known(null_vectors(self._direct, self.plant, [*self.plant.states, *self.plant.faults]))

    @cached_property
    def _clean_analysis(self) -> Observability | None:
        return Observability(explicit(self.plant, self.clean)) if self._direct_rank.none else None

    @property
    def _constrained(self) -> Array:
        singular = Singular.of(self.plant)
        return singular.E + product(self.plant, singular.algebraic(self.plant), self.plant.system.A)

    def _rank_analysis(self, matrix: Array) -> Observability:
        return Observability(paired(self.plant, zeros(matrix.shape[1], matrix.shape[1]), matrix))

    def _rank_cases(self, matrix: Array) -> Cases:
        return self._rank_analysis(matrix).lost_when if matrix.size else []

    def _short_of_rank(self, letter: str, rank: UnobservableSubspace, effect: str) -> str:
        return (
            f"{letter} has rank {rank.rank} of {rank.order}: some mix of {_involved(rank)} has no effect on {effect}."
        )

    def _disturbance_rank(self) -> Check:
        id, plant = "disturbance_rank", self.plant
        if not self.fault_rank.none:
            return Check(id, "undecided", True, "F has no full column rank, so the clean outputs are not defined.")
        for frequency, matrix, names in self.rank_tests:
            if not (rank := _known(null_vectors(matrix, plant, names))).none:
                evidence = {"involved": list(dict.fromkeys(rank.modes[0].states))}
                return Check(id, "refuted", True, self._why_hidden(frequency, rank), evidence)
        where = "at rest" if all(test[0] == 0 for test in self.rank_tests) else "at the models' frequencies"
        return Check(id, "proved", True, f"No mix of states and disturbances is hidden from the clean outputs {where}.")

    def _why_hidden(self, frequency: sp.Expr, rank: UnobservableSubspace) -> str:
        plant, alike = self.plant, self._at_the_values[frequency]
        own = null_vectors(self.augmented.G[:, alike], plant, [plant.disturbances[k] for k in alike])
        if own.modes:
            return self._short_of_rank("G", own, "the states")
        if (needed := len(alike) + len(plant.faults)) > len(plant.outputs):
            signals = f"{text.count(len(alike), 'disturbance')} and {text.count(len(plant.faults), 'sensor fault')}"
            return f"Too few sensors: {signals} need {needed} outputs, and the plant has {len(plant.outputs)}."
        where = "At rest" if frequency == 0 else f"At {text.formula(frequency)} rad/s"
        return f"{where}, the clean sensors cannot see {_involved(rank)}: a mix of these leaves them all at zero."

    @cached_property
    def _minimum_phase(self) -> Check:
        id = "noise_minimum_phase"
        if not self.fault_rank.none:
            return Check(id, "refuted", True, self._short_of_rank("F", self.fault_rank, "the outputs"))
        analysis = self._clean_analysis
        if analysis is None:
            return Check(id, "undecided", True, "The zeros were not derived, since [Ē; C̄] lacks full column rank.")
        hidden = _known(analysis.subspace)
        evidence: dict[str, Any] = {"zeros": [mode.to_dict() for mode in hidden.modes]}
        if hidden.lasting:
            verbs = ("is an invariant zero that does not decay", "are invariant zeros that do not decay")
            statement = f"{describe(hidden.lasting, *verbs)}: no clean output shows it."
            return Check(id, "refuted", True, statement, evidence)
        statement = "Every invariant zero from the sensor faults is stable." if hidden.modes else _NO_ZERO
        general = explicit(self.plant, self.clean).changed(parameters=self.plant.parameters.without_values())
        if clause := stability_clause(Observability(general).unobservable_modes if hidden.modes else ()):
            statement = f"{statement * bool(hidden.all_stable)} The zeros are stable exactly when {clause}.".strip()
            evidence["stable_when"] = clause
        elif not hidden.all_stable:
            statement = "The stability of the invariant zeros could not be decided."
        waiting = hidden.all_stable is None and bool(analysis.missing)
        return Check(id, status_of(hidden.all_stable), not waiting, statement, evidence)

    def _descriptor_detectable(self) -> Check:
        id, rank = "descriptor_detectable", self._direct_rank
        if not rank.none:
            statement = (
                f"[Ē; C̄] has rank {rank.rank} of {rank.order}, so no K makes S invertible: some mix of "
                f"{_involved(rank)} has no dynamics of its own and reaches no output."
            )
            return Check(id, "refuted", True, statement)
        zeros_check = self._minimum_phase
        statement = {
            "proved": "[Ē; C̄] has full column rank, and so has [zĒ − Ā; C̄] wherever z is not stable.",
            "refuted": "[zĒ − Ā; C̄] loses rank at an invariant zero that does not decay.",
            "undecided": "[Ē; C̄] has full column rank; the rest follows `noise_minimum_phase`.",
        }[zeros_check.status]
        return replace(zeros_check, id=id, statement=statement)

    def _pencil_checks(self) -> Iterator[Check]:
        plant, singular = self.plant, Singular.of(self.plant)
        # det(sE - A) has at most as many roots as there are states, unless it is zero everywhere.
        regular = any(_known(null_vectors(s * singular.E - plant.system.A, plant)).none for s in range(plant.order + 1))
        verdict = "is not" if regular else "is"
        meaning = "so the equations have one solution" if regular else "so the equations do not determine the state"
        meaning += ", for all but special values" if regular and bool(plant.parameters.missing(plant.entries)) else ""
        yield Check("regular", status_of(regular), True, f"det(sE − A) {verdict} zero everywhere, {meaning}.")
        if regular and not plant.discrete:
            simple = _known(null_vectors(self._constrained, plant)).none
            statement = "The algebraic equations give the algebraic states, so the plant can be sampled."
            impulses = "The index is above 1: a held input could cause impulses, so the plant cannot be sampled."
            yield Check("index_one", status_of(simple), True, statement if simple else impulses)

    def _mending(self) -> list[str]:
        """The states of which one more measurement, free of faults, is proved to meet every assumption."""
        plant, found = self.plant, []
        (_, _, C, D, _), F = plant.system, plant.fault_matrix
        for index, state in enumerate(plant.states[: min(plant.order - len(plant.biases), _MOST_SENSORS_TRIED)]):
            system = plant.system._replace(C=np.vstack([C, identity(plant.order)[index]]), D=np.vstack([D, 0 * D[0]]))
            more = plant.changed(system=system, fault_matrix=np.vstack([F, 0 * F[0]]), outputs=(*plant.outputs, state))
            if all(check.status == "proved" for check in Assumptions(replace(self.augmented, plant=more)).bare):
                found.append(state)
        return found


_NO_ZERO = "The clean outputs show every mode, so the sensor faults have no invariant zero."


def _known(rank: UnobservableSubspace) -> UnobservableSubspace:
    if rank.rank is None:
        raise NotDerived(rank.obstacle)
    return rank


def _involved(rank: UnobservableSubspace) -> str:
    return text.named(dict.fromkeys(rank.modes[0].states))


def _either(*alternatives: Cases) -> Cases:
    if any(cases is None for cases in alternatives):
        return None
    return [list(case) for case in dict.fromkeys(tuple(case) for cases in alternatives for case in cases or [])]


def _clause(cases: Cases) -> str:
    if cases is None:
        return " Special values at which it is lost were not derived."
    return f" It can be lost where {in_words(cases)}." if cases else ""


def _extended(check: Check, sentence: str, **evidence: Any) -> Check:
    return replace(check, statement=check.statement + sentence, evidence=check.evidence | evidence)
