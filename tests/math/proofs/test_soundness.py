"""Provers against 100-digit arithmetic, on cases that are steered to within a hair of the boundary.

Ranks, definiteness, inequalities, switching, ranges and rounding meet their own judges beside their other tests.
"""

import mpmath
import sympy as sp
from hypothesis import assume, given
from hypothesis import strategies as st

import designkit as dk
from tests.examples import integer_matrices, statuses

HAIRS = st.builds(lambda sign, digits: sp.Rational(sign, 10**digits), st.sampled_from([-1, 1]), st.integers(8, 25))


def precise(matrix):
    return mpmath.matrix(sp.Matrix(matrix).evalf(100).tolist())


def poles(matrix):
    return mpmath.eig(matrix, left=False, right=False)


def rational(number):
    return sp.Rational(mpmath.nstr(number, 45))


def agrees(status, truth):
    return status == ("proved" if truth else "refuted")


@given(integer_matrices(3, 3, 4), integer_matrices(3, 1), HAIRS)
def test_continuous_stability(A, L, hair):
    with mpmath.workdps(100):
        C = sp.Matrix([[1, 0, 1]])
        shift = rational(max(pole.real for pole in poles(precise(A - L * C)))) - hair
    found = statuses(dk.given_observer(dk.Plant(A - shift * sp.eye(3), C=C), L))
    assert agrees(found["error_dynamics_stable"], hair < 0)


@given(integer_matrices(2, 2, 3), integer_matrices(2, 1), HAIRS)
def test_sampled_stability(A, L, hair):
    # Shifting A by a multiple of the identity scales the current form's poles by exp(-shift T).
    with mpmath.workdps(100):
        C, L = sp.Matrix([[1, 1]]), L / 3
        radius = max(map(abs, poles(precise(sp.eye(2) - L * C) * mpmath.expm(precise(A) / 2))))
        assume(radius > 1e-3)
        shift = 2 * rational(mpmath.log(radius)) - hair
    observer = dk.given_observer(dk.Plant(A - shift * sp.eye(2), C=C), L, sample_time=0.5, form="current")
    assert agrees(statuses(observer)["error_dynamics_stable"], hair < 0)


@given(st.integers(1, 50), st.integers(2, 9), HAIRS)
def test_a_pole_at_the_edge_of_its_tolerance(speed, coupling, hair):
    plant = dk.Plant([[-speed * (sp.Rational(101, 100) + hair), coupling], [0, -100]], C=[1, 1])
    assert agrees(statuses(dk.given_observer(plant, [0, 0], poles=[-speed, -100]))["poles_placed"], hair < 0)


@given(integer_matrices(2, 2, 3), HAIRS)
def test_a_hidden_mode_beside_the_boundary(hidden, hair):
    with mpmath.workdps(100):
        shift = rational(max(pole.real for pole in poles(precise(hidden)))) - hair
    plant = dk.Plant(sp.diag(1, hidden - shift * sp.eye(2)), C=[1, 0, 0])
    assert agrees(statuses(dk.Result.of(plant))["detectable"], hair < 0)


@given(st.integers(2, 30), HAIRS)
def test_a_range_that_ends_beside_a_root(square, hair):
    parameters = {"p": {"value": 0, "range": [0, sp.Rational(str(sp.sqrt(square).evalf(45))) + hair]}}
    plant = dk.Plant([[f"p^2 - {square}", f"p^2 - {square}"], [0, -1]], C=[1, 0], parameters=parameters)
    found = statuses(dk.Result.of(dk.given_observer(plant, [0, 0])))
    assert agrees(found["observable_over_ranges"], hair < 0) and agrees(found["stable_over_ranges"], hair < 0)


@given(st.integers(1, 9), HAIRS)
def test_an_update_beside_the_boundary(tenths, hair):
    closed = sp.Rational(tenths, 10)
    H = 1 + (1 + hair) / closed
    found = statuses(dk.constrained_observer(dk.Plant(closed, C=1, dt=1), L=0, H=H, bounds=1, max_updates=1))
    assert agrees(found["update_stable"], hair < 0)
    assert found["switching_stable"] != ("refuted" if hair < 0 else "proved")
