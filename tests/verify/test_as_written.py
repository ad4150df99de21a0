"""A proof of convergence keeps the jumps and the domain of the equations as they were written."""

import pytest

import designkit as dk
from tests.examples import case


def converges(rate, output, region, model=None):
    plant = dk.Plant.from_equations(f"x' = {rate}", {"y": output}, operating_point={"x": 0.5}, region={"x": region})
    return dk.lmi_observer(plant, decay_rate=2, model=model).verify()


@pytest.mark.parametrize(("name", "part"), [("periodic_output", "tan"), ("undefined_in_region", "sqrt")])
def test_the_shared_cases_are_refused(name, part):
    with pytest.raises(dk.InputError, match=f"model is undefined: .*{part}"):
        dk.run(case(f"claims/{name}"))


@pytest.mark.parametrize(
    ("rate", "output"),
    [
        ("u", "atan(tan(x))"),
        ("-sqrt(x)^2", "x"),
        ("-exp(log(x))", "x"),
        ("-x", "sin(asin(x))"),
        ("-x", "x^2/x"),
        ("-x + 0*log(1 - x)", "x"),
    ],
)
def test_nothing_is_proved_where_the_equations_have_no_value(rate, output):
    assert converges(rate, output, (0.1, 0.9))["converges_in_region"].status == "proved"
    with pytest.raises(dk.InputError, match="undefined"):
        converges(rate, output, (-1, 2))
    linear = converges(rate, output, (-1, 2), model="linear")
    assert "converges_in_region" not in linear
    assert "only near the operating point" in linear["converges_near_the_point"].statement


def test_a_cancelled_part_that_is_not_shown_to_have_a_value_leaves_it_undecided():
    checks = converges("-x + 0*sqrt(sin(x)^2 + cos(x)^2 - 1 + 1e-9)", "x", (0, 1))
    assert checks["converges_in_region"].status == "undecided"


def test_a_polynomial_that_cancels_is_still_linear():
    assert dk.Plant.from_equations("x' = x^2 - (x + 1)^2", {"y": "x/k"}, parameters={"k": 2}).model.is_linear
