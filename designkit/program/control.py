"""A control law in the numbers and formulas with which it runs, and in the signals that the program takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy as sp

from designkit.core.aliases import Array
from designkit.program.graph.code import Code
from designkit.program.graph.nodes import Value

MEANINGS = {
    "K": "",
    "feedforward": "the constant in the command",
    "N": "times the references",
    "K_rest": "times the state and the input at which the equations rest",
    "K_sent": "times the inputs that were sent, the latest first",
    "K_integral": "times the integrators",
    "integration_step": "times the error, for the integrators",
    "unwinding": "times what the limits cut off, for the integrators",
    "feedthrough": "times this input and those that were sent, for the integrated error",
}
"""The gains by name: v = feedforward + N r + K_rest rest - K x - K_sent sent - K_integral z."""


class Tracked(NamedTuple):
    """A signal that follows a reference: an output, or else an estimate. An angle has the size of its `turn`."""

    name: str
    is_output: bool
    place: int
    turn: float | None


class Curvature(NamedTuple):
    """By how much the equations' resting point, [x_s; u_s], differs from the linear one; and how that moves a start.

    With a linear observer, the part in u_s is added to the input but `is_hidden` from the observer, to which the plant
    then looks more linear. Its estimate of a bias holds only the true one.
    """

    formulas: tuple[sp.Expr, ...]
    on_start: Array
    is_hidden: bool


@dataclass(frozen=True, eq=False)
class Control:
    """Formulas are in `symbols`: the estimates, then the references, then the inputs, and last the time."""

    gains: Mapping[str, Array]  # those that it has
    limits: Array  # a row of (low, high) for each input
    computing_delay: int
    tracked: tuple[Tracked, ...]
    resting_references: Array
    integrated: tuple[int, ...]  # places among the tracked signals
    waits: tuple[int, ...]  # for each output, how many samples it waits for the slowest
    start: Array  # the estimate at rest is this times [y; u; 1]
    first_correction: Array  # and the first reading adds this times the same
    resting_outputs: Array
    symbols: tuple[sp.Symbol, ...]
    angles: Mapping[int, tuple[float, sp.Expr]] = field(default_factory=dict)  # an estimate's turn, and where it rests
    outputs: tuple[sp.Expr, ...] = ()  # as the equations give them, for an estimator that has no C
    parameters: tuple[sp.Symbol, ...] = ()  # those in the formulas that are the model's member `parameters`
    resting: tuple[sp.Expr, ...] = ()  # the equations' [x_s; u_s], for an estimator that follows them
    curvature: Curvature | None = None


class Command(NamedTuple):
    u: Array
    was_not_finite: Value  # so that u is the previous one


class Steering(NamedTuple):
    """What a program with a controller offers to its calls."""

    control: Control
    command: Callable[[Code, Array | float, Value], Command]  # with what is added to v, and whether limits are off
    previous: Callable[[Code], Array]  # the latest command
    take_over: Callable[[Code, Array, Array, Callable[[Array], object]], None]  # from y, u and the program's init
