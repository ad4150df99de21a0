"""The algebra of E x' = A x + B u + G d, and of the plain matrices that go with it. All are arrays of expressions."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import InputError, NotDerived
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import computed_exactly
from designkit.model.domain import cancelled_parts, inverse_determinant
from designkit.model.linear_system import LinearSystem
from designkit.model.modes import UnobservableSubspace, unobservable_subspace
from designkit.model.plant_data import AnyPlant, PlantData, Unfolded


def zeros(rows: int, columns: int) -> Array:
    return np.full((rows, columns), sp.S.Zero, dtype=object)


def identity(size: int) -> Array:
    return np.where(np.eye(size, dtype=bool), sp.S.One, zeros(size, size))


def computed(plant: PlantData, compute: Callable[..., Array], *matrices: Array) -> Array:
    return computed_exactly(plant.parameters, plant.budget, compute, *matrices)


def product(plant: PlantData, *matrices: Array) -> Array:
    return computed(plant, linear.multiply, *matrices)


def null_vectors(matrix: Array, plant: PlantData, names: Sequence[str] | None = None) -> UnobservableSubspace:
    """The exact rank of a matrix, and as a hidden mode the columns that its null space involves."""
    size = matrix.shape[1]
    return (
        unobservable_subspace(zeros(size, size), matrix, plant, names or [""] * size)
        if size
        else UnobservableSubspace(0, 0, ())
    )


def pseudo_inverse(F: Array, plant: PlantData) -> Array:
    """(FᵀF)⁻¹Fᵀ, for F of full column rank."""
    return computed(plant, lambda f: linear.solve(linear.multiply(f.T, f), f.T), F) if F.size else F.T


def folded(plant: AnyPlant) -> AnyPlant:
    """An invertible E is divided out, which leaves an ordinary plant."""
    if plant.descriptor is None or not null_vectors(plant.descriptor, plant).none:
        return plant
    A, B, C, D, G = plant.system
    try:
        solved = computed(plant, linear.solve, plant.descriptor, np.hstack([A, B, G]))
        written = [inverse_determinant(plant.descriptor, plant.parameters, plant.budget), *plant.entries]
    except NotDerived as obstacle:
        raise InputError(f"could not be divided out: {obstacle}.", "E") from None
    A, B, G = np.hsplit(solved, [len(A), len(A) + B.shape[1]])
    ordinary = plant.changed(system=LinearSystem(A, B, C, D, G), descriptor=None)
    unfolded = Unfolded(plant.system, plant.descriptor, cancelled_parts(written, ordinary.entries))
    return ordinary.changed(unfolded=unfolded)


class Singular(NamedTuple):
    """E at the parameters' values, with columns that span the null spaces of E and Eᵀ. An ordinary plant has none."""

    E: Array
    right: Array
    left: Array

    @classmethod
    def of(cls, plant: PlantData) -> "Singular":
        if plant.descriptor is None:
            return cls(identity(plant.order), zeros(plant.order, 0), zeros(plant.order, 0))
        E = balls.each(plant.parameters.substitute, plant.descriptor)
        return cls(E, *(computed(plant, lambda m: linear.null_space(*linear.row_reduce(m)), M) for M in (E, E.T)))

    def algebraic(self, plant: PlantData) -> Array:
        """The projector P onto the equations without a derivative: P E = 0."""
        return product(plant, self.left, pseudo_inverse(self.left, plant))

    def injection(self, C: Array, plant: PlantData) -> Array:
        """A K for which E + K C is invertible, provided that [E; C] has full column rank."""
        return product(plant, self.left, self.right.T, C.T)


def explicit(plant: AnyPlant, C: Array) -> AnyPlant:
    """The ordinary pair ((E + K C)⁻¹ A, C), whose hidden modes are those of [sE - A; C]. Raises NotDerived."""
    A = plant.system.A
    if plant.descriptor is not None:
        singular = Singular.of(plant)
        if not null_vectors(np.vstack([singular.E, C]), plant).none:
            raise NotDerived("E and the outputs together lack full column rank")
        A = computed(plant, linear.solve, singular.E + product(plant, singular.injection(C, plant), C), A)
    return paired(plant, A, C)


def paired(plant: AnyPlant, A: Array, C: Array) -> AnyPlant:
    """A plant that is only this pair, for analysis."""
    states = plant.states[: len(A)] if len(A) <= plant.order else tuple(f"x{k + 1}" for k in range(len(A)))
    system = LinearSystem(A, A[:, :0], C, C[:, :0], A[:, :0])
    return plant.changed(system=system, states=states, biases=(), descriptor=None)
