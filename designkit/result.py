"""What a study found, and its JSON."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from designkit.core.aliases import Precision, ScalarLike, SignalKind
from designkit.core.errors import DesignError, InputError
from designkit.core.findings import Check, Checks
from designkit.core.formatting import markdown, text
from designkit.core.provenance import digest, versions
from designkit.design.base import Design
from designkit.design.control.compensator import Compensator
from designkit.design.control.controller import Controller
from designkit.design.control.offset import while_sensors_are_read
from designkit.design.control.robustness import Robustness
from designkit.design.observer import Observer
from designkit.design.observer_design import ObserverDesign
from designkit.experiments.simulate import Simulation, simulate
from designkit.io.activity import doing
from designkit.io.logs import LogSettings
from designkit.model.analysis.equilibrium import point_to_dict
from designkit.model.analysis.moving_point import MovingEquilibrium
from designkit.model.analysis.sensors import SensorSelection
from designkit.model.nonlinear.local_observability import NonlinearObservability
from designkit.model.plant import Plant
from designkit.model.unheard import noises_in_outputs
from designkit.program.estimator import Estimator
from designkit.program.program import Program
from designkit.program.running import starter_of
from designkit.program.running_loop import RunningLoop
from designkit.verify.accuracy import accuracy_warnings
from designkit.verify.deployed import deployed_program
from designkit.verify.limits import Limits
from designkit.verify.observable import observable_over_ranges
from designkit.verify.ranges import box_of
from designkit.verify.readings import reading_warnings
from designkit.verify.resolution import resolution_warnings
from designkit.verify.schedule import Schedule
from designkit.verify.settings import Deployment, read_signal_kind
from designkit.verify.stable import as_written, loop_box
from designkit.verify.varying import varying_warnings

FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A plant with whatever was designed for it. `run` returns one, and `Result.of` makes one from library objects."""

    plant: Plant
    observer: ObserverDesign | None = None
    controller: Controller | None = None
    sensors: SensorSelection | None = None
    title: str = ""
    simulations: tuple[Simulation, ...] = ()
    deployment: Deployment = field(default_factory=Deployment)
    notes: tuple[str, ...] = ()
    tables: dict[str, Any] | None = None
    sources: tuple[Path, ...] = ()  # the files that it was read from, which no output may replace
    log: LogSettings = field(default_factory=LogSettings)

    def __post_init__(self) -> None:
        object.__setattr__(self, "simulations", tuple(map(self._as_deployed, self.simulations)))

    def _as_deployed(self, simulation: Simulation) -> Simulation:
        design = simulation.design
        observer, loop = (design.observer, design) if isinstance(design, Compensator) else (design, None)
        scheduled = self.deployment.scheduled if observer is self.observer else ()
        return simulation.as_deployed(
            self.precision, scheduled, lambda: deployed_program(observer, loop, self.schedule, self.precision)
        )

    @classmethod
    def of(
        cls,
        subject: "Subject",
        title: str = "",
        *,
        precision: Precision | None = None,
        signals: SignalKind | None = None,
        schedule: Sequence[str] | None = None,
        accuracy: ScalarLike | Mapping[str, ScalarLike] | None = None,
    ) -> "Result":
        """The result for a plant alone, for a design and its plant, or for a simulation and its design.

        Its checks add those over parameter ranges, and those on the program that would be exported.

        Parameters
        ----------
        subject : Plant, Observer, Controller, Compensator, Simulation or Result
            What the result is about.
        title : str
            The report's heading.
        precision : {"float64", "float32"}, optional
            The format in which the exported program computes; by default float64.
        signals : {"deviation", "absolute"}, optional
            Whether the C, the running observer, replay and simulation use deviations from the operating point, as
            they do by default, or physical values.
        schedule : list of str, optional
            The parameters that are known at run time, so that the model and the gains follow them. Each needs a range.
        accuracy : mapping or number, optional
            The most that rounding may move these estimates, or all of them, for signals within the plant's region.

        Returns
        -------
        Result
            With `signals`, its designs are made again, so use those and not the ones that were passed.

        Raises
        ------
        InputError
            For an argument that is malformed, or that the design cannot have.

        Examples
        --------
        >>> import designkit as dk
        >>> observer = dk.place_observer(dk.Plant(A=-1, B=1, C=1), [-10], sample_time=0.01)
        >>> dk.Result.of(observer, precision="float32").checks["stable_as_deployed"].status
        'proved'
        """
        result = cls._of(subject, title)
        result = result if isinstance(subject, Result) else result.measured()
        if signals is not None and (kind := read_signal_kind(signals)) != result.plant.signals:
            observer, controller = (_with_signals(each, kind) for each in (result.observer, result.controller))
            result = replace(
                result, plant=result.plant.changed(signals=kind), observer=observer, controller=controller, tables=None
            )
        given = {"precision": precision, "schedule": schedule, "accuracy": accuracy}
        keys = {key: value for key, value in given.items() if value is not None}
        return replace(result.deployed(keys), tables=None) if keys else result

    def deployed(self, keys: Mapping[str, Any]) -> "Result":
        return replace(self, deployment=self.deployment.with_keys(self.observer, self.compensator, keys))

    def measured(self) -> "Result":
        """A filter is simulated with the noise that it assumes, unless a scenario has noise: nothing else tests it."""
        observer, given = self.observer, self.simulations
        if observer is None or observer.assumptions is None or any(each.experiment.noise for each in given):
            return self
        inputs = given[0].options["inputs"] if given else None
        loop = self.compensator
        try:
            design = loop if loop and inputs is None and loop.holds_an_unstable_plant else observer
            assumed = simulate(design, name="As the filter assumes", as_assumed=True, inputs=inputs)
        except DesignError as obstacle:
            if "filter_runs" in observer.verify():  # that check says why
                return self
            return replace(self, notes=(*self.notes, f"The filter was not simulated, so nothing tests it. {obstacle}"))
        return replace(self, simulations=(*given, assumed))

    def with_schedule(self) -> "Result":
        """As it is exported with a schedule, whether or not it names the parameters for one."""
        return self if self.schedule else replace(self, deployment=replace(self.deployment, schedule_anyway=True))

    @classmethod
    def _of(cls, subject: "Subject", title: str) -> "Result":
        if isinstance(subject, Result):
            return replace(subject, title=title) if title else subject
        if isinstance(subject, Simulation):
            return replace(cls._of(subject.design, title), simulations=(subject,))
        if isinstance(subject, Compensator):
            return cls(subject.observer.plant, subject.observer, subject.controller, title=title)
        if isinstance(subject, ObserverDesign):
            return cls(subject.plant, observer=subject, title=title)
        if isinstance(subject, Controller):
            return cls(subject.plant, controller=subject, title=title)
        if isinstance(subject, Plant):
            return cls(subject, title=title)
        raise InputError(f"expected a plant, a design or a result, not a {type(subject).__name__}.")

    def __repr__(self) -> str:
        return f"Result(title={self.title!r}, verdict={self.verdict!r})"

    def _repr_markdown_(self) -> str:
        return markdown.joined(
            [
                f"### {markdown.escape(self.title)}" if self.title else "",
                *self.verdict_markdown(),
                *(block for design in self.designs for block in design.gain_markdown()),
                self.checks._repr_markdown_(),
                self.plant.observability().cases_markdown() if self.uses_linear_model else "",
            ]
        )

    def verdict_markdown(self) -> list[str]:
        warnings = [f"> **Warning.** {markdown.prose(warning)}" for warning in self.warnings]
        return [f"**{self.standing}.** {markdown.prose(self.conclusion)}", *warnings]

    @cached_property
    def compensator(self) -> Compensator | None:
        return Compensator(self.observer, self.controller) if self.observer and self.controller else None

    @cached_property
    def limits(self) -> Limits | None:
        """What is proved of the loop with its inputs clamped."""
        if self.controller is None or not self.controller.goals.limits:
            return None
        stable = (
            self.compensator.stability_check if self.compensator else self.controller.verify()["closed_loop_stable"]
        )
        proviso = while_sensors_are_read(self.observer) if self.observer else ""
        return Limits(self.controller, stable, self.deployment.record, proviso)

    @property
    def precision(self) -> Precision:
        return self.deployment.precision

    @cached_property
    @doing("Making the gain schedule")
    def schedule(self) -> Schedule | None:
        return self.deployment.schedule(self.observer, self.compensator)

    @cached_property
    def program(self) -> Program:
        """What is exported: the observer, and any controller, in the precision of the deployment."""
        if self.observer is None:
            raise InputError("is missing; there is nothing to run.", "observer")
        return deployed_program(self.observer, self.compensator, self.schedule, self.precision)

    def start(self, estimate: ArrayLike | None = None) -> Estimator:
        """Start the program that would be exported, which computes in the result's precision.

        Parameters
        ----------
        estimate : array_like, optional
            The initial estimate; by default the observer's own. Give a row for each copy to run many at once.

        Returns
        -------
        Estimator
            The running observer. Where the result has a schedule, its `schedule` sets the parameters.

        Examples
        --------
        >>> import designkit as dk
        >>> observer = dk.given_observer(dk.Plant(A=1, C=1, dt=1), L=1, form="current")
        >>> dk.Result.of(observer, precision="float32").start().step([0.1]).tolist()
        [0.10000000149011612]
        """
        return starter_of(self.program)(self.program["estimate"].value if estimate is None else estimate)

    def start_loop(self, estimate: ArrayLike | None = None) -> RunningLoop:
        """Start the loop that would be exported, with the result's precision and any schedule.

        Parameters
        ----------
        estimate : array_like, optional
            The initial estimate; by default the observer's own. Give a row for each copy to run many at once.

        Returns
        -------
        RunningLoop
            The running observer and controller.

        Raises
        ------
        InputError
            If the result has no observer or no controller.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A=0.5, B=1, C=1, dt=1)
        >>> loop = dk.Compensator(dk.given_observer(plant, L=0.5), dk.given_controller(plant, K=0.5, track=["y1"]))
        >>> dk.Result.of(loop, precision="float32").start_loop().step(y=0, r=3)
        array([3.])
        """
        if self.program.steering is None:
            raise InputError("is missing; there is no loop to run.", "controller")
        return RunningLoop(self.program, self.program["estimate"].value if estimate is None else estimate)

    @property
    def fixed_gain_observer(self) -> Observer | None:
        return self.observer if isinstance(self.observer, Observer) else None

    @property
    def uses_linear_model(self) -> bool:
        """Whether the operating point and the matrices there have any bearing on it."""
        return self.plant.has_linear_model and (
            not self.designs or any(each.uses_linear_model for each in self.designs)
        )

    @cached_property
    @doing("Proving the checks")
    def checks(self) -> Checks:
        if not (self.plant.has_linear_model or self.observer):
            return Checks(self._locally_observable())
        linear = self.observer is None or self.observer.uses_linear_model
        ranges = [*self._locally_observable(), *observable_over_ranges(self.plant)] if linear else []
        # A proof of convergence over the region does not rest on the operating point.
        regional = self.observer and not self.controller and "converges_in_region" in self.observer.verify()
        ranges = ranges if regional else list(map(self._point.judged, ranges))
        if self.observer is None:
            analysis = [*self.plant.equilibrium_checks, *self.plant.observability().checks(observable_required=False)]
            if self.plant.unknown_parameters and not self.controller:  # A and C take them as known
                return Checks(
                    each if each.id == "locally_observable" else replace(each, required=False)
                    for each in [*analysis, *ranges]
                )
            return Checks(
                [
                    *analysis,
                    *(self.controller.verify().values() if self.controller else ()),
                    *ranges,
                    *self._with_limits(),
                ]
            )
        nominal = [
            check
            for each in ([self.compensator] if self.compensator else self.designs)
            for check in each.verify().values()
        ]
        with doing("Proving the checks over ranges and as deployed"):
            deployed = self.deployment.checks(self.observer, self.compensator, self.schedule)
        if linear and not regional:
            deployed = self._point.with_stability(deployed)
        return Checks([*nominal, *self._with_limits(), *ranges, *deployed])

    @cached_property
    def _point(self) -> MovingEquilibrium:
        return MovingEquilibrium(self.plant)

    def _with_limits(self) -> list[Check]:
        return self.limits.checks() if self.limits else []

    def _locally_observable(self) -> list[Check]:
        """Required where it is what the study asks: there is no design, and A and C cannot answer."""
        plant = self.plant
        required = not self.designs and bool(plant.unknown_parameters or not plant.has_linear_model)
        return [self.nonlinear_observability().check(required)] if plant.needs_nonlinear_analysis else []

    def nonlinear_observability(self) -> NonlinearObservability:
        """The analysis of the equations on which the checks rest: of the plant as the observer runs it."""
        return (self.observer or self.plant).nonlinear_observability()

    @property
    def verdict(self) -> str:
        """``"pass"`` when every required check is proved, and otherwise ``"fail"``."""
        return "pass" if self.checks.passed else "fail"

    @property
    def standing(self) -> str:
        """The verdict as a headline, in which a pass does not hide its warnings."""
        doubts = f" with {text.count(len(self.warnings), 'warning')}" if self.checks.passed and self.warnings else ""
        return self.verdict.upper() + doubts

    @cached_property
    def robustness(self) -> Robustness:
        return Robustness(self.fixed_gain_observer, self.compensator)

    @cached_property
    @doing("Looking for thin margins")
    def warnings(self) -> list[str]:
        """What deserves attention although it fails no check."""
        warnings = self.robustness.warnings() + (self._about_the_point() if self.uses_linear_model else [])
        warnings += self._of_the_observer()
        warnings += [f"Controller: {warning}" for warning in self.controller.warnings] if self.controller else []
        warnings += self.compensator.warnings if self.compensator else []
        warnings += accuracy_warnings(self.checks) + (self.schedule.warnings() if self.schedule else [])
        if self.observer:
            noises = [simulation.experiment.noise.R for simulation in self.simulations]
            warnings += resolution_warnings(self.observer, self.precision, noises) + reading_warnings(self.observer)
        warnings += varying_warnings(self.checks, bool(self.compensator and self.compensator.observer.model.sampled))
        if self.compensator and "converges_in_region" in self.checks and not self.plant.model.is_linear:
            warnings.append(
                "`converges_in_region` is about the observer alone. The loop's proofs are about the linearisation, and "
                "hold near the operating point."
            )
        warnings += [warning for each in self.simulations for warning in each.filter_warnings]
        return [*warnings, *self._not_estimated(), *self._uncovered(), *self.notes]

    def _of_the_observer(self) -> list[str]:
        if self.observer is None:
            return self.nonlinear_observability().warnings()
        if self.schedule and not self.schedule.obstacle:
            return self.observer.warnings_with_a_schedule(self.schedule.box)
        return self.observer.warnings

    def _about_the_point(self) -> list[str]:
        plant = self.plant
        warnings = [check.statement for check in plant.equilibrium_checks if check.status != "proved"]
        warnings += [*plant.origin.warnings, *self._point.warnings(), *plant.observability().warnings()]
        if inside := noises_in_outputs(plant):
            warnings.append(f"The matrices, and their analysis, leave out {text.named(inside)} in the measurements.")
        if self.observer and self.observer.uses_linear_model and plant.unit_length:
            warnings.append(
                "This observer takes no account of `plant.unit_length`, as the extended Kalman filter does."
            )
        return warnings

    def _not_estimated(self) -> list[str]:
        observer = self.observer
        names = [name for name in self.plant.unknown_parameters if observer and name not in observer.estimates]
        return [f"This observer does not estimate {text.named(names)}, but relies on the first guess."] if names else []

    def _uncovered(self) -> list[str]:
        observer = self.fixed_gain_observer
        covered = box_of(self.plant.parameters, as_written(observer.model)).names if observer else ()
        covered = (*covered, *(loop_box(self.compensator).names if self.compensator else ()))
        if self.schedule and self.schedule.declared:
            covered = self.schedule.families[-1].box.names if self.schedule.families else self.schedule.names
        symbols = [each.symbol for design in self.designs for each in design.plant.parameters.values()]
        ranged = [name for design in self.designs for name in box_of(design.plant.parameters, symbols).names]
        estimated = self.observer.estimates if self.observer else ()
        names = [name for name in dict.fromkeys(ranged) if name not in (*covered, *estimated)]
        reason = "the gains stay fixed, and only the model's parameters vary" if observer else "that needs an observer"
        reason = (
            "the schedule keeps the given value, so another biases the estimate"
            if self.deployment.scheduled
            else reason
        )
        reason += " with a constant gain" if self.observer and not (observer or self.deployment.scheduled) else ""
        return [f"Stability is not proved over the range of {text.named(names)}: {reason}."] if names else []

    @property
    def designs(self) -> list[Design]:
        return [design for design in (self.observer, self.controller) if design]

    @property
    def conclusion(self) -> str:
        """The verdict in a sentence."""
        checks = self.checks.values()
        if failed := [check for check in checks if check.required and check.status != "proved"]:
            by_status = [(status, [c.id for c in failed if c.status == status]) for status in ("refuted", "undecided")]
            return " ".join(f"{status.capitalize()}: {text.named(ids)}." for status, ids in by_status if ids)
        if missing := list(dict.fromkeys(name for check in checks for name in check.evidence.get("missing", ()))):
            return f"The derivation exists. The checks that need numbers wait for values of {text.named(missing)}."
        return " ".join(["Every required check is proved.", *(each.caveat for each in self.designs if each.caveat)])

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, as ``designkit check --json`` prints it.

        Returns
        -------
        dict
            Ready for `json.dumps`, and for `recheck` where the result came from a design file.

        Examples
        --------
        >>> import designkit as dk
        >>> observer = dk.place_observer(dk.Plant(A=-1, C=1), [-10])
        >>> dk.Result.of(observer).to_dict()["matrices"]["L"]["value"]
        [[9.0]]
        """
        plant, table = self.plant, self.schedule.table if self.schedule else None
        matrices = {name: each for design in self.designs for name, each in design.matrices().items()}
        others = (table.matrices() if table else {}) | (self.limits.matrices() if self.limits else {})
        matrices |= {name: {"value": M.tolist(), "formula": None} for name, M in others.items()}
        return _plain(
            {
                "format": FORMAT,
                "title": self.title,
                "verdict": self.verdict,
                "plant": {"states": plant.states, "inputs": plant.inputs, "outputs": plant.outputs},
                "operating_point": point_to_dict(plant),
                "observability": plant.observability().to_dict() if plant.has_linear_model else None,
                "nonlinear": self.nonlinear_observability().to_dict()
                if plant.origin.equations or plant.unknown_parameters
                else None,
                "observer": self.observer.summary() if self.observer else None,
                "controller": self.controller.summary() if self.controller else None,
                "compensator": self.compensator.to_dict() if self.compensator else None,
                "sensors": self.sensors.to_dict() if self.sensors else None,
                "matrices": matrices,
                "checks": [asdict(check) for check in self.checks.values()],
                "simulations": [simulation.to_dict() for simulation in self.simulations],
                "warnings": self.warnings,
                "design": self.tables,
                "design_sha256": self.tables and digest(self.tables),
                "versions": versions(),
            }
        )


Subject = Result | Plant | ObserverDesign | Controller | Compensator | Simulation


def _with_signals(design: Design | None, kind: SignalKind) -> Any:
    return design and design.recipe.repeat(design.plant.changed(signals=kind, signals_chosen=True))


def _plain(value: Any) -> Any:
    """JSON has no tuples, no infinity and no NaN."""
    if isinstance(value, float):
        return float(value) + 0.0 if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value
