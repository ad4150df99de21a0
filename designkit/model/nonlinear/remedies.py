"""The states to measure, or the parameters to know, that would give full rank."""

import sympy as sp

from designkit.core.formatting import text
from designkit.model.nonlinear.rank import Probe


def remedies(probe: Probe) -> list[list[sp.Symbol]]:
    """Every unknown that suffices alone. Failing that, one set, chosen by the most rank gained at each step."""
    order, echelon, chosen = len(probe.model.unknowns), probe.echelon, list[sp.Symbol]()
    candidates = probe.hidden
    while len(echelon) < order:
        gains = {each: larger for each in candidates if len(larger := probe.with_sensor(echelon, each)) > len(echelon)}
        if not gains:
            return []
        if not chosen and (alone := [[each] for each, larger in gains.items() if len(larger) == order]):
            return alone
        best = max(gains, key=lambda each: (len(gains[each]), each in probe.model.constants))
        echelon, chosen, candidates = gains[best], [*chosen, best], list(gains)
    return [chosen] if chosen else []


def advice(found: list[list[sp.Symbol]], states: tuple[sp.Symbol, ...]) -> str:
    """A sentence, with the space before it."""
    joint, unknowns = "or" if len(found) > 1 else "and", [each for remedy in found for each in remedy]
    groups = {
        "measuring": [f"`{each.name}`" for each in unknowns if each in states],
        "knowing": [f"`{each.name}`" for each in unknowns if each not in states],
    }
    clauses = [f"{verb} {text.listed(names, joint)}" for verb, names in groups.items() if names]
    if not clauses:
        return ""
    sentence = f", {joint} ".join(clauses) + ("," if len(clauses) > 1 else "")
    return f" {sentence[0].upper()}{sentence[1:]} would give full rank."
