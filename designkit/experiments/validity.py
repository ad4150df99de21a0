"""Whether the linear model stands in for the equations in a scenario."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from designkit.core.errors import DesignError, InputError
from designkit.core.formatting import text
from designkit.experiments.experiment import Experiment
from designkit.experiments.performance import run_chunks, summed
from designkit.experiments.scenario import Scenario
from designkit.experiments.truth.equations import EquationsTruth
from designkit.model.plant import Plant
from designkit.program.estimator import Start

_DISAGREEMENT = 0.1  # of the largest size in the linear run
_MOST_DESIGNED_RUNS = 100


def is_nonlinear(plant: Plant) -> bool:
    return plant.origin.equations is not None and not plant.model.is_linear


def linear_warnings(scenario: Scenario, start: Start, seed: int, names: Sequence[str]) -> list[str]:
    """Runs the scenario once on each, with the same noise."""
    opening = "The plant is nonlinear, but this simulation runs its linearisation."
    try:
        linear, true = (
            summed(run_chunks(each, start, 1, seed), each, "")
            for each in (scenario.experiment, roughly(scenario.on_the_equations()))
        )
    except (DesignError, InputError) as obstacle:
        return [f"{opening} The equations could not be tried. {obstacle}"]
    origin = scenario.experiment.offsets.state[: len(names)] if scenario.experiment.offsets else 0
    with np.errstate(all="ignore"):
        pairs = [(each.states - each.estimates, each.states - origin) for each in (linear, true)]
        gaps = [
            np.abs(a - b).max(axis=0) / (np.abs(a).max(axis=0) + 1e-3 * np.abs(a).max())
            for a, b in zip(*pairs, strict=True)
        ]
        same = np.max([np.abs(a - b).max(axis=0) for a, b in zip(*pairs, strict=True)], axis=0) < 1e-9
    if not (
        differing := [
            name
            for name, gap, equal in zip(names, np.max(gaps, axis=0), same, strict=True)
            if not (equal or gap <= _DISAGREEMENT)
        ]
    ):
        return []
    settles = "does not settle" if true.settling_time is None else f"settles in {true.settling_time:.3g} s"
    outcome = (
        f", and there the error {settles}" if scenario.experiment.start_error and not scenario.experiment.noise else ""
    )
    return [
        f"{opening} The equations disagree on {text.named(differing)}{outcome}. "
        'Set `truth = "equations"` to see their run.'
    ]


def with_expectation(scenario: Scenario, start: Start, runs: int, seed: int) -> Experiment:
    """A closed loop's experiment, which knows how far the loop goes as it was designed: linear, and without limits."""
    expected = scenario.expectation()
    if designed := scenario.as_designed():
        designed = replace(designed, expected=expected)
        response = summed(run_chunks(designed, start, min(runs, _MOST_DESIGNED_RUNS), seed), designed, "").response
        assert response is not None
        expected = replace(expected, designed_reach=response.reach)
    return replace(scenario.experiment, expected=expected)


def roughly(experiment: Experiment, **changes: Any) -> Experiment:
    assert isinstance(experiment.true, EquationsTruth)
    return replace(experiment, true=replace(experiment.true, tolerance=1e-6, most_steps=60, **changes))
