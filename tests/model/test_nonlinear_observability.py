"""Local observability of the equations themselves: ranks, certificates, loss conditions, and what stays undecided."""

import json
import pickle

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import designkit as dk
from designkit.model.nonlinear.gradients import Gradients
from designkit.model.nonlinear.model import rank_model
from tests.examples import HOSTILE, command, derivation
from tests.nonlinear_models import MODELS, design_of, jacobian_blocks, lie_rank, read

BATTERY = ["z' = -i/Q", "v1' = -v1/(R1*C1) + i/C1", "v2' = -v2/(R2*C2) + i/C2"]
TANK = {"equations": ["h' = u - c*sqrt(h)"], "measurements": {"y": "k*h"}, "unknown_parameters": ["c", "k"]}


def analysed(equations, *outputs, **keys):
    measurements = {f"y{k + 1}": each for k, each in enumerate(outputs)}
    return dk.Plant.from_equations(equations, measurements, **keys).nonlinear_observability()


def positive(names):
    return {name: {"positive": True} for name in names.split()}


def plain(expression):
    return expression.xreplace({each: sp.Symbol(each.name) for each in expression.free_symbols})


def written(cases):
    return [sorted(str(plain(each)) for each in case) for case in cases]


def public(name):
    return MODELS.get(name) or pytest.skip("the benchmark models are absent")


def assert_hidden(model, symmetry, discrete=False):
    """The direction is in the null space of SymPy's Jacobian, for the outputs and one derivative."""
    direction = [plain(symmetry.direction.get(name, sp.S.Zero)) for name in (*model["states"], *model["parameters"])]
    blocks = jacobian_blocks(model, discrete)
    for row in (*next(blocks), *next(blocks)):
        change = sp.Add(*(slope * size for slope, size in zip(row, direction, strict=True)))
        point = {each: sp.Float(k + 3, 40) / (k + 7) for k, each in enumerate(sorted(change.free_symbols, key=str))}
        assert abs(change.xreplace(point)) < 1e-25
    assert any(direction)


@pytest.mark.parametrize("name", MODELS or ["absent"])
def test_the_public_models(name):
    model = public(name)
    result = dk.run(design_of(model))
    found, check = result.to_dict()["nonlinear"], result.checks["locally_observable"]
    assert list(found) == ["order", "rank", "unobservable", "lost_when", "symmetries"]
    assert found["order"] == len(model["states"]) + len(model["parameters"])
    assert sorted(found["unobservable"]) == sorted(model["unobservable"])
    assert check.status == ("refuted" if model["unobservable"] else "proved")
    assert result.verdict == ("fail" if model["unobservable"] else "pass") or not model["parameters"]
    assert len(found["symmetries"]) == found["order"] - found["rank"] or name == "double_pendulum"
    for symmetry in result.plant.nonlinear_observability().symmetries if name != "visual_inertial_imu_bias" else ():
        assert_hidden(model, symmetry)


TERMS = ["a", "b", "c", "p*a", "q*b", "p*q", "u", "u*a", "a*b", "p*c", "sin(a)", "cos(a - b)", "exp(-q)*b", "b/(1 + c)"]
TERMS += ["sqrt(a + b)", "atan(c/a)", "sin(2*b) - 2*sin(b)*cos(b)"]
SUMS = st.lists(st.sampled_from(TERMS), min_size=1, max_size=2, unique=True).map(" + ".join)


@settings(max_examples=25)
@given(st.lists(SUMS, min_size=3, max_size=3), st.lists(SUMS, min_size=1, max_size=2), st.booleans())
def test_ranks_and_certificates_agree_with_lie_derivatives(rates, outputs, discrete):
    equations = [f"{x}{'[k+1]' if discrete else chr(39)} = {rate}" for x, rate in zip("abc", rates, strict=True)]
    used = [name for name in "pq" if any(sp.Symbol(name) in sp.sympify(g).free_symbols for g in (*rates, *outputs))]
    model = {"states": list("abc"), "parameters": used[:1], "known": used[1:], "inputs": ["u"], "equations": equations}
    model["measurements"] = dict(enumerate(outputs))
    found = analysed(equations, *outputs, inputs=["u"], unknown_parameters=used[:1], dt=1 if discrete else None)
    rank, hidden = lie_rank(model, discrete)
    assert (found.rank, found.unobservable) == (rank, hidden)
    assert found.observable in ((True,) if rank == found.order else (False, None))
    for symmetry in found.symmetries if found.plant.needs_nonlinear_analysis else ():
        assert_hidden(model, symmetry, discrete)


@pytest.mark.parametrize(
    "call",
    [
        *(f"{name}(a*b)" for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan")),
        *("sinh(a*b)", "cosh(a*b)", "tanh(a*b)", "a^b", "b/a^3", "atan2(a, -b)", "pi*a^(2/3)"),
    ],
)
def test_the_series_give_the_gradients_themselves(call):
    model = {"states": ["a", "b"], "parameters": [], "known": [], "inputs": []}
    model |= {"equations": [f"a' = {call}", "b' = a - b"], "measurements": {"y": f"b + {call}"}}
    plant, point = dk.Plant.from_equations(model["equations"], model["measurements"]), {"a": "3/10", "b": "7/10"}
    series = Gradients(rank_model(plant, plant.model, True), lambda each, _: sp.Rational(point[each.name]), 2000)
    values = {symbol: sp.Float(sp.Rational(point[name])) for name, symbol in read(model)[2].items()}
    for _, (expected,), row in zip(range(3), jacobian_blocks(model), series.rows(0), strict=False):
        assert [float(row[0]), float(row[1])] == pytest.approx([float(each.xreplace(values)) for each in expected])


def test_the_pmsm_is_lost_at_standstill_unless_it_accelerates_or_has_a_direct_current():
    model = public("spmsm_sensorless")
    parameters = positive("R L psi p J") | {"Tl": {}}
    found = analysed(model["equations"], "ia", "ib", inputs=model["inputs"], parameters=parameters)
    rates, _, s = read(model)
    assert (found.derivatives, written(found.lost_when)) == (1, [["w"]])
    assert plain(found.formulas(1).determinant.expression()) == s["psi"] ** 2 * s["w"] / s["L"] ** 2
    cases = [list(map(plain, case)) for case in found.lost_with(2)]

    def is_lost(speed, direct, acceleration):
        sin, cos, point = sp.Rational(3, 5), sp.Rational(4, 5), {s[name]: 2 for name in parameters}
        quadrature = sp.Rational(2 * acceleration + 4, 12)
        point |= {sp.sin(s["th"]): sin, sp.cos(s["th"]): cos, s["w"]: speed}
        point |= {s["ia"]: direct * cos - quadrature * sin, s["ib"]: direct * sin + quadrature * cos}
        assert rates[s["w"]].xreplace(point) == acceleration
        return any(all(each.xreplace(point) == 0 for each in case) for case in cases)

    assert [is_lost(*each) for each in ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1))] == [True, False, False, False]


def test_the_induction_motor_is_lost_at_zero_stator_frequency_and_constant_speed():
    model = public("induction_motor_sensorless")
    keys = {"inputs": model["inputs"], "unknown_parameters": ["Tl"], "parameters": positive("Rs Rr Ls a p J Tl")}
    found, (rates, _, s) = analysed(model["equations"], "ia", "ib", **keys), read(model)
    ((condition,),) = found.lost_when
    fa, fb, w, a = (s[name] for name in ("fa", "fb", "w", "a"))
    stator = (fa * rates[fb] - fb * rates[fa]) / (fa**2 + fb**2)
    ratio = sp.cancel(plain(condition) / ((a**2 + w**2) * stator + a * rates[w]) / (s["J"] * (fa**2 + fb**2)))
    assert found.derivatives == 2
    assert ratio.is_number and ratio != 0


def battery(voltages, **keys):
    keys = {"parameters": positive("Q R1 C1 R2 C2")} | keys
    tables = {"ocv": {"x": [0, 0.2, 0.8, 1], "y": voltages}}
    return analysed(BATTERY, "ocv(z) - v1 - v2", inputs=["i"], tables=tables, **keys)


def test_a_battery_is_lost_with_equal_time_constants_or_a_flat_voltage():
    found = battery([3, 3.5, 3.9, 4.2])
    assert found.observable and "in every smooth piece" in repr(found)
    assert written(found.lost_when) == [["ocv_slope(z)"], ["C1*R1 - C2*R2"]]
    equal = battery([3, 3.5, 3.9, 4.2], parameters={"Q": 3600, "R1": 1, "C1": 10, "R2": 2, "C2": 5})
    assert (equal.observable, equal.unobservable) == (False, ["v1", "v2"])
    assert "Shifting `v1` by ε, and `v2` by -ε, changes no output." in repr(equal)
    assert ["C1*R1 - C2*R2"] in written(equal.lost_when)
    flat = battery([3, 3.5, 3.5, 4.2])
    assert flat.observable is None and "where `z` is from 0.2 to 0.8" in repr(flat)
    assert battery([3, 3.5, 3.5, 4.2], region={"z": [0.8, 1]}).observable


def test_bearings_need_a_manoeuvre():
    found = analysed(["x'' = -ax", "z'' = -az"], "atan2(z, x)", inputs=["ax", "az"])
    ((condition,),) = found.lost_when
    assert found.observable and condition != 0
    assert condition.xreplace({each: 0 for each in condition.free_symbols if each.name.startswith("a")}) == 0
    straight = analysed(["x'' = 0", "z'' = 0"], "atan2(z, x)")
    assert (straight.observable, straight.rank, straight.lost_when) == (False, 3, [[0]])
    assert str(straight.symmetries[0]) == "Scaling `x`, `x_dot`, `z` and `z_dot` together changes no output."


@pytest.mark.parametrize(
    ("equations", "output", "keys", "words"),
    [
        (["a' = 0", "b' = 0"], "a*(sin(2*b) - 2*sin(b)*cos(b)) + b", {}, "showed rank 1 of 2, with `a` undetermined"),
        (["x' = u - x"], "min(x, 1)", {}, "not where `x - 1` is positive"),
        (["x' = u - x"], "x + abs(x)", {}, "not where `x` is negative"),
        (["x' = u - x"], "x - sqrt(x^2)", {}, "not where `x` is positive"),
        (["x' = u - x"], "x + sqrt(x^2 + 2*x + 1)", {}, "not where `x + 1` is negative"),
        (["x' = u - x"], "atan(x) + atan(1/x) + x + sqrt(x^2 + sin(x)^2 + cos(x)^2 - 1)", {}, "signals are negative"),
        (["x' = u - x"], "x*sign(sin(x)^2 + cos(x)^2 - 1)", {}, "is zero"),
        (["x[k+1] = v", "v[k+1] = -x"], "abs(x)", {"dt": 1}, "from one smooth piece of the model to another"),
        (["x' = log(-1 - x^2)"], "x", {}, "no point was found"),
        (["x' = sqrt(x)/k"], "x", {"parameters": {"k": 0}}, "undefined at the given values"),
        (["x' = abs(x) + abs(x - 1)"], "x", {"budget": 8}, "more than 2 smooth pieces"),
        (["x" + "'" * 20 + " = sin(x)*cos(x')"], "x", {"budget": 1}, "outgrew their budget"),
    ],
)
def test_what_has_no_proof_is_undecided(equations, output, keys, words):
    found = analysed(equations, output, **keys)
    assert (found.observable, found.symmetries) == (None, ())
    assert words in repr(found)
    assert found.lost_when != [[0]]


def test_loss_conditions_know_irrational_numbers_and_hold_outside_the_region():
    found = analysed(["a' = u", "b' = 1"], "sqrt(3)*a + 3*b + a^2", "a + sqrt(3)*b", region={"a": [1, 2]})
    assert (found.derivatives, written(found.lost_when)) == (0, [["a"]])
    assert analysed(["a' = a^2", "b' = 1"], "sqrt(2)*a + sqrt(6)*b", "a + sqrt(3)*b").lost_with(0) == [[0]]


def test_a_later_sample_that_is_undefined_gives_no_condition():
    found = analysed(["a[k+1] = b", "b[k+1] = 0"], "1/a", dt=1)
    assert (found.observable, found.lost_when, found.lost_with(2)) == (True, [], None)


def test_a_scaling_that_moves_a_corner_is_no_symmetry():
    keys = {"unknown_parameters": ["k"]}
    assert analysed("x' = -x", "k*x", **keys).observable is False
    assert analysed("x' = -x*(2 + sign(x - 1))", "k*x", **keys).observable is None
    assert analysed("x' = -x*(2 + sign(u - 1))", "k*x", **keys).observable is False


def test_values_count_unless_the_parameter_is_unknown_or_varies():
    def found(k, **keys):
        return analysed(["x' = k*v - x^3", "v' = -v"], "x", parameters={"k": k}, **keys)

    assert (found(0).observable, found(0).unobservable, written(found(0).lost_when)) == (False, ["v"], [["k"]])
    assert found({"value": 0, "range": [0, 1], "varying": True}).observable
    assert found(0, unknown_parameters=["k"]).rank == 2
    derived = analysed("x' = u - q*x", "x", parameters={"a": 2, "b": 3, "q": "a*b"}, unknown_parameters=["a", "b"])
    assert derived.unobservable == ["a", "b"] and "Knowing `a` or `b` would give full rank." in repr(derived)


def test_biases_disturbances_delays_and_matrices():
    flow = dk.Plant.from_equations(["x' = sqrt(v)", "v' = u"], {"y": "x"}, output_delay=0.1)
    assert flow.nonlinear_observability().observable and flow.with_bias(inputs="u").nonlinear_observability().rank == 3
    assert flow.with_bias(sensors="y").nonlinear_observability().symmetries[0].direction == {"x": 1, "y_bias": -1}
    pushed = {"equations": ["x' = d*w - x^3", "w' = 0"], "measurements": {"y": "x"}, "disturbances": ["d"]}
    held = [dk.Plant.from_equations(**pushed, operating_point={"d": d}).nonlinear_observability() for d in (0, 1)]
    assert [each.observable for each in held] == [False, True] and "takes `d` as known" in repr(held[0])
    spring = {"A": "[0 1; -k/m -c/m]", "C": "[1 0]", "unknown_parameters": ["k", "m", "c"]}
    assert dk.Plant(**spring).nonlinear_observability().unobservable == ["k", "m", "c"]
    assert dk.Plant(**spring, B="[0; 1/m]").nonlinear_observability().observable


def test_linear_equations_take_the_exact_linear_answer():
    result = dk.run({"plant": {"equations": ["x'' = -x - x'", "z' = x - z"], "measurements": {"y": "x'"}}})
    found = result.to_dict()["nonlinear"]
    assert (found["rank"], found["unobservable"], found["lost_when"]) == (2, ["z"], [["0"]])
    assert "locally_observable" not in result.checks and result.verdict == "pass"
    assert dk.run(derivation("pendulum")).to_dict()["nonlinear"] is None


def test_each_suggested_remedy_mends_it():
    model = public("nf_kb")
    (remedy,) = dk.run(design_of(model)).checks["locally_observable"].evidence["remedies"]
    sensors = {f"extra_{name}": name for name in remedy if name in model["states"]}
    mended = model | {"measurements": model["measurements"] | sensors, "known": [n for n in remedy if n[0] != "x"]}
    mended["parameters"] = [name for name in model["parameters"] if name not in remedy]
    assert len(remedy) == 2 and dk.run(design_of(mended)).checks["locally_observable"].status == "proved"


def test_a_model_without_values_or_a_slope_at_the_origin_is_analysed_from_a_file(tmp_path):
    path = tmp_path / "tank.toml"
    lines = ["[parameters]", "c = {}", "k = {}", "[plant]", 'measurements = { y = "k*h" }']
    path.write_text("\n".join([*lines, """equations = ["h' = u - c*sqrt(h)"]""", 'unknown_parameters = ["c", "k"]']))
    shown, saved = command("check", path), json.loads(command("check", path, "--json").stdout)
    assert shown.exit_code == 0 and "locally_observable: proved" in shown.stdout and "lose rank" in shown.stdout
    assert (saved["observability"], saved["nonlinear"]["rank"]) == (None, 3) and dk.recheck(saved).passed
    for suffix in ("html", "md", "tex"):
        assert command("report", path, "-o", tmp_path / f"tank.{suffix}").exit_code == 0
        assert "The Lie derivatives" in (tmp_path / f"tank.{suffix}").read_text(encoding="utf-8")
    path.write_text(path.read_text().replace("u - ", "-"))
    assert command("check", path).exit_code == 1


def test_a_design_for_such_a_model_asks_for_an_operating_point():
    plant = pickle.loads(pickle.dumps(dk.Plant.from_equations(**TANK).at(c=1)))
    for needs_matrices in (lambda: plant.A, plant.observability, lambda: dk.place_observer(plant, [-1])):
        with pytest.raises(dk.InputError, match=r"no slope.*no `operating_point` is given"):
            needs_matrices()
    with pytest.raises(dk.InputError, match="no slope") as raised:
        dk.run({"parameters": {"c": 1, "k": 1}, "plant": TANK, "observer": {"method": "place", "poles": [-1]}})
    assert raised.value.key == "plant.equations"
    with pytest.raises(dk.InputError, match="mass matrix is singular"):
        dk.Plant.from_equations(["x' + z' = 1", "x' + z' = x"], {"y": "x"})


def test_the_check_is_advisory_for_an_observer_and_a_recheck_recomputes_it():
    plant = TANK | {"equations": ["h' = -c*sqrt(h)"], "operating_point": {"h": 1}}
    result = dk.run({"parameters": {"c": 1, "k": 1}, "plant": plant, "observer": {"method": "place", "poles": [-1]}})
    check, saved = result.checks["locally_observable"], json.loads(json.dumps(result.to_dict()))
    assert (check.status, check.required, result.verdict) == ("refuted", False, "pass")
    assert "This observer does not estimate `c` and `k`, but relies on the first guess." in result.warnings
    assert dk.recheck(saved).passed
    for change in ({"rank": 3}, {"unobservable": []}, {"lost_when": []}, {"symmetries": []}):
        intact = dk.recheck(saved | {"nonlinear": saved["nonlinear"] | change})["record_intact"]
        assert (intact.status, intact.evidence["differences"]) == ("refuted", [f"nonlinear.{next(iter(change))}"])
    earlier = {key: each for key, each in saved.items() if key != "nonlinear"}
    earlier["checks"] = [each for each in saved["checks"] if each["id"] != "locally_observable"]
    assert not dk.recheck(earlier).passed
    assert dk.recheck(earlier | {"versions": {"designkit-observers": "0.1.0"}}).passed


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["kk"], "`kk` is not known. Did you mean `k`"),
        (["x"], "is a signal"),
        (["q"], "is defined from `k`"),
        (["V"], "varying"),
        (["tau"], "sets a delay"),
        (["w"], "does not appear"),
        (["k", "k"], "used twice"),
        ("k", "expected a list"),
    ],
)
def test_bad_unknown_parameters_name_the_key_and_the_cause(names, cause):
    parameters = {"k": 1, "q": "2*k", "V": {"value": 1, "range": [1, 2], "varying": True}, "tau": 0.1, "w": 1}
    plant = {"equations": ["x' = V*u - q*x"], "measurements": {"y": "x"}, "input_delay": "tau"}
    with pytest.raises(dk.InputError, match=cause) as raised:
        dk.run({"parameters": parameters, "plant": plant | {"unknown_parameters": names}})
    assert raised.value.key == "plant.unknown_parameters"


def test_the_report_shows_the_working_and_keeps_names_as_text(tmp_path):
    result = dk.run(derivation("pmsm_sensorless"))
    assert result.to_dict()["nonlinear"]["lost_when"] == [["w"]]
    assert dk.run(derivation("pmsm_sensorless", parameters={"w0": 0})).checks["observable"].status == "refuted"
    page = dk.write_report(result.plant, tmp_path / "pmsm.md")[0].read_text(encoding="utf-8")
    assert r"\det \mathcal{J} = \frac{{\psi}^{2} w}{L^{2}}" in page and "With one more derivative" in page
    names = {"states": [HOSTILE, "}{$"], "outputs": [HOSTILE], "unknown_parameters": ["k"]}
    page = dk.write_report(dk.Plant("[0 1; 0 0]", C="[k 0]", **names), tmp_path / "a.html")[0].read_text("utf-8")
    assert "A hidden change" in page and "<script>document" not in page and "<img" not in page


def test_a_varying_parameter_reveals_what_a_frozen_one_hides():
    def observable(varying):
        parameters = {"p": {"value": 1, "range": [1, 2], "varying": varying}}
        plant = dk.Plant.from_equations(["a' = -a", "b' = -b"], {"y": "a + p*b"}, parameters=parameters)
        return plant.nonlinear_observability().observable

    assert (observable(True), observable(False)) == (True, False)
    with pytest.raises(dk.InputError, match="constant factor"):
        dk.Plant.from_equations("x' = p*u'", {"y": "x"}, parameters={"p": {"range": [1, 2], "varying": True}})


def test_a_disturbances_level_is_generic_unless_it_is_known_exactly():
    keys = {"operating_point": {"d": "k"}, "parameters": {"k": 2}, "unknown_parameters": ["k"]}
    loaded = dk.Plant.from_equations("x' = d - k - x^3", {"y": "x"}, disturbances=["d"], **keys)
    assert (
        loaded.nonlinear_observability().observable and dk.Result.of(loaded).to_dict()["nonlinear"]["lost_when"] == []
    )
    solved = dk.Plant.from_equations(
        ["x' = 2 - d^2 - x", "z' = -2*z"],
        {"y": "x + (d^2 - 2)*z"},
        disturbances=["d"],
        operating_point={"d": {"guess": 1}},
    )
    assert "all but special values of `d`" in repr(solved.nonlinear_observability())


def test_an_exponent_keeps_its_value_in_a_condition():
    plant = dk.Plant.from_equations("x' = u", {"y": "x^n"}, parameters={"n": 2})
    assert [[each.name for each in case] for case in plant.nonlinear_observability().lost_when] == [["x"]]


def test_a_region_does_not_follow_a_first_guess():
    keys = {"region": {"x": ["c", "c + 1"]}, "parameters": {"c": 2}, "unknown_parameters": ["c"]}
    plant = dk.Plant.from_equations("x' = u", {"y": "max(x, 1)", "z": "c"}, operating_point={"x": 2}, **keys)
    assert plant.nonlinear_observability().observable is None and "one smooth piece" in repr(
        plant.nonlinear_observability()
    )
