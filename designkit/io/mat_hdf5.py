"""The variables of a MAT-file of version 7.3, which is HDF5. Nothing outside the file is ever read."""

import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.io.files import LARGEST_DATA
from designkit.io.matrix_binary import Variable

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NUMERIC_CLASSES = re.compile(r"double|single|logical|u?int\d+")
_KINDS = {"char": "text", "cell": "a cell array", "function_handle": "a function", "canonical empty": "empty"}


@contextmanager
def hdf5_variables(data: bytes) -> Iterator[dict[str, Variable]]:
    try:
        import h5py
    except ImportError:
        raise InputError(
            'is in MATLAB\'s format 7.3, which needs h5py. Run `pip install "designkit-observers[hdf5]"`, '
            "or save it with `save -v7`."
        ) from None
    with h5py.File(io.BytesIO(data), "r") as file:
        yield _members(file)


def _members(group: Any) -> dict[str, Variable]:
    """MATLAB keeps the contents of cells and objects under names that begin with #."""
    return {name: _variable(_member(group, name)) for name in group if not name.startswith("#")}


def _member(group: Any, name: str) -> Any:
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise InputError(f"has a link in place of `{name}`, and links are not followed.")
    return group[name]


def _variable(node: Any) -> Variable:
    kind = node.attrs.get("MATLAB_class", "double" if hasattr(node, "dtype") else "struct")
    kind = kind.decode("latin-1") if isinstance(kind, bytes) else str(kind)
    if node.attrs.get("MATLAB_empty", 0):
        return Variable("empty")
    if _NUMERIC_CLASSES.fullmatch(kind):
        if "MATLAB_sparse" not in node.attrs:
            return Variable("a matrix", partial(_dense, node), shape=node.shape[::-1])
        shape = (int(node.attrs["MATLAB_sparse"]), _member(node, "jc").size - 1)
        return Variable("a matrix", partial(_sparse, node, shape), shape=shape)
    if kind != "struct":
        return Variable(_KINDS.get(kind, f"an object of the class `{kind}`"))
    if any(_holds_references(_member(node, name)) for name in node):
        return Variable("a struct array")
    return Variable("a struct", fields=partial(_members, node))


def _holds_references(node: Any) -> bool:
    return hasattr(node, "dtype") and node.dtype.kind == "O" and "MATLAB_class" not in node.attrs


def _dense(dataset: Any) -> Array:
    """MATLAB stores it by columns."""
    return _numbers(dataset).T


def _sparse(group: Any, shape: tuple[int, int]) -> Array:
    """`jc` tells where each column starts among the entries `data` and their rows `ir`, which zeros alone lack."""
    starts = _numbers(_member(group, "jc")).ravel().astype(np.int64)
    if "data" not in group:
        return np.zeros(shape)
    rows, entries = (_numbers(_member(group, name)).ravel()[: starts[-1]] for name in ("ir", "data"))
    if starts[0] or starts[-1] != len(entries) or (starts < 0).any() or (np.diff(starts) < 0).any():
        raise ValueError("damaged")
    matrix = np.zeros(shape, entries.dtype)
    matrix[rows, np.repeat(np.arange(shape[1]), np.diff(starts))] = entries
    return matrix


def _numbers(dataset: Any) -> Array:
    if dataset.external or dataset.is_virtual:
        raise InputError("keeps its numbers in other files, which are not read.")
    if max(dataset.size, math.prod(dataset.chunks or ())) * dataset.dtype.itemsize > LARGEST_DATA:
        raise InputError(f"has a variable of more than {LARGEST_DATA // 2**20} MiB.")
    if dataset.dtype.names == ("real", "imag") and not dataset.dtype.hasobject:
        return dataset["real"] + 1j * dataset["imag"]
    if dataset.dtype.kind not in "biufc":
        raise ValueError(dataset.dtype)
    return np.asarray(dataset[()])
