"""A matrix in a MAT-file. Only the chosen one is unpacked, so objects beside it do no harm."""

import io
import itertools
import math
import re
import struct
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError, spelled, suggest
from designkit.core.formatting.text import named
from designkit.io.files import LARGEST_DATA
from designkit.io.mat_hdf5 import SIGNATURE, hdf5_variables
from designkit.io.matrix_binary import Variable, check_shape, choose_variable, failing_as

_MATRIX, _COMPRESSED = 14, 15
_PART_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16)  # integers, floats, and UTF-8 for a name
_STRUCT, _OBJECT, _OPAQUE = 2, 3, 17
_NUMERIC = range(5, 16)
_KINDS = {1: "a cell array", 4: "text", 16: "a function"}
_HEAD = 4096  # bytes, within which a variable has its class, shape and name
_MOST_PARTS = 10**5
_RESAVE = "Save it with `save -v7`."
_Element = tuple[int, memoryview]


def from_mat(data: bytes, variable: Any, key: str) -> Array:
    """`variable` may lead into structs, as `sys.A` does."""
    with mat_variables(data) as variables:
        return _chosen(variables, variable, key)


@contextmanager
def mat_variables(data: bytes) -> Iterator[dict[str, Variable]]:
    """Each can be read within this, where a failure counts as damage to the file."""
    _refuse_other_formats(data)
    with failing_as("a MATLAB file"):
        if data[512:520] == SIGNATURE or data.startswith(b"MATLAB 7.3"):
            with hdf5_variables(data) as variables:
                yield variables
        else:
            yield _version_4(data) if 0 in data[:4] else _version_5(data)


def _refuse_other_formats(data: bytes) -> None:
    """Sound files that also get the extension .mat."""
    if data.startswith((b"# Created by Octave", b"# name:", b"Octave-1-", SIGNATURE, b"\x1f\x8b")):
        raise InputError(f"is in a format of Octave's or another program's, and not in MATLAB's. {_RESAVE}")
    if re.fullmatch(rb"[-+.,\d\seE]+", data[:1000]):
        raise InputError("is text, as from `save -ascii`. Give it the extension .txt.")


def _chosen(variables: Mapping[str, Variable], variable: Any, key: str) -> Array:
    first, *fields = variable.split(".") if isinstance(variable, str) else [variable]
    found = variables[path := choose_variable(variables, first, key)]
    for field in fields:
        if found.fields is None:
            raise InputError(f"`{path}` is {found.kind}, whose fields cannot be read.{_advice(found, path, key)}")
        known = found.fields()
        if (name := spelled(field, known)) not in known:
            raise InputError(f"`{path}` has no field `{field}`.{suggest(field, known)}")
        found, path = known[name], f"{path}.{name}"
    if found.matrix is None:
        raise InputError(f"`{path}` is {found.kind}, not a matrix.{_advice(found, path, key)}")
    check_shape(found.shape)
    return found.matrix()


def _advice(found: Variable, path: str, key: str) -> str:
    if found.fields and (known := found.fields()):
        example = name if (name := spelled(key, known)) in known else next(iter(known))
        return f' It has {named(known)}: choose one as in variable = "{path}.{example}".'
    if found.kind.startswith("an object"):
        return f" Only MATLAB can open it: there, save `{key} = {path}.{key}` as a variable of its own."
    return "" if found.matrix else " Save the matrix as a variable of its own."


def _version_4(data: bytes) -> dict[str, Variable]:
    import scipy.io

    return {
        name: Variable("text") if kind == "char" else Variable("a matrix", partial(_loaded, data, name), shape=shape)
        for name, shape, kind in scipy.io.whosmat(io.BytesIO(data))
    }


def _loaded(data: bytes, name: str) -> Array:
    import scipy.io

    matrix = scipy.io.loadmat(io.BytesIO(data), variable_names=[name])[name]
    if isinstance(matrix, np.ndarray):
        return matrix
    matrix = matrix.tocsc()
    matrix.check_format(full_check=True)
    if (np.diff(matrix.indptr) < 0).any():  # which that check leaves out for a matrix of zeros
        raise ValueError("damaged")
    return matrix.toarray()


def _version_5(data: bytes) -> dict[str, Variable]:
    """The variable without a name holds the objects' contents."""
    reader = _Reader(data[:128])
    listed = map(reader.variable, reader.elements(memoryview(data)[128:], padding=1))
    return {name: variable for name, variable in listed if name}


class _Reader:
    """Finds its way through the format of MATLAB 5 to 7, and leaves the numbers to SciPy."""

    def __init__(self, header: bytes) -> None:
        self._header, self._order = header, {b"IM": "<", b"MI": ">"}[header[126:]]

    def elements(self, data: memoryview, padding: int = 8) -> Iterator[_Element]:
        """Each has a type and a size, and then its content. A short one packs all three into eight bytes."""
        position = 0
        while position < len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, position)
            if kind >> 16:
                yield kind & 0xFFFF, data[position + 4 : position + 8][: kind >> 16]
                size = 0
            elif position + 8 + size > len(data):
                raise ValueError("cut short")
            else:
                yield kind, data[position + 8 : position + 8 + size]
            position += 8 + size + -size % padding

    def variable(self, element: _Element) -> tuple[str, Variable]:
        """With its name. Its parts are its flags, shape and name, then its contents; an opaque object has no shape."""
        if element[0] not in (_MATRIX, _COMPRESSED):
            raise ValueError("unknown type")
        if not element[1]:
            return "", Variable("empty")
        parts = self.elements(self._unpacked(element, _HEAD))
        kind = self._integers(next(parts)[1])[0] & 0xFF
        shape = () if kind == _OPAQUE else self._integers(next(parts)[1])
        name = _text(next(parts)[1])
        if kind in _NUMERIC:
            return name, Variable("a matrix", partial(self._matrix, element), shape=shape)
        if kind == _STRUCT:
            one = math.prod(shape) == 1
            return name, Variable("a struct", fields=partial(self._fields, element)) if one else Variable(
                "a struct array"
            )
        if kind == _OPAQUE:
            next(parts)  # the system of types, before the class
        if kind in (_OBJECT, _OPAQUE):
            return name, Variable(f"an object of the class `{_text(next(parts)[1])}`")
        return name, Variable(_KINDS.get(kind, "of an unknown class"))

    def _unpacked(self, element: _Element, most: int) -> memoryview:
        kind, content = element
        return content if kind == _MATRIX else memoryview(zlib.decompressobj().decompress(content, most))[8:]

    def _parts(self, element: _Element) -> list[_Element]:
        content = self._unpacked(element, LARGEST_DATA + 8)
        if len(content) >= LARGEST_DATA:
            raise InputError(f"has a variable of more than {LARGEST_DATA // 2**20} MiB. Save the matrix on its own.")
        parts = list(itertools.islice(self.elements(content), _MOST_PARTS))
        if len(parts) == _MOST_PARTS:
            raise InputError(f"has a variable of {_MOST_PARTS:,} parts or more. Save the matrix on its own.")
        return parts

    def _fields(self, element: _Element) -> dict[str, Variable]:
        _, _, _, (_, length), (_, names), *values = self._parts(element)
        step = self._integers(length)[0] or 1
        starts = range(0, len(names), step)
        return {_text(names[k : k + step]): self.variable(each)[1] for k, each in zip(starts, values, strict=True)}

    def _matrix(self, element: _Element) -> Array:
        """SciPy gets a file of this matrix alone, with sound parts: it crashes the process on an unknown type."""
        parts = self._parts(element)
        if not all(kind in _PART_TYPES for kind, _ in parts):
            raise ValueError("unknown type")
        parts[2] = (1, memoryview(b"x"))
        content = b"".join(self._packed(kind, bytes(part)) for kind, part in parts)
        return _loaded(self._header + self._packed(_MATRIX, content), "x")

    def _packed(self, kind: int, content: bytes) -> bytes:
        return struct.pack(f"{self._order}II", kind, len(content)) + content + bytes(-len(content) % 8)

    def _integers(self, part: memoryview) -> tuple[int, ...]:
        return struct.unpack(f"{self._order}{len(part) // 4}I", part)


def _text(part: memoryview) -> str:
    return bytes(part).partition(b"\0")[0].decode("latin-1")
