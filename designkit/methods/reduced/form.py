"""The recurrence of the reduced-order observer.

Let w = E x be the states that remain once each independent output stands in for one, so that x = X y + Z w. Then

    y' = A11 y + A12 w + B1 u,        w' = A21 y + A22 w + B2 u,

and q = ŵ - L y obeys an equation without y'. The error in w evolves by A22 - L A12. The same holds in discrete time.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.findings import Step, equation, step
from designkit.core.formatting import text
from designkit.design.forms import ObserverForm
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import exactly, to_expressions
from designkit.math.numeric.frequency import Realization
from designkit.math.symbolic.chains import Pair
from designkit.model.descriptor import computed
from designkit.model.linear_system import LinearSystem


class Reduced(ObserverForm):
    pair_letters = ("A_{22}", "A_{12}")
    takes_enclosures = False
    idea = (
        "Estimate w with a copy of its equation, corrected by L times the change in y that the copy does not explain. "
        "So that the change in y need not be measured, the observer's state is q = ŵ − L y."
    )

    @property
    def name(self) -> str:
        return "current" if self.model.discrete else "continuous"

    @cached_property
    def _split(self) -> tuple[list[int], list[int], list[int]]:
        """The independent outputs, the states that they stand in for, and the other states."""
        with ctx.workprec(balls.PRECISIONS[-1]):
            C = self.model.numbers().C
            outputs = linear.row_reduce(C.T)[1]
            measured = linear.row_reduce(C[outputs])[1]
        return outputs, measured, [state for state in range(self.plant.order) if state not in measured]

    @property
    def rows(self) -> tuple[str, ...]:
        return tuple(self.plant.states[state] for state in self._split[2])

    def untouched(self, gain: Array) -> Pair:
        return self.plant.system.A, self.plant.system.C

    def _coordinates(self, C: Array) -> Pair:
        """X and Z."""
        outputs, measured, estimated = self._split
        X, Z = linear.zeros(*C.T.shape), linear.identity(self.plant.order)[:, estimated]
        X[np.ix_(measured, outputs)] = linear.solve(C[np.ix_(outputs, measured)], linear.identity(len(outputs)))
        Z = Z - linear.multiply(X, C[:, estimated])
        if linear.is_symbolic(C) and not all(map(linear.is_zero, linear.multiply(C, Z).flat)):
            raise NotDerived("the given values make outputs redundant that other values would not")
        return X, Z

    def written_coordinates(self) -> list[Array]:
        """X and Z in the parameters. Raises NotDerived."""
        C = self.plant.system.C
        return np.hsplit(computed(self.plant, lambda exact: np.hstack(self._coordinates(exact)), C), [len(C)])

    def pair(self, system: LinearSystem) -> Pair:
        moved = linear.multiply(system.A, self._coordinates(system.C)[1])
        return moved[self._split[2]], linear.multiply(system.C, moved)

    def timed_gains(self, system: LinearSystem, gain: Array) -> Pair:
        X, Z = self._coordinates(system.C)
        return X + linear.multiply(Z, gain), linear.zeros(*X.shape)

    def realize(self, system: LinearSystem, gain: Array) -> Realization:
        Z, J = self._coordinates(system.C)[1], self.timed_gains(system, gain)[0]
        # q follows S x, and the estimate is Z q + J (y - D u).
        S = linear.identity(self.plant.order)[self._split[2]] - linear.multiply(gain, system.C)
        direct = np.hstack([-linear.multiply(J, system.D), J])
        drive = linear.multiply(S, system.A, direct)
        drive[:, : system.B.shape[1]] += linear.multiply(S, system.B)
        return Realization(self.closed_matrix(system, gain), drive, Z, direct)

    def recurrence(self) -> list[str]:
        (driven, fed), A = self.input_terms(), self.model.letters[0]
        measured = rf"\left(y{fed}\right)" if fed else "y"
        return [
            rf"\hat{{x}} = Z q + \left(X + Z L\right) {measured}",
            rf"{self.advanced('q')} = \left(E - L C\right) \left({A} \hat{{x}}{driven}\right)",
        ]

    def error_dynamics(self) -> tuple[str, list[str]]:
        A = self.model.letters[0]
        sentence = (
            "The observer's q follows (E − LC) x, which obeys the same equation with x in place of x̂. Subtract the "
            "two, and the input cancels. What remains is the error of a full observer for the pair (A₂₂, A₁₂)."
        )
        return sentence, [
            r"e = w - \hat{w} = \left(E - L C\right) x - q, \quad x - \hat{x} = Z e",
            rf"{self.advanced('e')} = \left(E - L C\right) {A} Z e = \left({self.closed}\right) e",
        ]

    def steps(self) -> list[Step]:
        def written(system: LinearSystem, show: Any) -> list[str]:
            matrices = (
                linear.identity(self.plant.order)[self._split[2]],
                *self._coordinates(system.C),
                *self.pair(system),
            )
            return [equation(name, show(matrix)) for name, matrix in zip(names, matrices, strict=True)]

        A = self.model.letters[0]
        names = ("E", "X", "Z", f"A_{{22}} = E {A} Z", f"A_{{12}} = C {A} Z")
        try:
            convert = exactly(self.entries(self.model.symbols), self.plant.parameters, self.plant.budget)
            symbols = written(self.converted(self.model.symbols, convert), to_expressions)
        except NotDerived:
            symbols = []
        with ctx.workprec(balls.PRECISIONS[1]):
            numbers = (
                [] if self.model.missing(*self.plant.pair_entries) else written(self.model.numbers(), balls.to_floats)
            )
        measured = "(y − D u)" if self.input_terms()[1] else "y"
        sentence = (
            f"Only w = E x, which is {text.named(self.rows)}, is estimated; the state is x = X {measured} + Z w. "
            "The way in which w drives y then serves as its measurement."
        )
        return [step("Split the state", sentence, symbols, numbers)]
