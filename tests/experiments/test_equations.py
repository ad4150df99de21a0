"""The true plant on its equations, against SciPy's integrators."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import designkit as dk
from designkit.experiments.reach import measure_reach
from tests.compiled import Compiled
from tests.examples import cart_pole_rates, derivation

STIFF = ["x' = -x + z^2 + u", "z' = -1e5*(z - cos(x)) + d"]


def pendulum(measured="x"):
    return dk.Plant.from_equations(["x'' = u - x' - 25*sin(x)"], {"y": measured})


def sample_by_sample(rates, run, period, method="DOP853"):
    states = [run.states[0]]
    for k, u in enumerate(run.inputs[:-1]):
        span = (k * period, (k + 1) * period)
        states.append(solve_ivp(rates, span, states[-1], method, args=tuple(u), rtol=1e-11, atol=1e-12).y[:, -1])
    return np.array(states)


@pytest.mark.parametrize(("closed", "angle"), [(False, 3), (True, 0.2)])
def test_the_cart_pole_falls_or_is_held(closed, angle):
    design = derivation("cart_pole", observer={"sample_time": 0.02}, controller={"method": "lqr", "Q": 1, "R": 1})
    design["plant"]["measurements"]["angle"] = "theta"
    scenario = {"truth": "equations", "closed_loop": closed, "duration": 2, "initial_state": {"theta": angle}}
    run = dk.run(design | {"simulation": scenario}).simulations[0]["observer"]
    assert run.states == pytest.approx(sample_by_sample(cart_pole_rates, run, 0.02), abs=2e-5)
    assert (np.abs(run.states[-1, 2]) < 0.1) == closed


def test_a_stiff_plant_with_a_disturbance_between_samples():
    plant = dk.Plant.from_equations(STIFF, {"y": "x"}, disturbances=["d"])
    observer = dk.given_observer(plant, [0.1, 0], sample_time=0.1)
    simulation = dk.simulate(observer, truth="equations", duration=2, inputs="t", disturbances="1e4*sin(3*t)")

    def rates(t, state, u):
        return [-state[0] + state[1] ** 2 + u, -1e5 * (state[1] - np.cos(state[0])) + 1e4 * np.sin(3 * t)]

    run = simulation["observer"]
    assert run.states == pytest.approx(sample_by_sample(rates, run, 0.1, "Radau"), abs=1e-6)
    assert simulation.warnings == []


def test_a_linear_plant_gives_the_same_runs_either_way():
    plant = dk.Plant("[0 1; -4 -1]", [0, 1], [1, 0], 0.5, G=[0, 1]).with_bias(inputs=["u1"])
    observer, scenario = dk.kalman_observer(plant, 1, 1, sample_time=0.05), {"Q": 1, "R": 1, "inputs": 1, "duration": 2}
    linear, true = (dk.simulate(observer, truth=each, **scenario)["observer"] for each in ("linear", "equations"))
    assert true.rms == pytest.approx(linear.rms, rel=1e-6)


def test_a_blow_up_ends_and_is_told():
    observer = dk.place_observer(dk.Plant.from_equations(["x' = x^2 - x"], {"y": "x"}), [-5], sample_time=0.1)
    run = dk.simulate(observer, truth="equations", initial_state=2, duration=3)["observer"]
    assert run.states[5, 0] == pytest.approx(1 / (1 - np.exp(0.5) / 2)) and not np.isfinite(run.rmsi).any()


def test_a_tank_that_runs_dry_is_told_when():
    plant = dk.Plant.from_equations(["h' = u - sqrt(h)"], {"y": "h"}, operating_point={"h": 1, "u": 1})
    observer = dk.place_observer(plant, [-5], sample_time=0.3, model="nonlinear")
    simulation = dk.simulate(observer, initial_state=1, inputs=0, duration=3)  # h = (1 - t/2)^2
    assert "By 2.1 s" in simulation.warnings[-1]


def test_a_linear_simulation_says_so_and_warns_where_it_is_wrong():
    def simulation(angle):
        scenario = {"initial_state": {"theta": angle}, "duration": 0.5}
        return dk.run(derivation("cart_pole", simulation=scenario)).simulations[0]

    assert "The equations disagree on" in simulation(3).warnings[0]
    assert (simulation(1e-4).warnings, simulation(1e-4).to_dict()["truth"]) == ([], "linear")


def test_the_reach_ends_at_the_other_equilibrium(tmp_path):
    # From beyond x = 1.2 the plant runs away, and from below it returns.
    observer = dk.place_observer(dk.Plant.from_equations(["x' = x^2/1.2 - x"], {"y": "x"}), [-1.5], sample_time=0.05)
    low, high, _ = measure_reach(observer)["x"]
    assert (low > 5, high) == (True, 1)
    assert "How far from the operating point" in dk.write_report(observer, tmp_path / "r.md")[0].read_text()


@pytest.mark.parametrize("options", [{}, {"form": "current"}, {"measure_every": 2}])
def test_an_observer_on_the_equations_follows_a_large_swing(options):
    def late_error(model):
        observer = dk.place_observer(pendulum(), [-20, -25], sample_time=0.01, model=model, **options)
        run = dk.simulate(observer, truth="equations", initial_state=[2, 0], inputs="30*sin(2*t)", duration=4)
        return run["observer"].late_rms.max()

    assert late_error("nonlinear") < 1e-5 < 0.1 < late_error("linear")


NONLINEAR = {
    "feedthrough": lambda: (pendulum("x'' + x"), {"form": "current"}),
    "corners and a table": lambda: (
        dk.Plant.from_equations(
            ["x' = min(u, 1.5) - flow(x) - 0.1*sign(x + 9)"],
            {"y": "atan2(x, 2)"},
            tables={"flow": {"x": [0, 1, 3], "y": [0, 1, 2]}},
            operating_point={"x": 0.9, "u": 1},
        ),
        {},
    ),
    "difference": lambda: (dk.Plant.from_equations(["x[k+1] = 0.5*sin(x[k]) + u[k]"], {"y": "x + x^3/9"}, dt=0.01), {}),
}


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-11), ("float32", 1e-4)])
@pytest.mark.parametrize("name", NONLINEAR)
def test_its_c_agrees_with_python(tmp_path, name, precision, tolerance):
    plant, options = NONLINEAR[name]()
    observer = dk.kalman_observer(plant, 0.01, 100, sample_time=0.01, model="nonlinear", **options)
    rows, running = np.random.default_rng(0).normal(size=(500, 2)), observer.start()
    rows[7::50, 0] = np.nan
    expected = np.array([running.step(y, u) for y, u in rows])
    assert Compiled(dk.Result.of(observer, precision=precision), tmp_path).run(rows) == pytest.approx(
        expected, abs=tolerance
    )


def test_its_c_shares_subexpressions_and_its_proofs_are_called_local(tmp_path):
    result = dk.run(derivation("cart_pole", observer={"sample_time": 0.01, "model": "nonlinear"}))
    source = dk.export_c(result, tmp_path)[1].read_text()
    assert source.count("sin(") == source.count("cos(") == 1
    assert "near the operating point" in result.warnings[0]
    assert dk.recheck(result.to_dict()).passed
    dk.write_report(result, tmp_path / "r.md")


@pytest.mark.parametrize("force", [1, 1e-6, 1e-8])
def test_small_signals_from_rest(force):
    observer = dk.given_observer(dk.Plant.from_equations("x'' = u - x' - 2500*x", {"y": "x"}), [0, 0], sample_time=0.1)
    linear, true = (
        dk.simulate(observer, truth=each, initial_state=0, inputs=force, duration=2)["observer"].states[:, 0]
        for each in ("linear", "equations")
    )
    assert np.abs(true - linear).max() < 1e-3 * np.abs(linear).max()


@pytest.mark.parametrize("truth", ["linear", "equations"])
def test_a_wrong_parameter_moves_the_true_equilibrium(truth):
    plant = dk.Plant.from_equations(
        "x' = u - k*x", {"y": "x"}, operating_point={"u": 1, "x": "1/k"}, parameters={"k": 1}
    )
    observer = dk.place_observer(plant, [-5], sample_time=0.1)
    run = dk.simulate(observer, truth=truth, true_parameters={"k": 2}, initial_state=0, duration=10)["observer"]
    assert run.states[-1, 0] == pytest.approx(1 / 2 - 1)


@pytest.mark.parametrize(
    ("mild", "harsh", "word"),
    [
        ({"inputs": 1}, {"inputs": 35}, "Runge-Kutta"),
        ({"inputs": 1}, {"inputs": 50}, "blew up"),
        ({"disturbances": {"times": [0.5], "values": [1]}}, {"disturbances": {"times": [0.55], "values": [1]}}, "`d`"),
        ({"disturbances": "sin(5*t)"}, {"disturbances": "sin(100*t)"}, "`d`"),
    ],
)
def test_what_a_sample_is_too_long_for_is_told(mild, harsh, word):
    plant = dk.Plant.from_equations("x' = u + d - x^3", {"y": "x"}, disturbances=["d"])
    observer = dk.place_observer(plant, [-5], sample_time=0.1, model="nonlinear")
    calm, warned = (dk.simulate(observer, initial_state=0, duration=5, **each).warnings for each in (mild, harsh))
    assert calm == [] and word in " ".join(warned)


def test_a_region_gets_the_steps_that_it_needs():
    plant = dk.Plant.from_equations("x' = u - x^3", {"y": "x"}, region={"x": (-4, 4), "u": (-50, 50)})
    observer = dk.place_observer(plant, [-5], sample_time=0.1, model="nonlinear")
    simulation = dk.simulate(observer, initial_state=0, inputs=50, duration=5)
    assert simulation.warnings == [] and simulation["observer"].estimates[-1] == pytest.approx([50 ** (1 / 3)])


def test_a_bearing_is_told_that_it_does_not_wrap():
    plant = dk.Plant.from_equations("x' = -x", {"bearing": "atan2(x, -1)"}, operating_point={"x": 1})
    assert "not wrapped" in dk.place_observer(plant, [-5], model="nonlinear").warnings[1]
