"""The exported filter beside dense loops and CasADi's generated code, and the instructions of an exported loop."""

import ctypes
import shutil
import subprocess
import tempfile
from functools import cache, partial
from pathlib import Path

import casadi
import numpy as np

import designkit as dk
from tests.benchmarks import instructions
from tests.benchmarks.timing import Row, compared
from tests.compiled import pointer
from tests.filter_models import INERTIAL, MOTOR, PENDULUM, design_of

STEPS, RECORDED = 100_000, 5000
OPTIONS = ["-std=c99", "-O2", "-fPIC"]
PROBLEMS = {"pendulum": PENDULUM, "navigator": INERTIAL, "motor": MOTOR}

# Each peer gets CasADi's f, F, h and H, with common subexpressions shared, so that only the filter differs.
DENSE = """
#include <math.h>
#include "o.h"
enum { N = O_NX, M = O_NY };
typedef int Function(const double **, double **, long long *, double *, int);
Function moved, observed, normalised;
static double work[100000];

static inline void multiply(int rows, int inner, int columns, const double *A, const double *B, int transposed, double
*C) {
    for (int i = 0; i < rows; ++i)
        for (int j = 0; j < columns; ++j) {
            double sum = 0;
            for (int k = 0; k < inner; ++k) sum += A[i * inner + k] * (transposed ? B[j * inner + k] : B[k * columns +
            j]); C[i * columns + j] = sum;
        }
}

void dense_step(double *x, double *P, const double *Q, const double *R, const double *y, const double *u, double
*estimate) {
    double h[M], H[M * N], PH[N * M], S[M * M], K[N * M], KR[N * M], F[N * N], A[N * N], B[N * N];
    observed((const double *[]){x}, (double *[]){h, H}, 0, work, 0);
    multiply(N, N, M, P, H, 1, PH);
    multiply(M, N, M, H, PH, 0, S);
    for (int j = 0; j < M; ++j)
        for (int i = j; i < M; ++i) { /* Cholesky's factor of S + R */
            double sum = S[i * M + j] + R[i * M + j];
            for (int k = 0; k < j; ++k) sum -= S[i * M + k] * S[j * M + k];
            S[i * M + j] = i == j ? sqrt(sum) : sum / S[j * M + j];
        }
    for (int n = 0; n < N; ++n) {
        double *k = K + n * M;
        for (int i = 0; i < M; ++i) {
            k[i] = PH[n * M + i];
            for (int j = 0; j < i; ++j) k[i] -= S[i * M + j] * k[j];
            k[i] /= S[i * M + i];
        }
        for (int i = M - 1; i >= 0; --i) {
            for (int j = i + 1; j < M; ++j) k[i] -= S[j * M + i] * k[j];
            k[i] /= S[i * M + i];
        }
        for (int i = 0; i < M; ++i) x[n] += k[i] * (y[i] - h[i]);
    }
    normalised((const double *[]){x}, (double *[]){estimate}, 0, work, 0);
    multiply(N, M, N, K, H, 0, F);
    for (int i = 0; i < N * N; ++i) F[i] = (i % (N + 1) == 0) - F[i];
    multiply(N, N, N, F, P, 0, A);
    multiply(N, N, N, A, F, 1, B);
    multiply(N, M, M, K, R, 0, KR);
    multiply(N, M, N, KR, K, 1, P);
    for (int i = 0; i < N * N; ++i) P[i] += B[i];
    moved((const double *[]){estimate, u}, (double *[]){x, F}, 0, work, 0);
    multiply(N, N, N, F, P, 0, A);
    multiply(N, N, N, A, F, 1, P);
    for (int i = 0; i < N * N; ++i) P[i] += Q[i];
}
"""
DRIVER = """
#include <string.h>
#include "o.h"
void dense_step(double *, double *, const double *, const double *, const double *, const double *, double *);
int matrix_step(const double **, double **, long long *, double *, int);
static double work[100000];

void run(int which, long steps, long recorded, const double *rows, const double *start, const double *P0, const double
*Q,
         const double *R, double *estimate)
{
    double x[2][O_NX], P[2][O_NX * O_NX];
    o_state state;
    for (; steps > 0; steps -= recorded) {
        o_init(&state, 0);
        memcpy(x[0], start, sizeof x[0]);
        memcpy(P[0], P0, sizeof P[0]);
        for (long k = 0; k < recorded; ++k) {
            const double *y = rows + k * (O_NY + O_NU), *u = y + O_NY;
            if (which == 0) o_step(&state, y, u, estimate);
            else if (which == 1) dense_step(x[0], P[0], Q, R, y, u, estimate);
            else matrix_step((const double *[]){x[k & 1], P[k & 1], y, u}, (double *[]){x[~k & 1], P[~k & 1], estimate},
            0, work, 0);
        }
    }
}
"""


def in_casadi(problem):
    """The whole step in matrix form, and the parts that the dense loops call."""
    Q, R = (casadi.diag(problem.setting(key)) for key in "QR")
    x, y, u = (
        casadi.SX.sym("x", Q.size1()),
        casadi.SX.sym("y", R.size1()),
        casadi.SX.sym("u", len(problem.design["plant"].get("inputs", ()))),
    )
    P, unit_length = casadi.SX.sym("P", *Q.shape), casadi.SX(x)
    if part := problem.unit_length:
        unit_length[part] = x[part] / casadi.norm_2(x[part])
    h, f = casadi.vcat(problem.h(x)), problem.runge_kutta(x, u, casadi, casadi.vcat)

    def function(name, arguments, results):
        return casadi.Function(name, arguments, results, {"cse": True})

    normalised = function("normalised", [x], [unit_length])
    H, F = casadi.jacobian(h, x), casadi.jacobian(f, x)
    K = casadi.ldl_solve(H @ P.T, *casadi.ldl(casadi.triu2symm(casadi.triu(H @ P @ H.T + R)))).T
    estimate, I_KH = normalised(x + K @ (y - h)), casadi.SX.eye(x.numel()) - K @ H
    moved, slope = function("sparse", [x, u], [normalised(f), F])(estimate, u)
    predicted = casadi.triu2symm(casadi.triu(slope @ (I_KH @ P @ I_KH.T + K @ R @ K.T) @ slope.T + Q))
    parts = [
        function("observed", [x], [h, casadi.densify(H.T)]),
        function("moved", [x, u], [normalised(f), casadi.densify(F.T)]),
    ]
    return {
        "whole": [function("matrix_step", [x, P, y, u], [moved, predicted, estimate])],
        "parts": [*parts, normalised],
    }


@cache
def built(title, compiler):
    problem = PROBLEMS[title]
    with tempfile.TemporaryDirectory() as folder:
        dk.export_c(design_of(problem), folder, name="o")
        for name, functions in in_casadi(problem).items():
            generator = casadi.CodeGenerator(f"{name}.c")
            for function in functions:
                generator.add(function)
            generator.generate(f"{folder}/")
        Path(folder, "dense.c").write_text(DENSE)
        Path(folder, "driver.c").write_text(DRIVER)
        names = ["o", "whole", "dense", "parts", "driver"]
        subprocess.run([compiler, *OPTIONS, "-c", *(f"{name}.c" for name in names)], cwd=folder, check=True)
        subprocess.run(
            [compiler, "-shared", *(f"{name}.o" for name in names), "-lm", "-o", "o.so"], cwd=folder, check=True
        )
        subprocess.run([compiler, *OPTIONS, "-Os", "-c", "o.c", "-o", "small.o"], cwd=folder, check=True)
        sizes = subprocess.run(
            ["size", *(f"{name}.o" for name in (*names[:4], "small"))], cwd=folder, capture_output=True, text=True
        )
        library = ctypes.CDLL(f"{folder}/o.so")
    ours, whole, dense, parts, small = (int(line.split()[0]) for line in sizes.stdout.splitlines()[1:])
    peers = f"CasADi {whole:,}, dense loops {dense + parts:,}"
    print(f"Bytes of code, {title}, {compiler}: designkit {ours:,} ({small:,} with -Os), {peers}")
    return library


def c_steps(title, compiler, peer):
    problem, library = PROBLEMS[title], built(title, compiler)
    rows = problem.recording(RECORDED, np.random.default_rng(0))[1]
    numbers = [
        rows,
        problem.setting("initial_estimate"),
        *(np.diag(problem.setting(key)) for key in ("initial_covariance", "Q", "R")),
    ]

    def run(which):
        estimate = np.zeros(len(numbers[1]))
        library.run(which, ctypes.c_long(STEPS), ctypes.c_long(RECORDED), *map(pointer, [*numbers, estimate]))
        return estimate

    return lambda: run(0), lambda: run(peer), partial(np.allclose, atol=1e-7)


ROWS = [
    Row(f"C steps, {title}, {compiler}", peer, partial(c_steps, title, compiler, which), target)
    for compiler, title, peer, which, target in (
        ("gcc", "pendulum", "CasADi", 2, 1),
        ("clang", "pendulum", "CasADi", 2, 1),
        ("gcc", "navigator", "CasADi", 2, 1.7),
        ("clang", "navigator", "CasADi", 2, 1.7),
        ("gcc", "motor", "dense loops", 1, 2),
        ("gcc", "navigator", "dense loops", 1, 2),
    )
    if shutil.which(compiler)
]


def main():
    return compared(ROWS) & instructions.main()
