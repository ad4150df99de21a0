"""A hidden change of the unknowns, in words."""

from dataclasses import dataclass
from typing import Any

import sympy as sp

from designkit.core.formatting import text
from designkit.model.nonlinear.symmetries import Direction


@dataclass(frozen=True)
class Symmetry:
    """A change that no output sees. `direction` gives the rate at which it moves each unknown, by name."""

    statement: str
    direction: dict[str, sp.Expr]

    def __str__(self) -> str:
        return self.statement

    def to_dict(self) -> dict[str, Any]:
        return {"statement": self.statement, "direction": {k: text.formula(v) for k, v in self.direction.items()}}


def pathless(unknown: sp.Symbol) -> Symmetry:
    return Symmetry(f"`{unknown.name}` has no path to an output.", {unknown.name: sp.S.One})


def in_words(direction: Direction) -> Symmetry:
    action = _shift(direction) or _scaling(direction) or _turn(direction) or _motion(direction)
    return Symmetry(f"{action} changes no output.", {each.name: size for each, size in direction.items()})


def _grouped(sizes: Direction, pattern: str) -> str:
    """The unknowns that have the same size are named together."""
    groups: dict[sp.Expr, list[str]] = {}
    for each, size in sizes.items():
        groups.setdefault(size, []).append(f"`{each.name}`")
    clauses = [pattern.format(text.listed(names), text.formula(size)) for size, names in groups.items()]
    return f"{', '.join(clauses[:-1])}, and {clauses[-1]}," if clauses[1:] else clauses[0]


def _shift(direction: Direction) -> str:
    if not all(size.is_number for size in direction.values()):
        return ""
    return f"Shifting {_grouped({each: size * sp.Symbol('ε') for each, size in direction.items()}, '{} by {}')}"


def _scaling(direction: Direction) -> str:
    powers = {each: size / each for each, size in direction.items()}
    if not all(power.is_number for power in powers.values()):
        return ""
    if len(set(powers.values())) == 1:
        return f"Scaling {text.listed(f'`{each.name}`' for each in powers)}{' together' if len(powers) > 1 else ''}"
    return f"Scaling {_grouped({each: sp.Symbol('λ') ** power for each, power in powers.items()}, '{} by {}')}"


def _turn(direction: Direction) -> str:
    if next((size for size in direction.values() if size.is_number), 0) < 0:
        direction = {each: -size for each, size in direction.items()}
    pairs = [(a, b) for a in direction for b in direction if direction[a] == -b and direction[b] == a]
    rest = {each: size for each, size in direction.items() if not any(each in pair for pair in pairs)}
    if not pairs or not all(size.is_number for size in rest.values()):
        return ""
    turned = text.listed(f"(`{a.name}`, `{b.name}`)" for a, b in pairs)
    shifted = _shift(rest).replace("Shifting", ", while shifting", 1).rstrip(",") + "," if rest else ""
    return f"Turning {turned} through an angle ε{shifted}"


def _motion(direction: Direction) -> str:
    return f"Moving {_grouped(direction, '{} at the rate `{}`')}"
