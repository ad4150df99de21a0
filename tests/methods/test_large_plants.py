"""The quick ways for large plants, against the ways that serve small ones."""

import numpy as np
import pytest
import scipy.linalg

import designkit as dk
from designkit.math.arithmetic import linear
from tests.benchmarks.problems import flexible_structure, random_system


def quickly_and_slowly(monkeypatch, design):
    found = []
    for large in (2, 1000):
        monkeypatch.setattr(linear, "LARGE", large)
        found.append(dk.run(design))
        assert found[-1].verdict in ("pass", "fail")
    quick, slow = ([(check.id, check.status) for check in each.checks.values()] for each in found)
    assert quick == slow
    return found


def kalman_design(name):
    (A, C, Q, R), plant, options = random_system(8, 2), {"dt": 1}, {}
    if name == "badly scaled":
        units = np.logspace(-6, 6, 8)
        A, C, Q = A * units[:, None] / units, C / units, np.diag(units**2)
    if name == "correlated":
        options = {"N": np.full((8, 2), 0.1).tolist(), "form": "current"}
    if name in ("fast sampling", "two rates"):
        (A, C), plant = flexible_structure(4, 2), {}
        options = (
            {"sample_time": 1e-6}
            if name == "fast sampling"
            else {"sample_time": 0.01, "measure_every": 3, "form": "current"}
        )
    if name == "noiseless sensor":
        R = np.diag([1, 0])
    if name == "unstable mode without noise":
        A, Q = np.diag([1.5, *np.arange(7) / 8]), np.diag([0] + [1] * 7)
    observer = {"method": "kalman", "Q": Q.tolist(), "R": R.tolist(), **options}
    return {"plant": {"A": A.tolist(), "C": C.tolist(), **plant}, "observer": observer}


@pytest.mark.parametrize(
    "name",
    ["badly scaled", "correlated", "fast sampling", "two rates", "noiseless sensor", "unstable mode without noise"],
)
def test_doubling_gives_the_same_kalman_filter(monkeypatch, name):
    quick, slow = (each.observer for each in quickly_and_slowly(monkeypatch, kalman_design(name)))
    assert "doubling" in quick.algorithm or "noise" in name  # where it may decline
    np.testing.assert_allclose(quick.gain_value, slow.gain_value, rtol=3e-16)
    np.testing.assert_allclose(quick.poles, slow.poles, atol=1e-12)
    residuals = [each.outcome.figures["riccati_residual"] for each in (quick, slow)]
    assert residuals[0] == pytest.approx(residuals[1], rel=0.5, abs=0)


@pytest.mark.parametrize(
    ("dense", "period", "status"), [(True, "pi/2", "refuted"), (True, "pi/2 + 1e-20", "proved"), (False, "1", "proved")]
)
def test_aliasing(monkeypatch, dense, period, status):
    A = scipy.linalg.block_diag([[-1, 2], [-2, -1]], [[-3, 7], [-7, -3]], -5)
    change = np.eye(5, dtype=int) + dense * np.eye(5, k=1, dtype=int)
    change = change @ change.T
    plant = {"A": (np.linalg.inv(change).round() @ A @ change).tolist(), "C": (np.ones((1, 5)) @ change).tolist()}
    design = {"plant": plant, "observer": {"method": "given", "L": [0] * 5, "sample_time": period}}
    for result in quickly_and_slowly(monkeypatch, design):
        check = result.checks["sampling_keeps_observability"]
        assert check.status == status
        assert check.evidence["avoid_multiples_of"] == pytest.approx([np.pi / 7, np.pi / 2], rel=1e-12)


def test_rounding_that_unsettles_a_large_observer_is_found(monkeypatch):
    plant = {"A": np.diag([-1 + 1e-9, 0.5, 0.2]).tolist(), "C": [1, 1, 1], "dt": 1}
    design = {"plant": plant, "observer": {"method": "given", "L": [0, 0.1, 0]}}
    for precision, verdict in (("float64", "pass"), ("float32", "fail")):
        quick, _ = quickly_and_slowly(monkeypatch, design | {"deployment": {"precision": precision}})
        assert quick.verdict == verdict


@pytest.mark.parametrize("poles", [[-1] * 6, [-100, -200, -300, -400, "-500+1i", "-500-1i"]])
def test_the_same_candidate_is_chosen(monkeypatch, poles):
    A, C, _, _ = random_system(6, 2)
    design = {"plant": {"A": A.tolist(), "C": C.tolist()}, "observer": {"method": "place", "poles": poles}}
    quick, slow = (each.observer for each in quickly_and_slowly(monkeypatch, design))
    assert quick.algorithm == slow.algorithm != "Tits-Yang placement"
    np.testing.assert_allclose(quick.gain_value, slow.gain_value, rtol=1e-9)
