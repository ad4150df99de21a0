"""How far the exported program's arithmetic can move each estimate."""

from collections.abc import Mapping
from dataclasses import replace
from decimal import ROUND_UP, Context
from typing import Any

import numpy as np
from flint import arb, ctx

from designkit.core.aliases import Array, Precision
from designkit.core.errors import DesignError, InputError, under, with_known_keys
from designkit.core.findings import Check, Checks
from designkit.core.formatting import text
from designkit.design.control.compensator import Compensator
from designkit.design.observer import Observer
from designkit.design.observer_design import ObserverDesign
from designkit.io.parsing.reader import read_constant
from designkit.math.arithmetic import balls
from designkit.program.program import Program
from designkit.verify.family import Witness
from designkit.verify.loop_rounding import LoopRoundingBound
from designkit.verify.region import signal_ranges
from designkit.verify.rounding_bound import Bound, RoundingBound

_ID = "accurate_as_deployed"
_POOR = 1e-3  # of an estimate's size
_MOST_WORK_UNASKED, _MOST_WORK = 20**3, 64**3  # states cubed, times the samples in a period
_MOST_STEPS_UNASKED, _MOST_STEPS = 200, 500  # states times the samples in a period: the work grows with its square
_MOST_SHOWN = 6


def read_accuracy(value: Any, observer: ObserverDesign) -> dict[str, float]:
    """By name, or one number for every estimate."""
    with under("accuracy"):
        table = (
            with_known_keys(value, observer.estimates)
            if isinstance(value, Mapping)
            else dict.fromkeys(observer.estimates, value)
        )
        limits = {
            name: float(read_constant(each, name if isinstance(value, Mapping) else "")) for name, each in table.items()
        }
        if any(limit <= 0 for limit in limits.values()):
            raise InputError("must be greater than zero.")
    return limits


def accurate_as_deployed(
    observer: ObserverDesign,
    precision: Precision,
    wanted: Mapping[str, float],
    scheduled: bool,
    loop: Compensator | None,
) -> list[Check]:
    """Required where some accuracy is `wanted`. Otherwise it is advice, and is left out where nothing can run."""
    try:
        if not isinstance(observer, Observer) or not observer.model.discrete:
            raise DesignError("The bound needs a discrete observer with a constant gain.")
        program = observer.program(precision)
        if not observer.stability().holds:
            raise DesignError("The bound needs a stable observer.")
    except DesignError as obstacle:
        return [Check(_ID, "undecided", True, str(obstacle))] if wanted else []
    try:
        check = _check(observer, program, precision, wanted, scheduled)
        whole = loop and not loop.controller.is_plain and check.status == "proved"
        return [_with_the_loop(check, loop, precision, bool(wanted)) if loop and whole else check]
    except (DesignError, OverflowError, NotImplementedError) as obstacle:
        return [Check(_ID, "undecided", bool(wanted), str(obstacle), {"precision": precision})]


def _check(
    observer: Observer, program: Program, precision: Precision, wanted: Mapping[str, float], scheduled: bool
) -> Check:
    if observer.nonlinear_part:
        raise DesignError(f"The bound on rounding does not cover {observer.nonlinear_part}.")
    if "readings" in program:
        raise DesignError("The bound on rounding does not cover outputs with different delays.")
    remembered = sum(program[name].size for name in ("delayed", "past") if name in program)
    _require_affordable(len(observer.estimates) + remembered, observer.measure_every, bool(wanted))
    limits, unbounded = _limits(observer)
    if unbounded and wanted:
        raise DesignError(f"Rounding grows with the signals, so `plant.region` must bound {text.named(unbounded)}.")
    if (bound := _bound(RoundingBound(program, observer.measure_every, limits))) is None:
        evidence: dict[str, Any] = {"precision": precision, "poor": list(observer.estimates)}
        return Check(
            _ID,
            "undecided",
            bool(wanted),
            f"No bound was found: in {precision}, rounding may be as large as the estimates.",
            evidence,
        )
    errors, shares = (
        dict(zip(observer.estimates, map(float, each), strict=True))
        for each in (bound.errors, bound.errors / bound.sizes)
    )
    evidence = {
        "precision": precision,
        "bounds": errors,
        "relative": shares,
        "poor": [name for name in shares if shares[name] > _POOR],
    }
    evidence["signals"] = dict(
        zip([*observer.plant.outputs, *observer.plant.inputs], map(float, [*limits["y"], *limits["u"]]), strict=True)
    )
    scope = ", while no measurement is missing" + (" and no angle wraps" if observer.plant.angles else "")
    scope += ", with the nominal model" if scheduled else ""
    if unbounded:
        worst = max(shares, key=shares.__getitem__)
        statement = (
            f"In {precision}, rounding moves no estimate by more than {_above(shares[worst])} of the size that the "
            f"signals can give it{scope}."
        )
        return Check(_ID, "proved", False, statement, evidence)
    if unstarted := [name for name in observer.estimates if name not in observer.plant.region]:
        scope += f", with {text.named(unstarted[:_MOST_SHOWN])} first estimated at the operating point"
    missed = [name for name in wanted if errors[name] > wanted[name]]
    moves = text.listed(
        f"`{name}` by at most {_above(errors[name])}" for name in (missed or list(wanted or errors))[:_MOST_SHOWN]
    )
    statement = f"In {precision} and within the region, rounding moves {moves}{scope}."
    if missed and (witness := _unrepresentable(observer, precision, wanted)):
        return Check(_ID, "refuted", True, witness[0], evidence | witness[1])
    if missed:
        return Check(
            _ID,
            "undecided",
            True,
            f"{statement} That is more than `accuracy` allows, though a worst case may be less.",
            evidence,
        )
    if wanted and scheduled:
        return Check(
            _ID, "undecided", True, f"{statement} No bound is proved for the schedule's other models.", evidence
        )
    return Check(_ID, "proved", bool(wanted), statement, evidence)


def _with_the_loop(check: Check, loop: Compensator, precision: Precision, asked: bool) -> Check:
    """The check on the estimates, with what rounding does to the closed loop, or else why that is not known."""
    plant, goals = loop.observer.plant, loop.controller.goals
    try:
        if loop.obstacle or loop.stability_check.status != "proved":
            raise DesignError(loop.obstacle or "The loop is not proved stable.")
        program = loop.program(precision)
        if "hidden" in program:
            raise DesignError("It takes its resting input from the nonlinear equations.")
        sizes = _reference_sizes(loop)
        limits = {"r": balls.each(arb, sizes), "estimate": balls.each(arb, np.abs(loop.observer.initial_estimate))}
        problem = LoopRoundingBound(program, 1, limits, loop)
        _require_affordable(problem.size, 1, asked)
        if (bound := _bound(problem)) is None:
            raise DesignError("No bound was found.")
    except (DesignError, OverflowError, NotImplementedError) as obstacle:
        return replace(check, statement=f"{check.statement} The controller's own rounding is not covered. {obstacle}")
    outputs, inputs = np.split(bound.errors, [len(plant.outputs)])
    bounds = {
        "outputs": dict(zip(plant.outputs, outputs.tolist(), strict=True)),
        "inputs": dict(zip(plant.inputs, inputs.tolist(), strict=True)),
    }
    moves = [f"`{name}` by at most {_above(error)}" for group in bounds.values() for name, error in group.items()]
    references = dict(zip(goals.references, sizes.tolist(), strict=True))
    within = text.listed(f"{size:.4g} for `{name}`" for name, size in references.items())
    within = f", with references up to {within}" if within else ""
    statement = (
        f"{check.statement} In the closed loop it moves {text.listed(moves[:_MOST_SHOWN])}: from the operating point, "
        f"without loads{within}, and while no input is at a limit."
    )
    evidence = {"loop_bounds": bounds} | ({"references": references} if references else {})
    return replace(check, statement=statement, evidence=check.evidence | evidence)


def _reference_sizes(loop: Compensator) -> Array:
    """By their ranges. Without one, it is 1 beyond the operating point's."""
    controller = loop.controller
    points, origins = controller.statics.references_at_the_point(), loop.running_law().origins[2]
    sizes = []
    for name, point, origin in zip(controller.goals.references, points, origins, strict=True):
        ends = controller.goals.ranges.get(name, (point - 1, point + 1))
        sizes.append(np.abs(balls.floats_at(np.array(ends) - point + origin, controller.timing.model.point)).max())
    return np.array(sizes)


def _require_affordable(order: int, every: int, asked: bool) -> None:
    work, steps = order**3 * every, order * every
    if work > _MOST_WORK:
        raise DesignError("The design is too large for a bound.")
    if steps > _MOST_STEPS:
        raise DesignError(f"The design is too large for a bound: states times `measure_every` exceed {_MOST_STEPS}.")
    if not asked and (work > _MOST_WORK_UNASKED or steps > _MOST_STEPS_UNASKED):
        raise DesignError("The design is too large for a bound, unless `accuracy` asks for one.")


def accuracy_warnings(checks: Checks) -> list[str]:
    check = checks.get(_ID)
    if check is None or check.required or not check.evidence.get("poor"):
        return []
    precision, names = check.evidence["precision"], text.named(check.evidence["poor"][:_MOST_SHOWN])
    advice = "Use float64" if precision == "float32" else "Choose better-conditioned states"
    return [
        f"In {precision}, rounding may move {names} by over {text.percent(_POOR)} of the estimate's size. {advice}, or "
        "give `plant.region` and `deployment.accuracy` to see whether that matters."
    ]


def _bound(problem: RoundingBound) -> Bound | None:
    for bits in balls.PRECISIONS[:2]:
        with ctx.workprec(bits):
            if found := problem.bound():
                return found
    return None


def _limits(observer: Observer) -> tuple[dict[str, Array], list[str]]:
    """The largest sizes of y, u and the first estimate; and the signals that they need but the region leaves out.

    With any of those, each size is 1 beyond the operating point's. An estimate that is left out starts at the point.
    """
    plant = observer.plant
    if missing := plant.parameters.missing([end for ends in plant.region.values() for end in ends]):
        raise DesignError(f"The region needs values for {text.named(missing)}.")
    groups = {
        "y": (plant.outputs, "outputs"),
        "u": (plant.inputs, "signals"),
        "estimate": (observer.estimates, "signals"),
    }
    with ctx.workprec(balls.PRECISIONS[0]):
        values, unbounded = signal_ranges(plant)
        limits = {}
        for key, (names, kind) in groups.items():
            zeros, points = (
                balls.evaluate_array(each(names, kind), observer.model.point)
                for each in (plant.zero_of, plant.at_the_point)
            )
            taken = [
                abs(zero) + 1 if unbounded else values[kind].get(name, point) - point + zero
                for name, zero, point in zip(names, zeros, points, strict=True)
            ]
            limits[key] = np.array([arb(each).abs_upper() for each in taken], dtype=object)
    return limits, unbounded


def _unrepresentable(observer: Observer, precision: Precision, wanted: Mapping[str, float]) -> Witness | None:
    """An estimate that may start within the region at a value which no number of the format is near enough to."""
    plant = observer.plant
    for name in (name for name in wanted if name in plant.region):
        shift = (plant.zero_of([name]) - plant.at_the_point([name]))[0]
        low, high = balls.floats_at(
            np.array([end + shift for end in plant.region[name]], dtype=object), observer.model.point
        )
        for end, other in ((high, low), (low, high)):
            near = np.array(end + (other - end) / 1000, dtype=precision)
            gap = abs(float(np.nextafter(near, near * 0) - near))
            if wanted[name] < gap / 2 and 4 * gap < (high - low) / 1000:
                statement = (
                    f"Near `{name}` = {float(near):.6g}, numbers in {precision} lie {gap:.2g} apart, so none is within "
                    f"{wanted[name]:g} of a value midway."
                )
                return statement, {"at": {name: float(near)}, "spacing": gap}
    return None


def _above(value: float) -> str:
    """To two digits, rounded up."""
    return f"{float(Context(2, ROUND_UP).create_decimal(value)):.2g}"
