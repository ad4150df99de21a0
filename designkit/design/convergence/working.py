"""The proof of convergence, written out so that a reader can check it."""

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.findings import Step, Table, equation, step
from designkit.core.formatting import notation, text
from designkit.design.convergence.decay_certificate import Certificate
from designkit.design.convergence.error_model import ErrorModel
from designkit.design.convergence.jacobian_enclosure import Enclosure
from designkit.design.forms import ObserverForm


def proof_steps(certificate: Certificate) -> list[Step]:
    enclosure = certificate.enclosure
    return [_error(enclosure.model), _bounds(enclosure), _inequality(certificate), _envelope(certificate)]


def gain_steps(
    form: ObserverForm, gain: Array, certificate: Certificate | None, rate: float, noisy: bool
) -> list[Step]:
    """How linear matrix inequalities give a gain. `noisy` says that the solver minimised the error's variance."""
    discrete, flow = form.model.discrete, _flow(form)
    wanted = (
        "The error evolves by the matrix M, in which the plant's Jacobians F and H may vary, so no poles are chosen. "
        "What is wanted is a function V of the error that falls at twice the rate α, whatever values they take."
    )
    wanted += " Φ is the transition matrix of F from one measurement to the next." if flow != "F" else ""
    falling = r"V^{+} \le e^{-2 \alpha T} V" if discrete else r"\frac{d}{dt}V \le -2 \alpha V"
    decay = [rf"V = e^{{\top}} P e, \quad {falling}", equation("M", _closed(form)), _decay_inequality(discrete)]
    product = rf"P M = P {flow} - Y H" + (f" {flow}" if form.name == "current" else "")
    linear = r"F^{\top} P + P F - H^{\top} Y^{\top} - Y H + 2 \alpha P \preceq 0"
    if discrete:
        blocks = np.array([[r"e^{-2 \alpha T} P", r"\left(P M\right)^{\top}"], ["P M", "P"]], dtype=object)
        linear = rf"{notation.latex(blocks)} \succeq 0"
    change = (
        f"The inequality holds the product of the unknowns P and L. With Y = P L{' and a Schur complement' * discrete} "
        "it is linear in P and Y, and it is enough to meet it at each vertex of the Jacobians' bounds."
    )
    aim = "a small gain: the least trace of LᵀPL, with P bounded below"
    aim = "the least bound on the error's variance under Q and R" if noisy else aim
    solving = (
        f"A solver seeks {aim}{f', at a rate a little above {rate:g}/s' if rate else ''}. Its answer is only a "
        "candidate, until the proof of convergence has checked it."
    )
    found = [equation("P", certificate.P), equation("Y", certificate.P @ gain)] if certificate else []
    return [
        step("The wanted decay", wanted, decay, [equation(r"\alpha", rate)]),
        step("Make the inequality linear", change, [product, linear]),
        step("Solve the linear matrix inequalities", solving, ["L = P^{-1} Y"], [*found, equation("L", gain)]),
    ]


def _flow(form: ObserverForm) -> str:
    return r"\Phi" if form.model.sampled or form.every > 1 else "F"


def _closed(form: ObserverForm) -> str:
    return rf"\left(I - L H\right) {_flow(form)}" if form.name == "current" else f"{_flow(form)} - L H"


def _decay_inequality(discrete: bool) -> str:
    return r"M^{\top} P M \preceq e^{-2 \alpha T} P" if discrete else r"M^{\top} P + P M \preceq -2 \alpha P"


def _error(model: ErrorModel) -> Step:
    sentence = "The error is the state less its estimate" + (", just after a correction." if model.current else ".")
    if model.on_equations:
        sentence += (
            " By the mean value theorem it obeys a linear equation, in which F and H are means of these Jacobians "
            "along the segment from the estimate to the state. At a corner, the slopes on both sides count."
        )
    if model.steps:
        steps = text.count(model.steps * model.form.every, "Runge-Kutta step")
        sentence += f" Φ is the Jacobian of {steps}, in which each stage has its own F."
    elif model.form.model.sampled or model.form.every > 1:
        sentence += " Φ is the transition matrix of F from one measurement to the next."
    lines = [equation("e^{+}" if model.seconds else r"\dot{e}", "M e"), equation("M", _closed(model.form))]
    lines += [equation("F", r"\frac{\partial f}{\partial x}", model.F)]
    return step(
        "The error and the Jacobians", sentence, [*lines, equation("H", r"\frac{\partial h}{\partial x}", model.H)]
    )


def _bounds(enclosure: Enclosure) -> Step:
    model, order = enclosure.model, len(enclosure.model.states)
    matrices = []
    lines: list[str] = []
    for split, limits in zip(model.splits, enclosure.bounds, strict=True):
        matrix = split.constant
        for term, numbers in split.terms.items():
            letter = sp.Symbol(f"q_{len(lines) + 1}")
            matrix = matrix + numbers * letter
            ends = ", ".join(notation.latex(end) for end in (limits[term].low, limits[term].high))
            lines.append(rf"{equation(letter, term)} \in [{ends}]")
        matrices.append(matrix)
    F, H = np.split(np.vstack(matrices), [order])
    sentence = (
        "Each term that varies is bounded in interval arithmetic, and entries that share one stay tied. The Jacobians, "
        "and so their means, lie in the polytope whose vertices have every term at one of its bounds."
        if lines
        else "The Jacobians are constant."
    )
    rows = [
        (f"`{s.name}`", *(f"{each.low:.6g} to {each.high:.6g}" for each in (given, enclosure.box[s])))
        for s, given in model.box.items()
        if enclosure.box[s] != given
    ]
    sentence += " A prediction may leave the region, so the bounds allow for all that it can reach." if rows else ""
    table = Table(("State", "Region", "Within reach"), rows) if rows else None
    return Step("Bound the Jacobians", sentence, (equation("F", F), equation("H", H), *lines), table=table)


def _inequality(certificate: Certificate) -> Step:
    model, pieces = certificate.enclosure.model, certificate.enclosure.pieces
    vertices = text.count(sum(2**piece.cornered for piece in pieces), "vertex", "vertices")
    sentence = f"The inequality is convex in M, and was checked in ball arithmetic at {vertices}"
    sentence += f", those of {len(pieces)} parts of the box, each with tighter bounds." if len(pieces) > 1 else "."
    if certificate.remainder:
        sentence += (
            f" The vertices leave out a remainder of norm at most {certificate.remainder:g} in P's metric, from the "
            "prediction's higher orders or from terms beyond the budget. It was added to each vertex's own norm."
        )
    lines = [r"V = e^{\top} P e", _decay_inequality(bool(model.seconds))]
    numbers = [equation(r"\alpha", certificate.rate), *([equation("T", model.seconds)] if model.seconds else [])]
    return step("Check the inequality", sentence, lines, [*numbers, equation("P", notation.in_full(certificate.P))])


def _envelope(certificate: Certificate) -> Step:
    sentence = "V falls at twice the rate α. The overshoot is the root of P's condition number"
    sentence += f", times {certificate.entry:g} for the first correction." if certificate.entry > 1 else "."
    bound = rf"{notation.latex(certificate.overshoot)}\, e^{{-{notation.latex(certificate.rate)}\, t}}"
    lines = [rf"\left|e(t)\right| \le {bound} \left|e(0)\right|"]
    if certificate.level is not None:
        sentence += (
            " From the level of V below, no state's error can exceed a quarter of its span. The estimate then stays in "
            "the region, as long as the state keeps to the middle half."
        )
        lines.append(rf"V(e(0)) \le {notation.latex(certificate.level)}")
    return step("The envelope", sentence, lines)
