"""`run` against a loop over `step`, and a replay in small blocks against one in a single block."""

import numpy as np
import pytest

import designkit as dk
from designkit.io.logs import ordering, samples, text

MATRICES = {"A": "[0 1 0; -2 -0.3 1; 0 0 -1]", "B": "[0 1; 1 0; 2 0]", "C": "[1 0 0; 0 1 1]"}
PLANT = dk.Plant(**MATRICES, D="[0 0; 0.5 0]")
TANK = {
    "plant": {
        "equations": ["h' = q - sqrt(h)"],
        "inputs": ["q"],
        "measurements": {"level": "h"},
        "operating_point": {"h": 4, "q": 2.5},
    },
    "observer": {"method": "place", "poles": [-3], "sample_time": 0.1},
    "deployment": {"signals": "absolute"},
}


def kalman(plant=PLANT, **options):
    return dk.kalman_observer(plant, 1, 1, sample_time=0.1, **options)


OBSERVERS = {
    "predictor": kalman,
    "current, two rates": lambda: kalman(form="current", measure_every=3),
    "reduced": lambda: dk.reduced_observer(dk.Plant(**MATRICES), [-4], sample_time=0.1),
    "drifting point": lambda: dk.run(TANK).observer,
    "nonlinear": lambda: dk.run(TANK | {"observer": TANK["observer"] | {"model": "nonlinear"}}).observer,
    "late outputs only": lambda: kalman(dk.Plant(MATRICES["A"], C=MATRICES["C"], output_delay=0.2), form="current"),
    "delayed at a point": lambda: dk.run(TANK | {"plant": TANK["plant"] | {"input_delay": 0.15}}).observer,
    "delayed": lambda: kalman(dk.Plant(**MATRICES, input_delay={"u1": 0.25}, output_delay={"y1": 0.1, "y2": 0.3})),
}


@pytest.mark.parametrize("name", OBSERVERS)
def test_run_is_a_loop_over_step(name):
    observer, generator = OBSERVERS[name](), np.random.default_rng(0)
    y, u = (generator.uniform(3, 4, (60, len(each))) for each in (observer.plant.outputs, observer.plant.inputs))
    y[generator.random(y.shape) < 0.3] = np.nan
    stepped, running = observer.start(), observer.start()
    for each in (stepped, running):
        each.correct(np.full(y.shape[1], 3.0), u[0])
    expected = [np.append(stepped.step(*sample), stepped.innovation) for sample in zip(y, u, strict=True)]
    found = [np.hstack(running.run(y[part], u[part])) for part in np.split(np.arange(60), [1, 1, 3, 23])]
    np.testing.assert_allclose(np.vstack(found), expected, rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(running.step(y[1], u[1]), stepped.step(y[1], u[1]), rtol=1e-10)


def test_run_takes_copies_and_names_a_wrong_size():
    observer = dk.given_observer(dk.Plant(1, 1, 1, dt=1), 0.5, form="current")
    assert observer.start([[0], [4]]).run([4, 4], [0, 0]).estimates.tolist() == [[[2], [4]], [[3], [4]]]
    for y, u, cause in (([1], [1, 2], "u: has 2 rows"), ([1], None, "u: is missing"), ([[1, 2]], [1], "y: has the")):
        with pytest.raises(dk.InputError, match=cause):
            observer.start().run(y, u)


@pytest.mark.parametrize("every", [1, 4])
def test_a_replay_does_not_depend_on_its_blocks(tmp_path, monkeypatch, every):
    generator, observer = np.random.default_rng(every), kalman(form="current", measure_every=every)
    rows = generator.normal(size=(500, 5))
    rows[generator.random(rows.shape) < 0.7] = np.nan
    rows[:, 0] = np.cumsum(generator.choice([0.1, 0.07, 0.9], 500, p=[0.8, 0.17, 0.03]))
    np.savetxt(tmp_path / "log.csv", rows, delimiter=",", header="t,y1,y2,u1,u2")

    monkeypatch.setattr("designkit.report.log_plot.save_log_plot", lambda *given: given[-1].touch())

    def replayed():
        found = dk.replay(observer, tmp_path / "log.csv", tmp_path / "out.csv")
        return found.warnings, np.genfromtxt(tmp_path / "out.csv", delimiter=",", skip_header=1)

    warnings, whole = replayed()
    monkeypatch.setattr(text, "_CHARACTERS_IN_A_BLOCK", 1)
    monkeypatch.setattr(ordering, "_ROWS_HELD_BACK", 3)
    monkeypatch.setattr(samples, "_MOST_SAMPLES", 2)
    again, pieces = replayed()
    assert again == warnings and any("another phase" in each for each in warnings) == (every > 1)
    assert whole[:, 0].tolist() == rows[:, 0].tolist()
    np.testing.assert_allclose(pieces, whole, rtol=1e-10, atol=1e-12)
