"""Filters on equations with conditions, the time, long tables, vectors and a mass matrix, in Python and in C."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

import designkit as dk
from designkit.io.matrix_files import with_files_read
from tests.compiled import Compiled
from tests.examples import case, derivation
from tests.reference import ROOT


def filter_of(design):
    options = {key: value for key, value in design["observer"].items() if key != "method"}
    plant = dk.Plant.from_equations(**design["plant"], parameters=design.get("parameters"))
    return dk.extended_kalman_observer(plant, **options)


def estimates(observer, rows):
    """For rows of [y, u]."""
    running, count = observer.start(), len(observer.plant.outputs)
    return np.array([running.step(row[:count], row[count:]) for row in rows])


def test_a_condition_gives_the_filter_of_max_and_min(tmp_path):
    by_hand = {"equations": ["x'' = u - 9*max(x, 0) - 4*min(x, 0) - x'"]}
    start = {"initial_estimate": [0.5, 0]}
    times = np.arange(300) * 0.01
    rows = np.column_stack([np.cos(3 * times), np.sin(times)])
    observer = filter_of(case("models/piecewise_law", observer=start))
    expected = estimates(filter_of(case("models/piecewise_law", plant=by_hand, observer=start)), rows)
    assert dk.Result.of(filter_of(case("models/piecewise_law"))).verdict == "pass"
    assert estimates(observer, rows) == pytest.approx(expected, abs=1e-10)
    assert Compiled(observer, tmp_path).run(rows) == pytest.approx(expected, abs=1e-10)


def test_the_time_drives_the_prediction(tmp_path):
    observer = filter_of(case("models/time_in_equations"))
    times = np.arange(60) * 0.1
    expected = 0.6 * np.sin(2 * times) - 1.2 * np.cos(2 * times) + 1.2 * np.exp(-times)
    unmeasured = np.full((len(times), 1), np.nan)
    assert dk.Result.of(observer).verdict == "pass"
    assert estimates(observer, unmeasured)[:, 0] == pytest.approx(expected, abs=1e-4)
    assert Compiled(observer, tmp_path).run(unmeasured)[:, 0] == pytest.approx(expected, abs=1e-4)


def test_single_precision_keeps_the_time_after_a_year():
    design = case("models/time_in_equations", deployment={"precision": "float32"})
    running = dk.run(design).start()
    year = 365 * 86400
    running.assign("time", year)
    found = [running.step([np.nan])[0] for _ in range(300)][-1]
    now = year + 29.9
    assert found == pytest.approx(0.6 * np.sin(2 * now) - 1.2 * np.cos(2 * now), abs=1e-3)


def test_the_simulated_plant_follows_the_time_and_the_mass_matrix():
    equations = ["q = [a; b]", "[3, cos(b); cos(b), 1]*q'' = [sin(3*t); -b]"]
    plant = dk.Plant.from_equations(equations, {"y": "a"})
    observer = dk.extended_kalman_observer(plant, Q=1e-14, R=1, sample_time=0.02, initial_covariance=1e-14)

    def rates(time, x):
        a, b = np.linalg.solve([[3, np.cos(x[2])], [np.cos(x[2]), 1]], [np.sin(3 * time), -x[2]])
        return [x[1], a, x[3], b]

    run = dk.simulate(observer, duration=2, runs=1, initial_state=[0, 0, 0, 0])
    expected = solve_ivp(rates, (0, 2), np.zeros(4), t_eval=run.times, rtol=1e-10, atol=1e-12).y.T
    assert run["observer"].states == pytest.approx(expected, abs=1e-6)


def test_a_long_table_gives_the_filter_of_its_line(tmp_path):
    observer = filter_of(with_files_read(case("models/long_table"), ROOT.parent / "shared/cases/models")[0])
    line = filter_of(case("models/long_table", plant={"tables": {}, "measurements": {"v": "3.2 + z - 0.05*i"}}))
    rows = np.column_stack([np.linspace(3.9, 3.8, 50), np.full(50, 2.0)])
    assert Compiled(observer, tmp_path).run(rows) == pytest.approx(estimates(line, rows), abs=1e-10)


@pytest.mark.parametrize(
    ("east", "north"),
    [
        ("if(w == 0, v*cos(h), v/w*(sin(h + w) - sin(h)))", "if(w == 0, v*sin(h), v/w*(cos(h) - cos(h + w)))"),
        ("v*sinc(w/2)*cos(h + w/2)", "v*sinc(w/2)*sin(h + w/2)"),
    ],
)
def test_a_constant_turn_starts_from_a_straight_line(tmp_path, east, north):
    equations = [f"x[k+1] = x + {east}", f"y[k+1] = y + {north}", "h[k+1] = h + w", "v[k+1] = v", "w[k+1] = w"]
    plant = dk.Plant.from_equations(equations, {"gps": "[x; y]"}, dt=1)
    observer = dk.extended_kalman_observer(plant, Q=1e-6, R=1e-2, initial_estimate={"v": 2}, initial_covariance=0.01)
    turned = 0.05 * np.arange(60)
    rows = 40 * np.column_stack([np.sin(turned), 1 - np.cos(turned)])
    assert dk.Result.of(observer).verdict == "pass"
    for found in (estimates(observer, rows), Compiled(observer, tmp_path).run(rows)):
        assert found[-1, 2:] == pytest.approx([turned[-1], 2, 0.05], abs=1e-3)


def six_links_rates(time, state):
    angles, speeds = state[::2], state[1::2]
    masses = 6 - np.maximum.outer(np.arange(6), np.arange(6))
    between = np.subtract.outer(angles, angles)
    forces = (masses * np.sin(between)) @ speeds**2 + 9.81 * masses.diagonal() * np.sin(angles) + 0.1 * speeds
    return np.column_stack([speeds, np.linalg.solve(masses * np.cos(between), -forces)]).ravel()


def test_six_links_swing_as_their_mass_matrix_says(tmp_path):
    start = np.linspace(0.5, -0.4, 12)
    observer = filter_of(case("models/six_links", observer={"initial_estimate": start.tolist()}))
    expected = solve_ivp(six_links_rates, (0, 0.5), start, rtol=1e-10, atol=1e-12).y[:, -1]
    result = dk.Result.of(observer)
    assert result.verdict == "pass" and result.simulations
    assert Compiled(result, tmp_path, "-O0").run(np.full((101, 1), np.nan))[-1] == pytest.approx(expected, abs=1e-4)


def flight(times):
    """A weaving, level flight: the position, the heading, and what a perfect IMU reads."""
    sizes, frequencies = np.array([20, 15, 2]), np.array([0.3, 0.4, 0.5])
    position = sizes * (1 - np.cos(np.outer(times, frequencies)))
    acceleration = sizes * frequencies**2 * np.cos(np.outer(times, frequencies))
    yaw = np.sin(0.2 * times)
    force = Rotation.from_rotvec(np.outer(yaw, [0, 0, 1])).inv().apply(acceleration - [0, 0, 9.81])
    return position, yaw, np.column_stack([force, np.outer(0.2 * np.cos(0.2 * times), [0, 0, 1])])


def test_the_navigator_replays_from_two_files_and_exports(tmp_path):
    observer = filter_of(derivation("inertial_navigator"))
    times = np.arange(3000) * 0.02
    biases = [0.04, -0.03, 0.06, 5e-4, -8e-4, 1e-3]
    imu = flight(times + 0.01)[2] + biases
    fixes = times[5::10]
    for name, titles, columns in (
        ("imu.csv", observer.plant.inputs, [times, imu]),
        ("gps.csv", observer.plant.outputs, [fixes, flight(fixes)[0]]),
    ):
        header = ",".join(["time", *titles])
        np.savetxt(tmp_path / name, np.column_stack(columns), delimiter=",", header=header, comments="")
    dk.replay(observer, [tmp_path / "imu.csv", tmp_path / "gps.csv"], tmp_path / "out.csv")
    replayed = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)[-1]
    gps = np.full((len(times), 3), np.nan)
    gps[5::10] = flight(fixes)[0]
    exported = Compiled(dk.Result.of(observer), tmp_path, "-O0").run(np.column_stack([gps, imu]))[-1]
    position, yaw, _ = flight(times[-1:])
    assert [replayed[name] for name in observer.estimates] == pytest.approx(exported, abs=1e-5)
    assert exported[:3] == pytest.approx(position[0], abs=0.1)
    assert exported[8] == pytest.approx(yaw[0], abs=0.01)
    assert exported[9:] == pytest.approx(biases, rel=0.3)
