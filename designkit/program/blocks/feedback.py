"""State feedback from the estimate."""

from designkit.core.aliases import Array
from designkit.program.graph.code import Code
from designkit.program.graph.variables import coefficient
from designkit.program.program import Program, block


@block
def with_state_feedback(program: Program, K: Array, feedforward: Array | None, in_the_model: bool) -> Program:
    """u = feedforward - K x. The numbers are members of the model where a schedule is to set them."""
    coefficients = [coefficient("K", K)]
    if feedforward is not None:
        coefficients.append(coefficient("feedforward", feedforward, "the constant in u = feedforward - K x"))

    def control(code: Code) -> Array:
        code.comment("u = -K x" if feedforward is None else "u = feedforward - K x")
        feedback = code.product(code["K"] if in_the_model else K, code["estimate"], "Kx")
        if feedforward is None:
            return -feedback
        return (code["feedforward"].values() if in_the_model else feedforward) - feedback

    return program.extended(*(coefficients if in_the_model else ()), control=control)
