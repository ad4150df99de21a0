"""The extended Kalman filter in machine code, beside filterpy, CasADi and gcc."""

import shutil
import subprocess
import tempfile
from functools import partial

import casadi
import numpy as np

import designkit as dk
from designkit.program.machine import Machine
from tests.benchmarks.exported import OPTIONS, PROBLEMS, in_casadi
from tests.benchmarks.timing import Row, compared
from tests.filter_models import design_of

ROWS_IN_A_PASS, PEER_SHARE = 100_000, 0.05
RUNS, SAMPLES, PEER_RUNS = 1000, 200, 250
STEPS = 5000


def recorded(problem, count):
    """The rows, and their outputs and inputs."""
    rows = problem.recording(count, np.random.default_rng(0))[1]
    return rows, *map(np.ascontiguousarray, np.hsplit(rows, [len(problem.setting("R"))]))


def filter_pass(problem, peer):
    """Compiling is timed apart. The peers run the first rows, on which the estimates must agree."""
    observer, (rows, y, u) = design_of(problem), recorded(problem, ROWS_IN_A_PASS)

    shared = round(len(rows) * PEER_SHARE)

    def ours(count=None):
        track = observer.start().run(y[:count], u[:count] if u.size else None)
        return track.estimates, track.log_likelihood

    def agree(_, theirs):
        estimates, likelihood = ours(shared)
        return np.allclose(estimates, theirs[0], atol=1e-7) and np.allclose(theirs[1:], likelihood, rtol=1e-8)

    ours()
    return ours, peer(problem, rows[:shared]), agree


def in_filterpy(problem, rows):
    peer = problem.in_filterpy()

    def with_its_likelihood():
        likelihoods = []
        return peer(rows, likelihoods)[0], sum(likelihoods)

    return with_its_likelihood


def by_mapaccum(problem, rows):
    """It is spared the likelihood, and its arguments are converted beforehand."""
    accumulated = in_casadi(problem)["whole"][0].mapaccum("pass", len(rows), [0, 1], [0, 1])
    y, u = np.hsplit(rows, [len(problem.setting("R"))])
    start = [problem.setting("initial_estimate"), np.diag(problem.setting("initial_covariance"))]
    arguments = [casadi.DM(part) for part in (*start, y.T, u.T)]
    return lambda: [accumulated(*arguments)[2].full().T]


def compiling(problem):
    """From the program to its first sample in machine code, tracing included. The peer is given the exported C."""
    observer, (_, y, u) = design_of(problem), recorded(problem, 2)
    folder, program = tempfile.TemporaryDirectory(), observer.start().program
    dk.export_c(observer, folder.name, name="o")

    def ours():
        program.cache.clear()
        machine = Machine(program, 1)
        machine.call(machine.calls.init, [program["estimate"].value[np.newaxis, np.newaxis]])
        machine.repeats = 10**9
        found = machine.call(machine.calls.track, [y[:1, np.newaxis], u[:1, np.newaxis]], 1, ["innovation_covariance"])
        return found["estimate"]

    def peer():
        return subprocess.run(["gcc", *OPTIONS, "-c", "o.c"], cwd=folder.name).returncode

    return ours, peer, lambda estimate, status: np.isfinite(estimate).all() and not status


def monte_carlo(problem):
    """Each time, the filter and the true plant are traced and compiled anew."""
    observer, peer = design_of(problem), problem.in_filterpy()
    duration = (SAMPLES - 1) * problem.design["observer"]["sample_time"]

    def theirs():
        generator, errors = np.random.default_rng(0), []
        for _ in range(PEER_RUNS):
            start = generator.normal(problem.setting("initial_estimate"), problem.setting("initial_covariance") ** 0.5)
            states, rows = problem.recording(SAMPLES, generator, start)
            errors.append(states - peer(rows)[0])
        return np.sqrt(np.mean(np.square(errors), axis=(0, 1)))

    def ours():
        observer.start().program.cache.clear()
        return dk.simulate(observer, **problem.design["simulation"], runs=RUNS, duration=duration)["observer"].rmsi

    return ours, theirs, partial(np.allclose, rtol=0.15)


def row_by_row(problem):
    observer, (rows, y, u) = design_of(problem), recorded(problem, STEPS)

    def ours():
        running = observer.start()
        return [running.step(outputs, inputs if u.size else None) for outputs, inputs in zip(y, u, strict=True)]

    ours()
    peer = problem.in_filterpy()
    return ours, lambda: peer(rows)[0], partial(np.allclose, atol=1e-7)


ROWS = [
    Row(f"{work}, {title}", peer, partial(prepare, PROBLEMS[title]), target, share)
    for work, peer, prepare, target, share in (
        ("a pass", "filterpy", partial(filter_pass, peer=in_filterpy), 150, PEER_SHARE),
        ("a pass", "CasADi's mapaccum", partial(filter_pass, peer=by_mapaccum), 15, PEER_SHARE),
        *[("compiling", "gcc -O2", compiling, 3, 1)] * bool(shutil.which("gcc")),
        ("1,000 runs", "filterpy", monte_carlo, 80, PEER_RUNS / RUNS),
        ("step by step", "filterpy", row_by_row, 1, 1),
    )
    for title in ("pendulum", "navigator")
]


def main():
    return compared(ROWS)
