"""An observer, whichever method designed it."""

from functools import cached_property
from typing import Any

from designkit.arithmetic import balls
from designkit.model import text
from designkit.model.errors import DesignError
from designkit.model.findings import Check, Step, step
from designkit.numeric.frequency import Linear
from designkit.observers.design import Design
from designkit.observers.forms import ObserverForm
from designkit.plants.aliasing import Aliasing

_LARGEST_WRITTEN_OUT = 8


class Observer(Design[ObserverForm]):
    """A gain L together with the recurrence that it was designed for. Made by `place_observer` and its kin."""

    @property
    def form(self) -> str:
        """``"continuous"``, ``"predictor"`` or ``"current"``."""
        return self._form.name

    @property
    def warnings(self) -> list[str]:
        return [*(self._aliasing.warnings() if self._aliasing else []), *super().warnings]

    def realization(self) -> Linear:
        """The observer as a system (A, B, C, D) of floats, from the inputs and then the outputs to the estimate."""
        self._stability()
        model = self._form.model
        if missing := model.missing(*self.plant.system.B.flat, *self.plant.system.D.flat):
            raise DesignError(f"The observer's equations need values for {text.named(missing)}.")
        return Linear(*balls.rounded_each(lambda: self._form.realize(model.numbers(), self._verification.gain())))

    @cached_property
    def _aliasing(self) -> Aliasing | None:
        return Aliasing(self._form.model, self._form.hidden.rank) if self._form.model.sampled else None

    def _checks(self) -> list[Check]:
        outcome, verification = self._outcome, self._verification
        checks = self.plant.observability()._checks(observable_required=outcome.needs_full_rank)
        if self._aliasing:
            checks.append(self._aliasing.check(required=outcome.needs_full_rank))
        checks += outcome.checks
        if outcome.target:
            checks.append(verification.poles_check("poles_placed", outcome.target))
        return [*checks, verification.stability_check("error_dynamics_stable")]

    def _opening_steps(self) -> list[Step]:
        return [*self._form.model.steps(), *(self._aliasing.steps() if self._aliasing else []), *self._form.steps()]

    def _summary(self) -> dict[str, Any]:
        return super()._summary() | {"form": self.form, "rows": list(self._form.rows)}

    def _equations(self) -> Step:
        """The recurrence in letters, and written out with its numbers."""
        form, value = self._form, self._outcome.value
        numbers: list[str] = []
        short = self.plant.order <= _LARGEST_WRITTEN_OUT
        if value is not None and short and not form.model.missing(*self.plant.system.entries()):
            numbers = form.written_out(form.model.floats, value)
        when = {
            "continuous": "Integrate these equations alongside the plant.",
            "predictor": "Run these lines once a sample. The new estimate is for the next sample, marked ⁺.",
            "current": "Run these lines once a sample, in order. The estimate uses the measurement just taken; ⁺ marks "
            "what is kept for the next sample.",
        }[self.form]
        return step(f"The {self.form} form", when, form.recurrence(), numbers)
