import contextlib
import json
import os
import subprocess
import sys

import pytest

import designkit as dk
from tests.examples import derivation
from tests.reference import ROOT

DESIGNS = {
    "loop": derivation("pendulum_controller"),
    "reduced": derivation("servo_motor_reduced"),
    "kalman": derivation("servo_motor", observer={"N": [0.1, 0.1]}, controller={"method": "lqr", "Q": 1, "R": 1}),
    "biased": derivation("pendulum_biased_tachometer", controller={"method": "place", "poles": [-3, -4]}),
    "constrained": derivation("servo_motor_constrained") | {"simulation": {"duration": 0.1}},
    "placed updates": derivation("servo_motor_constrained", observer={"update_scale": 0.9}) | {"simulation": {}},
    "unknown input": derivation("motor_load_torque"),
    "given": {"plant": {"A": 1, "C": 1}, "observer": {"method": "given", "L": "2.00000000000000000000001"}},
}


def saved(design):
    return json.loads(json.dumps(dk.run(design).to_dict()))


@pytest.mark.parametrize("name", DESIGNS)
def test_a_record_is_confirmed_without_a_solver_and_fails_once_a_gain_is_spoiled(name, monkeypatch):
    record = saved(DESIGNS[name])
    for solver in (
        "synthesis.optimal.solve_riccati",
        "synthesis.pole_placement._value",
        "methods.constrained.update_options.lyapunov_weight",
        "methods.constrained.update_rules.place_movable",
    ):
        monkeypatch.setattr(f"designkit.{solver}", None)
    assert dk.recheck(record).passed
    for letter in {"L", "K", "H_1"} & set(record["matrices"]):
        spoiled = [[-50 * entry for entry in row] for row in record["matrices"][letter]["value"]]
        matrices = record["matrices"] | {letter: {"value": spoiled}}
        assert dk.recheck(record | {"matrices": matrices})["record_intact"].status == "refuted"


def test_a_stable_gain_that_misses_its_poles_fails():
    record = saved(derivation("pendulum"))
    record["matrices"]["L"]["value"][1] = [80.0]
    checks = dk.recheck(record)
    assert checks["error_dynamics_stable"].status == "proved"
    assert "`poles_placed` is recorded as proved, but is not" in checks["record_intact"].statement


def test_a_changed_design_or_verdict_fails():
    record = saved(derivation("pendulum"))
    record["design"]["title"] = "Another"
    assert "hash" in dk.recheck(record)["record_intact"].statement
    failing = saved(derivation("pendulum", observer={"poles": [1, 2]}))
    assert dk.recheck(failing)["record_intact"].status == "proved" and not dk.recheck(failing).passed
    assert dk.recheck(failing | {"verdict": "pass"})["record_intact"].status == "refuted"


@pytest.mark.parametrize(
    "change", [{"format": 2}, {"design": None}, {"checks": 3}, {"matrices": {"L": {"value": [[1, 2, 3]]}}}]
)
def test_a_malformed_record_is_bad_input(change):
    with pytest.raises(dk.InputError):
        dk.recheck(saved(derivation("pendulum")) | change)


def test_the_same_design_gives_the_same_bytes_and_the_command_confirms_them(tmp_path):
    def command(*arguments, seed="0"):
        whole = [sys.executable, "-m", "designkit", *arguments]
        return subprocess.run(whole, capture_output=True, env=os.environ | {"PYTHONHASHSEED": seed}, check=True).stdout

    first, second = (command("check", ROOT / "derivations" / "vehicle_gps.toml", "--json", seed=seed) for seed in "12")
    (tmp_path / "result.json").write_bytes(first)
    assert first == second
    assert json.loads(first)["versions"]["designkit-observers"] == dk.__version__
    assert command("recheck", tmp_path / "result.json").endswith(b"\nCONFIRMED\n")


def test_a_claim_cannot_be_widened_or_left_out():
    record = saved(derivation("vehicle_scheduled"))
    assert dk.recheck(record).passed and not dk.recheck(record | {"checks": []}).passed
    next(each for each in record["checks"] if each["id"] == "stable_over_ranges")["evidence"]["ranges"]["V"] = [0, 500]
    assert not dk.recheck(record).passed


def places(value, path=()):
    """The path to every number, flag and word in a record."""
    if isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else list(enumerate(value))[:2] or ():
            yield from places(each, (*path, key))
    if not value or not isinstance(value, dict | list):
        yield path


def spoiled(value, path):
    if path:
        copy = value.copy()
        copy[path[0]] = spoiled(value[path[0]], path[1:])
        return copy
    if isinstance(value, bool):
        return not value
    return value + "1" if isinstance(value, str) else 1.5 * value + 1 if isinstance(value, int | float) else [["k"]]


SMALL = {
    "continuous Kalman": {
        "parameters": {"k": {"value": 2, "range": [1, 3]}},
        "plant": {"A": "[-1 k; 0 -2]", "B": [0, 1], "C": [1, 0]},
        "observer": {"method": "kalman", "Q": 1, "R": 1},
        "controller": {"method": "place", "poles": [-3, -4]},
        "sensors": {"candidates": {"second": "x2"}},
    },
    "current Kalman": {
        "plant": {"A": 0.5, "B": 1, "C": 1, "dt": 0.1},
        "observer": {"method": "kalman", "Q": 1, "R": 1, "N": 0.1, "form": "current"},
        "controller": {"method": "lqr", "Q": 1, "R": 1},
    },
    "constrained": {"plant": {"A": 0.9, "C": 1, "dt": 1}, "observer": {"method": "constrained", "bounds": 1}},
}


@pytest.mark.parametrize("name", SMALL)
def test_every_part_of_a_record_is_compared_or_listed_as_not_compared(name):
    record, unnoticed = saved(SMALL[name] | {"title": name}), set()
    paths = list(places({key: each for key, each in record.items() if key != "checks"}))
    paths += [("checks", k, *path) for k, check in enumerate(record["checks"]) for path in places(check)]
    for path in paths:
        with contextlib.suppress(dk.InputError):
            if (
                path[0] != "design"
                and (intact := dk.recheck(spoiled(record, path))["record_intact"]).status == "proved"
            ):
                word = path[0] if path[0] in ("versions", "warnings", "simulations") else path[-1]
                unnoticed.add(word)
                assert word in intact.statement.partition("Not compared")[2], path
    assert {"statement", "versions"} <= unnoticed


@pytest.mark.parametrize("sample_time", [None, 0.1])
def test_a_kalman_gain_must_follow_from_its_covariance(sample_time):
    observer = {"method": "kalman", "Q": 1, "R": 1} | ({"sample_time": sample_time} if sample_time else {})
    record = saved({"plant": {"A": -1, "C": 1}, "observer": observer})
    zeroed = dk.recheck(
        record | {"matrices": {k: m | {"value": [[0.0]]} if k != "P" else m for k, m in record["matrices"].items()}}
    )
    assert zeroed["error_dynamics_stable"].status == "proved" and "does not follow" in zeroed["record_intact"].statement


def test_a_formula_may_be_spelled_in_another_way():
    record = saved(derivation("pendulum"))
    formula = record["matrices"]["L"]["formula"][1]
    formula[0] = f"({formula[0]})*J/J + 0"
    assert dk.recheck(record).passed


def test_an_earlier_release_may_have_refuted_a_point_that_is_right_to_its_last_digit():
    plant = {"equations": "x' = 2 - x^2", "measurements": {"y": "x"}, "operating_point": {"x": 1.41421}}
    record = dk.run({"plant": plant, "observer": {"method": "place", "poles": [-9]}}).to_dict()
    record["checks"][0] |= {"status": "refuted", "evidence": {"rates": {"x": 1e-5}}}
    assert record["checks"][0]["id"] == "equilibrium" and not dk.recheck(record).passed
    record["versions"] = record["versions"] | {"designkit-observers": "0.1.0"}
    assert dk.recheck(record).passed
