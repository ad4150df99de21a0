"""An observer that predicts with the plant's equations and corrects with a constant gain."""

from designkit.core.aliases import Array, Precision
from designkit.model.offsets import Offsets
from designkit.program.equations import Equations, Point
from designkit.program.estimators.constant_gain import Recurrence, apply_gains, has_pending, usable, variables_of
from designkit.program.graph.code import Buffer, Code, Routine, named
from designkit.program.graph.functions import is_finite, negation
from designkit.program.graph.nodes import Value, converted
from designkit.program.graph.variables import argument
from designkit.program.integration import Evaluator, change_in_a_step
from designkit.program.program import Integration, Interval, Program, Reading, block, time_of
from designkit.program.status import Status, flag
from designkit.program.sums import add_to_estimate

_NOTE = "It predicts with the plant's equations, on physical values."


@block
def nonlinear_program(
    gains: Recurrence, equations: Equations, point: Offsets, period: float, steps: int, precision: Precision
) -> Program:
    """A continuous plant is integrated over each sample in so many equal steps of the classical Runge-Kutta method."""

    def correct(code: Code, reading: Reading, u: Array) -> None:
        expected = equations.outputs(code, Point(code["estimate"].values(), u, time_of(code)))
        apply_gains(code, usable(code, reading, reading.innovation(code, expected)))

    def integrate(code: Code, u: Buffer, h: Value) -> None:
        for step in code.loop("step", steps):
            time = time_of(code) + converted(step, "double") * converted(h, "double")
            start = Point(code["estimate"].values(), u.values(), time)
            add_to_estimate(code, named("change", change_in_a_step(code, equations, start, h)))

    meaning = f"Move the estimate on by {steps} Runge-Kutta step{'s' * (steps > 1)} of h seconds."
    integrator = Routine("integrate", meaning, (argument("u", len(point.input)), argument("h")), integrate)

    def move(code: Code, u: Array, interval: Interval) -> None:
        if steps:
            code.call(integrator, u, (period if interval.seconds is None else interval.seconds) / steps)
        else:
            change = equations.rates(code, Point(code["estimate"].values(), u, time_of(code)))
            add_to_estimate(code, named("change", change))

    def predict(code: Code, u: Array, interval: Interval) -> None:
        move(code, u, interval)
        if has_pending(code):
            add_to_estimate(code, code["pending"].values())
            code["pending"].fill(0)
        flag(code, Status.NOT_FINITE, negation(is_finite(sum(code["estimate"]))))

    model = {"now": gains.now, "ahead": gains.ahead}
    return Program(
        precision,
        period,
        (*variables_of(point.state, len(point.output), model, precision), *equations.coefficients),
        point.input,
        correct,
        predict,
        move=move,
        belief=("estimate", "carry"),
        feeds_through=equations.feeds_through,
        integration=Integration(Evaluator(equations), steps) if steps else None,
        notes=(_NOTE,),
    )
