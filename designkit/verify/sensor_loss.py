"""Which single sensors may fail for good, given that the running observer skips a missing measurement."""

import re

import numpy as np

from designkit.core.aliases import Array
from designkit.core.findings import Check, status_of
from designkit.core.formatting import text
from designkit.design.observer import Observer
from designkit.math.proofs.stability import is_stable
from designkit.model.modes import unobservable_subspace
from designkit.program.estimators.constant_gain import Recurrence
from designkit.verify.ranges import box_of
from designkit.verify.schedule import GainSchedule

_ID = "stable_without_a_sensor"
_MOST_WORK = 300_000  # outputs times states cubed


def stable_without_a_sensor(observer: Observer, schedule: GainSchedule | None) -> list[Check]:
    outputs, stability = observer.plant.outputs, observer.verification.stability
    if len(outputs) < 2 or not (stability and stability.holds):
        return []
    if observer.estimates_unknowns or not (observer.is_plain or observer.follows_equations or observer.model.discrete):
        return [
            Check(_ID, "undecided", False, "This observer takes outputs in directly, which the proof does not cover.")
        ]
    if len(outputs) * observer.plant.order**3 > _MOST_WORK:
        return [Check(_ID, "undecided", False, "The plant is too large to prove this for each sensor in turn.")]
    verdicts = {name: _survives(observer, lost) for lost, name in enumerate(outputs)}
    if schedule:
        verdicts = {name: verdicts[name] and schedule.survives(lost) for lost, name in enumerate(outputs)}
    ranged = box_of(observer.plant.parameters, observer.model.expressions).names
    spare, needed, unknown = ([name for name in outputs if verdicts[name] is each] for each in (True, False, None))
    sentences = {
        f"The error does not decay without {text.named(needed, 'or')}.": needed,
        f"It still decays if {text.named(spare, 'or')} alone fails for good, and is passed as missing.": spare,
        f"For {text.named(unknown)} this was not decided.": unknown,
        "This holds over the schedule's ranges.": schedule and spare,
        "This is at the given values, and not over the ranges.": ranged and spare and not schedule,
        f"This leaves out {observer.nonlinear_part}.": observer.nonlinear_part,
    }
    statement = re.sub("^It ", "The error ", " ".join(sentence for sentence, applies in sentences.items() if applies))
    holds = False if needed else None if unknown else True
    evidence = {"may_fail": spare, "needed": needed}
    return [Check(_ID, "undecided" if observer.nonlinear_part else status_of(holds), False, statement, evidence)]


def _survives(observer: Observer, lost: int) -> bool | None:
    model, every = observer.model, observer.measure_every

    def error_matrix() -> Array:
        system = model.numbers()
        gains = observer.structure.timed_gains(system, observer.verification.gain())
        return Recurrence(system, *gains, every).error_matrix(lost)

    # Balls cannot show that a pole is exactly on the boundary, but the plant's exact matrices can.
    A, C = observer.plant.system.A, np.delete(observer.plant.system.C, lost, axis=0)
    return False if unobservable_subspace(A, C, observer.plant).lasting else is_stable(error_matrix, model.discrete)
