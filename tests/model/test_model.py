"""The one model of a plant: its systems, its augmentation and its Jacobian."""

import numpy as np
import pytest
import sympy as sp

import designkit as dk
from designkit.math.symbolic.expressions import jacobian
from designkit.program.equations import driven_equations
from designkit.program.integration import Evaluator

CART = ["(M + m)*x'' + m*l*cos(a)*a'' - m*l*sin(a)*a'^2 = u", "cos(a)*x'' + l*a'' = g*sin(a)"]
VALUES = {"M": 2, "m": 1, "l": "2*half", "half": 0.25, "g": 10}


def names(symbols):
    return [symbol.name for symbol in symbols]


def evaluated(model, **values):
    """f and h in floating point, with the systems solved by NumPy."""
    point = {symbol: values[symbol.name] for symbol in (*model.signals, *model.parameters)}
    for solve in model.solves:
        matrix = np.array(solve.matrix.xreplace(point), dtype=float)
        right = [float(term.xreplace(point)) for term in solve.right]
        point |= dict(zip(solve.unknowns, np.linalg.solve(matrix, right), strict=True))
    return [float(expression.xreplace(point)) for expression in (*model.f, *model.h)]


def test_a_mass_matrix_stays_a_matrix():
    model = dk.Plant.from_equations(CART, {"y": "x''"}, parameters=VALUES).model
    (solve,) = model.solves
    assert names(solve.unknowns) == ["x''", "a''"]
    assert names(model.parameters) == ["M", "m", "half", "g"]
    # Upright and at rest, 3 x'' + a''/2 = 4 and x'' + a''/2 = 0.
    point = {"x": 0, "x_dot": 0, "a": 0, "a_dot": 0, "u": 4, "M": 2, "m": 1, "half": 0.25, "g": 10}
    assert evaluated(model, **point) == pytest.approx([0, 2, 0, -4, 2])
    assert evaluated(model.explicit(), **point) == pytest.approx([0, 2, 0, -4, 2])


def test_values_and_slopes_on_arrays_solve_with_the_mass_matrix():
    equations = ["q = [a; b]", "[1, a; a, 1]*q' = [sin(b) + t; u]"]
    model = dk.Plant.from_equations(equations, {"y": "a"}).model
    points = np.array([[0.3, -2.0, 5.0], [1.0, 0.0, 0.0]])  # the matrix is singular at the second
    solved, inverted = (
        Evaluator(driven_equations(form)).linearised(points[:, :2], points[:, 2:], [7])[0]
        for form in (model, model.explicit())
    )
    assert solved.value[0] == pytest.approx(np.linalg.solve([[1, 0.3], [0.3, 1]], [np.sin(-2) + 7, 5]))
    assert solved.by_state[0] == pytest.approx(inverted.by_state[0])
    assert not np.isfinite(solved.value[1]).any()


def test_a_triangular_mass_matrix_takes_only_divisions_in_any_order():
    model = dk.Plant.from_equations(["a' + k*b' = u", "m*a' = -a"], {"y": "b"}).model
    assert model.solves == ()
    assert evaluated(model, a=4, b=0, u=1, k=3, m=2) == pytest.approx([-2, 1, 0])


def test_biases_and_parameters_become_constant_states():
    plant = dk.Plant.from_equations("x[k+1] = a*x[k] + u[k]^2", {"y": "x"}, dt=1)
    model = plant.with_bias(sensors="y", inputs="u").model.with_parameters_as_states(["a"])
    assert names(model.states) == ["x", "y_bias", "u_bias", "a"]
    assert model.parameters == ()
    assert evaluated(model, x=2, y_bias=5, u_bias=1, a=3, u=2) == [15, 5, 1, 3, 7]


def test_matrices_make_a_linear_model():
    model = dk.Plant("[0 1; -k 0]", B="[0; 1]", C="[1 0]", D=2, G="[3; 0]").model
    assert model.is_linear
    assert evaluated(model, x1=1, x2=2, u1=5, d1=1, k=4) == [5, 1, 11]


def test_the_jacobian_agrees_with_sympy():
    x, y = sp.symbols("x y")
    expressions = [x**y * sp.sin(x * y), sp.sqrt(x + y) / sp.tanh(y), sp.exp(-(x**2)) * sp.acos(y), sp.Integer(3)]
    assert sp.Matrix(jacobian(expressions, [x, y])) == sp.Matrix(expressions).jacobian([x, y])


def test_a_filters_derivation_solves_with_the_mass_matrix():
    plant = dk.Plant.from_equations(CART, {"y": "x"}, parameters=VALUES, unknown_parameters=["half"])
    observer = dk.extended_kalman_observer(plant, Q=1e-6, R=1e-4, sample_time=0.01)
    steps = {step.title: step for step in observer.steps}
    assert "A = f_{x} - f_{z} r_{z}^{-1} r_{x}" in steps["The Jacobians"].symbols
    assert not any(r"\frac" in line for line in steps["The filter's model"].symbols)
