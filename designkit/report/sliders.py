"""What the HTML report's sliders need: the closed forms as a list of operations, which its script only interprets."""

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
from designkit.experiments.horizon import horizon
from designkit.math.arithmetic.field import exactly, to_expressions
from designkit.model.sampling import DesignModel
from designkit.report.opening.signal_tables import as_table, in_blocks, labels
from designkit.result import Result

_LARGEST_ORDER = 12
_MOST_OPERATIONS = 20_000
_REACH = 4  # without a range, a slider goes from its value divided by this to its value times this
_DIGITS = 80
_X = sp.Dummy()
_BY_EXP_AND_LOG = {f: f(_X).rewrite(sp.exp) for f in (sp.sin, sp.cos, sp.tan, sp.sinh, sp.cosh, sp.tanh)}
_BY_EXP_AND_LOG |= {f: f(_X).rewrite(sp.log) for f in (sp.asin, sp.acos, sp.atan)}
_OPERATIONS = {sp.Add: "sum", sp.Mul: "product", sp.Pow: "power", sp.exp: "exp", sp.log: "log", sp.Abs: "abs"}


class Sliders(NamedTuple):
    """`data` goes to the script, and holds no name or other text of the user's. A gain's cells number operations."""

    labels: list[str]
    gains: list[tuple[str, list[Table]]]
    errors: list[str]
    data: dict[str, Any]


def sliders(result: Result) -> Sliders | None:
    """None unless a small design has numbers, and a formula in parameters that can move."""
    designs = [each for each in result.designs if isinstance(each, FixedGainDesign) and _has_closed_form(each)]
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
        assert design.outcome.formula is not None
        formula = program.matrix(design.outcome.formula, design.model)
        a, c = (program.matrix(each, design.model).tolist() for each in _pair(design))
        name = "observer" if isinstance(design, Observer) else "controller"
        positive, nonnegative = (
            [program.of(e, design.model) for e in each] for each in design.outcome.validity or ([], [])
        )
        validity = {"positive": positive, "nonnegative": nonnegative}
        data["designs"].append({"name": name, "a": a, "c": c, "gain": formula.tolist()} | validity)
        gain, shown = design.shown_gains()[0], program.matrix(design.published(design.outcome.formula), design.model)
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
    return {"value": value, "low": low, "high": high, "geometric": bool(value and not parameter.range)}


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

    def of(self, expression: sp.Expr, model: DesignModel) -> int:
        """Raises NotDerived for what the script cannot compute."""
        if (model, expression) not in self._found:
            self._found[model, expression] = self._new(expression, model)
        return self._found[model, expression]

    def _new(self, expression: sp.Expr, model: DesignModel) -> int:
        if expression.is_Symbol:
            return self._symbol(expression, model)
        if expression.is_Rational:
            return self._step("ratio", hex(abs(expression.p)), hex(expression.q), 1 if expression.p >= 0 else -1)
        if expression.is_Pow and expression.exp.is_Integer:
            return self._step("wholePower", self.of(expression.base, model), int(expression.exp))
        if expression.func in _OPERATIONS:
            return self._step(_OPERATIONS[expression.func], *(self.of(each, model) for each in expression.args))
        if expression.is_number and expression.is_finite:
            parts = (sp.Rational(part) for part in expression.evalf(_DIGITS).as_real_imag())
            return self._step("complex", *(self.of(part, model) for part in parts))
        if expression.func in _BY_EXP_AND_LOG:
            with sp.evaluate(False):
                rewritten = _BY_EXP_AND_LOG[expression.func].xreplace({_X: expression.args[0]})
            return self.of(rewritten, model)
        raise NotDerived(f"the script has no {expression.func}")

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
        """Of exp([A b; 0 0] T), where b is the column of B or G that is needed, if any."""
        system, order = model.plant.system, model.plant.order
        held = np.hstack([system.B, system.G])[:, column - order :][:, : int(column >= order)]
        top = self.matrix(np.hstack([system.A, held]), model)
        whole = self._step("hold", self.of(model.sample_time, model), *map(tuple, top.tolist()))
        return self._step("entry", whole, row, min(column, order))

    def _step(self, *step: Any) -> int:
        if step not in self.places:
            if len(self.steps) >= _MOST_OPERATIONS:
                raise NotDerived("the formulas are too long")
            self.places[step] = len(self.steps)
            self.steps.append(list(step))
        return self.places[step]
