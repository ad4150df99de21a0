"""Logs as they really come. In most of them pos = 2 t, so that the estimated speed must end at 2."""

import itertools
from collections import namedtuple

import numpy as np
import pytest

import designkit as dk
from designkit.io.logs import LogSettings, Pace, Signals, read_logs
from tests.examples import command
from tests.reference import ROOT

CASES = ROOT.parent / "shared" / "cases"
CART = dk.Plant("[0 1; 0 0]", C="[1 0]", outputs=["pos"])
DESIGN = '[plant]\noutputs = ["pos"]\nA = "[0 1; 0 0]"\nC = "[1 0]"\n[observer]\nmethod = "place"\npoles = [-20, -30]\n'


Row = namedtuple("Row", "line time elapsed values")


def rows_of(log):
    fields = ([block.lines, block.times, block.elapsed, block.values] for block in log)
    lists = ([[None] * len(block[0]) if field is None else field.tolist() for field in block] for block in fields)
    return [Row(*row) for block in lists for row in zip(*block, strict=True)]


def read(folder, content, column=None, unit=None, period=0.01):
    (folder / "log.csv").write_text(content, encoding="utf-8")
    signals = Signals(["pos"], [], {})
    log = read_logs(folder / "log.csv", signals, Pace(period, 5), LogSettings().updated(signals, None, column, unit))
    return rows_of(log), " ".join(log.warnings)


def replayed(folder, observer, header, rows, **options):
    (folder / "log.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows), ""]))
    return dk.replay(observer, folder / "log.csv", folder / "out.csv", **options)


def last_speed(folder):
    return np.genfromtxt(folder / "out.csv", delimiter=",", skip_header=1)[-1, 2]


@pytest.mark.skipif(not CASES.exists(), reason="the shared cases are absent")
@pytest.mark.parametrize("name", ["iso", "ms", "row_names", "timestamp", "two"])
def test_the_shared_clocks(tmp_path, name):
    arguments = ["replay", CASES / "clocks.toml", CASES / f"clocks_{name}.csv", "-o", tmp_path / "out.csv"]
    if name == "timestamp":
        refused = command(*arguments)
        assert refused.exit_code == 2 and "--time-unit" in refused.output and "With ms" in refused.output
        arguments += ["--time-unit", "ms"]
    assert command(*arguments).exit_code == 0
    assert last_speed(tmp_path) == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize(
    "content",
    [
        "Time (ms),pos\n0,1\n10,2\n",
        "t_us,pos\n0,1\n10000,2\n",
        "TimeUS,pos\n0,1\n10000,2\n",
        "Time [µs],pos\n0,1\n1e4,2\n",
        "millis,pos\n0,1\n10,2\n",
        "# t,pos\n0,1\n0.01,2\n",
        "timestamp [ns],pos\n1700000000000000001,1\n1700000000010000001,2\n",
        "%time,pos\n1700000000000000001,1\n1700000000010000001,2\n",
        "timestamp,pos\n1700000000123,1\n1700000000133,2\n",
        "time,pos\n1700000000.123456789,1\n1700000000.133456789,2\n",
        "time,pos\n2024-02-29T23:59:59.995000001Z,1\n2024-03-01 01:00:00.005000001+01:00,2\n",
        "Date;Time;pos\n31.01.2024;23:59:59,99;1\n01.02.2024;0:00:00,00;2\n",
        "t,pos\n[ms],[-]\n0,1\n10,2\n",
        '"t","pos"\n"1",0,1\n"2",0.01,2\n',
        '"t" "pos"\n"a" 0 1\n"b" 0.01 2\n',
        "t,pos,\n1,0,1,\n,,,\n  \n2,0.01,2,\n",
        "t,pos\n1,0,1\n2,0.01,2\n",
        '"","t","pos"\n"1",0,1\n"2",0.01,2\n',
        '"t","pos"\n"0","1",\n"0.01","2",\n',
        "Step Time (s),Test Time (s),pos\n5,0,1\n5.01,0.01,2\n",
        "Zeit/ms,speed_m_s,i_s,pos\n0,1,1,1\n10,2,2,2\n",
        ",pos\n2024-01-01 00:00:00.000,1\n2024-01-01 00:00:00.010,2\n",
        "t,pos,sensor,state,note\n0,1,pos,ok,a\n0.01,2,pos,ok,b\n",
        "Channel,pos\nGain,2\nt,pos\n0,1\n0.01,2\n",
        't,pos,note\n0,1,"two,\nor three,\nlines"\n0.01,2,\n',
        "timestamp,t,T (K),loop_time,pos\n50,0,300,1,1\n60,0.01,301,2,2\n",
    ],
)
def test_every_digit_of_the_step_is_kept(tmp_path, content):
    rows, warnings = read(tmp_path, content)
    assert ([(row.elapsed, row.values) for row in rows], warnings) == ([(0, [1]), (0.01, [2])], "")


def test_seconds_are_shown_as_they_were_logged(tmp_path):
    assert read(tmp_path, "t,pos\n1700000000.25,1\n")[0][0].time == 1700000000.25


def test_a_spreadsheets_date_counts_days(tmp_path):
    rows, warnings = read(tmp_path, "time,pos\n45352.5,1\n45352.5000115741,2\n", period=1)
    assert rows[1].time == pytest.approx(1, abs=1e-5) and "a date in days" in warnings


def test_a_column_that_does_not_run_is_no_clock(tmp_path):
    rows, warnings = read(tmp_path, "date,time_ms,pos\n2024-01-01,7,1\n2024-01-01,7,2\n")
    assert rows[1].time is None and "not the clock" in warnings


@pytest.mark.parametrize(
    ("content", "cause", "options"),
    [
        ("t,pos\n0,1\n10,2\n", "--time-unit", {"unit": "ms"}),
        ("Time (ticks),pos\n0,1\n10,2\n", "`ticks` is no known unit.*--time-unit", {"unit": "ms"}),
        ("timestamp,pos\n1700000000000,1\n1700010000000,2\n", "--time-unit", {"unit": "ns"}),
        ("t_ms,time_us,pos\n0,0,1\n10,30000,2\n", "`t_ms` and `time_us`.*--time-column", {"column": "t_ms"}),
        ("time,Zeit (ms),pos\n1/2/2024,0,1\n1/2/2024,10,2\n", "ISO.*--time-column", {"column": "Zeit"}),
    ],
)
def test_doubt_is_refused_with_the_option_that_settles_it(tmp_path, content, cause, options):
    with pytest.raises(dk.InputError, match=cause):
        read(tmp_path, content)
    first, second = read(tmp_path, content, **options)[0]
    assert second.elapsed - first.elapsed == pytest.approx(0.01)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0,1\n0.01,2\n", "has no header"),
        ("Run 7\n2024-01-01T00:00:00;1,5\n2024-01-01T00:00:01;2\n", "has no header"),
        ("Run 7\nt,x\n0,1\n", "Known here: t, x. Choose one with --column pos=TITLE"),
        ("pos (m),pos (mm)\n1,1000\n", "each of which may be `pos`.*--column"),
        ("t,pos\n1,0,5\n2,0,7\n", "line 2: .*Decimal commas"),
        ("t,pos\n0,1\n0.01\n0.02,3\n", "line 3: has 1 cell"),
        ('t,pos\n0,1\n"0.01,2\n0.02,3\n', "quotation mark"),
        ('t,pos,note\n0,1,"a\n0.01,2,b\n0.02,3,c"\n0.03,4,d\n', "line 2: .*quotation mark"),
        ("t,pos,x\n0,1,5,\n0.01,5,\n0.02,3,5,\n", "line 3: has 3 cells, but the other rows have 4"),
        ("t,pos\n0,1\n0.01,-1e308\n", "line 3, column `pos`: .*too large"),
        ("t,pos\n1e308,1\n", "line 2, column `t`: .*too large"),
        ("t,pos\n0,1\n,2\n", "line 3: the time is missing"),
        ("t,pos\n0,1\n0.01,high", "`high` is not"),
        ("t,pos\n0,#DIV/0!\n", "line 2, column `pos`"),
        ("time,pos\n2023-02-29T00:00:00,1\n", "day .*range"),
    ],
)
def test_a_refusal_names_the_cause(tmp_path, content, cause):
    with pytest.raises(dk.InputError, match=f"log.csv: .*{cause}"):
        read(tmp_path, content)


@pytest.mark.parametrize("content", ["t,Pos (deg/s)\n0,1\n", "t,pos\ns,deg/s\n0,1\n", "pos\n(deg/s)\n1\n"])
def test_a_unit_that_is_not_converted_is_told(tmp_path, content):
    rows, warnings = read(tmp_path, content)
    assert rows[0].values == [1] and "not converted: the log has `pos` in deg/s" in warnings


@pytest.mark.parametrize(
    ("ending", "cut"),
    [("0.3", True), ("0.3\n", True), ("0.30,-", True), ("0.30,0.6", True), ("\0\0", True), ("0.30,0.60", False)],
)
def test_a_last_line_that_was_cut_off(tmp_path, ending, cut):
    rows, warnings = read(tmp_path, "t,pos\n" + "".join(f"{k / 100:.2f},{k / 50:.2f}\n" for k in range(30)) + ending)
    assert (len(rows), "line, 32, was cut off" in warnings) == (30 if cut else 31, cut)


def test_the_options_on_the_command_line(tmp_path):
    (tmp_path / "cart.toml").write_text(DESIGN)
    (tmp_path / "log.csv").write_text("Zeit,Weg = x\n" + "".join(f"{k},{k / 500}\n" for k in range(1000)))
    start = ["replay", tmp_path / "cart.toml", tmp_path / "log.csv", "-o", tmp_path / "out.csv"]
    for options, cause in (
        (["--column", "pos"], "SIGNAL=TITLE"),
        (["--column", "poss=x"], "Did you mean `pos`"),
        (["--column", "pos=Weg = x"], "--time-column"),
        (["--column", "pos=Weg = x", "--time-column", "Zeit"], "--time-unit"),
        (["--time-unit", "weeks"], "Known here: s, ms, us, ns"),
    ):
        refused = command(*start, *options)
        assert refused.exit_code == 2 and cause in refused.output
    assert command(*start, "--column", "pos=Weg = x", "--time-column", "Zeit", "--time-unit", "ms").exit_code == 0
    assert last_speed(tmp_path) == pytest.approx(2, abs=1e-5)


@pytest.mark.parametrize("rows", [8, 100, 400])
def test_divergence_is_said_first_and_fails(tmp_path, rows):
    (tmp_path / "cart.toml").write_text(DESIGN + "sample_time = 0.01\n")
    (tmp_path / "log.csv").write_text("t,pos\n" + "".join(f"{2 * k},{4 * k}\n" for k in range(rows)))
    done = command("replay", tmp_path / "cart.toml", tmp_path / "log.csv", "-o", tmp_path / "out.csv")
    assert done.exit_code == 1 and done.output.startswith("The estimate diverged")


def test_a_prediction_that_runs_away_without_measurements(tmp_path):
    observer = dk.given_observer(dk.Plant(2, C=1, dt=1), 2)
    found = replayed(
        tmp_path, observer, "t,y1", zip(range(600), itertools.chain([1], itertools.repeat("")), strict=False)
    )
    assert found.diverged and "diverged" in found.warnings[0]


def test_large_but_sound_estimates_have_not_diverged(tmp_path):
    growing = dk.given_observer(dk.Plant(2, C=1, dt=1), 1.5)
    assert not replayed(tmp_path, growing, "y1", ([2.0**k] for k in range(640))).diverged
    dead_sensor = dk.given_observer(dk.Plant(0.9, 1e6, 1, dt=1), 0.1)
    assert not replayed(tmp_path, dead_sensor, "u1,y1", ([int(k > 100), 0] for k in range(300))).diverged
    peaking = dk.place_observer(CART, [-1e6, -2e6], sample_time=1e-7)
    assert not replayed(tmp_path, peaking, "pos", [[1]] * 300).diverged


def test_a_clock_with_a_unit_that_cannot_be_read_is_not_passed_over(tmp_path):
    with pytest.raises(dk.InputError, match=r"line 2, column `Time \(ms\)`: `0 ms`"):
        read(tmp_path, "Time (ms),pos\n0 ms,1\n20 ms,2\n")
