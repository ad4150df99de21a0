"""The extended Kalman filter in Python, against filterpy, closed forms and SciPy's integrator."""

import json
import pickle
import re

import numpy as np
import pytest
import scipy.linalg
from filterpy.kalman import KalmanFilter
from scipy.integrate import solve_ivp

import designkit as dk
from tests.examples import command
from tests.filter_models import INERTIAL, MOTOR, design_of

LAG = dk.Plant.from_equations("x' = -k*x + u", {"y": "x"}, parameters={"k": 1}, unknown_parameters=["k"])
RADAR = {"range": "sqrt(x^2 + y^2)", "bearing": "atan2(y, x)"}


@pytest.mark.parametrize("problem", [MOTOR, INERTIAL], ids=["motor", "inertial"])
def test_it_is_filterpys_filter(problem):
    rows, outputs = problem.recording(150, np.random.default_rng(1))[1], len(problem.setting("R"))
    running, (estimates, peer) = design_of(problem).start(), problem.in_filterpy()(rows)
    assert running.run(rows[:, :outputs], rows[:, outputs:]).estimates == pytest.approx(estimates, rel=1e-9, abs=1e-10)
    assert running.covariance == pytest.approx(peer.P, rel=1e-7, abs=1e-14)
    assert running.innovation == pytest.approx(peer.y) and running.innovation_covariance == pytest.approx(peer.S)


@pytest.mark.parametrize("speed", [1, 1e5], ids=["mild", "stiff"])
def test_for_a_linear_plant_it_is_the_time_varying_kalman_filter(speed):
    A, B, G = np.array([[0, 1], [-2, -3 * speed]]), np.array([[0], [speed]]), np.array([[1], [2.0]])
    held = scipy.linalg.expm(np.block([[A, B, G], [np.zeros((2, 4))]]) * 0.1)[:2]
    plant = dk.Plant(A, B, "[1 0; 1 1]", "[0; 2]", G=G)
    running = dk.extended_kalman_observer(plant, 0.3, "[1 0.2; 0.2 2]", sample_time=0.1, initial_covariance=4).start()
    peer = KalmanFilter(2, 2)
    peer.x, peer.P, peer.F, peer.B = np.zeros(2), 4 * np.eye(2), held[:, :2], held[:, 2:3]
    peer.H, peer.R, peer.Q = (
        np.array([[1, 0], [1, 1]]),
        np.array([[1, 0.2], [0.2, 2]]),
        0.3 * held[:, 3:] @ held[:, 3:].T,
    )
    for *y, u in np.random.default_rng(0).normal(size=(30, 3)):
        peer.update(np.array(y) - [0, 2 * u])
        assert running.step(y, u) == pytest.approx(peer.x, rel=1e-9)
        peer.predict([u])


@pytest.mark.parametrize("noise", ["Q", "Q_density"])
def test_it_settles_on_the_steady_filter_with_a_wandering_bias(noise):
    plant = dk.Plant("[0 1; -2 -3]", "[0; 1]", "[1 0]", G="[0; 1]").with_bias(inputs="u1")
    options = {noise: "[1 0; 0 4]", "R_density": 0.001, "sample_time": 0.1}
    running = dk.extended_kalman_observer(plant, **options).start()
    running.run(np.zeros(300), np.zeros(300))
    assert running.covariance == pytest.approx(dk.kalman_observer(plant, **options).other_matrices()["P"], rel=1e-8)


def test_white_noise_through_the_integrator_and_over_an_uneven_step():
    plant = dk.Plant.from_equations("x'' = d", {"y": "x"}, disturbances=["d"])
    running = dk.extended_kalman_observer(plant, Q_density=3, R=1, sample_time=1, initial_covariance=0).start()
    running.predict(time_step=2.5)
    assert running.covariance == pytest.approx(3 * np.array([[2.5**3 / 3, 2.5**2 / 2], [2.5**2 / 2, 2.5]]))


def test_process_noise_keeps_its_power_whatever_the_step():
    plant = dk.Plant.from_equations("x' = u + d", {"y": "x"}, disturbances=["d"])
    observer = dk.extended_kalman_observer(plant, 1, 1, input_noise=4, sample_time=0.1, initial_covariance=0)
    for steps in (1, 10, 100):
        running = observer.start()
        for _ in range(steps):
            running.predict(0, time_step=1 / steps)
        assert running.covariance[0, 0] == pytest.approx(0.1 + 4 / steps)


def test_the_covariance_follows_the_map_that_moves_the_state():
    plant = dk.Plant.from_equations("x'' + 40*sin(x) + x'*abs(x') = u*cos(x)", {"y": "x"})
    observer = dk.extended_kalman_observer(
        plant, R=1, input_noise=4, sample_time=0.3, initial_covariance=[1, 9], substeps=2
    )

    def moved(point):
        return observer.start(point[:2]).predict(point[2:])

    point = np.array([1.0, 2, 3])
    J = np.array([(moved(point + d) - moved(point - d)) / 2e-6 for d in 1e-6 * np.eye(3)]).T
    running = observer.start(point[:2])
    running.predict(point[2:])
    assert running.covariance == pytest.approx(J @ np.diag([1, 9, 4]) @ J.T, rel=1e-6)


def test_the_integrator_takes_the_steps_that_it_needs():
    plant = dk.Plant.from_equations("x'' + 400*sin(x) = 0", {"y": "x"})
    fast, slow = (
        dk.extended_kalman_observer(plant, 1, 1, sample_time=T, initial_estimate=[1, 0]) for T in (0.001, 0.1)
    )
    true = solve_ivp(lambda _, x: [x[1], -400 * np.sin(x[0])], [0, 0.1], [1, 0], rtol=1e-12, atol=1e-12).y[:, -1]
    assert fast.substeps == 1 < slow.substeps and slow.start().predict() == pytest.approx(true, rel=1e-4)
    forced = dk.extended_kalman_observer(plant, 1, 1, sample_time=0.1, initial_estimate=[1, 0], substeps=1)
    assert slow.warnings == [] and "`substeps`" in forced.warnings[0]


def test_steps_that_become_too_long_as_it_runs_are_told():
    plant = dk.Plant.from_equations(["c' = -u*s", "s' = u*c"], {"y": "c"})
    observer = dk.extended_kalman_observer(plant, 1e-6, 1, sample_time=0.1, initial_estimate=[1, 0])
    for rate, told in ((1, False), (15, True)):
        running = observer.start()
        running.run(np.full(20, np.nan), np.full(20, rate))
        assert ("`sample_time`" in " ".join(running.warnings())) == told


def test_a_parameter_that_drifts_is_followed_and_one_defined_from_it_moves_with_it():
    parameters = {"tau": {"value": 1, "positive": True}, "k": "1/tau"}
    plant = dk.Plant.from_equations("x' = -k*x + u", {"y": "x"}, parameters=parameters, unknown_parameters=["tau"])
    y = np.concatenate([np.full(200, 0.8), 0.5 + 0.3 * np.exp(-2 * 0.05 * np.arange(200))])
    ends = [
        dk.extended_kalman_observer(plant, {"tau": drift}, 1e-4, sample_time=0.05)
        .start()
        .run(y, 0 * y + 1)
        .estimates[-1, 1]
        for drift in (1e-5, 0)
    ]
    assert ends[0] == pytest.approx(0.5, abs=1e-3) and ends[1] > 0.55


def test_difference_equations_by_hand():
    plant = dk.Plant.from_equations("x[k+1] = x[k]^2", {"y": "x[k]"}, dt=1)
    running = dk.extended_kalman_observer(plant, 0.5, 1, initial_estimate=1).start()
    assert running.step(5.0).tolist() == [3] and running.estimate.tolist() == [9]
    assert running.covariance.tolist() == [[36 * 0.5 + 0.5]]


def test_an_angle_that_is_measured_wraps_with_its_state():
    plant = dk.Plant.from_equations("theta'' = 0", {"y": "theta"}, angles=["theta"])
    angles = 2.0 * 0.1 * np.arange(100)
    running = dk.extended_kalman_observer(plant, 1e-9, 1e-4, sample_time=0.1).start()
    estimates = running.run(angles % (2 * np.pi)).estimates
    assert (
        estimates[-1] == pytest.approx([angles[-1] - 6 * np.pi, 2], abs=1e-3) and np.abs(estimates[:, 0]).max() <= np.pi
    )


def test_a_limit_is_a_noiseless_measurement_that_leaves_the_covariance():
    plant, P = dk.Plant("[1 0; 0 1]", C="[1 0; 0 1]", dt=1), "[1 0.5; 0.5 1]"
    limits = {"x1": [-1, 1], "x2": [-np.inf, 5]}
    running = dk.extended_kalman_observer(plant, 0, 1, initial_covariance=P, state_limits=limits).start()
    assert running.correct([6, np.nan]) == pytest.approx([1, 1.5 - 0.5 * 2])  # from [3, 1.5], along P's first column
    assert running.covariance[0, 0] == pytest.approx(0.5) and running.correct([-2, np.nan])[0] == pytest.approx(0)


def test_the_adaptive_filter_follows_a_jump_and_is_otherwise_the_plain_one():
    y = np.random.default_rng(0).normal(size=400) + 30 * (np.arange(400) >= 300)
    plain, adaptive = (
        dk.extended_kalman_observer(dk.Plant(1, C=1, dt=1), 1e-6, 1, adaptive=each, gate=4)
        .start()
        .run(y)
        .estimates[:, 0]
        for each in (False, True)
    )
    assert adaptive[:300] == pytest.approx(plain[:300], abs=0.05) and abs(adaptive[-1] - 30) < 1 and abs(plain[-1]) < 1


def test_copies_run_apart_and_one_that_fails_leaves_the_others():
    observer = dk.extended_kalman_observer(LAG, 1e-4, 0.01, sample_time=0.1, gate=3, state_limits={"k": [0.9, 2]})
    y, u = [[0.1], [np.nan], [50], [0.2]], [[1], [1], [1], [np.inf]]
    many, each = observer.start([[0, 1]] * 4), [observer.start() for _ in y]
    for _ in range(3):
        assert many.step(y, u) == pytest.approx(
            np.array([one.step(*signals) for one, *signals in zip(each, y, u, strict=True)])
        )
    assert many.covariance == pytest.approx(np.array([one.covariance for one in each]))
    assert many.rejections[:, 0].tolist() == [0, 0, 3, 0] and many.failures.tolist() == [0, 0, 0, 3]


def test_local_observability_is_required_and_convergence_is_not_claimed():
    hidden = dk.Plant.from_equations("x' = -x", {"y": "k*x"}, parameters={"k": 2}, unknown_parameters=["k"])
    failed, passed = (
        dk.Result.of(dk.extended_kalman_observer(each, 1e-4, 1, sample_time=0.1)) for each in (hidden, LAG)
    )
    assert (failed.verdict, failed.checks["locally_observable"].status) == ("fail", "refuted")
    assert passed.verdict == "pass" and "converges is not proved" in passed.conclusion
    aliased = dk.extended_kalman_observer(dk.Plant("[0 pi; -pi 0]", C="[1 0]"), 1, 1, sample_time=1)
    assert aliased.verify()["sampling_keeps_observability"].status == "refuted"
    curved = dk.Plant.from_equations("x'' = -pi^2*x", {"y": "x + x^3"})
    assert [len(dk.extended_kalman_observer(curved, 1, 1, sample_time=T).warnings) for T in (0.5, 1)] == [0, 1]


def test_a_known_length_counts_towards_observability():
    equations = ["c' = -s", "s' = c"], {"y": "c/s"}
    found = [
        dk.Plant.from_equations(*equations, unit_length=each).nonlinear_observability() for each in (None, ["c", "s"])
    ]
    assert [each.observable for each in found] == [False, True]


def test_a_tracker_needs_no_operating_point(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    design = {
        "plant": {"equations": ["x'' = 0", "y'' = 0"], "measurements": RADAR},
        "observer": {
            "method": "extended_kalman",
            "sample_time": 1,
            "Q": 1e-4,
            "R": [1, 1e-4],
            "initial_estimate": {"x": -100},
        },
    }
    result = dk.run(design)
    assert result.verdict == "pass" and "`plant.angles`" in result.warnings[0]
    assert dk.recheck(json.loads(json.dumps(result.to_dict()))).passed
    assert pickle.loads(pickle.dumps(result.observer)).start().step([101, np.pi])[0] == pytest.approx(-100.5)
    for suffix in ("md", "mat"):
        assert dk.write_report(result, f"radar.{suffix}")[0].exists()
    design["plant"]["angles"] = ["bearing"]
    assert dk.run(design).warnings == []


def test_without_values_it_is_still_derived():
    plant = dk.Plant.from_equations("x'' + k*sin(x) = 0", {"y": "x"})
    observer = dk.extended_kalman_observer(plant, 1, 1, sample_time=0.1)
    assert "wait for values of `k`" in dk.Result.of(observer).conclusion and r"k \cos" in observer.steps[3].symbols[0]
    assert observer.at(k=2).start().predict().tolist() == [0, 0]


FILE = """
parameters = { k = 1, m = 2 }
[plant]
equations = ["x'' + k*sin(x) = u"]
measurements = { y = "x" }
[observer]
method = "extended_kalman"
sample_time = 0.1
Q = 1
R = 1
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("Q = 1", 'Q = "[1 2; 2 1]"', "observer.Q: is not positive semidefinite"),
        ("Q = 1", "Q = { x = -1 }", "observer.Q.x: a variance cannot be negative"),
        ("Q = 1", "Q = [1, 2, 3]", "observer.Q: has 3 rows, but needs one for each of `x` and `x_dot`"),
        ("Q = 1", "Q = { z = 1 }", "observer.Q.z: is not a known key"),
        ("Q = 1", "", "observer.Q: is missing"),
        ("R = 1", "R = 0", "observer.R: is not positive definite"),
        ("R = 1", 'R = 1\ninitial_covariance = "[1 3; 3 1]"', "observer.initial_covariance: is not positive semi"),
        ("sample_time = 0.1", "", "observer.sample_time: is missing"),
        ("k = 1", "k = 1e10", "observer.sample_time: is too long for a plant this stiff"),
        ('y = "x"', 'y = "log(x)"', "observer.initial_estimate: the output `y` has no value there"),
        ("sin(x)", "sqrt(x)", "observer.initial_estimate: the equation of `x_dot` has no slope there"),
        ("R = 1", "R = 1\ngate = 0", "observer.gate: must be greater than zero"),
        ("R = 1", "R = 1\nstate_limits = { x = [1, 2] }", "observer.initial_estimate: `x` starts at 0, outside"),
        ("R = 1", "R = 1\nstate_limits = { x = [1, -inf] }", "observer.state_limits.x: the low end comes first"),
        ("R = 1", "R = 1\nadaptive = { fading = 1 }", "observer.adaptive.fading: must be"),
        ("[observer]", 'angles = ["x_dot"]\n[observer]', "plant.angles: a full turn of `x_dot` changes the equation"),
        ("[observer]", 'angles = ["z"]\n[observer]', "plant.angles: "),
        ("[observer]", 'unit_length = ["x", "x_dot"]\n[observer]', "observer.initial_estimate: `x` and `x_dot` must"),
    ],
)
def test_bad_input_names_its_key(tmp_path, old, new, message):
    (path := tmp_path / "bad.toml").write_text(FILE.replace(old, new))
    found = command("check", path)
    assert found.exit_code == 2 and re.search(f"bad.toml: {message}", " ".join(found.stderr.split()))
