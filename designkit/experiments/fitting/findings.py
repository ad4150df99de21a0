"""What a fit finds."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from designkit.experiments.fitting.validation import Validation


class FittedValue(NamedTuple):
    """One value that a fit has found.

    Attributes
    ----------
    value : float
    std : float or None
        Its standard error, which allows for errors that are not white. It is None where the value is at a bound, or
        is not determined.
    guess : float
        The first guess.
    """

    value: float
    std: float | None
    guess: float


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """The public `Fit` describes these."""

    criterion: str
    parameters: dict[str, FittedValue]
    noise: dict[str, dict[str, FittedValue]]
    initial: list[dict[str, FittedValue]]
    correlations: dict[str, dict[str, float]]
    ranges: dict[str, tuple[float, float]]
    log_likelihood: float
    converged: bool
    fitted: list[Validation]
    validation: list[Validation]
    warnings: list[str]
    notes: list[str]
    units: dict[str, str] = field(default_factory=dict)
    title: str = ""


def propagated(
    expression: sp.Expr, parameters: dict[str, FittedValue], correlations: dict[str, dict[str, float]]
) -> FittedValue:
    """The value of an expression in the fitted parameters, with its standard error to first order."""
    used = {symbol: parameters[symbol.name] for symbol in expression.free_symbols}
    values = {symbol: sp.Float(found.value) for symbol, found in used.items()}
    guesses = {symbol: sp.Float(found.guess) for symbol, found in used.items()}
    std = None
    if all(found.std for found in used.values()):
        parts = {s.name: float(expression.diff(s).xreplace(values)) * (found.std or 0) for s, found in used.items()}
        std = max(sum(parts[a] * correlations[a][b] * parts[b] for a in parts for b in parts), 0.0) ** 0.5
    return FittedValue(float(expression.xreplace(values)), std, float(expression.xreplace(guesses)))


def plain(value: Any) -> Any:
    """As JSON holds it: a number that is not finite becomes null."""
    if isinstance(value, FittedValue | Validation):
        return plain(value._asdict() if isinstance(value, FittedValue) else value.to_dict())
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return None if isinstance(value, float) and not np.isfinite(value) else value
