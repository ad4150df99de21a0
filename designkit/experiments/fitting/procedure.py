"""A whole fit: test identifiability, search, measure the uncertainty, and validate."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError
from designkit.core.formatting import text
from designkit.experiments.fitting import doubts
from designkit.experiments.fitting.filters import Filters
from designkit.experiments.fitting.findings import Findings, FittedValue, propagated
from designkit.experiments.fitting.identifiability import identifiability
from designkit.experiments.fitting.posing import Posed
from designkit.experiments.fitting.problem import Mode, Problem
from designkit.experiments.fitting.recorded import Recorded
from designkit.experiments.fitting.scoring import costs, pinned, slopes
from designkit.experiments.fitting.solving import (
    MOST_SUBSTEPS,
    Optimum,
    Task,
    chosen_mode,
    from_several_starts,
    solve,
)
from designkit.experiments.fitting.uncertainty import Uncertainty, uncertainty
from designkit.experiments.fitting.validation import Validation, validated
from designkit.io.activity import doing
from designkit.program.status import Status

_NEAR = 0.2  # standard errors, within which the optimum must be for the search to have converged
_TIED = 1e-3  # in the log-likelihood; of optima within this, the first guess's own is taken
_GATINGS = 5  # times that the gate is asked which readings it rejects
_MOST_REJECTED = 0.2
_BLOWN_UP = 1e6  # times the largest reading
_TOO_FAST = "Leave out any mode that is hundreds of times faster than the log's step. "


class _Stage(NamedTuple):
    """One criterion's optimum, and how certain it is."""

    optimum: Optimum
    uncertainty: Uncertainty
    converged: bool
    warnings: list[str]


class Procedure:
    """It keeps the `warnings` and the `notes` as it goes."""

    def __init__(self, posed: Posed, executor: Executor | None) -> None:
        self._posed, self._executor, self._settings = posed, executor, posed.settings
        self._plant = posed.own.design.plant
        self._by_simulation = posed.settings.criterion == "simulation"
        self._substeps = posed.own.arguments.get("substeps")
        self._problem = posed.problem
        self._in_doubt = np.zeros(len(posed.problem.coordinates), bool)
        self._gated: Filters | None = None
        if posed.own.design.safeguards.gate and not any(self._plant.output_delay):
            self._gated = posed.filters(gated=True)
        self.warnings, self.notes = list[str](), list(posed.notes())

    def findings(self, held_out: Sequence[Recorded]) -> Findings:
        coordinates = self._problem.coordinates
        noise = coordinates.of_kind("variance")
        active = ~noise if self._by_simulation else ~coordinates.of_kind("error")
        self._problem = self._scored(self._problem, np.zeros(len(coordinates)))
        self._check_count(active)
        with doing("Testing identifiability"):
            held, tied, self._in_doubt, warnings = identifiability(
                self._plant, self._posed.of_the_plant, self._task(active)
            )
        self.warnings += warnings
        stages = [self._searched(self._task(active & ~held))]
        if self._by_simulation:
            task = self._task(noise)._replace(free_run=False)
            stages.append(self._judged(task, solve(task, stages[0].optimum.z)))
        z, mode = stages[-1].optimum.z, stages[-1].optimum.mode._replace(free_run=self._by_simulation)
        mode = mode._replace(substeps=max(stage.optimum.mode.substeps for stage in stages))
        self.warnings += dict.fromkeys(warning for stage in stages for warning in stage.warnings)
        deviations = np.where(tied, np.nan, np.fmax.reduce([stage.uncertainty.deviations for stage in stages]))
        with doing("Validating"):
            fitted = [validated(self._problem, log, z, mode, self._plant) for log in range(len(self._problem.records))]
            validation = [self._validated(record, z, mode) for record in held_out]
        self._remark(fitted, validation)
        return self._summed_up(stages, z, deviations, fitted, validation)

    def _task(self, active: Array, problem: Problem | None = None) -> Task:
        return Task(problem or self._problem, active, self._by_simulation, self._substeps)

    def _scored(self, problem: Problem, z: Array) -> Problem:
        if not problem.starts.wide.any():
            return problem
        return problem.without_spent_readings(z, chosen_mode(self._task(z == z, problem), z, 1))

    def _check_count(self, active: Array) -> None:
        records, unknowns = self._problem.records, np.count_nonzero(active)
        readings = sum(int((record.scored & np.isfinite(record.samples.y)).sum()) for record in records)
        if readings <= unknowns:
            cause = f"has {text.count(readings, 'reading')} to score, which is too few for {unknowns} unknown values."
            raise InputError(cause, file=text.listed(record.name for record in records))

    def _searched(self, task: Task) -> _Stage:
        optima = from_several_starts(task, self._settings.starts, self._executor)
        least = min(optimum.cost for optimum in optima)
        best = likeliest = next(optimum for optimum in optima if optimum.cost <= least + _TIED)
        self._refuse_a_blow_up(best)
        whole = task.problem
        for _ in range(_GATINGS if self._gated and not task.free_run else 0):
            before, self._problem = self._problem, self._without_rejected(whole, best.z, best.mode)
            pairs = zip(before.records, self._problem.records, strict=True)
            if all(np.array_equal(old.samples.y, new.samples.y, equal_nan=True) for old, new in pairs):
                break
            task = task._replace(problem=self._problem)
            best = solve(task, best.z, warm=True)
        self._note_rejected(whole, self._problem)
        stage = self._judged(task, best)
        deviations, were_asked_for = stage.uncertainty.deviations, bool(self._settings.starts)
        self.warnings += doubts.of_the_starts(whole.coordinates, optima, likeliest, deviations, were_asked_for)
        return stage

    def _without_rejected(self, problem: Problem, z: Array, mode: Mode) -> Problem:
        """The gate would make the likelihood jump, so what it rejects counts as missing. A lost filter rejects none."""
        assert self._gated
        records = []
        for log, record in enumerate(problem.records):
            tracks = [track for track, _ in replace(problem, filters=self._gated).tracks(log, z[np.newaxis], mode)]
            read = np.concatenate([np.isfinite(track.innovations[:, 0]) for track in tracks])
            rejected = read & np.concatenate([np.isnan(track.sequential_variances[:, 0]) for track in tracks])
            is_lost = (rejected.sum(axis=0) > _MOST_REJECTED * read.sum(axis=0)).any()
            records.append(record if is_lost else record.with_readings(np.where(rejected, np.nan, record.samples.y)))
        return problem.with_records(records)

    def _note_rejected(self, whole: Problem, kept: Problem) -> None:
        for before, after in zip(whole.records, kept.records, strict=True):
            if rejected := int(np.isnan(after.samples.y).sum() - np.isnan(before.samples.y).sum()):
                self.notes.append(f"The gate rejected {text.count(rejected, 'reading')} of {before.name}.")

    def _refuse_a_blow_up(self, best: Optimum) -> None:
        for log, record in enumerate(self._problem.records):
            tracks = [track for track, _ in self._problem.tracks(log, best.z[np.newaxis], best.mode)]
            is_lost = np.concatenate([track.status[:, 0] & Status.NOT_FINITE for track in tracks]) > 0
            errors = np.concatenate([track.innovations[:, 0] for track in tracks])
            is_lost |= (np.abs(errors) > _BLOWN_UP * self._posed.sizes).any(axis=1)
            if is_lost.any() and (best.mode.free_run or not np.isfinite(best.cost)):
                when = np.fmax.accumulate(record.samples.times)[is_lost.argmax()]
                raise InputError(
                    f"at the first guess, the model blows up or leaves its domain, at t = {when:g} s of {record.name}. "
                    "Check the signs and units of the first guesses and of the start, keep the states in bounds with "
                    "`state_limits`, or try several `fit.starts`. "
                    + _TOO_FAST * self._problem.filters.integrates
                    + ('An unstable plant cannot run freely: use the criterion "likelihood".' * best.mode.free_run)
                    + ("More process noise keeps the filter nearer to the log." * (not best.mode.free_run)),
                    "fit",
                )

    @doing("Finding the standard errors")
    def _judged(self, task: Task, optimum: Optimum) -> _Stage:
        coordinates, z = task.problem.coordinates, optimum.z
        terms = task.problem.terms(optimum.mode)
        here = slopes(terms, z, task.active, optimum.nudges * 3, central=True)
        at_a_bound = task.active & pinned(coordinates, z, here)
        found = uncertainty(here, task.active & ~at_a_bound)
        warnings = [
            *doubts.at_bounds(coordinates, z, at_a_bound, self._posed.floored),
            *doubts.not_excited(coordinates, z, found, self._in_doubt),
        ]
        is_far = np.abs(found.remaining) > np.maximum(_NEAR * found.deviations, 1e-6)
        converged = not (is_far & ~coordinates.of_kind("error")).any() and bool(np.isfinite(optimum.cost))
        if not converged:
            warnings.append(
                f"The search did not converge: it {'stalled' if optimum.ended else 'ran out of steps'} short of an "
                "optimum, so the values and their standard errors are not to be trusted. Try better first guesses, "
                "several `fit.starts`, or fewer parameters."
            )
        if optimum.mode.substeps >= MOST_SUBSTEPS and not self._substeps:
            warnings.append(
                f"Even {MOST_SUBSTEPS} Runge-Kutta steps a sample may not follow the fitted model. Leave its fastest "
                "mode out, or shorten `sample_time`."
            )
        return _Stage(optimum, found, converged, warnings)

    def _validated(self, record: Recorded, z: Array, mode: Mode) -> Validation:
        """The starts that are fitted for each log are fitted for this one too, and nothing else."""
        problem = self._problem.with_records([record])
        z, starts = z[: len(problem.coordinates)], problem.coordinates.of_kind("start")
        problem = self._scored(problem, z)
        task = self._task(starts, problem)
        if starts.any():
            z = min(solve(task, z), solve(task, z, warm=True), key=lambda optimum: optimum.cost).z
        mode = mode._replace(substeps=max(mode.substeps, chosen_mode(task, z, mode.substeps).substeps))
        if self._gated:
            whole, problem = problem, self._without_rejected(problem, z, mode._replace(free_run=False))
            self._note_rejected(whole, problem)
        return validated(problem, 0, z, mode, self._plant)

    def _remark(self, fitted: list[Validation], validation: list[Validation]) -> None:
        self.warnings += doubts.of_the_logs(fitted, validation)
        if self._by_simulation and self._settings.parameters:
            self.warnings.append(doubts.BY_SIMULATION)
        if not validation:
            self.warnings.append(doubts.NOTHING_HELD_OUT)
        elif names := [start.name for start in self._problem.starts.fitted.values()]:
            self.notes.append(f"On a log that was held out, the start of {text.named(names)} was fitted anew.")
        if logs := [log.log for log in validation if log.moved_its_start]:
            self.notes.append(
                f"On {text.listed(logs)}, the free run starts from the state that the first rows suggest."
            )

    def _summed_up(
        self, stages: list[_Stage], z: Array, deviations: Array, fitted: list[Validation], validation: list[Validation]
    ) -> Findings:
        problem, names = self._problem, self._settings.parameters
        coordinates = problem.coordinates
        errors = (deviations * np.abs(coordinates.slopes(z))).tolist()
        self.notes += doubts.rough_variances(coordinates, deviations)
        found = [
            FittedValue(value, error if np.isfinite(error) else None, unknown.guess)
            for value, error, unknown in zip(coordinates.values(z).tolist(), errors, coordinates.unknowns, strict=True)
        ]
        noise: dict[str, dict[str, FittedValue]] = {}
        for variance, entry in zip(self._posed.variances, found[len(names) :], strict=False):
            scaled = FittedValue._make(number and number * variance.factor for number in entry)
            noise.setdefault(variance.key, {})[variance.signal] = scaled
        states = [start.name for start in problem.starts.fitted.values()]
        plain = sum(stage.uncertainty.plain for stage in stages) * np.outer(*[np.sign(coordinates.slopes(z))] * 2)
        known = [k for k in range(len(problem.shared)) if found[k].std]
        scales = np.sqrt(np.diag(plain))
        correlations = {
            problem.shared[i].name: {problem.shared[j].name: float(plain[i, j] / scales[i] / scales[j]) for j in known}
            for i in known
        }
        parameters = dict(zip(names, found, strict=False))
        for key, signal, expression in self._posed.implied_variances() if self._settings.noise else ():
            noise.setdefault(key, {})[signal] = propagated(expression, parameters, correlations)
        return Findings(
            self._settings.criterion,
            parameters,
            noise,
            [dict(zip(states, found[problem.own_starts(log)], strict=True)) for log in range(len(problem.records))],
            correlations,
            self._ranges(parameters),
            -float(costs(problem.terms(stages[-1].optimum.mode), z[np.newaxis])[0]),
            all(stage.converged for stage in stages),
            fitted,
            validation,
            self.warnings,
            self.notes,
        )

    def _ranges(self, parameters: dict[str, FittedValue]) -> dict[str, tuple[float, float]]:
        """Within the declared bounds. An end that would cross zero against a declared sign is taken in logarithms."""
        if (width := self._settings.ranges) is None:
            return {}
        ranges, lacking = {}, []
        for unknown, (value, std, _) in zip(self._problem.shared, parameters.values(), strict=False):
            if unknown.name in self._posed.of_the_plant and std is None:
                lacking.append(unknown.name)
            elif unknown.name in self._posed.of_the_plant and std is not None:
                ends = np.array([value - width * std, value + width * std])
                if unknown.sign:
                    ends = np.where(ends * value > 0, ends, value * np.exp(-min(width * std / abs(value), 30)))
                low, high = ends.clip(unknown.low, unknown.high).tolist()
                ranges[unknown.name] = (low, high)
        if not self._posed.of_the_plant:
            self.warnings.append("`fit.ranges` made no range, since no parameter of the equations was fitted.")
        if lacking:
            self.warnings.append(f"Without a standard error, no range was made for {text.named(lacking)}.")
        if ranges:
            self.notes.append(
                f"The ranges are statistical: {width:g} standard errors either way, if the model is right. A proof "
                "over them covers what this log leaves uncertain, but not wear, other conditions or another machine."
            )
        return ranges
