"""Whether a loop comes to rest at its references, under constant loads."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.findings import Check, needs_values
from designkit.core.formatting import text
from designkit.design.control.controller import TRACKS
from designkit.design.control.linear_loop import LinearLoop
from designkit.design.control.statics import Statics
from designkit.design.observer_design import ObserverDesign
from designkit.math.arithmetic import balls, linear
from designkit.model.descriptor import identity

_REMEDY = "Estimate it, as with `plant.input_bias`, or add `controller.integral_action`."


def while_sensors_are_read(observer: ObserverDesign) -> str:
    """A sentence to append, for a loop that can go blind by skipping readings; or nothing."""
    plant, gates = observer.plant, observer.safeguards.gate
    conditions = [f"`{name}` stays inside its `sensor_range`" for name, *_ in plant.sensor_range]
    if gated := [name for name, gate in zip(plant.outputs, gates, strict=False) if gate < np.inf]:
        conditions.append(f"the gate accepts {text.named(gated)}")
    if not conditions:
        return ""
    return f" This holds only while {text.listed(conditions)}: a loop that skips its readings may never recover."


@dataclass(frozen=True, eq=False)
class Offset:
    """Of a stable loop. Without `matrices`, as with two rates, only its structure is known."""

    loop: LinearLoop
    observer: ObserverDesign
    has_matrices: bool

    @property
    def _statics(self) -> Statics:
        return self.loop.controller.statics

    @cached_property
    def _constants(self) -> list[str]:
        """The loads that the observer estimates without error where they are constant."""
        model, order = self.loop.observer.structure.plant, self._statics.order
        moved = (model.system.A - identity(model.order) * int(model.discrete))[order:]
        still = [name for name, column in zip(model.states, moved.T, strict=True) if not np.any(column != 0)]
        still += self._statics.plant.faults  # which need no model
        return [name for name in self._statics.loads if name in model.states and name in still]

    @property
    def _by_integrators(self) -> bool:
        """With two rates an integrator takes the estimate between readings, which a wrong model biases."""
        goals, outputs = self._statics.goals, self._statics.plant.outputs
        are_read = all(name in goals.integrated and name in outputs for name in goals.references)
        return are_read and self.observer.measure_every == 1

    @property
    def _doubt_on_a_wrong_model(self) -> str:
        """At rest, as many estimated constants as outputs leave no innovation, whatever the plant is.

        The estimate then rests where the model does, and agrees with the readings (Pannocchia and Rawlings, 2003).
        """
        plant, goals, observer = self._statics.plant, self._statics.goals, self.observer
        if unmeasured := [name for name in goals.references if name not in plant.outputs]:
            return f"no sensor reads {text.named(unmeasured)}"
        if len(self._constants) != len(plant.outputs):
            if goals.integrated and observer.measure_every > 1:
                return "between readings the integrators take the estimate, which a load biases"
            constants, outputs = text.count(len(self._constants), "constant"), text.count(len(plant.outputs), "output")
            return f"the observer estimates {constants} for {outputs}"
        if observer.follows_equations and not plant.model.is_linear and not self.loop.controller.resting_equations:
            return "the observer follows the equations, while the resting point is that of their linearisation"
        if not observer.follows_equations and self.loop.observer.nonlinear_part:
            return f"the proof of that does not cover {self.loop.observer.nonlinear_part}"
        return "the proof of that does not cover two rates" if observer.measure_every > 1 else ""

    def _errors(self, loads: Array) -> Array:
        """How far each tracked signal rests from its reference, for a unit of each load and then of each reference."""
        statics = self._statics
        plant, names = statics.plant, statics.goals.references
        rest = self.loop.at_rest(balls.evaluate_array(loads, self.loop.timing.model.point))
        rows = [statics.order + plant.outputs.index(n) if n in plant.outputs else plant.states.index(n) for n in names]
        return rest[rows] - np.hstack([linear.zeros(len(rows), loads.shape[1]), linear.identity(len(rows))])

    def _witness(self, loads: Array, causes: list[str]) -> Check | None:
        """A refutation, where some error is certainly not zero."""
        names = self._statics.goals.references
        causes = [*causes, *(f"reference of `{name}`" for name in names)]
        with ctx.workprec(balls.PRECISIONS[1]):
            errors = balls.to_floats(self._errors(loads))
        if not np.any(errors):
            return None
        row, column = np.unravel_index(np.argmax(np.abs(errors)), errors.shape)
        statement = (
            f"A constant {causes[column]} of 1 leaves `{names[row]}` {abs(errors[row, column]):.4g} away from its "
            "reference."
        )
        evidence = {"signal": names[row], "steady_error": float(errors[row, column]), "holds_on_a_wrong_model": False}
        return Check(TRACKS, "refuted", True, statement, evidence)

    def _beyond_a_sensor(self) -> Check | None:
        """A refutation, where a reference's range holds a value that its sensor cannot read."""
        plant, ranges = self.observer.plant, self._statics.goals.ranges
        for name, *ends in plant.sensor_range:
            low, high = (float(plant.parameters.substitute(end)) for end in ends)
            for end in map(float, ranges.get(name, ())):
                if not low < end < high:
                    statement = (
                        f"A reference of {end:g} for `{name}` is not inside its `sensor_range` of {low:g} to {high:g}. "
                        "Readings are skipped there, so a load goes unseen. Narrow the reference's range."
                    )
                    evidence = {"signal": name, "reference": end, "holds_on_a_wrong_model": False}
                    return Check(TRACKS, "refuted", True, statement, evidence)
        return None

    @cached_property
    def check(self) -> Check:
        check = self._beyond_a_sensor() or self._with_every_reading()
        if check.status != "proved":
            return check
        return replace(check, statement=check.statement + while_sensors_are_read(self.observer))

    def _with_every_reading(self) -> Check:
        statics = self._statics
        plant, loads = statics.plant, statics.declared_loads
        promise = statics.goals.promise
        doubt = "" if self._by_integrators else self._doubt_on_a_wrong_model
        if not doubt:
            statement = (
                f"Under any constant loads, {promise}. That holds on a wrong model "
                "too, wherever the loop comes to rest within its limits."
            )
            return Check(TRACKS, "proved", True, statement, {"holds_on_a_wrong_model": True})
        if loads and set(loads) <= set(self._constants):
            statement = (
                f"Under constant {text.named(loads)}, {promise}, within the limits and "
                f"on the linear model. On a wrong model it may not: {doubt}."
            )
            return Check(TRACKS, "proved", True, statement, {"holds_on_a_wrong_model": False})
        columns = statics.load_columns(loads) if loads else statics.input_columns
        if missing := plant.parameters.missing(columns.flat):
            return needs_values(TRACKS, missing)
        causes = [f"`{name}`" for name in loads] or [f"load at `{name}`" for name in plant.inputs]
        if self.has_matrices and (refuted := self._witness(columns, causes)):
            return replace(refuted, required=bool(loads), statement=f"{refuted.statement} {_REMEDY}")
        statement = f"No steady error was found, but none is ruled out under constant loads: {doubt}."
        return Check(TRACKS, "undecided", False, statement, {"holds_on_a_wrong_model": False})

    def warnings(self) -> list[str]:
        if not self._statics.goals.references:
            return self._uncancelled()
        check = self.check
        if check.required or "missing" in check.evidence:
            return []
        return [f"The loop may miss its references under a load, or on a wrong model. {check.statement}"]

    def _uncancelled(self) -> list[str]:
        """Without references, K acts on the states alone, and cancels only an input's bias."""
        statics, observer = self._statics, self.loop.observer
        plant = statics.plant
        names = [name for name in (*plant.disturbances, *plant.unknown_parameters) if name in observer.estimates]
        if not names:
            return []
        effect = ""
        if self.has_matrices:
            with ctx.workprec(balls.PRECISIONS[1]):
                loads = balls.evaluate_array(statics.load_columns(names), self.loop.timing.model.point)
                moved = balls.to_floats(self.loop.at_rest(loads))[: statics.order + len(plant.outputs)]
            if not np.any(moved):
                return []
            readings = moved[statics.order :]
            signals, moved = (plant.outputs, readings) if np.any(readings) else (plant.states, moved[: statics.order])
            names = [name for name, column in zip(names, moved.T, strict=True) if np.any(column)]
            first = moved[:, np.any(moved, axis=0)][:, 0]
            row = int(np.argmax(np.abs(first)))
            effect = f": a constant `{names[0]}` of 1 moves `{signals[row]}` by {first[row]:.4g} for good"
        return [
            f"The observer estimates {text.named(names)}, but the controller does not cancel that{effect}. Name the "
            "signals to hold in `controller.track`."
        ]
