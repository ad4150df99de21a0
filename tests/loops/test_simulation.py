"""Simulations with references, and what the report makes of them."""

import control
import numpy as np
import pytest

import designkit as dk
from designkit.report.block_diagram import block_diagram
from designkit.report.response_table import response_tables
from tests.examples import lag
from tests.loop_cases import designed, whole_loop


def test_a_step_response_agrees_with_python_control():
    plant = dk.Plant("[0 1; -2 -3]", "[0; 1]", "[1 0]")
    controller = dk.place_controller(plant, "-2 ± 4j", sample_time=0.01, track=["y1"], computing_delay=3)
    loop = dk.Compensator(dk.place_observer(plant, [-9, -10], sample_time=0.01), controller)
    simulation = dk.simulate(loop, duration=6, references={"times": [1], "values": [2]})
    expected, found = control.step_info(loop.closed_loop()["y1", "y1_ref"], 5), simulation.tracking["y1"]
    assert (found.step, found.settling_time) == (2, pytest.approx(expected["SettlingTime"]))
    assert found.overshoot == pytest.approx(expected["Overshoot"] / 100) == pytest.approx(np.exp(-np.pi / 2), rel=1e-3)
    assert simulation.to_dict()["tracking"]["y1"]["steady_error"] == pytest.approx(0, abs=1e-3)


def test_a_continuous_loop_with_an_integrator_is_simulated():
    controller = dk.place_controller(lag(), [-2, -2], integral_action=["y1"], limits={"u1": [-5, 5]})
    simulation = dk.simulate(dk.Compensator(dk.place_observer(lag(), [-9]), controller), duration=2, references=1)
    assert simulation["observer"].tracked[:, 0] == pytest.approx(
        1 - (1 + 2 * simulation.times) * np.exp(-2 * simulation.times), abs=5e-3
    )


def test_the_flywheel_is_simulated_with_its_delay_and_its_limits():
    scenarios = [{"references": 400}, {"references": 1000}]
    result = dk.run(whole_loop("flywheel_with_delay", simulation={"duration": 2, "scenarios": scenarios}))
    reached, missed = result.simulations
    assert reached.tracking["enc"].overshoot < 1e-5 and reached["observer"].inputs.max() == 12
    assert missed.tracking["enc"].steady_error == pytest.approx(12 / 0.023 - 1000)
    assert not any("reference" in warning for warning in reached.warnings)
    assert any("`enc` ends 478.3 from its reference, with `v` at a limit" in warning for warning in result.warnings)


def test_a_moving_reference_has_no_step():
    found = dk.simulate(designed("flywheel_with_delay").compensator, duration=1, references="100*t").tracking["enc"]
    assert found.step is None and found.steady_error < 0


def test_a_filters_loop_is_simulated_on_the_equations():
    loop = designed("cart_with_filter").compensator
    for start, falls in ((0.18, False), (0.35, True)):
        simulation = dk.simulate(loop, duration=3, initial_state={"x": start}, initial_estimate={"x": start})
        assert any("diverges" in warning for warning in simulation.warnings) == falls
    assert "left out" in dk.simulate(loop, duration=0.1, initial_state={}, rivals=["kalman"]).warnings[-1]


def test_references_need_a_controller_that_tracks():
    with pytest.raises(dk.InputError, match="references: needs a closed loop"):
        dk.simulate(dk.place_observer(lag(), [-9]), references=1)


def test_the_report_tabulates_the_response():
    simulation = dk.simulate(designed("flywheel_with_delay").compensator, duration=1, references=400)
    table = response_tables(simulation)[0]
    row = dict(zip(table.headings, *table.rows, strict=True))
    # At 12 V the wheel passes 392 rad/s after 0.0605 s, which the encoder shows 0.025 s later.
    assert (row["Overshoot"], row["Settles to 2% in"], row["An input at a limit"]) == ("0.0%", "0.1 s", "0.06 s")


def test_the_diagram_has_the_parts_of_its_loop():
    def blocks(name):
        return {label.get_text() for label in block_diagram(designed(name).compensator)[0].axes[0].texts}

    assert {"$N$", "Limits", "Computing\ndelay", "Prediction", "Observer"} <= blocks("buck_computing_delay")
    assert {"$N$", "Limits", "Prediction", "Filter"} & blocks("cart_with_filter") == {"Limits", "Filter"}


def test_a_filter_is_tried_in_the_loop_that_holds_an_unstable_plant():
    plant = {"equations": "z'' = 9.81 - 9.81e-4*u^2/z^2", "measurements": {"gap": "z"}}
    plant |= {"operating_point": {"z": 0.01, "u": 1}}
    observer = {"method": "extended_kalman", "Q": [1e-12, 1e-6], "R": 1e-10, "initial_covariance": [1e-8, 1e-6]}
    controller = {"method": "place", "poles": [-60, -70], "limits": {"u": [0, 2.5]}}
    result = dk.run({"plant": plant, "observer": observer | {"sample_time": 1e-3}, "controller": controller})
    assert result.simulations[0].experiment.is_closed
    assert not result.warnings  # left to itself the ball hits the magnet, and the filter is blamed
