"""Noise whose covariance follows the true state and the inputs."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.program.formulas import evaluated
from designkit.program.graph.code import Code
from designkit.program.graph.variables import argument, result
from designkit.program.rows import RowFunction


@dataclass(frozen=True, eq=False)
class VaryingCovariance:
    """The `matrix` has expressions in the states and the inputs, and in nothing else."""

    matrix: Array
    states: tuple[sp.Symbol, ...]
    inputs: tuple[sp.Symbol, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return VaryingCovariance, (self.matrix, self.states, self.inputs)

    @cached_property
    def _function(self) -> RowFunction:
        def formulas(code: Code, x: Array, u: Array) -> list[Array]:
            known = dict(zip([*self.states, *self.inputs], [*x, *u], strict=True))
            return [evaluated(self.matrix.flat, known).reshape(self.matrix.shape)]

        arguments = [argument("x", len(self.states)), argument("u", len(self.inputs))]
        return RowFunction(formulas, arguments, [result("covariance", *self.matrix.shape)])

    def __call__(self, x: Array, u: Array) -> Array:
        """A covariance for each row. An entry that has no value there is zero; the filter then says that it failed."""
        return np.nan_to_num(self._function(x[:, : len(self.states)], u)[0], posinf=0, neginf=0)

    def shaped(self, draws: Array, x: Array, u: Array) -> Array:
        """From independent draws of variance 1, whose last two axes are those of the rows and of the noises."""
        covariances = self(x, u)
        if not np.any(self.matrix[~np.eye(len(self.matrix), dtype=bool)] != 0):
            return draws * np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0))
        variances, axes = np.linalg.eigh(covariances)
        return np.einsum("rij,...rj->...ri", axes * np.sqrt(np.maximum(variances, 0))[:, np.newaxis], draws)
