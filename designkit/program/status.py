"""What happened in the latest sample."""

from enum import IntFlag

from designkit.program.graph.code import Code
from designkit.program.graph.nodes import Value


class Status(IntFlag):
    """The bits of a running estimator's `status`, which is 0 when all is well.

    Each correction clears them, and the prediction that follows adds its own.
    """

    INPUT_HELD = 1
    OUTPUT_MISSING = 2
    OUTPUT_SATURATED = 4
    OUTPUT_REJECTED = 8
    CAP_REACHED = 16
    NOT_FINITE = 32


MEANINGS = {
    Status.INPUT_HELD: "an input was not finite, and its last value was used",
    Status.OUTPUT_MISSING: "an output that was due was missing, and was skipped",
    Status.OUTPUT_SATURATED: "an output was at an end of its sensor's range, and so is missing too",
    Status.OUTPUT_REJECTED: "the gate rejected an output",
    Status.CAP_REACHED: "the constrained updates ended with a residual out of bounds",
    Status.NOT_FINITE: "a value was not finite: a filter has undone the call, and any other estimate is lost",
}


def flag(code: Code, bit: Value, condition: Value = True) -> None:
    with code.when(condition):
        code["status"][()] |= bit
