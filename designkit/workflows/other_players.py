"""Replays that do not run the design as it ships: the smoother, and the model from its inputs alone.

Both run an extended Kalman filter on the plant's own equations. For a design of another method, one stands in.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from designkit.core.errors import InputError
from designkit.design.observer import Observer
from designkit.design.observer_design import ObserverDesign
from designkit.experiments.own_filter import FILTERS, arguments_of, own_filter
from designkit.experiments.smoothing import Smoother, with_history
from designkit.io.logs import Recording
from designkit.io.logs.samples import Samples
from designkit.math.arithmetic import balls
from designkit.model.plant import Plant
from designkit.program.blocks.signals import with_offsets
from designkit.program.program import Program
from designkit.program.running import RunningProgram
from designkit.registry import OBSERVERS
from designkit.workflows.player import Player, Rows
from designkit.workflows.residual_tests import SettledTests

_WIDE, _NEAR = 1e10, 1e2  # times the steady state's covariance, for a linear plant and for another


def check_mode(observer: ObserverDesign, smooth: bool, free_run: bool) -> None:
    if smooth and free_run:
        raise InputError("a free run takes no readings, so there is nothing to smooth. Choose one of the two.")
    if smooth and observer.method not in FILTERS:
        cause = f"is `{observer.method}`, but smoothing needs the noise of `kalman` or `extended_kalman`."
        raise InputError(cause, "observer.method")
    if smooth and arguments_of(observer).get("N") is not None:
        raise InputError("the smoother takes the process and the sensor noise as independent.", "observer.N")
    if smooth and any(observer.plant.output_delay):
        cause = "the smoother does not take it. Remove it, and move the log's outputs back by that time instead."
        raise InputError(cause, "plant.output_delay")


class _OnTheEquations(Player):
    """The `stand_in` takes physical values, and the log and the estimates are in the design's own."""

    def __init__(
        self, observer: ObserverDesign, stand_in: ObserverDesign, recording: Recording, scheduled: Program | None
    ) -> None:
        plant, given = observer.plant, observer.plant.parameters.stand_ins()
        x, u, y = (
            balls.floats_at(plant.at_the_point(names, kind) - plant.zero_of(names, kind), given)
            for names, kind in ((plant.states, "signals"), (plant.inputs, "signals"), (plant.outputs, "outputs"))
        )
        if scheduled and stand_in is not observer:
            raise InputError(
                "cannot be followed in a free run, or by the smoother of a constant gain.", "deployment.schedule"
            )
        program = self._extended(scheduled or stand_in.program("float64"))
        super().__init__(stand_in, "float64", recording, with_offsets(program, u, y), observer)
        self._origin = np.pad(x, (0, len(stand_in.estimates) - len(x)))

    def _extended(self, program: Program) -> Program:
        return program


class FreeRun(_OnTheEquations):
    """The residuals are the errors of the model's outputs, over the whole log."""

    def __init__(self, observer: ObserverDesign, recording: Recording, scheduled: Program | None) -> None:
        given, is_a_filter = arguments_of(observer), observer.method == "extended_kalman"
        kept = ("sample_time", "initial_estimate", "state_limits", "substeps") if is_a_filter else ("sample_time",)
        exact = {key: given.get(key) for key in kept} | {"Q": 0, "R": 1, "initial_covariance": 0}
        plant = observer.plant if is_a_filter else observer.plant.changed(unknown_parameters=())
        stand_in = _designed(plant, "extended_kalman", exact, recording.period)
        super().__init__(observer, stand_in, recording, scheduled)
        self._is_filter, self.tests = False, SettledTests(plant.outputs, -np.inf)
        self.notes.append("This is a free run: the model follows the inputs alone, from the design's start.")

    def play(self) -> Iterator[Rows]:
        for rows in super().play():
            yield rows._replace(estimates=rows.estimates - self._origin)

    def divergence(self) -> str:
        """A model may well drift away from its log."""
        assert isinstance(self._running, RunningProgram)
        return "The free run blew up, or left the equations' domain." if self._running.member("failures") else ""


class Smoothing(_OnTheEquations):
    """The residuals and their tests are still the filter's."""

    def __init__(self, observer: ObserverDesign, recording: Recording, scheduled: Program | None) -> None:
        stand_in, notes = observer, []
        if isinstance(observer, Observer):
            is_linear = observer.plant.model.is_linear
            _ = observer.gain_value  # which raises where the Riccati equation has no solution
            variances = np.diag(observer.other_matrices()["P"]) * (_WIDE if is_linear else _NEAR)
            start = np.where(variances > 1e-30 * variances.max(), variances, variances.max() or 1.0).tolist()
            given = arguments_of(observer)
            stand_in = _designed(observer.plant, "kalman", given, recording.period, initial_covariance=start)
            notes.append(
                f"The smoother has the design's noise, but {'an unknown start' if is_linear else 'the equations'} and "
                "gains that vary, so that it is also right at the ends and across gaps."
            )
        super().__init__(observer, stand_in, recording, scheduled)
        assert isinstance(self._running, RunningProgram)
        self._smoother = Smoother(self._running, recording.period, self._moving, self._start, stand_in.safeguards)
        self._follower = self._smoother
        self.notes += ["The estimates are smoothed: each uses the whole log. The residuals are the filter's.", *notes]

    def _extended(self, program: Program) -> Program:
        return with_history(program)

    def _samples(self) -> Iterator[Samples]:
        for samples in super()._samples():
            for start in range(0, len(samples.times), longest := self._smoother.longest):
                yield Samples(*(column[start : start + longest] for column in samples))

    def play(self) -> Iterator[Rows]:
        with self._smoother:
            for _ in super().play():
                pass
            for stamps, estimates, residuals, variances, expected in self._smoother.smoothed():
                if rows := self._logged(stamps, estimates - self._origin, residuals, variances, expected):
                    yield rows


def _designed(plant: Plant, method: str, given: Mapping[str, Any], period: float, **further: Any) -> Any:
    return own_filter(OBSERVERS["extended_kalman"].solve, plant, method, given, period, **further).design
