"""Builds a plant's `Model`, from its equations or from its matrices."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp
from sympy.utilities.iterables import strongly_connected_components

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, InputError
from designkit.core.formatting import text
from designkit.core.formatting.notation import Variable
from designkit.core.piecewise import Piecewise
from designkit.io.parsing.equations import Equations
from designkit.math.symbolic.expressions import jacobian, parts_of, substituted, symbols_in
from designkit.model.domain import cancelled_parts, defined_parts
from designkit.model.model import Model, Solve
from designkit.model.plant_data import PlantData


def model_of(plant: PlantData) -> Model:
    """The plant's model, in which each derived parameter is replaced by its definition."""
    return _with_parameters(written_model(plant).substituted(plant.parameters.definitions), plant)


def at_rest(plant: PlantData) -> Model:
    """The written model as an observer takes it, with the disturbances and faults at the operating point."""
    model = written_model(plant)
    unknown = (*model.disturbances, *model.faults)
    levels = dict(zip(unknown, plant.at_the_point([signal.name for signal in unknown]), strict=True))
    return replace(model.substituted(levels), disturbances=(), faults=())


def written_model(plant: PlantData) -> Model:
    """The plant's model, in which derived parameters keep their names, as the working shows them."""
    if plant.origin.equations is None:
        return _with_parameters(_of_matrices(plant), plant)
    model = model_of_equations(plant.origin.equations)
    for bias, name in zip(plant.biases, plant.states[len(model.states) :], strict=True):
        add = model.with_sensor_bias if bias.on_sensor else model.with_input_bias
        model = add(bias.signal, Variable(name))
    return _with_parameters(model, plant)


def _with_parameters(model: Model, plant: PlantData) -> Model:
    used = symbols_in(model.expressions)
    declared = (parameter.symbol for parameter in plant.parameters.values())
    return replace(model, parameters=tuple(symbol for symbol in declared if symbol in used))


def model_of_equations(equations: Equations) -> Model:
    """The equations solved for their highest derivatives, as far as divisions go. No parameter is listed."""
    residuals = [left - right for left, right in equations.sides]
    solved: dict[sp.Expr, sp.Expr] = {}
    solves = []
    for block in blocks(residuals, equations.highest):
        solve = block.substituted(solved)
        if len(solve.unknowns) == 1:
            solved |= solve.solution()
        elif all(entry.is_Rational for entry in solve.matrix):
            solved |= dict(zip(solve.unknowns, solve.matrix.inv() @ sp.Matrix(solve.right), strict=True))
        else:
            solves.append(solve)
    model = Model(
        states=tuple(equations.signals["states"]),
        inputs=tuple(equations.signals["inputs"]),
        disturbances=tuple(equations.signals["disturbances"]),
        faults=tuple(equations.signals["faults"]),
        parameters=(),
        discrete=equations.discrete,
        f=substituted(equations.rates, solved),
        h=substituted(equations.measurements.values(), solved),
        solves=tuple(solves),
        time=equations.time,
    )
    written = defined_parts(equations.domain, solved)
    return replace(model, cancelled=cancelled_parts(written, model.expressions) if written else ())


def blocks(residuals: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol]) -> Iterator[Solve]:
    """The smallest linear systems into which the equations `residuals` = 0 fall, in an order that solves them.

    Raises InputError where one is not linear in its own unknowns.
    """
    mass = jacobian(residuals, unknowns, through_corners=True)
    rows = _matched_rows(mass != 0)
    position = {unknown: k for k, unknown in enumerate(unknowns)}
    used = [sorted(position[symbol] for symbol in symbols_in([residuals[row]]) if symbol in position) for row in rows]
    needs = [(k, j) for k, columns in enumerate(used) for j in columns]
    for component in strongly_connected_components((list(range(len(unknowns))), needs)):
        columns = sorted(component)
        own = tuple(unknowns[k] for k in columns)
        chosen = [rows[k] for k in columns]
        matrix = mass[np.ix_(chosen, columns)]
        if not symbols_in([*matrix.flat, *switches_in(residuals[row] for row in chosen)]).isdisjoint(own):
            raise InputError(f"must be linear in {text.named(unknown.name for unknown in own)}.", "equations")
        rest = substituted([residuals[row] for row in chosen], dict.fromkeys(own, sp.S.Zero))
        yield Solve(own, sp.ImmutableMatrix(matrix), tuple(-term for term in rest))


def switches_in(expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
    """What chooses among the pieces of the expressions, on which a slope of zero may hide that they depend."""
    return [corner for part in parts_of(expressions) if isinstance(part, Piecewise) for corner in part.corners()]


def _matched_rows(pattern: Array) -> list[int]:
    """For each unknown, an equation of its own that holds it. The order as written is kept where it serves."""
    if pattern.diagonal().all():
        return list(range(len(pattern)))
    from scipy.optimize import linear_sum_assignment

    return [int(row) for row in linear_sum_assignment(~pattern.T)[1]]


def _of_matrices(plant: PlantData) -> Model:
    if plant.descriptor is not None:
        raise DesignError("A plant whose E is singular has no equations of the form x' = f(x, u).")
    states = tuple(map(Variable, plant.states))
    inputs = tuple(map(Variable, plant.inputs))
    disturbances = tuple(map(Variable, plant.disturbances))
    faults = tuple(map(Variable, plant.faults))
    A, B, C, D, G = plant.system
    f = _affine(np.hstack([A, B, G[:, : len(disturbances)]]), [*states, *inputs, *disturbances], plant)
    f += plant.at_the_point(plant.states, "rates") + plant.at_the_point(plant.states) * int(plant.discrete)
    h = _affine(np.hstack([C, D, plant.fault_matrix]), [*states, *inputs, *faults], plant)
    h += plant.at_the_point(plant.outputs, "outputs")
    return Model(states, inputs, disturbances, faults, (), plant.discrete, tuple(f), tuple(h))


def _affine(matrix: Array, signals: Sequence[sp.Symbol], plant: PlantData) -> Array:
    """The matrix times the signals' deviations from the operating point."""
    deviations = np.array(signals) - plant.at_the_point([signal.name for signal in signals])
    return np.array([sp.Add(*(row[row != 0] * deviations[row != 0])) for row in matrix], dtype=object)
