"""A filter's checks are about the plant as the filter runs it."""

import pytest

import designkit as dk
from tests.examples import case

FILTER = {"method": "extended_kalman", "sample_time": 0.25, "Q": 1e-6, "R": 0.01}
SPRING = ["x' = z", "z' = -pi^2*x"]
SWAP = ["x[k+1] = z[k]", "z[k+1] = -x[k]"]
TANKS = ["a' = u - sqrt(max(a, 0) + 0.001)", "b' = sqrt(max(a, 0) + 0.001) - b"]


def designed(plant, parameters=None, **keys):
    """The filter alone, which is not simulated."""
    keys = keys if "method" in keys else FILTER | keys
    keys = {key: value for key, value in keys.items() if key != "method"}
    plant = plant if isinstance(plant, dk.Plant) else dk.Plant.from_equations(**plant, parameters=parameters)
    return dk.extended_kalman_observer(plant, **keys)


def from_case(name, **keys):
    design = case(name)
    return designed(design["plant"], design.get("parameters"), **design["observer"] | keys)


def local(equations, measurements, **keys):
    return dk.Plant.from_equations(equations, measurements, **keys).nonlinear_observability()


def test_a_varying_parameter_is_frozen_as_in_the_filter():
    observer = from_case("claims/frozen_parameter")
    check = observer.verify()["locally_observable"]
    assert (check.status, check.evidence["rank"]) == ("refuted", 1)
    assert observer.plant.nonlinear_observability().observable


def test_a_varying_parameter_of_a_matrix_is_frozen_too():
    plant = dk.Plant("[0 0; 0 0]", C="[1 p]", parameters={"p": {"value": 1, "range": [0.5, 2], "varying": True}})
    assert designed(plant).verify()["locally_observable"].status == "refuted"


def test_a_slow_measurement_can_alias():
    assert from_case("claims/aliased_measurements").verify()["sampling_keeps_observability"].status == "refuted"


@pytest.mark.parametrize(
    ("equations", "measurements", "every", "status"),
    [
        (SPRING, {"y": "x"}, 3, "proved"),
        (SPRING, {"y": "x", "v": "z"}, [4, 8], "proved"),
        (SPRING, {"y": "x", "v": "2*x"}, [4, 8], "refuted"),
        ([*SPRING, "w' = -w"], {"y": "x", "v": "w"}, [4, 1], "undecided"),
        ([*SPRING, "w' = -w"], {"y": "x", "v": "w"}, [1, 4], "proved"),
        (SWAP, {"y": "x[k]"}, 2, "refuted"),
        (SWAP, {"y": "x[k]"}, 3, "proved"),
        (SWAP, {"y": "tanh(x[k])"}, 2, "undecided"),
        (SWAP, {"y": "tanh(x[k])"}, 3, "proved"),
    ],
)
def test_each_output_counts_at_its_own_rate(equations, measurements, every, status):
    plant = {"equations": equations, "measurements": measurements, "dt": 0.25 if equations is SWAP else None}
    check = designed(plant, measure_every=every).verify()["sampling_keeps_observability"]
    assert (check.status, check.required) == (status, True)


@pytest.mark.parametrize(("every", "warned"), [([4, 1], True), ([1, 4], False)])
def test_a_nonlinear_oscillation_is_judged_by_the_outputs_that_see_it(every, warned):
    plant = {"equations": [*SPRING, "w' = -w"], "measurements": {"y": "tanh(x)", "v": "w"}}
    assert any("3.14 rad/s" in warning for warning in designed(plant, measure_every=every).warnings) == warned


def test_an_input_held_at_zero_reveals_no_gain():
    check = dk.run(case("claims/input_held_at_zero")).checks["locally_observable"]
    assert (check.status, check.evidence["unobservable"]) == ("refuted", ["k"])


def test_a_region_or_range_of_no_width_is_a_constant():
    two_gains = {"equations": "x' = -x + k*u + c", "measurements": {"y": "x"}, "unknown_parameters": ["k", "c"]}
    assert local(**two_gains, region={"u": (2, 3)}).observable
    assert local(**two_gains, region={"u": (2, 2)}).observable is False
    assert local(**two_gains, region={"u": ("v", "v")}, parameters={"k": 1, "c": 1, "v": {}}).observable is False
    assert local("x' = -k*x", {"y": "x"}, unknown_parameters=["k"], region={"x": (0, 0)}).observable is None
    still = {"p": {"value": 1, "range": [1, 1], "varying": True}}
    assert local(["x' = 0", "b' = 0"], {"y": "tanh(x + p*b)"}, parameters=still).observable is False


def test_a_length_that_is_not_kept_reveals_nothing():
    result = dk.run(case("claims/length_not_kept"))
    assert result.checks["locally_observable"].status == "refuted"
    assert result.checks["locally_observable"].evidence["unobservable"] == ["a", "b", "k"]
    assert any("do not keep the length" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("equations", "output", "observable", "warned"),
    [
        (["a' = -k*b", "b' = k*a"], "a", True, False),
        (["a' = -b - k*a", "b' = a - k*b"], "a", False, True),
        (["a' = -b + k*a*(1 - a^2 - b^2)", "b' = a + k*b*(1 - a^2 - b^2)"], "a", False, False),
        (["a' = -b", "b' = a"], "a + k*(a^2 + b^2 - 1)", False, False),
        (["a[k+1] = c*(a[k] - b[k]/9)", "b[k+1] = c*(b[k] + a[k]/9)"], "a[k]", False, False),
        (["a[k+1] = a[k] - c*b[k]", "b[k+1] = b[k] + c*a[k]"], "a[k]", True, False),
    ],
)
def test_only_motion_on_the_sphere_counts(equations, output, observable, warned):
    discrete = "[" in output
    keys = {"unit_length": ["a", "b"], "unknown_parameters": ["c" if discrete else "k"], "dt": 1 if discrete else None}
    analysis = local(equations, {"y": output}, **keys)
    assert bool(analysis.observable) == observable
    assert bool(analysis.warnings()) == warned


def test_a_blind_part_of_the_region_is_named():
    check = from_case("claims/blind_in_part").verify()["locally_observable"]
    assert check.status == "undecided"
    assert "where `x - 100` is positive" in check.statement


@pytest.mark.parametrize(
    ("output", "blind", "seeing"),
    [
        ("x + acos(cos(x))", (0.1, 3.5), (0.1, 3)),
        ("x + asin(sin(x))", (-1, 1.7), (-1, 1.5)),
        ("sin(x) + sqrt(1 - cos(x)^2)", (0.1, 3.5), (0.1, 3)),
        ("x - sqrt(x^2 - 2*x + 1)", (0, 1.0001), (0, 0.9)),
    ],
)
def test_a_branch_can_hide_part_of_the_region(output, blind, seeing):
    keys = {"equations": "x' = u", "measurements": {"y": output}, "operating_point": {"x": 0.5}}
    assert local(**keys, region={"x": blind}).observable is None
    assert local(**keys, region={"x": seeing}).observable


def test_limits_count_as_a_region():
    assert from_case("models/guarded_root").verify().passed
    plant = {"equations": TANKS, "measurements": {"y": "b"}}
    assert designed(plant, initial_estimate=4, state_limits={"a": (0.1, "inf")}).verify().passed
    assert not designed(plant, initial_estimate=4, state_limits={"a": (-1, "inf")}).verify().passed
    assert "`plant.region`" in designed(plant, initial_estimate=4).verify()["locally_observable"].statement


def test_a_state_may_drift():
    assert not from_case("models/dead_reckoning").verify().passed
    observer = from_case("models/dead_reckoning", may_drift=["s"])
    assert observer.verify().passed
    assert not observer.warnings
    assert "without bound" in observer.verify()["locally_observable"].statement


@pytest.mark.parametrize(
    ("equations", "output", "drifting", "status"),
    [
        (["x' = v*cos(a)", "z' = v*sin(a)", "a' = u", "v' = 0"], "v", ["x", "z", "a"], "proved"),
        (["x' = v*cos(a)", "z' = v*sin(a)", "a' = u", "v' = 0"], "v", ["x", "z"], "refuted"),
        (["x' = v", "z' = 0", "v' = 0"], "x - z", ["x", "z"], "proved"),
        (["x' = v", "z' = 0", "v' = 0"], "x - z", ["x"], "refuted"),
    ],
)
def test_the_other_states_must_be_determined(equations, output, drifting, status):
    observer = designed({"equations": equations, "measurements": {"y": output}}, may_drift=drifting)
    assert observer.verify()["locally_observable"].status == status


def test_a_drifting_state_must_exist_and_be_hidden():
    plant = {"equations": SPRING, "measurements": {"y": "x"}}
    assert "`may_drift` lists `z`" in designed(plant, may_drift=["z"]).warnings[0]
    with pytest.raises(dk.InputError, match="may_drift"):
        designed(plant, may_drift=["q"])


def test_a_constant_gain_refuses_noise_in_an_output_whatever_its_slope():
    with pytest.raises(dk.InputError, match=r"plant\.measurements\.sonar: depends on the disturbance `n`"):
        dk.run(case("claims/noise_in_output") | {"observer": {"method": "place", "poles": [0.5]}})


@pytest.mark.parametrize("observer", [FILTER, {"method": "place", "poles": [-1, -2]}])
@pytest.mark.parametrize(
    ("plant", "cause"),
    [
        ({"equations": "x'' = -x + x*w", "measurements": {"y": "x''"}, "disturbances": ["w"]}, "disturbance `w`"),
        ({"equations": "x'' = -x + x*n", "measurements": {"y": "x + n"}, "faults": ["n"]}, "fault `n`"),
    ],
)
def test_no_method_drops_a_misplaced_signal(observer, plant, cause):
    with pytest.raises(dk.InputError, match=cause):
        dk.run({"plant": plant, "observer": observer})
