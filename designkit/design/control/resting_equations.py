"""Where a nonlinear plant rests, from its own equations, if they can be solved one unknown at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp
from flint import acb, ctx

from designkit.core.errors import InputError
from designkit.core.formatting.notation import Variable
from designkit.core.piecewise import Piecewise
from designkit.design.control.statics import Statics
from designkit.math.arithmetic import balls
from designkit.math.symbolic.expressions import jacobian, parts_of, substituted, symbols_in

_MOST_PARTS = 2000


class RestingEquations(NamedTuple):
    """Each state and each input at rest, in physical values, as a formula in the references and the loads."""

    references: tuple[sp.Symbol, ...]
    loads: dict[str, sp.Symbol]
    parameters: tuple[str, ...]
    states: tuple[sp.Expr, ...]
    inputs: tuple[sp.Expr, ...]

    @property
    def unknown_signals(self) -> dict[str, sp.Symbol]:
        """The loads that are no parameters."""
        return {name: symbol for name, symbol in self.loads.items() if name not in self.parameters}


def solve_for_rest(statics: Statics) -> RestingEquations | None:
    """None for a linear plant, with inputs to spare, and where no equation is left that is simple enough."""
    plant, names, order = statics.plant, statics.goals.references, statics.order
    model = plant.model
    if model.is_linear or model.time is not None or len(names) != len(plant.inputs):
        return None
    references = tuple(Variable(f"r_{name}") for name in names)
    states = model.states[:order]
    signals = dict(zip(plant.states, model.states, strict=True)) | dict(zip(plant.outputs, model.h, strict=True))
    equations = [signals[name] - reference for name, reference in zip(names, references, strict=True)]
    equations += [rate - state * int(model.discrete) for rate, state in zip(model.f, states, strict=False)]
    unknowns = [*states, *model.inputs]
    for solve in model.solves:
        equations += list(solve.matrix @ sp.Matrix(solve.unknowns) - sp.Matrix(solve.right))
        unknowns += solve.unknowns
    point = dict(zip(model.signals, plant.at_the_point([signal.name for signal in model.signals]), strict=True))
    point |= dict(zip(references, statics.references_at_the_point(), strict=True))
    try:
        solved = _eliminate(equations, unknowns, {**plant.parameters.stand_ins(), **point})
    except (InputError, balls.NotReal):
        return None
    if solved is None:
        return None
    loads = {signal.name: signal for signal in (*model.states[order:], *model.faults, *model.disturbances)}
    loads |= {name: plant.parameters[name].symbol for name in plant.unknown_parameters}
    at_rest = (tuple(solved[unknown] for unknown in group) for group in (states, model.inputs))
    return RestingEquations(references, loads, plant.unknown_parameters, *at_rest)


def _eliminate(
    equations: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol], point: balls.Point
) -> dict[sp.Symbol, sp.Expr] | None:
    """Solve for the unknowns in turn, each from an equation that is linear in it, or else a quadratic in it alone."""
    waiting = list(equations)
    solved: dict[sp.Symbol, sp.Expr] = {}
    while waiting:
        left = [unknown for unknown in unknowns if unknown not in solved]
        if len(parts_of(waiting)) > _MOST_PARTS:
            return None
        if (choice := _easiest(waiting, left, point) or _by_a_root(waiting, left, point)) is None:
            return None
        index, unknown, value = choice
        del waiting[index]
        waiting = list(substituted(waiting, {unknown: value}))
        solved = dict(zip(solved, substituted(solved.values(), {unknown: value}), strict=True)) | {unknown: value}
    return solved


def _easiest(
    equations: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol], point: balls.Point
) -> tuple[int, sp.Symbol, sp.Expr] | None:
    """An equation with the fewest unknowns, one of them whose coefficient is not zero at the point, and its value."""
    present = [[unknown for unknown in unknowns if unknown in symbols_in([equation])] for equation in equations]
    for index in sorted(range(len(equations)), key=lambda index: len(present[index])):
        in_pieces = symbols_in(equations[index].atoms(Piecewise))
        for unknown, slope in zip(present[index], jacobian([equations[index]], present[index])[0], strict=True):
            symbols = symbols_in([slope])
            if unknown in in_pieces or unknown in symbols or not symbols <= point.keys():
                continue
            with ctx.workprec(balls.PRECISIONS[0]):
                if not acb(balls.evaluate_complex(slope, point)).contains(0):
                    return index, unknown, -substituted([equations[index]], {unknown: sp.S.Zero})[0] / slope
    return None


def _by_a_root(
    equations: Sequence[sp.Expr], unknowns: Sequence[sp.Symbol], point: balls.Point
) -> tuple[int, sp.Symbol, sp.Expr] | None:
    """The same for a quadratic, such as a thrust or a magnet's pull. The root is on the operating point's side."""
    for index, equation in enumerate(equations):
        present = [unknown for unknown in unknowns if unknown in symbols_in([equation])]
        if len(present) != 1 or equation.atoms(Piecewise) or not symbols_in([equation]) <= point.keys():
            continue
        slope = jacobian([equation], present)[0, 0]
        bend = jacobian([slope], present)[0, 0]
        if present[0] in symbols_in([bend]):
            continue
        with ctx.workprec(balls.PRECISIONS[0]):
            side = acb(balls.evaluate_complex(slope * bend, point)).real
        if side > 0 or side < 0:
            vertex = -substituted([slope], {present[0]: sp.S.Zero})[0] / bend
            height = substituted([equation], {present[0]: vertex})[0]
            return index, present[0], vertex + (1 if side > 0 else -1) * sp.sqrt(-2 * height / bend)
    return None
