"""The integrators, the feedforward, the prediction and the limits, as steps of a derivation."""

import contextlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.findings import Step, equation, step
from designkit.core.formatting import notation, text
from designkit.design.control.law import Law
from designkit.design.control.resting_equations import RestingEquations
from designkit.design.control.statics import Statics
from designkit.design.control.timing import Timing
from designkit.design.gain import Gain
from designkit.design.outcome import Outcome
from designkit.math.arithmetic import balls, linear
from designkit.model.descriptor import computed, identity
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel

_LARGEST_SHOWN = 12  # rows of a matrix


def integrator_steps(statics: Statics, extended: Plant, model: DesignModel) -> list[Step]:
    if not statics.goals.integrated:
        return []
    law = r"z^{+} = z + T \left(y - r\right)" if model.discrete else r"\frac{d}{dt}z = y - r"
    sentence = (
        f"An integrator z sums the error of {text.named(statics.goals.integrated)}. It can rest only where that error "
        "is zero, whatever the loads and the model are. From here on, x ends with z, and A and B are these."
    )
    if model.sampled:
        sentence += " The program sees y at the samples only, so the rows of z in Φ and Γ are those of this sum."
    matrices = [equation("A", extended.system.A), equation("B", extended.system.B)]
    return [step("Add the integrators", sentence, [law, *(matrices if extended.order <= _LARGEST_SHOWN else [])])]


@dataclass(frozen=True, eq=False)
class LawWorking:
    """`unknowns` has a symbol for each entry of K. `law` is in floats, on the plant's states and then every load."""

    statics: Statics
    timing: Timing
    unknowns: Array
    outcome: Outcome
    law: Law | None

    def steps(self, equations: RestingEquations | None) -> list[Step]:
        goals = self.statics.goals
        steps = [self._rest(), self._feedforward()] if goals.feeds_forward else []
        steps += self._lost() if goals.references else []
        steps += [self._on_the_equations(equations)] if equations and goals.feeds_forward else []
        steps += [self._prediction()] if self.timing.is_delayed else []
        return [*steps, *([self._limits()] if goals.limits else [])]

    @property
    def _reference_columns(self) -> slice:
        return slice(len(self.statics.loads), -1)

    def _rest(self) -> Step:
        statics = self.statics
        plant, loads = statics.plant, statics.loads
        sentence = (
            f"Ask where the plant rests with {text.named(statics.goals.references)} at the reference r, which the rows "
            "with the index t pick out. Sampling moves no resting point, so this uses the plant as it is written."
        )
        sentence += f" The loads d are {text.named(loads)}, as far as the observer estimates them." if loads else ""
        if len(plant.inputs) > len(statics.goals.references):
            sentence += " Of the inputs that would do, it takes those with the least sum of squares."
        left = np.array([["A - I" if plant.discrete else "A", "B"], ["C_{t}", "D_{t}"]], dtype=object)
        right = ["-G d", "r - F_{t} d"] if loads else ["0", "r"]
        unknown = notation.column(["x_{s}", "u_{s}"])
        symbols = [equation(f"{notation.latex(left)} {unknown}", notation.column(right))]
        numbers = []
        if len(statics.matrix) <= _LARGEST_SHOWN:
            symbols.append(equation(f"{notation.latex(statics.matrix)} {unknown}", self._combined(statics.right)))
            symbols += [] if statics.formula is None else self._resting_lines(statics.formula)
            if self.law and not plant.parameters.missing(statics.right.flat):
                numbers = self._resting_lines(balls.rounded(lambda: statics.numbers_at(self.timing.model.point)))
        return step("The resting point", sentence, symbols, numbers)

    @property
    def _causes(self) -> list[str]:
        """LaTeX for the columns of the statics: each load, each reference, and the constant."""
        loads = [notation.signal(name, "d") for name in self.statics.loads]
        return [*loads, *(f"r_{{{notation.name(name)}}}" for name in self.statics.goals.references), ""]

    def _combined(self, matrix: Array) -> str:
        return notation.column(notation.combination(zip(row, self._causes, strict=True)) for row in matrix)

    @property
    def _resting_names(self) -> list[str]:
        plant = self.statics.plant
        names = [notation.signal(name, "x") for name in plant.states[: self.statics.order]]
        return [f"{{{name}}}_{{s}}" for name in (*names, *(notation.signal(name, "u") for name in plant.inputs))]

    def _resting_lines(self, solution: Array) -> list[str]:
        return [equation(notation.column(self._resting_names), self._combined(solution))]

    def _gain_formula(self, K: Array | None) -> Array | None:
        """N = N_u + K N_x, where the law has no delay to predict across."""
        statics, solution = self.statics, self.statics.formula
        if K is None or solution is None or self.timing.is_delayed:
            return None
        with contextlib.suppress(NotDerived):
            weights = np.hstack([K[:, : statics.order], identity(len(K))])
            return computed(statics.plant, linear.multiply, weights, solution[:, self._reference_columns])
        return None

    @cached_property
    def _in_parameters(self) -> Array | None:
        """The same with the gain's own formula put in, unless that needs the sampled matrices' entries."""
        formula = self.outcome.formula
        plain = formula is not None and not self.outcome.validity and not self.timing.model.sampled
        return self._gain_formula(formula.T if formula is not None and plain else None)

    def _feedforward(self) -> Step:
        sentence = (
            "The feedback acts on the distance from the resting point, which moves in proportion to r. Multiply out, "
            "and the reference enters through one gain, N."
        )
        gain = "N_{u} + K N_{x}"
        if self.timing.is_delayed:
            sentence += " The prediction, below, splits K into gains on the state and on each input that was sent."
            gain = r"\left(I + \sum_{j} K_{\mathrm{sent},j}\right) N_{u} + K_{\mathrm{state}} N_{x}"
        sides = [side for side in (self._gain_formula(self.unknowns), self._in_parameters) if side is not None]
        symbols = [r"u = u_{s} - K \left(\hat{x} - x_{s}\right)", r"N_{x} = \partial x_{s} / \partial r"]
        symbols += [r"N_{u} = \partial u_{s} / \partial r", equation("N", gain, *sides)]
        return step(
            "The feedforward gain", sentence, symbols, [equation("N", self.law.on_reference)] if self.law else []
        )

    def _lost(self) -> list[Step]:
        statics, determinant = self.statics, self.statics.determinant
        if determinant is None:
            return []
        factors = [factor for factor, _ in sp.factor_list(sp.numer(sp.together(determinant)))[1]]
        signed = statics.plant.parameters.signed
        conditions = [factor for factor in factors if factor.free_symbols and signed(factor).is_zero is not False]
        zero = "z = 1" if statics.plant.discrete else "s = 0"
        verdict = "It never does." if determinant != 0 else "It always does."
        if conditions:
            verdict = f"That is where {text.listed((f'{text.formula(factor)} = 0' for factor in conditions), 'or')}."
        sentence = (
            f"Tracking is lost where the plant has a zero at {zero}, since no constant input then moves the tracked "
            f"signals: that is, where this determinant vanishes. {verdict}"
        )
        matrix = np.array([["A - I" if statics.plant.discrete else "A", "B"], ["C_{t}", "D_{t}"]], dtype=object)
        return [step("When tracking is lost", sentence, [equation(rf"\det {notation.latex(matrix)}", determinant)])]

    def _on_the_equations(self, equations: RestingEquations) -> Step:
        sentence = (
            "The equations themselves can be solved for the resting point, in physical values. The loop takes its "
            "resting input from them, so that the feedback need not find it."
        )
        rest = notation.column([*equations.states, *equations.inputs])
        return step(
            "The resting point of the equations", sentence, [equation(notation.column(self._resting_names), rest)]
        )

    def _prediction(self) -> Step:
        sentence = (
            "The readings tell of an earlier state than the one on which this sample's input will act. In between, "
            "only inputs act that were sent already, so the model predicts across the delay τ, and K acts on that "
            "prediction. Its poles are then those of the loop without a delay."
        )
        held = r"e^{A \tau} \hat{x} + \int_{0}^{\tau} e^{A t} B\,u(-t)\,dt"
        summed = r"A^{d} \hat{x} + \sum_{j=1}^{d} A^{j-1} B\,u[k-j]"
        symbols = [rf"\hat{{p}} = {held if self.timing.model.sampled else summed}"]
        numbers = []
        if self.law:
            delays = text.listed(dict.fromkeys(f"{float(delay):g}" for delay in self.timing.delays))
            sentence += f" In samples, the whole delay is {delays}. Of the inputs sent, the latest comes first."
            on_state = self.law.on_estimate[:, : self.statics.order]
            numbers = [equation(r"K_{\mathrm{state}}", on_state), equation(r"K_{\mathrm{sent}}", self.law.on_past)]
        return step("Predict across the delay", sentence, symbols, numbers)

    def _limits(self) -> Step:
        goals = self.statics.goals
        sentence = (
            "The command is clamped to the limits. The observer is given the clamped input, which the plant gets "
            "too, so its error does not depend on the limits, and it cannot wind up."
        )
        symbols = [r"u = \operatorname{sat}(u_{c})"]
        numbers = [
            rf"{notation.latex(float(low))} \le {notation.signal(name, 'u')} \le {notation.latex(float(high))}"
            for name, (low, high) in goals.limits.items()
        ]
        if goals.integrated:
            sentence += (
                " What the clamp cuts off is fed back to the integrators (back-calculation), at the sum of the rates "
                "at which the loop's poles decay."
            )
            moved = r"z^{+} = z + T \left(y - r\right)" if self.timing.model.discrete else r"\frac{d}{dt}z = y - r"
            symbols.append(rf"{moved} + K_{{w}} \left(u - u_{{c}}\right)")
            numbers += [equation("K_{w}", self.law.unwinding)] if self.law else []
        return step("The limits", sentence, symbols, numbers)

    def gains(self) -> list[Gain]:
        if self.law is None:
            return []
        rows, columns = self.statics.plant.inputs, self.statics.goals.references
        remark = "The input is N r - K x̂, with r and x̂ as deviations from the operating point."
        remark = "" if self.timing.is_delayed else remark
        return [Gain("N", "Feedforward gain", rows, columns, self.law.on_reference, None, "", {}, remark)]

    def matrices(self) -> dict[str, dict[str, Any]]:
        """For the JSON."""
        goals, found = self.statics.goals, {}
        formula = self._in_parameters if goals.feeds_forward else None
        if goals.feeds_forward and (self.law or formula is not None):
            found["N_reference"] = {
                "value": self.law.on_reference.tolist() if self.law else None,
                "formula": None if formula is None else balls.each(text.formula, formula).tolist(),
            }
        if self.law and goals.integrated and goals.limits:
            found["K_windup"] = {"value": self.law.unwinding.tolist(), "formula": None}
        return found
