"""Whether a design is stable with its coefficients exactly as they are stored."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from designkit.core.aliases import Array, Precision
from designkit.core.errors import DesignError
from designkit.core.findings import Check
from designkit.core.formatting import text
from designkit.design.control.compensator import Compensator
from designkit.design.control.law import Law
from designkit.design.control.linear_loop import too_deep
from designkit.design.observer import Observer
from designkit.math.arithmetic import balls, linear
from designkit.math.numeric.frequency import Realization
from designkit.math.proofs.stability import Stability, decide_stability, prove_stable
from designkit.model.delays import delay_line
from designkit.model.linear_system import LinearSystem
from designkit.program.number_format import exactly_stored

_ID = "stable_as_deployed"
Named = tuple[str, Callable[[], Array]]


def stable_as_deployed(observer: Observer, compensator: Compensator | None, precision: Precision) -> list[Check]:
    discrete, evidence = observer.model.discrete, {"precision": precision}
    try:
        if not compensator and (quick := _quickly_stable(observer, precision)):
            verdicts = [("the observer", quick)]
        else:
            matrices = list(_matrices(observer, compensator, precision))
            verdicts = [(subject, decide_stability(matrix, discrete)) for subject, matrix in matrices]
    except DesignError:  # there are no numbers to store, and another check says why
        return []
    except (OverflowError, ZeroDivisionError) as error:
        cause = (
            str(error) if isinstance(error, OverflowError) else "The stored feedthrough leaves the loop no solution."
        )
        return [Check(_ID, "refuted", True, cause, evidence)]
    for subject, stability in sorted(verdicts, key=lambda each: each[1].holds is not False):
        if not stability.holds:
            root = stability.witness or stability.roots[0]
            statement = f"In {precision}, {subject} has a pole at {text.location(root.value, discrete)}."
            return [Check(_ID, "refuted" if stability.witness else "undecided", True, statement, evidence)]
    if compensator and (obstacle := too_deep(compensator.controller.timing.remembered)):
        return [Check(_ID, "undecided", True, f"The loop is not covered. {obstacle}", evidence)]
    subjects = text.listed(dict.fromkeys(subject for subject, _ in verdicts))
    statement = f"Stable with every coefficient as it is stored in {precision}: {subjects}."
    return [Check(_ID, "proved", True, statement, evidence)]


def _quickly_stable(observer: Observer, precision: Precision) -> Stability | None:
    """A proof for a large observer that is nothing but its recurrence, without a rational for each coefficient."""
    model = observer.model
    plain = type(observer) is Observer and model.discrete and not observer.plant.delayed
    if not plain or observer.plant.order <= linear.LARGE or model.missing(*model.expressions):
        return None
    with np.errstate(all="ignore"):
        error: Any = observer.recurrence().enclosed(precision).error_matrix()
    return prove_stable(error, discrete=True)


def _matrices(observer: Observer, compensator: Compensator | None, precision: Precision) -> Iterator[Named]:
    store = partial(exactly_stored, precision=precision)
    form, model = observer.structure, observer.model
    observer.stability()
    try:
        observer.require_numbers()
        recurrence = observer.recurrence().stored(precision) if model.discrete else None
    except DesignError:  # B, D or the bounds lack values, which the observer's own poles do not need
        yield "the observer", form.closed_matrix(model.floats.map(store), store(observer.gain_value)).copy
        return
    if observer.plant.delayed and (forward := delay_line(model).forward) is not None:
        store(forward)  # which may overflow

    def realize(system: LinearSystem) -> Realization:
        if recurrence:
            return replace(recurrence, system=system).realization()
        return form.realize(system, store(observer.gain_value))

    system = recurrence.system if recurrence else model.floats.map(store)
    own = recurrence.error_matrix() if recurrence and form.every > 1 else realize(system).A
    yield "the observer", own.copy
    for subject, matrix in observer.other_error_matrices(recurrence, store) if recurrence else []:
        yield subject, matrix.copy
    if compensator and not compensator.obstacle:
        loop = compensator.linear
        law, early = Law(*map(store, balls.rounded_each(loop.law))), None if loop.early is None else store(loop.early)
        around, plant = loop.around(loop.joined(realize, system, law, early)), loop.timing.model
        yield "the loop", lambda: around(plant.numbers(), plant.point)
