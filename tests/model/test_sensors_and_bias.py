import pytest
import sympy as sp

import designkit as dk
from tests.examples import pendulum


def names(sets):
    return [each.sensors for each in sets]


def test_the_smallest_sets_for_each_goal():
    plant = dk.Plant("diag(1, -1, -1)", C="[0 1 0]")
    selection = plant.select_sensors({"a": "x1", "b": "x2", "c": "x3"}, keep_outputs=False)
    assert names(selection.observable) == [("a", "b", "c")]
    assert names(selection.detectable) == [("a",)]
    assert names(plant.select_sensors({"a": "x1", "c": [0, 0, 1], "both": "x1 + 2*x3"}).observable) == [("both",)]


def test_sets_are_ranked_by_margin():
    candidates = {"faint": "x1 + 1e-6*x2", "even": "x1 + x2", "blind": "x1"}
    selection = dk.Plant("diag(1, 2)", C="[0 0]").select_sensors(candidates)
    assert names(selection.observable) == [("even",), ("faint",)]


def test_no_set_serves():
    selection = dk.Plant("diag(1, 2)", C="[1 0]").select_sensors({"again": "x1"})
    assert selection.observable == selection.detectable == ()


def test_a_design_file_needs_no_outputs_to_choose_sensors():
    result = dk.run({"plant": {"A": "[0 1; 0 0]"}, "sensors": {"candidates": {"position": "x1", "speed": "x2"}}})
    assert [each["sensors"] for each in result.to_dict()["sensors"]["observable"]] == [["position"]]


@pytest.mark.parametrize(("sensor", "cause"), [("omega^2", "linear"), ("omega + 1", "linear"), ("omeg", "`omega`")])
def test_a_bad_candidate(sensor, cause):
    with pytest.raises(dk.InputError, match=f"candidates.new: .*{cause}"):
        pendulum().select_sensors({"new": sensor})


@pytest.mark.parametrize(("dt", "held"), [(None, 0), (1, 1)])
def test_biases_are_constant_states(dt, held):
    plant = dk.Plant(2, 3, 4, 5, dt=dt).with_bias(sensors="y1", inputs="u1")
    assert plant.states == ("x1", "y1_bias", "u1_bias")
    assert sp.Matrix([[2, 0, 3], [0, held, 0], [0, 0, held]]) == plant.A
    assert sp.Matrix([[4, 1, 5]]) == plant.C


@pytest.mark.parametrize(
    ("A", "C", "biases", "reason"),
    [
        ("[0 1; 0 -1]", "[1 0]", {"sensors": "y1"}, "rest at an offset"),
        ("[0 1; -1 -1]", "[0 1]", {"inputs": "u1"}, "do not respond to a constant input"),
        ("[0 1; -1 -1]", "[1 0]", {"sensors": "y1", "inputs": "u1"}, "1 output cannot separate 2 constants"),
        ("[0 1; -1 -1]", "eye(2)", {"sensors": "y1", "inputs": "u1"}, "reads the same as the input's"),
    ],
)
def test_an_unobservable_bias_is_explained(A, C, biases, reason):
    result = dk.Result.of(dk.Plant(A, "[0; 1]", C).with_bias(**biases))
    assert result.verdict == "fail"
    assert reason in result.checks["observable"].statement
