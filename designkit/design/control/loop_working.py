"""The separation principle and the equivalent compensator, as steps of a derivation."""

import contextlib
from dataclasses import dataclass

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, NotDerived
from designkit.core.findings import Step, equation, step
from designkit.core.formatting import notation
from designkit.design.control.linear_loop import LinearLoop
from designkit.design.control.loop_algebra import transfer_polynomials
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import Field, to_expressions
from designkit.math.numeric.frequency import Realization

_LARGEST_AS_POLYNOMIALS = 20
_LARGEST_IN_SYMBOLS = 4
_MOST_FRACTIONS_SHOWN = 9


def is_short(loop: LinearLoop) -> bool:
    """Whether its compensator is also given as polynomials."""
    return loop.observer.plant.order + loop.simultaneous.timing.depth * loop.timing.inputs <= _LARGEST_AS_POLYNOMIALS


@dataclass(frozen=True)
class LoopWorking:
    """`obstacle` says why the loop has no numbers."""

    loop: LinearLoop
    obstacle: str
    has_a_filter: bool

    def steps(self) -> list[Step]:
        return [*([self._steady_gain()] if self.has_a_filter else []), self._separation(), self._equivalent()]

    def _steady_gain(self) -> Step:
        sentence = (
            "While the plant rests at the operating point, the filter's gain settles at that of the Kalman filter for "
            "the linearisation. The loop's proofs and margins are for this gain, so they hold near the point. Further "
            "away, only a simulation on the equations tells."
        )
        return step("The filter's steady gain", sentence, [equation("L", self.loop.observer.gain_value)])

    def _separation(self) -> Step:
        observer, controller = self.loop.observer, self.loop.controller
        direct = observer.predicts
        driven = f"{controller.model.letters[1]} K" + ("" if direct else " H")
        error = observer.structure.closed if direct else "F"
        blocks = np.array([[controller.structure.closed, driven], ["0", error]], dtype=object)
        inner = "error in the observer's own state, which evolves by F and reaches the estimate through H"
        state = "predicted state" if controller.timing.is_delayed else "state"
        sentence = f"Take as coordinates the {state} and the {'estimation error' if direct else inner}. "
        sentence += "The loop's matrix is then block triangular, so its poles are those of the two diagonal blocks."
        if not self._is_plain:
            blocks[0, 1] = r"\ast"
        numbers = [] if self.obstacle else [equation(r"A_{\mathrm{loop}}", balls.rounded(self._triangular))]
        return step("Separation", sentence, [equation(r"A_{\mathrm{loop}}", blocks)], numbers)

    def _triangular(self) -> Array:
        design = self.loop.observer
        observer = design.structure.realize(design.model.numbers(), design.verification.gain())
        closed, pushed = self.loop.on_the_error()
        below = [linear.zeros(len(observer.A), len(closed)), observer.A]
        return np.block([[closed, linear.multiply(pushed, observer.C)], below])

    @property
    def _is_plain(self) -> bool:
        """Whether the law is u = -K x̂, within any limits."""
        return not (self.loop.controller.goals.references or self.loop.timing.is_delayed)

    def _equivalent(self) -> Step:
        observer, model = self.loop.observer, self.loop.observer.model
        symbols: list[str] = []
        numbers: list[str] = []
        if observer.predicts and self._is_plain:
            (A, B), variable = model.letters, model.variable
            fed = " - L D K" if np.any(model.plant.system.D != 0) else ""
            symbols = [rf"C_{{c}}({variable}) = K \left({variable} I - {A} + {B} K + L C{fed}\right)^{{-1}} L"]
        with contextlib.suppress(NotDerived, ZeroDivisionError, DesignError):
            symbols += self._symbolic_fractions() if self._is_plain else []
        if not self.obstacle:
            shown = notation.in_full if model.discrete else np.asarray  # near z = 1, six digits lose the poles
            system = balls.rounded_each(self.loop.negative_feedback)
            numbers = [equation(f"{name}_{{c}}", shown(M)) for name, M in zip("ABCD", system, strict=True)]
            if is_short(self.loop):
                polynomials = balls.rounded_each(lambda: transfer_polynomials(self.loop.negative_feedback()))
                numbers = self._written(*map(shown, polynomials)) + numbers
        sentence = "Together they are one system from the outputs to the inputs, in negative feedback."
        if observer.nonlinear_part:
            sentence += f" This leaves out {observer.nonlinear_part}."
        sentence = f"There are no numbers to show. {self.obstacle}" if self.obstacle and not symbols else sentence
        return step("The equivalent compensator", sentence, symbols, numbers)

    def _symbolic_fractions(self) -> list[str]:
        """In the entries of K and L, which keeps the formula short."""
        observer, controller = self.loop.observer, self.loop.controller
        plant, model = observer.plant, observer.model
        if plant.order > _LARGEST_IN_SYMBOLS or observer.estimates_unknowns:
            return []
        if len(plant.inputs) * len(plant.outputs) > 1:
            return []
        L, K = observer.structure.unknowns(), controller.structure.unknowns().T
        field = Field([*model.symbols.entries(), *L.flat, *K.flat], plant.parameters, min(plant.budget, 60))
        system = model.symbols.map(field.array)
        law = controller.law_at(controller.model.point, system, field.array(K), observer.estimates, self.loop.timing)
        A, B, C, D = self.loop.joined(lambda widened: observer.structure.realize(widened, field.array(L)), system, law)
        return self._written(*map(to_expressions, transfer_polynomials(Realization(A, B[:, :1], -C[:1], -D[:1, :1]))))

    def _written(self, numerators: Array, denominator: Array) -> list[str]:
        variable, shape = self.loop.observer.model.variable, numerators.shape[:2]
        below = notation.polynomial(list(denominator), variable)
        lines = []
        for i, j in list(np.ndindex(shape))[:_MOST_FRACTIONS_SHOWN]:
            name = "C_{c}" if shape == (1, 1) else f"C_{{c,{i + 1},{j + 1}}}"
            above = notation.polynomial(list(numerators[i, j]), variable)
            lines.append(rf"{name}({variable}) = \frac{{{above}}}{{{below}}}")
        return lines
