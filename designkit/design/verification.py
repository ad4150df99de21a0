"""The checks on a gain: the provers' answers, put into words."""

import contextlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.findings import Check, Step, needs_values, status_of, step_or_fold
from designkit.core.formatting import notation, text
from designkit.design import poles
from designkit.design.forms import Form
from designkit.design.outcome import Outcome, Target
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.enclosures import Enclosure
from designkit.math.arithmetic.field import exactly, to_expressions
from designkit.math.proofs.pole_match import PoleMatch, decide_poles
from designkit.math.proofs.stability import Stability, decide_stability, prove_stable
from designkit.math.symbolic.inequalities import stability_conditions
from designkit.model.modes import Mode, describe, unobservable_subspace

_MOST_UNKNOWNS_SHOWN = 4


@dataclass(frozen=True, eq=False)
class Verification:
    form: Form
    outcome: Outcome

    def gain(self) -> Array:
        """The numbers that are judged: a computed gain's binary value, or a given one's as it was written."""
        if self.outcome.as_written and self.outcome.formula is not None:
            return balls.evaluate_array(self.outcome.formula, self.form.model.point)
        assert self.outcome.value is not None
        return balls.from_floats(self.outcome.value)

    def closed(self) -> Array:
        return self.form.closed_matrix(self.form.model.numbers(), self.gain())

    @property
    def has_numbers(self) -> bool:
        return self.outcome.value is not None and not self.outcome.missing

    @cached_property
    def stability(self) -> Stability | None:
        return (
            (self._quickly_stable() or decide_stability(self.closed, self.form.model.discrete))
            if self.has_numbers
            else None
        )

    def _quickly_stable(self) -> Stability | None:
        form, gain = self.form, self.outcome.value
        if len(form.rows) <= linear.LARGE or self.outcome.as_written or not form.takes_enclosures:
            return None
        with np.errstate(all="ignore"):
            closed: Any = form.closed_matrix(form.model.enclosed, cast(Any, Enclosure.of(gain)))
        return prove_stable(closed, form.model.discrete)

    @cached_property
    def match(self) -> PoleMatch | None:
        target, model = self.outcome.target, self.form.model
        if target is None or not self.has_numbers:
            return None
        tolerance = balls.evaluate(target.tolerance, {})
        return decide_poles(self.closed, lambda: poles.locate(target.groups, model.point), model.discrete, tolerance)

    def stability_check(self, id: str) -> Check:
        stability = self.stability
        if stability is None:
            return self._stability_without_numbers(id)
        discrete, subject = self.form.model.discrete, self.form.subject
        evidence: dict[str, Any] = {
            "arithmetic": "exact" if stability.exact else "ball",
            "poles": [[pole.real, pole.imag] for pole in stability.eigenvalues],
            "spectral_radius_below" if discrete else "real_parts_below": stability.roots[0].limit,
        }
        root = stability.witness or next(
            (each for each in stability.roots if each.side != "stable"), stability.roots[0]
        )
        place = text.location(root.value, discrete)
        if stability.holds:
            region = "inside the unit circle" if discrete else "in the open left half-plane"
            statement = f"Every pole of the {subject} matrix lies {region}. The slowest is at {place}."
            return Check(id, "proved", True, f"{statement} By {evidence['arithmetic']} arithmetic.", evidence)
        evidence["witness"] = [root.value.real, root.value.imag]
        if stability.holds is False:
            side = "lies exactly on the stability boundary" if root.side == "boundary" else "is unstable"
            return Check(id, "refuted", True, f"The pole of the {subject} matrix at {place} {side}.", evidence)
        if lasting := self._untouched_lasting():
            verbs = ("does not decay, and the gain leaves it.", "do not decay, and the gain leaves them.")
            return Check(id, "refuted", True, describe(lasting, *verbs), evidence)
        return Check(
            id, "undecided", True, f"The pole at {place} is too near the stability boundary to tell.", evidence
        )

    def _untouched_lasting(self) -> list[Mode]:
        """Balls cannot show that a pole is exactly on the boundary, but the plant's exact matrices can."""
        gain = self.outcome.formula if self.outcome.as_written else to_expressions(self.gain())
        assert gain is not None
        A, C = self.form.untouched(gain)
        return unobservable_subspace(A, C, self.form.plant, self.form.plant.states[: len(A)]).lasting

    def _stability_without_numbers(self, id: str) -> Check:
        if lasting := self.form.hidden.lasting:
            statement = describe(
                lasting, "does not decay, and no gain can move it.", "do not decay, and no gain can move them."
            )
            return Check(id, "refuted", True, statement, {"modes": [mode.to_dict() for mode in lasting]})
        if self.outcome.formula is None:
            return Check(id, "undecided", True, self.outcome.obstacle)
        conditions, waiting = self.conditions_on_parameters, needs_values(id, self.outcome.missing)
        if conditions is None:
            return waiting
        if conditions == [-1]:
            return Check(
                id, "refuted", True, "No admissible values of the open parameters make all of the poles stable."
            )
        formulas = [text.formula(condition) for condition in conditions]
        when = (
            f"exactly when {text.listed(f'{each} > 0' for each in formulas)}"
            if formulas
            else "for all admissible values"
        )
        remark = f" In exact arithmetic the poles are stable {when}." if len(when) < 400 else ""
        return replace(
            waiting, statement=waiting.statement + remark, evidence=waiting.evidence | {"stable_when": formulas}
        )

    @cached_property
    def conditions_on_parameters(self) -> list[sp.Expr] | None:
        """What the parameters without values must satisfy: from the wanted poles, or from a given gain."""
        parameters, target = self.form.plant.parameters, self.outcome.target
        with contextlib.suppress(NotDerived):
            if self.outcome.as_written and self.outcome.formula is not None:
                return self.conditions(self.outcome.formula, substitute=True)
            if target is not None and self.form.hidden.all_stable and not target.out_of_reach:
                found = []
                for group in target.groups:
                    polynomial = np.array([parameters.substitute(each) for each in group.polynomial], dtype=object)
                    convert = exactly(list(polynomial), parameters, self.form.plant.budget)
                    found += stability_conditions(convert(polynomial), self.form.model.discrete, parameters)
                return [sp.S.NegativeOne] if -1 in found else list(dict.fromkeys(found))
        return None

    def conditions(self, gain: Array, substitute: bool = False) -> list[sp.Expr]:
        """Expressions that are all positive exactly when this gain is stabilising. Raises NotDerived."""
        form, parameters = self.form, self.form.plant.parameters
        prepare = parameters.substitute if substitute else lambda expression: expression
        entries = [prepare(entry) for entry in (*form.entries(form.model.symbols), *gain.flat)]
        field = exactly(entries, parameters, form.plant.budget)

        def convert(array: Array) -> Array:
            return field(balls.each(prepare, array))

        closed = form.closed_matrix(form.converted(form.model.symbols, convert), convert(gain))
        return stability_conditions(linear.characteristic_polynomial(closed), form.model.discrete, parameters)

    def inequality_steps(self) -> list[Step]:
        written = self.outcome.formula if self.outcome.as_written else None
        symbolic = written is not None and self.form.plant.parameters.used_in(written.flat)
        gain = written if written is not None and symbolic else self.form.unknowns()
        if (not symbolic and gain.size > _MOST_UNKNOWNS_SHOWN) or len(gain) > 3 + 3 * bool(symbolic):
            return []
        try:
            conditions = self.conditions(gain)
        except NotDerived:
            return []
        test = "Jury's test" if self.form.model.discrete else "The Routh-Hurwitz test"
        verdict = {(): "for all admissible values.", (-1,): "never."}.get(
            tuple(conditions), "exactly when all of these hold."
        )
        shown = [f"{notation.latex(condition)} > 0" for condition in conditions if condition != -1]
        sentence = f"{test} on the {self.form.subject} matrix: it is stable {verdict}"
        return [step_or_fold("Which gains are stable", sentence, shown)]

    def poles_check(self, id: str, target: Target) -> Check:
        match, outcome = self.match, self.outcome
        if match is None:
            if outcome.formula is not None and not target.out_of_reach:
                return needs_values(id, outcome.missing)
            return Check(id, "undecided", True, target.out_of_reach or "There is no gain to judge.")
        evidence = {
            "tolerance": float(target.tolerance),
            "error": match.error,
            "wanted": [[pole.real, pole.imag] for pole in match.wanted],
            "achieved": [[pole.real, pole.imag] for pole in match.achieved],
        }
        tolerance, discrete = text.percent(float(target.tolerance)), self.form.model.discrete
        if match.holds:
            statement = (
                f"Each pole lies within {tolerance} of where it was wanted. The largest error is {match.error:.2g}."
            )
            statement += f" This includes the modes kept at {target.kept}." if target.kept else ""
            return Check(id, "proved", True, statement, evidence)
        worst = int(np.argmax(match.errors))
        wanted, achieved = (text.pole(each[worst], discrete) for each in (match.wanted, match.achieved))
        statement = (
            f"The pole wanted at {text.variable(discrete)} = {wanted} lies at {achieved}: an error of "
            f"{text.percent(match.error)} against a tolerance of {tolerance}."
        )
        cause = target.out_of_reach or (
            "The gain is exact but for its rounding, to which these poles are too sensitive. Spread them, or move "
            "them less."
            if outcome.algorithm.startswith("exact")
            else ""
        )
        return Check(id, status_of(match.holds), True, f"{statement} {cause}".strip(), evidence)

    def warnings(self) -> list[str]:
        """A gain that is stable as written may not be as the floats that the result holds."""
        value, model = self.outcome.value, self.form.model
        if value is None or not (self.outcome.as_written and self.stability and self.stability.holds):
            return []
        rounded = balls.from_floats(value)
        if decide_stability(lambda: self.form.closed_matrix(model.numbers(), rounded), model.discrete).holds:
            return []
        return [f"{self.form.letter} is stabilising as it is written, but not once it is rounded to floating point."]
