import control
import numpy as np
import pytest
import scipy.linalg
import sympy as sp

import designkit as dk
from designkit.experiments import simulate
from designkit.model.sampling import DesignModel
from designkit.program.estimators.kalman.filter import filter_program
from designkit.program.estimators.kalman.model import Assumptions
from designkit.program.running import starter_of
from designkit.program.safeguards import Safeguards
from designkit.synthesis.filtering.linear_models import linear_filter_model
from tests.examples import crane, derivation, floats, lag, pendulum

STEADY = {0.01: [0.309, 0.380, 0.213, 0.741], 0.1: [0.520, 1.129, 0.649, 1.699], 1: [0.786, 3.482, 2.010, 4.801]}


def sampled_lag():
    return dk.place_observer(lag(), [-50], sample_time=0.01, form="current")


@pytest.mark.parametrize("noise", ["gaussian", "uniform"])
@pytest.mark.parametrize("q", STEADY)
def test_the_kalman_filters_match_the_steady_state_table(q, noise):
    observer = dk.kalman_observer(crane(), q, 1, sample_time=0.01, form="current")
    found = dk.simulate(observer, duration=4, Q=q, R=1, noise=noise, runs=500, rivals=["kalman"])
    assert found["observer"].late_rms == pytest.approx(STEADY[q], rel=0.03)
    # On the same noise, the two filters' errors agree far more closely than either does with the table.
    assert found["kalman"].late_rms == pytest.approx(found["observer"].late_rms, rel=2e-3)


@pytest.mark.parametrize("G", [None, 2])
def test_continuous_noise_is_a_spectral_density(G):
    observer = dk.kalman_observer(dk.Plant(-1, C=1, G=G), 3, 0.5)
    (P,) = dk.Result.of(observer).to_dict()["matrices"]["P"]["value"][0]
    found = dk.simulate(observer, duration=6, Q=3, R=0.5, runs=500)["observer"]
    assert found.late_rms == pytest.approx([P**0.5], rel=0.04)


def test_the_transient_by_hand():
    found = dk.simulate(sampled_lag(), duration=0.2, initial_state=3, initial_estimate=1)
    errors = 2 * np.exp(-50 * found.times)
    assert found["observer"].mean[:, 0] == pytest.approx(errors)
    assert found["observer"].rmsi == pytest.approx([np.sqrt(np.mean(errors**2))])
    assert (found["observer"].settling_time, found["observer"].peaking, found.runs) == (0.08, 1, 1)


def test_a_seed_repeats_and_uniform_noise_is_bounded():
    def errors(**options):
        found = dk.simulate(dk.given_observer(dk.Plant(0, C=1, dt=1), 0), duration=500, Q=1, runs=1, **options)
        return found["observer"].states

    assert np.array_equal(errors(seed=1), errors(seed=1)) and not np.array_equal(errors(seed=1), errors(seed=2))
    assert np.abs(errors(noise="uniform")).max() <= 3**0.5 < np.abs(errors()).max()


def test_the_interval_covers_the_truth_about_95_times_in_100():
    observer = dk.given_observer(dk.Plant(0.9, C=1, dt=1), 0)
    truth = np.sqrt(np.mean((1 - 0.81 ** np.arange(21)) / 0.19))
    runs = [dk.simulate(observer, duration=20, Q=1, initial_state=0, seed=seed)["observer"] for seed in range(100)]
    assert 88 <= sum(each.rmsi_interval[0, 0] < truth < each.rmsi_interval[0, 1] for each in runs) <= 99


def test_random_changes_of_the_model_and_more_runs_than_one_chunk():
    observer = dk.given_observer(dk.Plant(0.5, C=1, dt=1), 0)
    found = dk.simulate(observer, duration=2, model_noise=0.5, runs=21_000)["observer"]
    assert found.rms[:, 0] ** 2 == pytest.approx([1, 0.5, 0.25], rel=0.05)
    assert found.mean[:, 0] == pytest.approx([1, 0.5, 0.25], rel=0.05)


@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        ("100*t", [0, 1, 2, 3]),
        ({"u1": {"times": [0.01, 0.03], "values": [5, -1]}}, [0, 5, 5, -1]),
        (lambda time: 2, [2, 2, 2, 2]),
    ],
)
def test_input_signals(inputs, expected):
    assert dk.simulate(sampled_lag(), duration=0.03, inputs=inputs)["observer"].inputs[:, 0] == pytest.approx(expected)


@pytest.mark.parametrize("form", ["predictor", "current"])
def test_the_closed_loop_agrees_with_python_control(form):
    observer = dk.place_observer(pendulum(), [-30, -40], sample_time=0.01, form=form)
    loop = dk.Compensator(observer, dk.place_controller(pendulum(), [-5, -6], sample_time=0.01))
    found = dk.simulate(loop, duration=1, initial_state=[1, 0])
    closed = control.feedback(control.ss(*floats(pendulum())).sample(0.01), control.ss(*loop.realization(), 0.01))
    expected = control.initial_response(closed, found.times, [1, 0, 0, 0]).states[:2].T
    assert found["observer"].states == pytest.approx(expected)


def test_the_observer_knows_the_limited_input():
    loop = dk.Compensator(sampled_lag(), dk.place_controller(lag(), [-10], sample_time=0.01))
    found = dk.simulate(loop, duration=0.2, input_limits=[-2, 1])
    assert found["observer"].inputs.min() == -2
    assert found["observer"].mean[:, 0] == pytest.approx(np.exp(-50 * found.times))


def test_a_wrong_parameter_leaves_a_steady_error():
    observer = dk.place_observer(dk.Plant("-a", 1, 1, parameters={"a": 1}), [-10])
    found = dk.simulate(observer, duration=8, inputs=2, true_parameters={"a": 2})["observer"]
    assert found.mean[-1] == pytest.approx([1 - (2 + 9) / 10])


def test_the_luenberger_rival_settles_at_the_same_time():
    observer = dk.constrained_observer(crane(), bounds=1e-4, sample_time=0.01)
    found = dk.simulate(observer, duration=2.5, initial_state=[0.1, 1, 1, 1], rivals=["luenberger"])
    assert found["luenberger"].settling_time == pytest.approx(found["observer"].settling_time, abs=0.025)


def test_a_rival_that_cannot_be_tuned_is_reported():
    found = dk.simulate(sampled_lag(), duration=0.02, rivals=["luenberger"])
    assert list(found) == ["observer"] and "left out" in found.warnings[0]


def test_an_observer_of_ones_own_meets_the_same_noise():
    found = dk.simulate(sampled_lag(), Q=1, R=1, rivals={"twin": sampled_lag()})
    assert np.array_equal(found["twin"].rms, found["observer"].rms)


def test_the_jacobians_agree_with_differences():
    def sampled(length, lag):
        A, B, _, _ = floats(crane().at(l=0.4 * (1 + length), tau=0.09 * (1 + lag)))
        return scipy.linalg.expm(0.05 * np.block([[A, B], [np.zeros((1, 5))]]))[:4] @ signals

    signals, step = np.array([0.3, -1, 2, 0.5, 4]), 1e-6
    zeros = np.zeros((6, 6))
    assumptions = Assumptions(
        np.append(signals[:4], [0, 0]),
        np.diag([0, 0, 0, 0, 1.0, 1]),
        zeros,
        False,
        np.eye(2),
        zeros[:1, :1],
        np.ones(2),
    )
    model = linear_filter_model(DesignModel(crane(), sp.Rational(1, 20)), ["l", "tau"], assumptions, 0.05)
    running = starter_of(filter_program(model, Safeguards(), "float64"))(assumptions.estimate)
    differences = [(sampled(*change) - sampled(*-change)) / (2 * step) for change in step * np.eye(2)]
    assert running.predict(signals[4:])[:4] == pytest.approx(sampled(0, 0))
    assert running.covariance[4:, :4] == pytest.approx(np.array(differences), abs=1e-7)


def test_the_extended_filter_learns_a_wrong_parameter():
    rivals = {"kalman": {}, "extended_kalman": {"parameters": ["l"]}}
    observer = dk.kalman_observer(crane(), 1e-8, 1e-4, sample_time=0.01, form="current")
    found = dk.simulate(observer, duration=3, Q=1e-8, R=1e-4, true_parameters={"l": 0.5}, rivals=rivals, runs=5)
    assert found["extended_kalman"].late_rms[1] < 0.05 * found["kalman"].late_rms[1]


def test_reaching_the_cap_is_reported():
    observer = dk.constrained_observer(dk.Plant(0.5, C=1, dt=1), L=0, H=0.5, bounds=0.05, max_updates=1)
    found = dk.simulate(observer, duration=10)  # the errors are 1, 1/4, 1/16, 1/64, ...
    assert found["observer"].cap_hits == 2 and "reached their cap in 2 samples" in found.warnings[0]
    assert dk.simulate(observer, duration=10, bounds=5)["observer"].updates.sum() == 0


def test_a_design_without_values_is_not_simulated():
    result = dk.run(derivation("pendulum", parameters={"w": {}}, simulation={"duration": 1}))
    assert result.simulations == () and "Nothing was simulated" in result.warnings[0]


def test_long_work_shows_progress_on_a_terminal_only(monkeypatch, capsys):
    monkeypatch.setattr(simulate, "_LONG_WORK", 1)
    len(dk.simulate(sampled_lag()))
    assert capsys.readouterr().err == ""
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    len(dk.simulate(sampled_lag()))
    assert "Simulating" in capsys.readouterr().err


def test_the_luenberger_rival_finds_a_narrow_window_of_good_speeds():
    motor = dk.Plant("[0 1; 0 -10.625]", C="[1 0]")
    found = dk.simulate(dk.constrained_observer(motor, bounds=1e-4, sample_time=0.01), duration=1, rivals="luenberger")
    assert found["luenberger"].peaking == 1


def test_runs_that_mislead_say_so():
    toppling = dk.place_observer(dk.Plant("[0 1; 25 0]", C="[1 0]"), [-20, -30], sample_time=0.01)
    assert dk.simulate(toppling, duration=2).warnings == []
    assert "rounding" in dk.simulate(toppling, duration=10).warnings[0]
    assert "Set `duration`" in dk.simulate(dk.place_observer(lag(), [-2], sample_time=1e-4)).warnings[0]


def test_the_kalman_rival_copes_with_precise_redundant_sensors():
    observer = dk.place_observer(dk.Plant("[0 1; 0 -1]", C="[1 0; 1 0]"), [-20, -30], sample_time=0.01)
    assert dk.simulate(observer, R=1e-12, initial_state=1000, rivals="kalman")["kalman"].late_rms.max() < 1e-3
