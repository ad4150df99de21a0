"""Additions to the estimate, which in single precision carry their rounding error on to the next."""

from designkit.core.aliases import Array
from designkit.program.graph.code import Buffer, Code, Routine, named
from designkit.program.graph.functions import equal, select
from designkit.program.graph.nodes import Value, is_zero
from designkit.program.graph.variables import Variable, argument, member, result


def carry_member(order: int) -> Variable:
    return member("carry", order, meaning="what rounding has kept out of the estimate so far")


def two_sum(before: Value, carry: Value, change: Value) -> tuple[Value, Value]:
    """Knuth's: the sum, and what its rounding has lost. A carry that is not below the last place is dropped."""
    step = named("step", change + select(equal(before + carry, before), carry, 0.0))
    after = named("after", before + step)
    taken = named("taken", after - before)
    return after, (before - (after - taken)) + (step - taken)


def _accumulate(code: Code, total: Buffer, carry: Buffer, change: Value) -> None:
    total[0], carry[0] = two_sum(total[0], carry[0], change)


ACCUMULATE = Routine(
    "accumulate",
    "Add to a sum, and keep what rounding loses for the next time (Knuth's two-sum). A carry that is not below the "
    "sum's last place is dropped, since the sum has then been overwritten.",
    (result("sum", 1), result("carry", 1), argument("change")),
    _accumulate,
)


def add_to_estimate(code: Code, change: Array, plain: bool = False) -> None:
    """A sum is `plain` only with the design's own numbers, since another model may need the carry."""
    estimate = code["estimate"]
    for i, entry in enumerate(change):
        if is_zero(entry):
            continue
        if "carry" in code and (code.tracer.general or not plain):
            code.call(ACCUMULATE, estimate.part(i), code["carry"].part(i), entry)
        else:
            estimate[i] += entry
