"""Which sensors would make a plant observable, or detectable."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import InputError, NotDerived, suggest, under
from designkit.core.formatting import text
from designkit.io.parsing import parser
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import balls, linear
from designkit.math.numeric.observability_margin import weakest_mode
from designkit.math.symbolic.chains import find_chains_sharply
from designkit.math.symbolic.subsets import smallest_subsets
from designkit.model.modes import UnobservableSubspace, unobservable_subspace
from designkit.model.plant_data import PlantData
from designkit.model.sampling import DesignModel

_MOST_SETS = 5000
_MOST_SUGGESTED = 4


@dataclass(frozen=True)
class SensorSet:
    """A set of candidate sensors.

    Attributes
    ----------
    sensors : tuple of str
        The candidates' names.
    margin : float or None
        The observability margin that they give; None where parameters have no values.
    """

    sensors: tuple[str, ...]
    margin: float | None

    def __str__(self) -> str:
        names = " + ".join(f"`{name}`" for name in self.sensors) or "no further sensor"
        return names if self.margin is None else f"{names} (margin {self.margin:.2g})"


@dataclass(frozen=True)
class SensorSelection:
    """The smallest sets of candidates that are proved to reach each goal, largest margin first.

    Attributes
    ----------
    observable : tuple of SensorSet
        The sets that make the plant observable. It is empty where no set does.
    detectable : tuple of SensorSet
        The sets that make it detectable. Their margins cover only the modes that do not decay.
    """

    observable: tuple[SensorSet, ...]
    detectable: tuple[SensorSet, ...]

    def to_dict(self) -> dict[str, Any]:
        return {
            goal: [{"sensors": list(each.sensors), "margin": each.margin} for each in sets]
            for goal, sets in vars(self).items()
        }


def read_sensors(candidates: Mapping[str, Any], states: Sequence[str], reader: Reader) -> dict[str, Array]:
    """Each sensor's rows of C, from a matrix or from a linear expression in the states' names."""
    if not isinstance(candidates, Mapping) or not candidates:
        raise InputError('expected a table of sensors, such as { gyro = "r" }.', "candidates")
    rows = {}
    for name, sensor in candidates.items():
        with under(f"candidates.{name}"):
            if isinstance(sensor, str) and not _is_rows(sensor, states, reader):
                sensor = [_row_of(sensor, states, reader)]
            rows[str(name)] = reader.matrix(sensor, "", columns=len(states))
    return rows


def _is_rows(sensor: str, states: Sequence[str], reader: Reader) -> bool:
    """A state wins over a matrix of the same name."""
    names_a_state = sensor in states or parser.names_in(sensor, filter(str.isidentifier, states))
    return parser.is_matrix_text(sensor) or (reader.is_matrix(sensor) and not names_a_state)


def _row_of(sensor: str, states: Sequence[str], reader: Reader) -> list[sp.Expr]:
    symbols = {state: sp.Dummy() for state in states}

    def resolve(name: str) -> sp.Expr:
        if name in symbols and name in reader.parameters:
            raise InputError(f"`{name}` is both a state and a parameter; give this sensor as a row of numbers.")
        if name not in (*symbols, *reader.parameters, "pi"):
            raise InputError(f"`{name}` is no state or parameter.{suggest(name, [*states, *reader.parameters])}")
        return symbols.get(name) or reader.resolve(name)

    expression = symbols.get(sensor) or parser.parse_expression(sensor, resolve)
    row = [expression.diff(symbol) for symbol in symbols.values()]
    if (
        any(entry.has(*symbols.values()) for entry in row)
        or expression.xreplace(dict.fromkeys(symbols.values(), 0)) != 0
    ):
        raise InputError(f"`{sensor}` is not a linear combination of the states.")
    return row


def select_sensors(plant: PlantData, candidates: Mapping[str, Any], keep_outputs: bool) -> SensorSelection:
    reader = plant.reader()
    rows = read_sensors(candidates, plant.states, reader)
    plant = plant.changed(parameters=reader.parameters)
    fitted = plant.system.C if keep_outputs else np.full_like(plant.system.C[:1], sp.S.Zero)
    found: dict[tuple[str, ...], UnobservableSubspace] = {}

    def measured(names: tuple[str, ...]) -> Array:
        return np.vstack([fitted, *(rows[name] for name in names)])

    def serves(names: tuple[str, ...], fully: bool) -> bool | None:
        if names not in found:
            found[names] = unobservable_subspace(plant.system.A, measured(names), plant)
        return None if found[names].piecewise else found[names].none if fully else found[names].all_stable

    def smallest(fully: bool) -> tuple[SensorSet, ...]:
        try:
            sets = smallest_subsets(tuple(rows), partial(serves, fully=fully), _MOST_SETS)
        except NotDerived as obstacle:
            advice = "Leave out candidates that tell the same, or fit some of them as outputs."
            raise InputError(f"{obstacle}. {advice}", "candidates") from None
        ranked = [SensorSet(names, _margin(plant, measured(names), fully)) for names in sets]
        return tuple(sorted(ranked, key=lambda each: -(each.margin or 0)))

    return SensorSelection(smallest(fully=True), smallest(fully=False))


def _margin(plant: PlantData, C: Array, all_modes: bool) -> float | None:
    if plant.parameters.missing([*plant.system.A.flat, *C.flat]):
        return None
    A, C = (balls.floats_at(M, plant.parameters.given) for M in (plant.system.A, C))
    slack = 1e-7 * np.abs(A).max()
    weakest = weakest_mode(A, C, lambda mode: all_modes or (abs(mode) - 1 if plant.discrete else mode.real) >= -slack)
    return weakest.margin if np.isfinite(weakest.margin) else None


def suggest_sensors(plant: PlantData, hidden: UnobservableSubspace) -> list[str]:
    """A few states whose measurement is proved to make the plant observable, chosen greedily."""
    model, unit = DesignModel(plant, None), linear.identity(plant.order)
    physical = plant.states[: plant.order - len(plant.biases)]
    involved = [state for mode in (*hidden.lasting, *hidden.modes) for state in mode.states]
    options = [plant.states.index(state) for state in dict.fromkeys(involved) if state in physical][:12]

    def rank(states: list[int]) -> int:
        return find_chains_sharply(lambda: (model.numbers().A, np.vstack([model.numbers().C, unit[states]]))).rank

    chosen: list[int] = []
    try:
        while options and len(chosen) < _MOST_SUGGESTED:
            chosen.append(max(options, key=lambda state: rank([*chosen, state])))
            if rank(chosen) == plant.order:
                return [plant.states[state] for state in chosen]
    except NotDerived:
        return []
    return []


def advice(states: Sequence[str]) -> str:
    return f" Measuring {text.named(states)} would make the plant observable." if states else ""
