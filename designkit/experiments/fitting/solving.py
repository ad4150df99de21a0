"""From a first guess to an optimum: the integrator's steps, the stages of the search, and several starts."""

import contextlib
import os
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.experiments.fitting.problem import Mode, Problem
from designkit.experiments.fitting.scoring import Search, costs
from designkit.experiments.tasks import mapped, progress
from designkit.io.activity import doing

MOST_SUBSTEPS = 256
_ROUNDS, _ITERATIONS = 30, 10  # between rounds, the integrator's steps are chosen anew
_HEAD = 2000  # rows, to which the noise is first fitted
_ACCURATE = 1e-4  # of the errors' standard deviation, by which twice the steps may change them
_NOISELESS = 1e-6  # of an output's span: the least that counts as that standard deviation
_ROUGH = 0.05  # the same, where more steps gain little because the equations jump
_SPREADS = 10.0, 2.0  # the largest factor from the first guess to a further start, with a declared sign and without
_USUAL_STARTS, _ROWS_FOR_ALL = 8, 8192


class Task(NamedTuple):
    """Search the `active` unknowns. The Runge-Kutta steps in a sample are chosen, unless `substeps` gives them."""

    problem: Problem
    active: Array
    free_run: bool
    substeps: int | None
    most_substeps: int = MOST_SUBSTEPS


class Optimum(NamedTuple):
    """The cost is infinite where the model fails at the first guess."""

    z: Array
    cost: float
    mode: Mode
    nudges: Array
    ended: bool


def solve(task: Task, z: Array, warm: bool = False, watched: bool = True) -> Optimum:
    """A cold search first fits the starts to the first readings, and the noise to the first guess."""
    problem, coordinates = task.problem, task.problem.coordinates
    z = z.clip(*coordinates.bounds)
    if not warm:
        z = from_first_readings(task, z)
        z = _with_errors(problem, z, Mode(True, task.substeps or 4)) if task.free_run else z
    mode = chosen_mode(task, z, 1)
    if not warm and (noises := task.active & coordinates.of_kind("variance", "error")).any():
        search = Search(coordinates, z, noises)
        heads = problem.with_records([record.head(_HEAD) for record in problem.records])
        search.run(heads.terms(mode), _ITERATIONS, enough=1.0)
        z = search.z
        mode = chosen_mode(task, z, mode.substeps)
    search, ended = Search(coordinates, z, task.active), False
    for turn in range(_ROUNDS):
        progress_so_far = f"Fitting: log-likelihood {-search.cost:.6g}" if turn else "Fitting"
        with doing(progress_so_far) if watched else contextlib.nullcontext():
            ended = search.run(problem.terms(mode), _ITERATIONS, jumps=problem.filters.has_pieces)
            before, mode = mode, chosen_mode(task, search.z, mode.substeps)
        if ended and mode.substeps <= before.substeps:
            mode = before
            break
    return Optimum(search.z, float(costs(problem.terms(mode), search.z[np.newaxis])[0]), mode, search.nudges, ended)


def from_first_readings(task: Task, z: Array) -> Array:
    """With the fitted starts that the first readings show moved to them."""
    problem = task.problem
    if not (starts := task.active & problem.coordinates.of_kind("start")).any():
        return z
    firsts = []
    for record in problem.records:
        first = record.head(int(np.isfinite(record.samples.y).any(axis=1).argmax()) + 1)
        firsts.append(replace(first, scored=np.ones_like(first.scored)))
    search = Search(problem.coordinates, z, starts)
    search.run(problem.with_records(firsts).terms(Mode(True, task.substeps or 4)), _ITERATIONS, enough=1e-12)
    return search.z


def _with_errors(problem: Problem, z: Array, mode: Mode) -> Array:
    """With the mean squares that the free run has there."""
    with np.errstate(all="ignore"):
        e, S = _errors(problem, z, mode)
        squares = np.where(np.isnan(S), 0, e * e).sum(axis=0) / np.isfinite(S).sum(axis=0)
    values, errors = problem.coordinates.values(z), problem.coordinates.of_kind("error")
    values[errors] = np.where(np.isfinite(squares), squares, values[errors])
    return np.where(errors, problem.coordinates.point(values), z).clip(*problem.coordinates.bounds)


def _errors(problem: Problem, z: Array, mode: Mode) -> tuple[Array, Array]:
    blocks = [block for term in problem.terms(mode) for block in term.errors(z[np.newaxis])]
    e, S = (np.concatenate(parts)[:, 0] for parts in zip(*blocks, strict=True))
    return e, S


def chosen_mode(task: Task, z: Array, latest: int) -> Mode:
    """With the fewest steps, from half the `latest` on, that twice as many hardly improve on."""
    if task.substeps or not task.problem.filters.integrates:
        return Mode(task.free_run, task.substeps or 1)
    steps, before = max(latest // 2, 1), np.inf
    y = np.vstack([record.samples.y for record in task.problem.records])
    least = np.nan_to_num(_NOISELESS * (np.fmax.reduce(y) - np.fmin.reduce(y)))
    coarse = _errors(task.problem, z, Mode(task.free_run, steps))
    while steps < task.most_substeps:
        fine = _errors(task.problem, z, Mode(task.free_run, 2 * steps))
        change = _change(coarse, fine, least)
        if change < _ACCURATE or before / 4 < change < _ROUGH:
            break
        steps, coarse, before = 2 * steps, fine, change
    return Mode(task.free_run, steps)


def _change(coarse: tuple[Array, Array], fine: tuple[Array, Array], least: Array) -> float:
    """At all but a few rows, in which a jump of the equations may fall."""
    if np.isinf(coarse[0]).any() or np.isinf(fine[0]).any():
        return np.inf
    with np.errstate(all="ignore"):
        spread = np.sqrt(np.maximum(fine[1], fine[0] ** 2) + least**2)
        changes = np.abs(coarse[0] - fine[0]) / spread + np.abs(np.log(coarse[1] / fine[1]))
    changes = changes[np.isfinite(changes)]
    return float(np.quantile(changes, 0.95)) if changes.size else 0.0


def from_several_starts(task: Task, count: int | None, executor: Executor | None) -> list[Optimum]:
    """The first is the first guess. The others scale each of its parameters and variances by a seeded factor."""
    coordinates = task.problem.coordinates
    count = count or min(max(_ROWS_FOR_ALL // sum(map(len, task.problem.records)), 1), _USUAL_STARTS)
    spreads = np.where(coordinates.logarithmic, *_SPREADS)
    factors = spreads ** np.random.default_rng(0).uniform(-1, 1, (count, len(coordinates)))
    factors = np.where(task.active & coordinates.of_kind("parameter", "variance"), factors, 1.0)
    points = [np.zeros(len(coordinates)), *coordinates.point(coordinates.guesses * factors[1:])]
    if count == 1 and executor is None:
        return [solve(task, points[0])]
    hasty = task._replace(most_substeps=min(max(4 * chosen_mode(task, points[0], 1).substeps, 8), MOST_SUBSTEPS))
    threads, optima = ThreadPoolExecutor(os.cpu_count()), []  # machine code releases the interpreter's lock
    try:
        with doing("Fitting"), progress("Fitting from several starts", count, long=True) as advance:
            for optimum in mapped(partial(solve, hasty, watched=False), points, executor or threads):
                optima.append(optimum)
                advance(1)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
    best = int(np.argmin([optimum.cost for optimum in optima]))
    if optima[best].mode.substeps >= hasty.most_substeps:  # a wild start may not spend long on a stiff model
        optima[best] = solve(task, optima[best].z, warm=True)
    return optima
