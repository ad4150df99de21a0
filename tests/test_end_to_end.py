"""What the checks say of a random design is what its compiled C does, on an independent simulation of the plant.

A design that is proved must converge, and one that is refuted must not. Most must pass, so that neither is idle.
"""

import ctypes
import subprocess
from typing import NamedTuple

import numpy as np
import pytest
import scipy.linalg

import designkit as dk
from designkit.registry import CONTROLLERS, OBSERVERS
from tests.examples import program, statuses

PERIOD, SAMPLES, DESIGNS = 0.1, 1500, 12
LINEAR = ("place", "kalman", "given", "reduced", "constrained", "unknown_input")
ON_THE_EQUATIONS = ("lmi", "extended_kalman", "place", "kalman")
FEEDBACKS = ("lqr", "place", "given", None)
DRIVER = """
#include <string.h>
#include "observer.h"
static observer_state state;
void start(void) { observer_init(&state, 0); }
void correct(const double *y, const double *u, double *estimate)
{
    observer_correct(&state, y, u);
    memcpy(estimate, state.estimate, sizeof state.estimate);
}
void predict(const double *u) { observer_predict(&state, u); }
#ifdef LOOP
void control(double *u) { observer_control(&state, u); }
#endif
#ifdef MODEL
void follow(const double *matrices, int count) /* the model follows the parameters, and the gains stay */
{
    static observer_model model;
    model = *state.model;
    memcpy(&model, matrices, count * sizeof *matrices);
    state.model = &model;
}
#endif
"""


class Linear(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray

    def advance(self, x, u):
        return self.A @ x + self.B @ u

    def sampled(self):
        order = len(self.A)
        held = scipy.linalg.expm(np.block([[self.A, self.B], [np.zeros((1, order + 1))]]) * PERIOD)[:order]
        return self._replace(A=held[:, :order], B=held[:, order:])


class Swinging(NamedTuple):
    """A linear plant with the sine of its first state added to the right-hand side of its last."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    discrete: bool

    def right_side(self, x, u):
        side = self.A @ x + self.B @ u
        side[-1] += 0.2 * np.sin(x[0])
        return side

    def advance(self, x, u):
        if self.discrete:
            return self.right_side(x, u)
        first = self.right_side(x, u)
        second = self.right_side(x + PERIOD / 2 * first, u)
        third = self.right_side(x + PERIOD / 2 * second, u)
        return x + PERIOD / 6 * (first + 2 * second + 2 * third + self.right_side(x + PERIOD * third, u))


def random_matrices(generator, most_outputs):
    order, outputs = int(generator.integers(2, 4)), int(generator.integers(1, most_outputs + 1))
    shapes = [(order, order), (order, 1), (outputs, order), (outputs, 1)]
    return Linear(*(generator.normal(size=shape).round(1) for shape in shapes))


def rough_gain(generator, A, C):
    """A steady Kalman gain with errors of a third, which may well be unstable."""
    P = scipy.linalg.solve_discrete_are(A.T, C.T, np.eye(len(A)), np.eye(len(C)))
    gain = A @ P @ C.T @ np.linalg.inv(C @ P @ C.T + np.eye(len(C)))
    return (gain * generator.normal(1, 0.3, gain.shape)).round(2)


def linear_design(generator, method, feedback):
    """The design, and the true plant as a function of its one parameter."""
    nominal = random_matrices(generator, 1 if method == "reduced" else 2)
    order, (discrete, fed, varied) = len(nominal.A), generator.integers(2, size=3)
    A = 0.5 * nominal.A if discrete else 2 * nominal.A - np.eye(order)
    nominal = nominal._replace(A=A.round(2), D=fed * nominal.D)
    moving = [varied and (k == generator.integers(4) or (k == 3 and fed)) for k in range(4)]
    slopes = [generator.normal(size=M.shape).round(1) * moves for M, moves in zip(nominal, moving, strict=True)]
    plant = {
        letter: [[f"{a} + {b}*p" for a, b in zip(*rows, strict=True)] for rows in zip(M, slope, strict=True)]
        for letter, M, slope in zip("ABCD", nominal, slopes, strict=True)
    }

    def true(p):
        written = Linear(*(M + p * slope for M, slope in zip(nominal, slopes, strict=True)))
        return written if discrete else written.sampled()

    observer = {"method": method} | observer_options(generator, method, true(0))
    (plant if discrete else observer)["dt" if discrete else "sample_time"] = PERIOD
    if method == "unknown_input":  # an unknown input needs a sensor to spare, or else zeros that are stable
        plant["G"] = (nominal.C.T[:, :1] + 0.3 * generator.normal(size=(order, 1))).round(1).tolist()
    width = float(generator.choice([0.005, 0.05, 0.5]))
    design = {"parameters": {"p": {"value": 0, "range": [-width, width]}}, "plant": plant, "observer": observer}
    if feedback:
        design["controller"] = {"method": feedback} | feedback_options(generator, feedback, true(0))
    return design | {"budget": 200}, true


def observer_options(generator, method, plant):
    timing = [{"form": "predictor"}, {"form": "current"}, {"measure_every": 2}][generator.integers(3)]
    poles = generator.uniform(-0.3, 0.8, len(plant.A)).round(2).tolist()
    if method == "given":
        return {"L": rough_gain(generator, plant.A, plant.C).tolist()} | timing
    return {
        "place": {"z_poles": poles} | timing,
        "kalman": {"Q": 1, "R": 0.1} | timing,
        "reduced": {"z_poles": poles[1:]},
        "constrained": {"bounds": 0.01, "z_poles": poles} | [{}, {"update_scale": 0.5}][generator.integers(2)],
        "unknown_input": {},
        "lmi": {"decay_rate": 0.3},
        "extended_kalman": {"Q": 1, "R": 0.1},
    }[method]


def feedback_options(generator, method, plant):
    if method == "given":
        return {"K": rough_gain(generator, plant.A.T, plant.B.T).T.tolist()}
    if method == "place":
        return {"z_poles": generator.uniform(0.3, 0.9, len(plant.A)).round(2).tolist()}
    return {"Q": float(generator.choice([0.1, 100])), "R": 1}


def nonlinear_design(generator, method):
    """The design, and the true plant. That is slow enough for one step of Runge-Kutta, and stays within the region."""
    A, B, C, D = random_matrices(generator, 2)
    discrete = bool(generator.integers(2))
    A = A / np.linalg.norm(A, 2)
    A = (0.7 * A if discrete else A - 1.2 * np.eye(len(A))).round(2)
    signals = [*(f"x{k}" for k in range(len(A))), "u"]

    def combined(row, index=""):
        return " + ".join(f"({entry})*{signal}{index}" for entry, signal in zip(row, signals, strict=True))

    now, later = ("[k]", "[k+1]") if discrete else ("", "'")
    equations = [f"x{k}{later} = {combined(row, now)}" for k, row in enumerate(np.hstack([A, B]))]
    equations[-1] += f" + 0.2*sin(x0{now})"
    measurements = {f"y{k}": combined(row) for k, row in enumerate(np.hstack([C, D]))}
    plant = {"equations": equations, "inputs": ["u"], "measurements": measurements}
    true = Swinging(A, B, C, D, discrete)
    observer = {"method": method} | observer_options(generator, method, true)
    if method in LINEAR:
        observer["model"] = "nonlinear"
        plant["region"] = {"x0": [-50, 50]}
    if method == "place":  # few regions bear placed poles that are far from the plant's own, or a second rate
        observer.pop("measure_every", None)
        observer["z_poles"] = (0.8 * np.linalg.eigvals(A if discrete else scipy.linalg.expm(A * PERIOD))).round(2)
    (plant if discrete else observer)["dt" if discrete else "sample_time"] = PERIOD
    return {"plant": plant, "observer": observer, "budget": 200}, true


def compiled(result, folder, with_model=False):
    dk.export_c(result, folder, force=result.verdict != "pass")
    (folder / "driver.c").write_text(DRIVER)
    options = ["-shared", "-fPIC", *["-DLOOP"] * bool(result.compensator), *["-DMODEL"] * with_model]
    subprocess.run([program("gcc"), *options, "observer.c", "driver.c", "-lm", "-o", "o.so"], cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "o.so"))


def final_share(library, plant, closed=False, own_model=False, samples=SAMPLES):
    """What is left of the error, or in a closed loop of the state, against its peak. The calls are in their order."""
    order, at_rest, sizes = len(plant.A), False, []
    x, u, y, estimate = np.ones(order), np.zeros(1), np.zeros(len(plant.C)), np.zeros(64)
    to_u, to_y, to_estimate = (ctypes.c_void_p(array.ctypes.data) for array in (u, y, estimate))
    library.start()
    if own_model:
        matrices = np.concatenate([M.ravel() for M in plant])
        library.follow(matrices.ctypes, len(matrices))
    while len(sizes) < samples:
        if not closed:
            u[0] = 0 if at_rest else np.sin(len(sizes))
        y[:] = plant.C @ x + plant.D @ u
        library.correct(to_y, to_u, to_estimate)
        sizes.append(np.hypot.reduce(x if closed else x - estimate[:order]))
        if not sizes[-1] < 1e30:
            return 1.0
        if closed:
            library.control(to_u)
        library.predict(to_u)
        x = plant.advance(x, u)
        if not closed and x @ x > 1e6:  # with an unstable plant put at rest, rounding cannot drown the error
            x, at_rest, sizes = np.zeros(order), True, []
    return max(sizes[-20:]) / max(sizes)


def proved_shares(result, library, true, follows):
    """The final share of each run that the checks say will converge."""
    shares, status = {"error": final_share(library, true(0))}, statuses(result)
    if status.get("closed_loop_stable") == "proved":
        shares["loop"] = final_share(library, true(0), closed=True)
    for end in result.tables["parameters"]["p"]["range"] if status.get("stable_over_ranges") == "proved" else []:
        if result.compensator and result.observer.method != "constrained":
            shares[f"loop at {end}"] = final_share(library, true(end), closed=True)
        if follows:
            shares[f"error at {end}"] = final_share(library, true(end), own_model=True)
    return shares


def test_every_method_is_tried():
    assert {*LINEAR, *ON_THE_EQUATIONS} == set(OBSERVERS)
    assert set(FEEDBACKS) == {*CONTROLLERS, None}


@pytest.mark.parametrize("method", LINEAR)
def test_a_linear_design_does_in_c_what_its_checks_say(tmp_path, method):
    passed = judged = 0
    follows = method in ("place", "kalman", "given")
    for seed in range(DESIGNS):
        generator = np.random.default_rng([LINEAR.index(method), seed])
        design, true = linear_design(generator, method, FEEDBACKS[seed % len(FEEDBACKS)])
        result = dk.run(design)
        if not all(each.has_gain for each in result.designs):
            assert result.verdict == "fail"
            continue
        library, status = compiled(result, tmp_path / str(seed), follows), statuses(result)
        failed = {id for id, check in result.checks.items() if check.required and check.status != "proved"}
        if status["error_dynamics_stable"] == "refuted":
            assert final_share(library, true(0)) > 0.1, design
        elif status.get("closed_loop_stable") == "refuted":
            assert final_share(library, true(0), closed=True) > 0.1, design
        elif all(id.endswith("_over_ranges") for id in failed):
            shares = proved_shares(result, library, true, follows)
            assert max(shares.values()) < 1e-2, (design, shares)
        else:  # it is undecided, and claims nothing
            continue
        passed, judged = passed + (result.verdict == "pass"), judged + 1
    assert passed > DESIGNS / 2
    assert judged >= DESIGNS - 2


@pytest.mark.parametrize("method", ON_THE_EQUATIONS)
def test_a_design_on_the_equations_that_passes_converges_in_c(tmp_path, method):
    passed = 0
    for seed in range(DESIGNS // 3):
        design, true = nonlinear_design(np.random.default_rng([ON_THE_EQUATIONS.index(method), seed]), method)
        result = dk.run(design)
        if result.verdict == "pass":
            assert final_share(compiled(result, tmp_path / str(seed)), true, samples=300) < 1e-3, design
            passed += 1
    assert passed >= DESIGNS // 3 - 1
