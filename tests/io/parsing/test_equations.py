"""Equations as they stand in a paper: vectors, rotations, conditions, the time, long lags and high orders."""

import contextlib
import math
import random

import numpy as np
import pytest
import sympy as sp
from scipy.spatial.transform import Rotation

import designkit as dk
from designkit.math.symbolic.expressions import jacobian, substituted
from tests.examples import case
from tests.model.test_model import evaluated, names


def plant_of(name):
    return dk.Plant.from_equations(**case(f"models/{name}")["plant"])


def measured(expression, *definitions, **values):
    """The expression's entries, where its names are inputs with these values."""
    plant = dk.Plant.from_equations(["s' = 0", *definitions], {"y": expression}, inputs=list(values))
    return evaluated(plant.model, s=0, **values)[1:]


def test_a_rotation_matrix_gives_the_scalar_equations():
    scalars = ["x' = cos(psi)*surge - sin(psi)*sway", "y' = sin(psi)*surge + cos(psi)*sway", "psi' = r"]
    by_hand = dk.Plant.from_equations(**case("models/rotation_matrix")["plant"] | {"equations": scalars})
    assert repr(plant_of("rotation_matrix").model) == repr(by_hand.model)


@pytest.mark.parametrize("equation", ["M*q'' + C*q' = tau", "q'' = M\\(tau - C*q')", "q'' = inv(M)*(tau - C*q')"])
def test_every_way_to_write_a_mass_matrix_solves_with_it(equation):
    definitions = ["q = [a; b]", "M = [3, cos(b); cos(b), 1]", "C = diag([2 4])", "tau = [u; 0]"]
    plant = dk.Plant.from_equations([*definitions, equation], {"y": "q(2)"})
    rates = evaluated(plant.model, a=0, a_dot=1, b=0.5, b_dot=-1, u=7)
    mass = [[3, math.cos(0.5)], [math.cos(0.5), 1]]
    assert [len(solve.unknowns) for solve in plant.model.solves] == [2]
    assert [rates[1], rates[3]] == pytest.approx(np.linalg.solve(mass, [5, 4]))
    assert np.array(plant.B, dtype=float)[[1, 3], 0] == pytest.approx(np.linalg.solve([[3, 1], [1, 1]], [1, 0]))


def test_rotations_agree_with_scipy():
    angles = {"a": 0.3, "b": -0.7, "c": 2.1}
    turn = Rotation.from_euler("xyz", list(angles.values()))
    quaternion = dict(zip("xyzw", turn.as_quat(), strict=True))
    turned = turn.apply([1, 2, 3])
    assert measured("rotation(a, b, c)*[1; 2; 3]", **angles) == pytest.approx(turned)
    assert measured("rot_z(c)*rot_y(b)*rot_x(a)*[1; 2; 3]", **angles) == pytest.approx(turned)
    assert measured("rotation(q)*[1; 2; 3]", "q = [w; x; y; z]", **quaternion) == pytest.approx(turned)
    sandwich = measured("quatmul(quatmul(q, [1; 2; 3]), quatconj(q))", "q = [w; x; y; z]", **quaternion)
    assert sandwich == pytest.approx([0, *turned], abs=1e-12)
    later = (turn * Rotation.from_rotvec(1e-7 * np.array([1, 2, 3]))).as_euler("xyz")
    rates = (later - list(angles.values())) / 1e-7
    assert measured("euler_rates([a; b; c], [1; 2; 3])", **angles) == pytest.approx(rates, rel=1e-5)


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("cross([a; b; 1], [4; 5; 6])", np.cross([-3, 4, 1], [4, 5, 6])),
        ("[norm([a b]); dot([a; b], [1; 2]); hypot(a, b)]", [5, 5, 5]),
        ("[clip(a, -1, 2); clip(b, -1, 2); mod(a, 2); mod(b, -3); floor(a/2)]", [-1, 2, 1, -2, -2]),
        ("[ln(b); log10(b); sinc(b); sinc(a + 3)]", [math.log(4), math.log10(4), math.sin(4) / 4, 1]),
        ("[a < b; a >= -3; a > -3; a == -3; a ~= -3; a < 0 & b < 0; a < 0 | b < 0]", [1, 1, 0, 1, 0, 0, 1]),
        ("[if(a > 0, sqrt(a), 7); if(b == 4, 8, 1/(b - 4))]", [7, 8]),
    ],
)
def test_functions_have_their_textbook_values(expression, expected):
    assert measured(expression, a=-3, b=4) == pytest.approx(expected)


def test_a_condition_is_the_same_law_as_max_and_min():
    written = plant_of("piecewise_law").model
    by_hand = dk.Plant.from_equations("x'' = u - 9*max(x, 0) - 4*min(x, 0) - x'", {"y": "x"}).model
    for x in (-2, 3):
        assert evaluated(written, x=x, x_dot=1, u=5) == evaluated(by_hand, x=x, x_dot=1, u=5)


def test_a_branch_that_is_not_taken_spoils_no_value_and_no_slope():
    turning = ["x[k+1] = x + if(abs(w) < 1e-6, v, v*sin(w)/w)", "v[k+1] = v", "w[k+1] = w"]
    plant = dk.Plant.from_equations(turning, {"y": "x"}, dt=1, operating_point={"v": 2})
    assert sp.Matrix([[1, 1, 0], [0, 1, 0], [0, 0, 1]]) == plant.A
    slopes = jacobian(plant.model.f[:1], plant.model.states)[0]
    assert substituted(slopes, dict(zip(plant.model.states, map(sp.S, [0, 2, 0]), strict=True))) == (1, 1, 0)


def test_the_time_is_a_symbol_of_the_model():
    model = plant_of("time_in_equations").model
    assert model.f == (3 * sp.sin(2 * model.time) - model.states[0],)
    assert dk.Plant.from_equations("x' = -x/t", {"y": "x"}, parameters={"t": 2}).model.time is None


@pytest.mark.parametrize("equation", [None, "x[k] = 0.5*x[k-1] + u[k-26]"])
def test_an_input_that_is_25_samples_late(equation):
    written = case("models/long_lag")["plant"]
    plant = dk.Plant.from_equations(**written | ({"equations": equation} if equation else {}))
    A, B, C = (np.array(matrix, dtype=float) for matrix in (plant.A, plant.B, plant.C))
    pulse = [(C @ np.linalg.matrix_power(A, k) @ B).item() for k in range(28)]
    assert pulse == [0] * 25 + [1, 0.5, 0.25]


def test_a_late_input_to_a_vector_adds_only_its_own_samples():
    plant = dk.Plant.from_equations(["x = [a; b]", "x[k+1] = [0 1; -2 -3]*x[k] + [0; 1]*u[k-2]"], {"y": "a"}, dt=1)
    assert plant.states == ("a", "b", "u_lag1", "u_lag2")
    assert plant.A.tolist() == [[0, 1, 0, 0], [-2, -3, 0, 1], [0, 0, 0, 0], [0, 0, 1, 0]]


@pytest.mark.parametrize(
    "equations",
    [
        ["[a; b]' = [b; -a]"],
        ["d/dt [a; b] = [b; -a]"],
        ["x = [a b]'", "dx/dt = [0 1; -1 0]*x"],
        ["a' = b*(1 ≤ 2)*(1 ≠ 2)", "b' = -a*(2 ≥ 2)"],
    ],
)
def test_other_spellings(equations):
    assert dk.Plant.from_equations(equations, {"y": "a"}).A.tolist() == [[0, 1], [-1, 0]]


@pytest.mark.parametrize("order", [9, 10, 20])
def test_orders_up_to_the_limit(order):
    plant = dk.Plant.from_equations(f"d^{order}x/dt^{order} + 3*x = u", {"y": "x"})
    assert plant.A.charpoly().all_coeffs() == [1, *[0] * (order - 1), 3]
    assert names(plant.model.states)[:2] == ["x", "x_dot"]


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        (["d^21x/dt^21 = u"], "order above 20"),
        (["v = [a; b]", "v' = v - 1"], "a single number and a 2×1 vector"),
        (["v = [a; b]", "v' = [1; 2; 3]"], "2×1 vector on its left, and a 3×1"),
        (["v = [a; b]", "v' = v*v(3)"], "from 1 to 2"),
        (["v = [a; b]", "v' = cross(v, v)"], "needs a vector of 3"),
        (["v = [a; b]", "v' = [1 2; 2 4]\\v"], "solved|singular|determine"),
        (["a' = if(0 < a < 1, 1, 0)"], "a < x & x < b"),
        (["a' = if(a' > 0, 1, 0)"], "must be linear"),
    ],
)
def test_slips_are_named(equations, message):
    with pytest.raises(dk.InputError, match=message):
        dk.Plant.from_equations(equations, {"y": "a"})


SEEDS = [
    ["q = [a; b]", "M = [3, cos(b); cos(b), 1]", "q'' = M\\([u; 0] - 2*q') - q*norm(q)"],
    ["v = [a; b; c]", "v' = rotation(a, b, c)*cross(v, [1; u; t]) + v(1:3).*v(2)"],
    ["a' = if(a > 1 & b <= 2, sqrt(a), clip(b, -1, 1))", "db/dt = mod(a + 1, 2) - sinc(u) + log10(2 + b)"],
    ["a[k+1] = 0.5*a[k-2] + u[k-25]*b[k]", "b[k] = inv(2)*b[k-1] + (a[k-1] == 0)"],
]
PIECES = [
    *"()[];,:'\\*/^+-=<>&| abcqut01",
    "==",
    ".'",
    "inv(",
    "if(",
    "[k+1]",
    "[k-3]",
    "norm(",
    "eye(2)",
    "1e400",
    "[]",
]


def mutated(seed):
    generator = random.Random(seed)
    lines = list(SEEDS[seed % len(SEEDS)])
    for _ in range(generator.randint(1, 2)):
        row = generator.randrange(len(lines))
        at = generator.randrange(len(lines[row]))
        piece = generator.choice(["", generator.choice(PIECES), generator.choice(PIECES)])
        lines[row] = lines[row][:at] + piece + lines[row][at + generator.choice([0, 1, 1, 3]) :]
    return lines, {"dt": 1} if seed % len(SEEDS) == 3 else {}


def test_mangled_equations_give_a_model_or_a_clear_error():
    accepted = 0
    for seed in range(300):
        lines, keys = mutated(seed)
        with contextlib.suppress(dk.InputError):
            model = dk.Plant.from_equations(lines, {"y": "a"}, **keys).model
            assert len(model.f) == len(model.states), lines
            assert not any(part.has(sp.nan, sp.zoo, sp.I) for part in model.expressions), lines
            accepted += 1
    assert accepted > 20


@pytest.mark.parametrize("equation", ["ẍ + 3*ẋ + 2*x = 0", "x'' + 3*d/dt x + 2*x = 0", "x'' + 3*d/dt(x) + 2*x = 0"])
def test_other_ways_to_write_a_derivative(equation):
    assert dk.Plant.from_equations([equation], {"y": "x"}).A.tolist() == [[0, 1], [-2, -3]]


def test_a_dotted_letter_stays_a_name_beside_primes():
    assert dk.Plant.from_equations(["x' = ẋ", "ẋ' = -x"], {"y": "x"}).states == ("x", "ẋ")


def test_the_transpose_and_the_inverse_as_powers():
    assert measured("v^T*Mᵀ*[1; 0]", "v = [a; b]", "M = [1 2; 3 4]", a=5, b=7) == pytest.approx([19])
    assert measured("M^-1*[1; 0]", "M = [a 2; 3 4]", a=1) == pytest.approx([-2, 1.5])


@pytest.mark.parametrize(
    ("rate", "cause"),
    [
        ("dJ/dt*q", "`J` is a matrix, so write out the entries of its derivative"),
        ("exp(J)*q", "not the matrix exponential"),
        ("J*q*t % 2", r"write `mod\(t, 2\)`"),
        ("J*sgn(q)", r"Write `sign\(x\)`"),
        ("J*q*heaviside(t - 1)", r"Write `\(x > 0\)`"),
        ("J*q*√a", r"Write `sqrt\(x\)`"),
        ("J*q*e^a", r"write `exp\(x\)`"),
    ],
)
def test_what_a_paper_means_otherwise_is_refused(rate, cause):
    with pytest.raises(dk.InputError, match=cause):
        dk.Plant.from_equations(["q = [a; b]", "J = [cos(a) 0; b 1]", f"q' = {rate}"], {"y": "a"}, parameters={})


@pytest.mark.parametrize("rest", ["[k+1] = u[k-1] + t", "[k+1] = u[k-1] + t[k]", "[k] = u[k-2] + t[k-1]"])
def test_the_time_goes_with_a_lag(rest):
    model = dk.Plant.from_equations([f"x{rest}"], {"y": "x"}, dt=1).model
    assert model.f == (model.states[1] + model.time, model.inputs[0])


def test_the_time_of_another_sample_is_refused():
    with pytest.raises(dk.InputError, match="only the time of the sample before"):
        dk.Plant.from_equations(["x[k] = x[k-1] + t[k]"], {"y": "x"}, dt=1)
