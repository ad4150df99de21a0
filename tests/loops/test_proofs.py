"""The three checks on a whole loop, each proved and refuted."""

import copy
import json

import numpy as np
import pytest

import designkit as dk
from designkit.report.opening.scope import scope
from tests.examples import floats, lag, pendulum
from tests.loop_cases import CONTROLLERS, designed, whole_loop


def tracking(observer, **goals):
    controller = dk.lqr_controller(observer.plant, 1, 1, sample_time=observer.sample_time, **goals)
    return dk.Result.of(dk.Compensator(observer, controller))


@pytest.mark.parametrize("name", CONTROLLERS)
def test_the_shared_loops_pass_and_recheck(name):
    result = designed(name)
    assert result.verdict == "pass"
    assert dk.recheck(result.to_dict()).passed


def test_a_load_that_is_not_estimated_leaves_an_offset():
    plant = dk.Plant(-1, 1, 1, G=1)
    observer = dk.given_observer(plant, 4)
    result = dk.Result.of(dk.Compensator(observer, dk.given_controller(plant, 2, track=["y1"])))
    # At rest x̂ = 4x/7 and x = d - 2x̂, so x = 7d/15.
    check = result.checks["tracks_without_offset"]
    assert (check.status, check.evidence["steady_error"], result.verdict) == ("refuted", pytest.approx(7 / 15), "fail")
    assert tracking(observer, integral_action=["y1"]).checks["tracks_without_offset"].status == "proved"


def test_feedforward_alone_is_no_failure_but_a_warning():
    result = tracking(dk.place_observer(lag(), [-5]), track=["y1"])
    assert (result.checks["tracks_without_offset"].status, result.verdict) == ("refuted", "pass")
    assert "may miss its references" in result.warnings[-1]


@pytest.mark.parametrize(("biases", "robust"), [({"inputs": "u1"}, False), ({"inputs": "u1", "sensors": "y2"}, True)])
def test_a_wrong_model_needs_as_many_constants_as_outputs(biases, robust):
    A, B = floats(pendulum())[:2]
    plant = dk.Plant(A, B, [[0, 1], [1, 1]]).with_bias(**biases)
    result = tracking(dk.kalman_observer(plant, 1, 1), track=["y1"])
    check = result.checks["tracks_without_offset"]
    assert (check.status, check.evidence["holds_on_a_wrong_model"]) == ("proved", robust)
    law = result.compensator.to_control()
    sensing = np.array([[0, 1], [1, 1.2]])
    loop = np.block([[1.3 * A + B @ law.D[:, :2] @ sensing, B @ law.C], [law.B[:, :2] @ sensing, law.A]])
    rest = np.linalg.solve(loop, -np.concatenate([B @ law.D[:, 2], law.B[:, 2]]))
    assert (abs(rest[1] - 1) < 1e-9) == robust


def test_a_load_that_is_modelled_as_a_sinusoid_is_not_cancelled_at_rest():
    plant = dk.Plant(-1, 1, 1, G=1)
    for shape, status in (("ramp", "proved"), ({"frequency": 2}, "refuted")):
        observer = dk.unknown_input_observer(plant, sample_time=0.1, disturbance_model=shape)
        assert tracking(observer, track=["y1"]).checks["tracks_without_offset"].status == status


def test_a_reference_out_of_reach_has_a_witness():
    result = dk.run(whole_loop("flywheel_with_delay", {"track": {"enc": [0, 1000]}}))
    check = result.checks["reference_reachable"]
    assert (check.status, check.evidence["at"], check.evidence["resting_input"]) == ("refuted", {"enc_ref": 1000}, 23)
    assert result.checks["stable_with_limits"].status == "refuted"
    assert "from -521.7 to 521.7" in designed("flywheel_with_delay").checks["reference_reachable"].statement


@pytest.mark.parametrize(("high", "status"), [(0.0239, "proved"), (0.0241, "refuted")])
def test_the_reach_covers_the_parameters_ranges(high, status):
    parameters = {"kV": {"value": 0.023, "range": [0.022, high]}}
    result = dk.run(whole_loop("flywheel_with_delay", {"track": {"enc": [0, 500]}}, parameters=parameters))
    assert result.checks["reference_reachable"].status == status


def test_a_resting_input_may_touch_its_limit():
    parameters = {"Kp": {"value": 0.9, "range": [0.8, 1]}}
    result = dk.run(whole_loop("heater_with_dead_time", {"track": {"temp": [23, 70]}}, parameters=parameters))
    assert result.checks["reference_reachable"].evidence["room"] == {"Q": 0}


@pytest.mark.parametrize(("limit", "status"), [(3.63, "proved"), (3.62, "refuted")])
def test_the_arm_needs_most_between_the_ends_of_its_range(limit, status):
    result = dk.run(whole_loop("arm_with_gravity", {"limits": {"v": [-12, limit]}}))
    assert 3.62 < 15.7 * 0.05714 / 0.2476 < 3.63
    assert result.checks["reference_reachable"].status == status


@pytest.mark.parametrize(("limit", "status"), [(0.76, "proved"), (0.74, "refuted")])
def test_integrators_share_the_work_as_the_gain_does(limit, status):
    # At rest u = -K [x; z] and u₁ + u₂ = x = 1, so u₂ = 3/4.
    goals = {"integral_action": {"y1": [0, 1]}, "limits": {"u2": [-1, limit]}}
    controller = dk.given_controller(dk.Plant(-1, [[1, 1]], 1), [[0, 1], [0, 3]], **goals)
    assert dk.Result.of(controller).checks["reference_reachable"].status == status


@pytest.mark.parametrize("name", ["flywheel_with_delay", "heater_with_dead_time", "four_tanks"])
def test_stable_plants_converge_from_everywhere(name):
    assert designed(name).checks["stable_with_limits"].evidence == {"everywhere": True}


@pytest.mark.parametrize(
    ("name", "state", "reach"), [("motor_with_load", "theta", 20.8), ("cart_with_filter", "x", 0.184)]
)
def test_the_sets_reach_as_far_as_published(name, state, reach):
    assert designed(name).checks["stable_with_limits"].evidence["reach"][state] == pytest.approx(reach, rel=0.01)


@pytest.mark.parametrize("period", [None, 0.1, 1e-7])
def test_an_unstable_pole_is_held_only_as_far_as_the_limit_allows(period):
    # Beyond x = 3/2, x' = 2x - 3 is positive.
    controller = dk.place_controller(dk.Plant(2, 1, 1), [-5], sample_time=period, limits={"u1": [-3, 4]})
    assert 1.48 < dk.Result.of(controller).checks["stable_with_limits"].evidence["reach"]["x1"] < 1.5


def test_an_unstable_loop_is_not_stable_with_limits():
    controller = dk.given_controller(dk.Plant(2, 1, 1), 1, limits={"u1": [-3, 4]})
    assert dk.Result.of(controller).checks["stable_with_limits"].status == "refuted"


def test_no_room_leaves_an_unstable_plant_undecided():
    controller = dk.given_controller(dk.Plant(2, 1, 1), 5, limits={"u1": [0, 4]})
    assert dk.Result.of(controller).checks["stable_with_limits"].status == "undecided"


def test_a_large_plant_gets_the_set_in_which_no_limit_is_met():
    A = np.diag([1.0, *-np.arange(1.0, 18)])
    controller = dk.lqr_controller(dk.Plant(A, np.ones(18), np.ones(18)), 1, 1, limits={"u1": [-1, 1]})
    reach = np.array(list(dk.Result.of(controller).checks["stable_with_limits"].evidence["reach"].values()))
    assert (reach > 0).all() and (reach * np.abs(controller.gain_value[0]) <= 1).all()


@pytest.mark.parametrize("edit", ["reach", "certificate", "everywhere"])
def test_a_record_cannot_claim_a_larger_set(edit):
    record = copy.deepcopy(designed("cart_with_filter").to_dict())
    if edit == "reach":
        next(check for check in record["checks"] if "reach" in check["evidence"])["evidence"]["reach"]["x"] = 0.4
    elif edit == "certificate":
        for letter in "WSY":
            matrix = record["matrices"][f"limits_{letter}"]
            matrix["value"] = (4 * np.array(matrix["value"])).tolist()
    else:
        del record["matrices"]["limits_Y"]
        for letter, rows in (("W", 4), ("S", 1)):
            del record["matrices"][f"limits_{letter}"]["value"][rows:]
    checks = dk.recheck(record)
    assert checks["record_intact"].status == "refuted"
    assert (checks["stable_with_limits"].status == "proved") == (edit == "reach")


def test_a_limit_on_one_side_only_is_saved_and_rechecked():
    controller = {"method": "given", "K": 2, "track": {"y1": [0, 9]}, "limits": {"u1": [0, np.inf]}}
    record = dk.run({"plant": {"A": -1, "B": 1, "C": 1}, "controller": controller}).to_dict()
    assert dk.recheck(json.loads(json.dumps(record, allow_nan=False))).passed


def lagging(plant=None, observer=None, **goals):
    return dk.run(
        {
            "plant": {"equations": "x' = u - x", "measurements": {"y": "x"}} | (plant or {}),
            "observer": {"sample_time": 0.1} | (observer or {"method": "place", "poles": [-2]}),
            "controller": {"method": "place", "poles": [-1, -1.5], "limits": {"u": [-20, 20]}} | goals,
        }
    )


def test_a_reference_that_its_sensor_cannot_read_is_not_tracked():
    result = lagging({"sensor_range": {"y": [-5, 5]}}, integral_action={"y": [0, 8]})
    check = result.checks["tracks_without_offset"]
    assert (check.status, check.evidence["reference"], result.verdict) == ("refuted", 8, "fail")


@pytest.mark.parametrize(
    ("keys", "proviso"),
    [
        ({"plant": {"sensor_range": {"y": [-5, 5]}}}, "only while `y` stays inside its `sensor_range`"),
        ({"observer": {"method": "extended_kalman", "Q": 1, "R": 1, "gate": 3}}, "only while the gate accepts `y`"),
    ],
)
def test_a_loop_that_can_go_blind_says_so(keys, proviso):
    result = lagging(**keys, integral_action={"y": [0, 4]})
    checks = result.checks
    assert "Readings" in [line.topic for line in scope(result)]
    for id in ("tracks_without_offset", "stable_with_limits"):
        assert checks[id].status == "proved" and proviso in checks[id].statement


def test_with_two_rates_an_integrator_leaves_an_offset_under_a_load():
    result = lagging(observer={"method": "place", "poles": [-2], "measure_every": 5}, integral_action=["y"])
    running, x = result.compensator.start(), 0.0
    for _ in range(300):
        x += (1 - np.exp(-0.1)) * (running.step([x], [0])[0] + 1 - x)
    assert x > 0.1
    assert result.checks["tracks_without_offset"].status == "undecided"
    assert any("between readings the integrators take the estimate" in warning for warning in result.warnings)


def test_an_input_to_spare_does_not_take_over_from_one_at_its_limit():
    plant = dk.Plant(-1, [[1, 0.2]], 1).with_bias(inputs="u1")
    observer = dk.place_observer(plant, [-4, -5], sample_time=0.1)
    result = tracking(observer, track={"y1": [0, 0.9]}, limits={"u1": [-1, 1], "u2": [-5, 5]})
    running, x = result.compensator.start(), 0.0
    for _ in range(200):
        x += (1 - np.exp(-0.1)) * (running.step([x], [0.9]) @ [1, 0.2] - 0.5 - x)
    assert x < 0.7  # though u = [1, 2] would hold 0.9
    assert "an input to spare does not take over" in result.checks["stable_with_limits"].statement
