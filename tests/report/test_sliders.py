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
    error = np.array([scipy.linalg.expm(F * t).sum(axis=1)[0] for t in across / across[-1] * 8 / 50])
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
