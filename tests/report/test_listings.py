"""The code in a report runs: its program does what the compiled C does, and its matrices are the design's."""

import numpy as np
import pytest

import designkit as dk
from designkit.report import listings
from designkit.report.program_listing import program_sections
from tests.compiled import Compiled, pointer
from tests.examples import DERIVATIONS, HOSTILE, derivation, floats, studied

SAMPLES = 40
SAMPLED = [path.stem for path in DERIVATIONS if {"sample_time", "dt"} & set(path.read_text(encoding="utf-8").split())]
VARIANTS = {
    "on the equations": derivation("flexible_joint", observer={"sample_time": 0.001}),
    "two rates": derivation("servo_motor", observer={"measure_every": 3}),
    "a delay": derivation("pendulum", plant={"input_delay": 0.03}, observer={"sample_time": 0.01}),
    "absolute signals": derivation(
        "pmsm_sensorless", observer={"sample_time": 1e-4}, deployment={"signals": "absolute"}
    ),
}


def listed(result):
    (section,) = program_sections(result)
    return section.listings[0].code["Python"]


def executed(code):
    names = {}
    exec(compile(code.encode(), "<listing>", "exec"), names)
    return names


def compare_with_c(result, folder):
    """On noisy signals, in which an output and an input go missing."""
    outputs = len(result.plant.outputs)
    rows = 0.1 * np.random.default_rng(0).normal(size=(SAMPLES, outputs + len(result.plant.inputs)))
    rows[9, 0] = rows[20, -1] = np.nan
    observer = executed(listed(result))["Observer"]()
    estimates = np.array([observer.step(row[:outputs], row[outputs:]) for row in rows])
    wanted = Compiled(result, folder, "-O0").run(rows)
    assert estimates.dtype == result.precision
    assert np.isfinite(wanted).all() and np.ptp(wanted, axis=0).any()
    assert np.all(np.abs(estimates - wanted) <= 1e4 * np.finfo(result.precision).eps * np.abs(wanted).max(axis=0))


@pytest.mark.parametrize("name", [name for name in SAMPLED if "refused" not in name])
def test_the_listing_of_each_sampled_derivation_agrees_with_its_c(name, tmp_path):
    compare_with_c(studied(name), tmp_path)


@pytest.mark.parametrize("name", VARIANTS)
def test_the_listing_of_each_feature_agrees_with_its_c(name, tmp_path):
    compare_with_c(dk.run(VARIANTS[name]), tmp_path)


@pytest.mark.parametrize("goals", [{}, {"integral_action": ["angle"], "limits": {"tau": [-30, 30]}}])
def test_the_listing_of_a_loop_controls_as_its_c_does(goals, tmp_path):
    poles = {"poles": [-8, -9, -10]} if goals else {}
    result = dk.run(derivation("pendulum_controller", observer={"sample_time": 0.01}, controller=goals | poles))
    observer, compiled = executed(listed(result))["Observer"](), Compiled(result, tmp_path)
    reference, wanted = np.array([0.3] if goals else []), np.zeros((SAMPLES, 1))
    readings = 0.05 * np.random.default_rng(0).normal(size=(SAMPLES, 1))
    for y, u in zip(readings, wanted, strict=True):
        compiled.library.o_loop(compiled.state, pointer(y), pointer(reference), pointer(u))
    assert np.array([observer.loop(y, reference) for y in readings]) == pytest.approx(wanted, rel=1e-10)
    assert (np.abs(wanted).max() == 30) == bool(goals)


def test_a_continuous_listing_names_its_step_and_finds_the_state_at_rest():
    result = studied("pendulum")
    code = listed(result)
    assert "steps of 0.0001 s, which no check covers" in code
    assert "The estimate holds: omega, theta." in code
    observer = executed(code)["Observer"]()
    for _ in range(3000):
        estimate = observer.step(0.04, 1.0)
    A, B, _, _ = floats(result.plant)
    assert estimate == pytest.approx(np.linalg.solve(A, -B).ravel(), abs=1e-5)


def test_a_listing_on_the_equations_has_no_linearised_matrix():
    result = studied("flexible_joint")
    assert "sin(" in listed(result)
    (matrices,) = listings.of_observer(result.observer)
    assert "A" not in executed(matrices.code["NumPy"])


def test_a_name_stays_a_comment():
    names = {"states": [f"coding: rot13 {HOSTILE}", '"""'], "units": {}}
    result = dk.run(derivation("pendulum", plant=names))
    assert "Observer" in executed(listed(result))
    assert [line for line in listed(result).split("\n") if "script" in line and not line.startswith("#")] == []


def test_a_design_without_numbers_says_why_it_has_no_program_and_copies_its_formula():
    result = dk.run(derivation("pendulum", parameters={"w": {}}))
    (section,) = program_sections(result)
    assert "`w`" in section.paragraphs[0] and not section.listings
    (formula,) = listings.of_gain(result.observer.shown_gains()[0])
    assert executed(f"J, b, k, w = 1, 1, 25, 50\n{formula.code['NumPy']}")["L"].tolist() == [[4876], [99]]
