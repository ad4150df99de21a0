"""Time and peak memory at the usual size and at ten times that, each in a process of its own."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import designkit as dk
from tests.benchmarks.problems import chain, dense, random_system
from tests.examples import crane
from tests.reference import ROOT


def states(order):
    A, C, Q, R = random_system(order, max(order // 10, 1))
    assert dk.Result.of(dk.kalman_observer(dk.Plant(A, C=C, dt=1), Q, R)).verdict == "pass"


def simulated(**options):
    observer = dk.kalman_observer(crane(), 0.1, 1, sample_time=0.01, form="current")
    assert np.isfinite(dk.simulate(observer, Q=0.1, R=1, **options)["observer"].rmsi).all()


def runs(count):
    simulated(duration=2.5, runs=count)


def samples(count):
    simulated(duration=count / 100, runs=100)


def points(count):
    grid = {"k2": np.linspace(1, 20, 100), "w": np.linspace(1, 50, count // 100)}
    assert not dk.sweep(dk.run(chain(2, values=True)).observer, grid).singular.any()


def rows(count):
    with tempfile.TemporaryDirectory() as name:
        with Path(name, "log.csv").open("w") as log:
            log.write("t,u,y\n")
            log.writelines(f"{k / 100},{k % 7},{k % 11}\n" for k in range(count))
        found = dk.replay(dk.run(ROOT / "derivations" / "lag_sampled.toml"), log.name, Path(name, "out.csv"))
    assert found.rows == count


def symbols(order):
    assert "raise `budget`" in json.dumps(dk.run(dense(order)).to_dict()) or order < 4


def links(count):
    """Check and export a filter for a chain of pendulums, whose mass matrix is full."""

    def equation(i):
        pulls = (f"{count - max(i, j)}*(cos(q{i} - q{j})*q{j}'' + sin(q{i} - q{j})*q{j}'^2)" for j in range(count))
        return f"{' + '.join(pulls)} + {count - i}*9.81*sin(q{i}) + 0.1*q{i}' = 0"

    plant = {"equations": list(map(equation, range(count))), "measurements": {"y": "q0"}}
    observer = {"method": "extended_kalman", "sample_time": 0.005, "Q": 1e-6, "R": 1e-4, "initial_covariance": 0.01}
    result = dk.run({"plant": plant, "observer": observer})
    assert result.verdict == "pass" and result.simulations
    with tempfile.TemporaryDirectory() as folder:
        dk.export_c(result, folder)


# What grows, a size to warm up with, the usual size, and the power of the size with which the time must grow.
JOBS = [
    (states, 3, 20, 3),
    (runs, 10, 10_000, 1),
    (samples, 10, 5_000, 1),
    (points, 100, 10_000, 1),
    (rows, 10, 100_000, 1),
]
SLACK = 1.5
MOST_FOR_MONTE_CARLO = 500e6  # bytes
LONGEST_OVER_BUDGET = 10  # seconds


def measured(job, warm, size):
    command = [sys.executable, "-m", __name__, job.__name__, str(warm), str(size)]
    return json.loads(subprocess.check_output(command, cwd=ROOT))


def main():
    print(
        f"\n{'growth in':10}{'usual':>9}{'seconds':>9}{'MB':>6}{'ten times':>12}{'seconds':>9}{'MB':>6}    time   need"
    )
    passed = True
    for job, warm, size, power in JOBS:
        (short, little), (long, much) = measured(job, warm, size), measured(job, warm, 10 * size)
        met = (
            long / short <= SLACK * 10**power
            and much / little <= 10
            and (job is not runs or much < MOST_FOR_MONTE_CARLO)
        )
        sizes = f"{size:9,}{short:9.2f}{little / 1e6:6.0f}{10 * size:12,}{long:9.2f}{much / 1e6:6.0f}"
        print(f"{job.__name__:10}{sizes}{long / short:7.1f}×{10**power:6}×  {'met' if met else 'MISSED'}", flush=True)
        passed &= met
    two, six = (measured(links, 1, count)[0] for count in (2, 6))
    print(f"Six links check and export in {six:.2f} s, {six / two:.1f}× what two take; the need is 10×.")
    passed &= six <= 10 * two
    seconds, memory = measured(symbols, 1, 8)
    print(f"A dense, fully symbolic plant of 8 states meets the budget in {seconds:.2f} s and {memory / 1e6:.0f} MB.\n")
    return passed and seconds < LONGEST_OVER_BUDGET


def peak_memory():
    """Linux's own count, since `ru_maxrss` starts from the parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    work = globals()[sys.argv[1]]
    work(int(sys.argv[2]))  # so that no import is timed
    start = time.perf_counter()
    work(int(sys.argv[3]))
    print(json.dumps([time.perf_counter() - start, peak_memory()]))
