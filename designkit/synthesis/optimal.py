"""The gain from a Riccati equation, for the Kalman filter and, by duality, for the LQR."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.findings import Check, Step, needs_values
from designkit.core.formatting import text
from designkit.design.base import Record
from designkit.design.forms import Current, Form
from designkit.design.outcome import Outcome
from designkit.math.arithmetic import balls, linear
from designkit.math.numeric.riccati import Riccati, Solution, confirm_riccati, refine_gain, solve_riccati
from designkit.math.proofs.definiteness import is_positive_definite
from designkit.model.analysis.aliasing import Aliasing
from designkit.model.descriptor import identity, product
from designkit.model.modes import Mode, unobservable_subspace
from designkit.model.plant import Plant
from designkit.model.sampling import integrated_noise
from designkit.synthesis.weights import Weights

_POOR_RESIDUAL = 1e-10
RECORD, UNFOUNDED_RECORD = "the record", "a record whose gain does not follow from its Riccati solution"
TABULATED = "tabulated"  # in a record, the name of a gain from a schedule's table, which keeps no Riccati solutions


@dataclass(frozen=True)
class Optimal:
    """A Riccati problem in the filter's orientation. `inlet` gives G from a system, or None for the identity."""

    form: Form
    weights: Weights
    pair: Callable[[Any], tuple[Array, Array]]
    inlet: Callable[[Any], Array | None]
    record: Record

    @cached_property
    def missing(self) -> list[str]:
        system = self.form.plant.system
        inlet = self.inlet(system)
        return self.form.model.missing(
            *self.form.entries(system), *self.weights.entries, *([] if inlet is None else inlet.flat)
        )

    def problem(self) -> Riccati:
        system, point = self.form.model.numbers(), self.form.model.point
        Q, R, N = (balls.evaluate_array(M, point) for M in (self.weights.Q, self.weights.R, self.weights.N))
        G, model = self.inlet(system), self.form.model
        if self.weights.density:
            A, G = (balls.evaluate_array(M, point) for M in (model.plant.system.A, model.plant.system.G))
            Q = integrated_noise(A, linear.multiply(G, Q, G.T) if G.size else Q, balls.evaluate(model.period, point))
            N = linear.zeros(len(A), len(R))
        elif G is not None:
            Q, N = linear.multiply(G, Q, G.T), linear.multiply(G, N)
        (A, C), gathered = self.pair(system), Q
        for _ in range(self.form.every - 1):
            gathered = linear.multiply(A, gathered, A.T) + Q
        return Riccati(linear.power(A, self.form.every), C, gathered, R, N)

    def unexcited(self) -> list[Mode] | None:
        """The modes on the stability boundary that the weight does not reach; None where that is not decided.

        These are the hidden modes of (Aᵀ, Q) once the cross term is taken out: A - N R⁻¹ C and Q - N R⁻¹ Nᵀ. A
        sampled plant is judged by its continuous one, and then by whether sampling folds such modes together.
        """
        plant = self.form.plant
        A, C = self.pair(plant.system)
        Q, R, N = (balls.each(plant.parameters.substitute, M) for M in (self.weights.Q, self.weights.R, self.weights.N))
        G = self.inlet(plant.system)
        G = identity(len(A)) if G is None else G
        if self.weights.correlated:
            if self._fully_random():  # then the noise reaches all of G, and feedback through G moves no hidden mode
                Q = identity(len(Q))
            elif self.form.model.sampled or sp.Matrix(R).det() == 0:
                return None
            else:
                explained = np.array(sp.Matrix(R).LUsolve(sp.Matrix(N.T)).T.tolist(), dtype=object)
                A, Q = A - G @ explained @ C, Q - explained @ N.T
        reach = Q if self.inlet(plant.system) is None else _times(Q, G.T, plant)
        hidden = unobservable_subspace(A.T, reach, plant, plant.states[: len(A)])
        on_boundary = [mode for mode in hidden.modes if mode.on_boundary]
        undecided = hidden.rank is None or any(mode.on_boundary is None for mode in hidden.modes)
        if on_boundary or undecided or not self.form.model.sampled or self.weights.density:
            return on_boundary or (None if undecided else [])
        held = self.inlet(plant.system) is not None
        return _folded(Aliasing.of_dual(self.form.model, (A.T, reach), hidden.rank, held))

    def _recorded(self) -> Solution | None:
        """In a recheck: the saved gain, which the provers judge, with what follows from the saved P."""
        form, observing = self.form, self.form.letter == "L"
        recorded = partial(form.recorded, self.record)
        if (tabulated := recorded(TABULATED)) is not None:
            return self._refined(tabulated)
        gain, P = recorded(form.letter), recorded("P" if observing else "P_controller", (len(form.rows),) * 2)
        if gain is None:
            return None
        if P is None:
            raise InputError("the record lacks the Riccati solution that its gain comes from.")
        current = isinstance(form, Current)
        others = [recorded(name) if observing else None for name in ("L_predictor", "L_current", "M")]
        saved = [others[0], gain, others[2]] if current else [gain, *others[1:]]
        try:
            found = confirm_riccati(self.problem, P, saved, form.model.discrete)
        except (ValueError, ZeroDivisionError, OverflowError):
            raise InputError("the recorded Riccati solution gives no gain.") from None
        follows = np.array_equal(found.current_gain if current else found.gain, gain)
        judged = found._replace(current_gain=gain) if current else found._replace(gain=gain)
        return judged._replace(algorithm=RECORD if follows else UNFOUNDED_RECORD)

    def _refined(self, gain: Array) -> Solution:
        if isinstance(self.form, Current):
            lookahead = self.form.recorded(self.record, "M")
            gain = balls.to_floats(self.problem().A) @ gain + (0 if lookahead is None else lookahead)
        try:
            return refine_gain(self.problem, gain, self.form.model.discrete)
        except (ValueError, ZeroDivisionError, OverflowError):
            raise InputError("the tabulated gain leads to no Riccati solution.") from None

    def _pole_on_the_circle(self, solution: Solution) -> complex | None:
        """Within the root of the rounding error, which is how far rounding moves a double root of the pencil."""
        A, C = map(balls.to_floats, self.problem()[:2])
        return next((each for each in np.linalg.eigvals(A - solution.gain @ C) if abs(abs(each) - 1) < 1e-7), None)

    def _fully_random(self) -> bool:
        Q, R, N = self.weights.Q, self.weights.R, self.weights.N
        return is_positive_definite(lambda: balls.evaluate_array(np.block([[Q, N], [N.T, R]]), self.form.model.point))

    def solve(
        self, id: str, words: Callable[[list[Mode] | None], str], working: Callable[[Solution | None], list[Step]]
    ) -> tuple[Outcome, Solution | None]:
        """Check the preconditions, and only then solve. The outcome lacks its gain, which depends on the form."""
        outcome = Outcome(missing=self.missing, working=lambda: working(None))
        if self.missing:
            obstacle = f"The Riccati equation is solved numerically, and needs values for {text.named(self.missing)}."
            return replace(outcome, obstacle=obstacle, checks=[needs_values(id, self.missing)]), None
        modes = self.unexcited()
        evidence = {"modes": [mode.to_dict() for mode in modes]} if modes else {}
        check = Check(
            id,
            "undecided" if modes is None else "refuted" if modes else "proved",
            modes is not None,
            words(modes),
            evidence,
        )
        outcome = replace(outcome, checks=[check], obstacle="The Riccati equation has no stabilising solution.")
        if modes or self.form.hidden.lasting:
            return outcome, None
        solution = self._recorded() or solve_riccati(self.problem, self.form.model.discrete)
        singular = not is_positive_definite(lambda: balls.evaluate_array(self.weights.R, self.form.model.point))
        if solution is None or not np.isfinite([*solution.P.flat, *solution.gain.flat]).all():
            obstacle = "No solver found a stabilising solution of the Riccati equation."
            if singular:
                obstacle += (
                    " With a singular R, process noise must reach each noiseless sensor, so that C P Cᵀ + R is "
                    "invertible."
                )
            return replace(outcome, obstacle=obstacle), None
        if singular and (pole := self._pole_on_the_circle(solution)) is not None:
            obstacle = (
                f"The path from the noise to a noiseless sensor has a zero at or next to {text.location(pole, True)}, "
                "on the unit circle. The filter's pole would lie there, so give that sensor some noise."
            )
            return replace(outcome, obstacle=obstacle), None
        poor = f"The Riccati residual is {solution.residual:.1e}, so the gain may be far from optimal."
        unstable = (
            ["No solver reached the stabilising solution. Rescaling the states may help."]
            if not solution.stable
            else []
        )
        return replace(
            outcome,
            algorithm=solution.algorithm,
            figures={"riccati_residual": solution.residual},
            warnings=([poor] if solution.residual > _POOR_RESIDUAL else [])
            + ([check.statement] if modes is None else [])
            + unstable,
            working=lambda: working(solution),
        ), solution


def _times(first: Array, second: Array, plant: Plant) -> Array:
    """SymPy's own products are slow, and needed only where there are symbols."""
    rational = all(entry.is_Rational for entry in (*first.flat, *second.flat))
    return product(plant, first, second) if rational else first @ second


def _folded(aliasing: Aliasing) -> list[Mode] | None:
    """The boundary modes among which sampling takes one out of the weight's reach; None where that is not decided."""
    if aliasing.keeps_rank:
        return []
    plant = aliasing.model.plant
    everything = unobservable_subspace(plant.system.A, 0 * plant.system.C, plant)
    oscillating = [mode for mode in everything.modes if mode.value is None or mode.value.imag]
    if everything.rank is not None and all(mode.on_boundary is False for mode in oscillating):
        return []
    return oscillating if aliasing.keeps_rank is False and all(mode.on_boundary for mode in oscillating) else None
