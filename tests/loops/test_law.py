"""References, integrators and delays in the design, judged by hand and by python-control."""

import control
import numpy as np
import pytest
import scipy.linalg
import sympy as sp

import designkit as dk
from tests.examples import floats, lag, pendulum, statuses
from tests.loop_cases import as_shared, designed, whole_loop

SPRING = {"A": "[0 1; -k/m -c/m]", "B": "[0; 1/m]", "C": "[1 0]"}


def step_named(design, title):
    return next(step for step in design.steps if step.title == title)


def test_integral_action_by_hand():
    result = dk.run(as_shared("integral_action"))
    assert result.controller.gain_value.tolist() == [[24, 6, 24]]
    assert result.controller.gain_labels[2] == ("x1", "x2", "y1_integral")
    assert result.verdict == "pass"
    assert result.checks["tracks_without_offset"].evidence["holds_on_a_wrong_model"]


@pytest.mark.parametrize("period", [None, 0.05])
def test_integral_action_by_lqr_agrees_with_python_control(period):
    A, B, C, _ = floats(pendulum())
    if period:
        sampled = control.ss(A, B, C, 0).sample(period)
        expected = control.dlqr(sampled.A, sampled.B, np.eye(3), 2, integral_action=period * C)[0]
    else:
        expected = control.lqr(A, B, np.eye(3), 2, integral_action=C)[0]
    found = dk.lqr_controller(pendulum(), 1, 2, sample_time=period, integral_action=["y1"])
    assert found.gain_value == pytest.approx(expected)


def test_the_integral_and_feedforward_gains_are_formulas():
    plant = dk.Plant(**SPRING)
    k, m, c, w = (sp.Symbol(name) for name in "kmcw")

    def plain(expression):
        return sp.sympify(str(expression))

    integrating = dk.place_controller(plant, ["-w"] * 3, integral_action=["y1"])
    assert [sp.expand(plain(entry)) for entry in integrating.gain] == [3 * m * w**2 - k, 3 * m * w - c, m * w**3]
    tracking = dk.place_controller(plant, ["-w"] * 2, track=["y1"])
    assert plain(tracking.matrices()["N_reference"]["formula"][0][0]) == m * w**2
    assert "K_{1} + k" in " ".join(step_named(tracking, "The feedforward gain").symbols)


def test_a_sampled_formula_with_integrators_gives_its_numbers():
    plant = dk.Plant("-a", "b", 1, parameters={"a": 2, "b": 3})
    controller = dk.place_controller(plant, [-4, -5], sample_time=0.1, integral_action=["y1"])
    decay, gain = np.exp(-0.1), 3 * (1 - np.exp(-0.1))
    expected = control.acker([[decay, 0], [0.1, 1]], [[gain], [0]], np.exp([-0.4, -0.5]))
    assert controller.gain_function()(a=1).ravel() == pytest.approx(np.ravel(expected))


def test_tracking_is_lost_at_a_zero_at_the_origin():
    plant = dk.Plant("[0 1; -2 -3]", "[0; 1]", "[z 1]", parameters={"z": 1})
    controller = dk.place_controller(plant, [-2, -3], track=["y1"])
    assert "where z = 0" in step_named(controller, "When tracking is lost").text
    assert statuses(controller)["tracks_without_offset"] == "proved"
    assert "zero at s = 0" in controller.at(z=0).verify()["tracks_without_offset"].statement
    assert not controller.at(z=0).verify().passed


def test_the_arms_resting_input_holds_its_weight():
    (formula,) = designed("arm_with_gravity").controller.resting_equations.inputs
    values = {"mgl": 15.7, "Ra": 0.05714, "Gr": 10, "Kt": 0.02476, "r_enc": 0.3, "v_bias": 0.5}
    found = formula.subs({symbol: values.get(symbol.name, 1) for symbol in formula.free_symbols})
    assert float(found) == pytest.approx(15.7 * np.cos(0.3) * 0.05714 / 0.2476 - 0.5)


def test_an_estimated_load_that_is_not_cancelled_is_a_warning():
    (warning,) = [warning for warning in dk.run(as_shared("motor_with_load")).warnings if "cancel" in warning]
    assert "`load` of 1 moves `enc` by -11.47" in warning  # 0.229 rad for 0.02 N m
    assert not any("cancel" in warning for warning in designed("motor_with_load").warnings)


OBSERVERS = {
    "predictor": lambda plant: dk.place_observer(plant, [-20, -22, -24], sample_time=0.02),
    "current": lambda plant: dk.place_observer(plant, [-20, -22, -24], sample_time=0.02, form="current"),
    "reduced": lambda plant: dk.reduced_observer(plant, [-20, -22], sample_time=0.02),
}


@pytest.mark.parametrize("observer", OBSERVERS)
@pytest.mark.parametrize("integrates", [False, True])
@pytest.mark.parametrize(("delays", "computing"), [({}, 2), ({"input_delay": 0.03, "output_delay": 0.025}, 1)])
def test_a_delayed_loop_has_the_poles_of_the_undelayed_one(observer, integrates, delays, computing):
    plant = dk.Plant(*floats(pendulum())[:3], 0.01, **delays).with_bias(inputs="u1")
    poles = [-4, -5, -6][: 2 + integrates]
    goal = {"integral_action" if integrates else "track": ["y1"]}
    controller = dk.place_controller(plant, poles, sample_time=0.02, computing_delay=computing, **goal)
    loop = dk.Compensator(OBSERVERS[observer](plant), controller)
    closed = loop.closed_loop()
    wanted = np.exp(0.02 * np.array([*poles, -20, -22, -24][: len(poles) + len(loop.observer.poles)]))
    assert np.sort(np.abs(closed.poles()))[-len(wanted) :] == pytest.approx(np.sort(wanted), rel=1e-5)
    assert closed.input_labels == ["y1_ref"] and closed["y1", "y1_ref"].dcgain() == pytest.approx(1)
    assert dk.Result.of(loop).verdict == "pass"


def flywheel_radius(delay):
    """The exported compensator around the flywheel with this delay, which is sampled here."""
    law = designed("flywheel_with_delay").compensator.to_control()["v", "enc"]
    whole, part = divmod(delay, 0.02)
    decay, late = np.exp(-23 * 0.02), np.exp(-23 * (0.02 - part))
    plant = control.tf([(1 - late) / 0.023, (late - decay) / 0.023], [1, -decay, *[0] * (int(whole) + 1)], 0.02)
    return np.abs(control.feedback(control.ss(plant), law, sign=1).poles()).max()


def test_the_delay_margin_is_where_the_loop_turns_unstable():
    margin = designed("flywheel_with_delay").compensator.margins()["v"].delay
    assert flywheel_radius(0.025 + 0.99 * margin) < 1 < flywheel_radius(0.025 + 1.01 * margin)
    loop = dk.Compensator(dk.place_observer(lag(), [-50]), dk.place_controller(lag(), [-10]))
    _, phase, _, crossover = control.margin(control.tf(441, [1, 60, 59]))
    assert loop.margins()["u1"].delay == pytest.approx(np.radians(phase) / crossover)


@pytest.mark.parametrize(("ends", "status"), [([0.015, 0.032], "proved"), ([0.025, 0.051], "refuted")])
def test_a_delays_range_is_judged_between_its_ends(ends, status):
    parameters = {"lag": {"value": 0.025, "range": ends}}
    result = dk.run(whole_loop("flywheel_with_delay", parameters=parameters, plant={"output_delay": "lag"}))
    check = result.checks["stable_over_ranges"]
    assert max(map(flywheel_radius, ends)) < 1
    assert check.status == status
    assert status == "proved" or flywheel_radius(check.evidence["at"]["lag"]) > 1
    assert not any("range of" in warning for warning in result.warnings)


def test_a_delay_that_varies_is_undecided():
    parameters = {"lag": {"value": 0.025, "range": [0.024, 0.026], "varying": True}}
    result = dk.run(whole_loop("flywheel_with_delay", parameters=parameters, plant={"output_delay": "lag"}))
    assert (result.checks["stable_over_ranges"].status, result.verdict) == ("undecided", "fail")


@pytest.mark.parametrize(("delay", "status"), [(0.1, "proved"), (1, "refuted")])
def test_inputs_with_different_delays_are_judged_with_them(delay, status):
    plant = dk.Plant(0, [[1, 1]], 1, input_delay=[0, delay])
    controller = dk.given_controller(plant, [[1], [4]], sample_time=0.1)
    polynomial = [1, -0.9, *[0] * (round(delay / 0.1) - 1), 0.4]
    assert (np.abs(np.roots(polynomial)).max() < 1) == (status == "proved")
    assert statuses(controller)["closed_loop_stable"] == status


def test_the_bucks_delay_is_part_of_its_proof_over_the_ranges():
    assert designed("buck_computing_delay").checks["stable_over_ranges"].status == "proved"
    wider = {"Vin": {"value": 12, "range": [9, 22]}}
    assert dk.run(as_shared("buck_computing_delay", parameters=wider)).checks["stable_over_ranges"].status == "proved"
    assert dk.run(whole_loop("buck_computing_delay", parameters=wider)).checks["stable_over_ranges"].status == "refuted"


def test_two_links_are_proved_over_their_ranges():
    assert dk.run(as_shared("two_links_ranges")).checks["stable_over_ranges"].status == "proved"


@pytest.mark.parametrize("noise", [{"Q": 1e-5}, {"Q": None, "Q_density": 1e-3}])
def test_a_filters_loop_is_proved_with_the_gain_at_which_it_settles(noise):
    result = dk.run(whole_loop("cart_with_filter", observer=noise))
    check, running = result.checks["loop_with_observer_stable"], result.observer.start()
    assert check.status == "proved" and "near the operating point" in check.statement
    for _ in range(600):
        running.step([0, 0], [0])
    gain = running.correct([1e-9, 0], [0]) / 1e-9
    assert result.compensator.linear.observer.gain_value[:, 0] == pytest.approx(gain, rel=1e-3, abs=1e-5)


def test_a_filter_whose_gain_dies_away_leaves_its_loop_undecided():
    plant = lag().with_bias(inputs="u1")
    observer = dk.extended_kalman_observer(plant, Q=scipy.linalg.block_diag(1, 0), R=1, sample_time=0.1)
    checks = dk.Compensator(observer, dk.place_controller(plant, [-3], sample_time=0.1)).verify()
    assert checks["loop_with_observer_stable"].status == "undecided" and not checks.passed


def test_references_make_the_signals_absolute_unless_they_were_chosen():
    plant = dk.Plant.from_equations("x' = 3 - x + u", {"y": "x"}, operating_point={"x": 5, "u": 2})
    designs = (
        dk.place_observer(plant, [-9], sample_time=0.1),
        dk.place_controller(plant, [-2], sample_time=0.1, track="y"),
    )
    loop = dk.Compensator(*designs)
    assert loop.observer.initial_estimate.tolist() == [5]
    assert dk.Result.of(loop, signals="deviation").compensator.observer.initial_estimate.tolist() == [0]
    design = whole_loop("heater_with_dead_time")
    del design["deployment"]["signals"]
    assert dk.run(design).plant.signals == "absolute"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"track": ["y2"]}, "track"),
        ({"track": ["y1", "theta"]}, "at most one signal for each input"),
        ({"track": {"y1": [2, 1]}}, "low end comes first"),
        ({"integral_action": ["y1", "y1"]}, "twice"),
        ({"limits": [-1, 1]}, "expected a table"),
        ({"limits": {"u1": [1, 1]}}, "no room"),
        ({"limits": {"u1": ["a", 1]}}, "needs a value"),
        ({"computing_delay": 1}, "needs a `sample_time`"),
    ],
)
def test_bad_goals(keys, message):
    with pytest.raises(dk.InputError, match=message):
        dk.lqr_controller(pendulum(), 1, 1, **keys)
