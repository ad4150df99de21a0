"""The plant as a design sees it: continuous, discrete, or sampled through a zero-order hold."""

import contextlib
import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy.linalg
import sympy as sp
from flint import acb, ctx

from designkit.core.aliases import Array
from designkit.core.errors import InputError, NotDerived
from designkit.core.findings import Step, equation, step
from designkit.core.formatting import text
from designkit.core.formatting.notation import latex
from designkit.core.parameters import Parameters
from designkit.io.parsing.reader import Reader
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.enclosures import Enclosure
from designkit.math.numeric.cancellation import ROUNDOFF, Bounded, bounded
from designkit.math.numeric.vectorised import Values
from designkit.math.symbolic.exponential import ClosedForm, closed_exponential
from designkit.model.linear_system import LinearSystem
from designkit.model.plant_data import PlantData

_SQUARING_LOSS = 100  # with a margin: how much SciPy's exponential magnifies the rounding of its argument
_LARGEST_IN_CLOSED_FORM = 6  # states
_LONGEST_CLOSED_FORM = 300  # parts of one entry


def read_sample_time(value: object, plant: PlantData, reader: Reader) -> sp.Expr | None:
    if value is None:
        return None
    period = reader.positive(value, "sample_time")
    if plant.dt is None:
        return period
    if reader.at_values(period) != reader.at_values(plant.dt):
        raise InputError("the plant is already discrete, with another period `dt`. Remove this key.", "sample_time")
    return None


@dataclass(frozen=True, eq=False)
class DesignModel:
    """With a sample time T, exp([A B G; 0 0 0] T) = [Φ Γ G_d; 0 I] takes the place of [A B G]."""

    plant: PlantData
    sample_time: sp.Expr | None
    _numbers: dict[int, LinearSystem] = field(default_factory=dict, repr=False, init=False)
    _closed: dict[bool, dict[tuple[int, int], ClosedForm]] = field(default_factory=dict, repr=False, init=False)

    def __post_init__(self) -> None:
        if self.sampled and self.plant.has_linear_model and not self.missing(*self.plant.system.A.flat):
            with ctx.workprec(balls.PRECISIONS[0]):
                if not np.isfinite(balls.to_floats(self.numbers().A)).all():
                    raise InputError("the plant grows beyond floating point within one sample.", "sample_time")

    @property
    def sampled(self) -> bool:
        return self.sample_time is not None

    @property
    def period(self) -> sp.Expr | None:
        return self.sample_time if self.sampled else self.plant.dt

    @property
    def discrete(self) -> bool:
        return self.period is not None

    @property
    def seconds(self) -> float | None:
        """The period as a number, where it has one."""
        period = None if self.period is None else self.plant.parameters.substitute(self.period)
        return float(period) if period is not None and period.is_number else None

    @property
    def variable(self) -> str:
        """The polynomial variable, in LaTeX."""
        return latex(self.plant.parameters.fresh(text.variable(self.discrete)))

    @property
    def letters(self) -> tuple[str, str]:
        """What the working calls the state and input matrices."""
        return (r"\Phi", r"\Gamma") if self.sampled else ("A", "B")

    def missing(self, *expressions: sp.Expr) -> list[str]:
        """The parameters without a value in these expressions or in the sample time."""
        return self.plant.parameters.missing([*expressions, self.sample_time or sp.S.One])

    @cached_property
    def point(self) -> dict[sp.Symbol, sp.Expr]:
        return balls.generic_point(self.plant.parameters, [*self.plant.system.entries(), self.period or sp.S.One])

    def numbers(self) -> LinearSystem:
        """The matrices at the working precision, with stand-ins for any parameters that have no value."""
        if ctx.prec not in self._numbers:
            self._numbers[ctx.prec] = self.numbers_at(self.point)
        return self._numbers[ctx.prec]

    def numbers_at(self, point: balls.Point) -> LinearSystem:
        """The same for other values, or for balls of them."""
        system = self.plant.system.map(lambda matrix: balls.evaluate_array(matrix, point))
        if not self.sampled:
            return system
        held = hold(_top_rows(system), balls.evaluate(self.sample_time, point))
        for index, entry in self._polynomial_entries.items():
            held[index] = balls.evaluate(entry, point)
        return _with_top_rows(system, held)

    def drift(self, rates: Array) -> Array:
        """How far constant rates move the state in one sample, as an input would."""
        if not self.sampled:
            return rates
        driven = np.column_stack([balls.evaluate_array(self.plant.system.A, self.point), rates])
        return hold(driven, balls.evaluate(self.sample_time, self.point))[:, -1]

    @property
    def expressions(self) -> list[sp.Expr]:
        """All that the matrices are made of."""
        return [*self.plant.system.entries(), self.sample_time or sp.S.One]

    @property
    def domain(self) -> list[sp.Expr]:
        """What else must be finite and real for the model to be defined."""
        return self.plant.domain

    @cached_property
    def floats(self) -> LinearSystem:
        if self.sampled:
            return LinearSystem(*balls.rounded_each(self.numbers))
        return self.symbols.map(lambda matrix: balls.floats_at(matrix, self.point))

    @cached_property
    def enclosed(self) -> LinearSystem:
        """The matrices as `Enclosure`s, for quick proofs on a large plant."""
        if not self.sampled and balls.are_rational(self.symbols.entries()):
            return self.floats.map(cast(Any, Enclosure.rounded))
        with ctx.workprec(balls.PRECISIONS[0]):
            return self.numbers().map(cast(Any, Enclosure.of))

    @cached_property
    def entry_symbols(self) -> dict[sp.Symbol, tuple[int, int]]:
        """A name for each transcendental entry of [Φ Γ G_d], with its place there."""
        system, names = self.plant.system, {}
        letters = (("Phi", system.A), ("Gamma", system.B), ("Gd", system.G)) if self.sampled else ()
        columns = [(letter, j) for letter, matrix in letters for j in range(matrix.shape[1])]
        for i, place in np.ndindex(self.plant.order, len(columns)):
            if (i, place) not in self._polynomial_entries:
                letter, j = columns[place]
                names[self.plant.parameters.fresh(f"{letter}_{i + 1}_{j + 1}")] = (i, place)
        return names

    @cached_property
    def symbols(self) -> LinearSystem:
        """The matrices as expressions, those of a sampled plant in terms of `entry_symbols`."""
        if not self.sampled:
            return self.plant.system
        held = _top_rows(self.plant.system)
        for index, entry in self._polynomial_entries.items():
            held[index] = entry
        for symbol, index in self.entry_symbols.items():
            held[index] = symbol
        return _with_top_rows(self.plant.system, held)

    def bindings(self, point: balls.Point | None = None) -> balls.Point:
        """A point, by default the model's own, with the value of each entry symbol at the working precision."""
        held = _top_rows(self.numbers() if point is None else self.numbers_at(point))
        return {**(self.point if point is None else point)} | {
            symbol: held[index] for symbol, index in self.entry_symbols.items()
        }

    def definitions(self, expressions: list[sp.Expr]) -> dict[str, float | None]:
        """The entry symbols that the expressions use, each with its value where it has one."""
        used = {
            symbol: index for symbol, index in self.entry_symbols.items() if any(e.has(symbol) for e in expressions)
        }
        rows = _top_rows(self.plant.system)
        return {
            symbol.name: None
            if self.missing(*self.plant.system.A.flat, *rows[:, j])
            else float(_top_rows(self.floats)[i, j])
            for symbol, (i, j) in used.items()
        }

    def closed_forms(self, expressions: Iterable[sp.Expr]) -> dict[sp.Symbol, ClosedForm]:
        """For the entry symbols that the expressions use, where there is one that holds at the given values."""
        return {symbol: each for symbol, each in self.generic_forms(expressions).items() if not self.broken(each)}

    def generic_forms(self, expressions: Iterable[sp.Expr]) -> dict[sp.Symbol, ClosedForm]:
        """The same, whether or not they hold there."""
        used = set().union(*(each.free_symbols for each in expressions)) if self.entry_symbols else set()
        places = {symbol: place for symbol, place in self.entry_symbols.items() if symbol in used}
        found = {symbol: self._exponential(place[1] >= self.plant.order).get(place) for symbol, place in places.items()}
        return {symbol: each for symbol, each in found.items() if each}

    def _exponential(self, with_inputs: bool) -> dict[tuple[int, int], ClosedForm]:
        if with_inputs not in self._closed:
            rows = _top_rows(self.plant.system) if with_inputs else self.plant.system.A
            self._closed[with_inputs] = _closed_entries(rows, self.sample_time, self.plant.parameters)
        return self._closed[with_inputs]

    def broken(self, form: ClosedForm) -> list[sp.Expr]:
        """What vanishes at the given values and must not, as where two eigenvalues meet."""
        parameters, broken = self.plant.parameters, []
        for condition in form.conditions:
            with ctx.workprec(balls.PRECISIONS[1]):
                value = balls.evaluate_complex(parameters.expanded(condition), self.point)
                broken += [condition] if acb(value).contains(0) else []
        return broken

    def filled(self, values: Values) -> Values:
        """Arrays of some parameters' values, with the model's own point for the others."""
        values, definitions = self._float_point | values, self.plant.parameters.definitions
        known = {symbol: Bounded(array, ROUNDOFF) for symbol, array in values.items()} if definitions else {}
        with np.errstate(all="ignore"):
            return values | {symbol: np.array(bounded(each, known).value) for symbol, each in definitions.items()}

    @cached_property
    def _float_point(self) -> Values:
        return {symbol: np.array(float(value)) for symbol, value in self.point.items()}

    def entry_bounds(self, values: Values) -> dict[sp.Symbol, Bounded]:
        """The entry symbols in floating point, over arrays of every parameter's values.

        The exponential's error is estimated from its norm and its argument's, so a tiny entry counts as unknown.
        """
        if not self.entry_symbols:
            return {}
        top_rows, known = (
            _top_rows(self.plant.system),
            {each: Bounded(array, ROUNDOFF) for each, array in values.items()},
        )
        shape, size = np.broadcast_shapes(*(array.shape for array in values.values())), top_rows.shape[1]
        exponent, rounding = np.zeros((*shape, size, size)), np.zeros((*shape, size))
        for (i, j), entry in np.ndenumerate(top_rows * self.sample_time):
            value, error = bounded(self.plant.parameters.expanded(entry), known)
            exponent[..., i, j] = np.where(np.imag(value) == 0, np.real(value), np.nan)
            rounding[..., j] += abs(value) * error
        defined = np.isfinite(exponent).all(axis=(-1, -2), keepdims=True)
        held = np.where(defined, scipy.linalg.expm(np.where(defined, exponent, 0)), np.nan)
        distance = (4 * ROUNDOFF + _SQUARING_LOSS * rounding.max(axis=-1)) * np.maximum(
            np.abs(held).max(axis=(-1, -2)), 1
        )
        return {symbol: Bounded.within(held[..., i, j], distance) for symbol, (i, j) in self.entry_symbols.items()}

    @cached_property
    def _polynomial_entries(self) -> dict[tuple[int, int], sp.Expr]:
        return _terminating_entries(_top_rows(self.plant.system), self.sample_time)

    def steps(self) -> list[Step]:
        if not self.sampled:
            return []
        has_input = self.plant.system.B.size > 0
        rules = [equation("T", self.sample_time), r"\Phi = e^{AT}"]
        rules += [r"\Gamma = \int_0^T e^{A t}\,dt\,B"] if has_input else []
        matrices = {r"\Phi": self.symbols.A, r"\Gamma": self.symbols.B}
        symbols = [
            equation(letter, matrix)
            for letter, matrix in matrices.items()
            if not all(entry in self.entry_symbols for entry in matrix.flat)
        ]
        numbers = []
        if not self.missing(*self.plant.system.entries()):
            numbers = [equation(r"\Phi", self.floats.A), *([equation(r"\Gamma", self.floats.B)] if has_input else [])]
        sentence = "The input is held between samples. In formulas, Φ with two indices is that entry of the matrix."
        shown = [*self.symbols.A.flat, *self.symbols.B.flat]
        if self.plant.parameters.used_in(self.expressions):
            closed = self.closed_forms(self.symbols.A.flat) | self.closed_forms(self.symbols.B.flat)
            symbols += [equation(name, text.with_decimals(each.formula)) for name, each in closed.items()]
            sentence = f"{sentence} {closed_form_limits(self, shown, ())}".strip()
        return [step("Sample the plant", sentence, symbols, numbers, rules)]


def closed_form_limits(model: DesignModel, expressions: Iterable[sp.Expr], kept: Collection[sp.Symbol]) -> str:
    """In words, where the closed forms of the entries in these expressions hold. Those `kept` as symbols need none."""

    def written(condition: sp.Expr) -> str:
        return text.formula(text.with_decimals(condition), leading=())

    forms = model.generic_forms(expressions)
    broken = dict.fromkeys(condition for each in forms.values() for condition in model.broken(each))
    used = [each for symbol, each in forms.items() if symbol not in kept and not model.broken(each)]
    needs = [f"{written(condition)} ≠ 0" for each in used for condition in each.nonzero]
    needs += [f"{written(condition)} > 0" for each in used for condition in each.positive]
    sentences = [f"The closed form of exp(AT) holds where {text.listed(dict.fromkeys(needs))}."] if needs else []
    if broken:
        sentences.append(
            f"At the given values {text.listed(f'{written(each)} = 0' for each in broken)}, where eigenvalues "
            "meet or vanish and the closed form of exp(AT) fails. The entries that this affects stay as symbols."
        )
    return " ".join(sentences)


def _closed_entries(top_rows: Array, period: sp.Expr, parameters: Parameters) -> dict[tuple[int, int], ClosedForm]:
    """Those that are short enough to read."""
    if len(top_rows) <= _LARGEST_IN_CLOSED_FORM and top_rows.shape[1] <= 2 * _LARGEST_IN_CLOSED_FORM:
        with contextlib.suppress(NotDerived, ZeroDivisionError):
            entries = closed_exponential(_squared(top_rows, sp.S.Zero), period, parameters, len(top_rows))
            return {place: each for place, each in entries.items() if _is_short(each.formula)}
    return {}


def _is_short(formula: sp.Expr) -> bool:
    return sum(1 for _ in sp.preorder_traversal(formula)) <= _LONGEST_CLOSED_FORM and not text.has_long_number(formula)


def hold(top_rows: Array, period: object) -> Array:
    """The top rows of exp([top_rows; 0] T), as balls."""
    return linear.exponential(_squared(linear.scaled(top_rows, period), 0))[: len(top_rows)]


def integrated_noise(A: Array, density: Array, period: Any) -> Array:
    """∫ exp(At) W exp(Aᵀt) dt over a period, as balls.

    Van Loan's exponential holds exp(-At), which is huge for a stiff plant. So it is taken over a short step, which is
    then doubled.
    """
    size = len(A)
    doublings = max(0, math.frexp(np.abs(balls.to_floats(linear.scaled(A, period))).sum(axis=1).max())[1])
    whole = linear.exponential(
        linear.scaled(np.block([[-A, density], [linear.zeros(size, size), A.T]]), period / 2**doublings)
    )
    flow = whole[size:, size:].T
    noise = linear.multiply(flow, whole[:size, size:])
    for _ in range(doublings):
        noise, flow = noise + linear.multiply(flow, noise, flow.T), linear.multiply(flow, flow)
    return noise


def _top_rows(system: LinearSystem) -> Array:
    return np.hstack([system.A, system.B, system.G])


def _with_top_rows(system: LinearSystem, rows: Array) -> LinearSystem:
    A, B, G = np.hsplit(rows, [len(rows), len(rows) + system.B.shape[1]])
    return LinearSystem(A, B, system.C, system.D, G)


def _squared(top_rows: Array, zero: object) -> Array:
    height, width = top_rows.shape
    return np.vstack([top_rows, np.full((width - height, width), zero, dtype=object)])


def _terminating_entries(top_rows: Array, period: sp.Expr) -> dict[tuple[int, int], sp.Expr]:
    """The entries of the exponential whose series ends, as no path from their column to their row meets a loop."""
    matrix = _squared(top_rows, sp.S.Zero)
    size = len(matrix)
    linked = (matrix != sp.S.Zero).astype(float)
    reach = np.maximum(linked, np.eye(size))
    for _ in range(size.bit_length()):
        reach = np.minimum(reach @ reach, 1)
    looped = np.diag(linked @ reach) > 0
    endless = reach[:, looped] @ reach[looped] > 0
    links = {(i, j): matrix[i, j] * period for i, j in np.argwhere(linked).tolist() if not looped[i] | looped[j]}
    exponent, term = sp.SparseMatrix(size, size, links), sp.SparseMatrix(size, size, {(i, i): 1 for i in range(size)})
    series, power = term, 0
    while term.nnz():
        power += 1
        term = term * exponent / power
        series += term
    entries = series.todok()
    return {(i, j): entries.get((i, j), sp.S.Zero) for i, j in np.argwhere(~endless[: len(top_rows)]).tolist()}
