"""The checks on the constrained observer's updates."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.findings import Check, status_of
from designkit.core.formatting import text
from designkit.design.verification import Verification
from designkit.math.arithmetic import balls, linear
from designkit.math.proofs.stability import decide_stability
from designkit.methods.constrained import certificates
from designkit.methods.constrained.divergence import find_divergence
from designkit.methods.constrained.program import ConstrainedRecurrence
from designkit.methods.constrained.switching_search import Burst, diverging_cycle, shrinking_ellipsoids
from designkit.methods.constrained.update_rules import MOST_OUTPUTS_ENUMERATED, Outputs, Rule, Weighted, listed_sets
from designkit.model.modes import exact_pair

REQUIRED = {"update_stable": True, "update_converges": True, "switching_stable": False}
_PRECISION = balls.PRECISIONS[1]
_LONGEST_CYCLE = 300


@dataclass(frozen=True, eq=False)
class UpdateChecks:
    verification: Verification
    rule: Rule
    cap: int
    bounds: Array | None  # where they have values

    @cached_property
    def checks(self) -> list[Check]:
        return [self._stable_check(), self._convergence_check(), self._switching_check()]

    @cached_property
    def sets(self) -> list[Outputs]:
        return listed_sets(len(self.rule.model.plant.outputs))

    @property
    def complete(self) -> bool:
        """Whether `sets` holds them all."""
        return len(self.rule.model.plant.outputs) <= MOST_OUTPUTS_ENUMERATED

    @cached_property
    def closed(self) -> Array:
        return balls.rounded(self.verification.closed)

    @cached_property
    def radii(self) -> dict[Outputs, tuple[float, float]]:
        """ρ((I - HD) A_c) and ρ(I - DH), in floating point."""
        found = {}
        for outputs in self.sets:
            H, D = self.rule.gain(outputs), self.rule.model.floats.C[list(outputs)]
            found[outputs] = (_radius(self.closed - H @ D @ self.closed), _radius(np.eye(len(D)) - D @ H))
        return found

    def names(self, outputs: Outputs) -> list[str]:
        return [self.rule.model.plant.outputs[output] for output in outputs]

    @cached_property
    def rate(self) -> float | None:
        """A factor by which every sample is proved to shrink the error in the weights' own norm."""
        rule = self.rule
        with contextlib.suppress(ValueError), ctx.workprec(_PRECISION):
            if isinstance(rule, Weighted):
                least = np.sqrt(abs(scipy.linalg.eigvalsh(self.closed @ rule.W @ self.closed.T, rule.W)[-1]))
                rate, C = float(least + (1 - least) / 10), rule.model.numbers().C
                if certificates.weights_contract(self.verification.closed(), C, rule.W, rule.M, rate, self.cap):
                    return rate
        return None

    def _update(self, outputs: Outputs) -> Array:
        H, D = self.rule.judged(outputs), self.rule.model.numbers().C[list(outputs)]
        return linear.identity(len(H)) - linear.multiply(H, D)

    def _error_map(self, outputs: Outputs) -> Array:
        return linear.multiply(self._update(outputs), self.verification.closed())

    def _residual_map(self, outputs: Outputs) -> Array:
        D = self.rule.model.numbers().C[list(outputs)]
        return linear.identity(len(D)) - linear.multiply(D, self.rule.judged(outputs))

    def _stable_check(self) -> Check:
        return self._for_every_set("update_stable", "ρ((I − HD)A_c)", 0, self._error_map, self.rate is not None)

    def _convergence_check(self) -> Check:
        if redundant := self._dependent_outputs():
            names = self.names(redundant)
            cause = "depend linearly on one another" if len(names) > 1 else "measures nothing"
            statement = (
                f"{text.named(names)} {cause}, so no H can shrink every residual there, and ρ(I − DH) ≥ 1. "
                "Merge or remove redundant sensors."
            )
            return Check("update_converges", "refuted", True, statement, {"outputs": names})
        return self._for_every_set("update_converges", "ρ(I − DH)", 1, self._residual_map, self._weights_converge())

    def _dependent_outputs(self) -> Outputs:
        plant = self.rule.model.plant
        C = balls.each(plant.parameters.substitute, plant.system.C)
        with contextlib.suppress(NotDerived):
            for relation in linear.null_space(*linear.row_reduce(exact_pair(C, C, plant)[0].T)).T:
                return tuple(output for output, weight in enumerate(relation) if not linear.is_zero(weight))
        return ()

    def _weights_converge(self) -> bool:
        rule, C = self.rule, self.rule.model.floats.C
        with contextlib.suppress(ValueError), ctx.workprec(_PRECISION):
            if isinstance(rule, Weighted):
                strength = float(scipy.linalg.eigvalsh(C @ rule.W @ C.T, rule.M)[0] / 2)
                return certificates.weights_converge(rule.model.numbers().C, rule.W, rule.M, strength)
        return False

    def _for_every_set(
        self, id: str, quantity: str, column: int, matrix: Callable[[Outputs], Array], certified: bool
    ) -> Check:
        evidence: dict[str, Any] = {
            "sets": [{"outputs": self.names(each), "radius": radii[column]} for each, radii in self.radii.items()]
        }
        open_sets = []
        for outputs in [] if certified else self.sets:
            stability, names = decide_stability(partial(matrix, outputs), discrete=True), self.names(outputs)
            if stability.witness:
                statement = f"With {text.named(names)} out of bounds, {quantity} = {_size(stability.witness.value)}."
                return Check(id, "refuted", True, statement, evidence | {"outputs": names})
            open_sets += [names] if not stability.holds else []
        if open_sets:
            statement = f"With {text.named(open_sets[0])} out of bounds, {quantity} is too near 1 to tell."
            return Check(id, "undecided", True, statement, evidence)
        if not (certified or self.complete):
            statement = "There are too many sets to try them all. Lyapunov weights cover them with one certificate."
            return Check(id, "undecided", True, statement, evidence)
        largest = _size(max(radii[column] for radii in self.radii.values()))
        statement = f"{quantity} < 1 for every set of violated outputs{', by one certificate' if certified else ''}."
        return Check(id, "proved", True, statement + (f" The largest is {largest}." if self.complete else ""), evidence)

    def _switching_check(self) -> Check:
        id, scope = (
            "switching_stable",
            f"whatever the sets and their order, with up to {text.count(self.cap, 'update')}",
        )
        if self.rate is not None and isinstance(self.rule, Weighted):
            statement = f"V = eᵀW⁻¹e falls from each full measurement to the next, {scope}."
            return Check(id, "proved", False, statement, {"W": self.rule.W.tolist(), "rate": self.rate})
        C = self.rule.model.floats.C
        updates = [np.eye(len(self.closed)) - self.rule.gain(each) @ C[list(each)] for each in self.sets]
        cycle = diverging_cycle(self.closed, updates, self.cap)
        bursts = [Burst(idle, tuple(self.sets[index] for index in indices)) for idle, indices in cycle or []]
        if bursts and (witness := decide_stability(partial(self._cycle_map, bursts), discrete=True).witness):
            return self._unless_it_diverges(self._refutation(bursts, abs(witness.value)))
        found = shrinking_ellipsoids(self.closed, updates, self.cap) if self.complete else None
        with ctx.workprec(_PRECISION):
            if found and certificates.ellipsoids_contract(
                self.verification.closed(), list(map(self._update, self.sets)), *found
            ):
                statement = f"A quadratic form falls from each full measurement to the next, {scope}."
                return Check(id, "proved", False, statement, {"W": found[0].tolist()})
        statement = "Neither a common Lyapunov function nor a diverging sequence was found."
        return self._unless_it_diverges(Check(id, "undecided", False, statement))

    def _unless_it_diverges(self, check: Check) -> Check:
        """Without a proof, the observer itself is tried. A start from which its error grows fails the design."""
        if self.bounds is None:
            return check
        now, every = balls.rounded(self.verification.gain), self.verification.form.every
        recurrence = ConstrainedRecurrence(
            self.rule.model.floats,
            now,
            0 * now,
            every,
            update_gains=self.rule.stored(),
            bounds=self.bounds,
            cap=self.cap,
        )
        if (found := find_divergence(recurrence, _radius(self.closed))) is None:
            remarks = [check.statement, "The running observer's error grew from none of the starts that were tried."]
            if check.status == "refuted":
                remarks.append("Its switching depends on its state, so it may never take this sequence.")
            return replace(check, statement=" ".join(remarks))
        start = ", ".join(f"{entry:.6g}" for entry in found.error)
        statement = (
            f"Without noise, the running observer's error grows from [{start}] to {found.growth:.3g} times that in "
            f"{text.count(found.samples, 'sample')}. Choose another H, or leave it to the default Lyapunov weights."
        )
        witness = {"initial_error": found.error.tolist(), "samples": found.samples, "growth": found.growth}
        refuted = check.status == "refuted" or self._ends_in_a_growing_cycle(found.updates)
        status = status_of(False if refuted else None)
        return Check(check.id, status, True, statement, check.evidence | {"divergence": witness})

    def _ends_in_a_growing_cycle(self, updates: list[list[Outputs]]) -> bool:
        """Whether some last part of a run, if it were repeated, is proved to make an error grow."""
        product, C = np.eye(len(self.closed)), self.rule.model.floats.C
        for length, sets in enumerate(updates[:0:-1][:_LONGEST_CYCLE], start=1):
            for outputs in reversed(sets):
                product = product - product @ self.rule.gain(outputs) @ C[list(outputs)]
            product = product @ self.closed
            if _radius(product) > 1 + 1e-6:
                cycle = [Burst(0, tuple(each)) for each in updates[-length:]]
                return decide_stability(partial(self._cycle_map, cycle, exact=False), discrete=True).holds is False
        return False

    def _cycle_map(self, cycle: list[Burst], exact: bool = True) -> Array:
        closed, factors = self.verification.closed(), []
        closed = closed if exact else linear.from_flint(linear.to_flint(closed, exact=False))
        for burst in cycle:
            factors += [linear.power(closed, burst.idle + 1), *map(self._update, burst.updates)]
        return functools.reduce(lambda before, after: linear.multiply(after, before), factors)

    def _refutation(self, cycle: list[Burst], growth: float) -> Check:
        words, samples, sample = [], [], "sample" if self.verification.form.every == 1 else "period"
        for burst in cycle:
            sets = list(map(self.names, burst.updates))
            samples += [{"idle": burst.idle, "updates": sets}]
            on = " and then on ".join(dict.fromkeys(map(text.named, sets)))
            words += [f"{text.count(burst.idle, sample)} with no update"] if burst.idle else []
            words += [f"a {sample} with " + (f"{text.count(len(sets), 'update')} on {on}" if sets else "no update")]
        statement = f"This cycle multiplies the error by {_size(growth)}: {'; then '.join(words)}."
        return Check("switching_stable", "refuted", False, statement, {"cycle": samples, "growth": growth})


def _radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else np.inf


def _size(value: complex) -> str:
    return text.pole(abs(value), discrete=True)
