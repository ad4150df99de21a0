"""A Taylor model must enclose its function at every point of the cube. mpmath and SciPy are the judges."""

import math

import numpy as np
import pytest
import sympy as sp
from flint import arb, ctx, fmpq
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import designkit as dk
from designkit.math.arithmetic import balls, linear, taylor
from designkit.math.proofs.contraction import contracts
from designkit.math.proofs.impulse_sums import impulse_sums

p, q = sp.symbols("p q", real=True)
places = st.tuples(st.integers(-8, 8), st.integers(-8, 8))


def moving(half):
    axes = [taylor.Taylor.along(taylor.basis(2), axis, 1, arb(half)) for axis in (0, 1)]
    return balls.MovingPoint(zip((p, q), axes, strict=True))


def at(model, place):
    if not isinstance(model, taylor.Taylor):
        return arb(model)
    monomials = (math.prod(fmpq(place[axis], 8) for axis in each) for each in model.basis.monomials)
    return sum(term * monomial for term, monomial in zip(model.terms, monomials, strict=True))


@pytest.mark.parametrize(
    "function",
    [p**7 * q, p / (p + q) ** 2, sp.sqrt(p + q), sp.exp(-9 * p * q), sp.tanh(p - q), abs(p - q), p**q, sp.atan(4 * p)],
)
@given(places, st.sampled_from([0.5, 0.125, 2.0**-10]))
def test_a_function_is_enclosed(function, place, half):
    values = {symbol: 1 + sp.Rational(half) * k / 8 for symbol, k in zip((p, q), place, strict=True)}
    with ctx.workprec(128):
        enclosure = at(balls.evaluate(function, moving(half)), place)
        assert enclosure.overlaps(arb(str(function.subs(values).evalf(40)), "1e-35"))
    assert half > 0.1 or enclosure.rad() < (1e-2 if function.has(sp.Abs) else 1e-9)


@given(places)
def test_an_exponential_is_enclosed(place):
    A = sp.Matrix([[-30 * p, 1e4 * q], [-1e-3 * p * q, -q]]).applyfunc(sp.nsimplify)
    with ctx.workprec(128):
        models = linear.exponential(balls.evaluate_array(np.array(A), moving(0.125)))
    exact = expm(np.array(A.subs({p: 1 + place[0] / 64, q: 1 + place[1] / 64}), float))
    for model, value in zip(models.flat, exact.flat, strict=True):
        assert at(model, place).overlaps(arb(value, 1e-12 * abs(value))) and at(model, place).rad() < abs(value)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(("bump", "proved"), [(0.05, True), (0.3, False)])
def test_good_corners_and_a_good_centre_are_no_proof(discrete, bump, proved):
    entry = (
        int(discrete) - sp.Rational(1, 16) + sp.Rational(str(bump)) * (p - 1) ** 2 * (1 - (p - 1) ** 2) / (1 + proved)
    )
    matrix = taylor.packed(balls.evaluate_array(np.array([[entry]]), moving(1)), taylor.basis(2))
    assert contracts(matrix, np.eye(1), discrete) == proved


@pytest.mark.parametrize("M", [[[0.99999]], [[0.9, 50], [0, 0.9]], [[0.7, -0.7], [0.7, 0.7]], [[0, 1], [0, 0]]])
def test_impulse_sums_are_above_the_sums_and_near_them(M):
    M = np.array(M, float)
    total = 1 / (1 - M) if len(M) == 1 else sum(np.abs(np.linalg.matrix_power(M, k)) for k in range(5000))
    with ctx.workprec(128):
        bound = balls.to_floats(impulse_sums(balls.from_floats(M), linear.identity(len(M))))
        assert impulse_sums(linear.identity(1), linear.identity(1)) is None
    assert (total <= bound * (1 + 1e-12)).all() and (bound <= 1.3 * total + 1e-12).all()


@pytest.mark.parametrize("A", ["1/(1 + 1e6*(k - 0.3)^2) - 1", "if(k == 0.3, 1, -1)"])
def test_a_proof_over_a_range_sees_more_than_its_centre_and_its_ends(A):
    """Both are unstable only at or very near k = 0.3."""
    plant = dk.Plant(f"[{A} + 0.5]", C=1, parameters={"k": {"value": 1, "range": [-1, 2]}}, budget=200)
    assert dk.Result.of(dk.given_observer(plant, L=0.1)).checks["stable_over_ranges"].status != "proved"
