"""The exported filter against the Python one, and the faults that autopilots have shipped."""

import ctypes
import subprocess

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import designkit as dk
from tests.compiled import STRICT, Compiled, pointer
from tests.examples import program
from tests.filter_models import INERTIAL, MOTOR, design_of


class CompiledFilter(Compiled):
    def __init__(self, observer, folder, precision="float64"):
        deployed = dk.Result(observer.plant, observer).deployed({"precision": precision})  # with no simulation
        super().__init__(deployed, folder, force=True)

    def call(self, name, *signals):
        arrays = [None if each is None else np.array(each, self.real) for each in signals]
        return getattr(self.library, f"o_{name}")(self.state, *map(pointer, arrays))

    def advance(self, u, seconds):
        return self.library.o_advance(self.state, pointer(np.array(u, float)), ctypes.c_double(seconds))

    def memory(self, size):
        return np.array((np.ctypeslib.as_ctypes_type(np.dtype(self.real)) * size).in_dll(self.library, "state"), float)

    @property
    def estimate(self):
        return self.memory(self.order)

    @property
    def covariance(self):
        P = np.zeros((self.order, self.order), self.real)
        self.library.o_covariance(self.state, pointer(P))
        return P.astype(float)


@pytest.mark.parametrize(
    ("problem", "precision", "tolerance"),
    [(MOTOR, "float32", 1e-3), (INERTIAL, "float64", 1e-9)],
    ids=["motor", "inertial"],
)
def test_it_is_filterpys_filter(tmp_path, problem, precision, tolerance):
    rows, compiled = (
        problem.recording(200, np.random.default_rng(1))[1],
        CompiledFilter(design_of(problem), tmp_path, precision),
    )
    estimates, peer = problem.in_filterpy()(rows)
    deviations = np.sqrt(np.diag(peer.P))
    assert (np.abs(compiled.run(rows) - estimates) / deviations).max() < tolerance
    assert (np.abs(compiled.covariance - peer.P) / np.outer(deviations, deviations)).max() < tolerance


EVERYTHING = dk.Plant.from_equations(
    ["theta'' + k*sin(theta) = u + d*cos(theta)", "c' = -u*s", "s' = u*c", "z' = -z*abs(z) + gain(u)"],
    {"angle": "theta", "mixed": "c*z + u", "other": "s + z"},
    parameters={"k": 30},
    tables={"gain": {"x": [-1, 0, 1], "y": [0, 0.2, 1]}},
    disturbances=["d"],
    unknown_parameters=["k"],
    angles=["theta"],
    unit_length=["c", "s"],
)
OPTIONS = {
    "R": "[0.1 0.02 0; 0.02 0.2 0.05; 0 0.05 0.3]",
    "input_noise": 0.01,
    "initial_estimate": {"c": 1, "theta": 3},
    "gate": {"angle": 2.5, "other": 2},
    "adaptive": True,
    "state_limits": {"z": [-0.1, 0.3], "k": [28, 31]},
    "sample_time": 0.05,
    "substeps": 3,
}


@pytest.mark.parametrize(
    "observer",
    [
        lambda: dk.extended_kalman_observer(EVERYTHING, Q={"d": 0.1, "k": 0.01, "z": 1e-3}, **OPTIONS),
        lambda: dk.extended_kalman_observer(EVERYTHING, Q_density={"d": 0.1, "z": 0.02}, **OPTIONS),
        lambda: dk.extended_kalman_observer(
            dk.Plant("[0 1; -2 -30]", "[0; 1]", "[1 0]", 1), Q_density=1, R=1, sample_time=0.05
        ),
        lambda: dk.extended_kalman_observer(
            dk.Plant.from_equations("x[k+1] = sin(x[k]) + u[k]", {"y": "x[k]"}, dt=1), 0, 1
        ),
    ],
    ids=["held noise", "white noise", "linear", "difference equations"],
)
def test_it_is_the_python_filter_with_every_option(tmp_path, observer):
    observer, generator = observer(), np.random.default_rng(0)
    compiled, running = CompiledFilter(observer, tmp_path), observer.start()
    for k in range(60):
        y = generator.normal(size=len(observer.plant.outputs))
        y, u = np.where(generator.random(len(y)) < 0.2, np.nan, y), generator.normal(size=1)
        assert compiled.call("correct", y, u) == 0 and compiled.estimate == pytest.approx(
            running.correct(y, u), abs=1e-7
        )
        seconds = generator.uniform(0, 0.15) if k % 2 and observer.takes_uneven_steps else None
        assert (compiled.advance(u, seconds) if seconds else compiled.call("predict", u)) == 0
        assert compiled.estimate == pytest.approx(running.predict(u, seconds), abs=1e-7)
        assert compiled.covariance == pytest.approx(running.covariance, rel=1e-6, abs=1e-9)
    assert running.rejections.any() == bool(observer.safeguards.gate)


def test_float32_stays_definite_for_a_million_steps_where_josephs_form_does_not(tmp_path):
    plant, P = dk.Plant("[0 1 0; 0 0 1; 0 0 0]", C="[1 0 0]"), np.diag([1e10, 1e6, 1e2])
    observer = dk.extended_kalman_observer(plant, [0, 0, 1e-12], 1e-6, sample_time=0.01, initial_covariance=P)
    single, double = (CompiledFilter(observer, tmp_path, each) for each in ("float32", "float64"))
    for samples in [1] * 20 + [1000, 10**6]:
        single.hold([1.0], samples), double.hold([1.0], samples)
        assert (single.memory(15)[12:] > 1e-30).all() and (single.covariance == single.covariance.T).all()  # D, and P
    assert (
        single.covariance == pytest.approx(double.covariance, rel=1e-3) and np.linalg.cholesky(single.covariance).any()
    )
    F, P, lost = np.float32([[1, 0.01, 5e-5], [0, 1, 0.01], [0, 0, 1]]), np.float32(P), False
    for _ in range(20):
        K = P[:, :1] / (P[0, 0] + np.float32(1e-6))
        I_KH = np.eye(3, dtype="float32") - K * np.float32([1, 0, 0])
        P = F @ (I_KH @ P @ I_KH.T + np.float32(1e-6) * K @ K.T) @ F.T
        lost |= np.linalg.det(P.astype(float)) <= 0
    assert lost


def test_float32_keeps_increments_below_its_last_place(tmp_path):
    plant = dk.Plant.from_equations("z' = -u*z/10000", {"y": "z"})
    observer = dk.extended_kalman_observer(plant, 1e-8, 1e8, sample_time=1e-4, initial_estimate=1)
    compiled = CompiledFilter(observer, tmp_path, "float32")
    assert compiled.hold([np.nan, 1], 10**6 + 1) == pytest.approx(np.exp(-0.01), rel=1e-6)
    for y, change in ((np.nan, 0.01), (1, 0)):  # Q alone, and then as much again taken away by the measurements
        compiled.start()
        compiled.hold([y, 0], 10**6)
        assert compiled.covariance[0, 0] == pytest.approx(1 + change, abs=1e-5)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """A heading and a position, each read twice over, with a gate of 3."""
    measurements = {"compass": "heading", "first": "x", "second": "x + heading_rate"}
    plant = dk.Plant.from_equations(
        ["heading' = heading_rate", "heading_rate' = u", "x' = sqrt(5 - x)"], measurements, angles=["heading"]
    )
    start = {"initial_estimate": [3.1, 0, 0], "initial_covariance": [0.01, 1, 1]}
    observer = dk.extended_kalman_observer(plant, 0.01, [0.01, 1, 1], sample_time=0.1, gate=3, **start)
    return observer, CompiledFilter(observer, tmp_path_factory.mktemp("pair"))


def corrected(pair, y):
    """The estimate and the covariance, in Python and in C."""
    running, compiled = pair[0].start(), pair[1]
    compiled.start()
    running.correct(y), compiled.call("correct", y, None)
    return [(each.estimate, each.covariance) for each in (running, compiled)], running.rejections.tolist()


def in_filterpy(rows, y):
    peer = KalmanFilter(3, len(rows))
    peer.x, peer.P, peer.H, peer.R = np.array([3.1, 0, 0]), np.diag([0.01, 1, 1]), np.array(rows), np.eye(len(rows))
    peer.update(np.array(y))
    return pytest.approx(peer.x), pytest.approx(peer.P, abs=1e-12)


def test_an_angle_is_wrapped_before_it_is_gated(pair):
    both, rejections = corrected(pair, [3.3 - 2 * np.pi, np.nan, np.nan])
    assert [x[0] for x, _ in both] == pytest.approx([3.2 - 2 * np.pi] * 2) and rejections == [0, 0, 0]


def test_a_later_update_does_not_use_a_stale_innovation(pair):
    assert corrected(pair, [np.nan, 2, 2])[0] == [in_filterpy([[0, 0, 1], [0, 1, 1]], [2, 2])] * 2


def test_a_rejected_measurement_leaves_the_covariance_as_if_it_were_absent(pair):
    assert corrected(pair, [np.nan, 40, 2]) == ([in_filterpy([[0, 1, 1]], [2])] * 2, [0, 1, 0])


@pytest.mark.parametrize(
    ("start", "y", "u"),
    [([0, 0, 0], [0, 1, 1], np.nan), ([0, 0, 0], [0, np.inf, 1], 0), ([0, 0, 4.9], [0, 6, 6], 0)],
    ids=["input", "output", "outside the domain"],
)
def test_a_step_that_meets_no_number_says_so_and_changes_nothing(pair, start, y, u):
    running, compiled = pair[0].start(start), pair[1]
    compiled.start(start)
    before, estimate = compiled.memory(24), np.zeros(3)
    status = compiled.library.o_step(
        compiled.state, *map(pointer, [y := np.array(y, float), u := np.array([u], float), estimate])
    )
    assert status == 1 and np.array_equal(compiled.memory(24), before, equal_nan=True) and estimate.tolist() == start
    assert running.step(y, u).tolist() == running.estimate.tolist() == start and running.failures == 1
    assert np.diag(running.covariance).tolist() == [0.01, 1, 1] and "not finite" in running.warnings()[0]
    assert [compiled.advance([0], each) for each in (-1, np.nan, 11, 0)] == [1, 1, 1, 0]


def test_a_variance_that_float32_cannot_hold_is_refused(tmp_path):
    observer = dk.extended_kalman_observer(dk.Plant(1, C=1, dt=1), 0, 1e-40)
    with pytest.raises(dk.DesignError, match="`R` is beyond float32"):
        CompiledFilter(observer, tmp_path, "float32")


def test_it_needs_no_heap_and_no_double_on_a_cortex_m4(tmp_path):
    observer = dk.extended_kalman_observer(EVERYTHING, Q=0.1, **OPTIONS)
    dk.export_c(dk.Result(observer.plant, observer).deployed({"precision": "float32"}), tmp_path, force=True)
    target = ["-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-Os"]
    subprocess.run([program("arm-none-eabi-gcc"), *STRICT, *target, "-c", "observer.c"], cwd=tmp_path, check=True)
    needed = subprocess.check_output(
        [program("arm-none-eabi-nm"), "-uj", "observer.o"], cwd=tmp_path, text=True
    ).split()
    assert set(needed) <= {"memcpy", "memset", "sinf", "cosf", "sqrtf", "rintf", "fabsf"}
