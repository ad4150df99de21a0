"""What an observer with a constant gain makes of a wrong start and of sensor noise. These are measurements."""

import math
from dataclasses import dataclass

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.design.forms import Current, Multirate, Predictor
from designkit.design.observer import Observer
from designkit.math.arithmetic import balls
from designkit.math.numeric.frequency import Realization
from designkit.math.numeric.transients import transients

_MOST_WORK = 1e8  # sensors times the cube of the order
_FEWEST_SENSORS = 4


@dataclass(frozen=True, eq=False)
class ErrorResponse:
    """Each matrix has a row for each estimate.

    `peaks` holds the largest error after a start that is wrong by 1 in each of the `starts`. `noise` holds the RMS
    under unit white noise on each of the `sensors`, and `unfiltered` what a continuous observer passes straight on.
    `echo` is how many times a sensor's noise grows on its way to the estimate of that sensor's own signal.
    """

    estimates: tuple[str, ...]
    starts: tuple[str, ...]
    sensors: tuple[str, ...]
    peaks: Array
    noise: Array
    unfiltered: Array
    echo: Array
    settled: bool

    @property
    def peaking(self) -> tuple[float, str]:
        """The most that an error in one state grows in that same state, which no choice of units changes."""
        own = [self.peaks[self.estimates.index(name), j] for j, name in enumerate(self.starts)]
        return max(1.0, float(max(own))) if self.settled else math.inf, self.starts[int(np.argmax(own))]

    @property
    def amplification(self) -> tuple[float, str]:
        return float(self.echo.max()), self.sensors[int(self.echo.argmax())]


def error_response(observer: Observer) -> ErrorResponse | None:
    """None unless the error is proved to decay, at a rate that floating point can follow."""
    form, stability = observer.structure, observer.verification.stability
    if not (form.rows and stability and stability.holds):
        return None
    try:
        A, B, C, D = from_the_sensors(observer)
    except DesignError:
        return None
    sensors = observer.plant.outputs[: max(_FEWEST_SENSORS, int(_MOST_WORK / len(A) ** 3))]
    discrete, count, poles = form.model.discrete, len(sensors), observer.poles
    with np.errstate(all="ignore"):
        shown = np.vstack([np.eye(len(C)), form.model.floats.C[:count]])
        system = Realization(A, B[:, :count], shown @ C, shown @ D[:, :count])
    found = transients(system, poles, discrete) if all(np.isfinite(each).all() for each in system) else None
    if found is None:
        return None
    # Continuous white noise has no size of its own, so it is taken up to the speed of the fastest pole.
    echo = found.noise[len(C) :].diagonal() * (1 if discrete else math.sqrt(math.pi / np.abs(poles).max()))
    peaks, noise, unfiltered = found.peaks[: len(C)], found.noise[: len(C)], D[:, :count] * (not discrete)
    return ErrorResponse(observer.estimates, form.rows, sensors, peaks, noise, unfiltered, echo, found.settled)


def from_the_sensors(observer: Observer) -> Realization:
    """The observer as a system from y to the estimate, over the time from one measurement to the next."""
    form, model, gain = observer.structure, observer.require_numbers(), observer.verification.gain
    if type(form) not in (Predictor, Current, Multirate):
        A, B, C, D = balls.rounded_each(lambda: form.realize(model.numbers(), gain()))
        return Realization(A, B[:, len(observer.plant.inputs) :], C, D[:, len(observer.plant.inputs) :])
    # These are the forms of large plants, for which balls would be slow.
    now, ahead = balls.rounded_each(lambda: form.timed_gains(model.numbers(), gain()))
    A, C = model.floats.A, model.floats.C
    with np.errstate(all="ignore"):
        unmeasured, drive = np.linalg.matrix_power(A, form.every - 1), A @ now + ahead
        return Realization(unmeasured @ (A - drive @ C), unmeasured @ drive, np.eye(len(A)) - now @ C, now)
