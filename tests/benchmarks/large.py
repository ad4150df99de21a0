"""Large plants and a long log, each beside its peer. The peers prove nothing, and are given arrays."""

import tempfile
from pathlib import Path

import control
import numpy as np
import pandas as pd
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


def long_replay(rows=10**6):
    """The peer only reads the log and writes a table that it is given. designkit also draws its plot."""
    plant = dk.Plant("[0 1; -4 -0.4]", "[0; 1]", "[1 0]", inputs=["u"], outputs=["y"])
    observer, sampled = dk.kalman_observer(plant, 1e-4, 1e-2, sample_time=0.01), plant.to_control(0.01)
    folder = tempfile.TemporaryDirectory()
    times, signals = np.arange(rows) / 100, np.random.default_rng(0).normal(size=(rows, 2)).round(6)
    pd.DataFrame({"t": times, "u": signals[:, 0], "y": signals[:, 1]}).to_csv(Path(folder.name, "log.csv"), index=False)
    L = observer.gain_value
    system = (sampled.A - L @ sampled.C, np.hstack([sampled.B, L]), -sampled.C, [[0, 1]], 1)
    _, residuals, estimates = scipy.signal.dlsim(system, signals)
    table = pd.DataFrame(np.column_stack([times, estimates, residuals]))

    def ours():
        return dk.replay(observer, Path(folder.name, "log.csv"), Path(folder.name, "ours.csv"))

    def peer():
        pd.read_csv(Path(folder.name, "log.csv"))
        table.to_csv(Path(folder.name, "theirs.csv"), index=False)

    return ours, peer, lambda found, _: np.allclose(pd.read_csv(found.files[0]), table, rtol=0, atol=1e-10)


ROWS = [
    Row("sampled Kalman, 135 modes", "control.dlqe", sampled_kalman, 1 / 3),
    Row("discrete Kalman, 100 states", "control.dlqe", discrete_kalman, 1 / 3),
    Row("40 poles, 4 outputs", "control.place", many_poles, 1),
    Row("40 poles, 10 outputs", "control.place", lambda: many_poles(10), 1),
    Row("replay, a million rows", "pandas", long_replay, 1),
]


def main():
    return compared(ROWS)
