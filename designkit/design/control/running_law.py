"""From a controller's design to the numbers and formulas with which it runs beside an observer."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy as sp

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.design.control.controller import Controller
from designkit.design.control.law import Law
from designkit.design.control.resting_start import resting_start
from designkit.design.observer_design import ObserverDesign
from designkit.math.arithmetic import balls, linear
from designkit.math.symbolic.expressions import substituted
from designkit.model.delays import in_samples
from designkit.model.offsets import offsets_of
from designkit.program.control import Control, Curvature, Tracked


@dataclass(frozen=True, eq=False)
class RunningLaw:
    """A schedule's law is linear, since the equations that it would add hold the nominal parameters."""

    observer: ObserverDesign
    controller: Controller
    is_scheduled: bool = False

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
            start=self._start,
            resting_outputs=self._floats(plant.zero_of(plant.outputs, "outputs")),
            symbols=(*self._symbols.values(), *self._references, *plant.model.inputs, plant.model.time or sp.Dummy()),
            angles=self._angles(),
            outputs=self._outputs() if goals.integrated and self.observer.follows_equations else (),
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
    def _on_signals(self) -> tuple[Array, Array, Array]:
        """In deviations, the estimate at rest from the outputs, from the inputs, and from the number 1."""
        start = balls.rounded(lambda: resting_start(self.controller.statics, self.estimates, self._point))
        on_y, on_u, constant = np.hsplit(start, [len(self.observer.plant.outputs), start.shape[1] - 1])
        return on_y, on_u, constant[:, 0]

    @property
    def _start(self) -> Array:
        plant = self.observer.plant
        on_y, on_u, constant = self._on_signals
        x0, u0, y0 = map(self._floats, (*self.origins[:2], plant.zero_of(plant.outputs, "outputs")))
        return np.column_stack([on_y, on_u, x0 + constant - on_y @ y0 - on_u @ u0])

    @cached_property
    def _symbols(self) -> dict[str, sp.Symbol]:
        return {name: sp.Dummy() for name in self.estimates}

    @cached_property
    def _references(self) -> list[sp.Symbol]:
        return [sp.Dummy() for _ in self.controller.goals.references]

    def _linear_rest(self, loads: Mapping[str, sp.Symbol]) -> Array:
        """The deviation of [x_s; u_s], in the references and the estimates of these loads."""
        statics = self.controller.statics
        origins = dict(zip(self.estimates, self._floats(self.origins[0]), strict=True))
        causes = [loads[name] - origins[name] if name in loads else 0 for name in statics.loads]
        causes += [*(self._references - self._floats(self.origins[2])), 1]
        return balls.rounded(lambda: statics.numbers_at(self._point)) @ np.array(causes, dtype=object)

    def _angles(self) -> dict[int, tuple[float, sp.Expr]]:
        controller = self.controller
        turns = {
            index: turn for index, turn in self.observer.safeguards.angles.items() if index < controller.statics.order
        }
        if not turns:
            return {}
        centres = self._floats(self.origins[0])[: controller.statics.order]
        if controller.goals.references:
            centres = centres + self._linear_rest({})[: len(centres)]
        return {index: (turn, sp.S(centres[index])) for index, turn in turns.items()}

    def _in_numbers(self, expressions: Sequence[sp.Expr], signals: Mapping[sp.Symbol, sp.Expr]) -> tuple[sp.Expr, ...]:
        """With these signals put in, and the values of all other parameters."""
        parameters = self.observer.plant.parameters
        expanded = substituted(expressions, parameters.definitions)
        return substituted(substituted(expanded, signals), parameters.given)

    def _outputs(self) -> tuple[sp.Expr, ...]:
        plant, model = self.observer.plant, self.observer.plant.model
        unknown = [plant.parameters[name].symbol for name in plant.unknown_parameters]
        signals = dict(zip([*model.states, *unknown], self._symbols.values(), strict=False))
        signals |= {load: plant.at_the_point([load.name])[0] for load in (*model.disturbances, *model.faults)}
        return self._in_numbers(replace(model, f=(), solves=model.solves_for(model.h)).explicit().h, signals)

    def _curvature(self) -> Curvature | None:
        controller, plant, statics = self.controller, self.observer.plant, self.controller.statics
        equations = controller.resting_equations
        if equations is None or not controller.goals.feeds_forward or self.is_scheduled:
            return None
        follows = self.observer.follows_equations
        loads = {name: self._symbols[name] for name in statics.loads if follows and name in self._symbols}
        signals = {symbol: plant.at_the_point([name])[0] for name, symbol in equations.unknown_signals.items()}
        signals |= {equations.loads[name]: symbol for name, symbol in loads.items()}
        physical = self._references + self._floats(statics.references_at_the_point() - self.origins[2])
        signals |= dict(zip(equations.references, physical, strict=True))
        at_the_point = self._floats(plant.at_the_point([*plant.states[: statics.order], *plant.inputs]))
        differences = np.array([*equations.states, *equations.inputs]) - at_the_point - self._linear_rest(loads)
        on_y, on_u, _ = self._on_signals
        inputs = np.eye(len(differences))[statics.order :]
        if not follows:
            return Curvature(self._in_numbers(differences, signals), inputs, -on_u @ inputs, is_hidden=True)
        C = self._floats(statics.state_columns[statics.order :])
        on_start = np.hstack([np.eye(len(on_y), statics.order) - on_y @ C, -on_u])
        on_rest = balls.rounded(lambda: controller.law(self.estimates).on_rest)
        return Curvature(self._in_numbers(differences, signals), on_rest, on_start, is_hidden=False)
