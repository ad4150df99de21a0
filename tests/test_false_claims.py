"""Designs on which a sound prover could be handed the wrong question. Each has its right answer worked by hand."""

import control
import numpy as np
import pytest
import scipy.signal
import sympy as sp

import designkit as dk
from designkit.workflows.study import design_and_prove
from tests.examples import statuses

ACROSS_ZERO = {"m": {"value": 1, "range": [-1, 2]}}
RANGE_CHECKS = ("observable_over_ranges", "stable_over_ranges")


def range_checks(plant, poles):
    checks = dk.Result.of(dk.place_observer(plant, poles)).checks
    return [checks[id] for id in RANGE_CHECKS]


@pytest.mark.parametrize("k", ["k", sp.Symbol("k", positive=True)])
@pytest.mark.parametrize(("low", "status"), [(0, "refuted"), (0.001, "proved")])
def test_a_declared_sign_does_not_open_a_range(k, low, status):
    parameters = {"k": {"value": 1, "positive": True, "range": [low, 2]}}
    checks = range_checks(dk.Plant([[0, k], [0, 0]], C=[1, 0], parameters=parameters), [-2, -3])
    assert [check.status for check in checks] == [status] * 2
    assert [check.evidence.get("at") for check in checks] == [{"k": 0} if status == "refuted" else None] * 2


def test_a_range_cannot_contradict_its_symbol():
    k = sp.Symbol("k", positive=True)  # SymPy has already made abs(k) into k
    for name in (k, "k"):
        with pytest.raises(dk.InputError, match="reaches past zero"):
            dk.Plant([[-abs(k)]], C=1, parameters={name: {"value": 1, "range": [-1, 2]}})


CANCELLING = {
    "E": lambda p: dk.Plant("-m*(3+m)", C=1, E="m", parameters=p),
    "all of E": lambda p: dk.Plant("-m", C=1, E="m", parameters=p),
    "E with a bias": lambda p: dk.Plant("-m", "m", 1, E="m", parameters=p).with_bias(inputs="u1"),
    "text": lambda p: dk.Plant("[-m*(3+m)/m]", C=1, parameters=p),
    "a square root": lambda p: dk.Plant("-3 - sqrt(m - 1/2)^2", C=1, parameters=p),
    "a logarithm": lambda p: dk.Plant("-exp(log(m))", C=1, parameters=p),
    "a mass": lambda p: dk.Plant.from_equations(["m*x' = -m*(3+m)*x"], {"y": "x"}, parameters=p),
    "an equation": lambda p: dk.Plant.from_equations(["x' = -m*x/m"], {"y": "x"}, parameters=p),
    "a denominator": lambda p: dk.Plant.from_transfer_function("m/(m*s + 3*m)", parameters=p),
}


@pytest.mark.parametrize("name", CANCELLING)
def test_a_cancelled_factor_hides_no_point_where_the_model_is_undefined(name):
    plant = CANCELLING[name](ACROSS_ZERO)
    poles = [-5, -6][: plant.order]
    for check in range_checks(plant, poles):
        assert (check.status, check.required) == ("undecided", True)
        assert "may be undefined" in check.statement
    clear = CANCELLING[name]({"m": {"value": 1, "range": [0.75, 2]}})
    assert [check.status for check in range_checks(clear, poles)] == ["proved"] * 2


@pytest.mark.parametrize("name", [name for name in CANCELLING if name not in ("E", "all of E")])
def test_nor_is_such_a_point_taken_as_a_value(name):
    with pytest.raises(dk.InputError):
        CANCELLING[name]({"m": 1}).at(m=0)


@pytest.mark.parametrize(("high", "status"), [(0.5, "proved"), (1, "refuted")])
def test_the_loop_is_proved_in_the_order_of_the_exported_calls(high, status):
    plant = dk.Plant(0.5, 0.1, 1, "d", dt=0.01, parameters={"d": {"value": 0, "range": [0, high]}})
    loop = dk.Compensator(dk.given_observer(plant, 0.5, form="current"), dk.given_controller(plant, 3))
    x, prediction, u = 1.0, 0.0, 0.0
    for _ in range(200):
        estimate = prediction + 0.5 * (x + high * u - prediction)
        u = -3 * estimate
        x, prediction = 0.5 * x + 0.1 * u, 0.5 * estimate + 0.1 * u
    assert dk.Result.of(loop).checks["stable_over_ranges"].status == status
    assert (abs(x) < 1e-9) == (status == "proved")


def test_feedthrough_in_a_discrete_loop_says_which_input_to_pass():
    plant = dk.Plant(0.5, 0.1, 1, 5, dt=0.01)
    result = dk.Result.of(dk.Compensator(dk.given_observer(plant, 0.5, form="current"), dk.given_controller(plant, 3)))
    assert result.verdict == "pass" and "previous input" in result.warnings[-1]


def test_a_harmless_case_keeps_its_harmful_point():
    plant = dk.Plant("[-1 0; 0 1]", C="[a 0; 0 a; 0 b; 1 1]", F=[0, 0, 0, 1])
    checks = dk.unknown_input_observer(plant, [-2, -3, -4], sample_time=0.01).verify()
    for id in ("noise_minimum_phase", "descriptor_detectable"):
        assert [sorted(case) for case in checks[id].evidence["lost_when"]] == [["a", "b"]]
        assert statuses(dk.unknown_input_observer(plant.at(a=0, b=0), sample_time=0.01))[id] == "refuted"
        assert statuses(dk.unknown_input_observer(plant.at(a=0, b=1), sample_time=0.01))[id] == "proved"
    (case,) = dk.Plant("[-1 0; 0 1]", C="[a 0; 0 a; 0 b]").observability().cases
    assert "stays detectable, except perhaps where a = 0 and b = 0" in str(case)


def disturbance_rank(frequencies, C="[1 1]", **parameters):
    size = len(frequencies)
    plant = dk.Plant(np.diag(-np.arange(1, size + 1)), C=C, G=np.eye(size), parameters=parameters)
    models = [{"frequency": each} for each in frequencies]
    return dk.unknown_input_observer(plant, disturbance_model=models, sample_time=0.01).verify()["disturbance_rank"]


@pytest.mark.parametrize(
    ("frequencies", "values"),
    [(["v", "w"], {"v": 3, "w": 3}), (["v", 3], {"v": 3}), (["v*(1 + w)", "v + v*w"], {"v": {}, "w": {}})],
)
def test_frequencies_are_compared_by_value(frequencies, values):
    check = disturbance_rank(frequencies, **values)
    assert check.status == "refuted" and "Too few sensors" in check.statement


def test_frequencies_that_may_meet_are_a_case():
    check = disturbance_rank(["v", "w"], v=3, w=4)
    assert (check.status, check.evidence["lost_when"]) == ("proved", [["v - w"]])
    assert disturbance_rank(["v", "w"], "eye(2)", v=3, w=4).evidence["lost_when"] == []
    (case,) = disturbance_rank(["u", "v", "w"], "[1 0 1; 0 1 1]", u=2, v=3, w=4).evidence["lost_when"]
    assert sp.solve(case, ["u", "v"]) == sp.solve(["u - w", "v - w"], ["u", "v"])


def test_a_constrained_observer_that_diverges_fails_with_its_start():
    plant = dk.Plant("[-0.5 0.5; 0 0.5]", C="[1 0]", dt=1)
    check = dk.constrained_observer(plant, L=[0, 0], H=[0.25, -1], bounds=0.01).verify()["switching_stable"]
    assert (check.status, check.required) == ("refuted", True)
    witness = check.evidence["divergence"]
    error = start = np.array(witness["initial_error"])
    for sample in range(witness["samples"]):
        error = np.array([[-0.5, 0.5], [0, 0.5]]) @ error if sample else error
        for _ in range(20):
            error = error - np.array([0.25, -1]) * error[0] * (abs(error[0]) > 0.01)
    assert np.linalg.norm(error) / np.linalg.norm(start) == pytest.approx(witness["growth"]) and witness["growth"] > 1e6


def test_a_cycle_that_the_observer_never_takes_stays_a_warning():
    # An update at every second sample multiplies the error by 1.5, but with no bounds it updates at every one.
    observer = dk.constrained_observer(dk.Plant("[1 -0.5; 0.5 0.5]", C="[1 0]", dt=1), L=[0, 0], H=[1, -2], bounds=0)
    check = observer.verify()["switching_stable"]
    assert (check.status, check.required) == ("refuted", False) and "may never take" in observer.warnings[0]


def stability(system):
    plant = dk.Plant.from_control(system)
    return statuses(dk.given_observer(plant, [0] * plant.order))["error_dynamics_stable"]


def test_zeros_and_poles_are_taken_exactly():
    assert stability(scipy.signal.dlti([], [1, 0.4, 0.3], 1, dt=1)) == "refuted"
    assert stability(scipy.signal.lti([], [0.7j, -0.7j, -0.1, -0.3], 1)) == "refuted"
    assert stability(scipy.signal.dlti(*scipy.signal.butter(10, 0.01, output="zpk"), dt=1)) == "proved"
    plant = dk.Plant.from_control(scipy.signal.lti([-1], [-1 + 2j, -1 - 2j], 3))
    assert (plant.A.tolist(), plant.B.tolist()) == ([[-2, 1], [-5, 0]], [[3], [3]])
    with pytest.raises(dk.InputError, match="no conjugate"):
        dk.Plant.from_control(scipy.signal.lti([], [-1 + 2j], 1))


@pytest.mark.parametrize(
    ("system", "dt"),
    [
        (control.ss(-1, 1, 1, 0), 0.1),
        (control.tf(1, [1, 1]), 0.1),
        (scipy.signal.lti(1, [1, 1]), 0.1),
        (control.ss(0.5, 1, 1, 0, 0.2), 0.1),
        (control.ss(0.5, 1, 1, 0, 0.2), None),
        (control.ss(0.5, 1, 1, 0, True), None),
        (scipy.signal.dlti(1, [1, 0.5], dt=0.2), "T"),
    ],
)
def test_dt_cannot_relabel_a_system(system, dt):
    with pytest.raises(dk.InputError, match="dt: the system is"):
        dk.Plant.from_control(system, dt=dt)


@pytest.mark.parametrize("own", [0.1, True, None])
def test_dt_may_repeat_or_supply_a_period(own):
    assert dk.Plant.from_control(control.ss(0.5, 1, 1, 0, own), dt="1/10").dt == sp.Rational(1, 10)


@pytest.mark.parametrize(
    ("entry", "status"),
    [
        ("k + abs(k)", "undecided"),
        ("k + sqrt(k^2)", "undecided"),
        ("sqrt(k^2 + 2*k + 1) + k + 1", "undecided"),
        ("atan(k) + atan(1/k) + pi/2", "undecided"),
        ("2*k + abs(k)", "proved"),
        ("sqrt(k) + log(k)", "proved"),
    ],
)
def test_a_piecewise_entry_can_vanish_on_a_whole_interval(entry, status):
    plant = dk.Plant([[0, entry], [0, 0]], [[0], [entry]], [1, 0])
    checks = {**dk.place_observer(plant, [-1, -2]).verify(), **dk.place_controller(plant, [-1, -2]).verify()}
    for id in ("observable", "detectable", "controllable", "stabilizable"):
        assert checks[id].status == status
        assert ("special values" in checks[id].statement) == (status == "proved")
    assert plant.observability().observable is (True if status == "proved" else None)


def test_a_value_or_a_sign_picks_the_piece():
    def observable(k):
        return dk.Plant("[0 k+abs(k); 0 0]", C=[1, 0], parameters={"k": k}).observability().observable

    assert [observable(k) for k in (1, -1, {"positive": True})] == [True, False, True]
    drifting = dk.Plant.from_equations(["x' = k + abs(k) - x"], {"y": "x"})
    assert statuses(dk.Result.of(drifting))["equilibrium"] == "undecided"


@pytest.mark.parametrize(
    ("entry", "value"),
    [
        ("tan(pi/2 - a)", 1 / np.tan(0.3)),
        ("abs(exp(a))", np.exp(0.3)),
        ("abs(2^a)", 2**0.3),
        ("abs(exp(sqrt(a)))", np.exp(0.3**0.5)),
        (sp.tan(sp.pi / 2 - sp.Symbol("a")), 1 / np.tan(0.3)),
        (abs(sp.exp(sp.Symbol("a"))), np.exp(0.3)),
    ],
)
def test_functions_that_sympy_rewrites(entry, value):
    observer = dk.place_observer(dk.Plant([[entry]], C=1, parameters={"a": 0.3}), [-1])
    assert observer.gain_value[0, 0] == pytest.approx(value + 1)
    assert observer.gain_function()(a=0.3)[0, 0] == pytest.approx(value + 1)


@pytest.mark.parametrize(("A", "C"), [(-1, 1), ("[-1 1; 0 -2]", "[1 0]"), (-1, "[1; 2]")])
def test_a_plant_without_inputs_goes_to_python_control(A, C):
    plant = dk.Plant(A, C=C)
    system = plant.to_control()
    assert (system.ninputs, system.B.shape, system.D.shape) == (0, (plant.order, 0), (len(plant.outputs), 0))
    assert max(system.poles()) == pytest.approx(-1) and dk.Plant.from_control(system).C == plant.C


def filter_design(equation, **keys):
    observer = {"method": "extended_kalman", "sample_time": 0.1, "Q": 1, "R": 1} | keys
    return {"plant": {"equations": [equation], "measurements": {"y": "x"}}, "observer": observer}


def test_a_ripple_in_step_with_the_samples_does_not_fool_the_integrator():
    result = design_and_prove(filter_design("x' = 1 + cos(80*pi*t)"), "", {})
    assert result.start().predict() == pytest.approx([0.1], rel=1e-3)  # four whole cycles add nothing


@pytest.mark.parametrize(("equation", "Q"), [("x' = -x", 1e-42), ("x' = 1e40*u - x", 1)])
@pytest.mark.parametrize(("precision", "verdict"), [("float32", "fail"), ("float64", "pass")])
def test_a_filter_whose_format_cannot_hold_its_numbers_fails(precision, verdict, equation, Q):
    design = filter_design(equation, Q=Q) | {"deployment": {"precision": precision}}
    assert design_and_prove(design, "", {}).verdict == verdict


@pytest.mark.parametrize(("delay", "verdict"), [(0.05, "fail"), (0.1, "pass")])
def test_a_filter_that_has_no_program_fails(delay, verdict):
    design = filter_design("x' = u - 1e6*x")
    design["plant"]["input_delay"] = delay
    assert design_and_prove(design, "", {}).verdict == verdict


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        (dk.unknown_input_observer, {}),
        (dk.given_observer, {"L": 0.5}),
        (dk.constrained_observer, {"L": 0.5, "bounds": 1}),
    ],
)
def test_a_tolerance_without_poles_is_named(method, keys):
    plant = dk.Plant(A=-2, C=1, G=1)
    assert "`tolerance` has no effect" in " ".join(method(plant, sample_time=0.1, tolerance=0.1, **keys).warnings)
    assert "tolerance" not in " ".join(method(plant, sample_time=0.1, **keys).warnings)


@pytest.mark.parametrize("delay", [0.3, 0.25])
def test_a_linear_filter_with_a_late_sensor_is_measured_as_consistent(delay):
    design = filter_design("x'' = -x", Q=None, Q_density=0.01, R=1e-4, initial_estimate=[5, 5])
    design["plant"]["output_delay"] = delay
    result = dk.run(design | {"simulation": {"as_assumed": True, "duration": 3, "runs": 100}})
    assert result.simulations[0]["observer"].consistency.to_dict()["nees"]["mean"] == pytest.approx(2, rel=0.2)
