"""What went wrong as an estimator ran, in words."""

from collections.abc import Sequence

import numpy as np

from designkit.core.aliases import Array
from designkit.core.formatting import text
from designkit.program.integration import errors_by_motion
from designkit.program.program import Program

COARSE = 1e-3  # of a step's motion
REJECTED = "The gate rejected measurements"
LOST = "The estimate blew up, or reached a point where the equations are undefined."
_MOST_VISITS = 256
_COARSE_FILTER = (
    "Where the estimate went, the integrator errs by {} of a step's motion, so the filter is wrong even with a perfect "
    "model. Shorten `sample_time`, or raise `substeps`."
)
_COARSE_OBSERVER = (
    "Where the estimate went, the observer's Runge-Kutta steps are too long for the equations, so it is wrong "
    "even with a perfect model. Sample faster, or give a `plant.region` that covers these states."
)


class Visits:
    """An even sample of the points that an estimator has visited, at which its integrator is then tested."""

    def __init__(self) -> None:
        self._points: list[Array] = []  # each has the state, the inputs and the time
        self._stride = 1
        self._count = 0

    def add(self, x: Array, u: Array, time: float = 0.0, period: float = 0.0) -> None:
        """Each has an axis for the samples and one for the copies, of which one is taken. `time` is the first's."""
        while self._count + len(x) >= _MOST_VISITS * self._stride:
            self._points = self._points[::2]
            self._stride *= 2
        for sample in range(-self._count % self._stride, len(x), self._stride):
            turn = len(self._points)
            signals = [x[sample, turn % x.shape[1]], u[sample, turn % u.shape[1]], [time + sample * period]]
            self._points.append(np.concatenate(signals))
        self._count += len(x)

    def warnings(self, program: Program) -> list[str]:
        points = [point for point in self._points if np.isfinite(point).all()]
        if not points or program.integration is None:
            return []
        x, u, time = np.hsplit(np.array(points), [program.order, -1])
        evaluator, steps = program.integration
        u = u[:, : len(evaluator.equations.model.inputs)]  # a log's scheduled parameters may follow them
        coarse, fine = evaluator.halved(x, u, program.period, steps, time[:, 0])
        if program.covariance:
            error = float(np.quantile(errors_by_motion(x, coarse, fine).max(axis=1).clip(0, 1), 0.95))
            return [_COARSE_FILTER.format(text.percent(error))] if error > COARSE else []
        with np.errstate(all="ignore"):
            reached = np.vstack([x, fine])
            span = np.fmax.reduce(reached) - np.fmin.reduce(reached)
            return [_COARSE_OBSERVER] if np.any(np.abs(fine - coarse) - 1e-9 * np.abs(coarse) > span / 100) else []


def unscheduled(samples: int) -> list[str]:
    warning = (
        f"In {text.count(samples, 'sample')}, a scheduled parameter was outside its range or at a singular point. The "
        "observer kept the model that it had, as the C does; no check covers that."
    )
    return [warning] if samples else []


def undone_steps(failures: int) -> list[str]:
    warning = (
        f"The filter met a value that is not finite in {text.count(failures, 'step')}, which it undid. Its "
        "estimate may have reached a point where f or h has no value or no slope; keep `state_limits` clear of it. "
        "A variance in R that has become zero does the same."
    )
    return [warning] if failures else []


def rejected_outputs(names: Sequence[str], rejected: Array, measured: Array) -> list[str]:
    """`rejected` and `measured` count each output's measurements."""
    counts = zip(names, rejected, measured, strict=False)
    listed = [f"{number:,} of {total:,} from `{name}`" for name, number, total in counts if number]
    locked = " So many may mean that the filter is lost, and shuts out good ones."
    return [f"{REJECTED}: {text.listed(listed)}.{locked if any(rejected > measured / 10) else ''}"] if listed else []
