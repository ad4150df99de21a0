"""An observer with constant gains: the algebra of its recurrence, and its program."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from flint import fmpq

from designkit.core.aliases import Array, Precision
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.enclosures import Enclosure
from designkit.math.numeric.frequency import Realization
from designkit.model.linear_system import LinearSystem
from designkit.model.offsets import Offsets
from designkit.program.graph.code import Code, named
from designkit.program.graph.functions import equal, is_finite, negation, select, unequal
from designkit.program.graph.variables import Variable, coefficient, member
from designkit.program.number_format import keeps_increments, stored
from designkit.program.program import (
    Interval,
    Program,
    Reading,
    block,
    estimate_member,
    innovation_member,
    status_member,
)
from designkit.program.status import Status, flag
from designkit.program.sums import add_to_estimate, carry_member

_LONGEST_MEMORY = 200  # samples; an observer that forgets more slowly keeps its carry
_MEANINGS = {
    "now": "times the innovation, for this sample's estimate",
    "ahead": "times the innovation, for the prediction",
    "drift": "the constant in next = A x + B u + drift",
    "offset": "the constant in y = C x + D u + offset",
}


@dataclass(frozen=True, eq=False)
class Recurrence:
    """With the innovation r = y - C x̄ - D u at every `every`th sample: x̂ = x̄ + now r, and x̄⁺ = A x̂ + B u + ahead r."""

    system: LinearSystem
    now: Array
    ahead: Array
    every: int = 1

    def stored(self, precision: Precision) -> Self:
        """With each coefficient as the exact number that the program uses."""
        return self._stored(precision, balls.from_floats)

    def enclosed(self, precision: Precision) -> Self:
        """The same as `Enclosure`s, which `error_matrix` takes too."""
        return self._stored(precision, Enclosure.of)

    def _stored(self, precision: Precision, exact: Callable[[Array], Any]) -> Self:
        def store(matrix: Array) -> Any:
            return exact(stored(matrix, precision))

        A = self.system.A
        unit = np.eye(len(A)) * keeps_increments(precision)
        system = self.system._replace(A=A - unit, G=self.system.G[:, :0]).map(store)
        system = system._replace(A=system.A + exact(unit))
        return replace(self, system=system, now=store(self.now), ahead=store(self.ahead))

    def realization(self) -> Realization:
        """A sample with a measurement, as a system from [u; y] to x̂ whose state is x̄; in any arithmetic."""
        A, B, C, D, _ = self.system
        drive = linear.multiply(A, self.now) + self.ahead
        return Realization(
            A - linear.multiply(drive, C),
            np.hstack([B - linear.multiply(drive, D), drive]),
            linear.identity(len(A)) - linear.multiply(self.now, C),
            np.hstack([-linear.multiply(self.now, D), self.now]),
        )

    def error_matrix(self, lost: int | None = None) -> Array:
        """From just before one measurement to just before the next, in any arithmetic. An output may be `lost`."""
        A, C = self.system.A, self.system.C.copy()
        if lost is not None:
            C[lost] = fmpq(0)
        corrected = A - linear.multiply(linear.multiply(A, self.now) + self.ahead, C)
        return corrected if self.every == 1 else linear.multiply(linear.power(A, self.every - 1), corrected)

    def gains_from_a_carry(self) -> bool:
        """Whether compensated sums lower the bound on rounding of any estimate, for any of the signals.

        To first order, a plain sum errs by a rounding of the estimate. A compensated one errs by a rounding of each of
        its terms, and the estimate is then read without its carry. Both errors pass through the observer.
        """
        A, B, C, D, _ = self.system
        if type(self) is not Recurrence or self.every > 1:
            return True
        unit, drive = np.eye(len(A)), A @ self.now + self.ahead
        M, power, response = A - drive @ C, unit, 0 * unit
        inlets = np.hstack([B - drive @ D, drive])
        sizes = 0 * inlets
        if np.abs(np.linalg.eigvals(M)).max() > 1e-6 ** (1 / _LONGEST_MEMORY):
            return True
        for _ in range(_LONGEST_MEMORY):
            response += np.abs(power)
            sizes += np.abs(power @ inlets)
            power = M @ power
        terms = (np.abs(A - unit) + np.abs(drive) @ np.abs(C)) @ sizes + np.abs(np.hstack([B, drive]))
        sums = 1 + bool(self.now.any())
        return not np.all(sums * response @ sizes <= response @ terms + 2 * sizes)

    def coefficients(self, offsets: Offsets | None) -> dict[str, Array]:
        """The members of the program's model."""
        model = {letter: matrix for letter, matrix in zip("ABCD", self.system, strict=False) if matrix.size}
        return model | self._gains() | (self._constants(offsets) if offsets else {})

    def _gains(self) -> dict[str, Array]:
        return {"now": self.now, "ahead": self.ahead}

    def _at_rest(self) -> Array:
        """What a sample does to an estimate that agrees with its measurements, as an exact matrix."""
        return balls.from_floats(self.system.A)

    def _constants(self, offsets: Offsets) -> dict[str, Array]:
        """Those of x⁺ = A x + B u + drift and y = C x + D u + offset, each rounded once."""
        x, u, y, drift = map(balls.from_floats, offsets)
        _, B, C, D, _ = self.system.map(balls.from_floats)
        constants = {"drift": x - self._at_rest() @ x - B @ u + drift, "offset": y - C @ x - D @ u}
        return {name: balls.to_floats(constant) for name, constant in constants.items()}

    def completed(self, program: Program) -> Program:
        """With whatever a subclass does beyond the recurrence."""
        return program


@block
def constant_gain_program(
    recurrence: Recurrence, offsets: Offsets | None, period: float, precision: Precision, plain_sums: bool = False
) -> Program:
    """It takes the outputs at every sample; the block `with_two_rates` is what leaves some out."""
    system = recurrence.system
    start = offsets.state if offsets else np.zeros(len(system.A))
    program = Program(
        precision,
        period,
        variables_of(start, len(system.C), recurrence.coefficients(offsets), precision),
        offsets.input if offsets else np.zeros(system.B.shape[1]),
        partial(_correct, plain=plain_sums),
        partial(predict_linearly, plain=plain_sums),
        belief=("estimate",) if plain_sums else ("estimate", "carry"),
        feeds_through=bool(system.D.any()),
    )
    return recurrence.completed(program)


@block
def with_room_for_a_schedule(program: Program) -> Program:
    """It can then move by its model alone, and so bridge a delay with whatever model it has.

    Where it adds (A - I) x, a model that is set at run time needs room for the digits that A lacks.
    """
    A = program["A"].value
    assert A is not None
    rest = np.diag(A) - stored(np.diag(A), program.precision) if "carry" in program else np.zeros(0)
    meaning = "the digits that A's diagonal has no room for; optional"
    return program.extended(coefficient("A_rest", rest, meaning), move=_move_by_the_model)


def variables_of(start: Array, outputs: int, model: dict[str, Array], precision: Precision) -> tuple[Variable, ...]:
    """Those that any observer with constant gains has."""
    order = len(start)
    return (
        *(coefficient(name, value, _MEANINGS.get(name, "")) for name, value in model.items()),
        estimate_member(start),
        member("pending", order, meaning="what the corrections so far add to the next prediction"),
        *([carry_member(order)] if keeps_increments(precision) else []),
        innovation_member(outputs),
        status_member(),
    )


def _correct(code: Code, reading: Reading, u: Array, plain: bool) -> None:
    code.comment("innovation = y - C x - D u")
    apply_gains(code, usable(code, reading, reading.innovation(code, expected_outputs(code, u))), plain)


def expected_outputs(code: Code, u: Array) -> Array:
    return code.product(code["C"], code["estimate"], "Cx") + direct_outputs(code, u)


def direct_outputs(code: Code, u: Array) -> Array:
    """The part of the outputs that does not come from the state."""
    offset = code["offset"].values() if "offset" in code else np.zeros(len(code["C"]))
    return code.product(code["D"], u, "Du") + offset if "D" in code else offset


def usable(code: Code, reading: Reading, innovation: Array) -> Array:
    """Keep the innovation in the state, and give it with a zero for each output that is missing."""
    named("innovation", innovation)
    code["innovation"].assign(innovation)
    code.comment("An output that is not finite is skipped.")
    used = code.local("used", innovation)
    for j, entry in enumerate(reading.y):
        with code.when(negation(is_finite(innovation[j]))):
            used[j] = 0
            flag(code, select(is_finite(entry), Status.NOT_FINITE, Status.OUTPUT_MISSING))
    return used.values()


def apply_gains(code: Code, innovation: Array, plain: bool = False) -> None:
    code.comment("x = x + L innovation, for this sample")
    add_to_estimate(code, code.product(code["now"], innovation, "correction"), plain)
    code.comment("L innovation, for the prediction")
    code["pending"].assign(code["pending"].values() + code.product(code["ahead"], innovation, "later"))


def has_pending(code: Code) -> bool:
    """Whether a correction may leave anything for the prediction."""
    return not code["ahead"].is_constant or bool(code["ahead"].values().any())


def predict_linearly(code: Code, u: Array, interval: Interval, drive: Array | float = 0.0, plain: bool = False) -> None:
    """A `drive` is a further term of the prediction."""
    code.comment(f"x = {'x + (A - I)' if 'carry' in code else 'A'} x + B u, and the pending correction")
    _move(code, u, drive, code["pending"].values() if has_pending(code) else 0.0, plain)
    if has_pending(code):
        code["pending"].fill(0)


def _move_by_the_model(code: Code, u: Array, interval: Interval) -> None:
    _move(code, u, 0.0, 0.0)


def _move(code: Code, u: Array, drive: Array | float, pending: Array | float, plain: bool = False) -> None:
    increments = "carry" in code
    moved = _increment(code) if increments else code.product(code["A"], code["estimate"], "Ax")
    moved = moved + (code.product(code["B"], u, "Bu") if "B" in code else 0.0) + drive + pending
    moved = moved + (code["drift"].values() if "drift" in code else 0.0)
    if increments:
        add_to_estimate(code, named("change", moved), plain)
    else:
        code["estimate"].assign(named("next", moved))


def _increment(code: Code) -> Array:
    """(A - I) x. `A_rest` holds the digits that A's diagonal has no room for, and counts only if it is that small."""
    A, x = code["A"], code["estimate"]
    if A.is_constant:
        return code.product(A.values() - np.eye(len(A)), x, "Ax")
    total = code.scratch("Ax", len(A))
    for i in code.loop("i", len(A)):
        rest = code["A_rest"][i] if "A_rest" in code else 0.0
        total[i] = (A[i, i] - 1 + select(equal(A[i, i] + rest, A[i, i]), rest, 0.0)) * x[i]
        for j in code.loop("j", len(A)):
            with code.when(unequal(i, j)):
                total[i] += A[i, j] * x[j]
    return total.values()
