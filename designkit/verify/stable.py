"""Whether a design with its fixed gains is stable for all constant values in the parameters' ranges."""

import contextlib
from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.findings import Check, needs_values
from designkit.design.control.compensator import Compensator
from designkit.design.control.linear_loop import LoopMatrix, too_deep
from designkit.design.observer import Observer
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import Field
from designkit.math.proofs.boxes import Box
from designkit.math.symbolic.inequalities import stability_conditions
from designkit.model.linear_system import LinearSystem
from designkit.model.sampling import DesignModel
from designkit.verify.delay_ranges import DelayRanges
from designkit.verify.family import Family, families_check, until_refuted
from designkit.verify.ranges import box_of, ranged

_ID = "stable_over_ranges"
_LARGEST_BY_INEQUALITIES = 8


def as_written(model: DesignModel) -> list[sp.Expr]:
    """All that must be defined over the ranges."""
    return [*model.expressions, *ranged(model.domain, model.plant.parameters)]


def fixed_gain_families(observer: Observer, compensator: Compensator | None, by_sample: bool = False) -> list[Family]:
    """The matrices to keep stable; none without ranges, or without numbers for the gain and the rest.

    `by_sample` takes the error just before each measurement, so that one sample's parameters give the whole matrix.
    """
    form, box = observer.structure, box_of(observer.plant.parameters, as_written(observer.model))
    if observer.outcome.value is None or _missing(observer, box):
        return []
    if not box.names:
        return loop_families(compensator) if compensator else []

    def error(system: LinearSystem, _: balls.Point) -> Array:
        gain = observer.verification.gain()
        return form.realize(system, gain).A if by_sample and form.every == 1 else form.closed_matrix(system, gain)

    found = [_family("error", "the error matrix with the fixed gain", form.model, error, box)]
    if observer.convergence and observer.convergence.certificate and not by_sample:
        found = [replace(found[0], weight=np.linalg.cholesky(observer.convergence.certificate.P).T)]
    return [*found, *(loop_families(compensator) if compensator else [])]


def loop_box(compensator: Compensator) -> Box:
    """The ranges of the true plant and its delays, but for those of the parameters that a filter estimates."""
    observer = compensator.observer
    box = box_of(observer.plant.parameters, [*as_written(observer.model), *compensator.controller.timing.expressions])
    return replace(box, names=tuple(name for name in box.names if name not in observer.estimates))


def loop_families(compensator: Compensator) -> list[Family]:
    """The loop with the true plant, where that has ranges and numbers."""
    box = loop_box(compensator)
    if not box.names or _loop_obstacle(compensator):
        return []
    loop, observer = compensator.linear, compensator.observer
    delays, model = DelayRanges(loop.timing), DesignModel(observer.plant, observer.model.sample_time)
    with ctx.workprec(balls.PRECISIONS[1]):
        matrix = loop.around(loop.compensator(delays.depth))
    family = _family("loop", "the loop of the true plant with the nominal compensator", model, matrix, box)
    if not delays.box.names:
        return [family]
    written = [*family.written, *loop.timing.expressions]
    return [replace(family, written=written, conditions=lambda: None, kinks=delays.kinks(box))]


def _loop_obstacle(compensator: Compensator) -> str:
    if compensator.obstacle:
        return compensator.obstacle
    delays = DelayRanges(compensator.controller.timing)
    return delays.doubt or too_deep(delays.depth * delays.timing.inputs)


def _family(name: str, subject: str, model: DesignModel, matrix: LoopMatrix, box: Box) -> Family:
    conditions = partial(_conditions, model, matrix, box)
    return Family(
        name, subject, model, lambda point: matrix(model.numbers_at(point), point), box, as_written(model), conditions
    )


def _conditions(model: DesignModel, matrix: LoopMatrix, box: Box) -> list[sp.Expr] | None:
    """Routh-Hurwitz's or Jury's, where the matrix is small and rational in the parameters."""
    with contextlib.suppress(NotDerived, balls.NotReal, ZeroDivisionError):
        nominal = matrix(model.numbers(), model.point)
        if not model.sampled and balls.is_exact(nominal) and len(nominal) <= _LARGEST_BY_INEQUALITIES:
            system = model.symbols.map(lambda M: balls.substituted(M, box.fixed))
            field = Field(system.entries(), box.parameters, model.plant.budget // 4)
            polynomial = linear.characteristic_polynomial(matrix(system.map(field.array), model.point))
            return stability_conditions(polynomial, model.discrete, box.parameters)
    return None


def _missing(observer: Observer, box: Box) -> list[str]:
    """A range stands in for a value, unless the gain itself waits for that."""
    parameters = observer.plant.parameters
    missing = [*observer.outcome.missing, *parameters.missing(ranged(observer.model.domain, parameters))]
    return [name for name in dict.fromkeys(missing) if name not in box.names or observer.outcome.value is None]


def stable_over_ranges(observer: Observer, compensator: Compensator | None) -> list[Check]:
    plant = observer.plant
    box = box_of(plant.parameters, as_written(observer.model))
    if plant.descriptor is not None and box_of(plant.parameters, plant.descriptor.flat).names:
        return [Check(_ID, "undecided", True, "A singular E is taken at its values, so its ranges cannot be covered.")]
    if box.names and (missing := _missing(observer, box)):
        return [needs_values(_ID, missing)]
    found = fixed_gain_families(observer, compensator)
    if not found or found[0].name == "loop":  # without a gain, another check has failed
        return loop_over_ranges(compensator, found) if compensator and observer.outcome.value is not None else []
    claim = "the error matrix is stable with the fixed gain, where the observer's model follows the parameters"
    claim += f" (without {observer.nonlinear_part})" if observer.nonlinear_part else ""
    claim += f"; and so is {found[-1].subject}" if len(found) > 1 else ""
    check = families_check(_ID, claim, found, until_refuted(each.coverage for each in found))
    if compensator and len(found) == 1 and check.status == "proved":
        statement = f"The loop is not covered, although {claim}. {_loop_obstacle(compensator)}"
        return [Check(_ID, "undecided", observer.measure_every > 1 or _has_numbers(compensator), statement)]
    return [check]


def loop_over_ranges(compensator: Compensator, found: list[Family]) -> list[Check]:
    """Where only the loop has ranges to cover: those of a delay, or any around a filter."""
    if not loop_box(compensator).names:
        return []
    if not found:
        statement = f"The loop is not covered. {_loop_obstacle(compensator)}"
        return [Check(_ID, "undecided", _has_numbers(compensator), statement)]
    return [families_check(_ID, f"{found[0].subject} is stable", found, [found[0].coverage])]


def _has_numbers(compensator: Compensator) -> bool:
    """If not, the checks that wait for values are not required."""
    return compensator.stability_check.status == "proved"
