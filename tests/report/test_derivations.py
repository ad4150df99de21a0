"""Derivations as a student reads them: in a lecture's order, and with every line that is shown fit to check by hand."""

import re

import numpy as np
import pytest
import scipy.linalg

import designkit as dk
from designkit.core.findings import step_or_fold
from designkit.core.formatting import notation, text
from designkit.model.nonlinear.working import equation_steps
from tests.examples import briefly, derivation

OPENING = ["The observer's equation", "The error dynamics"]
FEEDBACK = ["The control law", "The closed-loop dynamics"]
PLACING = ["The wanted poles", "The wanted polynomial", "Match the coefficients", "Solve for the gain"]
CLOSING = ["The numbers put in"]


def by_title(design):
    return {step.title: step for step in design.steps}


def matrix(lines, name):
    """The numbers of the matrix that these lines give for a name."""
    line = next(line for line in lines if line.startswith(f"{name} = "))
    rows = re.search(r"bmatrix\}(.*)\\end", re.sub(r" \\cdot 10\^\{(.*?)\}", r"e\1", line))[1].split(r"\\")
    return np.array([[float(entry) for entry in row.replace(" ", "").split("&")] for row in rows])


def spring(**options):
    return dk.Plant("[0 1; -2 -3]", "[0; 1]", "[1 0]", **options)


def two_masses():
    """Two carts that nothing joins, each with its own force and sensor."""
    A = scipy.linalg.block_diag([[0, 1], [0, -1]], [[0, 1], [-4, 0]])
    return dk.Plant(A, "[0 0; 1 0; 0 0; 0 1]", "[1 0 0 0; 0 0 1 0]", states=["a", "va", "b", "vb"])


LECTURES = {
    "placement": (lambda: dk.place_observer(spring(), [-5, -6]), OPENING + PLACING + CLOSING),
    "two rates": (
        lambda: dk.place_observer(spring(), [-5, -6], sample_time=0.1, measure_every=2),
        ["Sample the plant", *OPENING, *PLACING, *CLOSING],
    ),
    "reduced order": (lambda: dk.reduced_observer(spring(), [-5]), ["Split the state", *OPENING, *PLACING, *CLOSING]),
    "kept modes": (lambda: dk.place_observer(spring(), [-5], keep_modes=[-2]), OPENING + PLACING + CLOSING),
    "given": (
        lambda: dk.given_observer(spring(), [8, 4], poles=[-5, -6]),
        [*OPENING, "The wanted poles", "The error matrix and its polynomial"],
    ),
    "kalman": (
        lambda: dk.kalman_observer(spring(), 1, 1),
        [*OPENING, "The least covariance", "The Riccati equation", "The gain", *CLOSING],
    ),
    "extended kalman": (
        lambda: dk.extended_kalman_observer(spring(), 1, 1, sample_time=0.1),
        [*OPENING, "The Jacobians", "The least covariance"],
    ),
    "lmi": (
        lambda: dk.run(derivation("flexible_joint")).observer,
        [*OPENING, "The wanted decay", "Make the inequality linear", *CLOSING],
    ),
    "constrained": (
        lambda: dk.constrained_observer(spring(), sample_time=0.1, bounds=0.1),
        [*OPENING, "The wanted poles", *CLOSING, "The update gain"],
    ),
    "unknown input": (lambda: dk.run(briefly("unknown_input")).observer, ["The pair to design on", *OPENING, *CLOSING]),
    "state feedback": (lambda: dk.place_controller(spring(), [-5, -6]), FEEDBACK + PLACING + CLOSING),
    "lqr": (
        lambda: dk.lqr_controller(spring(), 1, 1),
        [*FEEDBACK, "The cost", "The Riccati equation", "The gain", *CLOSING],
    ),
}


@pytest.mark.parametrize("method", LECTURES)
def test_every_method_runs_in_a_lectures_order(method):
    design, order = LECTURES[method]
    assert [step.title for step in design().steps if step.title in order] == order


def test_the_pendulum_shows_its_poles_and_ends_on_its_numbers():
    steps = by_title(dk.run(derivation("pendulum")).observer)
    assert steps["The wanted poles"].symbols == (r"s_{1,2} = - w \pm w\,j",)
    assert steps["The wanted poles"].numbers == (r"s_{1,2} = -50 \pm 50\,j",)
    assert matrix(steps["The numbers put in"].numbers, "A - L C").tolist() == [[-1, -4901], [1, -99]]
    assert not any(step.folded for step in steps.values())


def test_a_nonlinear_observers_poles_are_said_to_be_local():
    steps = by_title(dk.run(briefly("battery")).observer)
    assert steps["The observer's equation"].symbols[-1] == r"\bar{x}^{+} = \varphi(\hat{x}, u)"  # F is its Jacobian
    assert steps["The numbers put in"].text.startswith("At the operating point, the gain gives the poles")


def test_poles_in_s_are_also_shown_in_z_over_the_whole_period():
    step = by_title(dk.place_observer(spring(), [-5, -5], sample_time=0.1, measure_every=2))["The wanted poles"]
    assert step.numbers == ("s_{1,2} = -5", "z_{1,2} = 0.367879")


def test_decoupled_blocks_are_matched_one_by_one():
    steps = by_title(dk.place_observer(two_masses(), [-2, -3, -2, -3], algorithm="closed_form"))
    first, second = steps["Block 1 of 2"], steps["Block 2 of 2"]
    assert "`a` and `va`" in first.text
    assert first.numbers[-2:] == ("L_{1,1} = 3", "L_{2,1} = 1")  # s² + (L₁ + 1) s + L₁ + L₂ = (s + 2)²
    assert second.numbers[-2:] == ("L_{3,2} = 6", "L_{4,2} = 5")  # s² + L₁ s + L₂ + 4 = (s + 3)²


@pytest.mark.parametrize("design", [dk.kalman_observer, dk.lqr_controller])
def test_each_block_of_a_riccati_equation_solves_its_own(design):
    lines = by_title(design(two_masses(), 1, 1))["Block 2 of 2"].numbers
    A = matrix(lines, "A_{b}")
    pair = (A.T, matrix(lines, "C_{b}").T) if design is dk.kalman_observer else (A, matrix(lines, "B_{b}"))
    assert A.tolist() == [[0, 1], [-4, 0]]
    assert matrix(lines, "P_{b}") == pytest.approx(scipy.linalg.solve_continuous_are(*pair, np.eye(2), 1), rel=1e-5)


def test_a_weight_that_couples_the_blocks_leaves_them_together():
    assert "Block 1 of 2" not in by_title(dk.kalman_observer(two_masses(), 1, "[2 1; 1 2]"))


def test_the_rule_for_a_block_with_a_signal_to_each_state_gives_its_gain():
    plant = dk.Plant("[1 2 0; 3 4 0; 0 0 1]", "[1 1 0; 0 2 0; 0 0 1]", "[2 1 0; 0 1 0; 0 0 1]")
    poles = [-1 + 2j, -1 - 2j, -7]
    lines = by_title(dk.place_observer(plant, poles, algorithm="closed_form"))["Block 1 of 2"].numbers
    A, inverse, shared = matrix(lines, "A_{b}"), np.linalg.inv(matrix(lines, "C_{b}")), matrix(lines, r"\Lambda_{1,2}")
    assert matrix(lines, "L_{b}") == pytest.approx(A @ inverse - inverse @ shared)
    lines = by_title(dk.place_controller(plant, poles, algorithm="closed_form"))["Block 1 of 2"].numbers
    inverse = np.linalg.inv(matrix(lines, "B_{b}"))
    assert matrix(lines, "K_{b}") == pytest.approx(inverse @ A - shared.T @ inverse)


def test_the_rule_for_chains_that_share_a_pair_gives_their_gain():
    plant = dk.Plant("[0 1 0 0; 0 0 1 0; 1 2 3 1; 1 0 0 2]", C="[1 0 0 0; 0 0 0 1]")
    observer = dk.place_observer(plant, [-1 + 1j, -1 - 1j, -2 + 3j, -2 - 3j], algorithm="closed_form")
    lines, A = [line for step in observer.steps for line in step.numbers], np.array(plant.A, dtype=float)
    assert "p_{1}(s) = s^{2} + 2\\,s + 2" in lines
    first, second = (matrix(lines, rf"\mathbf{{t}}_{{{chain}}}") for chain in (1, 2))
    both = np.hstack([(A @ A + 2 * A + 2 * np.eye(4)) @ first, second])
    assert observer.gain_value == pytest.approx(A @ both - both @ matrix(lines, r"\Lambda_{1,2}"))


def test_a_patterns_radicals_are_decimals_in_the_working():
    plant = dk.Plant(np.eye(4, k=1), C="[1 0 0 0]", parameters={"w": 2})
    steps = by_title(dk.place_observer(plant, {"pattern": "butterworth", "natural_frequency": "w"}))
    assert steps["Match the coefficients"].symbols[0] == r"s^{3}:\quad L_{1} = 2.61313 w"  # as in the tables


def test_a_dense_sampled_gain_shows_numbers_and_folds_its_formulas_away():
    plant = dk.Plant("[-1 2 0.5; -2 -0.7 1; 0.4 -1 -3]", C="[1 0.5 0]", parameters={"w": 8})
    observer = dk.place_observer(plant, ["-w", "-w", "-2*w"], sample_time=0.05)
    gain = by_title(observer)["Solve for the gain"]
    assert (gain.symbols, gain.numbers[0]) == ((), f"L_{{1}} = {observer.gain_value[0, 0]:.6g}")
    assert r"{\Phi}_{1,2}" in " ".join(gain.folded)
    assert "<details>" in gain.as_markdown("#")
    assert all(notation.is_checkable(step.symbols) for step in observer.steps)
    assert "Phi" not in " ".join(observer.shown_gains()[0].equations)


def test_a_long_condition_is_folded_away_and_a_short_one_is_not():
    short, long = "a - b = 0", " + ".join(f"a_{{{k}}} b" for k in range(30)) + " = 0"
    shown, folded = (step_or_fold("Where the rank is lost", "", [line]) for line in (short, long))
    assert (shown.symbols, shown.folded, folded.symbols, folded.folded) == ((short,), (), (), (long,))


def test_a_long_formula_stays_in_view_where_there_are_no_numbers():
    observer = dk.run(derivation("vehicle_gps", parameters={"w": {}})).observer
    assert not any(step.folded for step in observer.steps)
    assert not notation.is_checkable(by_title(observer)["Close each chain"].symbols)


@pytest.mark.parametrize(
    ("typed", "printed"),
    [
        ("where a**2*b - c**(-1) = 0.", "where a²·b - c⁻¹ = 0."),
        ("x**(3/2) + y**n + z**1.5 + w**12.", "x^(3/2) + y^n + z^1.5 + w¹²."),
        ("`a*b**2` and **bold**", "`a*b²` and **bold**"),
    ],
)
def test_a_formula_in_a_sentence_is_printed_without_pythons_signs(typed, printed):
    assert text.in_print(typed) == printed


def test_a_second_order_equation_is_one_line():
    plant = dk.Plant.from_equations("x'' = -sin(x)", {"y": "x"})
    (step,) = equation_steps(plant.nonlinear_observability())
    assert [line.partition(" = ")[0] for line in step.symbols] == [r"\ddot{x}", "y"]
