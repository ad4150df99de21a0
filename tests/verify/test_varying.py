import numpy as np
import pytest
from scipy.linalg import expm

import designkit as dk
from tests.examples import derivation, ranged

VARYING = {"p": {"value": 0.5, "range": [0, 1], "varying": True}}


def switching(**options):
    return dk.Plant("[-1, 10 + 90*p; -100 + 90*p, -1]", [0, 1], [1, 0], **{"parameters": VARYING} | options)


def varying(design):
    return dk.Result.of(design).checks["stable_while_varying"]


@pytest.mark.parametrize("sample_time", [None, 0.001])
def test_stable_at_every_value_but_not_while_switching(sample_time):
    result = dk.Result.of(dk.given_observer(switching(), [0, 0], sample_time=sample_time))
    check, cycle = result.checks["stable_while_varying"], np.eye(2)
    assert (result.checks["stable_over_ranges"].status, check.status, result.verdict) == ("proved", "refuted", "fail")
    for each in check.evidence["sequence"]:
        p, seconds = each["at"]["p"], each.get("seconds") or each["samples"] * sample_time
        cycle = expm(np.array([[-1, 10 + 90 * p], [-100 + 90 * p, -1]]) * seconds) @ cycle
    assert 1 < check.evidence["growth"] == pytest.approx(np.abs(np.linalg.eigvals(cycle)).max())


def test_a_gain_with_a_common_lyapunov_function():
    assert varying(dk.given_observer(switching(), [129.3, 11.48])).status == "proved"
    assert varying(dk.given_observer(switching(), [0.1293, 0.01148], sample_time=0.001)).status == "proved"


def test_the_vehicle_with_every_range_varying():
    design = derivation("vehicle_scheduled") | {"observer": {"method": "given", "L": [9.37, 17.0]}, "deployment": {}}
    for name in ("C_f", "C_r", "V"):
        design["parameters"][name]["varying"] = True
    assert dk.run(design).checks["stable_while_varying"].status == "proved"


def test_a_constant_parameter_is_not_switched():
    A = "[-1 - p/10, 10 + 90*q; -100 + 90*q, -1 - p/10]"
    plant = dk.Plant(A, C=[1, 0], parameters=VARYING | ranged(q=(0, 0.5, 1)))
    assert varying(dk.given_observer(plant, [0, 0])).status != "refuted"


def test_what_the_proof_does_not_cover_fails():
    two_rates = dk.given_observer(dk.Plant("-1 - p", C=1, parameters=VARYING), 0.1, sample_time=0.1, measure_every=2)
    assert (varying(two_rates).status, varying(two_rates).required) == ("undecided", True)
    with pytest.raises(dk.InputError, match=r"p\.varying: needs a `range`"):
        switching(parameters={"p": {"varying": True}})


@pytest.mark.parametrize("options", [{}, {"sample_time": 0.1}, {"sample_time": 0.1, "measure_every": 3}])
def test_which_sensors_may_fail(options):
    def check(C):
        observer = dk.kalman_observer(dk.Plant("[0 1; 0 -1]", C=C, outputs=["a", "b"]), 1, 1, **options)
        return dk.Result.of(observer).checks["stable_without_a_sensor"]

    assert check("[1 0; 1 1]").status == "proved"
    position_and_speed = check("[1 0; 0 1]")
    assert (position_and_speed.status, position_and_speed.required) == ("refuted", False)
    assert position_and_speed.evidence == {"may_fail": ["b"], "needed": ["a"]}


def test_a_detectable_plant_can_still_need_a_sensor():
    observer = dk.given_observer(dk.Plant(1, C=[[1], [1]], dt=1), [[3, -2.5]])
    assert dk.Result.of(observer).checks["stable_without_a_sensor"].evidence["needed"] == ["y1", "y2"]
    running = observer.start([1])
    assert [running.step([0, np.nan])[0] for _ in range(3)] == [1, -2, 4]
