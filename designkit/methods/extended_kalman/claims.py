"""What is claimed of an extended Kalman filter. Each claim is about the plant as the filter runs it."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from designkit.core import exact
from designkit.core.aliases import Array
from designkit.core.findings import Check
from designkit.core.formatting import text
from designkit.core.parameters import Parameters
from designkit.model.analysis import multirate
from designkit.model.nonlinear.drift import WithDrift
from designkit.model.nonlinear.local_observability import NonlinearObservability
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel

_FAINT = 1e-9  # the share of an output's slopes below which it does not see a mode


@dataclass(frozen=True, eq=False)
class FilterClaims:
    """The checks of a filter. `limits` holds an estimate's position and its two ends, and `every` is by output."""

    plant: Plant
    model: DesignModel
    limits: Sequence[tuple[int, float, float]]
    every: Sequence[int]
    may_drift: Sequence[str]

    @cached_property
    def as_run(self) -> Plant:
        """The plant in which no parameter varies, and the limits stand for the region or range that a name lacks."""
        plant = self.plant
        names = (*plant.states, *plant.unknown_parameters)
        limits = {names[index]: (_end(low), _end(high)) for index, low, high in self.limits}
        limits = {
            name: ends for name, ends in limits.items() if name in plant.states or not plant.parameters[name].range
        }
        if not limits and not any(parameter.varying for parameter in plant.parameters.values()):
            return plant
        frozen = Parameters(replace(parameter, varying=False) for parameter in plant.parameters.values())
        return plant.changed(parameters=frozen, region=limits | dict(plant.region))

    @cached_property
    def analysis(self) -> NonlinearObservability:
        return WithDrift(self.as_run, self.may_drift) if self.may_drift else self.as_run.nonlinear_observability()

    def checks(self) -> list[Check]:
        observable = self.analysis.check(required=True)
        if varying := [name for name, parameter in self.plant.parameters.items() if parameter.varying]:
            held = f" This takes {text.named(varying)} as constant, as the filter does."
            observable = replace(observable, statement=observable.statement + held)
        return [observable, *self._sampling()]

    def _sampling(self) -> list[Check]:
        skips = max(self.every) > 1
        if not self.plant.needs_nonlinear_analysis and (self.model.sampled or skips):
            return [multirate.sampling_check(self.model, self.plant.observability().rank, self.every)]
        if not (self.plant.discrete and skips and self.analysis.rank):
            return []
        timing = multirate.in_words(self.plant.outputs, self.every)
        if self.analysis.keeps_rank(self.every):
            return [Check(multirate.ID, "proved", True, f"With {timing}, the equations keep their rank.")]
        doubt = f"With {timing}, the equations were not shown to keep their rank. {multirate.ADVICE}"
        return [Check(multirate.ID, "undecided", True, doubt)]

    def warnings(self) -> list[str]:
        return self.analysis.warnings()

    def aliased_frequency(self, A: Array, C: Array, period: float) -> float:
        """The fastest oscillation of x' = A x that no output of y = C x measures over twice a period; or zero."""
        modes, shapes = np.linalg.eig(A)
        seen = np.abs(C @ shapes) > _FAINT * np.abs(C).sum(axis=1, keepdims=True)
        gaps = [min(itertools.compress(self.every, outputs), default=min(self.every)) for outputs in seen.T]
        turns = modes * period * np.array(gaps)
        return float(modes.imag[(turns.imag > 0.99 * np.pi) & (turns.real > -np.pi)].max(initial=0))


def _end(limit: float) -> sp.Expr:
    return exact.from_float(limit) if np.isfinite(limit) else sp.oo * int(np.sign(limit))
