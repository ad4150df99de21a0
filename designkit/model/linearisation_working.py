"""The linearisation as steps of a derivation."""

from collections.abc import Iterator, Mapping

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.findings import Step, equation, step
from designkit.core.formatting import notation, text
from designkit.core.parameters import Parameters
from designkit.core.piecewise import Piecewise
from designkit.io.parsing.equations import Equations
from designkit.model.plant_data import OperatingPoint, PlantData

LETTERS = {"states": "x", "inputs": "u", "disturbances": "d", "faults": "n"}


def by_kind(model: Equations, matrix: Array) -> list[Array]:
    return np.hsplit(matrix, np.cumsum([len(model.signals[kind]) for kind in LETTERS])[:-1].tolist())


def point_symbols(model: Equations, parameters: Parameters) -> dict[sp.Symbol, sp.Symbol]:
    """A symbol such as `T_0` for each signal whose value at the point is a number.

    Zeros and multiples of π simplify the formulas, and a table needs the number to choose its slope, so those stay.
    """
    numeric = [signal for signal, value in model.point.items() if value.is_Rational and value != 0]
    if not numeric:
        return {}
    switching = [part for each in model.expressions for part in each.atoms(Piecewise, sp.Abs)]
    taken, symbols = {notation.name(name) for name in (*parameters, *model.definitions)}, {}
    for signal in (each for each in numeric if not any(part.has(each) for part in switching)):
        name = f"{signal.name}_0"
        while notation.name(name) in taken:
            name += "_"
        taken.add(notation.name(name))
        symbols[signal] = sp.Symbol(name)
    return symbols


def point_values(plant: PlantData) -> dict[sp.Symbol, sp.Expr]:
    """What each of those symbols stands for."""
    model = plant.origin.equations
    return (
        {symbol: model.point[signal] for signal, symbol in point_symbols(model, plant.parameters).items()}
        if model
        else {}
    )


def linearisation_steps(
    model: Equations,
    point: OperatingPoint,
    symbols: Mapping[sp.Symbol, sp.Symbol],
    jacobians: Mapping[str, tuple[Array, Array]],
) -> Iterator[Step]:
    written = [f"{notation.latex(left)} = {notation.latex(right)}" for left, right in model.sides]
    written += [f"{notation.signal(name, 'y')} = {notation.latex(each)}" for name, each in model.measurements.items()]
    yield step("The equations", "With any defined names put in, and the measurements h.", written)
    sentence = (
        "From here on, every signal is its deviation from these values, and the proofs are about the linear model."
    )
    vectors = {letter: [each.name for each in model.signals[kind]] for kind, letter in LETTERS.items()}
    vectors["y"] = list(point.outputs)
    columns = [
        f"{letter}_{{0}} = {notation.column(notation.signal(name, letter) for name in names)}_{{0}} = "
        + notation.column((point.outputs if letter == "y" else point.signals)[name] for name in names)
        for letter, names in vectors.items()
        if names
    ]
    change = "x_{0}^{+} - x_{0}" if model.discrete else r"\dot{x}_{0}"
    if model.guessed:
        sentence += f" The values of {text.named(each.name for each in model.guessed)} were solved for."
    named = [equation(symbol, model.point[signal]) for signal, symbol in symbols.items()]
    yield step(
        "The operating point", sentence, [*named, *columns, rf"{change} = {notation.column(point.rates.values())}"]
    )
    yield _jacobians_step(model, jacobians)
    change = " + ".join(
        rf"{_partial('r', letter)} {letter}" for letter, names in vectors.items() if names and letter in "xud"
    )
    sentence = "Solve for the highest derivatives, and put them into the measurements. This gives the matrices below."
    yield step("The linear model", sentence, [rf"a = -\left({_partial('r', 'a')}\right)^{{-1}} \left({change}\right)"])


def _jacobians_step(model: Equations, jacobians: Mapping[str, tuple[Array, Array]]) -> Step:
    """Where the Jacobians are too long to check in general, only their values at the point stay in view."""
    sentence = "Each equation is a residual r, its left side less its right, and a holds the highest derivatives."
    highest = equation("a", notation.column(model.highest))
    slopes = list(_slopes(model, jacobians))
    in_general = [equation(name, general) for name, general, local in slopes if np.any(general != local)]
    if notation.is_checkable(in_general):
        sentence += " Each Jacobian is given in general, and after the arrow at the operating point."
        return step("The Jacobians", sentence, [highest, *(_with_arrow(*slope) for slope in slopes)])
    at_the_point = [equation(name, local) for name, _, local in slopes]
    sentence += " These are the Jacobians at the operating point."
    return Step("The Jacobians", sentence, (highest, *at_the_point), folded=tuple(in_general))


def _slopes(model: Equations, jacobians: Mapping[str, tuple[Array, Array]]) -> Iterator[tuple[str, Array, Array]]:
    """Each Jacobian that is not zero: its name, its general form, and its value at the point."""
    yield _partial("r", "a"), *jacobians["M"]
    size = len(model.highest)
    general, local = (matrix[:, :size] for matrix in jacobians["h"])
    if np.any(general != 0):
        yield _partial("h", "a"), general, local
    for function, skipped in (("r", 0), ("h", size)):
        parts = (by_kind(model, matrix[:, skipped:]) for matrix in jacobians[function])
        for letter, general, local in zip(LETTERS.values(), *parts, strict=True):
            if np.any(general != 0):
                yield _partial(function, letter), general, local


def _with_arrow(name: str, general: Array, local: Array) -> str:
    at_the_point = rf" \to {notation.latex(local)}" if np.any(general != local) else ""
    return equation(name, general) + at_the_point


def _partial(function: str, variable: str) -> str:
    return rf"\frac{{\partial {function}}}{{\partial {variable}}}"
