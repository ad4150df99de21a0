import itertools

import numpy as np
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from scipy.optimize import bisect

import designkit as dk
from designkit.verify.profiles import profiles
from designkit.verify.stable import fixed_gain_families
from tests.examples import case, derivation, ranged


def observable(A, C="[1 0]", budget=2000, **ranges):
    parameters = {name: {"range": list(ends)} for name, ends in ranges.items()}
    return dk.Result.of(dk.Plant(A, C=C, parameters=parameters, budget=budget)).checks["observable_over_ranges"]


def stable(design):
    return dk.Result.of(design).checks["stable_over_ranges"]


def test_an_irrational_point_is_enclosed():
    refuted = observable("[-1 p^2-2; 0 -2]", p=(1, 3))
    low, high = map(sp.Rational, refuted.evidence["enclosure"]["p"])
    assert (refuted.status, refuted.required) == ("refuted", True)
    assert low**2 < 2 < high**2 and high - low < 1e-12
    assert observable("[-1 p^2-2; 0 -2]", p=(1.5, 3)).status == "proved"


@pytest.mark.parametrize(
    ("entry", "ends", "status"),
    [
        ("(p^2 - 2)^2", (1, 3), "refuted"),
        ("(p - 1.3)*(p - 1.3000001)", (1, 3), "refuted"),
        ("(p - 1.3)^2 + 1e-20", (1, 3), "proved"),
        ("p - 1", (1, 3), "refuted"),
        ("cos(p)", (0, 1.5), "proved"),
        ("cos(p)", (0, 1.6), "refuted"),
        ("1/(p - 1.3)", (1, 3), "undecided"),
        ("sqrt(p) + 1", (-1, 3), "undecided"),
    ],
)
def test_what_sampling_would_miss(entry, ends, status):
    assert observable([[-1, entry], [0, -2]], budget=300, p=ends).status == status


def test_two_conditions_at_once():
    C = [[1, "3*p - 1"], [1, "7*q - 2"]]
    assert observable("diag(-1, -2)", C, p=(0, 1), q=(0, 1)).evidence["at"] == pytest.approx({"p": 1 / 3, "q": 2 / 7})
    assert observable("diag(-1, -2)", C, p=(0, 1), q=(0.3, 1)).status == "proved"


@pytest.mark.parametrize(("high", "status"), [(2.999999, "proved"), (3, "refuted"), (4, "refuted")])
def test_the_gain_stays_fixed_while_the_model_moves(high, status):
    check = stable(dk.place_observer(dk.Plant("a", C=1, parameters=ranged(a=(0, 1, high))), [-2]))  # L = 3
    assert (check.status, check.required) == (status, True)
    assert "constant" in check.statement if status == "proved" else check.evidence["at"]["a"] >= 3


@pytest.mark.parametrize("sample_time", [None, 0.1])
@given(st.integers(-3, 3), st.sampled_from([-1, 1]))
def test_a_narrow_unstable_window_is_found(sample_time, place, side):
    # With no gain, the pole is at side/10000 - (p - place/7)².
    plant = dk.Plant(f"{side}e-4 - (p - {place}/7)^2", C=1, parameters=ranged(p=(-1, 1, 1)))
    assert stable(dk.given_observer(plant, 0, sample_time=sample_time)).status == ("proved" if side < 0 else "refuted")


@pytest.mark.parametrize("sample_time", [None, 0.01])
@pytest.mark.parametrize(("low", "status"), [(0.7, "proved"), (0.1, "refuted")])
def test_the_loop_of_the_true_plant_with_the_nominal_observer(sample_time, low, status):
    # At rest the compensator's gain is 3·11/13, which holds the unstable pole at 1 only while b > 13/33.
    plant = dk.Plant(1, "b", 1, parameters=ranged(b=(low, 1, 1.5)))
    observer = dk.place_observer(plant, [-10], sample_time=sample_time)
    check = stable(dk.Compensator(observer, dk.place_controller(plant, [-2], sample_time=sample_time)))
    assert check.status == status
    assert "loop of the true plant" in check.statement
    assert stable(observer).status == "proved"


@pytest.mark.parametrize(
    "design",
    [
        lambda plant: dk.reduced_observer(plant, [-10]),
        lambda plant: dk.reduced_observer(plant, [-10], sample_time=0.01),
        lambda plant: dk.kalman_observer(plant, 1, 1, sample_time=0.01, measure_every=2),
        lambda plant: dk.constrained_observer(plant, bounds=1, sample_time=0.01),
        lambda plant: dk.unknown_input_observer(plant, sample_time=0.01),
    ],
)
def test_every_method_is_covered(design):
    plant = dk.Plant("[0 1; -k -1]", [0, 1], [1, 0], G=[0, 1], parameters=ranged(k=(4, 5, 6)))
    assert stable(design(plant)).status == "proved"


def test_past_the_budget_the_share_is_given():
    # The pole is at -(p - 1/3)², which touches the boundary at one value that no cell's centre meets.
    check = stable(dk.given_observer(dk.Plant("-(p - 1/3)^2", C=1, parameters=ranged(p=(0, 1, 1)), budget=40), 0))
    assert check.status == "undecided" and 0.9 < check.evidence["share"] < 1
    assert check.evidence["proved_within"]["p"] == pytest.approx([1 / 3, 1], abs=0.02)
    assert "% of the ranges" in check.statement and "budget" not in check.statement


def test_an_undecided_loop_keeps_the_proof_of_the_error_matrix():
    plant = dk.Plant(0, "(p - 1/3)^2", 1, parameters=ranged(p=(0, 1, 1)), budget=40)
    check = stable(dk.Compensator(dk.given_observer(plant, 5), dk.given_controller(plant, 1)))
    assert (check.status, check.evidence["shares"]["error"]) == ("undecided", 1)


def test_a_textbook_loop_with_two_uncertain_masses():
    assert dk.run(case("cart_pendulum_ranges")).checks["stable_over_ranges"].status == "proved"
    wide = ranged(M=(0.05, 0.5, 0.55))
    assert dk.run(case("cart_pendulum_ranges", parameters=wide)).checks["stable_over_ranges"].status == "refuted"


@pytest.mark.parametrize("seed", range(12))
def test_the_verdict_changes_where_a_grid_finds_the_first_unstable_point(seed):
    generator, T = np.random.default_rng(seed), 10.0 ** -(1 + seed % 4)
    A0, A1, A2 = generator.integers(-3, 4, (3, 3, 3))
    B, C = generator.integers(1, 3, (3, 1)), np.array([[1, 0, 0], [0, 1, 1]])
    p, q = sp.symbols("p q")
    A = sp.Matrix(A0) + sp.sin(p) * sp.Matrix(A1) + p * q / (3 + q) * sp.Matrix(A2) + q * sp.eye(3)

    def loop(size):
        plant = dk.Plant(A, B, C, parameters=ranged(p=(-size, 0, size), q=(-size, 0, size)))
        return dk.Compensator(
            dk.kalman_observer(plant, 1, 1, sample_time=T), dk.lqr_controller(plant, 1, 1, sample_time=T)
        )

    law, L, flow = loop(1).realization(), loop(1).observer.gain_value, sp.lambdify([p, q], A)

    def is_stable(size):
        for point in itertools.product(np.linspace(-size, size, 7), repeat=2):
            Phi, Gamma = np.hsplit(expm(T * np.block([[flow(*point), B], [np.zeros((1, 4))]]))[:3], [3])
            matrices = (Phi - L @ C, np.block([[Phi, -Gamma @ law.C], [law.B @ C, law.A]]))
            if max(np.abs(np.linalg.eigvals(M)).max() for M in matrices) >= 1:
                return False
        return True

    limit = bisect(lambda size: is_stable(size) - 0.5, 1e-6, 2.9, xtol=1e-9, rtol=1e-4)
    assert [stable(loop(round(limit * factor, 9))).status for factor in (0.9, 1.01)] == ["proved", "refuted"]


def test_the_vehicle_meets_neutral_steer_with_softer_rear_tyres():
    result = dk.run(derivation("vehicle_scheduled", parameters={"C_r": {"value": 90000, "range": [60000, 100000]}}))
    at = result.checks["observable_over_ranges"].evidence["at"]
    assert result.verdict == "fail"
    assert 1.2 * at["C_f"] == pytest.approx(1.5 * at["C_r"])


def test_the_margin_and_the_bias_by_hand():
    observer = dk.place_observer(dk.Plant("-a", 1, 1, parameters=ranged(a=(1, 1, 2))), [-10])
    (sweep,) = profiles(observer, fixed_gain_families(observer, None), most=4)
    assert sweep.margins["error"] == pytest.approx(sweep.values + 9)
    assert sweep.bias[:, 0] == pytest.approx(1 / sweep.values - (1 + 9 / sweep.values) / 10, abs=1e-5)
    assert np.abs(sweep.bias).max() > 0.04


def test_a_time_constant_causes_no_steady_bias():
    observer = dk.place_observer(dk.Plant("-a", "a", 1, parameters=ranged(a=(1, 1, 2))), [-10])
    (sweep,) = profiles(observer, fixed_gain_families(observer, None), most=4)
    assert (sweep.bias == 0).all()


@pytest.mark.parametrize("a", [{"range": [0, 3]}, {"value": 1, "range": [0, 3]}])
def test_only_the_values_that_matter_are_waited_for(a):
    plant = dk.Plant("a", "b", 1, dt=1, parameters={"a": a, "b": {}})
    assert stable(dk.given_observer(plant, 0.5)).status == "refuted"


def test_a_range_that_no_proof_covers_is_a_warning():
    plant = dk.Plant("a", 1, 1, dt=1, parameters=ranged(a=(0.9, 1, 1.1), k=(0, 1, 5)))
    assert "range of `k`:" in dk.Result.of(dk.given_observer(plant, "k")).warnings[0]
    assert "needs an observer" in dk.Result.of(dk.given_controller(plant, 1)).warnings[0]


def test_an_undecided_check_says_where():
    assert "includes p = 3.141" in observable("[-1 1+cos(p); 0 -2]", budget=300, p=(0, 4)).statement
