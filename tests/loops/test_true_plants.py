"""The compiled loops on true plants, which are integrated here and share no code with the package."""

import math
from collections import deque

import numpy as np
import pytest
import scipy.linalg

import designkit as dk
from tests.compiled import CompiledLoop
from tests.loop_cases import designed, whole_loop


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    loops = {}

    def started(name):
        loops[name] = loops.get(name) or CompiledLoop(designed(name), tmp_path_factory.mktemp(name))
        loops[name].start()
        return loops[name]

    return started


def runge_kutta(rates, x, u, step):
    a = rates(x, u)
    b = rates(x + step / 2 * a, u)
    c = rates(x + step / 2 * b, u)
    return x + step / 6 * (a + 2 * b + 2 * c + rates(x + step * c, u))


def driven(loop, advance, x, read, r, samples, late=()):
    """The states and the inputs at each sample. `late` holds the inputs that are still on their way."""
    states, inputs, waiting = [], [], deque(late)
    for _ in range(samples):
        u, status = loop.loop(read(x), r)
        assert status == 0
        states.append(x)
        inputs.append(u)
        waiting.append(u)
        x = advance(x, waiting.popleft())
    return np.array(states), np.array(inputs)


def step_response(signal, target, period):
    """The overshoot as a share of the step, the time of the last sample that is 2% off, and the last error."""
    error = (signal - target) / (target - signal[0])
    return max(error.max(), 0), np.flatnonzero(np.abs(error) > 0.02)[-1] * period, abs(signal[-1] - target)


def flywheel(loop, inertia=0.001, load=0.0, target=400):
    """The state is the speed at every 5 ms of the last 25, the latest first."""
    decay = math.exp(-0.023 / inertia * 0.005)

    def advance(speeds, u):
        for _ in range(4):
            speeds = np.array([decay * speeds[0] + (1 - decay) * (u[0] - load) / 0.023, *speeds[:-1]])
        return speeds

    speeds, volts = driven(loop, advance, np.zeros(6), lambda speeds: speeds[5:], [target], 400)
    assert np.abs(volts).max() <= 12
    return speeds[:, 0]


def test_the_flywheel(compiled):
    overshoot, settling, error = step_response(flywheel(compiled("flywheel_with_delay")), 400, 0.02)
    assert overshoot < 1e-5 and settling == 0.06 and error < 1e-3
    overshoot, settling, error = step_response(flywheel(compiled("flywheel_with_delay"), inertia=0.004), 400, 0.02)
    assert overshoot < 0.1 and settling < 2 and error < 1e-2
    assert flywheel(compiled("flywheel_with_delay"), load=1.5)[-1] == pytest.approx(400, abs=1e-2)
    assert flywheel(compiled("flywheel_with_delay"), target=1000)[-1] == pytest.approx(12 / 0.023)


@pytest.mark.parametrize(("gain", "ambient"), [(0.9, 23), (1.1, 23), (0.9, 15)])
def test_the_heater(compiled, gain, ambient):
    loop, decay = compiled("heater_with_dead_time"), math.exp(-1 / 190)
    loop.init_at([ambient], [0])

    def advance(T, Q):
        return decay * T + (1 - decay) * (ambient + gain * Q)

    T, Q = driven(loop, advance, np.array([ambient]), np.copy, [70], 900, late=[np.zeros(1)] * 15)
    overshoot, settling, error = step_response(T[:, 0], 70, 1)
    assert Q.min() >= 0 and Q.max() == 100
    assert error < 1e-3 and overshoot < (1e-5 if gain == 0.9 else 0.02)
    assert settling == 167 or (gain, ambient) != (0.9, 23)


@pytest.mark.parametrize(("resistance", "load"), [(4, 0), (5, 0), (4, 0.02), (5, 0.02)])
def test_the_motor(compiled, resistance, load):
    J, b, K, L = 3.2284e-6, 3.5077e-6, 0.0274, 2.75e-6
    rates = np.zeros((5, 5))
    rates[:3] = [[0, 1, 0, 0, 0], [0, -b / J, K / J, 0, -1 / J], [0, -K / L, -resistance / L, 1 / L, 0]]
    flow = scipy.linalg.expm(0.001 * rates)[:3]
    loop = compiled("motor_with_load")
    x, _ = driven(loop, lambda x, u: flow @ [*x, *u, load], np.zeros(3), lambda x: x[:1], [1], 1200)
    overshoot, settling, error = step_response(x[:, 0], 1, 0.001)
    assert error < 1e-5 and overshoot < 0.16
    assert settling < 0.04 or (resistance, load) != (4, 0)


@pytest.mark.parametrize(("weight", "load"), [(15.7, 0), (20, 0), (15.7, 4)])
def test_the_arm(compiled, weight, load):
    def rates(x, u):
        torque = 10 * 0.02476 / 0.05714 * (u[0] - 10 * x[1] / 50.4) - weight * math.cos(x[0]) - load
        return np.array([x[1], torque / 1.2])

    loop, holding = compiled("arm_with_gravity"), (weight * math.cos(-1.5) + load) * 0.05714 / 0.2476
    loop.init_at([-1.5], [holding])
    assert loop.loop([-1.5], [-1.5])[0] == pytest.approx([holding], abs=1e-4)
    x, v = driven(loop, lambda x, u: runge_kutta(rates, x, u, 0.02), np.array([-1.5, 0]), lambda x: x[:1], [1.4], 250)
    assert abs(x[-1, 0] - 1.4) < 1e-5 and v.max() == 12
    # Gravity comes from the equations, so the estimated bias is only what the model lacks.
    lacking = ((weight - 15.7) * math.cos(1.4) + load) * 0.05714 / 0.2476
    assert loop.estimate()[2] == pytest.approx(-lacking, abs=2e-3)


@pytest.mark.parametrize(("pump", "leak"), [(3.14, 0), (2.8, 0), (3.14, 0.2)])
def test_the_tanks(compiled, pump, leak):
    def rates(h, v):
        out = np.array([0.071, 0.057, 0.071, 0.057]) * np.sqrt(2 * 981 * h)
        first, second = pump * v[0], 3.29 * v[1]
        inflow = [out[2] + 0.43 * first - leak, out[3] + 0.34 * second, 0.66 * second, 0.57 * first]
        return (inflow - out) / [28, 32, 28, 32]

    flows = np.array([0.43 * 3.14 + 0.66 * 3.29, 0.34 * 3.29 + 0.57 * 3.14, 0.66 * 3.29, 0.57 * 3.14]) * 3.15
    rest = (flows / [0.071, 0.057, 0.071, 0.057]) ** 2 / (2 * 981)
    target = np.add(rest[:2], [1, 0])
    loop = compiled("four_tanks")
    h, _ = driven(loop, lambda h, v: runge_kutta(rates, h, v, 1), rest, lambda h: h[:2], target, 2500)
    assert h[-1, :2] == pytest.approx(target, abs=1e-3)
    assert step_response(h[:, 0], target[0], 1)[1] == pytest.approx(284, abs=15) or (pump, leak) != (3.14, 0)


def cart(loop, start, r, samples, mass=0.2, push=0.0):
    def rates(x, u):
        _, speed, angle, turning = x
        coupling, sine = -mass * 0.3 * math.cos(angle), mass * 0.3 * math.sin(angle)
        inertia = [[0.5 + mass, coupling], [coupling, 0.006 + mass * 0.09]]
        forward, around = np.linalg.solve(inertia, [u[0] + push - 0.1 * speed - sine * turning**2, 9.8 * sine])
        return np.array([speed, forward, turning, around])

    loop.init_at([start, 0], [0])
    first = np.array([start, 0, 0, 0])
    x, F = driven(loop, lambda x, u: runge_kutta(rates, x, u, 0.01), first, lambda x: x[::2], r, samples)
    assert np.abs(F).max() == 5
    return x


def test_the_cart(compiled):
    for start, mass in ((0.18, 0.2), (0.3, 0.2), (0.18, 0.24)):
        assert np.abs(cart(compiled("cart_with_filter"), start, None, 600, mass)[-1]).max() < 1e-3
    assert np.abs(cart(compiled("cart_with_filter"), 0.33, None, 120)[:, 2]).max() > 1


def test_the_cart_holds_its_place_against_a_push_that_its_filter_estimates(tmp_path):
    design = whole_loop("cart_with_filter", {"track": ["pos"]}, plant={"input_bias": ["F"]})
    design["observer"]["Q"] = [1e-8, 1e-5, 1e-8, 1e-5, 1e-3]
    x = cart(CompiledLoop(dk.run(design), tmp_path), 0, [0.15], 600, mass=0.24, push=0.3)
    assert x[-1] == pytest.approx([0.15, 0, 0, 0], abs=1e-4)


@pytest.mark.parametrize(("supply", "resistance"), [(12, 2.5), (9, 2.5), (18, 2.5), (18, 1.5), (12, 10)])
def test_the_buck_converter(compiled, supply, resistance):
    rates = [[0, -1 / 47e-6, supply / 47e-6], [1 / 100e-6, -1 / (resistance * 100e-6), 0], [0, 0, 0]]
    flow = scipy.linalg.expm(1e-5 * np.array(rates))[:2]
    loop = compiled("buck_computing_delay")
    x, duty = driven(loop, lambda x, d: flow @ [*x, *d], np.zeros(2), lambda x: x[1:], [5], 600, late=[np.zeros(1)])
    assert np.abs(x[-100:, 1] - 5).max() < 1e-4
    assert duty.min() >= 0 and duty.max() <= 1
