"""What the HTML report's sliders need: the closed forms as a list of operations, which its script only interprets.

The script computes in doubles. So it gets a discrete gain in the form that does not cancel at fast sampling, and placed
poles as they were asked for, since an eigenvalue that repeats is sensitive to rounding.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.findings import Table
from designkit.core.parameters import Parameter
from designkit.design.fixed_gain import FixedGainDesign
from designkit.design.observer import Observer
from designkit.design.outcome import DeltaFormula
from designkit.experiments.horizon import horizon
from designkit.math.arithmetic import balls
from designkit.math.arithmetic.field import exactly, to_expressions
from designkit.model.sampling import DesignModel
from designkit.report.opening.signal_tables import as_table, labels
from designkit.report.table_widths import in_blocks
from designkit.result import Result
from designkit.synthesis.delta_form import as_delta_formula

_LARGEST_ORDER = 12
_MOST_OPERATIONS = 20_000
_REACH = 4  # without a range, a slider goes from its value divided by this to its value times this
_DIGITS = 20
_X = sp.Dummy()
_BY_EXP_AND_LOG = {f: f(_X).rewrite(sp.exp) for f in (sp.cos, sp.tan, sp.sinh, sp.cosh, sp.tanh)}
_BY_EXP_AND_LOG |= {f: f(_X).rewrite(sp.log) for f in (sp.asin, sp.acos, sp.atan)}
_OPERATIONS = {sp.Add: "sum", sp.Mul: "product", sp.Pow: "power", sp.exp: "exp", sp.log: "log", sp.Abs: "abs"}
_OPERATIONS[sp.sin] = "sin"


class Sliders(NamedTuple):
    """`data` goes to the script, and holds no name or other text of the user's. A gain's cells number operations."""

    labels: list[str]
    gains: list[tuple[str, list[Table]]]
    errors: list[str]
    data: dict[str, Any]


def sliders(result: Result) -> Sliders | None:
    """None unless a small design has numbers, and a formula in parameters that can move."""
    designs = [part for part in result.designs if isinstance(part, FixedGainDesign) and _has_closed_form(part)]
    with contextlib.suppress(NotDerived, ZeroDivisionError):
        return _sliders(result, designs) if designs else None
    return None


def _has_closed_form(design: FixedGainDesign[Any]) -> bool:
    formula, model = design.outcome.formula, design.model
    if formula is None or not design.verification.has_numbers or (model.discrete and not model.seconds):
        return False
    return 0 < len(formula) <= _LARGEST_ORDER and any(entry.free_symbols for entry in formula.flat)


def _sliders(result: Result, designs: list[FixedGainDesign[Any]]) -> Sliders | None:
    program = _Operations({name for design in designs for name in design.outcome.substituted})
    first, gains, entries = designs[0], [], list[tuple[int, float]]()
    data: dict[str, Any] = {"discrete": first.model.discrete, "designs": []}
    for design in designs:
        formula = program.with_helpers(_well_conditioned(design), design.model)
        data["designs"].append(_described(design, formula, program))
        gain, shown = design.shown_gains()[0], program.matrix(design.published(formula), design.model)
        entries += zip(shown.ravel().tolist(), design.gain_value.ravel().tolist(), strict=True)
        cells = np.char.rjust(shown.astype(str), 10)  # as wide as the numbers that take their place
        gains.append((f"{gain.heading} {gain.letter}", in_blocks(as_table(gain, cells, result.plant))))
    ordinary = not (isinstance(first, Observer) and first.estimates_unknowns)
    data["plant"] = program.matrix(first.model.symbols.A, first.model).tolist() if ordinary else []
    if isinstance(first, Observer):
        period = program.of((first.model.period or sp.S.One) * first.measure_every, first.model)
        data["response"] = {"duration": horizon(first), "period": period}
    moving = [name for design in designs for name in design.plant.parameters if name in program.parameters]
    parameters = [program.parameters[name] for name in dict.fromkeys(moving)]
    data |= {"operations": program.steps, "entries": entries}
    data["sliders"] = [_slider(each) | {"operation": program.places[each.symbol]} for each in parameters]
    names = [f"`{each.symbol.name}`" + (f" [{each.unit}]" if each.unit else "") for each in parameters]
    errors = labels(result.plant, first.structure.rows) if "response" in data else []
    return Sliders(names, gains, errors, data) if parameters else None


def _well_conditioned(design: FixedGainDesign[Any]) -> DeltaFormula:
    assert design.outcome.formula is not None
    if not design.model.discrete:
        return DeltaFormula(design.outcome.formula, {})
    return design.outcome.in_delta_form() or as_delta_formula(design.outcome.formula, design.model)


def _described(design: FixedGainDesign[Any], formula: Array, program: "_Operations") -> dict[str, Any]:
    """One design's matrices, conditions and placed poles, as the places of their operations."""
    positive, nonnegative = design.outcome.validity or ([], [])
    a, c = _pair(design)
    placed = _placed_poles(design)
    parts = {"a": a, "c": c, "gain": formula, "positive": positive, "nonnegative": nonnegative, "placed": placed}
    places = {key: program.matrix(np.array(part, dtype=object), design.model).tolist() for key, part in parts.items()}
    return {"name": "observer" if isinstance(design, Observer) else "controller", **places}


def _placed_poles(design: FixedGainDesign[Any]) -> list[sp.Expr]:
    """All of the design's poles, where its formula puts them at the wanted ones whatever the parameters. Else none."""
    outcome, target = design.outcome, design.outcome.target
    if target is None or target.out_of_reach or target.kept or outcome.as_written or not outcome.needs_full_rank:
        return []
    return [root for group in target.groups for root in group.roots]


def _pair(design: FixedGainDesign[Any]) -> list[Array]:
    """a and c, where a - gain c has the design's poles."""
    form, symbols = design.structure, design.model.symbols
    if getattr(form, "lookahead", None) is not None:
        raise NotDerived("the second gain has no formula")
    convert = exactly(form.entries(symbols), design.plant.parameters, design.plant.budget)
    return list(map(to_expressions, form.pair(form.converted(symbols, convert))))


def _slider(parameter: Parameter) -> dict[str, Any]:
    assert parameter.value is not None
    value = float(parameter.value)
    if parameter.range:
        low, high = map(float, parameter.range)
    elif value:
        low, high = sorted((value / _REACH, value * _REACH))
    else:
        low, high = -1.0 * (parameter.sign != "nonnegative"), 1.0 * (parameter.sign != "nonpositive")
    geometric = bool(value and not parameter.range)
    return {"value": value, "low": low, "high": high, "geometric": geometric, "sign": parameter.sign}


class _Operations:
    """Each step is a name and its arguments, which are numbers or the places of earlier steps."""

    def __init__(self, fixed: set[str]) -> None:
        self.steps: list[list[Any]] = []
        self.places: dict[Any, int] = {}
        self.parameters: dict[str, Parameter] = {}
        self._fixed = fixed
        self._found: dict[tuple[DesignModel, sp.Expr], int] = {}

    def matrix(self, matrix: Array, model: DesignModel) -> Array:
        return np.array([self.of(sp.S(entry), model) for entry in matrix.flat], dtype=int).reshape(matrix.shape)

    def with_helpers(self, formula: DeltaFormula, model: DesignModel) -> Array:
        """The formula's matrix, in symbols whose operations are known from now on."""
        used = set().union(*(entry.free_symbols for entry in formula.matrix.flat))
        less_one = {}
        for symbol, (row, column) in model.entry_symbols.items():
            if row == column and symbol in used:
                less_one[symbol] = sp.Dummy()
                self._found[model, less_one[symbol]] = self._step("lessOne", self._hold(column, model), row)
        for symbol, (kind, argument) in formula.helpers.items():
            self._found[model, symbol] = self._helper(kind, argument, model)
        return balls.each(lambda entry: entry.xreplace(less_one), formula.matrix)

    def _helper(self, kind: str, argument: sp.Expr, model: DesignModel) -> int:
        if kind == "diagonal":
            return self._sampled_entry(int(argument), int(argument), model)
        return self._step(kind, self.of(argument, model))

    def of(self, expression: sp.Expr, model: DesignModel) -> int:
        """Raises NotDerived for what the script cannot compute."""
        if (model, expression) not in self._found:
            self._found[model, expression] = self._new(expression, model)
        return self._found[model, expression]

    def _new(self, expression: sp.Expr, model: DesignModel) -> int:
        if expression.is_Symbol:
            return self._symbol(expression, model)
        if expression.is_number:
            return self._constant(expression)
        if expression.is_Pow and expression.exp.is_Integer:
            return self._step("wholePower", self.of(expression.base, model), int(expression.exp))
        if expression.func in _OPERATIONS:
            return self._step(_OPERATIONS[expression.func], *(self.of(each, model) for each in expression.args))
        if expression.func in _BY_EXP_AND_LOG:
            with sp.evaluate(False):
                rewritten = _BY_EXP_AND_LOG[expression.func].xreplace({_X: expression.args[0]})
            return self.of(rewritten, model)
        raise NotDerived(f"the script has no {expression.func}")

    def _constant(self, number: sp.Expr) -> int:
        value = complex(number.evalf(_DIGITS))
        if not np.isfinite(value):
            raise NotDerived("a constant is beyond floating point")
        return self._step("constant", value.real, value.imag)

    def _symbol(self, symbol: sp.Symbol, model: DesignModel) -> int:
        if symbol in model.entry_symbols:
            return self._sampled_entry(*model.entry_symbols[symbol], model)
        parameter = model.plant.parameters.get(symbol.name)
        if parameter is None or parameter.value is None:
            raise NotDerived(f"{symbol} has no value")
        if parameter.definition is not None:
            return self.of(parameter.definition, model)
        if symbol.name in self._fixed or (parameter.range and parameter.range[0] == parameter.range[1]):
            return self.of(parameter.value, model)
        self.parameters[symbol.name] = parameter
        self.places[symbol] = self._step("parameter", list(self.parameters).index(symbol.name))
        return self.places[symbol]

    def _sampled_entry(self, row: int, column: int, model: DesignModel) -> int:
        return self._step("entry", self._hold(column, model), row, min(column, model.plant.order))

    def _hold(self, column: int, model: DesignModel) -> int:
        """exp([A b; 0 0] T), where b is the column of B or G that is needed, if any."""
        system, order = model.plant.system, model.plant.order
        held = np.hstack([system.B, system.G])[:, column - order :][:, : int(column >= order)]
        top = self.matrix(np.hstack([system.A, held]), model)
        return self._step("hold", self.of(model.sample_time, model), *map(tuple, top.tolist()))

    def _step(self, *step: Any) -> int:
        if step not in self.places:
            if len(self.steps) >= _MOST_OPERATIONS:
                raise NotDerived("the formulas are too long")
            self.places[step] = len(self.steps)
            self.steps.append(list(step))
        return self.places[step]
