"""The whole program of a design as it ships."""

import numpy as np

from designkit.core.aliases import Precision
from designkit.design.control.compensator import Compensator
from designkit.design.observer_design import ObserverDesign
from designkit.model.offsets import offsets_of
from designkit.program.blocks.feedback import with_state_feedback
from designkit.program.graph.variables import coefficient
from designkit.program.number_format import stored
from designkit.program.program import Program, block
from designkit.verify.schedule import Schedule


def deployed_program(
    observer: ObserverDesign, loop: Compensator | None, schedule: Schedule | None, precision: Precision
) -> Program:
    """With the state feedback, and with room in the model for all that a schedule sets."""
    program = observer.program(precision)
    if schedule and "carry" in program:
        program = _with_rest_of_the_diagonal(program)
    if not loop:
        return program
    K, feedforward = loop.padded(loop.controller.gain_value), None
    if (offsets := offsets_of(loop.observer.model)) and loop.observer.plant.signals == "absolute":
        feedforward = offsets.input + K @ offsets.state
    return with_state_feedback(program, K, feedforward, bool(schedule and schedule.sets_feedback))


@block
def _with_rest_of_the_diagonal(program: Program) -> Program:
    A = program["A"].value
    assert A is not None
    rest = np.diag(A) - stored(np.diag(A), program.precision)
    return program.extended(coefficient("A_rest", rest, "the digits that A's diagonal has no room for; optional"))
