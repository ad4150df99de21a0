"""The Kalman filter as a program, with its safeguards."""

import numpy as np

from designkit.core.aliases import Array, Precision
from designkit.core.errors import DesignError
from designkit.program.blocks.constraints import with_angles, with_limits, with_unit_length
from designkit.program.blocks.timing import with_clock
from designkit.program.equations import Equations
from designkit.program.estimators.kalman.correction import Correction, no_correction
from designkit.program.estimators.kalman.factors import IS_SOUND, TINY, covariance_entry
from designkit.program.estimators.kalman.model import Assumptions, FilterModel
from designkit.program.estimators.kalman.prediction import Prediction
from designkit.program.graph.code import Code
from designkit.program.graph.solving import factors
from designkit.program.graph.variables import Variable, member
from designkit.program.integration import Evaluator
from designkit.program.number_format import keeps_increments
from designkit.program.program import (
    Integration,
    Program,
    Reading,
    block,
    estimate_member,
    innovation_member,
    status_member,
)
from designkit.program.safeguards import Safeguards
from designkit.program.sums import carry_member

_NOTE = "It is an extended Kalman filter, on physical values."
_BELIEF = ("estimate", "Ut", "D", "carry", "D_carry")
_UNDONE = (*_BELIEF, "innovation", "innovation_variance", "rejections", "excess", "measured")


def filter_program(
    model: FilterModel, safeguards: Safeguards, precision: Precision, start_time: float = 0.0
) -> Program:
    program = _kalman_program(model, safeguards, precision)
    program = with_clock(program, start_time) if model.dynamics.uses_time else program
    program = with_limits(program, safeguards.limits)
    return with_unit_length(with_angles(program, safeguards), safeguards.unit_length)


def check_range(assumptions: Assumptions, precision: Precision) -> None:
    """The filter multiplies variances, and a format that cannot hold them would silently make another filter."""
    least, most = 1e5 * TINY[precision], 1e-5 / TINY[precision]
    matrices = {"initial_covariance": assumptions.covariance, "Q": assumptions.Q, "R": assumptions.R}
    for key, matrix in matrices.items():
        if outside := [variance for variance in np.diag(matrix) if variance and not least <= variance <= most]:
            raise DesignError(f"The variance {outside[0]:g} in `{key}` is beyond {precision}. Rescale that signal.")


@block
def _kalman_program(model: FilterModel, safeguards: Safeguards, precision: Precision) -> Program:
    def correct(code: Code, reading: Reading, u: Array) -> None:
        Correction(code, model, safeguards, reading, u).write()

    dynamics, predict = model.dynamics, Prediction(model, precision)
    integration = None
    if isinstance(dynamics, Equations) and model.steps and not model.exact:
        integration = Integration(Evaluator(dynamics, model.domain), model.steps)
    return Program(
        precision,
        model.period,
        (*dynamics.coefficients, *_members(model.assumptions, safeguards, precision)),
        model.resting_input,
        correct,
        predict,
        idle=no_correction,
        move=predict,
        covariance=covariance_entry,
        is_sound=lambda code: code.call(IS_SOUND),
        belief=_BELIEF,
        undone=_UNDONE,
        feeds_through=dynamics.feeds_through or "R" in model.assumptions.written,
        takes_any_step=bool(model.steps),
        integration=integration,
        notes=(_NOTE,),
    )


def _members(assumptions: Assumptions, safeguards: Safeguards, precision: Precision) -> list[Variable]:
    order, outputs = len(assumptions.estimate), len(assumptions.R)
    U, D = factors(assumptions.covariance)
    members = [
        estimate_member(assumptions.estimate),
        member("Ut", order, order, meaning="the covariance is U D U', and this is U transposed", start=U.T),
        member("D", order, meaning="the diagonal of D", start=D + TINY[precision]),
        innovation_member(outputs),
        member("innovation_variance", outputs, meaning="what the filter expected of its square", start=np.nan),
        member("rejections", outputs, kind="count", meaning="how many measurements the gate has rejected"),
    ]
    if safeguards.adaptation:
        meaning = "the fading mean of each squared innovation over its variance"
        members.append(member("excess", outputs, meaning=meaning, start=1))
    if keeps_increments(precision):
        members += [member("D_carry", order, meaning="what rounding has kept out of D so far"), carry_member(order)]
    probes = [
        member("innovation_covariance", outputs, outputs, start=np.nan, probe=True),
        member("sequential_innovation", outputs, start=np.nan, probe=True),  # given the outputs before it
        member("sequential_variance", outputs, start=np.nan, probe=True),
        member("measured", outputs, kind="count", probe=True),
        member("failures", kind="count", probe=True),
    ]
    return [*members, status_member(), *probes]
