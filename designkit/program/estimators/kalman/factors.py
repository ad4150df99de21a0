"""The covariance as P = U D Uᵀ, with U unit upper triangular and D diagonal and positive.

So it is symmetric and positive definite whatever the rounding. Row j of the member `Ut` holds column j of U.
"""

import numpy as np

from designkit.core.aliases import Array, Precision
from designkit.program.estimators.kalman.model import LARGEST_UNROLLED
from designkit.program.graph.code import Buffer, Code, Routine, named
from designkit.program.graph.functions import call, divide, is_finite, negation, select, unequal
from designkit.program.graph.nodes import Value, is_number, is_zero
from designkit.program.graph.variables import argument, result
from designkit.program.sums import ACCUMULATE

TINY = {"float32": 1e-35, "float64": 1e-290}  # the least variance, so that none is a zero divisor


def upper(code: Code) -> Array:
    """U, with its zeros and ones as numbers."""
    Ut = code["Ut"]
    U = np.eye(len(Ut)).astype(object)
    for i, j in zip(*np.triu_indices(len(Ut), 1), strict=True):
        U[i, j] = Ut[j, i]
    return U


def covariance_entry(code: Code, row: Value, column: Value) -> Value:
    if is_number(row) and is_number(column) and len(code["D"]) <= LARGEST_UNROLLED:
        U, D = upper(code), code["D"]
        return sum(U[row, j] * U[column, j] * D[j] for j in range(max(row, column), len(D)))
    return code.call(_COVARIANCE_OF, row, column)


def _covariance_of(code: Code, row: Value, column: Value) -> Value:
    Ut, D = code["Ut"], code["D"]
    total = code.scratch("sum")
    total[()] = 0
    for j in code.loop("j", len(D)):
        total[()] += Ut[j, row] * Ut[j, column] * D[j]
    return total[()]


_COVARIANCE_OF = Routine(
    "covariance_of", "An entry of P.", (argument("row", kind="int"), argument("column", kind="int")), _covariance_of
)


def _is_sound(code: Code) -> Value:
    Ut, D, x = code["Ut"], code["D"], code["estimate"]
    unrolled = len(D) <= LARGEST_UNROLLED
    total, part = code.scratch("sum"), code.scratch("part")
    total[()] = 0
    for j in code.loop("j", len(D), unrolled=unrolled):
        part[()] = x[j] + D[j]
        for i in code.loop("i", j, unrolled=unrolled):
            part[()] += Ut[j, i]
        total[()] += part[()]
    return is_finite(total[()])


IS_SOUND = Routine("is_sound", "Whether the estimate and its covariance are finite.", (), _is_sound)


def fail_unless(code: Code, condition: Value) -> None:
    """Spoil the estimate, so that the call is undone."""
    with code.when(negation(condition)):
        code["estimate"][0] = np.nan


def _set_variance(code: Code, variance: Buffer, carry: Buffer, value: Value, change: Value) -> None:
    is_small = named("is_small", call("fabs", change) < variance[0] * (1 / 1024))
    with code.when(is_small):
        code.call(ACCUMULATE, variance, carry, change)
    with code.when(negation(is_small)):
        variance[0] = value


_SET_VARIANCE = Routine(
    "set_variance",
    "Set an entry of D. At fast sampling its change may be below its last place, and is then carried on.",
    (result("variance", 1), result("carry", 1), argument("value"), argument("change")),
    _set_variance,
)


def set_variance(code: Code, j: Value, value: Value, change: Value) -> None:
    if "D_carry" in code:
        code.call(_SET_VARIANCE, code["D"].part(j), code["D_carry"].part(j), value, change)
    else:
        code["D"][j] = value


def refactor(code: Code, change: Array, noises: Array, weights: Array, precision: Precision) -> None:
    """P = F P Fᵀ + Σ weight · column · columnᵀ over the noises' columns, where `change` is F - I."""
    order = len(change)
    kept = [k for k, weight in enumerate(weights) if not is_zero(weight) and not all(map(is_zero, noises[:, k]))]
    if "transition" in code:
        _gather(code, change, noises[:, kept], weights[kept])
    code.comment("F P F' and the noise, as a weighted sum of the squares of the columns of W = [F U, noise].")
    U = upper(code)
    columns = np.hstack([U + code.product(change, U, "FU"), noises[:, kept]])
    W = code.scratch("W", columns.shape[1], order)
    weight = code.scratch("weight", columns.shape[1])
    W.assign(columns.T)
    weight.assign(np.concatenate([code["D"].values(), weights[kept]]))
    code.comment("Thornton's weighted Gram-Schmidt gives its factors.")
    _orthogonalise(code, W, weight, TINY[precision])


def _gather(code: Code, change: Array, noises: Array, weights: Array) -> None:
    """For a smoother: the product of the steps' F, and the covariance of all the noise that they have added."""
    F, added = change + np.eye(len(change)), code["added_noise"]
    code["transition"].assign(code.product(F, code["transition"].values()))
    moved = code.product(code.product(F, added.values()), F.T)
    added.assign(moved + code.product(noises * weights, noises.T) if len(weights) else moved)


def _orthogonalise(code: Code, W: Buffer, weight: Buffer, tiny: float) -> None:
    count, order = W.shape
    unrolled = order <= LARGEST_UNROLLED
    sums = code.scratch("sum", order)
    change = code.scratch("variance_change")
    for j in code.loop("j", order, unrolled=unrolled, backwards=True):
        for i in code.loop("i", j + 1, unrolled=unrolled):
            sums[i] = 0
        sums[j] = change[()] = tiny
        for c in code.loop("c", count, unrolled=unrolled):
            if is_zero(entry := W[c, j]):
                continue
            with code.when(True if unrolled else unequal(entry, 0.0)):
                weighted = weight[c] * entry
                for i in code.loop("i", j + 1, unrolled=unrolled):
                    sums[i] += weighted * W[c, i]
                if "D_carry" in code:
                    change[()] += select(unequal(c, j), weighted * entry, 0.0)
        own = weight[j] * (W[j, j] - 1) * (W[j, j] + 1)
        set_variance(code, j, sums[j], change[()] + own)
        inverse = named("inverse", divide(1.0, code["D"][j]))
        for i in code.loop("i", j, unrolled=unrolled):
            sums[i] *= inverse
            code["Ut"][j, i] = sums[i]
        for c in code.loop("c", count, unrolled=unrolled):
            if is_zero(entry := W[c, j]):
                continue
            with code.when(True if unrolled else unequal(entry, 0.0)):
                for i in code.loop("i", j, unrolled=unrolled):
                    W[c, i] -= sums[i] * entry
