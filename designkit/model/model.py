"""The one model of a plant: x' = f(x, u, d, p, t) and y = h(x, u, n, p, t), in symbols."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import sympy as sp
from sympy.matrices.exceptions import NonInvertibleMatrixError

from designkit.core.errors import DesignError
from designkit.core.formatting import notation, text
from designkit.core.piecewise import Piecewise
from designkit.math.symbolic.expressions import jacobian, parts_of, substituted, symbols_in, written_size
from designkit.model.domain import defined_parts

_LARGEST_BY_CRAMER = 4
_LONGEST_SOLUTION = 50_000  # parts, written out


@dataclass(frozen=True)
class Solve:
    """The linear system `matrix` × `unknowns` = `right`, such as a mass matrix and the accelerations.

    No entry of the diagonal is zero everywhere, but the matrix need be neither symmetric nor definite.
    """

    unknowns: tuple[sp.Symbol, ...]
    matrix: sp.ImmutableMatrix
    right: tuple[sp.Expr, ...]

    @property
    def is_small(self) -> bool:
        return len(self.unknowns) <= _LARGEST_BY_CRAMER

    @property
    def residuals(self) -> tuple[sp.Expr, ...]:
        """The left sides less the right."""
        return tuple(self.matrix @ sp.Matrix(self.unknowns) - sp.Matrix(self.right))

    @property
    def expressions(self) -> tuple[sp.Expr, ...]:
        """The matrix by rows, and then the right side."""
        return *self.matrix, *self.right

    def substituted(self, replacements: Mapping[sp.Expr, sp.Expr]) -> "Solve":
        entries = substituted(self.matrix, replacements)
        matrix = sp.ImmutableMatrix(*self.matrix.shape, entries)
        return Solve(self.unknowns, matrix, substituted(self.right, replacements))

    def written(self) -> list[str]:
        """Its equations in LaTeX."""
        sides = zip(self.matrix @ sp.Matrix(self.unknowns), self.right, strict=True)
        return [f"{notation.latex(left)} = {notation.latex(right)}" for left, right in sides]

    def solution(self) -> dict[sp.Symbol, sp.Expr]:
        """Each unknown as a formula. Those grow exponentially with the unknowns, and raise DesignError if too long."""
        matrix = sp.Matrix(self.matrix)
        right = sp.Matrix(self.right)
        unknowns = text.named(unknown.name for unknown in self.unknowns)
        try:
            # Cramer's rule divides only by the determinant, but grows too fast for a large system.
            column = matrix.cramer_solve(right) if self.is_small else matrix.LUsolve(right)
        except NonInvertibleMatrixError:
            raise DesignError(f"The equations cannot be solved for {unknowns}.") from None
        if written_size(column) > _LONGEST_SOLUTION:
            raise DesignError(f"This needs formulas for {unknowns}, but those would be too long to work with.")
        return dict(zip(self.unknowns, column, strict=True))


@dataclass(frozen=True)
class Model:
    """A plant's equations. Its signals are the physical ones, and not deviations from an operating point.

    `f` holds each state's rate, or its next sample where the model is `discrete`, and `h` holds each output. The
    `solves` come first, in order: f, h and the later ones may use their unknowns. `time` is None unless it is used.
    `cancelled` holds the divisions, roots and logarithms that were written, and that f and h no longer show.
    """

    states: tuple[sp.Symbol, ...]
    inputs: tuple[sp.Symbol, ...]
    disturbances: tuple[sp.Symbol, ...]
    faults: tuple[sp.Symbol, ...]
    parameters: tuple[sp.Symbol, ...]
    discrete: bool
    f: tuple[sp.Expr, ...]
    h: tuple[sp.Expr, ...]
    solves: tuple[Solve, ...] = ()
    time: sp.Symbol | None = None
    cancelled: tuple[sp.Expr, ...] = ()

    @property
    def signals(self) -> tuple[sp.Symbol, ...]:
        return *self.states, *self.inputs, *self.disturbances, *self.faults

    @property
    def solved(self) -> tuple[sp.Symbol, ...]:
        """The unknowns of all its systems."""
        return tuple(unknown for solve in self.solves for unknown in solve.unknowns)

    @property
    def expressions(self) -> tuple[sp.Expr, ...]:
        """All that the model computes: the entries of its systems, then f, then h."""
        return *(entry for solve in self.solves for entry in solve.expressions), *self.f, *self.h

    @cached_property
    def is_linear(self) -> bool:
        """Whether f and h are linear in the signals but for constants, and do not depend on time.

        Constant slopes are not enough: atan(tan(x)) has one, and yet jumps.
        """
        moving = {*self.signals, *self.solved}
        if self.time is not None or any(symbols_in(solve.matrix) & moving for solve in self.solves):
            return False
        if symbols_in([*self.cancelled, *filter(_may_break, parts_of(self.expressions))]) & moving:
            return False
        return not symbols_in(jacobian(self.expressions, list(moving)).flat) & moving

    def depends_on(self, expressions: Iterable[sp.Expr]) -> set[sp.Symbol]:
        """The symbols that the expressions use, directly or by way of a system's unknowns."""
        used = symbols_in(expressions)
        for solve in reversed(self.solves):
            if not used.isdisjoint(solve.unknowns):
                used |= symbols_in(solve.expressions)
        return used

    def solves_for(self, expressions: Iterable[sp.Expr]) -> tuple[Solve, ...]:
        """The systems that the expressions need, in order."""
        used = self.depends_on(expressions)
        return tuple(solve for solve in self.solves if not used.isdisjoint(solve.unknowns))

    def substituted(self, replacements: Mapping[sp.Expr, sp.Expr]) -> Self:
        """The model with some parts replaced. A parameter that is replaced is no longer listed.

        Raises InputError where that leaves an expression undefined.
        """
        return replace(
            self,
            parameters=tuple(symbol for symbol in self.parameters if symbol not in replacements),
            f=substituted(self.f, replacements),
            h=substituted(self.h, replacements),
            solves=tuple(solve.substituted(replacements) for solve in self.solves),
            cancelled=defined_parts(self.cancelled, replacements),
        )

    def with_constant_states(self, symbols: Sequence[sp.Symbol]) -> Self:
        """The model with these as its last states, which stay as they are.

        Each is a parameter, a disturbance or a fault, which it then ceases to be, or else a new symbol.
        """

        def others(listed: tuple[sp.Symbol, ...]) -> tuple[sp.Symbol, ...]:
            return tuple(symbol for symbol in listed if symbol not in symbols)

        return replace(
            self,
            states=(*self.states, *symbols),
            disturbances=others(self.disturbances),
            faults=others(self.faults),
            parameters=others(self.parameters),
            f=(*self.f, *(symbol if self.discrete else sp.S.Zero for symbol in symbols)),
        )

    def with_parameters_as_states(self, names: Iterable[str]) -> Self:
        """The model in which these parameters are constant states, in this order."""
        by_name = {symbol.name: symbol for symbol in self.parameters}
        return self.with_constant_states([by_name.get(name, sp.Symbol(name)) for name in names])

    def with_sensor_bias(self, output: int, bias: sp.Symbol) -> Self:
        h = tuple(reading + bias if k == output else reading for k, reading in enumerate(self.h))
        return replace(self, h=h).with_constant_states([bias])

    def with_input_bias(self, input: int, bias: sp.Symbol) -> Self:
        signal = self.inputs[input]
        return self.substituted({signal: signal + bias}).with_constant_states([bias])

    def explicit(self) -> Self:
        """The model with its systems solved in symbols. Raises DesignError where they are too large."""
        solved: dict[sp.Expr, sp.Expr] = {}
        for solve in self.solves:
            solved |= solve.substituted(solved).solution()
        return replace(self, solves=()).substituted(solved)


def _may_break(part: sp.Expr) -> bool:
    """Whether this operation has a corner, a jump or a gap in its domain."""
    if part.is_Pow:
        return not (part.exp.is_Integer and part.exp > 0)
    return isinstance(part, Piecewise | sp.Abs | sp.log | sp.tan | sp.cot | sp.asin | sp.acos)
