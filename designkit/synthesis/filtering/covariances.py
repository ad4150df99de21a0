"""Reads covariances: a matrix, a list of variances, a table of them by name, or one for all."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import InputError, under, with_known_keys
from designkit.core.formatting import text
from designkit.core.parameters import Parameter, Parameters
from designkit.design.setting import known_floats
from designkit.io.parsing.reader import Reader, is_flat
from designkit.math.arithmetic import balls
from designkit.model.plant import Plant
from designkit.program.formulas import evaluated
from designkit.synthesis.weights import read_semidefinite


def read_covariance(value: Any, key: str, names: Sequence[str], reader: Reader, optional: int = 0) -> Array:
    """In floats."""
    return known_floats(written_covariance(value, key, names, reader, optional), key, reader)


def written_covariance(value: Any, key: str, names: Sequence[str], reader: Reader, optional: int = 0) -> Array:
    """A matrix or a list may leave out the last `optional` names, and a table any. Those have no variance."""
    with under(key):
        if isinstance(value, Mapping):
            table = with_known_keys(value, names)
            value = [_variance(table.get(name, 0), name, reader) for name in names]
        if is_flat(value):
            value = [[each if i == j else 0 for j in range(len(value))] for i, each in enumerate(value)]
        size = len(reader.rows(value)) if reader.is_matrix(value) else len(names)
        if size not in (len(names), len(names) - optional):
            if size != 1:
                raise InputError(f"has {text.count(size, 'row')}, but needs one for each of {text.named(names)}.")
            size = len(names)
    whole = np.full((len(names),) * 2, sp.S.Zero, dtype=object)
    whole[:size, :size] = read_semidefinite(value, key, size, reader)
    return whole


def _variance(value: Any, name: str, reader: Reader) -> sp.Expr:
    with under(name):
        if reader.at_values(variance := reader.real(value)).is_negative:
            raise InputError("a variance cannot be negative: the covariance is not positive semidefinite.")
    return variance


def read_process_noise(value: Any, key: str, plant: Plant, estimates: Sequence[str], reader: Reader) -> Array:
    """In floats."""
    return known_floats(written_process_noise(value, key, plant, estimates, reader), key, reader)


def with_signals(reader: Reader, plant: Plant) -> Reader:
    """A reader that also knows the plant's states and inputs, as symbols without values."""
    signals = (*plant.model.states, *plant.model.inputs)
    known = Parameters(
        [*reader.parameters.values(), *(Parameter(s) for s in signals if s.name not in reader.parameters)]
    )
    return Reader(known, reader.strict, known, reader.matrices)


def signals_in(covariance: Array, plant: Plant) -> list[sp.Symbol]:
    """The states and inputs that it follows."""
    used = {symbol for entry in covariance.flat for symbol in entry.free_symbols}
    return [s for s in (*plant.model.states, *plant.model.inputs) if s in used and s.name not in plant.parameters]


def covariance_at(covariance: Array, plant: Plant, x: Array) -> Array:
    """In floats, at these states and with the inputs at rest. An entry that has no value there is NaN."""
    u = balls.floats_at(plant.at_the_point(plant.inputs), plant.parameters.stand_ins())
    signals = zip((*plant.model.states, *plant.model.inputs), [*x[: plant.order], *u], strict=True)
    known = dict(signals) | {symbol: float(value) for symbol, value in plant.parameters.given.items()}
    return evaluated(covariance.flat, known).astype(float).reshape(covariance.shape)


def process_noise_names(plant: Plant, estimates: Sequence[str]) -> list[str]:
    return [*plant.disturbances, *(f"{plant.states[i]} (its rate)" for i in plant.wandering_biases), *estimates]


def written_process_noise(value: Any, key: str, plant: Plant, estimates: Sequence[str], reader: Reader) -> Array:
    """The covariance of the noise through each of G's columns, and then of that on each estimate.

    A table may name any of them. Otherwise it is for G's columns, or for the states where there is no G, and then
    perhaps for the unknown parameters.
    """
    inlets, order = len(plant.noise_inlets), plant.order
    names = process_noise_names(plant, estimates)
    if isinstance(value, Mapping):
        return written_covariance(value, key, names, reader)
    places, drifting = list(range(inlets or order)), list(range(inlets + order, len(names)))
    places += drifting if reader.is_matrix(value) else []
    whole = np.full((len(names),) * 2, sp.S.Zero, dtype=object)
    optional = len(places) - (inlets or order)
    whole[np.ix_(places, places)] = written_covariance(value, key, [names[i] for i in places], reader, optional)
    return whole
