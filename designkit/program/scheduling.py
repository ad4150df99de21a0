"""What a program with a schedule offers, and a model that follows it in Python."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError, choose
from designkit.core.formatting import text
from designkit.program.graph.code import Buffer, Code, Routine
from designkit.program.graph.variables import result

SINGULAR, OUTSIDE = 1, 2
"""What a schedule returns where it leaves the model as it was."""


class Scheduling(NamedTuple):
    """The `routine` takes a double for each name, and sets the model. `ranges` has a row of two ends for each."""

    names: tuple[str, ...]
    nominal: Array
    ranges: Array
    routine: Routine

    @property
    def with_its_status(self) -> Routine:
        """The same routine, which writes the status that it would return."""

        def write(code: Code, p: Buffer, status: Buffer) -> None:
            status[0] = code.call(self.routine, p)

        return Routine("schedule_and_tell", "", (*self.routine.parameters, result("status", 1, kind="int")), write)

    def updated(self, latest: Array, values: Mapping[str, Any]) -> Array:
        """The parameters with these values put in; a row for each copy if any has several. Raises InputError."""
        columns = list(np.moveaxis(latest, -1, 0))
        for name, value in values.items():
            place = self.names.index(choose(name, self.names, "schedule", exactly=True))
            columns[place] = _within(value, name, *self.ranges[place])
        try:
            return np.stack(np.broadcast_arrays(*columns), axis=-1)
        except ValueError:
            raise InputError("each parameter needs one value, or one for each copy.", "schedule") from None

    def singular_at(self, p: Array) -> InputError:
        where = text.listed(f"{name} = {value:g}" for name, value in zip(self.names, p, strict=True))
        return InputError(f"the model or a gain has no value at {where}.", "schedule")


def _within(value: Any, name: str, low: float, high: float) -> Array:
    try:
        numbers = np.ma.filled(np.ma.asarray(value).astype(float, casting="same_kind"), np.nan)
    except (TypeError, ValueError):
        raise InputError("expected a number, or one for each copy.", name) from None
    if not (inside := (low <= numbers) & (numbers <= high)).all():
        raise InputError(f"the value {numbers[~inside].flat[0]:g} lies outside the range [{low:g}, {high:g}].", name)
    return numbers
