"""Logs as other programs save them: letters that differ in case, clocks in two columns, and logs that fall silent."""

import numpy as np
import pytest

import designkit as dk
from designkit.io.logs import Pace, Signals, read_logs


@pytest.fixture
def read(tmp_path):
    def seconds_values_and_warnings(*texts, outputs=("y",), inputs=(), **units):
        paths = [tmp_path / f"{number}.csv" for number in range(len(texts))]
        for path, text in zip(paths, texts, strict=True):
            path.write_text(text + "\n", encoding="utf-8")
        recording = read_logs(paths, Signals(outputs, inputs, units), Pace(1, 1e6, uneven=True))
        blocks = list(recording)
        seconds = np.concatenate([rows.seconds for rows in blocks])
        return seconds.tolist(), blocks[-1].values[-1].tolist(), " ".join(recording.warnings)

    return seconds_values_and_warnings


def test_letters_that_differ_in_case_are_different_signals(read):
    assert read("t (s),T (°C)\n0,20\n1,21", outputs=["T"], T="K") == ([0, 1], [294.15], "")
    assert read("t,V (V),v (m/s)\n0,12,3", outputs=["v", "V"], v="m/s", V="V")[1] == [3, 12]
    assert read("time,t\n0,20\n1,21", outputs=["T"])[1] == [21]
    with pytest.raises(dk.InputError, match="has no column `T`"):
        read("t,Temp\n0,20\n1,21", outputs=["T"])
    with pytest.raises(dk.InputError, match="one column `V` for both `v` and `V`"):
        read("t,V,speed\n0,12,3", outputs=["v", "V"])


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("stamp.sec,stamp.nanosec,y\n7,900000000,1\n8,5000000,2\n9,0,3", [7.9, 8.005, 9]),
        ("y,secs,nsecs\n1,1700000000,500000000\n2,1700000001,0\n3,1700000001,250000000", [0, 0.5, 0.75]),
        ("Date,Time,y\n2024-01-31,12:00:00,1\n2024-02-02,12:00:01,2\n2024-02-03,06:00,3", [0, 172801, 237600]),
        ("Date;Time;y\n31.01.2024;12:00:00;1\n01.02.2024;11:00:00;2\n02.02.2024;11:00:00;3", [0, 82800, 169200]),
        ("Time,y\n0.5 sec,1\n1 sec,2\n2 min,3", [0.5, 1, 120]),
        ("time,y\n0 days 00:00:01.5,1\n0 days 01:00:00,2\n1 days 00:00:00,3", [1.5, 3600, 86400]),
        ("tout,y\n0,1\n2,2\n3,3", [0, 2, 3]),
        ("X_Value\ty\n0\t1\n2\t2\n3\t3", [0, 2, 3]),
        ("# t y\n0 1\n2 2\n3 3", [0, 2, 3]),
        ("# t [ms]  y\n0 1\n2000 2\n3000 3", [0, 2, 3]),
    ],
)
def test_a_clock_as_another_program_writes_it(read, text, seconds):
    assert read(text) == (seconds, [3], "")


@pytest.mark.parametrize("text", ["Test Time (s),y\n3,1\n2,1\n1,1", "created,y\n2024-01-02,1\n2024-01-01,1"])
def test_a_log_with_its_newest_row_first_is_refused(read, text):
    with pytest.raises(dk.InputError, match="newest row first"):
        read(text)


def test_a_switch_is_one_or_zero(read):
    assert read("t,y,u\n0,True,FALSE", inputs=["u"])[1] == [1, 0]


def test_a_signal_without_values_is_named(read):
    assert read("t,y,u\n0,1,\n1,2,", inputs=["u"])[2] == "No row has a value of `u`."


def test_an_input_whose_log_ends_early_is_named(read):
    def log(title, times):
        return f"t,{title}\n" + "\n".join(f"{time},{time}" for time in times)

    assert "held for up to 37 s" in read(log("y", range(40)), log("u", range(3)), inputs=["u"])[2]
    assert read(log("y", range(40)), log("u", [0, 20, 40]), inputs=["u"])[2] == ""
