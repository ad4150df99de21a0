"""A true plant that follows its equations, with any delays."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.core.formatting import text
from designkit.design.setting import known_floats
from designkit.experiments.truth.linear import NODES, Signals
from designkit.math.numeric.integration import Integrator
from designkit.model.delays import as_fraction, in_samples
from designkit.model.offsets import Offsets
from designkit.model.on_arrays import OnArrays
from designkit.model.plant import Plant
from designkit.model.sampling import DesignModel
from designkit.program.safeguards import Safeguards

_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class EquationsTruth:
    """It works in physical values, and takes and gives those less `zero`. Delays are in samples."""

    f: OnArrays
    h: OnArrays
    discrete: bool
    period: float
    start: Array  # one row, or one for each run
    zero: Offsets
    resting_input: Array  # what acted before the start
    disturbances: Array  # for each sample, the coefficients of a polynomial in its fraction, from the constant up
    faults: Array
    wandering: Sequence[int]  # the biases that G's columns beyond the disturbances' move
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
        signals = np.hstack(
            [self.start + self.zero.state, u + self.zero.input, self.disturbances[0, 0], self.faults[0]]
        )
        slopes = self.f.slopes(signals)
        return float(np.abs(np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0))).max())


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
    model = plant.model.with_constant_states([plant.parameters[name].symbol for name in estimated])
    if missing := [name for name in plant.parameters.missing(model.expressions) if name not in estimated]:
        raise DesignError(f"A simulation of the equations needs values for {text.named(missing)}.")
    model = model.substituted({symbol: plant.parameters.given[symbol] for symbol in model.parameters})

    def zero(names: Sequence[str], kind: str = "signals") -> Array:
        return known_floats(nominal.at_the_point(names, kind) - nominal.zero_of(names, kind), "", nominal.reader())

    nodes = [0.0] if plant.discrete else NODES
    values = np.array([disturbances(times + node * float(period)) for node in nodes]) + zero(plant.disturbances)
    delays = in_samples(DesignModel(plant, None if plant.discrete else period))
    return EquationsTruth(
        OnArrays(model, model.f),
        OnArrays(model, model.h),
        plant.discrete,
        float(period),
        start,
        Offsets(zero([*plant.states, *estimated]), zero(plant.inputs), zero(plant.outputs, "outputs"), 0 * start),
        known_floats(nominal.at_the_point(plant.inputs), "", nominal.reader()),
        np.einsum("pn,nkd->kpd", np.linalg.inv(np.vander(nodes, increasing=True)), values),
        faults(times) + zero(plant.faults),
        plant.wandering_biases,
        [plant.states.index(name) for name in plant.unit_length],
        np.concatenate([zero(plant.faults), zero(plant.disturbances)]) if with_unknowns else None,
        list(map(as_fraction, delays[0])),
        list(map(as_fraction, delays[1])),
    )


class _Running:
    def __init__(self, truth: EquationsTruth, runs: int) -> None:
        self._truth, self._x = truth, np.broadcast_to(truth.start + truth.zero.state, (runs, len(truth.zero.state)))
        self._integrator = Integrator(truth.tolerance, truth.most_steps)
        depth = math.ceil(max(truth.input_delays, default=0)) + 1
        self._past = deque([np.tile(truth.resting_input, (runs, 1))] * depth, depth)  # the latest first
        self._sensed: list[deque[Array]] = [deque() for _ in truth.output_delays]  # what is on its way
        if any(truth.output_delays):  # before the start, the sensors read as they do at it
            first = self._at(truth.h.values, 0, 0.0, self._x, self._past[0])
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
        return self._integrator.rough & np.isfinite(self._x).all(axis=1)

    def outputs(self, k: int, u: Array) -> Array:
        y = self._at(self._truth.h.values, k, 0.0, self._x, self._acting(u + self._truth.zero.input, Fraction(0)))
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
        for start, end in self._parts:
            acting = self._acting(u, start)
            for i in (i for i, delay in enumerate(truth.output_delays) if delay and -delay % 1 == start):
                self._sensed[i].append(self._at(truth.h.values, k, float(start), self._x, acting)[:, i])
                self._sensed[i].popleft()
            self._x = self._moved(k, acting, within, float(start), float(end))
        self._x = self._on_the_sphere(self._x + added)
        self._past.appendleft(u)

    def _split(self, noise: Array | None) -> tuple[Callable[[float], tuple[Any, Any]], Any]:
        """From the sample's fraction to the noise on the disturbances and on f; and that which is added at the end."""
        if noise is None:
            return lambda _: (0.0, 0.0), 0.0
        count, wandering = self._truth.disturbances.shape[2], list(self._truth.wandering)
        held, wander, rest = np.split(noise, [count, count + len(wandering)], axis=-1)
        on_f = np.zeros((*noise.shape[:-1], self._x.shape[1]))
        direct, on_f[..., wandering] = rest if rest.size else 0.0, wander
        if noise.ndim == 2:
            return lambda _: (held, on_f), direct
        from scipy.special import eval_legendre

        on_f, scales = on_f + direct, np.sqrt(2 * np.arange(len(noise)) + 1)

        def at(part: float) -> tuple[Array, Array]:
            weights = scales * eval_legendre(np.arange(len(scales)), 2 * part - 1)
            return np.tensordot(weights, held, 1), np.tensordot(weights, on_f, 1)

        return at, 0.0

    def _moved(self, k: int, u: Array, noise: Callable[[float], tuple[Any, Any]], start: float, end: float) -> Array:
        truth = self._truth

        def f(part: float, x: Array) -> Array:
            held, direct = noise(part)
            return self._at(truth.f.values, k, part, x, u, held) + direct

        if truth.discrete:
            return f(0.0, self._x)
        return self._integrator.advance(
            lambda part, x: f(part, x) * truth.period,
            lambda part, x: self._at(truth.f.slopes, k, part, x, u, noise(part)[0]) * truth.period,
            self._x,
            start,
            end,
        )

    def _acting(self, u: Array, part: Fraction) -> Array:
        """The inputs that act from this fraction of the sample on."""
        if not any(self._truth.input_delays):
            return u
        history = [u, *self._past]
        return np.column_stack(
            [history[math.ceil(delay - part)][:, j] for j, delay in enumerate(self._truth.input_delays)]
        )

    def _at(self, function: Callable[..., Array], k: int, part: float, x: Array, u: Array, held: Any = 0.0) -> Array:
        coefficients = self._truth.disturbances[k]
        d = part ** np.arange(len(coefficients)) @ coefficients + held
        return function(x, u, d, self._truth.faults[k], time=(k + part) * self._truth.period)
