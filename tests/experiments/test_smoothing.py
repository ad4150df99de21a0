"""The smoother, against least squares over the whole log; the free run; and the errors against true states."""

import tracemalloc

import mpmath
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import designkit as dk
from designkit.cli import app
from tests import fit_cases as cases
from tests.fit_cases import RECORDINGS, lag_log

recorded = pytest.mark.skipif(not RECORDINGS.is_dir(), reason="the shared recordings are absent")
LAG = dk.Plant.from_equations("x' = -2*x + 3*u", {"y": "x"})


@pytest.fixture
def replayed(tmp_path, monkeypatch):
    monkeypatch.setattr("designkit.report.log_plot.save_log_plot", lambda *given: given[-1].touch())

    def replay(design, log, **options):
        found = dk.replay(design, log, tmp_path / "estimates.csv", force=True, **options)
        return found, pd.read_csv(tmp_path / "estimates.csv")

    return replay


def conditioned(A, C, Q, R, P, y):
    """The means and deviations of all states given all readings, from their joint covariance in 60 digits."""
    with mpmath.workdps(60):
        A, C, Q, P = (np.array(mpmath.matrix(np.atleast_2d(M).tolist()).tolist()) for M in (A, C, Q, P))
        own, order, read = [P], len(A), np.flatnonzero(~np.isnan(y))
        for _ in y[1:]:
            own.append(A @ own[-1] @ A.T + Q)
        joint = np.zeros((len(y), len(y), order, order), object)
        for k, covariance in enumerate(own):
            for later in range(k, len(y)):
                joint[later, k], joint[k, later] = covariance, covariance.T
                covariance = A @ covariance
        cross = (joint[:, read] @ C[0]).transpose(0, 2, 1)
        inverse = np.array((mpmath.matrix((C[0] @ cross[read] + R * np.eye(len(read))).tolist()) ** -1).tolist())
        variances = np.array([np.diag(covariance) for covariance in own]) - (cross @ inverse * cross).sum(axis=-1)
        return (cross @ inverse @ y[read]).astype(float), np.sqrt(np.abs(variances.astype(float)))


SYSTEMS = {
    "plain": ([[1, 0.125], [-0.25, 0.875]], [[1, 0.5]], [[0.01, 0.005], [0.005, 0.02]], 0.1, np.eye(2)),
    "a wide start": ([[1, 0.125], [0, 1]], [[1, 0]], np.diag([0, 1e-4]), 1e-4, 1e12 * np.eye(2)),
    "no noise at all": ([[1, 0.125], [0, 0.25]], [[1, 0]], np.zeros((2, 2)), 0.1, np.eye(2)),
    "a known state": ([[0.5, 1], [0, 1]], [[1, 0]], np.diag([1, 0]), 0.1, np.diag([1, 0])),
    "a state that dies": ([[1, 1], [0, 0]], [[1, 1]], np.diag([1, 0]), 0.1, np.eye(2)),
    "two states that are one": (
        [[0.875, 0.125, 0], [0.125, 0.375, 0.375], [0.125, 0.5, 0.25]],
        [[1, 1, 0]],
        [[1, 0, 0], [0, 0.25, 0.25], [0, 0.25, 0.25]],
        0.1,
        [[1, 0, 0], [0, 3, 3], [0, 3, 3]],
    ),
    "a mixed mode that fades": (
        [[0.875, 0.125, 0], [0, 0.625, 0.375], [0, 0.375, 0.625]],
        [[1, 1, 0]],
        [[1, 0, 0], [0, 1, 1], [0, 1, 1]],
        0.1,
        np.eye(3),
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_it_agrees_with_conditioning_on_the_whole_log(name, replayed, monkeypatch):
    monkeypatch.setattr("designkit.experiments.smoothing._MOST_ENTRIES", 1)  # so that there are several stretches
    A, C, Q, R, P = SYSTEMS[name]
    y = np.random.default_rng(0).normal(size=36) * np.sqrt(R)
    y[np.arange(36) % 3 == 0] = y[20:27] = np.nan
    observer = dk.extended_kalman_observer(dk.Plant(A=A, C=C, dt=1), Q=Q, R=R, initial_covariance=P)
    _, table = replayed(observer, pd.DataFrame({"t": range(36), "y1": y}).drop([21, 22]), smooth=True)
    means, deviations = (np.delete(rows, [21, 22], axis=0) for rows in conditioned(A, C, Q, R, P, y))
    names = list(observer.estimates)
    assert table[names].to_numpy() == pytest.approx(means, abs=1e-5 * deviations.max())
    assert table[[f"{name}_std" for name in names]].to_numpy() == pytest.approx(deviations, rel=1e-5, abs=1e-9)


@pytest.mark.parametrize("signals", ["absolute", "deviation"])
def test_a_steady_state_design_is_smoothed_in_its_own_signals(signals, replayed):
    point = {"x": 3, "u": 2}
    plant = dk.Plant.from_equations("x' = -2*x + 3*u", {"y": "x"}, operating_point=point)
    steady = dk.Result.of(dk.kalman_observer(plant, Q_density=0.01, R=0.0025, sample_time=0.1), signals=signals)
    varying = dk.extended_kalman_observer(plant, Q_density=0.01, R=0.0025, sample_time=0.1, initial_covariance=1e9)
    log, away = lag_log(1, rows=60, start=5, jitter=0.02), signals == "deviation"
    _, ours = replayed(steady, log.assign(y=log.y - 3 * away, u=log.u - 2 * away), smooth=True)
    _, expected = replayed(varying, log, smooth=True)
    assert (ours.x + 3 * away).to_numpy() == pytest.approx(expected.x, abs=1e-6)
    assert ours.x_std.to_numpy() == pytest.approx(expected.x_std, rel=1e-6)


def test_an_angle_is_smoothed_as_if_it_did_not_wrap(replayed):
    turning = 0.4 * np.arange(60) + np.random.default_rng(0).normal(0, 0.2, 60)
    tables = []
    for angles, y in ((None, turning), (["a", "y"], (turning + np.pi) % (2 * np.pi) - np.pi)):
        plant = dk.Plant.from_equations("a'' = 0", {"y": "a"}, angles=angles)
        observer = dk.extended_kalman_observer(plant, Q_density=1e-3, R=0.04, sample_time=1)
        tables.append(
            replayed(
                observer, pd.DataFrame({"t": range(60), "y": y, "b": y + 2 * np.pi}), smooth=True, truth={"a": "b"}
            )
        )
    (_, straight), (found, wrapped) = tables
    assert np.exp(1j * wrapped.a.to_numpy()) == pytest.approx(np.exp(1j * straight.a.to_numpy()))
    assert wrapped.a.abs().max() <= np.pi
    assert found.truth["a"]["rms"] == pytest.approx(np.sqrt(np.mean((straight.a - turning) ** 2)))


def test_smoothed_estimates_keep_their_limits_and_skip_what_the_gate_rejects(replayed):
    log = lag_log(1, rows=100)
    options = {"Q_density": 0.01, "R": 0.0025, "sample_time": 0.1}
    spiked, gap = (log.assign(y=log.y.mask(log.index == 50, value)) for value in (9, np.nan))
    gated = dk.extended_kalman_observer(LAG, gate=5, **options)
    assert replayed(gated, spiked, smooth=True)[1].x.equals(replayed(gated, gap, smooth=True)[1].x)
    limited = dk.extended_kalman_observer(LAG, state_limits={"x": [-0.5, 0.5]}, adaptive=True, **options)
    assert replayed(limited, log, smooth=True)[1].x.agg(["min", "max"]).tolist() == [-0.5, 0.5]


def test_the_smoother_beats_the_filter_and_knows_by_how_much(replayed):
    observer, log = dk.extended_kalman_observer(LAG, Q_density=0.01, R=0.0025, sample_time=0.1), lag_log(1, rows=3000)
    (filtered, _), (smoothed, table) = (replayed(observer, log, truth={"x": "x_true"}, smooth=s) for s in (False, True))
    assert smoothed.truth["x"]["rms"] == pytest.approx(table.x_std.median(), rel=0.05)
    assert smoothed.truth["x"]["rms"] < 0.92 * filtered.truth["x"]["rms"]
    assert smoothed.log_likelihood == pytest.approx(observer.start().run(log[["y"]], log[["u"]]).log_likelihood)
    assert not smoothed.warnings
    off, _ = replayed(observer, log.assign(x_true=log.x_true + 0.1), truth={"x": "x_true"})
    assert off.truth["x"]["mean"] == pytest.approx(-0.1, abs=0.01)
    assert "understate the true errors" in off.warnings[0]


def test_its_memory_does_not_grow_with_the_log(replayed, monkeypatch, tmp_path):
    monkeypatch.setattr("designkit.experiments.smoothing._MOST_ENTRIES", 2**13)
    observer = dk.extended_kalman_observer(dk.Plant(A=np.eye(2) / 2, C=[[1, 1]], dt=1), Q=1, R=1)
    peaks = []
    for rows in (20_000, 20_000, 80_000):
        log = pd.DataFrame({"y1": np.arange(rows) % 7.0})
        tracemalloc.start()
        dk.replay(observer, log, tmp_path / "long.csv", smooth=True, force=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 60_000 * 8 * 6  # the history alone has 24 numbers a row


@pytest.mark.parametrize(
    "observer",
    [
        lambda: dk.place_observer(LAG, [-9]),
        lambda: dk.kalman_observer(LAG, Q=1, R=1, sample_time=0.1),
        lambda: dk.extended_kalman_observer(LAG, Q=1, R=1, sample_time=0.1, gate=0.1),
    ],
)
def test_a_free_run_follows_the_inputs_alone(observer, replayed):
    log, exact = lag_log(1, jitter=0.02), lag_log(1, jitter=0.02, q=0, r=0)
    found, table = replayed(observer(), log, free_run=True)
    assert list(table) == ["time", "x", "y_residual"]
    assert table.x.to_numpy() == pytest.approx(exact.y, abs=1e-4)
    assert found.free_run["y"] == pytest.approx(np.sqrt(np.mean((log.y - exact.y) ** 2)), rel=1e-3)


def test_a_free_run_that_blows_up_says_so(replayed):
    plant = dk.Plant.from_equations("x' = x^2 + 1 + u", {"y": "x"})
    found, _ = replayed(dk.extended_kalman_observer(plant, Q=1, R=1, sample_time=0.1), lag_log(1), free_run=True)
    assert found.diverged


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smooth": True}, "smoothing needs the noise"),
        ({"smooth": True, "free_run": True}, "Choose one of the two"),
        ({"truth": {"z": "x_true"}}, "`z` is not known"),
        ({"truth": {"x": "absent"}}, "--truth x=TITLE"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message, replayed):
    with pytest.raises(dk.InputError, match=message):
        replayed(dk.place_observer(LAG, [-9]), lag_log(1), **options)


def test_the_command(tmp_path):
    design = 'plant = { A = 1, C = 1, dt = 1 }\n[observer]\nmethod = "kalman"\nQ = 1\nR = 1\n'
    (tmp_path / "walk.toml").write_text(design)
    (tmp_path / "log.csv").write_text("t,y1,true\n0,0,0.75\n1,3,\n2,0,0.25\n")
    files = [str(tmp_path / name) for name in ("walk.toml", "log.csv", "out.csv")]
    ran = CliRunner().invoke(app, ["replay", *files[:2], "-o", files[2], "--smooth", "--truth", "x1=true"])
    assert pd.read_csv(files[2]).x1.tolist() == pytest.approx([0.75, 1.5, 0.75])
    assert "Log-likelihood" in ran.stdout
    assert ran.stdout.splitlines()[-1].split() == ["x1", "2", "0.25", "0.354", "100.0%"]


@recorded
def test_the_nile(replayed):
    design = {key: cases.NILE[key] for key in ("plant", "observer", "log")} | {"parameters": {"q": 1469.1, "r": 15099}}
    table = replayed(dk.run(design), RECORDINGS / "nile.csv", smooth=True)[1].iloc[[0, 27, 49, 99]]
    assert table.level.tolist() == pytest.approx([1111.6683, 999.5852, 834.7633, 798.3703], abs=1e-4)
    assert (table.level_std**2).tolist() == pytest.approx([4032.158, 2326.757, 2326.757, 4032.158], abs=1e-3)


@recorded
def test_a_quaternion_is_smoothed_on_its_sphere(replayed):
    from designkit.workflows.study import carry_out
    from tests.reference import ROOT

    design = carry_out(ROOT / "derivations" / "imu_attitude.toml", simulating=False)
    log, parts = pd.read_csv(RECORDINGS / "imu_broad02.csv")[:3000], list(design.plant.unit_length)
    truth = dict(zip(parts, ["qw", "qx", "qy", "qz"], strict=True))
    (filtered, _), (smoothed, table) = (replayed(design, log, truth=truth, smooth=s) for s in (False, True))
    assert np.linalg.norm(table[parts], axis=1) == pytest.approx(1)
    errors = [np.linalg.norm([figures["rms"] for figures in found.truth.values()]) for found in (filtered, smoothed)]
    assert errors[1] < errors[0] < 0.03
