"""The headline facts of a result, shared by the terminal summary and the report."""

import math

import numpy as np

from designkit.core.aliases import Array
from designkit.core.findings import Check
from designkit.core.formatting import text
from designkit.core.provenance import digest, versions
from designkit.math.numeric.frequency import LoopMargins
from designkit.model.analysis.sensors import SensorSelection
from designkit.model.sampling import DesignModel
from designkit.result import Result

MARGIN_HEADINGS = (
    "Loop at",
    "Upper gain margin",
    "Lower gain margin",
    "Phase margin",
    "Crossover",
    "Delay margin",
    "Peak sensitivity",
)


def title(result: Result) -> str:
    return result.title or "Observer design"


def tone(result: Result) -> str:
    """The verdict's colour: "pass", "fail", or "doubt" for a pass with warnings."""
    return "doubt" if result.verdict == "pass" and result.warnings else result.verdict


def unproved(result: Result) -> list[Check]:
    """Every refuted or undecided check. Those that decide the verdict come first."""
    checks = [check for check in result.checks.values() if check.status != "proved"]
    return sorted(checks, key=lambda check: (not check.required, check.status != "refuted"))


def conclusion(result: Result) -> str:
    """The verdict in a sentence, which names each failed check by its claim."""
    if result.verdict == "pass":
        return result.conclusion
    failed = [check for check in unproved(result) if check.required]
    claims = {status: [f"“{c.title}”" for c in failed if c.status == status] for status in ("refuted", "undecided")}
    return " ".join(f"{status.capitalize()}: {text.listed(titles)}." for status, titles in claims.items() if titles)


def footer(result: Result) -> str:
    """With the digest that the JSON has too, so that a signature is tied to one design."""
    source = f" The design's SHA-256 begins `{digest(result.tables)[:16]}`." if result.tables else ""
    return (
        f"Made with designkit {versions()['designkit-observers'] or ''}.{source} “Proved” rests on exact or ball "
        "arithmetic, for the model as it is written. Margins and simulations are floating-point measurements. "
        "Displayed numbers have six digits, and code has them all."
    )


def subtitle(result: Result) -> str:
    plant = result.plant
    what = ", with ".join(design.recipe.title for design in result.designs) or "Analysis of the plant"
    period = result.designs[0].sample_time if result.designs else plant.dt
    timing = "continuous"
    if period is not None:
        period = plant.parameters.substitute(period)
        form = f"{result.observer.form} form" if result.observer else "discrete"
        timing = f"{form}, T = {f'{float(period):.6g}' if period.is_number else text.formula(period)}"
    sizes = [text.count(len(getattr(plant, f"{kind}s")), kind) for kind in ("state", "input", "output")]
    if plant.unknown_parameters:
        sizes.insert(1, text.count(len(plant.unknown_parameters), "unknown parameter"))
    return f"{what[0].upper()}{what[1:]} · {timing} · {', '.join(sizes)}"


def pole_sets(result: Result) -> tuple[dict[str, Array], bool]:
    """The poles that have numbers, by their owner, and whether they are in z."""
    model = DesignModel(result.plant, result.designs[0].model.sample_time if result.designs else None)
    if not result.uses_linear_model or model.missing(*result.plant.system.A.flat):
        return {}, model.discrete
    sets = {"plant": np.linalg.eigvals(model.floats.A)} if result.plant.descriptor is None else {}
    observer = result.fixed_gain_observer
    for name, design in (("observer", observer), ("controller", result.controller)):
        if design and design.verification.stability:
            sets[name] = design.poles
    if observer and (match := observer.verification.match):
        sets["wanted"] = np.array(match.wanted)
    return sets, model.discrete


def sensor_sentences(selection: SensorSelection) -> list[str]:
    sentences = []
    for goal, sets in vars(selection).items():
        best = "; ".join(map(str, sets[:8])) + (f"; and {len(sets) - 8} more" if len(sets) > 8 else "")
        sentences.append(
            f"{goal.capitalize()} with {best}." if sets else f"No set of the candidates makes the plant {goal}."
        )
    return sentences


def margin_rows(result: Result) -> list[tuple[str, ...]]:
    """One row for each input, where there is a stable loop."""
    return [(name, *_margin_cells(margins)) for name, margins in result.robustness.margins.items()]


def _margin_cells(margins: LoopMargins) -> tuple[str, ...]:
    factors = (
        f"×{f:.3g} ({20 * math.log10(f):+.1f} dB)" if f else "unlimited" for f in (margins.gain_up, margins.gain_down)
    )
    phase = (
        ("unlimited", "none") if margins.phase is None else (f"{margins.phase:.1f}°", f"{margins.crossover:.4g} rad/s")
    )
    delay = "unlimited" if margins.delay is None else f"{margins.delay:.3g} s"
    return *factors, *phase, delay, f"{margins.peak_sensitivity:.3g}"
