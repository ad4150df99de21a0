"""The equations that are "ready to implement" work on the real machine's signals."""

import io
import math

import numpy as np
import pytest
import scipy.io

import designkit as dk
from designkit.report.listings import of_observer
from designkit.report.mat_file import mat_file


def hovering(**point):
    """A mass of 2 under a thrust, with its height measured from 3 below."""
    return dk.Plant.from_equations(["2*z'' = T - 2*9.81 - z'"], {"y": "z + 3"}, inputs=["T"], operating_point=point)


def listed(observer):
    names = {}
    exec(of_observer(observer)[0].code["NumPy"], names)
    return names


def written(observer):
    return [line for step in observer.equations() for line in step.numbers]


@pytest.mark.parametrize("thrust", [19.62, 15], ids=["an equilibrium", "a point that drifts"])
def test_the_listed_numbers_alone_estimate_a_hover(thrust):
    observer = dk.place_observer(hovering(z=5, T=thrust), [-10, -11], sample_time=0.05, form="predictor")
    numbers = listed(observer)
    u, y = 19.62 - numbers["u0"], 9 - numbers["y0"]
    estimate = np.zeros((2, 1))
    for _ in range(100):
        correction = numbers["L"] @ (y - numbers["C"] @ estimate)
        estimate = numbers["Phi"] @ estimate + numbers["Gamma"] @ u + correction + numbers.get("drift", 0)
    assert (estimate + numbers["x0"]).ravel() == pytest.approx([6, 0], abs=1e-9)
    saved = scipy.io.loadmat(io.BytesIO(mat_file(dk.Result.of(observer))))
    assert all(np.array_equal(saved[name], numbers[name]) for name in {"x0", "u0", "y0", "drift"} & set(numbers))


@pytest.mark.parametrize(
    "design",
    [
        lambda plant: dk.place_observer(plant, [-10, -11]),
        lambda plant: dk.reduced_observer(plant, [-10], sample_time=0.05),
        lambda plant: dk.constrained_observer(plant, bounds=0.1, sample_time=0.05),
    ],
    ids=["continuous", "reduced", "constrained"],
)
def test_the_equations_subtract_the_point_and_add_it_back(design):
    lines = written(design(hovering(z=5, T=19.62)))
    assert lines[:2] == [r"T = {T}^{\mathrm{phys}} - 19.62", r"y = {y}^{\mathrm{phys}} - 8"]
    assert lines[-1] == r"{\hat{z}}^{\mathrm{phys}} = \hat{z} + 5"


def test_the_drift_is_written_out():
    observer = dk.place_observer(hovering(T=17.62), [-10, -11], sample_time=0.05)
    assert listed(observer)["drift"][1, 0] == pytest.approx(-2 * (1 - math.exp(-0.025)))
    assert any(line.startswith(r"\mathrm{drift} = ") and "-0.04938" in line for line in written(observer))


def test_a_plant_at_rest_at_zero_needs_no_point():
    observer = dk.place_observer(dk.Plant(A=-1, B=1, C=1), [-10])
    assert len(observer.equations()) == 1
    assert "x0" not in listed(observer)
