"""Matrices and lookup tables that a design takes from files."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError, choose, under, with_known_keys
from designkit.core.formatting.text import named
from designkit.io.files import read_bytes, read_text
from designkit.io.mat_files import from_mat
from designkit.io.matrix_binary import from_npy, from_npz
from designkit.io.matrix_text import Names, read_rows
from designkit.io.parsing.matrix_algebra import LARGEST_ORDER
from designkit.io.table_text import positions, read_columns

_MATRIX_KEY = re.compile(r"[a-z](_\d+)*|model_noise|poles|z_poles|initial_state|initial_estimate", re.IGNORECASE)
_TABLES_OF_NAMES = ("parameters", "measurements", "operating_point", "pins", "candidates", "true_parameters")
_COLUMN_NAMES = {"B": "inputs", "D": "inputs", "G": "disturbances", "F": "faults"}
_SOURCE_KEYS = ("file", "variable", "decimal")
_TEXT_KINDS = (".csv", ".tsv", ".txt")
_DEEPEST = 40


def with_files_read(design: Mapping[Any, Any], folder: Path) -> tuple[dict[Any, Any], list[Path]]:
    """The design with each `{ file = ... }` replaced by its numbers, so that a record needs no other; and the files."""
    names, files = _names(design), []

    def filled(value: Any, keys: tuple[str, ...], beside: Mapping[Any, Any]) -> Any:
        if len(keys) > _DEEPEST:
            raise InputError(f"is nested more than {_DEEPEST} deep.")
        if isinstance(value, list):
            if set(map(type, value)) <= {float, int}:
                return value.copy()
            return [filled(each, (*keys, ""), {}) if isinstance(each, list | Mapping) else each for each in value]
        if not isinstance(value, Mapping):
            return value
        key, is_lookup = keys[-1] if keys else "", [each.casefold() for each in keys[:-1]] == ["plant", "tables"]
        if (is_lookup or _MATRIX_KEY.fullmatch(key)) and isinstance(_entry(value, "file"), str | Path):
            files.append(folder / str(_entry(value, "file")).replace("\\", "/"))
            if is_lookup:
                return _lookup_table(with_known_keys(value, (*_SOURCE_KEYS, "x", "y", "points")), key, files[-1])
            source = with_known_keys(value, _SOURCE_KEYS)
            return _read(source, key, files[-1], names, _decimal_by_width(key, beside))
        table = {}
        for name, each in value.items():
            with under(str(name) if len(keys) < 4 else ""):
                table[name] = filled(each, (*keys, "" if key.casefold() in _TABLES_OF_NAMES else str(name)), value)
        return table

    return filled(design, (), {}), files


def _names(design: Mapping[Any, Any]) -> Names:
    parameters, plant = (
        each if isinstance(each := _entry(design, key), Mapping) else {} for key in ("parameters", "plant")
    )
    lists = [_entry(plant, key) for key in ("states", "inputs", "outputs", "disturbances", "faults")]
    return Names(set(map(str, parameters)), [list(map(str, each)) for each in lists if isinstance(each, list)])


def _entry(table: Mapping[Any, Any], key: str) -> Any:
    return next((value for name, value in table.items() if str(name).casefold() == key), None)


def _lookup_table(source: dict[str, Any], name: str, path: Path) -> dict[str, Any]:
    """It holds only numbers, so any word above them is a title, even the name of a parameter or a function."""
    chosen = {key: source[key] for key in "xy" if key in source}
    others = {"points": source["points"]} if "points" in source else {}
    decimal = _decimal(source, path)
    if path.suffix.lower() in _TEXT_KINDS:
        with _naming(source):
            text = read_text(path)
            if chosen or text.count("\n") > LARGEST_ORDER:
                return read_columns(text, chosen, decimal) | others
    rows = _read(source, name, path, Names((), [], ()), "shape")
    with _naming(source):
        columns = positions(chosen, [], np.shape(rows)[1] if np.ndim(rows) == 2 else 1)
        if np.iscomplexobj(rows):
            raise InputError("holds complex numbers.")
    if isinstance(rows, np.ndarray):
        rows = [[float(str(entry)) for entry in row] for row in rows]  # a narrow float's shortest decimal
    return {key: [row[column] for row in rows] for key, column in columns.items()} | others


def _read(source: dict[str, Any], key: str, path: Path, names: Names, lone_comma: str) -> Any:
    kind = path.suffix.lower()
    decimal = _decimal(source, path)
    with _naming(source):
        if kind in _TEXT_KINDS:
            return read_rows(read_text(path), key, names, decimal or lone_comma)
        if kind == ".npy":
            return _numbers(from_npy(read_bytes(path)))
        if kind in (".mat", ".npz"):
            return _numbers((from_mat if kind == ".mat" else from_npz)(read_bytes(path), source.get("variable"), key))
        raise InputError("the extension chooses the format, and must be .csv, .tsv, .txt, .mat, .npz or .npy.")


def _decimal(source: dict[str, Any], path: Path) -> str | None:
    """The decimal sign, if one is given. Raises InputError for an option that this kind of file does not have."""
    for option, kinds in (("variable", (".mat", ".npz")), ("decimal", _TEXT_KINDS)):
        if option in source and path.suffix.lower() not in kinds:
            raise InputError(f"applies only to {named(kinds, 'or')} files.", option)
    return choose(source["decimal"], (".", ","), "decimal") if source.get("decimal") else None


@contextmanager
def _naming(source: dict[str, Any]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source['file']}: {error}") from None


def _decimal_by_width(key: str, beside: Mapping[Any, Any]) -> str:
    """What `1,5` on every line means. Most matrices have a known shape, which a wrong reading cannot have."""
    if key.upper() not in _COLUMN_NAMES:
        return "shape"
    columns = _entry(beside, _COLUMN_NAMES[key.upper()])
    if isinstance(columns, list):
        return "single" if len(columns) == 1 else "shape"
    return "shape" if key.upper() == "D" else "open"


def _numbers(array: Array) -> Any:
    """A narrow float stays in its array, since its shortest decimal is not that of the wider one."""
    if not np.isfinite(array).all():
        raise InputError("holds NaN or infinity.")
    return array if array.dtype.kind in "fc" else array.astype(object if array.dtype.kind != "b" else int).tolist()
