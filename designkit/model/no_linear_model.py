"""Equations that have no slope at the origin, and no other point. They can be analysed, but not designed for."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

from designkit.core.errors import InputError, NotDerived
from designkit.io.parsing.equations import Equations
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import linear
from designkit.math.arithmetic.field import computed_exactly
from designkit.math.symbolic.expressions import jacobian
from designkit.model.descriptor import identity, zeros


@dataclass(frozen=True)
class NoLinearModel:
    """Takes the place of a plant's matrices, and raises the reason whenever one is asked for."""

    cause: str
    key: str

    def refuse(self) -> NoReturn:
        raise InputError(f"{self.cause} The point is the origin, since no `operating_point` is given.", self.key)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self.refuse()

    def __getitem__(self, index: object) -> Any:
        self.refuse()

    def __iter__(self) -> Iterator[Any]:
        self.refuse()


def is_solvable(model: Equations, reader: Reader, budget: int) -> bool:
    """Whether the mass matrix has an inverse at most points."""
    mass = jacobian([left - right for left, right in model.sides], model.highest)
    try:
        computed_exactly(reader.parameters, budget, linear.solve, mass, identity(len(mass))[:, :1])
    except (ZeroDivisionError, NotDerived):
        return False
    return True


def blank_arguments(model: Equations) -> dict[str, Any]:
    """Arguments of `Plant` that carry the signals' names, with zeros for matrices."""
    names = {kind: [each.name for each in signals] for kind, signals in model.signals.items() if signals}
    order, outputs = len(names["states"]), len(model.measurements)
    shapes = {"states": ("A", order), "inputs": ("B", order), "disturbances": ("G", order), "faults": ("F", outputs)}
    matrices = {letter: zeros(rows, len(names[kind])) for kind, (letter, rows) in shapes.items() if kind in names}
    return {**matrices, **names, "C": zeros(outputs, order), "outputs": list(model.measurements)}
