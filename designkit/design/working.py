"""The steps with which every derivation of a constant gain opens and closes, whichever method finds the gain."""

from designkit.core.aliases import Array
from designkit.core.findings import Step, equation, step
from designkit.core.formatting import notation, text
from designkit.design.forms import Form, ObserverForm
from designkit.design.verification import Verification
from designkit.math.arithmetic import balls, linear

_LARGEST_WRITTEN_OUT = 8  # states
_MOST_ENTRIES_REPEATED = 24
_MOST_VALUES_LISTED = 12


def observer_steps(form: ObserverForm) -> list[Step]:
    """The observer's equation, and the error dynamics that follow from it."""
    sentence, lines = form.error_dynamics()
    if form.plant.disturbances and form.name != "descriptor":
        sentence += " Disturbances and noise drive the error too, but do not move its poles, so they are left out here."
    return [
        step("The observer's equation", form.idea + _marks(form), form.recurrence()),
        step("The error dynamics", sentence, lines),
    ]


def nonlinear_observer_steps(form: ObserverForm) -> list[Step]:
    """The same for an observer that predicts with the plant's own equations."""
    flow = r"\varphi" if form.model.sampled else "f"
    estimate, prior = r"\hat{x}", r"\bar{x}" if form.name == "current" else r"\hat{x}"
    residual = rf"\tilde{{y}} = y - h({prior}, u)"
    moved = f"{flow}({estimate}, u)"
    if form.name == "current":
        correlated = r" + M \tilde{y}" if getattr(form, "lookahead", None) is not None else ""
        law = [residual, r"\hat{x} = \bar{x} + L \tilde{y}", rf"\bar{{x}}^{{+}} = {moved}{correlated}"]
        error = [
            rf"e = x - \hat{{x}} = x - \bar{{x}} - L \left(h(x, u) - h({prior}, u)\right)",
            rf"x^{{+}} - \bar{{x}}^{{+}} = {flow}(x, u) - {moved}{correlated.replace('+', '-')}",
        ]
    else:
        law = [residual, rf"{form.advanced(estimate)} = {moved} + L \tilde{{y}}"]
        error = [
            r"e = x - \hat{x}",
            rf"{form.advanced('e')} = {flow}(x, u) - {moved} - L \left(h(x, u) - h({prior}, u)\right)",
        ]
    idea = "The observer runs the plant's own equations f and h, and corrects them by the gain L times the residual ỹ."
    idea += " φ is f integrated over one sample." if form.model.sampled else ""
    sentence = (
        "Subtract the observer's equation from the plant's. The error now depends on where the state is. Near the "
        "operating point the differences are the Jacobians times the error, which gives a linear equation for it."
    )
    linearised = form.error_dynamics()[1][-1].split(" = ")
    return [
        step("The observer's equation", idea + _marks(form), law),
        step("The error dynamics", sentence, [*error, rf"{linearised[0]} \approx {linearised[-1]}"]),
    ]


def _marks(form: ObserverForm) -> str:
    marks = ["A hat marks an estimate"]
    marks += ["a bar a prediction"] if any(r"\bar{x}" in line for line in form.recurrence()) else []
    marks += ["⁺ the next sample"] if form.model.discrete else []
    return f" {text.listed(marks)}."


def feedback_steps(form: Form) -> list[Step]:
    """The control law, and the closed loop that follows from it."""
    A, B = form.model.letters
    moved = "x^{+}" if form.model.discrete else r"\frac{d}{dt}x"
    law = (
        "Each input is a weighted sum of the states, with the weights K. The gain is designed as if the state were "
        "measured; in the loop, the observer's estimate takes its place."
    )
    closed = (
        "Put the law into the plant's equation. The state dies away exactly when every pole, an eigenvalue of this "
        f"matrix, lies {_stable_region(form)}."
    )
    return [
        step("The control law", law, ["u = -K x"]),
        step("The closed-loop dynamics", closed, [rf"{moved} = {A} x + {B} u = \left({form.closed}\right) x"]),
    ]


def _stable_region(form: Form) -> str:
    return "inside the unit circle" if form.model.discrete else "in the left half-plane"


def numbers_steps(verification: Verification, linearised: bool) -> list[Step]:
    """The check that ends a derivation: the gain in its matrix, and the poles that it really gives."""
    form, outcome, stability = verification.form, verification.outcome, verification.stability
    if stability is None or outcome.value is None or not len(form.rows):
        return []
    variable, lines = form.model.variable, []
    used = [] if outcome.formula is None else form.plant.parameters.used_in(outcome.formula.flat)
    if used and outcome.value.size <= _MOST_ENTRIES_REPEATED:
        lines.append(equation(form.letter, form.shown(outcome.value)))
    if len(form.rows) <= _LARGEST_WRITTEN_OUT:
        closed, polynomial = balls.rounded_each(lambda: _with_polynomial(verification.closed()))
        lines.append(equation(form.closed, form.shown(closed)))
        lines.append(equation(determinant(form.closed, variable), notation.polynomial(list(polynomial), variable)))
    opening = "At the operating point, the gain" if linearised else "The gain"
    sentence = f"{opening} gives the poles {variable} = {text.poles(stability.eigenvalues, form.model.discrete)}."
    return [step("The numbers put in", f"{_values_in_words(form, used)} {sentence}".strip(), numbers=lines)]


def _with_polynomial(matrix: Array) -> list[Array]:
    return [matrix, linear.characteristic_polynomial(matrix)]


def _values_in_words(form: Form, names: list[str]) -> str:
    values = [(name, form.plant.parameters[name].value) for name in names]
    words = [f"`{name}` = {float(value):.10g}" for name, value in values if value is not None]
    return f"Take {text.listed(words)}." if 0 < len(words) <= _MOST_VALUES_LISTED else ""


def determinant(matrix: str, variable: str) -> str:
    """The characteristic polynomial of a matrix, as a determinant in LaTeX."""
    return rf"\det\left({variable} I - \left({matrix}\right)\right)"
