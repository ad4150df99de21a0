"""What the checks over parameter ranges share: the box, the model on a cell of it, and their wording."""

from collections.abc import Iterable
from typing import Any

import sympy as sp
from flint import acb

from designkit.arithmetic import balls
from designkit.model import text
from designkit.model.findings import Check, status_of
from designkit.model.parameters import Parameters
from designkit.proofs.boxes import Box, Coverage


def box_of(parameters: Parameters, expressions: Iterable[sp.Expr]) -> Box:
    ranges = {name: parameters[name].range for name in parameters.used_in(expressions)}
    return Box(parameters, tuple(name for name, ends in ranges.items() if ends and ends[0] != ends[1]))


def is_defined(expressions: Iterable[sp.Expr], point: balls.Point) -> bool:
    """Whether each is certainly finite and real, for every value within the point's balls."""
    try:
        values = [acb(balls.evaluate_complex(each, point)) for each in expressions if not each.is_Rational]
    except balls.NotReal:
        return False
    return all(value.is_finite() and value.imag.is_zero() for value in values)


def values_of(box: Box, point: balls.Point) -> dict[str, float]:
    return {symbol.name: float(point[symbol]) for symbol in box.ranges}


def written(values: dict[str, float]) -> str:
    return text.listed(f"{name} = {value:.8g}" for name, value in values.items())


def range_check(id: str, required: bool, claim: str, box: Box, coverage: Coverage) -> Check:
    """A witness is a sentence and its evidence."""
    ranges = {symbol.name: [float(low), float(high)] for symbol, (low, high) in box.ranges.items()}
    evidence: dict[str, Any] = {"ranges": ranges, "share": float(coverage.share), "cells": coverage.cells}
    where = text.listed(f"`{name}` from {low:g} to {high:g}" for name, (low, high) in ranges.items())
    statement = f"For every constant {where}: {claim}."
    if coverage.holds is False:
        statement, evidence = coverage.witness[0], evidence | coverage.witness[1]
    elif coverage.holds is None:
        share = int(1000 * coverage.share) / 10
        statement = f"Proved for {share:g}% of the ranges, that {claim}."
        near = written(values_of(box, box.point(coverage.doubtful)))
        statement += f" The doubt includes {near}: check that the model is defined and sound there, or raise `budget`."
    return Check(id, status_of(coverage.holds), required, statement, evidence)
