"""Points all over the region, for a model whose rank may differ from one part of it to another.

An analytic model has one rank almost everywhere. A root, a logarithm or an inverse function that meets its branch
point can split the region, as acos(cos x) does at every multiple of π.
"""

import random
from collections.abc import Iterator

import sympy as sp

from designkit.core.formatting import text
from designkit.core.piecewise import Angle
from designkit.math.arithmetic.intervals import EVERYTHING, bounds
from designkit.model.nonlinear.model import RankModel
from designkit.model.nonlinear.rank import Probe, branched_parts, probe_with

_POINTS = 12
_SPLITS = 16
_EDGE = sp.Rational(1, 997)  # the share of a range between its end and the outermost point


def probes_across_the_region(first: Probe, budget: int) -> Iterator[tuple[Probe, str]]:
    """The points at which the rank is not full, each with its place in words."""
    model = first.model
    doubtful = [part for part in branched_parts(model) if not _stays_smooth(part, model)]
    signals = [symbol for symbol in (*model.unknowns, *model.inputs) if symbol not in model.sphere]
    ranged = [symbol for symbol in signals if model.box.get(symbol, EVERYTHING).bounded]
    named = [symbol for symbol in ranged if any(part.has(symbol) for part in doubtful)]
    for point in _points(model, ranged) if named else ():

        def draw(symbol: sp.Symbol, sample: int, point: dict[sp.Symbol, sp.Expr] = point) -> sp.Expr:
            return point[symbol] if symbol in point and not sample else first.draw(symbol, sample)

        found = probe_with(model, budget, draw, first.scale, sharpness=1)
        if found and found.deficiency:
            found = probe_with(model, budget, draw, first.scale, sharpness=8)
        if found and found.deficiency:
            yield found, text.listed(f"`{symbol.name}` is near {float(point[symbol]):.4g}" for symbol in named)
            return


def _points(model: RankModel, symbols: list[sp.Symbol]) -> list[dict[sp.Symbol, sp.Expr]]:
    """A Latin hypercube: each symbol takes evenly spaced values from end to end, in an order of its own."""
    points: list[dict[sp.Symbol, sp.Expr]] = [{} for _ in range(_POINTS)]
    for symbol in symbols:
        ends = model.declared[symbol.name].range
        assert ends is not None
        generator = random.Random(symbol.name)
        for point, place in zip(points, generator.sample(range(_POINTS), _POINTS), strict=True):
            jitter = sp.Rational(generator.randrange(10**9), 10**13)
            share = _EDGE + (1 - 2 * _EDGE) * sp.Rational(place, _POINTS - 1) + jitter
            point[symbol] = ends[0] + share * (ends[1] - ends[0])
    return points


def _stays_smooth(part: sp.Expr, model: RankModel) -> bool:
    """Whether the call is proved to keep clear of its branch points and its cut throughout the region."""
    first, *others = (bounds(argument, model.box, _SPLITS) for argument in part.args)
    if first is None:
        return False
    if isinstance(part, Angle):
        return others[0] is not None and (0 not in first or others[0].low > 0)
    if part.func in (sp.asin, sp.acos):
        return abs(first).high < 1
    return part.func is sp.atan or first.low > 0
