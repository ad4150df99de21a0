"""The equations as the rank test sees them: what is unknown, what is an input, and where each may lie."""

import random
from collections.abc import Mapping
from dataclasses import dataclass, replace

import sympy as sp

from designkit.core import exact
from designkit.core.parameters import Parameter, Parameters, sign_of_range
from designkit.io.parsing.equations import Equations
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

    @property
    def unknowns(self) -> tuple[sp.Symbol, ...]:
        return *self.states, *self.constants

    @property
    def expressions(self) -> tuple[sp.Expr, ...]:
        return *self.f, *self.h

    def replaced(self, parts: Mapping[sp.Expr, sp.Expr]) -> "Model":
        return replace(self, f=substituted(self.f, parts), h=substituted(self.h, parts))

    def drawn(self, symbol: sp.Symbol, attempt: int, scale: int = 1, flip: float = 0, sample: int = 0) -> sp.Rational:
        """An unremarkable value, the same on every run. `flip` is the chance of the other sign, where that is free."""
        generator = random.Random(f"{symbol.name} {attempt} {sample}")
        fraction, declared = sp.Rational(generator.randrange(10**8, 9 * 10**8), 10**9), self.declared[symbol.name]
        if declared.range and declared.range[0] != declared.range[1]:
            return declared.range[0] + fraction * (declared.range[1] - declared.range[0])
        sign = -1 if declared.sign == "real" and generator.random() < flip else 1
        if symbol in self.typical:
            return sign * self.typical[symbol] * (fraction + 2) * sp.Rational(2, 5)
        return scale * fraction * (-1 if declared.sign in ("negative", "nonpositive") else sign)


def model_of(plant: PlantData, dynamics: Dynamics, with_values: bool) -> Model:
    """Disturbances and faults stay at the operating point, or at a generic level where that is not known exactly.

    Raises InputError where the values leave it undefined.
    """
    parameters = plant.parameters
    constants = tuple(parameters[name].symbol for name in plant.unknown_parameters)
    varying = [each.symbol for each in parameters.values() if each.varying]
    values = {symbol: value for symbol, value in parameters.given.items() if symbol not in (*constants, *varying)}
    held = {each: plant.at_the_point([each.name])[0] for each in (*dynamics.disturbances, *dynamics.faults)}
    vague = [each for each, level in held.items() if not _is_settled(level, plant)]
    exponents = [
        part.exp for part in parts_of([*dynamics.f, *dynamics.h]) if part.is_Pow
    ]  # they decide where it is smooth
    kept = parameters.used_in(exponents)
    values = {symbol: value for symbol, value in values.items() if with_values or symbol.name in kept}
    values |= {each: exact.rebuild(parameters.expanded(each), values) for each in parameters.definitions}
    values |= {each: exact.rebuild(level, values) for each, level in held.items() if each not in vague}
    f, h = (substituted(g, values) for g in (dynamics.f, dynamics.h))
    if plant.unit_length:  # a length that is known tells as much as one that is measured
        h += (sp.Add(*(each**2 for each in dynamics.states if each.name in plant.unit_length)),)
    used = symbols_in([*f, *h])
    inputs = (*dynamics.inputs, *(each for each in varying if each in used))
    known = tuple(each.symbol for each in parameters.values() if each.symbol in used - {*constants, *inputs})
    known += tuple(each for each in vague if each in used)
    signals = [_signal(each, plant) for each in (*dynamics.states, *dynamics.inputs, *vague)]
    declared = [replace(each, value=None) for each in parameters.values() if each.definition is None]
    point = {each.symbol: parameters.substitute(plant.at_the_point([each.symbol.name])[0]) for each in signals}
    typical = {symbol: value for symbol, value in (parameters.given | point).items() if value.is_number and value != 0}
    return Model(
        dynamics.states, constants, inputs, known, f, h, plant.discrete, Parameters(declared + signals), typical
    )


def _is_settled(value: sp.Expr, plant: PlantData) -> bool:
    """Whether it is free of parameters that are unknown, that vary, or that hold a solver's rounded answer."""
    model = plant.origin.equations
    solved = [model.point[each].name for each in model.guessed] if model else []
    names = plant.parameters.used_in([value])
    return not any(name in (*plant.unknown_parameters, *solved) or plant.parameters[name].varying for name in names)


def _signal(symbol: sp.Symbol, plant: PlantData) -> Parameter:
    ends = [
        plant.parameters.substitute(each) if _is_settled(each, plant) else each
        for each in plant.region.get(symbol.name, ())
    ]
    if not ends or not all(each.is_number for each in ends) or ends[0] == ends[1]:
        return Parameter(symbol)
    return Parameter(symbol, sign=sign_of_range(*ends), range=(ends[0], ends[1]))


def is_affine(equations: Equations) -> bool:
    """Whether they are written as linear in the signals, but for constants. It takes no derivatives."""
    signals, degrees = set(equations.highest).union(*equations.signals.values()), dict[sp.Expr, int]()
    for part in parts_of(equations.expressions):
        inner = [degrees[each] for each in part.args]
        degrees[part] = max(inner) if part.is_Add else sum(inner) if part.is_Mul else 2 * any(inner) + (part in signals)
    return max(degrees.values()) <= 1
