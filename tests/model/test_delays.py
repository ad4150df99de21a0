import numpy as np
import pytest

import designkit as dk
from tests.compiled import Compiled
from tests.examples import case


def two_by_two(**delays):
    return dk.Plant("[0 1; -4 -1]", "[0 1; 1 0]", "eye(2)", "[0.5 0; 0 0]", **delays)


DELAYS = [
    {"input_delay": 0.2},
    {"input_delay": {"u1": 0.13}},
    {"input_delay": [0.04, 0.37], "output_delay": 0.25},
    {"output_delay": {"y2": 0.2}},
    {"input_delay": 0.05, "output_delay": [0.15, 0.35]},
]


def test_the_shared_case():
    observer = dk.run(case("delay")).observer
    assert observer.gain_value == pytest.approx(np.array([[np.exp(-0.1) - np.exp(-0.5)]]))
    running = observer.start()
    assert [running.step(None, 1)[0] for _ in range(7)] == pytest.approx([0] * 6 + [1 - np.exp(-0.1)])


def test_a_step_response_by_hand():
    observer = dk.place_observer(dk.Plant(-1, 1, 1, input_delay=0.23, output_delay=0.14), [-30], sample_time=0.1)
    times, running = 0.1 * np.arange(30), observer.start()
    state, measured = (1 - np.exp(-np.maximum(times - delay, 0)) for delay in (0.23, 0.37))
    assert [running.step(y, 1)[0] for y in measured] == pytest.approx(state, abs=1e-12)
    run = dk.simulate(observer, initial_state=0, inputs=1, duration=2.9)["observer"]
    assert run.states[:, 0] == pytest.approx(state, abs=1e-8) == run.estimates[:, 0]


@pytest.mark.parametrize("form", ["predictor", "current"])
@pytest.mark.parametrize("delays", DELAYS)
def test_the_estimate_converges_and_the_c_agrees(tmp_path, delays, form):
    observer = dk.place_observer(two_by_two(**delays), [-8, -9], sample_time=0.1, form=form)
    run = dk.simulate(observer, inputs=["sin(3*t)", "t"], duration=6)["observer"]
    assert run.estimates[-10:] == pytest.approx(run.states[-10:], abs=1e-6)
    rows, running = np.random.default_rng(0).normal(size=(200, 4)), observer.start()
    rows[3::17, 1] = np.nan
    expected = np.array([running.step(row[:2], row[2:]) for row in rows])
    assert Compiled(observer, tmp_path).run(rows) == pytest.approx(expected, abs=1e-10)
    assert Compiled(dk.Result.of(observer, precision="float32"), tmp_path).run(rows) == pytest.approx(
        expected, abs=1e-4
    )


def test_delays_with_physical_signals_and_a_drift(tmp_path):
    plant = dk.Plant.from_equations(
        "x'' = u - x'^2/1000", {"y": "x"}, operating_point={"x_dot": 20, "u": 0.4}, input_delay=0.03, output_delay=0.25
    )
    result, times = (
        dk.Result.of(dk.place_observer(plant, [-5, -6], sample_time=0.1), signals="absolute"),
        np.arange(99) / 10,
    )
    rows = np.column_stack([20 * (times - 0.25), np.full(99, 0.4)])
    assert Compiled(result, tmp_path).run(rows)[-1] == pytest.approx([20 * times[-1], 20])
    dk.write_report(result, tmp_path / "r.md")


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (lambda: dk.place_observer(two_by_two(input_delay=0.1), [-1, -2]), "set a sample time"),
        (lambda: dk.place_observer(two_by_two(input_delay=1e9), [-1, -2], sample_time=1), "the limit is 1000"),
        (lambda: dk.place_observer(two_by_two(output_delay=[0, 0.5]), [-1, -2], sample_time=1), "whole samples"),
        (lambda: dk.place_observer(dk.Plant(1, 1, 1, dt=1, input_delay=0.5), [0]), "whole multiples"),
        (lambda: dk.lqr_controller(two_by_two(input_delay=1), 1, 1), "set a sample time"),
        (lambda: two_by_two(input_delay=-1), "negative"),
        (lambda: dk.Plant.from_transfer_function("exp(s)/(s + 1)"), "negative"),
        (lambda: dk.Plant.from_transfer_function("1/(s + exp(-s))"), "ratio of polynomials"),
    ],
)
def test_refusals(design, message):
    with pytest.raises(dk.InputError, match=message):
        design()


def test_a_controller_for_the_plant_without_its_delay_is_refused():
    observer = dk.place_observer(dk.Plant(1, 1, 1, input_delay=1), [-8], sample_time=0.1)
    with pytest.raises(dk.InputError, match="has delays"):
        dk.Compensator(observer, dk.place_controller(dk.Plant(1, 1, 1), [-2], sample_time=0.1))


def test_a_long_delay_on_an_unstable_plant():
    observer = dk.place_observer(dk.Plant(5, 1, 1, output_delay=20), [-8], sample_time=0.1)
    assert "1e43" in observer.warnings[0]  # exp(100)
    assert dk.Result.of(observer, precision="float32").checks["stable_as_deployed"].status == "refuted"


def test_a_delay_in_an_equation_is_told_its_key():
    with pytest.raises(dk.InputError, match="input_delay"):
        dk.Plant.from_equations("x' = u(t - 0.5) - x", {"y": "x"})
