"""An observer and a controller together: separation, and the one system from y to u that they amount to."""

from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from designkit.core.aliases import Array, Precision, ScalarLike
from designkit.core.errors import DesignError, InputError
from designkit.core.findings import Check, Checks, Steps
from designkit.core.formatting import markdown
from designkit.design.base import Design
from designkit.design.control.controller import TRACKS, Controller
from designkit.design.control.delay_margin import refined_delay_margin
from designkit.design.control.linear_loop import LinearLoop
from designkit.design.control.loop_algebra import transfer_polynomials
from designkit.design.control.loop_working import LoopWorking, is_short
from designkit.design.control.offset import Offset
from designkit.design.control.running_law import RunningLaw
from designkit.design.control.steady_filter import steady_observer
from designkit.design.conversion import suffixed
from designkit.design.observer import Observer
from designkit.design.observer_design import ObserverDesign
from designkit.math.arithmetic import balls
from designkit.math.numeric.frequency import Loop, LoopMargins, Realization
from designkit.model.analysis.equilibrium import is_offset
from designkit.model.foreign import control_system
from designkit.program.blocks.feedback import with_controller
from designkit.program.number_format import read_precision
from designkit.program.program import Program
from designkit.program.running_loop import RunningLoop

NEAR_THE_POINT = "This is for the loop near the operating point, once the filter's gain has settled."
_GROWS = 1e-5  # beyond what rounding does to the poles of a chain of integrators
_ILL_POSED = "The feedthrough closes an algebraic loop that has no solution: u cannot be computed from y."


class Compensator:
    """An observer and state feedback joined into one output-feedback controller.

    The law u = -K x̂ amounts to u = -C(s) y, where C(s) is the compensator's transfer function. By the separation
    principle, the closed loop has the poles of the observer together with those of the state feedback.

    Parameters
    ----------
    observer : ObserverDesign
        The observer that gives the estimate x̂. A filter is analysed near the operating point, with its steady gain.
    controller : Controller
        The state feedback, designed for the same plant, parameter values and sample time.

    Raises
    ------
    InputError
        If the arguments are of other types, or were designed for different plants, values or sample times.

    Examples
    --------
    >>> import designkit as dk
    >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
    >>> loop = dk.Compensator(dk.place_observer(plant, [-5, -6]), dk.place_controller(plant, [-2, -3]))
    >>> loop.verify().passed
    True
    """

    def __init__(self, observer: ObserverDesign, controller: Controller) -> None:
        if not isinstance(observer, ObserverDesign) or not isinstance(controller, Controller):
            raise InputError("expected an Observer and then a Controller.")
        if observer.plant.delayed and not controller.plant.delayed:
            raise InputError("its plant has delays, which the controller's lacks.", "observer")
        if not observer.plant.has_linear_model or _fingerprint(observer) != _fingerprint(controller):
            raise InputError(
                "was designed for another plant, other values or another sample time than the observer.", "controller"
            )
        plant = observer.plant
        if controller.goals.are_physical and not plant.signals_chosen and plant.signals != "absolute":
            observer = observer.recipe.repeat(plant.changed(signals="absolute")) if is_offset(plant) else observer
        self.observer, self.controller = observer, controller
        self._model = observer.model
        self._programs: dict[Program, Program] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.observer, self.controller)

    def _repr_markdown_(self) -> str:
        gains = [*self.observer.gain_markdown(), *self.controller.gain_markdown()]
        return markdown.joined([*gains, self.verify()._repr_markdown_()])

    @cached_property
    def _linear(self) -> LinearLoop | str:
        try:
            given, controller = self.observer, self.controller
            observer = given if isinstance(given, Observer) else steady_observer(given, controller.statics)
        except DesignError as obstacle:
            return str(obstacle)
        return LinearLoop(observer, controller, controller.timing)

    @property
    def linear(self) -> LinearLoop:
        """What the proofs are about, in which a filter has its steady gain. Raises DesignError where it has none."""
        if isinstance(self._linear, str):
            raise DesignError(self._linear)
        return self._linear

    @property
    def has_a_filter(self) -> bool:
        return not isinstance(self.observer, Observer)

    @property
    def holds_an_unstable_plant(self) -> bool:
        """Whether the loop is proved stable, while the plant left to itself runs away. The latter is measured."""
        if self.stability_check.status != "proved" or self.obstacle:
            return False
        poles = np.linalg.eigvals(self._model.floats.A)
        growth = np.abs(poles) - 1 if self._model.discrete else poles.real
        return bool(growth.max() > _GROWS)

    def verify(self) -> Checks:
        """Check the observer, the controller and the loop that they form.

        Returns
        -------
        Checks
            The checks of both designs, in which `closed_loop_stable` covers the whole loop.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> loop = dk.Compensator(dk.place_observer(plant, [-5, -6]), dk.place_controller(plant, [-2, -3]))
        >>> loop.verify()["closed_loop_stable"].status
        'proved'
        """
        own = dict(self.controller.verify())
        tracks = own.pop(TRACKS, None)
        stable = self.stability_check
        own.pop(stable.id, None)
        return Checks(
            [*self.observer.verify().values(), *own.values(), stable, *([self._tracks(tracks)] if tracks else [])]
        )

    def start(
        self,
        estimate: ArrayLike | None = None,
        *,
        time_step: ScalarLike | None = None,
        precision: Precision = "float64",
    ) -> RunningLoop:
        """Start the loop, so that you can feed it one sample at a time. It is the program that is exported.

        Parameters
        ----------
        estimate : array_like, optional
            The initial estimate; by default the observer's own. Give a row for each copy to run many at once.
        time_step : number, optional
            The step in seconds, which a continuous design needs and a discrete one refuses.
        precision : {"float64", "float32"}, optional
            The format in which it computes.

        Returns
        -------
        RunningLoop
            The running loop, whose `step` takes the outputs and the references, and returns the input.

        Raises
        ------
        InputError
            If the estimate has the wrong size, or the time step is missing or not wanted.
        DesignError
            If a gain is missing, or a parameter has no value.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A=0.5, B=1, C=1, dt=1)
        >>> controller = dk.given_controller(plant, K=0.5, track=["y1"])
        >>> dk.Compensator(dk.given_observer(plant, L=0.5), controller).start().step(y=0, r=3)
        array([3.])
        """
        program = self.program(read_precision(precision), time_step)
        return RunningLoop(program, self.observer.initial_estimate if estimate is None else estimate)

    def program(self, precision: Precision, time_step: ScalarLike | None = None) -> Program:
        """What the observer and the controller compute at each sample."""
        estimator = self.observer.program(precision, time_step)
        if estimator not in self._programs:
            control = self.running_law().control(None if time_step is None else estimator.period)
            self._programs[estimator] = with_controller(estimator, control)
        return self._programs[estimator]

    def running_law(self, is_scheduled: bool = False) -> RunningLaw:
        return RunningLaw(self.observer, self.controller, is_scheduled)

    def realization(self) -> Realization:
        """Give the compensator C(s) as state-space matrices.

        Returns
        -------
        Realization
            The floats A, B, C and D of the system from y to -u.

        Raises
        ------
        DesignError
            If a gain is missing, a parameter has no value, `measure_every` is above 1, or feedthrough closes an
            algebraic loop that has no solution.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> loop = dk.Compensator(dk.place_observer(plant, [-5, -6]), dk.place_controller(plant, [-2, -3]))
        >>> loop.realization().A.tolist()
        [[-8.0, 1.0], [-10.0, -5.0]]
        """
        self.require_numbers()
        return Realization(*balls.rounded_each(self.linear.negative_feedback))

    def to_control(self) -> Any:
        """Convert the compensator to a python-control system.

        Returns
        -------
        control.StateSpace
            The system from the plant's outputs to its inputs. It is -C(s), so the feedback's sign is included. Any
            references follow the outputs, each called ``NAME_ref``.

        Raises
        ------
        DesignError
            If the compensator has no `realization`, or the observer is a constrained one and so not linear.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> loop = dk.Compensator(dk.place_observer(plant, [-5, -6]), dk.place_controller(plant, [-2, -3]))
        >>> system = loop.to_control()
        >>> system.input_labels, system.output_labels
        (['y1'], ['u1'])
        """
        plant = self.observer.plant
        system = Realization(*balls.rounded_each(self._one_system().from_readings))
        signals = [*plant.outputs, *suffixed(self.controller.goals.references, "ref")]
        return control_system(system, self._model, signals, plant.inputs)

    def closed_loop(self) -> Any:
        """Give the plant under its feedback, and within its limits, as a python-control system.

        Returns
        -------
        control.StateSpace
            The closed loop, in deviations from the operating point. Its inputs are the references, each called
            ``NAME_ref``. Without any, they are the r of u = r - K x̂, called ``INPUT_ref``. Its outputs are y, u and
            each ``NAME_hat``. The plant's states come before the observer's.

        Raises
        ------
        DesignError
            If the compensator has no `realization`, or the observer is a constrained one and so not linear.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> loop = dk.Compensator(dk.place_observer(plant, [-5, -6]), dk.place_controller(plant, [-2, -3]))
        >>> sorted(loop.closed_loop().poles().real.round(6).tolist())
        [-6.0, -5.0, -3.0, -2.0]
        """
        plant, goals, loop = self.observer.plant, self.controller.goals, self._one_system()
        system = Realization(*balls.rounded_each(loop.closed))
        outputs = [*plant.outputs, *plant.inputs, *suffixed(loop.observer.estimates, "hat")]
        sent = [f"sent[{index}]" for index in range(loop.timing.depth * len(plant.inputs))]
        states = [*plant.states[: loop.timing.order], *sent]
        states += [f"observer[{index}]" for index in range(len(system.A) - len(states) - len(goals.integrated))]
        inputs = suffixed(goals.references or plant.inputs, "ref")
        return control_system(system, self._model, inputs, outputs, [*states, *goals.integrators])

    def _one_system(self) -> LinearLoop:
        observer = self.linear.observer
        if observer.measure_every > 1 or observer.nonlinear_part:
            raise DesignError(
                f"With {observer.nonlinear_part or 'two rates'}, the loop is no state-space system. Connect "
                "`observer.to_control()` to the plant and the gain instead."
            )
        self.require_numbers()
        return self.linear.simultaneous

    def transfer_function(self) -> tuple[Array, Array]:
        """Give the compensator C(s), or C(z) if it is discrete, as polynomials with the highest power first.

        Returns
        -------
        numerators : numpy.ndarray
            The coefficients, indexed by the plant's input, the plant's output and the power.
        denominator : numpy.ndarray
            The coefficients of the common denominator.

        Raises
        ------
        DesignError
            If a gain is missing, a parameter has no value, `measure_every` is above 1, or feedthrough closes an
            algebraic loop that has no solution.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> loop = dk.Compensator(dk.place_observer(plant, [-5, -6]), dk.place_controller(plant, [-2, -3]))
        >>> numerators, denominator = loop.transfer_function()
        >>> numerators[0, 0].tolist(), denominator.tolist()
        ([0.0, 40.0, 80.0], [1.0, 13.0, 50.0])
        """
        self.require_numbers()
        numerators, denominator = balls.rounded_each(lambda: transfer_polynomials(self.linear.negative_feedback()))
        return numerators, denominator

    def margins(self) -> dict[str, LoopMargins]:
        """Measure the gain, phase and delay margins, with the loop broken at each plant input in turn.

        They are measured in floating point, and mean nothing if the loop is unstable.

        Returns
        -------
        dict of str to LoopMargins
            The margins, by the input's name.

        Raises
        ------
        DesignError
            If a gain is missing, a parameter has no value, `measure_every` is above 1, or feedthrough closes an
            algebraic loop that has no solution.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> loop = dk.Compensator(dk.place_observer(plant, [-5, -6]), dk.place_controller(plant, [-2, -3]))
        >>> round(loop.margins()["u1"].gain_up, 1)
        20.8
        """
        return dict(self._margins)

    @cached_property
    def _margins(self) -> dict[str, LoopMargins]:
        margins = {}
        for index, name in enumerate(self.observer.plant.inputs):
            found = self.open_loop.margins(index)
            margins[name] = replace(found, delay=refined_delay_margin(self.linear, index, found.delay))
        return margins

    @cached_property
    def open_loop(self) -> Loop:
        law, loop = self.realization(), self.linear.simultaneous
        period = (self._model.seconds or 1.0) if self._model.discrete else None  # without a value, time counts samples
        poles = np.concatenate([self.controller.poles, loop.observer.poles])
        speeds = np.abs(poles - 1) / period if period else np.abs(poles)
        return Loop(loop.plant_in_floats(), law, period, float(speeds.min(initial=np.inf, where=speeds > 0)))

    @cached_property
    def obstacle(self) -> str:
        """Why the compensator has no numbers, or nothing."""
        try:
            self.controller.require_law()
            self.linear.observer.require_numbers()
            balls.rounded_each(self.linear.negative_feedback)
        except DesignError as error:
            return str(error)
        except ZeroDivisionError:
            return _ILL_POSED
        return ""

    def require_numbers(self) -> None:
        if self.obstacle:
            raise DesignError(self.obstacle)

    @property
    def warnings(self) -> list[str]:
        can_rest = not self.controller.goals.references or self.controller.statics.is_solvable
        warnings = self._offset.warnings() if self.stability_check.status == "proved" and can_rest else []
        if not self.obstacle and self.linear.timing.measured != self.linear.simultaneous.timing.measured:
            feedthrough = (
                "The plant has feedthrough. The exported loop measures while the previous input still acts, so pass "
                "that input to `correct`. The proofs are for that order; the equivalent compensator and its margins "
                "take y and u as simultaneous."
            )
            warnings += [feedthrough] if np.any(self.linear.observer.model.floats.D) else []
        return warnings

    @cached_property
    def stability_check(self) -> Check:
        """By separation. A filter's loop has a check of its own, beside that of the state feedback alone."""
        feedback = self.controller.verify()["closed_loop_stable"]
        id = "loop_with_observer_stable" if self.has_a_filter else feedback.id
        if isinstance(self._linear, str):
            return Check(id, "undecided", True, f"The state feedback was checked alone. {self._linear}")
        observer = self._linear.observer
        error = observer.verification.stability_check(id)
        if self.obstacle == _ILL_POSED:
            return Check(id, "refuted", True, _ILL_POSED)
        if feedback.status == error.status == "proved":
            statement = "The loop has the poles of the state feedback and of the observer, and both sets are stable."
            if observer.loop_doubt:
                return Check(id, "undecided", True, f"{statement} {observer.loop_doubt}")
            statement += " The state feedback is judged with the delay." if self.controller.timing.is_delayed else ""
            statement += f" {NEAR_THE_POINT}" if self.has_a_filter else ""
            return Check(id, "proved", True, statement, feedback.evidence | {"observer_poles": error.evidence["poles"]})
        worst = max((feedback, error), key=_severity)
        reason = "The observer's poles are poles of the loop. " if worst is error else ""
        return replace(worst, id=id, statement=reason + worst.statement)

    @cached_property
    def _offset(self) -> Offset:
        return Offset(self.linear, self.observer, has_matrices=not self.obstacle)

    def _tracks(self, alone: Check) -> Check:
        stable = self.stability_check
        if alone.status != "proved":
            return alone
        if stable.status != "proved":
            return replace(stable, id=TRACKS, statement=f"This needs a stable loop. {stable.statement}")
        check = self._offset.check
        return replace(check, statement=f"{check.statement} {NEAR_THE_POINT}") if self.has_a_filter else check

    @cached_property
    def steps(self) -> Steps:
        """The separation and the compensator, as they appear in the report."""
        if isinstance(self._linear, str):
            return Steps()
        return Steps(LoopWorking(self._linear.simultaneous, self.obstacle, self.has_a_filter).steps())

    def to_dict(self) -> dict[str, Any] | None:
        if self.obstacle:
            return None
        system = self.realization()
        facts: dict[str, Any] = {letter: M.tolist() for letter, M in system._asdict().items()}
        polynomials = [part.tolist() for part in self.transfer_function()] if is_short(self.linear) else [None, None]
        facts |= dict(zip(("numerators", "denominator"), polynomials, strict=True))
        if self.stability_check.status != "proved":
            return facts | {"margins": None}
        return facts | {"margins": {name: asdict(margins) for name, margins in self._margins.items()}}


def _severity(check: Check) -> tuple[bool, bool, bool]:
    return check.status == "refuted", check.status != "proved" and check.required, check.status != "proved"


def _fingerprint(design: Design) -> list[Any]:
    """What two designs must share. Symbols count by name."""
    plant, period = design.plant, design.sample_time
    written = (*plant.system.entries(), *plant.input_delay, *plant.output_delay, period or sp.S.Zero)
    entries = [str(plant.parameters.substitute(entry)) for entry in written]
    return [plant.biases, plant.discrete, [matrix.shape for matrix in plant.system], entries]
