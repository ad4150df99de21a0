"""An observer as typed state and assignments, from which come its C and the bound on its rounding."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Array


class Term(NamedTuple):
    """`sign` times a named matrix, or the identity, times a named vector."""

    vector: str
    matrix: str = ""
    sign: int = 1
    less_identity: bool = False  # the matrix acts as its difference from the identity


class Assign(NamedTuple):
    """target = the sum of the terms, or += where `add`. An entry is zero where that of `known` is not finite.

    A term with a matrix may not use the target.
    """

    target: str
    terms: Sequence[Term]
    add: bool = False
    known: str = ""


class Evaluate(NamedTuple):
    """Each entry of the target becomes an expression in the symbols that `entry` gives, but for its other entries."""

    target: str
    expressions: Sequence[sp.Expr]


class When(NamedTuple):
    """Statements under a condition in C, such as "u" for inputs that were passed."""

    condition: str
    body: Sequence[Any]


class Repeat(NamedTuple):
    """Statements that run so many times, which `counter` counts from 0."""

    counter: str
    times: int | str
    body: Sequence[Any]


Statement = Assign | Evaluate | When | Repeat | str
"""Text is a line of C, in which `state` and the vectors are in scope. The bound on rounding leaves it out."""


class Member(NamedTuple):
    """A further member of the state, declared in terms of `real`, NX, NU and NY. `init` must set it."""

    declaration: str
    meaning: str


class Call(NamedTuple):
    """A further public function, whose `parameters` follow the state. Statements may call it as NAME_nominally."""

    name: str
    parameters: str
    meaning: str
    body: Sequence[Statement]
    changes_state: bool = True


def flattened(statements: Iterable[Statement]) -> list[Statement]:
    """With those under a condition or in a loop in its place."""
    return [
        inner for each in statements for inner in (flattened(each.body) if isinstance(each, When | Repeat) else [each])
    ]


def entry(vector: str, index: int) -> sp.Symbol:
    return sp.Symbol(f"{vector}[{index}]", real=True)


@dataclass(frozen=True)
class Program:
    """The vectors `estimate`, `y` and `u` are always there. Any other is memory, scratch, or among the `numbers`."""

    correct: Sequence[Statement]
    predict: Sequence[Statement]
    init: Sequence[Statement] = ()  # once the estimate is set, and the rest of the memory is zero
    control: Sequence[Statement] = ()  # they assign `u`
    start: Array | None = None  # the estimate where none is given, unless that is zero
    compensated: bool = False  # whether each addition to the estimate carries its rounding error to the next
    coefficients: Mapping[str, Array] = field(default_factory=dict)  # the members of the model, which users may change
    constants: Mapping[str, Array] = field(default_factory=dict)
    memory: Mapping[str, int] = field(default_factory=dict)  # the size of each vector that is kept between calls
    scratch: Mapping[str, int] = field(default_factory=dict)
    counters: Mapping[str, tuple[str, str]] = field(default_factory=dict)  # the C type and the meaning of each
    members: Sequence[Member] = ()
    calls: Sequence[Call] = ()
    guarded: bool = (
        False  # whether a call is undone, and returns 1, unless the routine `is_sound` then accepts the state
    )
    routines: str = ""  # C functions for the statements to call; they may use `State`, `real`, `dot` and `is_known`
    notes: Sequence[str] = ()  # for the top of the header

    @property
    def numbers(self) -> dict[str, Array]:
        return {**self.coefficients, **self.constants}

    def matrix(self, term: Term) -> Array:
        """The signed matrix of a term that has one."""
        matrix = self.numbers[term.matrix]
        return term.sign * (matrix - np.eye(len(matrix)) if term.less_identity else matrix)
