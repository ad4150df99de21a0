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
        "optimal.solve_riccati",
        "placement._value",
        "update_options.lyapunov_weight",
        "update_rules.place_movable",
    ):
        monkeypatch.setattr(f"designkit.observers.{solver}", None)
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
