"""The descriptor construction as steps of a derivation: each matrix in blocks, in entries, and in numbers."""

from collections.abc import Callable

import numpy as np

from designkit.core.aliases import Array
from designkit.core.findings import Step, equation, step
from designkit.core.formatting import text
from designkit.core.formatting.notation import column, latex, signal
from designkit.math.arithmetic import balls
from designkit.math.numeric.riccati import Solution
from designkit.methods.unknown_input.assumptions import Assumptions
from designkit.methods.unknown_input.augmentation import DescriptorModel, combined
from designkit.model.linear_system import LinearSystem
from designkit.synthesis.riccati_working import weight_lines
from designkit.synthesis.weights import Weights

_LARGEST_IN_SYMBOLS = 10


def _blocks(*rows: list[str]) -> str:
    return latex(np.array(rows, dtype=object))


def construction_steps(model: DescriptorModel) -> list[Step]:
    built, augmented = model.construction, model.construction.augmented
    plant, z = augmented.plant, slice(augmented.faults.stop)

    def matrices(flow: LinearSystem, value: Callable[[Array], Array]) -> list[Array]:
        bar, whole = (combined(flow, value(a), value(b)) for a, b in ((built.lead, built.rest), (built.U, built.V)))
        B = np.hstack([bar.B, value(built.reading)])
        exact = [value(each) for each in (built.inverse, built.E[z, z], built.K[z], built.S[z, z])]
        return [*exact, bar.A[z, z], B[z], bar.A[z, z.stop :], flow.C[:, z], whole.A, flow.C]

    names = ["F^{+}", r"\bar{E}", "K", "S", r"\bar{A}", r"\bar{B}", r"\bar{G}", r"\bar{C}", "A_{w}", "C_{w}"]
    small = len(augmented.states) <= _LARGEST_IN_SYMBOLS
    entries = dict(zip(names, matrices(model.flow.symbols, lambda each: each), strict=True)) if small else {}
    numbers = {}
    if not model.missing(*model.plant.system.entries()):
        found = balls.rounded_each(
            lambda: matrices(model.flow.numbers(), lambda M: balls.evaluate_array(M, model.point))
        )
        numbers = dict(zip(names, found, strict=True))
    blocks = _block_forms(model)

    def shown(title: str, sentence: str, laws: list[str], *which: str) -> Step:
        kept = [name for name in which if (entries or numbers).get(name, np.ones(1)).size]
        symbols = [equation(name, *(each[name] for each in (blocks, entries) if name in each)) for name in kept]
        return step(title, sentence, symbols, [equation(name, numbers[name]) for name in kept if numbers], laws)

    choice = "K = [0; F⁺] always serves" if plant.descriptor is None else "K also reads the states that E leaves out"
    return [
        shown(
            "The descriptor system",
            "Take z = [x; n] and v = [u; y − D u]. The rows for n have no dynamics: they say that n = F⁺(y − C x).",
            [r"\bar{E} z^{+} = \bar{A} z + \bar{B} v + \bar{G} d", r"y = \bar{C} z"],
            *("F^{+}", r"\bar{E}", r"\bar{A}", r"\bar{B}", r"\bar{G}", r"\bar{C}"),
        ),
        shown(
            "Make it explicit",
            f"Add K y⁺ to both sides, with a K that makes S invertible; {choice}.",
            [r"z^{+} = S^{-1} \left(\bar{A} z + \bar{B} v + \bar{G} d + K y^{+}\right)"],
            *("K", "S"),
        ),
        shown(
            "The pair to design on",
            "Append the disturbances' model A_d. The gain is designed on this pair.",
            [],
            "A_{w}",
            "C_{w}",
        ),
    ]


def _block_forms(model: DescriptorModel) -> dict[str, str]:
    forms = {
        "F^{+}": r"\left(F^{\top} F\right)^{-1} F^{\top}",
        r"\bar{C}": _blocks(["C", "F"]),
        "S": r"\bar{E} + K \bar{C}",
        "A_{w}": _blocks([r"S^{-1} \bar{A}", r"S^{-1} \bar{G}"], ["0", "A_{d}"]),
        "C_{w}": _blocks([r"\bar{C}", "0"]),
    }
    plant = model.construction.augmented.plant
    A, B, G = (r"\Phi_{x}", r"\Gamma_{x}", "G_{d}") if model.sampled else "ABG"
    E = "I" if plant.descriptor is None else "E"
    if plant.descriptor is not None and model.sampled:
        A, B, G = (f"E {held} + P {written}" for held, written in zip((A, B, G), "ABG", strict=True))
    return forms | {
        r"\bar{E}": _blocks([E, "0"], ["0", "0"]),
        r"\bar{A}": _blocks([A, "0"], ["-F^{+} C", "-I"]),
        r"\bar{B}": _blocks([B, "0"], ["0", "F^{+}"]),
        r"\bar{G}": _blocks([G], ["0"]),
    }


def opening_step(model: DescriptorModel) -> Step:
    augmented, flow = model.construction.augmented, model.plant.system
    sentence = "Each disturbance follows its model. A sensor fault needs none, and its rows here are placeholders."
    if model.sampled:
        sentence += " Sampling this plant gives, in the rows of x, the sampled plant's Φₓ and Γₓ, and the exact G_d."
    if model.sampled and augmented.plant.descriptor is not None:
        sentence += " The algebraic equations, which the projector P picks out, have been differentiated once."
    state = equation("w", column(signal(name, "w") for name in augmented.states))
    return step(
        "The unknown signals as states",
        sentence,
        [state, equation("A", flow.A), *([equation("B", flow.B)] if flow.B.size else [])],
    )


def rank_step(assumptions: Assumptions) -> Step:
    plant, clean = assumptions.plant, "C - F F^{+} C"
    E = "I" if plant.descriptor is None else "E"
    pencil = _blocks([f"z {E} - A", "0"], ["F^{+} C", "I"], ["C", "F"])
    symbols = [
        rf"\mathrm{{rank}} {pencil} = l + \mathrm{{rank}} {_blocks([f'z {E} - A'], [clean])}",
        equation(clean, assumptions.clean),
    ]
    for frequency, matrix, _ in assumptions.rank_tests:
        shift = (f" - {E}" if plant.discrete else "") if frequency == 0 else rf" - \lambda {E}"
        entries = [matrix] if len(matrix) <= _LARGEST_IN_SYMBOLS and frequency == 0 else []
        symbols.append(equation(_blocks([f"A{shift}", "G"], [clean, "0"]), *entries))
    sentence = (
        "On the plant as it is written. Subtracting F times the rows for the l faults from the outputs leaves the "
        "clean outputs, C − FF⁺C. So both `descriptor_detectable` and `noise_minimum_phase` ask that these show every "
        "mode that does not decay. `disturbance_rank` asks for full column rank of the last matrix"
    )
    sentence += ", at each model's eigenvalue λ." if any(test[0] != 0 for test in assumptions.rank_tests) else "."
    sentence += " Sampling keeps these ranks unless two modes alias." if not plant.discrete else ""
    lost = [text.named([id]) for id, cases in assumptions.lost_when.items() if cases == []]
    symbolic = plant.descriptor is None and plant.parameters.used_in(plant.entries)
    sentence += f" No special values of the parameters defeat {text.listed(lost, 'or')}." if lost and symbolic else ""
    return step("How the rank conditions reduce", sentence, symbols)


def riccati_steps(weights: Weights, solution: Solution | None) -> list[Step]:
    gain = r"L = A_{w} P C_{w}^{\top} \left(C_{w} P C_{w}^{\top} + R\right)^{-1}"
    rules = [r"P = A_{w} P A_{w}^{\top} - L C_{w} P A_{w}^{\top} + Q", gain]
    tuning = (
        "No poles are chosen: the wanted gain is that of a Kalman filter for the pair. Its weights are for tuning: a "
        "larger one on a disturbance follows it faster."
    )
    wanted = step("The weights", tuning, weight_lines(weights))
    sentence = "It follows from the stabilising solution P of the Riccati equation."
    if solution is None:
        return [wanted, step("The gain", sentence, rules)]
    numbers = [equation("P", solution.P), equation("L", solution.gain)]
    return [wanted, step("The gain", f"{sentence} {solution.account}", rules, numbers)]
