"""A design with its fitted values, as tables or as its own text with the comments and the layout kept."""

import itertools
import math
import os
from collections.abc import Iterator, Mapping, MutableMapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, spelled
from designkit.core.formatting import text
from designkit.core.provenance import as_data
from designkit.experiments.fitting.findings import Findings
from designkit.experiments.fitting.posing import Posed
from designkit.experiments.own_filter import FILTERS
from designkit.io.files import as_strict_toml, read_bytes
from designkit.io.matrix_files import with_files_read
from designkit.io.parsing.per_signal import per_signal
from designkit.io.parsing.reader import is_flat
from designkit.synthesis.filtering.covariances import process_noise_names
from designkit.workflows.fit_inputs import Source

_DIGITS = 7  # at least, and two past the standard error's first


class Edit(NamedTuple):
    """A new value, at a path of keys and indices. The `remark` joins the line's comment."""

    path: tuple[str | int, ...]
    value: Any
    remark: str = ""


def edits_of(source: Source, posed: Posed, found: Findings) -> list[Edit]:
    if source.table is None:
        return []
    edits = list(_parameters(source, found))
    if source.method in FILTERS:
        for letter in dict.fromkeys(variance.letter for variance in posed.variances):
            edits += _noise(source, posed, found, letter)
    if posed.variances and "N" in source.arguments:  # the fit took none, and the old one may be too large by now
        plant = posed.own.design.plant
        zeros = [[0] * len(plant.outputs) for _ in range(len(plant.noise_inlets) or plant.order)]
        edits.append(Edit(("observer", "N"), zeros))
    if source.method == "extended_kalman":
        edits += _start(source, posed, found)
    return edits


def _rounded(value: float, std: float | None = None) -> float:
    needed = math.ceil(math.log10(abs(value) / std)) + 3 if std and value else 0
    return float(f"{value:.{min(max(_DIGITS, needed), 17)}g}")


def _entry(table: Any, key: Any) -> Any:
    return table.get(spelled(key, map(str, table))) if isinstance(table, Mapping) else None


def _parameters(source: Source, found: Findings) -> Iterator[Edit]:
    for name, (value, std, _) in found.parameters.items():
        declared = source.plant.parameters[name].range or (-math.inf, math.inf)
        low, high = map(float, declared)
        changes: dict[str, Any] = {"value": min(max(_rounded(value, std), low), high)}
        remark = ""
        if name in found.ranges:
            changes["range"] = [min(max(_rounded(end, std), low), high) for end in found.ranges[name]]
            remark = "a statistical range"
        if isinstance(_entry(source.table, "parameters").get(name), Mapping):
            yield from (Edit(("parameters", name, key), entry, remark) for key, entry in changes.items())
        else:
            yield Edit(("parameters", name), changes if remark else changes["value"], remark)


def _noise(source: Source, posed: Posed, found: Findings, letter: str) -> Iterator[Edit]:
    """A table, a list or a list of rows keeps its form. Anything else becomes a number, a table or a matrix."""
    plant, key = posed.own.design.plant, posed.key_of(letter)
    values = {name: {signal: entry.value for signal, entry in part.items()} for name, part in found.noise.items()}
    matrix = posed.noise_at(letter, values)
    fitted = [variance.row for variance in posed.variances if variance.letter == letter]
    names, places = list(plant.outputs), list(range(len(plant.outputs)))
    if letter == "Q":
        names = process_noise_names(plant, (*plant.states, *plant.unknown_parameters))
        inlets = len(plant.noise_inlets)
        places = [*range(inlets or plant.order), *range(inlets + plant.order, len(names))]
    if not set(fitted) <= set(places) and source.method == "kalman":
        return  # that method has no noise on the states beside its disturbances
    key = letter if source.method == "kalman" and not (plant.discrete or "sample_time" in source.arguments) else key
    key = posed.own.keys.get(letter, key)
    written, path = _entry(_entry(source.table, "observer"), key), ("observer", key)
    is_by_name = isinstance(source.arguments.get(key), Mapping)
    is_diagonal = np.count_nonzero(matrix) == np.count_nonzero(np.diag(matrix))
    if is_by_name:
        yield from (Edit((*path, names[i]), _written(matrix[i, i])) for i in fitted)
    elif isinstance(written, list) and is_flat(written) and len(written) > 1:
        yield from (Edit((*path, places.index(i)), _written(matrix[i, i])) for i in fitted)
    elif isinstance(written, list) and len(written) > 1 and all(isinstance(row, list) for row in written):
        for (row, i), (column, j) in itertools.product(enumerate(places[: len(written)]), repeat=2):
            if (i in fitted or j in fitted) and matrix[i, j] != 0:
                yield Edit((*path, row, column), _written(matrix[i, j]))
    elif len(places) == 1 and fitted == places:
        yield Edit(path, _written(matrix[fitted[0], fitted[0]]))
    elif is_diagonal and source.method == "extended_kalman":
        yield Edit(path, {name: _written(entry) for name, entry in zip(names, np.diag(matrix), strict=True) if entry})
    elif is_diagonal:
        yield Edit(path, f"diag({', '.join(str(_written(matrix[i, i]) or 0) for i in places)})")
    else:
        yield Edit(path, _rows(matrix[np.ix_(places, places)]))


def _rows(matrix: Array) -> list[list[Any]]:
    return [[_written(entry) for entry in row] for row in matrix]


def _written(entry: sp.Expr) -> float | str:
    return _rounded(float(entry)) if entry.is_number else text.formula(entry)


def _start(source: Source, posed: Posed, found: Findings) -> Iterator[Edit]:
    """The first log's."""
    if not (starts := {name: _rounded(value, std) for name, (value, std, _) in found.initial[0].items()}):
        return
    plant, path = posed.own.design.plant, ("observer", "initial_estimate")
    given, written = source.arguments.get("initial_estimate"), _entry(_entry(source.table, "observer"), path[1])
    if isinstance(given, Mapping):
        yield from (Edit((*path, name), value) for name, value in starts.items())
    elif isinstance(written, list) and is_flat(written):
        yield from (Edit((*path, plant.states.index(name)), value) for name, value in starts.items())
    elif given is None:
        yield Edit(path, starts)
    else:
        reader, names = plant.reader(), [*plant.states, *plant.unknown_parameters]
        names = names[: np.size(reader.rows(given)) if reader.is_matrix(given) else plant.order]
        yield Edit(path, dict(zip(names, as_data(per_signal(given, names, reader)), strict=True)) | starts)


def _tables(source: Source) -> Mapping[str, Any]:
    if source.table is None:
        raise DesignError("This fit was made of objects, so it has no design file. Use its `plant` and its `noise`.")
    return source.table


def edited_table(source: Source, edits: list[Edit]) -> dict[str, Any]:
    """With the numbers of any files that it names."""
    table = as_data(with_files_read(_tables(source), source.path.parent if source.path else Path())[0])
    for edit in edits:
        container, key = _place(table, edit.path)
        container[key] = edit.value
    return table


def edited_text(source: Source, edits: list[Edit], destination: Path) -> str:
    import tomlkit

    if source.path is None:
        return tomlkit.dumps(_without_nones(edited_table(source, edits)))
    document = tomlkit.parse(as_strict_toml(source.text))
    for edit in edits:
        container, key = _place(document, edit.path)
        value = edit.value
        if isinstance(value, dict):
            value = tomlkit.inline_table()
            value.update(edit.value)
        container[key] = value
        parameters, name = _place(document, edit.path[:2])
        if edit.remark and isinstance(line := parameters[name], tomlkit.items.InlineTable):
            parameters[name] = tomlkit.value(f"{{ {line.as_string()[1:-1].strip()} }}")
            if edit.remark not in (trivia := parameters[name].trivia).comment and line.trivia.trail:
                trivia.comment = f"{trivia.comment}; {edit.remark}" if trivia.comment else f"# {edit.remark}"
                trivia.comment_ws = trivia.comment_ws or "  "
    if source.path.parent.resolve() != destination.parent.resolve():
        _move_files(document, source, destination.parent)
    written = tomlkit.dumps(document).replace("\r\n", "\n")
    return written.replace("\n", "\r\n") if b"\r" in read_bytes(source.path) else written


def _place(table: Any, path: tuple[str | int, ...]) -> tuple[Any, str | int]:
    """What holds the entry, and its key there, in the letter case that the design uses."""
    *before, last = path
    if before:
        outer, key = _place(table, tuple(before))
        table = outer[key]
    is_a_name = before == ["parameters"] or isinstance(last, int) or last in table
    return table, last if is_a_name else spelled(last, table)


def _move_files(table: Any, source: Source, folder: Path) -> None:
    """The files that the design names stay where they are, so their paths must lead there from its new folder."""
    assert source.path is not None
    if isinstance(table, MutableMapping):
        name = table.get(key := spelled("file", table))
        file = (source.path.parent / name.replace("\\", "/")).absolute() if isinstance(name, str) else None
        if file and file in source.files and not Path(str(name)).is_absolute():
            is_near = file.resolve().drive == folder.resolve().drive
            table[key] = Path(os.path.relpath(file.resolve(), folder.resolve()) if is_near else file).as_posix()
    for entry in table.values() if isinstance(table, Mapping) else table if isinstance(table, list) else ():
        _move_files(entry, source, folder)


def _without_nones(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nones(entry) for key, entry in value.items() if entry is not None}
    return value
