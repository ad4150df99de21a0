"""What a check rests on, in words: the figures and the witness that it recorded."""

from collections.abc import Mapping, Sequence

import numpy as np

from designkit.core.findings import Check, Step, equation
from designkit.core.formatting import notation, text

_MOST_LISTED = 24
_STEP_TITLES = {
    "equilibrium": "The operating point",
    "observable": "The observability matrix",
    "detectable": "The observability matrix",
    "sampling_keeps_observability": "Sample times to avoid",
    "controllable": "Controllability, by duality",
    "stabilizable": "Controllability, by duality",
    "closed_loop_stable": "Separation",
    "update_stable": "Each set of outputs",
    "update_converges": "Each set of outputs",
    "switching_stable": "One certificate for every sequence",
}
_LABELS = {
    "order": "Rank needed",
    "margin": "Observability margin (measured)",
    "real_parts_below": "Proved bound on the real parts",
    "spectral_radius_below": "Proved bound on the magnitudes",
    "tolerance": "Relative tolerance",
    "error": "Largest relative error",
    "wanted": "Wanted poles",
    "achieved": "Achieved poles",
    "avoid_multiples_of": "Avoid multiples of",
    "share": "Share of the ranges proved",
    "cells": "Boxes in the proof",
    "point": "Point of the rank test",
    "derivatives": "Derivatives of the outputs",
    "rate": "Rate of decay, per second",
    "level": "Level of the Lyapunov function",
    "initial_error": "Initial errors covered",
    "bounds": "Bound on each estimate's rounding error",
    "relative": "The same, relative to its size",
    "signals": "For signals up to",
    "may_fail": "Sensors that may fail",
    "needed": "Sensors that are needed",
    "missing": "Values missing",
    "rates": "Rates at the point",
    "sets": "Each set",
    "everywhere": "From every state",
    "reach": "Reach of the proved set",
    "room": "Room to the nearer limit",
}
_OWN_LABELS = {"switching_stable": {"rate": "Factor γ by which the error shrinks"}}
_COMPLEX_LISTS = ("poles", "observer_poles", "wanted", "achieved")
_INTERVALS = ("ranges", "region")


def follows_from(id: str, step: Step) -> bool:
    """Whether the check's evidence belongs after this step. Otherwise it ends the section that names the check."""
    return _STEP_TITLES.get(id) == step.title


def facts(check: Check) -> list[tuple[str, str]]:
    """Everything that the check recorded and that is not empty, but for its matrices. A new key reads as its words."""
    recorded = {key: value for key, value in check.evidence.items() if not _is_matrix(key, value)}
    written = {key: _fact(key, value) for key, value in recorded.items()}
    labels = _LABELS | _OWN_LABELS.get(check.id, {})
    return [(labels.get(key, _words(key).capitalize()), fact) for key, fact in written.items() if fact]


def matrices(check: Check) -> list[str]:
    """The recorded matrices, in LaTeX."""
    recorded = check.evidence.items()
    return [equation(notation.name(key), np.array(value, float)) for key, value in recorded if _is_matrix(key, value)]


def _is_matrix(key: str, value: object) -> bool:
    if key in _COMPLEX_LISTS or not (isinstance(value, list) and value):
        return False
    rectangular = all(isinstance(row, list) and row and len(row) == len(value[0]) for row in value)
    return rectangular and all(isinstance(entry, int | float) for row in value for entry in row)


def _fact(key: str, value: object) -> str:
    if key in _COMPLEX_LISTS and isinstance(value, list):
        near_one = all(abs(complex(*pole)) <= 1 and pole[0] > 0 for pole in value)
        return _cut([text.pole(complex(*pole), near_one, pair=True) for pole in value if pole[1] >= 0], ", ")
    if key in _INTERVALS and isinstance(value, Mapping):
        return spans(value)
    if key == "lost_when" and isinstance(value, list):
        return _cut([text.listed(f"{condition} = 0" for condition in case) for case in value], "; or ")
    if key == "share" and isinstance(value, float):
        return text.percent(value)
    if key.endswith("_below") and isinstance(value, float):
        return repr(value)  # rounded, it might be no bound
    return value if isinstance(value, str) else _written(value)


def spans(intervals: Mapping[str, Sequence[float]]) -> str:
    return text.listed(f"`{name}` from {low:g} to {high:g}" for name, (low, high) in intervals.items())


def _written(value: object) -> str:
    if isinstance(value, Mapping):
        return _cut([f"`{name}` = {_written(entry)}" for name, entry in value.items()], ", ")
    if isinstance(value, list | tuple):
        if any(isinstance(entry, Mapping) for entry in value):
            return _cut([_record(entry) for entry in value], "; ")
        return _cut([f"({_written(entry)})" if isinstance(entry, list) else _written(entry) for entry in value], ", ")
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.{text.digits_near_one(value)}g}"
    return "" if value is None else f"`{value}`" if isinstance(value, str) else str(value)


def _record(record: Mapping[str, object]) -> str:
    """A mode, or the like. Its `location` says in words what its `value` holds."""
    fields = {key: _written(value) for key, value in record.items() if not (key == "value" and "location" in record)}
    return ", ".join(f"{_words(key)}: {field}" for key, field in fields.items() if field)


def _words(key: str) -> str:
    return key.replace("_", " ")


def _cut(items: list[str], joint: str) -> str:
    more = [f"and {len(items) - _MOST_LISTED} more"] if len(items) > _MOST_LISTED else []
    return joint.join([*items[:_MOST_LISTED], *more])
