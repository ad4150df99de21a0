import control
import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings

import designkit as dk
from tests import reference
from tests.examples import derivation, pairs, rank, statuses


@pytest.mark.parametrize("case", reference.benchmark("plants"), ids=lambda case: case["name"])
def test_the_rank_of_each_public_plant(case):
    plant = dk.Plant(case["A"], C=case["C"], dt=1 if case["discrete"] else None)
    assert plant.observability().rank == reference.rank_modulo(case["A"], case["C"])


@settings(max_examples=100)
@given(pairs())
def test_the_rank_and_the_modes_agree_with_sympy(pair):
    A, C = pair
    analysis = dk.Plant(A, C=C).observability()
    assert analysis.rank == rank(A, C)
    modes = analysis.unobservable_modes
    assert sum(mode.multiplicity * (1 + (mode.value.imag != 0)) for mode in modes) == A.rows - analysis.rank
    for mode in modes:
        pencil = np.vstack([mode.value * np.eye(A.rows) - np.array(A, dtype=float), np.array(C, dtype=float)])
        assert np.linalg.svd(pencil)[1][-1] < 1e-12


@pytest.mark.parametrize("entry", [2**62 - 57, sp.Rational(1, 2**62 - 57)])
def test_the_prime_of_the_short_cut_fools_nothing(entry):
    assert dk.Plant([[0, entry], [0, 0]], C=[1, 0]).observability().rank == 2


def test_the_biased_tachometer():
    analysis = dk.run(derivation("pendulum_biased_tachometer")).plant.observability()
    expected = [[1, 0, 1], [0, 1, 0], [-1, -25, 0], [1, 0, 0], [-24, 25, 0], [-1, -25, 0]]
    assert analysis.matrix.subs({"J": 1, "b": 1, "k": 25}).tolist() == expected
    assert analysis.rank == 3


def test_an_unstable_hidden_mode_is_named_with_a_remedy():
    result = dk.Result.of(dk.Plant("diag(-1, 2)", C="[1 0]", states=["speed", "tilt"]))
    assert result.verdict == "fail"
    assert str(result.checks["detectable"]) == (
        "detectable: refuted. The mode at s = 2 (state `tilt`) is unstable and reaches no output. "
        "Measuring `tilt` would make the plant observable."
    )


@pytest.mark.parametrize(
    ("hidden", "dt", "detectable"),
    [(-2, None, True), (0, None, False), (0.5, None, False), (0.5, 1, True), (-1, 1, False), (-2, 1, False)],
)
def test_detectability_depends_on_the_plane(hidden, dt, detectable):
    result = dk.Result.of(dk.Plant([[3, 0], [1, hidden]], C=[1, 0], dt=dt))
    assert statuses(result) == {"observable": "refuted", "detectable": "proved" if detectable else "refuted"}
    assert result.checks.passed is detectable


def test_a_symbolic_hidden_mode_gives_its_condition():
    check = dk.Result.of(dk.Plant("diag(-1, p - 2)", C="[1 0]")).checks["detectable"]
    assert (check.status, check.required) == ("undecided", False)
    assert "detectable if 2 - p > 0" in check.statement


def test_irrational_entries_cancel_exactly():
    assert dk.Plant("[sqrt(2)*sqrt(3) 0; 0 sqrt(6)]", C="[1 pi]").observability().rank == 1
    assert dk.Plant("[sin(1)^2 + cos(1)^2 0; 0 1]", C="[1 1]").observability().rank == 1


def test_full_rank_with_a_thin_margin_warns():
    result = dk.Result.of(dk.Plant("diag(-1, -1 - 1e-14)", C="[1 1]"))
    assert result.checks["observable"].status == "proved"
    assert "margin is thin" in result.warnings[0]


def test_the_margin_ignores_the_units_of_time_and_outputs():
    A, C = np.array([[-1.0, -25], [1, 0]]), np.array([[0.0, 1]])
    margin = dk.Plant(A, C=C).observability().margin
    assert dk.Plant(1e-9 * A, C=1e12 * C).observability().margin == pytest.approx(margin)
    assert margin > 0.1


def test_a_python_control_system_keeps_its_names_and_period():
    plant = dk.Plant.from_control(control.ss(0.5, 1, 2, 3, 0.1, states=["level"], outputs=["gauge"]))
    assert (plant.states, plant.outputs, plant.dt, plant.D[0]) == (("level",), ("gauge",), sp.Rational(1, 10), 3)
