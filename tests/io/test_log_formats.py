"""One run, saved in each format, gives the same rows."""

import gzip
import random
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.io

import designkit as dk
from designkit.io.logs import LogSettings, Pace, Signals, columns, ordering, read_logs, text
from designkit.io.logs.rows import stacked

SIGNALS = Signals(["pos"], ["force"], {"pos": "m"})
TIMES, POS, FORCE = [0, 0.01, 0.02], [1, np.nan, 3], [4, 5, 6]
FRAME = pd.DataFrame({"force": FORCE, "note": ["a", None, "c"], "t": TIMES, "Pos (mm)": np.multiply(POS, 1000)})
DATES = pd.to_datetime("2024-03-01 12:00") + pd.to_timedelta([0, 10, 20], "ms")
UNTIMED = FRAME.drop(columns="t")


def read(log, **options):
    return stacked(list(read_logs(log, SIGNALS, Pace(0.01, 5), LogSettings().updated(SIGNALS, **options))))


def assert_is_the_run(rows):
    np.testing.assert_array_equal(np.column_stack([rows.elapsed, rows.values]), np.transpose([TIMES, POS, FORCE]))


@pytest.mark.parametrize(
    "frame",
    [
        FRAME,
        FRAME.convert_dtypes(),
        UNTIMED.assign(**{"header.stamp": TIMES}),
        FRAME.set_index("t"),
        UNTIMED.set_index(DATES),
        UNTIMED.assign(when=DATES.tz_localize("UTC")),
        UNTIMED.assign(t=DATES - DATES[0]),
        UNTIMED.assign(timestamp=1700000000000000001 + 10**7 * np.arange(3)),
        UNTIMED.assign(time_ms=np.array([0, 10, 20], np.uint32)),
    ],
)
def test_a_frame_and_its_parquet_file(tmp_path, frame):
    assert_is_the_run(read(frame))
    frame.to_parquet(tmp_path / "log.dat")
    assert_is_the_run(read(tmp_path / "log.dat"))


@pytest.mark.parametrize("frame", [FRAME, UNTIMED.assign(Date=DATES)])
def test_a_workbook(tmp_path, frame):
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"about": ["pos"]}).to_excel(book, sheet_name="Notes")
        frame.to_excel(book, sheet_name="Run", startrow=3, startcol=1, index=False)
    rows = read(tmp_path / "log.xlsx")
    assert_is_the_run(rows)
    assert rows.lines.tolist() == [5, 6, 7]


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"t": TIMES, "pos": POS, "force": FORCE, "gain": 2, "name": "run"}, {}),
        ({"run": {"time": TIMES, "signals": {"pos": POS, "force": FORCE}}}, {"columns": {"pos": "run.signals.pos"}}),
        ({"data": np.transpose([FORCE, TIMES, POS])}, {"columns": {"force": 1, "pos": "data(3)"}, "time_column": 2}),
    ],
)
def test_a_mat_file(tmp_path, variables, options):
    scipy.io.savemat(tmp_path / "log.mat", variables, do_compression=True)
    assert_is_the_run(read(tmp_path / "log.mat", **options))


@pytest.mark.parametrize("above", ["", "Run 7\n", "a;b;c\n", "Zeit;Weg;Kraft\ns;m;N\n", "Setting : 1\n" * 900])
def test_columns_by_number(tmp_path, above):
    (tmp_path / "log.csv").write_text(above + "0;1;4\n0,01;;5\n0,02;3;6\n")
    assert_is_the_run(read(tmp_path / "log.csv", columns={"pos": 2, "force": "3"}, time_column=1))


def test_a_number_that_is_another_columns_title_is_refused():
    frame = pd.DataFrame(np.transpose([TIMES, POS, FORCE]))
    assert_is_the_run(read(frame, columns={"pos": "1", "force": "2"}, time_column="0"))
    with pytest.raises(dk.InputError, match="titled `1`, which is not number 1"):
        read(frame, columns={"pos": 1, "force": 2})


@pytest.mark.parametrize(
    ("save", "cause"),
    [
        (lambda path: path.write_bytes(gzip.compress(b"t,pos")), "is compressed with gzip"),
        (lambda path: path.write_bytes(bytes(range(256))), "is not text"),
        (lambda path: path.write_bytes(b"PK\x03\x04abc"), "is damaged"),
        (FRAME.to_feather, "is an Arrow or Feather file"),
        (FRAME.assign(force=[1, np.inf, 2]).to_parquet, "row 2, column `force`: `inf`"),
        (FRAME.assign(force=["1", "2", "high"]).to_parquet, "row 3, column `force`: `high`"),
        (FRAME[:0].to_parquet, "has no rows"),
        (lambda path: scipy.io.savemat(path, {"pos": POS, "force": [1, 2]}), "`pos` has 3 and `force` has 2"),
        (lambda path: scipy.io.savemat(path, {"pos": "text"}), "`pos` is text"),
    ],
)
def test_what_is_not_read_is_named(tmp_path, save, cause):
    save(tmp_path / "log.bin")
    with pytest.raises(dk.InputError, match=f"log.bin: .*{cause}"):
        read(tmp_path / "log.bin")


@pytest.mark.parametrize("name", ["log.csv", "log.xlsx", "log.parquet", "log.mat"])
def test_a_damaged_file_is_read_or_refused(tmp_path, name):
    path, generator, refused = tmp_path / name, random.Random(0), 0
    saved = {"t": TIMES, "pos": POS, "force": FORCE}
    savers = {"csv": FRAME.to_csv, "xlsx": FRAME.to_excel, "parquet": FRAME.to_parquet}
    savers.get(name[4:], lambda path: scipy.io.savemat(path, saved))(path)
    sound = path.read_bytes()
    for _ in range(40):
        damaged = bytearray(sound[: generator.choice([None, None, generator.randrange(1, len(sound))])])
        damaged[generator.randrange(len(damaged))] = generator.randrange(256)
        path.write_bytes(damaged)
        try:
            read(path)
        except dk.InputError as error:
            refused += name in str(error)
    assert refused > 10


@pytest.mark.parametrize("save", ["to_csv", "to_parquet"])
def test_memory_stays_flat(tmp_path, monkeypatch, save):
    monkeypatch.setattr(text, "_CHARACTERS_IN_A_BLOCK", 2**13)
    monkeypatch.setattr(columns, "_ROWS_IN_A_BLOCK", 500)
    monkeypatch.setattr(ordering, "_ROWS_HELD_BACK", 500)
    peaks = []
    for size in (3, 3000, 30_000):
        getattr(pd.DataFrame({"t": np.arange(size) / 100, "pos": 1.0, "force": 2.0}), save)(tmp_path / "log")
        tracemalloc.start()
        assert sum(map(len, read_logs(tmp_path / "log", SIGNALS, Pace(0.01, 5)))) == size
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
