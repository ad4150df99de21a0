"""From a controller's design to the numbers and formulas with which it runs beside an observer."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp
from flint import fmpq

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.design.control.controller import Controller
from designkit.design.control.law import Law
from designkit.design.control.resting_start import resting_start, settled_start
from designkit.design.observer import Observer
from designkit.design.observer_design import ObserverDesign
from designkit.math.arithmetic import balls, linear
from designkit.math.symbolic.expressions import substituted
from designkit.model.delays import in_samples
from designkit.model.offsets import offsets_of
from designkit.program.control import Control, Curvature, Tracked


@dataclass(frozen=True, eq=False)
class RunningLaw:
    """With a schedule, `scheduled` names the parameters that an observer's equations take from its model."""

    observer: ObserverDesign
    controller: Controller
    is_scheduled: bool = False
    scheduled: Sequence[str] = ()

    @property
    def estimates(self) -> tuple[str, ...]:
        return self.observer.estimates

    @cached_property
    def origins(self) -> tuple[Array, Array, Array]:
        """What the estimates, the inputs and the references read at the operating point, as expressions."""
        plant = self.observer.plant
        unknown = {name: plant.parameters[name].value for name in plant.unknown_parameters}
        estimates = [
            unknown.get(name, zero) for name, zero in zip(self.estimates, plant.zero_of(self.estimates), strict=True)
        ]
        references = self.controller.statics.references_at_the_point() * int(plant.signals == "absolute")
        return np.array(estimates, dtype=object), plant.zero_of(plant.inputs), references

    @property
    def _rests_by_equations(self) -> bool:
        """An observer on the equations has estimates that fit them, so their resting point replaces the linear one."""
        controller = self.controller
        return self.observer.follows_equations and controller.goals.feeds_forward and bool(controller.resting_equations)

    def gains(self, law: Law, point: balls.Point) -> dict[str, Array]:
        """By their names in the program, in the arithmetic of the law and the point."""
        goals = self.controller.goals
        x0, u0, r0 = (balls.evaluate_array(origin, point)[:, np.newaxis] for origin in self.origins)
        sent = np.tile(u0, (self.controller.timing.depth, 1))
        on_origins = np.hstack([law.on_estimate, law.on_past, -law.on_reference])
        constant = u0 + law.constant + linear.multiply(on_origins, np.vstack([x0, sent, r0]))
        is_offset = any(np.any(origin != 0) for origin in self.origins) or self._has_offsets
        gains = {
            "K": law.on_estimate,
            "feedforward": constant[:, 0] if is_offset or goals.feeds_forward else None,
            "N": law.on_reference if goals.feeds_forward else None,
            "K_sent": law.on_past if self.controller.timing.is_delayed else None,
            "K_integral": law.on_integrals if goals.integrated else None,
            "integration_step": law.step if goals.integrated else None,
            "unwinding": law.unwinding if goals.integrated and goals.limits else None,
            "feedthrough": law.errors[:, -len(u0) - len(sent) :] if self._integrates_feedthrough else None,
        }
        if self._rests_by_equations:
            on_states = law.on_estimate.copy()
            on_states[:, self.controller.statics.order :] = fmpq(0)
            gains |= {"K": on_states, "K_rest": law.on_rest, "feedforward": None, "N": None}
        return {name: gain for name, gain in gains.items() if gain is not None}

    @property
    def _has_offsets(self) -> bool:
        observer = self.observer
        return observer.plant.signals == "absolute" and observer.model.discrete and bool(offsets_of(observer.model))

    @property
    def _integrates_feedthrough(self) -> bool:
        controller = self.controller
        return bool(controller.goals.integrated and np.any(controller.plant.system.D != 0))

    def control(self, time_step: float | None = None) -> Control:
        """A continuous law needs the `time_step`. Raises DesignError where it has no numbers."""
        controller, plant, goals = self.controller, self.observer.plant, self.controller.goals
        controller.require_law()
        names = list(self.gains(controller.law(self.estimates), self._point))
        numbers = balls.rounded_each(lambda: list(self.gains(controller.law(self.estimates), self._point).values()))
        gains = dict(zip(names, numbers, strict=True))
        if time_step is not None:
            if "feedthrough" in gains:
                raise DesignError("Integral action on a plant with feedthrough needs a `sample_time` to run.")
            gains |= {name: gains[name] * time_step for name in ("integration_step", "unwinding") if name in gains}
        to_physical = self._floats(plant.at_the_point(plant.inputs) - self.origins[1])
        delays = in_samples(controller.timing.model)[1] if plant.delayed else []
        return Control(
            gains=gains,
            limits=goals.limit_table(plant.inputs) - to_physical[:, np.newaxis],
            computing_delay=goals.computing_delay,
            tracked=tuple(map(self._tracked, goals.references)),
            resting_references=self._floats(self.origins[2]),
            integrated=tuple(map(goals.references.index, goals.integrated)),
            waits=tuple(int(max(delays) - delay) for delay in delays),
            start=self._in_signals(self._starts[0], self._floats(self.origins[0])),
            first_correction=self._in_signals(self._starts[1], 0.0),
            resting_outputs=self._floats(plant.zero_of(plant.outputs, "outputs")),
            symbols=(*self._symbols.values(), *self._references, *plant.model.inputs, plant.model.time or sp.Dummy()),
            angles=self._angles(),
            outputs=self._outputs() if goals.integrated and self.observer.follows_equations else (),
            parameters=tuple(plant.parameters[name].symbol for name in self.scheduled),
            resting=self._resting_under_loads() if self._rests_by_equations else (),
            curvature=self._curvature(),
        )

    @cached_property
    def _point(self) -> balls.Point:
        return {**self.observer.model.point, **self.controller.timing.model.point}

    def _floats(self, expressions: Array) -> Array:
        return balls.floats_at(expressions, self._point)

    def _tracked(self, name: str) -> Tracked:
        plant, geometry = self.observer.plant, self.observer.safeguards
        if name in plant.outputs:
            return Tracked(name, True, plant.outputs.index(name), geometry.output_angles.get(plant.outputs.index(name)))
        return Tracked(name, False, plant.states.index(name), geometry.angles.get(plant.states.index(name)))

    @cached_property
    def _starts(self) -> list[Array]:
        """In deviations, the estimate at rest and what the first reading adds to it, as matrices on [y; u; 1].

        Integrators can hold an input that the model does not explain. The observer must then start where that input
        has led it, or its settling is a bump.
        """
        observer, statics = self.observer, self.controller.statics
        if isinstance(observer, Observer) and not observer.nonlinear_part and self._integrators_hold_the_load:
            with contextlib.suppress(ZeroDivisionError):
                return np.vsplit(balls.rounded(lambda: settled_start(statics, observer, self._point)), 2)
        start = balls.rounded(lambda: resting_start(statics, self.estimates, self._point))
        return [start, np.zeros_like(start)]

    @property
    def _integrators_hold_the_load(self) -> bool:
        observer, controller = self.observer, self.controller
        loads = [name for name in controller.statics.declared_loads if name in self.estimates]
        explains = observer.follows_equations or len(loads) >= len(observer.plant.outputs)
        return bool(controller.goals.integrated) and observer.measure_every == 1 and not explains

    def _on_signals(self, matrix: Array) -> list[Array]:
        """Its columns for the outputs, for the inputs, and for the number 1."""
        return np.hsplit(matrix, [len(self.observer.plant.outputs), matrix.shape[1] - 1])

    def _in_signals(self, matrix: Array, origin: Array | float) -> Array:
        """A matrix on deviations as one on the program's own signals."""
        plant = self.observer.plant
        on_y, on_u, constant = self._on_signals(matrix)
        u0, y0 = map(self._floats, (self.origins[1], plant.zero_of(plant.outputs, "outputs")))
        return np.column_stack([on_y, on_u, origin + constant[:, 0] - on_y @ y0 - on_u @ u0])

    @cached_property
    def _symbols(self) -> dict[str, sp.Symbol]:
        return {name: sp.Dummy() for name in self.estimates}

    @cached_property
    def _references(self) -> list[sp.Symbol]:
        return [sp.Dummy() for _ in self.controller.goals.references]

    @cached_property
    def _linear_rest(self) -> Array:
        """The deviation of [x_s; u_s] without loads, in the references."""
        statics = self.controller.statics
        causes = np.array([*(self._references - self._floats(self.origins[2])), 1], dtype=object)
        return balls.rounded(lambda: statics.numbers_at(self._point))[:, len(statics.loads) :] @ causes

    def _angles(self) -> dict[int, tuple[float, sp.Expr]]:
        controller = self.controller
        turns = {
            index: turn for index, turn in self.observer.safeguards.angles.items() if index < controller.statics.order
        }
        if not turns:
            return {}
        centres = self._floats(self.origins[0])[: controller.statics.order]
        if controller.goals.references:
            centres = centres + self._linear_rest[: len(centres)]
        return {index: (turn, sp.S(centres[index])) for index, turn in turns.items()}

    def _in_numbers(self, expressions: Sequence[sp.Expr], signals: Mapping[sp.Symbol, sp.Expr]) -> tuple[sp.Expr, ...]:
        """With these signals put in, and the values of all other parameters that no schedule sets."""
        parameters = self.observer.plant.parameters
        fixed = {symbol: value for symbol, value in parameters.given.items() if symbol.name not in self.scheduled}
        for replacements in (parameters.definitions, signals, parameters.definitions, fixed):
            expressions = substituted(expressions, replacements)
        return tuple(expressions)

    def _outputs(self) -> tuple[sp.Expr, ...]:
        plant, model = self.observer.plant, self.observer.plant.model
        unknown = [plant.parameters[name].symbol for name in plant.unknown_parameters]
        signals = dict(zip([*model.states, *unknown], self._symbols.values(), strict=False))
        signals |= {load: plant.at_the_point([load.name])[0] for load in (*model.disturbances, *model.faults)}
        return self._in_numbers(replace(model, f=(), solves=model.solves_for(model.h)).explicit().h, signals)

    @property
    def _estimated_loads(self) -> dict[str, sp.Symbol]:
        return {name: self._symbols[name] for name in self.controller.statics.loads if name in self._symbols}

    def _resting(self, loads: Mapping[str, sp.Symbol]) -> tuple[list[sp.Expr], dict[sp.Symbol, sp.Expr]]:
        """The equations' physical [x_s; u_s], and what stands for their signals. Other loads are at the point."""
        plant, equations = self.observer.plant, self.controller.resting_equations
        assert equations is not None
        signals = {symbol: plant.at_the_point([name])[0] for name, symbol in equations.unknown_signals.items()}
        signals |= {equations.loads[name]: symbol for name, symbol in loads.items()}
        physical = self._references + self._floats(self.controller.statics.references_at_the_point() - self.origins[2])
        return [*equations.states, *equations.inputs], signals | dict(zip(equations.references, physical, strict=True))

    def _resting_under_loads(self) -> tuple[sp.Expr, ...]:
        """An estimate may pass through loads that nothing holds. A root is then zero, so that the feedback goes on."""
        loads = self._estimated_loads
        formulas = self._in_numbers(*self._resting(loads))
        roots = [power for formula in formulas for power in formula.atoms(sp.Pow) if power.exp == sp.S.Half]
        of_loads = [root for root in roots if root.free_symbols & set(loads.values())]
        return tuple(substituted(formulas, {root: sp.sqrt((root.base + abs(root.base)) / 2) for root in of_loads}))

    def _curvature(self) -> Curvature | None:
        """At the given values. So a linear observer with a schedule has none, and its bias takes that up."""
        controller, plant, statics = self.controller, self.observer.plant, self.controller.statics
        is_hidden = not self.observer.follows_equations
        if not (controller.resting_equations and controller.goals.feeds_forward) or (is_hidden and self.is_scheduled):
            return None
        resting = substituted(self._in_numbers(*self._resting({})), plant.parameters.given)
        at_the_point = self._floats(plant.at_the_point([*plant.states[: statics.order], *plant.inputs]))
        on_y, on_u, _ = self._on_signals(self._starts[0])
        on_states = np.eye(len(on_y), statics.order) - on_y @ self._floats(statics.state_columns[statics.order :])
        on_start = np.hstack([on_states * (not is_hidden), -on_u])
        return Curvature(tuple(np.array(resting) - at_the_point - self._linear_rest), on_start, is_hidden)
