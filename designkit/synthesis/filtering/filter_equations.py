"""From a plant's equations and a filter's assumptions to the model that it predicts with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import DesignError, InputError
from designkit.core.formatting import text
from designkit.core.piecewise import Angle, Sign
from designkit.math.arithmetic import balls, linear
from designkit.math.numeric.vectorised import Vectorised
from designkit.model.linearisation import jacobian
from designkit.model.nonlinear.model import substituted
from designkit.model.plant import Plant
from designkit.model.sampling import hold, integrated_noise
from designkit.program.filter_assumptions import Assumptions
from designkit.program.safeguards import Safeguards
from designkit.synthesis.filtering.filter_model import FilterModel, Transition


@dataclass(frozen=True, eq=False)
class FilterEquations:
    """The plant's f and h, in which each unknown parameter is one more state. The others are still symbols."""

    plant: Plant

    @cached_property
    def states(self) -> tuple[sp.Symbol, ...]:
        plant = self.plant
        return *plant.dynamics.states, *(plant.parameters[name].symbol for name in plant.unknown_parameters)

    @property
    def signals(self) -> tuple[sp.Symbol, ...]:
        return *self.states, *self.plant.dynamics.inputs

    @cached_property
    def f(self) -> list[sp.Expr]:
        constants = [each if self.plant.discrete else sp.S.Zero for each in self.states[self.plant.order :]]
        return [*self._expanded(self.plant.dynamics.f), *constants]

    @cached_property
    def h(self) -> list[sp.Expr]:
        return self._expanded(self.plant.dynamics.h)

    def _expanded(self, expressions: Sequence[sp.Expr]) -> list[sp.Expr]:
        """A parameter that is defined from an unknown one must follow its estimate."""
        definitions = self.plant.parameters.definitions
        moving = {name: each for name, each in definitions.items() if each.has(*self.states)}
        return list(substituted(expressions, moving))

    @cached_property
    def inlets(self) -> Array:
        """G: how the disturbances move each state, and then the noise by which each bias wanders."""
        G = slopes(self.f, self.plant.dynamics.disturbances)
        return np.hstack([G, np.array(sp.eye(len(G)))[:, list(self.plant.wandering_biases)]])

    @cached_property
    def _resting(self) -> dict[sp.Symbol, sp.Expr]:
        unknown = (*self.plant.dynamics.disturbances, *self.plant.dynamics.faults)
        return {each: self.plant.parameters.substitute(self.plant.at_the_point([each.name])[0]) for each in unknown}

    @cached_property
    def missing(self) -> list[str]:
        """The parameters that need a value, and have none."""
        needed = [*self.f, *self.h, *self._resting.values(), *self.plant.at_the_point(self.plant.inputs)]
        return [name for name in self.plant.parameters.missing(needed) if name not in self.plant.unknown_parameters]

    def in_numbers(self, expressions: Array | Sequence[sp.Expr]) -> Array:
        """With the parameters' values, and the disturbances and faults at rest. Raises DesignError for a lack."""
        if self.missing:
            raise DesignError(f"The filter's equations need values for {text.named(self.missing)}.")
        array = np.array(expressions, dtype=object)
        values = {symbol: value for symbol, value in self.plant.parameters.given.items() if symbol not in self.states}
        return np.array(substituted(array.flat, values | self._resting), dtype=object).reshape(array.shape)

    def with_geometry(self, safeguards: Safeguards, near: Array) -> Safeguards:
        """With the plant's angles and its states of unit length."""
        plant = self.plant
        angles = tuple(i for i, name in enumerate(plant.states) if name in plant.angles)
        sphere = tuple(map(plant.states.index, plant.unit_length))
        return replace(safeguards, angles=angles, output_angles=self._output_angles(near), unit_length=sphere)

    def _output_angles(self, near: Array) -> tuple[int, ...]:
        """Those that are declared, and those that go round with a state that is. Tested at points `near` the start.

        Raises InputError where a turn of such a state changes anything else, since it could then not be wrapped.
        """
        plant, count = self.plant, len(self.f)
        found = {j for j, name in enumerate(plant.outputs) if name in plant.angles}
        turning = [i for i, name in enumerate(plant.states) if name in plant.angles]
        function = Vectorised(self.in_numbers([*self.f, *self.h]), self.signals) if turning else None
        for i in turning:
            assert function is not None
            before, after = function.of_rows(near), function.of_rows(near + 2 * np.pi * np.eye(near.shape[1])[i])
            turns, slack = (after - before) / (2 * np.pi), 1e-9 * (1 + np.abs(before))
            changed = (np.abs(turns) > slack).any(axis=0)
            whole = ~(np.abs(turns - np.round(turns[0])) > slack).any(axis=0)
            whole[:count] &= plant.discrete & np.isin(range(count), turning)
            if wrong := np.flatnonzero(changed & ~whole).tolist():
                names = [f"the equation of `{each.name}`" for each in self.states] + [f"`{y}`" for y in plant.outputs]
                cause = f"a full turn of `{plant.states[i]}` changes {names[wrong[0]]}, so it cannot be wrapped."
                raise InputError(cause, "plant.angles")
            found |= set(np.flatnonzero(changed[count:]).tolist())
        return tuple(sorted(found))

    def unwrapped_bearings(self, angles: Sequence[int]) -> list[str]:
        """The outputs that come from `atan2`, and are not among these angles."""
        bearings = [any(isinstance(s * t, Angle) for t in sp.Add.make_args(h) for s in (1, -1)) for h in self.h]
        return [name for j, name in enumerate(self.plant.outputs) if bearings[j] and j not in angles]

    def model(self, assumptions: Assumptions, period: float) -> FilterModel:
        """For a continuous plant, `uneven` takes one step of the integrator."""
        plant, inputs = self.plant, self.plant.dynamics.inputs
        f, h, G = self.in_numbers(self.f), self.in_numbers(self.h), self.in_numbers(self.inlets)
        on_inputs, process = root(assumptions.input_noise), root(assumptions.Q)
        through_G, direct = _times(G, process[: G.shape[1]]), process[G.shape[1] :]
        held, added = _times(slopes(f, inputs), on_inputs), np.zeros((len(f), on_inputs.shape[1]))
        white = through_G + _exact(direct) if assumptions.white else through_G[:, :0]
        if not assumptions.white:
            held, added = np.hstack([held, through_G]), np.hstack([added, direct])
        rate = f - np.array(self.states) if plant.discrete else f
        transition = Transition(
            self.signals,
            rate,
            slopes(rate, self.states),
            held,
            white,
            added,
            int(not plant.discrete),
            on_inputs.shape[1],
        )
        passed = sp.Matrix(_times(slopes(h, inputs), on_inputs)) if on_inputs.size else sp.zeros(len(h), 0)
        R = _exact(assumptions.R) + np.array(passed @ passed.T)
        resting = balls.floats_at(plant.at_the_point(plant.inputs), plant.parameters.stand_ins())
        sampled, uneven = (
            (transition, None) if plant.discrete else (_solved(transition, period) or transition, transition)
        )
        return FilterModel(
            self.states, inputs, plant.outputs, period, sampled, uneven, h, slopes(h, self.states), R, resting
        )


def slopes(expressions: Array | Sequence[sp.Expr], symbols: Sequence[sp.Symbol]) -> Array:
    """At its corner |x| has the slope 0 here, so that a drag of v |v| does not stop a filter at rest."""
    smooth = [each.replace(sp.Abs, lambda inner: inner * Sign(inner)) for each in expressions]
    return jacobian(smooth, symbols)


def factors(covariance: Array) -> tuple[Array, Array]:
    """U, unit upper triangular, and the diagonal D with covariance = U D Uᵀ. It may be singular."""
    rest, U, D = covariance.copy(), np.eye(len(covariance)), np.zeros(len(covariance))
    for j in reversed(range(len(rest))):
        if rest[j, j] > 1e-14 * covariance[j, j]:
            D[j], U[:j, j] = rest[j, j], rest[:j, j] / rest[j, j]
            rest[:j, :j] -= D[j] * np.outer(U[:j, j], U[:j, j])
    return U, D


def root(covariance: Array) -> Array:
    """As few columns M as give covariance = M Mᵀ."""
    U, D = factors(covariance)
    return (U * np.sqrt(D))[:, D > 0]


def _exact(floats: Array) -> Array:
    return np.array([sp.Rational(each) for each in floats.flat], dtype=object).reshape(floats.shape)


def _times(left: Array, right: Array) -> Array:
    left, right = (_exact(each) if each.dtype == float else each for each in (left, right))
    rows = [
        [sp.Add(*(a * b for a, b in zip(row, column, strict=True) if a and b)) for column in right.T] for row in left
    ]
    return np.array(rows, dtype=object).reshape(len(left), right.shape[1])


def _solved(transition: Transition, period: float) -> Transition | None:
    """Where f = A x + g(u), a sample changes the state by exactly (Φ - I) x + Ψ g(u), with Ψ = ∫ exp(At) dt."""
    order, A = len(transition.f), transition.A
    states = transition.signals[:order]
    if any(each.free_symbols for each in (*A.flat, *transition.white.flat)):
        return None
    x = np.array(states, dtype=object)[:, np.newaxis]
    g = np.array([sp.expand(each) for each in transition.f - _times(A, x)[:, 0]], dtype=object)[:, np.newaxis]
    if any(each.has(*states) for each in (*g.flat, *transition.held.flat)):
        return None
    T, unit = balls.evaluate(sp.Rational(repr(period)), {}), linear.identity(order)
    change, Psi = np.hsplit(
        balls.rounded(lambda: hold(np.hstack([balls.evaluate_array(A, {}), unit]), T) - np.hstack([unit, 0 * unit])), 2
    )
    added = transition.added
    if transition.white.size:
        white = transition.white.astype(float)
        density = balls.from_floats(white @ white.T)
        added = np.hstack(
            [added, root(balls.rounded(lambda: integrated_noise(balls.evaluate_array(A, {}), density, T)))]
        )
    held = _times(Psi, transition.held)
    return replace(
        transition,
        f=(_times(change, x) + _times(Psi, g))[:, 0],
        A=_exact(change),
        held=np.hstack([held, _exact(np.zeros((order, added.shape[1] - held.shape[1])))]),
        white=transition.white[:, :0],
        added=added,
        steps=0,
    )
