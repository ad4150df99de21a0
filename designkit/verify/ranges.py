"""What the checks over parameter ranges share: the box, the model on a cell of it, and their wording."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sympy as sp
from flint import acb, ctx

from designkit.core.exact import partial_parts
from designkit.core.findings import Check, status_of
from designkit.core.formatting import text
from designkit.core.parameters import Parameters
from designkit.math.arithmetic import balls
from designkit.math.proofs.boxes import Box, Cell, Coverage


def box_of(parameters: Parameters, expressions: Iterable[sp.Expr]) -> Box:
    """The ranges that the expressions depend on, with both of their ends, whatever sign is declared."""
    ranges = {name: parameters[name].range for name in parameters.used_in(expressions)}
    names = tuple(name for name, ends in ranges.items() if ends and ends[0] != ends[1])
    return Box(parameters.with_closed_ranges(), names)


def ranged(domain: Iterable[sp.Expr], parameters: Parameters) -> list[sp.Expr]:
    """The parts of a model's domain that some range bears on."""
    return [part for part in domain if box_of(parameters, [part]).names]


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


def range_check(id: str, required: bool, claim: str, box: Box, coverage: Coverage, model: Iterable[sp.Expr]) -> Check:
    """A witness is a sentence and its evidence. `model` holds all that must be defined."""
    ranges = {symbol.name: [float(low), float(high)] for symbol, (low, high) in box.ranges.items()}
    evidence: dict[str, Any] = {"ranges": ranges, "share": float(coverage.share), "cells": coverage.cells}
    statement = f"For every constant {spans(ranges)}: {claim}."
    if coverage.holds is False:
        statement, evidence = coverage.witness[0], evidence | coverage.witness[1]
    elif coverage.holds is None:
        share = int(1000 * coverage.share) / 10
        statement = f"Proved for {share:g}% of the ranges, that {claim}. {_doubt(box, coverage.doubtful, model)}"
        if within := _proved_within(box, coverage.left):
            statement += f" The proved part includes {spans(within)}."
            evidence["proved_within"] = within
    return Check(id, status_of(coverage.holds), required, statement, evidence)


def spans(ranges: Mapping[str, Sequence[float]]) -> str:
    return text.listed(f"`{name}` from {low:g} to {high:g}" for name, (low, high) in ranges.items())


def _proved_within(box: Box, left: Sequence[Cell]) -> dict[str, list[float]]:
    """The largest cube around the nominal values that no unproved cell enters."""
    point = box.parameters.stand_ins()
    nominal = [float((point[symbol] - low) / (high - low)) for symbol, (low, high) in box.ranges.items()]
    gaps = (max(abs(float(c) - at) - float(h) for c, h, at in zip(*cell, nominal, strict=True)) for cell in left)
    reach = 0.999 * min(gaps, default=0)
    return {
        symbol.name: [float(low + (high - low) * min(max(at + sign * reach, 0), 1)) for sign in (-1, 1)]
        for (symbol, (low, high)), at in zip(box.ranges.items(), nominal, strict=True)
        if reach > 1e-3
    }


def _doubt(box: Box, cell: Cell, model: Iterable[sp.Expr]) -> str:
    near = written({name: round(value, 15) + 0.0 for name, value in values_of(box, box.point(cell.centre)).items()})
    parts = sorted({part for each in model for part in partial_parts(each)}, key=sp.default_sort_key)
    with ctx.workprec(balls.PRECISIONS[0]):
        undefined = [part for part in parts if not is_defined([part], box.enclosure(cell))]
    if undefined:
        return f"The model as written needs {text.formula(undefined[0])}, which may be undefined at or near {near}."
    return f"The doubt includes {near}, where it may fail or be too close to failing to tell. Try narrower ranges."
