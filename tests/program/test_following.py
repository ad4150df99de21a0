"""Schedules as they run: in C, in Python, in the report's listing, in simulations and in replays."""

import pickle

import numpy as np
import pytest

import designkit as dk
from designkit.program.calls import Calls
from designkit.program.graph.nodes import Node
from designkit.program.graph.statements import flattened
from designkit.program.listing import python_listing
from tests.compiled import Compiled
from tests.examples import case, ranged

T = 0.05
K = ranged(k=(2, 3, 4))
SPRING = {"equations": ["x' = v", "v' = -k*x - v + k*u"], "inputs": ["u"], "measurements": {"y": "x"}}
PENDULUM = SPRING | {"equations": ["x' = v", "v' = -k*sin(x) - v + u"]}
LOADED = {
    "equations": ["x' = -k*x + u + d + 1"],
    "inputs": ["u"],
    "disturbances": ["d"],
    "faults": ["n"],
    "measurements": {"y": "k*x", "z": "x + n + u/k"},
    "operating_point": {"x": "2/k", "u": 1},
}
PLACED = {"method": "place", "poles": [-5, -6]}
FILTER = {"method": "extended_kalman", "Q": "k*1e-3", "R": "1e-2/k"}
DESIGNS = {
    "placed": (SPRING, PLACED),
    "reduced": (SPRING | {"measurements": {"y": "k*x + v + u"}}, {"method": "reduced", "poles": [-5]}),
    "unknown input": (LOADED, {"method": "unknown_input", "L": "[0.3/k -0.1; -0.1 -1.7; 0.3 -0.5]"}),
    "delays": (SPRING | {"input_delay": 0.1, "output_delay": 0.15}, PLACED),
    "equations": (PENDULUM, PLACED | {"model": "nonlinear"}),
    "filter": (PENDULUM, FILTER),
    "late filter": (PENDULUM | {"output_delay": 0.075}, FILTER),
}
ROWS = np.random.default_rng(0).normal(size=(30, 3))


def design(name, precision="float64", **tables):
    plant, observer = DESIGNS[name]
    deployment = {"schedule": ["k"], "precision": precision, "signals": "absolute"}
    keys = {"parameters": K, "plant": plant, "observer": observer | {"sample_time": T}, "deployment": deployment}
    return keys | tables


def signals(result):
    outputs = len(result.plant.outputs)
    return ROWS[:, :outputs], ROWS[:, outputs : outputs + 1]


@pytest.mark.parametrize(
    ("name", "precision"),
    [*((name, "float64") for name in DESIGNS), *((name, "float32") for name in ("unknown input", "delays"))],
)
def test_a_scheduled_observer_is_the_one_designed_at_that_value(tmp_path, name, precision):
    result = dk.run(design(name, precision))
    assert result.verdict == "pass" and result.schedule.check.status == "proved"
    y, u = signals(result)
    start = result.observer.initial_estimate
    running, compiled, scope = result.start(), Compiled(result, tmp_path), {}
    exec(python_listing(result.program), scope)
    listed = scope["Observer"]()
    running.schedule(k=3.7)
    assert compiled.schedule(k=3.7) == listed.schedule([3.7]) == 0
    estimates, digits = running.run(y, u).estimates, 1e-12 if precision == "float64" else 1e-4
    assert compiled.run(np.hstack([y, u])) == pytest.approx(estimates, abs=digits)
    assert np.array(list(map(listed.step, y, u))) == pytest.approx(estimates, abs=digits)
    expected = result.observer.at(k=3.7).start(start).run(y, u).estimates
    assert estimates == pytest.approx(expected, abs=1e-4)
    assert np.abs(result.start().run(y, u).estimates - expected).max() > 0.01


def test_a_schedule_computes_in_double_whatever_its_functions():
    plant = {
        "equations": ["x' = -(drag(k) + if(k > 3, 0.1, 0.3) + sinc(k))*x"],
        "tables": {"drag": {"x": [0, 3.3, 5], "y": [1.1, 2.3, 2.9]}},
        "measurements": {"y": "x"},
    }
    result = dk.run(design("placed", "float32", plant=plant, observer={"method": "given", "L": 0.5, "sample_time": T}))
    schedule = Calls(result.program).schedule_as_exported()
    nodes = [node for part in (schedule, *schedule.callees) for node in flattened(part.body) if type(node) is Node]
    assert {node.op for node in nodes if node.kind == "real"} == {"convert"}
    running = result.start([1.0])
    running.schedule(k=3.5)
    rate = 2.3 + 0.6 * 0.2 / 1.7 + 0.1 + np.sin(3.5) / 3.5
    assert running.predict() == pytest.approx([np.exp(-rate * T)], rel=2e-7)


def test_each_copy_has_its_own_values_and_a_bad_one_changes_nothing():
    parameters = ranged(a=(0.1, 0.5, 0.9), b=(-1, 1, 2))
    observer = dk.given_observer(dk.Plant(A="a", B="1/b", C=1, dt=1, parameters=parameters), L="a")
    result = dk.Result.of(observer, schedule=["a", "b"])
    running = pickle.loads(pickle.dumps(result.start([1.0])))
    a = np.linspace(0.1, 0.9, 2000)
    running.schedule(a=a)
    running.schedule(b=2)
    refused = [
        ({"a": 1}, "a: the value 1 lies outside"),
        ({"a": np.nan}, "outside"),
        ({"a": "fast"}, "expected a number"),
        ({"c": 1}, "not known"),
        ({"b": [1, 2]}, "one for each copy"),
        ({"a": 0.3, "b": np.arange(2000) % 2}, "no value at a = 0.3 and b = 0"),
    ]
    for values, cause in refused:
        with pytest.raises(dk.InputError, match=cause):
            running.schedule(**values)
    assert running.predict([1.0])[:, 0] == pytest.approx(a + 0.5)
    with pytest.raises(dk.InputError, match="has none"):
        observer.start().schedule(a=0.2)


def test_the_shared_filter_takes_its_resistance_at_run_time(tmp_path):
    result = dk.run(case("loops/filter_with_schedule"))
    t = np.arange(3000) * 1e-4
    angle, middle = 100 * t, 100 * (t + 5e-5)
    current = 1.5 * np.column_stack([np.cos(angle), np.sin(angle)])
    along, across = (
        np.column_stack([np.cos(middle), np.sin(middle)]),
        np.column_stack([-np.sin(middle), np.cos(middle)]),
    )
    rows = np.hstack([current, 0.7 * 1.5 * along + (0.002 * 1.5 + 0.05) * 100 * across])
    compiled, errors = Compiled(result, tmp_path), []
    for resistance in (0.5, 0.7):
        compiled.start([1.5, 0, 100, 0])
        assert compiled.schedule(R=resistance) == 0
        errors.append(abs(np.angle(np.exp(1j * (compiled.run(rows)[-1, 3] - angle[-1])), deg=True)))
    assert errors == pytest.approx([np.degrees(np.arctan(0.2 * 1.5 / 5)), 0], abs=0.15)
    assert (result.verdict, compiled.schedule(R=0.71)) == ("pass", 2)
    assert not any("range of `R`" in warning for warning in result.warnings)


def test_a_filters_integrator_suits_the_whole_range():
    plant = dk.Plant.from_equations("x' = -k*x", {"y": "x"}, parameters=ranged(k=(1, 1, 400)))
    running = dk.Result.of(dk.extended_kalman_observer(plant, Q=1, R=1, sample_time=0.01), schedule=["k"]).start([1])
    running.schedule(k=400)
    assert running.predict() == pytest.approx([np.exp(-4)], abs=2e-5)


@pytest.mark.parametrize("name", ["equations", "filter"])
def test_equations_that_are_too_stiff_at_one_end_fail(name):
    result = dk.run(design(name, parameters=ranged(k=(2, 3, 1e12))))
    assert (result.verdict, result.schedule.check.status) == ("fail", "undecided")
    assert "stiff" in result.schedule.check.statement and result.to_dict()["verdict"] == "fail"


@pytest.mark.parametrize(
    ("equation", "keys", "id", "finding"),
    [
        ("x' = -x/(k - 2)", {}, "defined_as_scheduled", "At k = 2, the equations need"),
        ("x' = -k*x", {"R": "k - 2"}, "defined_as_scheduled", "in `R` is 0"),
        ("x' = -k*x", {"Q": "3.5 - k"}, "defined_as_scheduled", "in `Q` is -0.5"),
        ("x'' = -x + (k - 2.5)*z; z' = 0", {}, "observable_over_ranges", "lost at k = 2.5"),
    ],
)
def test_a_filters_schedule_is_refuted(equation, keys, id, finding):
    plant = dk.Plant.from_equations(equation.split("; "), {"y": "x"}, parameters=K)
    observer = dk.extended_kalman_observer(plant, **{"Q": 1, "R": 1} | keys, sample_time=T)
    result = dk.Result.of(observer, schedule=["k"])
    assert (dk.Result.of(observer).verdict, result.verdict, result.checks[id].status) == ("pass", "fail", "refuted")
    assert finding in result.checks[id].statement


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("reduced", {"observer": {"method": "reduced", "z_poles": ["k/3.5"], "sample_time": T}}),
        (
            "unknown input",
            {
                "observer": {
                    "method": "unknown_input",
                    "L": "[0.1 + (k - 3)*(k - 2), -0.1; -0.1, -1.7; 0.3, -0.5]",
                    "sample_time": T,
                }
            },
        ),
        ("equations", {"observer": {"method": "given", "model": "nonlinear", "L": "[k^3/28; 0]", "sample_time": T}}),
        ("filter", {"controller": {"method": "given", "K": "[0, 5*(3 - k)]"}}),
    ],
)
def test_a_schedule_that_is_unstable_at_one_end_is_refuted(name, keys):
    result = dk.run(design(name, **keys))
    assert result.checks["stable_as_scheduled"].evidence["at"] == {"k": 4}
    assert [check.id for check in result.checks.values() if check.required and check.status != "proved"] == [
        "stable_as_scheduled"
    ]


@pytest.mark.parametrize(
    ("name", "plant", "cause"),
    [
        ("placed", {"input_delay": 0.075}, "needs delays of whole samples"),
        ("placed", {"input_delay": "k*0.05"}, "`k` cannot be scheduled, since it sets a delay"),
        ("filter", {"unknown_parameters": ["k"]}, "the filter estimates it"),
    ],
)
def test_a_refusal_names_its_reason(name, plant, cause):
    with pytest.raises(dk.InputError, match=rf"deployment\.schedule: .*{cause}"):
        dk.run(design(name, plant=DESIGNS[name][0] | plant))


def test_a_proof_of_convergence_keeps_its_gain_and_its_equations_follow():
    observer = {"method": "lmi", "model": "nonlinear", "decay_rate": 1, "sample_time": T}
    result = dk.run(design("equations", plant=PENDULUM | {"region": {"x": [-1, 1]}}, observer=observer))
    assert (result.verdict, result.checks["converges_in_region"].status) == ("pass", "proved")
    assert (result.schedule.table, result.schedule.formulas) == (None, {})
    assert "hold the given values" in result.observer.warnings[0]
    assert not any("hold the given values" in warning for warning in result.warnings)


@pytest.mark.parametrize("name", ["placed", "delays", "unknown input", "filter"])
def test_a_scheduled_loop_tracks_on_the_true_plant(name):
    tracked = {"method": "lqr", "Q": 1, "R": 1, "track": ["x"]}
    simulation = {"true_parameters": {"k": 3.9}, "references": 0.1, "duration": 15}
    plant = {"plant": SPRING} if name == "filter" else {}
    result = dk.run(design(name, controller=tracked, simulation=simulation, **plant))
    assert result.checks["stable_as_scheduled"].status == "proved"
    assert result.simulations[0]["observer"].states[-1, 0] == pytest.approx(0.1, abs=1e-4)


def test_a_simulation_gives_the_observer_only_what_is_scheduled():
    keys = design("placed", simulation={"true_parameters": {"k": 4}, "inputs": 1, "initial_state": [0, 0]})
    told, untold = (dk.run(keys | {"deployment": table}).simulations[0] for table in ({"schedule": ["k"]}, {}))
    assert np.abs(told["observer"].rms).max() < 1e-12 and np.abs(untold["observer"].rms).max() > 0.01
    assert (told.to_dict()["scheduled"], "scheduled" in untold.to_dict()) == (["k"], False)


def test_a_filters_assumed_noise_follows_its_schedule():
    observer = FILTER | {"R": "1e-2*10^(k - 3)", "sample_time": T}
    simulation = {"true_parameters": {"k": 4}, "as_assumed": True, "duration": 2}
    found = dk.run(design("filter", plant=SPRING, observer=observer, simulation=simulation)).simulations[0]
    assert found.experiment.noise.R[0, 0] == pytest.approx(0.1)
    assert np.nanmean(found["observer"].consistency.nis) == pytest.approx(1, abs=0.07)


def replayed(result, folder, title, k, **options):
    y, u = signals(result)
    table = np.column_stack([T * np.arange(len(y)), y, u, k])
    np.savetxt(folder / "log.csv", table, delimiter=",", header=f"time,y,u,{title}", comments="")
    found = dk.replay(result, folder / "log.csv", folder / "out.csv", **options)
    return found, np.loadtxt(folder / "out.csv", delimiter=",", skiprows=1)[:, 1:3]


@pytest.mark.parametrize("name", ["reduced", "filter"])
def test_a_replay_follows_the_logs_column_as_the_c_would(tmp_path, name):
    result, k = dk.run(design(name)), np.linspace(2, 4, len(ROWS))
    k[[7, 8]] = 9
    compiled, expected = Compiled(result, tmp_path), []
    for value, row in zip(k, np.hstack(signals(result)), strict=True):
        compiled.schedule(k=value)
        expected.append(compiled.run([row])[0])
    found, estimates = replayed(result, tmp_path, "k", k)
    assert estimates == pytest.approx(np.array(expected), abs=1e-12)
    assert "followed the log's `k`" in found.notes[-1]
    assert any(warning.startswith("In 2 samples, a scheduled parameter was outside") for warning in found.warnings)


def test_a_replay_says_what_it_used_without_a_column(tmp_path):
    result, k = dk.run(design("reduced")), np.full(len(ROWS), 4)
    found, estimates = replayed(result, tmp_path, "K", k)
    assert estimates == pytest.approx(result.start().run(*signals(result)).estimates)
    assert any("no column for the scheduled `k`, so the observer kept k = 3" in warning for warning in found.warnings)
    named = dk.run(design("reduced", log={"columns": {"k": "K"}}))
    expected = result.observer.at(k=4).start().run(*signals(result)).estimates
    assert replayed(named, tmp_path, "K", k)[1] == pytest.approx(expected)
