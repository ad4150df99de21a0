"""What holds at the nominal operating point is not claimed over a range or a schedule."""

import pytest

import designkit as dk
from tests.examples import case, ranged

PLACE = {"method": "place", "poles": [-1, -2]}


def run(equations, point, observer=PLACE, **ranges):
    plant = {"equations": equations, "measurements": {"y": "z"}, "operating_point": point}
    return dk.run({"parameters": ranged(**ranges), "plant": plant, "observer": observer})


@pytest.mark.parametrize("rate", ["x^2 - c*x", "x^2 - c^2"])
def test_convergence_near_a_point_that_moves_is_not_proved(rate):
    result = dk.run(case("claims/point_moves", plant={"equations": [f"x' = {rate}", "z' = x - z"]}))
    assert result.verdict == "fail"
    assert result.observer.verify()["converges_near_the_point"].status == "undecided"


@pytest.mark.parametrize("point", [1, {"guess": 1.1}])
@pytest.mark.parametrize("rate", ["x^2 - c*x", "x^2 - c^2", "x^2 - 1 - (c - 1)^2"])
def test_a_range_that_moves_the_matrices_through_the_point_is_undecided(rate, point):
    result = run([f"x' = {rate}", "z' = x - z"], {"x": point, "z": point}, c=(0.95, 1, 1.05))
    check = result.checks["stable_over_ranges"]
    assert (check.status, check.required) == ("undecided", True)
    assert "moves with `c`" in check.statement


@pytest.mark.parametrize(
    ("equations", "point", "warned"),
    [
        (["x' = x^2 - c*x", "z' = x - z"], {"x": "c", "z": "c"}, False),
        (["c*x' = 2 - x^2", "z' = x - z"], {"x": 1.4142, "z": 1.4142}, False),
        (["x' = u - c*x^2", "z' = x - z"], {"x": 1, "z": 1, "u": 1}, True),
        (["x' = 1 - x^2", "c*z' = x - c"], {"x": 1}, True),
    ],
)
def test_the_proof_stands_where_the_matrices_are_those_of_the_motion(equations, point, warned):
    result = run(equations, point, c=(0.95, 1, 1.05))
    assert result.checks["stable_over_ranges"].status == "proved"
    assert any("equilibrium only at the given value of `c`" in warning for warning in result.warnings) == warned


@pytest.mark.parametrize(("voltage", "warned"), [(6.9, True), ("300*kV", False)])
def test_a_schedule_that_leaves_its_equilibrium_says_so(voltage, warned):
    design = case("claims/schedule_leaves_equilibrium", plant={"operating_point": {"w": 300, "v": voltage}})
    design["parameters"]["kA"] = 0.001
    design["deployment"]["schedule"] = ["kV"]
    result = dk.run(design)
    assert any("equilibrium only at the given value of `kV`" in warning for warning in result.warnings) == warned
    check = result.checks["stable_as_scheduled"]
    assert "assumes, without proof, that the C computes the matrix exponential to a relative 1e-12" in check.statement
