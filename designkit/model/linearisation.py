"""Differential equations linearised at an operating point, and whether that point is an equilibrium.

Each equation is a residual r(x, a, u) = M(x, u) a + r₀(x, u) = 0 in the highest derivatives a. At the point
a = -M⁻¹ r₀, which is zero at an equilibrium, and for small deviations M δa = -∂r/∂x δx - ∂r/∂u δu.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from designkit.core import exact
from designkit.core.aliases import Array
from designkit.core.errors import InputError, NotDerived
from designkit.core.formatting import text
from designkit.core.formatting.notation import Variable
from designkit.core.parameters import Parameters
from designkit.core.piecewise import Choice, Lookup, Piecewise, is_positive_number
from designkit.io.parsing.equations import Equations
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import computed_exactly
from designkit.math.symbolic.expressions import jacobian, symbols_in
from designkit.model.building import blocks, switches_in
from designkit.model.descriptor import identity
from designkit.model.domain import inverse_determinant
from designkit.model.linearisation_working import LETTERS, by_kind, linearisation_steps, point_symbols
from designkit.model.plant_data import OperatingPoint, Origin

_MATRICES = {"states": "AC", "inputs": "BD", "disturbances": "G ", "faults": " F"}


class NoSlope(InputError):
    """The equations have no linearisation at the operating point, but may have one elsewhere."""


def linearise(model: Equations, reader: Reader, budget: int) -> tuple[dict[str, Any], Origin]:
    """The arguments of `Plant`, and where they came from."""
    if model.time is not None:
        raise NoSlope(
            "depend on the time `t`, so they have no operating point and no linear model. The extended Kalman filter "
            "takes them as they stand. For another method, make the term in `t` an input.",
            "equations",
        )
    mass, slopes, sensed = _jacobians(model)
    computed = partial(computed_exactly, reader.parameters, budget)
    try:
        point = _with_highest(model, mass, computed)
        M = _at(mass, point, "equations")
        J, H = _at(slopes, point, "equations"), _at(sensed, point, "measurements")
        rates, readings = _solved(model, M, J, H, computed)
        written = [inverse_determinant(M, reader.parameters, budget), *M.flat, *J.flat, *H.flat]
        corners = [corner for part in _kinks(model, point, reader) for corner in part.corners() if corner.has(Variable)]
        off_the_corners = [1 / corner for corner in corners]
        reader.domain = {*written, *_defined_at([*reader.domain, *off_the_corners], point)}
    except ZeroDivisionError:
        unknowns = text.named(each.name for each in model.highest)
        raise NoSlope(
            f"cannot be solved for {unknowns} at the operating point: the mass matrix is singular. A plant with "
            "constraints needs matrices, with `E`.",
            "equations",
        ) from None
    except NotDerived as obstacle:
        raise InputError(f"could not be linearised: {obstacle}.", "equations") from None
    arguments = _arguments(model, rates, readings)
    shown = at_rest = _operating_point(model, point)
    if symbols := point_symbols(model, reader.parameters):
        M, J, H = (_at(each, point | symbols, "equations") for each in (mass, slopes, sensed))
        if any(each.free_symbols for each in (*at_rest.rates.values(), *at_rest.outputs.values())):
            with contextlib.suppress(NotDerived, ZeroDivisionError):
                named = _with_highest(replace(model, point=model.point | symbols), mass, computed)
                shown = _operating_point(model, named)
    steps = linearisation_steps(model, shown, symbols, {"M": (mass, M), "r": (slopes, J), "h": (sensed, H)})
    return arguments, Origin(tuple(steps), at_rest, tuple(_corners(model, point, reader)), model)


def _operating_point(model: Equations, point: dict[sp.Symbol, sp.Expr]) -> OperatingPoint:
    outputs = _at(_column(list(model.measurements.values())), point, "measurements")[:, 0]
    return OperatingPoint(
        {symbol.name: model.point[symbol] for symbol in _signals(model)},
        dict(zip(model.measurements, outputs, strict=True)),
        {
            state.name: rate.xreplace(point) - point[state] * int(model.discrete)
            for state, rate in zip(model.signals["states"], model.rates, strict=True)
        },
    )


def matrices_in_names(
    model: Equations, parameters: Parameters, budget: int
) -> tuple[dict[str, Any], dict[str, Any], dict[sp.Symbol, sp.Expr]]:
    """The matrices by letter; the same in the point's symbols and the user's own names; and what those stand for."""
    computed, general = partial(computed_exactly, parameters, budget), _jacobians(model)
    point = _with_highest(model, general[0], computed)
    named_point = point | point_symbols(model, parameters)
    local = {
        sp.Symbol(name): each.xreplace(named_point)
        for name, each in model.definitions.items()
        if name not in parameters
    }
    definitions = {name: each for name, each in local.items() if each.args and each.free_symbols}
    plain, named = ([_at(each, where, "equations") for each in general] for where in (point, named_point))
    for name in sorted(definitions, key=lambda each: -sp.count_ops(definitions[each])):
        named = [balls.each(partial(_abbreviated, name, definitions[name]), each) for each in named]
    first, second = (_arguments(model, *_solved(model, M, J, H, computed)) for M, J, H in (plain, named))
    return first, second, definitions


def _abbreviated(name: sp.Symbol, definition: sp.Expr, entry: sp.Expr) -> sp.Expr:
    """SymPy multiplies a number into a sum, so the sum's multiples are looked for too."""
    size, primitive = definition.primitive()
    sums = {each: each.primitive() for each in entry.atoms(sp.Add)} if definition.is_Add else {}
    multiples = {
        each: sign * own / size * name
        for each, (own, rest) in sums.items()
        for sign in (1, -1)
        if rest == sign * primitive
    }
    return min(entry, entry.xreplace(multiples).subs(definition, name), key=sp.count_ops)


def _signals(model: Equations) -> list[sp.Symbol]:
    return [symbol for kind in LETTERS for symbol in model.signals[kind]]


def _jacobians(model: Equations) -> tuple[Array, Array, Array]:
    """Of the residuals by the highest derivatives and by the signals, and of the measurements by both."""
    residuals, signals = [left - right for left, right in model.sides], _signals(model)
    sensed = jacobian(list(model.measurements.values()), [*model.highest, *signals])
    return jacobian(residuals, model.highest), jacobian(residuals, signals), sensed


def _with_highest(model: Equations, mass: Array, computed: Callable[..., Array]) -> dict[sp.Symbol, sp.Expr]:
    """The point, with the values that the highest derivatives have there."""
    residuals = [left - right for left, right in model.sides]
    if symbols_in([*mass.flat, *switches_in(residuals)]).isdisjoint(model.highest):
        M = _at(mass, model.point, "equations")
        rest = _at(_column(residuals), model.point | dict.fromkeys(model.highest, sp.S.Zero), "equations")
        return model.point | dict(zip(model.highest, computed(linear.solve, M, -rest)[:, 0], strict=True))
    point = dict(model.point)
    for solve in list(blocks(residuals, model.highest)):
        try:
            there = solve.substituted(point)
        except InputError as error:
            raise NoSlope(f"have no value at the operating point: {error.cause}", "equations") from None
        values = computed(linear.solve, np.array(there.matrix), _column(there.right))
        point |= dict(zip(solve.unknowns, values[:, 0], strict=True))
    return point


def _solved(model: Equations, M: Array, J: Array, H: Array, computed: Callable[..., Array]) -> tuple[Array, Array]:
    """The slopes of the states' rates and of the measurements, by every signal."""
    signals = _signals(model)
    moved = np.vstack([computed(linear.solve, M, -J), identity(len(signals))])
    rows = dict(zip([*model.highest, *signals], moved, strict=True))
    rates = [
        rows[each] if each in rows else computed(linear.multiply, jacobian([each], list(rows)), moved)
        for each in model.rates
    ]
    return np.vstack(rates), computed(linear.multiply, H, moved)


def _kinks(model: Equations, point: Mapping[sp.Symbol, sp.Expr], reader: Reader) -> list[Piecewise]:
    """The calls that may have a corner, but for those in a branch that is not taken at the point."""
    found: set[Piecewise] = set()
    waiting = [part for part in model.expressions if part.has(Piecewise)]
    while waiting:
        part = waiting.pop()
        arguments = part.args
        if isinstance(part, Piecewise) and part.has(Variable):
            found.add(part)
        if isinstance(part, Choice):
            taken = is_positive_number(reader.at_values(exact.rebuild(arguments[0], point)))
            arguments = arguments if taken is None else (arguments[0], arguments[1 if taken else 2])
        waiting += arguments
    return sorted(found, key=str)


def _corners(model: Equations, point: Mapping[sp.Symbol, sp.Expr], reader: Reader) -> list[str]:
    """Raises InputError at a corner of sign, min, max, floor or a choice, and warns of one in a table."""
    warnings = []
    for part in _kinks(model, point, reader):
        corners = [corner for corner in part.corners() if corner.has(Variable)]
        if any(reader.at_values(exact.rebuild(corner, point)) == 0 for corner in corners):
            raise NoSlope(
                f"{text.formula(part)} has no slope at the operating point. Choose a point beside it, or a smooth "
                "function such as tanh.",
                "equations",
            )
        at = reader.at_values(exact.rebuild(part.args[0], point))
        if (
            isinstance(part, Lookup)
            and at.is_number
            and len({part.table.slopes[k] for k in part.table.intervals(at, at)}) > 1
        ):
            warnings.append(
                f"The operating point lies on a breakpoint of the table `{part.word}`. The mean of the slopes on "
                "its two sides is used."
            )
    return warnings


def _defined_at(parts: Iterable[sp.Expr], point: Mapping[sp.Symbol, sp.Expr]) -> Iterator[sp.Expr]:
    """A part that the point alone leaves undefined has cancelled, as in v^3/v at v = 0, and limits no parameter."""
    for part in parts:
        with contextlib.suppress(InputError):
            yield exact.rebuild(part, point)


def _column(expressions: Sequence[sp.Expr]) -> Array:
    return np.array(expressions, dtype=object).reshape(-1, 1)


def _at(matrix: Array, point: Mapping[sp.Symbol, sp.Expr], key: str) -> Array:
    values = matrix.copy()
    for index in np.ndindex(matrix.shape):
        try:
            values[index] = value = exact.rebuild(matrix[index], point)
            if value.has(sp.I):
                raise InputError("a value is not real.")
        except InputError as error:
            which = f"{key[:-1]} {index[0] + 1}"
            raise NoSlope(f"{which} has no value or no slope at the operating point: {error.cause}", key) from None
    return values


def _arguments(model: Equations, rates: Array, readings: Array) -> dict[str, Any]:
    arguments: dict[str, Any] = {"outputs": list(model.measurements)}
    for kind, pair in zip(LETTERS, zip(by_kind(model, rates), by_kind(model, readings), strict=True), strict=True):
        for letter, block, key in zip(_MATRICES[kind], pair, ("equations", "measurements"), strict=True):
            # A filter takes a disturbance in a measurement from the equations, and every other design refuses it.
            if letter == " " and kind != "disturbances" and np.any(block != 0):
                raise InputError(f"cannot depend on the {kind}. List such a signal under `inputs` instead.", key)
            if letter != " " and block.size:
                arguments |= {letter: block, kind: [symbol.name for symbol in model.signals[kind]]}
    return arguments
