"""How a design will run, and every check that follows from it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast, get_args

from designkit.core.aliases import Precision, SignalKind
from designkit.core.errors import InputError, choose
from designkit.core.findings import Check
from designkit.design.base import Record
from designkit.design.control.compensator import NEAR_THE_POINT, Compensator
from designkit.design.observer import Observer
from designkit.design.observer_design import ObserverDesign
from designkit.program.number_format import read_precision
from designkit.verify.accuracy import accurate_as_deployed, read_accuracy
from designkit.verify.filter_schedule import FilterSchedule
from designkit.verify.rounding import stable_as_deployed
from designkit.verify.schedule import GainSchedule, Schedule
from designkit.verify.schedule_design import make_schedule, read_scheduled
from designkit.verify.sensor_loss import stable_without_a_sensor
from designkit.verify.stable import fixed_gain_families, loop_families, loop_over_ranges, stable_over_ranges
from designkit.verify.varying import implied_by_convergence, stable_while_varying, varying_in


@dataclass(frozen=True, eq=False)
class Deployment:
    """The keys of [deployment] that are not the plant's. `record` is that of a recheck."""

    precision: Precision = "float64"
    scheduled: tuple[str, ...] = ()
    accuracy: Mapping[str, float] = field(default_factory=dict)
    schedule_anyway: bool = False  # the export was asked for a schedule
    record: Record = field(default_factory=dict)
    _schedules: dict[Any, Schedule] = field(default_factory=dict, init=False)  # by the designs that they are for

    def with_keys(self, observer: ObserverDesign | None, loop: Compensator | None, keys: Mapping[str, Any]) -> Self:
        changes: dict[str, Any] = {}
        if "precision" in keys:
            changes["precision"] = read_precision(keys["precision"])
        if "accuracy" in keys:
            if observer is None:
                raise InputError("needs an observer.", "accuracy")
            changes["accuracy"] = read_accuracy(keys["accuracy"], observer)
        if "schedule" in keys:
            changes["scheduled"] = tuple(read_scheduled(keys["schedule"], _required(observer), loop))
        return replace(self, **changes)

    def schedule(self, observer: ObserverDesign | None, loop: Compensator | None) -> Schedule | None:
        if not (self.scheduled or self.schedule_anyway):
            return None
        key = (observer, loop.controller if loop else None)
        if key not in self._schedules:
            self._schedules[key] = make_schedule(_required(observer), loop, self.precision, self.scheduled, self.record)
        return self._schedules[key]

    def checks(self, observer: ObserverDesign, loop: Compensator | None, schedule: Schedule | None) -> list[Check]:
        accurate = accurate_as_deployed(observer, self.precision, self.accuracy, bool(schedule), loop)
        if not isinstance(observer, Observer):
            scheduled = schedule.checks() if isinstance(schedule, FilterSchedule) else []
            near = self._near_the_point(loop, over_ranges=not self.scheduled)
            return [*scheduled, *near, *accurate, *observer.checks_as_deployed(self.precision)]
        assert schedule is None or isinstance(schedule, GainSchedule)
        checks = [] if self.scheduled else stable_over_ranges(observer, loop)
        checks += [schedule.check] if schedule else []
        if any(each.varying for each in (schedule or observer.plant).parameters.values()):
            if schedule and observer.follows_equations and not loop and (implied := implied_by_convergence(observer)):
                checks += implied
            elif schedule:
                checks += map(schedule.with_assumption, stable_while_varying(observer, schedule.families))
            else:
                implied = [] if loop else implied_by_convergence(observer)
                checks += implied or stable_while_varying(observer, fixed_gain_families(observer, loop, by_sample=True))
        checks += stable_as_deployed(observer, loop, self.precision)
        return [
            *checks,
            *accurate,
            *stable_without_a_sensor(observer, schedule),
            *observer.checks_as_deployed(self.precision),
        ]

    def _near_the_point(self, loop: Compensator | None, over_ranges: bool) -> list[Check]:
        """The checks on a filter's loop, with its steady gain."""
        if loop is None or loop.obstacle:
            return []
        families = loop_families(loop) if over_ranges else []
        checks = loop_over_ranges(loop, families) if over_ranges else []
        if any(varying_in(family.box) for family in families):
            checks += stable_while_varying(loop.linear.observer, families)
        checks += stable_as_deployed(loop.linear.observer, loop, self.precision)
        return [replace(check, statement=f"{check.statement} {NEAR_THE_POINT}") for check in checks]


def _required(observer: ObserverDesign | None) -> ObserverDesign:
    if observer is None:
        raise InputError("needs an observer.", "schedule")
    return observer


def read_signal_kind(value: Any) -> SignalKind:
    return cast(SignalKind, choose(value, get_args(SignalKind), "signals"))
