"""State feedback u = -K x̂: the dual of an observer, with Aᵀ for A, Bᵀ for C and Kᵀ for L."""

import cmath
import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, NotDerived
from designkit.core.findings import Check, Step, equation, needs_values, status_of, step
from designkit.core.formatting import text
from designkit.design import pole_patterns
from designkit.design.base import Record
from designkit.design.control import law_working
from designkit.design.control.goals import Goals
from designkit.design.control.integrators import integrated_rows, with_integrators
from designkit.design.control.law import Law, feedbacks, make_law
from designkit.design.control.resting_equations import RestingEquations, solve_for_rest
from designkit.design.control.statics import Statics
from designkit.design.control.timing import Timing
from designkit.design.fixed_gain import FixedGainDesign
from designkit.design.forms import Form
from designkit.design.gain import Gain
from designkit.design.outcome import Outcome
from designkit.design.poles import expressions, to_complex
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import to_expressions
from designkit.math.proofs.stability import decide_stability
from designkit.math.symbolic.chains import Pair, observability_matrix
from designkit.model.analysis.aliasing import Aliasing
from designkit.model.delays import in_samples
from designkit.model.linear_system import LinearSystem
from designkit.model.modes import (
    UnobservableSubspace,
    describe,
    exact_pair,
    unless_piecewise,
    unobservable_subspace,
)
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel

TRACKS = "tracks_without_offset"
_MOST_ENTRIES_SHOWN = 200


class Feedback(Form):
    """Bias states are left out of the pair: they are constants that no input moves."""

    letter = "K"
    uses = ("A", "B")
    subject = "closed-loop"
    remark = " Under u = -K x, the state evolves by this matrix."

    @property
    def pair_letters(self) -> tuple[str, str]:
        A, B = self.model.letters
        return rf"{A}^{{\top}}", rf"{B}^{{\top}}"

    @property
    def closed(self) -> str:
        return "{} - {} K".format(*self.model.letters)

    @property
    def rows(self) -> tuple[str, ...]:
        return self.plant.states[: self.plant.order - len(self.plant.biases)]

    @property
    def columns(self) -> tuple[str, ...]:
        return self.plant.inputs

    @cached_property
    def hidden(self) -> UnobservableSubspace:
        return unobservable_subspace(*self.pair(self.plant.system), self.plant, self.rows)

    def pair(self, system: LinearSystem) -> Pair:
        size = len(self.rows)
        return system.A[:size, :size].T, system.B[:size].T

    def shown(self, matrix: Array) -> Array:
        return matrix.T

    def untouched(self, gain: Array) -> Pair:
        A, B = self.pair(self.plant.system)
        return A, gain @ B


class StateFeedback(NamedTuple):
    """x⁺ or x' = A x + B u under u = -K x, where x ends with any integrators."""

    A: Array
    B: Array
    K: Array

    @property
    def closed(self) -> Array:
        return self.A - linear.multiply(self.B, self.K)


class Controller(FixedGainDesign[Feedback]):
    """A state-feedback gain K, for u = -K x̂. Made by `place_controller`, `lqr_controller` or `given_controller`.

    K has a column for every state. That of a sensor bias is zero, and that of an input bias cancels it. With
    `integral_action`, the integrators' columns take the place of the biases'.
    """

    def __init__(
        self, plant: Plant, model: DesignModel, goals: Goals, solve: Callable[[Feedback, Record], Outcome]
    ) -> None:
        self.goals = goals
        self.statics = Statics(plant, goals)
        self.timing = Timing(model, self.statics.order, goals.computing_delay)
        form = Feedback(*with_integrators(self.statics, model))
        super().__init__(form, partial(solve, form))
        self.plant = plant

    @property
    def gain_labels(self) -> tuple[str, tuple[str, ...], tuple[str, ...]]:
        return "Feedback gain", self.plant.inputs, self.structure.plant.states

    @property
    def is_plain(self) -> bool:
        """Whether the law is u = -K x̂ and nothing else."""
        return not (self.goals.are_physical or self.timing.is_delayed)

    def published(self, gain: Array) -> Array:
        zero, one = (sp.S.Zero, sp.S.One) if isinstance(gain.flat[0], sp.Basic) else (0, 1)
        rows = [
            [zero if bias.on_sensor or bias.signal != i else one for i in range(gain.shape[-1])]
            for bias in self.structure.plant.biases
        ]
        added = np.array(rows, dtype=gain.dtype).reshape(-1, gain.shape[-1])
        return np.concatenate([gain, np.broadcast_to(added, (*gain.shape[:-2], *added.shape))], axis=-2).mT

    def _checks(self) -> list[Check]:
        outcome, verification = self.outcome, self.verification
        placed = [verification.poles_check("controller_poles_placed", outcome.target)] if outcome.target else []
        sampling = [self._aliasing.check(required=outcome.needs_full_rank)] if self._aliasing else []
        stable = verification.stability_check("closed_loop_stable")
        stable = self._across_the_delays(stable) if self.timing.is_delayed and stable.status == "proved" else stable
        tracks = [self._tracks(stable)] if self.goals.references else []
        return [*self._reach_checks(), *sampling, *outcome.checks, *placed, stable, *tracks]

    def _across_the_delays(self, undelayed: Check) -> Check:
        if missing := self.plant.parameters.missing(self.timing.expressions):
            return needs_values(undelayed.id, missing)
        if self.timing.are_equal:
            return replace(undelayed, statement=f"{undelayed.statement} The prediction takes the delay out of it.")
        stability = decide_stability(lambda: self.state_feedback().closed, discrete=True)
        root = stability.witness or stability.roots[0]
        statement = (
            "The inputs' delays differ, and the prediction covers only the shortest. With them all, the slowest pole "
            f"is at {text.location(root.value, True)}."
        )
        evidence = {"poles": [[pole.real, pole.imag] for pole in stability.eigenvalues]}
        return Check(undelayed.id, status_of(stability.holds), True, statement, evidence)

    def _tracks(self, stable: Check) -> Check:
        """Of the state feedback alone. A `Compensator` has its own check, which takes the observer into account."""
        if self.statics.is_solvable is False:
            return Check(TRACKS, "refuted", True, self._unsolvable)
        if stable.status != "proved":
            return replace(stable, id=TRACKS, statement=f"This needs a stable loop. {stable.statement}")
        if self.statics.is_solvable is None:
            return Check(TRACKS, "undecided", True, "Whether the plant can rest at any reference was not decided.")
        robust = self.goals.integrated == self.goals.references
        statement = f"Where the state is known, {self.goals.promise}" + (
            ", under any constant loads. That holds on a wrong model too, wherever the loop comes to rest."
            if robust
            else ", under constant loads that are known too. On a wrong model it may not."
        )
        return Check(TRACKS, "proved", True, statement, {"holds_on_a_wrong_model": robust})

    @property
    def _unsolvable(self) -> str:
        return (
            f"No constant input holds {text.named(self.goals.references)} at any chosen value: the plant has a zero "
            f"at {'z = 1' if self.plant.discrete else 's = 0'}. Track another signal."
        )

    def state_feedback(self) -> StateFeedback:
        """The loop where the state is known, at the working precision.

        Where the prediction covers the delays, that is the loop of the predicted state, which has none. Otherwise the
        inputs that were sent follow the plant's states.
        """
        timing, form = self.timing, self.structure
        if timing.are_equal:
            A, B = form.pair(form.model.numbers())
            return StateFeedback(A.T, B.T, self.verification.gain().T)
        model, count = timing.model, len(self.goals.integrated)
        A, B, *_ = timing.true_plant(model.numbers(), model.point, timing.depth)
        C, D = (balls.evaluate_array(rows * model.period, model.point) for rows in integrated_rows(self.statics))
        summed = [C, linear.zeros(count, len(A) - timing.order), linear.identity(count)]
        gains = feedbacks(self.statics, timing, model.numbers(), model.point, self.verification.gain().T)
        return StateFeedback(np.block([[A, linear.zeros(len(A), count)], summed]), np.vstack([B, D]), np.hstack(gains))

    def require_law(self) -> None:
        """Raises DesignError where `law` has no numbers."""
        self.stability()
        if self.plant.delayed:
            in_samples(self.timing.model)
        if self.goals.feeds_forward and self.statics.is_solvable is False:
            raise DesignError(self._unsolvable)
        needed = [*self.statics.matrix.flat, *self.statics.right[:, -1]] if self.goals.references else []
        if missing := self.plant.parameters.missing(needed):
            raise DesignError(f"The control law needs values for {text.named(missing)}.")

    def law(self, estimates: Sequence[str], timing: Timing | None = None) -> Law:
        """The whole law on these estimates, at the working precision."""
        model = self.timing.model
        return self.law_at(model.point, model.numbers(), self.verification.gain().T, estimates, timing)

    def law_at(
        self, point: balls.Point, system: LinearSystem, K: Array, estimates: Sequence[str], timing: Timing | None = None
    ) -> Law:
        """The same at any point, where the plant has this `system` and the gain is K."""
        statics, timing = self.statics, timing or self.timing
        gains = feedbacks(statics, timing, system, point, K)
        forward = self.goals.feeds_forward
        solution = statics.numbers_at(point) if forward else balls.evaluate_array(statics.cancelling_biases(), {})
        return make_law(statics, timing, estimates, point, gains, solution, self._unwinding)

    @cached_property
    def _unwinding(self) -> float:
        """The pace of the anti-windup: the sum of the poles' rates of decay, so faster than any integrator winds up."""
        if not (self.goals.integrated and self.goals.limits and self.stability().holds):
            return 0.0
        return float(f"{1 - np.prod(np.abs(self.poles)) if self.model.discrete else -np.sum(self.poles.real):.6g}")

    @cached_property
    def resting_equations(self) -> RestingEquations | None:
        """Where a nonlinear plant rests at any reference, if its equations can be solved for that."""
        return solve_for_rest(self.statics) if self.goals.references else None

    @cached_property
    def _working(self) -> law_working.LawWorking:
        try:
            self.require_law()
            law = Law(*balls.rounded_each(lambda: self.law((*self.plant.states, *self.statics.loads))))
        except (DesignError, ZeroDivisionError):
            law = None
        return law_working.LawWorking(self.statics, self.timing, self.structure.unknowns().T, self.outcome, law)

    def _closing_steps(self) -> list[Step]:
        steps = super()._closing_steps()
        if not self.is_plain:
            steps += self._working.steps(self.resting_equations)
        return steps

    def shown_gains(self) -> list[Gain]:
        return [*super().shown_gains(), *(self._working.gains() if self.goals.feeds_forward else [])]

    def matrices(self) -> dict[str, dict[str, Any]]:
        return super().matrices() | (self._working.matrices() if self.goals.are_physical else {})

    def summary(self) -> dict[str, Any]:
        return super().summary() | self.goals.to_dict()

    @cached_property
    def _aliasing(self) -> Aliasing | None:
        form = self.structure
        pair = form.pair(form.plant.system)
        return Aliasing.of_dual(form.model, pair, form.hidden.rank, held=True) if form.model.sampled else None

    def _reach_checks(self) -> list[Check]:
        hidden, missing = (
            self.structure.hidden,
            self.plant.parameters.missing(self.structure.entries(self.structure.plant.system)),
        )
        generic = ", for all but special values of the parameters" if missing else ""
        rank = f"The controllability matrix has rank {hidden.rank} of {hidden.order}{generic}."
        stable = (
            f"Every mode that no input reaches is stable{generic}."
            if hidden.modes
            else f"The inputs reach every mode{generic}."
        )
        if hidden.rank is None:
            rank = stable = f"The rank was not decided: {hidden.obstacle}."
        elif hidden.modes:
            rank += f" {describe(hidden.modes, 'is', 'are')} reached by no input."
        if hidden.lasting:
            stable = describe(
                hidden.lasting, "does not decay, and no input reaches it.", "do not decay, and no input reaches them."
            )
        elif hidden.modes and not hidden.all_stable:
            stable = "Whether the modes that no input reaches are stable depends on the parameters."
        evidence = {"order": hidden.order, "rank": hidden.rank, "modes": [mode.to_dict() for mode in hidden.modes]}
        checks = [
            Check("controllable", status_of(hidden.none), self.outcome.needs_full_rank, rank, evidence),
            Check("stabilizable", status_of(hidden.all_stable), hidden.all_stable is not None or not missing, stable),
        ]
        return [unless_piecewise(check, hidden.piecewise, missing) for check in checks]

    def _opening_steps(self) -> list[Step]:
        form, sides = self.structure, [r"\mathcal{C}", r"\begin{bmatrix}B & AB & \cdots & A^{n-1}B\end{bmatrix}"]
        if len(form.rows) ** 2 * len(form.columns) <= _MOST_ENTRIES_SHOWN:
            with contextlib.suppress(NotDerived):
                matrix = observability_matrix(*exact_pair(*form.pair(form.plant.system), form.plant))
                sides.append(equation(to_expressions(matrix).T))
        sentence = (
            "Feedback is observation transposed: (A, B) is controllable exactly when (Aᵀ, Bᵀ) is observable. "
            f"{self._reach_checks()[0].statement}"
        )
        sentence += (
            " Bias states are left out here; K cancels an input's and ignores a sensor's." if self.plant.biases else ""
        )
        integrators = law_working.integrator_steps(self.statics, form.plant, form.model)
        return [
            *integrators,
            step("Controllability, by duality", sentence, [equation(*sides)]),
            *self._aliasing_steps(),
        ]

    def s_poles(self, reader: Reader) -> list[pole_patterns.Roots]:
        """The poles in the s-plane, for an observer and at its values: as they were wanted, or as they came out."""
        known, theirs = self.plant.parameters, reader.parameters.given
        values = {
            s.name: value
            for s, value in theirs.items()
            if s.name in known and known[s.name].value != value and s not in known.definitions
        }
        controller = self.at(**values) if values else self
        own = {each: value for each, value in known.given.items() if each.name not in reader.parameters}
        return [tuple(reader.expression(root.xreplace(own)) for root in roots) for roots in controller.in_s()]

    def built_into_poles(self) -> tuple[str, ...]:
        """Unless they were wanted in s, its poles are numbers, which hold only at these parameters' values."""
        symbolic = self.outcome.target and self.outcome.target.in_s
        return () if symbolic else tuple(symbol.name for symbol in self.plant.parameters.given)

    def in_s(self) -> list[pole_patterns.Roots]:
        target, model = self.outcome.target, self.model
        if target and target.in_s:
            return target.in_s
        wanted = target and not self.plant.parameters.missing(expressions(target.groups))
        poles = to_complex(target.groups, model.point) if target and wanted else list(map(complex, self.poles))
        if not model.discrete:
            return pole_patterns.from_floats(poles)
        # A real pole keeps its rate of decay, and z = 0 is taken as 1e-16.
        turns = pole_patterns.from_floats([cmath.log(pole if pole.imag else max(abs(pole), 1e-16)) for pole in poles])
        return [tuple(root / model.period for root in roots) for roots in turns]
