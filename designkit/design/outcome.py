"""What a design method produces, before anything is proved about it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy as sp

from designkit.core.aliases import Array
from designkit.core.findings import Check, Step
from designkit.design.convergence.finding import Convergence
from designkit.design.forms import Form
from designkit.design.pole_patterns import Roots
from designkit.design.poles import Group
from designkit.math.symbolic.radicals import Validity
from designkit.model.formulas.short_form import ShortForm


@dataclass(frozen=True)
class Target:
    """The wanted poles. `in_s` holds them in the s-plane too, where they were given there."""

    groups: list[Group]
    tolerance: sp.Expr
    in_s: list[Roots] | None = None
    out_of_reach: str = ""  # why some of them cannot be placed
    kept: str = ""  # where those lie that are the plant's own modes


class DeltaFormula(NamedTuple):
    """A gain whose formula does not cancel at fast sampling. In it, each entry symbol stands for that of Φ - I.

    Each of the `helpers` is "expm1", exp(x) - 1, or "versine", 1 - cos √x, of an expression in the parameters; or
    "diagonal", an entry of Φ itself, by its index.
    """

    matrix: Array
    helpers: dict[sp.Symbol, tuple[str, sp.Expr]]


class RootLocus(NamedTuple):
    """Points of the symmetric root locus, where it starts and ends, and the design's own poles on it."""

    branches: Array
    starts: Array
    ends: Array
    poles: Array


@dataclass(frozen=True)
class Outcome:
    """A gain as floats and as a formula, either of which may be absent. With neither, `obstacle` says why."""

    algorithm: str = ""
    value: Array | None = None
    formula: Array | None = None
    obstacle: str = ""
    missing: list[str] = field(default_factory=list)  # parameters whose values the numbers wait for
    substituted: list[str] = field(default_factory=list)  # parameters whose values are built into the formula
    as_written: bool = False  # the proofs judge the formula's exact value, not its rounding
    target: Target | None = None
    needs_full_rank: bool = False
    matrices: dict[str, Array] = field(default_factory=dict)
    figures: dict[str, float] = field(default_factory=dict)
    checks: list[Check] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    working: Callable[[], list[Step]] = list
    noise_reading: str = ""
    sensor_noise: Array | None = None  # the R that the gain was designed for, as expressions
    in_short: Callable[[], ShortForm] | None = None  # where the method knows a shorter way to write the formula
    in_delta_form: Callable[[], DeltaFormula | None] = lambda: None  # the formula, derived again
    convergence: Convergence | None = None  # where the gain comes with its Lyapunov function
    form: Form | None = None  # where solving adds a term to the recurrence
    validity: Validity | None = (
        None  # of a formula from the Riccati equation, which may be singular where the gain is not
    )
    holds_where: Callable[[], str] = str  # the same in words
    root_locus: Callable[[], RootLocus | None] = lambda: None
