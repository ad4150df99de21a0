"""What the report, a simulation, a replay and the export ask of an observer of any kind."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from designkit.core.aliases import Array, PerSignal, Precision, ScalarLike
from designkit.core.errors import DesignError, InputError
from designkit.core.findings import Check, Section, Step
from designkit.core.formatting import text
from designkit.design.base import Design
from designkit.design.schedule_terms import Terms
from designkit.io.parsing.reader import Reader, read_constant
from designkit.math.arithmetic import balls
from designkit.math.proofs.boxes import Box
from designkit.model.nonlinear.local_observability import NonlinearObservability
from designkit.model.sampling import DesignModel
from designkit.program.estimator import Estimator, Start
from designkit.program.estimators.kalman.model import Assumptions
from designkit.program.program import Program
from designkit.program.running import starter_of
from designkit.program.safeguards import Safeguards


class ObserverDesign(Design):
    """A `Design` that estimates the state, whether or not its gain is constant.

    It can be stepped, simulated, replayed and exported.
    """

    measure_every = 1
    follows_equations = False  # whether it predicts with the plant's equations, and not with their linearisation
    estimates_unknowns = False  # whether the estimate also holds the sensor faults and the disturbances
    assumptions: Assumptions | None = None  # of a filter that keeps a covariance
    against_a_schedule = "only designkit's own observers can follow one."  # why it takes no schedule, if it does not

    @property
    def form(self) -> str:
        """``"continuous"``, ``"predictor"``, ``"current"`` or ``"descriptor"``."""
        return "current"

    @property
    def estimates(self) -> tuple[str, ...]:
        """The name of each entry of the estimate."""
        return self.plant.states

    @property
    def predicts(self) -> bool:
        """Whether a sample's estimate is made before its measurement."""
        return self.form in ("continuous", "predictor")

    @property
    def initial_estimate(self) -> Array:
        return balls.floats_at(self.plant.zero_of(self.estimates), self.model.point)

    @property
    def sensor_noise(self) -> Array | None:
        """The covariance of the sensor noise that it was designed for, if any."""
        return self.assumptions.R if self.assumptions else None

    def outputs_at_start(self) -> tuple[Array, Array]:
        """The outputs that it expects at its initial estimate, and their slopes by the states."""
        readings = balls.floats_at(self.plant.zero_of(self.plant.outputs, "outputs"), self.model.point)
        return readings, balls.floats_at(self.plant.system.C, self.model.point)

    @property
    def safeguards(self) -> Safeguards:
        return Safeguards()

    @property
    def takes_uneven_steps(self) -> bool:
        """Whether its estimator's `predict` takes a `time_step`."""
        return False

    def start(self, estimate: ArrayLike | None = None, *, time_step: ScalarLike | None = None) -> Estimator:
        """Start the observer, so that you can feed it one sample at a time.

        Parameters
        ----------
        estimate : array_like, optional
            The initial estimate; zero by default. Give a row for each copy to run many at once.
        time_step : number, optional
            The step in seconds, which a continuous observer needs and a discrete one refuses. The innovation is held
            over the step, which is accurate if that is much shorter than the poles' time constants.

        Returns
        -------
        Estimator
            The running observer, whose `step` takes a sample and returns its estimate.

        Raises
        ------
        InputError
            If the estimate has the wrong size, or the time step is missing, not wanted, or so long that the observer
            would be unstable.
        DesignError
            If there is no gain, or a parameter has no value.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> estimator = dk.place_observer(plant, [-5, -6], sample_time=0.1).start()
        >>> for _ in range(50):
        ...     estimate = estimator.step(y=1.0, u=2.0)
        >>> (estimate.round(3) + 0).tolist()
        [1.0, 0.0]
        """
        start = self.starter(time_step)
        return start(self.initial_estimate if estimate is None else estimate)

    def starter(self, time_step: ScalarLike | None) -> Start:
        """What makes its `Estimator`, in double precision. It can go to another process."""
        return starter_of(self.program("float64", time_step))

    def starter_in(self, precision: Precision, time_step: ScalarLike | None) -> Start:
        """The same in the precision of its C. A continuous observer has none."""
        is_plain = precision == "float64" or not self.model.discrete
        return self.starter(time_step) if is_plain else starter_of(self.program(precision, time_step))

    def starter_with_bounds(self, bounds: PerSignal, reader: Reader, precision: Precision) -> Start:
        """The same, with a scenario's bounds on the innovations in place of its own."""
        raise InputError("applies to the constrained observer only.", "bounds")

    def program(self, precision: Precision, time_step: ScalarLike | None = None) -> Program:
        """What it computes at each sample. A continuous observer needs the `time_step`."""
        key = (precision, None if time_step is None else read_constant(time_step, "time_step"))
        if key not in self._programs:
            self._programs[key] = self._program(precision, time_step)
        return self._programs[key]

    def assumptions_at_rest(self) -> Assumptions | None:
        """With any noise that follows the signals as it is at the operating point. Raises DesignError."""
        return self.assumptions

    def schedule_terms(self) -> Terms:
        """Raises DesignError where they cannot be derived."""
        return Terms(self.model)

    def program_for_a_schedule(self, precision: Precision, box: Box) -> Program:
        """Its model holds all that depends on the parameters of the box, and it suits any values of them."""
        return self.program(precision)

    def warnings_with_a_schedule(self, box: Box) -> list[str]:
        """In place of `warnings`, where it follows the parameters of the box."""
        return self.warnings

    @cached_property
    def _programs(self) -> dict[tuple[Precision, Any], Program]:
        return {}

    def _program(self, precision: Precision, time_step: ScalarLike | None) -> Program:
        raise DesignError("This observer has no program.")

    def nonlinear_observability(self) -> NonlinearObservability:
        """The analysis of the plant's equations as this observer runs them, on which its checks rest."""
        return self.plant.nonlinear_observability()

    def checks_as_deployed(self, precision: Precision) -> list[Check]:
        """Its own checks on the program in this precision."""
        return []

    def require_numbers(self) -> DesignModel:
        """The model. Raises DesignError where the observer cannot run."""
        if missing := self.model.missing(*self.model.expressions):
            raise DesignError(f"The observer's equations need values for {text.named(missing)}.")
        return self.model

    def time_scale_poles(self) -> Array:
        """Poles that tell how long a simulation should last."""
        return np.linalg.eigvals(self.model.floats.A)

    def equations(self) -> list[Step]:
        """What to implement."""
        return []

    def sections(self) -> list[Section]:
        """Further sections of the report."""
        return []

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"form": self.form, "measure_every": self.measure_every}
