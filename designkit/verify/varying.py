"""Whether a design stays stable while parameters change in time, in any way within their ranges."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import sympy as sp
from flint import ctx

from designkit.core import exact
from designkit.core.aliases import Array
from designkit.core.findings import Check, Checks
from designkit.core.formatting import text
from designkit.design.observer import Observer
from designkit.math.arithmetic import balls, linear
from designkit.math.numeric import lmi
from designkit.math.numeric.switching_cycles import growing_cycle
from designkit.math.proofs.boxes import Box, Cell, Coverage, Place, cover
from designkit.math.proofs.stability import decide_stability
from designkit.verify.family import Family, Witness, until_refuted
from designkit.verify.ranges import box_of, spans, values_of, written
from designkit.verify.stable import as_written

_ID = "stable_while_varying"
_MOST_PARTS = 15  # of the constant parameters' ranges, each with a Lyapunov function of its own
_MOST_SOLVES = 5
_MOST_CORNERS = 16


def stable_while_varying(observer: Observer, families: Sequence[Family]) -> list[Check]:
    names = varying_in(box_of(observer.plant.parameters, as_written(observer.model)))
    if names and not families and observer.has_gain:
        return [
            Check(_ID, "undecided", True, "This needs the same values and ranges as the check for constant parameters.")
        ]
    if not (families := [each for each in families if varying_in(each.box)]):
        return []
    with ctx.workprec(balls.PRECISIONS[0]):
        coverages = until_refuted(_Search(each).coverage() for each in families)
    box = families[-1].box
    ranges = {s.name: [float(low), float(high)] for s, (low, high) in box.ranges.items() if s.name in varying_in(box)}
    if coverages[-1].holds is False:
        statement, evidence = coverages[-1].witness
        return [Check(_ID, "refuted", True, statement, {"ranges": ranges} | evidence)]
    if doubt := _doubt(observer, list(ranges)):
        return [Check(_ID, "undecided", True, doubt, {"ranges": ranges})]
    if not all(each.holds for each in coverages):
        statement = "Neither a common Lyapunov function nor a diverging sequence was found."
        return [Check(_ID, "undecided", True, statement, {"ranges": ranges})]
    when = "from one sample to the next" if observer.model.discrete else "in time"
    subjects = text.listed(each.subject for each in families)
    statement = f"With {spans(ranges)} changing in any way {when}, a common Lyapunov function falls for {subjects}."
    return [Check(_ID, "proved", True, statement, {"ranges": ranges})]


def implied_by_convergence(observer: Observer) -> list[Check]:
    """The Lyapunov function of `converges_in_region` already serves every value, however it changes."""
    if not (observer.convergence and (certificate := observer.convergence.certificate)):
        return []
    parameters, covered = observer.plant.parameters, certificate.enclosure.model.ranges
    ranges = {s.name: [float(low), float(high)] for s, (low, high) in covered.items() if parameters[s.name].varying}
    when = "from one sample to the next" if observer.model.discrete else "in time"
    within = " within the region" if certificate.enclosure.model.region else ""
    statement = (
        f"With {spans(ranges)} changing in any way {when}, the design's own Lyapunov function falls{within}, where the "
        "observer's model follows the parameters."
    )
    return [Check(_ID, "proved", True, statement, {"ranges": ranges})] if ranges else []


def varying_warnings(checks: Checks, sampled: bool) -> list[str]:
    if not (sampled and _ID in checks and checks[_ID].status == "proved"):
        return []
    return [
        "The proof for varying parameters takes them as constant within each sample. Sample well above their "
        "rate of change."
    ]


def varying_in(box: Box) -> list[str]:
    return [name for name in box.names if box.parameters[name].varying]


def _doubt(observer: Observer, names: Sequence[str]) -> str:
    plant = observer.plant
    sensing = [
        *plant.system.C.flat,
        *plant.fault_matrix.flat,
        *(() if plant.descriptor is None else plant.descriptor.flat),
    ]
    if observer.measure_every > 1:
        return "With two rates, the parameters may change between measurements, which the proof does not cover."
    if observer.nonlinear_part:
        return f"The proof does not cover {observer.nonlinear_part}."
    if not observer.is_plain and set(plant.parameters.used_in(sensing)) & set(names):
        return "This observer's own coordinates change with the parameters, which the proof does not cover."
    return ""


@dataclass(frozen=True)
class _Search:
    """Cells are split along the constant parameters only. Within each, one function must serve every value."""

    family: Family

    @property
    def _varies(self) -> list[bool]:
        return [name in varying_in(self.family.box) for name in self.family.box.names]

    def coverage(self) -> Coverage:
        weights = [0 if varies else size for varies, size in zip(self._varies, self.family.sensitivities, strict=True)]
        return cover(self.family.box.whole, self._proves, self._refutes, weights, _MOST_PARTS if any(weights) else 1)

    def _proves(self, cell: Cell) -> bool:
        """Where the function fails between the places that it was found for, that place joins them."""
        family, places = self.family, [cell.centre, *itertools.islice(cell.corners(), _MOST_CORNERS)]
        budget = family.most_cells // (1 if all(self._varies) else 4)
        for _ in range(_MOST_SOLVES):
            if (samples := family.samples(places)) is None or (W := lmi.own_weight(samples[0])) is None:
                return False
            if lmi.slack(W, samples) < 0.3 and (W := family.common_weight(samples, W)) is None:
                return False
            found = cover(
                cell,
                partial(family.contracts, W=W),
                partial(self._violation, W),
                family.sensitivities,
                budget,
                family.kinks,
            )
            if found.holds is not False:
                return bool(found.holds)
            places.append(found.witness)
        return False

    def _violation(self, W: Array, cell: Cell) -> Place | None:
        samples = self.family.samples([cell.centre])
        return cell.centre if samples is None or lmi.slack(W, samples) <= 0 else None

    def _refutes(self, cell: Cell) -> Witness | None:
        family = self.family
        if frozen := family.refutes(cell) or (cell == family.box.whole and family.coverage.witness):
            return frozen
        for base in dict.fromkeys(
            tuple(sp.S.Half if v else at for v, at in zip(self._varies, place, strict=True))
            for place in [cell.centre, *itertools.islice(cell.corners(), _MOST_CORNERS)]
        ):
            steps = [
                (sp.S.Zero, sp.S.One, sp.S.Half)[: 3 if sum(self._varies) < 3 else 2] if v else (at,)
                for v, at in zip(self._varies, base, strict=True)
            ]
            known = {
                place: M
                for place in itertools.islice(itertools.product(*steps), _MOST_CORNERS)
                if (M := family.at(place)) is not None
            }
            cycle = growing_cycle(list(known.values()), family.model.discrete)
            if cycle and (witness := self._witness([(list(known)[k], dwell) for k, dwell in cycle])):
                return witness
        return None

    def _witness(self, cycle: list[tuple[Place, float]]) -> Witness | None:
        family, discrete = self.family, self.family.model.discrete

        def period() -> Array:
            factors = []
            for place, dwell in cycle:
                matrix = linear.from_flint(linear.to_flint(family.matrix(family.box.point(place)), exact=False))
                time = balls.evaluate(exact.from_float(dwell), {})
                factors.append(
                    linear.power(matrix, int(dwell)) if discrete else linear.exponential(linear.scaled(matrix, time))
                )
            return linear.multiply(*reversed(factors))

        if (root := decide_stability(period, discrete=True).witness) is None:
            return None
        sequence = [(values_of(family.box, family.box.point(place)), dwell) for place, dwell in cycle]
        steps = [f"{written(at)} for {text.count(int(t), 'sample') if discrete else f'{t:g} s'}" for at, t in sequence]
        growth = f"makes {family.subject} grow {abs(root.value):.3g} times a round"
        statement = f"Holding {', then '.join(steps)}, over and over, {growth}."
        listed = [{"at": at, "samples" if discrete else "seconds": int(t) if discrete else t} for at, t in sequence]
        return statement, {"sequence": listed, "growth": abs(root.value), "matrix": family.name}
