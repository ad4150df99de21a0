"""The matrices of a feedback loop within its limits, in any arithmetic."""

import numpy as np

from designkit.core.aliases import Array
from designkit.design.control.law import Law
from designkit.math.arithmetic import linear
from designkit.math.numeric.frequency import Realization
from designkit.model.linear_system import LinearSystem


def under_law(observer: Realization, law: Law, outputs: int, discrete: bool) -> Realization:
    """The law on an observer whose inputs are [u; past; y]. Its estimate may itself depend on u.

    The result takes [past; y; r; a] to [u; estimate], where a is added to the command. Its state is the observer's,
    and then the integrators. `past` may reach further back than the law looks.
    """
    inputs, references = law.on_reference.shape
    inner, integrators = len(observer.A), len(law.errors)
    sizes = [inner, integrators, inputs, observer.B.shape[1] - inputs - outputs, outputs, references, inputs]
    # Each signal is a matrix on all of these, until u is solved for.
    _, z, u, past, y, r, added = np.split(linear.identity(sum(sizes)), np.cumsum(sizes)[:-1])
    past = past[: law.on_past.shape[1]]

    def widened(on_state: Array, on_inputs: Array) -> Array:
        before, after = (linear.zeros(len(on_state), width) for width in (integrators, references + inputs))
        return np.hstack([on_state, before, on_inputs, after])

    estimate = widened(observer.C, observer.D)
    gains = np.hstack([law.on_reference, -law.on_estimate, -law.on_past, -law.on_integrals])
    command = linear.multiply(gains, np.vstack([r, estimate, past, z])) + added
    errors = linear.multiply(law.errors, np.vstack([y, estimate, r, u, past]))
    moved = np.vstack([widened(observer.A, observer.B), z * int(discrete) + linear.scaled(errors, *law.step)])
    order = inner + integrators
    on_u = slice(order, order + inputs)
    solved = linear.solve((u - command)[:, on_u], np.delete(command, on_u, axis=1))
    moved, estimate = (np.delete(M, on_u, axis=1) + linear.multiply(M[:, on_u], solved) for M in (moved, estimate))
    return Realization(*np.hsplit(moved, [order]), *np.hsplit(np.vstack([solved, estimate]), [order]))


def with_memory(compensator: Realization, inputs: int, depth: int) -> Realization:
    """A system from [past; others] to [u; others] as one that keeps `past` in its own last states."""
    A, B, C, D = compensator
    size = inputs * depth
    sent = np.hstack([C[:inputs], D[:inputs]])
    kept = linear.identity(sent.shape[1])[len(A) : len(A) + size]
    moved = np.vstack([np.hstack([A, B]), np.vstack([sent, kept])[:size]])
    return Realization(*np.hsplit(moved, [len(A) + size]), *np.hsplit(np.hstack([C, D]), [len(A) + size]))


def loop_matrix(plant: LinearSystem, compensator: Realization) -> Array:
    """The matrix of the plant's states and the compensator's, whose first inputs are the plant's outputs."""
    return _joined(plant, compensator, 0)[0]


def closed_loop(plant: LinearSystem, compensator: Realization) -> Realization:
    """The same loop, from the compensator's other inputs to the plant's outputs and the compensator's."""
    others = compensator.B.shape[1] - len(plant.C)
    moved, u = _joined(plant, compensator, others)
    order = len(moved)
    x, q, given = np.split(linear.identity(order + others), [len(plant.A), order])
    y = linear.multiply(plant.C, x) + linear.multiply(plant.D, u)
    own = linear.multiply(compensator.C, q) + linear.multiply(compensator.D, np.vstack([y, given]))
    return Realization(*np.hsplit(moved, [order]), *np.hsplit(np.vstack([y, own]), [order]))


def _joined(plant: LinearSystem, compensator: Realization, others: int) -> tuple[Array, Array]:
    """The loop's motion and u, as matrices on both states and on so many of the compensator's other inputs."""
    outputs, inputs = plant.D.shape
    on_y, on_others = compensator.B[:, :outputs], compensator.B[:, outputs : outputs + others]
    from_y, from_others = compensator.D[:inputs, :outputs], compensator.D[:inputs, outputs : outputs + others]
    implicit = linear.identity(inputs) - linear.multiply(from_y, plant.D)
    u = linear.solve(implicit, np.hstack([linear.multiply(from_y, plant.C), compensator.C[:inputs], from_others]))
    unmoved = linear.zeros(len(plant.A), len(compensator.A) + others)
    free = np.block([[plant.A, unmoved], [linear.multiply(on_y, plant.C), compensator.A, on_others]])
    return free + linear.multiply(np.vstack([plant.B, linear.multiply(on_y, plant.D)]), u), u


def transfer_polynomials(system: Realization) -> tuple[Array, Array]:
    """c adj(sI - A) b = det(sI - A + b c) - det(sI - A), for each column b of B and row c of C."""
    denominator = linear.characteristic_polynomial(system.A)
    numerators = np.empty((*system.D.shape, len(denominator)), dtype=object)
    for i, j in np.ndindex(system.D.shape):
        shifted = linear.characteristic_polynomial(system.A - system.B[:, [j]] @ system.C[[i]])
        numerators[i, j] = shifted + linear.scaled(denominator, system.D[i, j] - 1)
    return numerators, denominator
