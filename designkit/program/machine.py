"""The state of some copies of a program, and calls on it."""

import threading
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.program.backends.kernel import Kernel, record_of
from designkit.program.calls import Calls
from designkit.program.graph.code import Routine, Tracer
from designkit.program.program import Program

_NONE: frozenset[str] = frozenset()
_LOCK = threading.RLock()


class Machine:
    """`memory` has a record for each copy. Once a model is set, each copy has its own there too.

    `repeats` is about how often the next call is still to be made, so that a long job is compiled at its start.
    """

    def __init__(self, program: Program, copies: int) -> None:
        self.program = program
        self.is_general = False
        self.repeats = 1
        self.memory = np.zeros(copies, record_of(program.members, program.precision))

    @property
    def calls(self) -> Calls:
        if "calls" not in self.program.cache:
            self.program.cache["calls"] = Calls(self.program)
        return self.program.cache["calls"]

    def set_model(self, values: Mapping[str, Any]) -> None:
        """Give these members of the model other values: one for all copies, or one for each."""
        if not self.is_general:
            memory = np.zeros(len(self.memory), record_of(self.program.variables, self.program.precision))
            for variable in self.program.variables:
                memory[variable.field] = self.memory[variable.field] if variable.storage == "state" else variable.value
            self.memory = memory
            self.is_general = True
        for name, value in values.items():
            self.memory[self.program.coefficients[name].field] = value

    def call(
        self,
        routine: Routine,
        arguments: Sequence[Array] = (),
        samples: int = 1,
        omitted: Sequence[str] = (),
        spare: int = 0,
    ) -> dict[str, Array]:
        """What the routine writes, by name. All arrays have an axis for the samples and one for the copies.

        Nothing is computed for the members that are `omitted`. The results have room for so many `spare` samples.
        """
        try:
            kernel = self._kernel(routine, frozenset(filter(self.program.__contains__, omitted)) if omitted else _NONE)
            found = kernel.run(self.memory, arguments, samples, self.repeats, spare)
        except OverflowError as error:
            raise DesignError(str(error)) from None
        return dict(zip(kernel.results, found, strict=True))

    def _kernel(self, routine: Routine, omitted: frozenset[str]) -> Kernel:
        program, variant = self.program, (self.is_general, omitted)
        key = (routine.name, *variant)
        if key not in program.cache:
            with _LOCK:
                variables = {variable.name: variable for variable in program.variables}
                tracer = program.cache.setdefault(variant, Tracer(variables, *variant))
                program.cache.setdefault(key, Kernel(tracer.function(routine), program.precision, self.memory.dtype))
        return program.cache[key]
