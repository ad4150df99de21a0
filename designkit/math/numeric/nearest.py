"""How far the parameters' values lie from a set of conditions."""

import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.parameters import Parameters
from designkit.math.numeric.vectorised import Vectorised


def nearest_alone(condition: sp.Expr, parameters: Parameters) -> dict[str, float]:
    """For each parameter that can meet the condition by moving alone, the nearest admissible value that does."""
    found = {}
    for name in parameters.used_in([condition]):
        parameter = parameters[name]
        others = {symbol: value for symbol, value in parameters.given.items() if symbol != parameter.symbol}
        polynomial = condition.xreplace(others).as_poly(parameter.symbol)
        if polynomial is None or polynomial.degree() < 1:
            continue
        coefficients = np.array([float(each) for each in polynomial.monic().all_coeffs()])
        roots = np.roots(coefficients) if np.isfinite(coefficients).all() else np.empty(0)
        real = [float(root.real) for root in roots if abs(root.imag) <= 1e-9 * abs(root)]
        admissible = [root for root in real if getattr(sp.Rational(root), f"is_{parameter.sign}")]
        if admissible:
            distances = np.abs(np.array(admissible) - float(parameters.given[parameter.symbol]))
            found[name] = admissible[int(np.argmin(distances))]
    return found


def nearest_together(
    conditions: Sequence[sp.Expr], parameters: Parameters, hints: Mapping[str, float]
) -> tuple[float, dict[str, float]] | None:
    """A point that meets all conditions with the least largest relative change that a local search finds.

    A parameter whose value is zero is measured absolutely. `hints` are moves of one parameter to start from.
    """
    names = parameters.used_in(conditions)
    symbols = [parameters[name].symbol for name in names]
    centre = np.array([float(parameters.given[symbol]) for symbol in symbols])
    scale = np.where(centre != 0, np.abs(centre), 1.0)
    evaluators = [Vectorised(np.array(sp.Add.make_args(each), dtype=object), symbols) for each in conditions]

    def terms(change: Array) -> list[Array]:
        return [evaluate(dict(zip(symbols, centre + scale * change, strict=True))) for evaluate in evaluators]

    sizes = np.array([np.abs(each).sum() or 1.0 for each in terms(np.zeros(len(names)))])
    starts = [np.zeros(len(names)), np.linspace(0.1, 0.2, len(names))]
    starts += [(np.array(names) == name) * (value - centre) / scale for name, value in hints.items()]
    signs = [parameters[name].sign for name in names]
    bounds = [_bounds(sign, -value / size) for sign, value, size in zip(signs, centre, scale, strict=True)]
    changes = [_search(lambda x: np.array([each.sum() for each in terms(x)]) / sizes, x, bounds) for x in starts]
    best = min((change for change in changes if change is not None), key=lambda x: np.abs(x).max(), default=None)
    if best is None:
        return None
    return float(np.abs(best).max()), dict(zip(names, map(float, centre + scale * best), strict=True))


def _bounds(sign: str, zero: float) -> tuple[float | None, float | None]:
    """Keep a signed parameter on its side of zero, and a strictly signed one clear of it."""
    edge = zero * (1 - 1e-3) if sign in ("positive", "negative") else zero
    return (
        edge if sign in ("positive", "nonnegative") else None,
        edge if sign in ("negative", "nonpositive") else None,
    )


def _search(
    misfit: Callable[[Array], Array], start: Array, bounds: list[tuple[float | None, float | None]]
) -> Array | None:
    from scipy.optimize import minimize

    # The last variable is the largest change; it bounds all the others.
    constraints = [
        {"type": "eq", "fun": lambda x: misfit(x[:-1])},
        {"type": "ineq", "fun": lambda x: np.concatenate([x[-1] - x[:-1], x[-1] + x[:-1]])},
    ]
    with warnings.catch_warnings(action="ignore"):
        if np.abs(misfit(start)).max() < 1e-15 and not start.any():
            return start
        first = np.append(start, np.abs(start).max())
        options = {"ftol": 1e-12, "maxiter": 60}
        found = minimize(lambda x: x[-1], first, bounds=[*bounds, (0, None)], constraints=constraints, options=options)
        return found.x[:-1] if np.abs(misfit(found.x[:-1])).max() < 1e-10 else None
