import numpy as np
import pytest
import sympy as sp
from flint import arb, arb_mat
from hypothesis import given
from hypothesis import strategies as st

from designkit.math.arithmetic import balls
from designkit.math.proofs.definiteness import is_clearly_positive_definite, is_positive_definite
from designkit.math.proofs.lyapunov import is_stable_within
from designkit.math.proofs.pole_match import decide_poles
from designkit.math.proofs.stability import decide_stability
from tests.examples import integer_matrices

TINY = sp.Rational(1, 10**40)


def numbers(matrix):
    return lambda: balls.evaluate_array(np.array(sp.Matrix(matrix).tolist(), dtype=object), {})


def disguised(matrix):
    """A dense matrix that is similar to this one."""
    size, generator = matrix.rows, np.random.default_rng(1)
    lower, upper = (np.tril(generator.integers(-2, 3, (size, size)), -1) + np.eye(size, dtype=int) for _ in range(2))
    change = sp.Matrix(lower @ upper.T).to_DM().to_field()
    return (change * matrix.to_DM().to_field() * change.inv()).to_Matrix()


@pytest.mark.parametrize(("eigenvalue", "holds"), [("0.999999", True), ("1", False), ("1.000001", False)])
def test_a_dense_defective_matrix_near_the_circle(eigenvalue, holds):
    matrix = disguised(sp.Matrix.jordan_block(10, sp.Rational(eigenvalue)))
    assert np.abs(np.linalg.eigvals(np.array(matrix, dtype=float))).max() > 1.001  # floating point cannot tell
    assert decide_stability(numbers(matrix), discrete=True).holds is holds


@given(st.sampled_from([-1, 0, 1]), st.sampled_from([(3, 4, 5), (5, 12, 13), (0, 1, 1), (-1, 0, 1)]), st.booleans())
def test_a_pair_just_inside_on_or_just_outside_the_boundary(side, triangle, discrete):
    cosine, sine = (sp.Rational(each, triangle[2]) for each in triangle[:2])
    turn = sp.Matrix([[0, sine], [-sine, 0]])
    block = (turn + cosine * sp.eye(2)) * (1 + side * TINY) if discrete else turn + side * TINY * sp.eye(2)
    stability = decide_stability(numbers(disguised(sp.diag(block, block, -sp.S.Half))), discrete)
    assert stability.holds is (side < 0)
    assert stability.roots[0].side == {-1: "stable", 0: "boundary", 1: "unstable"}[side]


@pytest.mark.parametrize(("shift", "holds"), [(-TINY, True), (TINY, False), (0, None)])
def test_balls_decide_all_but_the_boundary_itself(shift, holds):
    rotation = sp.Matrix([[sp.cos(1), sp.sin(1)], [-sp.sin(1), sp.cos(1)]])
    assert decide_stability(numbers(rotation * sp.exp(shift)), discrete=True).holds is holds


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(("gap", "holds"), [(sp.Rational(1, 100), True), (TINY, True), (0, False), (-TINY, False)])
def test_large_matrices(discrete, gap, holds):
    matrix = sp.Matrix(40, 40, lambda i, j: sp.Rational(1, j - i + 2) if j > i else -sp.S.Half * int(i == j))
    matrix[0, 0] = int(discrete) - gap
    assert decide_stability(numbers(matrix), discrete).holds is holds


@pytest.mark.parametrize(("limit", "discrete"), [(-2.0, False), (2.0, True)])
def test_a_lyapunov_function_proves_only_true_limits(limit, discrete):
    matrix = numbers([[-2, 5], [0, 1 if discrete else -3]])()
    assert is_stable_within(arb_mat(matrix.tolist()), limit + 0.01, discrete)
    assert not is_stable_within(arb_mat(matrix.tolist()), limit, discrete)
    assert not is_stable_within(arb_mat(matrix.tolist()), limit - 0.01, discrete)


@given(integer_matrices(3, 3), st.sampled_from([-TINY, 0, TINY]))
def test_definiteness_agrees_with_sylvester(factor, shift):
    matrix = factor * factor.T + shift * sp.eye(3)
    assert is_positive_definite(numbers(matrix)) == all(matrix[:k, :k].det() > 0 for k in (1, 2, 3))


def test_a_ball_that_holds_an_indefinite_matrix_is_not_definite():
    assert is_clearly_positive_definite(arb_mat([[1, arb(0, 0.9)], [arb(0, 0.9), 1]]))
    assert not is_clearly_positive_definite(arb_mat([[1, arb(0, 1.1)], [arb(0, 1.1), 1]]))


@pytest.mark.parametrize(("poles", "holds"), [([-1, -2], True), ([-1, -1], False), ([-2.1, -1], False)])
def test_each_wanted_pole_needs_an_eigenvalue_of_its_own(poles, holds):
    assert decide_poles(numbers([[-1, 7], [0, -2]]), lambda: poles, False, arb(0.01)).holds is holds


def test_a_slow_discrete_pole_is_judged_by_its_distance_from_one():
    match = decide_poles(numbers([[sp.Rational("0.998")]]), lambda: [0.999], True, arb(0.01))
    assert (match.holds, match.error) == (False, pytest.approx(1))


@pytest.mark.parametrize(("shift", "holds"), [(-sp.Rational(1, 10**300), True), (0, None)])
def test_the_highest_precision_copes_with_repeated_roots(shift, holds):
    matrix = disguised(sp.diag(sp.Matrix.jordan_block(4, sp.S.Half), 1 + shift)) * (sp.cos(1) ** 2 + sp.sin(1) ** 2)
    assert decide_stability(numbers(matrix), discrete=True).holds is holds
