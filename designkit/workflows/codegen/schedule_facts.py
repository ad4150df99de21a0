"""A schedule as formulas and tables in C."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.math.proofs.boxes import Box
from designkit.model.offsets import written_offsets
from designkit.program.c.spelling import identifiers, literal
from designkit.program.program import Program
from designkit.verify.gain_table import GainTable
from designkit.verify.schedule import Schedule
from designkit.verify.scheduled_law import scheduled_gains
from designkit.workflows.codegen.formulas import formula, table_routines


def schedule_source(schedule: Schedule, program: Program, name: str) -> str:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    loader = PackageLoader("designkit.workflows.codegen")
    environment = Environment(
        loader=loader, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True
    )
    environment.filters["literal"] = literal
    return environment.get_template("schedule.c.jinja").render(
        name=name,
        NAME=name.upper(),
        program=program,
        real="float" if program.precision == "float32" else "double",
        schedule=_schedule_facts(schedule, program, name.upper()),
    )


def _schedule_facts(schedule: Schedule, program: Program, prefix: str) -> dict[str, Any]:
    """What the templates need. The flow is [A B rates] times the sample time, whose exponential gives the model."""
    model, plant, names = schedule.observer.model, schedule.observer.plant, schedule.names
    parameters = schedule.parameters
    places = {
        parameters[name].symbol: f"p[{prefix}_P_{word}]" for name, word in zip(names, identifiers(names), strict=True)
    }
    in_c = parameters.completed(parameters.given | {symbol: sp.Symbol(place) for symbol, place in places.items()})
    in_c |= {symbol: sp.Symbol(f"flow[{i}][{j}]") for symbol, (i, j) in model.entry_symbols.items()}

    columns = [*plant.system[:2], *([written_offsets(plant).drift[:, None]] if "drift" in program.coefficients else [])]
    flow = np.hstack(columns)
    flow = flow * model.sample_time if model.sampled else flow - np.eye(len(flow), flow.shape[1], dtype=int)
    formulas = list(schedule.formulas.values())
    helpers = [(symbol, kind, each) for gain in formulas for symbol, (kind, each) in gain.helpers.items()]
    in_c |= {symbol: sp.Symbol(f"h{k}") for k, (symbol, _, _) in enumerate(helpers)}

    def spelled(expression: sp.Expr) -> str:
        return formula(sp.S(expression).xreplace(in_c))

    members = {
        f"{name}{''.join(f'[{k}]' for k in index)}": entry
        for name, matrix in _members(schedule, program, flow.shape[1]).items()
        for index, entry in np.ndenumerate(matrix)
        if entry != 0
    }
    shared, values = sp.cse(
        [sp.S(each).xreplace(in_c) for each in members.values()], sp.numbered_symbols("t"), order="none"
    )
    return {
        "nominal": np.array([float(parameters.given[symbol]) for symbol in places]),
        "ranges": [(places[symbol], *map(formula, ends)) for symbol, ends in schedule.box.ranges.items()],
        "size": flow.shape[1],
        "sampled": model.sampled,
        "zeros": "{"
        + ", ".join("{" * len(each.shape) + "0" + "}" * len(each.shape) for each in program.coefficients.values())
        + "}",
        "flow": [(f"flow[{i}][{j}]", spelled(entry)) for (i, j), entry in np.ndenumerate(flow) if entry != 0],
        "tables": table_routines([*flow.flat, *members.values(), *(each for _, _, each in helpers)], "float64"),
        "versine": any(kind == "versine" for _, kind, _ in helpers),
        "definitions": [
            *(
                (in_c[symbol], f"diagonal[{each}]" if kind == "diagonal" else f"{kind}({spelled(each)})")
                for symbol, kind, each in helpers
            ),
            *((symbol, formula(each)) for symbol, each in shared),
        ],
        "singular": _singular(schedule, flow, spelled),
        "members": list(zip(members, map(formula, values), strict=True)),
        "table": schedule.table and _table_facts(schedule.table, places),
    }


def _members(schedule: Schedule, program: Program, size: int) -> dict[str, Array]:
    """All but A and B, as expressions in the parameters, the flow and the interpolated gains."""
    plant, (_, _, C, D, _) = schedule.observer.plant, schedule.observer.plant.system
    gains = {letter: each.matrix for letter, each in schedule.formulas.items()}
    if schedule.table:
        gains |= schedule.table.split(
            np.array([sp.Symbol(f"gains[{k}]") for k in range(schedule.table.values.shape[-1])])
        )
    members = {"C": C, "D": D} | {schedule.member(letter): gain for letter, gain in gains.items()}
    x, u, y, _ = written_offsets(plant)
    flow = np.array([[sp.Symbol(f"flow[{i}][{j}]") for j in range(size)] for i in range(plant.order)])
    if "drift" in program.coefficients:
        members |= {"drift": flow @ np.array([*-x, *-u, sp.S.One]), "offset": y - C @ x - D @ u}
    if schedule.loop and not schedule.loop.controller.is_plain:
        A, B = flow[:, : plant.order] + np.eye(plant.order, dtype=int), flow[:, plant.order :][:, : len(u)]
        law = schedule.loop.running_law(is_scheduled=True)
        members |= scheduled_gains(law, Box(schedule.parameters, schedule.names), A, B, members["K"])
    elif "feedforward" in program.coefficients:
        members["feedforward"] = u + members["K"] @ x
    return members


def _singular(schedule: Schedule, flow: Array, spelled: Callable[[sp.Expr], str]) -> list[list[str]]:
    """Cases in which a formula has no value. In each, every condition holds: some sum is zero but for rounding."""
    observer, formulas = schedule.observer, schedule.formulas.values()
    powers = {power for gain in formulas for entry in gain.matrix.flat for power in entry.atoms(sp.Pow)}
    divisors = sorted({power.base for power in powers if power.exp.is_negative}, key=sp.default_sort_key)
    placed = "L" in schedule.formulas and not observer.outcome.as_written
    cases = [case for case in observer.plant.observability().lost_when or [] if case != [0]] if placed else []
    sums = [
        [(each, sp.Add.make_args(each)) for each in case] for case in [*cases, *([d] for d in divisors if d.is_Add)]
    ]
    # An entry of the exponential can cancel too, as sin(ωT) does; it is judged against its own first-order term.
    sums += [[(symbol, [flow[place]])] for symbol, place in observer.model.entry_symbols.items() if symbol in divisors]
    return [
        [
            f"fabs({spelled(whole)}) <= 1e-12 * ({' + '.join(f'fabs({spelled(t)})' for t in terms)})"
            for whole, terms in case
        ]
        for case in sums
    ]


def _table_facts(table: GainTable, places: Mapping[sp.Symbol, str]) -> dict[str, Any]:
    *counts, width = table.values.shape
    return {
        "axes": [places[symbol] for symbol in table.breakpoints],
        "breakpoints": list(table.breakpoints.values()),
        "strides": [math.prod(counts[axis + 1 :]) for axis in range(len(counts))],
        "rows": table.values.reshape(-1, width),
    }
