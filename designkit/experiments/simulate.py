"""A design and its baselines in one scenario, on the same noise."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property
from typing import Any, Literal

import numpy as np

from designkit.core.aliases import (
    Array,
    Count,
    CovarianceLike,
    MatrixLike,
    PerSignal,
    Precision,
    ScalarLike,
    SignalsLike,
    TruthKind,
)
from designkit.core.errors import DesignError, InputError
from designkit.core.formatting import text
from designkit.design.control.compensator import Compensator
from designkit.design.observer_design import ObserverDesign
from designkit.experiments.baselines import Baseline, read_baselines
from designkit.experiments.performance import Performance, run_chunks, summed
from designkit.experiments.response import Response
from designkit.experiments.scenario import Scenario, Told
from designkit.experiments.tasks import check_executor, progress
from designkit.experiments.tracking import Tracking, tracking
from designkit.experiments.validity import is_nonlinear, linear_warnings, with_expectation
from designkit.io.parsing.per_signal import read_count
from designkit.program.program import Program
from designkit.program.troubles import REJECTED

_LARGEST_GROWTH = 1e9
_DROWNED = "The true state grows so large that rounding spoils the errors. Shorten `duration`, or close the loop."
_UNDEFINED = "By {:.4g} s the true state has blown up, or reached a point where the equations are undefined."
_CUT_SHORT = "The run stops before the slowest pole has settled. Set `duration` for a longer one."
_ROUGH = "In {}, the equations changed too abruptly to be integrated accurately, as at a jump or a blow-up."
_LONG_WORK = 2_000_000  # samples times runs, each sample counting for at least a hundred runs


def simulate(
    design: ObserverDesign | Compensator,
    *,
    name: str = "",
    duration: ScalarLike | None = None,
    time_step: ScalarLike | None = None,
    initial_state: PerSignal | None = None,
    initial_estimate: PerSignal | None = None,
    inputs: SignalsLike | None = None,
    references: SignalsLike | None = None,
    input_limits: PerSignal | None = None,
    disturbances: SignalsLike | None = None,
    faults: SignalsLike | None = None,
    Q: CovarianceLike | None = None,
    R: CovarianceLike | None = None,
    Q_density: CovarianceLike | None = None,
    R_density: CovarianceLike | None = None,
    input_noise: CovarianceLike | None = None,
    as_assumed: bool = False,
    truth: TruthKind | None = None,
    noise: Literal["gaussian", "uniform"] = "gaussian",
    model_noise: MatrixLike = 0,
    true_parameters: Mapping[str, ScalarLike] | None = None,
    bounds: PerSignal | None = None,
    rivals: str | Sequence[str] | Mapping[str, Any] = (),
    runs: Count | None = None,
    seed: Count = 0,
    executor: Executor | None = None,
) -> Simulation:
    """Simulate an observer against its plant in open loop, or a compensator in closed loop.

    With noise this is a Monte Carlo simulation, and any rivals meet the same noise. What is given for each signal may
    be a list, a mapping by name, or one value for them all.

    Parameters
    ----------
    design : ObserverDesign or Compensator
        The observer or the loop to simulate. Its parameters need values.
    name : str, optional
        The scenario's heading in the report.
    duration : number, optional
        The length of each run in seconds. By default it is long enough to settle, up to 5000 samples.
    time_step : number, optional
        The step in seconds for a continuous observer; by default at most a fiftieth of the shortest time constant.
    initial_state : number, list or mapping, optional
        The plant's true state at time 0; by default all ones, or one standard deviation from a filter's estimate.
    initial_estimate : number, list or mapping, optional
        The estimate at time 0; by default all zeros, or a filter's own.
    inputs : signals, optional
        The known inputs, which in closed loop are added to -K x̂. Each is a number, an expression in ``t``, steps given
        by ``times`` and ``values``, or in Python a function of time. They are zero by default.
    references : signals, optional
        The references of a controller with `track` or `integral_action`, written like `inputs`. They are at the
        operating point by default. With references, the true state starts there too, unless it is given.
    input_limits : number, list or mapping, optional
        The saturation limits: for each input a half-width or a (low, high) pair. The estimators know the limited input.
    disturbances : signals, optional
        The disturbances, which enter through G and which the estimators do not know. Each is a number, an expression in
        ``t``, steps given by ``times`` and ``values``, or in Python a function of time. They are zero by default.
    faults : signals, optional
        The sensor faults, which enter through F and which the estimators do not know. Each is a number, an expression
        in ``t``, steps given by ``times`` and ``values``, or in Python a function of time. They are zero by default.
    Q : matrix or number, optional
        The true covariance of the process noise, which enters through G, or acts on every state if there is no G. It is
        per sample for a discrete observer, a spectral density for a continuous one, and zero by default.
    R : matrix or number, optional
        The true covariance of the sensor noise. It is per sample for a discrete observer, a spectral density for a
        continuous one, and zero by default.
    Q_density, R_density : matrix or number, optional
        In place of Q or R, the spectral density of continuous white noise.
    input_noise : matrix or number, optional
        The covariance of the error with which the estimators read the inputs at each sample.
    as_assumed : bool, optional
        For an extended Kalman filter: take any noise that is not given from its design, and draw the true start and
        the unknown parameters, unless they are given, from its initial estimate and covariance.
    truth : {"linear", "equations"}, optional
        Whether the true plant follows its linearisation or its equations; by default, whichever the observer does.
    noise : {"gaussian", "uniform"}, optional
        The distribution of the noise; Gaussian by default. Uniform noise has the same covariance.
    model_noise : matrix or number, optional
        The standard deviation of each entry of a random matrix ΔA, which is drawn afresh at each sample and added to
        the discrete A.
    true_parameters : mapping, optional
        Parameter values that the true plant has, and the estimators do not know. In a `Result` with a schedule, the
        design's own is given those that are scheduled.
    bounds : number, list or mapping, optional
        For a constrained observer, bounds on the residuals in place of its own.
    rivals : str, list or mapping, optional
        The estimators to compare with: any of ``"luenberger"``, ``"kalman"``, ``"extended_kalman"``,
        ``"iterated_constrained"`` and ``"adaptive_kalman"``, as a list or as a mapping to their options. In Python, a
        mapping may also name observers of your own.
    runs : int, optional
        The number of runs; by default 100 with noise and one without.
    seed : int, optional
        The seed of the random numbers; 0 by default. The same seed gives the same results.
    executor : concurrent.futures.Executor, optional
        Where to do the runs, in chunks of 2000. The results are the same for any number of workers.

    Returns
    -------
    Simulation
        The `Performance` of each estimator by name. The design's own is called ``"observer"``.

    Raises
    ------
    InputError
        If an argument is malformed, or does not apply to this design.
    DesignError
        If the design has no gain, or a parameter has no value.

    Examples
    --------
    >>> import designkit as dk
    >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
    >>> observer = dk.place_observer(plant, [-5, -6], sample_time=0.1)
    >>> found = dk.simulate(observer, duration=3, Q=1e-4, R=1e-2, rivals=["kalman"])
    >>> list(found), found["observer"].rms.shape
    (['observer', 'kalman'], (31, 2))
    """
    check_executor(executor)
    options = {
        "name": name,
        "duration": duration,
        "time_step": time_step,
        "runs": runs,
        "seed": seed,
        "rivals": rivals,
        "initial_state": initial_state,
        "initial_estimate": initial_estimate,
        "bounds": bounds,
        "inputs": inputs,
        "references": references,
        "input_limits": input_limits,
        "disturbances": disturbances,
        "faults": faults,
        "Q_density": Q_density,
        "R_density": R_density,
        "input_noise": input_noise,
        "as_assumed": as_assumed,
        "truth": truth,
        "Q": Q,
        "R": R,
        "noise": noise,
        "model_noise": model_noise,
        "true_parameters": true_parameters,
    }
    return Simulation(design, options, executor)


class Simulation(Mapping[str, Performance]):
    """Each estimator's `Performance` by name, the design's being ``"observer"``. It runs when it is first read.

    Attributes
    ----------
    names : tuple of str
        The name of each column of the errors.
    runs, seed : int
        The number of runs, and the seed of their noise.
    """

    def __init__(
        self, design: ObserverDesign | Compensator, options: Mapping[str, Any], executor: Executor | None
    ) -> None:
        if not isinstance(design, ObserverDesign | Compensator):
            raise InputError(f"expected an Observer or a Compensator, not a {type(design).__name__}.", "design")
        if not isinstance(options["name"], str):
            raise InputError("expected text.", "name")
        observer, loop = (design.observer, design) if isinstance(design, Compensator) else (design, None)
        scenario = Scenario(observer, loop, options)
        self.design, self.name = design, options["name"]
        self.names = observer.estimates[: len(scenario.experiment.first_state)]
        self.truth, self._scenario = scenario.truth, scenario
        self.experiment, self.start, self.options = scenario.experiment, scenario.start, options
        runs, self._cut_short = options["runs"], scenario.cut_short
        self.runs = (100 if self.experiment.noise else 1) if runs is None else read_count(runs, "runs", 1, 10**7)
        self.seed = read_count(options["seed"], "seed", 0, 2**63 - 1)
        self._tuners = read_baselines(options["rivals"], scenario)
        if executor is not None:  # it may be shut down before the simulation is first read
            self._performances = self._measured(executor)

    def as_deployed(self, precision: Precision, scheduled: Sequence[str], program: Callable[[], Program]) -> Simulation:
        """The same scenario, with the observer computing as its C does. A format that cannot hold it fails a check.

        The true values of the `scheduled` parameters are given to the `program`, which has their schedule.
        """
        names = tuple(name for name in self.options["true_parameters"] or () if name in scheduled)
        if precision == self._scenario.precision and names == self.options.get("scheduled", ()):
            return self
        options = {**self.options, "precision": precision, "scheduled": names, "told": None}
        try:
            if names and self._scenario.is_discrete and (deployed := program()).schedule:
                options["told"] = Told(deployed, names)
            simulation = Simulation(self.design, options, None)
            simulation.start(self.experiment.initial_estimate).step(None, self.experiment.inputs[0])
        except DesignError:
            return self
        return simulation

    @property
    def told(self) -> tuple[str, ...]:
        """The true parameters that the design's schedule was given. No rival knows them."""
        return self._scenario.told.names if self._scenario.told else ()

    def __getitem__(self, name: str) -> Performance:
        return self._performances[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._performances)

    def __len__(self) -> int:
        return len(self._performances)

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {each!r}" for name, each in self.items())

    @property
    def times(self) -> Array:
        """The instants, in seconds."""
        return self.experiment.times

    @property
    def warnings(self) -> list[str]:
        """What deserves attention, such as a rival that was left out or a run that ended before it settled."""
        absent = [
            f"The rival `{name}` is left out. {each.note}" for name, each in self._baselines.items() if not each.start
        ]
        share = self["observer"].cap_hits / (self.runs * len(self.times))
        capped = f"The updates reached their cap in {self['observer'].cap_hits:,} samples ({text.percent(share)})."
        rough = max(each.rough_runs for each in self.values())
        return (
            self._loop_warnings()
            + self._linear_warnings
            + ([_ROUGH.format(text.count(rough, "run"))] if rough else [])
            + absent
            + ([capped] if share else list(dict.fromkeys(self["observer"].own_warnings)))
            + (measured.warnings if (measured := self["observer"].consistency) else [])
            + self._scenario.warnings()
            + self._state_warnings()
            + ([_CUT_SHORT] if self._cut_short else [])
        )

    @property
    def filter_warnings(self) -> list[str]:
        """Those that belong beside the verdict, since no proof speaks for a filter, or for a loop far from rest."""
        opening = f"Simulated, “{self.name}”:" if self.name else "Simulated:"
        return [f"{opening} {warning[0].lower()}{warning[1:]}" for warning in self.serious_warnings]

    @property
    def serious_warnings(self) -> list[str]:
        """A closed loop's, and a filter's but for the count of what its gate rejected."""
        return self._loop_warnings() + (self._filter_warnings() if self._scenario.assumptions else [])

    def _loop_warnings(self) -> list[str]:
        response = self["observer"].response if self.experiment.is_closed else None
        if response is None:
            return []
        return response.warnings if response.diverged else [*response.warnings, *self._out_of_reach(response)]

    def _out_of_reach(self, response: Response) -> list[str]:
        """Where a signal has not settled, and an input ends at a limit."""
        ends = zip(response.saturation, self["observer"].inputs[-1], response.expected.limits, strict=True)
        stuck = [name for name, u, (low, high) in ends if not low < u < high]
        missed = {name: found for name, found in self.tracking.items() if found.step and found.settling_time is None}
        return [
            f"`{name}` ends {abs(found.steady_error):.4g} from its reference, with {text.named(stuck)} at a limit."
            for name, found in (missed.items() if stuck else ())
        ]

    @cached_property
    def tracking(self) -> dict[str, Tracking]:
        """For each signal that follows a reference, its steady error and its last step's response, in the first run."""
        if (steered := self.experiment.steered) is None:
            return {}
        columns = zip(steered.control.tracked, steered.references.T, self["observer"].tracked.T, strict=True)
        return {signal.name: tracking(self.times, reference, values) for signal, reference, values in columns}

    def _filter_warnings(self) -> list[str]:
        if (measured := self["observer"].consistency) is None:
            return []
        own = dict.fromkeys(self["observer"].own_warnings)
        return [*measured.warnings, *(each for each in own if not each.startswith(REJECTED))]

    def _state_warnings(self) -> list[str]:
        if (measured := self["observer"].consistency) and measured.unjudged:
            return []
        if (response := self["observer"].response) and response.diverged:
            return []
        sizes = np.abs(self["observer"].states).max(axis=1)
        if np.fmax.reduce(sizes) > _LARGEST_GROWTH * max(sizes[0], 1):
            return [_DROWNED]
        if not np.isnan(sizes).any():
            return []
        return [_UNDEFINED.format(self.times[np.isnan(sizes).argmax()]) if self.truth == "equations" else _DROWNED]

    @property
    def is_linearised(self) -> bool:
        """Whether the true plant is only the linearisation of a nonlinear one."""
        return self.truth == "linear" and is_nonlinear(self._scenario.plant)

    @cached_property
    def _linear_warnings(self) -> list[str]:
        return linear_warnings(self._scenario, self.start, self.seed, self.names) if self.is_linearised else []

    def to_dict(self) -> dict[str, Any]:
        """Summarise the simulation as plain data, ready for JSON.

        Returns
        -------
        dict
            The scenario's settings, its warnings, and under ``"estimators"`` the figures of each estimator.

        Examples
        --------
        >>> import designkit as dk
        >>> plant = dk.Plant(A="[0 1; -2 -3]", B="[0; 1]", C="[1 0]")
        >>> list(dk.simulate(dk.place_observer(plant, [-5, -6], sample_time=0.1)).to_dict()["estimators"])
        ['observer']
        """
        facts = {
            "name": self.name,
            "names": list(self.names),
            "truth": self.truth,
            "precision": self._scenario.precision,
            "runs": self.runs,
            "seed": self.seed,
            "duration": float(self.times[-1]),
        }
        facts |= {"time_step": self.experiment.period, "closed_loop": self.experiment.is_closed}
        if self.tracking:
            facts["tracking"] = {name: found._asdict() for name, found in self.tracking.items()}
        facts |= {"scheduled": list(self.told)} if self.told else {}
        return facts | {"estimators": {name: each.to_dict() for name, each in self.items()}, "warnings": self.warnings}

    @cached_property
    def _baselines(self) -> dict[str, Baseline]:
        return {name: tune(self.start) for name, tune in self._tuners.items()}

    @cached_property
    def _performances(self) -> dict[str, Performance]:
        return self._measured(None)

    def _measured(self, executor: Executor | None) -> dict[str, Performance]:
        rivals = {"observer": Baseline(self.start)} | self._baselines
        field = {name: (start, note) for name, (start, note) in rivals.items() if start}
        samples = len(self.times) * len(field)
        experiment = self.experiment
        if experiment.is_closed:
            experiment = with_expectation(self._scenario, self.start, self.runs, self.seed)
        with progress("Simulating", samples * self.runs, samples * max(self.runs, 100) >= _LONG_WORK) as advance:
            started = {
                name: run_chunks(experiment, start, self.runs, self.seed, executor, advance)
                for name, (start, _) in field.items()
            }
            return {name: summed(started[name], experiment, note) for name, (_, note) in field.items()}
