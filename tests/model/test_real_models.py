"""Models as people write them: derived parameters, corners, tables, shifts, input rates and guessed points."""

import pickle

import numpy as np
import pytest
import sympy as sp

import designkit as dk
from tests.compiled import Compiled
from tests.examples import case, floats, ranged

OCV = {"ocv": {"x": [0, 0.2, 0.5, 1], "y": [3, 3.4, 3.7, 4.3]}}


def derived(**parameters):
    return dk.Plant("[0 p; 0 0]", C=[1, 0], parameters={"p": "a - q", "q": "b^2"} | parameters)


def test_a_derived_parameter_stays_in_the_formula():
    observer = dk.run(case("derived_parameter")).observer
    assert observer.gain_value[:, 0] == pytest.approx([3, 33.1818], rel=1e-6)
    assert sp.Symbol("p") in observer.gain.free_symbols


def test_loss_conditions_ranges_sweeps_and_schedules_see_through_it(tmp_path):
    a, b = sp.symbols("a b")
    assert derived(a={}, b={}).observability().lost_when in ([[a - b**2]], [[b**2 - a]])
    assert dk.Result.of(derived(a=2, **ranged(b=(0, 1, 2)))).checks["observable_over_ranges"].status == "refuted"
    observer = dk.place_observer(derived(a=5, **ranged(b=(0, 1, 2))), [-1, -2], sample_time=0.1)
    at_two, compiled = observer.at(b=2).gain_value, Compiled(dk.Result.of(observer, schedule=["b"]), tmp_path)
    assert at_two[1] == pytest.approx(4 * observer.gain_value[1])
    assert observer.gain_function()(b=2) == pytest.approx(at_two) == dk.sweep(observer, {"b": [2]}).gains["L"][0].data
    assert compiled.schedule(b=2) == 0 and compiled.members()["ahead"] == pytest.approx(at_two)
    given = dk.given_observer(dk.Plant("p", C=1, parameters={"p": "b^2 - 3"} | ranged(b=(0, 1, 2))), 0, sample_time=1)
    assert dk.Result.of(given).checks["stable_over_ranges"].evidence["at"]["b"] > 3**0.5


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"a": "p", "b": 1}, "p → a → p"),
        ({"a": "c", "b": 1}, "parameters.a: `c` is not a declared parameter"),
        ({"a": "1/(b - 1)", "b": 1}, "division by zero"),
        ({"a": {"value": "b", "range": [0, 1]}, "b": 1}, "none of its own"),
        ({"a": "c0", "b": 1, "c40": 2} | {f"c{k}": f"c{k + 1}*sin(c{k + 1})" for k in range(40)}, "more than 12"),
    ],
)
def test_bad_definitions(parameters, message):
    with pytest.raises(dk.InputError, match=message):
        derived(**parameters)


def test_a_bearing():
    assert dk.run(case("bearing")).plant.C.tolist() == sp.Matrix(sp.sympify("[[3/5, 4/5], [-4/25, 3/25]]")).tolist()


def test_corners():
    def plant(speed):
        equation = "v' = max(u, -1, -2) - sign(v) - min(v^2, 9)"
        return dk.Plant.from_equations(equation, {"y": "v"}, operating_point={"v": speed})

    assert [plant(speed).A[0] for speed in (2, 4)] == [-4, 0]
    for speed, part in ((0, r"sign\(v\)"), (3, "min")):
        with pytest.raises(dk.InputError, match=f"{part}.* has no slope"):
            plant(speed)


def test_a_lookup_table(tmp_path):
    parameters = ranged(z0=(0.1, 0.3, 0.9))
    plant = dk.Plant.from_equations(
        "z' = -u", {"v": "ocv(z)"}, tables=OCV, operating_point={"z": "z0"}, parameters=parameters
    )
    assert [floats(pickle.loads(pickle.dumps(plant)).at(z0=z))[2][0, 0] for z in (0.1, 0.3, 0.9)] == [2, 1, 1.2]
    result = dk.Result.of(dk.kalman_observer(plant, 1e-4, 1, sample_time=1), signals="absolute", schedule=["z0"])
    compiled = Compiled(result, tmp_path)
    assert compiled.schedule(z0=0.8) == 0 and compiled.hold([4.0, 0], 5000) == pytest.approx([0.75])
    on_a_point = dk.Plant.from_equations("z' = -u", {"v": "ocv(z)"}, tables=OCV, operating_point={"z": 0.5})
    assert on_a_point.C[0] == sp.Rational(11, 10) and "breakpoint" in dk.Result.of(on_a_point).warnings[0]
    with pytest.raises(dk.InputError, match=r"tables\.ocv\.x: must rise"):
        dk.Plant.from_equations("z' = -u", {"v": "ocv(z)"}, tables={"ocv": {"x": [1, 1], "y": [0, 1]}})


@pytest.mark.parametrize(
    "equation",
    [
        "x[k+2] = 1.5*x[k+1] - 0.7*x[k] + u[k]",
        "x(k+2) = 1.5*x(k+1) - 0.7*x(k) + u(k)",
        "x[n] = 1.5*x[n-1] - 0.7*x[n-2] + u[n-2]",
    ],
)
def test_difference_equations(equation):
    plant = dk.Plant.from_equations(equation, {"y": "x[k]"}, dt=0.1, operating_point={"x": 5, "u": 1})
    assert [each.tolist() for each in floats(plant)[:2]] == [[[0, 1], [-0.7, 1.5]], [[0], [1]]]
    assert (plant.states, dk.Result.of(plant).checks["equilibrium"].status) == (("x", "x_next"), "proved")


def test_the_kind_of_equation_must_match_dt():
    assert dk.run(case("difference_equation")).plant.A[0] == sp.S.Half
    with pytest.raises(dk.InputError, match="need their period"):
        dk.Plant.from_equations("x[k+1] = x[k]", {"y": "x"})
    with pytest.raises(dk.InputError, match=r"observer\.sample_time"):
        dk.Plant.from_equations("x' = x", {"y": "x"}, dt=1)


def test_an_inputs_derivative_keeps_the_transfer_function(tmp_path):
    plant = dk.Plant.from_equations("2*x'' + 3*x' + 5*x = 7*u' + u", {"y": "x", "v": "x'"})
    (A, B, C, D), s = floats(plant), 0.3 + 1j
    response = (7 * s + 1) / (2 * s**2 + 3 * s + 5)
    assert (C @ np.linalg.solve(s * np.eye(2) - A, B) + D)[:, 0] == pytest.approx([response, s * response])
    assert plant.states == ("x", "x_dot_less_u")
    result = dk.run(case("bus_suspension"))
    assert (
        result.verdict == "pass" and "A change of states" in dk.write_report(result, tmp_path / "r.md")[0].read_text()
    )
    for equation, measured, cause in [
        ("x' = x*u'", "x", "constant factor"),
        ("x' = u'", "x'", "no state-space"),
        ("x' = u''", "x", "first"),
    ]:
        with pytest.raises(dk.InputError, match=cause):
            dk.Plant.from_equations(equation, {"y": measured})


def test_the_reactors_point_is_solved_and_proved():
    guesses = {"Tc": 300, "Ca": {"guess": 0.9}, "T": {"guess": 320}}
    result = dk.run(case("reactor", plant={"operating_point": guesses}))
    point = result.to_dict()["operating_point"]["signals"]
    assert [point["Ca"], point["T"]] == pytest.approx([0.87725294608097, 324.475443431599], rel=1e-13)
    assert (result.checks["equilibrium"].status, result.warnings) == ("proved", [])
    assert dk.Result.of(result.observer.at(q=101)).checks["equilibrium"].status == "proved"
    assert dk.recheck(result.to_dict()).passed


@pytest.mark.parametrize(
    ("Ca", "T", "status"),
    [(0.87725294608097, 324.475443431599, "proved"), (0.8773, 324.48, "proved"), (0.8773, 324.51, "refuted")],
)
def test_a_point_that_is_right_to_its_last_digit(Ca, T, status):
    design = case("reactor", plant={"operating_point": {"Tc": 300, "Ca": Ca, "T": T}})
    assert dk.run(design).checks["equilibrium"].status == status


def test_a_simple_solution_is_exact_and_none_is_an_error():
    def plant(equation, guess):
        return dk.Plant.from_equations(equation, {"y": "x"}, operating_point={"x": {"guess": guess}})

    assert plant("x'' = -sin(x)", 3).parameters["x_0"].value == sp.pi
    with pytest.raises(dk.InputError, match=r"operating_point: no equilibrium.*rates are still 1\S* for `x`"):
        plant("x' = 1 + x^2", 3)


def test_a_table_from_a_spreadsheet(tmp_path):
    (tmp_path / "ocv.csv").write_text("charge;volts\n0;3,0\n0,5;3,6\n1;4,2\n")
    (tmp_path / "cell.toml").write_text(
        """[plant]
        equations = ["z' = -u"]
        measurements = { v = "ocv(z)" }
        tables.ocv = { file = "ocv.csv" }
        operating_point = { z = 0.3 }"""
    )
    result = dk.run(tmp_path / "cell.toml")
    (tmp_path / "ocv.csv").unlink()
    assert result.plant.C[0] == sp.Rational(6, 5) and dk.recheck(result.to_dict()).passed


def test_a_guessed_input_with_a_derivative_leaves_the_fixed_state():
    point = {"x": 2, "u": {"guess": 5}}
    plant = dk.Plant.from_equations("x' = -x^3 + u + 0.1*u'", {"y": "x"}, operating_point=point)
    assert (plant.parameters["u_0"].value, floats(plant)[0][0, 0]) == (8, -12)


def test_a_range_that_moves_a_solved_point_is_not_proved():
    def status(equation):
        point, parameters = {"x": {"guess": 1.2}}, ranged(k=(0.5, 1, 2))
        plant = dk.Plant.from_equations(equation, {"y": "k*(x - 1.3)^2"}, operating_point=point, parameters=parameters)
        return dk.Result.of(plant).checks["observable_over_ranges"].status

    assert (status("x' = k - x^2"), status("x' = k*(1 - x^2)")) == ("undecided", "proved")  # lost at k = 1.69


def test_a_conserved_quantity_refutes_no_solved_point():
    point = {"a": {"guess": 1}, "b": 2}
    plant = dk.Plant.from_equations(["a' = b - a^2", "b' = a^2 - b"], {"y": "a"}, operating_point=point)
    assert dk.Result.of(plant).checks["equilibrium"].status == "undecided"


@pytest.mark.parametrize(
    "plant",
    [
        {"equations": ["v' = 5*sign(v) - v^3 - v"], "measurements": {"y": "v"}, "operating_point": {"v": "a"}},
        {"A": "atan2(0, a) - 5", "C": 1},
        {"A": "-p*a", "C": 1},
    ],
)
def test_no_range_is_proved_across_an_undefined_point(plant):
    def status(low):
        parameters = ranged(a=(low, 1, 2)) | {"p": "2/a"}
        design = {"parameters": parameters, "plant": plant, "observer": {"method": "given", "L": 0}}
        return dk.run(design).checks["stable_over_ranges"].status

    assert (status(-1), status(0.5)) == ("undecided", "proved")
