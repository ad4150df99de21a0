"""Guards on what comes in: inputs that are not finite, and sensors that saturate."""

import numpy as np

from designkit.core.aliases import Array
from designkit.model.plant_data import PlantData
from designkit.program.graph.code import Code, named, vector
from designkit.program.graph.functions import all_of, any_of, is_finite, negation, rarely, select
from designkit.program.graph.variables import member
from designkit.program.program import Interval, Program, Reading, block
from designkit.program.signals import Titles
from designkit.program.status import Status, flag


def on_the_signals_of(program: Program, plant: PlantData) -> Program:
    """With the guards that every estimator has. One that undoes a failed call does so for a bad input too."""
    program = with_sensor_range(program, *plant.sensor_limits())
    program = program if program.is_sound else with_held_inputs(program)
    units = {name: plant.unit_of(name) for name in (*plant.outputs, *plant.inputs)}
    return _with_titles(program, Titles(plant.outputs, units), Titles(plant.inputs, units))


@block
def _with_titles(program: Program, outputs: Titles, inputs: Titles) -> Program:
    return program.extended(output_titles=outputs, input_titles=inputs)


@block
def with_offsets(program: Program, inputs: Array, outputs: Array) -> Program:
    """A program on physical values, made to take signals that count from these. Its estimate stays physical."""
    if not (inputs.any() or outputs.any()):
        return program

    def correct(code: Code, reading: Reading, u: Array) -> None:
        program.correct(code, reading._replace(y=reading.y + outputs), u + inputs)

    def predict(code: Code, u: Array, interval: Interval) -> None:
        program.predict(code, u + inputs, interval)

    return program.extended(correct=correct, predict=predict, resting_input=program.resting_input - inputs)


@block
def with_held_inputs(program: Program) -> Program:
    """An input that is not finite keeps its last finite value."""
    if not program.inputs:
        return program

    def correct(code: Code, reading: Reading, u: Array) -> None:
        if program.feeds_through:
            flag(code, Status.INPUT_HELD, negation(all_of(map(is_finite, u))))
        held = [select(is_finite(given), given, last) for given, last in zip(u, code["last_input"], strict=True)]
        program.correct(code, reading, vector(held))

    def predict(code: Code, u: Array, interval: Interval) -> None:
        code.comment("An input that is not finite keeps its last value.")
        last = code["last_input"]
        for j, given in enumerate(u):
            with code.when(named("is_finite", is_finite(given))):
                last[j] = given
            flag(code, Status.INPUT_HELD, negation(is_finite(given)))
        program.predict(code, last.values(), interval)

    meaning = "the latest finite value of each input"
    last_input = member("last_input", program.inputs, meaning=meaning, start=program.resting_input)
    return program.extended(last_input, correct=correct, predict=predict)


@block
def with_sensor_range(program: Program, low: Array, high: Array) -> Program:
    """A reading at or beyond an end counts as missing."""
    if np.isinf([low, high]).all():
        return program

    def correct(code: Code, reading: Reading, u: Array) -> None:
        code.comment("A reading at an end of its sensor's range counts as missing.")
        saturated = [
            rarely((y <= least if np.isfinite(least) else False) | (y >= most if np.isfinite(most) else False))
            for y, least, most in zip(reading.y, low.tolist(), high.tolist(), strict=True)
        ]
        flag(code, Status.OUTPUT_SATURATED, any_of(saturated))
        kept = [select(beyond, np.nan, y) for beyond, y in zip(saturated, reading.y, strict=True)]
        program.correct(code, reading._replace(y=vector(kept)), u)

    return program.extended(correct=correct)
