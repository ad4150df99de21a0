"""The named arrays that a program reads and writes."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from designkit.core.aliases import Array

Kind = Literal["real", "double", "int", "count", "bool"]
"""A `real` has the program's precision, and a `double` always has 64 bits. A `count` is an integer that only grows."""

Storage = Literal["state", "model", "nominal", "constant", "argument", "scratch"]
"""The `model` holds coefficients that may change at run time, and `nominal` the design's own values of them."""


@dataclass(frozen=True, eq=False)
class Variable:
    """An array, or with the shape () a single number.

    `value` is that of a constant, the nominal one of a coefficient, the first one of a member of the state, or what an
    argument is where C passes null. A `probe` is a member that only measurements read, so the C leaves it out.
    """

    name: str
    shape: tuple[int, ...]
    storage: Storage
    kind: Kind = "real"
    meaning: str = ""
    value: Array | None = None
    written: bool = False  # an argument that the function writes
    probe: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def field(self) -> str:
        """Its name in a record that holds both the state and the model."""
        return self.name if self.storage == "state" else f"model.{self.name}"

    @property
    def is_constant(self) -> bool:
        return self.storage in ("constant", "nominal")


def member(
    name: str, *shape: int, kind: Kind = "real", meaning: str = "", start: ArrayLike = 0, probe: bool = False
) -> Variable:
    """A member of the state, which is kept from one call to the next."""
    return Variable(name, shape, "state", kind, meaning, np.broadcast_to(np.array(start, float), shape), probe=probe)


def coefficient(name: str, value: Array, meaning: str = "") -> Variable:
    """A member of the model, with its nominal value."""
    return Variable(name, value.shape, "model", "real", meaning, value)


def argument(name: str, *shape: int, kind: Kind = "real", default: Array | None = None) -> Variable:
    """An argument that is only read."""
    return Variable(name, shape, "argument", kind, value=default)


def result(name: str, *shape: int, kind: Kind = "real") -> Variable:
    """An array that the caller passes, and the function writes."""
    return Variable(name, shape, "argument", kind, written=True)
