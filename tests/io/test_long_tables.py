"""Lookup tables from long recordings."""

import re

import numpy as np
import pytest

import designkit as dk
from designkit.core.piecewise import Lookup
from designkit.io.matrix_files import with_files_read
from tests.examples import case
from tests.reference import ROOT

SOC = np.linspace(1, 0, 2001)
VOLTS = 3.2 + SOC - 0.4 * np.exp(-20 * SOC)


def table_of(points, folder=None):
    """x and y as the plant keeps them, and the warnings."""
    tables = with_files_read({"plant": {"tables": {"ocv": points}}}, folder)[0]["plant"]["tables"]
    plant = dk.Plant.from_equations("z' = -u", {"v": "ocv(z)"}, tables=tables)
    (call,) = plant.model.h[0].atoms(Lookup)
    return np.array(call.table.x, dtype=float), np.array(call.table.y, dtype=float), plant.origin.warnings


def test_a_straight_discharge_is_its_line_exactly():
    x, y, warnings = table_of(case("models/long_table")["plant"]["tables"]["ocv"], ROOT.parent / "shared/cases/models")
    assert (x.tolist(), y.tolist(), warnings) == ([0, 1], [3.2, 4.2], ())


@pytest.mark.parametrize(("keys", "count"), [({}, 100), ({"points": 12}, 12)])
def test_the_stated_error_is_the_largest(keys, count):
    x, y, (warning,) = table_of({"x": SOC.tolist(), "y": VOLTS.tolist()} | keys)
    error = np.abs(np.interp(SOC, x, y) - VOLTS).max()
    even = np.linspace(0, 1, count)
    assert len(x) == count and f"from 2,001 points to {count}" in warning
    assert float(re.search(r"up to (\S+),", warning)[1]) == pytest.approx(error, rel=0.01)
    assert error < np.abs(np.interp(SOC, even, np.interp(even, SOC[::-1], VOLTS[::-1])) - VOLTS).max() / 10


def test_noise_and_a_rest_give_no_false_slopes():
    soc = np.r_[np.ones(30), SOC]
    volts = np.r_[np.full(30, VOLTS[0]), VOLTS] + np.random.default_rng(0).normal(0, 1e-3, len(soc))
    x, y, _ = table_of({"x": soc.tolist(), "y": volts.tolist()})
    assert (np.diff(y) / np.diff(x)).min() > 0.8
    assert np.abs(np.interp(SOC, x, y) - VOLTS).max() < 0.008


@pytest.mark.parametrize("columns", [{"x": "soc", "y": "voltage"}, {"x": 3, "y": 2}])
@pytest.mark.parametrize(("delimiter", "point"), [(",", "."), (";", ","), ("\t", ".")])
def test_two_columns_of_a_wider_file(tmp_path, columns, delimiter, point):
    lines = ["step,Voltage (V),SOC", "discharge,4.25,1", "discharge,3.75,0.5", "rest,3,0"]
    text = "\n".join(line.replace(",", delimiter).replace(".", point) for line in lines)
    (tmp_path / "c20.csv").write_text(text)
    x, y, warnings = table_of({"file": "c20.csv"} | columns, tmp_path)
    assert (x.tolist(), y.tolist(), warnings) == ([0, 0.5, 1], [3, 3.75, 4.25], ())


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("a,b,c\n0,1,2\n1,2,3", {}, "3 columns.*Choose them"),
        ("a,b,c\n0,1,2\n1,2,3", {"x": "a"}, "both `x` and `y`"),
        ("a,b,c\n0,1,2\n1,2,3", {"x": "a", "y": "volts"}, "t.csv: y: has no column `volts`"),
        ("a,b,c\n0,1,2\n1,,3\n2,3,4", {"x": "a", "y": "b"}, "line 3: has nothing in column 2"),
        ("a,b\n0,1\n1,OVER\n2,3", {"x": "a", "y": "b"}, "line 3: `OVER` is not"),
        ("a,b\n0,1\n2,2\n1,3\n3,4", {"x": "a", "y": "b"}, "point 3 is 1, after 2"),
    ],
)
def test_a_bad_file_is_refused_with_the_place(tmp_path, text, keys, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(dk.InputError, match=message):
        table_of({"file": "t.csv"} | keys, tmp_path)


def test_a_unit_in_a_title_is_not_passed_over(tmp_path):
    (tmp_path / "ocv.csv").write_text("SOC (%),OCV (V)\n0,3\n100,4\n")
    with pytest.raises(dk.InputError, match=r"`SOC \(%\)` is in %, and a table's values are not converted"):
        table_of({"file": "ocv.csv", "x": "soc", "y": "ocv"}, tmp_path)
    assert table_of({"file": "ocv.csv", "x": "SOC (%)", "y": "ocv"}, tmp_path)[0].tolist() == [0, 100]
