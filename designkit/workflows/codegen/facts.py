"""What the C templates are filled with."""

import re
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.design.observer_design import ObserverDesign
from designkit.math.arithmetic import balls
from designkit.model.analysis.equilibrium import is_offset
from designkit.model.offsets import offsets_of
from designkit.program.number_format import stored
from designkit.program.program import Assign, Call, Evaluate, Program, Term, flattened
from designkit.result import Result
from designkit.workflows.codegen.schedule_facts import schedule_facts
from designkit.workflows.codegen.spelling import comment, enumerators, table_routines
from designkit.workflows.codegen.statements import Loops, WrittenOut

_SIGNATURES = {
    "correct": "State *state, const real *y, const real *u",
    "predict": "State *state, const real *u",
    "control": "const State *state, real *u",
}
_MEANINGS = {
    "now": "times the innovation, for this sample's estimate",
    "ahead": "times the innovation, for the prediction",
    "drift": "the constant in next = A x + B u + drift",
    "offset": "the constant in y = C x + D u + offset",
    "feedforward": "the constant in u = feedforward - K x",
    "A_rest": "the digits that A's diagonal has no room for; optional",
}


def template_facts(result: Result, name: str) -> dict[str, Any]:
    observer = result.observer
    assert observer is not None
    program = _program(result, observer.program(result.precision))
    if observer.model.seconds is None:
        raise DesignError("The sample time needs a value.")
    sizes = {"estimate": len(observer.estimates), "u": len(observer.plant.inputs)}
    written_out, loops = (kind(program, sizes, result.precision) for kind in (WrittenOut, Loops))
    ways = {"nominally": ("With the design's own numbers written out.", _bodies(written_out))}
    ways |= (
        {"generally": ("For any model that state->model points to.", _bodies(loops))} if program.coefficients else {}
    )
    init = loops.function([*(Assign(each, []) for each in program.memory), *program.init])
    code = [init, program.routines, *(body for _, bodies in ways.values() for body in bodies.values())]
    statements = flattened(
        [*program.init, *program.correct, *program.predict, *(s for c in program.calls for s in c.body)]
    )
    formulas = [entry for each in statements if isinstance(each, Evaluate) for entry in each.expressions]
    signals = {"X": observer.estimates, "U": observer.plant.inputs, "Y": observer.plant.outputs}
    notes = [*(f"WARNING: {each}" for each in result.warnings), *program.notes, *_notes(result, name.upper())]
    return {
        "name": name,
        "NAME": name.upper(),
        "program": program,
        "ways": ways,
        "init": init,
        "signatures": _SIGNATURES | {each.name: _signature(each) for each in program.calls},
        "further": tuple((each.name, ", ".join(_arguments(each))) for each in program.calls),
        "public": partial(_public, name),
        "meanings": _MEANINGS,
        "needs_math": bool(formulas) or "NAN" in " ".join(code),
        "tables": table_routines(formulas, result.precision),
        "used": set(re.findall(r"\w+", " ".join(code))),
        "signals": {
            letter: enumerators(names, list(map(result.plant.unit_of, names))) for letter, names in signals.items()
        },
        "point": _point(observer),
        "form": observer.form,
        "period": observer.model.seconds,
        "real": "float" if result.precision == "float32" else "double",
        "verdict": result.verdict,
        "notes": [list(map(comment, textwrap.wrap(each, 114))) for each in notes],
        "schedule": result.schedule and schedule_facts(result.schedule.complete(), program, name.upper()),
    }


def _program(result: Result, program: Program) -> Program:
    """With the state feedback, and with room in the model for all that a schedule sets."""
    if result.schedule and program.compensated:
        diagonal = np.diag(program.coefficients["A"])
        rest = {"A_rest": diagonal - stored(diagonal, result.precision)}
        program = replace(program, coefficients={**program.coefficients, **rest})
    if not (loop := result.compensator):
        return program
    numbers, terms = {"K": loop.padded(loop.controller.gain_value)}, [Term("estimate", "K", -1)]
    if (offsets := offsets_of(loop.observer.model)) and loop.observer.plant.signals == "absolute":
        numbers["feedforward"] = offsets.input + numbers["K"] @ offsets.state
        terms.insert(0, Term("feedforward"))
    program = replace(program, control=[Assign("u", terms)])
    if result.schedule and result.schedule.sets_feedback:
        return replace(program, coefficients={**program.coefficients, **numbers})
    return replace(program, constants={**program.constants, **numbers})


def _bodies(writer: Loops) -> dict[str, str]:
    program = writer.program
    bodies = {each.name: writer.function(each.body, _arguments(each)) for each in program.calls}
    bodies |= {"correct": writer.function(program.correct, "yu"), "predict": writer.function(program.predict, "u")}
    return bodies | ({"control": writer.function(program.control)} if program.control else {})


def _signature(call: Call) -> str:
    return f"{'' if call.changes_state else 'const '}State *state, {call.parameters}"


def _arguments(call: Call) -> list[str]:
    return re.findall(r"(\w+)(?:,|$)", call.parameters)


def _public(name: str, declaration: str) -> str:
    """With the header's names for the types and the sizes."""
    words = {"State": f"{name}_state", "real": f"{name}_real"} | {
        each: f"{name.upper()}_{each}" for each in ("NX", "NU", "NY")
    }
    return re.sub(r"\w+", lambda word: words.get(word[0], word[0]), declaration)


def _point(observer: ObserverDesign) -> dict[str, Array]:
    if not observer.uses_linear_model:
        return {}
    plant = observer.plant
    values = {
        "X": plant.at_the_point(observer.estimates),
        "U": plant.at_the_point(plant.inputs),
        "Y": plant.at_the_point(plant.outputs, "outputs"),
    }
    if not is_offset(plant) or plant.parameters.missing(np.concatenate(list(values.values()))):
        return {}
    return {letter: balls.floats_at(each, plant.parameters.given) for letter, each in values.items()}


def _notes(result: Result, prefix: str) -> Iterator[str]:
    yield from (words for each in result.designs for words in (each.caveat, each.noise_reading) if words)
    yield from _proved_notes(result, prefix) if result.uses_linear_model else ()


def _proved_notes(result: Result, prefix: str) -> Iterator[str]:
    if result.precision == "float32" and not result.schedule:
        yield "At fast sampling, leave state.model as init sets it: a copy of the model holds fewer of A's digits."
    if is_offset(result.plant) and result.plant.signals == "absolute":
        yield "Every signal is in its physical value. The proofs hold near the operating point."
    elif is_offset(result.plant):
        yield (
            f"Every signal is a deviation from the operating point: subtract its values, {prefix}_Y0_* and "
            f"{prefix}_U0_*, from y and u, and add {prefix}_X0_* to the estimate. To pass physical values instead, set "
            'deployment.signals = "absolute".'
        )
    for id in ("stable_as_scheduled", "stable_while_varying", "accurate_as_deployed", "stable_without_a_sensor"):
        yield from [str(result.checks[id]).replace("`", "")] if id in result.checks else []
