"""What is asked of a controller beside its poles: references, integrators, limits and the time that it computes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

from designkit.core.aliases import Array, RegionLike
from designkit.core.errors import InputError, choose, under, with_known_keys
from designkit.core.formatting import text
from designkit.io.parsing.per_signal import end_of_a_range, read_count
from designkit.io.parsing.reader import Reader, is_list
from designkit.model.plant import Plant

ReferencesLike: TypeAlias = str | Sequence[str] | RegionLike
"""The names of some outputs or states, or a mapping of them to the ranges of their references."""

Interval = tuple[sp.Expr, sp.Expr]
_LONGEST_COMPUTATION = 10  # samples


@dataclass(frozen=True)
class Goals:
    """Ranges and limits are numbers in physical values, and a limit may be infinite.

    `references` lists those of `track`, and then any others of `integral_action`. They are fed forward if `track` has
    any; otherwise they enter through their integrators alone.
    """

    references: tuple[str, ...] = ()
    integrated: tuple[str, ...] = ()
    feeds_forward: bool = False
    ranges: Mapping[str, Interval] = field(default_factory=dict)
    limits: Mapping[str, Interval] = field(default_factory=dict)
    computing_delay: int = 0

    @property
    def are_physical(self) -> bool:
        """Whether the loop is one whose signals are absolute by default."""
        return bool(self.references or self.limits)

    @property
    def integrators(self) -> tuple[str, ...]:
        return tuple(f"{name}_integral" for name in self.integrated)

    @property
    def promise(self) -> str:
        """What tracking means, in words."""
        one = len(self.references) == 1
        rest = "comes to rest at its reference" if one else "come to rest at their references"
        return f"{text.named(self.references)} {rest}"

    def to_dict(self) -> dict[str, Any]:
        """For the JSON, in which only what was asked for appears."""
        facts = {
            "references": list(self.references),
            "integral_action": list(self.integrated),
            "limits": {name: list(map(float, ends)) for name, ends in self.limits.items()},
            "computing_delay": self.computing_delay,
        }
        return {key: fact for key, fact in facts.items() if fact}

    def limit_table(self, inputs: Sequence[str]) -> Array:
        """The low and the high limit of each input as floats, which are infinite where there is none."""
        return np.array([self.limits.get(name, (-np.inf, np.inf)) for name in inputs], dtype=float)


def own_states(plant: Plant) -> tuple[str, ...]:
    """The states that are no biases."""
    return plant.states[: plant.order - len(plant.biases)]


def read_goals(
    plant: Plant, reader: Reader, discrete: bool, track: Any, integral_action: Any, limits: Any, computing_delay: Any
) -> Goals:
    signals = list(dict.fromkeys([*plant.outputs, *own_states(plant)]))
    with under("track"):
        tracked = _read_references(track, signals, reader)
    with under("integral_action"):
        integrated = _read_references(integral_action, signals, reader)
        for name, ends in integrated.items():
            if ends and tracked.get(name) not in (None, ends):
                raise InputError("has another range in `track`.", name)
            if f"{name}_integral" in plant.states:
                raise InputError(f"the plant already has a state `{name}_integral`.")
    references = tuple(tracked | integrated)
    if len(references) > len(plant.inputs):
        raise InputError(
            f"{text.count(len(plant.inputs), 'input')} cannot hold {text.named(references)} at references of their "
            "own. Track at most one signal for each input.",
            "track" if tracked else "integral_action",
        )
    delay = read_count(computing_delay, "computing_delay", 0, _LONGEST_COMPUTATION)
    if delay and not discrete:
        raise InputError("counts samples, so it needs a `sample_time`.", "computing_delay")
    with under("limits"):
        clamps = _read_limits(limits, plant.inputs, reader)
    ranges = {name: ends for table in (tracked, integrated) for name, ends in table.items() if ends}
    return Goals(references, tuple(integrated), bool(tracked), ranges, clamps, delay)


def _read_references(value: Any, signals: Sequence[str], reader: Reader) -> dict[str, Interval | None]:
    """Each name, with its range where it has one."""
    if value is None:
        return {}
    if isinstance(value, Mapping):
        table = with_known_keys(value, signals)
        return {name: _read_interval(ends, name, reader, finite=True) for name, ends in table.items()}
    listed = [value] if isinstance(value, str) else value
    if not isinstance(listed, list | tuple):
        raise InputError('expected outputs or states, such as ["y1"], or their ranges, such as { y1 = [0, 5] }.')
    names = [choose(name, signals, "") for name in listed]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"`{repeated[0]}` is listed twice.")
    return dict.fromkeys(names)


def _read_limits(value: Any, inputs: Sequence[str], reader: Reader) -> dict[str, Interval]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise InputError(f"expected a table of inputs and pairs, such as {{ {inputs[0]} = [-12, 12] }}.")
    limits = {name: _read_interval(ends, name, reader, False) for name, ends in with_known_keys(value, inputs).items()}
    for name, (low, high) in limits.items():
        if low == high:
            raise InputError("leaves the input no room: its ends are equal.", name)
    return {name: limits[name] for name in inputs if name in limits and limits[name] != (-sp.oo, sp.oo)}


def _read_interval(ends: Any, name: str, reader: Reader, finite: bool) -> Interval:
    with under(name):
        if not is_list(ends) or len(ends) != 2:
            raise InputError("expected a pair, [low, high].")
        low, high = (_read_end(end, reader, finite) for end in ends)
        if low > high:
            raise InputError("the low end comes first.")
    return low, high


def _read_end(end: Any, reader: Reader, finite: bool) -> sp.Expr:
    written = reader.real(end) if finite else end_of_a_range(end, reader)
    if written.is_infinite:
        return written
    if missing := reader.parameters.missing([written]):
        raise InputError(f"needs a value for {text.named(missing)}.")
    return reader.parameters.substitute(written)
