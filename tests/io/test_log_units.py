"""A log's units are converted to the design's. The right values are from the units' definitions."""

import math

import pandas as pd
import pytest

import designkit as dk
from designkit.io.logs import LogSettings, Pace, Signals, read_logs


def read(title, declared, column=None, deviations=False):
    """What a reading of 1 becomes, and the warnings."""
    signals = Signals(["y"], [], {"y": declared}, deviations)
    settings = LogSettings().updated(signals, {"y": column} if column else None)
    recording = read_logs(pd.DataFrame({title: [1.0]}), signals, Pace(1, 500), settings)
    return next(iter(recording)).values[0, 0], " ".join(recording.warnings)


@pytest.mark.parametrize(
    ("title", "declared", "value"),
    [
        *[(title, "A", 1e-3) for title in ("y (mA)", "Y [mA]", "y/mA", "y / mA", "y mA", "y_ma", "y in mA")],
        ("y (µA)", "mA", 1e-3),
        ("y (g)", "m/s^2", 9.80665),
        ("y_g", "m/s²", 9.80665),
        ("y (mg)", "m s-2", 9.80665e-3),
        ("y (m/s/s)", "g", 1 / 9.80665),
        ("y (g)", "kg", 1e-3),
        ("y (G)", "uT", 100),
        ("y (°C)", "K", 274.15),
        ("y_C", "K", 274.15),
        ("y (deg F)", "℃", -31 / 1.8),
        ("y (°F/min)", "K/s", 1 / 108),
        ("y (C)", "mAh", 1 / 3.6),
        ("y (RPM)", "rad/s", math.tau / 60),
        ("y (U/min)", "Hz", 1 / 60),
        ("y (Hz)", "rad/s", math.tau),
        ("y (kHz)", "rpm", 60_000),
        ("y (°/s)", "rad/s", math.pi / 180),
        ("y_dps", "rad/s", math.pi / 180),
        ("y_deg_s", "rad/s", math.pi / 180),
        ("y km/h", "m/s", 1 / 3.6),
        ("y (mNm)", "N m", 1e-3),
        ("y (kW/(m K))", "W/m/K", 1000),
        ("y (%)", "1", 0.01),
        ("y (widgets)", "widgets", 1),
        ("y[0]", "A", 1),
    ],
)
def test_a_unit_is_converted(title, declared, value):
    assert read(title, declared) == (pytest.approx(value, rel=1e-12), "")


@pytest.mark.parametrize(
    "title", ["Phase A", "imu/accel/x", "dx/dt", "y_max", "Motor d", "gyro_rad[0]", "Torsion bar left", "Cell 1"]
)
def test_a_last_word_that_is_no_unit(title):
    assert read(title, "V", title) == (1, "")


def test_an_index_before_a_unit():
    assert read("y[0] (mA)", "A", "y[0]") == (0.001, "")


def test_a_title_that_is_a_unit():
    assert read("RPM", "Hz", "RPM") == (pytest.approx(1 / 60), "")


def test_a_deviation_has_no_offset():
    assert read("y (°F)", "K", deviations=True)[0] == pytest.approx(1 / 1.8)


@pytest.mark.parametrize(
    ("title", "declared", "cause"),
    [
        ("y (V)", "A", "another kind"),
        ("y/V", "A", "another kind"),
        ("y_mV", "A", "another kind"),
        ("y (1/min)", "rad/s", "how angles count"),
        ("y (%)", "rad", "how angles count"),
        ("Y (MA)", "A", "milli or mega"),
    ],
)
def test_a_unit_that_cannot_be_converted_is_refused_until_it_is_stated(title, declared, cause):
    with pytest.raises(dk.InputError, match=f"column `.*{cause}.*log.columns.y"):
        read(title, declared)
    assert read(title, declared, {"title": title, "unit": f"m{declared}"}) == (pytest.approx(1e-3), "")


@pytest.mark.parametrize("unit", ["counts", "raw", "9**9**9**9", "0.1 rad", "dB"])
def test_an_unknown_unit_is_named(unit):
    value, warning = read(f"y ({unit})", "rad")
    assert value == 1 and f"not converted: the log has `y` in {unit}" in warning
    with pytest.raises(dk.InputError, match="no known unit"):
        read("y", "rad", {"unit": unit})


def test_a_row_of_units(tmp_path):
    (tmp_path / "log.csv").write_text("t,y\nms,mm\n0,5\n")
    recording = read_logs(tmp_path / "log.csv", Signals(["y"], [], {"y": "m"}), Pace(1, 500))
    assert (recording.first.values.tolist(), recording.notes) == ([[0.005]], ["Converted `y` from mm to m (× 0.001)."])


@pytest.mark.parametrize(
    ("title", "declared", "value"),
    [
        ("I (mA) avg", "A", 1e-3),
        ("I:mA", "A", 1e-3),
        ("altCm", "m", 0.01),
        ("soc_pct", "1", 0.01),
        ("Air (Deg C)", "K", 274.15),
        ("m(t)", "kg", 1),
        ("speedMin", "s", 1),
        ("pump.bar", "V", 1),
    ],
)
def test_a_unit_elsewhere_in_a_title(title, declared, value):
    assert read(title, declared, title) == (pytest.approx(value, rel=1e-12), "")


def test_a_ratio_is_not_taken_for_a_percentage_in_silence():
    assert "not converted" in read("y (-)", "%")[1]
    assert read("y (-)", "%", {"title": "y", "unit": "1"}) == (100, "")


def warnings_of(columns, outputs=("y",)):
    recording = read_logs(pd.DataFrame(columns), Signals(outputs, [], {}), Pace(1, 500))
    list(recording)
    return " ".join(recording.warnings)


def test_a_loggers_mark_for_a_missing_value_is_named():
    assert "`y` is -9999 in 2 rows" in warnings_of({"y": [3, -9999, 4, -9999]})
    assert "9.9e+37 in 1 row" in warnings_of({"y": [3, 9.9e37]})
    assert warnings_of({"y": [-9990, -9999, -10_020]}) == ""


def test_columns_that_count_from_zero_are_named_where_the_first_is_not_read():
    columns = {"y[0]": [1], "y[1]": [2], "y[2]": [3]}
    assert "the log counts from `y[0]`" in warnings_of(columns, ["y_1", "y_2"])
    assert warnings_of(columns, ["y_0", "y_1"]) == warnings_of(columns, ["y[1]"]) == ""


def test_a_time_of_day_says_when_its_date_is_not_read():
    times = {"Time": ["12:00:00", "12:00:01", "12:00:02"], "y": [1, 2, 3]}
    assert "`Date` was not read" in warnings_of({"Date": ["01/02/2024"] * 3} | times)
    assert warnings_of({"Date": ["2024-02-01"] * 3} | times) == warnings_of(times) == ""


def test_a_time_of_day_without_colons_is_not_taken_as_seconds():
    with pytest.raises(dk.InputError, match="hhmmss"):
        warnings_of({"time": [123057, 123058, 123059, 123100, 123101], "y": range(5)})
    assert warnings_of({"time": [123057, 123058, 123059, 123060, 123061], "y": range(5)}) == ""
