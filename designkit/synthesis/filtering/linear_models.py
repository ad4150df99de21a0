"""A linear model for a filter to predict with, perhaps with some of its parameters to estimate. Rows are runs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import sympy as sp

from designkit.core.aliases import Array
from designkit.math.numeric.vectorised import Vectorised
from designkit.model.linear_system import LinearSystem
from designkit.model.plant import Plant

_FARTHEST = 5.0  # a lost filter's parameters stay within e⁵ of their values, so that its model stays finite


class Sensitivities:
    """[A B; C D] and its derivatives, from SymPy, in relative changes p of some parameters.

    A parameter with a declared sign is its value times exp(p), and any other its value plus p times its size.
    """

    def __init__(self, plant: Plant, names: Sequence[str], period: float) -> None:
        self.order, self.period = plant.order, None if plant.discrete else period
        self.changes, values = [sp.Dummy(real=True) for _ in names], dict(plant.parameters.given)
        for name, change in zip(names, self.changes, strict=True):
            symbol, signed = plant.parameters[name].symbol, plant.parameters[name].sign in ("positive", "negative")
            value = values[symbol]
            values[symbol] = value * sp.exp(change) if signed else value + change * (abs(value) or 1)
        whole = sp.Matrix(np.block([list(plant.system[:2]), list(plant.system[2:4])])).xreplace(
            plant.parameters.completed(values)
        )
        layers = [whole.tolist(), *(whole.diff(change).tolist() for change in self.changes)]
        self._evaluate = Vectorised(np.array(layers, dtype=object), self.changes)

    def outputs(self, changes: Array, signals: Array) -> tuple[Array, Array]:
        """y for these [x; u], and its Jacobian in [x; p]."""
        return self._applied(self._at(changes)[:, :, self.order :], signals)

    def moved(self, changes: Array, signals: Array) -> tuple[Array, Array]:
        """The same for the next state."""
        layers = self._at(changes)[:, :, : self.order]
        return self._applied(layers if self.period is None else _held(layers * self.period), signals)

    def _at(self, changes: Array) -> Array:
        changes = np.clip(np.nan_to_num(changes), -_FARTHEST, _FARTHEST)
        return np.nan_to_num(self._evaluate(dict(zip(self.changes, changes.T, strict=True))), posinf=0, neginf=0)

    def _applied(self, layers: Array, signals: Array) -> tuple[Array, Array]:
        values = np.einsum("rlij,rj->ril", layers, signals)
        return values[:, :, 0], np.concatenate([layers[:, 0, :, : self.order], values[:, :, 1:]], axis=2)


def _held(layers: Array) -> Array:
    """The top rows of exp(M) and its derivatives: the first block column of exp([M 0; dM M]), for each dM at once."""
    runs, count, order, size = layers.shape
    blocks = np.zeros((runs, count, size, count, size))
    blocks[:, :, :order, 0] = layers
    for layer in range(count):
        blocks[:, layer, :order, layer] = layers[:, 0]
    return scipy.linalg.expm(blocks.reshape(runs, count * size, -1)).reshape(blocks.shape)[:, :, :order, 0]


@dataclass(frozen=True, eq=False)
class LinearModel:
    """A discrete system. With `sensitivities` the state is [x; p], and Q covers both."""

    system: LinearSystem
    outputs: Sequence[str]
    Q: Array
    R: Array
    sensitivities: Sensitivities | None = None
    feeds_through = True

    @property
    def resting_input(self) -> Array:
        return np.zeros(self.system.B.shape[1])

    def observed(self, x: Array, u: Array) -> tuple[Array, Array, Array]:
        _, _, C, D, _ = self.system
        if self.sensitivities is None:
            return x @ C.T + u @ D.T, C, self.R
        x, changes = np.hsplit(x, [C.shape[1]])
        return *self.sensitivities.outputs(changes, np.hstack([x, u])), self.R

    def predicted(self, x: Array, P: Array, u: Array, time_step: float | None) -> tuple[Array, Array]:
        A, B = self.system[:2]
        if self.sensitivities is None:
            return x @ A.T + u @ B.T, A @ P @ A.T + self.Q
        F = np.tile(np.eye(x.shape[1]), (len(x), 1, 1))
        x, changes = np.hsplit(x, [len(A)])
        moved, F[:, : len(A)] = self.sensitivities.moved(changes, np.hstack([x, u]))
        return np.hstack([moved, changes]), F @ P @ F.mT + self.Q

    def integration_errors(self, x: Array, u: Array) -> Array:
        return np.zeros_like(x)
