"""The `[fit]` table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, get_args

from designkit.core.errors import InputError, choose
from designkit.core.formatting import text
from designkit.io.parsing.per_signal import read_count
from designkit.model.plant_data import PlantData

Criterion = Literal["likelihood", "simulation"]


@dataclass(frozen=True)
class FitSettings:
    """What to fit, and how.

    Parameters
    ----------
    parameters
        Those to fit, wherever they are used. Each value is a first guess, and `positive` and `range` hold.
    noise
        Also fit each variance of Q and R that is not zero; or, in a design without any, one for each state and output.
    initial
        The states whose starts are fitted, for each log.
    criterion
        The likelihood of the log, or the error of a simulation from the inputs alone and then any noise.
    skip
        The rows at the start of each log that are not scored.
    starts
        How many seeded first guesses to try; by default 8 for up to 1,000 rows, and fewer for more.
    ranges
        Give each fitted parameter of the plant a range of so many standard errors either way.
    """

    parameters: Sequence[str] = ()
    noise: bool = False
    initial: Sequence[str] = ()
    criterion: Criterion = "likelihood"
    skip: int = 0
    starts: int | None = None
    ranges: float | None = None

    def checked(self, plant: PlantData) -> "FitSettings":
        """Raises InputError for a key that is malformed, or that names nothing in the design."""
        parameters = _names(self.parameters, list(plant.parameters), "parameters")
        for name in parameters:
            if cause := _objection(name, plant):
                raise InputError(f"`{name}` {cause}.", "parameters")
        return FitSettings(
            parameters,
            self.noise,
            _names(self.initial, plant.states, "initial"),
            choose(self.criterion, get_args(Criterion), "criterion"),  # type: ignore[arg-type]
            read_count(self.skip, "skip", 0, 10**9),
            None if self.starts is None else read_count(self.starts, "starts", 1, 1000),
            None if self.ranges is None else _width(self.ranges),
        )


def _names(value: Any, known: Sequence[str], key: str) -> tuple[str, ...]:
    listed = [value] if isinstance(value, str) else value
    if not isinstance(listed, list | tuple):
        raise InputError("expected a list of names.", key)
    return tuple(dict.fromkeys(choose(name, known, key, exactly=True) for name in listed))


def _objection(name: str, plant: PlantData) -> str:
    parameters = plant.parameters
    parameter = parameters[name]
    if parameter.definition is not None:
        return f"is defined from {text.named(parameters.used_in([parameter.symbol]))}; fit those"
    if parameter.varying:
        return "is declared as varying, but a fitted parameter is constant"
    if name in parameters.used_in([*plant.input_delay, *plant.output_delay, *([plant.dt] if plant.dt else [])]):
        return "sets a delay or the period, which cannot be fitted"
    if parameter.value is None:
        return "needs a `value`, as the first guess"
    return ""


def _width(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real | Decimal) or not 0 < float(value) < math.inf:
        raise InputError("expected a number of standard errors, such as 3.", "ranges")
    return float(value)
