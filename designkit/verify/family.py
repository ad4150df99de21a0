"""A matrix that depends on the parameters, and the search for a proof that it is stable throughout their ranges."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.findings import Check
from designkit.core.formatting import text
from designkit.math.arithmetic import balls, linear, taylor
from designkit.math.numeric import lmi
from designkit.math.proofs.boxes import Box, Cell, Coverage, Place, Signed, cover
from designkit.math.proofs.contraction import contracts
from designkit.math.proofs.stability import decide_stability
from designkit.model.sampling import DesignModel
from designkit.verify.ranges import is_defined, range_check, values_of, written

_UNDEFINED = (balls.NotReal, ZeroDivisionError, np.linalg.LinAlgError)
_GOOD_SLACK = 0.1
_LARGEST_LMI = 32  # states
_MOST_CORNERED = 5  # axes

Witness = tuple[str, dict[str, Any]]
"""A sentence, and its evidence."""


@dataclass(frozen=True, eq=False)
class Family:
    """`matrix` takes a point in any arithmetic. `written` holds all that must be defined there.

    `conditions` may give expressions that are all positive exactly where the matrix is stable. `kinks` holds, by
    axis, the places at which the matrix is not smooth.
    """

    name: str
    subject: str
    model: DesignModel
    matrix: Callable[[balls.Point], Array]
    box: Box
    written: Sequence[sp.Expr]
    conditions: Callable[[], list[sp.Expr] | None] = lambda: None
    kinks: Mapping[int, Place] = field(default_factory=dict)
    weight: Array | None = None  # of a Lyapunov function that the design brings, and that spares the solver
    _weights: list[tuple[Cell, Array]] = field(default_factory=list, init=False)  # the Lyapunov functions so far
    _floats: dict[Place, Array | None] = field(default_factory=dict, init=False)
    _spent: Counter[str] = field(default_factory=Counter, init=False)

    def increment(self, point: balls.Point) -> Array | None:
        """The matrix as floats, in discrete time less the identity; None where it is undefined."""
        with contextlib.suppress(*_UNDEFINED):
            matrix = self.matrix(point)
            floats = balls.to_floats(matrix - linear.identity(len(matrix)) if self.model.discrete else matrix)
            return floats if np.isfinite(floats).all() else None
        return None

    def at(self, place: Place) -> Array | None:
        if place not in self._floats:
            self._floats[place] = self.increment(self.box.point(place))
        return self._floats[place]

    def margin(self, increment: Array | None) -> float:
        """The distance of the least stable pole from the boundary, in floating point; NaN where it is undefined."""
        if increment is None:
            return np.nan
        poles = np.linalg.eigvals(increment)
        return float(1 - np.abs(1 + poles).max() if self.model.discrete else -poles.real.max())

    @cached_property
    def coverage(self) -> Coverage:
        with ctx.workprec(balls.PRECISIONS[0]):
            return cover(self.box.whole, self._proves, self.refutes, self.sensitivities, self.most_cells, self.kinks)

    @cached_property
    def size(self) -> int:
        return len(self.matrix(self.model.point))

    @property
    def most_cells(self) -> int:
        """The budget, of which a cell of a large matrix takes more."""
        return max(1, int(self.model.plant.budget / (1 if self._signed else 2 + (self.size / 7) ** 2.5)))

    @cached_property
    def sensitivities(self) -> list[float]:
        """How much the matrix changes along each axis, as the centre's Lyapunov function sees it."""
        centre, sizes = self.box.whole.centre, []
        stable = self.samples([centre])
        W = lmi.own_weight(stable[0]) if stable else None
        for axis in range(len(centre)):
            low, high = (self.at((*centre[:axis], sp.Rational(end, 4), *centre[axis + 1 :])) for end in (1, 3))
            change = np.zeros((self.size,) * 2) if low is None or high is None else high - low
            sizes.append(float(np.linalg.norm(change if W is None else W @ change @ np.linalg.pinv(W, rtol=0))))
        return [size + max(sizes) / 50 + 1e-300 for size in sizes]

    @cached_property
    def _signed(self) -> list[Signed] | None:
        conditions = self.conditions()
        return None if conditions is None else [Signed(each, self.box) for each in conditions]

    def _proves(self, cell: Cell) -> bool | None:
        if self._signed is not None:
            point = self.box.enclosure(cell)
            with contextlib.suppress(*_UNDEFINED):
                self.matrix(point)  # which shows that no divisor vanishes
                if is_defined(self.written, point) and all(each.over(cell) > 0 for each in self._signed):
                    return True
            if sp.prod(2 * half for half in cell.halves) < sp.Rational(1, 16):
                return False
        W = self._weight_for(cell)
        if W is None or self.contracts(cell, W):
            return W is not None
        # Where the rounding of the coefficients defeats the proof at the centre alone, no smaller cell can do better.
        self._spent["failures"] += 1
        if self._spent["failures"] > 16 and (samples := self.samples([cell.centre])):
            own, centre = lmi.own_weight(samples[0]), Cell(cell.centre, (sp.S.Zero,) * len(cell.centre))
            if own is None or not (self.contracts(centre, own) or self.contracts(centre, W)):
                return None
            self._spent["failures"] = 0
        return False

    def contracts(self, cell: Cell, W: Array) -> bool:
        """Whether |W x| is proved to fall throughout the cell."""
        with contextlib.suppress(*_UNDEFINED):
            if is_defined(self.written, self.box.enclosure(cell)):
                matrix = taylor.packed(self.matrix(self.box.moving(cell)), taylor.basis(len(cell.centre)))
                return contracts(matrix, W, self.model.discrete)
        return False

    def samples(self, places: Sequence[Place]) -> list[Array] | None:
        """The matrices there as the LMI takes them, if all are stable."""
        found = [each for each in map(self.at, places) if each is not None and self.margin(each) > 0]
        if len(found) < len(places):
            return None
        return list(map(lmi.as_continuous, found)) if self.model.discrete else found

    def _weight_for(self, cell: Cell) -> Array | None:
        """That of a larger cell or of the centre, if it leaves some slack at the corners; otherwise an LMI's."""
        samples = self.samples([cell.centre, *cell.corners(_MOST_CORNERED)])
        if samples is None or (own := lmi.own_weight(samples[0])) is None:
            return None
        if self.weight is not None and lmi.slack(self.weight, samples) > 0:
            return self.weight
        inherited = [W for larger, W in self._weights if larger.contains(cell)][-1:]
        best = max([*inherited, own], key=lambda W: lmi.slack(W, samples))
        if lmi.slack(best, samples) < _GOOD_SLACK and (found := self.common_weight(samples, own)) is not None:
            self._weights.append((cell, found))
            best = max([best, found], key=lambda W: lmi.slack(W, samples))
        return best if lmi.slack(best, samples) > 0 else None

    def common_weight(self, samples: list[Array], start: Array) -> Array | None:
        """The solver's share of the budget goes by the size of its problems."""
        if self.size > _LARGEST_LMI or self._spent["lmi"] > self.model.plant.budget:
            return None
        self._spent["lmi"] += 1 + len(samples) * self.size**4 // 5000
        return lmi.common_weight(samples, start)

    def refutes(self, cell: Cell) -> Witness | None:
        for place in [*(cell.corners() if cell == self.box.whole else []), cell.centre]:
            if self.margin(self.at(place)) < 1e-9 and (found := self._witness(self.box.point(place))):
                return found
        return None

    def _witness(self, point: balls.Point) -> Witness | None:
        root = decide_stability(lambda: self.matrix(point), self.model.discrete).witness
        if root is None:
            return None
        values, pole = values_of(self.box, point), text.location(root.value, self.model.discrete)
        return f"At {written(values)}, {self.subject} has a pole at {pole}.", {"at": values, "matrix": self.name}


def families_check(id: str, claim: str, found: Sequence[Family], coverages: Sequence[Coverage]) -> Check:
    """The check of the worst family. Unless it is refuted, the evidence has the share of each that was proved."""
    family, worst = min(
        zip(found, coverages, strict=False), key=lambda each: (each[1].holds is not False, each[1].share)
    )
    check = range_check(id, True, claim, found[-1].box if worst.holds else family.box, worst, family.written)
    if worst.holds is not None:
        return check
    pairs = list(zip(found, coverages, strict=True))
    whole = "".join(f" Over the whole ranges, {each.subject} is stable." for each, coverage in pairs if coverage.holds)
    shares = {each.name: float(coverage.share) for each, coverage in pairs}
    return replace(check, statement=check.statement + whole, evidence=check.evidence | {"shares": shares})


def until_refuted(coverages: Iterable[Coverage]) -> list[Coverage]:
    found: list[Coverage] = []
    for coverage in coverages:
        found.append(coverage)
        if coverage.holds is False:
            break
    return found
