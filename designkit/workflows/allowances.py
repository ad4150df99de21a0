"""How the record of an earlier release may differ from what this one finds.

Anyone can edit a record's version. So an allowance may let a record say less than is found, but never more.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from designkit.core.provenance import DISTRIBUTION
from designkit.design.fixed_gain import FixedGainDesign
from designkit.result import Result
from designkit.workflows.differences import ABSENT, Difference, Places, in_evidence, is_number

EARLIER_RELEASES = ("0.1.0", "0.2.0")

# These say where, or for what, a check holds. Without one of them a record would claim more.
_SCOPE = ("region", "ranges", "signals", "precision", "tolerance", "level", "initial_error", "overshoot", "stable_when")
# A check that is not proved may still prove these.
_PARTIAL_CLAIMS = ("bounds", "relative", "proved_within", "best_rate")
_IN_EVERY_RELEASE = (
    *("observable", "detectable", "stabilizable", "poles_placed", "controller_poles_placed"),
    *("error_dynamics_stable", "closed_loop_stable", "converges_in_region"),
)
_FIRST_KEYS = (
    *("format", "title", "verdict", "plant", "operating_point", "observability", "observer", "controller"),
    *("compensator", "sensors", "matrices", "checks", "warnings"),
)


@dataclass(frozen=True)
class Comparison:
    """A record beside the result that is found again. Both mappings have their checks by id."""

    saved: Mapping[str, Any]
    found: Mapping[str, Any]
    result: Result

    @property
    def release(self) -> Any:
        versions = self.saved.get("versions")
        return versions.get(DISTRIBUTION) if isinstance(versions, Mapping) else None

    def statuses(self, id: str) -> tuple[Any, Any]:
        """What became of a check then, and now. It is None where there was no such check."""
        return self.saved["checks"].get(id, {}).get("status"), self.found["checks"].get(id, {}).get("status")


class Allowance(NamedTuple):
    """It holds for records up to the `last` release. In its `words`, {check} and {place} stand for the difference's."""

    last: str
    places: Places
    words: str
    applies: Callable[[Difference, Comparison], bool] = lambda difference, comparison: True


def _is_new_key(difference: Difference, comparison: Comparison) -> bool:
    """A later release may add a field, but no entry of a field, and nothing that narrows an old claim."""
    if difference.saved is not ABSENT:
        return False
    match difference.place:
        case (key,):
            return key not in _FIRST_KEYS
        case ("checks", id):
            return id not in _IN_EVERY_RELEASE
        case ("checks", _, "evidence", key):
            return key not in _SCOPE and key not in _PARTIAL_CLAIMS
        case ("simulations" | "checks" | "matrices" | "operating_point", *_):
            return False
        case (_, key) | (_, "integrator" | "cases", key) | ("compensator", "margins", _, key):
            return key not in ("lost_when", "conditions", "exceptions", "cases", "sample_time", "measure_every")
    return False


def _was_left_open(difference: Difference, comparison: Comparison) -> bool:
    """A check that was undecided claims nothing, unless it proved a part, which must then be proved again."""
    id, *keys = difference.place[1:]
    if comparison.statuses(id)[0] != "undecided":
        return False
    then = comparison.saved["checks"][id]["evidence"]
    now = comparison.found["checks"].get(id, {}).get("evidence", {})
    if not any(then.get(key) for key in _PARTIAL_CLAIMS):
        return True
    if keys[1:2] == ["proved_within"]:
        whole = now.get("region", {}) | now.get("ranges", {}) if comparison.statuses(id)[1] == "proved" else {}
        return _lies_within(then.get("proved_within"), whole or now.get("proved_within"))
    return bool(keys) and keys[1:2] not in ([key] for key in (*_SCOPE, *_PARTIAL_CLAIMS)) and keys != ["evidence"]


def _lies_within(inner: Any, outer: Mapping[str, list[float]] | None) -> bool:
    if not (isinstance(inner, Mapping) and outer and inner.keys() == outer.keys()):
        return False
    if not all(isinstance(ends, list) and len(ends) == 2 and all(map(is_number, ends)) for ends in inner.values()):
        return False
    return all(low <= inner[name][0] and inner[name][1] <= high for name, (low, high) in outer.items())


def _failed_for_an_open_check(difference: Difference, comparison: Comparison) -> bool:
    undecided = any(comparison.statuses(id)[0] == "undecided" for id in comparison.saved["checks"])
    return difference.saved == "fail" and (undecided or bool(_derived_since(comparison)))


def _has_another_witness(difference: Difference, comparison: Comparison) -> bool:
    """A search that refutes the same claim may stop elsewhere."""
    id, _, key, *_ = (*difference.place[1:], "")
    searched = "cells" in comparison.found["checks"][id]["evidence"]
    return searched and comparison.statuses(id) == ("refuted", "refuted") and key not in (*_SCOPE, *_PARTIAL_CLAIMS)


def _refuted_a_rounded_point(difference: Difference, comparison: Comparison) -> bool:
    return comparison.statuses("equilibrium") == ("refuted", "proved")


def _derived_since(comparison: Comparison) -> list[str]:
    """The Kalman and LQR gains for which a failed record lacked values, and which are now formulas."""
    if comparison.saved.get("verdict") != "fail":
        return []
    designs = [design for design in comparison.result.designs if isinstance(design, FixedGainDesign)]
    letters = [design.letter for design in designs if design.outcome.validity and design.outcome.missing]
    return [letter for letter in letters if letter not in comparison.saved["matrices"]]


def _waited_for_values(difference: Difference, comparison: Comparison) -> bool:
    letters = _derived_since(comparison)
    return bool(letters) and (difference.place[0] == "checks" or difference.place[1] in letters)


def _had_no_formula(difference: Difference, comparison: Comparison) -> bool:
    _, letter, key, *_ = difference.place
    saved = comparison.saved["matrices"][letter]
    return saved.get(key) is None and (key == "where_formula" or saved.get("formula") is None)


def _had_other_margins(difference: Difference, comparison: Comparison) -> bool:
    """They were measured in continuous time if the period had no value, and at high frequencies in a stiff loop."""
    if (loop := comparison.result.compensator) is None:
        return False
    model = loop.observer.model
    return (model.discrete and not model.seconds) or loop.open_loop.is_stiff


def _had_no_loop(difference: Difference, comparison: Comparison) -> bool:
    """A filter and a controller were not joined."""
    loop = comparison.result.compensator
    return difference.place == ("compensator",) and difference.saved is None and bool(loop and loop.has_a_filter)


ALLOWANCES = (
    Allowance("0.2.0", Places("*"), "`{place}`, which an earlier release lacked", _is_new_key),
    Allowance(
        "0.2.0",
        Places("*"),
        "`{place}`, for which this release proves a better bound",
        lambda difference, comparison: difference.is_weaker,
    ),
    Allowance("0.2.0", Places("checks.*"), "`{check}`, which an earlier release did not prove", _was_left_open),
    Allowance("0.2.0", Places("verdict"), "the `verdict`, which waited for a proof", _failed_for_an_open_check),
    Allowance("0.2.0", Places(*in_evidence("*")), "the witness against `{check}`", _has_another_witness),
    Allowance("0.2.0", Places("compensator"), "the `compensator`, which an earlier release lacked", _had_no_loop),
    Allowance("0.2.0", Places("warnings"), "the number of `warnings`"),
    Allowance("0.2.0", Places(*in_evidence("point", of="locally_observable")), "the point at which a rank was tested"),
    Allowance(
        "0.1.0",
        Places("observability.cases.exceptions"),
        "the `exceptions` to a loss of observability, which an earlier release did not seek",
        lambda difference, comparison: difference.saved is ABSENT,
    ),
    Allowance(
        "0.1.0",
        Places("checks.equilibrium"),
        "`equilibrium`, which an earlier release refuted for a point that is right to its last digit",
        _refuted_a_rounded_point,
    ),
    Allowance(
        "0.1.0",
        Places("matrices.*", "checks.error_dynamics_stable.required", "checks.closed_loop_stable.required"),
        "`{place}`, since an earlier release had no formula for the gain",
        _waited_for_values,
    ),
    Allowance(
        "0.2.0",
        Places("matrices.*.formula", "matrices.*.where", "matrices.*.where_formula"),
        "the formulas that an earlier release lacked",
        _had_no_formula,
    ),
    Allowance(
        "0.1.0",
        Places("compensator.margins.*.*"),
        "the loop's `margins`, which an earlier release measured less well",
        _had_other_margins,
    ),
)


def allowance_for(difference: Difference, comparison: Comparison) -> str:
    """In words, why the record may differ here; or nothing, if it may not."""
    if comparison.release not in EARLIER_RELEASES:
        return ""
    since = EARLIER_RELEASES[EARLIER_RELEASES.index(comparison.release) :]
    for allowance in ALLOWANCES:
        if (
            allowance.last in since
            and difference.place in allowance.places
            and allowance.applies(difference, comparison)
        ):
            return allowance.words.format(place=difference.name, check="".join(difference.place[1:2]))
    return ""
