"""A true plant that follows its equations, with any delays."""

import itertools
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.core.formatting import text
from designkit.design.setting import known_floats
from designkit.experiments.truth import stepping
from designkit.experiments.truth.linear import NODES, Signals
from designkit.experiments.truth.motion import Drive, Motion
from designkit.model.delays import as_fraction, in_samples
from designkit.model.offsets import Offsets
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel
from designkit.program.equations import parameter_values
from designkit.program.safeguards import Safeguards

_TOLERANCE = 1e-8
_STEPS_UNTIL_STIFF = 12
_STEPS_IN_A_TURN = 48
_RUNS_TESTED_FOR_STIFFNESS = 8
_NO_NOISE = np.zeros((1, 0, 0))


@dataclass(frozen=True, eq=False)
class EquationsTruth:
    """It works in physical values, and takes and gives those less `zero`. Delays are in samples."""

    motion: Motion
    start: Array  # one row, or one for each run
    zero: Offsets
    resting_input: Array  # what acted before the start
    disturbances: Array  # for each sample, the coefficients of a polynomial in its fraction, from the constant up
    faults: Array
    unit_length: Sequence[int]
    unknown_zeros: Array | None  # those of n and d, where these are estimated too
    input_delays: Sequence[Fraction]
    output_delays: Sequence[Fraction]
    tolerance: float = _TOLERANCE
    most_steps: int = 400

    def begin(self, runs: int) -> "_Running":
        return _Running(self, runs)

    def fastest_mode(self, u: Array) -> float:
        """Of a continuous plant at its start, in 1/s."""
        drive = self.drive(0, (u + self.zero.input)[np.newaxis])
        slopes = self.motion.slopes(drive, [0.0], (self.start + self.zero.state)[np.newaxis])
        return float(np.abs(np.linalg.eigvals(slopes)).max())

    def drive(self, k: int, u: Array, noise: Array = _NO_NOISE) -> Drive:
        row = [max(k, 0)]
        return Drive(np.array([k], float), u, self.disturbances[row], self.faults[row], noise)


def equations_truth(
    plant: Plant,
    nominal: Plant,
    period: sp.Expr,
    times: Array,
    start: Array,
    disturbances: Signals,
    faults: Signals,
    *,
    with_unknowns: bool,
) -> EquationsTruth:
    """Deviations are from the `nominal` plant's operating point. A longer `start` ends in the unknown parameters."""
    estimated = plant.unknown_parameters[: len(start) - plant.order]
    if missing := [name for name in plant.parameters.missing(plant.model.expressions) if name not in estimated]:
        raise DesignError(f"A simulation of the equations needs values for {text.named(missing)}.")
    model = plant.model.with_parameters_as_states(estimated).substituted(parameter_values(plant, estimated))

    def zero(names: Sequence[str], kind: str = "signals") -> Array:
        return known_floats(nominal.at_the_point(names, kind) - nominal.zero_of(names, kind), "", nominal.reader())

    nodes = [0.0] if plant.discrete else NODES
    values = np.array([disturbances(times + node * float(period)) for node in nodes]) + zero(plant.disturbances)
    delays = in_samples(DesignModel(plant, None if plant.discrete else period))
    return EquationsTruth(
        Motion(model, float(period), tuple(plant.wandering_biases)),
        start,
        Offsets(zero([*plant.states, *estimated]), zero(plant.inputs), zero(plant.outputs, "outputs"), 0 * start),
        known_floats(nominal.at_the_point(plant.inputs), "", nominal.reader()),
        np.einsum("pn,nkd->kpd", np.linalg.inv(np.vander(nodes, increasing=True)), values),
        faults(times) + zero(plant.faults),
        [plant.states.index(name) for name in plant.unit_length],
        np.concatenate([zero(plant.faults), zero(plant.disturbances)]) if with_unknowns else None,
        list(map(as_fraction, delays[0])),
        list(map(as_fraction, delays[1])),
    )


class _Running:
    def __init__(self, truth: EquationsTruth, runs: int) -> None:
        self._truth, self._x = truth, np.broadcast_to(truth.start + truth.zero.state, (runs, len(truth.zero.state)))
        self._method: stepping.Method = stepping.explicit
        self._peaks = np.zeros(self._x.shape)
        self._progress = np.zeros((runs, 4))
        self._progress[:, stepping.STEP] = np.inf
        self._samples = len(truth.faults)
        self._earliest = -max(truth.output_delays, default=Fraction(0))
        self.lead = math.ceil(-self._earliest)
        self._in_outputs = _NO_NOISE
        depth = math.ceil(max(truth.input_delays, default=0)) + 1
        self._past = deque([np.tile(truth.resting_input, (runs, 1))] * depth, depth)  # the latest first
        self._sensed: list[deque[Array]] = [deque() for _ in truth.output_delays]  # what is on its way
        if any(truth.output_delays):  # before the start, the sensors read as they do at it
            first = self._read(0, 0.0, self._past[0])
            self._sensed = [deque([first[:, i]] * math.ceil(delay)) for i, delay in enumerate(truth.output_delays)]
        changes = {delay % 1 for delay in truth.input_delays} | {-delay % 1 for delay in truth.output_delays}
        self._parts = list(itertools.pairwise(sorted({Fraction(0), *changes, Fraction(1)})))

    @property
    def state(self) -> Array:
        return self._x - self._truth.zero.state

    @state.setter
    def state(self, value: Array) -> None:
        self._x = self._on_the_sphere(value + self._truth.zero.state)

    def _on_the_sphere(self, x: Array) -> Array:
        return Safeguards(unit_length=tuple(self._truth.unit_length)).on_its_manifold(x)

    @property
    def rough(self) -> Any:
        return (self._progress[:, stepping.ROUGH] > 0) & np.isfinite(self._x).all(axis=1)

    def outputs(self, k: int, u: Array, noise: Array | None = None) -> Array:
        self._in_outputs = self._split(noise)[0]
        y = self._read(k, 0.0, self._acting(u + self._truth.zero.input, Fraction(0)))
        for i, waiting in enumerate(self._sensed):
            y[:, i] = waiting[0] if waiting else y[:, i]
        return y - self._truth.zero.output

    def estimated(self, k: int, u: Array) -> Array:
        truth = self._truth
        if truth.unknown_zeros is None:
            return self.state
        unknowns = np.concatenate([truth.faults[k], truth.disturbances[k, 0]]) - truth.unknown_zeros
        return np.hstack([self.state, np.tile(unknowns, (len(self._x), 1))])

    def advance(self, k: int, u: Array, noise: Array | None) -> None:
        truth, u = self._truth, u + self._truth.zero.input
        within, added = self._split(noise)
        u = self._past[0] if k < 0 else u
        for start, end in (part for part in self._parts if k + part[0] >= self._earliest):
            acting = self._acting(u, start)
            for i in (i for i, delay in enumerate(truth.output_delays) if delay and -delay % 1 == start):
                self._sensed[i].append(self._read(k, float(start), acting)[:, i])
                self._sensed[i].popleft()
            self._move(truth.drive(k, acting, within), float(start), float(end))
        self._x = self._on_the_sphere(self._x + added)
        self._past.appendleft(u)

    def _split(self, noise: Array | None) -> tuple[Array, Any]:
        """The noise that acts within the sample, and that which is added at its end."""
        if noise is None:
            return _NO_NOISE, 0.0
        if noise.ndim == 3:
            return noise.swapaxes(0, 1), 0.0
        inlets = self._truth.disturbances.shape[2] + len(self._truth.motion.wandering)
        return noise[:, np.newaxis, :inlets], noise[:, inlets:] if noise.shape[1] > inlets else 0.0

    def _move(self, drive: Drive, start: float, end: float) -> None:
        truth, motion = self._truth, self._truth.motion
        if motion.model.discrete:
            self._x = motion.next_state(drive, self._x, self._samples)
            return
        self._progress[:, stepping.REACHED] = start
        self._progress[:, stepping.ATTEMPTS] = 0
        task = stepping.Task(start, end, _STEPS_UNTIL_STIFF, truth.tolerance, truth.most_steps)
        while True:
            state = (self._x, self._peaks, self._progress)
            self._x, self._peaks, self._progress = motion.integrated(self._method, drive, task, state, self._samples)
            behind = np.flatnonzero(self._progress[:, stepping.REACHED] < end)
            if not behind.size:
                return
            if self._method is stepping.explicit and self._is_stiff(drive, behind[:_RUNS_TESTED_FOR_STIFFNESS]):
                self._method = stepping.extrapolated
            task = task._replace(attempts=_STEPS_IN_A_TURN)

    def _is_stiff(self, drive: Drive, runs: Array) -> bool:
        """Whether stability, and not accuracy, is what keeps the explicit step of any of these runs short."""
        motion, progress = self._truth.motion, self._progress[runs]
        own = Drive._make(rows[runs] if len(rows) > 1 else rows for rows in drive)
        slopes = motion.slopes(own, progress[:, stepping.REACHED], self._x[runs])
        fastest = np.abs(np.linalg.eigvals(slopes)).max(axis=1)
        return bool((fastest * motion.period * progress[:, stepping.STEP] > 1).any())

    def _acting(self, u: Array, part: Fraction) -> Array:
        """The inputs that act from this fraction of the sample on."""
        if not any(self._truth.input_delays):
            return u
        history = [u, *self._past]
        return np.column_stack(
            [history[math.ceil(delay - part)][:, j] for j, delay in enumerate(self._truth.input_delays)]
        )

    def _read(self, k: int, part: float, u: Array) -> Array:
        return self._truth.motion.outputs(self._truth.drive(k, u, self._in_outputs), part, self._x, self._samples)
