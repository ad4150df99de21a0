"""Chooses what a schedule follows, and how: each gain by its formula, or from a table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy as sp

from designkit.core.aliases import Array, Precision
from designkit.core.errors import DesignError, InputError, choose
from designkit.core.formatting import text
from designkit.design.base import Record
from designkit.design.control.compensator import Compensator
from designkit.design.observer import Observer
from designkit.design.observer_design import ObserverDesign
from designkit.design.outcome import DeltaFormula
from designkit.model.at_values import plant_at
from designkit.model.delays import delays_of
from designkit.synthesis.continuation import continued
from designkit.synthesis.delta_form import as_delta_formula
from designkit.verify.filter_schedule import FilterSchedule
from designkit.verify.gain_table import Gains, GainTable, Tabulator
from designkit.verify.ranges import box_of, values_of
from designkit.verify.schedule import AnyDesign, GainSchedule, Schedule, own_gains, parameters_of

_MOST_REFINEMENTS = 8


def read_scheduled(names: Any, observer: ObserverDesign, loop: Compensator | None) -> list[str]:
    listed, parameters = [names] if isinstance(names, str) else names, parameters_of(observer, loop)
    if not isinstance(listed, list | tuple):
        raise InputError('expected a list of parameters, such as ["V"].', "schedule")
    chosen, fixed = {choose(name, parameters, "schedule", exactly=True) for name in listed}, _fixed(observer)
    for name in chosen:
        if name in fixed:
            raise InputError(f"`{name}` cannot be scheduled, since {fixed[name]}.", "schedule")
        if name not in box_of(parameters, [parameters[name].symbol]).names:
            raise InputError(f"`{name}` needs a `range`, over which the schedule is proved.", "schedule")
    return [name for name in parameters if name in chosen]


def _fixed(observer: ObserverDesign) -> dict[str, str]:
    """The parameters that the program cannot follow, each with the reason."""
    plant, period = observer.plant, [observer.model.period or sp.S.One]
    reasons = {
        "it sets a delay, and the memory for that has a fixed length": [*plant.input_delay, *plant.output_delay],
        "it sets the sample time, in which the delays are counted": period * plant.delayed,
        "it sets the sample time, which is built into the integrator": period * observer.follows_equations,
        "a singular E is taken at its values": [] if plant.descriptor is None else plant.descriptor.flat,
    }
    fixed = {name: reason for reason, uses in reasons.items() for name in plant.parameters.used_in(uses)}
    return fixed | {name: "the filter estimates it" for name in plant.unknown_parameters if name in observer.estimates}


def make_schedule(
    observer: ObserverDesign, loop: Compensator | None, precision: Precision, names: Sequence[str], record: Record
) -> Schedule:
    """Without `names`, a linear observer's formula follows every parameter that it uses; the rest follows ranges."""
    _refuse_what_cannot_follow(observer, loop)
    declared = bool(names)
    names = tuple(names or _all_parameters(observer))
    sets_feedback = loop is not None and (declared or not _is_by_formula(observer) or not loop.controller.is_plain)
    arguments = (loop, precision, names, declared, sets_feedback, dict[str, DeltaFormula]())
    designs: list[AnyDesign] = [loop.controller] if loop and sets_feedback else []
    schedule: Schedule
    if isinstance(observer, Observer):
        schedule = GainSchedule(observer, *arguments)
        # A proof of convergence over a region covers the ranges with one gain, and with no other.
        designs = designs if observer.follows_equations and observer.convergence else [observer, *designs]
    else:
        schedule = FilterSchedule(observer, *arguments)
    try:
        return _with_gains(schedule, designs, record)
    except DesignError as obstacle:
        return replace(schedule, obstacle=str(obstacle))


def _refuse_what_cannot_follow(observer: ObserverDesign, loop: Compensator | None) -> None:
    if observer.against_a_schedule:
        raise InputError(f"is not available here: {observer.against_a_schedule}", "schedule")
    if not observer.plant.delayed or (observer.follows_equations and loop is None):
        return
    try:
        delays = delays_of(observer.model)
    except DesignError:  # the schedule then lacks values too, and says so
        return
    if any(delay % 1 for delay in (*delays.total, delays.late)):
        raise InputError(
            "needs delays of whole samples, since a part of a sample has its own matrices, which are computed "
            "beforehand. Change `sample_time`.",
            "schedule",
        )


def _with_gains(schedule: Schedule, designs: Sequence[AnyDesign], record: Record) -> Schedule:
    schedule.observer.require_numbers()
    nominal, names, _ = schedule.fixed_gains(), set(schedule.names), schedule.terms
    if missing := [name for name in schedule.names if schedule.parameters[name].value is None]:
        raise DesignError(f"The schedule needs a nominal value for {text.named(missing)}.")
    _require_an_integrator(schedule)
    by_formula = [
        design
        for design in designs
        if _followed(design) is not None and not (schedule.declared and names & set(design.outcome.substituted))
    ]
    schedule = replace(schedule, formulas={design.letter: _formula(design) for design in by_formula})
    if not (rest := [design for design in designs if design not in by_formula]):
        return schedule
    if "gain_table" in record:
        tabulated = {letter: nominal[letter] for design in rest for letter in own_gains(design)}
        return replace(schedule, table=GainTable.recorded(record, schedule.box, tabulated))
    return _tabulated(schedule, rest)


def _require_an_integrator(schedule: Schedule) -> None:
    """Equations may be too stiff, or have no linearisation, at an end of a range."""
    observer = schedule.observer
    if observer.follows_equations and observer.model.discrete:
        try:
            observer.program_for_a_schedule(schedule.precision, schedule.box)
        except InputError as error:
            raise DesignError(f"At an end of the ranges, the equations cannot be integrated. {error}") from None


def _followed(design: AnyDesign) -> Array | None:
    """The formula to run. That of a Riccati equation cancels, and may be singular where the gain is not."""
    return None if design.outcome.validity else design.outcome.formula


def _is_by_formula(observer: ObserverDesign) -> bool:
    return isinstance(observer, Observer) and not observer.follows_equations and _followed(observer) is not None


def _all_parameters(observer: ObserverDesign) -> list[str]:
    plant, model = observer.plant, observer.model
    if observer.follows_equations:
        noises = observer.assumptions.written.values() if observer.assumptions else ()
        used = [*plant.model.expressions, *(entry for noise in noises for entry in noise.flat)]
    elif observer.estimates_unknowns:
        used = model.expressions
    else:
        used = [*(entry for matrix in plant.system[:4] for entry in matrix.flat), model.sample_time or sp.S.One]
    formula = _followed(observer) if isinstance(observer, Observer) and _is_by_formula(observer) else None
    names = (
        box_of(plant.parameters, used).names if formula is None else plant.parameters.used_in([*used, *formula.flat])
    )
    if found := [name for name in names if name not in _fixed(observer)]:
        return found
    if formula is not None:
        raise InputError("the design has no parameters to schedule on.", "schedule")
    tabulating = "to tabulate the gain over, or a placed or given gain with a closed form"
    raise InputError(
        f"needs a parameter with a `range` {'to follow' if observer.follows_equations else tabulating}.", "schedule"
    )


def _formula(design: AnyDesign) -> DeltaFormula:
    assert design.outcome.formula is not None
    found = design.outcome.in_delta_form() if design.model.discrete else None
    found = found or as_delta_formula(design.outcome.formula, design.model)
    return found._replace(matrix=design.published(found.matrix))


def _tabulated(schedule: Schedule, designs: list[AnyDesign]) -> Schedule:
    """Wherever the proof fails between breakpoints, that place becomes one."""
    tabulator = Tabulator(
        schedule.box, lambda values: {k: v for design in designs for k, v in _gains_at(design, values).items()}
    )
    undecided = 0
    for _ in range(_MOST_REFINEMENTS):
        schedule = replace(schedule, table=tabulator.table())
        failed = next((each for each in schedule.families if not each.coverage.holds), None)
        if failed is None or (undecided := undecided + (failed.coverage.holds is None)) > 1:
            break
        witness, doubtful = (
            failed.coverage.witness,
            failed.box.point(failed.coverage.doubtful.centre or failed.box.whole.centre),
        )
        if not tabulator.add(witness[1]["at"] if witness else values_of(failed.box, doubtful)):
            break
    return schedule


def _gains_at(design: AnyDesign, values: Mapping[str, sp.Expr]) -> Gains:
    plant = plant_at(design.plant, values)
    gain = continued(design, plant, values)
    return own_gains(design.recipe.repeat(plant)) if gain is None else {design.letter: design.published(gain)}
