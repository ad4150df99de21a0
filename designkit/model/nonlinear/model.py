"""The equations as the rank test sees them: what is unknown, what is an input, and where each may lie."""

import math
import random
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import sympy as sp

from designkit.core import exact
from designkit.core.parameters import Parameter, Parameters, sign_of_range
from designkit.io.parsing.equations import Equations
from designkit.math.arithmetic.intervals import Box, Interval, enclose
from designkit.math.symbolic.expressions import parts_of, symbols_in
from designkit.model.model import Model
from designkit.model.plant_data import PlantData


@dataclass(frozen=True, kw_only=True)
class RankModel(Model):
    """A model whose `constants` are the unknown parameters, and whose `parameters` merely lack a value.

    Its `inputs` include the parameters that vary in time. It has no disturbances and no faults.
    """

    constants: tuple[sp.Symbol, ...]
    declared: Parameters  # the sign and range of every symbol, signals included, with no values
    typical: Mapping[sp.Symbol, sp.Expr]  # first guesses, and the operating point
    sphere: tuple[sp.Symbol, ...]  # the states of unit length
    period: sp.Expr  # by which a discrete model's time advances

    @property
    def unknowns(self) -> tuple[sp.Symbol, ...]:
        return *self.states, *self.constants

    @property
    def clock(self) -> tuple[sp.Symbol, ...]:
        """The time, if it is used."""
        return () if self.time is None else (self.time,)

    @cached_property
    def box(self) -> Box:
        """The range of each symbol that has one. An end may be infinite."""
        ranges = {declared.symbol: declared.range for declared in self.declared.values() if declared.range}
        return {symbol: Interval(_outwards(low).low, _outwards(high).high) for symbol, (low, high) in ranges.items()}

    def drawn(self, symbol: sp.Symbol, attempt: int, scale: int = 1, flip: float = 0, sample: int = 0) -> sp.Rational:
        """An unremarkable value, the same on every run. `flip` is the chance of the other sign, where that is free."""
        if symbol == self.time and self.discrete:  # only the times of the samples are ever met
            period = self.period.xreplace({name: self.drawn(name, attempt, scale) for name in self.period.free_symbols})
            return period * (random.Random(attempt).randrange(1, 100) + sample)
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


def rank_model(plant: PlantData, written: Model, with_values: bool) -> RankModel:
    """Disturbances and faults stay at the operating point, or at a generic level where that is not known exactly.

    Raises InputError where the values leave it undefined.
    """
    parameters = plant.parameters
    constants = tuple(parameters[name].symbol for name in plant.unknown_parameters)
    varying = [known.symbol for known in parameters.values() if known.varying and not _has_no_width(known)]
    held = _held_signals(plant, written)
    vague = [signal for signal, level in held.items() if not _is_settled(level, plant)]
    values = _values(plant, written, (*constants, *varying), with_values)
    values |= {signal: exact.rebuild(level, values) for signal, level in held.items() if signal not in vague}
    model = written.substituted(values)
    period = exact.rebuild(plant.dt, values) if model.discrete and model.time else sp.S.One
    used = symbols_in([*model.expressions, period])
    inputs = [signal for signal in model.inputs if signal not in held]
    inputs += [symbol for symbol in varying if symbol in used]
    generic = [known.symbol for known in parameters.values() if known.symbol in used - {*constants, *inputs}]
    generic += [signal for signal in vague if signal in used]
    signals = [_signal(signal, plant) for signal in (*model.states, *model.inputs, *vague)]
    point = {signal.symbol: parameters.substitute(plant.at_the_point([signal.symbol.name])[0]) for signal in signals}
    return RankModel(
        states=model.states,
        inputs=tuple(inputs),
        disturbances=(),
        faults=(),
        parameters=tuple(generic),
        discrete=model.discrete,
        f=model.f,
        h=model.h,
        solves=model.solves,
        time=model.time,
        constants=constants,
        declared=Parameters([*_declared(plant, model), *signals]),
        typical={name: value for name, value in (parameters.given | point).items() if value.is_number and value != 0},
        sphere=tuple(state for state in model.states if state.name in plant.unit_length),
        period=period,
    )


def _held_signals(plant: PlantData, model: Model) -> dict[sp.Symbol, sp.Expr]:
    """The signals that stay at one level, and those levels."""
    held = {signal: plant.at_the_point([signal.name])[0] for signal in (*model.disturbances, *model.faults)}
    levels = held_inputs(plant)
    return held | {signal: levels[signal.name] for signal in model.inputs if signal.name in levels}


def _values(plant: PlantData, model: Model, free: Collection[sp.Symbol], with_values: bool) -> dict[sp.Expr, sp.Expr]:
    """What takes the parameters' places. Those in an exponent decide where it is smooth, and always have theirs."""
    parameters = plant.parameters
    in_exponents = parameters.used_in(part.exp for part in parts_of(model.expressions) if part.is_Pow)
    given = {symbol: value for symbol, value in parameters.given.items() if symbol not in free}
    values = {symbol: value for symbol, value in given.items() if with_values or symbol.name in in_exponents}
    return values | {symbol: exact.rebuild(parameters.expanded(symbol), values) for symbol in parameters.definitions}


def _declared(plant: PlantData, model: Model) -> list[Parameter]:
    """The signs and ranges of the parameters, of the systems' unknowns and of the time."""
    parameters = plant.parameters
    declared = [replace(parameter, value=None) for parameter in parameters.values() if parameter.definition is None]
    declared += [_signal(parameters[name].symbol, plant) for name in plant.unknown_parameters if name in plant.region]
    declared += map(Parameter, model.solved)
    return declared if model.time is None else [*declared, Parameter(model.time, sign="positive")]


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
