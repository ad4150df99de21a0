"""How far from the operating point a design converges on the plant's equations, as a section of the report."""

import math

from designkit.core.errors import DesignError, InputError
from designkit.core.findings import Section, Table
from designkit.experiments.reach import OFFSETS, measure_reach
from designkit.experiments.validity import is_nonlinear
from designkit.result import Result

TITLE = "How far from the operating point it converges"
_HEADINGS = ("State", "Below the point", "Above the point", "Tolerance")
_METHOD = (
    "A measurement on the plant's equations, not a proof. One state at a time starts away from the operating point, "
    "in its own units, while the other states and the estimate start at the point. Offsets in several states at once "
    "may be lost sooner. The table gives the last offset, in steps of about 1.5 times, up to which {} ended within "
    "the tolerance, which is a share of the offset."
)


def reach_sections(result: Result) -> list[Section]:
    """One section for a constant gain that passes on a nonlinear plant, and otherwise none."""
    design = result.compensator or result.fixed_gain_observer
    if design is None or not is_nonlinear(result.plant) or not design.verify().passed:
        return []
    try:
        reaches = measure_reach(design)
    except (DesignError, InputError) as obstacle:
        return [Section(TITLE, paragraphs=[f"This was not measured. {obstacle}"])]
    rows = [
        (f"`{name}`", _in_words(reach.below), _in_words(reach.above), f"{reach.tolerance:.0%}")
        for name, reach in reaches.items()
    ]
    if result.compensator:
        method = _METHOD.format("both the error and the state's distance from the point")
    else:
        method = _METHOD.format("the error") + " There is no controller, so an unstable plant leaves the point."
    nearest = min(reaches, key=lambda name: min(reaches[name].below, reaches[name].above))
    least = min(reaches[nearest].below, reaches[nearest].above)
    finding = [f"The least reach is that of `{nearest}`: {_in_words(least)}."] if math.isfinite(least) else []
    return [Section(TITLE, tables=[Table(_HEADINGS, rows)], paragraphs=[*finding, method])]


def _in_words(offset: float) -> str:
    if not offset:
        return f"not even {OFFSETS[0]:g}"
    return f"{offset:g}" if math.isfinite(offset) else f"all that were tried, to {OFFSETS[-1]:g}"
