"""The constrained observer, once its gain L is chosen."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import sympy as sp

from designkit.core.aliases import Array, PerSignal, Precision, ScalarLike
from designkit.core.errors import DesignError, InputError, choose
from designkit.core.findings import Check, Step, needs_values
from designkit.core.formatting import notation, text
from designkit.design.base import Recipe, Record
from designkit.design.forms import ObserverForm
from designkit.design.observer import Observer
from designkit.design.outcome import Outcome
from designkit.design.setting import known_floats
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import balls, linear
from designkit.methods.constrained.program import ConstrainedRecurrence
from designkit.methods.constrained.update_checks import REQUIRED, UpdateChecks
from designkit.methods.constrained.update_options import RuleChoice, read_bounds
from designkit.methods.constrained.update_rules import Weighted, set_name
from designkit.methods.constrained.update_working import LOOP, update_steps
from designkit.program.estimator import Start
from designkit.program.estimators.constant_gain import Recurrence
from designkit.program.running import starter_of


class ConstrainedObserver(Observer):
    """An `Observer` with extra updates that hold its residuals within bounds. `constrained_observer` makes one.

    Its `gain`, `poles` and `realization` are those without the updates.
    """

    is_plain = False
    against_a_schedule = "the constrained observer's bounds and the proofs of its updates are for one model and gain."
    nonlinear_part = "the constrained updates"

    def __init__(
        self, form: ObserverForm, solve: Callable[[Record], Outcome], choice: RuleChoice, bounds: Array, cap: int
    ) -> None:
        super().__init__(form, solve)
        self._choice, self._bounds, self._cap = choice, bounds, cap

    def complete(self, recipe: Recipe, record: Record) -> None:
        super().complete(recipe, record)
        self._record = record
        self._missing = list(dict.fromkeys([*self.outcome.missing, *self.model.missing(*self._choice.expressions)]))

    def update_gain(self, *outputs: str) -> Array:
        """Give the update gain H that acts when these outputs are out of bounds.

        Parameters
        ----------
        *outputs : str
            The names of the outputs whose residuals are out of bounds.

        Returns
        -------
        numpy.ndarray
            H, with a row for each state and a column for each output in the order given.

        Raises
        ------
        InputError
            If no output is named, or a name is unknown or repeated.
        DesignError
            If the design has no update gain.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> dk.constrained_observer(plant, bounds=0.01, W=1, M=1, sample_time=0.1).update_gain("y1").tolist()
        [[0.5], [0.0]]
        """
        indices = [self.plant.outputs.index(choose(name, self.plant.outputs, "outputs")) for name in outputs]
        if not indices or len(set(indices)) < len(indices):
            raise InputError("name at least one output, and each only once.", "outputs")
        ordered = sorted(indices)
        return self._required_updates().rule.gain(tuple(ordered))[:, [ordered.index(index) for index in indices]]

    @property
    def warnings(self) -> list[str]:
        check = self.verify()["switching_stable"]
        warning = f"Stability under switching is not proved. {check.statement}"
        unproved = self._updates is not None and check.status != "proved" and not check.required
        return [warning, *super().warnings] if unproved else super().warnings

    @cached_property
    def _updates(self) -> UpdateChecks | None:
        verification = self.verification
        if self._missing or not verification.has_numbers:
            return None
        rule = self._choice.make(self.model, balls.rounded(verification.closed), self._record)
        return None if rule is None else UpdateChecks(verification, rule, self._cap, self._float_bounds())

    def _required_updates(self) -> UpdateChecks:
        if self._updates is None:
            raise DesignError(self.verify()["update_stable"].statement)
        return self._updates

    def recurrence(self, time_step: ScalarLike | None = None) -> ConstrainedRecurrence:
        plain = super().recurrence(time_step)
        gains = self._required_updates().rule.stored()
        if (bounds := self._float_bounds()) is None:
            raise DesignError(f"The bounds need values for {text.named(self.model.missing(*self._bounds.flat))}.")
        return ConstrainedRecurrence(**vars(plain), update_gains=gains, bounds=bounds, cap=self._cap)

    def starter_with_bounds(self, bounds: PerSignal, reader: Reader, precision: Precision) -> Start:
        intervals = known_floats(read_bounds(bounds, None, reader, self.plant.outputs), "bounds", reader)
        return starter_of(self._program_of(replace(self.recurrence(), bounds=intervals), precision, None))

    @property
    def loop_doubt(self) -> str:
        return "" if self.verify()["switching_stable"].status == "proved" else "Its updates may still unsettle it."

    def other_error_matrices(self, stored: Recurrence, store: Callable[[Array], Array]) -> list[tuple[str, Array]]:
        updates, (A, _, C, _, _) = self._required_updates(), stored.system
        closed = linear.multiply(stored.realization().C, linear.power(A, self.measure_every))
        return [
            (
                "a sample with one update",
                closed - linear.multiply(store(updates.rule.gain(each)), C[list(each)], closed),
            )
            for each in (updates.sets if updates.complete else [])
        ]

    def extra_gains(self) -> dict[str, Array]:
        return self.other_matrices()

    def _float_bounds(self) -> Array | None:
        model = self.model
        return None if model.missing(*self._bounds.flat) else balls.floats_at(self._bounds, model.point)

    def _checks(self) -> list[Check]:
        if self._updates is not None:
            return [*super()._checks(), *self._updates.checks]
        if self._missing and self.has_gain:
            return [*super()._checks(), *(needs_values(id, self._missing) for id in REQUIRED)]
        cause = "Lyapunov weights need a stable A − LCA" if self.has_gain else "There is no L"
        waiting = [Check(id, "undecided", required, f"{cause}, so there is no H.") for id, required in REQUIRED.items()]
        return [*super()._checks(), *waiting]

    def _closing_steps(self) -> list[Step]:
        return update_steps(self.structure, self._updates) if self.has_gain else []

    def other_matrices(self) -> dict[str, Array]:
        if self._updates is None:
            return {}
        rule = self._updates.rule
        weights = {"W": rule.W, "M": rule.M} if isinstance(rule, Weighted) else {}
        return {set_name(outputs): rule.gain(outputs) for outputs in self._updates.sets} | weights

    def summary(self) -> dict[str, Any]:
        bounds, rule = self._float_bounds(), self._updates.rule.description if self._updates else None
        facts = {"update": rule, "max_updates": self._cap, "bounds": None if bounds is None else bounds.tolist()}
        return super().summary() | facts

    def _recurrence_step(self) -> Step:
        plain = super()._recurrence_step()
        sentence = (
            " Before the prediction, compute the residuals again from the new estimate. While some set S of them is "
            f"out of bounds, and at most {text.count(self._cap, 'time')}, apply that set's H."
        )
        *first, last = plain.symbols
        limits = [_within(name, interval) for name, interval in zip(self.plant.outputs, self._bounds, strict=True)]
        return replace(plain, text=plain.text + sentence, symbols=(*first, LOOP, last, *limits))


def _within(output: str, interval: Sequence[sp.Expr]) -> str:
    low, high = map(notation.latex, interval)
    return rf"{low} \le {notation.signal(output, 'y', 'tilde')} \le {high}"
