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
from designkit.core.provenance import digest
from designkit.design.fixed_gain import FixedGainDesign
from designkit.io.files import read_text
from designkit.result import FORMAT, Result
from designkit.synthesis.optimal import UNFOUNDED_RECORD
from designkit.verify.ranges import written
from designkit.verify.recorded_table import stray_row
from designkit.workflows.allowances import Comparison, allowance_for
from designkit.workflows.differences import Difference, Places, differences, in_evidence
from designkit.workflows.study import design_and_prove

# What no release's record is compared in, since it is wording, or tells how a result was reached.
_NOT_COMPARED = {
    "the `versions`": Places("versions"),
    "the wording of statements and `warnings`": Places("checks.*.statement"),
    "the name of the `algorithm`": Places("observer.algorithm", "controller.algorithm"),
    "the sentence on the `noise`": Places("observer.noise", "controller.noise"),
    "the number of `cells` that a search took": Places(*in_evidence("cells")),
    "the `simulations`": Places("simulations"),
}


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
        result = design_and_prove({key: table for key, table in tables.items() if key != "simulation"}, "", gains)
    faults = [] if digest(design) == record.get("design_sha256") else ["The design does not match its hash."]
    faults += ["A check is listed twice."] if len(claims) < len(record["checks"]) else []
    faults += _unfounded_gains(result)
    found = result.to_dict()
    found["checks"] = {check["id"]: check for check in found["checks"]}
    comparison = Comparison({**record, "checks": claims}, found, result)
    wrong, skipped = _compared(comparison)
    faults += _in_words(wrong, comparison)
    statement = " ".join(faults) or "The design matches its hash, and the record agrees with what was recomputed."
    evidence = {"differences": [difference.name for difference in wrong], "not_compared": skipped}
    statement += f" Not compared: {text.listed(skipped)}."
    return Checks([Check("record_intact", status_of(not faults), True, statement, evidence), *result.checks.values()])


def _unfounded_gains(result: Result) -> list[str]:
    """The provers judge whatever gains they are given. These sentences name those that are not the design's own."""
    sentences = [
        f"The recorded `{design.letter}` does not follow from the recorded Riccati solution."
        for design in result.designs
        if isinstance(design, FixedGainDesign) and design.algorithm == UNFOUNDED_RECORD
    ]
    if result.schedule and (point := stray_row(result.schedule)):
        sentences.append(f"The recorded `gain_table` does not follow from the design at {written(point)}.")
    return sentences


def _compared(comparison: Comparison) -> tuple[list[Difference], list[str]]:
    """Where the record is wrong, and in words what could not be compared."""
    own = {"design", "design_sha256", "warnings", *([] if comparison.result.title else ["title"])}
    saved, found = (
        {key: value for key, value in record.items() if key not in own}
        for record in (comparison.saved, comparison.found)
    )
    wrong = []
    skipped = list(_NOT_COMPARED)[:2] + ["the `title`, which is the file's name"] * ("title" in own)
    for difference in [*differences(saved, found), *_missing_warnings(comparison)]:
        never_compared = (words for words, places in _NOT_COMPARED.items() if difference.place in places)
        if words := next(never_compared, "") or allowance_for(difference, comparison):
            skipped.append(words)
        else:
            wrong.append(difference)
    return wrong, list(dict.fromkeys(skipped))


def _missing_warnings(comparison: Comparison) -> list[Difference]:
    """A record may have more warnings than a recheck, which does not simulate, but not fewer."""
    saved, found = comparison.saved.get("warnings"), comparison.found["warnings"]
    return [] if isinstance(saved, list) and len(saved) >= len(found) else [Difference(("warnings",), saved, found)]


def _in_words(wrong: list[Difference], comparison: Comparison) -> list[str]:
    sentences, others = [], []
    for difference in wrong:
        id = difference.place[1] if difference.place[0] == "checks" else ""
        then, now = comparison.statuses(id)
        if id and id not in comparison.saved["checks"]:
            sentences.append(f"`{id}` is not in the record.")
        elif then == "proved" != now:
            sentences.append(f"`{id}` is recorded as proved, but is not.")
        elif difference.is_stronger:
            claim = f"The record claims {difference.saved!r} for `{difference.name}`"
            sentences.append(f"{claim}, but only {difference.found!r} is proved.")
        else:
            others.append(difference.name)
    listed = [f"The record differs from what is found in {text.named(dict.fromkeys(others))}."] if others else []
    return [*dict.fromkeys(sentences), *listed]


def _matrix(value: Any, name: str) -> Array:
    try:
        matrix = np.array(value, dtype=float)
    except (ValueError, OverflowError):
        matrix = np.empty(0)
    if matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise InputError("expected rows of finite numbers.", f"matrices.{name}")
    return matrix
