"""A model and gains that follow some parameters at run time, and the proof that what the program forms is stable."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import sympy as sp

from designkit.core.aliases import Array, Precision
from designkit.core.errors import DesignError, InputError, choose
from designkit.core.findings import Check
from designkit.core.formatting import text
from designkit.core.parameters import Parameters
from designkit.design.base import Record
from designkit.design.control.compensator import Compensator
from designkit.design.control.controller import Controller
from designkit.design.control.law import Law
from designkit.design.observer import Observer
from designkit.design.outcome import DeltaFormula
from designkit.math.arithmetic import balls, linear, taylor
from designkit.math.proofs.boxes import Box
from designkit.model.plant import Plant
from designkit.program.estimators.constant_gain import Recurrence
from designkit.program.number_format import roundoff
from designkit.synthesis.continuation import continued
from designkit.synthesis.delta_form import as_delta_formula, evaluate
from designkit.verify.family import Family, families_check, until_refuted
from designkit.verify.gain_table import Gains, GainTable, Tabulator
from designkit.verify.ranges import box_of, values_of
from designkit.verify.stable import as_written

_ID = "stable_as_scheduled"
# What the proof allows for the schedule's own arithmetic in double: on each operation of a formula, and on the matrix
# exponential and the interpolation.
_OPERATION_ERROR, _RESULT_ERROR = 2.0**-51, 1e-12
_MOST_REFINEMENTS = 8

AnyDesign = Observer | Controller


@dataclass(frozen=True, eq=False)
class Schedule:
    """`names` are known at run time. Each gain, by its letter, has a formula, is in the table, or stays fixed."""

    observer: Observer
    loop: Compensator | None
    precision: Precision
    names: tuple[str, ...]
    declared: bool  # by `deployment.schedule`, and not only asked for at export
    sets_feedback: bool
    formulas: dict[str, DeltaFormula]
    table: GainTable | None = None
    obstacle: str = ""  # why there is nothing to export

    @property
    def parameters(self) -> Parameters:
        return _parameters(self.observer, self.loop)

    @property
    def box(self) -> Box:
        return box_of(self.parameters, [self.parameters[name].symbol for name in self.names])

    def complete(self) -> Self:
        if self.obstacle:
            raise DesignError(self.obstacle)
        return self

    def member(self, letter: str) -> str:
        """The gain's name in the program."""
        return {"L": "now" if self.observer.form == "current" else "ahead", "M": "ahead"}.get(letter, letter)

    @cached_property
    def families(self) -> list[Family]:
        """The observer knows only the scheduled parameters, but the plant in the loop has every range."""
        if self.obstacle or not self.box.names:
            return []
        found = [self._family("error", "the scheduled observer", self._error_matrix, self.box)]
        if self.loop and not self.loop.obstacle:
            box = box_of(self.parameters, [*as_written(self.observer.model), *self.box.ranges])
            found.append(self._family("loop", "its loop with the true plant", self._loop_matrix, box))
        return found

    def _family(self, name: str, subject: str, matrix: Callable[[balls.Point], Array], box: Box) -> Family:
        model, kinks = self.observer.model, self.table.kinks(box) if self.table else {}
        return Family(name, subject, model, matrix, box, as_written(model), kinks=kinks)

    def survives(self, lost: int) -> bool | None:
        """Whether the observer is stable over the ranges while this output is missing."""
        if not self.families:
            return None
        return self._family("error", "it", partial(self._error_matrix, lost=lost), self.box).coverage.holds

    def _formed(self, point: balls.Point, with_law: bool = False) -> tuple[Recurrence, Law | None]:
        """The coefficients at a point. Over a cell, each has room for its computation and for being stored."""
        model, moving = self.observer.model, isinstance(point, balls.MovingPoint)
        known = {
            each.symbol: point.get(each.symbol) if name in self.names else each.stand_in(0)
            for name, each in self.parameters.items()
        }
        point = (
            balls.MovingPoint(known | self.parameters.definitions, _OPERATION_ERROR)
            if moving
            else self.parameters.completed(known)
        )
        system, error = model.numbers_at(point), _RESULT_ERROR + 2 * roundoff(self.precision) if moving else 0.0
        gains = {letter: balls.from_floats(gain) for letter, gain in _gains(self.observer, self.loop).items()}
        gains |= {letter: evaluate(each, model, point, system) for letter, each in self.formulas.items()}
        gains |= self.table.at(point) if self.table else {}

        def widened(matrix: Array, error: float = error) -> Array:
            return balls.each(lambda entry: taylor.widened(entry, error), matrix)

        unit = linear.identity(len(system.A)) * int(model.discrete)
        A = widened(widened(system.A - unit) + unit, 2 * roundoff("float64") * moving)
        law = None
        if with_law and self.loop:
            law = self.loop.controller.law_at(point, system, gains["K"], self.observer.estimates).map(widened)
        gains = {self.member(letter): widened(gain) for letter, gain in gains.items()}
        now, ahead = (gains.get(name, linear.zeros(*system.C.T.shape)) for name in ("now", "ahead"))
        return Recurrence(system.map(widened)._replace(A=A), now, ahead), law

    def _error_matrix(self, point: balls.Point, lost: int | None = None) -> Array:
        return replace(self._formed(point)[0], every=self.observer.measure_every).error_matrix(lost)

    def _loop_matrix(self, point: balls.Point) -> Array:
        assert self.loop is not None
        loop, (recurrence, law) = self.loop.linear, self._formed(point, with_law=True)
        assert law is not None
        compensator = loop.joined(
            lambda system: replace(recurrence, system=system).realization(), recurrence.system, law
        )
        return loop.around(compensator)(self.observer.model.numbers_at(point), point)

    @cached_property
    def check(self) -> Check:
        """Unless the schedule was declared, only a refutation fails it."""
        check = self._check()
        return replace(check, required=self.declared or check.status == "refuted")

    def warnings(self) -> list[str]:
        warnings = (
            []
            if self.check.required or self.check.status == "proved"
            else [f"The schedule is not proved stable. {self.check.statement}"]
        )
        plant, point = self.observer.plant, self.observer.plant.operating_point
        moved = plant.parameters.used_in([*point.signals.values(), *point.outputs.values()]) if point else []
        if plant.signals == "deviation" and (names := [name for name in self.box.names if name in moved]):
            warnings.append(
                f"The operating point moves with {text.named(names)}, and the signals are deviations from it. Set "
                '`deployment.signals = "absolute"`, so that the schedule follows the point too.'
            )
        return warnings

    def _check(self) -> Check:
        if not self.families:
            no_range = "No parameter has a `range`, so only the given values are covered."
            return Check(_ID, "undecided", True, self.obstacle or no_range)
        claim = f"the observer that the schedule forms is stable in {self.precision}"
        claim += f"; and so is {self.families[-1].subject}" if len(self.families) > 1 else ""
        if fixed := [name for name in self.names if name not in self.box.names]:
            claim += f". This takes {text.named(fixed)} at the given values"
        check = families_check(_ID, claim, self.families, until_refuted(each.coverage for each in self.families))
        if self.loop and len(self.families) == 1 and check.status == "proved":
            return Check(_ID, "undecided", True, f"The loop is not covered, although {claim}. {self.loop.obstacle}")
        return self.with_assumption(check)

    def with_assumption(self, check: Check) -> Check:
        """A check on the schedule's matrices, which then says what its proof takes on trust."""
        used = {"the matrix exponential": self.observer.model.sampled, "the table's interpolation": self.table}
        parts = text.listed(part for part, applies in used.items() if applies)
        if check.status != "proved" or not parts:
            return check
        trust = f" This assumes, without proof, that the C computes {parts} to a relative {_RESULT_ERROR:g}."
        evidence = check.evidence | {"assumed_error": _RESULT_ERROR}
        return replace(check, statement=check.statement + trust, evidence=evidence)


def make_schedule(
    observer: Observer, loop: Compensator | None, precision: Precision, names: Sequence[str], record: Record
) -> Schedule:
    """Without `names`, a formula follows every parameter that it uses, and a table those with a range."""
    if not observer.schedulable:
        raise InputError("needs a full-order observer by `place`, `kalman` or `given`.", "schedule")
    if observer.plant.delayed:
        raise InputError("is not available for a plant with delays.", "schedule")
    declared, tabled = bool(names), _followed(observer) is None
    names = tuple(names or _all_parameters(observer))
    sets_feedback = loop is not None and (declared or tabled or not loop.controller.is_plain)
    schedule = Schedule(observer, loop, precision, names, declared, sets_feedback, {})
    designs: list[AnyDesign] = [observer, loop.controller] if loop and schedule.sets_feedback else [observer]
    try:
        observer.require_numbers()
        nominal = _gains(observer, loop)
        if missing := [name for name in names if schedule.parameters[name].value is None]:
            raise DesignError(f"The schedule needs a nominal value for {text.named(missing)}.")
        by_formula = [
            each
            for each in designs
            if _followed(each) is not None and not (declared and set(names) & set(each.outcome.substituted))
        ]
        schedule = replace(schedule, formulas={each.letter: _formula(each) for each in by_formula})
        if not (rest := [each for each in designs if each not in by_formula]):
            return schedule
        if "gain_table" in record:
            tabulated = {letter: nominal[letter] for each in rest for letter in own_gains(each)}
            return replace(schedule, table=GainTable.recorded(record, schedule.box, tabulated))
        return _tabulated(schedule, rest)
    except DesignError as obstacle:
        return replace(schedule, obstacle=str(obstacle))


def _followed(design: AnyDesign) -> Array | None:
    """The formula to run. That of a Riccati equation cancels, and may be singular where the gain is not."""
    return None if design.outcome.validity else design.outcome.formula


def _all_parameters(observer: Observer) -> list[str]:
    plant, formula = observer.plant, _followed(observer)
    used = [*(entry for matrix in plant.system[:4] for entry in matrix.flat), observer.model.sample_time or sp.S.One]
    if formula is None and not box_of(plant.parameters, used).names:
        raise InputError(
            "needs a parameter with a `range` to tabulate the gain over, or a placed or given gain with a closed form.",
            "schedule",
        )
    names = (
        box_of(plant.parameters, used).names if formula is None else plant.parameters.used_in([*used, *formula.flat])
    )
    if not names:
        raise InputError("the design has no parameters to schedule on.", "schedule")
    return list(names)


def read_scheduled(names: Any, observer: Observer, loop: Compensator | None) -> list[str]:
    listed, parameters = [names] if isinstance(names, str) else names, _parameters(observer, loop)
    if not isinstance(listed, list | tuple):
        raise InputError('expected a list of parameters, such as ["V"].', "schedule")
    chosen = {choose(name, parameters, "schedule", exactly=True) for name in listed}
    for name in chosen:
        if name not in box_of(parameters, [parameters[name].symbol]).names:
            raise InputError(f"`{name}` needs a `range`, over which the schedule is proved.", "schedule")
    return [name for name in parameters if name in chosen]


def _parameters(observer: Observer, loop: Compensator | None) -> Parameters:
    own = observer.plant.parameters
    return Parameters(
        [
            *own.values(),
            *(p for name, p in (loop.controller.plant.parameters if loop else own).items() if name not in own),
        ]
    )


def _formula(design: AnyDesign) -> DeltaFormula:
    assert design.outcome.formula is not None
    found = design.outcome.in_delta_form() if design.model.discrete else None
    found = found or as_delta_formula(design.outcome.formula, design.model)
    return found._replace(matrix=design.published(found.matrix))


def _gains(observer: Observer, loop: Compensator | None) -> Gains:
    return own_gains(observer) | (own_gains(loop.controller) if loop else {})


def own_gains(design: AnyDesign) -> Gains:
    """Its gain and any others that it runs with, by their letters."""
    return {design.letter: design.gain_value} | (design.extra_gains() if isinstance(design, Observer) else {})


def _tabulated(schedule: Schedule, designs: list[AnyDesign]) -> Schedule:
    """Wherever the proof fails between breakpoints, that place becomes one."""
    tabulator = Tabulator(
        schedule.box, lambda values: {k: v for each in designs for k, v in _gains_at(each, values).items()}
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


def plant_at(design: AnyDesign, values: Mapping[str, sp.Expr]) -> tuple[Plant, list[str]]:
    """The design's plant at a point of the ranges, and the names of those parameters that it has."""
    own = {name: value for name, value in values.items() if name in design.plant.parameters}
    return design.plant.changed(parameters=design.plant.parameters.with_closed_ranges()).at(**own), list(own)


def _gains_at(design: AnyDesign, values: Mapping[str, sp.Expr]) -> Gains:
    plant, changed = plant_at(design, values)
    gain = continued(design, plant, changed)
    return own_gains(design.recipe.repeat(plant)) if gain is None else {design.letter: design.published(gain)}
