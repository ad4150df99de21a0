"""The model, and the observability analysis, as steps of a derivation."""

import contextlib
from collections.abc import Sequence

import numpy as np
import sympy as sp

from designkit.core.errors import NotDerived
from designkit.core.findings import Step, equation, step
from designkit.core.formatting import notation, text
from designkit.core.formatting.notation import column
from designkit.core.parameters import Parameter
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import to_expression, to_expressions
from designkit.math.symbolic.chains import observability_matrix
from designkit.model.analysis import loss_wording
from designkit.model.analysis.observability import Observability
from designkit.model.delays import delay_steps
from designkit.model.formulas.named_plant import named_plant
from designkit.model.modes import describe, exact_pair
from designkit.model.plant_data import PlantData
from designkit.model.sampling import DesignModel

_MOST_ENTRIES_SHOWN = 400


def model_steps(plant: PlantData) -> list[Step]:
    shown = {name: matrix for name, matrix in plant.matrices.items() if name != "D" or np.any(matrix != 0)}
    terms = {
        name: term if name in shown else ""
        for name, term in zip("EBGDF", ("E ", " + B u", " + G d", " + D u", " + F n"), strict=True)
    }
    laws = [
        terms["E"] + ("x^{+}" if plant.discrete else r"\dot{x}") + " = A x" + terms["B"] + terms["G"],
        "y = C x" + terms["D"] + terms["F"],
    ]
    laws += [equation("T", plant.dt)] if plant.discrete else []
    vectors: tuple[tuple[str, tuple[str, ...]], ...] = (
        ("x", plant.states),
        ("u", plant.inputs),
        ("y", plant.outputs),
        ("n", plant.faults),
    )
    vectors += (("d", plant.disturbances if not plant.biases else ()),)
    laws += [
        equation(letter, notation.column(notation.signal(name, letter) for name in names))
        for letter, names in vectors
        if names
    ]
    named = named_plant(plant)
    symbols, numbers = [*_added_names(plant), *(equation(name, named.matrices[name]) for name in shown)], []
    if not plant.parameters.missing(plant.entries):
        numbers = [equation(name, balls.floats_at(matrix, plant.parameters.given)) for name, matrix in shown.items()]
        symbols = symbols if plant.parameters.used_in(plant.entries) else []
    kind = "The plant is discrete." if plant.discrete else "The plant is continuous."
    kind += " Each bias is one more state, which stays constant." if plant.biases else ""
    return [
        *plant.origin.steps,
        step("Signals", kind, laws),
        step("Matrices", "Decimals are taken exactly: 0.1 is 1/10.", symbols, numbers),
        *delay_steps(plant),
    ]


def _added_names(plant: PlantData) -> list[str]:
    """The operating point's symbols and the user's definitions, where the matrices use them."""
    named = named_plant(plant)
    used = {symbol for entry in named.entries for symbol in entry.free_symbols} if named is not plant else set()
    used |= {symbol for each in used for symbol in named.parameters.expanded(each).free_symbols}
    added = [each for name, each in named.parameters.items() if name not in plant.parameters and each.symbol in used]
    return list(map(_meaning, added))


def _meaning(parameter: Parameter) -> str:
    definition = parameter.definition
    return equation(parameter.symbol, parameter.value if definition is None else text.with_decimals(definition))


def observability_steps(plant: PlantData, analysis: Observability) -> list[Step]:
    if analysis.obstacle:
        return [step("The observability matrix", f"It was not derived: {analysis.obstacle}.")]
    sentence = (
        "In this section A stands for (E + KC)⁻¹A, for a K that makes the inverse exist. It hides the same modes."
    )
    opening = (
        [step("An ordinary pair", sentence, [equation("A", analysis.plant.system.A)])]
        if plant.descriptor is not None
        else []
    )
    return [*opening, _matrix_step(analysis.plant, analysis), *_loss_steps(analysis.plant, analysis)]


def _matrix_step(plant: PlantData, analysis: Observability) -> Step:
    order, named = plant.order, named_plant(plant)
    blocks = ["C", "CA", "CA^{2}"][:order] if order < 4 else ["C", "CA", r"\vdots", f"CA^{{{order - 1}}}"]
    symbols, numbers = [], []
    if order**2 * len(plant.outputs) <= _MOST_ENTRIES_SHOWN:
        if plant.parameters.used_in(plant.pair_entries):
            with contextlib.suppress(NotDerived):
                matrix = observability_matrix(*exact_pair(named.system.A, named.system.C, named))
                symbols.append(equation(r"\mathcal{O}", to_expressions(matrix)))
                symbols += (
                    [equation(r"\det \mathcal{O}", to_expression(linear.determinant(matrix)))]
                    if len(plant.outputs) == 1
                    else []
                )
        if not plant.parameters.missing(plant.pair_entries):
            model = DesignModel(plant, None)
            matrix = balls.rounded(lambda: observability_matrix(model.numbers().A, model.numbers().C))
            numbers = [equation(r"\mathcal{O}", matrix)]
    sentence = "The outputs determine the state when this matrix has full column rank."
    if analysis.rank is not None:
        sentence += f" Its exact rank is {analysis.rank} of {order}."
    if analysis.unobservable_modes:
        sentence += f" {describe(analysis.unobservable_modes, 'lies', 'lie')} in its null space."
    elif analysis.margin is not None:
        sentence += f" The measured margin is {analysis.margin:.2g}; below 1e-8 it would be thin."
    return step("The observability matrix", sentence, symbols, numbers, [equation(r"\mathcal{O}", column(blocks))])


def _loss_steps(plant: PlantData, analysis: Observability) -> list[Step]:
    if analysis.lost_when == [] and plant.parameters.used_in(plant.pair_entries):
        sentence = "Never: the maximal minors vanish together at no admissible values of the parameters."
        return [step("When observability is lost", sentence)]
    steps = []
    cases = [case for case in analysis.lost_when or [] if case != [0]]
    for index, conditions in enumerate(cases):
        title = "When observability is lost" + (f": case {index + 1} of {len(cases)}" if len(cases) > 1 else "")
        sentence = f"All maximal minors vanish where {'this holds' if len(conditions) == 1 else 'all of these hold'}."
        sentence += "".join(f" {case.consequence}" for case in analysis.cases[index : index + 1])
        steps.append(_loss_step(title, sentence, conditions, plant))
    return steps


def _loss_step(title: str, sentence: str, conditions: Sequence[sp.Expr], plant: PlantData) -> Step:
    """A condition that is too long to read is folded away."""
    lines, folded = [], []
    for condition in conditions:
        shown, added = loss_wording.readable(condition, plant)
        if shown is None:
            folded.append(equation(condition, 0))
        else:
            lines += [*map(_meaning, added), equation(shown, 0)]
    return Step(title, sentence, tuple(dict.fromkeys(lines)), folded=tuple(folded))
