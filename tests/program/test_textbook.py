"""Random methods with random features: the textbook, Python, machine code and the compiled C all agree."""

import numpy as np
import pytest

import designkit as dk
from tests import textbook
from tests.compiled import Compiled
from tests.program.engines import engine

PERIOD, SAMPLES = 0.05, 40
POLES = [-6, -8]
METHODS = {
    "place": {"method": "place", "poles": POLES},
    "kalman": {"method": "kalman", "Q": 0.1, "R": 0.5, "form": "current"},
    "given": {"method": "given", "L": [[0.3, 0], [0.1, 0.2]]},
    "reduced": {"method": "reduced", "poles": [-6]},
    "lmi": {"method": "lmi", "decay_rate": 1, "model": "nonlinear"},
    "on the equations": {"method": "place", "poles": POLES, "model": "nonlinear", "form": "current"},
    "constrained": {"method": "constrained", "bounds": 0.2, "W": 1, "max_updates": 3},
    "extended_kalman": {"method": "extended_kalman", "Q": 0.01, "R": [[0.2, 0.05], [0.05, 0.1]], "gate": 2},
}
FEATURES = ("angles", "sensor_range", "two rates", "input_delay", "output_delay", "feedthrough", "float32")
TWO_RATES = ("kalman", "on the equations", "constrained")


def drawn(method, seed):
    """A pendulum that is held at an angle. Each feature is in one of the first two seeds, and perhaps in the others."""
    generator = np.random.default_rng([seed // 2, *method.encode()])
    features = {feature for feature in FEATURES if generator.random() < 0.5}
    features = features if seed % 2 else set(FEATURES) - features
    features -= set() if method in TWO_RATES else {"two rates"}
    features -= {"input_delay", "output_delay"} if method == "lmi" else set()
    a, b, angle = generator.uniform([2, 0.5, 0.2], [6, 1.5, 0.9]).round(2)
    fed = 0.5 * ("feedthrough" in features)
    delays = {key: generator.choice([1, 2, 0.4, 1.7]) * (key in features) for key in ("input_delay", "output_delay")}
    outputs = {"angle": "theta", "gyro": f"theta' + {fed}*u"}
    plant = {
        "equations": [f"theta'' = u - {a}*sin(theta) - {b}*theta'"],
        "measurements": {"angle": f"theta + {fed}*u"} if method == "reduced" else outputs,
        "operating_point": {"theta": angle, "u": f"{a}*sin({angle})"},
        **{key: round(delay * PERIOD, 6) for key, delay in delays.items()},
        **({"angles": ["theta"]} if "angles" in features else {}),
        **({"sensor_range": {"angle": [-0.2, 9]}} if "sensor_range" in features else {}),
        **({"region": {"theta": [-3, 3], "theta_dot": [-9, 9], "u": [-9, 9]}} if method == "lmi" else {}),
    }
    observer = METHODS[method] | {"sample_time": PERIOD} | ({"measure_every": 3} if "two rates" in features else {})
    precision = "float32" if "float32" in features else "float64"
    design = {"plant": plant, "observer": observer, "deployment": {"signals": "absolute", "precision": precision}}
    system = textbook.System(
        lambda x, u: np.array([x[1], u[0] - a * np.sin(x[0]) - b * x[1]]),
        lambda x, u: np.array([x[0] + fed * u[0]] if method == "reduced" else [x[0], x[1] + fed * u[0]]),
        output_angles=(0,) if "angles" in features else (),
    )
    return design, system, features, delays, (np.array([angle, 0]), np.array([a * np.sin(angle)]))


def in_the_textbook(observer, system, point):
    if observer.method == "extended_kalman":
        system.steps = observer.substeps
        Q, R = 0.01 * np.eye(2), np.array(METHODS["extended_kalman"]["R"])
        return textbook.ExtendedKalman(system, Q, R, PERIOD, gate=2), {"x": point[0], "P": np.eye(2)}
    if observer.follows_equations:
        system.steps = observer.program("float64").integration.steps
    else:
        system = system.linearised(*point)
    gains = observer.recurrence()
    estimator = textbook.Luenberger(system, gains.now, gains.ahead)
    if observer.method == "constrained":
        estimator.update_gain = lambda violated: observer.update_gain(*(observer.plant.outputs[j] for j in violated))
        estimator.bound, estimator.cap = 0.2, 3
    return estimator, {"x": point[0]}


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("method", METHODS)
def test_the_textbook_python_machine_code_and_c_agree(tmp_path, method, seed):
    design, system, features, delays, point = drawn(method, seed)
    result = dk.run(design)
    observer, generator = result.observer, np.random.default_rng(seed)
    y = system.h(*point) + 0.5 * generator.normal(size=(SAMPLES, len(observer.plant.outputs)))
    u = point[1] + generator.normal(size=(SAMPLES, 1))
    y[generator.random(y.shape) < 0.15] = np.nan
    y[::5, 0] += 2 * np.pi * ("angles" in features)
    u[7::9] = u[7::9] if method == "extended_kalman" else np.nan
    y, u = (signal.astype(result.precision).astype(float) for signal in (y, u))

    seen = y.copy()
    seen[(y[:, 0] <= -0.2) & ("sensor_range" in features), 0] = np.nan
    estimator, belief = in_the_textbook(observer, system, point)
    expected, belief = textbook.run(estimator, belief, seen, u, PERIOD, point[1], observer.measure_every, **delays)
    tolerance = 2e-4 if "float32" in features else 1e-10
    with engine("python"):
        track = result.start().run(y, u)
    assert track.estimates == pytest.approx(expected, abs=tolerance), features
    assert track.log_likelihood == (pytest.approx(belief["ll"], abs=100 * tolerance) if "ll" in belief else None)
    assert Compiled(result, tmp_path, force=True).run(np.hstack([y, u])) == pytest.approx(expected, abs=tolerance)

    copies = np.stack([y, y[::-1], 2 * y, y + np.nan, y], axis=1)
    with engine("machine code"):
        alone, together = result.start().run(y, u), result.start().run(copies, u)
    with engine("python"):
        reversed_alone = result.start().run(y[::-1], u)
    for found, exactly in (
        (alone, track),
        *zip(_copies(together, (0, 4, 1)), (track, track, reversed_alone), strict=True),
    ):
        np.testing.assert_array_equal(np.hstack(found), np.hstack(exactly))
    np.testing.assert_array_equal(together.status[:, 0], track.status)


def _copies(track, indices):
    return [(track.estimates[:, index], track.innovations[:, index]) for index in indices]


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_the_unknown_input_observer_is_its_realization(tmp_path, precision):
    plant = dk.Plant("[0 1; -4 -1]", "[0; 1]", "eye(2)", "[0; 0.5]", G="[0; 1]", F="[0; 1]")
    result = dk.Result.of(dk.unknown_input_observer(plant, sample_time=PERIOD), precision=precision)
    signals = np.random.default_rng(0).normal(size=(SAMPLES, 3)).astype(precision).astype(float)
    y, u = signals[:, :2], signals[:, 2:]
    realization = result.observer.realization()
    expected = textbook.run_realization(realization, np.zeros(len(realization.A)), y, u)
    tolerance = np.abs(expected).max() * (1e-5 if precision == "float32" else 1e-12)
    assert result.start().run(y, u).estimates == pytest.approx(expected, abs=tolerance)
    assert Compiled(result, tmp_path).run(signals) == pytest.approx(expected, abs=tolerance)
    y[3::4, 1] = np.nan
    with engine("python"):
        exactly = result.start().run(y, u).estimates
    with engine("machine code"):
        together = result.start().run(np.stack([y[::-1], y, y, y], axis=1), u)
    np.testing.assert_array_equal(together.estimates[:, 1], exactly)


@pytest.mark.parametrize("kind", ["python", "machine code"])
def test_a_run_reads_no_memory_that_it_has_not_written(monkeypatch, kind):
    """Fresh memory is filled with signalling NaNs, which NumPy warns of when it converts them."""
    plant = {"equations": ["x' = -x**3"], "measurements": {"y": "x"}}
    observer = {"method": "extended_kalman", "Q": 0.01, "R": 0.1, "sample_time": PERIOD, "initial_covariance": 1}
    result = dk.run({"plant": plant, "observer": observer, "deployment": {"precision": "float32"}})
    y, empty = np.linspace(0, 1, 5)[:, np.newaxis], np.empty
    expected = result.start().run(y)

    def poisoned(*arguments, **options):
        array = empty(*arguments, **options)
        if array.dtype == np.float32:
            array.view(np.uint32)[...] = 0x7FA00000
        return array

    monkeypatch.setattr(np, "empty", poisoned)
    with engine(kind), np.errstate(invalid="raise"):
        found = result.start().run(y)
    np.testing.assert_array_equal(found.estimates, expected.estimates)
    np.testing.assert_array_equal(found.variances, expected.variances)
