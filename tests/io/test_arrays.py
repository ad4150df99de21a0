"""Signals in memory become floats, by their titles where they have any."""

import numpy as np
import pandas as pd
import pytest

import designkit as dk
from designkit.io.arrays import as_floats

NAMES = ["east", "north"]
FRAME = pd.DataFrame({"note": ["a", "b"], "North": pd.array([7, None], dtype="Int64"), "east": [1.0, 2.0]})


@pytest.mark.parametrize(
    "values",
    [
        FRAME,
        {"north": [7, None], "east": [1, 2]},
        pd.DataFrame([[1, 7], [2, pd.NA]]),
        np.ma.masked_equal([[1, 7], [2, -999]], -999),
        [np.ma.masked_equal(row, -999) for row in ([1, 7], [2, -999])],
        np.array([(7, 1), (np.nan, 2)], dtype=[("north", float), ("east", float)]),
    ],
)
def test_titles_choose_the_columns_and_a_mask_is_missing(values):
    np.testing.assert_array_equal(as_floats(values, NAMES, "y"), [[1, 7], [2, np.nan]])


def test_a_unit_in_a_title_is_converted():
    frame = pd.DataFrame({"north (km)": [7], "east_mm": [1000]})
    assert as_floats(frame, NAMES, "y", dict.fromkeys(NAMES, "m")).tolist() == [[1, 7000]]
    with pytest.raises(dk.InputError, match=r"y\.north: is in km"):
        as_floats(frame, NAMES, "y", {"north": "s"})


def test_one_row_and_one_column_of_a_frame():
    assert as_floats(FRAME.iloc[0], NAMES, "y").tolist() == [1, 7]
    assert as_floats(FRAME["east"], ["east"], "y").tolist() == [1, 2]


@pytest.mark.parametrize(
    ("values", "cause"),
    [(FRAME[["note", "east"]], "has no column `north`"), ([[1, 2], [3]], "expected real"), ([1j], "expected real")],
)
def test_what_cannot_be_read_is_named(values, cause):
    with pytest.raises(dk.InputError, match=f"y: {cause}"):
        as_floats(values, NAMES, "y")
