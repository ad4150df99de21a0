"""The part of a plant that partial pole placement works on.

With κ the polynomial of the kept modes, the columns of κ(A) span the subspace of the other modes, which A and exp(AT)
map to itself. A gain V M within it, for a basis V, moves those modes as M does for the pair (A_m, C V), where
A V = V A_m. It changes neither the kept modes nor their left eigenvectors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from flint import acb_poly, ctx

from designkit.core.aliases import Array
from designkit.core.errors import InputError, NotDerived
from designkit.design.forms import Form
from designkit.math.arithmetic import balls, linear, polynomials
from designkit.math.arithmetic.field import computed_exactly
from designkit.math.symbolic.chains import Pair
from designkit.model.linear_system import LinearSystem
from designkit.model.modes import UnobservableSubspace
from designkit.synthesis.partial.kept_modes import KEY, KeptModes

_LARGEST_ENTRY = 100


@dataclass(frozen=True, eq=False)
class MovedPart(Form):
    """V holds the identity in the rows of `states`, so M is those rows of the whole gain."""

    kept: KeptModes

    letter = "L_m"
    remark = " The error in the modes that move evolves by this matrix."

    @property
    def whole(self) -> Form:
        return self.kept.form

    @property
    def pair_letters(self) -> tuple[str, str]:
        return "A_m", "C_m"

    @property
    def closed(self) -> str:
        return "A_m - L_m C_m"

    @property
    def rows(self) -> tuple[str, ...]:
        return tuple(self.whole.rows[state] for state in self.states)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.whole.columns

    @property
    def hidden(self) -> UnobservableSubspace:
        return self.whole.hidden

    def shown(self, matrix: Array) -> Array:
        return self.whole.shown(matrix)

    def unknowns(self) -> Array:
        return self.whole.unknowns()[self.states]

    def entries(self, system: LinearSystem) -> list[Any]:
        return [*self.whole.entries(system), *(() if isinstance(self._basis, str) else self._basis.flat)]

    def converted(self, system: LinearSystem, convert: Callable[[Array], Array]) -> LinearSystem:
        """The smaller pair itself, as A and C."""
        basis = convert(self.basis_in_symbols())
        A, C = self._restricted(self.whole.converted(system, convert), basis)
        return system._replace(A=A, C=C)

    def pair(self, system: LinearSystem) -> Pair:
        """Of a converted system, or of the model at its own values."""
        return (system.A, system.C) if len(system.A) == len(self.states) else self._restricted(system, self.basis())

    def _restricted(self, system: LinearSystem, basis: Array) -> Pair:
        A, C = self.whole.pair(system)
        return linear.multiply(A[self.states], basis), linear.multiply(C, basis)

    def basis(self) -> Array:
        """In numbers."""
        return self._enclosed if isinstance(self._basis, str) else balls.evaluate_array(self._basis, self.model.point)

    @cached_property
    def _enclosed(self) -> Array:
        precision, spanning = self._spanning
        with ctx.workprec(precision):
            return self._normalised(spanning)

    def basis_in_symbols(self) -> Array:
        if isinstance(self._basis, str):
            raise NotDerived(self._basis)
        return self._basis

    @cached_property
    def _basis(self) -> Array | str:
        def compute(polynomial: Array, A: Array) -> Array:
            return self._normalised(linear.apply_polynomial(polynomial, A, linear.identity(len(A))))

        try:
            return computed_exactly(self.plant.parameters, self.plant.budget, compute, self.polynomial(), self.kept.A)
        except NotDerived as obstacle:
            return str(obstacle)

    def polynomial(self) -> Array:
        """κ, as expressions. Raises NotDerived."""
        factors = [
            [1, -roots[0]] if len(roots) == 1 else [1, -sp.Add(*roots), sp.expand(roots[0] * roots[1])]
            for roots in self.kept.in_symbols()
        ]
        arrays = (np.array(sp.S(each), dtype=object) for each in factors)
        return computed_exactly(self.plant.parameters, self.plant.budget, lambda *f: polynomials.product(f), *arrays)

    def _span(self) -> Array:
        """κ(A), in balls."""
        k = np.array([each.real for each in acb_poly.from_roots(self.kept.enclosures()).coeffs()[::-1]], dtype=object)
        A = balls.evaluate_array(self.kept.A, self.model.point)
        return linear.apply_polynomial(k, A, linear.identity(len(A)))

    @cached_property
    def _spanning(self) -> tuple[int, Array]:
        """κ(A), and a precision that shows its rank, which can be no higher than the number of modes that move."""
        for precision in balls.PRECISIONS[1:]:
            with ctx.workprec(precision):
                if len(linear.row_reduce(spanning := self._span())[1]) == len(spanning) - self.kept.count:
                    return precision, spanning
        cause = "a repeated mode has several eigenvectors, so it is not clear which to keep."
        raise InputError(f"{cause} Name it as often as it occurs.", KEY)

    @cached_property
    def states(self) -> list[int]:
        """The earliest that serve, each exchanged for another while that makes the basis much smaller."""
        precision, spanning = self._spanning
        with ctx.workprec(precision):
            rows, states = linear.row_reduce(spanning.T)
            basis = rows.T
            while (sizes := np.abs(balls.to_floats(basis))).max() > _LARGEST_ENTRY:
                row, column = np.unravel_index(sizes.argmax(), sizes.shape)
                states[column] = int(row)
                basis = linear.solve(basis[states].T, basis.T).T
        return sorted(states)

    @cached_property
    def _columns(self) -> list[int]:
        """Those of κ(A) that are independent at the given values."""
        precision, spanning = self._spanning
        with ctx.workprec(precision):
            return linear.row_reduce(spanning[self.states])[1]

    def _normalised(self, spanning: Array) -> Array:
        basis = linear.solve(spanning[np.ix_(self.states, self._columns)].T, spanning[:, self._columns].T).T
        basis[self.states] = linear.identity(len(self.states))
        return basis


class MovedFeedback(MovedPart):
    letter = "K_m"
    subject = "closed-loop"
    remark = " The modes that move evolve by this matrix."

    @property
    def pair_letters(self) -> tuple[str, str]:
        return r"A_m^{\top}", r"B_m^{\top}"

    @property
    def closed(self) -> str:
        return "A_m - B_m K_m"
