"""The filter Riccati equations: solved by SLICOT, then refined by Newton steps on a residual without rounding.

continuous:  A P + P Aᵀ + Q - L R Lᵀ = 0,            L = (P Cᵀ + N) R⁻¹
discrete:    A P Aᵀ - P + Q - L S Lᵀ = 0,            L = (A P Cᵀ + N) S⁻¹,  S = C P Cᵀ + R
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from flint import arb_mat, ctx

from designkit.core.aliases import Array
from designkit.math.arithmetic import balls, linear
from designkit.math.numeric.doubling import solve_by_doubling

_MOST_STEPS = 60
_CONVERGED = 2.0**-70
_ROUNDING = 1e-13  # with a wide margin, the relative error of a saved entry


class Riccati(NamedTuple):
    A: Array
    C: Array
    Q: Array
    R: Array
    N: Array


class Solution(NamedTuple):
    """`residual` is that of P as rounded, relative to the sum of the terms' Frobenius norms."""

    P: Array
    gain: Array
    current_gain: Array  # P Cᵀ S⁻¹, in discrete time
    lookahead: Array  # N S⁻¹, the difference between `gain` and A times `current_gain`
    residual: float
    algorithm: str
    stable: bool  # as far as floating point can tell

    @property
    def account(self) -> str:
        return f"Solved by {self.algorithm}; the relative residual is {self.residual:.1e}."


class _Terms(NamedTuple):
    P: arb_mat
    residual: Array
    relative: float
    gains: tuple[arb_mat, arb_mat, arb_mat]


def solve_riccati(problem: Callable[[], Riccati], discrete: bool) -> Solution | None:
    """The best solution found, or None. Whether its gain is stabilising is for the prover to say."""
    with warnings.catch_warnings(action="ignore"):
        with ctx.workprec(balls.PRECISIONS[0]):
            numbers = problem()
            if discrete and len(numbers.A) > linear.LARGE and (doubled := solve_by_doubling(numbers)):
                return Solution(*doubled, "the doubling algorithm, refined by Newton's method", True)
            quick = next(_solutions(numbers, discrete), None)
        if quick and quick[1]:
            return quick[0]
        found = []
        with ctx.workprec(balls.PRECISIONS[1]):
            for solution, final in _solutions(problem(), discrete):
                found.append(solution)
                if final or (solution.stable and solution.residual < 1e-14):
                    break
    return min(found, key=lambda each: (not each.stable, each.residual), default=None)


def confirm_riccati(
    problem: Callable[[], Riccati], P: Array, gains: Sequence[Array | None], discrete: bool
) -> Solution:
    """The solution that a saved P gives, without solving. A saved gain is kept where rounding P can explain it.

    `gains` holds the predictor's gain, the current form's and the lookahead, as far as they were saved.
    """
    with ctx.workprec(balls.PRECISIONS[1]):
        exact = [linear.to_flint(matrix, exact=False) for matrix in problem()]
        centre = _terms(exact, _to_balls(P), discrete)
        enclosures = _gain_enclosures(exact, centre, _ROUNDING * np.abs(P), discrete)
    found = [
        saved if saved is not None and _agrees(saved, _to_floats(gain), slack) else _to_floats(gain)
        for saved, gain, slack in zip(gains, centre.gains, enclosures, strict=True)
    ]
    return Solution(P / 2 + P.T / 2, found[0], found[1], found[2], centre.relative, "the record", True)


def refine_gain(problem: Callable[[], Riccati], gain: Array, discrete: bool) -> Solution:
    """The solution that Newton's method reaches from a predictor's gain. It leaves the optimal gain as it is."""
    with warnings.catch_warnings(action="ignore"), ctx.workprec(balls.PRECISIONS[1]):
        numbers = problem()
        A, C, Q, R, N = floats = Riccati(*map(balls.to_floats, numbers))
        covariance = _lyapunov(A - gain @ C, Q - gain @ N.T - N @ gain.T + gain @ R @ gain.T, discrete)
        exact = [linear.to_flint(matrix, exact=False) for matrix in numbers]
        return _refine(exact, floats, covariance, discrete, "the record")[0]


def _gain_enclosures(problem: Sequence[arb_mat], terms: _Terms, change: Array, discrete: bool) -> list[Array]:
    """How far each gain moves, to first order, when each entry of P moves by this much."""
    A, C, _, R, _ = problem
    inverse = (C * terms.P * C.transpose() + R if discrete else R).inv()
    unit = linear.to_flint(linear.identity(A.nrows()), exact=False)
    leads = [A - terms.gains[0] * C, unit - terms.gains[1] * C, terms.gains[2] * C] if discrete else [unit] * 3
    return [np.abs(_to_floats(lead)) @ change @ np.abs(_to_floats(C.transpose() * inverse)) for lead in leads]


def _agrees(saved: Array, computed: Array, slack: Array) -> bool:
    return saved.shape == computed.shape and bool(np.all(np.abs(saved - computed) <= slack + _ROUNDING * np.abs(saved)))


def _solutions(numbers: Riccati, discrete: bool) -> Iterator[tuple[Solution, bool]]:
    """Each with whether it is final: stable, converged, and with a gain that the working precision has not blurred."""
    exact, floats = (
        [linear.to_flint(matrix, exact=False) for matrix in numbers],
        Riccati(*map(balls.to_floats, numbers)),
    )
    for name, start in _first_solutions(floats, discrete):
        with contextlib.suppress(ValueError, ZeroDivisionError, OverflowError):  # not finite, or S is singular
            yield _refine(exact, floats, start, discrete, name)


def _first_solutions(problem: Riccati, discrete: bool) -> Iterator[tuple[str, Array]]:
    from slycot import sb02od
    from slycot.exceptions import SlycotError

    A, C, Q, R, N = problem
    balanced = scipy.linalg.solve_discrete_are if discrete else scipy.linalg.solve_continuous_are
    solvers: list[tuple[str, Callable[[], Array]]] = [
        ("SLICOT's SB02OD", lambda: sb02od(len(A), len(C), A.T, C.T, Q, R, "D" if discrete else "C", L=N)[0]),
        ("SciPy's balanced QZ method", lambda: balanced(A.T, C.T, Q, R, s=N)),
        # Newton's method needs only a stabilising start, which a better-scaled problem can supply.
        ("SciPy's QZ method with added noise", lambda: balanced(A.T, C.T, Q + _added_noise(Q), R, s=N)),
    ]
    for name, solver in solvers:
        try:
            yield name, solver()
        except (SlycotError, ValueError):
            continue


def _added_noise(Q: Array) -> Array:
    return np.eye(len(Q)) * max(np.abs(Q).max(), 1.0)


def _refine(
    exact: Sequence[arb_mat], floats: Riccati, start: Array, discrete: bool, name: str
) -> tuple[Solution, bool]:
    best = terms = _terms(exact, _to_balls(start), discrete)
    steps = 0
    while steps < _MOST_STEPS and terms.relative > _CONVERGED:
        correction = _lyapunov(floats.A - _to_floats(terms.gains[0]) @ floats.C, terms.residual, discrete)
        if not np.isfinite(correction).all():
            break
        terms, steps = _terms(exact, (terms.P + _to_balls(correction)).mid(), discrete), steps + 1
        if terms.relative >= best.relative and best.relative < 1e-16:
            break
        best = min(best, terms, key=lambda each: each.relative)
    rounded = _to_floats(best.P)
    residual = _terms(exact, _to_balls(rounded), discrete).relative
    algorithm = f"{name}, refined by Newton's method" if steps else name
    gain, current_gain, lookahead = map(_to_floats, best.gains)
    poles = np.linalg.eigvals(floats.A - gain @ floats.C)
    stable = bool(np.all(np.abs(poles) < 1) if discrete else np.all(poles.real < 0))
    solution = Solution(rounded, gain, current_gain, lookahead, residual, algorithm, stable)
    sharp = all(entry.rel_accuracy_bits() > 64 for each in best.gains[:2] for entry in each.entries())
    return solution, stable and sharp and best.relative <= _CONVERGED


def _terms(problem: Sequence[arb_mat], P: arb_mat, discrete: bool) -> _Terms:
    A, C, Q, R, N = problem
    PCt, moved = P * C.transpose(), A * P
    S = C * PCt + R if discrete else R
    cross = (A * PCt if discrete else PCt) + N
    inverse = S.inv()
    gain = cross * inverse
    terms = [moved * A.transpose(), -P] if discrete else [moved, moved.transpose()]
    terms += [Q, -gain * cross.transpose()]
    residual, size = linear.centres(sum(terms[1:], terms[0])), sum(_norm(linear.centres(term)) for term in terms)
    return _Terms(P, residual, _norm(residual) / size if size > 0 else 0.0, (gain, PCt * inverse, N * inverse))


def _lyapunov(closed: Array, residual: Array, discrete: bool) -> Array:
    """The X with F X + X Fᵀ = -residual, or F X Fᵀ - X = -residual, solved in balanced coordinates."""
    closed, (scaling, _) = scipy.linalg.matrix_balance(closed, permute=False, separate=True)
    outer = np.outer(scaling, scaling)
    if discrete:
        return scipy.linalg.solve_discrete_lyapunov(closed, residual / outer) * outer
    return scipy.linalg.solve_continuous_lyapunov(closed, -residual / outer) * outer


def _norm(matrix: Array) -> float:
    """Frobenius's, by a routine that does not overflow on the squares."""
    return float(scipy.linalg.norm(matrix.ravel()))


def _to_balls(matrix: Array) -> arb_mat:
    if not np.isfinite(matrix).all():
        raise ValueError("not finite")
    return arb_mat((matrix / 2 + matrix.T / 2).tolist())


def _to_floats(matrix: arb_mat) -> Array:
    return balls.to_floats(linear.from_flint(matrix))
