"""A Kalman filter on a plant's own equations, with whatever a design says of the noise and the start."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from designkit.core.aliases import Precision
from designkit.core.errors import InputError
from designkit.design.base import Design
from designkit.model.plant import Plant
from designkit.program.estimators.kalman.model import Assumptions
from designkit.program.program import Program
from designkit.program.safeguards import Safeguards
from designkit.synthesis.filtering.filter_model import FilterSetup

FILTERS = ("extended_kalman", "kalman")
_NOISE = ("Q", "R", "Q_density", "R_density")


class FilterDesign(Protocol):
    """What is needed here of an extended Kalman filter."""

    plant: Plant
    assumptions: Assumptions

    @property
    def safeguards(self) -> Safeguards: ...

    def program_of(self, setup: FilterSetup, precision: Precision) -> Program: ...


@dataclass(frozen=True, eq=False)
class OwnFilter:
    """`arguments` are those that the design gave, by this filter's keys. `keys` has the design's own for Q and R.

    A noise that has no key there is 1 for each state or output.
    """

    design: FilterDesign
    period: float
    arguments: Mapping[str, Any]
    keys: Mapping[str, str]

    def gives(self, key: str) -> list[int]:
        """The states for which the design sets `initial_estimate` or `initial_covariance`."""
        value, states = self.arguments.get(key), self.design.plant.states
        if not isinstance(value, Mapping):
            return [] if value is None else list(range(len(states)))
        named = {str(name).casefold() for name in value if name not in states}
        return [i for i, name in enumerate(states) if name in value or name.casefold() in named]


def arguments_of(design: Design) -> Mapping[str, Any]:
    """Those that its method was given."""
    return getattr(design.recipe.repeat, "keywords", {})


def own_filter(
    make: Callable[..., FilterDesign],
    plant: Plant,
    method: str,
    given: Mapping[str, Any],
    period: float,
    **further: Any,
) -> OwnFilter:
    """`make` designs an extended Kalman filter, and `given` are the arguments of the design's own `method`.

    Any `further` ones are the filter's alone.
    """
    if plant.descriptor is not None:
        raise InputError("is singular, so the plant cannot be simulated from its inputs.", "plant.E")
    given = {key: value for key, value in given.items() if value is not None}
    keys = {key[0]: key for key in _NOISE if key in given and method in FILTERS}
    arguments = dict(given)
    if method != "extended_kalman":
        plant = plant.changed(unknown_parameters=())
        is_continuous = not plant.discrete and "sample_time" not in given
        arguments = {f"{letter}_density" if is_continuous else key: given[key] for letter, key in keys.items()}
        arguments |= {key: given[key] for key in ("sample_time", "measure_every") if key in given}
    filled = {} if plant.discrete else {"sample_time": period}
    if "Q" not in keys and "input_noise" not in arguments:
        filled |= {"Q" if plant.discrete else "Q_density": dict.fromkeys(plant.states, 1)}  # type: ignore[dict-item]
    filled |= {} if "R" in keys else {"R": 1}
    try:
        design = make(plant, **filled | arguments | further)
    except InputError as error:
        key = keys.get(error.key[:1], error.key) if error.key in _NOISE else error.key
        raise InputError(error.cause, key if key.startswith("plant") else f"observer.{key}".rstrip(".")) from None
    return OwnFilter(design, period, arguments, keys)
