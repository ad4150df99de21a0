"""The matrices of a feedback loop, in any arithmetic."""

import numpy as np

from designkit.core.aliases import Array
from designkit.math.arithmetic import linear
from designkit.math.numeric.frequency import Realization
from designkit.model.linear_system import LinearSystem


def feed_back(observer: Realization, K: Array) -> Realization:
    """Put u = -K x̂ into the observer, whose estimate may itself depend on u."""
    A, B, C, D = observer
    inputs = len(K)
    implicit = linear.identity(inputs) + linear.multiply(K, D[:, :inputs])
    output = linear.solve(implicit, linear.multiply(K, np.hstack([C, D[:, inputs:]])))
    moved = np.hstack([A, B[:, inputs:]]) - linear.multiply(B[:, :inputs], output)
    return Realization(moved[:, : len(A)], moved[:, len(A) :], output[:, : len(A)], output[:, len(A) :])


def without_feedthrough(system: LinearSystem) -> LinearSystem:
    return system._replace(D=linear.zeros(*system.D.shape))


def with_last_input(plant: LinearSystem, believed: Array, size: int) -> LinearSystem:
    """The plant with the previous input as a state. Its output is y less the feedthrough that the observer believes."""
    inputs = plant.B.shape[1]
    A = linear.zeros(size + inputs, size + inputs)
    A[:size, :size] = plant.A[:size, :size]
    B, C = np.vstack([plant.B[:size], linear.identity(inputs)]), np.hstack([plant.C[:, :size], plant.D - believed])
    return without_feedthrough(plant._replace(A=A, B=B, C=C))


def loop_matrix(plant: LinearSystem, law: Realization, size: int) -> Array:
    """The matrix of the plant's first `size` states and the compensator's, under u = -law y."""
    A, B, C, D = plant.A[:size, :size], plant.B[:size], plant.C[:, :size], plant.D
    implicit = linear.identity(len(law.D)) + linear.multiply(law.D, D)
    u = -linear.solve(implicit, np.hstack([linear.multiply(law.D, C), law.C]))
    free = np.block([[A, linear.zeros(size, len(law.A))], [linear.multiply(law.B, C), law.A]])
    return free + linear.multiply(np.vstack([B, linear.multiply(law.B, D)]), u)


def transfer_polynomials(system: Realization) -> tuple[Array, Array]:
    """c adj(sI - A) b = det(sI - A + b c) - det(sI - A), for each column b of B and row c of C."""
    denominator = linear.characteristic_polynomial(system.A)
    numerators = np.empty((*system.D.shape, len(denominator)), dtype=object)
    for i, j in np.ndindex(system.D.shape):
        shifted = linear.characteristic_polynomial(system.A - system.B[:, [j]] @ system.C[[i]])
        numerators[i, j] = shifted + linear.scaled(denominator, system.D[i, j] - 1)
    return numerators, denominator


def closed_loop(plant: Realization, observer: Realization, K: Array) -> Realization:
    """From r to [y; u; x̂] under u = r - K x̂. The state is the plant's, and then the observer's."""
    inputs, order, inner = len(K), len(plant.A), len(observer.A)
    # Each signal is a matrix on [x; q; u], until u is solved for.
    y = np.hstack([plant.C, np.zeros((len(plant.C), inner)), plant.D])
    x, q, u = np.split(np.eye(order + inner + inputs), [order, order + inner])
    estimate = observer.C @ q + observer.D @ np.vstack([u, y])
    moved = np.vstack([plant.A @ x + plant.B @ u, observer.A @ q + observer.B @ np.vstack([u, y])])
    solved = np.linalg.inv(np.vstack([x, q, u + K @ estimate]))
    rates, outputs = moved @ solved, np.vstack([y, u, estimate]) @ solved
    return Realization(*np.hsplit(rates, [order + inner]), *np.hsplit(outputs, [order + inner]))
