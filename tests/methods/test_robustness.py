"""Peaking, noise and margins against plain computations, and the warning that a poor one gives."""

import control
import mpmath
import numpy as np
import pytest
import scipy.linalg

import designkit as dk
from designkit.math.numeric.frequency import Loop, Realization
from tests.examples import derivation, pendulum

MOTOR = {  # its electrical mode, at -1.45e6 rad/s, is moved to -1000
    "plant": {
        "equations": ["3.2284e-6*theta'' + 3.5077e-6*theta' = 0.0274*i", "2.75e-6*di/dt + 4*i = V - 0.0274*theta'"],
        "inputs": ["V"],
        "measurements": {"enc": "theta"},
    },
    "observer": {"method": "place", "poles": ["-500 ± 500j", -1000], "sample_time": 0.001},
    "controller": {"method": "place", "poles": ["-100 ± 100j", -200]},
}


def robustness(subject):
    return dk.Result.of(subject).robustness


@pytest.mark.parametrize(
    "options",
    [{}, {"form": "current"}, {"measure_every": 3}, {"design": dk.reduced_observer, "poles": [-40]}],
    ids=["predictor", "current", "two rates", "reduced"],
)
def test_the_noise_and_the_peaks_are_those_of_the_running_observer(options):
    options = {"poles": [-30, -40], "sample_time": 0.01} | options
    observer = options.pop("design", dk.place_observer)(pendulum(), **options)
    found, every = robustness(observer).error, observer.measure_every

    def estimates(start, first):
        runner = observer.start(start)
        return np.array([runner.step(first * (k == 0), 0) for k in range(300)])[::every]

    assert found.noise[:, 0] == pytest.approx(np.linalg.norm(estimates([0, 0], 1.0), axis=0), rel=1e-6)
    for j, name in enumerate(found.starts):
        start = np.eye(2)[observer.estimates.index(name)]
        assert found.peaks[:, j] == pytest.approx(np.abs(estimates(start, 0.0)).max(axis=0), abs=1e-9)


def test_continuous_noise_is_the_h2_norm_of_a_stiff_and_badly_scaled_observer():
    A, C = np.array([[0, 1e6, 0], [-1e-6, -0.2, 1e3], [0, 0, -1e6]]), np.array([[1.0, 0, 0], [0, 0, 1e-4]])
    observer = dk.given_observer(dk.Plant(A, C=C), L=[[6, 1], [1e-5, 0], [0, 1e9]])
    L, found = observer.gain_value, robustness(observer).error
    F = A - L @ C
    for j in range(2):
        with mpmath.workdps(60):
            lyapunov = mpmath.matrix(np.kron(F, np.eye(3))) + mpmath.matrix(np.kron(np.eye(3), F))
            P = np.array(list(mpmath.lu_solve(lyapunov, list(-np.kron(L[:, j], L[:, j])))), dtype=float)
        assert found.noise[:, j] == pytest.approx(np.sqrt(np.abs(P[::4])), rel=2e-3, abs=1e-12)


def test_fast_sampling_gives_the_continuous_figures():
    slow, fast = (robustness(dk.place_observer(pendulum(), [-30, -40], sample_time=T)).error for T in (None, 1e-9))
    assert fast.noise == pytest.approx(slow.noise * 1e-9**0.5, rel=2e-3)
    assert fast.peaks == pytest.approx(slow.peaks, rel=2e-3)


def test_a_continuous_reduced_observer_passes_noise_unfiltered():
    observer = dk.reduced_observer(pendulum(), [-40])
    assert robustness(observer).error.unfiltered[:, 0].tolist() == [39, 1]


def test_a_loop_without_margin_warns_first_and_says_why(tmp_path):
    result = dk.run(MOTOR)
    A, B, C = (mpmath.matrix(each.tolist()) for each in result.observer.model.floats[:3])
    L, K = (mpmath.matrix(each.gain_value.tolist()) for each in result.designs)
    with mpmath.workdps(60):
        state, estimate, farthest = mpmath.zeros(3, 1), mpmath.matrix([1, 0, 0]), 0
        for _ in range(100):
            push = -B * K * estimate
            state, estimate = A * state + push, A * estimate + push + L * C * (state - estimate)
            farthest = max(farthest, abs(state[0]))
    assert result.robustness.loop_peaking == (pytest.approx(float(farthest), rel=1e-3), "theta")
    assert result.verdict == "pass"
    assert all(words in result.warnings[0] for words in ("phase margin of 0.0°", "-1.45449e+06 (mostly `i`)", "sample"))
    assert result.to_dict()["warnings"] == result.warnings
    assert "WARNING: The loop at `V`" in dk.export_c(result, tmp_path, name="motor")[0].read_text(encoding="utf-8")


def loop(plant, observer, controller):
    return dk.Compensator(dk.place_observer(plant, observer), dk.place_controller(plant, controller))


DOYLE = dk.Plant("[1 1; 0 1]", "[0; 1]", "[1 0]", G="[1; 1]")
POOR = {
    "barely tell apart": lambda: dk.place_observer(dk.Plant("[-1 0; 0 -1.01]", C="[1 1]"), [-10, -12]),
    "zero at s = 1": lambda: loop(dk.Plant.from_transfer_function("(1 - s)/(s^2 + s + 1)"), [-20, -30], [-8, -9]),
    "slower than the unstable mode at s = 10": lambda: loop(dk.Plant(10, 1, 1), [-0.5], [-20]),
    "which the observer loses": lambda: dk.Compensator(
        dk.kalman_observer(DOYLE, 60, 1), dk.lqr_controller(DOYLE, "[60 60; 60 60]", 1)
    ),
}


@pytest.mark.parametrize("cause", POOR)
def test_each_poor_design_gets_one_warning_with_its_cause(cause):
    (warning,) = dk.Result.of(POOR[cause]()).warnings
    assert cause in warning.partition("Likely cause:")[2]


@pytest.mark.parametrize("poles", [[-1.5, -2], [-10, -12]])
def test_no_unit_changes_what_is_warned_of(poles):
    def figures(state, output):
        plant = dk.Plant([[-1, 0], [0, -1.1]], [1, state], [[output, output / state]])
        found = robustness(loop(plant, poles, poles))
        return [found.error.peaking[0], found.error.amplification[0], found.loop_peaking[0], len(found.warnings())]

    assert figures(1e8, 1e-5) == pytest.approx(figures(1, 1), rel=1e-6)


@pytest.mark.parametrize("name", ["cart_pole", "pendulum_controller", "servo_motor_reduced", "vehicle_lateral"])
def test_ordinary_designs_are_left_in_peace(name):
    assert dk.run(derivation(name)).robustness.warnings() == []


def test_a_discrete_loop_has_the_same_margins_whether_or_not_its_period_has_a_value():
    plants = [dk.Plant("[1 1; 0 1]", "[0; 1]", "[1 0]", dt=dt) for dt in ("T", 1)]
    designs = [(dk.place_observer(p, z_poles=[0.5, 0.5]), dk.place_controller(p, z_poles=[0.8, 0.8])) for p in plants]
    assert dk.Compensator(*designs[0]).margins() == dk.Compensator(*designs[1]).margins()


def test_an_unstable_observer_is_not_measured():
    assert robustness(dk.place_observer(pendulum(), [1, 2])).error is None


@pytest.mark.parametrize("defective", [False, True])
def test_the_margins_of_a_large_loop_are_those_of_its_frequency_response(defective):
    modes = [[[0, 1], [-(w**2), -0.04 * w]] for w in np.linspace(1, 20, 20)]
    A = scipy.linalg.block_diag(*modes, [[-3, 1], [0, -3 if defective else -4]])
    B, C = np.tile([0.0, 1], 21)[:, None], np.tile([1.0, 0], 21)[None] * np.random.default_rng(1).normal(size=42)
    law = Realization(*(np.array([[each]]) for each in (-10.0, 1.0, 20.0, 0.0)))
    found = Loop(Realization(A, B, C, np.zeros((1, 1))), law, None).margins(0)
    frequencies = np.geomspace(0.1, 100, 20_000)
    response = (control.ss(*law) * control.ss(A, B, C, 0))(1j * frequencies)
    crossings = np.flatnonzero(np.diff(np.abs(response) > 1))
    on_the_axis = response.real[np.flatnonzero(np.diff(response.imag > 0))]
    assert found.phase == pytest.approx(np.abs(np.angle(-response[crossings], deg=True)).min(), abs=0.5)
    assert found.gain_up == pytest.approx(-1 / on_the_axis[on_the_axis > -1].min(), rel=0.02)


@pytest.mark.parametrize("sample_time", [None, 1e-9])
def test_a_loop_far_slower_than_its_sampling_or_its_actuator_has_the_margins_of_the_plain_one(sample_time):
    def margins(plant, more=(), **options):
        observer = dk.place_observer(plant, [-3, -6, *more], **options)
        return dk.Compensator(observer, dk.place_controller(plant, [-1, -2, *more], **options)).margins()["u1"]

    mass = dk.Plant("[0 1; 0 0]", "[0; 1]", "[1 0]")
    lagging = dk.Plant("[0 1 0; 0 0 1; 0 0 -1e9]", "[0; 0; 1e9]", "[1 0 0]")
    plain, found = margins(mass), margins(mass, sample_time=sample_time) if sample_time else margins(lagging, [-1e9])
    assert (found.phase, found.gain_up) == pytest.approx((plain.phase, plain.gain_up), rel=1e-4)
    assert found.gain_down is None
    assert found.peak_sensitivity == pytest.approx(plain.peak_sensitivity, rel=1e-3)


@pytest.mark.parametrize(("dt", "intact"), [("T", True), (0.1, False)])
def test_an_earlier_releases_margins_are_compared_unless_the_period_had_no_value(dt, intact):
    plant = {"A": "[1 0.1; 0 1]", "B": "[0.005; 0.1]", "C": "[1 0]", "dt": dt}
    placed = {"method": "place", "poles": [0.5, 0.6]}
    record = dk.run({"parameters": {"T": {}}, "plant": plant, "observer": placed, "controller": placed}).to_dict()
    record["compensator"]["margins"]["u1"]["phase"] = None
    assert not dk.recheck(record).passed
    record["versions"] = {"designkit-observers": "0.1.0"}
    check = dk.recheck(record)["record_intact"]
    assert (check.status == "proved", "the loop's `margins`" in check.statement) == (intact, intact)


def test_a_thin_observability_margin_gets_one_warning():
    assert sum("thin" in warning.split() or "thin:" in warning for warning in dk.run(MOTOR).warnings) == 1
    plant = dk.Plant("[0 1 0; 0 -100 1; 0 0 -200]", C="[1 0 0]")
    assert any("Once sampled" in each for each in dk.kalman_observer(plant, 1, 1, sample_time=1).warnings)
