"""Physical signals, and the drift of a point that is no equilibrium."""

import numpy as np
import pytest

import designkit as dk
from tests.compiled import Compiled
from tests.examples import case

METHODS = {
    "predictor": lambda plant: dk.place_observer(plant, [-2, -3], sample_time=0.01),
    "two rates": lambda plant: dk.kalman_observer(plant, 1e4, 1, sample_time=0.01, measure_every=2),
    "reduced": lambda plant: dk.reduced_observer(plant, [-3], sample_time=0.01),
    "constrained": lambda plant: dk.constrained_observer(plant, [-2, -3], bounds=0.1, sample_time=0.01),
    "unknown input": lambda plant: dk.unknown_input_observer(plant, [-2, -3, -4], sample_time=0.01),
}


def car():
    """At a steady 20 m/s. The sensor has an offset and some feedthrough."""
    point, measurements = {"x": 100, "x_dot": 20, "u": 0.4}, {"pos": "x + 7 + u"}
    return dk.Plant.from_equations(["x'' = u + d - x'^2/1000"], measurements, operating_point=point, disturbances=["d"])


def tank(**parameters):
    point = {"h": 4, "u": "2*k"}
    return dk.Plant.from_equations(["h' = u - k*sqrt(h)"], {"y": "10*h"}, operating_point=point, parameters={"k": 1})


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize("signals", ["deviation", "absolute"])
@pytest.mark.parametrize("name", METHODS)
def test_a_steady_car_is_followed_in_python_and_in_c(tmp_path, name, signals, precision):
    result, times = dk.Result.of(METHODS[name](car()), signals=signals, precision=precision), 0.01 * np.arange(1500)
    point = np.array([100, 20, 107.4, 0.4]) * (signals == "absolute")
    states, rows = np.hsplit(point + np.outer(times, [20, 0, 20, 0]), [2])
    running, compiled = result.observer.start(), Compiled(result, tmp_path)
    tolerance = 1e-8 if precision == "float64" else 2e-3
    assert np.array([running.step(y, u) for y, u in rows])[:, :2] == pytest.approx(states, abs=1e-8)
    assert compiled.run(rows)[:, :2] == pytest.approx(states, abs=tolerance)
    compiled.start()
    compiled.library.use_a_copy()
    assert compiled.run(rows)[:, :2] == pytest.approx(states, abs=5 * tolerance)
    assert "#define O_X0_x_dot (20.0" in compiled.header


def test_a_simulation_drifts_and_so_do_its_baselines():
    observer = dk.Result.of(dk.place_observer(car(), [-2, -3], sample_time=0.01), signals="absolute").observer
    rivals = {"luenberger": {}, "kalman": {"Q": 1e4, "R": 1}}
    simulation = dk.simulate(observer, duration=8, initial_state={"x": 101}, rivals=rivals)
    for each in simulation.values():
        assert each.estimates[-1] == pytest.approx([261, 20], abs=1e-4) == each.states[-1]
    assert len(simulation) == 3


@pytest.mark.parametrize("sample_time", [None, 0.01])
def test_a_loop_holds_its_operating_point(tmp_path, sample_time):
    designs = (
        dk.place_observer(tank(), [-9], sample_time=sample_time),
        dk.place_controller(tank(), [-3], sample_time=sample_time),
    )
    result = dk.Result.of(dk.Compensator(*designs), signals="absolute")
    run = dk.simulate(result.compensator, duration=10)["observer"]
    assert [*run.states[0], *run.states[-1], *run.inputs[-1]] == pytest.approx([5, 4, 2])
    # With a larger outlet, the true plant's own point needs more input than the controller gives.
    assert dk.simulate(result.compensator, duration=10, true_parameters={"k": 1.1})["observer"].states[-1] < 3.99
    if sample_time:
        assert Compiled(result, tmp_path).control() == pytest.approx([2])


def test_a_log_in_kelvin(tmp_path):
    log, estimates = tmp_path / "log.csv", tmp_path / "estimates.csv"
    log.write_text("t,Tc,temp\n" + "".join(f"{k * 0.05},300,324.475443\n" for k in range(200)))
    assert 'deployment.signals = "absolute"' in dk.replay(dk.run(case("reactor")), log, estimates).warnings[0]
    absolute = dk.run(case("reactor", deployment={"signals": "absolute"}))
    assert dk.replay(absolute, log, estimates).warnings == []
    assert np.loadtxt(estimates, delimiter=",", skiprows=1)[-1, 1:3] == pytest.approx([0.877253, 324.4754], rel=1e-6)
    log.write_text("t,Tc,temp\n0,0,0.5\n0.05,0,0.4\n")
    assert "seem to be deviations" in dk.replay(absolute, log, estimates).warnings[0]
