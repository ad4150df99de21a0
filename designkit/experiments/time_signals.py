"""Signals of time as users write them: numbers, expressions in t, functions, or steps."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import InputError, respelled, under
from designkit.core.formatting import text
from designkit.core.parameters import Parameter, Parameters
from designkit.design.setting import known_floats
from designkit.io.parsing.per_signal import LEFT_OUT, per_signal
from designkit.io.parsing.reader import Reader
from designkit.math.numeric.vectorised import Vectorised

_STEPS = ("times", "values")


def read_signals(
    value: Any, key: str, names: Sequence[str], parameters: Parameters, rest: Array
) -> Callable[[Array], Array]:
    """A function from instants to a row of values for each. Here `t` is the time, even where it is also a parameter.

    A signal that is left out stays at its entry of `rest`.
    """

    def sampled(times: Array) -> Array:
        reader = Reader(Parameters([*parameters.values(), Parameter(sp.Symbol("t"))]), strict=True)
        signals = np.empty((len(times), len(names)))
        with under(key):
            if value is not None and not names:
                raise InputError(f"the plant has no {key}.")
            one_for_all = isinstance(value, Mapping) and set(respelled(value, _STEPS)) == set(_STEPS)
            items = (
                [value] * len(names)
                if one_for_all
                else per_signal(LEFT_OUT if value is None else value, names, reader, LEFT_OUT)
            )
            for index, (name, item) in enumerate(zip(names, items, strict=True)):
                with under(name):
                    signals[:, index] = rest[index] if item is LEFT_OUT else _signal(item, times, reader)
        return signals

    return sampled


def _signal(item: Any, times: Array, reader: Reader) -> Array:
    if isinstance(item, Mapping):
        return _steps(item, times, reader)
    if callable(item) and not isinstance(item, sp.Basic):
        values = np.array([item(time) for time in times], dtype=float)
    else:
        expression, clock = reader.at_values(reader.real(item)), reader.parameters["t"].symbol
        if missing := [name for name in reader.parameters.missing([expression]) if name != "t"]:
            raise InputError(f"needs values for {text.named(missing)}.")
        values = Vectorised(np.array([expression], dtype=object), [clock])({clock: times})[:, 0]
    if values.shape != times.shape or not np.isfinite(values).all():
        raise InputError("must be one finite real number at every instant.")
    return values


def _steps(table: Mapping[str, Any], times: Array, reader: Reader) -> Array:
    """Each value holds from its time on. Before the first, the signal is zero."""
    table = respelled(table, _STEPS)
    if set(table) != set(_STEPS):
        raise InputError("expected { times = [...], values = [...] }.")
    starts = known_floats(reader.matrix(table["times"], "times", rows=1), "times", reader)[0]
    values = known_floats(reader.matrix(table["values"], "values", 1, len(starts)), "values", reader)[0]
    if (np.diff(starts) <= 0).any():
        raise InputError("must rise.", "times")
    return np.append(0.0, values)[np.searchsorted(starts, times * (1 + 1e-12), side="right")]
