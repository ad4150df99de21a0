"""The bound on rounding against compiled C."""

import numpy as np
import pytest

import designkit as dk
from designkit.program.estimators.constant_gain import Recurrence
from tests.compiled import Compiled
from tests.examples import crane, floats

REGION = {"core": [0, 250], "shell": [0, 250], "heat": [0, 250]}


def oven(region=REGION):
    names = {"states": ["core", "shell"], "inputs": ["heat"], "region": region}
    plant = dk.Plant("[-1/600 1/600; 1/60 -2/60]", "[0; 1/60]", "[0 1]", **names)
    return dk.place_observer(plant, [-0.005, -0.05], sample_time=0.001, form="current")


def accurate(subject, precision="float32", **options):
    return dk.Result.of(subject, precision=precision, **options).checks["accurate_as_deployed"]


def bounded_crane(**options):
    region = {name: [-1, 1] for name in ("x1", "x2", "x3", "x4", "u1")}
    return dk.Plant(*floats(crane())[:3], [0.3, -2], region=region, **options)


def reactor():
    point, region = {"T": 350, "u": 300}, {"T": [340, 360], "u": [290, 310]}
    plant = dk.Plant.from_equations(
        ["T' = (u - T)/5 + exp((T - 350)/90)"], {"y": "T"}, operating_point=point, region=region
    )
    return dk.Result.of(dk.place_observer(plant, [-1], sample_time=0.01), signals="absolute").observer


def buck():
    """Its observer forgets within a few samples."""
    equations = ["47e-6*i' = 12*d - v", "100e-6*v' = i - v/2.5"]
    region = {"i": [-8, 8], "v": [-8, 8], "d": [-1, 1]}
    plant = dk.Plant.from_equations(equations, {"y": "v"}, inputs=["d"], region=region)
    return dk.place_observer(plant, [-90000, -100000], sample_time=1e-5)


DESIGNS = {
    "plain sums": buck,
    "predictor": lambda: dk.place_observer(bounded_crane(), [-20, -25, -30, -35], sample_time=0.01),
    "kalman, fast": lambda: dk.kalman_observer(bounded_crane(), 1, 1, sample_time=0.002, form="current"),
    "reduced": lambda: dk.reduced_observer(bounded_crane(), [-20, -25], sample_time=0.01),
    "two rates": lambda: dk.place_observer(bounded_crane(), [-5, -6, -7, -8], sample_time=0.01, measure_every=3),
    "unknown input": lambda: dk.unknown_input_observer(bounded_crane(G=[0, 0, 1, 0]), sample_time=0.01),
    "absolute": reactor,
}


def worst_errors(observer, folder, *flags, samples=3000):
    """The bounds, and the largest errors under signals at their limits: held, random, and worst for each estimate."""
    result = dk.Result.of(observer, precision="float32")
    evidence, compiled = result.checks["accurate_as_deployed"].evidence, Compiled(result, folder, *flags)
    limits, outputs = np.array(list(evidence["signals"].values())), len(observer.plant.outputs)

    def exact(signals):
        running = observer.start(np.zeros((signals.shape[1], len(observer.estimates))))
        return np.array([running.step(rows[:, :outputs], rows[:, outputs:]) for rows in signals])

    impulses = np.zeros((samples, len(limits) + 1, len(limits)))
    impulses[0, 1:] = np.eye(len(limits))
    responses = exact(impulses)
    driving = np.sign(responses[::-1, 1:] - responses[::-1, :1]).transpose(0, 2, 1)
    generator = np.random.default_rng(0)
    held = np.tile(
        generator.choice([-1, 1], (1, 20, len(limits))) * generator.uniform(0.9, 1, (1, 20, 1)), (samples, 1, 1)
    )
    signals = limits * np.hstack([driving, held, generator.uniform(-1, 1, (samples, 4, len(limits)))])
    errors = []
    for rows, estimates in zip(signals.transpose(1, 0, 2), exact(signals).transpose(1, 0, 2), strict=True):
        compiled.start(np.zeros(len(observer.estimates)))
        errors.append(np.abs(compiled.run(rows) - estimates).max(axis=0))
    return np.array(list(evidence["bounds"].values())), np.max(errors, axis=0)


@pytest.mark.parametrize("flags", [[], ["-O3", "-march=native", "-ffp-contract=fast"]], ids=["plain", "fused"])
@pytest.mark.parametrize("name", DESIGNS)
def test_the_bound_holds_and_is_not_far_off(tmp_path, name, flags):
    bounds, errors = worst_errors(DESIGNS[name](), tmp_path, *flags)
    assert (errors <= bounds).all()
    assert (bounds < 1000 * errors).any()


def test_a_carry_is_left_out_only_where_it_does_not_lower_the_bound(monkeypatch):
    def bounds(design):
        return np.array(list(accurate(design()).evidence["bounds"].values()))

    def carries(design):
        running = dk.Result.of(design(), precision="float32").start()
        running.run(np.linspace(0.1, 1, 20), np.linspace(0.3, 0.7, 20))
        return running.member("carry").any()

    assert carries(oven) and not carries(buck)
    chosen = bounds(oven), bounds(buck)
    is_needed = Recurrence.gains_from_a_carry
    monkeypatch.setattr(Recurrence, "gains_from_a_carry", lambda recurrence: not is_needed(recurrence))
    assert (100 * chosen[0] < bounds(oven)).all() and (chosen[1] <= bounds(buck)).all()


def test_the_oven_settles_where_it_should(tmp_path):
    result = dk.Result.of(oven(), precision="float32", accuracy={"core": 0.01})
    compiled, check = Compiled(result, tmp_path, "-O3"), result.checks["accurate_as_deployed"]
    compiled.start([20, 20])
    assert compiled.hold([200, 200], 5 * 10**6) == pytest.approx([200, 200], abs=0.001)
    assert (check.status, check.required) == ("proved", True)


def test_an_overwritten_estimate_starts_afresh(tmp_path):
    compiled = Compiled(dk.Result.of(oven(), precision="float32"), tmp_path)
    compiled.start([np.inf, np.nan])
    assert np.isnan(compiled.hold([200, 200], 2)).all()
    np.ctypeslib.as_array((np.ctypeslib.ctypes.c_float * 4).in_dll(compiled.library, "state"))[2:] = (
        200  # after `model`
    )
    assert compiled.hold([200, 200], 10) == pytest.approx([200, 200])


def test_an_accuracy_that_is_not_met():
    assert accurate(oven(), accuracy=1e-7).status == "refuted"
    assert accurate(oven(), "float64", accuracy=1e-5).status == "proved"
    assert accurate(oven(), accuracy=2e-5).status == "undecided"
    assert "must bound `shell` and `heat`" in accurate(oven({"core": [0, 1]}), accuracy=1).statement
    assert dk.Result.of(dk.constrained_observer(crane(), bounds=1, sample_time=0.1), accuracy=1).verdict == "fail"


def test_without_a_region_a_poor_bound_is_a_warning():
    assert dk.Result.of(oven(None), precision="float32").warnings == []
    # The slow mode is the small difference of two large entries, which single precision cannot hold.
    plant = dk.Plant("[-1000 999.99; 999.99 -1000]", [1, 1], [1, 0])
    observer = dk.given_observer(plant, [0, 0], sample_time=0.001)
    assert "rounding may move `x1`" in dk.Result.of(observer, precision="float32").warnings[0]
    assert dk.Result.of(observer).warnings == []


@pytest.mark.parametrize(
    ("region", "accuracy", "message"),
    [
        ({"cor": [0, 1]}, 1, "region.cor: .*Did you mean `core`"),
        ({"core": 1}, 1, "region.core: expected a pair"),
        ({"core": [1, 0]}, 1, "region.core: the low end"),
        (REGION, {"cor": 1}, "accuracy.cor"),
        (REGION, 0, "greater than zero"),
    ],
)
def test_bad_input(region, accuracy, message):
    with pytest.raises(dk.InputError, match=message):
        accurate(oven(region), accuracy=accuracy)


@pytest.mark.parametrize("accuracy", [None, 1e-3])
def test_a_very_long_period_between_measurements_is_declined(accuracy):
    plant = dk.Plant("[0 1; -2 -0.3]", C="[1 0]", region={"x1": [-1, 1], "x2": [-1, 1]})
    observer = dk.place_observer(plant, [-3, -4], sample_time=0.001, measure_every=1000)
    check = dk.Result.of(observer, accuracy=accuracy).checks["accurate_as_deployed"]
    assert (check.status, check.required, "`measure_every`" in check.statement) == ("undecided", bool(accuracy), True)
