"""The whole program of a design as it ships."""

import numpy as np

from designkit.core.aliases import Precision
from designkit.design.control.compensator import Compensator
from designkit.design.observer_design import ObserverDesign
from designkit.program.blocks.feedback import with_controller
from designkit.program.graph.variables import coefficient
from designkit.program.number_format import stored
from designkit.program.program import Program, block
from designkit.verify.schedule import Schedule


def deployed_program(
    observer: ObserverDesign, loop: Compensator | None, schedule: Schedule | None, precision: Precision
) -> Program:
    """With any controller, and with room in the model for all that a schedule sets."""
    if schedule is None:
        return (loop or observer).program(precision)
    program = observer.program(precision)
    program = _with_rest_of_the_diagonal(program) if "carry" in program else program
    if loop is None:
        return program
    return with_controller(program, loop.running_law(is_scheduled=True).control(), schedule.sets_feedback)


@block
def _with_rest_of_the_diagonal(program: Program) -> Program:
    A = program["A"].value
    assert A is not None
    rest = np.diag(A) - stored(np.diag(A), program.precision)
    return program.extended(coefficient("A_rest", rest, "the digits that A's diagonal has no room for; optional"))
