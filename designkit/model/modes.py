"""The modes of a pair (A, C) that reach no output, found exactly, with the states that they involve."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.findings import Check, needs_values
from designkit.core.formatting import text
from designkit.math.arithmetic import balls, linear, polynomials
from designkit.math.arithmetic.field import exactly, to_expressions
from designkit.math.proofs.full_rank import is_clearly_observable
from designkit.math.proofs.roots import locate_roots
from designkit.math.symbolic.branches import Signs, on_branch, other_branches
from designkit.math.symbolic.chains import Pair, find_chains, find_chains_sharply, unobservable_part
from designkit.math.symbolic.inequalities import stability_conditions
from designkit.model.linearisation_working import point_values
from designkit.model.plant_data import PlantData


@dataclass(frozen=True)
class Mode:
    """A real mode, a complex pair, or the roots of one symbolic polynomial.

    Attributes
    ----------
    value : complex or None
        The eigenvalue (of a pair, the upper one); None where it depends on parameters without values.
    location : str
        The same in words, such as ``"s = -b/J"``.
    multiplicity : int
    states : tuple of str
        The states that move in this mode.
    stable, on_boundary : bool or None
        None where this is not decided.
    stable_when : tuple of SymPy expressions
        Where stability depends on parameters without values, the mode is stable exactly when these are all positive.
    """

    value: complex | None
    location: str
    multiplicity: int
    states: tuple[str, ...]
    stable: bool | None
    on_boundary: bool | None
    stable_when: tuple[sp.Expr, ...] = ()
    _shown: str = field(default="", repr=False, compare=False)  # the location, without its long numbers

    def __str__(self) -> str:
        times = f", {self.multiplicity} times" if self.multiplicity > 1 else ""
        location = self._shown or self.location
        return f"{location}{times} (state{'s' if len(self.states) > 1 else ''} {text.named(self.states)})"

    def to_dict(self) -> dict[str, Any]:
        return {
            "value": None if self.value is None else [self.value.real, self.value.imag],
            "location": self.location,
            "multiplicity": self.multiplicity,
            "states": list(self.states),
            "stable": self.stable,
            "stable_when": [text.formula(condition) for condition in self.stable_when],
        }


@dataclass(frozen=True)
class UnobservableSubspace:
    """The rank of a pair and its hidden modes. Where the rank is None, `obstacle` says what stood in the way.

    Where `piecewise`, the rank may be lower for whole intervals of the parameters that have no value.
    """

    order: int
    rank: int | None
    modes: tuple[Mode, ...]
    obstacle: str = ""
    piecewise: bool = False

    @property
    def dimension(self) -> int:
        """How many modes are known to be hidden."""
        return 0 if self.rank is None else self.order - self.rank

    @property
    def none(self) -> bool | None:
        return None if self.rank is None else not self.modes

    @property
    def all_stable(self) -> bool | None:
        verdicts = {mode.stable for mode in self.modes}
        return False if False in verdicts else None if None in verdicts or self.rank is None else True

    @property
    def lasting(self) -> list[Mode]:
        """The modes that certainly do not decay."""
        return [mode for mode in self.modes if mode.stable is False]


def describe(modes: Sequence[Mode], one: str, many: str) -> str:
    """A sentence with the modes as its subject, ending in `one` or in `many` as their number asks."""
    shown = [*map(str, modes[:6]), *([f"{len(modes) - 6} more"] if len(modes) > 6 else [])]
    return f"The mode at {shown[0]} {one}" if len(modes) == 1 else f"The modes at {text.listed(shown)} {many}"


def unobservable_subspace(
    A: Array, C: Array, plant: PlantData, states: Sequence[str] | None = None
) -> UnobservableSubspace:
    """A and C hold expressions in the plant's parameters. The answer is generic in those that have no value."""
    if len(A) > linear.LARGE and is_clearly_observable(A, C):
        return UnobservableSubspace(len(A), len(A), ())
    A, C = (balls.each(plant.parameters.substitute, matrix) for matrix in (A, C))
    point = balls.generic_point(plant.parameters, [*A.flat, *C.flat])
    try:
        chains = find_chains_sharply(lambda: (balls.evaluate_array(A, point), balls.evaluate_array(C, point)))
        if chains.rank == len(A):
            return UnobservableSubspace(
                len(A), chains.rank, (), piecewise=_is_piecewise(A, C, chains.rank, point, plant)
            )
        pair = exact_pair(A, C, plant)
        if linear.is_symbolic(pair[0]):
            chains = find_chains(*pair)
        modes = tuple(_modes(*unobservable_part(*pair, chains), plant, states or plant.states[: len(A)]))
        return UnobservableSubspace(
            len(A), chains.rank, modes, piecewise=_is_piecewise(A, C, chains.rank, point, plant)
        )
    except NotDerived as obstacle:
        return UnobservableSubspace(len(A), None, (), str(obstacle))


def _is_piecewise(A: Array, C: Array, rank: int, point: balls.Point, plant: PlantData) -> bool:
    """Whether some other branch of an absolute value or a root may have a lower rank."""
    branches = other_branches([*A.flat, *C.flat], plant.parameters)

    def rank_on(signs: Signs) -> int:
        pair = [balls.each(lambda entry: on_branch(entry, signs), matrix) for matrix in (A, C)]
        return find_chains_sharply(
            lambda: (balls.evaluate_array(pair[0], point), balls.evaluate_array(pair[1], point))
        ).rank

    try:
        return branches is None or any(rank_on(signs) < rank for signs in branches)
    except (balls.NotReal, NotDerived):
        return True


def unless_piecewise(check: Check, piecewise: bool, missing: Sequence[str]) -> Check:
    """A proof for all but special values does not hold where the model is piecewise, so the check waits for values."""
    if not (piecewise and check.status == "proved"):
        return check
    waiting = needs_values(check.id, missing)
    reason = " The model is piecewise, as with k + abs(k), so this may fail over a whole interval."
    return replace(waiting, statement=waiting.statement + reason, evidence=check.evidence | waiting.evidence)


def exact_pair(A: Array, C: Array, plant: PlantData) -> Pair:
    """The matrices as rationals if they are, and otherwise as ratios in one field."""
    convert = exactly([*A.flat, *C.flat], plant.parameters, plant.budget)
    return convert(A), convert(C)


def stability_clause(modes: Sequence[Mode]) -> str:
    """The inequalities on which the open modes' stability hangs, in words; empty where some are not known."""
    undecided = [mode for mode in modes if mode.stable is None]
    conditions = dict.fromkeys(condition for mode in undecided for condition in mode.stable_when)
    known = all(mode.stable_when for mode in undecided)
    return text.listed(f"{text.formula(text.rounded(condition))} > 0" for condition in conditions) if known else ""


def _modes(dynamics: Array, span: Array, plant: PlantData, states: Sequence[str]) -> Iterator[Mode]:
    factors = polynomials.irreducible_factors(linear.characteristic_polynomial(dynamics))
    for index, (factor, multiplicity) in enumerate(factors):
        # The other factors annihilate their own modes, so what they leave is this factor's share of the space.
        others = polynomials.product(f for other, (f, n) in enumerate(factors) if other != index for _ in range(n))
        shape = linear.multiply(span, linear.apply_polynomial(others, dynamics, linear.identity(len(dynamics))))
        involved = tuple(name for name, row in zip(states, shape, strict=True) if not all(map(linear.is_zero, row)))
        yield from _factor_modes(factor, multiplicity, involved, plant)


def _factor_modes(factor: Array, multiplicity: int, states: tuple[str, ...], plant: PlantData) -> Iterator[Mode]:
    coefficients, variable = to_expressions(factor), text.variable(plant.discrete)
    mirrored = polynomials.is_mirrored(factor, plant.discrete)
    if any(coefficient.free_symbols for coefficient in coefficients):
        conditions = stability_conditions(factor, plant.discrete, plant.parameters)
        stable = False if mirrored or conditions == [-1] else None if conditions else True
        open_conditions = tuple(conditions) if stable is None else ()
        location, shown = _symbolic_location(coefficients, variable), _shown_location(coefficients, variable, plant)
        yield Mode(None, location, multiplicity, states, stable, None, open_conditions, shown)
        return
    for root in locate_roots(lambda: balls.evaluate_array(coefficients, {}), plant.discrete, mirrored):
        if root.value.imag >= 0:
            location = text.location(root.value, plant.discrete)
            sides = (None, None) if root.side == "unknown" else (root.side == "stable", root.side == "boundary")
            yield Mode(root.value, location, multiplicity, states, *sides)


def _shown_location(coefficients: Array, variable: str, plant: PlantData) -> str:
    """A long number becomes the power of the operating point's value that it is, or else is rounded."""
    long = {number for each in coefficients for number in each.atoms(sp.Rational) if text.has_long_number(number)}
    if not long:
        return ""
    point, named = point_values(plant), {}
    for number, symbol, power in itertools.product(long, point, (2, -2, 1, -1)):
        if not text.has_long_number(rest := number / point[symbol] ** power):
            named[number] = rest * symbol**power
    written = balls.each(lambda each: text.rounded(each.xreplace(named)), coefficients)
    values = [f"{s.name} = {float(point[s]):.8g}" for s in point if any(each.has(s) for each in written)]
    return _symbolic_location(written, variable) + (f" with {text.listed(values)}" if values else "")


def _symbolic_location(coefficients: Array, variable: str) -> str:
    if len(coefficients) == 2:
        return f"{variable} = {text.formula(-coefficients[1])}"
    symbol = sp.Dummy(variable)
    return f"the roots of {text.formula(sp.Add(*(c * symbol**k for k, c in enumerate(coefficients[::-1]))))}"
