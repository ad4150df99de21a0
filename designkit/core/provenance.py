"""A design as plain data that reads back the same, with its hash and the versions that worked on it."""

import hashlib
import json
import math
import sys
from collections.abc import Mapping
from decimal import Decimal
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.formatting import text
from designkit.core.version import __version__

DISTRIBUTION = "designkit-observers"
_LIBRARIES = ("numpy", "python-flint", "scipy", "slycot", "sympy")
_MOST_ENTRIES = 10**6  # of a sparse matrix that is written out; no design takes one so large


def is_sparse(value: object) -> bool:
    """Whether it is one of SciPy's sparse matrices. There is none before that slow import has been made."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def as_data(value: Any) -> Any:
    """A number that JSON cannot hold exactly becomes the text of an expression."""
    if type(value) is float and math.isfinite(value):
        return value + 0.0
    if type(value) is list and set(map(type, value)) == {float} and math.isfinite(sum(value)):
        return [each + 0.0 for each in value]
    if is_sparse(value):
        return as_data(value.toarray()) if math.prod(value.shape) <= _MOST_ENTRIES else repr(value)
    if isinstance(value, Mapping):
        return {str(key): as_data(each) for key, each in value.items()}
    if isinstance(value, sp.MatrixBase):
        return as_data(value.tolist())
    if isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim):
        return [as_data(each) for each in value]
    if isinstance(value, Decimal | float | np.floating):
        number = float(str(value))
        return number + 0.0 if math.isfinite(number) and Decimal(repr(number)) == Decimal(str(value)) else str(value)
    if isinstance(value, sp.Expr):
        return text.formula(value)
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    return value if isinstance(value, str | int | None) else "a function" if callable(value) else str(value)


def digest(design: Any) -> str:
    return hashlib.sha256(json.dumps(design, sort_keys=True).encode()).hexdigest()


def versions() -> dict[str, str | None]:
    return {DISTRIBUTION: __version__} | {name: _version(name) for name in _LIBRARIES}


@cache
def _version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None
