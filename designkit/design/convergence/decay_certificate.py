"""What a matrix P proves about a gain. No solver runs here, and nothing is taken on trust."""

import decimal
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from flint import arb, arb_mat

from designkit.core.aliases import Array
from designkit.design.convergence.jacobian_enclosure import Enclosure
from designkit.math.arithmetic import balls
from designkit.math.arithmetic.intervals import above, below
from designkit.math.proofs.decay import decay_rate
from designkit.math.proofs.norms import Metric, norm

_DIGITS = 4


@dataclass(frozen=True, eq=False)
class Certificate:
    """|e(t)| ≤ overshoot exp(-rate t) |e(0)|. The current form's first correction may multiply √V by `entry`."""

    enclosure: Enclosure
    P: Array
    rate: float
    overshoot: float
    entry: float
    remainder: float  # the most that the vertices leave out, in V's norm
    level: float | None  # V(e(0)) up to which the estimate stays in the region; None for any

    @property
    def settling_time(self) -> float:
        """Until the bound has fallen by the sixteen digits of a double."""
        return (math.log(self.overshoot) + math.log(1e16)) / self.rate

    @cached_property
    def initial_errors(self) -> dict[str, float] | None:
        """For each state, the largest error in it alone that lies within the `level`."""
        if self.level is None:
            return None
        sizes = ((arb(self.level) / each).sqrt() for each in self.P.diagonal().tolist())
        return dict(zip(self.enclosure.model.form.plant.states, map(_floor, sizes), strict=True))


def proved_rate(enclosure: Enclosure, L: arb_mat, P: Array) -> arb:
    """It is negative where V may grow, and NaN where P is no Lyapunov matrix at all."""
    model, pieces = enclosure.model, enclosure.pieces
    try:
        metric = Metric(P.tolist())
    except ValueError:
        return arb("nan")
    period = None if model.period is None else arb(balls.evaluate(model.period * model.form.every, {}))
    return decay_rate(pieces, L, metric, period)


def certify(enclosure: Enclosure, L: arb_mat, P: Array) -> Certificate | None:
    """None unless P proves that the error decays."""
    if not (rate := proved_rate(enclosure, L, P)) > 0:
        return None
    model, pieces, metric = enclosure.model, enclosure.pieces, Metric(P.tolist())
    entry = _ceiling([arb(1), *(piece.correction(L, metric) for piece in pieces if model.current)])
    overshoot = _ceiling([norm(metric.W) * norm(metric.inverse) * entry])
    remainder = _ceiling([piece.rest(L, metric) for piece in pieces])
    if not math.isfinite(overshoot):
        return None
    return Certificate(enclosure, P, _floor(rate), overshoot, entry, remainder, _level(enclosure, metric, entry))


def _level(enclosure: Enclosure, metric: Metric, entry: float) -> float | None:
    """V ≤ c keeps |eᵢ| ≤ √(c (P⁻¹)ᵢᵢ), which must not exceed a quarter of that state's span."""
    model, reach = enclosure.model, metric.inverse * metric.inverse.transpose()
    levels = [
        _floor(
            arb(balls.evaluate((model.region[x][1] - model.region[x][0]) ** 2 / 16, {})) / reach[i, i] / entry / entry
        )
        for i, x in enumerate(model.states)
        if x in model.region
    ]
    return min(levels, default=None)


def _floor(ball: arb) -> float:
    return max(float(decimal.Context(_DIGITS, decimal.ROUND_FLOOR).create_decimal(below(ball))), 0.0)


def _ceiling(values: Sequence[arb]) -> float:
    return float(decimal.Context(_DIGITS, decimal.ROUND_CEILING).create_decimal(max(map(above, values))))
