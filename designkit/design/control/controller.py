"""State feedback u = -K x̂: the dual of an observer, with Aᵀ for A, Bᵀ for C and Kᵀ for L."""

import cmath
import contextlib
from functools import cached_property

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.findings import Check, Step, equation, status_of, step
from designkit.design import pole_patterns
from designkit.design.fixed_gain import FixedGainDesign
from designkit.design.forms import Form
from designkit.design.poles import expressions, to_complex
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic.field import to_expressions
from designkit.math.symbolic.chains import Pair, observability_matrix
from designkit.model.analysis.aliasing import Aliasing
from designkit.model.linear_system import LinearSystem
from designkit.model.modes import (
    UnobservableSubspace,
    describe,
    exact_pair,
    unless_piecewise,
    unobservable_subspace,
)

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


class Controller(FixedGainDesign[Feedback]):
    """A state-feedback gain K, for u = -K x̂. Made by `place_controller`, `lqr_controller` or `given_controller`.

    K has a column for every state. That of a sensor bias is zero, and that of an input bias cancels it.
    """

    @property
    def gain_labels(self) -> tuple[str, tuple[str, ...], tuple[str, ...]]:
        return "Feedback gain", self.plant.inputs, self.plant.states

    def published(self, gain: Array) -> Array:
        zero, one = (sp.S.Zero, sp.S.One) if isinstance(gain.flat[0], sp.Basic) else (0, 1)
        rows = [
            [zero if bias.on_sensor or bias.signal != i else one for i in range(gain.shape[-1])]
            for bias in self.plant.biases
        ]
        added = np.array(rows, dtype=gain.dtype).reshape(-1, gain.shape[-1])
        return np.concatenate([gain, np.broadcast_to(added, (*gain.shape[:-2], *added.shape))], axis=-2).mT

    def _checks(self) -> list[Check]:
        outcome, verification = self.outcome, self.verification
        placed = [verification.poles_check("controller_poles_placed", outcome.target)] if outcome.target else []
        sampling = [self._aliasing.check(required=outcome.needs_full_rank)] if self._aliasing else []
        stable = verification.stability_check("closed_loop_stable")
        return [*self._reach_checks(), *sampling, *outcome.checks, *placed, stable]

    @cached_property
    def _aliasing(self) -> Aliasing | None:
        form = self.structure
        pair = form.pair(self.plant.system)
        return Aliasing.of_dual(form.model, pair, form.hidden.rank, held=True) if form.model.sampled else None

    def _reach_checks(self) -> list[Check]:
        hidden, missing = (
            self.structure.hidden,
            self.plant.parameters.missing(self.structure.entries(self.plant.system)),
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
                matrix = observability_matrix(*exact_pair(*form.pair(self.plant.system), self.plant))
                sides.append(equation(to_expressions(matrix).T))
        sentence = (
            "Feedback is observation transposed: (A, B) is controllable exactly when (Aᵀ, Bᵀ) is observable. "
            f"{self._reach_checks()[0].statement}"
        )
        sentence += (
            " Bias states are left out here; K cancels an input's and ignores a sensor's." if self.plant.biases else ""
        )
        return [step("Controllability, by duality", sentence, [equation(*sides)]), *self._aliasing_steps()]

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
