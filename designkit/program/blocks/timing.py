"""A clock for equations that use the time, and measurements at a slower rate."""

from collections.abc import Callable

from designkit.core.aliases import Array
from designkit.program.graph.code import Code
from designkit.program.graph.functions import equal, select, unequal
from designkit.program.graph.nodes import converted, is_number
from designkit.program.graph.variables import member
from designkit.program.program import Interval, Program, Reading, block
from designkit.program.sums import two_sum

Prediction = Callable[[Code, Array, Interval], None]


@block
def with_clock(program: Program, start: float = 0.0) -> Program:
    """The time is a double whose sums carry their rounding, so it keeps every digit however long the program runs."""

    def ticking(predict: Prediction) -> Prediction:
        def timed(code: Code, u: Array, interval: Interval) -> None:
            predict(code, u, interval)
            seconds = program.period if interval.seconds is None else interval.seconds
            seconds = seconds if is_number(seconds) else select(seconds > 0, seconds, 0.0)
            time, carry = code["time"], code["time_carry"]
            time[()], carry[()] = two_sum(time[()], carry[()], converted(seconds, "double"))

        return timed

    return program.extended(
        member("time", kind="double", meaning="the t of the equations, in seconds; you may set it", start=start),
        member("time_carry", kind="double", meaning="what rounding has kept out of the time so far"),
        predict=ticking(program.predict),
        move=ticking(program.move) if program.move else None,
        belief=(*program.belief, "time", "time_carry"),
    )


@block
def with_two_rates(program: Program, every: int) -> Program:
    """The outputs are read at the first sample, and then at one in so many."""
    if every == 1:
        return program

    def correct(code: Code, reading: Reading, u: Array) -> None:
        phase = code["phase"][()]
        with code.when(equal(phase, 0)):
            program.correct(code, reading, u)
        with code.when(unequal(phase, 0)):
            program.idle(code)

    def predict(code: Code, u: Array, interval: Interval) -> None:
        program.predict(code, u, interval)
        code["phase"][()] = (code["phase"][()] + 1) % every

    note = (
        f"Outputs are read at the first sample and then at one in {every}; any others are IGNORED. If your "
        "measurements come at another phase, set state.phase = 0 just before you pass one."
    )
    phase = member("phase", kind="int", meaning=f"the outputs are read when this is 0, at one sample in {every}")
    return program.extended(phase, note=note, correct=correct, predict=predict)
