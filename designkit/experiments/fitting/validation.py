"""How well a fitted model follows a log: from its inputs alone, and one step ahead."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.experiments.fitting.problem import Mode, Problem, errors_of
from designkit.experiments.fitting.scoring import Errors, Search, Term, costs
from designkit.experiments.fitting.unknowns import Coordinates, Unknown
from designkit.math.numeric.innovation_tests import LEVEL, RunningTests
from designkit.model.plant import Plant
from designkit.program.graph.solving import root
from designkit.program.status import Status

_HEAD = 500  # rows, from which an uncertain start is found
_WIDER = 100


class Curves(NamedTuple):
    """By row and output. `normalised` are the one-step errors over their standard deviations."""

    times: Array
    readings: Array
    free_run: Array
    normalised: Array


@dataclass(frozen=True)
class Validation:
    """How a fitted model follows one log. Each dict is by output, and a figure that cannot be had is NaN.

    Attributes
    ----------
    log : str
        The log's name.
    rows : int
        Its number of rows.
    free_run : dict of str to float
        The RMS error of a simulation from the inputs alone; infinite if that blows up.
    one_step : dict of str to float
        The RMS error of the filter's predictions.
    spread : dict of str to float
        The standard deviation of the readings themselves, which is the error of the best constant.
    nis : float
        The mean of each squared one-step error over its variance, which should be 1.
    nis_by_output : dict of str to float
        The same for each output.
    whiteness_p : dict of str to float
        Of the Ljung-Box test. Below 0.01, the one-step errors count as not white.
    within_3_sigma : dict of str to float
        The share of those errors that lie within three of their standard deviations, which should be 0.997.
    """

    log: str
    rows: int
    free_run: dict[str, float]
    one_step: dict[str, float]
    spread: dict[str, float]
    nis: float
    nis_by_output: dict[str, float]
    whiteness_p: dict[str, float]
    within_3_sigma: dict[str, float]
    curves: Curves = field(repr=False, compare=False)
    readings: int = field(repr=False, default=0)
    moved_its_start: bool = field(repr=False, default=False)

    def to_dict(self) -> dict[str, Any]:
        """The figures, as they are in the JSON."""
        return {name: value for name, value in vars(self).items() if self.__dataclass_fields__[name].repr}


def validated(problem: Problem, log: int, z: Array, mode: Mode, plant: Plant) -> Validation:
    """`mode` is that of the criterion."""
    record = problem.records[log]
    tracks = list(problem.tracks(log, z[np.newaxis], mode._replace(free_run=False)))
    blocks = [(*errors_of(track, scored, 1), track.innovations[:, :1]) for track, scored in tracks]
    e, S, innovations = (np.concatenate(parts)[:, 0] for parts in zip(*blocks, strict=True))
    y, counted = record.samples.y, ~np.isnan(S)
    values, own, P = problem.start_at(log, z[np.newaxis])
    start = _likeliest_start(problem, log, values, own, P[0], mode) if P.any() and not mode.free_run else own
    missed = _free_run_errors(problem, log, values, start, mode, plant)
    with np.errstate(all="ignore"):
        normalised = e / np.sqrt(S)
        centred = y - _mean(y, ~np.isnan(y))
        figures = [
            np.sqrt(_mean(missed**2, record.scored & ~np.isnan(missed))),
            np.sqrt(_mean(np.where(np.isinf(e), np.inf, innovations**2), counted)),
            np.sqrt(_mean(centred**2, ~np.isnan(y))),
            _mean(normalised**2, counted),
            np.array([_whiteness(column[there]) for column, there in zip(normalised.T, counted.T, strict=True)]),
            _mean(np.abs(normalised) <= 3, counted),
        ]
        nis = float(_mean(normalised.reshape(-1, 1) ** 2, counted.reshape(-1, 1))[0])
    free_run, one_step, spread, by_output, p, within = (
        dict(zip(plant.outputs, row.tolist(), strict=True)) for row in figures
    )
    logged = ~np.isnan(record.samples.times)
    curves = Curves(*(column[logged] for column in (record.samples.times, y, y - missed, normalised)))
    rows, readings = int(logged.sum()), int(counted.sum())
    shown = (free_run, one_step, spread, nis, by_output, p, within)
    return Validation(record.name, rows, *shown, curves, readings, start is not own)


def _mean(values: Array, counted: Array) -> Array:
    return np.where(counted, values, 0).sum(axis=0) / counted.sum(axis=0)


def _whiteness(normalised: Array) -> float:
    tests = RunningTests()
    tests.add(normalised)
    p = tests.result().whiteness_p
    return np.nan if p is None else p


def _free_run_errors(problem: Problem, log: int, values: Array, x: Array, mode: Mode, plant: Plant) -> Array:
    """A saturated reading is compared with what the sensor would have read. After a failure they are infinite."""
    record, (low, high) = problem.records[log], plant.sensor_limits()
    y = record.samples.y.clip(np.nextafter(low, high), np.nextafter(high, low))
    tracks = [track for track, _ in problem.filters.tracks(record.with_readings(y), values, x, None, mode.substeps)]
    e = np.concatenate([track.innovations[:, 0] for track in tracks])
    has_failed = np.cumsum(np.concatenate([track.status[:, 0] & Status.NOT_FINITE for track in tracks])) > 0
    return np.where(has_failed[:, np.newaxis], np.inf, e.clip(np.nan_to_num(y - high), np.nan_to_num(y - low)))


def _likeliest_start(problem: Problem, log: int, values: Array, x: Array, P: Array, mode: Mode) -> Array:
    """The first state that the first rows and the start's own covariance make most likely: x + root(P) w.

    The design's own start stays unless those rows reject it. If they reject its covariance too, that is widened.
    """
    from scipy.special import chdtri

    spread, head = root(P), problem.records[log].head(_HEAD)
    head = replace(head, scored=np.ones_like(head.scored))

    def errors(w: Array) -> Errors:
        yield w[np.newaxis], np.ones((1, *w.shape))
        shared, known = values.repeat(len(w), axis=0), np.zeros((len(w), *P.shape))
        for track, scored in problem.filters.tracks(head, shared, x + w @ spread.T, known, mode.substeps):
            yield errors_of(track, scored, len(w))

    every = np.ones(spread.shape[1], bool)
    search = Search(Coordinates((Unknown("", "start", 0.0),) * len(every)), np.zeros(len(every)), every)
    terms = [Term(every, len(head) + 1, errors)]
    at_its_own = costs(terms, search.z[np.newaxis])[0]
    search.run(terms, 30, enough=1e-4)
    if not 2 * (at_its_own - search.cost) > (rare := chdtri(len(every), LEVEL)):
        return x
    if search.z @ search.z > rare:
        spread, search.z = spread * _WIDER, search.z / _WIDER
        search.run(terms, 30, enough=1e-4)
    return x + search.z @ spread.T
