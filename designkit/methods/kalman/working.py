"""The Kalman filter's noise, Riccati equation and gain as steps of a derivation."""

import numpy as np
import sympy as sp

from designkit.core.findings import Step, equation, step
from designkit.design.forms import Current, ObserverForm
from designkit.math.numeric.riccati import Solution
from designkit.model.modes import Mode, describe
from designkit.synthesis.riccati_working import (
    OUTSIDE_THE_BLOCKS,
    block_steps,
    riccati_blocks,
    split_in_words,
    weight_lines,
    within_blocks,
)
from designkit.synthesis.weights import Weights

_LARGEST_BY_ENTRY = 3


def noise_reading(form: ObserverForm, Q_density: bool, R_density: bool) -> str:
    if not form.model.discrete:
        return "Noise: Q and R are read as spectral densities of continuous white noise."
    held = form.model.sampled and form.plant.system.G.size
    process = (
        f"Q is read as a covariance per sample, {'held through G like an input' if held else 'added at each step'}"
    )
    process = "Q_density is continuous white noise, integrated over each sample" if Q_density else process
    sensors = (
        "R_density is divided by the time between measurements"
        if R_density
        else "R is the covariance of one measurement"
    )
    hint = " For continuous noise, give `Q_density`." if form.model.sampled and not Q_density else ""
    return f"Noise: {process}; {sensors}.{hint}"


def explain_unexcited(modes: list[Mode] | None) -> str:
    if modes is None:
        return "Whether the noise reaches every mode on the stability boundary could not be decided."
    if not modes:
        return "No mode on the stability boundary is free of process noise."
    verbs = (
        "lies on the stability boundary, and no noise drives it",
        "lie on the stability boundary, and no noise drives them",
    )
    return (
        f"{describe(modes, *verbs)} that the sensors' noise does not already reveal. The optimal gain there fades to "
        "zero, so the Riccati equation has no stabilising solution. Give those states some noise in Q, and "
        "avoid a sample time at which they alias."
    )


def kalman_steps(form: ObserverForm, weights: Weights, solution: Solution | None) -> list[Step]:
    model, A = form.model, form.model.letters[0]
    G = ("G_d" if model.sampled else "G") if form.plant.system.G.size else ""
    noise = rf"{G} Q {G}^{{\top}}" if G else "Q"
    if weights.density:
        inlet = r"G Q G^{\top}" if G else "Q"
        noise = rf"\int_0^T e^{{A t}} {inlet} e^{{A^{{\top}} t}}\,dt"
    if form.every > 1:
        noise = rf"\sum_{{i=0}}^{{{form.every - 1}}} {A}^{{i}} {noise} \left({A}^{{i}}\right)^{{\top}}"
        A = rf"\left({form.pair_letters[0]}\right)"
    cross = f" + {G} N" if weights.correlated else ""
    numerator = rf"{A if model.discrete else ''} P C^{{\top}}{cross}"
    numerator = rf"\left({numerator}\right)" if cross else numerator
    if model.discrete:
        gains = [rf"L_{{\mathrm{{predictor}}}} = {numerator} S^{{-1}}", r"L_{\mathrm{current}} = P C^{\top} S^{-1}"]
        gains += [f"M = {G} N S^{{-1}}"] if weights.correlated and isinstance(form, Current) else []
        riccati = [
            rf"P = {A} P {A}^{{\top}} - {numerator} S^{{-1}} \left({numerator}\right)^{{\top}} + {noise}",
        ]
    else:
        gains = [f"L = {numerator} R^{{-1}}"]
        riccati = [rf"A P + P A^{{\top}} - {numerator} R^{{-1}} \left({numerator}\right)^{{\top}} + {noise} = 0"]
    steps = [
        _noise_step(form, weights, solution is not None),
        _covariance_step(form, A, noise, f"{G} N" if weights.correlated else "", gains[0]),
    ]
    by_entry = [] if model.discrete else _by_entry(form, weights)
    sentence = "Put that gain back in, and ask for a P that no longer changes."
    if solution is None:
        return [*steps, step("The Riccati equation", sentence, by_entry, rules=riccati)]
    blocks = riccati_blocks(form, weights)
    sentence += f" {solution.account}{split_in_words(blocks)}"
    values = (within_blocks(gain, blocks) for gain in (solution.gain, solution.current_gain, solution.lookahead))
    numbers = [equation(gain.split(" = ")[0], value) for gain, value in zip(gains, values, strict=False)]
    meaning = "It weighs the uncertainty of the estimate against that of the sensors."
    meaning += OUTSIDE_THE_BLOCKS if blocks else ""
    used = solution.current_gain if isinstance(form, Current) else solution.gain
    return [
        *steps,
        step("The Riccati equation", sentence, by_entry, [] if blocks else [equation("P", solution.P)], riccati),
        *block_steps(form, blocks, solution.P, used),
        step("The gain", meaning, gains, numbers),
    ]


def _covariance_step(form: ObserverForm, A: str, noise: str, cross: str, best: str) -> Step:
    """The other arguments are LaTeX: the state matrix, what the process noise adds, its cross term, and the result."""
    discrete = form.model.discrete
    gain = best.split(" = ")[0]
    closed = rf"\left({A} - {gain} C\right)"
    transposed = rf"{closed}^{{\top}}"
    carried = f"P^{{+}} = {closed} P {transposed}" if discrete else rf"\frac{{d}}{{dt}}P = {closed} P + P {transposed}"
    added = rf" + {noise} + {gain} R {gain}^{{\top}}"
    if cross:
        added += rf" - {cross} {gain}^{{\top}} - {gain} \left({cross}\right)^{{\top}}"
    sentence = (
        f"No poles are chosen: the wanted gain is the one with the least covariance P of the error"
        f"{' before a measurement is used' if discrete else ''}. The error matrix carries P along, the process noise "
        "adds to it, and the gain lets the sensors' noise in. This is quadratic in the gain, so complete the square."
    )
    innovation = [r"S = C P C^{\top} + R"] if discrete else []
    return step("The least covariance", sentence, [carried + added, *innovation, best])


def _noise_step(form: ObserverForm, weights: Weights, solved: bool) -> Step:
    model, point = form.model, form.model.point
    numbers = []
    if solved:
        numbers = weight_lines(weights, point)
        numbers += (
            [equation("G_d", model.floats.G)] if model.sampled and model.floats.G.size and not weights.density else []
        )
    per_sample = model.discrete and not weights.density
    where = "through G" if form.plant.system.G.size else "on every state"
    sentence = (
        f"Process noise with {'covariance per sample' if per_sample else 'spectral density'} Q acts {where}, and "
        "sensor noise R on the outputs. A stabilising solution exists when R is positive definite, the plant is "
        "detectable, and the noise excites every mode on the stability boundary; these are checked before solving."
    )
    return step("The noise", sentence, weight_lines(weights), numbers)


def _by_entry(form: ObserverForm, weights: Weights) -> list[str]:
    """The continuous equation, one line for each entry of P, where that is short."""
    plant, order = form.plant, form.plant.order
    if order > _LARGEST_BY_ENTRY or np.count_nonzero(weights.R != 0) > len(weights.R):
        return []
    P = sp.Matrix(order, order, lambda i, j: plant.parameters.fresh(f"P_{min(i, j) + 1}_{max(i, j) + 1}"))
    G = plant.G if plant.system.G.size else sp.eye(order)
    numerator = P * plant.C.T + G * sp.Matrix(weights.N)
    inverse = sp.diag(*(1 / entry for entry in np.diag(weights.R)))
    left = plant.A * P + P * plant.A.T - numerator * inverse * numerator.T + G * sp.Matrix(weights.Q) * G.T
    return [equation(left[i, j], "0") for i in range(order) for j in range(i, order)]
