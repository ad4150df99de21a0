import numpy as np
import sympy as sp
from flint import fmpq
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import designkit as dk
from designkit.math.symbolic.inequalities import jury, routh_hurwitz
from tests.examples import pendulum, same

l1, l2, l3 = sp.symbols("l1 l2 l3")
TENTHS = st.integers(-13, 6).map(lambda tenths: sp.Rational(tenths, 10))


@settings(max_examples=200)
@given(st.lists(TENTHS, max_size=3), st.lists(st.tuples(TENTHS, TENTHS), max_size=2))
def test_the_inequalities_hold_exactly_when_the_known_roots_are_stable(reals, pairs):
    assume(reals or pairs)
    s = sp.Symbol("s")
    product = sp.prod([s - root for root in reals] + [(s - x) ** 2 + y**2 for x, y in pairs])
    coefficients = np.array([fmpq(each.p, each.q) for each in sp.Poly(product, s).all_coeffs()], dtype=object)
    roots = [(root, 0) for root in reals] + pairs
    assert all(each > 0 for each in routh_hurwitz(coefficients)) == all(x < 0 for x, _ in roots)
    assert all(each > 0 for each in jury(coefficients)) == all(x**2 + y**2 < 1 for x, y in roots)


def test_the_pendulum_in_unknown_gains():
    L1, L2 = sp.symbols("L_1 L_2")
    assert same(dk.place_observer(pendulum(), [-1, -2]).stability_conditions(), [1 + L2, L1 + L2 + 25])


def test_three_integrators():
    plant = dk.Plant("[0 1 0; 0 0 1; 0 0 0]", C="[1 0 0]")
    assert same(dk.given_observer(plant, [l1, l2, l3]).stability_conditions(), [l1, l2, l3, l1 * l2 - l3])


def test_the_alpha_beta_filter_has_its_known_triangle():
    observer = dk.given_observer(dk.Plant("[1 1; 0 1]", C="[1 0]", dt=1), [l1, l2], form="current")
    assert same(observer.stability_conditions(), [l2, 4 - 2 * l1 - l2, l1, 2 - l1])


def test_declared_signs_settle_conditions():
    plant = dk.Plant("k", C=1, parameters={"k": {"positive": True}, "l": {"positive": True}})
    assert dk.given_observer(plant, "k + l").stability_conditions() == []
    never = dk.given_observer(plant, "-l")
    assert never.stability_conditions() == [-1]
    assert never.verify()["error_dynamics_stable"].status == "refuted"


def test_opposite_conditions_mean_never():
    assert dk.given_observer(dk.Plant("[0 1; 0 0]", C="[1 0]"), [l1, -l1]).stability_conditions() == [-1]
