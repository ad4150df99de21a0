"""The LQR's Riccati equation as steps of a derivation."""

from designkit.core.findings import Step, equation, step
from designkit.design.control.controller import Feedback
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


def explain_modes(modes: list[Mode] | None) -> str:
    if modes is None:
        return "Whether the cost sees every mode on the stability boundary could not be decided."
    if not modes:
        return "No mode on the stability boundary is free of cost."
    verbs = ("lies on the stability boundary and costs nothing", "lie on the stability boundary and cost nothing")
    return (
        f"{describe(modes, *verbs)}, so the Riccati equation has no stabilising solution. Weight those states in Q, "
        "and avoid a sample time at which they alias."
    )


def lqr_steps(form: Feedback, weights: Weights, solution: Solution | None) -> list[Step]:
    (A, B), discrete = form.model.letters, form.model.discrete
    numerator = rf"{B}^{{\top}} P {A if discrete else ''}" + (r" + N^{\top}" if weights.correlated else "")
    input_weight = rf"\left(R + {B}^{{\top}} P {B}\right)" if discrete else "R"
    drift = rf"{A}^{{\top}} P {A} - P" if discrete else r"A^{\top} P + P A"
    gain = rf"K = {input_weight}^{{-1}} \left({numerator}\right)"
    riccati = [gain, rf"{drift} - K^{{\top}} {input_weight} K + Q = 0"]
    sentence = (
        "From any state x, the least cost is xᵀPx. The present cost plus the change in xᵀPx is then zero at the best "
        "input. It is quadratic in u, so setting its gradient to zero gives K, and putting K back in gives P."
    )
    cost = _cost_step(form, weights, solution is not None)
    if solution is None:
        return [cost, step("The Riccati equation", sentence, riccati)]
    blocks = riccati_blocks(form, weights)
    sentence += f" {solution.account}{split_in_words(blocks)}"
    meaning = "It weighs the cost of the state against that of the input." + (OUTSIDE_THE_BLOCKS if blocks else "")
    return [
        cost,
        step("The Riccati equation", sentence, riccati, [] if blocks else [equation("P", solution.P)]),
        *block_steps(form, blocks, solution.P, solution.gain),
        step("The gain", meaning, [gain], [equation("K", within_blocks(solution.gain, blocks).T)]),
    ]


def _cost_step(form: Feedback, weights: Weights, solved: bool) -> Step:
    terms = r"x^{\top} Q x + u^{\top} R u" + (r" + 2 x^{\top} N u" if weights.correlated else "")
    total = rf"\sum_{{k=0}}^{{\infty}} \left({terms}\right)"
    if not form.model.discrete:
        total = rf"\int_0^{{\infty}} \left({terms}\right) dt"
    numbers = weight_lines(weights, form.model.point) if solved else []
    sentence = (
        "No poles are chosen: the wanted gain is the one with the least cost J. Q prices the state, and R the input."
    )
    return step("The cost", sentence, weight_lines(weights), numbers, [f"J = {total}"])
