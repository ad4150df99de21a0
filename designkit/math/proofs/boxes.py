"""Claims over a whole box of parameters, by subdivision. A cell is a part of the unit cube, in exact rationals."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import sympy as sp
from flint import acb, arb, fmpq, fmpq_mpoly_ctx

from designkit.core.parameters import Parameters
from designkit.math.arithmetic import balls, taylor

Place = tuple[sp.Rational, ...]
_MOST_CORNERED = 6  # dimensions


class Cell(NamedTuple):
    centre: Place
    halves: Place

    def split(self, axis: int, at: sp.Rational) -> Iterator["Cell"]:
        for end in (self.centre[axis] - self.halves[axis], self.centre[axis] + self.halves[axis]):
            centre, halves = list(self.centre), list(self.halves)
            centre[axis], halves[axis] = (end + at) / 2, abs(end - at) / 2
            yield Cell(tuple(centre), tuple(halves))

    def contains(self, other: "Cell") -> bool:
        return all(abs(c - d) + k <= h for c, h, d, k in zip(*self, *other, strict=True))

    def corners(self, most_axes: int = _MOST_CORNERED) -> Iterator[Place]:
        """All corners along so many axes. Each further axis takes a product of their signs, so it has both ends too."""
        free = min(len(self.centre), most_axes)
        groups = [group for size in range(free, 1, -1) for group in itertools.combinations(range(free), size)]
        for chosen in itertools.product((-1, 1), repeat=free):
            further = itertools.cycle(math.prod(chosen[axis] for axis in group) for group in groups)
            signs = itertools.chain(chosen, further)
            yield tuple(c + sign * half for c, half, sign in zip(self.centre, self.halves, signs, strict=False))


@dataclass(frozen=True)
class Box:
    """The ranges of the named parameters. The others stay at their values."""

    parameters: Parameters
    names: tuple[str, ...]

    @property
    def whole(self) -> Cell:
        return Cell((sp.S.Half,) * len(self.names), (sp.S.Half,) * len(self.names))

    @property
    def ranges(self) -> dict[sp.Symbol, tuple[sp.Expr, sp.Expr]]:
        return {each.symbol: each.range for name in self.names if (each := self.parameters[name]).range}

    @property
    def fixed(self) -> dict[sp.Symbol, sp.Expr]:
        given, derived = self.parameters.given.items(), self.parameters.definitions
        return self.parameters.completed(
            {s: value for s, value in given if s.name not in self.names and s not in derived}
        )

    def point(self, place: Sequence[sp.Expr]) -> dict[sp.Symbol, sp.Expr]:
        ends = zip(self.ranges.items(), place, strict=True)
        moved = {symbol: low + at * (high - low) for (symbol, (low, high)), at in ends}
        return self.parameters.completed(self.parameters.stand_ins() | moved)

    def corners(self) -> list[dict[str, sp.Expr]]:
        """The values at its corners; with many parameters, at enough of them that each has both of its ends."""
        points = map(self.point, self.whole.corners(3))
        return [{symbol.name: point[symbol] for symbol in self.ranges} for point in points]

    def enclosure(self, cell: Cell) -> balls.Point:
        """A ball for each parameter that covers the cell."""
        low, high = (self.point([c + sign * h for c, h in zip(*cell, strict=True)]) for sign in (-1, 1))
        covering = {s: arb(balls.evaluate(low[s], {})).union(arb(balls.evaluate(high[s], {}))) for s in self.ranges}
        return low | covering | self.parameters.definitions

    def moving(self, cell: Cell) -> balls.MovingPoint:
        """A Taylor model for each parameter that runs over the cell."""
        point, basis = (
            balls.MovingPoint(self.point(cell.centre) | self.parameters.definitions),
            taylor.basis(len(self.names)),
        )
        for axis, (symbol, (low, high)) in enumerate(self.ranges.items()):
            half = balls.evaluate(cell.halves[axis] * (high - low), {})
            point[symbol] = taylor.Taylor.along(basis, axis, point.value(symbol), half)
        return point


class Signed:
    """The sign that an expression certainly has throughout a cell, or 0. A polynomial is expanded about the centre."""

    def __init__(self, expression: sp.Expr, box: Box) -> None:
        self.expression, self.box, self._polynomial = expression, box, None
        axes = [sp.Dummy() for _ in box.names]
        scaled = expression.xreplace(box.point(axes))
        whole = scaled.as_poly(*axes)
        if whole is not None and all(c.is_Rational for c in whole.coeffs()):
            ring = fmpq_mpoly_ctx.get(("u", len(axes)), "lex")
            self._polynomial = ring.from_dict({powers: fmpq(c.p, c.q) for powers, c in whole.terms()})

    def over(self, cell: Cell) -> int:
        if self._polynomial is None:
            return _sign(self.expression, self.box.enclosure(cell))
        axes = zip(self._polynomial.context().gens(), *cell, strict=True)
        local = self._polynomial.compose(*(fmpq(c.p, c.q) + fmpq(h.p, h.q) * axis for axis, c, h in axes))
        centre = local(*[fmpq(0)] * len(cell.centre))
        return (1 if centre > 0 else -1) if 2 * abs(centre) > sum(map(abs, local.coeffs())) else 0

    def at(self, place: Place) -> int:
        return self.over(Cell(place, (sp.S.Zero,) * len(place)))


def _sign(expression: sp.Expr, point: balls.Point) -> int:
    try:
        value = acb(balls.evaluate_complex(expression, point))
    except balls.NotReal:
        return 0
    return int(value.real > 0) - int(value.real < 0) if value.imag.is_zero() else 0


class Coverage(NamedTuple):
    """Without a witness, the claim is proved where `share` is 1."""

    share: sp.Rational
    cells: int
    witness: Any = None
    doubtful: Cell = Cell((), ())  # the last cell that was not proved
    left: Sequence[Cell] = ()  # all that are not proved

    @property
    def holds(self) -> bool | None:
        return False if self.witness is not None else True if self.share == 1 else None


def cover(
    whole: Cell,
    proves: Callable[[Cell], bool | None],
    refutes: Callable[[Cell], Any],
    weights: Sequence[float],
    budget: int,
    kinks: Mapping[int, Place] | None = None,
) -> Coverage:
    """Split every cell that is not proved along the axis that matters most, largest cells first.

    `proves` gives None where splitting would not help. A cell is split at one of the `kinks` as long as it has any.
    """
    waiting, share, cells = deque([whole]), sp.S.Zero, 0
    doubtful, given_up = whole, []
    while waiting and cells < budget:
        cell, cells = waiting.popleft(), cells + 1
        if proved := proves(cell):
            share += sp.prod(cell.halves) / sp.prod(whole.halves)
        elif (witness := refutes(cell)) is not None:
            return Coverage(share, cells, witness)
        elif proved is None or min(cell.halves) < sp.Rational(1, 2**100):
            doubtful = cell
            given_up.append(cell)
        else:
            doubtful = cell
            waiting.extend(cell.split(*_cut(cell, weights, kinks or {})))
    return Coverage(share, cells, None, doubtful, [*waiting, *given_up])


def _cut(cell: Cell, weights: Sequence[float], kinks: Mapping[int, Place]) -> tuple[int, sp.Rational]:
    inner = {k: [at for at in each if abs(at - cell.centre[k]) < cell.halves[k]] for k, each in kinks.items()}
    axes = [k for k, each in inner.items() if each] or range(len(weights))
    axis = max(axes, key=lambda k: weights[k] * float(cell.halves[k]))
    return axis, min(inner.get(axis) or [cell.centre[axis]], key=lambda at: abs(at - cell.centre[axis]))
