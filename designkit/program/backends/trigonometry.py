"""The sine and the cosine in plain arithmetic, so that they run in vector lanes and give the same digits everywhere.

They err by less than one unit in the last place. Beyond `LARGEST_ANGLE`, the C library takes over.
"""

import math
from collections.abc import Callable, Sequence

from designkit.program.graph.code import Buffer, Code, Routine, Tracer
from designkit.program.graph.functions import call
from designkit.program.graph.nodes import Value
from designkit.program.graph.variables import argument, result

LARGEST_ANGLE = 1e5
# The sum of these is π/2. The first two end in so many zeros that their multiples are exact.
_QUARTER_TURN = tuple(map(float.fromhex, ("0x1.921fb544p0", "0x1.0b4611a6p-34", "0x1.3198a2e037073p-69")))
_SHIFT = 1.5 * 2**52  # a sum of this size has no fraction
_SINE = [(-1) ** (k + 1) / math.factorial(2 * k + 3) for k in range(8)]
_COSINE = [(-1) ** k / math.factorial(2 * k + 4) for k in range(8)]


def sine_and_cosine(angle: Value, size_of: Callable[[Value], Value] = abs) -> tuple[Value, Value]:
    """Of a double, or of a program's value. Taylor's series take what is left after whole quarter turns."""
    quarters = angle * (2 / math.pi) + _SHIFT - _SHIFT
    rough = angle - quarters * _QUARTER_TURN[0]
    middle = quarters * _QUARTER_TURN[1]
    x = rough - middle
    tail = (rough - x) - middle - quarters * _QUARTER_TURN[2]
    square = x * x
    half = 0.5 * square
    parabola = 1 - half
    sine = x + (x * square * _polynomial(_SINE, square) + tail * parabola)
    cosine = parabola + (square * square * _polynomial(_COSINE, square) + ((1 - parabola) - half - tail * x))
    left = quarters - 4 * (quarters * 0.25 + _SHIFT - _SHIFT)  # from -2 to 2
    along = 1 - size_of(left)
    across = left * (1 + along)
    return sine * along + cosine * across, cosine * along - sine * across


def _polynomial(terms: Sequence[float], x: Value) -> Value:
    """Of eight terms, by Estrin's scheme, in which few operations wait for one another."""
    a, b, c, d, e, f, g, h = terms
    square = x * x
    return (a + b * x + (c + d * x) * square) + (e + f * x + (g + h * x) * square) * (square * square)


def _write(code: Code, angle: Value, both: Buffer) -> None:
    both.assign(sine_and_cosine(angle, lambda value: call("fabs", value)))
    with code.when(call("fabs", angle) > LARGEST_ANGLE):
        both.assign([call("sin", angle), call("cos", angle)])


SINE_AND_COSINE = Tracer({}).function(
    Routine("sine_and_cosine", "Both.", (argument("angle", kind="double"), result("both", 2, kind="double")), _write)
)
