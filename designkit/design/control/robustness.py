"""What a reviewer asks of a stable design: its loop margins, its peaking and its noise. These are measurements."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from designkit.design.control.compensator import Compensator
from designkit.design.control.likely_causes import likely_cause
from designkit.design.error_response import ErrorResponse, error_response, from_the_sensors
from designkit.design.observer import Observer
from designkit.io.activity import doing
from designkit.math.arithmetic import balls
from designkit.math.numeric.frequency import LoopMargins, Realization
from designkit.math.numeric.transients import transients

# None of these depends on the units of a signal.
LEAST_PHASE_MARGIN = 20  # degrees
MOST_SENSITIVITY = 4
MOST_GROWTH = 30  # of an error, or of a sensor's noise


def is_poor(margins: LoopMargins) -> bool:
    thin = margins.phase is not None and margins.phase < LEAST_PHASE_MARGIN
    return thin or margins.peak_sensitivity > MOST_SENSITIVITY


def times(factor: float) -> str:
    return f"{factor:.3g} times" if math.isfinite(factor) else "too far to measure"


@dataclass(frozen=True, eq=False)
class Robustness:
    observer: Observer | None
    compensator: Compensator | None

    @cached_property
    @doing("Measuring the peaking and the noise")
    def error(self) -> ErrorResponse | None:
        return error_response(self.observer) if self.observer else None

    @cached_property
    @doing("Measuring the loop's margins")
    def margins(self) -> dict[str, LoopMargins]:
        """By the plant's input, where there is a stable loop."""
        loop = self.compensator
        if loop is None or loop.obstacle or loop.stability_check.status != "proved":
            return {}
        return loop.margins()

    @cached_property
    @doing("Measuring the loop's peaking")
    def loop_peaking(self) -> tuple[float, str] | None:
        """The farthest that an error of 1 in a state's estimate drives that state itself, and which state it is."""
        if not (self.compensator and self.margins and self.error):
            return None
        observer, controller = self.compensator.linear.observer, self.compensator.controller
        states, starts = controller.plant.states[: controller.statics.order], self.error.starts
        if not (shared := [name for name in states if name in starts]):
            return None
        error, (closed, pushed) = from_the_sensors(observer), balls.rounded_each(self.compensator.linear.on_the_error)
        # In the state and the error, the loop is triangular, and rounding cannot move its poles as it otherwise would.
        loop = np.block([[closed, pushed @ error.C], [np.zeros((len(starts), len(closed))), error.A]])
        shown = np.eye(len(loop))[[states.index(name) for name in shared]]
        system = Realization(loop, np.zeros((len(loop), 0)), shown, np.zeros((len(shown), 0)))
        found = transients(system, np.concatenate([controller.poles, observer.poles]), observer.model.discrete)
        if found is None:
            return None
        own = [float(found.peaks[i, len(closed) + starts.index(name)]) for i, name in enumerate(shared)]
        return max(own) if found.settled else math.inf, shared[int(np.argmax(own))]

    def warnings(self) -> list[str]:
        """One at most, since poor figures have a common cause."""
        in_the_loop, in_the_observer = self._loop_faults(), self._observer_faults()
        observer = self.compensator.linear.observer if self.compensator and in_the_loop else self.observer
        if not (observer and (in_the_loop or in_the_observer)):
            return []
        cause = likely_cause(observer, self.compensator if in_the_loop else None, bool(in_the_observer))
        return [" ".join([*in_the_loop, *in_the_observer, f"Likely cause: {cause}"])]

    def _loop_faults(self) -> list[str]:
        faults = []
        if poor := {name: each for name, each in self.margins.items() if is_poor(each)}:
            name, worst = max(poor.items(), key=lambda item: item[1].peak_sensitivity)
            phase = "" if worst.phase is None else f"a phase margin of {worst.phase:.1f}° and "
            faults.append(
                f"The loop at `{name}` has {phase}a peak sensitivity of {worst.peak_sensitivity:.3g}, so a small error "
                "in the model can make it unstable."
            )
        if self.loop_peaking and self.loop_peaking[0] > MOST_GROWTH:
            factor, name = self.loop_peaking
            far = f"{times(factor)} as far" if math.isfinite(factor) else times(factor)
            faults.append(f"An error in the estimate of `{name}` drives the true `{name}` {far}.")
        return faults

    def _observer_faults(self) -> list[str]:
        if self.error is None:
            return []
        (peaking, state), (amplification, sensor) = self.error.peaking, self.error.amplification
        faults = []
        if peaking > MOST_GROWTH:
            faults.append(f"The observer peaks: an error in `{state}` grows {times(peaking)} before it decays.")
        if self.error.settled and amplification > MOST_GROWTH:
            faults.append(f"The estimate of `{sensor}` is {times(amplification)} as noisy as the sensor itself.")
        return faults
