"""The plant as x' = f(x, u, d) and y = h(x, u, n), of which its matrices are the linearisation."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.core.formatting.notation import Variable
from designkit.core.piecewise import Piecewise
from designkit.io.parsing.equations import Equations
from designkit.model.linearisation import jacobian
from designkit.model.plant_data import PlantData

_LARGEST_BY_CRAMER = 4


@dataclass(frozen=True)
class Dynamics:
    """The plant's equations in SymPy, from `Plant.dynamics`. For a discrete plant, f is the next state.

    Attributes
    ----------
    states, inputs, disturbances, faults : tuple of symbols
        These are the physical signals, and not deviations from an operating point.
    f, h : matrix
        A column each: the rate of every state, and every output.
    """

    states: tuple[sp.Symbol, ...]
    inputs: tuple[sp.Symbol, ...]
    disturbances: tuple[sp.Symbol, ...]
    faults: tuple[sp.Symbol, ...]
    f: sp.ImmutableMatrix
    h: sp.ImmutableMatrix

    @property
    def signals(self) -> tuple[sp.Symbol, ...]:
        return *self.states, *self.inputs, *self.disturbances, *self.faults

    @cached_property
    def is_linear(self) -> bool:
        """Whether f and h are linear but for constants."""
        slopes = jacobian([*self.f, *self.h], self.signals)
        return not (
            any(entry.has(Variable) for entry in slopes.flat)
            or any(each.has(Variable) for g in (self.f, self.h) for each in g.atoms(Piecewise))
        )

    @cached_property
    def jacobians(self) -> dict[str, sp.ImmutableMatrix]:
        """``"A"`` = ∂f/∂x, ``"B"`` = ∂f/∂u, ``"C"`` = ∂h/∂x and ``"D"`` = ∂h/∂u, at any point."""
        pairs = itertools.product((self.f, self.h), (self.states, self.inputs))
        return {letter: to_sympy(jacobian(list(g), x)) for letter, (g, x) in zip("ABCD", pairs, strict=True)}


def dynamics_of(plant: PlantData) -> Dynamics:
    if plant.origin.equations is not None:
        return _with_biases(solved_equations(plant.origin.equations), plant)
    if plant.descriptor is not None:
        raise DesignError("A plant whose E is singular has no equations of the form x' = f(x, u).")
    signals = [tuple(map(Variable, names)) for names in (plant.states, plant.inputs, plant.disturbances, plant.faults)]
    x, u, d, n = (to_sympy((np.array(each) - plant.at_the_point([s.name for s in each]))[:, None]) for each in signals)
    A, B, C, D = map(to_sympy, plant.system[:4])
    f, h = A @ x + B @ u + to_sympy(plant.system.G[:, : len(d)]) @ d, C @ x + D @ u + to_sympy(plant.fault_matrix) @ n
    f += to_sympy(
        (plant.at_the_point(plant.states, "rates") + plant.at_the_point(plant.states) * int(plant.discrete))[:, None]
    )
    return Dynamics(
        signals[0],
        signals[1],
        signals[2],
        signals[3],
        f,
        h + to_sympy(plant.at_the_point(plant.outputs, "outputs")[:, None]),
    )


def solved_equations(equations: Equations) -> Dynamics:
    residuals = sp.Matrix([left - right for left, right in equations.sides])
    mass, rest = residuals.jacobian(equations.highest), residuals.xreplace(dict.fromkeys(equations.highest, sp.S.Zero))
    highest: dict[sp.Symbol, sp.Expr] = {}
    for rows, columns in _blocks(mass):
        block, right = mass.extract(rows, columns), -rest.extract(rows, [0])
        # Cramer's rule divides only by the determinant, but grows too fast for a large block.
        solution = block.cramer_solve(right) if len(rows) <= _LARGEST_BY_CRAMER else block.LUsolve(right)
        highest |= {equations.highest[k]: each for k, each in zip(columns, solution, strict=True)}
    f, h = (
        sp.ImmutableMatrix(list(each)).xreplace(highest) for each in (equations.rates, equations.measurements.values())
    )
    x, u, d, n = (tuple(equations.signals[kind]) for kind in ("states", "inputs", "disturbances", "faults"))
    return Dynamics(x, u, d, n, f, h)


def _blocks(mass: sp.Matrix) -> list[tuple[list[int], list[int]]]:
    """The groups of equations that share no unknown with the others, each with its unknowns."""
    size, pattern = mass.rows, mass.applyfunc(lambda entry: int(entry != 0))
    groups = sp.Matrix([[0 * pattern, pattern], [pattern.T, 0 * pattern]]).connected_components()
    return [(sorted(k for k in each if k < size), sorted(k - size for k in each if k >= size)) for each in groups]


def _with_biases(dynamics: Dynamics, plant: PlantData) -> Dynamics:
    states, f, h = dynamics.states, dynamics.f, dynamics.h
    for bias, state in zip(plant.biases, map(Variable, plant.states[len(states) :]), strict=True):
        if bias.on_sensor:
            h += state * sp.eye(len(h))[:, bias.signal]
        else:
            shift = {dynamics.inputs[bias.signal]: dynamics.inputs[bias.signal] + state}
            f, h = f.xreplace(shift), h.xreplace(shift)
        states, f = (*states, state), f.col_join(sp.Matrix([state * int(plant.discrete)]))
    return replace(dynamics, states=states, f=f, h=h)


def to_sympy(matrix: Array) -> sp.ImmutableMatrix:
    return sp.ImmutableMatrix(*matrix.shape, list(matrix.flat))
