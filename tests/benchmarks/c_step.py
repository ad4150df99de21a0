"""The exported step beside dense loops, which take every entry of the same matrices as release 0.1 did."""

import ctypes
import subprocess
import tempfile
import tomllib
from pathlib import Path

import numpy as np

import designkit as dk
from tests.benchmarks.timing import Row
from tests.compiled import pointer
from tests.examples import derivation
from tests.reference import ROOT

SAMPLES = 2_000_000
DENSE = """
#include "o.h"
static double dot(const double *left, const double *right, int size)
{
    double sum = 0;
    for (int i = 0; i < size; ++i) sum += left[i] * right[i];
    return sum;
}
void dense_step(o_state *state, const double *y, const double *u, double *estimate)
{
    double r[O_NY], next[O_NX];
    const o_model *model = state->model;
    for (int j = 0; j < O_NY; ++j) {
        const double measured = y[j] - dot(model->D[j], u, O_NU);
        r[j] = measured - measured == 0 ? measured - dot(model->C[j], state->estimate, O_NX) : 0;
    }
    for (int i = 0; i < O_NX; ++i) {
        estimate[i] = state->estimate[i] += dot(model->now[i], r, O_NY);
        state->pending[i] += dot(model->ahead[i], r, O_NY);
    }
    for (int i = 0; i < O_NX; ++i)
        next[i] = dot(model->A[i], state->estimate, O_NX) + dot(model->B[i], u, O_NU) + state->pending[i];
    for (int i = 0; i < O_NX; ++i) {
        state->estimate[i] = next[i];
        state->pending[i] = 0;
    }
}
"""
DRIVER = """
#include "o.h"
void dense_step(o_state *state, const double *y, const double *u, double *estimate);
void run(int dense, long samples, const double *rows, double *estimate)
{
    o_state state;
    o_init(&state, 0);
    for (long k = 0; k < samples; ++k) {
        const double *y = rows + k % 256 * (O_NY + O_NU);
        (dense ? dense_step : o_step)(&state, y, y + O_NY, estimate);
    }
}
"""


def both_ways(design):
    observer = dk.run(design).observer
    with tempfile.TemporaryDirectory() as folder:
        dk.export_c(observer, folder, name="o")
        Path(folder, "dense.c").write_text(DENSE)
        Path(folder, "driver.c").write_text(DRIVER)
        command = ["gcc", "-std=c99", "-O2", "-shared", "-fPIC", "o.c", "dense.c", "driver.c", "-o", "o.so"]
        subprocess.run(command, cwd=folder, check=True)
        library = ctypes.CDLL(f"{folder}/o.so")
    rows = np.random.default_rng(0).normal(size=(256, len(observer.plant.outputs) + len(observer.plant.inputs)))

    def run(dense):
        estimate = np.zeros(len(observer.estimates))
        library.run(dense, ctypes.c_long(SAMPLES), pointer(rows), pointer(estimate))
        return estimate

    return lambda: run(0), lambda: run(1), np.allclose


def pendulum_step():
    return both_ways(derivation("pendulum", observer={"sample_time": 0.001}))


def quadrotor_step():
    design = tomllib.loads((ROOT.parent / "shared" / "cases" / "quadrotor.toml").read_text(encoding="utf-8"))
    return both_ways(design | {"observer": design["observer"] | {"sample_time": 0.01}})


ROWS = [Row("C steps, pendulum", "dense loops", pendulum_step, 1)]
if (ROOT.parent / "shared" / "cases").exists():
    ROWS.append(Row("C steps, quadrotor", "dense loops", quadrotor_step, 2))
