"""A plant with its unknown signals as states, w = [x; n; d; rates of d], and the descriptor construction on it.

    Ē w⁺ = Ā w + B̄ [u; y],    y = C_w w,    S = Ē + K C_w,    w⁺ = S⁻¹ (Ā w + B̄ [u; y] + K y⁺)

Only the flow Φ of the augmented plant is transcendental, and Ā = lead Φ + rest, with exact `lead` and `rest`.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import InputError, choose, respelled, under
from designkit.core.findings import Step
from designkit.io.parsing.per_signal import per_signal
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import balls, linear
from designkit.model.descriptor import Singular, computed, identity, product, pseudo_inverse, zeros
from designkit.model.domain import cancelled_parts
from designkit.model.linear_system import LinearSystem
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel


class Shape(NamedTuple):
    """A disturbance's model: d' = 0 without a rate, and otherwise d'' = -frequency² d."""

    has_rate: bool
    frequency: sp.Expr = sp.S.Zero

    def matrix(self, dt: sp.Expr | None) -> list[list[Any]]:
        w = self.frequency
        if not self.has_rate:
            return [[int(dt is not None)]]
        if dt is None:
            return [[0, 1], [-(w**2), 0]]
        if w == 0:
            return [[1, dt], [0, 1]]
        return [[sp.cos(w * dt), sp.sin(w * dt) / w], [-w * sp.sin(w * dt), sp.cos(w * dt)]]


def read_shapes(value: Any, names: tuple[str, ...], reader: Reader, dt: sp.Expr | None) -> list[Shape]:
    """For each disturbance "constant", "ramp" or { frequency = ω }."""
    shapes = []
    with under("disturbance_model"):
        for_all = (
            isinstance(value, Mapping) and "frequency" in respelled(value, ["frequency"]) and "frequency" not in names
        )
        for item in [value] * len(names) if for_all else per_signal(value, names, reader, "constant"):
            if isinstance(item, Mapping) and set(item := respelled(item, ["frequency"])) == {"frequency"}:
                shapes.append(Shape(True, reader.positive(item["frequency"], "frequency")))
                if dt is not None and reader.at_values(shapes[-1].frequency * dt - sp.pi).is_nonnegative:
                    raise InputError("must be below the Nyquist frequency π/dt.", "frequency")
            elif isinstance(item, str) and item != "sinusoid":
                shapes.append(Shape(choose(item, ("constant", "ramp"), "") == "ramp"))
            else:
                raise InputError('expected "constant", "ramp", or a sinusoid such as { frequency = 2 }, in rad/s.')
    return shapes


@dataclass(frozen=True, eq=False)
class Augmented:
    plant: Plant
    shapes: list[Shape]

    @property
    def G(self) -> Array:
        return self.plant.system.G[:, : len(self.plant.disturbances)]

    @cached_property
    def states(self) -> tuple[str, ...]:
        plant = self.plant
        rates = [f"{name}_rate" for name, shape in zip(plant.disturbances, self.shapes, strict=True) if shape.has_rate]
        states = (*plant.states, *plant.faults, *plant.disturbances, *rates)
        if repeated := [name for name in states if states.count(name) > 1]:
            raise InputError(f"the plant uses the name `{repeated[0]}` for two of the signals to estimate.")
        return states

    @property
    def faults(self) -> slice:
        return slice(self.plant.order, self.plant.order + len(self.plant.faults))

    @cached_property
    def places(self) -> list[list[int]]:
        """Where each disturbance, and then its rate, lies in w."""
        rates = iter(range(self.faults.stop + len(self.shapes), len(self.states)))
        return [[self.faults.stop + k, *([next(rates)] if each.has_rate else [])] for k, each in enumerate(self.shapes)]

    @cached_property
    def written(self) -> LinearSystem:
        """The plant's equations and the disturbances' models. The rows of n are zero."""
        plant = self.plant
        added = len(self.states) - plant.order
        drive = zeros(plant.order, added)
        own = zeros(added, added)
        for column, (shape, place) in enumerate(zip(self.shapes, self.places, strict=True)):
            positions = [index - plant.order for index in place]
            drive[:, positions[0]] = self.G[:, column]
            own[np.ix_(positions, positions)] = np.array(sp.Matrix(shape.matrix(plant.dt)))
        reading = np.hstack([plant.fault_matrix, zeros(len(plant.outputs), added - len(plant.faults))])
        return plant.system._replace(G=drive[:, :0]).with_states(drive, reading, own)

    def as_plant(self, system: LinearSystem) -> Plant:
        none = {
            "disturbances": (),
            "faults": (),
            "fault_matrix": system.C[:, :0],
            "biases": (),
            "descriptor": None,
            "unfolded": None,
            "cancelled": tuple(self.plant.domain),
        }
        return self.plant.changed(system=system, states=self.states, **none)

    def padded(self, matrix: Array, fill: int) -> Array:
        """A matrix on x as one on w, with this on the rest of the diagonal."""
        whole = fill * identity(len(self.states))
        whole[: len(matrix), : len(matrix)] = matrix
        return whole


class Construction:
    """Needs F and [Ē; C̄] of full column rank, and of a continuous plant the index 1. Raises NotDerived."""

    def __init__(self, augmented: Augmented) -> None:
        self.augmented, plant, faults = augmented, augmented.plant, augmented.faults
        (A, B, C, _, _), singular, size = augmented.written, Singular.of(plant), len(augmented.states)
        self.inverse = pseudo_inverse(plant.fault_matrix, plant)
        clean = identity(len(C)) - product(plant, plant.fault_matrix, self.inverse)
        self.clean = product(plant, clean, C)
        self.reading = zeros(size, len(C))  # y's columns of B̄
        self.reading[faults] = self.inverse
        self.K = self.reading.copy()
        self.K[: plant.order] = product(plant, singular.injection(self.clean[:, : plant.order], plant), clean)
        E = augmented.padded(singular.E, 1)
        self.algebraic = augmented.padded(singular.algebraic(plant), 0) * int(not plant.discrete)
        constraints = product(plant, self.algebraic, np.hstack([A, B]))
        self.lead = identity(size) if plant.discrete else E.copy()
        self.rest = constraints - np.hstack([product(plant, self.reading, C), 0 * B])
        # Differentiating the algebraic equations gives an ordinary flow, which keeps them while the input is held.
        self.inlet = computed(plant, linear.solve, self.lead + constraints[:, :size], identity(size))
        self.flow = product(plant, self.inlet, np.hstack([A, B]) - constraints)
        self.lead[faults, faults] = E[faults, faults] = sp.S.Zero
        self.E, self.S = E, E + product(plant, self.K, C)
        self.solved = computed(plant, linear.solve, self.S, identity(size))
        self.U, self.V, self.direct, self.lagged = (
            product(plant, self.solved, each) for each in (self.lead, self.rest, self.K, self.reading)
        )

    def model(self, sample_time: sp.Expr | None) -> "DescriptorModel":
        A, B = np.hsplit(self.flow, [len(self.flow)])
        return DescriptorModel(self.augmented.as_plant(self.augmented.written._replace(A=A, B=B)), sample_time, self)

    @cached_property
    def unsampled(self) -> tuple[Array, Array]:
        """The same construction without sampling: a pair with the hidden modes of (A_w, C_w), in the plant's plane."""
        (A, _, C, _, _), plant = self.augmented.written, self.augmented.plant
        return product(plant, self.solved, A - product(plant, self.reading, C)), C


@dataclass(frozen=True, eq=False)
class DescriptorModel(DesignModel):
    """A_w and u's columns of S⁻¹B̄ stand in for A and B. `flow` is the augmented plant's own model."""

    plant: Plant
    construction: Construction

    @cached_property
    def flow(self) -> DesignModel:
        return DesignModel(self.plant, self.sample_time)

    @property
    def letters(self) -> tuple[str, str]:
        return "A_{w}", "B_{w}"

    def missing(self, *expressions: sp.Expr) -> list[str]:
        return super().missing(*expressions, *self.construction.U.flat, *self.construction.V.flat)

    @property
    def expressions(self) -> list[sp.Expr]:
        return [*super().expressions, *self.construction.U.flat, *self.construction.V.flat]

    @property
    def domain(self) -> list[sp.Expr]:
        built = self.construction
        written = [*built.inverse.flat, *built.solved.flat, *built.inlet.flat]
        return [*super().domain, *cancelled_parts(written, self.expressions)]

    def numbers_at(self, point: balls.Point) -> LinearSystem:
        U, V = (balls.evaluate_array(each, point) for each in (self.construction.U, self.construction.V))
        return combined(self.flow.numbers_at(point), U, V)

    @cached_property
    def symbols(self) -> LinearSystem:
        return combined(self.flow.symbols, self.construction.U, self.construction.V)

    def drift(self, rates: Array) -> Array:
        return balls.evaluate_array(self.construction.U, self.point) @ self.flow.drift(rates)

    def bindings(self, point: balls.Point | None = None) -> balls.Point:
        return self.flow.bindings(point)

    def definitions(self, expressions: list[sp.Expr]) -> dict[str, float | None]:
        return self.flow.definitions(expressions)

    def steps(self) -> list[Step]:
        return self.flow.steps()


def combined(flow: LinearSystem, lead: Array, rest: Array) -> LinearSystem:
    """lead [A B] + rest"""
    both = np.hstack([flow.A, flow.B])
    moved = lead @ both if isinstance(rest.flat[0], sp.Basic) else linear.multiply(lead, both)
    A, B = np.hsplit(moved + rest, [len(lead)])
    return flow._replace(A=A, B=B)
