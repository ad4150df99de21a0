"""Logs whose columns are typed: a DataFrame, a Parquet file and a MAT-file."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.formatting.text import listed
from designkit.io.files import LARGEST_DATA, read_bytes
from designkit.io.logs.clocks import Cells, Clock, as_text
from designkit.io.logs.rows import FIRST_ROWS
from designkit.io.logs.table import Block, Table
from designkit.io.logs.titles import matches
from designkit.io.mat_files import mat_variables
from designkit.io.matrix_binary import Variable, failing_as

_ROWS_IN_A_BLOCK = 2**14
_LARGEST_MAT_FILE = 2**30
_DEEPEST_STRUCT = 4


class MemoryTable(Table):
    """Columns of one length, each with its title."""

    place = "row"

    def __init__(self, columns: Sequence[tuple[str, Array]]) -> None:
        super().__init__([title for title, _ in columns])
        self._arrays = [array for _, array in columns]
        self.units = {k: "s" for k, array in enumerate(self._arrays) if array.dtype.kind == "m"}

    def first_cells(self, column: int) -> list[str]:
        return as_text(_cells(self._arrays[column][:FIRST_ROWS]))

    def blocks(self, columns: Sequence[int], clock: Clock | None) -> Iterator[Block]:
        lines = np.arange(1, len(self._arrays[0]) + 1)
        for start in range(0, len(lines), _ROWS_IN_A_BLOCK):
            part = slice(start, start + _ROWS_IN_A_BLOCK)
            yield Block(lines[part], [_cells(self._arrays[k][part]) for k in columns])


def read_frame(frame: Any) -> MemoryTable:
    """An index that has a name or holds times is a column too. It comes last, so that the others keep their numbers."""
    pairs = list(frame.items()) if hasattr(frame, "items") else [(title, frame[title]) for title in frame.columns]
    index = getattr(frame, "index", None)
    if index is not None and index.name not in frame.columns and (index.name or index.dtype.kind in "mM"):
        pairs.append((index.name or "time", index))
    return MemoryTable([(str(title).strip(), _from_series(series)) for title, series in pairs])


def _from_series(series: Any) -> Array:
    if getattr(series.dtype, "tz", None):
        return series.to_numpy(dtype="datetime64[ns]")
    values = series.to_numpy()
    if values.dtype.kind == "O" and hasattr(series, "isna"):  # pandas has its own mark for a missing value
        return series.to_numpy(dtype=object, na_value=None)
    return values


class ParquetTable(Table):
    """Only the wanted columns are read, a batch at a time."""

    place = "row"

    def __init__(self, path: Path) -> None:
        try:
            import pyarrow.parquet
        except ImportError:
            raise InputError(
                'is a Parquet file, which needs pyarrow. Run `pip install "designkit-observers[parquet]"`.'
            ) from None
        self._opened = partial(pyarrow.parquet.ParquetFile, path, buffer_size=2**20, pre_buffer=False)
        with failing_as("a Parquet file"), self._opened() as file:
            self._names = file.schema_arrow.names
            first = next(file.iter_batches(FIRST_ROWS), None)
            self._first = [_from_arrow(column) for column in first.columns] if first else []
        super().__init__([name.strip() for name in self._names])
        self.units = {k: "s" for k, array in enumerate(self._first) if array.dtype.kind == "m"}

    def first_cells(self, column: int) -> list[str]:
        return as_text(_cells(self._first[column])) if self._first else []

    def blocks(self, columns: Sequence[int], clock: Clock | None) -> Iterator[Block]:
        names, above = [self._names[k] for k in columns], 0
        with self._opened() as file:
            batches = file.iter_batches(_ROWS_IN_A_BLOCK, columns=list(dict.fromkeys(names)), use_threads=False)
            while True:
                with failing_as("a Parquet file"):
                    if (batch := next(batches, None)) is None:
                        return
                    cells = [_cells(_from_arrow(batch.column(name))) for name in names]
                if len(batch):
                    yield Block(np.arange(above + 1, above + len(batch) + 1), cells)
                above += len(batch)


def _from_arrow(column: Any) -> Array:
    return column.to_numpy(zero_copy_only=False)


def _cells(array: Array) -> Cells:
    """Real numbers and dates stay in their array, durations become seconds, and all else becomes text."""
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "s")
    if array.dtype.kind in "iufM":
        return array
    if array.dtype.kind == "b":
        return array.astype(int)
    return ["" if cell is None else str(int(cell) if isinstance(cell, bool) else cell) for cell in array.tolist()]


def read_mat(path: Path, wanted: Mapping[str, str]) -> MemoryTable:
    """Each vector is a column, also within structs, and so is each column of a matrix. All must be equally long."""
    with mat_variables(read_bytes(path, _LARGEST_MAT_FILE)) as variables:
        leaves = dict(_leaves(variables, ()))
        matrices = {place: variable for place, variable in leaves.items() if len(variable.shape) == 2}
        if not (lengths := {place: max(variable.shape) for place, variable in matrices.items()}):
            kinds = listed(f"`{'.'.join(place)}` is {variable.kind}" for place, variable in list(leaves.items())[:5])
            raise InputError(
                f"has no vectors of numbers{': ' * bool(kinds)}{kinds}. "
                "In MATLAB, save a table with `writetable`, or each signal as a variable of its own."
            )
        titles = _short_titles(list(matrices), wanted)
        asked = {
            titles[place]: lengths[place] for place in matrices if any(matches(n, [titles[place]]) for n in wanted)
        }
        if len(set(asked.values())) > 1:
            sizes = listed(f"`{title}` has {length:,}" for title, length in asked.items())
            raise InputError(f"has signals of different lengths: {sizes}. Save each with its times, in its own file.")
        length = max((asked or lengths).values())
        chosen = [(titles[place], variable) for place, variable in matrices.items() if lengths[place] == length]
        return MemoryTable([column for title, variable in chosen for column in _columns_of(title, variable, length)])


def _leaves(variables: Mapping[str, Variable], above: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Variable]]:
    for name, variable in variables.items():
        if variable.fields and len(above) < _DEEPEST_STRUCT:
            yield from _leaves(variable.fields(), (*above, name))
        else:
            yield (*above, name), variable


def _short_titles(places: Sequence[tuple[str, ...]], wanted: Mapping[str, str]) -> dict[tuple[str, ...], str]:
    """A field goes by its own name, unless another has the same, or it is asked for as `data.speed`."""
    uses = Counter(place[-1] for place in places)
    return {
        place: ".".join(place) if uses[place[-1]] > 1 or ".".join(place) in wanted else place[-1] for place in places
    }


def _columns_of(title: str, variable: Variable, length: int) -> list[tuple[str, Array]]:
    assert variable.matrix
    if 8 * math.prod(variable.shape) >= LARGEST_DATA:
        raise InputError(f"`{title}` is larger than {LARGEST_DATA // 2**20} MiB. Save the log as Parquet or CSV.")
    matrix = variable.matrix()
    columns = matrix.T if len(matrix) == length else matrix
    return [(f"{title}({k})" if len(columns) > 1 else title, column) for k, column in enumerate(columns, start=1)]
