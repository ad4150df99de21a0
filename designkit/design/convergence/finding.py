"""The check `converges_in_region`, for a gain that is given or one that is sought."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from flint import arb_mat, ctx

from designkit.core.aliases import Array
from designkit.core.errors import DesignError
from designkit.core.findings import Check
from designkit.core.formatting import text
from designkit.design.base import Record
from designkit.design.convergence.decay_certificate import Certificate, certify
from designkit.design.convergence.error_model import ErrorModel, Limits, error_model
from designkit.design.convergence.jacobian_enclosure import Enclosure
from designkit.design.convergence.lyapunov_search import LARGEST, best_certificate, largest_part
from designkit.design.convergence.region_witness import in_words, named_values, require_defined, unstable_point
from designkit.design.forms import ObserverForm
from designkit.math.arithmetic import balls, linear
from designkit.model.analysis.moving_point import MovingEquilibrium
from designkit.model.plant import Plant

ID, _LOCAL_ID = "converges_in_region", "converges_near_the_point"
PRECISION = balls.PRECISIONS[0]


@dataclass(frozen=True)
class Convergence:
    """The check, with the certificate for the whole region, and the matrices from which a recheck decides it again."""

    check: Check
    certificate: Certificate | None = None
    matrices: dict[str, Array] = field(default_factory=dict)


def undecided(statement: str, **evidence: Any) -> Convergence:
    return Convergence(Check(ID, "undecided", True, statement, evidence))


def checked_model(form: ObserverForm, on_equations: bool) -> ErrorModel:
    """Raises DesignError where the proof does not apply, and InputError for a region that the model cannot have."""
    if form.plant.order > LARGEST:
        raise DesignError(f"A Lyapunov function is sought for at most {LARGEST} states.")
    model = error_model(form, on_equations)
    if on_equations:
        require_defined(model)
    return model


def convergence_of(form: ObserverForm, gain: Callable[[], Array], record: Record) -> Convergence:
    """For an observer on the equations. In a recheck the record's P is judged, and no other is sought."""
    with ctx.workprec(PRECISION):
        try:
            model = checked_model(form, on_equations=True)
        except DesignError as obstacle:
            return undecided(str(obstacle))
        L, enclosure = linear.to_flint(gain(), exact=False), Enclosure(model)
        try:
            found = recorded(enclosure, L, record, "lyapunov") if record else best_certificate(enclosure, L)
        except DesignError as obstacle:
            return _failed(model, L, record, str(obstacle))
        if found:
            return proved(found)
        doubt = "No Lyapunov function was found for the whole region, nor a point where none can fall."
        return _failed(model, L, record, f"{doubt} {enclosure.hint}".strip())


def recorded(enclosure: Enclosure, L: arb_mat, record: Record, name: str) -> Certificate | None:
    P = enclosure.model.form.recorded(record, name, (L.nrows(), L.nrows()))
    return None if P is None else certify(enclosure, L, P)


def proved(certificate: Certificate) -> Convergence:
    model = certificate.enclosure.model
    errors = certificate.initial_errors
    evidence = {
        "rate": certificate.rate,
        "overshoot": certificate.overshoot,
        "region": _ends(model.region),
        "ranges": _ends(model.ranges),
        "level": certificate.level,
        "initial_error": errors,
    }
    sentences = [
        f"{_scope(model)}, the error decays at a rate of at least {certificate.rate:g}/s, with an overshoot of at most "
        f"{certificate.overshoot:g}.",
        _covered(model, errors),
        _readings(model.form.plant),
        *_conditions(model),
    ]
    check = Check(ID, "proved", True, " ".join(filter(None, sentences)), evidence)
    if model.linearised:
        check = MovingEquilibrium(model.form.plant).judged(replace(check, id=_LOCAL_ID))
    return Convergence(check, certificate, {"lyapunov": certificate.P})


def _scope(model: ErrorModel) -> str:
    if model.region:
        return f"While the plant and its estimate keep {_spans(model.region)}"
    return "On the linearisation, and so only near the operating point" if model.linearised else "Everywhere"


def _covered(model: ErrorModel, errors: dict[str, float] | None) -> str:
    if errors is None:
        plant = model.form.plant
        return "" if model.linearised or plant.angles or plant.sensor_range else "Any initial error is covered."
    shown = [f"{size:g} in `{name}`" for name, size in errors.items()]
    listed = text.listed([*shown[:6], *(["so on"] if shown[6:] else [])], "or")
    return f"While the state keeps to the region's middle half, an initial error of {listed} is covered."


def _readings(plant: Plant) -> str:
    """Beyond these the running observer wraps or skips an innovation, which the error's model does not."""
    limits = ["each angle's error stays within half a turn"] if plant.angles else []
    limits += [f"`{name}` stays inside its `sensor_range`" for name, *_ in plant.sensor_range]
    return f"This holds only while {text.listed(limits)}." if limits else ""


def _conditions(model: ErrorModel) -> list[str]:
    plant, sentences = model.form.plant, []
    if model.ranges:
        change = " from sample to sample" if model.seconds else ""
        varying = [s.name for s in model.ranges if plant.parameters[s.name].varying]
        moving = f", with {text.named(varying)} changing in any way{change}" if varying else ""
        sentences.append(
            f"It holds for {_spans(model.ranges)}{moving}, where the observer's model follows the parameters."
        )
    if model.form.every > 1:
        sentences.append("The bound is for the samples that have a measurement.")
    if model.steps:
        sentences.append("The proof is about the exported Runge-Kutta map, and leaves out the integrator's own error.")
    if unknown := [*plant.disturbances, *plant.faults]:
        sentences.append(f"It takes {text.named(unknown)} to stay at the operating point.")
    return sentences


def _failed(model: ErrorModel, L: arb_mat, record: Record, doubt: str) -> Convergence:
    statement, matrices = doubt, {}
    evidence: dict[str, Any] = {"region": _ends(model.region), "ranges": _ends(model.ranges)}
    if witness := unstable_point(model, L):
        point, pole = witness
        shown = named_values(point, [*model.F.flat, *model.H.flat, *(model.region if model.steps else ())])
        evidence |= {"at": named_values(point, list(point)), "witness": [pole.real, pole.imag]}
        statement = (
            f"At {in_words(shown) or 'every point'}, the error's Jacobian has a pole at "
            f"{text.location(pole, bool(model.seconds))}, so no quadratic function of the error falls "
            "throughout the region."
        )
    if part := _recorded_part(model, L, record) if record else largest_part(model, L):
        scale, (words, facts) = part[0], part_of_region(part[0], part[1].enclosure.model)
        statement, evidence = f"{statement} It is proved for {words}.", evidence | facts
        matrices = {"lyapunov_of_part": part[1].P, "scale_of_part": np.array([[scale]])}
    return Convergence(Check(ID, "refuted" if witness else "undecided", True, statement, evidence), None, matrices)


def part_of_region(scale: float, part: ErrorModel) -> tuple[str, dict[str, Any]]:
    """In words, and as evidence."""
    words = f"{int(100 * scale)}% of the region's size: {_spans(part.region)}"
    return words, {"scale": scale, "proved_within": _ends(part.region)}


def _recorded_part(model: ErrorModel, L: arb_mat, record: Record) -> tuple[float, Certificate] | None:
    saved = model.form.recorded(record, "scale_of_part", (1, 1))
    with contextlib.suppress(DesignError):
        if saved is not None and 0 < (scale := float(saved[0, 0])) < 1:
            found = recorded(Enclosure(model.scaled(scale)), L, record, "lyapunov_of_part")
            return (scale, found) if found else None
    return None


def _ends(limits: Limits) -> dict[str, list[float]]:
    return {symbol.name: [float(low), float(high)] for symbol, (low, high) in limits.items()}


def _spans(limits: Limits) -> str:
    return text.listed(f"`{name}` from {low:.8g} to {high:.8g}" for name, (low, high) in _ends(limits).items())
