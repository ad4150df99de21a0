"""Whether a filter's errors are as large as its covariance says: NEES and NIS, and the runs that diverge."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.core.formatting import text
from designkit.experiments.experiment import Experiment, Sample
from designkit.program.running import ExtendedKalmanFilter

DIVERGED = 10  # standard deviations
_INSTANTS = 100
_RUNS_SHOWN = 20
_MOST_UNJUDGED = 0.1
_REDUNDANT = 1e-15  # of a variance: where the other states leave no more of it, that is rounding
_UNJUDGED = (
    "The filter could not be judged in {} of the runs, in which the true state blew up, became undefined or left the "
    "`state_limits`. Give [simulation] the `inputs` and the `duration` that keep it in bounds, with "
    "`as_assumed = true`."
)
OVERCONFIDENT = 1.5  # a mean this many times its due, and above its band, is worth a warning


@dataclass(frozen=True, eq=False, repr=False)
class Consistency:
    """A filter's errors against its own covariance, at up to 100 `times`.

    Attributes
    ----------
    times : array
        The instants, in seconds.
    diverged : float or None
        The share of the runs that end with an error of over 10 of the filter's standard deviations; None if no run
        could be judged.
    unjudged : float
        The share that is left out, because the true state blew up, became undefined or left the `state_limits`.
    nees, nis : array
        The normalised estimation error squared, eᵀP⁻¹e, and the normalised innovation squared, ỹᵀS⁻¹ỹ. Each is a mean
        over the runs that did not diverge, and should be near its number of degrees of freedom.
    nees_band, nis_band : array
        For each instant, the (low, high) between which a consistent filter keeps that mean with 95% probability.
    errors, deviations : array
        For the first 20 runs, by instant, run and state: the error, and the filter's standard deviation of it.
    """

    times: Array
    diverged: float | None
    nees: Array
    nis: Array
    nees_band: Array
    nis_band: Array
    errors: Array
    deviations: Array
    degrees: Array  # of freedom, for NEES and for NIS at each instant
    unjudged: float
    noisy: bool  # without noise, NEES and NIS mean nothing

    def __repr__(self) -> str:
        return f"Consistency({self.to_dict()})"

    def to_dict(self) -> dict[str, Any]:
        """The share that diverged, and for NEES and NIS the means over time, and how often each lay within its band."""
        pairs = zip((self.nees, self.nis), (self.nees_band, self.nis_band), self.degrees, strict=True)
        figures = {
            name: _figures(*each) if self.noisy else None for name, each in zip(("nees", "nis"), pairs, strict=True)
        }
        return {"diverged": self.diverged, "unjudged": self.unjudged, **figures}

    @property
    def warnings(self) -> list[str]:
        found = [_UNJUDGED.format(text.percent(self.unjudged))] if self.unjudged > _MOST_UNJUDGED else []
        if self.diverged:
            found.append(
                f"The filter diverged in {text.percent(self.diverged)} of the runs: it ended over {DIVERGED} of its "
                "standard deviations from the truth. Check `initial_estimate` and `initial_covariance`, or "
                "assume more noise."
            )
        for name, figures in self.to_dict().items():
            if isinstance(figures, dict) and is_overconfident(figures):
                return [
                    *found,
                    f"The filter is overconfident: its {name.upper()} averages {figures['mean']:.3g}, where "
                    f"{figures['expected']:.3g} is "
                    "due. Its standard deviations understate its errors. Assume more noise, or start it nearer.",
                ]
        return found


def is_overconfident(figures: dict[str, Any]) -> bool:
    return bool(figures["mean"] > max(figures["band"][1], OVERCONFIDENT * figures["expected"]))


def _figures(means: Array, band: Array, degrees: Array) -> dict[str, Any] | None:
    if not (kept := np.isfinite(means) & (degrees > 0)).any():
        return None
    means, band = means[kept], band[kept]
    inside = (band[:, 0] <= means) & (means <= band[:, 1])
    return {
        "mean": float(means.mean()),
        "expected": float(degrees[kept].mean()),
        "band": band.mean(axis=0).tolist(),
        "inside": float(inside.mean()),
    }


class Tally(NamedTuple):
    """Sums over some runs. `squares` and `degrees` have a row for NEES and one for NIS, over the runs that count."""

    judged: int
    diverged: int
    unjudged: int
    squares: Array
    degrees: Array
    errors: Array
    deviations: Array

    def __add__(self, other: Any) -> "Tally":
        return Tally._make([*(a + b for a, b in zip(self[:-2], other[:-2], strict=True)), *self[-2:]])


def instants(experiment: Experiment) -> Array:
    """Evenly spread, but for half of them falling where the slowest sensor reports."""
    last, slowest = len(experiment.inputs) - 1, experiment.output_periods.max()
    even = np.linspace(0, last, min(last + 1, _INSTANTS)).round().astype(int)
    return np.union1d([*even[::2], last], even[1::2] // slowest * slowest)


class Judge:
    """Watches one chunk of runs."""

    def __init__(self, experiment: Experiment, running: ExtendedKalmanFilter) -> None:
        self._running, self._due, self._sphere = (
            running,
            set(instants(experiment).tolist()),
            list(experiment.geometry.unit_length),
        )
        self._limits, self._blown = experiment.geometry.limits, np.zeros(len(running.estimate), bool)
        self._squares, self._degrees, self._errors, self._deviations = (list[Any]() for _ in range(4))

    def watch(self, k: int, sample: Sample) -> None:
        if k not in self._due:
            return
        error = sample.states - sample.estimates
        Ut, D = (np.moveaxis(self._running.machine.memory[name], 0, -1).astype(float, "C") for name in ("Ut", "D"))
        variances = np.einsum("jir,jir,jr->ir", Ut, Ut, D)
        deviations = np.sqrt(variances).T
        self._errors.append(error[:_RUNS_SHOWN])
        self._deviations.append(deviations[:_RUNS_SHOWN])
        rounding = 1e-7 * np.abs(sample.states)  # of the true plant's integration
        self._lost = ~(np.abs(error) <= DIVERGED * deviations + rounding).all(axis=1)
        self._blown |= ~(np.abs(sample.states) < 1e100).all(axis=1)
        for i, low, high in self._limits:  # by more than the filter would overlook
            self._blown |= np.abs(sample.states[:, i] - sample.states[:, i].clip(low, high)) > deviations[:, i]
        counted = deviations > rounding
        nees = _square_by_factors(error, Ut, np.where(_REDUNDANT * variances < D, 1 / D, 0), self._radial(sample))
        if (partly := ~counted.all(axis=1)).any():
            nees[partly] = self._square_in_part(sample, counted, partly)
        innovation = self._running.innovation
        present = np.isfinite(innovation)
        self._squares.append([nees, _square(innovation, self._running.innovation_covariance, present)])
        self._degrees.append([counted.sum(axis=1) - bool(self._sphere), present.sum(axis=1)])

    def _radial(self, sample: Sample) -> Array | None:
        if not self._sphere:
            return None
        radial = np.zeros_like(sample.estimates)
        radial[:, self._sphere] = sample.estimates[:, self._sphere]
        return radial

    def _square_in_part(self, sample: Sample, counted: Array, runs: Array) -> Array:
        error, P = (sample.states - sample.estimates)[runs], self._running.covariance[runs]
        if (radial := self._radial(sample)) is not None:
            error, P = _along_the_sphere(error, P, radial[runs], self._sphere)
        return _square(error, P, counted[runs])

    def tally(self) -> Tally:
        lost, kept = self._lost & ~self._blown, ~self._lost & ~self._blown
        squares, degrees = (np.array(each)[..., kept].sum(axis=-1).T for each in (self._squares, self._degrees))
        return Tally(
            int(kept.sum()),
            int(lost.sum()),
            int(self._blown.sum()),
            squares,
            degrees,
            np.array(self._errors),
            np.array(self._deviations),
        )


def _square_by_factors(error: Array, Ut: Array, weights: Array, radial: Array | None) -> Array:
    """eᵀP⁻¹e for P = U D Uᵀ, less what the `radial` direction explains. Ut and the weights 1/D have the runs last."""
    solved = np.array([error.T] if radial is None else [error.T, radial.T], order="C")
    for j in reversed(range(1, len(Ut))):
        solved[:, :j] -= Ut[j, :j] * solved[:, j, np.newaxis]
    own = solved[0]
    if radial is not None:
        weighted = solved[1] * weights
        own = own - solved[1] * ((weighted * own).sum(axis=0) / (weighted * solved[1]).sum(axis=0))
    return (own * own * weights).sum(axis=0)


def _square(error: Array, covariance: Array, counted: Array) -> Array:
    """eᵀP⁻¹e over the entries that count."""
    if not counted.all():
        both = counted[..., np.newaxis] & counted[..., np.newaxis, :]
        error, covariance = np.where(counted, error, 0), np.where(both, covariance, np.eye(error.shape[-1]))
    size = error.shape[-1]
    rows = np.empty((size, size + 1, len(error)))
    rows[:, :size] = covariance.transpose(1, 2, 0)
    rows[:, size] = error.T
    least, total = _REDUNDANT * rows[range(size), range(size)], np.zeros(len(error))
    for j, row in enumerate(
        rows
    ):  # all runs are eliminated at once, and a row that rounding made redundant is left out
        inverse = np.where(row[j] <= least[j], 0, 1 / row[j])
        total += row[-1] ** 2 * inverse
        rows[j + 1 :, j + 1 :] -= rows[j + 1 :, j, np.newaxis] * (row[j + 1 :] * inverse)
    return total


def _along_the_sphere(error: Array, P: Array, radial: Array, part: list[int]) -> tuple[Array, Array]:
    """The length is known, so that direction gets no error, and a variance that is independent of the others."""
    outer = radial[:, :, np.newaxis] * radial[:, np.newaxis, :]
    projection, size = np.eye(P.shape[-1]) - outer, P[:, part, part].mean(axis=1)
    return (projection @ error[..., np.newaxis])[..., 0], projection @ P @ projection + size[
        :, np.newaxis, np.newaxis
    ] * outer


def consistency(tally: Tally, experiment: Experiment) -> Consistency:
    from scipy.special import chdtri

    runs = tally.judged or np.nan
    bands = chdtri(tally.degrees[..., np.newaxis], [0.975, 0.025]) / runs
    counted = tally.judged + tally.diverged
    diverged, unjudged = tally.diverged / counted if counted else None, tally.unjudged / (counted + tally.unjudged)
    nees, nis = np.where(tally.degrees > 0, tally.squares / runs, np.nan)
    times, degrees = experiment.times[instants(experiment)], tally.degrees / runs
    return Consistency(
        times,
        diverged,
        nees,
        nis,
        bands[0],
        bands[1],
        tally.errors,
        tally.deviations,
        degrees,
        unjudged,
        experiment.noise.has("R") or (experiment.noise.in_outputs and experiment.noise.has("Q")),
    )
