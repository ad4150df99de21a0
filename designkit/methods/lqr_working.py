"""The LQR's Riccati equation as steps of a derivation."""

from designkit.core.findings import Step, equation, step
from designkit.design.control.controller import Feedback
from designkit.math.numeric.riccati import Solution
from designkit.model.modes import Mode, describe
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
    symbols = [
        equation(name, matrix)
        for name, matrix in zip("QRN", (weights.Q, weights.R, weights.N), strict=True)
        if name != "N" or weights.correlated
    ]
    symbols += [
        rf"{drift} - K^{{\top}} {input_weight} K + Q = 0",
        rf"K = {input_weight}^{{-1}} \left({numerator}\right)",
    ]
    cost = "xᵀQx + uᵀRu + 2xᵀNu" if weights.correlated else "xᵀQx + uᵀRu"
    sentence = f"The least {'sum' if discrete else 'integral'} of {cost} is xᵀPx."
    if solution is None:
        return [step("The Riccati equation", sentence, symbols)]
    sentence += f" {solution.account}"
    return [
        step("The Riccati equation", sentence, symbols, [equation("P", solution.P), equation("K", solution.gain.T)])
    ]
