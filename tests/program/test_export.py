"""Generated C is compiled strictly, run under sanitizers, and compared with Python."""

import ctypes
import os
import shutil
import subprocess

import numpy as np
import pytest

import designkit as dk
from tests.compiled import Compiled
from tests.examples import crane, derivation, floats, lag, pendulum, program, ranged

STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic"]
POLES = [-20, -25, -30, -35]
DRIVER = """
#include <stdio.h>
#include "observer.h"
int main(void) {
    observer_state state;
    observer_real row[OBSERVER_NY + OBSERVER_NU], estimate[OBSERVER_NX];
    observer_init(&state, 0);
    for (int k = 0; fread(row, sizeof row, 1, stdin) == 1; ++k) {
#ifdef CONTROL
        observer_correct(&state, row, row + OBSERVER_NY);
        observer_control(&state, estimate);
        observer_predict(&state, row + OBSERVER_NY);
        fwrite(estimate, sizeof *estimate, OBSERVER_NU, stdout);
#else
        observer_step(&state, k % 1000 == 7 ? 0 : row, row + OBSERVER_NY, estimate);
        fwrite(estimate, sizeof estimate, 1, stdout);
#endif
    }
    return 0;
}
"""


@pytest.fixture(autouse=True)
def _compilers():
    if not (shutil.which("gcc") and shutil.which("g++")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("gcc and g++ are not on the PATH")


def fed_through():
    return dk.Plant(*floats(crane())[:3], [0.3, -2])


def many_outputs():
    generator = np.random.default_rng(0)
    plant = dk.Plant(0.2 * generator.normal(size=(7, 7)), C=np.eye(7) + 0.1 * generator.normal(size=(7, 7)), dt=1)
    return dk.constrained_observer(plant, L=np.zeros((7, 7)), bounds=0.5)


DESIGNS = {
    "predictor": lambda: dk.place_observer(fed_through(), POLES, sample_time=0.01),
    "reduced": lambda: dk.reduced_observer(fed_through(), POLES[:2], sample_time=0.01),
    "kalman": lambda: dk.kalman_observer(crane(), 1, 1, N=np.full((4, 2), 0.2), sample_time=0.01, form="current"),
    "two rates": lambda: dk.place_observer(crane(), POLES, sample_time=0.01, measure_every=3),
    "constrained": lambda: dk.constrained_observer(crane(), bounds=[[-0.5, 1], 1], sample_time=0.01, max_updates=2),
    "many outputs": many_outputs,
    "unknown input": lambda: dk.run(derivation("motor_load_torque")).observer,
}


def run_in_c(subject, folder, precision, signals, *flags):
    dk.export_c(dk.Result.of(subject, precision=precision), folder)
    (folder / "driver.c").write_text(DRIVER)
    sanitized = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    subprocess.run(["gcc", "-std=c99", *STRICT, *sanitized, *flags, "driver.c", "observer.c"], cwd=folder, check=True)
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}  # there is no heap, and containers forbid the tracing
    ran = subprocess.run(folder / "a.out", input=signals.tobytes(), capture_output=True, check=True, env=environment)
    return np.frombuffer(ran.stdout, precision).reshape(len(signals), -1)


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-11), ("float32", 1e-4)])
@pytest.mark.parametrize("name", DESIGNS)
def test_thousands_of_steps_agree_with_python(tmp_path, name, precision, tolerance):
    observer = DESIGNS[name]()
    outputs, generator = len(observer.plant.outputs), np.random.default_rng(1)
    signals = generator.normal(size=(4000, outputs + len(observer.plant.inputs))).astype(precision)
    signals[5::97, 0] = np.nan
    runner = observer.start()
    rows = enumerate(signals.astype(float))
    expected = np.array([runner.step(None if k % 1000 == 7 else row[:outputs], row[outputs:]) for k, row in rows])
    errors = np.abs(run_in_c(observer, tmp_path, precision, signals) - expected) / np.abs(expected).max(axis=0)
    # In single precision, a residual that lies on its bound can take one update more or fewer.
    switches = observer.method == "constrained" and precision == "float32"
    assert np.quantile(errors, 0.95 if switches else 1) < tolerance


@pytest.mark.parametrize("name", DESIGNS)
def test_a_copy_of_the_model_runs_as_the_written_out_one(tmp_path, name):
    observer = DESIGNS[name]()
    rows = np.random.default_rng(0).normal(size=(300, len(observer.plant.outputs) + len(observer.plant.inputs)))
    compiled = Compiled(observer, tmp_path)
    expected = compiled.run(rows)
    compiled.start()
    compiled.library.use_a_copy()
    assert compiled.run(rows) == pytest.approx(expected, rel=1e-9, abs=1e-9)


def test_zeros_and_ones_are_left_out(tmp_path):
    observer = dk.given_observer(dk.Plant("[1 0.5; 0 1]", [0, 1], [1, 0], dt=1), [0.5, 0.25])
    source = dk.export_c(observer, tmp_path)[1].read_text()
    assert "next_1 = state->estimate[1] + state->last_input[0] + state->pending[1];" in source


def scheduled_loop():
    design = derivation("vehicle_scheduled", deployment={"schedule": ["V"]})
    return dk.run(design | {"controller": {"method": "lqr", "Q": 1, "R": 1}})


def on_the_equations():
    equation, table = "x'' = u - drag(x') - sin(x) - sign(x + 9)", {"drag": {"x": [-1, 1, 2], "y": [-1, 1, 3]}}
    plant = dk.Plant.from_equations(equation, {"y": "atan2(x, 2)"}, tables=table)
    return dk.place_observer(plant, [-5, -6], sample_time=0.01, model="nonlinear")


def delayed():
    return dk.place_observer(dk.Plant(-1, 1, 1, input_delay=0.25, output_delay=0.12), [-5], sample_time=0.1)


FOR_A_CORTEX = DESIGNS | {"scheduled loop": scheduled_loop, "equations": on_the_equations, "delays": delayed}


@pytest.mark.parametrize("name", FOR_A_CORTEX)
def test_a_cortex_m4f_needs_no_double_precision_routine(tmp_path, name):
    def needed(precision):
        files = dk.export_c(dk.Result.of(subject, precision=precision), tmp_path / precision)
        target = ["-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard", "-O2", "-std=c99", *STRICT]
        subprocess.run([program("arm-none-eabi-gcc"), *target, "-c", *files[1:]], cwd=tmp_path, check=True)
        listed = subprocess.check_output(["arm-none-eabi-nm", "-u", "-j", "observer.o"], cwd=tmp_path, text=True)
        return set(listed.split()) - {"memset", "memcpy", "memmove", "sinf", "atan2f"}

    subject = FOR_A_CORTEX[name]()
    assert needed("float32") == set()
    assert "__aeabi_dmul" in needed("float64")


def test_the_controller(tmp_path):
    observer = dk.place_observer(pendulum(), [-30, -40], sample_time=0.01, form="current")
    loop = dk.Compensator(observer, dk.place_controller(pendulum(), [-5, -6], sample_time=0.01))
    signals, runner = np.random.default_rng(0).normal(size=(10_000, 2)), observer.start()
    expected = np.array([-loop.controller.gain_value @ runner.step(y, u) for y, u in signals])
    assert run_in_c(loop, tmp_path, "float64", signals, "-DCONTROL") == pytest.approx(expected, abs=1e-8)


def test_awkward_names_compile_and_link_from_cplusplus(tmp_path):
    names = {"states": ["*/ int", "θ"], "inputs": ["??/"], "outputs": ["a-b", "a b"]}
    plant = dk.Plant("[0 1; -int 0]", [0, 1], "eye(2)", parameters={"int": 2}, **names)
    dk.export_c(dk.place_observer(plant, [-1, -2], sample_time=0.1), tmp_path, name="2 */", schedule=True)
    (tmp_path / "main.cpp").write_text(
        '#include "observer_2.h"\n'
        "int main() { observer_2_state s; observer_2_init(&s, 0); return int(s.estimate[OBSERVER_2_X_theta]); }\n"
    )
    subprocess.run(
        ["gcc", "-std=c99", *STRICT, "-c", "observer_2.c", "observer_2_schedule.c"], cwd=tmp_path, check=True
    )
    subprocess.run(["g++", *STRICT, "main.cpp", "observer_2.o"], cwd=tmp_path, check=True)
    assert subprocess.run(tmp_path / "a.out").returncode == 0


def compiled_schedule(observer, tmp_path):
    dk.export_c(observer, tmp_path, schedule=True, force=True)
    shared = ["-shared", "-fPIC", "observer_schedule.c", "-lm", "-o", "schedule.so"]
    subprocess.run(["gcc", "-std=c99", *STRICT, *shared], cwd=tmp_path, check=True)
    function = ctypes.CDLL(str(tmp_path / "schedule.so")).observer_schedule

    def scheduled(**values):
        at = [float(values.get(name, each.value)) for name, each in observer.plant.parameters.items()]
        model = (ctypes.c_double * 13)()  # room for A, B, C, D, now and ahead
        return function((ctypes.c_double * len(at))(*at), model), np.array(model)

    return scheduled


def test_the_scheduled_gain_and_its_singular_points(tmp_path):
    observer = dk.run(derivation("vehicle_gyro", observer={"sample_time": 0.01, "form": "current"})).observer
    scheduled = compiled_schedule(observer, tmp_path)
    for values in ({}, {"V": 5}, {"V": 33, "C_f": 7e4}):
        status, model = scheduled(**values)
        again = observer.at(**values)
        assert status == 0
        assert model[9:11] == pytest.approx(again.gain_value[:, 0], rel=1e-9)
        assert model[:4] == pytest.approx(
            again.realization().A.ravel() + np.kron(model[:4].reshape(2, 2) @ model[9:11], [0, 1])
        )
    for values in ({"C_r": 64000}, {"C_r": 64000.00000000001}, {"V": 0}, {"V": np.nan}):
        status, model = scheduled(**values)
        assert (status, model.any()) == (1, False)


def test_what_is_refused(tmp_path):
    unstable = dk.given_observer(lag(), 5, sample_time=0.1)
    with pytest.raises(dk.DesignError, match="force"):
        dk.export_c(unstable, tmp_path)
    with pytest.raises(dk.InputError, match="set a sample time"):
        dk.export_c(dk.place_observer(lag(), [-5]), tmp_path)
    with pytest.raises(dk.InputError, match="closed form"):
        dk.export_c(dk.kalman_observer(crane(), 1, 1, sample_time=0.01), tmp_path, schedule=True)
    assert list(tmp_path.iterdir()) == []
    assert "FAILED" in dk.export_c(unstable, tmp_path, force=True)[0].read_text()


def test_the_schedule_refuses_an_aliased_point_and_one_out_of_range(tmp_path):
    plant = dk.Plant("[0 k; -k 0]", C="[1 0]", parameters=ranged(k=(1, 50, 1000)), budget=200)
    scheduled = compiled_schedule(dk.place_observer(plant, z_poles=[0.1, 0.2], sample_time=0.01), tmp_path)
    assert [scheduled(k=k)[0] for k in (60, 300 * np.pi, 0.5)] == [0, 1, 2]
