import math

import pytest

import designkit as dk
from tests.examples import statuses

OSCILLATOR = "[0 5; -5 0]"


def check(A, C, sample_time):
    observer = dk.kalman_observer(dk.Plant(A, C=C), 1, 1, sample_time=sample_time)
    return observer.verify()["sampling_keeps_observability"]


@pytest.mark.parametrize(
    ("sample_time", "status"), [(0.1, "proved"), ("pi/5", "refuted"), ("2*pi/5", "refuted"), (math.pi / 5, "proved")]
)
def test_half_a_period_hides_an_oscillation(sample_time, status):
    found = check(OSCILLATOR, "[1 0]", sample_time)
    assert found.status == status
    assert found.evidence["avoid_multiples_of"] == pytest.approx([math.pi / 5])


def test_a_second_sensor_makes_every_sample_time_safe():
    found = check(OSCILLATOR, "eye(2)", "pi/5")
    assert (found.status, found.evidence["avoid_multiples_of"]) == ("proved", [])


def test_modes_with_different_decay_never_coincide():
    found = check("[0 5 0; -5 0 0; 0 0 -1]", "[1 0 1; 0 1 0]", "2*pi/5")
    assert found.status == "proved"


def test_a_decimal_beside_a_bad_sample_time_warns():
    observer = dk.place_observer(dk.Plant(OSCILLATOR, C="[1 0]"), [-1, -2], sample_time=0.6283)
    assert "hides a mode" in observer.warnings[0]


@pytest.mark.parametrize("A", [OSCILLATOR, "[-1 5; -5 -1]"])
def test_placement_at_a_bad_sample_time_fails(A):
    observer = dk.place_observer(dk.Plant(A, C="[1 0]"), [-3, -4], sample_time="pi/5")
    assert not observer.verify().passed
    assert statuses(observer)["sampling_keeps_observability"] == "refuted"
    assert statuses(observer)["poles_placed"] != "proved"


def test_a_hidden_integrator_is_refuted_although_its_samples_are_balls():
    observer = dk.given_observer(dk.Plant("[-1 0; 1 0]", C="[1 0]"), [0.5, 0.1], sample_time=0.1)
    assert statuses(observer)["error_dynamics_stable"] == "refuted"


def test_the_times_to_avoid_in_symbols():
    plant = dk.Plant("[0 w; -w 0]", C="[1 0]", parameters={"w": {"positive": True}})
    observer = dk.place_observer(plant, z_poles=[0, 0], sample_time=0.1)
    assert "multiples of pi/" in observer.verify()["sampling_keeps_observability"].statement


@pytest.mark.parametrize(
    ("B", "sample_time", "status", "avoid"),
    [
        ([0, 1], 0.1, "proved", 1),
        ([0, 1], "pi/5", "refuted", 1),
        ("eye(2)", "pi/5", "proved", 2),
        ("eye(2)", "2*pi/5", "undecided", 2),
    ],
)
def test_sampling_can_cost_controllability_too(B, sample_time, status, avoid):
    controller = dk.place_controller(dk.Plant(OSCILLATOR, B, "eye(2)"), [-1, -2], sample_time=sample_time)
    found = controller.verify()["sampling_keeps_controllability"]
    assert (found.status, controller.verify().passed) == (status, status == "proved")
    assert found.evidence["avoid_multiples_of"] == pytest.approx([avoid * math.pi / 5])


@pytest.mark.parametrize(("A", "status"), [(OSCILLATOR, "refuted"), ("[-1 5; -5 -1]", "proved")])
def test_sampling_can_take_a_boundary_mode_out_of_a_weights_reach(A, status):
    plant, options = dk.Plant(A, "eye(2)", "eye(2)"), {"Q": "diag(1, 0)", "R": 1, "sample_time": "pi/5"}
    assert statuses(dk.kalman_observer(plant, **options))["noise_excites_boundary_modes"] == status
    assert statuses(dk.lqr_controller(plant, **options))["cost_sees_boundary_modes"] == status


def test_held_noise_can_cancel_over_a_whole_turn():
    observer = dk.kalman_observer(dk.Plant(OSCILLATOR, C="eye(2)", G="eye(2)"), 1, 1, sample_time="2*pi/5")
    assert statuses(observer)["noise_excites_boundary_modes"] != "proved"


def test_a_pole_beyond_the_nyquist_frequency_warns():
    observer = dk.place_observer(dk.Plant("[0 1; 0 0]", C="[1 0]"), [-1 + 62.8j, -1 - 62.8j], sample_time=0.1)
    assert "Nyquist" in observer.warnings[0]
