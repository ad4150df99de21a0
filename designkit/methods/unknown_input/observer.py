"""The descriptor observer once it is designed: its checks, its steps, and the bounds on its error."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array, ScalarLike
from designkit.core.errors import DesignError, InputError, NotDerived
from designkit.core.findings import Check, Section, Step, Table, needs_values
from designkit.core.formatting import text
from designkit.design.base import Record
from designkit.design.forms import ObserverForm
from designkit.design.observer import Observer
from designkit.design.outcome import Outcome
from designkit.design.schedule_terms import Terms
from designkit.math.arithmetic import balls
from designkit.methods.unknown_input import working
from designkit.methods.unknown_input.assumptions import Assumptions
from designkit.methods.unknown_input.forced_error import Forced
from designkit.methods.unknown_input.form import DescriptorForm
from designkit.methods.unknown_input.program import DescriptorRecurrence
from designkit.methods.unknown_input.sample_time_study import SampleTimeStudy, study_section
from designkit.model.analysis.aliasing import Aliasing
from designkit.model.descriptor import identity, product
from designkit.model.modes import unobservable_subspace
from designkit.program.estimators.constant_gain import Recurrence

_STUDIED = tuple(sp.Integer(2) ** power for power in range(2, -4, -1))  # multiples of the sample time
_RANK_CHECKS = ("disturbance_rank", "noise_minimum_phase", "descriptor_detectable")


class UnknownInputObserver(Observer):
    """An `Observer` that also estimates sensor faults and disturbances. `unknown_input_observer` makes one."""

    estimates_unknowns = True
    is_plain = False

    def __init__(
        self,
        form: ObserverForm,
        solve: Callable[[Record], Outcome],
        assumptions: Assumptions,
        rates: list[sp.Expr],
        frequency: float,
    ) -> None:
        super().__init__(form, solve)
        self._assumptions, self._rates, self._frequency = assumptions, rates, frequency
        self.plant, self._augmented = assumptions.plant, assumptions.augmented

    def error_bound(self) -> dict[str, float]:
        """Bound the error of each estimate at the samples, once the initial transient has died away.

        The bound holds for any sensor fault, and for any disturbance within the design's `disturbance_rate`. It is
        evaluated in floating point.

        Returns
        -------
        dict of str to float
            The largest absolute error of each estimate, by name.

        Raises
        ------
        DesignError
            If `disturbance_rate` has no value, the observer is not proved stable, or its error decays too slowly for
            the bound to be summed.

        Examples
        --------
        >>> import designkit as dk
        >>> observer = dk.unknown_input_observer(dk.Plant(A=-2, C=1, G=1), sample_time=0.1, disturbance_rate=1)
        >>> round(observer.error_bound()["d1"], 2)
        0.25
        """
        model, (forced, inlets) = self.model, self._forced()
        if not self._rates or model.missing(*self._rates):
            raise DesignError("The bound needs a value for `disturbance_rate`.")
        bounds = [forced.bound(inlet) for inlet in inlets]
        if any(bound is None for bound in bounds):
            raise DesignError("The error decays too slowly for its bound to be summed.")
        total = balls.floats_at(np.array(self._rates, dtype=object), model.point) @ np.array(bounds)
        return dict(zip(self.estimates, map(float, total), strict=True))

    def sample_time_study(self) -> SampleTimeStudy:
        """Measure how the steady error depends on the sample time.

        The observer is designed again at 4 to 1/8 times its sample time, and a unit sinusoid of the design's
        `study_frequency` acts on each disturbance in turn. The errors are norms over the states, and over the
        disturbances, for the worst of these.

        Returns
        -------
        SampleTimeStudy
            The errors at each sample time at which the design succeeds, and their fitted order in the sample time.

        Raises
        ------
        DesignError
            If the plant is discrete or has no disturbance, the gain was given, or there is no error to measure.

        Examples
        --------
        >>> import designkit as dk
        >>> observer = dk.unknown_input_observer(dk.Plant(A=-2, C=1, G=1), sample_time=0.1)
        >>> round(observer.sample_time_study().orders["disturbances"], 1)
        0.9
        """
        if not (self.model.sampled and self.plant.disturbances) or self.outcome.as_written:
            raise DesignError(
                "The study needs a continuous plant with disturbances, and a gain that can be redesigned."
            )
        period, found = self.plant.parameters.substitute(self.sample_time), {}
        for factor in _STUDIED:
            with contextlib.suppress(DesignError, InputError):  # a sample time at which this design fails is left out
                found[float(factor * period)] = self._at_sample_time(factor * period).amplitudes()
        times, errors = np.array(list(found)), np.array(list(found.values())).T
        if len(found) < 2 or not errors.all():
            raise DesignError("There is no error to study: the design fails, or its model has this very frequency.")
        named = dict(zip(("states", "disturbances"), errors, strict=True))
        orders = {name: float(np.polyfit(np.log(times), np.log(each), 1)[0]) for name, each in named.items()}
        return SampleTimeStudy(self._frequency, times, named, orders)

    def _at_sample_time(self, period: sp.Expr) -> UnknownInputObserver:
        """Where the sample time is a parameter, any weights and poles that use it follow."""
        if isinstance(self.sample_time, sp.Symbol):
            return self.at(**{self.sample_time.name: period})
        return self.recipe.repeat(self.plant, sample_time=period)

    def amplitudes(self) -> Array:
        (forced, inlets), augmented, w = self._forced(), self._augmented, self._frequency
        found = []
        for inlet, shape in zip(inlets, augmented.shapes, strict=True):
            left_out = (
                abs(float(self.plant.parameters.substitute(shape.frequency)) ** 2 - w**2) if shape.has_rate else w
            )
            error = left_out * forced.amplitude(inlet, w)
            found.append(
                [np.linalg.norm(error[each]) for each in (slice(self.plant.order), [p[0] for p in augmented.places])]
            )
        return np.max(found, axis=0)

    def _forced(self) -> tuple[Forced, Array]:
        """The error's dynamics, and for each disturbance the direction in which what its model leaves out acts."""
        form = self.structure
        if not (isinstance(form, DescriptorForm) and self.stability().holds and form.model.seconds):
            raise DesignError("The error has no steady state: the observer is not proved stable.")
        built, point = form.model.construction, form.model.point
        flow = balls.floats_at(form.plant.system.A, point) if form.model.sampled else None
        forced = Forced(
            balls.rounded(self.verification.closed), balls.floats_at(built.U, point), flow, form.model.seconds
        )
        return forced, balls.floats_at(built.inlet, point).T[[place[-1] for place in self._augmented.places]]

    def recurrence(self, time_step: ScalarLike | None = None) -> Recurrence:
        plain = super().recurrence(time_step)
        assert isinstance(self.structure, DescriptorForm)
        direct, lagged = balls.rounded_each(self.structure.measured_gains)
        return DescriptorRecurrence(**vars(plain), direct=direct, lagged=lagged)

    def schedule_terms(self) -> Terms:
        if not isinstance(self.structure, DescriptorForm):
            return super().schedule_terms()
        model = self.structure.model
        built, rest = model.construction, model.construction.V.copy()
        rest[:, : len(rest)] += built.U - identity(len(rest))
        further = {"direct": built.direct, "lagged": built.lagged}
        return Terms(model.flow, built.U, rest, further=further, recurrence=DescriptorRecurrence)

    def sections(self) -> list[Section]:
        with contextlib.suppress(DesignError):
            return [study_section(self.sample_time_study())]
        return []

    @cached_property
    def _aliasing(self) -> Aliasing | None:
        form = self.structure
        if not (isinstance(form, DescriptorForm) and form.model.sampled):
            return None
        built, faults = form.model.construction, self._augmented.faults
        kept = [k for k in range(form.plant.order) if not faults.start <= k < faults.stop]
        constraints = product(self.plant, built.algebraic, self._augmented.written.A)
        measured = np.vstack([built.clean, constraints[(constraints != 0).any(axis=1)]])
        pair = form.plant.system.A[np.ix_(kept, kept)], measured[:, kept]
        return Aliasing.of_dual(form.model.flow, pair, unobservable_subspace(*pair, form.plant).rank, held=False)

    def _checks(self) -> list[Check]:
        *others, stable = (
            replace(each, required=False) if each.id == "observable" else each for each in super()._checks()
        )
        if self.outcome.missing and not self.has_gain and stable.status == "undecided":
            stable = needs_values(stable.id, self.outcome.missing)
        folding = (
            self._aliasing
            and not self.model.missing(*self.structure.plant.pair_entries)
            and not self._aliasing.keeps_rank
        )
        try:
            own = [_unless_folded(check) if folding else check for check in self._assumptions.checks]
        except NotDerived as obstacle:
            own = [Check(id, "undecided", True, f"This was not decided: {obstacle}.") for id in _RANK_CHECKS]
        return [*others[:2], *own, *others[2:], stable]

    def _opening_steps(self) -> list[Step]:
        form, steps = self.structure, []
        with contextlib.suppress(NotDerived):
            steps += [working.rank_step(self._assumptions)] if self._assumptions.fault_rank.none else []
        if isinstance(form, DescriptorForm):
            steps += [working.opening_step(form.model), *super()._opening_steps()]
            steps += working.construction_steps(form.model)
        return steps

    def _closing_steps(self) -> list[Step]:
        if self._bound is None:
            return []
        limits = zip(self.plant.disturbances, self._rates, strict=True)
        sentence = (
            "What a disturbance's model leaves out drives the error. With that limited to "
            f"{text.listed(f'{float(self.plant.parameters.substitute(rate)):g} for `{name}`' for name, rate in limits)}"
            ", the sum of its largest effects over all past samples bounds each error once the start has died away, "
            "whatever the sensor faults. It is evaluated in floating point."
        )
        table = Table(
            ("Estimate", "Error at most"), [(f"`{name}`", f"{size:.4g}") for name, size in self._bound.items()]
        )
        return [Step("A bound on the steady error", sentence, table=table)]

    @cached_property
    def _bound(self) -> dict[str, float] | None:
        with contextlib.suppress(DesignError):
            return self.error_bound()
        return None

    @property
    def warnings(self) -> list[str]:
        unsummed = self._rates and self._bound is None and self.verify()["error_dynamics_stable"].status == "proved"
        thin: list[str] = []
        with contextlib.suppress(NotDerived):
            thin = self._assumptions.warnings
        return (
            thin
            + super().warnings
            + (["No error bound: the error decays too slowly, or the rate has no value."] if unsummed else [])
        )

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"error_bound": self._bound}


def _unless_folded(check: Check) -> Check:
    if check.id not in _RANK_CHECKS or check.status != "proved":
        return check
    return replace(check, status="undecided", statement="This holds before sampling, but this sample time may undo it.")
