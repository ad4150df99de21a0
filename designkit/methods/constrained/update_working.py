"""The constrained observer's update as steps of a derivation."""

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.findings import Step, Table, equation, step
from designkit.core.formatting import text
from designkit.core.formatting.notation import latex, name
from designkit.design.forms import Form
from designkit.methods.constrained.update_checks import UpdateChecks
from designkit.methods.constrained.update_rules import Given, Placed, Weighted, set_name

_LARGEST_IN_SYMBOLS = 4
_MOST_GAINS_SHOWN = 7
LOOP = r"\hat{x} \leftarrow \hat{x} + H \tilde{y}_{S}"


def update_steps(form: Form, checks: UpdateChecks | None) -> list[Step]:
    """Without `checks` there are no numbers, and only the algebra is shown."""
    steps = [_between_updates(form, checks), _error_map(form), _choice(form, checks)]
    return steps if checks is None else [*steps, _each_set(checks), *_certificate(checks)]


def _small(form: Form) -> bool:
    return form.plant.order <= _LARGEST_IN_SYMBOLS and len(form.columns) <= _LARGEST_IN_SYMBOLS


def _between_updates(form: Form, checks: UpdateChecks | None) -> Step:
    A = form.pair_letters[0]
    symbols = []
    if _small(form):
        corrected = np.eye(form.plant.order, dtype=int) - form.unknowns() @ form.plant.system.C
        whole = form.plant.order <= 2 and form.every == 1
        symbols.append(equation("A_{c}", corrected @ form.model.symbols.A if whole else f"{latex(corrected)} {A}"))
    sentence = "The prediction carries the error forward, and the correction by L then takes part of it away."
    numbers = [equation("A_{c}", checks.closed)] if checks else []
    return step("The error before the updates", sentence, symbols, numbers, [rf"A_{{c}} = \left(I - L C\right) {A}"])


def _error_map(form: Form) -> Step:
    symbols = [
        rf"{LOOP}, \quad \tilde{{y}}_{{S}} = D e",
        r"e^{+} = \left(I - H D\right)^{N} A_{c} e",
        r"\tilde{y}_{S} \leftarrow \left(I - D H\right) \tilde{y}_{S}",
    ]
    sentence = (
        "Here D stands for the rows of C in the set S of outputs whose residual is out of bounds. Without noise that "
        "residual is D e, so each of the N updates multiplies the error by I − HD, and the residual by I − DH."
    )
    if _small(form):
        H = np.array([[form.plant.parameters.fresh(f"h_{i + 1}")] for i in range(form.plant.order)], dtype=object)
        D = form.plant.system.C[:1]
        symbols.append(equation("I - H D", np.eye(len(H), dtype=int) - H @ D))
        symbols.append(equation("I - D H", 1 - (D @ H)[0, 0]))
        sentence += f" The last two equations are for `{form.columns[0]}` alone, with the entries of H as unknowns."
    return step("The error map", sentence, symbols)


def _choice(form: Form, checks: UpdateChecks | None) -> Step:
    rule = checks.rule if checks else None
    if isinstance(rule, Given):
        return step("The update gain", "H is taken exactly as it is written.")
    if isinstance(rule, Placed):
        sentence = (
            "One update gives the error matrix of the pair (A_c, D A_c), whose poles are placed in floating point. "
            "The modes that a set hardly sees stay where they are."
        )
        return step("The update gain", sentence, [r"\left(I - H D\right) A_{c} = A_{c} - H \left(D A_{c}\right)"])
    rules = [
        r"J(\delta) = \delta^{\top} W^{-1} \delta + \left(\tilde{y}_{S} - D \delta\right)^{\top} M^{-1} "
        r"\left(\tilde{y}_{S} - D \delta\right)",
        r"\left(W^{-1} + D^{\top} M^{-1} D\right) \delta = D^{\top} M^{-1} \tilde{y}_{S}",
        r"H = \left(W^{-1} + D^{\top} M^{-1} D\right)^{-1} D^{\top} M^{-1} "
        r"= W D^{\top} \left(D W D^{\top} + M\right)^{-1}",
    ]
    symbols = _single_gains(form) if _small(form) else []
    sentence = (
        "By weighted least squares: the change δ = H ỹ minimises J, which weighs moving the estimate against leaving "
        "a residual. Its gradient is set to zero and solved. Each set takes its own rows and columns of M."
    )
    numbers = [equation("W", rule.W), equation("M", rule.M)] if isinstance(rule, Weighted) else []
    sentence += f" These are {rule.description}." if rule else ""
    return step("The update gain", sentence, symbols, numbers, rules)


def _single_gains(form: Form) -> list[str]:
    fresh, order = form.plant.parameters.fresh, form.plant.order
    W = sp.Matrix(order, order, lambda i, j: fresh(f"W_{min(i, j) + 1}_{max(i, j) + 1}"))
    lines = []
    for output in range(len(form.columns)):
        D = form.plant.C[output, :]
        divisor = sp.expand((D * W * D.T)[0] + fresh(f"M_{output + 1}_{output + 1}"))
        column: Array = np.array((W * D.T).tolist(), dtype=object)
        lines.append(equation(name(set_name((output,))), rf"\frac{{1}}{{{latex(divisor)}}} {latex(column)}"))
    return lines


def _each_set(checks: UpdateChecks) -> Step:
    rows = [
        (text.named(checks.names(outputs)), set_name(outputs), *(text.pole(radius, True) for radius in radii))
        for outputs, radii in checks.radii.items()
    ]
    sentence = (
        "The first radius is that of a sample with one update; the second says how fast updates shrink a residual."
    )
    sentence += (
        " With this many outputs only some sets are listed; H is computed on demand." if not checks.complete else ""
    )
    gains = [equation(name(set_name(each)), checks.rule.gain(each)) for each in checks.sets[:_MOST_GAINS_SHOWN]]
    table = Table(("Out of bounds", "Gain", "ρ((I − HD)A_c)", "ρ(I − DH)"), rows)
    return Step("Each set of outputs", sentence, (), tuple(gains), table)


def _certificate(checks: UpdateChecks) -> list[Step]:
    if checks.rate is None:
        return []
    sentence = (
        "In the norm of V, the exact update is a shortened projection and cannot lengthen the error, while A_c "
        f"shortens it by the factor γ. Rounding H can add at most ε to each of the {checks.cap} updates, and γ leaves "
        "room for that. So one inequality covers every set, count and order."
    )
    symbols = [
        r"V = e^{\top} W^{-1} e",
        r"A_{c} W A_{c}^{\top} \prec \gamma^{2} W",
        rf"\gamma \left(1 + \epsilon\right)^{{{checks.cap}}} < 1",
    ]
    return [
        step("One certificate for every sequence", sentence, symbols, [rf"\gamma = {text.pole(checks.rate, True)}"])
    ]
