import itertools

import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import designkit as dk
from tests.examples import derivation, rank

m, I_z, a, b, C_f, C_r, V = sp.symbols("m I_z a b C_f C_r V", positive=True)
p, q = sp.symbols("p q")
NEUTRAL = a * C_f - b * C_r
CRITICAL = C_f * C_r * (a + b) ** 2 - m * V**2 * NEUTRAL
LATERAL = I_z * V**2 * (C_f + C_r) ** 2 + C_f * C_r * (a + b) ** 2 * NEUTRAL
SENSORS = {"gyro": [0, 1, 0, 0], "heading": [0, 0, 1, 0], "course": [1, 0, 1, 0], "Y": [0, 0, 0, 1]}


def vehicle(order, outputs, **biases):
    A = sp.Matrix(
        [
            [-(C_f + C_r) / (m * V), -NEUTRAL / (m * V**2) - 1, 0, 0],
            [-NEUTRAL / I_z, -(a**2 * C_f + b**2 * C_r) / (I_z * V), 0, 0],
            [0, 1, 0, 0],
            [V, 0, V, 0],
        ]
    )
    B, C = sp.Matrix([C_f / (m * V), a * C_f / I_z, 0, 0]), [SENSORS[name][:order] for name in outputs]
    names = {"states": ["beta", "r", "psi", "Y"][:order], "inputs": ["steer"], "outputs": outputs}
    return dk.Plant(A[:order, :order], B[:order, :], C, **names).with_bias(**biases)


def up_to_sign(cases):
    return {frozenset(frozenset({sp.expand(each), sp.expand(-each)}) for each in case) for case in cases}


@pytest.mark.parametrize(
    ("order", "outputs", "biases", "conditions"),
    [
        (2, ["gyro"], {}, [NEUTRAL]),
        (2, ["gyro"], {"inputs": "steer"}, [NEUTRAL]),
        (2, ["gyro"], {"sensors": "gyro"}, [NEUTRAL, CRITICAL]),
        (3, ["heading"], {}, [NEUTRAL]),
        (3, ["gyro", "course"], {}, []),
        (3, ["gyro", "course"], {"sensors": "gyro"}, []),
        (4, ["Y"], {}, [LATERAL]),
    ],
)
def test_the_vehicle_table(order, outputs, biases, conditions):
    plant = vehicle(order, outputs, **biases)
    assert up_to_sign(plant.observability().lost_when) == up_to_sign([each] for each in conditions)


def test_neutral_steer_hides_a_stable_mode_and_the_critical_speed_does_not():
    neutral, critical = vehicle(2, ["gyro"], sensors="gyro").observability().cases
    assert ([mode.states for mode in neutral.modes], neutral.detectable) == ([("beta",)], True)
    assert ([mode.value for mode in critical.modes], critical.detectable) == ([0], False)


def test_the_sign_of_a_solved_parameter_settles_detectability():
    # The lost mode is at V (C_f + C_r) / NEUTRAL, and LATERAL = 0 needs NEUTRAL < 0.
    (case,) = vehicle(4, ["Y"]).observability().cases
    assert case.detectable is True
    assert case.conditions == (LATERAL,)


def test_how_near_the_values_lie():
    (case,) = dk.run(derivation("vehicle_gyro")).plant.observability().cases
    assert case.alone == pytest.approx({"a": 1.6875, "b": 16 / 15, "C_f": 112500, "C_r": 64000})
    ratio = (1.5 * 90000 / (1.2 * 80000)) ** 0.5  # a C_f (1 + d)² = b C_r (1 - d)²
    assert case.distance == pytest.approx((ratio - 1) / (ratio + 1), rel=1e-5)


def test_values_near_a_case_warn_and_values_in_it_fail():
    near, at = (dk.run(derivation("vehicle_gyro", parameters={"C_r": value})) for value in (64010, 64000))
    assert near.verdict == "pass"
    assert any("close to losing" in warning for warning in near.warnings)
    assert (at.verdict, at.to_dict()["observability"]["rank"]) == ("fail", 1)


def test_a_case_that_needs_two_conditions_at_once():
    plant = dk.Plant("diag(-1, -2)", C=[[1, p - 1], [1, q - 2]])
    assert up_to_sign(plant.observability().lost_when) == up_to_sign([[p - 1, q - 2]])


@pytest.mark.parametrize(
    ("declared", "cases"), [({}, [[p], [p + 1]]), ({"positive": True}, []), ({"range": [-3, -0.5]}, [[p + 1]])]
)
def test_declared_signs_prune_the_cases(declared, cases):
    plant = dk.Plant("[0 p*(p + 1); 0 0]", C="[1 0]", parameters={"p": declared})
    assert plant.observability().lost_when == cases


def test_a_plant_that_is_never_observable():
    assert dk.Plant("diag(p, q)", C="[1 0]").observability().lost_when == [[0]]


ENTRIES = st.sampled_from([0, 0, 0, 1, -1, p, q, p - 1, p + q, p * q])


@given(st.lists(ENTRIES, min_size=15, max_size=15), st.integers(1, 2))
def test_the_cases_are_exactly_where_the_rank_falls(entries, outputs):
    A, C = sp.Matrix(3, 3, entries[:9]), sp.Matrix(2, 3, entries[9:])[:outputs, :]
    cases = dk.Plant(A, C=C).observability().lost_when
    for values in itertools.product((-1, 0, 1, 2), repeat=2):
        point = dict(zip((p, q), values, strict=True))
        predicted = any(all(each.subs(point) == 0 for each in case) for case in cases)
        assert predicted == (rank(A.subs(point), C.subs(point)) < 3)


def test_past_the_budget_the_conditions_are_absent_and_the_result_says_so():
    result = dk.run(derivation("vehicle_lateral") | {"budget": 3})
    assert result.to_dict()["observability"]["lost_when"] is None
    assert any("raise `budget`" in warning for warning in result.warnings)


def test_a_sine_and_its_cosine_never_vanish_together():
    assert dk.Plant("diag(-1, -2)", C="[cos(t) sin(t); -sin(t) cos(t)]").observability().lost_when == []


def test_values_within_an_irrational_case_name_its_mode():
    (case,) = dk.Plant("[-1 cos(t); 0 -2]", C="[1 0]", parameters={"t": "pi/2"}).observability().cases
    assert [mode.value for mode in case.modes] == [-2]
