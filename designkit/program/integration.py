"""The classical Runge-Kutta method as programs take it, and a measure of its error."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.math.numeric.integration import runge_kutta_step
from designkit.program.equations import Equations, Linearised, Point
from designkit.program.graph.code import Code, vector
from designkit.program.graph.functions import clip
from designkit.program.graph.nodes import Value, converted
from designkit.program.graph.outlining import outlined
from designkit.program.graph.variables import Variable, argument, result
from designkit.program.rows import RowFunction

_UNEVEN = (5**0.5 - 1) / 2  # of a period; no share is further from a ratio of small numbers

Limits = Sequence[tuple[int, float, float]]


def point_at(start: Point, slope: Array | None, x: Array, elapsed: Value, domain: Limits = ()) -> Point:
    """A trial point of the integrator, so long after the start. It stays within the limits of the `domain`."""
    x = vector(list(x))
    for i, low, high in domain:
        x[i] = clip(x[i], low, high)
    u = start.u if slope is None else start.u + slope * elapsed
    return Point(x, u, start.t + converted(elapsed, "double"))


def as_arguments(at: Point, uses_time: bool) -> list[tuple[Variable, Any]]:
    """The point, to pass to a function."""
    passed = [(argument("x", len(at.x)), at.x), (argument("u", len(at.u)), at.u)]
    return [*passed, (argument("t", kind="double"), at.t)] if uses_time else passed


def change_in_a_step(
    code: Code, equations: Equations, start: Point, h: Value, slope: Array | None = None, domain: Limits = ()
) -> Array:
    def rate(node: float, x: Array) -> Array:
        at = point_at(start, slope, x, node * h, domain)
        return outlined(
            code,
            "rates",
            "The rate of each state.",
            as_arguments(at, equations.uses_time),
            [result("f", len(x))],
            lambda inner, *signals: [equations.rates(inner, Point(*signals))],
        )[0]

    return runge_kutta_step(rate, start.x, h)


@dataclass(frozen=True, eq=False)
class Evaluator:
    """A model's equations at rows of floats. Where no times are given, the time is zero."""

    equations: Equations
    domain: Limits = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return Evaluator, (self.equations, self.domain)

    def __deepcopy__(self, memo: Any) -> "Evaluator":
        return self

    @cached_property
    def _signals(self) -> list[Variable]:
        model = self.equations.model
        return [argument("x", len(model.states)), argument("u", len(model.inputs)), argument("t", kind="double")]

    @cached_property
    def _linearised(self) -> RowFunction:
        equations = self.equations
        order, outputs = len(equations.model.states), len(equations.model.h)

        def formulas(code: Code, *signals: Any) -> list[Array]:
            f = equations.linearised_rates(code, Point(*signals), False)
            h = equations.linearised_outputs(code, Point(*signals), False)
            return [f.value, f.by_state, h.value, h.by_state]

        results = [result("f", order), result("A", order, order), result("h", outputs), result("H", outputs, order)]
        return RowFunction(formulas, self._signals, results, equations.coefficients)

    def linearised(self, x: Array, u: Array, t: Any = (0.0,)) -> tuple[Linearised, Linearised]:
        """The rates and the outputs, with their slopes in the states alone."""
        f, A, h, H = self._linearised(x, u, t)
        return Linearised(f, A, A[..., :0], A[..., :0]), Linearised(h, H, H[..., :0], H[..., :0])

    @cached_property
    def _integrated(self) -> RowFunction:
        def formulas(code: Code, x: Array, u: Array, t: Value, h: Value, steps: Value) -> list[Array]:
            state = code.local("reached", x)
            for step in code.loop("step", steps):
                start = Point(state.values(), u, t + step * h)
                state.assign(start.x + change_in_a_step(code, self.equations, start, h, None, self.domain))
            return [state.values()]

        arguments = [*self._signals, argument("h"), argument("steps", kind="int")]
        results = [result("end", len(self.equations.model.states))]
        return RowFunction(formulas, arguments, results, self.equations.coefficients)

    def halved(self, x: Array, u: Array, period: float, steps: int, t: Any = (0.0,)) -> tuple[Array, Array]:
        """The states a period later, by so many steps and by twice as many.

        Where the equations use the time, the finer steps are uneven. Otherwise both kinds might meet a periodic term at
        one phase only, and agree on a wrong answer.
        """

        def integrated(start: Array, time: Any, seconds: float, count: int) -> Array:
            return self._integrated(start, u, time, [seconds / count], [count])[0]

        coarse = integrated(x, t, period, steps)
        if not self.equations.uses_time:
            return coarse, integrated(x, t, period, 2 * steps)
        first = _UNEVEN * period
        return coarse, integrated(integrated(x, t, first, steps), np.add(t, first), period - first, steps)


def errors_by_motion(x: Array, coarse: Array, fine: Array) -> Array:
    """At each row of x, how much twice the steps change each state, as a share of how far the states move.

    How far a state moves is taken over all of the rows, since at one of them it may happen to rest.
    """
    with np.errstate(all="ignore"):
        moves = np.abs(fine - x)
        usual = np.median(np.nan_to_num(moves, posinf=0), axis=0)
        return np.nan_to_num(np.abs(coarse - fine) / (moves + usual + 1e-7 * np.abs(x) + 1e-300), nan=np.inf)
