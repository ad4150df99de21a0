"""Plants and small helpers that several tests share."""

import functools
import math
import os
import shutil
import tomllib

import numpy as np
import pytest
import sympy as sp
from hypothesis import strategies as st
from typer.testing import CliRunner

import designkit as dk
from designkit.cli import app
from tests.reference import ROOT

DERIVATIONS = sorted((ROOT / "derivations").glob("*.toml"))
HOSTILE = r"<script>document.title='ran'</script> \input{x} $a$ </style><img src=x> & ` */ =cmd | [a](b) ^^5c % #1 Ж 漢"


def briefly(name):
    """A derivation with its first two scenarios only. The crane's eleven take a quarter of a minute."""
    design = derivation(name)
    if scenarios := design.get("simulation", {}).get("scenarios"):
        design["simulation"]["scenarios"] = scenarios[:2]
    return design


@functools.cache
def studied(name):
    """The result of a derivation, made once for all the tests that only read it."""
    return dk.run(briefly(name))


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def program(*names):
    """The first of these on the PATH. Without one a test is skipped, but in CI it fails."""
    path = next(filter(None, map(shutil.which, names)), None)
    return path or (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{names[0]} is not on the PATH")


def derivation(name, **tables):
    """A worked design as a mapping, with some of its tables updated."""
    design = tomllib.loads((ROOT / "derivations" / f"{name}.toml").read_text(encoding="utf-8"))
    return design | {key: design.get(key, {}) | changes for key, changes in tables.items()}


def hostile_design():
    names = {"states": [HOSTILE, "}{$"], "inputs": [HOSTILE + "`"], "outputs": [HOSTILE], "units": {HOSTILE: HOSTILE}}
    design = derivation("pendulum_controller", plant=names, parameters={"b": {"value": 1, "unit": HOSTILE}})
    return design | {"title": HOSTILE, "simulation": {"name": HOSTILE, "inputs": 1}}


def lag():
    return dk.Plant(-1, 1, 1)


def pendulum():
    return dk.Plant("[-1 -25; 1 0]", "[1; 0]", "[0 1]", states=["omega", "theta"])


def crane():
    A = "[0 0 1 0; 0 0 0 1; 0 0 -1/tau 0; 0 -g/l 1/(l*tau) 0]"
    parameters = {"l": 0.4, "tau": 0.09, "g": 9.81, "k_a": 0.26}
    return dk.Plant(A, "[0; 0; k_a/tau; -k_a/(l*tau)]", "[1 0 0 0; 0 1 1 1]", parameters=parameters)


def floats(plant):
    """A, B, C and D at the parameters' values."""
    values = {each.symbol: each.value for each in plant.parameters.values()}
    return [np.array(M.subs(values), dtype=float) for M in (plant.A, plant.B, plant.C, plant.D)]


def statuses(subject):
    checks = subject.checks if isinstance(subject, dk.Result) else subject.verify()
    return {id: check.status for id, check in checks.items()}


def polynomial(matrix):
    return [sp.cancel(each) for each in sp.Matrix(matrix).charpoly(sp.Dummy()).all_coeffs()]


def same(first, second):
    return all(sp.simplify(a - b) == 0 for a, b in zip(first, second, strict=True))


def integer_matrices(rows, columns, size=2):
    row = st.lists(st.integers(-size, size), min_size=columns, max_size=columns)
    return st.lists(row, min_size=rows, max_size=rows).map(sp.Matrix)


@st.composite
def pairs(draw, largest=4, most_outputs=3):
    order, outputs = draw(st.integers(1, largest)), draw(st.integers(1, most_outputs))
    return draw(integer_matrices(order, order)), draw(integer_matrices(outputs, order, 1))


def rank(A, C):
    return sp.Matrix.vstack(*(C * A**k for k in range(A.rows))).rank()


def case(name, **tables):
    """One of the shared cases as a mapping, with some of its tables updated. Without them a test is skipped."""
    path = ROOT.parent / "shared" / "cases" / f"{name}.toml"
    if not path.exists():
        pytest.skip("the shared cases are absent")
    design = tomllib.loads(path.read_text(encoding="utf-8"))
    return design | {key: design.get(key, {}) | changes for key, changes in tables.items()}


def ranged(**ranges):
    return {name: {"value": value, "range": [low, high]} for name, (low, value, high) in ranges.items()}


def cart_pole_rates(t, state, force):
    """The derivation's cart-pole, with its mass matrix inverted by hand."""
    _, v, theta, omega = state
    coupling, pushed, tipped = 0.1 * math.cos(theta), force + 0.1 * math.sin(theta) * omega**2, 0.981 * math.sin(theta)
    determinant = 1.2 * 0.05 - coupling**2
    return [
        v,
        (0.05 * pushed - coupling * tipped) / determinant,
        omega,
        (1.2 * tipped - coupling * pushed) / determinant,
    ]
