"""The rank test for equations with conditions, the time and mass matrices."""

import pytest
import sympy as sp
from flint import ctx

import designkit as dk
from designkit.model.nonlinear.gradients import Gradients
from designkit.model.nonlinear.model import rank_model
from tests.examples import case


def analysis(equations, output, **keys):
    return dk.Plant.from_equations(equations, {"y": output}, **keys).nonlinear_observability()


@pytest.mark.parametrize(
    ("output", "keys", "observable"),
    [
        ("if(x > 0, 9*x, 4*x)", {}, True),
        ("if(x > 0, x, 1)", {}, None),
        ("if(x > 0, x, 1)", {"region": {"x": [1, 2]}}, True),
        ("if(x > 0, sqrt(x), x)", {}, True),
        ("if(x == 0, 1, sin(x)/x)", {}, True),
        ("sinc(x)", {}, True),
        ("mod(x, 2*pi)", {}, True),
        ("floor(x)", {}, None),
        ("x*floor(x)", {"region": {"x": [1.5, 4]}}, True),
        ("x*floor(x)", {"region": {"x": [0.5, 4]}}, None),
        ("x*(floor(x) - 900)", {}, None),
        ("x*(t < 5)", {}, None),
    ],
)
def test_every_branch_counts(output, keys, observable):
    assert analysis("x' = u", output, **keys).observable is observable


def test_a_square_wave_drives_a_linear_plant_without_changing_its_rank():
    assert analysis("x'' = -x + (mod(t, 2) < 1) + mod(t, 3)", "x").observable
    assert analysis(["a' = b*(floor(t) < 900)", "b' = 0"], "a").observable is None


def test_the_time_runs_at_its_own_rate():
    assert analysis(["a' = 0", "b' = 0"], "a + b*t").observable
    # x - t is constant, so only one product is seen. An input in the time's place would reveal both factors.
    assert analysis(["x' = 1", "b' = 0"], "(x - t)*b").rank == 1
    assert analysis(["x' = 1", "b' = 0"], "(x - u)*b").rank == 2


def test_difference_equations_meet_only_the_times_of_their_samples():
    assert analysis("x[k+1] = x[k]", "x*sin(pi*t)", dt=0.37).observable
    assert not analysis("x[k+1] = x[k]", "x*sin(pi*t)", dt=1).observable


def test_a_sampled_state_stays_in_its_piece_only_where_the_switch_is_constant():
    moved = ["a[k+1] = b", "b[k+1] = c", "c[k+1] = if(w > 0, w, 2*w)"]
    assert analysis([*moved, "w[k+1] = w"], "a", dt=1).observable
    assert analysis([*moved, "w[k+1] = -w"], "a", dt=1).observable is None


def test_solving_with_a_mass_matrix_gives_the_gradients_of_its_inverse():
    equations = ["q = [a; b; c]", "M = [3, cos(b), 0; sin(a), 0.1, c; 1, 2, 4]", "q'' = M\\[u - a'; a*b; -sin(c)]"]
    plant = dk.Plant.from_equations(equations, {"y": "a''^2 + b"})
    model = rank_model(plant, plant.model, with_values=True)
    with ctx.workprec(200):
        solved, inverted = (
            Gradients(form, lambda symbol, term: model.drawn(symbol, 0, sample=term), 2000).rows(0)
            for form in (model, model.explicit())
        )
        for _ in range(4):
            row, expected = next(solved), next(inverted)
            assert {k: float(row[k]) for k in expected} == pytest.approx({k: float(v) for k, v in expected.items()})


def test_six_links_are_observable_from_one_angle_unless_they_are_weightless():
    written = case("models/six_links")["plant"]
    assert dk.Plant.from_equations(**written).nonlinear_observability().observable
    weightless = analysis([line.replace("9.81", "0") for line in written["equations"]], "q1 - q0")
    (turn,) = weightless.symmetries
    assert weightless.observable is False and turn.direction == {f"q{k}": sp.S.One for k in range(6)}
