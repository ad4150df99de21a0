import numpy as np
import pytest
import scipy.stats

import designkit as dk
from designkit.math.numeric.innovation_tests import RunningTests

PLANT = dk.Plant(0.9, 1, 1, dt=0.1, states=["=level"], inputs=["flow"], outputs=["gauge"])
CLEAN = "t,flow,gauge\n0,1,0.5\n0.1,2,1.5\n0.2,0,3\n"


def replayed(folder, content, observer=None, encoding="utf-8"):
    (folder / "log.csv").write_bytes(content.encode(encoding))
    found = dk.replay(observer or dk.given_observer(PLANT, 0.5, form="current"), folder / "log.csv", folder / "out.csv")
    return found, np.genfromtxt(folder / "out.csv", delimiter=",", skip_header=1, ndmin=2)


def recorded(rows, offset=0.0, pole=0.9):
    generator, state, lines = np.random.default_rng(0), 0.0, ["gauge,flow"]
    for u, w, v in generator.normal(size=(rows, 3)):
        lines.append(f"{state + v + offset},{u}")
        state = pole * state + u + w
    return "\n".join(lines)


def test_the_estimates_by_hand(tmp_path):
    found, rows = replayed(tmp_path, CLEAN)
    assert rows == pytest.approx(np.array([[0, 0.25, 0.5], [0.1, 1.3625, 0.275], [0.2, 3.113125, -0.22625]]))
    assert (tmp_path / "out.csv").read_text().startswith("time,'=level,gauge_residual")
    assert (found.rows, found.warnings, found.files[1].read_bytes()[1:4]) == (3, [], b"PNG")


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        (CLEAN.replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace(",", ";").replace(".", ","), "utf-8-sig"),
        ("Run 7, Monday\n\n" + CLEAN.upper().replace(",", "\t") + "\n\t\t\n", "utf-8"),
        ("Größe in °C\r" + CLEAN.replace("\n", ",é\r").replace("t,", "Time [s],"), "cp1252"),
        (CLEAN.replace("0.5", "5e−1"), "utf-16-be"),
        ('note, gauge, flow\n"a, b",0.5,1\n,1.5,2\nc,3,0\n', "utf-8"),
    ],
)
def test_logs_as_people_save_them(tmp_path, content, encoding):
    assert replayed(tmp_path, content, encoding=encoding)[1] == pytest.approx(replayed(tmp_path, CLEAN)[1])


@pytest.mark.parametrize(("name", "encoding"), [("θ", "cp1253"), ("theta", "utf-8"), ("θ", "utf-8")])
def test_a_greek_column(tmp_path, name, encoding):
    observer = dk.given_observer(dk.Plant(0, C=1, dt=1, outputs=[name]), 0.5, form="current")
    assert replayed(tmp_path, "t,Θ\n0,4\n", observer, encoding)[1][0, 1] == 2


def test_gaps_are_bridged_and_reported(tmp_path):
    found, rows = replayed(tmp_path, "t,flow,gauge\n0,1,0\n0.1,,\n0.2,1,NaN\n0.5,0,\n")
    assert rows[:, 1] == pytest.approx([0, 1, 1.9, (1 - 0.9**5) / 0.1])
    assert [each.split()[0] for each in found.warnings] == ["Gaps", "Missing", "Missing"]


def test_another_time_step_warns(tmp_path):
    assert "0.05 s, but the design's is 0.1 s" in replayed(tmp_path, "t,flow,gauge\n0,0,0\n0.05,0,0\n")[0].warnings[0]


def test_a_continuous_observer_takes_the_logs_step(tmp_path):
    observer = dk.place_observer(dk.Plant(0, C=1), [-1])
    assert replayed(tmp_path, "time,y1\n0,1\n0.1,1\n0.2,1\n", observer)[1][:, 1] == pytest.approx([0, 0.1, 0.19])


@pytest.mark.parametrize(
    ("model", "biased", "white"), [({}, False, True), ({"offset": 2}, True, True), ({"pole": 0.3}, False, False)]
)
def test_residuals_tell_a_right_model_from_wrong_ones(tmp_path, model, biased, white):
    tests = replayed(tmp_path, recorded(5000, **model), dk.kalman_observer(PLANT, 1, 1))[0].residuals["gauge"]
    assert (tests.bias_p < 0.01, tests.whiteness_p > 0.01) == (biased, white)


def test_running_sums_give_the_ljung_box_statistic():
    values, running = 1e6 + np.random.default_rng(0).normal(size=3000), RunningTests()
    for part in np.array_split(values, 7):
        running.add(part)
    centred, size = values - values.mean(), len(values)
    statistic = (
        size
        * (size + 2)
        * sum((centred[k:] @ centred[:-k] / (centred @ centred)) ** 2 / (size - k) for k in range(1, 21))
    )
    assert running.result().whiteness_p == pytest.approx(scipy.stats.chi2.sf(statistic, 20))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("t,flow,guage\n0,1,1\n", "no column `gauge`. Did you mean `guage`"),
        ("flow,gauge\n1,1\n1,high\n", "line 3, column `gauge`: `high`"),
        ("flow,gauge\n1,1,5\n", "line 2: has 3 cells"),
        ("t,flow,gauge\n1,0,0\n,0,0\n", "line 3: the time"),
        pytest.param(
            "t,flow,gauge\n" + "".join(f"{k % 30},0,0\n" for k in range(60)), "line 32: .*goes back", id="reset"
        ),
        ("t,flow,gauge\n0,0,0\n1e9,0,0\n", "gap"),
        ("flow;gauge\n0,5;1\n1.250;1\n", "line 3, column `flow`: .*may group thousands"),
        ("flow,gauge\n", "no rows"),
        ("", "is empty"),
    ],
)
def test_a_bad_log_is_named_and_nothing_is_written(tmp_path, content, message):
    with pytest.raises(dk.InputError, match=f"log.csv: .*{message}"):
        replayed(tmp_path, content)
    assert [each.name for each in tmp_path.iterdir()] == ["log.csv"]


def timed(times):
    return "t,flow,gauge\n" + "".join(f"{time:.3f},0,0\n" for time in times)


def test_jitter_is_no_gap_and_a_late_change_of_rate_is_noticed(tmp_path):
    even = 0.1 * np.arange(400)
    jitter = np.random.default_rng(0).uniform(-0.03, 0.03, 400)
    assert replayed(tmp_path, timed(even + jitter / 10))[0].warnings == []
    (warning,) = replayed(tmp_path, timed(even + jitter))[0].warnings
    assert warning.startswith("The log's steps are uneven")
    assert "ran ahead" in replayed(tmp_path, timed([*even, *(40 + 0.8 * even)]))[0].warnings[0]
    assert "no column `t`" in replayed(tmp_path, "flow,gauge\n0,-nan\n")[0].warnings[0]
