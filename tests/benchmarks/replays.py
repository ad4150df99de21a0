"""A replay of a million rows by each method, beside pandas, which only reads the log and writes the same table."""

import tempfile
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import designkit as dk
from tests.benchmarks.timing import Row, compared

COUNT, CHECKED, PERIOD = 10**6, 2000, 0.01
SPRING = ["x'' = -4*x - 0.4*x' + u + d"]
SWING = ["x'' = -4*sin(x) - 0.4*x' + u + d"]
METHODS = {
    "place": (SPRING, {"poles": [-8, -10]}),
    "kalman": (SPRING, {"Q": 1e-2, "R": 1e-4}),
    "reduced": (SPRING, {"poles": [-8]}),
    "constrained": (SPRING, {"poles": [-8, -10], "bounds": 0.02}),
    "unknown_input": (SPRING, {}),
    "lmi": (SWING, {"decay_rate": 5}),
    "extended_kalman": (SWING, {"Q": 1e-2, "R": 1e-4}),
}


@cache
def recording():
    """A folder with the log, and its first rows."""
    folder, times = tempfile.TemporaryDirectory(), np.arange(COUNT) / 100
    noise = 0.01 * np.random.default_rng(0).normal(size=(2, COUNT))
    u = 0.3 * np.sin(times) + 0.04 * np.cos(times)
    log = pd.DataFrame({"t": times, "u": u, "y": 0.1 * np.sin(times) + noise[0], "v": 0.1 * np.cos(times) + noise[1]})
    log.round(6).to_csv(Path(folder.name, "log.csv"), index=False)
    return folder, log[:CHECKED].round(6)


def replay(method):
    """designkit also compiles, tests the residuals and draws its plot. Its first estimates must be those of `step`."""
    (equations, options), (folder, first) = METHODS[method], recording()
    log, output = Path(folder.name, "log.csv"), Path(folder.name, "ours.csv")
    sensors = {"y": "x", "v": "x'"} if method == "unknown_input" else {"y": "x"}
    plant = {"equations": equations, "inputs": ["u"], "disturbances": ["d"], "measurements": sensors}
    result = dk.run({"plant": plant, "observer": {"method": method, "sample_time": PERIOD, **options}})
    dk.replay(result, log, output, force=True)
    table = pd.read_csv(output)

    def ours():
        result.program.cache.clear()
        return dk.replay(result, log, output, force=True)

    def peer():
        pd.read_csv(log)
        table.to_csv(Path(folder.name, "theirs.csv"), index=False)

    def agree(found, _):
        running = result.start()
        stepped = np.array([running.step(y, u) for y, u in zip(first[list(sensors)].values, first.u, strict=True)])
        written = pd.read_csv(output, nrows=CHECKED).values[:, 1:3]
        return found.rows == COUNT and np.allclose(written, stepped[:, :2], rtol=0, atol=1e-10)

    return ours, peer, agree


ROWS = [Row(f"a million rows, {method}", "pandas", partial(replay, method), 1) for method in METHODS]


def main():
    return compared(ROWS)
