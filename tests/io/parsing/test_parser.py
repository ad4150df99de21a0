import contextlib
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import designkit as dk

a, b = sp.symbols("a b")


def row(text):
    return list(dk.Plant(0, text, 1).B)


@pytest.mark.parametrize(
    ("text", "entries"),
    [
        ("[1 -2]", [1, -2]),
        ("[1 - 2]", [-1]),
        ("[1-2]", [-1]),
        ("[1, -2,3]", [1, -2, 3]),
        ("[a (b)]", [a, b]),
        ("[(1 -2) 3]", [-1, 3]),
        ("[1; 2]'", [1, 2]),
        ("[1 ... more\n 2] % done", [1, 2]),
        ("[−1 .5 1e-3]", [-1, sp.S.Half, sp.Rational(1, 1000)]),
        ("-a^2", [-(a**2)]),
        ("2**-1", [sp.S.Half]),
        ("a/b*2", [2 * a / b]),
        ("a - -b", [a + b]),
        ("sqrt(4) + cos(pi)", [1]),
        ("zeros(1, 2)", [0, 0]),
    ],
)
def test_matlab_spelling(text, entries):
    assert row(text) == entries


def test_rows_may_be_lines_with_comments():
    assert sp.Matrix([[0, 1], [-2, -3]]) == dk.Plant("[0 1  % position\n -2 -3]", C="eye(2)").A


@pytest.mark.parametrize("tenth", [0.1, "0.1", np.float32(0.1), np.array([[0.1]]), Fraction(1, 10), sp.Float(0.1)])
def test_a_decimal_is_exact(tenth):
    assert dk.Plant(tenth, C=1).A[0] == sp.Rational(1, 10)


@pytest.mark.parametrize("name", ["I", "E", "S", "N", "beta", "gamma", "lambda", "i", "j", "s", "L_1", "ω"])
def test_any_name_is_an_ordinary_parameter(name):
    observer = dk.place_observer(dk.Plant(f"-{name}", C=1, parameters={name: 3}), [-10])
    assert observer.gain[0] == 10 - sp.Symbol(name)
    assert observer.gain_function()(**{name: 4}) == 6


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2 a", "products"),
        ("2^3^4", "differently"),
        ("9^(9^9)", "exponent"),
        ("1e999999", "digits"),
        ("(" * 10_000 + "1" + ")" * 10_000, "nested"),
        ("(a+b+c+d+e+f)^50", "terms"),
        ("1/0", "division by zero"),
        ("1/((a+1)^2 - a^2 - 2*a - 1)", "division by zero"),
        ("log(0)", "undefined"),
        ("sqrt(-1)", "not a real"),
        ("sinus(1)", "none of the known functions"),
        ("[1 2", "expected `]`"),
        ("[[1; 2], 3]", "1×1 block cannot stand beside a 2×1"),
        ("a.real", "no meaning"),
    ],
    ids=lambda each: each[:20],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(dk.InputError, match=cause):
        row(text)


def test_text_is_never_evaluated(tmp_path):
    witness = tmp_path / "ran"
    with pytest.raises(dk.InputError):
        row(f"open('{witness}', 'w')")
    assert not witness.exists()


PIECES = [*"0129.ab+-*/^()[];,' \n%j", "1e9", "sqrt(", "exp(", "log(", "tan(", "pi", "eye(", "diag("]
PIECES += ["ones(", "blkdiag(", "max(", ".*", "./", ".^", ".'", "[]", "[1 2]", "[1 a; 0 2]", "A", "B", "C"]


@settings(max_examples=400)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=8))
def test_any_text_gives_a_real_matrix_or_an_input_error(text):
    with contextlib.suppress(dk.InputError):
        assert not sp.Matrix(row(text)).has(sp.nan, sp.zoo, sp.oo, sp.I)
