import pytest
import sympy as sp
from flint import fmpz_mpoly_ctx
from hypothesis import given
from hypothesis import strategies as st

from designkit.core.formatting import text
from designkit.core.parameters import Parameter, Parameters
from designkit.math.arithmetic import factored
from designkit.math.arithmetic.field import Field, OverBudget

a, b, c = sp.symbols("a b c")
PARAMETERS = Parameters(map(Parameter, (a, b, c)))
POLYNOMIALS = st.recursive(
    st.sampled_from([a, b, c, sp.Integer(2), sp.Rational(-1, 3)]),
    lambda inner: st.builds(sp.Add, inner, inner) | st.builds(sp.Mul, inner, inner),
    max_leaves=14,
)


def ratio(expression, budget=2000):
    return Field([expression], PARAMETERS, budget).element(expression)


@given(POLYNOMIALS, POLYNOMIALS)
def test_a_ratio_is_written_back_with_the_same_value(top, bottom):
    expression = top / (bottom**2 + 1) + top**2
    assert sp.cancel(ratio(expression).expression() - expression) == 0


def test_a_long_polynomial_is_grouped():
    grouped = c * (a + b) ** 4 + (a - b) ** 3
    assert ratio(sp.expand(grouped)).expression() == grouped


def test_relations_among_irrational_terms_are_found():
    assert ratio(sp.sin(a) ** 2 + sp.cos(a) ** 2 - 1).is_zero()
    assert not ratio(sp.sin(a) ** 2 - sp.cos(a) ** 2).is_zero()


def test_the_budget_stops_the_algebra():
    with pytest.raises(OverBudget, match="raise `budget`"):
        ratio((a + b + c) ** 10, budget=20)


def test_factors_with_large_coefficients():
    product = -6 * ((a - 3 * 10**30) * (2 * a - 5 * 10**30 - 1) ** 2)
    assert ratio(sp.expand(product)).expression() == product


@given(st.dictionaries(st.tuples(*[st.integers(0, 11)] * 3), st.integers(-12, 12), max_size=14))
def test_a_polynomial_is_built_and_printed_as_sympy_would(terms):
    symbols = [sp.Symbol("m10", positive=True), sp.Symbol("J"), sp.Symbol("m2")]
    built = factored.expanded(fmpz_mpoly_ctx.get(("x", 3), "degrevlex").from_dict(terms), symbols)
    expected = sp.Add(*(size * sp.Mul(*map(pow, symbols, powers)) for powers, size in terms.items()))
    assert built == expected
    assert text.formula(built) == str(expected)
