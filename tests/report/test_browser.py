"""Reports as a reader meets them, in headless Chromium."""

import numpy as np
import pytest

import designkit as dk
from tests.examples import HOSTILE, briefly, derivation, hostile_design

SWITCHING = {
    "plant": {"A": "[1 -0.5; 0.5 0.5]", "C": "[1 0]", "dt": 1},
    "observer": {"method": "constrained", "L": [0, 0], "H": [1, -2], "bounds": 0.01},
}


def unknown_input(**changes):
    plant = {"A": "[-1 1; -1 -2]", "G": [1, 0], "C": "eye(2)", "F": [0, 1]} | changes
    return {"plant": plant, "observer": {"method": "unknown_input", "sample_time": 0.01}}


# A report takes seconds, so these stand for the derivations that are like them.
ONE_OF_EACH_KIND = [
    "battery",
    "cart_pole",
    "crane",
    "double_pendulum",
    "imu_attitude",
    "pendulum_controller",
    "servo_motor",
    "servo_motor_reduced",
    "unknown_input",
    "unknown_input_refused",
    "vehicle_scheduled",
]


@pytest.mark.parametrize("name", ONE_OF_EACH_KIND)
def test_each_derivation_opens_with_its_verdict_and_fits_on_paper(opened, name):
    page = opened(dk.run(briefly(name)))
    assert page.inner_text(".verdict strong").split()[0] == ("FAIL" if "refused" in name else "PASS")
    assert page.locator("figure svg").count() >= (2 if page.locator(".gain").count() else 1)
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 672, "height": 900})  # A4 within its margins
    assert page.evaluate("document.documentElement.scrollWidth") <= 672


def test_the_pendulum_tells_its_story_in_order(opened):
    page = opened(dk.run(derivation("pendulum")))
    assert [heading.lstrip("0123456789 ") for heading in page.locator("h2").all_inner_texts()] == [
        "Measured, not proved",
        "Observer gain",
        "Checks",
        "Try other values",
        "The model",
        "Observability",
        "Derivation of the observer",
        "The observer, ready to implement",
        "Pole map",
        "Convergence from a wrong start",
    ]
    assert "4876" in page.inner_text(".gain")
    above, below = (page.locator(f".gain mfrac >> nth=0 >> xpath=*[{n}]").bounding_box() for n in (1, 2))
    assert above["y"] + above["height"] <= below["y"]  # the browser has typeset the fraction


def test_users_text_stays_text(opened):
    page = opened(dk.run(hostile_design()))
    assert page.title() == page.inner_text("h1") == HOSTILE
    assert "document.title" not in "".join(page.locator("script").all_text_contents())
    assert "document.title='ran'" in page.inner_text("#sliders")


def test_large_matrices_fold_away(opened):
    generator = np.random.default_rng(0)
    plant = dk.Plant(generator.normal(size=(20, 20)), generator.normal(size=(20, 2)), generator.normal(size=(3, 20)))
    page = opened(dk.Compensator(dk.kalman_observer(plant, 1, 1), dk.lqr_controller(plant, 1, 1)))
    assert page.locator("summary", has_text="20 rows").count() >= 3


@pytest.mark.parametrize(
    ("design", "verdict", "words"),
    [
        (derivation("pendulum", parameters={"J": {}, "w": {}}), "PASS", "wait for values"),
        (derivation("pendulum", observer={"poles": [1, 2]}), "FAIL", "is unstable"),
        (derivation("pendulum", plant={"C": "[0 0]"}), "FAIL", "No gain can move"),
        (derivation("pendulum_biased_tachometer", observer={"algorithm": "robust"}), "PASS", "Tits-Yang"),
        (derivation("pendulum_biased_tachometer", observer={"pins": {"theta": {"tachometer": 0}}}), "PASS", "surplus"),
        (derivation("servo_motor", observer={"N": [0.1, 0.1]}), "PASS", "Riccati"),
        (derivation("servo_motor", observer={"Q": 0}), "FAIL", "no noise drives it"),
        (derivation("pendulum_controller", observer={"sample_time": 0.01}), "PASS", "Sample times to avoid"),
        (derivation("pendulum_controller", observer={"sample_time": 0.01, "measure_every": 3}), "PASS", "Two rates"),
        (derivation("servo_motor", observer={"measure_every": 3}), "PASS", "Two rates"),
        (
            derivation("pendulum_controller", simulation={"inputs": "sin(9*t)", "input_limits": 50}),
            "PASS",
            "closed loop;",
        ),
        (derivation("pendulum", observer={"poles": [90, 80]}, simulation={"duration": 10}), "FAIL", "∞"),
        (unknown_input(E="[1 0; 0 0]", C="eye(2)", F=None), "PASS", "An ordinary pair"),
        (unknown_input(E="[1 0; 0 0]", C="[1 0]", F=None), "FAIL", "no K makes S invertible"),
        (unknown_input(F="[0; 0]"), "FAIL", "F has rank 0 of 1"),
        (unknown_input(B=[0, 1]) | {"controller": {"method": "lqr", "Q": 1, "R": 1}}, "PASS", "Separation"),
        (derivation("motor_load_torque", parameters={"k": {}}), "PASS", "wait for values"),
        (SWITCHING, "PASS", "Warning. Stability under switching is not proved"),
        ({"plant": {"A": "[1 1; 0 1]", "C": "[1 0]", "dt": 1}}, "PASS", "Analysis of the plant"),
    ],
)
def test_other_outcomes(opened, design, verdict, words):
    page = opened(dk.run(design))
    assert page.inner_text(".verdict strong") == verdict
    assert words in page.inner_text("body")


def test_a_pass_with_warnings_is_not_green_and_shows_the_risk_without_scrolling(first_screen):
    plant = dk.Plant(10, 1, 1)
    page = first_screen(dk.Compensator(dk.place_observer(plant, [-0.5]), dk.place_controller(plant, [-20])))
    assert page.inner_text(".standing") == "PASS with 1 warning"
    assert page.locator(".pass").count() == 0
    assert "Phase margin" in page.locator(".poor").first.inner_text()
    box = page.locator(".noise").bounding_box()
    assert box["y"] + box["height"] < 900


@pytest.mark.parametrize(("width", "media"), [(390, "screen"), (850, "screen"), (1200, "screen"), (672, "print")])
def test_a_large_gain_is_never_clipped(first_screen, width, media):
    L = -np.random.default_rng(0).uniform(1, 2, size=(9, 9)) * 1e-7
    plant = dk.Plant(-np.eye(9), C=np.eye(9), outputs=[f"accelerometer_{k}" for k in range(9)])
    page = first_screen(dk.given_observer(plant, L))
    page.emulate_media(media=media)
    page.set_viewport_size({"width": width, "height": 900})
    cells = page.locator(".gain td")
    edges = cells.evaluate_all("cells => cells.map(cell => cell.getBoundingClientRect().right)")
    assert 0 < min(edges) <= max(edges) <= width
    assert sorted(map(float, cells.all_inner_texts())) == pytest.approx(sorted(L.flat), rel=1e-5)
