"""The proof of convergence, written out so that a reader can check it."""

import numpy as np
import sympy as sp

from designkit.core.findings import Step, Table, equation, step
from designkit.core.formatting import notation, text
from designkit.design.convergence.decay_certificate import Certificate
from designkit.design.convergence.error_model import ErrorModel
from designkit.design.convergence.jacobian_enclosure import Enclosure


def proof_steps(certificate: Certificate) -> list[Step]:
    enclosure = certificate.enclosure
    return [_error(enclosure.model), _bounds(enclosure), _inequality(certificate), _envelope(certificate)]


def _closed(model: ErrorModel) -> str:
    flow = r"\Phi" if model.form.model.sampled or model.form.every > 1 else "F"
    return rf"\left(I - L H\right) {flow}" if model.current else f"{flow} - L H"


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
    lines = [equation("e^{+}" if model.seconds else r"\dot{e}", "M e"), equation("M", _closed(model))]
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
    lines = [
        r"V = e^{\top} P e",
        r"M^{\top} P M \preceq e^{-2 \alpha T} P" if model.seconds else r"M^{\top} P + P M \preceq -2 \alpha P",
    ]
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
