"""Whether a design with its fixed gains is stable for all constant values in the parameters' ranges."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp
from flint import ctx

from designkit.core.aliases import Array
from designkit.core.errors import NotDerived
from designkit.core.findings import Check, needs_values
from designkit.design.control.compensator import Compensator
from designkit.design.observer import Observer
from designkit.math.arithmetic import balls, linear
from designkit.math.arithmetic.field import Field
from designkit.math.proofs.boxes import Box
from designkit.math.symbolic.inequalities import stability_conditions
from designkit.model.linear_system import LinearSystem
from designkit.model.sampling import DesignModel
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
    if not box.names or observer.outcome.value is None or _missing(observer, box):
        return []

    def error(system: LinearSystem) -> Array:
        gain = observer.verification.gain()
        return form.realize(system, gain).A if by_sample and form.every == 1 else form.closed_matrix(system, gain)

    found = [_family("error", "the error matrix with the fixed gain", form.model, error, box)]
    if observer.convergence and observer.convergence.certificate and not by_sample:
        found = [replace(found[0], weight=np.linalg.cholesky(observer.convergence.certificate.P).T)]
    if compensator and not compensator.obstacle:
        with ctx.workprec(balls.PRECISIONS[1]):
            loop = compensator.around(form.model.numbers(), *compensator.gains())
        subject = "the loop of the true plant with the nominal compensator"
        found.append(_family("loop", subject, DesignModel(observer.plant, form.model.sample_time), loop, box))
    return found


def _family(name: str, subject: str, model: DesignModel, matrix: Callable[[LinearSystem], Array], box: Box) -> Family:
    conditions = partial(_conditions, model, matrix, box)
    return Family(
        name, subject, model, lambda point: matrix(model.numbers_at(point)), box, as_written(model), conditions
    )


def _conditions(model: DesignModel, matrix: Callable[[LinearSystem], Array], box: Box) -> list[sp.Expr] | None:
    """Routh-Hurwitz's or Jury's, where the matrix is small and rational in the parameters."""
    with contextlib.suppress(NotDerived, balls.NotReal, ZeroDivisionError):
        nominal = matrix(model.numbers())
        if not model.sampled and balls.is_exact(nominal) and len(nominal) <= _LARGEST_BY_INEQUALITIES:
            system = model.symbols.map(lambda M: balls.substituted(M, box.fixed))
            field = Field(system.entries(), box.parameters, model.plant.budget // 4)
            polynomial = linear.characteristic_polynomial(matrix(system.map(field.array)))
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
    if not (found := fixed_gain_families(observer, compensator)):  # without a gain, another check has failed
        return []
    claim = "the error matrix is stable with the fixed gain, where the observer's model follows the parameters"
    claim += f" (without {observer.nonlinear_part})" if observer.nonlinear_part else ""
    claim += f"; and so is {found[-1].subject}" if len(found) > 1 else ""
    check = families_check(_ID, claim, found, until_refuted(each.coverage for each in found))
    if compensator and len(found) == 1 and check.status == "proved":
        statement = f"The loop is not covered, although {claim}. {compensator.obstacle}"
        return [Check(_ID, "undecided", observer.measure_every > 1, statement)]
    return [check]
