"""The matrix exponential in double precision, for a model that is sampled at run time."""

from designkit.program.graph.code import Buffer, Code, Routine
from designkit.program.graph.functions import call, equal, select, unequal
from designkit.program.graph.nodes import Value
from designkit.program.graph.variables import argument, result

_TERMS = 18
_LARGEST_NORM = 1e18
_MOST_SQUARINGS = 61


def exponential_routine(size: int) -> Routine:
    """It takes a square matrix, and writes exp(matrix) - I and the diagonal of exp(matrix)."""
    multiply = _multiplying(size)

    def write(code: Code, matrix: Buffer, increment: Buffer, diagonal: Buffer) -> Value:
        norm, scale = code.scratch("norm", kind="double"), code.scratch("scale", kind="double")
        squarings = code.scratch("squarings", kind="int")
        norm[()] = squarings[()] = 0
        scale[()] = 1
        for i in code.loop("i", size):
            for j in code.loop("j", size):
                norm[()] += call("fabs", matrix[i, j])
                increment[i, j] = equal(i, j)
        for _ in code.loop("turn", _MOST_SQUARINGS):
            with code.when(norm[()] * scale[()] > 0.5):
                scale[()] *= 0.5
                squarings[()] += 1
        code.comment("Taylor's series on the scaled matrix, by Horner's rule.")
        for term in code.loop("term", _TERMS + 1, 1, backwards=True):
            code.call(multiply, increment, matrix, scale[()] / term, term > 1)
        _square_back(code, multiply, increment, diagonal, squarings[()])
        return select(norm[()] < _LARGEST_NORM, 0, 1)

    meaning = "exp(matrix) - I, and the diagonal of exp(matrix). Returns 1 where the matrix is too large."
    parameters = (
        argument("matrix", size, size, kind="double"),
        result("increment", size, size, kind="double"),
        result("diagonal", size, kind="double"),
    )
    return Routine("exponentiate", meaning, parameters, write)


def _square_back(code: Code, multiply: Routine, whole: Buffer, diagonal: Buffer, squarings: Value) -> None:
    code.comment("Squaring. Each diagonal entry is followed both ways, so that it keeps its digits near 1 and near 0.")
    size = len(diagonal)
    less_one = code.scratch("less_one", size, kind="double")
    for i in code.loop("i", size):
        less_one[i] = whole[i, i]
        whole[i, i] += 1
    for _ in code.loop("turn", squarings):
        for i in code.loop("i", size):
            less_one[i] *= 2 + less_one[i]
            for k in code.loop("k", size):
                with code.when(unequal(k, i)):
                    less_one[i] += whole[i, k] * whole[k, i]
        code.call(multiply, whole, whole, 1.0, 0.0)
        for i in code.loop("i", size):
            with code.when(call("fabs", less_one[i]) < 0.5):
                whole[i, i] = 1 + less_one[i]
    for i in code.loop("i", size):
        diagonal[i] = whole[i, i]
        whole[i, i] = less_one[i]


def _multiplying(size: int) -> Routine:
    def write(code: Code, left: Buffer, right: Buffer, scale: Value, diagonal: Value) -> None:
        product = code.scratch("product", size, size, kind="double")
        for i in code.loop("i", size):
            for j in code.loop("j", size):
                product[i, j] = select(equal(i, j), diagonal, 0.0)
                for k in code.loop("k", size):
                    product[i, j] += scale * left[i, k] * right[k, j]
        for i in code.loop("i", size):
            for j in code.loop("j", size):
                left[i, j] = product[i, j]

    matrices = result("left", size, size, kind="double"), argument("right", size, size, kind="double")
    numbers = argument("scale", kind="double"), argument("diagonal", kind="double")
    return Routine("multiply", "left = scale left right + diagonal I", (*matrices, *numbers), write)
