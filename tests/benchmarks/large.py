"""Large plants, each beside its peer. The peers prove nothing, and are given arrays."""

import control
import numpy as np
import scipy.linalg
import scipy.signal

import designkit as dk
from tests.benchmarks.problems import flexible_structure, placement, random_system
from tests.benchmarks.timing import Row, compared


def design_of(A, C, observer, **plant):
    return {"plant": {"A": A.tolist(), "C": C.tolist(), **plant}, "observer": observer}


def same_kalman_gain(ours, theirs, tolerance=1e-10):
    return ours.verdict == "pass" and np.allclose(ours.observer.gain_value, theirs[0], rtol=0, atol=tolerance)


def sampled_kalman():
    """The peer is given the plant already sampled."""
    A, C = flexible_structure(135, 3)
    Phi, Q, R = scipy.linalg.expm(0.001 * A), np.eye(270), np.eye(3)
    design = design_of(A, C, {"method": "kalman", "Q": Q.tolist(), "R": R.tolist(), "sample_time": 0.001})
    return (
        lambda: dk.run(design),
        lambda: control.dlqe(Phi, np.eye(270), C, Q, R),
        lambda *both: same_kalman_gain(*both, 1e-6),
    )


def discrete_kalman():
    A, C, Q, R = random_system(100, 10)
    design = design_of(A, C, {"method": "kalman", "Q": Q.tolist(), "R": R.tolist()}, dt=1)
    return lambda: dk.run(design), lambda: control.dlqe(A, np.eye(100), C, Q, R), same_kalman_gain


def many_poles(outputs=4):
    """With four outputs the peer's gain is too inaccurate for designkit, which then tries fourteen more."""
    A, C, poles = placement(40, outputs)
    design = design_of(A, C, {"method": "place", "poles": poles.tolist()})

    def placed(gain):
        return np.abs(np.linalg.eigvals(A - gain @ C) - poles[:, None]).min(axis=1).max() < 1e-4

    def agree(ours, theirs):
        return ours.verdict == "pass" and placed(ours.observer.gain_value) and placed(theirs.T)

    return lambda: dk.run(design), lambda: control.place(A.T, C.T, poles), agree


def large_pass(order=100, outputs=10, rows=30_000):
    """Compiling is included. The peer is given the observer as one system."""
    A, C, Q, R = random_system(order, outputs)
    observer = dk.kalman_observer(dk.Plant(A, C=C, dt=1), Q, R)
    L, y = observer.gain_value, np.random.default_rng(0).normal(size=(rows, outputs))

    def ours():
        observer.start().program.cache.clear()
        return observer.start().run(y).estimates

    return ours, lambda: scipy.signal.dlsim((A - L @ C, L, -C, np.eye(outputs), 1), y)[2], np.allclose


ROWS = [
    Row("sampled Kalman, 135 modes", "control.dlqe", sampled_kalman, 1 / 3),
    Row("discrete Kalman, 100 states", "control.dlqe", discrete_kalman, 1 / 3),
    Row("40 poles, 4 outputs", "control.place", many_poles, 1),
    Row("40 poles, 10 outputs", "control.place", lambda: many_poles(10), 1),
    Row("30,000 samples of 100 states", "scipy.signal.dlsim", large_pass, 1 / 2),
]


def main():
    return compared(ROWS)
