"""Points of the region at which a claim fails. Floating point looks for them, and balls confirm them."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.linalg
import sympy as sp
from flint import arb, arb_mat

from designkit.core import exact
from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.formatting import text
from designkit.core.piecewise import Angle, Choice, Floor, Sign
from designkit.design.convergence.error_model import ErrorModel
from designkit.design.convergence.jumps import JUMPING
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.intervals import bounds
from designkit.math.numeric.vectorised import Vectorised
from designkit.math.proofs.norms import unit
from designkit.math.proofs.stability import decide_stability

_POINTS, _CONFIRMED, _GRID = 400, 3, 1000
Point = dict[sp.Symbol, sp.Expr]


def _points(model: ErrorModel) -> list[Point]:
    """Corners, the middle, and others on a fine grid. A signal without bounds goes up to 100 from its nominal value."""
    symbols, generator = list(model.nominal), np.random.default_rng(0)
    corners = itertools.islice(itertools.product((0, _GRID), repeat=len(symbols)), 64)
    places = [
        [_GRID // 2] * len(symbols),
        *corners,
        *generator.integers(0, _GRID + 1, (_POINTS, len(symbols))).tolist(),
    ]
    limits = model.region | model.ranges

    def value(symbol: sp.Symbol, at: int) -> sp.Expr:
        share = sp.Rational(at, _GRID)
        if symbol in limits:
            return limits[symbol][0] + share * (limits[symbol][1] - limits[symbol][0])
        return model.nominal[symbol] + 100 * (2 * share - 1) ** 3

    return [dict(zip(symbols, map(value, symbols, place), strict=True)) for place in places]


def _on_points(matrix: Array, points: Sequence[Point]) -> Array:
    return Vectorised(matrix, list(points[0]))({s: np.array([float(each[s]) for each in points]) for s in points[0]})


def named_values(point: Point, expressions: Sequence[sp.Expr]) -> dict[str, float]:
    return {s.name: float(value) for s, value in point.items() if any(each.has(s) for each in expressions)}


def in_words(values: dict[str, float]) -> str:
    return text.listed(f"`{name}` = {value:.6g}" for name, value in values.items())


def unstable_point(model: ErrorModel, L: arb_mat) -> tuple[Point, complex] | None:
    """Where the Jacobian of the error's own map has a pole that does not decay, no quadratic function falls."""
    points, gain = _points(model), linear.centres(L)
    F, H = _on_points(model.F, points), _on_points(model.H, points)
    with np.errstate(all="ignore"):
        F = scipy.linalg.expm(np.nan_to_num(F) * model.seconds / model.form.every) if model.form.model.sampled else F
        F = np.linalg.matrix_power(F, model.form.every)
        poles = np.linalg.eigvals(np.nan_to_num(F - gain @ (H @ F if model.current else H), posinf=0, neginf=0))
    growth = (np.abs(poles) - 1 if model.seconds else poles.real).max(axis=1)
    for k in np.argsort(-growth, kind="stable")[:_CONFIRMED].tolist():
        with contextlib.suppress(balls.NotReal, ZeroDivisionError):
            stability = growth[k] > -1e-9 and decide_stability(_Jacobian(model, L, points[k]), bool(model.seconds))
            if stability and stability.witness:
                return points[k], stability.witness.value
    return None


class _Jacobian:
    """Of the error's map at a point, in balls."""

    def __init__(self, model: ErrorModel, L: arb_mat, point: Point) -> None:
        self.model, self.L, self.point = model, L, point
        calls = [part for slope in (*model.F.flat, *model.H.flat) for part in slope.atoms(Sign)]
        calls += [part for function in (*model.f, *model.h) for part in function.atoms(Choice, Floor)]
        self._corners = [corner for call in calls for corner in call.corners()]

    def __call__(self) -> Array:
        model = self.model
        start = arb_mat([[balls.evaluate(self.point[x], {})] for x in model.states])
        if not model.seconds:
            return linear.from_flint(self._at(model.F, start) - self.L * self._at(model.H, start))
        x, F = start, unit(len(model.states))
        for _ in range(model.form.every * max(model.steps, 1)):
            x, step = self._runge_kutta(x) if model.steps else (self._f(x), self._at(model.F, x))
            F = step * F
        return linear.from_flint(F - self.L * (self._at(model.H, x) * F if model.current else self._at(model.H, start)))

    def _at(self, matrix: Array, x: arb_mat) -> arb_mat:
        point: dict[sp.Symbol, Any] = self.point | dict(zip(self.model.states, x.entries(), strict=True))
        if any(arb(balls.evaluate(corner, point)).contains(0) for corner in self._corners):
            raise balls.NotReal("there is no slope at a corner")
        return arb_mat(*matrix.shape, [balls.evaluate(each, point) for each in matrix.flat])

    def _f(self, x: arb_mat) -> arb_mat:
        return self._at(np.array(self.model.f, dtype=object)[:, None], x)

    def _runge_kutta(self, x: arb_mat) -> tuple[arb_mat, arb_mat]:
        h, one = arb(balls.evaluate(self.model.period, {})) / self.model.steps, unit(x.nrows())
        end, slope, rate, change = x, one, x * 0, one * 0
        for reach, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
            stage = x + rate * (h * reach)
            rate, change = self._f(stage), self._at(self.model.F, stage) * (one + change * (h * reach))
            end, slope = end + rate * (h * weight / 6), slope + change * (h * weight / 6)
        return end, slope


def require_defined(model: ErrorModel) -> None:
    """Raises InputError where the region certainly holds a point at which f or h has no value."""
    fixed = {symbol: model.nominal[symbol] for symbol in model.ranges}
    functions = [each.xreplace(fixed) for each in (*model.f, *model.h, *model.cancelled)]
    parts = {part for each in functions for part in exact.partial_parts(each) | _angles(each)}
    for part in sorted(parts, key=sp.default_sort_key):
        if bounds(part, model.box, 0) is None and (where := next(_undefined(part, model), "")):
            raise InputError(
                f"holds a point where the model is undefined: {text.formula(part)} has no value {where}. Narrow the "
                "region; a signal that it leaves out is unbounded.",
                "plant.region",
            )


def _angles(function: sp.Expr) -> set[sp.Expr]:
    """The calls of atan2 that stand in no choice."""
    guarded = {angle for choice in function.atoms(Choice) for angle in choice.atoms(Angle)}
    return set(function.atoms(Angle)) - guarded


def _undefined(part: sp.Expr, model: ErrorModel) -> Iterator[str]:
    """In words: points where the part has no value, or two between which its divisor changes sign."""
    points, box = _points(model), model.box
    zeros = {s: sp.S.Zero if s not in model.region or 0 in box[s] else value for s, value in points[0].items()}
    suspects = np.flatnonzero(~np.isfinite(_on_points(np.array([part]), points)))[:_CONFIRMED]
    for point in [zeros, *(points[k] for k in suspects), *points[:9]]:
        with contextlib.suppress(balls.NotReal):
            if _has_no_value(part, point):
                yield f"at {in_words(named_values(point, [part]))}"
    divides = part.func is sp.tan or (part.is_Pow and part.exp.is_negative)
    if divides and not part.has(*JUMPING):
        divisor = part.base if part.is_Pow else sp.cos(part.args[0])
        values = np.nan_to_num(_on_points(np.array([divisor]), points)[:, 0])
        ends = points[int(values.argmin())], points[int(values.argmax())]
        with contextlib.suppress(balls.NotReal):
            if balls.evaluate(divisor, ends[0]) < 0 < balls.evaluate(divisor, ends[1]):
                yield "somewhere between {} and {}".format(*(in_words(named_values(each, [part])) for each in ends))


def _has_no_value(part: sp.Expr, point: Point) -> bool:
    if isinstance(part, Choice):
        switch = balls.evaluate(part.args[0], point)
        taken = part.args[1] if switch > 0 else part.args[2] if switch <= 0 else sp.S.One
        return taken != 1 and _has_no_value(taken, point)
    first, *others = (balls.evaluate(each, point) for each in part.args)
    if part.is_Pow:
        return bool((first == 0 and others[0] < 0) or (first < 0 and part.exp.is_integer is False))
    if isinstance(part, Angle):
        return bool(first == 0 and others[0] == 0)
    if part.func is sp.tan:
        return bool(sp.cos(part.args[0].xreplace(point)) == 0)
    return bool(first <= 0 if part.func is sp.log else abs(first) > 1)
