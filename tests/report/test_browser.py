"""Reports as a reader meets them, in headless Chromium."""

import subprocess

import numpy as np
import pytest

import designkit as dk
from tests.examples import DERIVATIONS, HOSTILE, derivation, floats, hostile_design, program, studied
from tests.report.conftest import FAULTS_WHEN_SHOWN

SWITCHING = {
    "plant": {"A": "[1 -0.5; 0.5 0.5]", "C": "[1 0]", "dt": 1},
    "observer": {"method": "constrained", "L": [0, 0], "H": [1, -2], "bounds": 0.01},
}


def unknown_input(**changes):
    plant = {"A": "[-1 1; -1 -2]", "G": [1, 0], "C": "eye(2)", "F": [0, 1]} | changes
    return {"plant": plant, "observer": {"method": "unknown_input", "sample_time": 0.01}}


@pytest.mark.parametrize("name", [path.stem for path in DERIVATIONS])
def test_each_derivation_opens_with_its_verdict_and_fits_every_page(opened, name):
    result = studied(name)
    page = opened(result)
    assert page.inner_text(".verdict strong") == ("FAIL" if "refused" in name else "PASS")
    assert page.locator("figure svg").count() >= (2 if page.locator(".gain").count() else 1)
    assert "**" not in "".join(page.locator("main :is(p, td, dd, figcaption)").all_text_contents())
    assert "--json" not in page.inner_text("main")
    unproved = [check.title for check in result.checks.values() if check.status != "proved"]
    assert all(title in page.inner_text("header") for title in unproved)
    for id in result.checks:
        row = f"#check-{id.replace('_', '-')}"
        evidence = page.get_attribute(f"{row} a", "href")
        assert page.get_attribute(f"{evidence} a", "href") == row


def test_the_layout_checks_find_what_is_cut_split_or_shrunk(opened):
    page = opened(studied("lag"))
    page.evaluate("document.adoptedStyleSheets = [curtain]")
    page.add_style_tag(content=".equation { width: 1em } .picture svg { width: 5em !important }")
    page.add_style_tag(content=".numbers td { display: block; width: 1px; white-space: normal; word-break: break-all }")
    assert {fault.split()[0] for fault in page.evaluate(FAULTS_WHEN_SHOWN)} == {"cut", "split:", "shrunk:"}


@pytest.mark.parametrize("width", [390, 1200])
def test_the_contents_stay_in_reach_and_the_scope_is_on_the_first_screen(opened, width):
    page = opened(studied("lag"))
    page.set_viewport_size({"width": width, "height": 844})
    scope = page.locator(".scope").bounding_box()
    assert scope["y"] + scope["height"] < 844
    page.evaluate("scrollTo(0, document.body.scrollHeight)")
    if width < 1200:
        page.click("#show-contents")
    link = page.locator("nav a", has_text="Assumptions")
    assert 0 <= link.bounding_box()["y"] < 844
    link.click()
    assert 0 <= page.locator("#assumptions").bounding_box()["y"] < 100
    assert link.is_visible() == (width == 1200)


def test_each_gain_and_the_compensator_copy_with_one_click(opened):
    result = studied("pendulum_controller")
    page = opened(result)
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])

    def copied(what):
        page.get_by_role("button", name=f"Copy {what}").click()
        page.wait_for_selector(".copiers:focus-within :text('Copied.')")
        return page.evaluate("navigator.clipboard.readText()")

    assert copied("K as MATLAB") == "K = [19, 175];"
    pasted = {}
    for what in ("L", "K", "the compensator"):
        exec(copied(f"{what} as NumPy"), pasted)
    assert (pasted["L"].tolist(), pasted["K"].tolist()) == ([[4876], [99]], [[19, 175]])
    A, B, C, _ = floats(result.plant)
    loop = np.block([[A - B @ pasted["Dc"] @ C, -B @ pasted["Cc"]], [pasted["Bc"] @ C, pasted["Ac"]]])
    assert np.sort_complex(np.linalg.eigvals(loop)) == pytest.approx([-50 - 50j, -50 + 50j, -10 - 10j, -10 + 10j])


def test_on_paper_what_is_folded_stands_in_an_appendix(opened, tmp_path):
    page = opened(studied("lag"))
    page.reload()
    page.emulate_media(media="print")
    page.pdf(path=tmp_path / "report.pdf")
    pages = subprocess.check_output([program("pdftotext"), tmp_path / "report.pdf", "-"], text=True)
    body, _, appendix = pages.partition("Appendix: long formulas and code")
    assert "see A.1 in the appendix" in body
    assert "np.array" in appendix and "np.array" not in body
    assert page.locator("#appendix pre").count() == 0


def test_the_pendulum_tells_its_story_in_order(opened):
    page = opened(studied("pendulum"))
    assert [heading.lstrip("0123456789 ") for heading in page.locator("h2:visible").all_inner_texts()] == [
        "Observer gain",
        "Measured, not proved",
        "Checks",
        "Assumptions",
        "Try other values",
        "The model",
        "Observability",
        "Derivation of the observer",
        "The observer, ready to implement",
        "The program, in Python",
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
    box = page.locator(".warning").bounding_box()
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
