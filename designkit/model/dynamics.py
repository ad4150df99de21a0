"""The plant as x' = f(x, u, d) and y = h(x, u, n), of which its matrices are the linearisation."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from designkit.core.aliases import Array
from designkit.math.symbolic.expressions import jacobian
from designkit.model.building import written_model
from designkit.model.model import Model
from designkit.model.plant_data import PlantData


@dataclass(frozen=True)
class Dynamics:
    """The plant's equations in SymPy, from `Plant.dynamics`. For a discrete plant, f is the next state.

    Attributes
    ----------
    states, inputs, disturbances, faults : tuple of symbols
        These are the physical signals, and not deviations from an operating point.
    f, h : matrix
        A column each: the rate of every state, and every output.
    time : symbol or None
        The time, if the equations use it.
    """

    states: tuple[sp.Symbol, ...]
    inputs: tuple[sp.Symbol, ...]
    disturbances: tuple[sp.Symbol, ...]
    faults: tuple[sp.Symbol, ...]
    f: sp.ImmutableMatrix
    h: sp.ImmutableMatrix
    time: sp.Symbol | None = None

    @property
    def signals(self) -> tuple[sp.Symbol, ...]:
        return *self.states, *self.inputs, *self.disturbances, *self.faults

    @cached_property
    def is_linear(self) -> bool:
        """Whether f and h are linear but for constants."""
        signals = self.states, self.inputs, self.disturbances, self.faults
        return Model(*signals, (), False, tuple(self.f), tuple(self.h), time=self.time).is_linear

    @cached_property
    def jacobians(self) -> dict[str, sp.ImmutableMatrix]:
        """``"A"`` = ∂f/∂x, ``"B"`` = ∂f/∂u, ``"C"`` = ∂h/∂x and ``"D"`` = ∂h/∂u, at any point."""
        pairs = itertools.product((self.f, self.h), (self.states, self.inputs))
        return {letter: to_sympy(jacobian(list(g), x)) for letter, (g, x) in zip("ABCD", pairs, strict=True)}


def dynamics_of(plant: PlantData) -> Dynamics:
    model = written_model(plant).explicit()
    f = sp.ImmutableMatrix(model.f)
    h = sp.ImmutableMatrix(model.h)
    return Dynamics(model.states, model.inputs, model.disturbances, model.faults, f, h, model.time)


def to_sympy(matrix: Array) -> sp.ImmutableMatrix:
    return sp.ImmutableMatrix(*matrix.shape, list(matrix.flat))
