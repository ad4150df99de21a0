"""Formulas on values as a NumPy function of rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.program.backends.kernel import Kernel, record_of
from designkit.program.graph.code import Buffer, Code, Routine, Tracer
from designkit.program.graph.variables import Variable, member

_NO_STATE = record_of([member("unused")], "float64")


class RowFunction:
    """`formulas` gets the `Code` and the value of each argument, and returns an array for each of the results."""

    def __init__(
        self,
        formulas: Callable[..., Sequence[Array]],
        arguments: Sequence[Variable],
        results: Sequence[Variable],
        coefficients: Sequence[Variable] = (),
    ) -> None:
        def write(code: Code, *parameters: Any) -> None:
            values = [part.values() if isinstance(part, Buffer) else part for part in parameters[: len(arguments)]]
            for buffer, found in zip(parameters[len(arguments) :], formulas(code, *values), strict=True):
                buffer.assign(found)

        tracer = Tracer({variable.name: variable for variable in coefficients})
        function = tracer.function(Routine("rows", "The formulas at one row.", (*arguments, *results), write))
        self._kernel = Kernel(function, "float64", _NO_STATE)

    def __call__(self, *arguments: Any, repeats: int = 1) -> list[Array]:
        """Each argument has a row for each point, or one row for them all. The caller expects so many such calls."""
        arrays = [np.asarray(argument)[np.newaxis] for argument in arguments]
        lengths = [array.shape[1] for array in arrays]
        memory = np.zeros(max(lengths) if all(lengths) else 0, _NO_STATE)
        return [found[0] for found in self._kernel.run(memory, arrays, 1, repeats)]
