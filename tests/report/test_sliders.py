"""The sliders of the HTML report, in headless Chromium."""

import re

import numpy as np
import pytest
import scipy.linalg

import designkit as dk
from tests.examples import derivation


def move(page, **values):
    for name, value in values.items():
        page.locator(".control", has=page.get_by_text(name, exact=True)).locator("[type=number]").fill(str(value))
    page.evaluate("new Promise(requestAnimationFrame)")


def shown_gains(page):
    return [float(cell) for cell in page.locator("#sliders-gains td").all_text_contents()]


def shown_poles(page, owner):
    return np.poly([complex(each) for each in page.locator(f"#sliders-poles .{owner}").all_text_contents()])


DAMPED = {"natural_frequency": "w", "damping": "zeta"}
MOVES = {
    "a loop": (derivation("pendulum_controller"), {"J": 2.5, "w": 31, "v": 4}),
    "current form": (derivation("vehicle_gyro", observer={"sample_time": 0.01, "form": "current"}), {"V": 33, "w": 9}),
    "so fast that doubles would cancel": (derivation("cart_pole", observer={"sample_time": 1e-6}), {"l": 0.8, "w": 7}),
    "a Kalman filter": (
        {
            "parameters": {"q": 2, "b": 1},
            "plant": {"A": "[0 1; 0 -b]", "C": "[1 0]", "G": "[0; 1]"},
            "observer": {"method": "kalman", "Q": "q", "R": 0.1},
        },
        {"q": 7, "b": 0.3},
    ),
    "two rates": (derivation("pendulum", observer={"sample_time": 1e-5, "measure_every": 3}), {"w": 70}),
    "modes that die within a sample": (derivation("vehicle_gyro", observer={"sample_time": 1}), {"V": 25}),
    "a given gain": (
        {
            "parameters": {"g": 3},
            "plant": {"A": "[0 1 0; -1 -0.1 1e4; 0 -1 -1e5]", "C": "[1 0 0]"},
            "observer": {"method": "given", "L": ["g", "g^2", 0]},
        },
        {"g": 5},
    ),
    "reduced order": (derivation("servo_motor_reduced"), {"J": 1e-4}),
    "a pair that turns real": (
        derivation("pendulum", parameters={"zeta": 0.7}, observer={"poles": DAMPED, "sample_time": 0.01}),
        {"zeta": 1.5},
    ),
    "functions and a derived parameter": (
        {
            "parameters": {"q": 0.4, "p": "cos(q) + atan(q)", "w": 3},
            "plant": {"A": "[0 sqrt(p); -abs(q) -tanh(q)*pi]", "C": "[1 0]"},
            "observer": {"method": "place", "poles": ["-w", "-2*w"]},
        },
        {"q": -0.3},
    ),
}


@pytest.mark.parametrize("name", MOVES)
def test_the_sliders_give_what_python_designs_at_those_values(first_screen, name):
    design, values = MOVES[name]
    result = dk.run(design)
    page = first_screen(result)
    move(page, **values)
    again = [each.at(**values) for each in result.designs]
    assert page.inner_text("#sliders-state").startswith("Not proved.")
    assert shown_gains(page) == pytest.approx([entry for each in again for entry in each.gain_value.flat], rel=1e-5)
    for owner, each in zip(("observer", "controller"), again, strict=False):
        assert shown_poles(page, owner) == pytest.approx(np.poly(each.poles), rel=1e-4)


def test_a_slider_moves_the_errors_curve_and_reset_brings_the_design_back(first_screen):
    observer = dk.run(derivation("pendulum")).observer
    page = first_screen(observer)
    page.get_by_role("slider", name="w [rad/s]").fill("50")  # a quarter of the way from w/4 to 4 w
    move(page)
    assert shown_gains(page) == observer.at(w=100).gain_value.ravel().tolist()
    drawn = page.locator(".errors svg svg").first.locator("path").last.get_attribute("d")
    across, up = np.array(re.findall(r"[ML](\S+) ([^ML]+)", drawn), dtype=float).T
    F = observer.at(w=100).realization().A
    times = (across - across[0]) / np.ptp(across) * 8 / 50
    error = np.array([scipy.linalg.expm(F * t).sum(axis=1)[0] for t in times])
    assert (up - up[0]) / np.ptp(up) == pytest.approx((error[0] - error) / np.ptp(error), abs=1e-6)
    assert "4876" in page.inner_text(".gain")  # what is proved stays as it was
    page.get_by_role("button", name="Reset").click()
    assert (shown_gains(page), "Not proved" in page.inner_text("#sliders")) == ([4876, 99], False)


def test_the_sliders_say_where_there_is_no_gain_or_no_stability(first_screen):
    plant = dk.Plant("[-1 -k; 1 0]", C="[1 0]", parameters={"k": 25, "w": 5})
    page = first_screen(dk.place_observer(plant, ["-w", "-w"]))
    for values, words in (({"k": 0}, "no gain"), ({"k": 1, "w": -1}, "not be stable"), ({"w": ""}, "needs a number")):
        move(page, **values)
        assert words in page.inner_text("#sliders-state")
    page.emulate_media(media="print")
    assert not page.locator("#sliders").is_visible()


def test_without_scripts_the_report_is_whole_and_has_no_dead_sliders(browser, first_screen):
    address = first_screen(dk.run(derivation("pendulum"))).url
    page = browser.new_page(java_script_enabled=False, offline=True)
    page.goto(address)
    assert ("4876" in page.inner_text(".gain"), page.locator("#sliders").is_visible()) == (True, False)
    page.close()


def test_the_sliders_give_no_gain_where_its_formula_does_not_hold(first_screen):
    page = first_screen(dk.kalman_observer(dk.Plant(-3, C=1, parameters={"q": 2}), "q", 1))
    move(page, q=-1)
    assert "no gain" in page.inner_text("#sliders-state")


@pytest.mark.parametrize("sample_time", [None, 1e-5])
def test_the_plot_keeps_the_peak_of_a_much_faster_design(first_screen, sample_time):
    observer = dk.run(derivation("pendulum", observer={"sample_time": sample_time} if sample_time else {})).observer
    page = first_screen(observer)
    move(page, w=2000)
    F = observer.at(w=2000).realization().A
    one_step = F if sample_time else scipy.linalg.expm(F * 1e-5)
    peak = min(np.linalg.matrix_power(one_step, k).sum(axis=1)[0] for k in range(100))
    plot = page.locator(".errors > div > svg").first
    drawn = plot.locator("svg path").last.get_attribute("d")
    up = np.array(re.findall(r"[ML]\S+ ([^ML]+)", drawn), dtype=float)
    assert (up.max() - up[-1]) / (up[0] - up[-1]) == pytest.approx(peak, rel=1e-3)  # from an error of 1, down to 0
    assert float(re.search(r"peak is (.*)\.", plot.get_attribute("aria-label"))[1]) == pytest.approx(peak, rel=5e-3)


def test_a_field_steps_by_its_own_size_keeps_its_sign_and_is_labelled(first_screen):
    parameters = {"J": {"value": 1e-5, "positive": True}, "w": 5}
    plant = dk.Plant("[0 1; -1/J 0]", C="[1 0]", states=["angle", "speed"], parameters=parameters)
    page = first_screen(dk.place_observer(plant, ["-w", "-w"]))
    field, slider = page.get_by_role("spinbutton", name="J"), page.get_by_role("slider", name="J")
    for key, value in (("ArrowUp", 1.1e-5), ("ArrowDown", 1e-5), ("ArrowDown", 9.9e-6)):
        field.press(key)
        move(page)
        assert float(field.input_value()) == float(slider.get_attribute("aria-valuetext")) == value
    assert page.get_by_role("img", name="Poles of the observer: -5, -5.").count() == 1
    assert page.get_by_role("img", name="Error in speed against time").count() == 1
    move(page, J=-1)
    assert "J must be positive." in page.inner_text("#sliders-state")
    assert field.get_attribute("aria-invalid") == "true"
    assert set(page.locator("#sliders-gains td").all_text_contents()) == {"none"}


def test_a_gain_that_rounding_would_spoil_is_not_shown(first_screen):
    plant = dk.Plant(-1, C=1, parameters={"a": 1})
    page = first_screen(dk.given_observer(plant, "(1 - cos(a))/a^2"))
    move(page, a=0.01)
    assert shown_gains(page) == [0.499996]
    for tiny in (1e-7, 1e-9):  # doubles give 0.4996 and 0 for 0.5
        move(page, a=tiny)
        assert "rounding leaves too few" in page.inner_text("#sliders-state")
