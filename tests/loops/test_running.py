"""The running loop, beside textbook code and beside its own C."""

import pickle
from collections import deque

import control
import numpy as np
import pytest

import designkit as dk
from tests.compiled import CompiledLoop
from tests.examples import floats, pendulum
from tests.loop_cases import designed

T = 0.02
OBSERVERS = {
    "predictor": lambda plant: dk.place_observer(plant, [-20, -22, -24], sample_time=T),
    "current": lambda plant: dk.place_observer(plant, [-20, -22, -24], sample_time=T, form="current"),
    "reduced": lambda plant: dk.reduced_observer(plant, [-20, -22], sample_time=T),
    "unknown input": lambda plant: dk.unknown_input_observer(plant, [-20, -22, -24], sample_time=T),
    "two rates": lambda plant: dk.place_observer(plant, [-10, -11, -12], sample_time=T, measure_every=2),
    "constrained": lambda plant: dk.constrained_observer(plant, [-20, -22, -24], sample_time=T, bounds=1e-3),
    "filter": lambda plant: dk.extended_kalman_observer(plant, Q=[1e-4, 1e-6, 1], R=1e-6, sample_time=T),
}
GOALS = {
    "track": {"track": ["y1"]},
    "integral": {"integral_action": ["y1"]},
    "both": {"track": "y1", "integral_action": "y1"},
}


def joined(observer, goal, D=0, limit=np.inf, computing=0, **delays):
    plant = dk.Plant(*floats(pendulum())[:3], D, **delays).with_bias(inputs="u1")
    poles = [-6, -7, -8][: 2 + (goal != "track")]
    keys = GOALS[goal] | {"limits": {"u1": [-limit, limit]}, "computing_delay": computing}
    return dk.Compensator(OBSERVERS[observer](plant), dk.place_controller(plant, poles, sample_time=T, **keys))


def on_the_pendulum(running, r, samples, D=0, late=0, load=0.0, rest=0.0):
    """Its readings and inputs, from rest under the input `rest`. `late` counts half samples."""
    A, B, C, _ = floats(pendulum())
    half = control.ss(A, B, C, 0).sample(T / 2)
    x, acting, waiting, history = np.array([0, (rest + load) / 25]), rest, deque([rest] * late), []
    for _ in range(samples):
        y = x[1] + D * ((waiting[0] if late else acting) + load)
        (u,) = running.step([y], [r])
        history.append((y, u))
        for _ in range(2):
            waiting.append(u)
            acting = waiting.popleft()
            x = half.A @ x + half.B[:, 0] * (acting + load)
    return np.array(history).T


DELAYED = {"computing": 1, "input_delay": 0.02, "output_delay": 0.03}


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize(
    ("observer", "late", "timing"),
    [
        ("predictor", 7, DELAYED),
        ("current", 7, DELAYED),
        ("reduced", 7, DELAYED),
        ("unknown input", 4, {"computing": 2}),
    ],
)
def test_what_runs_is_the_loop_that_is_proved(observer, goal, late, timing):
    loop = joined(observer, goal, D=0.002, **timing)
    proved = control.forced_response(loop.closed_loop(), T * np.arange(60), 1).outputs[:2, :]
    assert on_the_pendulum(loop.start(), 1, 60, D=0.002, late=late) == pytest.approx(proved, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("observer", OBSERVERS)
@pytest.mark.parametrize("goal", ["track", "integral"])
def test_every_estimator_takes_over_without_a_bump_and_tracks_under_a_load(observer, goal):
    late, delay = (2, 0) if observer == "unknown input" else (5, 0.03)  # which takes no plant with delays
    running = joined(observer, goal, D=0.002, limit=40, computing=1, input_delay=delay).start()
    reading = 8 / 25 + 0.002 * 8
    running.init_at([reading], [5])
    assert on_the_pendulum(running, reading, 10, D=0.002, late=late, load=3, rest=5)[1] == pytest.approx(5)
    y, u = on_the_pendulum(running, 1.7, 300, D=0.002, late=late, load=3, rest=5)
    assert y[-1] == pytest.approx(1.7, abs=1e-5) and u.max() <= 40


def test_the_integrators_do_not_wind_up():
    running = joined("current", "integral", limit=10).start()
    y, u = on_the_pendulum(running, 1, 500)  # which takes 25
    assert u[-1] == 10
    y, u = on_the_pendulum(running, 0.2, 150, rest=10)
    assert np.argmax(u < 10) <= 5 and y[-1] == pytest.approx(0.2, abs=1e-4)


def test_an_integrator_in_single_precision_loses_no_small_error():
    plant = dk.Plant(-1, 1, 1)
    controller = dk.given_controller(plant, [0, 1], sample_time=1e-5, integral_action=["y1"])
    running = dk.Compensator(dk.place_observer(plant, [-5], sample_time=1e-5), controller).start(precision="float32")
    running.init_at([100], [100])
    for _ in range(2000):
        u = running.step([100], [100.125])
    assert u[0] - 100 == pytest.approx(0.125 * 0.02, rel=0.01)


def test_what_is_not_finite_is_held_and_flagged():
    running = joined("current", "both", limit=40).start()
    _, u = on_the_pendulum(running, 1, 300)
    for y, r, bit in (([np.nan], [1], "OUTPUT_MISSING"), ([1], [np.nan], "INPUT_HELD")):
        assert running.step(y, r) == pytest.approx(u[-1], abs=1e-6)
        assert running.status == dk.Status[bit]
    running.init_at([1e308], [25])
    assert running.step([1e308], [1]) == 25 and running.status & dk.Status.NOT_FINITE


def test_an_angle_is_tracked_through_its_wrap():
    plant = dk.Plant.from_equations("th'' = u - th'", {"enc": "th"}, angles=["th"])
    observer = dk.extended_kalman_observer(plant, Q=1e-4, R=1e-4, sample_time=T)
    controller = dk.place_controller(plant, [-5, -6], sample_time=T, track=["enc"])
    running, x = dk.Compensator(observer, controller).start(), np.array([3.0, 0])
    running.init_at([3], [0])
    flow = control.ss([[0, 1], [0, -1]], [[0], [1]], np.eye(2), 0).sample(T)
    for _ in range(250):
        x = flow.A @ x + flow.B @ running.step([np.angle(np.exp(1j * x[0]))], [-3])
    assert x[0] == pytest.approx(2 * np.pi - 3)


FILTER = {"method": "extended_kalman", "Q": [1e-6, 1e-4, 1e-2], "R": 1e-6}
ON_THE_EQUATIONS = {"method": "place", "poles": [-20, -25, -30], "model": "nonlinear"}


@pytest.mark.parametrize("observer", [FILTER, ON_THE_EQUATIONS])
def test_an_observer_on_the_equations_rests_where_they_do(observer):
    plant = {"equations": "th'' = u - th' - 9*sin(th)", "measurements": {"enc": "th"}, "input_bias": ["u"]}
    controller = {"method": "place", "poles": [-6, -7], "track": ["enc"]}
    result = dk.run({"plant": plant, "observer": observer | {"sample_time": T}, "controller": controller})
    assert result.checks["tracks_without_offset"].evidence["holds_on_a_wrong_model"]
    running, x = result.compensator.start(), np.array([1.0, 0])
    running.init_at([1], [10 * np.sin(1)])
    assert running.step([1], [1]) == pytest.approx([10 * np.sin(1)])
    for _ in range(400):
        (u,) = running.step(x[:1], [2])
        x = x + T * np.array([x[1], u - x[1] - 10 * np.sin(x[0])])
    assert x[0] == pytest.approx(2, abs=1e-6)


def test_deviations_shift_the_references_and_the_limits():
    loop = dk.Result.of(designed("heater_with_dead_time"), signals="deviation").compensator
    assert (loop.start().step([0], [0]), loop.start().step([0], [20]), loop.start().step([0], [-20])) == (0, 70, -30)


@pytest.mark.parametrize("name", ["flywheel_with_delay", "arm_with_gravity"])
def test_python_gives_the_numbers_of_the_c(name, tmp_path):
    result = designed(name)
    compiled, running = CompiledLoop(result, tmp_path), result.compensator.start(precision="float32")
    for y, r in np.random.default_rng(0).uniform(0.7, 0.9, (50, 2, 1)):
        assert running.step(y, r) == pytest.approx(compiled.loop(y, r)[0], rel=1e-4, abs=1e-4)
    assert pickle.loads(pickle.dumps(running)).step([0.8], [0.8]) == running.step([0.8], [0.8])


@pytest.mark.parametrize(
    "method",
    [{"method": "place", "poles": [-6, -7], "limits": {"u": [0, 3]}}, {"method": "lqr", "Q": "diag([1 50])", "R": 1}],
)
def test_a_schedule_sets_the_whole_law(method, tmp_path):
    def design(gain):
        plant = {"equations": "x' = 5 - x + b*(u - 1)", "measurements": {"y": "x"}, "operating_point": {"x": 5, "u": 1}}
        return {
            "parameters": {"b": {"value": gain, "range": [1, 4]}},
            "plant": plant,
            "observer": {"method": "place", "poles": [-20], "sample_time": T, "form": "current"},
            "controller": method | {"track": "y", "integral_action": "y", "computing_delay": 2},
        }

    result = dk.run(design(2) | {"deployment": {"schedule": ["b"]}})
    assert result.checks["stable_as_scheduled"].status == "proved"
    compiled, running = CompiledLoop(result, tmp_path), dk.run(design(4)).compensator.start()
    assert compiled.schedule(b=4) == 0
    for y, r in np.random.default_rng(0).uniform(4, 6, (40, 2, 1)):
        assert compiled.loop(y, r)[0] == pytest.approx(running.step(y, r), abs=1e-8)


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize(("late", "timing"), [(0, {}), (7, DELAYED)])
def test_the_bound_on_rounding_covers_the_closed_loop(goal, late, timing):
    loop = joined("current", goal, D=0.002, **timing)
    bounds = dk.Result.of(loop, precision="float32").checks["accurate_as_deployed"].evidence["loop_bounds"]
    single, double = (on_the_pendulum(loop.start(precision=p), 0.97, 400, 0.002, late) for p in ("float32", "float64"))
    measured = np.abs(single - double).max(axis=1)
    proved = np.array([bounds["outputs"]["y1"], bounds["inputs"]["u1"]])
    assert (measured <= proved).all() and (proved < 3000 * measured).all()


def test_the_bound_on_the_estimates_covers_delays():
    result = designed("flywheel_with_delay")
    y, u = np.random.default_rng(0).choice([-1, 1], (2, 2000, 1)) * np.array([520, 12])[:, None, None] * 0.999
    single = dk.Result.of(result.observer, precision="float32").start().run(y, u).estimates
    measured = np.abs(single - result.observer.start().run(y, u).estimates).max(axis=0)
    proved = np.array(list(result.checks["accurate_as_deployed"].evidence["bounds"].values()))
    assert (measured <= proved).all() and (proved < 3000 * measured).all()


def test_a_plain_loop_needs_no_reference(tmp_path):
    observer = dk.place_observer(pendulum(), [-20, -22], sample_time=T, form="current")
    loop = dk.Compensator(observer, dk.place_controller(pendulum(), [-5, -6], sample_time=T))
    expected = -loop.controller.gain_value @ observer.gain_value[:, 0]
    assert CompiledLoop(loop, tmp_path).loop([1], None)[0] == pytest.approx(expected)
    assert loop.start().step([1]) == pytest.approx(expected)
    with pytest.raises(dk.InputError, match="tracks nothing"):
        loop.start().step([1], [1])
    with pytest.raises(dk.InputError, match="is missing"):
        joined("current", "track").start().step([1])


def test_a_parameter_that_the_filter_estimates_sets_the_resting_input():
    plant = dk.Plant.from_equations(
        "th'' = u - th' - g*sin(th)",
        {"y": "th"},
        parameters={"g": 9},
        unknown_parameters=["g"],
        operating_point={"th": 0.5, "u": "g*sin(0.5)"},
    )
    observer = dk.extended_kalman_observer(plant, Q={"th_dot": 1e-4, "g": 1e-2}, R=1e-6, sample_time=T)
    loop = dk.Compensator(observer, dk.place_controller(plant, [-5, -6], sample_time=T, track=["y"]))
    assert loop.verify()["tracks_without_offset"].evidence["holds_on_a_wrong_model"]
    simulation = dk.simulate(loop, duration=6, references=1, true_parameters={"g": 11})
    assert simulation.tracking["y"].steady_error == pytest.approx(0, abs=1e-6)
    assert simulation["observer"].inputs[-1] == pytest.approx(11 * np.sin(1))


@pytest.mark.parametrize("observer", [FILTER, ON_THE_EQUATIONS, {"method": "place", "poles": [-20, -25, -30]}])
def test_a_scheduled_loop_on_a_nonlinear_plant_leaves_no_offset(observer, tmp_path):
    plant = {"equations": "th'' = u - th' - g*sin(th)", "measurements": {"enc": "th"}, "input_bias": ["u"]}
    design = {
        "parameters": {"g": {"value": 9, "range": [6, 12]}},
        "plant": plant | {"input_delay": T},
        "observer": observer | {"sample_time": T},
        "controller": {"method": "place", "poles": [-6, -7], "track": ["enc"]},
        "deployment": {"schedule": ["g"]},
    }
    compiled, x, acting = CompiledLoop(dk.run(design), tmp_path), np.zeros(2), 0
    assert compiled.schedule(g=12) == 0
    for _ in range(600):
        (u,), _ = compiled.loop(x[:1], [1.5])
        x, acting = x + T * np.array([x[1], acting + 2 - x[1] - 12 * np.sin(x[0])]), u
    assert x[0] == pytest.approx(1.5, abs=1e-8)


@pytest.mark.parametrize("observer", ["predictor", "current", "reduced"])
@pytest.mark.parametrize("goal", ["integral", "both"])
def test_integrators_alone_take_over_without_a_bump_under_a_load(observer, goal):
    equations = ["x' = 7 - x + 2*v", "v' = -3*v + u"]  # they do not rest at the origin
    plant = dk.Plant.from_equations(equations, {"y1": "x + 0.1*u + 4"}, input_delay=0.03)
    if observer == "reduced":
        estimator = dk.reduced_observer(plant, [-20], sample_time=T)
    else:
        estimator = dk.place_observer(plant, [-20, -22], sample_time=T, form=observer)
    controller = dk.place_controller(plant, [-6, -7, -8], sample_time=T, computing_delay=1, **GOALS[goal])
    running = dk.Compensator(estimator, controller).start()
    running.init_at([30], [5])  # the model rests at 14.83 under this input
    assert [running.step([30], [30])[0] for _ in range(10)] == pytest.approx([5] * 10, abs=1e-8)


def drone(side):
    plant = {
        "equations": "m*h'' = w^2 - 9*m - h'",
        "inputs": ["w"],
        "measurements": {"baro": "h"},
        "operating_point": {"h": 0, "w": 3 * side},
        "unknown_parameters": ["m"],
    }
    observer = {"method": "extended_kalman", "Q": [1e-8, 1e-6, 1e-4], "R": 1e-4, "sample_time": T}
    controller = {"method": "place", "poles": [-2, -3], "track": ["baro"]}
    return dk.run({"parameters": {"m": 1}, "plant": plant, "observer": observer, "controller": controller})


@pytest.mark.parametrize("side", [1, -1])
def test_a_thrust_is_solved_for_on_the_side_of_the_operating_point(side):
    result = drone(side)
    assert result.checks["tracks_without_offset"].evidence["holds_on_a_wrong_model"]
    running, x = result.compensator.start(), np.zeros(2)
    for _ in range(600):
        (w,) = running.step(x[:1], [1])
        x = x + T * np.array([x[1], (w**2 - x[1]) / (16 / 9) - 9])
    assert (x[0], w) == pytest.approx((1, 4 * side), abs=1e-5)
    running = result.compensator.start([0, 0, -1])  # no thrust holds a negative mass, yet the feedback goes on
    assert running.step(None, [1]) * side > 0 and not running.status & dk.Status.NOT_FINITE


def test_a_reference_is_out_of_reach_by_the_square_law_though_not_by_its_tangent():
    plant = {
        "equations": "p' = c^2 - p",
        "inputs": ["c"],
        "measurements": {"y": "p"},
        "operating_point": {"p": 4, "c": 2},
    }
    controller = {"method": "place", "poles": [-3], "track": {"y": [1, 8]}, "limits": {"c": [1.2, 4]}}
    check = dk.run({"plant": plant, "controller": controller}).checks["reference_reachable"]
    assert check.status == "refuted" and check.evidence["resting_input"] == pytest.approx(1)  # the tangent has 1.25
