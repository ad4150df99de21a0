"""The prover of convergence against dense sampling, and against the running observer, near the limits of its claims."""

import numpy as np
import pytest
import scipy.linalg
import sympy as sp
from flint import arb, arb_mat, ctx

import designkit as dk
from designkit.core.piecewise import Angle, Choice, Floor, LookupTable, Maximum, Minimum, Sinc
from designkit.design.convergence.decay_certificate import proved_rate
from designkit.design.convergence.stages import runge_kutta_box
from designkit.math.arithmetic.intervals import Interval, bounds
from designkit.math.arithmetic.linear import centres
from designkit.math.numeric.vectorised import Vectorised
from designkit.math.proofs import transition
from designkit.math.proofs.norms import Metric, spread
from designkit.math.symbolic.expressions import jacobian

x, y = sp.symbols("x y", real=True)
TABLE = LookupTable("t", *(tuple(map(sp.Rational, each)) for each in ((-1, 0, 1, 2), (0, 3, 1, 2))))
EXPRESSIONS = [
    *(f(x * y - x) for f in (sp.sin, sp.cos, sp.tan, sp.exp, sp.atan, sp.sinh, sp.cosh, sp.tanh, sp.Abs, TABLE)),
    *(f(x / 4) * y for f in (sp.asin, sp.acos, sp.log, sp.sqrt)),
    *(f(x, y) for f in (Angle, Maximum, Minimum)),
    x**3 - x**2 / y,
    Choice(x - y, sp.sin(x), x * y),
    x * Floor(2 * x + y),
    Sinc(3 * x + y, 0),
    (1 + x**2) ** y,
]


@pytest.mark.parametrize("expression", EXPRESSIONS, ids=str)
def test_bounds_hold_every_sampled_value_and_slope(expression):
    generator, bounded = np.random.default_rng(1), 0
    for each in (expression, jacobian([expression], [x], through_corners=True)[0, 0]):
        function = Vectorised(np.array([each]), [x, y])
        for _ in range(25):
            ends = generator.uniform(-3, 3, (2, 1)) + generator.uniform(0, 1.5) * np.array([-1, 1])
            found = bounds(each, {x: Interval(*ends[0].tolist()), y: Interval(*ends[1].tolist())}, 6)
            values = function(dict(zip((x, y), np.meshgrid(*np.linspace(*ends.T, 25).T), strict=True)))
            if found is not None:
                bounded += 1
                slack = 1e-12 * np.abs(values).max()
                assert found.low - slack <= values.min() and values.max() <= found.high + slack
    assert bounded >= 5


@pytest.mark.parametrize("rank", [1, 3])
def test_the_spread_covers_every_choice_of_signs(rank):
    generator = np.random.default_rng(rank)
    spokes = generator.normal(size=(6, 4, rank)) @ generator.normal(size=(6, rank, 4))
    signs = np.array(np.meshgrid(*[[-1, 1]] * 6)).reshape(6, -1).T
    worst = np.linalg.norm(np.tensordot(signs, spokes, 1), 2, axis=(1, 2)).max()
    assert worst <= float(spread([arb_mat(each.tolist()) for each in spokes])) < 3 * worst


@pytest.mark.parametrize("speed", [1, 40, 100, 124])
def test_no_stage_leaves_its_box(speed):
    f, h = [y, speed * (3 * sp.sin(40 * x) - y)], sp.Rational(1, 100)
    box = runge_kutta_box([x, y], f, {x: Interval(-1, 1), y: Interval(-2, 2)}, h, 6)
    rate, state = sp.lambdify([x, y], f), np.array(np.meshgrid(np.linspace(-1, 1, 200), [-2, 0, 2]))
    for _ in range(6):
        k, change = 0, 0
        for reach, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
            stage = state + 0.01 * reach * k
            assert all(
                box[s].low <= each.min() and each.max() <= box[s].high for s, each in zip((x, y), stage, strict=True)
            )
            k = np.array(rate(*stage))
            change += weight * k / 6
        state = state + 0.01 * change
    assert box[x].high < 1.5


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("kind", ["runge_kutta", "exponential", "difference"])
def test_the_remainder_covers_any_matrix_at_each_stage(kind, size):
    """With one state and positive entries the bound is attained, so no term of it can be missing."""
    generator, h, steps, unit = np.random.default_rng(size), 0.2, 3, np.eye(size)
    centre, spoke = generator.normal(size=(2, size, size)) if size > 1 else np.ones((2, 1, 1))
    W = np.triu(generator.uniform(0.5, 1, (size, size)))
    with ctx.workprec(128):
        F = transition.Polytope(arb_mat(centre.tolist()), [arb_mat(spoke.tolist())])
        step = getattr(transition, f"{kind}_step")(F, *[arb(h)] * (kind != "difference"))
        whole = transition.repeated(step, steps)
        bound = float(whole.remainder(Metric((W.T @ W).tolist())))
    weights, worst = np.array([1, 2, 2, 1]) / 6 if kind == "runge_kutta" else np.eye(4)[0], 0
    for signs in [np.ones((steps, 4)), *generator.choice([-1, 1], (200, steps, 4))]:
        product = unit
        for F1, F2, F3, F4 in centre + signs[..., None, None] * spoke:
            k3 = F3 @ (unit + h / 2 * (k2 := F2 @ (unit + h / 2 * F1)))
            runge_kutta = unit + h / 6 * (F1 + 2 * k2 + 2 * k3 + F4 @ (unit + h * k3))
            product = {"runge_kutta": runge_kutta, "exponential": scipy.linalg.expm(h * F1), "difference": F1}[
                kind
            ] @ product
        rest = product - centres(whole.centre) - np.mean(signs @ weights) * centres(whole.spokes[0])
        worst = max(worst, np.linalg.norm(W @ rest @ np.linalg.inv(W), 2))
    assert worst <= bound * (1 + 1e-12)
    assert size > 1 or bound < 1.1 * worst


TIMINGS = [
    {},
    {"sample_time": 0.03},
    {"sample_time": 0.03, "form": "current"},
    {"sample_time": 0.01, "measure_every": 2},
    {"dt": 0.05},
    {"dt": 0.05, "form": "current"},
    {"dt": 0.02, "measure_every": 3},
]
LIMITS = np.array([0.9, 2, 1])  # of a, b and u


def random_design(generator, timing):
    k, c, d = generator.uniform([4, 0.1, 0.05], [12, 0.6, 0.4]).round(2)
    rates = [f"b + {d}*max(a, 0.3)", f"-{k}*sin(a) - {c}*b*abs(b - 0.5) + u*cos(a)"]
    options = dict(timing)
    dt = options.pop("dt", None)
    now = [each.replace("a,", "a[k],").replace("(a)", "(a[k])").replace("(b ", "(b[k] ") for each in rates]
    now = [now[0].replace("b +", "b[k] +"), now[1].replace("*b*", "*b[k]*").replace("u*", "u[k]*")]
    equations = [
        f"{s}[k+1] = {s}[k] + {dt}*({then})" if dt else f"{s}' = {rate}"
        for s, rate, then in zip("ab", rates, now, strict=True)
    ]
    region = {name: (-limit, limit) for name, limit in zip("abu", LIMITS, strict=True)}
    plant = dk.Plant.from_equations(equations, {"y": f"b + {d}*sin(a)*u + u"}, dt=dt, region=region)
    return dk.lmi_observer(plant, generator.uniform(0.3, 1), **options)


def sampled_rate(observer, P, generator):
    """The slowest fall of √V among many pairs in the region, both near and far, with no use of a Jacobian."""
    dynamics, count = observer.plant.dynamics, 8000
    f, h = (Vectorised(np.array(list(g)), [*dynamics.states, *dynamics.inputs]) for g in (dynamics.f, dynamics.h))

    def at(function, state, u):
        return function(dict(zip([*dynamics.states, *dynamics.inputs], [*state.T, *u.T], strict=True)))

    def drawn(limits):
        return np.clip(generator.uniform(-1.3, 1.3, (count, len(limits))), -1, 1) * limits

    def size(error):
        return np.sum(error @ P * error, axis=1)

    state, u = drawn(LIMITS[:2]), drawn(LIMITS[2:])
    estimate = state + (generator.uniform(-1, 1, state.shape) * LIMITS[:2] - state) * generator.choice(
        [1e-4, 1], (count, 1)
    )
    error = state - estimate
    if observer.sample_time is None:
        change = at(f, state, u) - at(f, estimate, u) - (at(h, state, u) - at(h, estimate, u)) @ observer.gain_value.T
        return -np.max(np.sum(error @ P * change, axis=1) / size(error))
    truth, running = observer.start(state), observer.start(estimate)
    if observer.form == "predictor":
        running.correct(at(h, state, u), u)
    for _ in range(observer.measure_every):
        state, estimate, u = truth.predict(u), running.predict(u), drawn(LIMITS[2:])
    if observer.form == "current":
        estimate = running.correct(at(h, state, u), u)
    return -np.log(np.max(size(state - estimate) / size(error))) / (
        2 * float(observer.sample_time) * observer.measure_every
    )


@pytest.mark.parametrize("timing", TIMINGS, ids=str)
def test_no_pair_of_states_falls_slower_than_the_proved_rate(timing):
    """Also for matrices P that no solver chose, whose rate may be negative."""
    generator = np.random.default_rng(TIMINGS.index(timing))
    for _ in range(2):
        observer = random_design(generator, timing)
        certificate = observer.convergence.certificate
        assert certificate.rate <= sampled_rate(observer, certificate.P, generator) < certificate.rate + 1.5
        for _ in range(2):
            skew = np.eye(2) + 0.2 * generator.normal(size=(2, 2))
            P = skew.T @ certificate.P @ skew
            with ctx.workprec(128):
                rate = proved_rate(certificate.enclosure, arb_mat(observer.gain_value.tolist()), (P + P.T) / 2)
            assert float(rate) <= sampled_rate(observer, P, generator)


@pytest.mark.parametrize("timing", [{}, {"form": "current"}, {"measure_every": 2}], ids=str)
def test_no_sequence_of_parameters_beats_the_proved_rate(timing):
    parameters = {"p": {"value": 1, "range": [0.5, 2], "varying": True}}
    plant = dk.Plant("[-1/p 2*p; -3*p^2 0.5]", C=[["1", "0.1*p"]], parameters=parameters)
    T = 0.005 if "measure_every" in timing else 0.03
    observer = dk.lmi_observer(plant, 1, sample_time=T, **timing)
    L, certificate = observer.gain_value, observer.convergence.certificate
    W, worst = scipy.linalg.cholesky(certificate.P), 0
    for *held, last in np.clip(np.random.default_rng(0).uniform(0, 2.5, (300, observer.measure_every + 1)), 0.5, 2):
        flow = np.linalg.multi_dot(
            [np.eye(2), *(scipy.linalg.expm(T * np.array([[-1 / p, 2 * p], [-3 * p**2, 0.5]])) for p in held)]
        )
        M = flow - L @ (np.array([[1, 0.1 * last]]) @ flow if timing else np.array([[1, 0.1 * held[0]]]))
        worst = max(worst, np.linalg.norm(W @ M @ np.linalg.inv(W), 2))
    assert 1 <= certificate.rate <= -np.log(worst) / (T * observer.measure_every)


@pytest.mark.parametrize("excess", [1e-2, 1e-6, -1e-6, -1e-2])
def test_the_verdict_turns_at_the_boundary(excess):
    """The error obeys e' = (2 cos x - L) e, which decays everywhere exactly when L > 2."""
    plant = dk.Plant.from_equations("x' = 2*sin(x)", {"y": "x"}, region={"x": (-1, 1)})
    check = dk.given_observer(plant, 2 + excess, model="nonlinear").verify()["converges_in_region"]
    assert check.status == ("proved" if excess > 0 else "refuted")
    assert check.evidence.get("rate", excess) == pytest.approx(excess, rel=1e-3)
    assert check.evidence.get("rate", excess) <= excess
