"""A matrix in a file of NumPy's, and what MAT-files share with those.

Nothing is unpickled, and sizes are checked before data are read.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError, choose, spelled
from designkit.core.formatting.text import named
from designkit.io.files import LARGEST_DATA
from designkit.io.parsing.matrix_algebra import check_size


class Variable(NamedTuple):
    """One of a MAT-file: what it is, in words, and how to read it if it is a matrix or a struct."""

    kind: str
    matrix: Callable[[], Array] | None = None
    fields: "Callable[[], dict[str, Variable]] | None" = None
    shape: tuple[int, ...] = ()  # of a matrix, which is to be checked before that is read


def from_npy(data: bytes) -> Array:
    with failing_as("a NumPy file of numbers (pickled objects are never loaded)"):
        stream = io.BytesIO(data)
        first = np.lib.format.read_magic(stream) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0)(
            stream
        )
        check_shape(shape)
        if dtype.kind not in "biufc":
            raise ValueError(dtype)
        return np.load(io.BytesIO(data), allow_pickle=False)


def from_npz(data: bytes, variable: Any, key: str) -> Array:
    with failing_as("a NumPy archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        with archive.open(members[choose_variable(members, variable, key)]) as member:
            return from_npy(member.read(LARGEST_DATA))


def choose_variable(names: Collection[str], variable: Any, key: str) -> str:
    """The one that is asked for, else the one named like the key, else the only one if it is no other matrix."""
    if variable is not None:
        return choose(variable, names, "variable")
    if (name := spelled(key, names)) in names:
        return str(name)
    if len(names) == 1 and not re.fullmatch("[A-Z]", only := next(iter(names))):
        return only
    raise InputError(f'has no variable `{key}`, but {named(names) or "none"}. Choose one with variable = "NAME".')


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) > 2:
        raise InputError(f"has {len(shape)} dimensions, but a matrix has two.")
    check_size(*shape)


@contextmanager
def failing_as(expected: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception:  # a damaged file fails in these readers with errors of every kind
        raise InputError(f"is damaged, or is not {expected}.") from None
