"""A filter's noise that follows a state or an input, or that stands inside an output."""

import numpy as np
import pytest

import designkit as dk
from tests.compiled import Compiled
from tests.examples import ROOT, case

WALK = {"dt": 1, "equations": ["d[k+1] = d[k] + w[k]"], "disturbances": ["w", "n"]}
FILTER = {"method": "extended_kalman", "Q": {"w": 0.01, "n": 0.01}, "R": 1e-4, "initial_estimate": {"d": 50}}


def sonar(output="d[k]*(1 + n[k])", plant=None, **keys):
    return {"plant": WALK | {"measurements": {"sonar": output}} | (plant or {}), "observer": FILTER | keys}


def mean_nis(simulation):
    return np.nanmean(simulation["observer"].consistency.nis)


def test_each_row_has_its_own_accuracy(tmp_path):
    result = dk.run(case("logs/row_accuracy"))
    dk.replay(result, ROOT.parent / "shared" / "cases" / "logs" / "row_accuracy.csv", tmp_path / "out.csv")
    estimates = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)[:, 1]
    assert estimates[-1] == pytest.approx(np.average([10, 40, 12], weights=[1, 1 / 400, 1 / 4]), rel=1e-9)
    assert Compiled(result, tmp_path).run([[10, 1], [40, 20], [12, 2]])[:, 0] == pytest.approx(estimates, rel=1e-12)
    assert (result.verdict, result.simulations, len(result.warnings)) == ("pass", (), 1)
    assert "not simulated" in result.warnings[0]  # at rest, the accuracy is zero
    assert "R follows `accuracy`" in result.observer.noise_reading


def test_a_row_without_any_variance_is_undone():
    running = dk.run(case("logs/row_accuracy")).start()
    assert running.run([[10], [40], [12]], [[1], [0], [1]]).estimates[:, 0] == pytest.approx([10, 10, 11])
    assert "variance in R" in running.warnings()[0]


def test_the_true_sensor_is_as_accurate_as_each_row_says():
    simulation = {"as_assumed": True, "inputs": "10^sin(t)", "duration": 40}
    design = case("logs/row_accuracy", simulation=simulation)
    design["observer"] |= {"initial_covariance": 1, "Q": "0.1*accuracy"}
    assert mean_nis(dk.run(design).simulations[0]) == pytest.approx(1, abs=0.07)


def test_noise_inside_an_output_reaches_the_filter_and_the_simulation():
    result = dk.run(case("claims/noise_in_output"))
    running = result.start()
    running.correct([50.0])
    assert running.innovation_covariance[0, 0] == pytest.approx(26.0001, rel=1e-12)
    simulation = result.simulations[0]
    assert (result.verdict, mean_nis(simulation)) == ("pass", pytest.approx(1, abs=0.05))
    steady = np.sqrt(np.sqrt(0.01 * 25))  # P is about the root of Q R
    assert simulation["observer"].rms[-50:].mean() == pytest.approx(steady, rel=0.2)


def test_a_delayed_output_has_its_noise_too():
    result = dk.run(sonar(plant={"output_delay": 2}, initial_covariance=0.01))
    assert mean_nis(result.simulations[0]) == pytest.approx(1, abs=0.05)


def test_a_variance_of_the_state_is_the_same_as_noise_in_the_output():
    inside = dk.run(sonar()).start()
    written = dk.run(sonar("d[k]", {"disturbances": ["w"]}, Q=0.01, R="1e-4 + (0.1*d)^2")).start()
    y = np.random.default_rng(0).normal(45, 5, (20, 1))
    assert written.run(y).estimates == pytest.approx(inside.run(y).estimates, rel=1e-12)


def test_continuous_noise_follows_the_state():
    """Geometric Brownian motion, whose variance grows by (0.1 x)² a second."""
    plant = dk.Plant.from_equations("x' = w", {"y": "x"}, disturbances=["w"])
    keys = {"sample_time": 0.5, "initial_estimate": 30, "initial_covariance": 1}
    observer = dk.extended_kalman_observer(plant, Q_density="(0.1*x)^2", R=0.01, **keys)
    running = observer.start([70.0])
    running.predict()
    assert running.covariance[0, 0] == pytest.approx(1 + 49 * 0.5)
    simulation = dk.simulate(observer, as_assumed=True, initial_state=300, initial_estimate=300, duration=20)
    assert mean_nis(simulation) == pytest.approx(1, abs=0.07)


def test_a_loop_is_proved_with_the_noise_at_its_operating_point():
    def gain(R, start):
        plant = dk.Plant.from_equations("x' = 2 - x + u", {"y": "x"}, inputs=["u"], operating_point={"x": 2})
        observer = dk.extended_kalman_observer(plant, Q=1, R=R, sample_time=0.1, initial_estimate=start)
        return dk.Compensator(observer, dk.lqr_controller(plant, 1, 1, sample_time=0.1)).linear.observer.gain_value

    assert gain("x^2", start=50) == pytest.approx(gain(4, start=2))


def test_an_unknown_parameter_in_a_variance_keeps_its_first_guess():
    plant = dk.Plant.from_equations("x' = -k*x", {"y": "x"}, parameters={"k": 2}, unknown_parameters=["k"])
    running = dk.extended_kalman_observer(plant, Q=0, R="k", initial_covariance=1, sample_time=1).start([0, 7])
    running.correct([0.0])
    assert running.innovation_covariance[0, 0] == pytest.approx(3)


def test_added_noise_is_taken_by_the_filter_and_named_by_an_analysis():
    design = sonar("d[k] + 3*n[k]")
    running = dk.run(design).start()
    running.correct([50.0])
    assert running.innovation_covariance[0, 0] == pytest.approx(1 + 0.09 + 1e-4)
    assert "leave out `n` in the measurements" in dk.run({"plant": design["plant"]}).warnings[0]


CONTINUOUS = {"plant": {"equations": ["d' = w"], "disturbances": ["w", "n"], "measurements": {"sonar": "d + n"}}}


@pytest.mark.parametrize(
    ("design", "cause"),
    [
        (sonar("d[k] + w[k] + n[k]"), "sonar: depends on the disturbance `w`, which also moves the state"),
        (sonar("d[k] + n[k]^2"), "has no slope in the disturbance `n`"),
        (sonar(Q=[[1, 0.5], [0.5, 1]]), "observer.Q: correlates `n`"),
        (sonar(R="d - 50"), "observer.R: the variance d - 50 is 0 at the initial estimate"),
        (sonar(R="1 + n^2"), "observer.R: .*`n`"),
        (sonar() | {"simulation": {"truth": "linear"}}, "truth: the linear model has no place for `n`"),
        (
            CONTINUOUS | {"observer": {"method": "extended_kalman", "Q_density": 1, "R": 1, "sample_time": 1}},
            "observer.Q_density: is continuous white noise",
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused(design, cause):
    with pytest.raises(dk.InputError, match=cause):
        dk.run(design)
