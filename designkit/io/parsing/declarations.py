"""Reads the declarations of parameters."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import sympy as sp

from designkit.core import exact
from designkit.core.errors import InputError, under, with_known_keys
from designkit.core.parameters import Parameter, Parameters, sign_of_range, sign_of_symbol
from designkit.io.parsing.reader import (
    PARAMETER_KEYS,
    Reader,
    check_name,
    check_range_against_sign,
    is_list,
    read_constant,
)

_DEEPEST_DEFINITION = 12


def read_parameters(declarations: Mapping[Any, Any]) -> Parameters:
    """Each declaration is a value, which may use the other parameters, or a table with any of `PARAMETER_KEYS`."""
    if not isinstance(declarations, Mapping):
        raise InputError("expected a table of names and values.")
    declared = _Declared()
    for name, declaration in declarations.items():
        with under(str(name)):
            declared.add(name, declaration)
    return Parameters([declared.parameter(name) for name in declared.bare])


class _Declared:
    def __init__(self) -> None:
        self.bare: dict[str, Parameter] = {}  # without their values
        self._written: dict[str, Any] = {}
        self._read: dict[str, Parameter] = {}

    def add(self, name: Any, declaration: Any) -> None:
        symbol = name if isinstance(name, sp.Symbol) else sp.Symbol(check_name(str(name)))
        table = (
            with_known_keys(declaration, PARAMETER_KEYS) if isinstance(declaration, Mapping) else {"value": declaration}
        )
        self.bare[symbol.name], self._written[symbol.name] = _read_parameter(symbol, table), table.get("value")

    def parameter(self, name: str, needed_by: tuple[str, ...] = ()) -> Parameter:
        if name in needed_by:
            circle = " → ".join((*needed_by[needed_by.index(name) :], name))
            raise InputError(f"is defined by way of itself: {circle}.", name)
        if len(needed_by) > _DEEPEST_DEFINITION:
            raise InputError(
                f"is defined by way of more than {_DEEPEST_DEFINITION} other parameters in turn.", needed_by[0]
            )
        if name not in self._read:
            with under(name):
                value = self._value(name)
            sources = (
                [self.parameter(each.name, (*needed_by, name)) for each in sorted(value.free_symbols, key=str)]
                if value is not None
                else []
            )
            with under(name):
                self._read[name] = _with_value(self.bare[name], value, sources)
        return self._read[name]

    def _value(self, name: str) -> sp.Expr | None:
        written, reader = self._written[name], Reader(Parameters(self.bare.values()), strict=True)
        if isinstance(written, sp.Expr) and (
            unknown := [each for each in written.free_symbols if each.name not in self.bare]
        ):
            raise InputError(f"`{unknown[0]}` is not a declared parameter.")
        if isinstance(written, str) and name in ("pi", "π"):
            return read_constant(written, "")
        return None if written is None else reader.real(written)


def _with_value(parameter: Parameter, value: sp.Expr | None, sources: list[Parameter]) -> Parameter:
    if value is None or not sources:
        return parameter if value is None else parameter.with_value(value)
    if parameter.range:
        raise InputError(
            "a parameter that is defined from others follows their ranges, and has none of its own.", "range"
        )
    known = {each.symbol.name: each.symbol if each.definition is None else each.definition for each in sources}
    definition = exact.check_expansion(exact.rebuild(value, {each: known[each.name] for each in value.free_symbols}))
    if sum(1 for _ in itertools.islice(sp.preorder_traversal(definition), 5001)) > 5000:
        raise InputError("has more than 5,000 parts once the other definitions are put in.")
    return replace(parameter, definition=definition)


def _read_parameter(symbol: sp.Symbol, table: Mapping[str, Any]) -> Parameter:
    for flag in ("positive", "varying"):
        if not isinstance(table.get(flag, False), bool):
            raise InputError("expected true or false.", flag)
    if table.get("varying") and "range" not in table:
        raise InputError("needs a `range` for the parameter to vary in.", "varying")
    if not isinstance(table.get("unit", ""), str):
        raise InputError("expected text.", "unit")
    limits = _read_range(table["range"]) if "range" in table else None
    check_range_against_sign(symbol, limits)
    sign = sign_of_range(*limits) if limits else sign_of_symbol(symbol)
    if table.get("positive"):
        if limits and (limits[0] < 0 or limits[1] == 0):
            raise InputError("reaches below zero, but the parameter is declared positive.", "range")
        sign = "positive"
    return Parameter(symbol, None, sign, limits, table.get("unit", ""), table.get("varying", False))


def _read_range(value: Any) -> tuple[sp.Expr, sp.Expr]:
    if not is_list(value) or len(value) != 2:
        raise InputError("expected two numbers, [low, high].", "range")
    low, high = (read_constant(end, "range") for end in value)
    if low > high:
        raise InputError("the low end comes first.", "range")
    return low, high
