"""The estimate with which a loop takes over a plant that is at rest."""

from collections.abc import Sequence

import numpy as np

from designkit.core.aliases import Array
from designkit.design.control.statics import Statics
from designkit.design.observer import Observer
from designkit.math.arithmetic import balls, linear
from designkit.program.estimators.constant_gain import Recurrence


def resting_start(statics: Statics, estimates: Sequence[str], point: balls.Point) -> Array:
    """In deviations, the matrix that gives the estimate from [y; u; 1].

    With as many estimated loads as outputs, one resting point has these readings under this input. Otherwise, these
    count in turn: the readings, being at rest under some input, that input being u, small loads, and a small state.
    """
    order = statics.order
    loads = [name for name in statics.declared_loads if name in estimates]
    columns = np.hstack([statics.state_columns, statics.load_columns(loads), statics.input_columns])
    rates, readings = np.vsplit(balls.evaluate_array(columns, point), [order])
    inputs, outputs = len(statics.plant.inputs), len(readings)
    x, d, resting_input = np.split(linear.identity(columns.shape[1]), [order, order + len(loads)])
    y, u, one = np.split(linear.identity(outputs + inputs + 1), [outputs, outputs + inputs])
    on_state, on_input = np.hsplit(readings, [order + len(loads)])
    drift = balls.evaluate_array(statics.drift[:, np.newaxis], point)
    solution = _least_squares_in_turn(
        [
            (np.hstack([on_state, 0 * on_input]), y - linear.multiply(on_input, u)),
            (rates, -linear.multiply(drift, one)),
            (resting_input, u),
            (d, linear.zeros(len(d), len(one.T))),
            (x, linear.zeros(order, len(one.T))),
        ]
    )
    start = linear.zeros(len(estimates), len(one.T))
    start[[*range(order), *map(estimates.index, loads)]] = solution[: order + len(loads)]
    return start


def settled_start(statics: Statics, observer: Observer, point: balls.Point) -> Array:
    """The same for an observer that has long had these signals, which need not fit its model.

    The upper half gives the estimate before a reading corrects it, and the lower half what that correction adds.
    Raises ZeroDivisionError where the observer or the plant cannot rest.
    """
    system = observer.model.numbers()
    A, B, C, D = Recurrence(system, *observer.structure.timed_gains(system, observer.verification.gain())).realization()
    before = linear.solve(linear.identity(len(A)) * int(observer.model.discrete) - A, B)
    on_u, on_y = np.hsplit(np.vstack([before, linear.multiply(C, before) + D - before]), [len(statics.plant.inputs)])
    # Where the model itself rests, the estimate is its state. That gives the constant.
    rest = statics.numbers_at(point)[:, -1:]
    readings = linear.multiply(balls.evaluate_array(np.hstack(statics.columns)[statics.order :], point), rest)
    constant = -linear.multiply(on_y, readings) - linear.multiply(on_u, rest[statics.order :])
    constant[: statics.order] += rest[: statics.order]
    return np.hstack([on_y, on_u, constant])


def _least_squares_in_turn(demands: Sequence[tuple[Array, Array]]) -> Array:
    """The W with M W as near to R as can be for each (M, R), among those that are best for all earlier demands."""
    unknowns, columns = demands[0][0].shape[1], demands[0][1].shape[1]
    solution, free = linear.zeros(unknowns, columns), linear.identity(unknowns)
    for matrix, right in demands:
        if not (matrix.size and free.size):
            continue
        moved = linear.multiply(matrix, free)
        normal = linear.multiply(moved.T, moved)
        reduced, pivots = linear.row_reduce(normal)
        if pivots:
            lacking = linear.multiply(moved.T[pivots], right - linear.multiply(matrix, solution))
            solution = solution + linear.multiply(
                free[:, pivots], linear.solve(normal[np.ix_(pivots, pivots)], lacking)
            )
            free = linear.multiply(free, linear.null_space(reduced, pivots))
    return solution
