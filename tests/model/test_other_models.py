"""Plants from equations, from transfer functions, and from other libraries."""

import contextlib
import pickle

import control
import numpy as np
import pytest
import scipy.signal
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from sympy.physics import control as symbolic

import designkit as dk
from tests.examples import derivation, floats, same

J, K, M, b, g, l, m, s, tau = sp.symbols("J K M b g l m s tau")
PENDULUM = "J*theta'' + b*theta' + m*g*l*sin(theta) = tau"


def pendulum(equation=PENDULUM, **point):
    return dk.Plant.from_equations([equation], {"y": "theta"}, inputs=["tau"], operating_point=point)


@pytest.mark.parametrize(
    "equation",
    [
        PENDULUM,
        "J·theta″ == tau − b*theta_dot − m*g*l*sin(theta)  % torques",
        "J*d^2theta/dt^2 + b*dtheta/dt + m*g*l*sin(theta(t)) = tau(t)",
        "J*theta'' = tau - friction - weight*l*sin(theta)\nweight = m*g; friction = b*theta'",
    ],
)
def test_the_pendulum_by_hand(equation):
    plant = pendulum(equation)
    assert plant.states == ("theta", "theta_dot")
    assert (list(plant.A), list(plant.B), list(plant.C)) == ([0, 1, -m * g * l / J, -b / J], [0, 1 / J], [1, 0])


def test_the_example_of_the_interface():
    plant = {"equations": ["w' = -w - k*sin(th) + u", "th' = w"], "measurements": {"y": "th"}}
    result = dk.run({"parameters": {"k": 25}, "plant": plant, "observer": {"method": "place", "poles": "-50 ± 50j"}})
    assert (result.plant.inputs, result.observer.gain_value.tolist()) == (("u",), [[4876], [99]])


def test_the_cart_pole_upright_and_hanging():
    for angle, sign in ((0, 1), ("pi", -1)):
        plant = dk.run(derivation("cart_pole", plant={"operating_point": {"theta": angle}})).plant
        A = plant.A.xreplace({each: sp.Symbol(each.name) for each in plant.A.free_symbols})
        assert same(A[:, 2], [0, -m * g / M, 0, sign * (M + m) * g / (M * l)])
        assert same(plant.B, [0, 1 / M, 0, -sign / (M * l)])


def test_away_from_equilibrium_the_jacobians_are_those_of_python_control():
    def rates(_, x, u, __):
        mass = [[1.2, 0.1 * np.cos(x[2])], [0.1 * np.cos(x[2]), 0.05]]
        a = np.linalg.solve(mass, [u[0] + 0.1 * np.sin(x[2]) * x[3] ** 2, 0.981 * np.sin(x[2])])
        return [x[1], a[0], x[3], a[1]]

    def sensed(t, x, u, parameters):
        return [rates(t, x, u, parameters)[1] + np.sin(x[2])]

    changes = {"operating_point": {"theta": 0.7, "theta'": 2, "force": 3}, "measurements": {"a": "x'' + sin(theta)"}}
    design = derivation("cart_pole", plant=changes)
    result = dk.run({key: design[key] for key in ("parameters", "plant")})
    peer = control.nlsys(rates, sensed, states=4, inputs=1, outputs=1).linearize([0, 0, 0.7, 2], [3])
    for ours, theirs in zip(floats(result.plant), (peer.A, peer.B, peer.C, peer.D), strict=True):
        assert ours == pytest.approx(theirs, rel=1e-4, abs=1e-5)
    moving = result.to_dict()["operating_point"]["rates"]
    assert list(moving.values()) == pytest.approx(rates(0, [0, 0, 0.7, 2], [3], None))
    assert result.checks["equilibrium"].status == "refuted"
    assert "not an equilibrium" in result.warnings[0]


def test_an_equilibrium_is_decided_exactly_and_at_the_values():
    def status(plant):
        return dk.place_observer(plant, [-1, -2]).verify()["equilibrium"].status

    assert status(pendulum(theta="a", tau="m*g*l*sin(a)")) == status(pendulum(theta="pi")) == "proved"
    assert status(pendulum(theta=3.14159265358979)) == status(pendulum(theta="a")) == "refuted"
    assert status(pendulum(theta="a").at(a=0)) == "proved"


def test_states_disturbances_and_faults():
    plant = dk.Plant.from_equations(
        ["x''' = -x + u2 + 2*wind"],
        {"y": "x + u1 + 3*drift"},
        states=["x''", "x", "x_dot"],
        disturbances=["wind"],
        faults=["drift"],
    )
    assert (plant.states, plant.inputs) == (("x_ddot", "x", "x_dot"), ("u1", "u2"))
    assert plant.A.tolist() == [[0, -1, 0], [0, 0, 1], [1, 0, 0]]
    assert (list(plant.G), list(plant.F), list(plant.D)) == ([2, 0, 0], [3], [1, 0])
    assert pickle.loads(pickle.dumps(plant)).origin == plant.origin


def test_drag_has_a_slope_away_from_rest():
    plant = dk.Plant.from_equations("v' = u - v*abs(v)", {"y": "v"}, operating_point={"v": -3, "u": -9})
    assert (plant.A[0], plant.operating_point.rates) == (-6, {"v": 0})


def test_deviations_are_pointed_out_where_signals_are_real_ones(tmp_path):
    plant = dk.Plant.from_equations("h' = u - sqrt(h)", {"y": "h"}, operating_point={"h": 4, "u": 2})
    observer = dk.place_observer(plant, [-1], sample_time=1)
    (tmp_path / "log.csv").write_text("t,u,y\n0,0,0\n1,0,0\n")
    assert "deviations" in dk.replay(observer, tmp_path / "log.csv", tmp_path / "out.csv").warnings[0]
    assert "deviation" in dk.export_c(observer, tmp_path)[0].read_text()


@pytest.mark.parametrize(
    ("changes", "key", "cause"),
    [
        ({"equations": ["x' = -kk*x"]}, "equations", "equation 1: `kk` is no parameter.*Did you mean `k`"),
        ({"equations": ["x' = -x + force"]}, "equations", "`inputs`"),
        ({"equations": ["x' = -x*t"], "operating_point": {"x": 1}}, "operating_point", "depend on the time"),
        ({"equations": ["x' + x"]}, "equations", "one `=`"),
        ({"equations": ["x = 1"]}, "equations", "no derivative"),
        ({"equations": ["x' + v' = 0"]}, "equations", "1 equation for `x'` and `v'`"),
        ({"equations": ["x'^2 = x"]}, "equations", "linear in `x'`"),
        ({"equations": ["x*x' = 1"], "operating_point": {"x": 0}}, "equations", "mass matrix is singular"),
        ({"equations": ["x' = x/(k - 2)"]}, "equations", "division by zero at the given values"),
        ({"equations": ["x' = sqrt(x)"], "operating_point": {"x": 0}}, "equations", "no slope"),
        ({"equations": ["x' = abs(x)"], "operating_point": {"x": 0}}, "equations", "no slope"),
        ({"equations": ["x' = u''"], "inputs": ["u"]}, "equations", "first"),
        ({"equations": ["x' = a", "a = c", "c = a"]}, "equations", "by way of itself"),
        ({"equations": ["x' = a", "a = x", "a = 2*x"]}, "equations", "defined twice"),
        ({"equations": ["x' = k", "v_dot = -x"]}, "equations", "never used"),
        ({"equations": ["x' = " + "abs(1+x*" * 18 + "x" + ")" * 18]}, "equations", "too large to linearise"),
        ({"equations": ["x' = " + "*".join(f"sin(x+{i})" for i in range(99))]}, "equations", "too large to linearise"),
        ({"equations": ["k' = x", "x' = k"]}, "equations", "name of a parameter"),
        ({"equations": ["x" + "'" * 21 + " = x"]}, "equations", "order above 20"),
        ({"measurements": {"y": "x''"}}, "measurements.y", "do not determine"),
        ({"operating_point": {"xx": 1}}, "operating_point.xx", "Did you mean `x`"),
        ({"operating_point": {"k": 1}}, "operating_point.k", "is a parameter"),
        ({"states": ["v"]}, "states", "must list `x`"),
        ({"A": 1}, "A", "does not go with `equations`"),
        ({"dt": 1}, "dt", "sample_time"),
    ],
)
def test_bad_equations_name_the_key_and_the_cause(changes, key, cause):
    plant = {"equations": ["x' = -k*x"], "measurements": {"y": "x"}} | changes
    with pytest.raises(dk.InputError, match=cause) as raised:
        dk.run({"parameters": {"k": 2}, "plant": plant})
    assert raised.value.key == f"plant.{key}"


def response(plant, point=s):
    return plant.C * (point * sp.eye(plant.order) - plant.A).LUsolve(plant.B) + plant.D


@pytest.mark.parametrize(
    ("written", "expected", "order"),
    [
        ("K/(tau*s + 1)", [K / (tau * s + 1)], 1),
        ({"numerator": ["K", 0, 1], "denominator": "[J b 0]"}, [(K * s**2 + 1) / (J * s**2 + b * s)], 2),
        ({"numerator": "K", "denominator": "s*(s + b)"}, [K / (s * (s + b))], 2),
        ({"numerator": "1 -2", "denominator": "1 3 2"}, [(s - 2) / (s**2 + 3 * s + 2)], 2),
        ("(s + z)/s^2", [(s + sp.Symbol("z")) / s**2], 2),
        ("1 + 1/s + 1/s^2", [1 + 1 / s + 1 / s**2], 2),
        (K * (s + 1) / (s**2 + b), [K * (s + 1) / (s**2 + b)], 2),
        ([["K/s^2"], ["K/s"]], [K / s**2, K / s], 2),
        ([["1/(s + 1)", "2/((s + 1)*(s + b))"], [3, "1/s"]], [1 / (s + 1), 2 / (s + 1) / (s + b), 3, 1 / s], 3),
    ],
)
def test_a_transfer_function_is_realised(written, expected, order):
    plant = dk.Plant.from_transfer_function(written)
    assert (plant.order, plant.observability().rank) == (order, order)
    assert same(response(plant), expected)


def test_a_cancelled_unstable_pole_is_not_hidden():
    plant = {"transfer_function": "(s - 1)/((s - 1)*(s + 2))"}
    result = dk.run({"plant": plant, "controller": {"method": "lqr", "Q": 1, "R": 1}})
    assert (result.plant.order, result.checks["stabilizable"].status) == (2, "refuted")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"transfer_function": "s^2/(s + 1)"}, "improper"),
        ({"transfer_function": "exp(s)/(s + 1)"}, "negative"),
        ({"transfer_function": "5"}, "no pole"),
        ({"transfer_function": "1/(s - s)"}, "zero"),
        ({"transfer_function": "1/(z - 1)"}, "needs `dt`"),
        ({"transfer_function": "1/s", "dt": 1}, "cannot have `dt`"),
        ({"transfer_function": "1/((k - 2)*s + 1)"}, "division by zero"),
        ({"transfer_function": {"numerator": 1}}, "denominator: is missing"),
    ],
)
def test_bad_transfer_functions(changes, cause):
    with pytest.raises(dk.InputError, match=rf"plant\.transfer_function.*{cause}"):
        dk.run({"parameters": {"k": 2}, "plant": changes})


MATRICES = ([[0, 1], [-2, -3]], [[0], [1]], [[4, 1]], [[0]])


@pytest.mark.parametrize(
    ("system", "dt"),
    [
        (control.ss(*MATRICES), None),
        (control.tf([1, 4], [1, 3, 2]), None),
        (control.tf([1, 4], [1, 3, 2], 0.5), 0.5),
        (scipy.signal.StateSpace(*MATRICES, dt=0.5), 0.5),
        (scipy.signal.lti([1, 4], [1, 3, 2]), None),
        (scipy.signal.dlti([-4], [-1, -2], 1, dt=0.5), 0.5),
        (symbolic.StateSpace(*map(sp.Matrix, MATRICES)), None),
        (symbolic.TransferFunction(l + 4, l**2 + 3 * l + 2, l), None),
    ],
    ids=lambda each: type(each).__name__,
)
def test_the_systems_of_other_libraries(system, dt):
    plant = dk.Plant.from_control(system)
    assert same(response(plant), [(s + 4) / (s**2 + 3 * s + 2)])
    assert (plant.dt and float(plant.dt)) == dt


def test_rounded_coefficients_double_no_mode_unnoticed():
    A, C = [[-1, 0.3], [0.2, -2.7]], [[1, 0.1], [0.7, 1]]
    assert dk.Plant.from_control(control.tf(control.ss(A, [[1], [0.3]], C, 0))).order == 2
    square = dk.Result.of(dk.Plant.from_control(control.tf(control.ss(A, np.array([[1, 2], [3, 5]]) / 7, C, 0))))
    assert any("two modes of one" in warning for warning in square.warnings)
    cancelling = dk.Plant.from_transfer_function([["(s-1)/((s-1)*(s+1))"], ["1/(s+2)"]])
    assert "share a factor" in dk.Result.of(cancelling).warnings[0]


def test_a_symbolic_exponent_is_never_taken_exactly_at_a_stand_in():
    assert dk.Plant("2^(1/a^60)", C=1).observability().rank == 1


def test_names_symbols_and_options_carry_over():
    named = dk.Plant.from_control(control.tf([[[1]], [[1]]], [[[1, 0, 0]], [[1, 0]]], outputs=["x", "v"], inputs="f"))
    assert (named.order, named.inputs, named.outputs) == (2, ("f",), ("x", "v"))
    lag = symbolic.StateSpace(*(sp.Matrix([entry]) for entry in (-1 / tau, 1, 1, 0)))
    assert dk.place_observer(dk.Plant.from_control(lag, parameters={"tau": 0.5}), [-5]).gain_value == 3
    assert dk.Plant.from_control(scipy.signal.dlti(1, [1, 0]), dt=2).dt == 2


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: dk.Plant.from_control(scipy.signal.dlti(1, [1, 0])), "period is unspecified"),
        (lambda: dk.Plant.from_control(control.frd([1], [1])), "not a FrequencyResponseData"),
        (lambda: dk.Plant.from_control(symbolic.TransferFunction(1, l + s, l)), "parameter `s`"),
        (lambda: dk.Plant.from_control(symbolic.Feedback(symbolic.TransferFunction(3, s - 1, s))), "not a Feedback"),
        (lambda: dk.Plant.from_equations("θ' = -theta", {"y": "θ"}), "`theta` is no parameter"),
        (lambda: dk.Plant(control.ss(*MATRICES)), "from_control"),
    ],
)
def test_other_objects_are_refused(make, cause):
    with pytest.raises(dk.InputError, match=cause):
        make()


def texts(*pieces):
    return st.lists(st.sampled_from(pieces), max_size=9).map("".join)


@settings(max_examples=400)
@given(texts(*"xvua012+-*/^()=;' ", "x'", "x''", "sin(x)", "sqrt(", "1j", "log(x)"), st.sampled_from(["", "x' = "]))
def test_any_text_gives_equations_or_an_input_error(text, start):
    with contextlib.suppress(dk.InputError):
        assert not dk.Plant.from_equations(start + text, {"y": "x"}).A.has(sp.nan, sp.zoo, sp.I)


@settings(max_examples=400)
@given(texts(*"sza012+-*/^()", "1/", "(s+1)", "(s-s)", "sqrt(s)", "1j"))
def test_any_text_gives_a_transfer_function_or_an_input_error(text):
    with contextlib.suppress(dk.InputError):
        assert dk.Plant.from_transfer_function(text).observability().observable
