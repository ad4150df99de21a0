"""The rank of the Jacobian of (y, y', y'', …) at a point. A pivot is a ball without zero, so it is never too high."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy as sp
from flint import arb, ctx

from designkit.core.errors import NotDerived
from designkit.core.piecewise import Angle
from designkit.math.arithmetic import balls
from designkit.math.symbolic.expressions import parts_of
from designkit.model.nonlinear.gradients import Draw, Gradients, Row
from designkit.model.nonlinear.model import RankModel

_MOST_ATTEMPTS = 45
_BRANCHED = (sp.log, sp.asin, sp.acos, sp.atan, Angle)


class Echelon:
    """Gaussian elimination in balls, a row at a time. Rows are counted only where they are surely independent."""

    def __init__(self, pivots: Iterable[tuple[int, Row]] = ()) -> None:
        self.pivots = list(pivots)  # each column, with the rest of its row divided by the pivot

    def __len__(self) -> int:
        return len(self.pivots)

    def add(self, row: Row) -> bool:
        """Whether the row raised the rank."""
        rest = dict(row)
        for column, pivot_row in self.pivots:
            if (factor := rest.pop(column, None)) is not None:
                for k, entry in pivot_row.items():
                    rest[k] = rest.get(k, 0) - factor * entry
        if not (sure := [k for k, entry in rest.items() if not entry.contains(0)]):
            return False
        column = max(sure, key=lambda k: abs(rest[k]).mid())
        pivot = rest.pop(column)
        self.pivots.append((column, {k: entry / pivot for k, entry in rest.items() if not entry.is_zero()}))
        return True

    def add_sensors(self, sensors: list[Iterator[Row]], most: int) -> int:
        """The highest derivative that helped. Once one of a sensor's adds nothing, nor do its later ones."""
        highest = 0
        for order in itertools.count():
            if not (sensors := [rows for rows in sensors if len(self) < most and self.add(next(rows))]):
                break
            highest = order
        return highest


@dataclass(frozen=True)
class Probe:
    """What one point showed."""

    gradients: Gradients
    draw: Draw
    scale: int  # of the values that were drawn
    bits: int
    echelon: Echelon
    derivatives: int

    @property
    def model(self) -> RankModel:
        return self.gradients.model

    @property
    def rank(self) -> int:
        return len(self.echelon)

    @property
    def deficiency(self) -> int:
        return len(self.model.unknowns) - self.rank

    @cached_property
    def hidden(self) -> list[sp.Symbol]:
        """The unknowns whose own gradient would raise the rank."""
        with ctx.workprec(self.bits):
            unknowns = enumerate(self.model.unknowns) if self.deficiency else ()
            return [each for k, each in unknowns if Echelon(self.echelon.pivots).add({k: arb(1)})]

    def with_sensor(self, echelon: Echelon, unknown: sp.Symbol) -> Echelon:
        """The rows there would be if this state were measured, or this parameter known."""
        model, larger = self.model, Echelon(echelon.pivots)
        with contextlib.suppress(balls.NotReal, NotDerived), ctx.workprec(self.bits):
            larger.add_sensors([self.gradients.rows(len(model.h) + model.unknowns.index(unknown))], len(model.unknowns))
        return larger


def probe(model: RankModel, budget: int) -> Probe:
    """The first point at which the model is defined. A low rank gets a second one, larger and with more digits."""
    for attempt in range(_MOST_ATTEMPTS):
        if first := _probe_at(model, budget, attempt, 10 ** (attempt // 3 % 5), 0.5 * (attempt >= 15), 1):
            second = _probe_at(model, budget, attempt + _MOST_ATTEMPTS, 300, 0, 3) if first.deficiency else None
            return second if second and second.rank > first.rank else first
    raise NotDerived("no point was found at which the equations are real and smooth (`plant.region` can point to one)")


def probes_with_other_signs(first: Probe, budget: int) -> Iterator[Probe]:
    """A root or a logarithm can split the states into parts that have ranks of their own."""
    for attempt, flip in enumerate((1, 0.5, 0.5), start=2 * _MOST_ATTEMPTS):
        found = _probe_at(first.model, budget, attempt, 3 * first.scale, flip, 1)
        if found and found.deficiency:
            found = _probe_at(first.model, budget, attempt, 3 * first.scale, flip, 8)
        yield from [found] if found else []


def is_branched(model: RankModel) -> bool:
    """Whether f or h is other than a quotient of functions that are analytic everywhere."""
    return bool(branched_parts(model))


def branched_parts(model: RankModel) -> list[sp.Expr]:
    """The roots, logarithms and inverse functions of what is not constant."""
    return [
        part
        for part in parts_of(model.expressions)
        if (part.func in _BRANCHED or (part.is_Pow and not part.exp.is_Integer)) and not part.args[0].is_number
    ]


def rank_with_gaps(first: Probe, every: Sequence[int], budget: int) -> int:
    """A rank that a discrete model certainly keeps if output j is measured only once in `every[j]` samples."""
    model = first.model
    gaps = [*every, *[1] * (len(model.h) - len(every))]
    echelon = Echelon()
    with contextlib.suppress(balls.NotReal, NotDerived), ctx.workprec(first.bits + 8 * max(gaps) * len(model.unknowns)):
        gradients = Gradients(model, first.draw, budget)
        echelon.add_sensors([gradients.rows(sensor, gap) for sensor, gap in enumerate(gaps)], len(model.unknowns))
    return len(echelon)


def _probe_at(model: RankModel, budget: int, attempt: int, scale: int, flip: float, sharpness: int) -> Probe | None:
    def draw(symbol: sp.Symbol, sample: int) -> sp.Expr:
        return model.drawn(symbol, attempt, scale, flip, sample)

    return probe_with(model, budget, draw, scale, sharpness)


def probe_with(model: RankModel, budget: int, draw: Draw, scale: int, sharpness: int) -> Probe | None:
    """What the point that `draw` gives shows, or None if the model is not smooth there."""
    bits, echelon = sharpness * (256 + 16 * len(model.unknowns)), Echelon()
    with contextlib.suppress(balls.NotReal), ctx.workprec(bits):
        gradients = Gradients(model, draw, budget)
        derivatives = echelon.add_sensors([gradients.rows(k) for k in range(len(model.h))], len(model.unknowns))
        return Probe(gradients, draw, scale, bits, echelon, derivatives)
    return None
