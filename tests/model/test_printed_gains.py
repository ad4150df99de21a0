"""Gains as the terminal and the report print them, evaluated and held against numbers that are found otherwise."""

import math
import re

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import designkit as dk
from designkit.core.formatting import text
from designkit.model.analysis.plant_working import model_steps, observability_steps
from designkit.report import terminal
from tests.examples import derivation
from tests.reference import ROOT


def design(values, plant, **observer):
    parameters = {name: {"value": value, "positive": value > 0} for name, value in values.items()}
    return {"parameters": parameters, "plant": plant, "observer": {"method": "place"} | observer}


def ackermann(A, C, poles):
    return np.ravel(control.acker(np.array(A, dtype=float).T, np.array([C], dtype=float).T, poles))


def printed(result, capsys):
    """The terminal's lines with an equals sign, from the gain's heading to its poles."""
    terminal.show(terminal.summary(result))
    block = capsys.readouterr().out.partition("Observer gain L")[2].partition("Poles:")[0]
    return [line.strip() for line in block.splitlines() if " = " in line and not line.strip().startswith("At the")]


def evaluated(lines, values, result):
    """Line by line, as a reader would. A value beside a formula is not used."""
    names, entries = vars(math) | values, {}
    for line in lines:
        if line.startswith("Entries of"):
            continue
        label, rest = re.fullmatch(r"(?:L\[(.+?)\] = )?(.*)", line).groups()
        sides = rest.split(" = ")
        entries[label] = names[sides[0]] = eval(sides[min(1, len(sides) - 1)], names)
    return [entries.get(f"{x}, {y}", 0) for x in result.plant.states for y in result.plant.outputs]


def from_latex(latex):
    """The little of LaTeX that a gain needs, in Python's syntax."""
    latex = re.sub(r"\\left|\\right", "", re.sub(r"\{\\(Delta|zeta)\}", r"\1", latex))
    latex = re.sub(r"_\{(\w+)\}", r"\1", re.sub(r"\\mathrm\{(\w+)\}", r"\1", latex))
    while "{" in latex:
        latex = re.sub(r"\\frac\{([^{}]*)\}\{([^{}]*)\}", r"((\1)/(\2))", re.sub(r"\^\{([^{}]*)\}", r"**(\1)", latex))
    return re.sub(r"(?<=[\w)]) +(?=[\w(])", "*", latex.strip())


def typeset(result):
    """The report's definitions, and the entries of its matrix."""
    *definitions, headline = result.observer.shown_gains()[0].equations
    matrix = re.search(r"\\begin\{bmatrix\}(.*?)\\end", headline)[1]
    return [from_latex(each) for each in definitions], [from_latex(each) for each in matrix.split(r"\\")]


def cart_pole(M, m, l, g, w):
    A = [[0, 1, 0, 0], [0, 0, -m * g / M, 0], [0, 0, 0, 1], [0, 0, (M + m) * g / (M * l), 0]]
    return A, [1, 0, 0, 0], [-w] * 4


def double_pendulum(M, m1, m2, l1, l2, g, w):
    both = m1 + m2
    mass = [
        [M + both, both * l1, m2 * l2],
        [both * l1, both * l1**2, m2 * l1 * l2],
        [m2 * l2, m2 * l1 * l2, m2 * l2**2],
    ]
    A = np.kron(np.eye(3), [[0, 1], [0, 0]])
    A[1::2, ::2] = np.linalg.solve(mass, np.diag([0, both * g * l1, m2 * g * l2]))
    return A, np.eye(6)[0], [-w] * 6


def lcl_filter(L1, L2, Cf, R1, R2, Rd, w):
    A = np.array([[-R1 - Rd, -1, Rd], [1, 0, -1], [Rd, 1, -R2 - Rd]]) / np.array([[L1], [Cf], [L2]])
    return A, [0, 0, 1], [-w] * 3


DOUBLE_PENDULUM = {
    "equations": [
        "(M+m1+m2)*x'' + (m1+m2)*l1*(cos(a)*a'' - sin(a)*a'^2) + m2*l2*(cos(b)*b'' - sin(b)*b'^2) = u",
        "(m1+m2)*(cos(a)*x'' + l1*a'' - g*sin(a)) + m2*l2*(cos(a-b)*b'' + sin(a-b)*b'^2) = 0",
        "cos(b)*x'' + l1*cos(a-b)*a'' + l2*b'' - l1*sin(a-b)*a'^2 - g*sin(b) = 0",
    ],
    "measurements": {"cart": "x"},
}
LCL_FILTER = {
    "equations": ["L1*i1' = u - R1*i1 - v - Rd*(i1-i2)", "Cf*v' = i1 - i2", "L2*i2' = v + Rd*(i1-i2) - R2*i2"],
    "measurements": {"grid": "i2"},
}
LONG = [
    (cart_pole, derivation("cart_pole")["plant"], {"M": 1, "m": 0.2, "l": 0.5, "g": 9.81, "w": 12}),
    (double_pendulum, DOUBLE_PENDULUM, {"M": 1.5, "m1": 0.5, "m2": 0.75, "l1": 0.5, "l2": 0.7, "g": 9.81, "w": 10}),
    (lcl_filter, LCL_FILTER, {"L1": 2e-3, "L2": 1e-3, "Cf": 1e-5, "R1": 0.1, "R2": 0.05, "Rd": 2, "w": 2e4}),
]


def moved(values):
    return {name: value * (1.1 + 0.07 * k) for k, (name, value) in enumerate(values.items())}


@pytest.mark.parametrize(("by_hand", "plant", "values"), LONG, ids=[each[0].__name__ for each in LONG])
def test_a_long_gain_is_printed_in_half_the_letters_and_holds_at_other_values(by_hand, plant, values, capsys):
    result = dk.run(design(values, plant, poles=["-w"] * len(by_hand(**values)[1])))
    lines, (definitions, entries) = printed(result, capsys), typeset(result)
    whole = sum(len(row[0]) for row in result.to_dict()["matrices"]["L"]["formula"])
    assert 2 * sum(len(re.sub(r"^L\[.*?\] = ", "", line)) for line in lines) <= whole
    for point in (values, moved(values)):
        wanted, names = ackermann(*by_hand(**point)), dict(point)
        assert evaluated(lines, point, result) == pytest.approx(wanted, rel=1e-8)
        exec("\n".join(definitions), names)
        assert [eval(each, names) for each in entries] == pytest.approx(wanted, rel=1e-8)


def test_the_mass_matrix_determinant_is_named_once_for_two_sensors(capsys):
    values = {"M": 0.5, "m": 0.2, "b": 0.1, "J": 0.006, "g": 9.8, "l": 0.3, "w": 10}
    equations = ["(M+m)*x'' + b*x' - m*l*q'' = u", "(J+m*l^2)*q'' - m*g*l*q = m*l*x''"]
    plant = {"equations": equations, "measurements": {"cart": "x", "angle": "q"}}
    result = dk.run(design(values, plant, poles=["-w", "-2*w", "-3*w", "-4*w"]))
    lines, point = printed(result, capsys), moved(values)
    M, m, b, J, g, length, w = point.values()
    mass = np.array([[M + m, -m * length], [-m * length, J + m * length**2]])
    assert eval(dict(line.split(" = ", 1) for line in lines)["Delta"], point.copy()) == pytest.approx(
        np.linalg.det(mass)
    )
    A = np.kron(np.eye(2), [[0, 1], [0, 0]])
    A[1::2] = np.linalg.solve(mass, [[0, -b, 0, 0], [0, 0, m * g * length, 0]])
    L = np.reshape(evaluated(lines, point, result), (4, 2))
    assert np.poly(A - L @ np.eye(4)[::2]) == pytest.approx(np.poly(-w * np.arange(1, 5)))


@pytest.mark.parametrize("pattern", ["bessel", "butterworth"])
def test_the_coefficients_of_a_pattern_are_symbols_with_their_values(pattern, capsys):
    _, plant, values = LONG[0]
    result = dk.run(design(values, plant, poles={"pattern": pattern, "natural_frequency": "w"}))
    lines, point = printed(result, capsys), moved(values)
    unit = scipy.signal.besselap(4, "phase") if pattern == "bessel" else scipy.signal.buttap(4)
    wanted = ackermann(*cart_pole(**point)[:2], unit[1] * point["w"])
    assert evaluated(lines, point, result) == pytest.approx(wanted, rel=1e-9)
    assert not [line for line in lines if not re.match(r"c\d = ", line) and re.search(r"\d{4}|sqrt", line)]


def test_an_operating_point_and_a_definition_are_symbols_in_the_gain_and_in_the_report(capsys):
    values = {"k0": 7.2e10, "E": 8750, "h": -209.2, "c": 3.09, "w": 5}
    equations = ["k = k0*exp(-E/T)", "Ca' = 1 - Ca - k*Ca", "T' = c*(u - T) - h*k*Ca"]
    point = {"u": 316.16, "Ca": 0.87725294608097, "T": 324.475443431599}
    plant = {"equations": equations, "measurements": {"temp": "T"}, "operating_point": point}
    result = dk.run(design(values, plant, poles=["-w", "-w"]))
    lines = printed(result, capsys)
    assert lines[:2] == ["Ca_0 = 0.87725294608097", "T_0 = 324.475443431599"]
    assert lines[2].startswith("k = k0*exp(-E/T_0) = 0.13992")
    Ca, T = 0.5, 350.0  # the lines hold at another point too
    k = 7.2e10 * math.exp(-8750 / T)
    slope = k * Ca * 8750 / T**2
    wanted = ackermann([[-1 - k, -slope], [209.2 * k, 209.2 * slope - 3.09]], [0, 1], [-5, -5])
    assert evaluated(lines[2:], values | {"Ca_0": Ca, "T_0": T}, result) == pytest.approx(wanted)
    gain = result.to_dict()["matrices"]["L"]
    assert [eval(row[0], vars(math) | values) for row in gain["formula"]] == pytest.approx(np.ravel(gain["value"]))
    assert "exp(-E/T_0)" in str(result.plant.observability().cases[0])
    steps = [*model_steps(result.plant), *observability_steps(result.plant, result.plant.observability())]
    steps += result.observer.steps
    assert not re.search(r"(?<![.\d])\d{12}", " ".join(line for step in steps for line in step.symbols))


def test_names_keep_clear_of_the_parameters():
    """The inductances L1 and L2 would be typeset as the gain's entries are."""
    _, plant, values = LONG[2]
    steps = {step.title: step for step in dk.run(design(values, plant, poles=["-w"] * 3)).observer.steps}
    assert steps["The error matrix"].symbols[0] == r"L = \begin{bmatrix}l_{1} \\ l_{2} \\ l_{3}\end{bmatrix}"
    assert {line[:5] for line in steps["Solve for the gain"].symbols} >= {"l_{1}", "l_{2}", "l_{3}"}


def test_a_short_gain_stays_as_it_is_and_shows_the_definitions_that_it_uses(capsys):
    parameters = {"m": 2, "k": 8, "p": "k/m", "w": 5}
    observer = {"method": "place", "poles": ["-w", "-w"]}
    result = dk.run({"parameters": parameters, "plant": {"A": "[0 1; -p 0]", "C": "[1 0]"}, "observer": observer})
    assert printed(result, capsys) == ["p = k/m = 4", "L[x1, y1] = 2*w", "L[x2, y1] = -p + w**2"]


SAMPLED = {
    "servo": ("[0 1; 0 -a]", {"a": 10}, ""),
    "triangular": ("[-b 1; 0 -a]", {"a": 10, "b": 2}, "a - b ≠ 0"),
    "repeated": ("[-a 1; 0 -a]", {"a": 10}, ""),
    "oscillator": ("[0 1; -a*a 0]", {"a": 10}, ""),
    "underdamped": ("[0 1; -b -2*a]", {"a": 5, "b": 400}, "b - a**2 > 0"),
    "overdamped and stiff": ("[0 1; -b -2*a]", {"a": 1e5, "b": 4e5}, "a**2 - b > 0"),
    "blocks": ("[0 1 0; -a*a 0 1; 0 0 -b]", {"a": 10, "b": 30}, ""),
}


def matrix(written, values):
    return np.array([[eval(each, dict(values)) for each in row.split()] for row in written[1:-1].split(";")], float)


def sampled(written, values):
    order = written.count(";") + 1
    plant = {"A": written, "C": [np.eye(order)[0].tolist()]}
    return dk.run(design(values, plant, poles=["-w"] * order, sample_time="T"))


@pytest.mark.parametrize("kind", SAMPLED)
def test_a_sampled_gain_reads_in_the_parameters(kind, capsys):
    written, values, condition = SAMPLED[kind]
    result = sampled(written, values := values | {"w": 50, "T": 0.01})
    lines, gain = printed(result, capsys), result.to_dict()["matrices"]["L"]
    assert "Phi" not in " ".join(lines)
    assert "Phi_1_2" in str(gain["formula"])
    assert set(gain["where_formula"]) == set(gain["where"])
    caveat = result.observer.shown_gains()[0].legend.partition("holds where")[2]
    assert condition in caveat if condition else not caveat
    for point in (values, moved(values)):
        Phi = scipy.linalg.expm(matrix(written, point) * point["T"])
        for name, formula in gain["where_formula"].items():
            entry = Phi[int(name[-3]) - 1, int(name[-1]) - 1]
            assert eval(formula, vars(math) | point) == pytest.approx(entry, rel=1e-7, abs=1e-14)
        wanted = ackermann(Phi, np.eye(len(Phi))[0], [math.exp(-point["w"] * point["T"])] * len(Phi))
        assert evaluated(lines, point, result) == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize(
    ("written", "values", "condition"),
    [
        ("[0 1; 0 -a]", {"a": 0}, "a = 0"),
        ("[-b 1; 0 -a]", {"a": 3, "b": 3}, "a - b = 0"),
        ("[0 1; -b -2*a]", {"a": 5, "b": 25}, "a**2 - b = 0"),
    ],
)
def test_where_eigenvalues_meet_the_closed_form_is_withheld_and_the_output_says_why(written, values, condition, capsys):
    result = sampled(written, values | {"w": 50, "T": 0.01})
    gain = result.to_dict()["matrices"]["L"]
    assert "Phi_1_2" not in gain.get("where_formula", {})
    assert f"At the given values {condition}, where eigenvalues meet" in result.observer.shown_gains()[0].legend
    point = values | {"w": 50, "T": 0.01} | gain["where"]
    wanted = ackermann(scipy.linalg.expm(matrix(written, values) / 100), [1, 0], [math.exp(-0.5)] * 2)
    assert evaluated(printed(result, capsys), point, result) == pytest.approx(wanted)


def test_a_formula_that_cancels_in_floating_point_says_so():
    gain = sampled("[-b 1; 0 -a]", {"a": 3, "b": 3.000000000001, "w": 50, "T": 0.01}).observer.shown_gains()[0]
    assert "this formula cancels" in gain.legend
    assert "this formula cancels" in gain.text_lines[-1]


def test_a_cubic_has_no_closed_form_and_a_changed_closed_form_fails_the_recheck():
    values = {"a": 10, "w": 50, "T": 0.01}
    assert "where_formula" not in sampled("[0 1 0; 0 0 1; -1 -a -3]", values).to_dict()["matrices"]["L"]
    saved = sampled("[0 1; 0 -a]", values).to_dict()
    assert dk.recheck(saved).passed
    saved["matrices"]["L"]["where_formula"]["Phi_2_2"] = "exp(T*a)"
    assert not dk.recheck(saved).passed


def test_a_loss_condition_is_given_in_the_users_names_with_its_numeric_root():
    equations = ["Ra = 0.3208*exp(-29.14*z) + 0.04669", "Cb = 4475 - 6056*exp(-27.12*z)"]
    equations += ["z' = -u/Q", "a' = -a/(703.6*Ra) + u", "b' = -b/(0.04984*Cb) + u"]
    parameters = {"Q": 3060, "z0": {"value": 0.5, "range": [0.1, 0.9]}}
    plant = dk.Plant.from_equations(equations, {"v": "z - a - b"}, operating_point={"z": "z0"}, parameters=parameters)
    (sentence,) = map(str, plant.observability().cases)
    assert "exp" not in sentence
    assert re.match(r"Where .*Cb.*Ra.* = 0", sentence)
    root = float(re.search(r"z0 = ([\d.]+) \(outside its range\)", sentence)[1])
    first, second = (
        703.6 * (0.3208 * math.exp(-29.14 * root) + 0.04669),
        0.04984 * (4475 - 6056 * math.exp(-27.12 * root)),
    )
    assert first == pytest.approx(second, rel=1e-5)


def test_a_search_for_roots_takes_no_pole_for_one():
    plant = dk.Plant("[0 tan(p) - 2; 0 0]", C="[1 0]", parameters={"p": 1})
    roots = re.search(r"finds it at p = (.*), …", str(plant.observability().cases[0]))[1].split(", ")
    assert [math.tan(float(each)) for each in roots] == pytest.approx([2] * 4, rel=1e-4)


def test_the_lost_modes_are_found_beside_an_exponential_of_a_long_decimal():
    """SymPy's own factoring takes it for a power with eleven digits, and never ends."""
    parameters = {"a": {"positive": True}, "c": {}, "d": {}}
    plant = dk.Plant("[-(c + d*exp(-0.123456789012/c)) 0; a - c*d -1]", C="[0 1]", parameters=parameters)
    (case,) = plant.observability().cases
    assert "stays detectable if c + d*exp(-0.123457/c) > 0" in str(case)


def test_a_pair_whose_imaginary_part_is_rounding_prints_as_two_real_poles():
    assert text.poles([0.985112 + 5.34423e-19j, 0.985112 - 5.34423e-19j], True) == "0.985112, 0.985112"
    assert text.poles([1 + 1e-8j, 1 - 1e-8j], True) == "1 ± 1e-08j"  # an oscillator that is sampled very fast
    assert text.poles([-1e-12 + 1e-12j, -1e-12 - 1e-12j], False) == "-1e-12 ± 1e-12j"


def test_a_gain_of_many_entries_still_has_its_radicals_named(capsys):
    if not (case := ROOT.parent / "shared" / "cases" / "quadrotor.toml").exists():
        pytest.skip("the cases are not beside the checkout")
    result = dk.run(case)
    lines = printed(result, capsys)
    names = vars(math) | {name: float(each.value) for name, each in result.plant.parameters.items()}
    found = np.zeros(result.observer.gain_value.shape)
    for name, formula, *_ in (line.split(" = ") for line in lines):
        names[name] = eval(formula, names)
        if place := re.fullmatch(r"L\[(\w+), (\w+)\]", name):
            found[result.plant.states.index(place[1]), result.plant.outputs.index(place[2])] = names[name]
            assert "sqrt(1/2" not in formula
    assert found == pytest.approx(result.observer.gain_value)
