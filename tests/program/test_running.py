"""What every running program does: its guards, its status, its precision, and the choice of a back end."""

import pickle
import subprocess
import sys
import warnings
from unittest import mock

import numpy as np
import pytest

import designkit as dk
from designkit.program.backends import kernel
from designkit.program.graph.functions import call
from designkit.report.opening.scope import scope
from tests import textbook
from tests.compiled import STRICT, Compiled
from tests.examples import case, crane, program
from tests.program.engines import engine

LAG = {"A": -1, "B": 1, "C": 1}


def unmeasured(design):
    """The result without a filter's own simulation."""
    with mock.patch.object(dk.Result, "measured", lambda result: result):
        return dk.run(design)


def in_both(result, folder, rows, start=None):
    """The estimates for rows of [y, u], once Python and C are seen to agree on them."""
    rows, outputs = np.array(rows, float), len(result.plant.outputs)
    compiled, running = Compiled(result, folder, force=True), result.start(start)
    compiled.start(start)
    track = running.run(rows[:, :outputs], rows[:, outputs:])
    assert compiled.run(rows) == pytest.approx(track.estimates, rel=1e-5 if result.precision == "float32" else 1e-12)
    return track, running


def test_an_input_that_is_not_finite_is_held_and_flagged(tmp_path):
    result = dk.Result.of(dk.given_observer(dk.Plant(1, 1, 1, dt=1), 0.5, form="current"))
    rows = [[np.nan, 2], [2, np.nan], [4, np.inf], [6, 0], [6, 0]]
    track, _ = in_both(result, tmp_path, rows)
    assert track.estimates[:, 0].tolist() == [0, 2, 4, 6, 6]
    held = dk.Status.INPUT_HELD
    assert track.status.tolist() == [dk.Status.OUTPUT_MISSING, held, held, 0, 0]


def test_the_c_has_the_status_and_the_innovation(tmp_path):
    plant = dk.Plant(1, 1, 1, dt=1, sensor_range={"y1": [-5, 5]})
    dk.export_c(dk.constrained_observer(plant, L=0.5, H=0.1, bounds=1, max_updates=1), tmp_path, name="o")
    (tmp_path / "main.c").write_text("""#include <math.h>
        #include "o.h"
        static int after(o_state *s, double y, double u) { double x; o_step(s, &y, &u, &x); return s->status; }
        int main(void) {
            o_state s;
            o_init(&s, 0);
            if (s.status || !isnan(s.innovation[0])) return 1;
            if (after(&s, 1, 0) || s.innovation[0] != 1) return 2;
            if (after(&s, 5, 0) != (O_OUTPUT_SATURATED | O_OUTPUT_MISSING) || s.estimate[0] != 0.5) return 3;
            if (after(&s, 4.5, NAN) != (O_CAP_REACHED | O_INPUT_HELD)) return 4;
            s.estimate[0] = NAN;
            return after(&s, 0, 0) == O_NOT_FINITE ? 0 : 5;
        }""")
    subprocess.run([program("gcc"), *STRICT, "-Wno-double-promotion", "main.c", "o.c"], cwd=tmp_path, check=True)
    assert subprocess.run(tmp_path / "a.out").returncode == 0


@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_fast_math_is_an_error(tmp_path, flag):
    dk.export_c(dk.place_observer(dk.Plant(**LAG), [-5], sample_time=0.1), tmp_path)
    ran = subprocess.run([program("gcc"), flag, "-c", "observer.c"], cwd=tmp_path, capture_output=True, text=True)
    assert ran.returncode and "without -ffast-math" in ran.stderr


def test_a_cube_root_of_a_negative_number_is_real(tmp_path):
    track, running = in_both(unmeasured(case("claims/cube_root")), tmp_path, [[np.nan, -8]] * 200)
    assert track.estimates[-1] == pytest.approx(-2) and running.failures == 0


@pytest.mark.parametrize("rate", ["max(sqrt(u), 0) - x", "min(0, sqrt(u)) - x", "sqrt(u)*sqrt(u - 0.1) - x"])
def test_what_is_undefined_fails_the_step_in_python_and_in_c(tmp_path, rate):
    result = unmeasured(case("claims/cube_root", plant={"equations": [f"x' = {rate}"]}))
    track, running = in_both(result, tmp_path, [[1, -8], [1, 1]])
    assert track.status.tolist() == [dk.Status.NOT_FINITE, 0] and running.failures == 1


def test_variances_stay_positive():
    running = unmeasured(case("claims/negative_variance")).start()
    assert (running.run(np.zeros(500), np.zeros(500)).variances > 0).all() and running.failures == 0


@pytest.mark.parametrize("rate", ["u - sign(x)*sqrt(abs(x))", "u - sqrt(x)"])
def test_an_empty_tank_is_an_ordinary_state(tmp_path, rate):
    result = unmeasured(case("claims/limit_at_a_kink", plant={"equations": [f"x' = {rate}"]}))
    track, running = in_both(result, tmp_path, [[-0.5, -0.1]] * 30 + [[1, 1]] * 30)
    assert track.estimates[[29, 59], 0] == pytest.approx([0, 1], abs=1e-3) and running.failures == 0


def test_a_root_inside_atan2_gets_a_verdict():
    result = dk.run(case("claims/root_in_atan2"))
    running = result.start([-1, 1])
    assert result.verdict == "pass" and running.step([0.5, 1]).tolist() == [-1, 1] and running.failures == 1


def test_a_simulation_shows_the_loss_that_single_precision_suffers():
    def largest_error(precision):
        start = {"initial_state": {"v": 20, "a": 0.8, "w": 1e-7}, "duration": 20}
        design = case("claims/turn_rate_float32", deployment={"precision": precision}, simulation=start)
        return unmeasured(design).simulations[0]["observer"].rms[:, :2].max()

    assert largest_error("float64") < 1e-5 and largest_error("float32") > 0.01


def test_the_rounding_bound_counts_a_subnormal_input():
    check = dk.run(case("claims/subnormal_input")).checks["accurate_as_deployed"]
    assert check.status != "proved" and check.evidence["bounds"]["x1"] > 4.5e-9


def test_the_rounding_bound_skips_no_operation():
    observer = dk.place_observer(dk.Plant(**LAG, region={"x1": [-1, 1], "u1": [-1, 1]}), [-5], sample_time=0.1)
    plain = observer.program("float64")

    def predict(code, u, interval):
        plain.predict(code, u, interval)
        code["estimate"][0] = call("tanh", code["estimate"][0])

    with mock.patch.object(observer, "program", return_value=plain.extended(predict=predict)):
        check = dk.Result.of(observer, accuracy=1).checks["accurate_as_deployed"]
    assert (check.status, "`tanh`" in check.statement) == ("undecided", True)
    assert dk.Result.of(observer, accuracy=1).verdict == "pass"


@pytest.mark.parametrize(
    "method", [{"method": "place", "poles": [-3]}, {"method": "extended_kalman", "Q": 1e-6, "R": 1}]
)
def test_a_heading_in_degrees_wraps_at_360(tmp_path, method):
    plant = {"equations": ["heading' = rate"], "measurements": {"compass": "heading"}, "angles": ["heading"]}
    plant |= {"inputs": ["rate"], "units": {"heading": "deg", "compass": "deg"}}
    true = 170 + 5 * np.arange(200)
    rows = np.column_stack([true % 360, np.full(200, 50)])
    result = unmeasured({"plant": plant, "observer": method | {"sample_time": 0.1}})
    track, _ = in_both(result, tmp_path, rows, start=[170])
    assert np.abs(track.innovations).max() < 1e-9 and np.abs(track.estimates).max() <= 180
    said = [*(line.covers for line in scope(result)), *(step.text for step in result.observer.equations())]
    assert any("under half a turn" in words or "to ±180" in words for words in said)


def test_the_clock_keeps_its_digits_for_a_year_in_single_precision():
    plant = {"equations": ["x' = -x + 3*sin(2*t)"], "measurements": {"y": "x"}}
    observer = {"method": "extended_kalman", "sample_time": 0.1, "Q": 1e-4, "R": 1}
    running = unmeasured({"plant": plant, "observer": observer, "deployment": {"precision": "float32"}}).start()
    running.assign("time", year := 31_536_000)
    last = running.run(np.full(100_001, np.nan)).estimates[-1, 0]
    assert last == pytest.approx(0.6 * np.sin(2 * (year + 10_000)) - 1.2 * np.cos(2 * (year + 10_000)), abs=1e-4)
    assert running.member("time") == year + 10_000.1


def test_the_likelihood_is_that_of_statsmodels():
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    generator = np.random.default_rng(0)
    A, C = np.array([[0.9, 0.2], [-0.1, 0.7]]), np.array([[1, 0], [0.5, 1], [1, -1]])
    Q, R = np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([[1, 0.4, 0], [0.4, 2, -0.3], [0, -0.3, 0.5]])
    y = generator.normal(size=(60, 3))
    y[generator.random(y.shape) < 0.3] = np.nan
    peer = KalmanFilter(3, 2, design=C, transition=A, selection=np.eye(2), state_cov=Q, obs_cov=R, tolerance=0)
    peer.initialize_known(np.zeros(2), 4 * np.eye(2))
    peer.bind(y.copy())
    track = dk.extended_kalman_observer(dk.Plant(A, C=C, dt=1), Q, R, initial_covariance=4).start().run(y)
    assert track.log_likelihood == pytest.approx(peer.loglike(), rel=1e-12)
    assert track.variances == pytest.approx(np.diagonal(peer.filter().filtered_state_cov))


def test_a_filter_too_large_to_write_out_is_the_textbooks(tmp_path):
    generator = np.random.default_rng(0)
    A, C = generator.normal(size=(14, 14)).round(1) / 8, generator.normal(size=(3, 14)).round(1)
    R = np.array([[1, 0.4, 0], [0.4, 2, 0], [0, 0, 0.5]])
    observer = dk.extended_kalman_observer(dk.Plant(A, C=C, dt=0.1), 0.1, R, gate=1.5)
    y = generator.normal(size=(12, 3)) * np.where(generator.random((12, 3)) < 0.2, np.nan, 3)
    system = textbook.System(None, lambda x, u: C @ x)
    system.flow = lambda x, *_: A @ x
    peer = textbook.ExtendedKalman(system, 0.1 * np.eye(14), R, 0.1, gate=1.5)
    expected, _ = textbook.run(peer, {"x": np.zeros(14), "P": np.eye(14)}, y, y[:, :0], 0.1, np.zeros(0))
    track, running = in_both(dk.Result(observer.plant, observer), tmp_path, y)
    assert track.estimates == pytest.approx(expected, abs=1e-10) and running.rejections.any()


@pytest.fixture(scope="module")
def observer():
    return dk.kalman_observer(crane(), 1, 1, sample_time=0.01)


def test_a_short_job_compiles_nothing_and_a_long_one_does():
    def compiled(rows):
        with mock.patch.object(kernel, "Driver", wraps=kernel.Driver) as driver:
            dk.kalman_observer(crane(), 1, 1, sample_time=0.01).start().run(np.zeros((rows, 2)), np.zeros(rows))
        return driver.called

    assert not compiled(20) and compiled(100_000)


def test_without_llvmlite_a_long_job_says_once_why_it_is_slow():
    y, u = np.hsplit(np.random.default_rng(0).normal(size=(50, 3)), [2])
    with engine("machine code"):
        expected = dk.kalman_observer(crane(), 1, 1, sample_time=0.01).start().run(y, u).estimates
    kernel._compiler.cache_clear(), kernel._say_why_it_is_slow.cache_clear()
    without = mock.patch.dict(sys.modules, {"designkit.program.backends.llvm.jit": None})
    with (
        without,
        engine("machine code"),
        mock.patch.object(kernel, "_LONG_JOB", 0),
        warnings.catch_warnings(record=True) as said,
    ):
        warnings.simplefilter("always")
        found = dk.kalman_observer(crane(), 1, 1, sample_time=0.01).start().run(y, u).estimates
    kernel._compiler.cache_clear()
    assert np.array_equal(found, expected) and ["llvmlite" in str(warning.message) for warning in said] == [True]


@pytest.mark.parametrize(
    "awkward",
    [np.asfortranarray, lambda y: np.repeat(y, 2, axis=1)[:, ::2], lambda y: y[::-1].copy()[::-1], np.float32, np.int8,
     lambda y: y.astype(">f8"), lambda y: np.frombuffer(b"\0" + y.tobytes(), offset=1).reshape(y.shape)],
    ids=["by columns", "strided", "backwards", "single", "bytes", "big-endian", "unaligned"],
)  # fmt: skip
def test_machine_code_takes_any_array(observer, awkward):
    y = np.random.default_rng(0).integers(-9, 9, (30, 2)).astype(float)
    with engine("machine code"):
        expected = observer.start().run(y, np.ones(30)).estimates
        assert np.array_equal(observer.start().run(awkward(y), np.broadcast_to(1.0, 30)).estimates, expected)


def test_arrays_that_do_not_fit_never_reach_machine_code(observer):
    running = observer.start(np.zeros((5, 4)))
    with engine("machine code"):
        for y, u in (((9, 3), (9, 1)), ((9, 4, 2), (9, 1)), ((9, 2), (9, 2)), ((9, 2), (8, 1)), ((9, 5, 1, 2), (9,))):
            with pytest.raises(dk.InputError):
                running.run(np.zeros(y), np.zeros(u))
        with pytest.raises(ValueError, match="shape"):
            running.machine.call(running.machine.calls.predict, [np.zeros((1, 3, 1))])
        assert running.run(np.zeros((0, 2)), np.zeros((0, 1))).estimates.shape == (0, 5, 4)


def test_threads_give_the_numbers_of_one(observer):
    y = np.random.default_rng(0).normal(size=(200, 37, 2))
    with engine("machine code"):
        with mock.patch.object(kernel, "_processors", return_value=1):
            expected = observer.start().run(y, np.ones(200)).estimates
        with mock.patch.multiple(kernel, _processors=lambda: 3, _WORTH_THREADS=0):
            assert np.array_equal(observer.start().run(y, np.ones(200)).estimates, expected)


def test_a_running_observer_is_pickled_and_its_arrays_are_the_callers(observer):
    running = observer.start()
    history = [running.estimate, running.step([1, 2], 3), running.estimate]
    twin = pickle.loads(pickle.dumps(running))
    assert np.array_equal(twin.step([4, 5], 6), running.step([4, 5], 6))
    assert not history[0].any() and not np.array_equal(history[2], running.estimate)


@pytest.mark.parametrize(
    ("delay", "status", "words"),
    [
        ({"input_delay": 0.05}, "undecided", "within a sample"),
        ({"output_delay": 0.2}, "proved", "time of the measurement"),
    ],
)
def test_a_proof_of_convergence_says_what_it_covers_of_delays(delay, status, words):
    region = {"x": [-2, 2], "u": [-1, 1]}
    plant = dk.Plant.from_equations("x' = u - sin(x)/4", {"y": "x"}, region=region, **delay)
    check = dk.place_observer(plant, [-5], sample_time=0.1, model="nonlinear").verify()["converges_in_region"]
    assert check.status == status and words in check.statement
