"""A design's program as a Python listing, with the words that a reader needs to run it."""

import contextlib
import math
import re
from collections.abc import Iterator

import numpy as np

from designkit.core.errors import DesignError, InputError
from designkit.core.findings import Listing, Section
from designkit.design.observer_design import ObserverDesign
from designkit.model.analysis.equilibrium import is_offset
from designkit.program.listing import python_listing
from designkit.program.program import Program
from designkit.report import overview
from designkit.result import Result

_TITLE = "The program, in Python"
_USE = "It needs only NumPy. Make an `Observer()`, and call its `step(y, u)` once a sample for the estimate."
_USE_THE_LOOP = "It needs only NumPy. Make an `Observer()`, and call its `loop(y, r)` once a sample for the input."
_USE_THE_SCHEDULE = "Between samples, `schedule(p)` lets it follow the scheduled parameters, and returns 0 if it could."
_STEP_IN_TIME_CONSTANTS = 0.05


def program_sections(result: Result) -> list[Section]:
    """One section for an observer, which says why if it has no program."""
    if (observer := result.observer) is None:
        return []
    try:
        program = _program(result, observer)
    except (DesignError, InputError) as obstacle:
        return [Section(_TITLE, paragraphs=[f"There is no program to list. {obstacle}"])]
    about = list(_about(result, observer, program))
    plant = result.plant
    signals = {"y": plant.outputs, "u": plant.inputs, "The estimate": observer.estimates}
    signals["r"] = result.controller.goals.references if result.controller and program.steering else ()
    signals["p"] = program.schedule.names if program.schedule else ()
    orders = [f"{signal} holds: {', '.join(map(_plain, names))}." for signal, names in signals.items() if names]
    doubts = [] if result.verdict == "pass" else ["WARNING: this design FAILED its checks."]
    doubts += [f"WARNING: {warning}" for warning in result.warnings]
    scheduling = [_USE_THE_SCHEDULE] if program.schedule else []
    code = python_listing(program, [*doubts, *about, *orders]).rstrip()
    return [
        Section(
            _TITLE,
            paragraphs=[" ".join([*about, _USE_THE_LOOP if program.steering else _USE, *scheduling])],
            listings=[Listing("the program", {"Python": code})],
        )
    ]


def _plain(name: str) -> str:
    return re.sub(r"[^\w']", "_", name)


def _program(result: Result, observer: ObserverDesign) -> Program:
    """The one that is exported, or would be at a short step. Where a loop cannot run, it is the observer's alone."""
    observer.require_numbers()
    step = None if observer.model.discrete else _time_step(result, observer)
    with contextlib.suppress(DesignError):
        return (result.compensator or observer).program(result.precision, step) if step else result.program
    return observer.program(result.precision, step)


def _time_step(result: Result, observer: ObserverDesign) -> str:
    """A power of ten, which is short against every pole of the design and of the plant."""
    poles = np.concatenate([observer.time_scale_poles(), *overview.pole_sets(result)[0].values()])
    fastest = float(np.abs(poles).max()) or 1.0
    return f"1e{math.floor(math.log10(_STEP_IN_TIME_CONSTANTS / fastest))}"


def _about(result: Result, observer: ObserverDesign, program: Program) -> Iterator[str]:
    if observer.model.discrete:
        yield f"This has the operations of the exported C, in {program.precision}."
    else:
        yield f"The design is continuous, and this runs it in steps of {program.period:g} s, which no check covers."
        yield "Set `sample_time` for a program that is proved and can be exported."
    if result.controller and not program.steering:
        yield "It leaves out the controller."
    if result.schedule and not program.schedule:
        yield "It keeps the parameters at their given values, with no schedule."
    if not observer.follows_equations and observer.plant.signals != "absolute" and is_offset(observer.plant):
        yield "Its signals are deviations from the operating point."
