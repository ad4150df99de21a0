"""What a closed loop's true state and inputs did, and when that is a warning."""

import math

import pytest

import designkit as dk
from designkit.experiments import performance
from designkit.experiments.reach import measure_reach
from designkit.report import contents, terminal
from designkit.report.reach import reach_sections
from designkit.report.response_plot import response_figures
from designkit.report.response_table import response_tables
from tests.examples import case


def unstable_loop(**plant):
    """x⁺ = 2 x + u under u = -1.5 x̂, with a deadbeat observer. With |u| ≤ 1 it is held only from |x| < 1."""
    plant = dk.Plant(A="a", B=1, C=1, dt=1, parameters={"a": 2}, **plant)
    return dk.Compensator(dk.given_observer(plant, L=1, form="current"), dk.given_controller(plant, K=1.5))


def started_at(start, loop, **scenario):
    return dk.simulate(loop, initial_state=start, initial_estimate=start, **{"duration": 8} | scenario)


def test_a_pendulum_that_falls_in_its_own_simulation_is_a_warning():
    result = dk.run(case("claims/pendulum_falls"))
    assert result.standing == "PASS with 1 warning"
    assert "the closed loop diverges: towards the end `th` is 22.1 from" in result.warnings[0]
    response = result.to_dict()["simulations"][0]["estimators"]["observer"]["response"]
    assert response["states"]["th"]["last"] == pytest.approx(-22.07, abs=0.01)
    assert (response["inputs"]["F"]["lowest"], response["inputs"]["F"]["highest"]) == (-5, 5)
    assert not dk.run(case("claims/pendulum_falls", simulation={"input_limits": 30})).warnings


def test_the_figures_of_a_loop_that_its_actuator_cannot_hold():
    simulation = started_at(1.25, unstable_loop(), input_limits=1)  # x = 1 + 2^k / 4
    assert simulation.to_dict()["estimators"]["observer"]["response"] == {
        "states": {"x1": {"last": 65, "lowest": 1.25, "highest": 65}},
        "inputs": {"u1": {"last": -1, "lowest": -1, "highest": -1, "at_limit": 1}},
        "diverged": 1,
        "left_region": 0,
    }
    assert "`x1` is 65 from the operating point" in simulation.warnings[0]
    assert "within 1.25. `u1` is at its limit 100% of the time" in simulation.warnings[0]
    assert response_tables(simulation)[0].rows == [("`x1`", "1.25", "65", "65", ""), ("`u1`", "-1", "-1", "-1", "100%")]
    state, force = response_figures(simulation)[0][0].axes
    assert (state.lines[0].get_ydata()[-1], force.lines[0].get_ydata()[-1]) == (65, -1)


@pytest.mark.parametrize(
    "scenario",
    [
        {"input_limits": 1},  # saturates, and recovers
        {"input_limits": 1e6, "inputs": "1000*t"},  # follows a ramp
        {"true_parameters": {"a": 2.4}, "inputs": 1, "duration": 80},  # rests five times as far out
        {"input_limits": 100, "Q": 1, "R": 1, "runs": 3000},
    ],
)
def test_a_loop_that_holds_is_no_warning(scenario):
    assert not started_at(0.9, unstable_loop(), **scenario).warnings


def test_a_loop_that_wrong_parameters_make_unstable_is_a_warning():
    assert "diverges" in started_at(1, unstable_loop(), true_parameters={"a": 2.7}).warnings[0]


def test_a_pendulum_that_comes_to_rest_hanging_has_diverged():
    plant = dk.Plant.from_equations(["x'' = 10*sin(x) - 3*x' + u"], {"y": "x"}, inputs=["u"])
    observer = dk.place_observer(plant, [-30, -31], sample_time=0.05)
    loop = dk.Compensator(observer, dk.place_controller(plant, [-3, -4], sample_time=0.05))
    simulation = started_at([1, 0], loop, truth="equations", input_limits=1, duration=10)
    assert simulation["observer"].states[-1, 0] == pytest.approx(math.pi - math.asin(0.1), abs=1e-3)
    assert "diverges" in simulation.warnings[0]


def test_the_runs_that_diverge_are_counted_across_chunks(monkeypatch):
    monkeypatch.setattr(performance, "_CHUNK", 100)
    simulation = started_at(1, unstable_loop(), input_limits=1, Q=1e-6, runs=400, duration=40)
    count = simulation["observer"].response.diverged  # on the edge, the noise decides like a coin
    assert 160 < count < 240
    assert f"diverges in {count} of 400 runs" in simulation.warnings[0]


@pytest.mark.parametrize("signals", ["deviation", "absolute"])
def test_the_region_is_in_physical_values(signals):
    def warnings(level):
        plant = {"equations": "h' = q - h", "inputs": ["q"], "measurements": {"y": "h"}}
        plant |= {"operating_point": {"h": 5, "q": 5}, "region": {"h": [4, 6], "q": [0, 10]}}
        start = level - 5 * (signals == "deviation")
        design = {
            "plant": plant,
            "observer": {"method": "place", "poles": [-50], "sample_time": 0.01},
            "controller": {"method": "given", "K": 10},
            "deployment": {"signals": signals},
            "simulation": {"initial_state": start, "initial_estimate": start},
        }
        return " ".join(dk.run(design).warnings)

    assert not warnings(5.4)
    assert "outside `plant.region`: `q` starts at -4 (its region is 0 to 10)" in warnings(5.9)


def test_every_state_has_a_reach():
    """The seventh state runs away from beyond 1.2, and the others are linear."""
    equations = [f"x{k}' = -x{k}" for k in range(1, 7)] + ["z' = z^2/1.2 - z"]
    plant = dk.Plant.from_equations(equations, {"y": "z"})
    observer = dk.given_observer(plant, [0] * 6 + [0.05], sample_time=0.1)
    (section,) = reach_sections(dk.Result.of(observer))
    rows = section.tables[0].rows
    assert [row[2] for row in rows] == ["all that were tried, to 700"] * 6 + ["1"]
    assert "that of `z`: 1." in section.paragraphs[0]


def test_a_loop_need_not_move_a_bias_back():
    plant = dk.Plant.from_equations(["x' = u - sin(x)"], {"y": "x"}, inputs=["u"]).with_bias(inputs=["u"])
    observer = dk.place_observer(plant, [-5, -6], sample_time=0.05)
    loop = dk.Compensator(observer, dk.place_controller(plant, [-3], sample_time=0.05))
    assert measure_reach(loop)["u_bias"].above >= 0.1


def test_the_terminal_and_the_report_show_what_the_loop_did():
    result = dk.Result.of(started_at(1.25, unstable_loop(), input_limits=1, runs=2))
    assert ["x1", "1.25", "65", "65"] in [str(line).split() for line in terminal.summary(result)]
    (simulated,) = contents.sections(result)[-1].parts
    assert simulated.tables[-1].rows[0] == ("`x1`", "1.25", "65", "65", "")
    assert simulated.figures[-1][1].startswith("The closed loop: each true state")
