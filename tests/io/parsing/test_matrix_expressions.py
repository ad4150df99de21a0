import contextlib
import json

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import designkit as dk
from designkit.core.parameters import Parameters
from designkit.io.parsing.reader import Reader
from tests.examples import case

a, b, k = sp.symbols("a b k")
PLANT = {"A": "[0 1; -2 -3]", "B": "[0; 1]", "C": "[1 0]"}


def read(text):
    return sp.Matrix(Reader(Parameters(), strict=False).matrix(text, "M"))


def plant(**matrices):
    return dk.Plant(**{"parameters": {}} | PLANT | matrices)


def gain(**options):
    return dk.kalman_observer(plant(), **options).gain_value.tolist()


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("[zeros(1, 2) 1; -eye(2) [a; b]]", [[0, 0, 1], [-1, 0, a], [0, -1, b]]),
        ("[[1 2]' -[3 4]']", [[1, -3], [2, -4]]),
        ("[[1 2] - [3 4]]", [[-2, -2]]),
        ("[[], 1; []; 2]", [[1], [2]]),
        ("2.^[1 2] + 4./[1 2] + 1.*[1 1]", [[7, 7]]),
        ("[2.**3 1./2 2.^2]", [[8, sp.S.Half, 4]]),
        ("[1 2]*[3; 4]*[1 2]/11", [[1, 2]]),
        ("[1 2].*[3 4]*[1; 1]", [[11]]),
        ("-[1 1; 0 1]'^2'", [[-1, -2], [0, -1]]),
        ("[1 1j]*[1 1j]' + [1 1j]*[1 1j].'", [[2]]),
        ("sqrt([4 9]) + max([1 5], 2) + sign([-2 2])", [[3, 9]]),
        ("diag(1, 2)", [[1, 0], [0, 2]]),
        ("diag([7], 1)", [[0, 7], [0, 0]]),
        ("diag([1 2; 3 4], 0)", [[1], [4]]),
        ("diag([1 2; 3 4])", sp.diag(1, 2, 3, 4).tolist()),
        ("diag(diag([1 2; 3 4]))", [[1, 0], [0, 4]]),
        ("blkdiag([1 2], [], a)", [[1, 2, 0], [0, 0, a]]),
        ("Q = 2*ones([1 2]); % it's [not] code", [[2, 2]]),
    ],
)
def test_matlab_spelling(text, rows):
    assert read(text).tolist() == rows


@st.composite
def expressions(draw, rows, columns, depth=3):
    """Text, and the matrix that SymPy makes of it."""
    forms = ["+", "-", ".*", "./", "*", "'", "scale", ".^", "beside", "below", "^", "diag", "blkdiag", "literal"]
    form = draw(st.sampled_from(forms)) if depth else "literal"

    def part(rows, columns):
        text, matrix = draw(expressions(rows, columns, depth - 1))
        return f"({text})", matrix

    if form in ("+", "-", ".*", "./"):
        (x, X), (y, Y) = part(rows, columns), part(rows, columns)
        if form == "./":
            return f"{x} ./ ({y}.^2 + 1)", X.multiply_elementwise(Y.applyfunc(lambda each: 1 / (each**2 + 1)))
        return f"{x} {form} {y}", {"+": X + Y, "-": X - Y, ".*": X.multiply_elementwise(Y)}[form]
    if form == "*":
        inner = draw(st.integers(1, 3))
        (x, X), (y, Y) = part(rows, inner), part(inner, columns)
        return f"{x}*{y}", X * Y
    if form == "'":
        x, X = part(columns, rows)
        return f"{x}'", X.T
    if form in ("scale", ".^"):
        x, X = part(rows, columns)
        return (f"-a*{x}/3", -a * X / 3) if form == "scale" else (f"{x}.^2", X.multiply_elementwise(X))
    if form == "beside" and columns > 1:
        (x, X), (y, Y) = part(rows, 1), part(rows, columns - 1)
        return f"[{x} -{y}]", X.row_join(-Y)
    if form == "below" and rows > 1:
        (x, X), (y, Y) = part(1, columns), part(rows - 1, columns)
        return f"[{x}; {y}]", X.col_join(Y)
    if form == "blkdiag" and min(rows, columns) > 1:
        (x, X), (y, Y) = part(1, 1), part(rows - 1, columns - 1)
        return f"blkdiag({x}, {y})", sp.diag(X, Y)
    if form == "^" and rows == columns:
        (x, X), times = part(rows, rows), draw(st.integers(0, 3))
        return f"{x}^{times}", X**times
    if form == "diag" and columns in (1, rows):
        offset = draw(st.integers(1 - rows, rows - 1))
        x, X = part(1, rows - abs(offset)) if columns == rows else part(rows + abs(offset), rows + abs(offset))
        entries = np.array(X).ravel() if columns == rows else np.array(X)
        return f"diag([{x}], {offset})", sp.Matrix(np.diag(entries, offset))
    entries = st.sampled_from([0, 1, -2, sp.Rational(3, 4), sp.Rational(-1, 5), 7, b])
    matrix = sp.Matrix(rows, columns, [draw(entries) for _ in range(rows * columns)])
    return f"[{'; '.join(' '.join(map(str, row)) for row in matrix.tolist())}]", matrix


@settings(max_examples=100)
@given(st.tuples(st.integers(1, 3), st.integers(1, 3)).flatmap(lambda shape: expressions(*shape)))
def test_expressions_agree_with_sympy(example):
    text, expected = example
    point = {a: sp.Rational(5, 7), b: sp.Rational(-11, 3)}
    assert read(text).xreplace(point) == expected.xreplace(point)


OPERANDS = st.sampled_from(["0", "2", "-1", "k", "1j", "[]", "[0]", "[1 2]", "[1 2; 3]", "eye(2)", *"ABCDE"])
FORMS = ["{}+{}", "{}*{}", "{}/{}", "{}./{}", "({})^({})", "({}).^({})", "[{} {}]", "[{}; {}]'", "diag({})"]
FORMS += [f"{name}({{}}, {{}})" for name in ("diag", "blkdiag", "ones", "max", "atan2")] + ["sqrt({})", "eye({})"]


@settings(max_examples=400)
@given(st.recursive(OPERANDS, lambda x: st.builds(str.format, st.sampled_from(FORMS), x, x), max_leaves=5))
def test_any_expression_gives_a_real_matrix_or_an_input_error(text):
    with contextlib.suppress(dk.InputError):
        assert not plant(G=text, parameters={"k": 2}).G.has(sp.nan, sp.zoo, sp.oo, sp.I)


def test_large_products_of_numbers_agree_with_numpy():
    A = np.random.default_rng(0).normal(size=(100, 100))
    product = Reader(Parameters(), strict=True, matrices={"A": np.array(read(A))}).matrix("A'*A", "Q")
    assert product.astype(float) == pytest.approx(A.T @ A)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[1 2]*[1 2 3]", "a 1×2 matrix by a 1×3 one"),
        ("[1 2] - [1; 2]", "`-` needs .* a 1×2 and a 2×1"),
        ("[1 2]./[1 2 3]", "`./` needs .* a 1×2 and a 1×3"),
        ("[eye(2); 1 2 3]", "a 1×3 block cannot stand below a 2×2"),
        ("2*[1 2; 3]", "row 2 has 1 entry but row 1 has 2"),
        ("1/eye(2)", "cannot divide by a 2×2"),
        ("1./eye(2)", "division by zero"),
        ("[1 2]^2", "1×2 matrix has no powers"),
        ("2^[1 2]", "exponent is a 1×2"),
        ("eye(2)^-1", "whole number from 0 to 100"),
        ("diag(eye(2), 2)", "no diagonal 2"),
        ("diag([1 2], [3 4])", "blkdiag"),
        ("inv(eye(2))", "`inv` is none of the known functions"),
        ([["2*eye(2)"]], "`eye` makes a matrix"),
        ("eye(10^6)", "size of 1 to 500"),
        ("diag([1 2], 10^9)", "500 rows or columns"),
        ("[" * 10_000 + "1" + "]" * 10_000, "nested more than 40"),
        ("[" + "ones(500) " * 400 + "]", "500 rows or columns|steps"),
        ("blkdiag(eye(300), eye(300))", "500 rows or columns"),
        ("ones(500)^100", "steps"),
        ("(a*ones(100))*(b*ones(100))", "steps"),
        ("+".join(["ones(500)"] * 1000), "steps"),
        ("[a b; b 1]^100", "terms|steps"),
        ("(([1 2; 3 4]^100)^100)^100", "too large"),
        ("*".join(["[a 1; 0 1]"] * 200), "nested more than 100|steps"),
    ],
    ids=lambda each: str(each)[:24],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(dk.InputError, match=f"^M: .*({cause})"):
        read(text)


def test_a_scaled_identity_is_a_covariance():
    assert dk.run(case("scaled_matrix")).observer.gain_value.ravel() == pytest.approx([0.21**0.5, 0.1])


def test_designs_and_simulations_use_the_plants_matrices():
    def run(Q, R, noise):
        tables = {"observer": {"method": "kalman", "Q": Q, "R": R}, "controller": {"method": "lqr", "Q": Q, "R": R}}
        result = dk.run({"plant": PLANT, "simulation": {"Q": noise, "duration": 0.1}} | tables)
        return result.observer.gain_value.tolist(), result.controller.gain_value.tolist()

    assert run("C'*C + E", "B'*Q*B + D", "B*B'") == run("[2 0; 0 1]", 1, "[0 0; 0 1]")
    assert gain(Q=2, R="10*Q") == gain(Q=2, R=20)


def test_a_plants_matrices_use_each_other_in_any_order():
    model = plant(A="[0 1; 0 0] - B*[2 3]", B=[0, 1], C="G'", G="A*B", D="C*B", F="2*D", E="eye(2) + 0*A")
    assert (model.A.tolist(), list(model.C), list(model.F)) == ([[0, 1], [-2, -3]], [1, -3], [-6])


@pytest.mark.parametrize(
    ("matrices", "message"),
    [
        ({"A": "2*A"}, "A: .*circular: A → A"),
        ({"A": "B*C", "B": "A*[0; 1]"}, "B: .*circular: A → B → A"),
        ({"D": "F", "F": "D"}, "F: .*circular: D → F → D"),
        ({"B": "G"}, "B: .*has no matrix G"),
        ({"A": "B*C", "B": "[0; m]"}, "B: `m` is not a declared"),
        ({"A": "[0 1; -1/C 0]"}, "A: .*Here C is the 1×2 matrix"),
        ({"B": "A(1, 2)"}, "B: .*cannot be indexed"),
        ({"B": ["A", 0]}, "B: .*cannot stand for one value"),
        ({"A": -1, "B": [1, 2], "C": "B'*B"}, "B: .*show its shape"),
        ({"A": "1/C*[-1]", "B": 1, "C": 1, "parameters": None}, "A: .*1×1 matrix or a new parameter"),
    ],
)
def test_misused_names_are_refused(matrices, message):
    with pytest.raises(dk.InputError, match=f"^{message}"):
        plant(**matrices)


def test_a_parameter_wins_over_a_matrix():
    C = sp.Symbol("C")
    assert list(plant(B="C*[0; 1]", parameters={"C": 2}).B) == [0, C]
    for text in ("[0; 1/C]", "[0 1./C]'"):
        assert list(plant(B=text, parameters=None).B) == [0, 1 / C]
    assert list(plant(B="A*C'", parameters=None).B) == [0, -2]


def test_a_division_that_cancels_still_counts():
    model = plant(B="[0; k]./[1; k]", parameters={"k": 1})
    assert (list(model.B), model.domain) == ([0, 1], [1 / k])
    with pytest.raises(dk.InputError, match="division by zero"):
        model.at(k=0)


@pytest.mark.parametrize("poles", ["5*[-1 -2]", "-5*[1; 2]", "[-4 -9] - 1", "-5, -10*ones(1)", "p = diag(A)' - [5 7]"])
def test_poles_may_be_expressions(poles):
    assert dk.place_observer(plant(), poles).gain == dk.place_observer(plant(), [-5, -10]).gain


@pytest.mark.parametrize("D", ["[0]", "[]", [0], [], [[0.0]], np.zeros((0, 0))])
def test_a_zero_feedthrough_takes_any_size(D):
    assert sp.zeros(2, 2) == plant(B="eye(2)", C="eye(2)", D=D).D


def test_a_feedthrough_that_fits_gives_the_inputs():
    assert plant(B=None, D="[0]").inputs == ("u1",)


def test_sparse_matrices_are_read_and_recorded_as_plain_data():
    def run(kind):
        matrices = {"A": kind([[0, 1], [-2, -0.1]]), "B": kind([0, 1]), "C": kind([[1, 0]])}
        return dk.run({"plant": matrices, "observer": {"method": "kalman", "Q": kind(np.eye(2)), "R": 1}})

    result, dense = run(sparse.coo_array), run(np.array)
    assert json.dumps(result.tables) == json.dumps(dense.tables)
    assert result.observer.gain_value.tolist() == dense.observer.gain_value.tolist()


def test_a_huge_sparse_matrix_is_refused_before_it_is_filled():
    huge = sparse.coo_matrix((10**7, 10**7))
    with pytest.raises(dk.InputError, match=r"simulation\.Q: has more than 500"):
        dk.run({"plant": PLANT, "observer": {"method": "place", "poles": [-1, -2]}, "simulation": {"Q": huge}})
