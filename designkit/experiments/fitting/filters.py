"""Many copies of a filter, each with its own parameters and start, from one compiled program."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, InputError, under
from designkit.core.parameters import Parameter, Parameters
from designkit.core.piecewise import Piecewise
from designkit.experiments.fitting.exact_steps import exact_steps
from designkit.experiments.fitting.recorded import Recorded
from designkit.experiments.following import Follower
from designkit.experiments.own_filter import OwnFilter
from designkit.math.numeric.vectorised import Vectorised
from designkit.math.symbolic.expressions import jacobian, substituted, symbols_in
from designkit.program.equations import Equations
from designkit.program.estimators.kalman.model import Assumptions
from designkit.program.graph.variables import coefficient
from designkit.program.program import Program, block
from designkit.program.running import ExtendedKalmanFilter
from designkit.program.track import Track
from designkit.synthesis.filtering.filter_model import set_up_filter

_NOISY = sp.Symbol("with process noise")  # 1 or 0. No name of a user's has a space in it.
_FEWEST_COPIES = 4  # fewer would be compiled apart from the others


@dataclass(frozen=True, eq=False)
class Filters:
    """A row of `values` has one for each of the symbols that it was made for.

    `start` gives [x̂ P] from them. Where the model is linear and every step a whole sample, `linear` gives [A W], of
    which the exact step is made; W is the density of the noise on the states.
    """

    program: Program
    free: list[int]
    symbols: list[sp.Symbol]
    start: Vectorised
    linear: Vectorised | None
    has_pieces: bool  # whether the equations have corners or jumps

    @property
    def integrates(self) -> bool:
        return "substeps" in self.program

    def starts(self, values: Array) -> tuple[Array, Array]:
        """The estimates and their covariances."""
        both = self._at(self.start, values, 1.0)
        return both[..., 0], both[..., 1:]

    def tracks(
        self, record: Recorded, values: Array, x: Array, P: Array | None, substeps: int | Array
    ) -> Iterator[tuple[Track, Array]]:
        """For each block, the track of every copy and what is scored. Without a covariance, they run freely.

        A track may have further copies at its end, which repeat the others.
        """
        copies = np.arange(max(len(values), _FEWEST_COPIES)) % len(values)
        noisy = float(P is not None)
        model = {"parameters": np.column_stack([values[:, self.free], np.full(len(values), noisy)])}
        if self.linear:
            A, density = np.split(self._at(self.linear, values, noisy), 2, axis=-1)
            model |= exact_steps(A, density, self.program.period)
        if self.integrates:
            model["substeps"] = np.broadcast_to(substeps, len(values))[:, np.newaxis]
        running = ExtendedKalmanFilter(self.program, x[copies], {name: rows[copies] for name, rows in model.items()})
        running.covariance = P[copies] if P is not None and P.any() else np.zeros((self.program.order,) * 2)
        for name in ("Ut", "D"):
            if f"delayed_{name}" in self.program:
                running.assign(f"delayed_{name}", running.member(name))
        follower = Follower(running, self.program.period, record.moving, record.origin)
        for samples, scored in record.blocks():
            yield follower.track(samples), scored

    def _at(self, matrix: Vectorised, values: Array, noisy: float) -> Array:
        return matrix(dict(zip(self.symbols, [*values.T, np.full(len(values), noisy)], strict=True)))


def filters_of(
    own: OwnFilter, written: Mapping[str, Array], fitted: Sequence[Parameter], even: bool, gated: bool = False
) -> Filters:
    """`written` has expressions for Q, R, input_noise, the estimate and the covariance, in the `fitted` parameters.

    `even` says that every step will be a whole sample.
    """
    design = own.design
    every = {parameter.symbol.name: parameter for parameter in (*design.plant.parameters.values(), *fitted)}
    plant = design.plant.changed(parameters=Parameters([*every.values(), Parameter(_NOISY, sp.S.One)]))
    free = [k for k, parameter in enumerate(fitted) if parameter.symbol.name not in plant.unknown_parameters]
    noises = {"Q": written["Q"] * _NOISY, "R": written["R"], "input_noise": written["input_noise"] * _NOISY}
    assumptions = replace(design.assumptions, written=noises)
    safeguards = replace(design.safeguards, adaptation=None, gate=design.safeguards.gate if gated else ())
    names = [*(fitted[k].symbol.name for k in free), _NOISY.name]
    with under("observer"):
        setup = set_up_filter(plant, assumptions, safeguards, own.period, free=names, measuring=False)
    equations, symbols = setup.evaluator.equations, [*(parameter.symbol for parameter in fitted), _NOISY]
    linear = _linear_model(equations, setup.model.assumptions) if even and not plant.delayed else None
    program = design.program_of(setup, "float64")
    values = {symbol: value for symbol, value in equations.values.items() if symbol not in symbols}
    values |= {symbol: value for symbol, value in plant.parameters.given.items() if symbol not in [*symbols, *values]}
    start = np.column_stack([written["estimate"], written["covariance"]])
    start = np.array(substituted(list(start.flat), values), object).reshape(start.shape)
    return Filters(
        program if plant.discrete else _with_steps(program, linear is not None),
        free,
        symbols,
        Vectorised(start, symbols),
        None if linear is None else Vectorised(linear, symbols),
        any(expression.has(Piecewise, sp.Abs) for expression in equations.model.expressions),
    )


@block
def _with_steps(program: Program, exact: bool) -> Program:
    """With the coefficients from which the prediction takes an exact step, or else the number of its substeps."""
    square = np.zeros((program.order,) * 2)
    matrices = [coefficient(name, square) for name in ("change", "Psi", "ramp", "noise")]
    return program.extended(*(matrices if exact else [coefficient("substeps", np.ones(1))]), integration=None)


def _linear_model(equations: Equations, assumptions: Assumptions) -> Array | None:
    """[A W], where the rates are continuous and linear, and the process noise does not follow the signals."""
    model = equations.model
    if model.discrete or model.time is not None or not replace(model, h=()).is_linear:
        return None
    try:
        rates = model.explicit().f
    except (DesignError, InputError):
        return None
    order = len(rates)
    unit = np.array(sp.eye(order), object)
    by_disturbance = jacobian(rates, model.disturbances)
    inlets = np.hstack([by_disturbance, unit[:, list(equations.wandering)], unit])
    Q = assumptions.written.get("Q", np.full(assumptions.Q.shape, sp.S.Zero, object))
    Q = np.array(substituted(list(Q.flat), equations.values), object).reshape(Q.shape)
    both = np.hstack([jacobian(rates, model.states), inlets @ Q @ inlets.T * int(assumptions.white)])
    return None if symbols_in(both.flat) & set(model.signals) else both
