"""What is wanted of a log: a design's signals, and the `[log]` table that says where to find them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, TypedDict

from designkit.core.errors import InputError, choose, under, with_known_keys
from designkit.io.logs.clocks import UNITS


class ColumnTable(TypedDict, total=False):
    """A column with the unit that its title does not state."""

    title: str | int
    unit: str


ColumnLike = str | int | ColumnTable


class Column(NamedTuple):
    """A title or a number from 1, and any unit that overrides the log's own."""

    title: str | int
    unit: str = ""


class _Plant(Protocol):
    @property
    def outputs(self) -> Sequence[str]: ...

    @property
    def inputs(self) -> Sequence[str]: ...

    def unit_of(self, name: str) -> str: ...


class Signals(NamedTuple):
    """The columns to read, in this order, with the units that the design declares for some of them."""

    outputs: Sequence[str]
    inputs: Sequence[str]
    units: Mapping[str, str]
    deviations: bool = False  # whether they are differences from a point, so that 1 °C is 1 K
    parameters: Sequence[str] = ()  # the last of the inputs; they are physical values, and a log may lack them

    @classmethod
    def of(cls, plant: _Plant, deviations: bool = False) -> "Signals":
        units = {name: plant.unit_of(name) for name in (*plant.outputs, *plant.inputs)}
        return cls(plant.outputs, plant.inputs, units, deviations)

    @property
    def names(self) -> list[str]:
        return [*self.outputs, *self.inputs]

    def with_parameters(self, units: Mapping[str, str]) -> "Signals":
        """With these, by name, in place of any that it has."""
        inputs = [*(name for name in self.inputs if name not in self.parameters), *units]
        return self._replace(inputs=inputs, units={**self.units, **units}, parameters=tuple(units))


@dataclass(frozen=True)
class LogSettings:
    """The `[log]` table, once it is read."""

    columns: Mapping[str, Column] = field(default_factory=dict)
    time_column: Column | None = None
    time_unit: str | None = None
    interpolate: tuple[str, ...] = ()
    skip_repeats: tuple[str, ...] = ()

    def updated(
        self,
        signals: Signals,
        columns: Mapping[str, ColumnLike] | None = None,
        time_column: ColumnLike | None = None,
        time_unit: str | None = None,
        interpolate: bool | Sequence[str] | None = None,
        skip_repeats: bool | Sequence[str] | None = None,
    ) -> "LogSettings":
        """With these keys in place of its own. The columns are replaced one by one.

        Parameters
        ----------
        columns
            For an input or output, its column: a title, a number from 1, or a table with a `title` and a `unit`.
        time_column
            The column that is the clock.
        time_unit
            The clock's unit: s, ms, us or ns.
        interpolate
            These inputs, or all, move linearly between rows and are not held.
        skip_repeats
            For these signals, or all outputs, a value equal to the last is no new reading.
        """
        changes: dict[str, Any] = {}
        if columns is not None:
            with under("columns"):
                changes["columns"] = {**self.columns, **_read_columns(columns, signals)}
        if time_column is not None:
            with under("time_column"):
                changes["time_column"] = _read_column(time_column, None)
        if time_unit is not None:
            changes["time_unit"] = choose(time_unit, UNITS, "time_unit")
        if interpolate is not None:
            changes["interpolate"] = _read_choice(interpolate, signals.inputs, signals.inputs, "interpolate")
        if skip_repeats is not None:
            changes["skip_repeats"] = _read_choice(skip_repeats, signals.names, signals.outputs, "skip_repeats")
        return replace(self, **changes)

    def column_of(self, name: str) -> Column:
        return self.columns.get(name, Column(name))


def _read_columns(columns: Any, signals: Signals) -> dict[str, Column]:
    if not isinstance(columns, Mapping):
        raise InputError('must map signals to titles, as {"gyro": "Gyro X"} does.')
    found = {}
    for written, column in columns.items():
        name = choose(written, signals.names, "")
        with under(name):
            found[name] = _read_column(column, name)
            if found[name].unit and not signals.units.get(name):
                raise InputError(f"there is nothing to convert it to. Give `{name}` a unit in `plant.units`.", "unit")
    return found


def _read_column(column: Any, default: str | None) -> Column:
    table = with_known_keys(column, ("title", "unit")) if isinstance(column, Mapping) else {"title": column}
    title: Any = table.get("title", default)
    unit = table.get("unit", "")
    if not (title.strip() if isinstance(title, str) else type(title) is int and title >= 1):
        raise InputError('expected a title, a number from 1, or a table such as { title = "I", unit = "mA" }.')
    if not isinstance(unit, str):
        raise InputError('expected text, such as "mA".', "unit")
    return Column(title, unit.strip())


def _read_choice(value: Any, known: Sequence[str], every: Sequence[str], key: str) -> tuple[str, ...]:
    if isinstance(value, bool):
        return tuple(every) if value else ()
    if not isinstance(value, list | tuple | str):
        raise InputError("expected a list of names, or true.", key)
    return tuple(choose(name, known, key) for name in ([value] if isinstance(value, str) else value))
