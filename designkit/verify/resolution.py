"""Whether the deployed number format is fine enough for the signals, beside their noise. This is an estimate."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from designkit.core.aliases import Array, Precision
from designkit.core.errors import DesignError
from designkit.core.formatting import text
from designkit.design.observer_design import ObserverDesign
from designkit.math.arithmetic import balls

_COARSE = 1e-3  # of the width of a signal's region
_MOST_SHOWN = 3


def resolution_warnings(observer: ObserverDesign, precision: Precision, simulated: Sequence[Array]) -> list[str]:
    """A warning if neighbouring numbers lie further apart than a sensor's noise, or than a state's region allows.

    `simulated` holds the covariances of the sensor noise in the scenarios, which count beside the design's own.
    """
    findings: list[str] = []
    if observer.model.discrete:
        with contextlib.suppress(DesignError, balls.NotReal), np.errstate(all="ignore"):
            observer.require_numbers()
            findings = [*_beside_noise(observer, precision, simulated)] or [*_beside_region(observer, precision)]
    if not findings:
        return []
    advice = "Use float64, or measure" if precision == "float32" else "Measure"
    return [
        f"{precision} is too coarse for these signals: {text.listed(findings[:_MOST_SHOWN])}. The exported program "
        f"will be less accurate than Python. {advice} the signals from a nearer origin."
    ]


def _beside_noise(observer: ObserverDesign, precision: Precision, simulated: Sequence[Array]) -> Iterator[str]:
    """An output is coarse through its own size, or through that of a state from which it is predicted."""
    covariances = [R for R in (observer.sensor_noise, *simulated) if R is not None]
    if not covariances:
        return
    variances = np.array([R.diagonal() for R in covariances])
    deviations = np.sqrt(np.where(variances > 0, variances, np.inf).min(axis=0))
    readings, slopes = observer.outputs_at_start()
    start = observer.initial_estimate[: slopes.shape[1]]
    low, high = _extent(observer)[: len(start)].T
    reach = np.fmax(np.fmax(abs(low - start), abs(high - start)), 0)
    sizes = np.fmax(np.fmax(abs(low), abs(high)), abs(start))
    own = _spacing(abs(readings) + abs(slopes) @ reach, precision)
    steps = np.fmax(own, (abs(slopes) * _spacing(sizes, precision)).max(axis=1))
    for name, step, deviation in zip(observer.plant.outputs, steps, deviations, strict=True):
        if step > deviation:
            yield f"`{name}` is resolved in steps of {step:.2g}, but its noise is {deviation:.2g}"


def _beside_region(observer: ObserverDesign, precision: Precision) -> Iterator[str]:
    extent = _extent(observer)
    steps = _spacing(abs(extent).max(axis=1), precision)
    for name, step, (low, high) in zip(observer.estimates, steps, extent, strict=True):
        if step > _COARSE * (high - low) > 0:
            yield f"`{name}` is resolved in steps of {step:.2g}, but its region is {high - low:g} wide"


def _extent(observer: ObserverDesign) -> Array:
    """A row for each estimate, with the ends of its region as the program holds them; NaN where it has none."""
    plant = observer.plant
    extent = np.full((len(observer.estimates), 2), np.nan)
    for row, name in zip(extent, observer.estimates, strict=True):
        if name in plant.region and not plant.parameters.missing(plant.region[name]):
            ends = np.array(plant.region[name], dtype=object) + plant.zero_of([name]) - plant.at_the_point([name])
            row[:] = balls.floats_at(ends, plant.parameters.stand_ins())
    return extent


def _spacing(sizes: Array, precision: Precision) -> Array:
    """The distance from a number of each size to the next."""
    return np.spacing(np.minimum(sizes, np.finfo(precision).max / 2).astype(precision)).astype(float)
