"""Several logs, late rows, equal times, held readings and inputs that move."""

import numpy as np
import pandas as pd
import pytest

import designkit as dk
from designkit.io.logs import LogSettings, Pace, Signals, columns, ordering, read_logs
from designkit.io.logs.rows import stacked

SIGNALS = Signals(["y"], ["u"], {})
FILTER, FIXED = Pace(1, 500, uneven=True, fuses=True), Pace(1, 500)
NO = np.nan


def opened(logs, pace, **options):
    frames = [pd.DataFrame(log) if isinstance(log, dict) else log for log in logs]
    return read_logs(frames, SIGNALS, pace, LogSettings().updated(SIGNALS, **options))


def read(logs, pace=FILTER, **options):
    recording = opened(logs, pace, **options)
    rows = stacked(list(recording))
    return np.column_stack([rows.times, rows.values]), " ".join(recording.warnings)


def test_a_filter_gets_each_reading_at_its_own_time():
    rows, warnings = read([{"t": [0, 1, 2], "u": [5, 6, 7]}, {"time_ms": [300, 2000], "y": [1, 2]}])
    np.testing.assert_array_equal(rows, [[0, NO, 5], [0.3, 1, 5], [1, NO, 6], [2, 2, 7]])
    assert warnings == ""


def test_a_constant_gain_gets_the_nearest_and_says_so():
    logs = [{"t": [0, 1, 2, 3, 4], "u": [5, 6, 7, 8, 9]}, {"t": [0.8, 1.3, 3.9, 8], "y": [1, 2, 3, 4]}]
    rows, warnings = read(logs, FIXED)
    np.testing.assert_array_equal(rows, [[0, NO, 5], [1, 1, 6], [2, NO, 7], [3, NO, 8], [4, 3, 9], [8, 4, 9]])
    assert "by up to 0.3 s" in warnings and "Not used: 1 value" in warnings


def test_dates_and_counts_from_1970_share_their_origin():
    dates = {"time": ["2023-11-14T23:13:20.25+01:00", "2023-11-14T23:13:21.75+01:00"], "y": [1, 2]}
    rows, _ = read([{"t": 1700000000 + np.arange(3), "u": [5, 6, 7]}, dates])
    assert (rows[:, 0] - 1700000000).tolist() == [0, 0.25, 1, 1.75, 2]


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        ({"t": [50, 51], "y": [1, 2]}, "ends 49 s before"),
        ({"y": [1, 2]}, "has no clock"),
        ({"t": [0, 1], "u": [1, 2], "y": [1, 2]}, "each has a column for `u`"),
        ({"t": [0, 1], "z": [1, 2]}, "no log has a column for `y`"),
    ],
)
def test_logs_that_cannot_be_merged(other, cause):
    with pytest.raises(dk.InputError, match=cause):
        read([{"t": [0, 1], "u": [5, 6]}, other])


def test_a_title_that_two_files_share(tmp_path):
    (tmp_path / "imu.csv").write_text("t,x\n0,5\n1,6\n")
    (tmp_path / "gps.csv").write_text("Zeit,x\n0,1\n1000,2\n")
    options = {"columns": {"u": "imu.csv:x", "y": "gps.csv:2"}, "time_column": {"title": "Zeit", "unit": "ms"}}
    assert read([tmp_path / "imu.csv", tmp_path / "gps.csv"], **options)[0].tolist() == [[0, 1, 5], [1, 2, 6]]


def test_two_readings_at_one_time():
    log = {"t": [0, 0, 1, 1, 1], "y": [1, NO, 2, 3, NO], "u": [NO, 5, NO, NO, 6]}
    assert np.hstack([samples.steps for samples in opened([log], FILTER).samples(np.zeros(1))]).tolist() == [1, 1, 0]
    rows, warnings = read([log])
    assert rows.tolist() == [[0, 1, 5], [1, 2, 6], [1, 3, 6]] and "second reading" in warnings
    rows, warnings = read([log], FIXED)
    assert rows.tolist() == [[0, 1, 5], [1, 3, 6]] and "Not used: 1 value" in warnings


@pytest.mark.parametrize("seed", range(3))
def test_small_blocks_against_pandas(monkeypatch, seed):
    monkeypatch.setattr(columns, "_ROWS_IN_A_BLOCK", 7)
    monkeypatch.setattr(ordering, "_ROWS_HELD_BACK", 12)
    generator, frames = np.random.default_rng(seed), []
    for name, size in (("y", 90), ("u", 300)):
        times = np.sort(generator.choice(800, size, replace=False)) / 4
        late = np.argsort(np.arange(size) + generator.uniform(0, 4, size))
        frames.append(pd.DataFrame({"t": times, name: generator.normal(size=size)}).iloc[late])
    joined = frames[0].merge(frames[1], how="outer", on="t", sort=True).set_index("t")
    rows, warnings = read(frames)
    np.testing.assert_array_equal(rows, joined.assign(u=joined.u.ffill()).reset_index())
    assert warnings.count("came late") == 2
    np.testing.assert_allclose(read(frames, interpolate=True)[0][:, 2], joined.u.interpolate("index"))


def test_a_row_that_is_too_late_is_refused(monkeypatch):
    monkeypatch.setattr(columns, "_ROWS_IN_A_BLOCK", 7)
    monkeypatch.setattr(ordering, "_ROWS_HELD_BACK", 12)
    with pytest.raises(dk.InputError, match=r"row 51: comes over 12 rows late"):
        read([{"t": [*range(50), 0.5], "y": 1, "u": 1}])


def test_an_input_moves_through_a_gap():
    log = {"t": [0, 1, 2, 6], "y": 1, "u": [0, NO, 2, 10]}
    for interpolate, expected in ((["u"], [0, 1, 2, 4, 6, 8, 10]), (False, [0, 0, 2, 2, 2, 2, 10])):
        blocks = opened([log], FIXED, interpolate=interpolate).samples(np.zeros(1))
        assert np.vstack([samples.u for samples in blocks]).ravel().tolist() == expected


def test_a_held_reading_is_told_from_a_coarse_one(monkeypatch):
    monkeypatch.setattr(columns, "_ROWS_IN_A_BLOCK", 7)
    noise = np.random.default_rng(0).normal(size=300)
    assert read([{"t": range(300), "y": np.round(noise / 2), "u": 1}])[1] == ""
    held = {"t": range(300), "y": np.repeat(noise[:60], 5), "u": 1}
    assert "`y` changes only every 5 rows" in read([held])[1]
    rows, warnings = read([held], skip_repeats=["y"])
    assert (np.flatnonzero(np.isfinite(rows[:, 1])).tolist(), warnings) == (list(range(0, 300, 5)), "")
