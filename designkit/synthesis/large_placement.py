"""Short cuts for the candidates of robust placement on a large observable pair. They change no gain."""

from typing import Any, NamedTuple

import numpy as np
from flint import arb_mat, ctx

from designkit.core.aliases import Array
from designkit.design import poles
from designkit.math.arithmetic import balls, linear, polynomials
from designkit.math.proofs.pole_match import are_clearly_misplaced
from designkit.math.symbolic.chain_gain import Factor
from designkit.synthesis.closed_form import Problem, derive

_CANCELLED = 192  # more bits for the correction to a gain that nearly places the poles


class _Numbers(NamedTuple):
    A: arb_mat
    C: arb_mat
    wanted: list[Any]
    factors: list[Factor]
    coefficients: arb_mat  # of the wanted polynomial, as a row from the lowest power up


class LargePlacement:
    """It keeps python-flint's matrices, since converting them would take most of the time."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._order = problem, len(problem.form.rows)
        self.applies = problem.chains.rank == self._order > linear.LARGE
        self._by_precision: dict[int, _Numbers] = {}
        self._squares: dict[tuple[int, bytes], list[arb_mat]] = {}

    def _numbers(self) -> _Numbers:
        if ctx.prec not in self._by_precision:
            groups, point = self._problem.groups, self._problem.form.model.point
            A, C = (linear.to_flint(matrix, exact=False) for matrix in self._problem.numbers())
            factors = [group.factor(lambda array: balls.evaluate_array(array, point)) for group in groups]
            coefficients = arb_mat([polynomials.product(factor.polynomial for factor in factors)[::-1].tolist()])
            self._by_precision[ctx.prec] = _Numbers(A, C, poles.locate(groups, point), factors, coefficients)
        return self._by_precision[ctx.prec]

    def rules_out(self, gain: Array, limit: float) -> bool:
        """Whether the largest relative error of its poles is proved to exceed the limit."""
        if not (self.applies and limit < np.inf):
            return False
        with ctx.workprec(balls.PRECISIONS[1]):
            A, C, wanted, _, _ = self._numbers()
            return are_clearly_misplaced(
                A - arb_mat(gain.tolist()) * C, wanted, self._problem.form.model.discrete, limit
            )

    def chained(self) -> Array:
        """The closed form's gain, in balls even for rational data, whose elimination would be slow."""
        _require_precision()
        A, C, _, factors, _ = self._numbers()
        return derive((linear.from_flint(A), linear.from_flint(C)), self._problem.chains, factors).gain

    def finished(self, start: Array, output: int) -> Array:
        """The gain with what one output must add to make the poles exact, by Ackermann's formula.

        Raises ZeroDivisionError where that output may not see every mode.
        """
        _require_precision()
        order, total = self._order, balls.from_floats(start)
        with ctx.workprec(ctx.prec + _CANCELLED * bool(start.any())):
            numbers, squares = self._numbers(), self._squares_of(start)
            rows = _rows(arb_mat([numbers.C.tolist()[output]]), squares, order)
            first = rows.solve(arb_mat(order, 1, [0] * (order - 1) + [1])).transpose()
            added = numbers.coefficients * _rows(first, [square.transpose() for square in squares], order + 1)
        total[:, output] += linear.from_flint(added)[0]
        return total

    def _squares_of(self, gain: Array) -> list[arb_mat]:
        """F, F², F⁴ and so on for F = A - L C."""
        if (key := (ctx.prec, gain.tobytes())) not in self._squares:
            squares = [self._numbers().A - arb_mat(gain.tolist()) * self._numbers().C]
            while len(squares) < self._order.bit_length():
                squares.append(squares[-1] * squares[-1])
            self._squares[key] = squares
        return self._squares[key]


def _rows(first: arb_mat, squares: list[arb_mat], count: int) -> arb_mat:
    """c, c F, c F² and so on. Each is a few products away from c, as the radii would swell over many."""
    rows = [first]
    for power in range(1, count):
        leading = power.bit_length() - 1
        rows.append(rows[power - 2**leading] * squares[leading])
    return arb_mat([row.entries() for row in rows])


def _require_precision() -> None:
    if ctx.prec < balls.PRECISIONS[1]:
        raise ZeroDivisionError("the lowest precision is seldom enough for so many states")
