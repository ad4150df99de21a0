"""Equations that depend on time, or have no slope at the origin and no other point. They have no matrices."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from flint import arb_mat, ctx

from designkit.core.aliases import Array
from designkit.core.errors import InputError, NotDerived
from designkit.core.parameters import Parameter
from designkit.io.parsing.equations import Equations
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import computed_exactly
from designkit.math.symbolic.expressions import symbols_in
from designkit.model.building import blocks
from designkit.model.descriptor import identity, zeros


@dataclass(frozen=True)
class NoLinearModel:
    """Takes the place of a plant's matrices, and raises the reason whenever one is asked for."""

    cause: str
    key: str

    def refuse(self) -> NoReturn:
        raise InputError(self.cause, self.key)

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
    solves = list(blocks([left - right for left, right in model.sides], model.highest))
    return all(_is_invertible(np.array(solve.matrix), reader, budget) for solve in solves)


def _is_invertible(matrix: Array, reader: Reader, budget: int) -> bool:
    """One point settles it quickly. Where the matrix is not real or not invertible there, the algebra decides."""
    point = {symbol: Parameter(symbol).stand_in(0) for symbol in symbols_in(matrix.flat)}
    with contextlib.suppress(balls.NotReal, InputError), ctx.workprec(balls.PRECISIONS[0]):
        if not arb_mat(balls.evaluate_array(matrix, point).tolist()).det().contains(0):
            return True
    try:
        computed_exactly(reader.parameters, budget, linear.solve, matrix, identity(len(matrix))[:, :1])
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
