"""A number format that is too coarse for the signals gets a warning, whatever the method."""

import pytest

import designkit as dk
from designkit.workflows.study import design_and_prove
from tests.examples import case

NORTH = 5_400_000  # where floats are 0.5 apart
PLANT = {"equations": "north'' = u", "measurements": {"gps": "north"}, "operating_point": {"north": NORTH}}
POLES = {"poles": [-1, -2]}
NOISE = {"Q": 0.01, "R": 4e-4}


def coarse(design):
    return [warning for warning in dk.run(design).warnings if "too coarse" in warning]


def deployed(observer, signals="absolute", plant=None, **tables):
    deployment = {"precision": "float32", "signals": signals}
    observer = observer | {"sample_time": 0.1}
    return {"plant": PLANT | (plant or {}), "observer": observer, "deployment": deployment} | tables


def test_a_position_in_utm_needs_double_precision():
    brief = {"duration": 0.5, "runs": 2, "as_assumed": True}
    (warning,) = coarse(case("claims/utm_float32", simulation=brief))
    assert "`gps` is resolved in steps of 0.5, but its noise is 0.02" in warning
    assert not coarse(case("claims/utm_float32", simulation=brief, deployment={"precision": "float64"}))


@pytest.mark.parametrize("method", ["kalman", "lmi"])
def test_the_noise_of_a_design_counts(method):
    assert coarse(deployed({"method": method} | NOISE))
    assert not coarse(deployed({"method": method} | NOISE, signals="deviation"))
    assert not coarse(deployed({"method": method} | NOISE | {"R": 1}))


def test_a_small_output_of_a_large_state_is_coarse_too():
    assert coarse(deployed({"method": "kalman"} | NOISE, plant={"measurements": {"gps": f"north - {NORTH}"}}))


@pytest.mark.parametrize("observer", [{"method": "place"} | POLES, {"method": "reduced", "poles": [-1]}])
def test_a_design_without_noise_is_judged_by_its_scenario_or_its_region(observer):
    assert coarse(deployed(observer, simulation={"R": 4e-4, "duration": 1, "runs": 2}))
    region = {"region": {"north": [NORTH - 50, NORTH + 50]}}
    assert "its region is 100 wide" in coarse(deployed(observer, plant=region))[0]
    assert not coarse(deployed(observer, "deviation", region))


@pytest.mark.parametrize("rate", ["-1/x", "sin(t)"])
def test_the_region_of_a_filter_needs_no_linear_model(rate):
    plant = {"equations": f"x' = {rate}", "measurements": {"y": "x"}, "region": {"x": [NORTH, NORTH + 10]}}
    observer = {"method": "extended_kalman", "sample_time": 0.1, "Q": 1, "R": 1, "initial_estimate": [NORTH]}
    result = design_and_prove({"plant": plant, "observer": observer, "deployment": {"precision": "float32"}}, "", {})
    assert "`x` is resolved in steps of 0.5, but its region is 10 wide" in " ".join(result.warnings)
