"""Signals that live on a circle or a sphere: angles, and states of unit length."""

from collections.abc import Sequence

from designkit.core.errors import InputError, choose
from designkit.io.parsing.per_signal import read_names
from designkit.model.plant_data import AnyPlant


def with_geometry(plant: AnyPlant, angles: Sequence[str] | None, unit_length: Sequence[str] | None) -> AnyPlant:
    wrapping = _chosen(angles, "angles", (*plant.states, *plant.outputs))
    on_a_sphere = _chosen(unit_length, "unit_length", plant.states)
    if len(on_a_sphere) == 1:
        raise InputError("needs two states or more, such as a quaternion's four.", "unit_length")
    if both := [name for name in on_a_sphere if name in wrapping]:
        raise InputError(f"`{both[0]}` is also in `angles`.", "unit_length")
    return plant.changed(angles=wrapping, unit_length=on_a_sphere)


def _chosen(names: Sequence[str] | None, key: str, known: Sequence[str]) -> tuple[str, ...]:
    given = read_names(names, key, "", len(names) if isinstance(names, list | tuple) else 0)
    return tuple(choose(name, known, key, exactly=True) for name in given)
