"""A loop within its limits, as the linear systems that the proofs and the margins are about."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.design.control.controller import Controller
from designkit.design.control.law import Law
from designkit.design.control.loop_algebra import closed_loop, loop_matrix, under_law, with_memory
from designkit.design.control.timing import Timing
from designkit.design.observer import Observer
from designkit.math.arithmetic import balls, linear
from designkit.math.numeric.frequency import Realization
from designkit.model.delays import delay_line
from designkit.model.linear_system import LinearSystem

Realize = Callable[[LinearSystem], Realization]
"""An observer's gains around a model, as a system from [u; y] to the estimate."""

LoopMatrix = Callable[[LinearSystem, balls.Point], Array]
"""The matrix of a loop around the true plant that has this system at this point."""

_MOST_REMEMBERED = 400  # inputs, each of which is a state of the loop


def too_deep(remembered: int) -> str:
    """Why a loop that remembers so many inputs is not analysed, or nothing."""
    if remembered <= _MOST_REMEMBERED:
        return ""
    return f"The loop remembers {remembered} inputs, and at most {_MOST_REMEMBERED} are analysed. Sample more slowly."


@dataclass(frozen=True, eq=False)
class LinearLoop:
    """Its matrices are rationals or balls at the working precision, and its signals are deviations."""

    observer: Observer
    controller: Controller
    timing: Timing

    @cached_property
    def simultaneous(self) -> "LinearLoop":
        """The loop of the textbooks, in which an undelayed input shows in the readings of its own sample."""
        return replace(self, timing=replace(self.timing, simultaneous=True))

    def law(self) -> Law:
        return self.controller.law(self.observer.estimates, self.timing)

    @cached_property
    def early(self) -> Array | None:
        """As floats, the part of the observer's B that the older input takes, where one changes within a sample."""
        return delay_line(self.observer.model).early if self.observer.plant.delayed else None

    def compensator(self, depth: int | None = None) -> Realization:
        """The designed observer and law, from [past; y; r; a] to [u; estimate]. See `under_law`."""
        observer = self.observer
        realize = partial(observer.structure.realize, gain=observer.verification.gain())
        early = None if self.early is None else balls.from_floats(self.early)
        return self.joined(realize, observer.model.numbers(), self.law(), early, depth)

    def joined(
        self, realize: Realize, model: LinearSystem, law: Law, early: Array | None = None, depth: int | None = None
    ) -> Realization:
        """The same for any coefficients, such as the stored or the scheduled ones."""
        depth = self.timing.depth if depth is None else depth
        if obstacle := too_deep(depth * self.timing.inputs):
            raise DesignError(obstacle)
        observer = realize(self.timing.as_observed(model, early, depth))
        return under_law(observer, law, len(model.C), self.timing.model.discrete)

    def around(self, compensator: Realization) -> LoopMatrix:
        """The loop of this compensator with any true plant, which remembers the inputs for both."""
        plant, inputs = self.controller.plant, self.timing.inputs
        depth = (compensator.B.shape[1] - len(plant.outputs) - len(self.controller.goals.references)) // inputs - 1
        return lambda system, point: loop_matrix(self.timing.true_plant(system, point, depth), compensator)

    def plant(self) -> LinearSystem:
        """The nominal plant, from u to [past; y]."""
        model = self.timing.model
        return self.timing.true_plant(model.numbers(), model.point, self.timing.depth)

    def plant_in_floats(self) -> Realization:
        """The nominal plant, from u to y."""
        model, remembered = self.timing.model, self.timing.remembered
        A, B, C, D, _ = balls.rounded_each(self.plant) if remembered else self.timing.true_plant(model.floats, {}, 0)
        return Realization(A, B, C[remembered:], D[remembered:])

    def negative_feedback(self) -> Realization:
        """The compensator from y to -u, as the textbooks have it."""
        A, B, C, D = self.simultaneous.from_readings()
        outputs = len(self.observer.plant.outputs)
        return Realization(A, B[:, :outputs], -C, -D[:, :outputs])

    def from_readings(self) -> Realization:
        """The compensator with its own memory, from [y; r] to u."""
        inputs = self.timing.inputs
        A, B, C, D = with_memory(self.compensator(), inputs, self.timing.depth)
        return Realization(A, B[:, :-inputs], C[:inputs], D[:inputs, :-inputs])

    def closed(self) -> Realization:
        """From the references, or without any from a signal added to u, to [y; u; estimate]."""
        A, B, C, D = closed_loop(self.plant(), self.compensator())
        driving = slice(len(self.controller.goals.references) or None)
        shown = slice(self.timing.remembered, None)
        return Realization(A, B[:, driving], C[shown], D[shown, driving])

    def on_the_error(self) -> tuple[Array, Array]:
        """The matrix of the state feedback's own loop, and how an error in the estimate drives that."""
        feedback, law, outputs = self.controller.state_feedback(), self.law(), len(self.observer.plant.outputs)
        pushed = linear.multiply(feedback.B, law.on_estimate)
        integrated = law.errors[:, outputs : outputs + pushed.shape[1]]
        pushed[len(pushed) - len(integrated) :] -= linear.scaled(integrated, *law.step)
        return feedback.closed, pushed

    def at_rest(self, loads: Array) -> Array:
        """Where the loop comes to rest, as [x; y; u].

        `loads` tells how some constants move the plant's rates and its outputs. The result has a column for each of
        them, and then one for each reference.
        """
        statics, model, inputs = self.controller.statics, self.timing.model, self.timing.inputs
        on_state, on_input = (balls.evaluate_array(M, model.point) for M in statics.columns)
        A, B, C, D = self.compensator()
        order, outputs = statics.order, len(statics.plant.outputs)
        sizes = [order, outputs, inputs, len(A), loads.shape[1], len(statics.goals.references)]
        x, y, u, q, load, r = np.split(linear.identity(sum(sizes)), np.cumsum(sizes)[:-1])
        given = np.vstack([*[u] * self.timing.depth, y, r, 0 * u])
        moved = linear.multiply(np.hstack([on_state, on_input, loads]), np.vstack([x, u, load]))
        own = linear.multiply(np.block([[A, B], [C[:inputs], D[:inputs]]]), np.vstack([q, given]))
        equations = np.vstack([moved - np.vstack([0 * x, y]), own - np.vstack([q * int(model.discrete), u])])
        unknown, known = np.hsplit(equations, [len(equations)])
        return linear.solve(unknown, -known)[: order + outputs + inputs]
