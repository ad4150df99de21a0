"""What the verdict covers and what it does not. To add a line, write a function and name it in `_LINES`."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from designkit.core.errors import respelled
from designkit.core.formatting import text
from designkit.experiments.validity import is_nonlinear
from designkit.model.plant import Plant
from designkit.report.evidence import spans
from designkit.result import Result

_MOST_NAMED = 8
_STABLE_OVER_RANGES = ("stable_over_ranges", "stable_as_scheduled", "stable_while_varying", "converges_in_region")


class ScopeLine(NamedTuple):
    """Both parts are phrases without a capital or a full stop, which make sense without the topic."""

    topic: str
    covers: str
    leaves_out: str


def scope(result: Result) -> list[ScopeLine]:
    return [line for write in _LINES if (line := write(result))]


def headings(result: Result) -> tuple[str, str]:
    return (
        ("PASS covers", "It does not cover") if result.verdict == "pass" else ("The checks are about", "And not about")
    )


def is_proved(result: Result, id: str) -> bool:
    return id in result.checks and result.checks[id].status == "proved"


def model_parameters(plant: Plant) -> list[str]:
    """Those on which the model depends, and that no observer estimates."""
    equations = plant.origin.equations
    written = [side for sides in equations.sides for side in sides] if equations else []
    names = plant.parameters.used_in([*plant.entries, *written, *(plant.model.h if equations else ())])
    of_the_point = [symbol.name for symbol in plant.point_parameters]
    return [name for name in names if name not in (*of_the_point, *plant.unknown_parameters)]


def proved_ranges(result: Result) -> dict[str, Sequence[float]]:
    """The ranges over which the design is proved stable; or, without a design, the plant observable."""
    ids = _STABLE_OVER_RANGES if result.designs else ("observable_over_ranges",)
    proofs = [result.checks[id].evidence for id in ids if is_proved(result, id)]
    return {name: ends for evidence in proofs for name, ends in evidence.get("ranges", {}).items()}


def has_fitted_ranges(result: Result) -> bool:
    """Whether the design asks a fit for ranges."""
    table = respelled(result.tables or {}, ["fit"]).get("fit") or {}
    return respelled(table, ["ranges"]).get("ranges") is not None


def period(result: Result) -> str:
    """The sample time with its unit, or nothing in continuous time."""
    seconds = result.designs[0].sample_time if result.designs else result.plant.dt
    return "" if seconds is None else f"{_value(result.plant, seconds)} s"


def _value(plant: Plant, expression: sp.Expr) -> str:
    value = plant.parameters.substitute(expression)
    return f"{float(value):.6g}" if value.is_number else text.formula(value)


def _operating_point(plant: Plant) -> str:
    signals = plant.operating_point.signals if plant.operating_point else {}
    values = {name: _value(plant, value) for name, value in signals.items()}
    away = [f"`{name}` = {value}" for name, value in values.items() if value != "0"]
    if not away:
        return "the origin"
    if len(away) > _MOST_NAMED:
        return text.listed([*away[:_MOST_NAMED], f"{len(away) - _MOST_NAMED} more values"])
    return text.listed([*away, "all else 0"] if len(away) < len(values) else away)


def _model(result: Result) -> ScopeLine:
    plant = result.plant
    delays = ", with its delays" if plant.delayed else ""
    mismatch = "any difference between the model and the machine"
    if not is_nonlinear(plant):
        return ScopeLine("Model", f"the linear model as written{delays}", mismatch)
    if not result.uses_linear_model:
        return ScopeLine("Model", "the nonlinear equations as written", mismatch)
    linearised = f"the model linearised at {_operating_point(plant)}{delays}"
    if is_proved(result, "converges_in_region"):
        covers = f"the nonlinear equations for the observer's convergence, and for the rest {linearised}"
        return ScopeLine("Model", covers, mismatch)
    return ScopeLine("Model", linearised, f"the nonlinear terms, and {mismatch}")


def _parameters(result: Result) -> ScopeLine | None:
    plant = result.plant
    ranges = proved_ranges(result)
    fixed = [name for name in model_parameters(plant) if name not in ranges]
    given = [name for name in fixed if plant.parameters[name].value is not None]
    symbolic = [name for name in fixed if name not in given]
    if not (ranges or fixed):
        return None
    covers = []
    leaves_out = []
    if ranges:
        varying = [name for name in ranges if _may_vary(result, name)]
        constant = [name for name in ranges if name not in varying]
        covers += [f"{_spans(ranges, varying)}, varying at any rate"] if varying else []
        covers += [f"any constant {_spans(ranges, constant)}"] if constant else []
        statistical = " (those that a fit has set are statistical)" * has_fitted_ranges(result)
        leaves_out.append(f"parameters outside these ranges{statistical}")
        leaves_out += [f"a change of {text.named(constant, 'or')} in time"] if constant else []
        if result.observer and not result.deployment.scheduled:
            leaves_out.append("the bias of an observer that keeps the given values")
    if given:
        covers.append(f"the given {'values' if given[1:] else 'value'} of {text.named(given)}")
        leaves_out.append(f"other values of {text.named(given, 'or') if ranges else 'the parameters'}")
    if symbolic:
        covers.append(f"almost all values of {text.named(symbolic)}, where a check needs no numbers")
        leaves_out.append(f"any particular value of {text.named(symbolic, 'or')}")
    return ScopeLine("Parameters", "; ".join(covers), "; ".join(leaves_out))


def _may_vary(result: Result, name: str) -> bool:
    parameters = result.plant.parameters
    return name in parameters and parameters[name].varying and is_proved(result, "stable_while_varying")


def _spans(ranges: Mapping[str, Sequence[float]], names: list[str]) -> str:
    return spans({name: ranges[name] for name in names})


def _region(result: Result) -> ScopeLine | None:
    observer = result.observer
    if is_proved(result, "converges_in_region"):
        return _proved_region(result)
    if observer and observer.assumptions:
        covers = "what the outputs reveal, at almost all states"
        revealed = result.checks.get("locally_observable")
        drifting = revealed.evidence.get("may_drift") if revealed else None
        drift = f"the drift of {text.named(drifting)}; " if drifting else ""
        if is_proved(result, "converges_near_the_point"):
            covers += "; convergence near the operating point"
            return ScopeLine("Region", covers, f"{drift}convergence from afar")
        return ScopeLine("Region", covers, f"{drift}the filter's convergence, from any start")
    if not result.uses_linear_model:
        return ScopeLine("Region", "almost all states and inputs", "special states or inputs, at which rank is lost")
    if is_nonlinear(result.plant):
        declared = "`plant.region` as a whole, or " if result.plant.region else ""
        return ScopeLine("Region", "small deviations from that point", f"{declared}deviations of any stated size")
    if result.controller and result.controller.goals.limits:
        return ScopeLine("Region", "any state while no input is at a limit", "sensors that saturate")
    if result.designs:
        return ScopeLine("Region", "states and initial errors of any size", "sensors that saturate")
    return None


def _proved_region(result: Result) -> ScopeLine:
    evidence = result.checks["converges_in_region"].evidence
    region = evidence.get("region")
    loop = ["the loop far from the operating point"] if result.controller and is_nonlinear(result.plant) else []
    if not region:
        return ScopeLine("Region", "every state and every initial error", "; ".join([*loop, "sensors that saturate"]))
    covers = f"the plant and its estimate within {spans(region)}"
    return ScopeLine("Region", covers, "; ".join(["a plant or an estimate that leaves that region", *loop]))


def _readings(result: Result) -> ScopeLine | None:
    """A program that wraps an innovation or skips a reading is no longer the linear one that was proved."""
    observer = result.observer if result.compensator else result.fixed_gain_observer
    if observer is None:
        return None
    covers, leaves_out = [], []
    if observer.safeguards.gate:
        covers.append("readings that the gate accepts")
        leaves_out.append("a load or a fault that makes it reject them")
    if angles := [result.plant.outputs[j] for j in observer.safeguards.output_angles]:
        covers.append(f"errors in {text.named(angles)} of under half a turn")
        leaves_out.append("larger ones, which are wrapped")
    if limited := [name for name, *_ in result.plant.sensor_range]:
        covers.append(f"readings of {text.named(limited)} within range")
        leaves_out.append("the samples in which a saturated one is skipped")
    return ScopeLine("Readings", "; ".join(covers), "; ".join(leaves_out)) if covers else None


def _feedback(result: Result) -> ScopeLine | None:
    if result.controller is None:
        return None
    if result.compensator is None:
        return ScopeLine("Loop", "feedback from the true state", "feedback from an estimate")
    if result.compensator.has_a_filter:
        return ScopeLine("Loop", "feedback from the settled filter", "the loop until the filter settles")
    return ScopeLine("Loop", "feedback from the estimate", "dynamics of the actuators that the model lacks")


def _tracking(result: Result) -> ScopeLine | None:
    if not (result.controller and is_proved(result, "tracks_without_offset")):
        return None
    covers = f"no steady error in {text.named(result.controller.goals.references)}, for constant references"
    if result.checks["tracks_without_offset"].evidence.get("holds_on_a_wrong_model"):
        return ScopeLine("Tracking", covers, "references that move")
    return ScopeLine(
        "Tracking", covers, "references that move; the offset from a load or an error that the model lacks"
    )


def _limits(result: Result) -> ScopeLine | None:
    if result.controller is None:
        return None
    if not is_proved(result, "stable_with_limits"):
        return ScopeLine("Limits", "inputs that are never limited", "actuators that saturate")
    clamped = f"{text.named(result.controller.goals.limits)} clamped, in the linear model at the given values"
    reach = result.checks["stable_with_limits"].evidence.get("reach")
    if not reach:
        return ScopeLine("Limits", f"{clamped}, from every state", "a reference or a load that the limits cannot hold")
    sizes = (f"{size:g} {result.plant.unit_of(name)}".strip() + f" in `{name}`" for name, size in reach.items())
    covers = f"{clamped}, from a set that reaches {text.listed(sizes, 'or')}"
    return ScopeLine("Limits", covers, "starts outside that set, which a load or a reference may shrink")


def _timing(result: Result) -> ScopeLine | None:
    if not result.designs:
        return None
    if not (interval := period(result)):
        return ScopeLine("Timing", "continuous time", "sampling, or an integrator's step")
    every = result.observer.measure_every if result.observer else 1
    covers = f"a sample every {interval}" + (f", and a measurement at one in {every}" if every > 1 else "")
    if late := result.controller.goals.computing_delay if result.controller else 0:
        covers += f", with {text.count(late, 'sample')} to compute"
    return ScopeLine("Timing", covers, "jitter, lost samples and undeclared delays")


def _precision(result: Result) -> ScopeLine | None:
    if not result.designs:
        return None
    precision = result.precision
    stored = f"coefficients rounded to {precision}"
    if not is_proved(result, "stable_as_deployed"):
        return ScopeLine("Precision", "exact arithmetic", f"any rounding in {precision}")
    if is_proved(result, "accurate_as_deployed"):
        return ScopeLine("Precision", f"{stored}, and a bound on the rounding in each step", "any other number format")
    return ScopeLine("Precision", stored, "the rounding in each step")


_LINES: list[Callable[[Result], ScopeLine | None]] = [
    _model,
    _parameters,
    _region,
    _readings,
    _feedback,
    _tracking,
    _limits,
    _timing,
    _precision,
]
