"""Spectral factorisation and the symmetric root locus as steps of a derivation."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.findings import Step, equation, step
from designkit.core.formatting import notation, text
from designkit.core.formatting.notation import latex
from designkit.core.parameters import Parameters
from designkit.design.forms import Current
from designkit.math.arithmetic import balls
from designkit.math.symbolic.matching import Matching
from designkit.math.symbolic.radicals import Validity
from designkit.synthesis.optimal import Optimal
from designkit.synthesis.spectral.root_locus import StableFactor, has_locus, stable_factor
from designkit.synthesis.spectral.spectral_factor import Factorisation, mirrored

_LONGEST_CONDITION = 5  # operations


def values_of_names(optimal: Optimal, found: Factorisation) -> dict[sp.Symbol, Any]:
    """The model's point with each named quantity, at the working precision."""
    point = dict(optimal.form.model.bindings())
    for symbol, expression in [*found.abbreviations.items(), *((each.symbol, each.expression) for each in found.names)]:
        point[symbol] = balls.evaluate_complex(expression, point)
    return point


def open_conditions(optimal: Optimal, validity: Validity) -> Validity:
    """Those that do not follow from the declared signs, or from a sample time's being positive."""
    period, parameters = optimal.form.model.period, optimal.form.plant.parameters.values()
    return validity.given(Parameters(replace(p, sign="positive") if p.symbol == period else p for p in parameters))


def where_it_holds(optimal: Optimal, found: Factorisation) -> str:
    """A sentence to go beside the formula, which leaves long conditions to the working."""
    positive, nonnegative = open_conditions(optimal, found.validity)
    own = {each.symbol for each in optimal.form.plant.parameters.values()}
    short = [
        f"{text.formula(each)} {relation} 0"
        for relation, kind in ((">", positive), ("≥", nonnegative))
        for each in kind
        if each.free_symbols <= own and sp.count_ops(each) <= _LONGEST_CONDITION
    ]
    if len(short) < len(positive) + len(nonnegative):
        short.append("the weights are valid and all that is under a root is above zero")
    return f"The formula holds where {text.listed(short)}." if short else ""


def spectral_steps(optimal: Optimal, found: Factorisation | None, value: Array | None) -> list[Step]:
    numbers = stable_factor(optimal) if value is not None and has_locus(optimal) else None
    if found is None and numbers is None:
        return []
    working = _Working(optimal, found, numbers, value)
    return [working.spectrum(), working.factor(), *working.gain()]


@dataclass(frozen=True)
class _Working:
    optimal: Optimal
    found: Factorisation | None
    numbers: StableFactor | None
    value: Array | None

    @property
    def feedback(self) -> bool:
        return self.optimal.form.letter == "K"

    @property
    def discrete(self) -> bool:
        return self.optimal.form.model.discrete

    @property
    def variables(self) -> tuple[str, str]:
        """The variable and its mirror image."""
        s = self.optimal.form.model.variable
        return s, f"{s}^{{-1}}" if self.discrete else f"-{s}"

    @property
    def route(self) -> str:
        return self.found.route if self.found else "matching"

    def spectrum(self) -> Step:
        title, sentence, rules = self._hamiltonian() if self.route == "hamiltonian" else self._return_difference()
        symbols = self._polynomials(self.found.matching.plant, self.found.spectrum) if self.found else []
        numbers = self._polynomials(self.numbers.matching.plant, self.numbers.spectrum) if self.numbers else []
        short = [equation(*each) for each in self.found.abbreviations.items()] if self.found else []
        sentence += " The plant's long entries get short names." if short else ""
        return step(title, sentence, [*short, *symbols], numbers, rules)

    def _polynomials(self, plant: Array, spectrum: Array) -> list[str]:
        s, order = self.variables[0], len(plant) - 1
        written = notation.polynomial(list(spectrum), s)
        if self.discrete:
            pairs = [rf"\left({_power(s, k)} + {s}^{{-{k}}}\right)" for k in range(order, 0, -1)]
            written = notation.combination(zip(spectrum, [*pairs, ""], strict=False))
        lines = [equation(f"a({s})", notation.polynomial(list(plant), s)), equation(rf"\varphi({s})", written)]
        return lines[self.route == "hamiltonian" :]

    def _return_difference(self) -> tuple[str, str, list[str]]:
        form, weights, (s, mirror) = self.optimal.form, self.optimal.weights, self.variables
        A, B = form.model.letters
        A, gathered = form.pair_letters[0] if form.every > 1 else A, weights.density or form.every > 1
        adjugate, Q = rf"\mathrm{{adj}}\left({s} I - {A}\right)", "Q_d" if gathered else "Q"
        G = ("G_d" if form.model.sampled else "G") if form.plant.system.G.size and not gathered else ""
        row, column = (rf"n({s})^{{\top}}", f"n({mirror})") if self.feedback else (f"n({s})", rf"n({mirror})^{{\top}}")
        rest = rf"{row}\,{Q}\,{column}"
        rest += rf" + {row}\,N\,a({mirror}) + a({s})\,N^{{\top}} {column}" if weights.correlated else ""
        own = rf"a({s})\,a({mirror})"
        total = rf"R\,{own} + {rest}" if self.discrete else rf"{own} + \frac{{{rest}}}{{R}}"
        numerator = rf"{adjugate}\,{B}" if self.feedback else rf"C\,{adjugate}\,{G}".removesuffix(r"\,")
        sentence = (
            f"With one {'input' if self.feedback else 'output'}, the poles can be had without P. They are the stable "
            f"roots of φ, whose other roots are their mirror images in the "
            f"{'unit circle' if self.discrete else 'imaginary axis'}. As Q grows against R, they move from the "
            "plant's own poles, reflected where those are unstable, towards the zeros of the term in Q."
        )
        sentence += " `Q_d` is the covariance that the noise adds between two measurements." if gathered else ""
        rules = [rf"a({s}) = \det\left({s} I - {A}\right), \quad n({s}) = {numerator}", rf"\varphi({s}) = {total}"]
        if self.route == "merged":
            c = rf"{B}^{{\top}}" if self.feedback else "C"
            sentence = f"With one state, all signals act as their weighted mean does. {sentence}"
            weighted = rf"{B} R^{{-1}}" if self.feedback else r"C^{\top} R^{-1}"
            rules[:0] = [rf"R \leftarrow \left({weighted} {c}\right)^{{-1}}, \quad {c} \leftarrow 1"]
        return "The symmetric root locus", sentence, rules

    def _hamiltonian(self) -> tuple[str, str, list[str]]:
        s, form = self.variables[0], self.optimal.form
        noise = r"G Q G^{\top}" if form.plant.system.G.size else "Q"
        blocks = [[r"A^{\top}", r"-C^{\top} R^{-1} C"], [f"-{noise}", "-A"]]
        blocks = [["A", r"-B R^{-1} B^{\top}"], ["-Q", r"-A^{\top}"]] if self.feedback else blocks
        sentence = "The poles are its stable eigenvalues. The others are their mirror images in the imaginary axis."
        sentence += " The cross term N is first taken out of A and Q." if self.optimal.weights.correlated else ""
        determinant = rf"\varphi({s}) = {'-' if len(form.rows) % 2 else ''}\det\left({s} I - H\right)"
        return "The Hamiltonian matrix", sentence, [equation("H", np.array(blocks, dtype=object)), determinant]

    def factor(self) -> Step:
        found, (s, mirror) = self.found, self.variables
        rules = [rf"\varphi({s}) = {'S' if self.discrete else ''}\,p({s})\,p({mirror})".replace(r"= \,", "= ")]
        sentence = "Split φ into a factor p with the stable roots, and its mirror image."
        symbols = []
        numbers = []
        if found:
            symbols.append(equation(f"p({s})", notation.polynomial(list(found.matching.wanted), s)))
            symbols += [equation(*filter(None, each)) for each in found.names] or self._quadratic_equations(found)
        if found and found.names:
            sentence += f" {self._branch()}"
            numbers = self._named_values(found) if self.value is not None else []
        elif len(self.optimal.form.rows) > 2:
            sentence += " Above second order, its coefficients are found from the numeric roots."
        if self.numbers:
            sentence += (
                f" The roots of p are {text.variable(self.discrete)} = {text.poles(self.numbers.poles, self.discrete)}."
            )
            numbers.append(equation(f"p({s})", notation.polynomial(list(self.numbers.matching.wanted), s)))
        return step("The stable factor", sentence, symbols, numbers, rules)

    def _branch(self) -> str:
        if self.route == "alpha-beta":
            return (
                f"This is {'the dual of ' * self.feedback}the alpha-beta filter, for a double integrator whose "
                "acceleration is held over each sample. Kalata's tracking index λ fixes the design. ρ is the root "
                "below 1 of 2(1-ρ)² = λρ, and S = R/ρ²."
            )
        if not self.discrete:
            return (
                "Equate the coefficients; a subscript of φ is the power. Up to second order, p is stable exactly when "
                "its coefficients are positive, so take the positive square roots."
            )
        if len(self.optimal.form.rows) == 1:
            return (
                "Equating the coefficients gives a quadratic in S; a subscript of φ is the power. The larger root "
                "puts the pole inside the circle."
            )
        return (
            "A stable p is positive at z = 1 and z = -1, where φ = S p². With the coefficient of z² in φ, that leaves "
            "a quadratic in g = 4 √S, whose larger root puts the poles inside the circle."
        )

    def _quadratic_equations(self, found: Factorisation) -> list[str]:
        wanted, s = found.matching.wanted, self.variables[0]
        product = np.convolve(wanted, mirrored(wanted, self.discrete)) * (
            self.optimal.form.plant.parameters.fresh("S") if self.discrete else 1
        )
        order = len(wanted) - 1
        places = range(order + 1) if self.discrete else range(2, 2 * order + 1, 2)
        top = order if self.discrete else 2 * order
        return [rf"{s}^{{{top - k}}}:\quad {latex(sp.expand(product[k]))} = {latex(found.spectrum[k])}" for k in places]

    def _named_values(self, found: Factorisation) -> list[str]:
        with ctx.workprec(balls.PRECISIONS[1]):
            point = values_of_names(self.optimal, found)
            return [equation(each.symbol, balls.to_complex(point[each.symbol]).real) for each in found.names]

    def gain(self) -> Iterator[Step]:
        form, found, numbers = self.optimal.form, self.found, self.numbers
        current = isinstance(form, Current)
        if self.route != "hamiltonian":
            A, closed = form.pair_letters[0], form.closed if not current else ""
            closed = closed or rf"{A} - L_{{\mathrm{{predictor}}}} C"
            sentence = "The gain gives these poles, so it follows as in pole placement, power by power."
            sentence += " The unknowns are the entries of the predictor's gain." if current else ""
            sentence += " A mode cannot move, so these leave the gain open." if numbers and numbers.gain is None else ""
            rule = rf"\det\left({self.variables[0]} I - \left({closed}\right)\right) = p({self.variables[0]})"
            solved = [] if numbers is None or numbers.gain is None else [self._unknowns_are(numbers.gain)]
            yield step(
                "Match the coefficients",
                sentence,
                self._matched(found.matching) if found else [],
                [*self._matched(numbers.matching), *solved] if numbers else [],
                [rule],
            )
        if found and found.names:
            yield self._closed_form(found, current)

    def _unknowns(self) -> Array:
        form = self.optimal.form
        if isinstance(form, Current) or self.route == "merged":
            return np.array([[form.plant.parameters.fresh(f"l_{k + 1}")] for k in range(len(form.rows))], dtype=object)
        return form.unknowns()

    def _unknowns_are(self, gain: Array) -> str:
        return equation(*map(self.optimal.form.shown, (self._unknowns(), gain)))

    def _matched(self, matching: Matching) -> list[str]:
        unknowns, order = list(map(latex, self._unknowns().flat)), len(matching.weights)
        sides = zip(matching.weights, matching.plant[1:], matching.wanted[1:], strict=True)
        return [
            rf"{self.variables[0]}^{{{order - k}}}:\quad "
            f"{notation.combination([*zip(row, unknowns, strict=True), (own, '')])} = {latex(wanted)}"
            for k, (row, own, wanted) in enumerate(sides, start=1)
        ]

    def _closed_form(self, found: Factorisation, current: bool) -> Step:
        form, rules, sentence = self.optimal.form, [], "Solve those equations."
        if self.route == "hamiltonian":
            sentence = "The columns of [I; P] span the stable subspace of H, so this equation is linear in P."
            rules = [rf"p(H) {notation.column('IP')} = 0"]
        elif self.route == "alpha-beta":
            rho = found.names[-1].symbol
            if not self.feedback:
                sentence = "The current form adds α times the innovation to the position, and β/T times it to the rate."
            rules = [rf"\alpha = {latex(1 - rho**2)}, \quad \beta = {latex(2 * (1 - rho) ** 2)}"]
        elif current:
            sentence = "The current form's gain follows from the predictor's, without an inverse of the state matrix."
            second = rf", \quad {form.pair_letters[1]} L = C L_{{\mathrm{{predictor}}}}" if len(form.rows) > 1 else ""
            rules = [rf"C L = 1 - \frac{{R}}{{S}}{second}"]
        sentence += " Each signal gets its share of the mean's gain." if self.route == "merged" else ""
        entries = [equation(name, entry) for name, entry in zip(form.unknowns().flat, found.gain.flat, strict=True)]
        numbers = [] if self.value is None else [equation(form.letter, form.shown(self.value))]
        positive, nonnegative = open_conditions(self.optimal, found.validity)
        conditions = [*(f"{latex(each)} > 0" for each in positive), *(rf"{latex(each)} \ge 0" for each in nonnegative)]
        if any(entry.free_symbols for entry in found.formula.flat):
            where = "that meet the conditions below" if conditions else "of the parameters"
            sentence += f" This is the stabilising gain at all admissible values {where}, unless it divides by zero."
            entries += [r", \quad ".join(conditions)] if conditions else []
        return step("The gain in closed form", sentence, entries, numbers, rules)


def _power(variable: str, exponent: int) -> str:
    return variable if exponent == 1 else f"{variable}^{{{exponent}}}"
