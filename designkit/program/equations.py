"""A plant's model as a program computes it: f, h and their slopes, at the values of its parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.core.formatting import text
from designkit.math.symbolic.expressions import substituted
from designkit.model.model import Model
from designkit.model.plant import Plant
from designkit.program.formulas import evaluated
from designkit.program.graph.code import Code, vector
from designkit.program.graph.functions import differentiated
from designkit.program.graph.nodes import Value
from designkit.program.graph.solving import solved
from designkit.program.graph.variables import Variable, coefficient

_LONGEST_COMMENT = 400  # characters of one equation


class Point(NamedTuple):
    """The states, the inputs and the time."""

    x: Array
    u: Array
    t: Value = 0.0


class Linearised(NamedTuple):
    """A function's value, and its slopes in the states, the inputs and the noises."""

    value: Array
    by_state: Array
    by_input: Array
    by_noise: Array


class Dynamics(Protocol):
    """What a Kalman filter asks of its model. For a discrete one, the rates are the change over a sample."""

    @property
    def discrete(self) -> bool: ...

    @property
    def uses_time(self) -> bool: ...

    @property
    def feeds_through(self) -> bool: ...

    @property
    def coefficients(self) -> tuple[Variable, ...]: ...

    def linearised_rates(self, code: Code, at: Point, in_inputs: bool) -> Linearised:
        """The slopes in the inputs are zero unless they are asked for."""

    def linearised_outputs(self, code: Code, at: Point, in_inputs: bool) -> Linearised: ...

    def evaluate(self, code: Code, expressions: Array, at: Point) -> Array:
        """Further expressions in its signals and parameters."""


@dataclass(frozen=True, eq=False)
class Equations:
    """The `model` has numbers for all but its `free` parameters, which are the program's coefficients `parameters`.

    Its noises are the disturbances, which otherwise `rest`, and then one on the rate of each `wandering` state.
    `written` is the same model with its symbols, and `values` what replaces them.
    """

    model: Model
    written: Model
    values: Mapping[sp.Expr, sp.Expr]
    free: Mapping[sp.Symbol, float]
    rest: Sequence[sp.Expr]
    wandering: tuple[int, ...] = ()

    @property
    def discrete(self) -> bool:
        return self.model.discrete

    @property
    def uses_time(self) -> bool:
        return self.model.time is not None

    @cached_property
    def feeds_through(self) -> bool:
        return not self.model.depends_on(self.model.h).isdisjoint(self.model.inputs)

    @cached_property
    def coefficients(self) -> tuple[Variable, ...]:
        meaning = "the parameters that may change at run time"
        return (coefficient("parameters", np.array(list(self.free.values())), meaning),) if self.free else ()

    @cached_property
    def _rates(self) -> list[sp.Expr]:
        model = self.model
        return [f - x if model.discrete else f for f, x in zip(model.f, model.states, strict=True)]

    def rates(self, code: Code, at: Point) -> Array:
        self._describe_rates(code)
        return self._computed(code, self._rates, at)

    def outputs(self, code: Code, at: Point) -> Array:
        self._describe_outputs(code)
        return self._computed(code, self.model.h, at)

    def linearised_rates(self, code: Code, at: Point, in_inputs: bool) -> Linearised:
        self._describe_rates(code)
        found = self._linearised(code, self._rates, at, in_inputs)
        return found._replace(by_noise=np.hstack([found.by_noise, np.eye(len(at.x))[:, list(self.wandering)]]))

    def linearised_outputs(self, code: Code, at: Point, in_inputs: bool) -> Linearised:
        self._describe_outputs(code)
        found = self._linearised(code, self.model.h, at, in_inputs)
        return found._replace(by_noise=np.hstack([found.by_noise, np.zeros((len(found.value), len(self.wandering)))]))

    def evaluate(self, code: Code, expressions: Array, at: Point) -> Array:
        in_numbers = substituted([sp.S(entry) for entry in expressions.flat], self.values)
        return self._computed(code, in_numbers, at).reshape(expressions.shape)

    def _linearised(self, code: Code, expressions: Sequence[sp.Expr], at: Point, in_inputs: bool) -> Linearised:
        cuts = [len(at.x), len(at.x) + len(at.u) * in_inputs]

        def function(signals: Array) -> Array:
            x, u, noises = np.split(signals, cuts)
            return self._computed(code, expressions, Point(x, u if in_inputs else at.u, at.t), noises)

        signals = vector([*at.x, *(at.u if in_inputs else ()), *self._resting(code)])
        value, slopes = differentiated(function, signals)
        by_state, by_input, by_noise = np.hsplit(slopes, cuts)
        return Linearised(value, by_state, by_input if in_inputs else np.zeros((len(value), len(at.u))), by_noise)

    def _parameters(self, code: Code) -> dict[sp.Expr, Value]:
        return dict(zip(self.free, code["parameters"], strict=True)) if self.free else {}

    def _resting(self, code: Code) -> Array:
        return evaluated(self.rest, self._parameters(code))

    def _computed(self, code: Code, expressions: Sequence[sp.Expr], at: Point, noises: Array | None = None) -> Array:
        model = self.model
        signals = [*at.x, *at.u, *(self._resting(code) if noises is None else noises)]
        known = dict(zip([*model.states, *model.inputs, *model.disturbances], signals, strict=True))
        known |= self._parameters(code) | ({} if model.time is None else {model.time: at.t})
        needed = model.depends_on(expressions) if model.solves else set()
        for system in model.solves:
            if not needed.isdisjoint(system.unknowns):
                matrix = evaluated(system.matrix, known).reshape(system.matrix.shape)
                known.update(zip(system.unknowns, solved(matrix, evaluated(system.right, known)), strict=True))
        return evaluated(expressions, known)

    def _describe_rates(self, code: Code) -> None:
        mark = "[k+1]" if self.discrete else "'"
        _describe(code, {f"{x.name}{mark}": f for x, f in zip(self.written.states, self.written.f, strict=True)})

    def _describe_outputs(self, code: Code) -> None:
        _describe(code, {f"y[{j}]": h for j, h in enumerate(self.written.h)})


def _describe(code: Code, equations: Mapping[str, sp.Expr]) -> None:
    if code.tracer.commented:
        lines = (f"{left} = {text.formula(right)}" for left, right in equations.items())
        code.comment("\n".join(line if len(line) < _LONGEST_COMMENT else f"{line[:100]} ..." for line in lines))


def equations_of(plant: Plant, estimated: Sequence[str] = (), free: Sequence[str] = ()) -> Equations:
    """The `estimated` parameters become the last states. Raises DesignError where any other has no value."""
    if missing := missing_values(plant, estimated):
        raise DesignError(
            f"The {'filter' if estimated else 'observer'}'s equations need values for {text.named(missing)}."
        )
    parameters = plant.parameters
    written = plant.model.with_parameters_as_states(estimated)
    values = parameter_values(plant, (*estimated, *free))
    unknown = (*written.disturbances, *written.faults)
    resting = substituted(plant.at_the_point([signal.name for signal in unknown]), values)
    rest, faults = resting[: len(written.disturbances)], resting[len(written.disturbances) :]
    values |= dict(zip(written.faults, faults, strict=True))
    nominal = {parameters[name].symbol: float(parameters.substitute(parameters[name].symbol)) for name in free}
    constant = {
        symbol: parameters.given[symbol] for symbol in written.states[plant.order :] if symbol in parameters.given
    }
    return Equations(
        written.substituted(values),
        written,
        values,
        nominal,
        substituted(rest, constant),
        tuple(plant.wandering_biases),
    )


def driven_equations(model: Model) -> Equations:
    """For a model without parameters. Every signal but the state is an input, and the rates are f as it is written."""
    driven = replace(model, inputs=model.signals[len(model.states) :], disturbances=(), faults=(), discrete=False)
    return Equations(driven, driven, {}, {}, ())


def parameter_values(plant: Plant, kept: Sequence[str]) -> dict[sp.Expr, sp.Expr]:
    """What replaces each parameter but those that are `kept`. One that is derived from those is a formula in them."""
    parameters = plant.parameters
    own = {parameters[name].symbol: parameters[name].symbol for name in kept}
    return {
        symbol: value for symbol, value in parameters.completed(parameters.given | own).items() if symbol not in own
    }


def missing_values(plant: Plant, estimated: Sequence[str] = ()) -> list[str]:
    """The parameters that the equations need, and that have no value."""
    resting = plant.at_the_point([*plant.inputs, *plant.disturbances, *plant.faults])
    return [name for name in plant.parameters.missing([*plant.model.expressions, *resting]) if name not in estimated]


@dataclass(frozen=True, eq=False)
class LinearEquations:
    """x⁺ = A x + B u + drift and y = C x + D u + offset, in floats. All process noise is added to the states."""

    A: Array
    B: Array
    C: Array
    D: Array
    drift: Array
    offset: Array

    discrete = True
    uses_time = False
    feeds_through = True
    coefficients = ()

    def linearised_rates(self, code: Code, at: Point, in_inputs: bool) -> Linearised:
        change = self.A - np.eye(len(self.A))
        value = code.product(change, at.x) + code.product(self.B, at.u) + self.drift
        return Linearised(value, change, self.B, np.zeros((len(value), 0)))

    def linearised_outputs(self, code: Code, at: Point, in_inputs: bool) -> Linearised:
        value = code.product(self.C, at.x) + code.product(self.D, at.u) + self.offset
        return Linearised(value, self.C, self.D, np.zeros((len(value), 0)))

    def evaluate(self, code: Code, expressions: Array, at: Point) -> Array:
        return evaluated(expressions.flat, {}).reshape(expressions.shape)
