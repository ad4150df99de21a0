"""A record may never claim more than is proved again, whichever release it says that it is from."""

import copy
import functools

import pytest

import designkit as dk
from designkit.workflows.allowances import EARLIER_RELEASES
from tests.examples import ranged

RELEASES = (*EARLIER_RELEASES, dk.__version__)


def lag(state="x"):
    plant = {"A": 0.5, "B": 1, "C": 1, "dt": 1, "states": [state]}
    return {"plant": plant, "observer": {"method": "given", "L": 0.2}}


def scheduled(observer, C="[1 0]", **tables):
    """The plant is stable by itself, so it stays so with no gain at all."""
    return {
        "parameters": ranged(a=(1, 1.1, 1.2)),
        "plant": {"A": "[-a 1; 0 -2]", "B": [0, 1], "C": C},
        "observer": observer | {"sample_time": 0.1},
        "deployment": {"schedule": ["a"]},
        **tables,
    }


KALMAN = {"method": "kalman", "Q": 1, "R": 1}
DESIGNS = {
    "lag": lag(),
    "swing": {
        "plant": {"equations": "x' = -sin(x)", "measurements": {"y": "x"}, "region": {"x": [-1, 1]}},
        "observer": {"method": "place", "poles": [-5], "model": "nonlinear"},
    },
    "ranged": lag() | {"parameters": ranged(a=(0.4, 0.5, 0.6)), "plant": {"A": "a", "C": 1, "dt": 1}},
    "constrained": {"plant": {"A": 0.9, "C": 1, "dt": 1}, "observer": {"method": "constrained", "bounds": 1}},
    "fast": {"plant": {"A": -1, "C": 1}, "observer": {"method": "place", "poles": [-2], "sample_time": 1e-10}},
    "kalman": scheduled(KALMAN),
    "correlated": scheduled(KALMAN | {"N": [0.1, 0.1], "form": "current"}),
    "lqr": scheduled(KALMAN, controller={"method": "lqr", "Q": 1, "R": 1}),
    "lmi": scheduled({"method": "lmi", "decay_rate": 3, "model": "linear"}),
    "robust": scheduled({"method": "place", "poles": [-5, -6], "algorithm": "robust"}, C="[1 0; 1 1]"),
    "moving poles": scheduled({"method": "place", "poles": ["-5*a", -7], "algorithm": "robust"}, C="[1 0; 1 1]"),
}


@functools.cache
def _record(name):
    return dk.run(DESIGNS[name]).to_dict()


def record_of(name, release=dk.__version__):
    return copy.deepcopy(_record(name)) | {"versions": {"designkit-observers": release}}


def check_in(record, id):
    return next(check for check in record["checks"] if check["id"] == id)


def intact(record):
    return dk.recheck(record)["record_intact"]


def scaled(record, id, keys, factor):
    holder = functools.reduce(dict.get, keys[:-1], check_in(record, id)["evidence"])
    holder[keys[-1]] *= factor
    return record


@pytest.mark.parametrize(
    ("name", "id", "keys", "factor"),
    [
        ("lag", "accurate_as_deployed", ["bounds", "x"], 0),
        ("lag", "accurate_as_deployed", ["relative", "x"], 0.999999),
        ("swing", "converges_in_region", ["rate"], 1.0009),
        ("swing", "converges_in_region", ["overshoot"], 0.999999),
        ("swing", "converges_in_region", ["initial_error", "x"], 1.000001),
        ("constrained", "switching_stable", ["rate"], 0.999999),
        ("fast", "error_dynamics_stable", ["spectral_radius_below"], 1 - 5e-10),
    ],
)
@pytest.mark.parametrize("release", RELEASES)
def test_a_bound_cannot_be_improved(name, id, keys, factor, release):
    check = intact(scaled(record_of(name, release), id, keys, factor))
    assert (check.status, check.evidence["differences"]) == ("refuted", [".".join(["checks", id, "evidence", *keys])])
    assert "but only" in check.statement


def test_only_an_earlier_release_may_have_proved_less():
    records = [scaled(record_of("swing", release), "converges_in_region", ["rate"], 0.5) for release in RELEASES]
    assert [intact(record).status for record in records] == ["proved"] * len(EARLIER_RELEASES) + ["refuted"]
    assert "proves a better bound" in intact(records[0]).statement


@pytest.mark.parametrize("state", ["noise", "statement", "algorithm", "cells", "margin", "stable_over_ranges"])
def test_no_name_of_a_state_is_special(state):
    record = dk.run(lag(state)).to_dict() | {"versions": {"designkit-observers": "0.2.0"}}
    for keys, factor in ((["bounds", state], 0.5), (["signals", "y1"], 1.0009)):
        assert intact(scaled(copy.deepcopy(record), "accurate_as_deployed", keys, factor)).status == "refuted"


@pytest.mark.parametrize(
    ("name", "id", "keys"),
    [
        ("swing", "converges_in_region", ["region"]),
        ("swing", "converges_in_region", ["region", "x"]),
        ("swing", "converges_in_region", ["initial_error"]),
        ("ranged", "stable_over_ranges", ["ranges"]),
        ("lag", "accurate_as_deployed", ["signals", "u1"]),
        ("lag", "stable_as_deployed", ["precision"]),
    ],
)
@pytest.mark.parametrize("release", RELEASES)
def test_what_limits_a_claim_cannot_be_deleted(name, id, keys, release):
    record = record_of(name, release)
    del functools.reduce(dict.get, keys[:-1], check_in(record, id)["evidence"])[keys[-1]]
    assert intact(record).status == "refuted"


@pytest.mark.parametrize("release", RELEASES)
def test_a_check_cannot_be_made_up_nor_the_main_one_left_out(release):
    record = record_of("lag", release)
    made_up = check_in(record, "stable_as_deployed") | {"id": "stable_over_ranges"}
    assert "recorded as proved, but is not" in intact(record | {"checks": [*record["checks"], made_up]}).statement
    record["checks"].remove(check_in(record, "error_dynamics_stable"))
    assert "`error_dynamics_stable` is not in the record" in intact(record).statement


@pytest.mark.parametrize(("high", "status"), [(0.55, "proved"), (5, "refuted")])
def test_the_part_that_an_undecided_check_proved_is_proved_again(high, status):
    record = record_of("ranged", "0.2.0") | {"verdict": "fail"}
    check = check_in(record, "stable_over_ranges")
    check["status"] = "undecided"
    check["evidence"] |= {"share": 0.75, "proved_within": {"a": [0.4, high]}}
    assert intact(record).status == status


@pytest.mark.parametrize(("release", "status"), [("0.2.0", "proved"), ("0.2.1", "refuted"), (["0.2.0"], "refuted")])
def test_only_a_known_release_has_allowances(release, status):
    record = record_of("lag", release)
    record["checks"].remove(check_in(record, "accurate_as_deployed"))
    assert intact(record).status == status


def test_a_warning_cannot_be_deleted():
    record = dk.run(
        lag() | {"parameters": ranged(p=(0.1, 0.2, 0.3)), "observer": {"method": "given", "L": "p"}}
    ).to_dict()
    assert intact(record).status == "proved"
    assert intact(record | {"warnings": []}).evidence["differences"] == ["warnings"]


@pytest.mark.parametrize("name", ["kalman", "correlated", "lqr", "lmi", "robust", "moving poles"])
def test_a_table_of_other_gains_is_not_the_designs_even_if_it_is_stable(name):
    record = record_of(name)
    assert dk.recheck(record).passed
    table = record["matrices"]["gain_table"]
    rows = table["value"]
    table["value"] = [[0.0] * len(row) for row in rows]
    checks = dk.recheck(record)
    assert checks["stable_as_scheduled"].status == "proved"
    assert "`gain_table` does not follow from the design at a = 1." in checks["record_intact"].statement
    table["value"] = [*rows[:-1], [*rows[-1][:-1], 1.05 * rows[-1][-1]]]
    assert "does not follow from the design at a = 1.2." in intact(record).statement
