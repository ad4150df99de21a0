"""A proof is about innovations as they are. Where the program skips or wraps one, the result says so."""

import numpy as np
import pytest

from designkit.report.opening.assumptions import assumptions
from designkit.workflows.study import design_and_prove

GIVEN = {"method": "given", "L": 0.5, "sample_time": 0.1}
FILTER = {"method": "extended_kalman", "Q": 1, "R": 1, "sample_time": 0.1}
ON_EQUATIONS = GIVEN | {"model": "nonlinear"}


def designed(observer, equation="x' = x + u", output="x", **keys):
    plant = {"equations": [equation], "measurements": {"y": output}} | keys
    return design_and_prove({"plant": plant, "observer": observer}, "", {})


def warned(result, word):
    return [warning for warning in result.warnings if word in warning]


def test_convergence_is_not_claimed_beyond_a_sensors_range():
    result = designed(ON_EQUATIONS, region={"x": [-5, 5]}, sensor_range={"y": [-1, 1]})
    estimates = result.start().run(np.full((20, 1), 2.0), np.full((20, 1), -2.0)).estimates
    assert abs(estimates[-1, 0] - 2) > 2  # the plant rests at 2, and the error grows
    assert "only while `y` stays inside its `sensor_range`" in result.checks["converges_in_region"].statement
    assert "The sensors stay inside their ranges" in [assumption.claim for assumption in assumptions(result)]


@pytest.mark.parametrize(("angles", "covered"), [([], True), (["y"], False)])
def test_an_angle_does_not_converge_from_any_error(angles, covered):
    result = designed({"method": "lmi", "decay_rate": 3, "sample_time": 0.1}, angles=angles)
    estimates = result.observer.start([2 * np.pi]).run(np.zeros((50, 1)), np.zeros((50, 1))).estimates
    statement = result.checks["converges_in_region"].statement
    assert (abs(estimates[-1, 0]) < 1e-3) == covered
    assert ("Any initial error" in statement) == covered
    assert ("within half a turn" in statement) != covered


@pytest.mark.parametrize("observer", [GIVEN, ON_EQUATIONS, FILTER])
def test_a_region_beyond_a_sensors_range_is_a_warning(observer):
    keys = {"output": "10 + 2*x + u", "region": {"x": [0, 2], "u": [-1, 1]}}
    (warning,) = warned(designed(observer, **keys, sensor_range={"y": [-np.inf, 14]}), "sensor_range")
    assert "`y` reaches 15," in warning
    assert not warned(designed(observer, **keys, sensor_range={"y": [9, 15]}), "sensor_range")


def test_an_angle_that_cannot_be_wrapped_is_named():
    (warning,) = warned(designed(GIVEN, angles=["x"]), "angles")
    assert "Nor is `y`" in warning
    assert not warned(designed(GIVEN, angles=["x", "y"]), "angles")
    assert not warned(designed(GIVEN, "x' = u", angles=["x"]), "angles")
