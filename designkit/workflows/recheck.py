"""Confirms a saved result: the provers run again on its gains, and no solver does."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from designkit.core.aliases import Array
from designkit.core.errors import InputError, respelled, under
from designkit.core.findings import Check, Checks, status_of
from designkit.core.formatting import text
from designkit.core.provenance import DISTRIBUTION, digest
from designkit.design.fixed_gain import FixedGainDesign
from designkit.io.files import read_text
from designkit.result import FORMAT, Result
from designkit.synthesis.optimal import UNFOUNDED_RECORD
from designkit.workflows.differences import Path as Place
from designkit.workflows.differences import differences
from designkit.workflows.study import carry_out

# An earlier release may have had no such check for a design.
_OWN_TO_A_RELEASE = ("observable_over_ranges", "stable_over_ranges", "accurate_as_deployed", "stable_without_a_sensor")
_ADDED_SINCE = (("nonlinear",), ("checks", "locally_observable"))
_MARGINS = ("compensator", "margins")
_WAITED_FOR_VALUES = (
    ("verdict",),
    *(("checks", id, "required") for id in ("error_dynamics_stable", "closed_loop_stable")),
)


def recheck(saved: str | os.PathLike[str] | Mapping[str, Any]) -> Checks:
    """Confirm a saved result, by deciding every check again for the gains that it holds.

    Parameters
    ----------
    saved : str, path or mapping
        A JSON file from ``designkit check --json``, or what `Result.to_dict` returned for a result of `run`.

    Returns
    -------
    Checks
        The checks as they come out now. The first, `record_intact`, says whether the record agrees with all that can be
        recomputed from its design and its gains. Its statement, and ``not_compared`` in its evidence, list the rest.

    Raises
    ------
    InputError
        If the record cannot be read, is malformed, or does not hold its design.

    Examples
    --------
    >>> import designkit as dk
    >>> saved = dk.run({"plant": {"A": -1, "C": 1}, "observer": {"method": "place", "poles": [-50]}}).to_dict()
    >>> dk.recheck(saved).passed
    True
    >>> saved["matrices"]["L"]["value"] = [[-49.0]]
    >>> dk.recheck(saved)["record_intact"].status
    'refuted'
    """
    if isinstance(saved, Mapping):
        return _recheck(saved)
    try:
        try:
            record = json.loads(read_text(Path(saved)))
        except (json.JSONDecodeError, RecursionError) as error:
            raise InputError(f"is not valid JSON: {error}.") from None
        return _recheck(record)
    except InputError as error:
        raise InputError(error.cause, error.key, str(saved)) from None


def _recheck(record: Any) -> Checks:
    if not isinstance(record, Mapping) or record.get("format") != FORMAT:
        raise InputError(f"expected a result of format {FORMAT}, from `designkit check --json`.")
    if not isinstance(design := record.get("design"), Mapping):
        raise InputError("is missing. Only the result of a design file, or of `run`, holds its design.", "design")
    try:
        claims = {str(check["id"]): check | {"evidence": dict(check["evidence"])} for check in record["checks"]}
        gains = {name: _matrix(each["value"], name) for name, each in record["matrices"].items() if each["value"]}
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError):
        raise InputError("has malformed `checks` or `matrices`.") from None
    with under("design"):
        tables = respelled(design, ("simulation",))
        result = carry_out({key: each for key, each in tables.items() if key != "simulation"}, "", gains)
    faults = [] if digest(design) == record.get("design_sha256") else ["The design does not match its hash."]
    faults += ["A check is listed twice."] if len(claims) < len(record["checks"]) else []
    faults += [
        f"The recorded `{each.letter}` does not follow from the recorded Riccati solution."
        for each in result.designs
        if isinstance(each, FixedGainDesign) and each.algorithm == UNFOUNDED_RECORD
    ]
    wrong, skipped = _compared({**record, "checks": claims}, result)
    faults += _in_words(wrong, claims, result)
    statement = " ".join(faults) or "The design matches its hash, and the record agrees with what was recomputed."
    evidence = {"differences": list(map(_dotted, wrong)), "not_compared": skipped}
    statement += f" Not compared: {text.listed(skipped)}."
    return Checks([Check("record_intact", status_of(not faults), True, statement, evidence), *result.checks.values()])


def _compared(record: Mapping[str, Any], result: Result) -> tuple[list[Place], list[str]]:
    """The places where the record is wrong, and in words what could not be compared."""
    found = result.to_dict()
    found["checks"] = {check["id"]: check for check in found["checks"]}
    made_by = record.get("versions")
    earlier = isinstance(made_by, Mapping) and made_by.get(DISTRIBUTION) != found["versions"][DISTRIBUTION]
    skipped = ["the `versions`", "the wording of statements and `warnings`"]
    skipped += ["the name of the `algorithm`"] if result.designs else []
    skipped += ["the sentence on the `noise`"] if any(each.noise_reading for each in result.designs) else []
    skipped += ["the `title`, which is the file's name"] if not result.title else []
    skipped += ["the `simulations`"] if record.get("simulations") else []
    ignored = {"design", "design_sha256", "versions", "simulations", "title" if not result.title else ""}
    searched = [name for name, check in record["checks"].items() if "cells" in check["evidence"]]
    skipped += ["the number of `cells` that a search took"] if searched else []
    # What an earlier release left undecided over the ranges, this one may decide, and its search takes another way.
    # It also refuted an operating point that was right to its last digit.
    redone = [*searched, *(name for name in record["checks"] if name == "equilibrium" and _is_proved(name, result))]
    open_then = [name for name in redone if earlier and record["checks"][name].get("status") != "proved"]
    skipped += [f"`{name}`, which an earlier release did not prove" for name in open_then]
    ignored |= {"verdict"} if set(open_then) - {"equilibrium"} and record.get("verdict") == "fail" else set()
    derived = _derived_since(record, result) if earlier else []
    skipped += [f"`{letter}` and the verdict, since an earlier release had no formula for it" for letter in derived]
    wrong = []
    for place, absent in differences(record, found):
        if place[0] in ignored or place[0] == "warnings" or place[-1] in ("statement", "algorithm", "cells", "noise"):
            continue
        if place[0] == "checks" and place[1:2] and place[1] in open_then:
            continue
        if derived and (place in _WAITED_FOR_VALUES or place in [("matrices", letter) for letter in derived]):
            continue
        if earlier and _had_no_formula(record, place):
            continue
        if earlier and place[:2] == _MARGINS and len(place) == 4 and (cause := _measured_otherwise(result)):
            skipped.append(f"the loop's `margins`, which an earlier release measured {cause}")
        elif earlier and (place[-1] in _OWN_TO_A_RELEASE or (absent and (_is_detail(place) or place in _ADDED_SINCE))):
            skipped += [] if absent else [f"`{_dotted(place)}`, which is an earlier release's"]
        else:
            wrong.append(place)
    return wrong, list(dict.fromkeys(skipped))


def _measured_otherwise(result: Result) -> str:
    """How an earlier release's margins of this loop fell short, if they did."""
    if (loop := result.compensator) is None:
        return ""
    if loop.observer.model.discrete and not loop.observer.model.seconds:
        return "in continuous time"
    return "at high frequencies only" if loop.open_loop.is_stiff else ""


def _derived_since(record: Mapping[str, Any], result: Result) -> list[str]:
    """The Kalman and LQR gains for which a failed record lacked values, and which are now formulas."""
    designs = [each for each in result.designs if isinstance(each, FixedGainDesign) and record.get("verdict") == "fail"]
    formulas = [each.letter for each in designs if each.outcome.validity and each.outcome.missing]
    return [letter for letter in formulas if letter not in record["matrices"]]


def _had_no_formula(record: Mapping[str, Any], place: Place) -> bool:
    """Whether this is part of a closed form for a gain that the record has in numbers only."""
    if place[0] != "matrices" or place[2:3] not in (("formula",), ("where",), ("where_formula",)):
        return False
    saved = record["matrices"][place[1]]
    return saved.get("formula") is None and saved.get(place[2]) is None


def _is_detail(place: Place) -> bool:
    """Whether a later release may have added this key."""
    return len(place) > 2 and (place[0] != "matrices" or place[2:] == ("where_formula",))


def _in_words(wrong: list[Place], claims: Mapping[str, Any], result: Result) -> list[str]:
    sentences, others = [], []
    for place in wrong:
        name = str(place[1]) if len(place) > 1 else ""
        if place[0] == "checks" and name not in claims:
            sentences.append(f"`{name}` is not in the record.")
        elif place[0] == "checks" and claims[name].get("status") == "proved" and not _is_proved(name, result):
            sentences.append(f"`{name}` is recorded as proved, but is not.")
        else:
            others.append(_dotted(place))
    listed = [f"The record differs from what is found in {text.named(dict.fromkeys(others))}."] if others else []
    return [*dict.fromkeys(sentences), *listed]


def _is_proved(id: str, result: Result) -> bool:
    return id in result.checks and result.checks[id].status == "proved"


def _dotted(place: Place) -> str:
    return ".".join(key for key in place if isinstance(key, str))


def _matrix(value: Any, name: str) -> Array:
    try:
        matrix = np.array(value, dtype=float)
    except (ValueError, OverflowError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise InputError("expected rows of finite numbers.", f"matrices.{name}")
    return matrix
