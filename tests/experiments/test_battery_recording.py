"""The battery example's published figures: from a full cell, and from starts in the middle of a drive cycle."""

import numpy as np
import pytest

import designkit as dk
from tests.examples import derivation
from tests.reference import ROOT

SETTLING = 300  # rows, of a second each, that are not scored


@pytest.fixture(scope="module")
def log():
    path = ROOT.parent / "shared" / "recordings" / "battery_us06.csv"
    if not path.exists():
        pytest.skip("the recordings are not beside the checkout")
    return np.genfromtxt(path, delimiter=",", names=True)


@pytest.fixture(scope="module")
def observer():
    return dk.run(
        derivation("battery_charge") | {"simulation": {"duration": 2, "runs": 1, "as_assumed": True}}
    ).observer


def errors_and_bands(running, log):
    """In points of charge, with a row for each sample that is scored and a column for each copy of the filter."""
    errors, bands = [], []
    for row in log:
        charge = running.correct([row["voltage"]], [row["current"]])[:, 0]
        errors.append(100 * (charge - row["soc_ref"]))
        bands.append(300 * np.sqrt(running.covariance[:, 0, 0]))
        running.predict([row["current"]])
    return np.array(errors[SETTLING:]), np.array(bands[SETTLING:])


def scores(runs):
    """The mean of the runs' RMS errors, and of their shares within three standard deviations."""
    rms = [np.sqrt(np.mean(errors**2, axis=0)) for errors, _ in runs]
    inside = [np.mean(np.abs(errors) <= bands, axis=0) for errors, bands in runs]
    return float(np.mean(rms)), float(np.mean(inside))


def test_from_a_full_cell_with_a_limit_that_does_not_give_the_charge_away(observer, log):
    assert derivation("battery_charge")["observer"]["state_limits"]["z"][1] > log["soc_ref"][0] + 0.01
    rms, inside = scores([errors_and_bands(observer.start([[0.7, 0, 0]]), log)])
    assert (rms, inside) == pytest.approx((0.54, 0.89), abs=0.01)


def test_from_eight_starts_in_mid_log(observer, log):
    runs = []
    for start in (500, 1000, 1500, 2000):
        running = observer.start([[log["soc_ref"][start] + miss, 0, 0] for miss in (-0.1, 0.1)])
        running.covariance = np.diag([0.01, 9e-4, 9e-4])
        runs.append(errors_and_bands(running, log[start:]))
    assert scores(runs) == pytest.approx((2.88, 0.51), abs=0.01)


def test_fitted_noise_with_a_slow_error_is_honest_on_the_cycle_that_it_was_not_fitted_on(log):
    folder, design = ROOT.parent / "shared" / "recordings", derivation("battery_fitted")
    found = dk.fit(design, folder / "battery_us06.csv")
    assert all(value == pytest.approx(guess, rel=0.002) for value, _, guess in found.parameters.values())
    other = np.genfromtxt(folder / "battery_hwfet.csv", delimiter=",", names=True)
    observer = dk.run(design | {"simulation": {"duration": 2, "runs": 1, "as_assumed": True}}).observer
    track = observer.start().run(other["voltage"][:, None], other["current"][:, None])
    errors = 100 * (track.estimates[:, :1] - other["soc_ref"][:, None])
    rms, inside = scores([(errors[SETTLING:], 300 * np.sqrt(track.variances[SETTLING:, :1]))])
    assert (rms, inside) == pytest.approx((0.28, 1), abs=0.01)
