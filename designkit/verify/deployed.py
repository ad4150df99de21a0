"""The whole program of a design as it ships."""

from designkit.core.aliases import Precision
from designkit.design.control.compensator import Compensator
from designkit.design.control.running_law import RunningLaw
from designkit.design.observer_design import ObserverDesign
from designkit.program.blocks.feedback import with_controller
from designkit.program.blocks.schedule import with_schedule
from designkit.program.program import Program
from designkit.verify.schedule import Schedule
from designkit.verify.schedule_formulas import formulas_of


def deployed_program(
    observer: ObserverDesign, loop: Compensator | None, schedule: Schedule | None, precision: Precision
) -> Program:
    """With any controller and any schedule. One that could not be made is left out, and its check says why."""
    if schedule is None or schedule.obstacle:
        return (loop or observer).program(precision)
    program = observer.program_for_a_schedule(precision, schedule.box)
    if loop is not None:
        law = RunningLaw(observer, loop.controller, True, schedule.in_the_equations if "parameters" in program else ())
        program = with_controller(program, law.control(), schedule.sets_feedback)
    return with_schedule(program, formulas_of(schedule, program))
