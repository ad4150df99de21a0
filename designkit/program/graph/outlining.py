"""Formulas as a function of their own, which is written once however often it is called."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.program.graph.code import Buffer, Code, Routine
from designkit.program.graph.nodes import Node, Value
from designkit.program.graph.variables import Variable


def outlined(
    code: Code,
    name: str,
    meaning: str,
    arguments: Sequence[tuple[Variable, Any]],
    results: Sequence[Variable],
    formulas: Callable[..., Sequence[Array]],
) -> list[Array]:
    """The results of `formulas`, which gets the function's `Code` and the values of the arguments.

    The function writes only those entries that vary, and each of them once. So the caller still knows which are
    zero, constant or alike.
    """
    if name not in code.tracer.outlines:
        patterns: list[Array] = []

        def write(inner: Code, *parameters: Any) -> None:
            values = [part.values() if isinstance(part, Buffer) else part for part in parameters[: len(arguments)]]
            patterns.extend(_written(formulas(inner, *values), parameters[len(arguments) :]))

        parameters = (*(variable for variable, _ in arguments), *(variable for variable in results if variable.size))
        code.tracer.outlines[name] = (Routine(name, meaning, parameters, write), patterns)
    routine, patterns = code.tracer.outlines[name]
    buffers = [code.scratch(variable.name, *variable.shape) for variable in results if variable.size]
    code.call(routine, *(value for _, value in arguments), *buffers)
    read = (_read(pattern, buffers) for pattern in patterns)
    return [next(read) if variable.size else np.zeros(variable.shape, dtype=object) for variable in results]


def _written(matrices: Sequence[Array], buffers: Sequence[Buffer]) -> list[Array]:
    """For each entry, its number or else where it was written."""
    places: dict[Node, tuple[int, tuple[int, ...]]] = {}
    patterns = []
    for position, matrix in enumerate(matrix for matrix in matrices if matrix.size):
        pattern = matrix.astype(object)
        for index, value in np.ndenumerate(matrix):
            if type(value) is Node:
                if value not in places:
                    buffers[position][index] = value
                    places[value] = (position, index)
                pattern[index] = places[value]
        patterns.append(pattern)
    return patterns


def _read(pattern: Array, buffers: Sequence[Buffer]) -> Array:
    def entry(written: Any) -> Value:
        return buffers[written[0]][written[1]] if isinstance(written, tuple) else written

    return np.frompyfunc(entry, 1, 1)(pattern)
