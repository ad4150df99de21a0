"""A linear true plant. A continuous one is driven by its disturbances between the samples too."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, NotDerived
from designkit.math.arithmetic import balls, linear
from designkit.model.descriptor import Singular, computed, identity, null_vectors, product
from designkit.model.linear_system import LinearSystem
from designkit.model.offsets import offsets_of
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel

Signals = Callable[[Array], Array]
"""From instants to a row of values for each."""
NODES = (np.polynomial.legendre.leggauss(5)[0] + 1) / 2


class LinearTruth(NamedTuple):
    """ξ⁺ = A ξ + B u + forcing and y = C ξ + D u + offsets. What is to be estimated is readout [ξ; u] + extras.

    ξ is the plant's state x, or E x for a descriptor plant. `forcing`, `offsets` and `extras` have a row a sample.
    """

    system: LinearSystem
    start: Array
    forcing: Array
    offsets: Array
    readout: Array
    extras: Array

    def begin(self, runs: int) -> "_Running":
        return _Running(self, runs)


class _Running:
    """Each term that is zero throughout is left out: on thin matrices, adding one costs as much as a product."""

    rough = False
    lead = 0

    def __init__(self, truth: LinearTruth, runs: int) -> None:
        (A, _, C, D, G), self._truth, self.state = truth.system, truth, np.tile(truth.start, (runs, 1))
        self._moves, self._senses, self._inlet = (np.ascontiguousarray(M.T) for M in (A, C, G))
        self._offset, self._forced = D.any() or truth.offsets.any(), truth.forcing.any()
        self._plain = not truth.extras.any() and np.array_equal(truth.readout, np.eye(len(A), truth.readout.shape[1]))

    def outputs(self, k: int, u: Array, noise: Array | None = None) -> Array:
        y = self.state @ self._senses
        return y + u @ self._truth.system.D.T + self._truth.offsets[k] if self._offset else y

    def estimated(self, k: int, u: Array) -> Array:
        return self.state if self._plain else np.hstack([self.state, u]) @ self._truth.readout.T + self._truth.extras[k]

    def advance(self, k: int, u: Array, noise: Array | None) -> None:
        self.state = self.state @ self._moves
        if self._forced or u.any():
            self.state += u @ self._truth.system.B.T + self._truth.forcing[k]
        if noise is not None:
            self.state += noise @ self._inlet if self._inlet.size else noise


def linear_truth(
    plant: Plant,
    period: sp.Expr,
    times: Array,
    start: Array,
    disturbances: Signals,
    faults: Signals,
    *,
    with_unknowns: bool,
) -> LinearTruth:
    """`with_unknowns` appends n and d to what is to be estimated."""
    ordinary, E, states = _ordinary(plant)
    inputs, given = len(plant.inputs), plant.parameters.given
    d0, n0 = (balls.floats_at(plant.zero_of(names), given) for names in (plant.disturbances, plant.faults))
    d, n, F = disturbances(times), faults(times), balls.floats_at(plant.fault_matrix, given)
    states, C = balls.floats_at(states, given), balls.floats_at(plant.system.C, given)
    readout, by_disturbance = states[:, : plant.order + inputs], states[:, plant.order + inputs :][:, : d.shape[1]]
    A, _, _, _, G = DesignModel(ordinary, None).floats
    G = G[:, : d.shape[1]]
    forcing = d @ G.T if plant.discrete else _forcing(A, G, float(period), times, lambda t: disturbances(t) - d0)
    extras = np.hstack([d @ by_disturbance.T, *([n, d] if with_unknowns else [])])
    model, offsets = (
        DesignModel(ordinary, None if plant.discrete else period),
        d @ (C @ by_disturbance).T + (n - n0) @ F.T,
    )
    if point := offsets_of(model):
        forcing = forcing + point.state - model.floats.A @ point.state - model.floats.B @ point.input + point.drift
        offsets = offsets + point.output - model.floats.C @ point.state - model.floats.D @ point.input
    return LinearTruth(
        model.floats,
        balls.floats_at(E, given) @ start,
        forcing,
        offsets,
        np.vstack([readout, np.zeros((extras.shape[1] - len(readout), readout.shape[1]))]),
        extras,
    )


def _ordinary(plant: Plant) -> tuple[Plant, Array, Array]:
    """The plant in ξ, with E, and with x as a matrix on [ξ; u; d]: (E + P A) x = ξ - P (B u + G d)."""
    A, B, C, D, G = plant.system
    unit, driving = identity(plant.order), np.hstack([0 * A, B, G])
    if plant.descriptor is None:
        return plant, unit, np.hstack([unit, 0 * B, 0 * G])
    try:
        singular = Singular.of(plant)
        P = singular.algebraic(plant)
        if not null_vectors(solvable := singular.E + product(plant, P, A), plant).none:
            raise DesignError("A descriptor plant of index above 1 cannot be run forward in time.")
        states = computed(plant, linear.solve, solvable, np.hstack([unit, -P @ B, -P @ G]))
        rates, outputs = product(plant, unit - P, A @ states + driving), product(plant, C, states)
    except NotDerived as obstacle:
        raise DesignError(f"The descriptor plant was not solved: {obstacle}.") from None
    cuts = [plant.order, plant.order + B.shape[1]]
    (A, B, G), (C, fed, _) = np.hsplit(rates, cuts), np.hsplit(outputs, cuts)
    return plant.changed(system=LinearSystem(A, B, C, D + fed, G), descriptor=None), singular.E, states


def is_abrupt(signals: Signals, times: Array, period: float) -> Array:
    """For each signal, whether the quartics through `NODES` miss it anywhere by over 1% of its span."""
    probes = np.array([0.01, 0.14, 0.37, 0.63, 0.86, 0.99])
    known, between = (np.array([signals(times + node * period) for node in nodes]) for nodes in (NODES, probes))
    fitted = np.tensordot(np.vander(probes, len(NODES)) @ np.linalg.inv(np.vander(NODES)), known, 1)
    return np.abs(fitted - between).max(axis=(0, 1)) > np.ptp(between, axis=(0, 1)) / 100 + 1e-9 * np.abs(known).max(
        axis=(0, 1)
    )


def _forcing(A: Array, G: Array, period: float, times: Array, disturbances: Signals) -> Array:
    """∫ exp(A (T - τ)) G d(t + τ) dτ, with d a quartic through five points of each sample and the rest exact."""
    order, terms = len(A), len(NODES)
    values = np.array([disturbances(times + node * period) for node in NODES])
    to_derivatives = np.linalg.inv([[node**k / math.factorial(k) for k in range(terms)] for node in NODES])
    forcing = np.zeros((len(times), order))
    for column, signal in zip(G.T, values.T, strict=True):
        chain = scipy.linalg.block_diag(A * period, np.eye(terms, k=1))
        chain[:order, order] = column * period
        forcing += signal @ (scipy.linalg.expm(chain)[:order, order:] @ to_derivatives).T
    return forcing
