"""A user's script, written against release 0.2. What it printed then is in script.txt."""

import copy
import pickle
import tomllib
from pathlib import Path

import numpy as np

import designkit as dk

# Release 0.2 ran a float32 design in double precision, which is not recorded. Schedules stay at their nominal values.
CONSTANT_GAINS = ["tabulated", "tank", "deviations", "given", "delayed", "lmi", "reduced", "constrained", "unknown"]


def show(label, *values):
    numbers = [number for value in values for number in np.ravel(np.asarray(value, float))]
    print(label, *("missing" if np.isnan(number) else f"{number:.9g}" for number in numbers))


def designed(name):
    design = tomllib.loads((Path(__file__).parent / f"{name}.toml").read_text(encoding="utf-8"))
    design.pop("simulation", None)
    design.get("deployment", {}).pop("precision", None)
    return dk.run(design).observer


def signals(observer, level):
    samples = np.arange(8)[:, None]
    y = level + 0.3 * np.sin(samples + 2 * np.arange(len(observer.plant.outputs)) + 1)
    y[2, 0] = np.nan
    return y, 1 + 0.5 * np.cos(samples)


for name in CONSTANT_GAINS:
    observer = designed(name)
    y, u = signals(observer, 4 if name == "tank" else 0.5)
    running = observer.start()
    print(name, observer.method, observer.form, *observer.estimates, isinstance(running, dk.Estimator))
    show("start", running.estimate, observer.sample_time)
    for sample in range(7):
        estimate = running.step(None if sample == 4 else y[sample], u[sample])
        if sample in (2, 6):
            show("step", estimate, running.estimate, running.innovation, running.residual)
    show("counts", running.updates, running.cap_hits, running.covariance is None)
    twin = copy.deepcopy(running)
    show("split", running.correct(y[7], u[7]), running.predict(u[7]))
    show("twin", twin.step(y[7], u[7]), twin.estimate)

    if name != "delayed":  # with late outputs, release 0.2 ignored an estimate that was assigned
        running.estimate = np.full(len(observer.estimates), 0.25)
        show("assigned", running.step(y[0], u[0]), running.step(y[1], u[1]))
    if name not in ("delayed", "deviations", "tank"):  # at an operating point, it also ignored an assigned entry
        running.estimate[0] = 0.75
        show("assigned_in_place", running.step(y[0], u[0]))

    track = observer.start(estimate=np.full(len(observer.estimates), 0.25)).run(y, u)
    estimates, innovations = track
    show("run", estimates.shape, innovations.shape, track.estimates[-1], track.innovations[-2])

    copies = observer.start(np.outer([0, 1, 2], np.ones(len(observer.estimates))))
    for sample in range(4):
        rows = copies.step(np.outer([1, 2, 3], y[sample]), np.outer([1, 1, 0], u[sample]))
    show("copies", rows.shape, rows, copies.estimate[2], copies.innovation, np.sum(copies.updates))

continuous = dk.place_observer(dk.Plant("[0 1; 0 -5]", "[0; 1]", "[1 0]"), [-4, -5]).start([1, 0], time_step=0.01)
show("continuous", continuous.step(y=0.5, u=1), continuous.step(0.5, 1), continuous.innovation)


def show_filter(label, running):
    show(label, running.estimate, running.covariance, running.rejections, running.failures)


observer = designed("heading")
running = observer.start()
print(observer.method, *observer.estimates, isinstance(running, dk.ExtendedKalmanFilter))
show("substeps", observer.substeps, observer.sample_time)
show_filter("start", running)
show("across_the_wrap", running.step([-3.1, 1.2], [0.5, 0.2]), running.innovation, running.innovation_covariance)
show("beyond_the_gate", running.correct([0, 1.2]), running.residual, running.innovation_covariance)
show("predicted", running.predict([0.5, 0.2]))
show("at_the_limit", [running.step([np.nan, 1.8], [0.5, 0.2])[1] for _ in range(6)], running.innovation)
show("uneven", running.step(None, [0.5, 0], time_step=0.25), running.predict([0.5, 0], time_step=0.35))
show_filter("before", running)
running.step([-2.5, 1.4], [0.5, np.nan])
show_filter("undone", running)
running.estimate = np.array([1.0, 0.5])
running.covariance = [[0.5, 0.1], [0.1, 0.2]]
show("assigned", running.step([1.2, 0.4], [0.5, 0]))
show_filter("after", running)
show("counts", running.updates, running.cap_hits)

copies = observer.start([[3, 1], [0, 0.5], [-2, 1.4]])
show("shapes", copies.estimate.shape, copies.covariance.shape, copies.innovation.shape, copies.failures.shape)
copies.step([[3.1, 1], [0.2, np.nan], [-2, 1.5]], [[0.5, 0], [0.5, 0], [np.nan, 0]])
show("copies", copies.step([[-3.1, 1], [2, 0.4], [-2, 1.5]], [0.5, 0]), copies.innovation, copies.innovation_covariance)
show_filter("copies", copies)

angles = 0.08 * np.arange(12) + (np.arange(12) > 8)
running = pickle.loads(pickle.dumps(designed("rotor"))).start()
estimates, innovations = running.run(np.column_stack([np.cos(angles), np.sin(angles)]))
show("adapted", estimates[-1], innovations[-1])
show_filter("adapted", running)
