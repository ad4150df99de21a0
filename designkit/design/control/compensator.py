"""An observer and a controller together: separation, and the one system from y to u that they amount to."""

import contextlib
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, InputError, NotDerived
from designkit.core.findings import Check, Checks, Step, Steps, equation, step
from designkit.core.formatting import markdown, notation
from designkit.design.control.controller import Controller
from designkit.design.control.loop_algebra import (
    closed_loop,
    feed_back,
    loop_matrix,
    transfer_polynomials,
    with_last_input,
    without_feedthrough,
)
from designkit.design.conversion import suffixed
from designkit.design.observer import Observer
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import Field, to_expressions
from designkit.math.numeric.frequency import Loop, LoopMargins, Realization
from designkit.model.foreign import control_system
from designkit.model.linear_system import LinearSystem

_LARGEST_AS_POLYNOMIALS = 20
_LARGEST_IN_SYMBOLS = 4
_MOST_FRACTIONS_SHOWN = 9
_ILL_POSED = "The feedthrough closes an algebraic loop that has no solution: u cannot be computed from y."


class Compensator:
    """An observer and state feedback joined into one output-feedback controller.

    The law u = -K x̂ amounts to u = -C(s) y, where C(s) is the compensator's transfer function. By the separation
    principle, the closed loop has the poles of the observer together with those of the state feedback.

    Parameters
    ----------
    observer : Observer
        The observer that gives the estimate x̂.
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

    def __init__(self, observer: Observer, controller: Controller) -> None:
        if not isinstance(observer, Observer) or not isinstance(controller, Controller):
            raise InputError("expected an Observer and then a Controller.")
        if observer.plant.delayed:
            raise InputError("its plant has delays, which the loop's proofs would leave out.", "observer")
        if _fingerprint(observer) != _fingerprint(controller):
            raise InputError(
                "was designed for another plant, other values or another sample time than the observer.", "controller"
            )
        self.observer, self.controller = observer, controller
        self._model = observer.model

    def _repr_markdown_(self) -> str:
        gains = [*self.observer.gain_markdown(), *self.controller.gain_markdown()]
        return markdown.joined([*gains, self.verify()._repr_markdown_()])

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
        own = [check for check in self.controller.verify().values() if check.id != "closed_loop_stable"]
        return Checks([*self.observer.verify().values(), *own, self._loop_check()])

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
        return Realization(*balls.rounded_each(self._in_numbers))

    def to_control(self) -> Any:
        """Convert the compensator to a python-control system.

        Returns
        -------
        control.StateSpace
            The system from the plant's outputs to its inputs. It is -C(s), so the feedback's sign is included.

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
        (A, B, C, D), plant = self._linear().realization(), self.observer.plant
        return control_system(Realization(A, B, -C, -D), self._model, plant.outputs, plant.inputs)

    def closed_loop(self) -> Any:
        """Give the plant under the feedback u = r - K x̂ as a python-control system.

        Returns
        -------
        control.StateSpace
            The closed loop. Its inputs r are called ``INPUT_ref``, and its outputs are y, u and each ``NAME_hat``. The
            plant's states come before the observer's.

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
        plant, states = self.observer.plant, self.controller.structure.rows
        system = closed_loop(
            self._linear().open_loop.plant, self.observer.realization(), self.padded(self.controller.gain_value)
        )
        outputs = [*plant.outputs, *plant.inputs, *suffixed(self.observer.estimates, "hat")]
        inner = [f"observer[{index}]" for index in range(len(system.A) - len(states))]
        return control_system(system, self._model, suffixed(plant.inputs, "ref"), outputs, [*states, *inner])

    def _linear(self) -> Self:
        if not self.observer.is_one_system:
            raise DesignError(
                f"With {self.observer.nonlinear_part or 'two rates'}, the loop is no state-space system. Connect "
                "`observer.to_control()` to the plant and the gain instead."
            )
        self.require_numbers()
        return self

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
        numerators, denominator = balls.rounded_each(lambda: transfer_polynomials(self._in_numbers()))
        return numerators, denominator

    def margins(self) -> dict[str, LoopMargins]:
        """Measure the gain and phase margins, with the loop broken at each plant input in turn.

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
        return {name: self.open_loop.margins(index) for index, name in enumerate(self.observer.plant.inputs)}

    @cached_property
    def open_loop(self) -> Loop:
        (A, B, C, D, _), size = self.controller.model.floats, len(self.controller.structure.rows)
        period = (self._model.seconds or 1.0) if self._model.discrete else None  # without a value, time counts samples
        plant, law = Realization(A[:size, :size], B[:size], C[:, :size], D), self.realization()
        poles = np.concatenate([self.controller.poles, self.observer.poles])
        speeds = np.abs(poles - 1) / period if period else np.abs(poles)
        return Loop(plant, law, period, float(speeds.min(initial=np.inf, where=speeds > 0)))

    @cached_property
    def obstacle(self) -> str:
        """Why the compensator has no numbers, or nothing."""
        try:
            self.controller.stability()
            self.observer.realization()
            balls.rounded_each(self._in_numbers)
        except DesignError as error:
            return str(error)
        except ZeroDivisionError:
            return _ILL_POSED
        return ""

    def require_numbers(self) -> None:
        if self.obstacle:
            raise DesignError(self.obstacle)

    def gains(self) -> tuple[Array, Array]:
        return self.observer.verification.gain(), self._on_estimate(self.controller.verification.gain())

    def _on_estimate(self, gain: Array) -> Array:
        return self.padded(self.controller.published(gain))

    def padded(self, K: Array) -> Array:
        """K, with zeros for any unknown signals that the observer estimates too."""
        return np.hstack([K, 0 * K[:, [0] * (len(self.observer.estimates) - K.shape[1])]])

    def _in_numbers(self) -> Realization:
        return self._close(self._model.numbers(), *self.gains())

    def _close(self, system: LinearSystem, L: Array, K: Array) -> Realization:
        return feed_back(self.observer.structure.realize(system, L), K)

    def around(self, nominal: LinearSystem, L: Array, K: Array) -> Callable[[LinearSystem], Array]:
        """The matrix of the loop around any true plant, for the compensator that has these coefficients."""
        if not self._reads_before_acting:
            return partial(loop_matrix, law=self._close(nominal, L, K), size=len(self.controller.structure.rows))
        return self.in_exported_order(self.observer.structure.realize(without_feedthrough(nominal), L), nominal.D, K)

    def in_exported_order(self, observer: Realization, D: Array, K: Array) -> Callable[[LinearSystem], Array]:
        """`observer` takes y - D u for its outputs."""
        law, size = feed_back(observer, K), len(self.controller.structure.rows)
        if not self._reads_before_acting:
            return partial(loop_matrix, law=law, size=size)
        return lambda plant: loop_matrix(with_last_input(plant, D, size), law, size + len(K))

    @property
    def _reads_before_acting(self) -> bool:
        """Whether it matters that a discrete loop measures while the previous input still acts."""
        return self._model.discrete and bool(np.any(self.observer.plant.system.D != 0))

    @property
    def warnings(self) -> list[str]:
        if not (self._reads_before_acting and not self.obstacle and np.any(self._model.floats.D)):
            return []
        return [
            "The plant has feedthrough. The exported loop measures while the previous input still acts, so pass that "
            "input to `correct`. The proofs are for that order; the equivalent compensator and its margins take y "
            "and u as simultaneous."
        ]

    def _loop_check(self) -> Check:
        feedback = self.controller.verify()["closed_loop_stable"]
        error = self.observer.verify()["error_dynamics_stable"]
        if self.obstacle == _ILL_POSED:
            return Check(feedback.id, "refuted", True, _ILL_POSED)
        if feedback.status == error.status == "proved":
            statement = "The loop has the poles of the state feedback and of the observer, and both sets are stable."
            if self.observer.loop_doubt:
                return Check(feedback.id, "undecided", True, f"{statement} {self.observer.loop_doubt}")
            return replace(
                feedback, statement=statement, evidence=feedback.evidence | {"observer_poles": error.evidence["poles"]}
            )
        worst = max((feedback, error), key=_severity)
        reason = "The observer's poles are poles of the loop. " if worst is error else ""
        return replace(worst, id=feedback.id, statement=reason + worst.statement)

    @cached_property
    def steps(self) -> Steps:
        """The separation and the compensator, as they appear in the report."""
        return Steps([self._separation(), self._equivalent()])

    def _separation(self) -> Step:
        form, feedback, B = self.observer.structure, self.controller.structure, self.controller.model.letters[1]
        direct = self.observer.predicts
        error = form.closed if direct else "F"
        blocks = np.array([[feedback.closed, f"{B} K" + (" H" if not direct else "")], ["0", error]], dtype=object)
        inner = "error in the observer's own state, which evolves by F and reaches the estimate through H"
        sentence = f"Take as coordinates the state and the {'estimation error' if direct else inner}. "
        sentence += "The loop's matrix is then block triangular, so its poles are those of the two diagonal blocks."
        if self.obstacle:
            return step("Separation", sentence, [equation(r"A_{\mathrm{loop}}", blocks)])
        numbers = [equation(r"A_{\mathrm{loop}}", balls.rounded(self._triangular))]
        return step("Separation", sentence, [equation(r"A_{\mathrm{loop}}", blocks)], numbers)

    def _triangular(self) -> Array:
        system, (L, K), size = self._model.numbers(), self.gains(), len(self.controller.structure.rows)
        observer = self.observer.structure.realize(system, L)
        top = [self.controller.verification.closed().T, linear.multiply(system.B[:size], K, observer.C)]
        return np.block([top, [linear.zeros(len(observer.A), size), observer.A]])

    def _equivalent(self) -> Step:
        symbols: list[str] = []
        numbers: list[str] = []
        if self.observer.predicts:
            (A, B), variable = self._model.letters, self._model.variable
            fed = " - L D K" if np.any(self._model.plant.system.D != 0) else ""
            symbols = [rf"C_{{c}}({variable}) = K \left({variable} I - {A} + {B} K + L C{fed}\right)^{{-1}} L"]
        with contextlib.suppress(NotDerived, ZeroDivisionError, DesignError):
            symbols += self._symbolic_fractions()
        if not self.obstacle:
            shown = notation.in_full if self._model.discrete else np.asarray  # near z = 1, six digits lose the poles
            numbers = [equation(f"{name}_{{c}}", shown(M)) for name, M in zip("ABCD", self.realization(), strict=True)]
            numbers = (self._written(*map(shown, self.transfer_function())) if self._is_short else []) + numbers
        sentence = "Together they are one system from the outputs to the inputs, in negative feedback."
        if self.observer.nonlinear_part:
            sentence += f" This leaves out {self.observer.nonlinear_part}."
        sentence = f"There are no numbers to show. {self.obstacle}" if self.obstacle and not symbols else sentence
        return step("The equivalent compensator", sentence, symbols, numbers)

    @property
    def _is_short(self) -> bool:
        return self.observer.plant.order <= _LARGEST_AS_POLYNOMIALS

    def _symbolic_fractions(self) -> list[str]:
        """In the entries of K and L, which keeps the formula short."""
        plant, symbols = self.observer.plant, self._model.symbols
        if (
            plant.order > _LARGEST_IN_SYMBOLS
            or self.observer.estimates_unknowns
            or len(plant.inputs) * len(plant.outputs) > 1
        ):
            return []
        L, K = self.observer.structure.unknowns(), self._on_estimate(self.controller.structure.unknowns())
        field = Field([*symbols.entries(), *L.flat, *K.flat], plant.parameters, min(plant.budget, 60))
        closed = self._close(symbols.map(field.array), field.array(L), field.array(K))
        return self._written(*map(to_expressions, transfer_polynomials(closed)))

    def _written(self, numerators: Array, denominator: Array) -> list[str]:
        variable, shape = self._model.variable, numerators.shape[:2]
        below = notation.polynomial(list(denominator), variable)
        lines = []
        for i, j in list(np.ndindex(shape))[:_MOST_FRACTIONS_SHOWN]:
            name = "C_{c}" if shape == (1, 1) else f"C_{{c,{i + 1},{j + 1}}}"
            lines.append(
                rf"{name}({variable}) = \frac{{{notation.polynomial(list(numerators[i, j]), variable)}}}{{{below}}}"
            )
        return lines

    def to_dict(self) -> dict[str, Any] | None:
        if self.obstacle:
            return None
        facts: dict[str, Any] = {letter: M.tolist() for letter, M in self.realization()._asdict().items()}
        polynomials = [each.tolist() for each in self.transfer_function()] if self._is_short else [None, None]
        facts |= dict(zip(("numerators", "denominator"), polynomials, strict=True))
        stable = self._loop_check().status == "proved"
        return facts | {"margins": {name: asdict(each) for name, each in self._margins.items()} if stable else None}


def _severity(check: Check) -> tuple[bool, bool, bool]:
    return check.status == "refuted", check.status != "proved" and check.required, check.status != "proved"


def _fingerprint(design: Observer | Controller) -> list[Any]:
    """What two designs must share. Symbols count by name."""
    plant, period = design.plant, design.sample_time
    entries = [plant.parameters.substitute(entry) for entry in (*plant.system.entries(), period or sp.S.Zero)]
    return [plant.biases, plant.discrete, [matrix.shape for matrix in plant.system], [str(entry) for entry in entries]]
