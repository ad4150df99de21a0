"""A model and gains that follow some parameters at run time, and the proof that what the program forms is stable."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from designkit.core.aliases import Array, Precision
from designkit.core.errors import DesignError
from designkit.core.findings import Check
from designkit.core.formatting import text
from designkit.core.parameters import Parameters
from designkit.design.control.compensator import Compensator
from designkit.design.control.controller import Controller
from designkit.design.control.law import Law
from designkit.design.nonlinear_observer import NonlinearObserver, runge_kutta_flow
from designkit.design.observer import Observer
from designkit.design.observer_design import ObserverDesign
from designkit.design.outcome import DeltaFormula
from designkit.design.schedule_terms import Terms
from designkit.math.arithmetic import balls, linear, taylor
from designkit.math.proofs.boxes import Box
from designkit.model.linear_system import LinearSystem
from designkit.program.estimators.constant_gain import Recurrence
from designkit.program.number_format import roundoff
from designkit.synthesis.delta_form import evaluate
from designkit.verify.family import Family, families_check, until_refuted
from designkit.verify.gain_table import Gains, GainTable
from designkit.verify.ranges import box_of
from designkit.verify.stable import as_written
from designkit.verify.varying import varying_in

ID = "stable_as_scheduled"
# What the proof allows for the schedule's own arithmetic in double: on each operation of a formula, and on the matrix
# exponential and the interpolation.
_OPERATION_ERROR, _RESULT_ERROR = 2.0**-51, 1e-12

AnyDesign = Observer | Controller


@dataclass(frozen=True, eq=False)
class Schedule(ABC):
    """`names` are known at run time. Each gain, by its letter, has a formula, is in the table, or stays fixed."""

    observer: ObserverDesign
    loop: Compensator | None
    precision: Precision
    names: tuple[str, ...]
    declared: bool  # by `deployment.schedule`, and not only asked for at export
    sets_feedback: bool
    formulas: dict[str, DeltaFormula]
    table: GainTable | None = None
    obstacle: str = ""  # why there is nothing to export
    aim: ClassVar[str] = "stable"

    @property
    def parameters(self) -> Parameters:
        return parameters_of(self.observer, self.loop)

    @property
    def box(self) -> Box:
        return box_of(self.parameters, [self.parameters[name].symbol for name in self.names])

    @cached_property
    def terms(self) -> Terms:
        return self.observer.schedule_terms()

    @property
    def in_the_equations(self) -> list[str]:
        """The parameters that an observer on the equations holds in its model."""
        return [name for name in self.names if name in self.observer.plant.parameters]

    @property
    def units(self) -> dict[str, str]:
        """Those of its parameters, by name; empty where none is declared."""
        return {name: self.parameters[name].unit for name in self.names}

    def fixed_gains(self) -> Gains:
        """The nominal ones, by their letters."""
        gains = own_gains(self.observer) if isinstance(self.observer, Observer) else {}
        return gains | (own_gains(self.loop.controller) if self.loop else {})

    def complete(self) -> Self:
        if self.obstacle:
            raise DesignError(self.obstacle)
        return self

    def member(self, letter: str) -> str:
        """The gain's name in the program."""
        return {"L": "now" if self.observer.form == "current" else "ahead", "M": "ahead"}.get(letter, letter)

    @property
    @abstractmethod
    def families(self) -> list[Family]:
        """The matrices that must be stable over the ranges."""

    @abstractmethod
    def _check(self) -> Check: ...

    @cached_property
    def check(self) -> Check:
        """Unless the schedule was declared, only a refutation fails it."""
        check = self._check()
        return replace(check, required=self.declared or check.status == "refuted")

    def _family(self, name: str, subject: str, matrix: Callable[[balls.Point], Array], box: Box) -> Family:
        model, kinks = self.observer.model, self.table.kinks(box) if self.table else {}
        return Family(name, subject, model, matrix, box, as_written(model), kinks=kinks)

    def _known(self, point: balls.Point) -> balls.Point:
        """The point as the program has it. Over a cell, each operation has room for its rounding."""
        known = {
            parameter.symbol: point.get(parameter.symbol) if name in self.names else parameter.stand_in(0)
            for name, parameter in self.parameters.items()
        }
        if isinstance(point, balls.MovingPoint):
            return balls.MovingPoint(known | self.parameters.definitions, _OPERATION_ERROR)
        return self.parameters.completed(known)

    def _gains_at(self, point: balls.Point, flow: LinearSystem) -> Gains:
        gains = {letter: balls.from_floats(gain) for letter, gain in self.fixed_gains().items()}
        gains |= {letter: evaluate(formula, self.terms.flow, point, flow) for letter, formula in self.formulas.items()}
        return gains | (self.table.at(point) if self.table else {})

    def _storing_error(self, point: balls.Point) -> float:
        """Over a cell, each coefficient has room for its computation and for being stored."""
        return _RESULT_ERROR + 2 * roundoff(self.precision) if isinstance(point, balls.MovingPoint) else 0.0

    def warnings(self) -> list[str]:
        warnings = (
            []
            if self.check.required or self.check.status == "proved"
            else [f"The schedule is not proved {self.aim}. {self.check.statement}"]
        )
        plant, point = self.observer.plant, self.observer.plant.operating_point
        moved = plant.parameters.used_in([*point.signals.values(), *point.outputs.values()]) if point else []
        if plant.signals == "deviation" and (names := [name for name in self.box.names if name in moved]):
            warnings.append(
                f"The operating point moves with {text.named(names)}, and the signals are deviations from it. Set "
                '`deployment.signals = "absolute"`, so that the schedule follows the point too.'
            )
        if any(plant.output_delay) and (varying := varying_in(self.box)):
            warnings.append(
                f"The delayed outputs are judged by the latest value of {text.named(varying)}, so the estimate errs "
                "for as long as that changes."
            )
        return warnings

    def with_assumption(self, check: Check) -> Check:
        """A check on the schedule's matrices, which then says what its proof takes on trust."""
        is_exponential = self.observer.model.sampled and (self.formulas or not self.observer.follows_equations)
        used = {"the matrix exponential": is_exponential, "the table's interpolation": self.table}
        parts = text.listed(part for part, applies in used.items() if applies)
        if check.status != "proved" or not parts:
            return check
        trust = f" This assumes, without proof, that the C computes {parts} to a relative {_RESULT_ERROR:g}."
        evidence = check.evidence | {"assumed_error": _RESULT_ERROR}
        return replace(check, statement=check.statement + trust, evidence=evidence)


@dataclass(frozen=True, eq=False)
class GainSchedule(Schedule):
    """That of an observer with a constant gain."""

    observer: Observer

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

    def survives(self, lost: int) -> bool | None:
        """Whether the observer is stable over the ranges while this output is missing."""
        if not self.families:
            return None
        return self._family("error", "it", partial(self._error_matrix, lost=lost), self.box).coverage.holds

    def _formed(self, point: balls.Point, with_law: bool = False) -> tuple[Recurrence, Law | None]:
        """The coefficients that the program stores at a point."""
        point, terms = self._known(point), self.terms
        flow, error = terms.flow.numbers_at(point), self._storing_error(point)
        computed = partial(widened, error=_RESULT_ERROR if error else 0.0)
        gains = self._gains_at(point, flow)
        if terms.coordinates:
            X, Z = (computed(balls.evaluate_array(matrix, point)) for matrix in terms.coordinates)
            gains["L"] = X + linear.multiply(Z, computed(gains["L"]))
        law = None
        if with_law and self.loop:
            plant = self.loop.controller.timing.model.numbers_at(point) if terms.lead is not None else flow
            law = self.loop.controller.law_at(point, plant, gains["K"], self.observer.estimates)
            law = law.map(partial(widened, error=error))
        system = self._predicting(point, flow, computed)
        unit = linear.identity(len(system.A)) * int(terms.flow.discrete)
        A = widened(widened(system.A - unit, error) + unit, 2 * roundoff("float64") if error else 0.0)
        members = dict.fromkeys(("now", "ahead"), linear.zeros(*system.C.T.shape))
        members |= {self.member(letter): gain for letter, gain in gains.items() if letter != "K"}
        members |= {name: balls.evaluate_array(matrix, point) for name, matrix in terms.further.items()}
        stored: dict[str, Any] = {name: widened(matrix, error) for name, matrix in members.items()}
        return terms.recurrence(system.map(partial(widened, error=error))._replace(A=A), **stored), law

    def _predicting(self, point: balls.Point, flow: LinearSystem, computed: Callable[[Array], Array]) -> LinearSystem:
        """The model by which the observer predicts, before it is stored."""
        terms, order = self.terms, len(flow.A)
        unit = linear.identity(order + flow.B.shape[1])
        if terms.lead is not None and terms.rest is not None:
            lead, rest = (computed(balls.evaluate_array(matrix, point)) for matrix in (terms.lead, terms.rest))
            rows = linear.multiply(lead, computed(np.hstack(flow[:2]) - unit[:order])) + rest + unit[:order]
        elif self._substeps:
            rates = np.hstack(terms.flow.plant.system[:2]) * terms.flow.period / self._substeps
            step = np.vstack([balls.evaluate_array(rates, point), 0 * unit[order:]])
            rows = runge_kutta_flow(step, self._substeps)[:order]
        else:
            return flow
        return flow._replace(A=rows[:, :order], B=rows[:, order:])

    @cached_property
    def _substeps(self) -> int:
        """Those of an observer that integrates the equations."""
        observer, seconds = self.observer, self.observer.model.seconds
        return observer.substeps_over(self.box, seconds) if isinstance(observer, NonlinearObserver) and seconds else 0

    def _error_matrix(self, point: balls.Point, lost: int | None = None) -> Array:
        return replace(self._formed(point)[0], every=self.observer.measure_every).error_matrix(lost)

    def _loop_matrix(self, point: balls.Point) -> Array:
        assert self.loop is not None
        loop, (recurrence, law) = self.loop.linear, self._formed(point, with_law=True)
        assert law is not None
        compensator = loop.joined(
            lambda system: replace(recurrence, system=system).realization(), recurrence.system, law
        )
        return loop.around(compensator)(loop.timing.model.numbers_at(point), point)

    def _check(self) -> Check:
        if not self.families:
            no_range = "No parameter has a `range`, so only the given values are covered."
            return Check(ID, "undecided", True, self.obstacle or no_range)
        claim = f"the observer that the schedule forms is stable in {self.precision}"
        claim += f"; and so is {self.families[-1].subject}" if len(self.families) > 1 else ""
        if self.observer.follows_equations:
            claim += ". This is about the linearisation, and holds near the operating point"
        if fixed := [name for name in self.names if name not in self.box.names]:
            claim += f". This takes {text.named(fixed)} at the given values"
        check = families_check(ID, claim, self.families, until_refuted(each.coverage for each in self.families))
        if self.loop and len(self.families) == 1 and check.status == "proved":
            return Check(ID, "undecided", True, f"The loop is not covered, although {claim}. {self.loop.obstacle}")
        return self.with_assumption(check)


def widened(matrix: Array, error: float) -> Array:
    """With room for this relative error in each entry."""
    return balls.each(lambda entry: taylor.widened(entry, error), matrix)


def parameters_of(observer: ObserverDesign, loop: Compensator | None) -> Parameters:
    own = observer.plant.parameters
    return Parameters(
        [
            *own.values(),
            *(p for name, p in (loop.controller.plant.parameters if loop else own).items() if name not in own),
        ]
    )


def own_gains(design: AnyDesign) -> Gains:
    """Its gain and any others that it runs with, by their letters."""
    return {design.letter: design.gain_value} | (design.extra_gains() if isinstance(design, Observer) else {})
