from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import designkit as dk


def deployed(design, precision):
    return dk.Result.of(design, precision=precision).checks["stable_as_deployed"]


@pytest.mark.parametrize(("precision", "status"), [("float64", "proved"), ("float32", "refuted")])
def test_a_gain_that_single_precision_rounds_onto_the_circle(precision, status):
    plant, observer = {"A": 1, "C": 1, "dt": 1}, {"method": "given", "L": 1.99999999}
    result = dk.run({"plant": plant, "observer": observer, "deployment": {"precision": precision}})
    assert (result.checks["stable_as_deployed"].status, result.verdict == "pass") == (status, status == "proved")


@given(st.integers(1, 999), st.integers(-30, 30), st.sampled_from(["float32", "float64"]))
def test_the_stored_numbers_are_judged_exactly(thousandths, offset, precision):
    A = Fraction(thousandths, 1000)
    L = A + 1 + Fraction(offset, 10 ** (8 if precision == "float32" else 17))
    unit = int(precision == "float32")  # single precision stores A - I
    pole = unit + Fraction(float(np.array(float(A) - unit, precision))) - Fraction(float(np.array(float(L), precision)))
    check = deployed(dk.given_observer(dk.Plant(A, C=1, dt=1), L), precision)
    assert check.status == ("proved" if abs(pole) < 1 else "refuted")


def test_the_model_is_rounded_too_but_keeps_its_distance_from_one():
    fast = dk.given_observer(dk.Plant(-1e-5, C=1), 0, sample_time=1e-3)  # exp(AT) = 1 - 1e-8
    ringing = dk.given_observer(dk.Plant(-0.99999999, C=1, dt=1), 0)
    assert [deployed(each, "float32").status for each in (fast, ringing)] == ["proved", "refuted"]


def test_the_controller_is_rounded_too():
    plant = dk.Plant(1, 1, 1, dt=1)
    loop = dk.Compensator(dk.given_observer(plant, 1), dk.given_controller(plant, 1.99999999))
    assert "the loop has a pole at z = -1" in deployed(loop, "float32").statement


def test_a_coefficient_that_does_not_fit():
    assert "too large" in deployed(dk.place_observer(dk.Plant(1, C=1e-40, dt=1), [0]), "float32").statement


def test_an_input_matrix_without_values_hides_nothing():
    assert deployed(dk.given_observer(dk.Plant(1, "b", 1, dt=1), 1.99999999), "float32").status == "refuted"
