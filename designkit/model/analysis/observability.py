"""What the outputs of a plant reveal."""

from functools import cached_property
from typing import Any

import sympy as sp

from designkit.core.errors import DesignError, NotDerived
from designkit.core.findings import Check, Checks, equation, status_of
from designkit.core.formatting import markdown, text
from designkit.math.arithmetic.field import Field, to_expressions
from designkit.math.numeric.observability_margin import THIN, ModeMargin, weakest_mode
from designkit.math.symbolic.chains import observability_matrix
from designkit.math.symbolic.loss_conditions import loss_conditions
from designkit.model.analysis import sensors
from designkit.model.analysis.loss_cases import LossCase, study_case
from designkit.model.bias import explain_hidden_bias
from designkit.model.modes import (
    Mode,
    UnobservableSubspace,
    describe,
    exact_pair,
    stability_clause,
    unless_piecewise,
    unobservable_subspace,
)
from designkit.model.plant_data import PlantData
from designkit.model.sampling import DesignModel

_NEAR_A_CASE = 0.01
_MOST_CASES_STUDIED = 12


class Observability:
    """The observability of a plant, from `Plant.observability`.

    Ranks and modes are exact at the parameters' values, and generic in the parameters that have none.
    """

    def __init__(self, plant: PlantData, obstacle: NotDerived | None = None) -> None:
        plant = plant.expanded()
        self.plant, self.obstacle = plant, obstacle
        A, C = plant.system.A, plant.system.C
        self.subspace = (
            UnobservableSubspace(plant.order, None, (), str(obstacle))
            if obstacle
            else unobservable_subspace(A, C, plant)
        )
        self.missing = plant.parameters.missing(plant.pair_entries)

    def __repr__(self) -> str:
        return "\n".join(map(str, self.checks(observable_required=False)))

    def _repr_markdown_(self) -> str:
        return markdown.joined(
            [Checks(self.checks(observable_required=False))._repr_markdown_(), self.cases_markdown()]
        )

    def cases_markdown(self) -> str:
        return markdown.joined(
            block
            for case in self.cases
            for block in (
                "Observability is lost where",
                markdown.math(r", \quad ".join(equation(condition, 0) for condition in case.conditions)),
                markdown.prose(case.consequence),
            )
        )

    @property
    def order(self) -> int:
        """The number of states."""
        return self.plant.order

    @property
    def rank(self) -> int | None:
        """The rank of the observability matrix; None only where symbolic work could not settle it."""
        return self.subspace.rank

    @property
    def observable(self) -> bool | None:
        """None where that is not decided, as where it depends on the interval in which a parameter lies."""
        return None if self.subspace.piecewise and self.subspace.none else self.subspace.none

    @property
    def detectable(self) -> bool | None:
        """Whether every unobservable mode is stable; None where that depends on parameters without values."""
        return None if self.subspace.piecewise and self.subspace.all_stable else self.subspace.all_stable

    @property
    def unobservable_modes(self) -> tuple[Mode, ...]:
        """The modes that no output reveals."""
        return self.subspace.modes

    @cached_property
    def matrix(self) -> sp.ImmutableMatrix:
        """[C; CA; ...; CAⁿ⁻¹] in the plant's symbols. Raises DesignError past the budget."""
        try:
            if self.obstacle:
                raise self.obstacle
            pair = exact_pair(self.plant.system.A, self.plant.system.C, self.plant)
            return sp.ImmutableMatrix(to_expressions(observability_matrix(*pair)))
        except NotDerived as obstacle:
            raise DesignError(f"The observability matrix was not derived: {obstacle}.") from None

    @property
    def margin(self) -> float | None:
        """The relative change of the scaled matrices that would hide a mode: a measurement, below 1e-8 a thin one."""
        if self.missing or self.obstacle:
            return None
        return 0.0 if self.observable is False else self._weakest.margin

    @property
    def lost_when(self) -> list[list[sp.Expr]] | None:
        """Observability is lost exactly where all expressions of one case vanish; None if this was not derived.

        The cases hold for any values of the parameters that respect their signs. ``[[0]]`` means always.
        """
        return None if isinstance(self._conditions, NotDerived) else [list(case) for case in self._conditions]

    @cached_property
    def cases(self) -> tuple[LossCase, ...]:
        """The cases of `lost_when` (the first twelve), each with its lost modes and its distance."""
        special = [case for case in self.lost_when or [] if case != [0]]
        return tuple(study_case(case, self.plant) for case in special[:_MOST_CASES_STUDIED])

    @cached_property
    def _weakest(self) -> ModeMargin:
        floats = DesignModel(self.plant, None).floats
        return weakest_mode(floats.A, floats.C)

    @cached_property
    def _conditions(self) -> list[list[sp.Expr]] | NotDerived:
        plant = self.plant
        if self.obstacle:
            return self.obstacle
        if not plant.parameters.used_in(plant.pair_entries) and self.rank is not None:
            return [] if self.observable else [[sp.S.Zero]]
        try:
            field = Field(plant.pair_entries, plant.parameters, plant.budget)
            return loss_conditions(field.array(plant.system.A), field.array(plant.system.C), field)
        except NotDerived as obstacle:
            return obstacle

    @cached_property
    def _suggested(self) -> list[str]:
        return sensors.suggest_sensors(self.plant, self.subspace) if self.subspace.modes else []

    def checks(self, observable_required: bool) -> list[Check]:
        if self.rank is None:
            statement = f"The rank was not decided: {self.subspace.obstacle}."
            return [
                Check("observable", "undecided", observable_required, statement),
                Check("detectable", "undecided", True, statement),
            ]
        checks = [self._observable_check(observable_required), self._detectable_check()]
        return [unless_piecewise(check, self.subspace.piecewise, self.missing) for check in checks]

    def _observable_check(self, required: bool) -> Check:
        statement = f"The observability matrix has rank {self.rank} of {self.order}"
        evidence: dict[str, Any] = {"order": self.order, "rank": self.rank, "margin": self.margin}
        if self.subspace.none:
            if self.missing and self.lost_when != []:
                statement += f", for all but special values of {text.named(self.missing)}"
            return Check("observable", "proved", required, f"{statement}.", evidence)
        statement += f". {describe(self.unobservable_modes, 'reaches', 'reach')} no output."
        statement += explain_hidden_bias(self.plant, self.subspace) + sensors.advice(self._suggested)
        return Check("observable", "refuted", required, statement, evidence | self._witness(self.unobservable_modes))

    def _detectable_check(self) -> Check:
        modes = self.subspace.lasting or [mode for mode in self.unobservable_modes if mode.stable is None]
        special = (
            f", for all but special values of {text.named(self.missing)}"
            if self.missing and self.lost_when != []
            else ""
        )
        if self.subspace.all_stable:
            statement = "Every mode reaches an output" if self.observable else "Every unobservable mode is stable"
            return Check("detectable", "proved", True, f"{statement}{special}.", self._witness(self.unobservable_modes))
        if self.detectable is None:
            clause = stability_clause(modes)
            outlook = f"The plant is detectable if {clause}" if clause else "Stability there could not be decided"
            statement = f"{describe(modes, 'reaches', 'reach')} no output. {outlook}."
        elif all(mode.on_boundary is False for mode in modes):
            statement = describe(modes, "is unstable and reaches no output.", "are unstable and reach no output.")
        else:
            statement = describe(modes, "does not decay and reaches no output.", "do not decay and reach no output.")
        required = self.detectable is False or not self.missing
        statement += sensors.advice(self._suggested)
        return Check("detectable", status_of(self.detectable), required, statement, self._witness(modes))

    def _witness(self, modes: Any) -> dict[str, Any]:
        return {"modes": [mode.to_dict() for mode in modes], "suggested_sensors": self._suggested} if modes else {}

    def warnings(self) -> list[str]:
        warnings = []
        if self.observable and not self.missing and (weakest := self._weakest).margin < THIN:
            place = text.location(weakest.mode, self.plant.discrete)
            warnings.append(
                f"The observability margin is thin: {weakest.margin:.2g} at the mode {place}. The rank is exact, but "
                "a change of that relative size would hide the mode. Expect large gains, or rescale the states."
            )
        for case in self.cases:
            if case.distance and case.distance < _NEAR_A_CASE:
                warnings.append(f"The given values are close to losing observability. {case}")
        if isinstance(self._conditions, NotDerived):
            warnings.append(f"The conditions for losing observability were not derived: {self._conditions}.")
        return warnings

    def to_dict(self) -> dict[str, Any]:
        lost_when = self.lost_when
        return {
            "order": self.order,
            "rank": self.rank,
            "lost_when": None if lost_when is None else [[text.formula(each) for each in case] for case in lost_when],
            "margin": self.margin,
            "unobservable_modes": [mode.to_dict() for mode in self.unobservable_modes],
            "cases": [case.to_dict() for case in self.cases],
        }
