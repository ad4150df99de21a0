"""What observers and controllers with a constant gain have in common: the gain, its poles and their proofs."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, TypeVar, cast

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, NotDerived
from designkit.core.findings import Step
from designkit.core.formatting import text
from designkit.design import working
from designkit.design.base import Design, Recipe, Record
from designkit.design.forms import Form, ObserverForm
from designkit.design.gain import Gain
from designkit.design.gain_function import GainFunction
from designkit.design.observer_design import ObserverDesign
from designkit.design.outcome import Outcome
from designkit.design.verification import Verification
from designkit.math.arithmetic import balls
from designkit.math.proofs.stability import Stability
from designkit.model.analysis.aliasing import Aliasing
from designkit.model.formulas.short_form import ShortForm
from designkit.model.formulas.shortest import short_form

AnyForm = TypeVar("AnyForm", bound=Form)


class FixedGainDesign(Design, Generic[AnyForm]):
    """`structure` is the recurrence in which the gain acts, and `solve` finds the gain."""

    def __init__(self, structure: AnyForm, solve: Callable[[Record], Outcome]) -> None:
        super().__init__(structure.plant, structure.model)
        self.structure, self.letter, self._solve = structure, structure.letter, solve

    def complete(self, recipe: Recipe, record: Record) -> None:
        super().complete(recipe, record)
        outcome = self._solve(record)
        self.outcome = replace(outcome, substituted=[*outcome.substituted, *self.plant.solved_from])
        self.structure = cast(AnyForm, self.outcome.form or self.structure)
        self.verification = Verification(self.structure, self.outcome)

    def __repr__(self) -> str:
        gain = self.gain.tolist() if self.has_gain else None
        return f"{type(self).__name__}(method={self.method!r}, {self.structure.letter}={gain})"

    @property
    def algorithm(self) -> str:
        """How the gain was computed, in words."""
        return self.outcome.algorithm

    @property
    def gain(self) -> sp.ImmutableMatrix:
        """The closed form if there is one, otherwise the numbers. Raises DesignError where there is no gain.

        A sampled design's closed form is in terms of the sampled matrices' entries, ``Phi_1_2`` and so on. The
        summary and the report show the same formula in a shorter form.
        A Kalman or LQR gain is a closed form only while values are missing.
        """
        formula = None if self.outcome.validity and self.outcome.value is not None else self.outcome.formula
        return sp.ImmutableMatrix(self.gain_value if formula is None else self.published(formula))

    @property
    def gain_value(self) -> Array:
        """The gain as floats. Raises DesignError where there is none, or where values are missing."""
        if self.outcome.value is None:
            missing = self.outcome.missing if self.has_gain else []
            raise DesignError(
                f"The gain needs values for {text.named(missing)}; see `at`." if missing else self._why_no_gain()
            )
        return self.published(self.outcome.value).astype(float)

    @property
    def poles(self) -> Array:
        """The poles that the gain really gives, slowest first."""
        return np.array(self.stability().eigenvalues)

    def _steps(self) -> list[Step]:
        """In a lecture's order: the law and its dynamics, the method's own working, and the numbers put in."""
        own = self.outcome.working()
        law = self._law_steps() if own or self.has_gain else []
        numbers = [] if self.outcome.as_written else working.numbers_steps(self.verification, self._on_equations)
        return [*self._opening_steps(), *law, *own, *numbers, *self._closing_steps()]

    def _law_steps(self) -> list[Step]:
        form = self.structure
        if not isinstance(form, ObserverForm):
            return working.feedback_steps(form)
        return working.nonlinear_observer_steps(form) if self._on_equations else working.observer_steps(form)

    @property
    def _on_equations(self) -> bool:
        return isinstance(self, ObserverDesign) and self.follows_equations

    @property
    def warnings(self) -> list[str]:
        """What deserves attention although it fails no check."""
        return [
            *(self._aliasing.warnings() if self._aliasing else []),
            *self.outcome.warnings,
            *self.verification.warnings(),
            *self._unused_tolerance(),
        ]

    def _unused_tolerance(self) -> list[str]:
        has_poles = self.outcome.target or not self.recipe.keys.isdisjoint({"poles", "z_poles"})
        if "tolerance" not in self.recipe.keys or has_poles or not self.has_gain:
            return []
        return ["`tolerance` has no effect, since no poles are asked for. Give `poles`, or remove it."]

    def stability_conditions(self) -> list[sp.Expr]:
        """Derive the conditions on the gain for stability: the Routh-Hurwitz criterion, or Jury's in discrete time.

        They are in the symbols of a given gain, and otherwise in unknown entries such as ``L_1`` and ``L_2``.

        Returns
        -------
        list of sympy.Expr
            Expressions that are all positive exactly when the design is stable. Those that the declared signs settle
            are left out, and ``[-1]`` means that it is never stable.

        Raises
        ------
        DesignError
            If the conditions cannot be derived, as when they exceed the plant's `budget`.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> dk.given_observer(plant, L=["a", "b"]).stability_conditions()
        [a + 3, 3*a + b + 2]
        """
        formula = self.outcome.formula if self.outcome.as_written else None
        try:
            return self.verification.conditions(self.structure.unknowns() if formula is None else formula)
        except NotDerived as obstacle:
            raise DesignError(f"The conditions were not derived: {obstacle}.") from None

    def gain_function(self) -> Callable[..., Array]:
        """Turn the gain's formula into a NumPy function of the parameters.

        Each float is read as its shortest decimal. Where the formula may have cancelled to fewer than nine digits, it
        is computed again in ball arithmetic. Where it is singular or does not hold, the entry is NaN.

        Returns
        -------
        callable
            A function that takes parameters by name and returns the gains. Arrays broadcast, and the gain's own two
            axes come last. A parameter that is left out keeps its value.

        Raises
        ------
        DesignError
            If there is no gain, or it has no closed form.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> gain = dk.place_observer(plant, ["-w", "-w"]).gain_function()
        >>> gain(w=[5, 10])[:, :, 0].tolist()
        [[7.0, 2.0], [17.0, 47.0]]
        """
        if self.outcome.formula is None:
            reason = " ".join(self.outcome.warnings) or f"It comes from {self.algorithm}."
            raise DesignError(f"The gain has no closed form. {reason}" if self.has_gain else self._why_no_gain())
        outcome = self.outcome
        return GainFunction(self.published(self.outcome.formula), self.structure, outcome.substituted, outcome.validity)

    @property
    def has_gain(self) -> bool:
        return self.outcome.value is not None or self.outcome.formula is not None

    @property
    def noise_reading(self) -> str:
        return self.outcome.noise_reading

    def shown_gains(self) -> list[Gain]:
        return [self._overview()] if self.has_gain else []

    def _overview(self) -> Gain:
        outcome, form, stability = self.outcome, self.structure, self.verification.stability
        formula = None if outcome.formula is None else self.published(outcome.formula)
        if formula is not None and outcome.value is not None and not any(entry.free_symbols for entry in formula.flat):
            formula = None  # it would only repeat the numbers
        discrete = form.model.discrete
        return Gain(
            form.letter,
            *self.gain_labels,
            None if outcome.value is None else self.gain_value,
            formula,
            f"{text.variable(discrete)} = {text.poles(stability.eigenvalues, discrete)}" if stability else "",
            {} if formula is None else form.model.definitions(list(formula.flat)),
            f"{outcome.holds_where()} {self.noise_reading}".strip(),
            None if formula is None else self._short_form,
        )

    @cached_property
    def _short_form(self) -> ShortForm:
        outcome, form = self.outcome, self.structure
        assert outcome.formula is not None
        short = outcome.in_short() if outcome.in_short else short_form(outcome.formula, form.unknowns(), form.model)
        return replace(short, entries=self.published(short.entries))

    def stability(self) -> Stability:
        if self.verification.stability is None:
            raise DesignError(self.verification.stability_check("").statement)
        return self.verification.stability

    def _why_no_gain(self) -> str:
        return f"There is no gain. {self.verification.stability_check('').statement}"

    def matrices(self) -> dict[str, dict[str, Any]]:
        value, formula, model = self.outcome.value, self.outcome.formula, self.model
        matrices = super().matrices()
        if not self.has_gain:
            return matrices
        gain: dict[str, Any] = {"value": None if value is None else self.gain_value.tolist(), "formula": None}
        if formula is not None:
            gain["formula"] = balls.each(text.formula, self.published(formula)).tolist()
            if definitions := model.definitions(list(formula.flat)):
                gain["where"] = definitions
            if closed := model.closed_forms(formula.flat):
                gain["where_formula"] = {symbol.name: text.formula(each.formula) for symbol, each in closed.items()}
        return {self.structure.letter: gain} | matrices

    def other_matrices(self) -> dict[str, Array]:
        return self.outcome.matrices

    def _closing_steps(self) -> list[Step]:
        return self.verification.inequality_steps()

    def summary(self) -> dict[str, Any]:
        return super().summary() | self.outcome.figures

    def published(self, gain: Array) -> Array:
        """The gain as the user gets it, which for a controller is transposed back; or many, along a first axis."""
        return gain

    def _aliasing_steps(self) -> list[Step]:
        return self._aliasing.steps() if self._aliasing else []

    @cached_property
    @abstractmethod
    def _aliasing(self) -> Aliasing | None: ...

    @property
    @abstractmethod
    def gain_labels(self) -> tuple[str, tuple[str, ...], tuple[str, ...]]:
        """The gain's heading, and the names of its rows and its columns."""

    @abstractmethod
    def _opening_steps(self) -> list[Step]: ...
