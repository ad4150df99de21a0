import csv
import math
import re
from fractions import Fraction

import control
import mpmath
import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import designkit as dk
from tests.benchmarks.problems import chain, dense
from tests.examples import DERIVATIONS, command, derivation, floats
from tests.reference import ROOT

VEHICLE = dk.run(derivation("vehicle_gyro")).observer
NEUTRAL = 64000.0  # the C_r at which a C_f = b C_r, with a = 1.2, b = 1.5 and C_f = 80000


def test_the_pendulums_gains_poles_and_margins_by_hand():
    found = dk.sweep(dk.run(derivation("pendulum")).observer, {"k": [1, 25, 30], "w": [10, 50]})
    k, w = np.meshgrid([1, 25, 30], [10, 50], indexing="ij")
    assert found.gains["L"][..., 0].tolist() == np.stack([2 * w**2 - 2 * w + 1 - k, 2 * w - 1], axis=-1).tolist()
    assert found.poles["observer"].data == pytest.approx(np.stack([w * (-1 + 1j), w * (-1 - 1j)], axis=-1))
    assert found.margins["observer"].data == pytest.approx(w)
    assert repr(found) == "6 points over `k` and `w`: 0 singular, 0 recomputed for accuracy"


@pytest.mark.parametrize(
    "path",
    [each for each in DERIVATIONS if not re.search('"(unknown_input|extended_kalman)"', each.read_text("utf-8"))],
    ids=lambda p: p.stem,
)
def test_a_sweep_is_the_design_made_at_each_point(path):
    result = dk.run(derivation(path.stem) | {"simulation": None, "sensors": None})
    name, value = next((name, float(each.value)) for name, each in result.plant.parameters.items())
    found = dk.sweep(result.compensator or result.observer, {name: [value, 1.01 * value]})
    for owner, letter in (("observer", "L"), ("controller", "K")):
        if design := getattr(result, owner):
            again = design.at(**{name: 1.01 * value})
            assert found.gains[letter][1].data == pytest.approx(again.gain_value, rel=1e-9, abs=1e-300)
            assert np.poly(found.poles[owner][1].data) == pytest.approx(np.poly(again.poles), rel=1e-6, abs=1e-9)


def test_a_kalman_sweep_agrees_with_python_control_and_masks_where_no_gain_exists():
    plant = dk.Plant("[1 a; 0 2]", C="[1 0]", parameters={"a": 1})
    found = dk.sweep(dk.kalman_observer(plant, 1, 1), {"a": [0, 3]})
    A, _, C, _ = floats(plant.at(a=3))
    assert found.gains["L"][1].data == pytest.approx(control.lqe(A, np.eye(2), C, np.eye(2), 1)[0])
    assert found.singular.tolist() == [True, False]
    assert found.margins["observability"].tolist() == pytest.approx([0, plant.at(a=3).observability().margin])


def test_singular_points_are_masked_and_counted_although_floats_miss_them():
    observer = dk.place_observer(dk.Plant("[0 a*b-c; 0 0]", C="[1 0]", parameters={"a": 0.1, "b": 3, "c": 1}), [-1, -1])
    assert 0.1 * 3 - 0.3 != 0
    found = dk.sweep(observer, {"c": [0.2, 0.3, 0.4]})
    assert found.gains["L"][:, 1, 0].tolist() == pytest.approx([10, None, -10])
    assert (found.singular.sum(), found.poles["observer"].mask.sum(), found.recomputed) == (1, 2, 1)


def test_a_fixed_gain_shows_where_it_turns_unstable():
    found = dk.sweep(dk.given_observer(dk.Plant("a", C=1), 2), {"a": [1, 2, 3]})
    assert found.margins["observer"].tolist() == [1, 0, -1]


@pytest.mark.parametrize(
    ("A", "C", "values", "options"),
    [
        ("[0 1; 0 -a]", "[1 0]", [5, 200, 250], {"sample_time": 0.1, "form": "current"}),
        ("[-1 0; 0 -1-a]", "[1 1]", [1, 1e-7, 3e-8], {}),
    ],
)
def test_poles_that_floating_point_cannot_find_are_found_exactly(A, C, values, options):
    observer = dk.place_observer(dk.Plant(A, C=C, parameters={"a": 1}), [-5, -6], **options)
    expected = [observer.at(a=value).poles for value in values]
    assert dk.sweep(observer, {"a": values}).poles["observer"].data == pytest.approx(np.array(expected), rel=1e-2)


def test_a_point_without_a_model_or_a_design_is_singular():
    def singular(design, **grid):
        return dk.sweep(design, grid).singular.tolist()

    plant = dk.Plant("[0 1; -1 0]", "[0; 1/(a*b-c)]", "[1 0]", parameters={"a": 0.1, "b": 3, "c": 1})
    for design in (dk.place_controller(plant, [-1, -2]), dk.given_observer(plant, [1, 1])):
        assert singular(design, c=[0.3, 0.1 * 3, 2]) == [True, False, False]
    hidden = dk.Plant("[-1 0; 0 a]", C="[1 0]", parameters={"a": -1})
    assert singular(dk.place_observer(hidden, [-3]), a=[-2, 0, 1]) == [False, True, True]
    assert singular(dk.place_observer(dk.Plant(-1, C=1), [-3], sample_time="T"), T=[-1, 1]) == [True, False]


def test_poles_that_follow_an_lqr_follow_it_through_the_sweep():
    plant = dk.Plant("[0 1; -k -1]", "[0; 1]", "[1 0]", parameters={"k": 4})
    controller = dk.lqr_controller(plant, 1, 1)
    observer = dk.place_observer(plant, {"controller_multiple": 5}, controller=controller)
    poles = dk.sweep(dk.Compensator(observer, controller), {"k": [20]}).poles
    assert poles["observer"].data == pytest.approx(5 * poles["controller"].data)
    with pytest.raises(dk.InputError, match="built into this formula"):
        observer.gain_function()(k=20)


def test_a_design_does_not_see_later_changes_to_its_arguments():
    Q, plant = np.eye(1), dk.Plant("a", 1, 1, parameters={"a": 0})
    designs = dk.kalman_observer(plant, Q, 1), dk.lqr_controller(plant, Q, 1)
    Q *= 100
    assert [design.at(a=0).gain_value for design in designs] == [1, 1]


def test_a_fast_oscillation_within_one_sample():
    observer = dk.place_observer(dk.Plant("[0 f; -f 0]", C="[1 0]"), [-1, -2], sample_time=0.1)
    frequencies = np.geomspace(1e2, 1e6, 400).round()
    with mpmath.workdps(40):
        expected = [
            float(2 * mpmath.cos(mpmath.mpf(f) / 10) - mpmath.exp("-0.1") - mpmath.exp("-0.2")) for f in frequencies
        ]
    assert observer.gain_function()(f=frequencies)[:, 0, 0] == pytest.approx(expected, rel=1e-9, abs=0)


def exactly(observer, **values):
    point = {name: Fraction(str(float(each.value or 0))) for name, each in observer.plant.parameters.items()}
    point |= {name: Fraction(str(value)) for name, value in values.items()}
    formulas = dk.Result.of(observer).to_dict()["matrices"]["L"]["formula"]
    return [float(eval(row[0], dict(point))) for row in formulas]


@given(st.floats(-14, -2), st.sampled_from([-1, 1]))
def test_near_neutral_steer_the_gain_keeps_nine_digits(exponent, side):
    C_r = NEUTRAL * (1 + side * 10**exponent)
    assert VEHICLE.gain_function()(C_r=C_r)[:, 0] == pytest.approx(exactly(VEHICLE, C_r=C_r), rel=1e-9)


def test_a_long_formula_that_cancels_is_recomputed():
    """Near a root of L's last entry, plain floating point is wrong in the leading digits."""
    observer = dk.run(chain(4, values=True)).observer
    w = observer.plant.parameters["w"].symbol
    entry = observer.gain[7].xreplace({each: v for each, v in observer.plant.parameters.given.items() if each != w})
    root = float(max(sp.Poly(entry, w).real_roots()))
    expected, found = exactly(observer, w=root), observer.gain_function()(w=[root, 50])
    names = list(observer.plant.parameters)
    plain = sp.lambdify(names, observer.gain[7])(*(float(observer.plant.parameters[n].value) for n in names[:-1]), root)
    assert plain != pytest.approx(expected[7], rel=1e-3, abs=0)
    assert found[0, :, 0] == pytest.approx(expected, rel=1e-9, abs=0)


def test_a_finely_sampled_gain_keeps_its_digits():
    observer = dk.place_observer(dk.Plant("[0 1; 0 -a]", C="[1 0]"), ["-w", "-w"], sample_time="T")
    periods = 10.0 ** -np.arange(1, 10)
    with mpmath.workdps(60):
        for T, gain in zip(periods, observer.gain_function()(a=3, w=10, T=periods), strict=True):
            decay, pole = (mpmath.exp(-rate * mpmath.mpf(str(T))) for rate in (3, 10))
            expected = [1 + decay - 2 * pole, (decay - pole) ** 2 * 3 / (1 - decay)]
            assert gain[:, 0] == pytest.approx(list(map(float, expected)), rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("gain", "values", "expected"),
    [
        ("a^2*b^2/c^2", {"a": [1e-200, 2], "b": 1e100, "c": 1e-50}, [1e-100, 4e300]),
        ("1/(1 + a^4/b^2)", {"a": [1e80, 1], "b": 1e160}, [0.5, 1]),
        ("exp(a) - 1 + log(b) + cos(a) - 1", {"a": 1e-20, "b": [1, math.nan]}, [1e-20, math.nan]),
        ("sqrt(a) - b^a + abs(-a)", {"a": [4, -4, 0], "b": 2}, [-10, math.nan, -1]),
        ("1 + sqrt(a)", {"a": np.ma.array([-1e-20, 4, 9], mask=[0, 0, 1])}, [math.nan, 3, math.nan]),
        ("a*b", {"a": [1e-320], "b": 1e300}, [1e-20]),
        ("sin(pi*a)*b", {"a": [1, 0.5], "b": 1e10}, [0, 1e10]),
    ],
)
def test_the_range_of_floats_and_the_functions(gain, values, expected):
    function = dk.given_observer(dk.Plant(0, C=1), gain).gain_function()
    assert function(**values)[:, 0, 0] == pytest.approx(expected, rel=1e-9, abs=0, nan_ok=True)


def test_grids_broadcast_across_chunks():
    k, w = np.arange(1.0, 301)[:, None], np.arange(1.0, 101)
    gains = dk.run(derivation("pendulum")).observer.gain_function()(k=k, w=w)
    assert gains[..., 0, 0].tolist() == (2 * w**2 - 2 * w + 1 - k).tolist()


@pytest.mark.parametrize(
    ("grid", "cause"),
    [
        ({"v": [1]}, "Did you mean `V`"),
        ({"V": [0, 1]}, "V: the value 0 is not positive"),
        ({"V": [[1, 2]]}, "one list"),
        ({"V": np.ones(10**4), "m": np.ones(10**4)}, "more than"),
        ({}, "expected a mapping"),
    ],
)
def test_a_bad_grid_is_named(grid, cause):
    with pytest.raises(dk.InputError, match=cause):
        dk.sweep(VEHICLE, grid)


def test_the_command_writes_the_table_and_its_plot(tmp_path):
    ran = command(
        "sweep", ROOT / "derivations" / "vehicle_gyro.toml", "C_r=60000:2000:66000", "V=20", "-o", tmp_path / "t.csv"
    )
    assert (ran.exit_code, "4 points over `C_r` and `V`: 1 singular" in ran.stdout) == (0, True)
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert [(row["singular"], row["L[beta, gyro]"] == "") for row in rows][1:3] == [("0", False), ("1", True)]
    assert float(rows[0]["L[beta, gyro]"]) == pytest.approx(exactly(VEHICLE, C_r=60000, V=20)[0])
    assert (tmp_path / "t.png").read_bytes()[1:4] == b"PNG"
    assert (
        command("sweep", ROOT / "derivations" / "vehicle_gyro.toml", "V=5:-1:9", "-o", tmp_path / "u.csv").exit_code
        == 2
    )


def test_the_table_of_a_loop_has_both_gains(tmp_path):
    dk.sweep(dk.run(derivation("pendulum_controller")).compensator, {"k": [25]}).write_csv(tmp_path / "t.csv")
    (row,) = csv.DictReader((tmp_path / "t.csv").read_text().splitlines())
    assert [
        float(row[name]) for name in ("L[omega, angle]", "K[tau, theta]", "controller pole 1 imag")
    ] == pytest.approx([4876, 175, 10])


def test_loop_margins_agree_with_python_control_and_are_masked_where_the_loop_is_unstable():
    plant = dk.Plant("[-1 -25; 1 0]", "[1; 0]", "[0 1]")
    loop = dk.Compensator(dk.place_observer(plant, "-w ± w*1j"), dk.place_controller(plant, "-10 ± 10j"))
    found = dk.sweep(loop, {"w": [-1, 50]}, loop_margins=True)
    upper, phase, *_ = control.margin(control.tf([109969, 823600], [1, 119, 7056]) * control.tf(1, [1, 1, 25]))
    assert found.margins["phase (u1)"].tolist() == [None, pytest.approx(phase)]
    assert found.columns["upper gain (u1) margin"].tolist() == [None, pytest.approx(upper)]
    with pytest.raises(dk.InputError, match="loop_margins: needs"):
        dk.sweep(loop.observer, {"w": [1]}, loop_margins=True)


def test_plots_over_one_parameter_and_over_two():
    axes = dk.plot_sweep(dk.sweep(VEHICLE, {"w": [30, 10, 20]}), Figure().add_subplot(), column="observer margin")
    assert axes.lines[0].get_xydata() == pytest.approx(np.array([[10, 10], [20, 20], [30, 30]]), rel=1e-6)
    axes = dk.plot_sweep(dk.sweep(VEHICLE, {"C_r": [6e4, NEUTRAL, 7e4], "V": [10, 20]}), Figure().add_subplot())
    assert axes.collections[0].get_array().mask.tolist() == [[False, True, False]] * 2


def test_the_chain_of_twelve_states_is_within_the_default_budget_and_places_its_poles():
    design = chain(6)
    point = {name: Fraction(3 + k, 2) for k, name in enumerate(design["parameters"])}
    formulas = dk.run(design).to_dict()["matrices"]["L"]["formula"]
    A, L = (
        sp.Matrix([[eval(each, dict(point)) for each in row] for row in M]) for M in (design["plant"]["A"], formulas)
    )
    s = sp.Symbol("s")
    assert (A - L * sp.Matrix([design["plant"]["C"]])).charpoly(s).as_expr() == sp.expand((s + point["w"]) ** 12)


def test_a_dense_symbolic_plant_meets_the_budget_with_a_message():
    result = dk.run(dense(8))
    assert "outgrew its budget of 2000 terms (raise `budget`" in result.checks["error_dynamics_stable"].statement
