"""Proofs of convergence for equations with conditions, steps and mass matrices."""

import pytest

import designkit as dk
from tests.examples import case
from tests.methods.test_lmi import ID, scalar


@pytest.mark.parametrize(
    ("equation", "ends", "rate"),
    [
        ("x' = if(x > 0, -9*x, 4*x)", [-1, 2], 1),
        ("x' = if(x > 0, -9*x, 4*x)", [0.5, 2], 14),
        ("x' = if(x > 2, 2*(x - 2), if(x < -1, x + 1, 0))", [-3, 3], 3),
        ("x' = if(abs(x) < 2, x^2/2, 2)", [-3, 3], 3),
        ("x' = if(u > 0.5, 3*x, 7 - x)", [-3, 3], 2),
        ("x' = if(x > 0, -sqrt(x), 1/(x - 3))", [0.5, 4], 5.25),
        ("x' = mod(x, 3)", [0.5, 2], 4),
    ],
)
def test_the_rate_is_that_of_the_worse_branch(equation, ends, rate):
    """With L = 5 the error decays at 5 less the slope."""
    check = dk.run(scalar(equation, ends)).checks[ID]
    assert check.status == "proved"
    assert 0.9 * rate <= check.evidence["rate"] <= rate


@pytest.mark.parametrize("law", ["if(x > 0, -x, -x - 1)", "(x > 0) - x", "mod(x, 1.5)", "if(abs(x) < 1.5, x, 1.5)"])
def test_a_jump_leaves_it_undecided(law):
    check = dk.run(scalar(f"x' = {law}", [-2, 2])).checks[ID]
    assert check.status == "undecided" and "may jump" in check.statement


def test_an_unstable_branch_is_refuted_with_a_point_in_it():
    check = dk.run(scalar("x' = if(x > 0, -x, 6*x)", [-1, 2])).checks[ID]
    assert check.status == "refuted" and check.evidence["at"]["x"] < 0


def test_only_the_branch_that_is_taken_must_be_defined():
    assert dk.run(scalar("x' = if(x > 0, -sqrt(x), 0)", [-3, 3])).checks[ID].status == "undecided"
    with pytest.raises(dk.InputError, match="undefined"):
        dk.run(scalar("x' = if(x > -1, -sqrt(x), 0)", [-3, 3]))


def test_a_large_mass_matrix_is_not_inverted_for_the_proof():
    plant = dk.Plant.from_equations(**case("models/six_links")["plant"], region={"q0": [-1, 1]})
    check = dk.kalman_observer(plant, Q=1, R=1, model="nonlinear").verify()[ID]
    assert check.status == "undecided" and "too long" in check.statement
