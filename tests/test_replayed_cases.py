"""The shared logs, each with its right answer; and what a replay does to files and says."""

import functools
import os
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import designkit as dk
from designkit.workflows.study import carry_out
from tests.examples import command
from tests.reference import ROOT

CASES = ROOT.parent / "shared" / "cases" / "logs"
DESIGN = '[plant]\nA = 1\nC = 1\ndt = 1\nstates = ["time"]\n[observer]\nmethod = "given"\nL = 0.5\n'
needs_cases = pytest.mark.skipif(not CASES.exists(), reason="the shared cases are absent")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def replayed(monkeypatch):
    monkeypatch.setattr("designkit.report.log_plot.save_log_plot", lambda *given: given[-1].touch())

    def replay(name, logs=None, **log_table):
        design = tomllib.loads((CASES / f"{name}.toml").read_text(encoding="utf-8")) | {"log": log_table}
        paths = [CASES / log for log in logs or [f"{name}.csv"]]
        found = dk.replay(carry_out(design, simulating=False), paths, "out.csv", force=True)
        return pd.read_csv("out.csv"), " ".join(found.warnings)

    return replay


@needs_cases
@pytest.mark.parametrize(
    ("name", "options", "last", "tolerance"),
    [
        ("compass_degrees", {}, {"heading": 14.5}, 0.3),
        ("late_sensor", {}, {"time": 2.9, "x": 5.8}, 1e-6),
        ("cycler_clock", {}, {"time": 300, "z": 0.9 - 600 / 7200}, 1e-5),
        ("equal_times", {}, {"time": 0.2, "x": 0.4, "x_dot": 2}, 1e-3),
        ("held_readings", {"skip_repeats": ["gps"]}, {"x": 39.8, "x_std": 0.27}, 5e-3),
        ("indexed_titles", {"columns": {"gyro": "gyro_rad[0]", "tilt": "angle[2]"}}, {"a": 0.016}, 1e-9),
        ("long_preamble", {}, {"z": 0.9 - 20 / 7200}, 1e-6),
        ("milliamps", {"columns": {"current": "I/mA", "voltage": "Ecell/V"}}, {"z": 0.9 - 1 / 7200}, 1e-6),
        ("ros_stamp", {"time_column": "field.header.stamp"}, {"s_dot": 3}, 5e-5),
        ("scope_increment", {}, {"time": 0.002, "v": 1 - np.exp(-2)}, 1e-5),
        ("time_as_input", {}, {"time": 5.8, "x_dot": 1.682}, 1e-4),
        ("two_files", {"logs": ["two_files_imu.csv", "two_files_camera.csv"]}, {"time": 2, "x": 4, "x_dot": 4}, 1e-3),
        ("workbook", {"logs": ["workbook.xlsx"]}, {"x_dot": 2}, 1e-3),
    ],
)
def test_the_last_estimate(replayed, name, options, last, tolerance):
    table, warnings = replayed(name, **options)
    assert dict(table.iloc[-1][list(last)]) == pytest.approx(last, abs=tolerance)
    assert ("Units" in warnings) == (name == "scope_increment") and "no column" not in warnings


@needs_cases
def test_two_files_give_no_warning(replayed):
    assert replayed("two_files", ["two_files_imu.csv", "two_files_camera.csv"])[1] == ""


@needs_cases
def test_a_quaternion_and_its_negative_are_one_attitude(replayed):
    table, warnings = replayed("quaternion_sign")
    alignment = table.qw * np.cos(table.time / 2) + table.qz * np.sin(table.time / 2)
    assert np.degrees(2 * np.arccos(alignment.abs().min())) == pytest.approx(0.93, abs=0.02) and warnings == ""


@needs_cases
@pytest.mark.parametrize(("name", "expected"), [("masked_array", [4, 5]), ("data_frame_order", [1, 7, 1, 7])])
def test_the_arrays(name, expected):
    printed = []
    runpy.run_path(CASES / f"{name}.py", {"print": printed.append})
    assert printed[0].ravel() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("observer", "plant", "last"),
    [
        ({"method": "extended_kalman", "Q": 0, "R": 1}, "x' = u - x", 2 + np.exp(-3)),
        ({"method": "place", "poles": [-1]}, "x' = u", 4.5),
        ({"method": "extended_kalman", "Q": 0, "R": 1}, "x' = 0*u + t", (13**2 - 10**2) / 2),
    ],
)
def test_an_input_that_moves_and_the_time_of_the_log(replayed, observer, plant, last):
    """u rises from 0 to 3 in 3 s, and nothing is measured, so the estimate is the integral by hand."""
    plant = {"equations": [plant], "inputs": ["u"], "measurements": {"y": "x"}}
    design = carry_out({"plant": plant, "observer": observer | {"sample_time": 0.25}}, simulating=False)
    dk.replay(
        design,
        pd.DataFrame({"t": [10, 10.25, 11, 13], "u": [0, 0.25, None, 3], "y": np.nan}),
        "out.csv",
        interpolate=True,
    )
    assert pd.read_csv("out.csv").x.iloc[-1] == pytest.approx(last, rel=1e-5)


def test_a_replay_computes_as_deployed_and_counts_saturated_readings(replayed):
    design = tomllib.loads(DESIGN + 'form = "current"\n[deployment]\nprecision = "float32"\n')
    design["plant"]["sensor_range"] = {"y1": [0, 1]}
    found = dk.replay(carry_out(design, simulating=False), pd.DataFrame({"t": [0, 1], "y1": [0.1, 1]}), "out.csv")
    assert np.genfromtxt("out.csv", delimiter=",")[1:, 1].tolist() == [float(np.float32(0.05))] * 2
    assert found.warnings == ["In 1 sample, a reading at an end of `sensor_range` was skipped."]


@needs_cases
@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("held_readings", '`log.skip_repeats = ["gps"]`'),
        ("ros_stamp", "`field.header.stamp` disagrees"),
        ("uneven_steps_kalman", "steps are uneven"),
    ],
)
def test_the_cause_is_named(replayed, name, warning):
    assert warning in replayed(name)[1]


@needs_cases
@pytest.mark.parametrize(("name", "cause"), [("short_row", "has 3 cells"), ("stray_quote", "has a quotation mark")])
def test_a_damaged_row_is_named(replayed, name, cause):
    with pytest.raises(dk.InputError, match=f"{name}.csv: line 8: {cause}"):
        replayed(name)


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"columns": {"z": "a"}}, "log.columns: `z` is not known"),
        ({"columns": {"y1": 0}}, "log.columns.y1: expected a title"),
        ({"columns": {"y1": {"unit": "mA"}}}, "log.columns.y1.unit: .*plant.units"),
        ({"interpolate": ["y1"]}, "log.interpolate: `y1` is not known"),
        ({"skip_repeat": True}, "Did you mean `skip_repeats`"),
        ({"time_unit": "weeks"}, "log.time_unit"),
    ],
)
def test_a_bad_key_of_the_log_table(table, cause):
    with pytest.raises(dk.InputError, match=cause):
        dk.run(tomllib.loads(DESIGN) | {"log": table})


def test_the_navigator_from_two_files_on_separate_clocks(replayed):
    """A level vehicle speeds up northwards at 1 m/s². The GPS counts milliseconds and feet, at times of its own."""
    design = tomllib.loads((ROOT / "derivations" / "inertial_navigator.toml").read_text(encoding="utf-8"))
    design["plant"]["units"] = {"gps_north": "m", "az": "m/s²"}
    imu = {"t": np.arange(201) / 50, "ax": 1, "ay": 0, "az (g)": -9.81 / 9.80665, "gx": 0, "gy": 0, "gz": 0}
    fixes = 7 + 200 * np.arange(20)
    gps = {"time_ms": fixes, "GPS north (ft)": (fixes / 1000) ** 2 / 2 / 0.3048, "GPS east": 0, "GPS down": 0}
    pd.DataFrame(imu).to_parquet("imu.parquet")
    pd.DataFrame(gps).to_csv("gps.csv", index=False)
    found = dk.replay(carry_out(design, simulating=False), ["imu.parquet", "gps.csv"], "out.csv")
    table = pd.read_csv("out.csv")
    assert table.iloc[-1][["time", "north", "v_n", "down"]].tolist() == pytest.approx([4, 8, 4, 0], abs=1e-6)
    assert (found.rows, table.gps_north_residual.count()) == (221, 20)


def replay_command(*arguments, design=DESIGN):
    Path("design.toml").write_text(design)
    Path("log.csv").write_text("t,y1,other\n0,2,4\n1,2,4\n")
    return command("replay", "design.toml", "log.csv", *arguments)


def test_flags_override_the_log_table_and_titles_stay_distinct():
    replay = functools.partial(replay_command, design=DESIGN + '[log]\ncolumns = { y1 = "other" }\n')
    for arguments, estimate in (([], 2), (["--column", "y1=2"], 1)):
        assert replay(*arguments).exit_code == 0
        assert pd.read_csv("log_estimates.csv").iloc[-1][["time_2", "time"]].tolist() == [1, estimate]


@pytest.mark.parametrize("name", ["photo.png", "photo.csv"])
def test_only_earlier_output_is_replaced(name):
    Path(name).write_text("time,y1\n0,1\n")
    refused = replay_command("-o", "photo.csv")
    assert refused.exit_code == 2 and f"{name}: exists, and is no earlier output" in refused.output
    assert Path(name).read_text() == "time,y1\n0,1\n" and len(list(Path().iterdir())) == 3
    assert replay_command("-o", "photo.csv", "--force").exit_code == 0
    Path("photo.csv").unlink()
    assert replay_command("-o", "photo.csv").exit_code == 0


def test_a_sweep_spares_a_log():
    Path("log.csv").write_text("t,y1\n0,1\n")
    refused = command("sweep", ROOT / "derivations" / "pendulum.toml", "w=5,10", "-o", "log.csv")
    assert "no earlier output of `sweep`" in refused.output and Path("log.csv").read_text() == "t,y1\n0,1\n"


def test_a_replay_simulates_nothing(monkeypatch):
    for module in ("result", "workflows.study"):
        monkeypatch.setattr(f"designkit.{module}.simulate", None)
    design = DESIGN.replace('"given"\nL = 0.5', '"extended_kalman"\nQ = 1\nR = 1') + "[simulation]\nduration = 9\n"
    done = replay_command(design=design)
    assert done.exit_code == 0 and "simulat" not in done.output


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no device that is always full")
def test_a_full_disk_is_no_verdict():
    Path("design.toml").write_text(DESIGN)
    with open("/dev/full", "w") as full:
        arguments = [sys.executable, "-m", "designkit", "check", "design.toml", "--json"]
        done = subprocess.run(arguments, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr) == (2, "error: the output cannot be written: No space left on device.\n")
