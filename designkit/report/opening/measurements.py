"""The loop's margins, the peaking and the noise, in words and tables."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from designkit.core.findings import Table
from designkit.core.formatting import text
from designkit.design.control.robustness import LEAST_PHASE_MARGIN, MOST_GROWTH, MOST_SENSITIVITY
from designkit.design.error_response import ErrorResponse
from designkit.design.observer import Observer
from designkit.experiments.consistency import DIVERGED, is_overconfident
from designkit.math.numeric.frequency import LoopMargins
from designkit.model.plant import Plant
from designkit.report.opening.signal_tables import MOST_ENTRIES, labels
from designkit.result import Result

HEADING = "Measured, not proved"


class Measurement(NamedTuple):
    name: str
    value: str
    meaning: str
    poor: bool = False

    @property
    def rated(self) -> str:
        return f"{self.value} (poor)" if self.poor else self.value


class Measurements(NamedTuple):
    figures: list[Measurement]
    noise: Table | None
    noise_meaning: str
    remark: str  # what they leave out


def as_table(figures: list[Measurement]) -> Table:
    return Table(("Quantity", "Value", "Meaning"), [(figure.name, figure.rated, figure.meaning) for figure in figures])


def measurements(result: Result) -> Measurements | None:
    """None without a stable constant gain or a filter."""
    if result.observer and result.observer.assumptions:
        return _with_the_loop(_of_a_filter(result), result)
    found, observer = result.robustness, result.fixed_gain_observer
    if observer is None or not (found.error or found.margins):
        return None
    figures = list(_margins(found.margins)) if found.margins else []
    if found.loop_peaking:
        factor, state = found.loop_peaking
        meaning = f"How far an error in the estimate of `{state}` drives the true `{state}`, the worst of the states."
        figures.append(Measurement("Loop peaking", _factor(factor), meaning, factor > MOST_GROWTH))
    error, noise, meaning = found.error, None, ""
    figures += [_peaking(error, observer.plant)] if error else []
    if error and error.settled:
        most = MOST_ENTRIES // len(error.sensors)
        noise, meaning = _noise(error, observer.plant, most), _noise_meaning(error, observer, most)
    return Measurements(figures, noise, meaning, _left_out(result, observer))


def _of_a_filter(result: Result) -> Measurements | None:
    """The worst of its simulations."""
    if not (every := [found for each in result.simulations if (found := each["observer"].consistency)]):
        return None
    diverged = max((each.diverged for each in every if each.diverged is not None), default=None)
    meaning = (
        f"The share of the simulated runs that end over {DIVERGED} of the filter's standard deviations from the truth."
    )
    figures = [
        Measurement("Diverged", "not measured" if diverged is None else text.percent(diverged), meaning, diverged != 0)
    ]
    for key, what in (("nees", "errors"), ("nis", "innovations")):
        if means := [figure for each in every if (figure := each.to_dict()[key])]:
            worst = max(means, key=lambda each: each["mean"] / each["expected"])
            meaning = "The squared {}, over the filter's own variances. A consistent filter has {:.3g} to {:.3g}."
            figures.append(
                Measurement(
                    key.upper(), f"{worst['mean']:.3g}", meaning.format(what, *worst["band"]), is_overconfident(worst)
                )
            )
    return Measurements(figures, None, "", f"Each is the worst of {len(every)} simulations." if every[1:] else "")


def _with_the_loop(of_the_filter: Measurements | None, result: Result) -> Measurements | None:
    if not (margins := result.robustness.margins):
        return of_the_filter
    figures, _, _, remark = of_the_filter or Measurements([], None, "", "")
    remark += " The margins are those near the operating point, once the filter's gain has settled."
    return Measurements([*_margins(margins), *figures], None, "", remark.strip())


def _factor(factor: float) -> str:
    return f"×{factor:.3g}" if math.isfinite(factor) else "too large to measure"


def _margins(margins: Mapping[str, LoopMargins]) -> Iterator[Measurement]:
    """The worst of each kind over the inputs."""
    worst = " The worst of the loops, each with the others closed." if len(margins) > 1 else ""
    crossing = [(each.phase, each.crossover) for each in margins.values() if each.phase is not None]
    phase, crossover = min(crossing, default=(math.inf, None))
    meaning = f"The shift of phase, at {crossover:.3g} rad/s, that makes the loop unstable." if crossing else ""
    yield Measurement(
        "Phase margin",
        f"{phase:.1f}°" if crossing else "unlimited",
        (meaning or "The loop's gain never crosses 1.") + worst,
        phase < LEAST_PHASE_MARGIN,
    )
    down = max((each.gain_down for each in margins.values() if each.gain_down), default=0)
    up = min((each.gain_up for each in margins.values() if each.gain_up), default=math.inf)
    ends = [f"{20 * math.log10(each):+.1f}" for each in (down, up) if 0 < each < math.inf]
    yield Measurement(
        "Gain margin",
        "under 0.1 dB" if max(down, 1 / up) > 0.989 else f"{', '.join(ends)} dB" if ends else "unlimited",
        "The change of the loop's gain that makes it unstable.",
        any(abs(1 - 1 / each) < 1 / MOST_SENSITIVITY for each in (down, up) if each),
    )
    if delays := [loop.delay for loop in margins.values() if loop.delay is not None]:
        yield Measurement("Delay margin", f"{min(delays):.3g} s", "The further delay that makes the loop unstable.")
    peak = max(each.peak_sensitivity for each in margins.values())
    meaning = "The most that the loop amplifies a disturbance. Below 2 is usual."
    yield Measurement("Peak sensitivity", f"{peak:.3g}", meaning, peak > MOST_SENSITIVITY)


def _peaking(error: ErrorResponse, plant: Plant) -> Measurement:
    factor, state = error.peaking
    grows = factor >= 1.005
    meaning = (
        f"How far an error in `{state}` grows before it decays."
        if grows
        else "No state's error outgrows its own start."
    )
    i, j = np.unravel_index(np.argmax(error.peaks), error.peaks.shape)
    if error.settled and error.peaks[i, j] > 1.005 and error.estimates[i] != error.starts[j]:
        start, peak = (
            f"{size:.3g} {plant.unit_of(name)}".strip() + f" in `{name}`"
            for size, name in ((1, error.starts[j]), (error.peaks[i, j], error.estimates[i]))
        )
        meaning += f" An error of {start} causes up to {peak}."
    return Measurement("Observer peaking", _factor(factor), meaning, factor > MOST_GROWTH)


def _noise(error: ErrorResponse, plant: Plant, most: int) -> Table:
    def cell(filtered: float, direct: float) -> str:
        return f"{abs(direct):.3g} unfiltered" if direct else f"{filtered:.3g}"

    rows = zip(labels(plant, error.estimates[:most]), error.noise, error.unfiltered, strict=False)
    return Table(
        ("Noise from", *labels(plant, error.sensors)), [(name, *map(cell, *numbers)) for name, *numbers in rows]
    )


def _noise_meaning(error: ErrorResponse, observer: Observer, most: int) -> str:
    size = "an RMS of 1" if observer.model.discrete else "a spectral density of 1"
    words = f"The root mean square (RMS) error of each estimate, where one sensor has white noise with {size}."
    if error.unfiltered.any():
        words += " “Unfiltered” noise passes straight through, times this factor."
    parts = [
        f"{shown} of {whole} {kind}"
        for shown, whole, kind in (
            (most, len(error.estimates), "estimates"),
            (len(error.sensors), len(observer.plant.outputs), "sensors"),
        )
        if shown < whole
    ]
    return words + (f" These are the first {text.listed(parts)}." if parts else "")


def _left_out(result: Result, observer: Observer) -> str:
    delays = "the delays" + ", but for the margins" * bool(result.robustness.margins)
    parts = [observer.nonlinear_part, delays if observer.plant.delayed else ""]
    words = f"These figures leave out {text.listed(filter(None, parts))}." if any(parts) else ""
    if result.robustness.margins and observer.model.discrete and not observer.model.seconds:
        words += " The period has no value, so frequencies take it as 1 s."
    if result.compensator and result.compensator.obstacle:
        words += f" The loop's margins are not measured. {result.compensator.obstacle}"
    return words.strip()
