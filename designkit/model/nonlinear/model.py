"""The equations as the rank test sees them: what is unknown, what is an input, and where each may lie."""

import math
import random
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from designkit.core import exact
from designkit.core.parameters import Parameter, Parameters, sign_of_range
from designkit.io.parsing.equations import Equations
from designkit.math.arithmetic.intervals import Box, Interval, enclose
from designkit.math.symbolic.expressions import parts_of as parts_of
from designkit.math.symbolic.expressions import substituted as substituted
from designkit.math.symbolic.expressions import symbols_in as symbols_in
from designkit.model.dynamics import Dynamics
from designkit.model.plant_data import PlantData


@dataclass(frozen=True)
class Model:
    """x' = f and y = h, in which `constants` are the unknown parameters and `known` those that merely lack a value."""

    states: tuple[sp.Symbol, ...]
    constants: tuple[sp.Symbol, ...]
    inputs: tuple[sp.Symbol, ...]  # with the parameters that vary in time
    known: tuple[sp.Symbol, ...]
    f: tuple[sp.Expr, ...]
    h: tuple[sp.Expr, ...]
    discrete: bool
    declared: Parameters  # the sign and range of every symbol, signals included, with no values
    typical: Mapping[sp.Symbol, sp.Expr]  # first guesses, and the operating point
    sphere: tuple[sp.Symbol, ...] = ()  # the states of unit length

    @property
    def unknowns(self) -> tuple[sp.Symbol, ...]:
        return *self.states, *self.constants

    @property
    def expressions(self) -> tuple[sp.Expr, ...]:
        return *self.f, *self.h

    @cached_property
    def box(self) -> Box:
        """The range of each symbol that has one. An end may be infinite."""
        ranges = {declared.symbol: declared.range for declared in self.declared.values() if declared.range}
        return {symbol: Interval(_outwards(low).low, _outwards(high).high) for symbol, (low, high) in ranges.items()}

    def replaced(self, parts: Mapping[sp.Expr, sp.Expr]) -> "Model":
        return replace(self, f=substituted(self.f, parts), h=substituted(self.h, parts))

    def drawn(self, symbol: sp.Symbol, attempt: int, scale: int = 1, flip: float = 0, sample: int = 0) -> sp.Rational:
        """An unremarkable value, the same on every run. `flip` is the chance of the other sign, where that is free."""
        if symbol not in self.sphere:
            return self._drawn_alone(symbol, attempt, scale, flip, sample)
        direction = [self._drawn_alone(state, attempt, 1, flip, sample) for state in self.sphere]
        return _of_unit_length(direction)[self.sphere.index(symbol)]

    def _drawn_alone(self, symbol: sp.Symbol, attempt: int, scale: int, flip: float, sample: int) -> sp.Rational:
        generator = random.Random(f"{symbol.name} {attempt} {sample}")
        fraction, declared = sp.Rational(generator.randrange(10**8, 9 * 10**8), 10**9), self.declared[symbol.name]
        low, high = declared.range or (-sp.oo, sp.oo)
        if low.is_finite and high.is_finite:
            return low + fraction * (high - low)
        if low.is_finite or high.is_finite:
            end, inwards = (low, 1) if low.is_finite else (high, -1)
            return end + inwards * fraction * (abs(self.typical.get(symbol, end) - end) or scale)
        sign = -1 if declared.sign == "real" and generator.random() < flip else 1
        if symbol in self.typical:
            return sign * self.typical[symbol] * (fraction + 2) * sp.Rational(2, 5)
        return scale * fraction * (-1 if declared.sign in ("negative", "nonpositive") else sign)


def _outwards(end: sp.Expr) -> Interval:
    return enclose(end, {}) if end.is_finite else Interval(float(end), float(end))


def _of_unit_length(direction: list[sp.Rational]) -> list[sp.Rational]:
    """A rational point of the sphere in about that direction, by stereographic projection."""
    reach = abs(direction[0]) + sp.Rational(math.hypot(*map(float, direction)) or 1)
    plane = [entry / reach for entry in direction[1:]]
    square = sum(entry**2 for entry in plane)
    first = (1 - square) / (1 + square)
    return [-first if direction[0] < 0 else first, *(2 * entry / (1 + square) for entry in plane)]


def held_inputs(plant: PlantData) -> dict[str, sp.Expr]:
    """The inputs whose region has no width, each with its value."""
    ends = {name: plant.region[name] for name in plant.inputs if name in plant.region}
    return {name: low for name, (low, high) in ends.items() if _number(low, plant) == _number(high, plant)}


def model_of(plant: PlantData, dynamics: Dynamics, with_values: bool) -> Model:
    """Disturbances and faults stay at the operating point, or at a generic level where that is not known exactly.

    Raises InputError where the values leave it undefined.
    """
    parameters = plant.parameters
    constants = tuple(parameters[name].symbol for name in plant.unknown_parameters)
    varying = [each.symbol for each in parameters.values() if each.varying and not _has_no_width(each)]
    values = {symbol: value for symbol, value in parameters.given.items() if symbol not in (*constants, *varying)}
    held = {each: plant.at_the_point([each.name])[0] for each in (*dynamics.disturbances, *dynamics.faults)}
    held |= {each: level for each in dynamics.inputs if (level := held_inputs(plant).get(each.name)) is not None}
    vague = [each for each, level in held.items() if not _is_settled(level, plant)]
    exponents = [
        part.exp for part in parts_of([*dynamics.f, *dynamics.h]) if part.is_Pow
    ]  # they decide where it is smooth
    kept = parameters.used_in(exponents)
    values = {symbol: value for symbol, value in values.items() if with_values or symbol.name in kept}
    values |= {each: exact.rebuild(parameters.expanded(each), values) for each in parameters.definitions}
    values |= {each: exact.rebuild(level, values) for each, level in held.items() if each not in vague}
    f, h = (substituted(g, values) for g in (dynamics.f, dynamics.h))
    used = symbols_in([*f, *h])
    inputs = (*(each for each in dynamics.inputs if each not in held), *(each for each in varying if each in used))
    known = tuple(each.symbol for each in parameters.values() if each.symbol in used - {*constants, *inputs})
    known += tuple(each for each in vague if each in used)
    signals = [_signal(each, plant) for each in (*dynamics.states, *dynamics.inputs, *vague)]
    declared = [replace(each, value=None) for each in parameters.values() if each.definition is None]
    declared += [_signal(each, plant) for each in constants if each.name in plant.region]
    point = {each.symbol: parameters.substitute(plant.at_the_point([each.symbol.name])[0]) for each in signals}
    typical = {symbol: value for symbol, value in (parameters.given | point).items() if value.is_number and value != 0}
    sphere = tuple(state for state in dynamics.states if state.name in plant.unit_length)
    return Model(
        dynamics.states, constants, inputs, known, f, h, plant.discrete, Parameters(declared + signals), typical, sphere
    )


def _is_settled(value: sp.Expr, plant: PlantData) -> bool:
    """Whether it is free of parameters that are unknown, that vary, or that hold a solver's rounded answer."""
    model = plant.origin.equations
    solved = [model.point[each].name for each in model.guessed] if model else []
    names = plant.parameters.used_in([value])
    return not any(name in (*plant.unknown_parameters, *solved) or plant.parameters[name].varying for name in names)


def _has_no_width(parameter: Parameter) -> bool:
    return parameter.range is not None and parameter.range[0] == parameter.range[1]


def _number(end: sp.Expr, plant: PlantData) -> sp.Expr:
    """An end of a region, with the values put in if they are settled."""
    return plant.parameters.substitute(end) if end.free_symbols and _is_settled(end, plant) else end


def _signal(symbol: sp.Symbol, plant: PlantData) -> Parameter:
    ends = [_number(end, plant) for end in plant.region.get(symbol.name, ())]
    if not ends or not all(each.is_number for each in ends):
        return Parameter(symbol)
    return Parameter(symbol, sign=sign_of_range(*ends), range=(ends[0], ends[1]))


def is_affine(equations: Equations) -> bool:
    """Whether they are written as linear in the signals, but for constants. It takes no derivatives."""
    signals, degrees = set(equations.highest).union(*equations.signals.values()), dict[sp.Expr, int]()
    for part in parts_of(equations.expressions):
        inner = [degrees[each] for each in part.args]
        degrees[part] = max(inner) if part.is_Add else sum(inner) if part.is_Mul else 2 * any(inner) + (part in signals)
    return max(degrees.values()) <= 1
