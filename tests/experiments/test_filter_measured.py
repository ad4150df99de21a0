"""The extended Kalman filter in Monte Carlo runs, as a baseline, and on logs: made up, and of real machines."""

import numpy as np
import pytest
from scipy.stats import chi2

import designkit as dk
from tests.examples import derivation
from tests.program.engines import engine
from tests.reference import ROOT

RECORDINGS = ROOT.parent / "shared" / "recordings"
PENDULUM = dk.Plant.from_equations("x'' + x' + k*sin(x) = u + d", {"y": "x"}, parameters={"k": 9}, disturbances=["d"])
UNICYCLE = dk.Plant.from_equations(
    ["x' = (v + slip)*c", "y' = (v + slip)*s", "c' = -gain*w*s", "s' = gain*w*c"],
    {"east": "x", "north": "y"},
    parameters={"gain": 1},
    inputs=["v", "w"],
    disturbances=["slip"],
    unknown_parameters=["gain"],
    unit_length=["c", "s"],
)


def test_a_right_filter_is_consistent_and_a_wrong_one_is_not():
    observer = dk.extended_kalman_observer(PENDULUM, 1, 1e-3, sample_time=0.05, initial_covariance=0.01)
    right, loud, quiet = (dk.simulate(observer, as_assumed=True, duration=3, R=R) for R in (None, 4e-3, 1e-5))
    found = right["observer"].consistency
    assert found.nees_band[0] == pytest.approx(chi2.ppf([0.025, 0.975], 200) / 100) and right.warnings == []
    assert found.diverged == 0 and min(found.to_dict()[key]["inside"] for key in ("nees", "nis")) > 0.8
    assert (
        "overconfident" in dk.Result.of(loud).warnings[0]
        and quiet["observer"].consistency.to_dict()["nis"]["inside"] < 0.2
    )


def test_every_kind_of_noise_in_the_simulation_is_the_filters():
    observer = dk.extended_kalman_observer(
        UNICYCLE,
        Q_density={"slip": 0.01, "gain": 1e-5},
        R_density=1e-3,
        input_noise={"w": 1e-3},
        measure_every={"north": 5},
        sample_time=0.1,
        initial_estimate={"c": 1},
        initial_covariance={"c": 1e-6, "s": 1e-3, "gain": 1e-3},
    )
    found = dk.simulate(observer, as_assumed=True, inputs=[1, 0.3], duration=6, runs=300)[
        "observer"
    ].consistency.to_dict()
    assert found["nees"]["expected"] == 4 and 1 < found["nis"]["expected"] < 2
    assert [found[key]["mean"] / found[key]["expected"] for key in ("nees", "nis")] == pytest.approx([1, 1], abs=0.12)


def test_the_share_that_diverges_is_that_on_the_wrong_side():
    plant = dk.Plant.from_equations("x[k+1] = x[k]", {"y": "x[k]^2"}, dt=1)
    result = dk.Result.of(dk.extended_kalman_observer(plant, 1e-6, 1e-4, initial_estimate=0.5))
    assert result.verdict == "pass" and "diverged" in result.warnings[0]
    found = dk.simulate(result.observer, as_assumed=True, runs=2500, duration=100)["observer"].consistency
    assert found.diverged == pytest.approx(0.3085, abs=0.05)  # the chance that x < 0


def test_white_noise_moves_the_equations_as_it_moves_their_exact_solution():
    plant = dk.Plant.from_equations("x' = -100*x - 1e-9*x^3 + d", {"y": "x"}, disturbances=["d"])
    blind = dk.given_observer(plant, L=0, sample_time=0.1, model="nonlinear")
    found = dk.simulate(blind, Q_density=200, initial_state=0, duration=0.4, runs=1000)["observer"]
    assert found.late_rms == pytest.approx([1], rel=0.05)


def test_as_a_baseline_it_is_the_method():
    start = {"initial_estimate": [2, 0], "initial_covariance": 0.01}
    observer = dk.extended_kalman_observer(PENDULUM, 1, 1e-3, sample_time=0.05, **start)
    found = dk.simulate(observer, as_assumed=True, duration=2, runs=20, rivals=["extended_kalman", "kalman"])
    assert found["extended_kalman"].rms == pytest.approx(found["observer"].rms)
    assert found["kalman"].rmsi[1] > 2 * found["observer"].rmsi[1]


def test_the_two_further_baselines_help_where_they_should():
    plant = dk.Plant(1, C=1, G=1, dt=1)
    observer, scenario = dk.given_observer(plant, 0.5, form="current"), {"R": 1, "duration": 60, "runs": 50}
    limited = dk.simulate(
        observer, rivals={"kalman": {}, "iterated_constrained": {"state_limits": {"x1": [0.9, 1.1]}}}, **scenario
    )
    assert limited["iterated_constrained"].rms[1:].max() <= 0.1 + 1e-12 < limited["kalman"].rms[5]
    jump = dk.simulate(
        observer, disturbances={"times": [20, 21], "values": [20, 0]}, rivals=["kalman", "adaptive_kalman"], **scenario
    )
    assert jump["adaptive_kalman"].late_rms < jump["kalman"].late_rms / 5


def replayed(subject, log, folder, **options):
    found = dk.replay(subject, log, folder / "estimates.csv", **options)
    return found, np.genfromtxt(found.files[0], delimiter=",", names=True)


def without_simulation(name):
    return dk.run(
        derivation(name)
        | {"simulation": {"duration": derivation(name)["observer"]["sample_time"], "runs": 1, "as_assumed": True}}
    )


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    """A ramp at uneven times, with a gap, missing cells and an outlier."""
    generator, path = np.random.default_rng(0), tmp_path_factory.mktemp("log") / "log.csv"
    times = np.cumsum(generator.uniform(0.03, 0.17, 400)) + 5 * (np.arange(400) > 200)
    y = np.where(
        np.arange(400) % 7 == 3, np.nan, 2 * times + generator.normal(0, 0.1, 400) + 9 * (np.arange(400) == 300)
    )
    np.savetxt(path, np.column_stack([times, y]), delimiter=",", header="t,y", comments="")
    return path


def tracker(R=0.01):
    plant = dk.Plant.from_equations("x'' = 0", {"y": "x"})
    return dk.extended_kalman_observer(plant, 0, R, sample_time=0.1, initial_covariance=1e6, gate=5)


def test_replay_follows_the_clock_and_gives_the_least_squares_line(log, tmp_path):
    found, table = replayed(tracker(), log, tmp_path)
    t, y = np.loadtxt(log, delimiter=",", skiprows=1).T
    kept = np.isfinite(y) & (np.arange(400) != 300)
    line, covariance = np.polyfit(t[kept] - t[-1], y[kept], 1, cov="unscaled")
    assert [table["x_dot"][-1], table["x"][-1]] == pytest.approx(line, rel=1e-7)
    assert [table["x_dot_std"][-1], table["x_std"][-1]] == pytest.approx(0.1 * np.diag(covariance) ** 0.5, rel=1e-5)
    tests = found.residuals["y"]
    assert (
        tests.rejected == 1
        and tests.nis == pytest.approx(1, abs=0.2)
        and tests.whiteness_p > 0.01
        and not found.diverged
    )
    for name in ("python", "machine code"):
        with engine(name):
            again, same = replayed(tracker(), log, tmp_path)
        assert again.warnings == found.warnings
        assert np.allclose(same.tolist(), table.tolist(), rtol=1e-5, atol=1e-7, equal_nan=True)


def test_replay_tells_a_filter_that_is_too_sure_or_lost(log, tmp_path):
    sure, lost = (dk.replay(tracker(R), log, tmp_path / "estimates.csv") for R in (0.003, 1e-8))
    assert "overconfident" in sure.warnings[-1] and not sure.diverged
    assert lost.diverged and "shuts out good ones" in " ".join(lost.warnings)
    np.savetxt(step := tmp_path / "step.csv", 0.7 * (np.arange(1100) > 1000), header="y", comments="")
    assert "the gate rejects it throughout" in dk.replay(tracker(), step, tmp_path / "estimates.csv").warnings[0]


def test_runs_that_cannot_be_judged_are_no_clean_pass_and_no_false_alarm():
    plant = dk.Plant.from_equations("x' = -1", {"y": "x"})
    observer = dk.extended_kalman_observer(plant, 1e-6, 1e-4, sample_time=0.1, state_limits={"x": [-1, 1]})
    result = dk.Result.of(observer)
    assert result.simulations[0]["observer"].consistency.diverged is None
    assert len(result.warnings) == 1 and "could not be judged in 100%" in result.warnings[0]


def test_a_scenario_without_noise_does_not_take_the_place_of_the_monte_carlo():
    plant = {"equations": "x[k+1] = x[k]", "measurements": {"y": "x[k]^2"}, "dt": 1}
    observer = {"method": "extended_kalman", "Q": 1e-6, "R": 1e-4, "initial_estimate": 0.5}
    result = dk.run({"plant": plant, "observer": observer, "simulation": {"duration": 5}})
    assert (
        result.simulations[0]["observer"].consistency.to_dict()["nis"] is None and "diverged in" in result.warnings[0]
    )


def recorded(name, recording, folder):
    if not RECORDINGS.exists():
        pytest.skip("the recordings are not beside the checkout")
    found, estimates = replayed(without_simulation(name), RECORDINGS / recording, folder)
    assert not found.diverged
    return np.genfromtxt(RECORDINGS / recording, delimiter=",", names=True), estimates


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def test_the_second_angle_of_a_real_double_pendulum(tmp_path):
    true, found = recorded("double_pendulum", "double_pendulum.csv", tmp_path)
    assert rms((found["theta2"] - true["th2"])[true["t"] >= 2]) <= 0.004


def test_the_attitude_of_a_real_imu(tmp_path):
    true, found = recorded("imu_attitude", "imu_broad02.csv", tmp_path)
    q, estimate = (
        np.array([table[f"{letter}{axis}"] for axis in "wxyz"]) for table, letter in ((true, "q"), (found, "q_"))
    )
    cosines = np.abs((q * estimate).sum(axis=0)) / np.linalg.norm(q, axis=0)
    assert rms(np.degrees(2 * np.arccos(cosines.clip(0, 1)))[true["moving"] > 0]) <= 1.5


def test_the_charge_of_a_real_battery_from_thirty_points_off(tmp_path):
    true, found = recorded("battery_charge", "battery_us06.csv", tmp_path)
    assert derivation("battery_charge")["observer"]["initial_estimate"]["z"] == pytest.approx(
        true["soc_ref"][0] - 0.3, abs=1e-4
    )
    assert rms((found["z"] - true["soc_ref"])[true["t"] > 300]) <= 0.007
