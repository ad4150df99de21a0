"""The estimators that a design is compared with, each given a fair tuning."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError, choose, respelled, under, with_known_keys
from designkit.core.formatting import text
from designkit.design.observer_design import ObserverDesign
from designkit.experiments.experiment import Experiment
from designkit.experiments.kalman_baselines import KALMAN_KEYS, kalman_baseline, of_the_states
from designkit.experiments.performance import measure, settles_within
from designkit.experiments.scenario import Scenario
from designkit.io.parsing.reader import is_list
from designkit.math.numeric.placement import nearer_the_origin, place_movable
from designkit.model.linear_system import LinearSystem
from designkit.model.offsets import offsets_of
from designkit.program.blocks.timing import with_two_rates
from designkit.program.estimator import Start
from designkit.program.estimators.constant_gain import Recurrence, constant_gain_program
from designkit.program.program import Program
from designkit.program.running import starter_of

_KEYS = {"luenberger": (), **KALMAN_KEYS}
_DECAYS = np.geomspace(2, 50, 45)  # over the settling time, in time constants
_BISECTIONS = 3


class Baseline(NamedTuple):
    """Where `start` is None, the note says why the rival could not be made."""

    start: Start | None
    note: str = ""


class _Rival(NamedTuple):
    """An observer without a gain, whose one program serves every gain that is tried."""

    model: LinearSystem
    program: Program


Tune = Callable[[Start], Baseline]
"""Makes a rival, knowing the design that it is to meet."""


def read_baselines(rivals: Any, scenario: Scenario) -> dict[str, Tune]:
    """A list of names, or a table from each name to its options."""
    if isinstance(rivals, str) or (is_list(rivals) and all(isinstance(name, str) for name in rivals)):
        rivals = {name: {} for name in ([rivals] if isinstance(rivals, str) else rivals)}
    if not isinstance(rivals, Mapping):
        raise InputError("expected a list of names, or a table such as { kalman = { Q = 1 } }.", "rivals")
    read = {}
    for name, options in respelled(rivals, _KEYS).items():
        with under(f"rivals.{name}"):
            read[str(name)] = _read_baseline(name, options, scenario)
    return read


def _read_baseline(name: str, options: Any, scenario: Scenario) -> Tune:
    if scenario.experiment.steered:
        if not isinstance(options, ObserverDesign):
            choose(name, _KEYS, "")
        return lambda _: Baseline(None, "This loop runs with its own estimator only; compare them in open loop.")
    if isinstance(options, ObserverDesign):
        start = scenario.starter(options)
        if name == "observer":
            raise InputError("this name is taken by the design itself.")
        delayed = scenario.experiment.predicts and not options.predicts
        return lambda _: Baseline(start, "It is judged on its prediction, as the design is." if delayed else "")
    keys = _KEYS[choose(name, _KEYS, "")]
    if scenario.with_unknowns:
        raise InputError("does not estimate disturbances or faults, so it cannot be a baseline for this method.")
    if scenario.plant.delayed:
        raise InputError("does not know of the plant's delays. Compare with an observer of your own instead.")
    if not isinstance(options, Mapping):
        raise InputError("expected a table of options, which may be empty: {}.")
    options = with_known_keys(options, keys)
    if name == "luenberger":
        experiment = replace(scenario.experiment.ideal(), offsets=offsets_of(scenario.running))
        model = scenario.running.floats
        plain = constant_gain_program(
            Recurrence(model, 0 * model.C.T, 0 * model.C.T), experiment.offsets, experiment.period, "float64"
        )
        return partial(_luenberger, experiment, _Rival(model, with_two_rates(plain, experiment.every)))
    baseline = Baseline(*kalman_baseline(name, options, scenario))
    return lambda _: baseline


def _luenberger(experiment: Experiment, rival: _Rival, design: Start) -> Baseline:
    """Three pole patterns are each slowed until they only just settle as soon, and the one that peaks least is kept."""
    target = measure(experiment, design).settling_time
    if not target:
        cause = "does not settle within the duration" if experiment.start_error else "has no initial error to settle"
        return Baseline(None, f"Without noise the design {cause}, so there is no time to match.")
    tuned = [
        found for pattern in (_scaled, _spread, _circle) if (found := _slowest(experiment, rival, pattern, target))
    ]
    if not tuned:
        return Baseline(None, f"No pole pattern settled within {target:.3g} s.")
    start = min(tuned, key=lambda each: measure(experiment, each[0]).peaking or 0.0)
    return Baseline(start[0], f"It is tuned to settle within {target:.3g} s without noise, with {start[1]}.")


Pattern = Callable[[Array, float], list[complex]]
"""Poles in z, from the modes that can move and the decay over one period."""


def _scaled(modes: Array, decay: float) -> list[complex]:
    return nearer_the_origin(modes, np.exp(-decay))


def _spread(modes: Array, decay: float) -> list[complex]:
    return list(np.exp(-decay * (1 + np.arange(len(modes)) / 8)))


def _circle(modes: Array, decay: float) -> list[complex]:
    angles = np.pi * (2 * np.arange(len(modes) // 2) + 1) / (2 * len(modes))
    upper = np.exp(decay * (-np.sin(angles) + 1j * np.cos(angles)))
    return [each for pole in upper for each in (pole, pole.conjugate())] + [np.exp(-decay)] * (len(modes) % 2)


def _slowest(experiment: Experiment, rival: _Rival, pattern: Pattern, target: float) -> tuple[Start, str] | None:
    """Faster poles peak more and can settle later, so the speed is scanned from below before it is refined."""
    attempt, low = partial(_if_settled, experiment, rival, pattern, target), 0.0
    for high in _DECAYS * experiment.period * experiment.every / target:
        if found := attempt(high):
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                low, high, found = (low, middle, closer) if (closer := attempt(middle)) else (middle, high, found)
            return found
        low = high
    return None


def _if_settled(
    experiment: Experiment, rival: _Rival, pattern: Pattern, target: float, decay: float
) -> tuple[Start, str] | None:
    A, C = np.linalg.matrix_power(rival.model.A, experiment.every), rival.model.C
    measured = C if experiment.predicts else C @ A
    L = place_movable(A, measured, lambda modes: pattern(modes, decay))
    start = partial(of_the_states, starter_of(rival.program, {"ahead" if experiment.predicts else "now": L}), len(A))
    if not settles_within(experiment, start, target):
        return None
    return start, f"poles at z = {text.poles(np.sort(np.linalg.eigvals(A - L @ measured).astype(complex))[::-1], True)}"
